"""The L² projection of a user's function onto piecewise polynomials.

Gauss's rule is part of the method, and stands wherever it is nearly right. A search looks for what it misses:
on large cells with a fine grid of points, and on small ones by comparing neighbours. Those cells are integrated
adaptively, and if that shows the rule to be wrong, the adaptive integrals replace it.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gpuvem._errors import warn
from gpuvem.backend import Array, namespace
from gpuvem.backend.dense import apply, dot
from gpuvem.element.cell_values import CellValues
from gpuvem.element.quadrature import Rule
from gpuvem.element.tables import dimension
from gpuvem.integration.adaptive import Regions, integrate, rule_on, watchful_rule
from gpuvem.integration.resolution import Features, search_spacing
from gpuvem.space.loop import CellLoop, Chunk
from gpuvem.space.polynomials import PiecewisePolynomial
from gpuvem.space.sampled import Sampled

# All of these are shares of the size of f in a cell, to which its mean size over the domain is added.
_SUSPECT_MEAN = 1e-3  # between the means by Gauss's rule and by the fine grid
_SUSPECT_STEP = 0.25  # between neighbouring points of a small cell
_SHARP_BEND = 1e-2  # a second difference on the fine grid
_WRONG_CELL = 1e-2  # between the coefficients by Gauss's rule and the adaptive ones
# And these of ∫|f|.
_WRONG_TOTAL = 4e-3
_TOLERANCE = 3e-7  # for one region
_NEARLY_BALANCED = 0.25  # a smaller ∫f is no scale for its own error
_GRID_RATIO = 1.2  # between the sizes of grids, which keeps them few
_MOST_STRETCH = 9  # of a tile, beyond which its grid gets no finer


@dataclass(frozen=True)
class Projected:
    polynomial: PiecewisePolynomial
    features: Features | None = None  # None if Gauss's rule stands
    is_smooth: bool = False  # whether no cell was even suspect


def project(loop: CellLoop, field: Sampled, shift: int, surplus: int = 0, known_smooth: bool = False) -> Projected:
    """Onto degree p + `shift`, by the rule that is exact to degree 2(p + `surplus`) wherever that is enough."""
    if field.constant is None:
        return _Projector(loop, field, shift, surplus).project(known_smooth)
    constant = PiecewisePolynomial.zero(loop, shift)
    constant.means[...] = field.constant
    return Projected(constant)


class _Projector:
    def __init__(self, loop: CellLoop, field: Sampled, shift: int, surplus: int) -> None:
        self._loop = loop
        self._field = field
        self._surplus = surplus
        self._xp = xp = loop.backend.xp
        self._cells = loop.space.mesh.cells
        self._spacing = search_spacing(loop.space.mesh)
        self._batches = [batch for batch in loop.space.batches if batch.layout.degree + shift >= 0]
        self._by_gauss = PiecewisePolynomial.zero(loop, shift)
        self._spreads = xp.zeros(len(self._cells))  # between the largest and the smallest value at Gauss's points

    def project(self, known_smooth: bool) -> Projected:
        xp, loop = self._xp, self._loop
        loop.run(self._apply_gauss, loop.parts(batches=self._batches))
        if known_smooth:
            return Projected(self._by_gauss, is_smooth=True)
        is_large = self._cells.areas > (self._spacing * (loop.space.degrees + 1 + self._surplus)) ** 2
        self._means = self._by_gauss.means.copy()  # the best that are known
        self._peaks, self._magnitudes = xp.zeros((2, len(self._cells)))
        loop.run(self._search, loop.parts(only=is_large, batches=self._batches, may_compile=False))
        sizes = xp.maximum(xp.abs(self._means) + self._spreads / 4, self._magnitudes)
        self._gross = float(sizes @ self._cells.areas)
        self._mean_size = self._gross / float(self._cells.areas.sum())

        suspects = self._suspects(is_large, sizes + self._mean_size)
        if suspects is None:
            return Projected(self._by_gauss, is_smooth=True)
        self._features = Features.unmarked(loop.space.mesh, suspects)
        loop.run(self._mark, loop.parts(only=suspects & is_large, batches=self._batches, may_compile=False))
        self._accurate = self._by_gauss.copy()
        loop.run(self._integrate, loop.parts(only=suspects, batches=self._batches, may_compile=False))
        if not self._gauss_is_wrong():
            return Projected(self._by_gauss)
        return Projected(self._accurate, self._features)

    def _apply_gauss(self, chunk: Chunk) -> None:
        rule_degree = chunk.degree + self._surplus
        (values,) = chunk.evaluate(self._field, rule_degree)
        coefficients, spreads = chunk.compute(_moments, chunk.degree + self._by_gauss.shift, rule_degree, values)
        self._by_gauss.put(chunk, coefficients)
        self._spreads[chunk.rows] = spreads

    def _grids(self, chunk: Chunk) -> Iterator[tuple[Array, Rule, Array]]:
        """Even square grids in the tiles, a batch at a time: their cells in the chunk, their points, and f there."""
        backend, xp = chunk.backend, self._xp
        cells = chunk.values
        tiles = _tiles(cells)
        sides = cells.size[tiles.owners, 0] * tiles.longest_sides()
        sides = xp.minimum(sides, xp.sqrt(_MOST_STRETCH * cells.areas)[tiles.owners])
        classes = -xp.floor(-xp.log(xp.maximum(sides / self._spacing, 3.0)) / np.log(_GRID_RATIO))
        for size_class, members in backend.groups(classes.astype(np.int32)):
            order = int(np.ceil(_GRID_RATIO**size_class)) | 1  # odd, to tell a step at the centre from Gauss's halves
            for span in backend.chunks(len(members), 100 * order**2):
                own = tiles.take(members[span])
                rule = cells.rule_from_shape(own.owners, rule_on(own.corners, order, _midpoints))
                yield own.owners, rule, self._field.in_cells(chunk.cells[own.owners], rule.x, rule.y)[0]

    def _search(self, chunk: Chunk) -> None:
        xp = self._xp
        integrals, magnitudes, peaks = xp.zeros((3, len(chunk)))
        for owners, rule, values in self._grids(chunk):
            xp.add.at(integrals, owners, dot(values, rule.weights))
            values = xp.abs(values)
            xp.add.at(magnitudes, owners, dot(values, rule.weights))
            xp.maximum.at(peaks, owners, values.max(axis=1))
        self._magnitudes[chunk.rows] = magnitudes / chunk.values.areas
        self._means[chunk.rows] = integrals / chunk.values.areas
        self._peaks[chunk.rows] = peaks

    def _mark(self, chunk: Chunk) -> None:
        """The points at which f bends sharply along either line of its grid."""
        for _, rule, values in self._grids(chunk):
            order = round(values.shape[1] ** 0.5)
            grids = [array.reshape(-1, order, order) for array in (rule.x, rule.y, values)]
            for x, y, f in (grids, [grid.mT for grid in grids]):
                bends = abs(f[:, 2:] - 2 * f[:, 1:-1] + f[:, :-2])
                is_sharp = bends > _SHARP_BEND * (abs(f[:, 1:-1]) + self._mean_size)
                self._features.mark(x[:, 1:-1][is_sharp], y[:, 1:-1][is_sharp])

    def _suspects(self, is_large: Array, sizes: Array) -> Array | None:
        xp = self._xp
        mesh = self._loop.space.mesh
        missed = xp.abs(self._means - self._by_gauss.means) > _SUSPECT_MEAN * sizes
        suspects = xp.where(is_large, missed, self._spreads > _SUSPECT_STEP * sizes)
        if not bool(xp.all(is_large)):
            # A step may run between the points of two small cells.
            one, other = mesh.edge_cells
            other = xp.where(other < 0, one, other)
            steps = xp.abs(self._means[one] - self._means[other])
            edges = xp.flatnonzero(steps > _SUSPECT_STEP * self._mean_size)
            one, other = one[edges], other[edges]
            steep = steps[edges] > _SUSPECT_STEP * xp.minimum(sizes[one], sizes[other])
            for cells in (one, other):
                suspects[cells[steep & ~is_large[cells]]] = True
        if not bool(xp.any(suspects)):
            return None
        # A feature may reach a little way into a neighbour, between its points.
        cell_of_corner = self._cells.corner_cells()
        touched = xp.zeros(len(self._cells.points), dtype=bool)
        touched[self._cells.vertices[suspects[cell_of_corner]]] = True
        suspects[cell_of_corner[touched[self._cells.vertices]]] = True
        return suspects

    def _integrate(self, chunk: Chunk) -> None:
        xp = self._xp
        cells = chunk.values
        degree = chunk.degree + self._by_gauss.shift
        order = max(5, degree + 3)
        peaks = xp.zeros(len(chunk))

        def moments(owners: Array, corners: Array) -> Array:
            local = rule_on(corners, order, watchful_rule)
            rule = cells.rule_from_shape(owners, local)
            (values,) = self._field.in_cells(chunk.cells[owners], rule.x, rule.y)
            xp.maximum.at(peaks, owners, xp.abs(values).max(axis=1))
            return apply(cells.basis_at(owners, local.x, local.y, degree), values * rule.weights)

        def tolerance(totals: Array) -> Array:
            return xp.full((len(chunk), 1), _TOLERANCE) * xp.maximum(xp.abs(totals[:, 0]).sum(), self._gross)

        def subject(owner: int) -> str:
            return f"{self._field.label} in cell {int(chunk.cells[owner])}"

        regions = self._features.resolved_in(cells, _tiles(cells))
        integrals = integrate(subject, len(chunk), regions, moments, tolerance, 8 * order**2 * (dimension(degree) + 16))
        self._accurate.put(chunk, integrals / cells.areas[:, None])
        lost = self._peaks[chunk.rows] > 2 * peaks + self._mean_size
        if bool(xp.any(lost)):
            warn(f"{subject(int(xp.argmax(lost)))} has a peak too narrow to integrate; refine the mesh there")

    def _gauss_is_wrong(self) -> bool:
        xp = self._xp
        accurate = self._accurate.coefficients[:, 0]
        errors = accurate - self._by_gauss.coefficients[:, 0]
        if bool(xp.any(xp.abs(errors).max(axis=1) > _WRONG_CELL * (xp.abs(accurate).sum(axis=1) + self._mean_size))):
            return True
        total = abs(float(accurate[:, 0] @ self._cells.areas))
        return abs(float(errors[:, 0] @ self._cells.areas)) > _WRONG_TOTAL * max(total, _NEARLY_BALANCED * self._gross)


def _moments(cells: CellValues, degree: int, rule_degree: int, values: Array) -> tuple[Array, Array]:
    xp = namespace(values)
    spreads = xp.max(values, axis=1) - xp.min(values, axis=1)
    return cells.apply(cells.shapes.moment_operator(degree, rule_degree), values), spreads


def _tiles(cells: CellValues) -> Regions:
    """Those of Gauss's rule, in local coordinates."""
    xp = namespace(cells.size)
    tiles = cells.shapes.tiles
    corners = cells.spread(xp.stack([tiles.x, tiles.y], axis=3))
    counted = xp.broadcast_to(cells.spread(tiles.jacobians.sum(axis=2) > 0), (len(cells), corners.shape[1]))
    owners, places = xp.nonzero(counted)
    return Regions.once_each(owners, xp.broadcast_to(corners, (len(cells), *corners.shape[1:]))[owners, places])


def _midpoints(count: int) -> np.ndarray:
    return np.array([np.arange(count) + 0.5, np.ones(count)]) / count
