"""The boundary data at the nodes of a space."""

from collections.abc import Callable

import numpy as np

from gpuvem._lazy import lazy
from gpuvem.backend import Array, constant
from gpuvem.backend.dense import apply
from gpuvem.element import tables
from gpuvem.element.kappa import Kappa
from gpuvem.element.tables import legendre_at, lookup
from gpuvem.methods.terms import EdgeTerm
from gpuvem.problem.boundary import Boundary
from gpuvem.problem.fields import Field
from gpuvem.space.adaptive import Evaluate, Regions, integrate, watchful_rule
from gpuvem.space.resolution import start_side
from gpuvem.space.space import VirtualSpace

_NEUMANN_TOLERANCE = 1e-9


def dirichlet_values(space: VirtualSpace, boundary: Boundary) -> Array:
    """The datum at the Lobatto nodes, `(edges, max degree + 1)`, the head last; 0 on Neumann edges."""
    xp = space.backend.xp
    head = space.max_degree
    values = xp.zeros((len(boundary), head + 1))
    values[:, 0] = boundary.at_tails
    values[:, head] = boundary.at_tails[boundary.following]
    if head > 1:
        rows = xp.flatnonzero(boundary.is_dirichlet)
        t = lookup(tables.lobatto_nodes, head, space.edge_degrees[boundary.edges[rows]])[:, 1:]
        present = t > 0
        values[rows, 1:head] = boundary.datum(rows, xp.where(present, t, 0.5)) * present
    return values * boundary.is_dirichlet[:, None]


