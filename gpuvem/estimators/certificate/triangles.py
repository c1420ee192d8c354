"""The triangles of a chunk's cells as places for a user's functions: points, rules, and adaptive quadrature."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpuvem._lazy import lazy
from gpuvem.backend import Array, constant, namespace
from gpuvem.backend.dense import dot
from gpuvem.element import triangle
from gpuvem.element.basis import Basis, basis_on_rule
from gpuvem.element.cell_values import CellValues, Unit
from gpuvem.element.quadrature import Rule
from gpuvem.element.subcells import Subcells
from gpuvem.equation.wells import Disc
from gpuvem.integration.adaptive import Integrals, Regions
from gpuvem.integration.driver import DataIntegrals, Domains
from gpuvem.integration.faint import SMOOTH_SPACING, coordinate_noise
from gpuvem.integration.resolution import Features
from gpuvem.space.chunk import Chunk
from gpuvem.space.polynomials import PiecewisePolynomial, PolynomialSource
from gpuvem.space.sampled import Sampled

Rows = Array | slice


class Points(NamedTuple):
    """Quadrature points in some triangles, `(triangles, points)`."""

    rows: Rows
    owners: Array  # each triangle's cell, by its place in the chunk
    x: Array
    y: Array
    basis: Array  # the orthonormal polynomials there, `(basis, points)` if all triangles share them

    def of(self, coefficients: Array) -> Array:
        """The values of a polynomial that is given for all of the chunk's triangles."""
        in_rows = coefficients[self.rows]
        return in_rows @ self.basis if self.basis.ndim == 2 else dot(self.basis.mT, in_rows[:, None, :])


