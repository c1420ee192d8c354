"""Boundary conditions: which edge has which datum, and the data at the edges' nodes."""

import numpy as np

from gpuvem._errors import GpuvemError
from gpuvem._lazy import lazy
from gpuvem.backend import Array, constant, namespace
from gpuvem.discretization.adaptive import integrate, unit_intervals
from gpuvem.discretization.space import Space
from gpuvem.element import tables
from gpuvem.element.tables import lookup
from gpuvem.mesh.checks import EPSILON
from gpuvem.mesh.data import slit_offsets


class Conditions:
    """Arrays here have a row for each boundary edge, which runs counter-clockwise."""

    def __init__(self, space: Space) -> None:
        self.space, mesh, xp = space, space.mesh, space.backend.xp
        self.edges = mesh.edges.boundary
        self.ends = mesh.edges.ends[self.edges]
        self.degrees = space.edge_degrees[self.edges]
        self.segments = mesh.cells.points[self.ends]
        self.steps = self.segments[:, 1] - self.segments[:, 0]
        self.lengths = xp.hypot(self.steps[:, 0], self.steps[:, 1])
        self._offsets = slit_offsets(self.segments, mesh.on_slit)

        data = [*space.problem._dirichlet.items(), *space.problem._neumann.items()]
        self._fields, self._n_dirichlet = [field for _, field in data], len(space.problem._dirichlet)
        self._datum = xp.full(len(self.edges), -1, dtype=np.int32)
        for number, (name, field) in sorted(enumerate(data), key=lambda item: item[1][0] is None):
            flags = self._datum < 0 if name is None else mesh.named_boundary(name)
            if other := int(((self._datum + 1) * flags).max()):
                raise GpuvemError(f"{field.label} and {self._fields[other - 1].label} are given on the same edges")
            self._datum = xp.where(flags, number, self._datum)
        if bool(xp.any(self._datum < 0)):
            x, y = (float(value) for value in self.segments[xp.argmin(self._datum)].mean(axis=0))
            raise GpuvemError(f"the boundary edge at ({x:.6g}, {y:.6g}) has neither a Dirichlet nor a Neumann datum")
        self.is_dirichlet = self._datum < self._n_dirichlet

    def datum(self, rows: Array, t: Array) -> Array:
        """The datum of each edge in `rows` at the parameters `t`, `(rows, points)`."""
        xp, steps = self.space.backend.xp, self.steps[rows]
        x, y = (
            (self.segments[rows, 0, k, None] + t * steps[:, k, None]) + self._offsets[rows, k, None] for k in (0, 1)
        )
        normal = steps[:, 1:] / self.lengths[rows, None], -steps[:, :1] / self.lengths[rows, None]
        values = xp.empty(x.shape)
        for number, own in self.space.backend.groups(self._datum[rows]):
            values[own] = self._fields[number](x[own], y[own], normal[0][own], normal[1][own])
        return values

    @lazy
    def dirichlet_vertices(self) -> Array:
        """A flag for each vertex of the mesh."""
        flags = self.space.backend.xp.zeros(len(self.space.mesh.cells.points), dtype=bool)
        flags[self.ends[self.is_dirichlet].ravel()] = True
        return flags

    @lazy
    def dirichlet(self) -> Array:
        """The datum at the Lobatto nodes, `(edges, top + 1)`, the head last; 0 on Neumann edges."""
        xp, top = self.space.backend.xp, self.space.top
        values = xp.zeros((len(self.edges), top + 1))
        rows = xp.flatnonzero(self.is_dirichlet)
        if top > 1:
            t = lookup(tables.lobatto_nodes, top, self.degrees[rows])[:, 1:]
            values[rows, 1:top] = self.datum(rows, xp.where(t > 0, t, 0.5)) * (t > 0)
        # A vertex is the tail of one edge and the head of another. If their data differ, the later one holds.
        order = xp.argsort(self.ends[:, 1])
        before = order[xp.searchsorted(self.ends[order, 1], xp.ascontiguousarray(self.ends[:, 0]))]
        own = xp.where(self.is_dirichlet, self._datum, -1)
        points = self.segments[:, 0] + self._vertex_offsets(before)
        for number, at in self.space.backend.groups(xp.maximum(own, own[before])):
            if number >= 0:
                values[at, 0] = values[before[at], top] = self._fields[number](points[at, 0], points[at, 1])
        return values * self.is_dirichlet[:, None]

    def _vertex_offsets(self, before: Array) -> Array:
        """Off the slit, except at its tip: there the faces agree, and the datum may be steep."""
        offsets = self._offsets, self._offsets[before]
        return (offsets[0] + offsets[1]) * ((offsets[0] * offsets[1]).sum(axis=1, keepdims=True) >= 0)

    @lazy
    def neumann_coefficients(self) -> Array:
        """The L² projection in Legendre polynomials, `(edges, top + 1)`; 0 on Dirichlet edges."""
        backend, xp, top = self.space.backend, self.space.backend.xp, self.space.top
        rows = xp.flatnonzero(~self.is_dirichlet)
        result = xp.zeros((len(self.edges), top + 1))
        if len(rows) == 0:
            return result
        nodes, weights = constant(result, tables.gauss, top + 4)

        def moments(owners: Array, intervals: Array) -> Array:
            width = intervals[:, 1] - intervals[:, 0]
            t = intervals[:, 0] + width * nodes
            return ((self.datum(rows[owners], t) * weights * width)[:, None, :] @ legendre(t, top))[:, 0]

        def tolerance(totals: Array) -> Array:
            sizes = xp.abs(totals).max(axis=1, keepdims=True)
            return (1e-9 + 16 * self.blur[rows, None]) * (sizes + sizes.mean()) + 1e-15 * self._flux_scale

        arguments = len(rows), backend.arange(len(rows)), unit_intervals(result, len(rows))
        result[rows] = integrate("the Neumann datum", *arguments, moments, tolerance, 32 * (top + 4) ** 2)
        return result * (backend.arange(top + 1) <= self.degrees[:, None])

    @lazy
    def blur(self) -> Array:
        """The rounding of each edge's coordinates, relative to its length."""
        return EPSILON * (1 + abs(self.segments).max(axis=(1, 2)) / self.lengths)

    @lazy
    def _flux_scale(self) -> Array:
        """The flux that the Dirichlet data drive: Neumann data that are 0 up to rounding vanish beside it."""
        return self.space.kappa.extremes[1] * abs(self.dirichlet).max() / self.lengths.sum()

    @lazy
    def neumann(self) -> Array:
        """The projected datum at the Gauss nodes, `(edges, top + 1)`."""
        table = lookup(tables.legendre_to_gauss, self.space.top, self.degrees)
        return (table @ self.neumann_coefficients[:, :, None])[:, :, 0]

    @lazy
    def weights(self) -> Array:
        """Of the Gauss nodes."""
        return lookup(tables.gauss_weights, self.space.top, self.degrees) * self.lengths[:, None]

    @lazy
    def to_gauss(self) -> Array:
        """From values at the Lobatto nodes to values at the Gauss nodes."""
        return lookup(tables.lobatto_to_gauss, self.space.top, self.degrees)

    @lazy
    def level(self) -> float:
        """The Dirichlet value nearest 0. Solving for u minus it keeps an offset out of the rounding."""
        values = self.dirichlet[:, 0][self.is_dirichlet]
        return float(np.clip(0, float(values.min()), float(values.max()))) if len(values) else 0.0


def legendre(t: Array, degree: int) -> Array:
    """The Legendre polynomials of mean square 1 on [0, 1], along a new last axis."""
    s = 2 * t - 1
    values = [1 + 0 * s, s]
    for k in range(1, degree):
        values.append(((2 * k + 1) * s * values[k] - k * values[k - 1]) / (k + 1))
    return namespace(t).stack([value * (2 * k + 1) ** 0.5 for k, value in enumerate(values)], axis=-1)
