"""What the discrete problem misses of the source and of the boundary data, for the guaranteed bound."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre as series

from gpuvem.backend import Array, constant
from gpuvem.backend.dense import apply, dot
from gpuvem.discretization.adaptive import integrate, rule_on, unit_intervals
from gpuvem.discretization.batches import Chunk
from gpuvem.discretization.conditions import Conditions, legendre
from gpuvem.element import tables, triangle
from gpuvem.element.basis import Basis
from gpuvem.element.subcells import Subcells
from gpuvem.element.tables import dimension, lookup

_ACCEPT = 1e-4
_REFINE = 1e-7

Density = Callable[[Array, Array, Array], Array]


@dataclass(frozen=True)
class TriangleSource:
    """On each triangle, in local coordinates: a polynomial with the mean of f, and its L² distance from f."""

    coefficients: Array  # (cells, triangles, basis)
    distance: Array  # (cells, triangles)


def project_on_triangles(chunk: Chunk, negligible: float) -> TriangleSource:
    """`negligible` is a squared energy error that does not matter in one cell."""
    space, xp, subcells, degree = (chunk.space, chunk.space.backend.xp, chunk.shapes.once(Subcells), chunk.batch.top)
    source, shape = space.problem._source, (len(chunk), subcells.areas.shape[1])
    if source.number is not None:
        coefficients = xp.zeros((*shape, dimension(degree)))
        coefficients[:, :, 0] = source.number * chunk.size**2
        return TriangleSource(coefficients, xp.zeros(shape))

    # Padding borrows the first triangle's place, to stay inside the cell.
    x, y = (xp.where(subcells.real[..., None], c, c[:, :1]).reshape(len(c), -1) for c in (subcells.x, subcells.y))
    x, y = (corners.reshape(-1, 3) for corners in chunk.place(x, y))
    scale = xp.repeat(chunk.size**2, shape[1], axis=0)

    def sample(rows: Array | slice, s: Array, t: Array) -> Array:
        own_x, own_y = x[rows], y[rows]
        points = (c[:, :1] + (c[:, 1:2] - c[:, :1]) * s + (c[:, 2:] - c[:, :1]) * t for c in (own_x, own_y))
        return source(*points) * scale[rows]

    coarse, fine = (constant(x, triangle.rule_points, degree, degree + extra) for extra in (1, 2))
    values = sample(slice(None), coarse[0], coarse[1])
    coefficients = values @ (coarse[3:] * coarse[2]).T
    rough = (values - coefficients @ coarse[3:]) ** 2 @ coarse[2]
    rest = sample(slice(None), fine[0], fine[1]) - coefficients @ fine[3:]
    mean, square = rest @ fine[2], rest**2 @ fine[2]

    # All of these are means over a triangle, whose local area is at most 1.
    floor = xp.repeat(xp.broadcast_to(negligible * chunk.kappa.smallest, (len(chunk),)), shape[1])
    floor = floor + 1e-24 * coefficients[:, 0] ** 2
    unsettled = (xp.abs(square - rough) > _ACCEPT * square + floor) | (mean**2 > _ACCEPT**2 * square + 1e-4 * floor)
    rows = xp.flatnonzero(unsettled)
    if len(rows):
        basis = _reference_basis(x, degree)

        def moments(owners: Array, corners: Array) -> Array:
            rule = rule_on(corners, degree + 3)
            polynomial = dot(basis.values(rule.x, rule.y, degree).mT, coefficients[rows[owners], None, :])
            rest = sample(rows[owners], rule.x, rule.y) - polynomial
            return 2 * xp.stack([dot(rest, rule.weights), dot(rest**2, rule.weights)], axis=1)

        def tolerance(totals: Array) -> Array:
            allowed = _REFINE * totals[:, 1] + floor[rows]
            return xp.stack([xp.sqrt(_REFINE**2 * xp.abs(totals[:, 1]) + 1e-4 * floor[rows]), allowed], axis=1)

        whole = xp.broadcast_to(constant(x, _whole_triangle), (len(rows), 4, 2))
        arguments = len(rows), space.backend.arange(len(rows)), whole, moments, tolerance
        mean[rows], square[rows] = integrate(
            "the source", *arguments, 8 * (degree + 3) ** 2 * (dimension(degree) + 12)
        ).T
    coefficients[:, 0] += mean
    distance = xp.sqrt(xp.maximum(square - mean**2, 0).reshape(shape) * chunk.spread(subcells.areas))
    return TriangleSource(coefficients.reshape(*shape, -1), distance)


def _whole_triangle() -> np.ndarray:
    return np.array([[0.0, 0], [1, 0], [0, 1], [0, 0]])


def _basis_part(degree: int, part: int) -> np.ndarray:
    basis = triangle.reference(degree).basis(degree)
    return (basis.frame, *basis.steps)[part]


def _reference_basis(like: Array, degree: int) -> Basis:
    frame, *steps = (constant(like, _basis_part, degree, part) for part in range(degree))
    return Basis(frame, tuple(steps))


def _differentiation(count: int) -> np.ndarray:
    """From values at `count` Lobatto nodes to the derivative there, acting on rows."""
    nodes = 2 * tables.lobatto(count)[0] - 1
    return 2 * series.legval(nodes, series.legder(np.linalg.inv(series.legvander(nodes, count - 1))))


def boundary_defects(conditions: Conditions, negligible: float) -> Array:
    """Three integrals over t in [0, 1] for each boundary edge, of e, the datum less what the solve used.

    Neumann: ∫e², 0, 0. Dirichlet: ∫e'², ∫e'(t e' - e), ∫(t e' - e)².
    """
    space, backend, xp = conditions.space, conditions.space.backend, conditions.space.backend.xp
    top, defects = space.top, xp.zeros((len(conditions.edges), 3))
    on_gauss = apply(conditions.to_gauss, conditions.dirichlet) * conditions.weights / conditions.lengths[:, None]
    used = (
        apply(lookup(tables.legendre_to_gauss, top, conditions.degrees).mT, on_gauss) + conditions.neumann_coefficients
    )

    def defect(rows: Array, t: Array) -> Array:
        return conditions.datum(rows, t) - dot(legendre(t, top), used[rows, None, :])

    def neumann(rows: Array, start: Array, width: Array) -> Array:
        nodes, weights = constant(used, tables.gauss, top + 4)
        squares = defect(rows, start + width * nodes) ** 2 @ weights * width[:, 0]
        return xp.stack([squares, 0 * squares, 0 * squares], axis=1)

    def dirichlet(rows: Array, start: Array, width: Array) -> Array:
        nodes, weights = constant(used, tables.lobatto, top + 6)
        t = start + width * nodes
        inside = (t > 0) & (t < 1)  # e vanishes at the vertices, where the datum may be singular
        e = defect(rows, xp.where(inside, t, 0.5)) * inside
        slope = e @ constant(used, _differentiation, top + 6) / width
        radial = t * slope - e
        return xp.stack([slope**2, slope * radial, radial**2], axis=1) @ weights * width

    def fill(name: str, rows: Array, density: Density, floor: Array | float) -> None:
        if len(rows):
            defects[rows] = integrate(
                f"the {name} datum",
                len(rows),
                backend.arange(len(rows)),
                unit_intervals(used, len(rows)),
                lambda owners, ends: density(rows[owners], ends[:, 0], ends[:, 1] - ends[:, 0]),
                lambda totals: 10 * _REFINE * totals[:, :1] + floor,
                32 * (top + 6) ** 2,
            )

    low, high = space.kappa.extremes
    noise = (
        1e3 * top**2 * conditions.blur * xp.abs(used[:, 1:]).sum(axis=1) + 1e-13 * top**2 * xp.abs(used[:, 0])
    ) ** 2
    rows = xp.flatnonzero(conditions.is_dirichlet)
    fill("Dirichlet", rows, dirichlet, negligible / high + noise[rows, None])
    rows = xp.flatnonzero(~conditions.is_dirichlet)
    fill("Neumann", rows, neumann, (negligible * low / conditions.lengths**2 + noise)[rows, None])
    return defects