class Conditions:
    """Arrays here have a row for each boundary edge, padded to the space's largest degree."""

    def __init__(self, space: VirtualSpace, boundary: Boundary, kappa: Kappa) -> None:
        self._space = space
        self._kappa = kappa
        self.boundary = boundary
        self.degrees = space.edge_degrees[boundary.edges]
        self.dirichlet = dirichlet_values(space, boundary)

    def table(self, table: tables.Table) -> Array:
        """Its row for each edge's degree."""
        return lookup(table, self._space.max_degree, self.degrees)

    @lazy
    def weights(self) -> Array:
        """Of the Gauss nodes."""
        return self.table(tables.gauss_weights) * self.boundary.lengths[:, None]

    @lazy
    def to_gauss(self) -> Array:
        """From values at the Lobatto nodes to values at the Gauss nodes."""
        return self.table(tables.lobatto_to_gauss)

    @lazy
    def neumann_coefficients(self) -> Array:
        """The L² projection of the datum in Legendre polynomials; 0 on Dirichlet edges."""
        degree = self._space.max_degree
        # Neumann data that are 0 up to rounding vanish beside the flux that the Dirichlet data drive.
        driven_flux = self._kappa.extremes[1] * abs(self.dirichlet).max() / self.boundary.lengths.sum()
        result = self._projected(self.boundary.datum, ~self.boundary.is_dirichlet, degree, 1e-15 * driven_flux)
        return result * (self._space.backend.arange(degree + 1) <= self.degrees[:, None])

    @lazy
    def robin(self) -> EdgeTerm | None:
        """(αu, v) on the edges where α is not 0."""
        xp = self._space.backend.xp
        degree = self._space.max_degree
        if not bool(xp.any(self.boundary.is_robin)):
            return None
        # A product of two traces has degree 2p, so it sees no more of α than that.
        alphas = self._projected(self.boundary.alpha, self.boundary.is_robin, 2 * degree, 0.0)
        if len(rows := xp.flatnonzero(alphas[:, 0] > 0)) == 0:
            return None
        t, weights = constant(alphas, tables.gauss, 2 * degree + 1)
        measure = alphas[rows] @ legendre_at(t, 2 * degree).T * weights * self.boundary.lengths[rows, None]
        traces = legendre_at(t, degree) @ self.to_legendre[rows]
        return EdgeTerm(rows, traces.mT @ (measure[:, :, None] * traces))

    @lazy
    def to_legendre(self) -> Array:
        """From values at the Gauss nodes to Legendre coefficients."""
        return self.table(tables.legendre_to_gauss).mT * self.table(tables.gauss_weights)[:, None, :]

    def robin_distance(self, field: Field, trace: Array) -> float:
        """∫ α (field - trace)² over the boundary, for a trace at the Gauss nodes."""
        assert self.robin is not None
        boundary = self.boundary
        degree = self._space.max_degree
        rows = self.robin.rows
        coefficients = apply(self.to_legendre, trace)
        nodes, weights = constant(trace, tables.gauss, degree + 4)
        noise = 1e-13 * (self.robin.energies(trace) / boundary.lengths[rows])[:, None] ** 0.5

        def squares(owners: Array, intervals: Array) -> Array:
            own = rows[owners]
            width = intervals[:, 1] - intervals[:, 0]
            t = intervals[:, 0] + width * nodes
            gaps = field(*boundary.points(own, t)[:2]) - apply(legendre_at(t, degree), coefficients[own])
            return (boundary.alpha(own, t) * gaps**2 @ weights)[:, None] * width

        means = self.integrate(rows, squares, lambda own: 1e-6 * (own + own.mean()) + noise * (own**0.5 + noise))
        return float(means[:, 0] @ boundary.lengths[rows])

    def with_inflow(self, coefficients: Array) -> "Conditions":
        """The same, but with these Neumann data in the place of the Neumann and the Robin conditions."""
        other = Conditions(self._space, self.boundary, self._kappa)
        vars(other).update(neumann_coefficients=coefficients, robin=None)
        return other

    def _projected(self, sample: Callable[[Array, Array], Array], chosen: Array, degree: int, floor: Array) -> Array:
        xp = self._space.backend.xp
        rows = xp.flatnonzero(chosen)
        result = xp.zeros((len(self.boundary), degree + 1))
        if len(rows) == 0:
            return result
        nodes, weights = constant(result, watchful_rule, 2 * self._space.max_degree + 6)

        def moments(owners: Array, intervals: Array) -> Array:
            width = intervals[:, 1] - intervals[:, 0]
            t = intervals[:, 0] + width * nodes
            return apply(legendre_at(t, degree).mT, sample(rows[owners], t) * weights * width)

        def tolerance(totals: Array) -> Array:
            sizes = xp.abs(totals).max(axis=1, keepdims=True)
            relative = _NEUMANN_TOLERANCE + 16 * self.boundary.blur[rows, None]
            return relative * (sizes + sizes.mean()) + floor

        result[rows] = self.integrate(rows, moments, tolerance)
        return result

    def integrate(self, rows: Array, evaluate: Evaluate, tolerance: Callable[[Array], Array]) -> Array:
        """Adaptively, over t in [0, 1]. Long edges start in pieces, so that no narrow feature is missed."""
        boundary = self.boundary

        def subject(owner: int) -> str:
            row = int(rows[owner])
            kind = "Dirichlet" if bool(boundary.is_dirichlet[row]) else "Neumann or Robin"
            return f"the {kind} datum on the edge at {boundary.place(row)}"

        limits = start_side(self._space.mesh) / boundary.lengths[rows]
        intervals = Regions.unit_intervals(rows, len(rows)).split_while(
            lambda own: own.longest_sides() > limits[own.owners]
        )
        return integrate(subject, len(rows), intervals, evaluate, tolerance, 32 * (self._space.max_degree + 6) ** 2)

    @lazy
    def as_used(self) -> Array:
        """The Legendre coefficients of what stands for each edge's datum in the solve."""
        first = self.dirichlet[:, :1]
        at_gauss = apply(self.to_gauss, self.dirichlet - first) * self.table(tables.gauss_weights)
        coefficients = apply(self.table(tables.legendre_to_gauss).mT, at_gauss) + self.neumann_coefficients
        coefficients[:, :1] += first  # apart, so that a constant stays exact
        return coefficients

    @lazy
    def noise(self) -> Array:
        """What the rounding of the points and of the values may leave of the datum less `as_used`."""
        sizes = abs(self.as_used)
        return 1e3 * self.boundary.blur * sizes[:, 1:].sum(axis=1) + 1e-13 * sizes[:, 0]

    @lazy
    def neumann(self) -> Array:
        """The projected datum at the Gauss nodes."""
        return apply(self.table(tables.legendre_to_gauss), self.neumann_coefficients)

    def nearest_to_zero(self) -> float:
        """The number nearest 0 in the range of the Dirichlet data."""
        values = self.dirichlet[:, 0][self.boundary.is_dirichlet]
        return float(np.clip(0, float(values.min()), float(values.max()))) if len(values) else 0.0
