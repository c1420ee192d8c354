"""The boundary data at the nodes of a space."""

import numpy as np

from gpuvem._lazy import lazy
from gpuvem.backend import Array, constant
from gpuvem.backend.dense import apply
from gpuvem.element import tables
from gpuvem.element.kappa import Kappa
from gpuvem.element.tables import legendre_at, lookup
from gpuvem.problem.boundary import Boundary
from gpuvem.space.adaptive import integrate, unit_intervals
from gpuvem.space.space import VirtualSpace

_NEUMANN_TOLERANCE = 1e-9


def dirichlet_values(space: VirtualSpace, boundary: Boundary) -> Array:
    """The datum at the Lobatto nodes, `(edges, max degree + 1)`, the head last; 0 on Neumann edges."""
    xp = space.backend.xp
    head = space.max_degree
    values = xp.zeros((len(boundary), head + 1))
    values[:, 0] = boundary.at_tails
    values[boundary.previous, head] = boundary.at_tails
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
        backend = self._space.backend
        xp = backend.xp
        degree = self._space.max_degree
        rows = xp.flatnonzero(~self.boundary.is_dirichlet)
        result = xp.zeros((len(self.boundary), degree + 1))
        if len(rows) == 0:
            return result
        nodes, weights = constant(result, tables.gauss, degree + 4)
        # Neumann data that are 0 up to rounding vanish beside the flux that the Dirichlet data drive.
        driven_flux = self._kappa.extremes[1] * abs(self.dirichlet).max() / self.boundary.lengths.sum()

        def moments(owners: Array, intervals: Array) -> Array:
            width = intervals[:, 1] - intervals[:, 0]
            t = intervals[:, 0] + width * nodes
            return apply(legendre_at(t, degree).mT, self.boundary.datum(rows[owners], t) * weights * width)

        def tolerance(totals: Array) -> Array:
            sizes = xp.abs(totals).max(axis=1, keepdims=True)
            relative = _NEUMANN_TOLERANCE + 16 * self.boundary.blur[rows, None]
            return relative * (sizes + sizes.mean()) + 1e-15 * driven_flux

        edges = len(rows), backend.arange(len(rows)), unit_intervals(result, len(rows))
        result[rows] = integrate("the Neumann datum", *edges, moments, tolerance, 32 * (degree + 4) ** 2)
        return result * (backend.arange(degree + 1) <= self.degrees[:, None])

    @lazy
    def neumann(self) -> Array:
        """The projected datum at the Gauss nodes."""
        return apply(self.table(tables.legendre_to_gauss), self.neumann_coefficients)

    def nearest_to_zero(self) -> float:
        """The number nearest 0 in the range of the Dirichlet data."""
        values = self.dirichlet[:, 0][self.boundary.is_dirichlet]
        return float(np.clip(0, float(values.min()), float(values.max()))) if len(values) else 0.0
