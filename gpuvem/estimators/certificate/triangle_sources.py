"""The source, less the reaction, on the triangles of each cell, as the guaranteed bound needs it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpuvem.backend import Array, constant, namespace
from gpuvem.backend.dense import apply, dot
from gpuvem.element import tables, triangle
from gpuvem.element.basis import Basis
from gpuvem.element.cell_values import CellValues, Unit
from gpuvem.element.subcells import Subcells
from gpuvem.element.tables import degree_of, dimension
from gpuvem.equation.reaction import Reaction
from gpuvem.equation.wells import Disc
from gpuvem.integration.adaptive import Regions, integrate, rule_on, watchful_rule
from gpuvem.integration.distance import Integrand
from gpuvem.methods.primal import PrimalSolution
from gpuvem.space.loop import Chunk

# Relative to the squared distance: by how much two rules may disagree, and the adaptive rule's tolerance.
_ACCEPT = 1e-4
_REFINE = 1e-5

#: f - cΠ⁰u at `(rows, points)`, given the place in the chunk of each row's cell.
NetSource = Callable[[Array, Array, Array], Array]


class TriangleSource(NamedTuple):
    """On each triangle, in local units: a polynomial with the mean of f, and its L² distance from f."""

    coefficients: Array  # (cells, triangles, basis)
    distance: Array  # (cells, triangles)
    triangles: Array | None  # their vertices, so that two kernels cannot round to different triangulations
    excess: Array | None = None  # (cells,): a physical constant to take off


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


def project_on_triangles(u: PrimalSolution, chunk: Chunk, negligible: float) -> tuple[TriangleSource, Array]:
    """With its mean over each cell. `negligible` is a squared energy error that does not matter in one cell."""
    xp = chunk.backend.xp
    given, reaction = u.load.given, u.operator.term(Reaction)
    corners = chunk.compute(_triangle_corners)
    degree = chunk.layout.max_edge_degree
    shape = len(chunk), corners.areas.shape[1]
    values = given.source.field.constant
    if values is None or reaction is not None:
        stiffness = chunk.mean_kappa.smallest
        if reaction is not None:
            stiffness = stiffness + reaction.coefficient.weight_on(chunk).means * corners.source_unit[:, 0]
        floors = xp.repeat(xp.broadcast_to(negligible * stiffness, shape[:1]), shape[1])
        coefficients, variances = _project(given.source, _net_source(u, chunk), chunk, corners, floors)
        coefficients = coefficients.reshape(*shape, -1)
        distance = xp.sqrt(variances.reshape(shape) * corners.areas)
    else:
        coefficients = xp.zeros((*shape, dimension(degree)))
        coefficients[:, :, 0] = xp.broadcast_to(values, (chunk.space.n_cells,))[chunk.rows, None] * corners.source_unit
        distance = xp.zeros(shape)
    for disc in given.wells.discs if given.wells else ():
        _add_well(disc, corners, coefficients, distance)
    means = dot(coefficients[:, :, 0], corners.areas) / corners.areas.sum(axis=1) / corners.source_unit[:, 0]
    return TriangleSource(coefficients, distance, corners.vertices if chunk.engine.compiled else None), means


def _net_source(u: PrimalSolution, chunk: Chunk) -> NetSource:
    source, reaction = u.load.given.source.field, u.operator.term(Reaction)
    if reaction is None:
        return lambda owners, x, y: source.in_cells(chunk.cells[owners], x, y)[0]
    cells = chunk.array_values()
    coefficients = u.shown.scalar_on(chunk)

    def net(owners: Array, x: Array, y: Array) -> Array:
        basis = cells.basis_at(owners, *cells.to_shape(owners, x, y), chunk.degree)
        f, c = (field.in_cells(chunk.cells[owners], x, y)[0] for field in (source, reaction.coefficient.field))
        return f - c * apply(basis.mT, coefficients[owners])

    return net


def _add_well(disc: Disc, corners: _Corners, coefficients: Array, distance: Array) -> None:
    xp = namespace(distance)
    x, y = (own.reshape(*distance.shape, 3) for own in (corners.x, corners.y))
    near = (x.min(axis=2) < disc.x + disc.radius) & (x.max(axis=2) > disc.x - disc.radius)
    near &= (y.min(axis=2) < disc.y + disc.radius) & (y.max(axis=2) > disc.y - disc.radius)
    cells, triangles = xp.nonzero(near & (corners.areas > 0))
    if len(cells) == 0:
        return
    x, y = x[cells, triangles], y[cells, triangles]
    sides_x, sides_y = x[:, 1:] - x[:, :1], y[:, 1:] - y[:, :1]
    jacobians = sides_x[:, :1] * sides_y[:, 1:] - sides_y[:, :1] * sides_x[:, 1:]
    degree = degree_of(coefficients.shape[2])

    def basis(rows: Array, from_centre_x: Array, from_centre_y: Array) -> Array:
        along_x, along_y = from_centre_x + (disc.x - x[rows, :1]), from_centre_y + (disc.y - y[rows, :1])
        s = (along_x * sides_y[rows, 1:] - along_y * sides_x[rows, 1:]) / jacobians[rows]
        t = (along_y * sides_x[rows, :1] - along_x * sides_y[rows, :1]) / jacobians[rows]
        return _reference_basis(x, degree).values(s, t, degree)

    own, missed = disc.projected(x, y, jacobians[:, 0] / 2, degree, basis)
    units = corners.source_unit[cells]
    coefficients[cells, triangles] += own * units
    distance[cells, triangles] += missed * xp.sqrt(jacobians / 2 * units)[:, 0]


def _project(
    given: Integrand, source: NetSource, chunk: Chunk, corners: _Corners, floors: Array
) -> tuple[Array, Array]:
    """The coefficients on each triangle, and the mean square of what they miss. A local area is at most 1."""
    xp = chunk.backend.xp
    degree = chunk.layout.max_edge_degree
    n_triangles = corners.areas.shape[1]
    x, y = corners.x.reshape(-1, 3), corners.y.reshape(-1, 3)
    units = xp.repeat(corners.source_unit, n_triangles, axis=0)
    cells = xp.repeat(chunk.backend.arange(len(chunk)), n_triangles)

    def place(rows: Array | slice, s: Array, t: Array) -> tuple[Array, Array]:
        along_x, along_y = (
            c[:, :1] + (c[:, 1:2] - c[:, :1]) * s + (c[:, 2:] - c[:, :1]) * t for c in (x[rows], y[rows])
        )
        return along_x, along_y

    def sample(rows: Array | slice, s: Array, t: Array) -> Array:
        return source(cells[rows], *place(rows, s, t)) * units[rows]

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
    features = given.features
    if features is not None:
        unsettled |= xp.repeat(features.cells[chunk.rows], n_triangles)
    rows = xp.flatnonzero(unsettled)
    if len(rows):
        reference_basis = _reference_basis(x, degree)

        def moments(owners: Array, tiles: Array) -> Array:
            rule = rule_on(tiles, degree + 3, tables.gauss if features is None else watchful_rule)
            polynomial = dot(reference_basis.values(rule.x, rule.y, degree).mT, coefficients[rows[owners], None, :])
            missed = sample(rows[owners], rule.x, rule.y) - polynomial
            return 2 * xp.stack([dot(missed, rule.weights), dot(missed**2, rule.weights)], axis=1)

        def tolerance(totals: Array) -> Array:
            for_mean = xp.sqrt(_REFINE**2 * xp.abs(totals[:, 1]) + 1e-4 * floors[rows])
            return xp.stack([for_mean, _REFINE * totals[:, 1] + floors[rows]], axis=1)

        def subject(owner: int) -> str:
            return f"{given.field.label} in cell {int(chunk.cells[rows[owner] // n_triangles])}"

        whole = xp.broadcast_to(constant(x, _whole_triangle), (len(rows), 4, 2))
        regions = Regions.once_each(chunk.backend.arange(len(rows)), whole)
        if features is not None:
            regions = features.resolved(
                regions, lambda own: place(rows[own.owners], own.corners[:, :, 0], own.corners[:, :, 1])
            )
        bytes_each = 8 * (degree + 3) ** 2 * (dimension(degree) + 12)
        mean[rows], square[rows] = integrate(subject, len(rows), regions, moments, tolerance, bytes_each).T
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
