"""What the discrete problem misses of the source and of the boundary data."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from gpuvem.backend import Array, constant, namespace
from gpuvem.backend.dense import apply, dot
from gpuvem.element import tables, triangle
from gpuvem.element.basis import Basis
from gpuvem.element.cell_values import CellValues, Unit
from gpuvem.element.subcells import Subcells
from gpuvem.element.tables import dimension, legendre_at
from gpuvem.methods.discretization import Discretization
from gpuvem.problem.fields import Field
from gpuvem.space.adaptive import integrate, rule_on, unit_intervals
from gpuvem.space.loop import Chunk

# Relative to the squared distance: by how much two rules may disagree, and the adaptive rule's tolerance.
_ACCEPT = 1e-4
_REFINE = 1e-7

Density = Callable[[Array, Array, Array], Array]


class TriangleSource(NamedTuple):
    """On each triangle, in local units: a polynomial with the mean of f, and its L² distance from f."""

    coefficients: Array  # (cells, triangles, basis)
    distance: Array  # (cells, triangles)
    triangles: Array | None  # their vertices, so that two kernels cannot round to different triangulations


class _Corners(NamedTuple):
    vertices: Array
    x: Array  # (cells, triangles · 3), physical
    y: Array
    areas: Array  # (cells or 1, triangles), local
    source_unit: Array  # (cells, 1): a physical source times this is a local one


def _triangle_corners(cells: CellValues) -> _Corners:
    subcells = cells.shapes.once(Subcells)
    xp = namespace(subcells.x)
    # Padding borrows the first triangle's place, to stay inside the cell.
    x, y = (xp.where(subcells.present[..., None], own, own[:, :1, :]) for own in (subcells.x, subcells.y))
    x, y = cells.place(xp.reshape(x, (x.shape[0], -1)), xp.reshape(y, (y.shape[0], -1)))
    unit = cells.to_local(xp.ones_like(x[:, :1]), Unit.SOURCE)
    return _Corners(subcells.vertices, x, y, cells.spread(subcells.areas), unit)


def project_on_triangles(chunk: Chunk, source: Field, negligible: float) -> tuple[TriangleSource, Array]:
    """With the mean of f over each cell. `negligible` is a squared energy error that does not matter in one cell."""
    xp = chunk.backend.xp
    corners = chunk.compute(_triangle_corners)
    degree = chunk.layout.max_edge_degree
    shape = len(chunk), corners.areas.shape[1]
    if source.number is None:
        floors = xp.repeat(xp.broadcast_to(negligible * chunk.kappa.smallest, shape[:1]), shape[1])
        coefficients, variances = _project(chunk, source, corners, floors)
        coefficients = coefficients.reshape(*shape, -1)
        distance = xp.sqrt(variances.reshape(shape) * corners.areas)
    else:
        coefficients = xp.zeros((*shape, dimension(degree)))
        coefficients[:, :, 0] = source.number * corners.source_unit
        distance = xp.zeros(shape)
    means = dot(coefficients[:, :, 0], corners.areas) / corners.areas.sum(axis=1) / corners.source_unit[:, 0]
    return TriangleSource(coefficients, distance, corners.vertices if chunk.engine.compiled else None), means


def _project(chunk: Chunk, source: Field, corners: _Corners, floors: Array) -> tuple[Array, Array]:
    """The coefficients on each triangle, and the mean square of what they miss. A local area is at most 1."""
    xp = chunk.backend.xp
    degree = chunk.layout.max_edge_degree
    x, y = corners.x.reshape(-1, 3), corners.y.reshape(-1, 3)
    units = xp.repeat(corners.source_unit, corners.areas.shape[1], axis=0)

    def sample(rows: Array | slice, s: Array, t: Array) -> Array:
        points = (c[:, :1] + (c[:, 1:2] - c[:, :1]) * s + (c[:, 2:] - c[:, :1]) * t for c in (x[rows], y[rows]))
        return source(*points) * units[rows]

    def on_rule(exactness: int) -> tuple[Array, Array, Array]:
        table = constant(x, triangle.rule_points, degree, exactness)
        return sample(slice(None), table[0], table[1]), table[2], table[3:]

    values, weights, basis = on_rule(degree + 1)
    coefficients = values @ (basis * weights).T
    coarse_square = (values - coefficients @ basis) ** 2 @ weights
    values, weights, basis = on_rule(degree + 2)
    missed = values - coefficients @ basis
    mean = missed @ weights
    square = missed**2 @ weights

    floors = floors + 1e-24 * coefficients[:, 0] ** 2
    unsettled = xp.abs(square - coarse_square) > _ACCEPT * square + floors
    unsettled |= mean**2 > _ACCEPT**2 * square + 1e-4 * floors
    rows = xp.flatnonzero(unsettled)
    if len(rows):
        reference_basis = _reference_basis(x, degree)

        def moments(owners: Array, tiles: Array) -> Array:
            rule = rule_on(tiles, degree + 3)
            polynomial = dot(reference_basis.values(rule.x, rule.y, degree).mT, coefficients[rows[owners], None, :])
            missed = sample(rows[owners], rule.x, rule.y) - polynomial
            return 2 * xp.stack([dot(missed, rule.weights), dot(missed**2, rule.weights)], axis=1)

        def tolerance(totals: Array) -> Array:
            for_mean = xp.sqrt(_REFINE**2 * xp.abs(totals[:, 1]) + 1e-4 * floors[rows])
            return xp.stack([for_mean, _REFINE * totals[:, 1] + floors[rows]], axis=1)

        whole = xp.broadcast_to(constant(x, _whole_triangle), (len(rows), 4, 2))
        bytes_each = 8 * (degree + 3) ** 2 * (dimension(degree) + 12)
        triangles = len(rows), chunk.backend.arange(len(rows)), whole
        mean[rows], square[rows] = integrate("the source", *triangles, moments, tolerance, bytes_each).T
    coefficients[:, 0] += mean
    return coefficients, xp.maximum(square - mean**2, 0)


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
    return 2 * legendre.legval(nodes, legendre.legder(np.linalg.inv(legendre.legvander(nodes, count - 1))))


def boundary_defects(discretization: Discretization, negligible: float) -> Array:
    """Four integrals over t in [0, 1] for each boundary edge, of e, the datum less what the solve used.

    A Neumann edge has |edge|² ∫e², 0, 0, 0. A Dirichlet edge has 0, ∫e'², ∫e'(t e' - e), ∫(t e' - e)².
    """
    backend = discretization.backend
    xp = backend.xp
    conditions = discretization.conditions
    boundary = discretization.boundary
    degree = discretization.space.max_degree
    at_gauss = apply(conditions.to_gauss, conditions.dirichlet) * conditions.table(tables.gauss_weights)
    used = apply(conditions.table(tables.legendre_to_gauss).mT, at_gauss) + conditions.neumann_coefficients

    def defect(rows: Array, t: Array) -> Array:
        return boundary.datum(rows, t) - dot(legendre_at(t, degree), used[rows, None, :])

    def neumann(rows: Array, start: Array, width: Array) -> Array:
        nodes, weights = constant(used, tables.gauss, degree + 4)
        return (defect(rows, start + width * nodes) ** 2 @ weights)[:, None] * width

    def dirichlet(rows: Array, start: Array, width: Array) -> Array:
        nodes, weights = constant(used, tables.lobatto, degree + 6)
        t = start + width * nodes
        inside = (t > 0) & (t < 1)  # e vanishes at the vertices, where the datum may be singular
        e = defect(rows, xp.where(inside, t, 0.5)) * inside
        slope = e @ constant(used, _differentiation, degree + 6) / width
        radial = t * slope - e
        return xp.stack([slope**2, slope * radial, radial**2], axis=1) @ weights * width

    def over_edges(name: str, rows: Array, density: Density, floors: Array) -> Array:
        return integrate(
            f"the {name} datum",
            len(rows),
            backend.arange(len(rows)),
            unit_intervals(used, len(rows)),
            lambda owners, ends: density(rows[owners], ends[:, 0], ends[:, 1] - ends[:, 0]),
            lambda totals: 10 * _REFINE * totals[:, :1] + floors[rows, None],
            32 * (degree + 6) ** 2,
        )

    lowest, highest = discretization.kappa.extremes
    # What the rounding of the points and of the values leaves in e and its derivative.
    noise = degree**2 * (1e3 * boundary.blur * xp.abs(used[:, 1:]).sum(axis=1) + 1e-13 * xp.abs(used[:, 0]))
    defects = xp.zeros((len(boundary), 4))
    if len(rows := xp.flatnonzero(boundary.is_dirichlet)):
        defects[rows, 1:] = over_edges("Dirichlet", rows, dirichlet, negligible / highest + noise**2)
    if len(rows := xp.flatnonzero(~boundary.is_dirichlet)):
        squares = over_edges("Neumann", rows, neumann, negligible * lowest / boundary.lengths**2 + noise**2)
        defects[rows, :1] = boundary.lengths[rows, None] ** 2 * squares
    return defects