class Triangles:
    """The triangles of a chunk. Arrays have a row for each, cell by cell, and padding has no area."""

    def __init__(self, chunk: Chunk) -> None:
        xp = self._xp = chunk.backend.xp
        self.chunk = chunk
        vertices, x, y, areas, unit = chunk.compute(_corners)
        #: so that two kernels cannot round to different triangulations
        self.vertices = vertices if chunk.engine.compiled else None
        self.shape = len(chunk), areas.shape[1]
        self.x, self.y = x.reshape(-1, 3), y.reshape(-1, 3)
        self.owners = self.spread(chunk.backend.arange(len(chunk)))
        self.local_areas = xp.broadcast_to(areas, self.shape).ravel()
        #: a physical source times this is a local one, and so is a local area a physical one
        self.units = self.spread(unit[:, 0])

    def spread(self, values: Array) -> Array:
        """The value of each triangle's cell, from values for the chunk's cells."""
        return self._xp.repeat(self._xp.broadcast_to(values, self.shape[:1]), self.shape[1])

    def from_mesh(self, values: Array | float) -> Array:
        """The value of each triangle's cell, from one value for each of the mesh's cells or one for all."""
        whole = self._xp.broadcast_to(values + self._xp.zeros(1), (self.chunk.space.n_cells,))
        return self.spread(whole[self.chunk.rows])

    def sample(self, field: Sampled, points: Points) -> tuple[Array, ...]:
        if isinstance(field, PolynomialSource):
            values = self.evaluate(field.polynomial, points)
            return (values if field.factor is None else values * self.sample(field.factor, points)[0],)
        return field.in_cells(self.chunk.cells[points.owners], points.x, points.y)

    def evaluate(self, polynomial: PiecewisePolynomial, points: Points) -> Array:
        """The values of a scalar of degree p in the cells."""
        cells, owners = self._cells, points.owners
        local = cells.to_shape(owners, points.x, points.y)
        return cells.polynomials_at([polynomial.on(self.chunk)], *local, owners)[0][:, 0]

    @lazy
    def _cells(self) -> CellValues:
        return self.chunk.array_values()

    def summed(self, values: Array) -> Array:
        return values.reshape(self.shape).sum(axis=1)

    def on_rule(self, degree: int, exactness: int) -> tuple[Points, Array]:
        """The points of a rule, with the basis of that degree; and its weights, which sum to 1."""
        table = constant(self.x, triangle.rule_points, degree, exactness)
        x, y = (corners[:, :1] + (corners[:, 1:] - corners[:, :1]) @ table[:2] for corners in (self.x, self.y))
        return Points(slice(None), self.owners, x, y, table[3:]), table[2]

    def noise(self, values: Array, points: Points) -> Array:
        """What the rounding of a rule's points may change in a function's values on each triangle."""
        return self.chunk.engine.run(coordinate_noise, values, points.x, points.y)

    def settled(
        self,
        label: str,
        densities: Callable[[Points], list[Array]],
        degree: int,
        features: Features | None,
        by_rules: Integrals,
        accepted: Array,
        tolerance: Callable[[Array, Array], Array],
    ) -> Integrals:
        """The means of the densities on each triangle, with their errors.

        Those `by_rules` stand where their errors are `accepted` and no feature is near. The other triangles are
        integrated adaptively, to `tolerance(their rows, their means)`.
        """
        xp, chunk = self._xp, self.chunk
        # A rule's points must be close enough to see whatever the search for features let pass as smooth.
        sides = xp.hypot(*(coordinates - xp.roll(coordinates, 1, axis=1) for coordinates in (self.x, self.y)))
        excess = sides.max(axis=1) / (SMOOTH_SPACING * chunk.space.mesh.width * (degree + 3)) * (self.local_areas > 0)
        is_unsettled = xp.any(by_rules.quadrature_errors > accepted, axis=1) | (excess > 1)
        if features is not None:
            is_unsettled = is_unsettled | self.spread(features.cells[chunk.rows])
        if len(rows := xp.flatnonzero(is_unsettled)) == 0:
            return by_rules
        basis = _reference_basis(self.x, degree)

        def place(owners: Array, s: Array, t: Array) -> tuple[Array, Array]:
            return self._place(rows[owners], s, t)

        def means(owners: Array, rule: Rule) -> Array:
            chosen, values = rows[owners], basis.values(rule.x, rule.y, degree)
            points = Points(chosen, self.owners[chosen], *place(owners, rule.x, rule.y), values)
            return 2 * xp.stack([dot(density, rule.weights) for density in densities(points)], axis=1)

        whole = xp.broadcast_to(constant(self.x, _whole_triangle), (len(rows), 4, 2))
        regions = Regions.once_each(chunk.backend.arange(len(rows)), whole)
        regions = regions.split_while(lambda pieces: pieces.longest_sides() * excess[rows[pieces.owners]] > 2 * 2**0.5)
        domains = Domains(chunk.cells[self.owners[rows]], place)
        integrals = DataIntegrals(label, domains, means, degree, degree + 3, features)
        found = integrals.settled(regions, lambda totals: tolerance(rows, totals))
        by_rules.values[rows], by_rules.quadrature_errors[rows] = found
        return by_rules

    def of_disc(self, disc: Disc, degree: int) -> tuple[Array, Array, Array] | None:
        """The rows that get a share, if any, with the results of `Disc.projected` on them."""
        xp, x, y = self._xp, self.x, self.y
        places = xp.minimum(xp.searchsorted(disc.cells, self.chunk.cells.astype(disc.cells.dtype)), len(disc.cells) - 1)
        rows = xp.flatnonzero(self.spread(disc.cells[places] == self.chunk.cells) & (self.local_areas > 0))
        if len(rows) and disc.cut_off is not None:
            rows = rows[xp.flatnonzero(~disc.is_cut_off(x[rows], y[rows]))]
        if len(rows) == 0:
            return None
        x, y = x[rows], y[rows]
        sides_x, sides_y = x[:, 1:] - x[:, :1], y[:, 1:] - y[:, :1]
        jacobians = sides_x[:, :1] * sides_y[:, 1:] - sides_y[:, :1] * sides_x[:, 1:]

        def basis(chosen: Array, from_centre_x: Array, from_centre_y: Array) -> Array:
            along_x, along_y = from_centre_x + (disc.x - x[chosen, :1]), from_centre_y + (disc.y - y[chosen, :1])
            s = (along_x * sides_y[chosen, 1:] - along_y * sides_x[chosen, 1:]) / jacobians[chosen]
            t = (along_y * sides_x[chosen, :1] - along_x * sides_y[chosen, :1]) / jacobians[chosen]
            return _reference_basis(x, degree).values(s, t, degree)

        return rows, *disc.projected(
            self.chunk.space.mesh, self.chunk.cells[self.owners[rows]], x, y, jacobians[:, 0] / 2, degree, basis
        )

    def _place(self, rows: Rows, s: Array, t: Array) -> tuple[Array, Array]:
        x, y = (c[:, :1] + (c[:, 1:2] - c[:, :1]) * s + (c[:, 2:] - c[:, :1]) * t for c in (self.x[rows], self.y[rows]))
        return x, y


def _corners(cells: CellValues) -> tuple[Array, ...]:
    """The vertices, their physical x and y, the local areas, and the factor from a physical source to a local one."""
    subcells = cells.shapes.once(Subcells)
    xp = namespace(subcells.x)
    # Padding borrows the first triangle's place, to stay inside the cell.
    x, y = (
        xp.where(subcells.present[..., None], coordinates, coordinates[:, :1, :])
        for coordinates in (subcells.x, subcells.y)
    )
    x, y = cells.place(xp.reshape(x, (x.shape[0], -1)), xp.reshape(y, (y.shape[0], -1)))
    unit = cells.to_local(xp.ones_like(x[:, :1]), Unit.SOURCE)
    return subcells.vertices, x, y, cells.spread(subcells.areas), unit


def _whole_triangle() -> np.ndarray:
    return np.array([[0.0, 0], [1, 0], [0, 1], [0, 0]])


def _basis_part(degree: int, part: int) -> np.ndarray:
    basis = basis_on_rule((shapes := triangle.reference(degree)).rule(degree), shapes.frame, degree)
    return (basis.frame, *basis.steps)[part]


def _reference_basis(like: Array, degree: int) -> Basis:
    frame, *steps = (constant(like, _basis_part, degree, part) for part in range(degree))
    return Basis(frame, tuple(steps))
