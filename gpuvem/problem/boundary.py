"""Which boundary edge has which datum."""

from collections.abc import Mapping

import numpy as np

from gpuvem._errors import GpuvemError
from gpuvem._lazy import lazy
from gpuvem.backend import Array
from gpuvem.mesh.checks import EPSILON
from gpuvem.mesh.data import MeshData, slit_offsets
from gpuvem.problem.fields import Field

#: Data by the name of their boundary. None stands for the edges that no name covers.
ByName = Mapping[str | None, Field]


class Boundary:
    """Arrays here have a row for each boundary edge, which runs counter-clockwise."""

    def __init__(self, mesh: MeshData, dirichlet: ByName, neumann: ByName) -> None:
        self._mesh = mesh
        self._backend = mesh.cells.backend
        self.edges = mesh.edges.boundary
        self.ends = mesh.edges.ends[self.edges]
        self.segments = mesh.cells.points[self.ends]
        self.vectors = self.segments[:, 1] - self.segments[:, 0]
        self.lengths = self._backend.xp.hypot(self.vectors[:, 0], self.vectors[:, 1])
        self._offsets = slit_offsets(self.segments, mesh.on_slit)

        self._fields = [*dirichlet.values(), *neumann.values()]
        self._field_of_edge = self._assign([*dirichlet, *neumann])
        self.is_dirichlet = self._field_of_edge < len(dirichlet)

    def __len__(self) -> int:
        return len(self.edges)

    def _assign(self, names: list[str | None]) -> Array:
        xp = self._backend.xp
        numbers = xp.full(len(self), -1, dtype=np.int32)
        for number, name in sorted(enumerate(names), key=lambda item: item[1] is None):
            flags = numbers < 0 if name is None else self._mesh.named_boundary(name)
            if (other := int(xp.where(flags, numbers, -1).max())) >= 0:
                labels = f"{self._fields[number].label} and {self._fields[other].label}"
                raise GpuvemError(f"{labels} are given on the same edges")
            numbers = xp.where(flags, number, numbers)
        if bool(xp.any(numbers < 0)):
            place = self.place(int(xp.argmin(numbers)))
            raise GpuvemError(f"the boundary edge at {place} has neither a Dirichlet nor a Neumann datum")
        return numbers

    def place(self, row: int, t: float = 0.5) -> str:
        """A point of an edge, for a message."""
        x, y = (float(value) for value in self.segments[row, 0] + t * self.vectors[row])
        return f"({x:.6g}, {y:.6g})"

    def datum(self, rows: Array, t: Array) -> Array:
        """The datum of each edge in `rows` at the parameters `t`, `(rows, points)`."""
        vectors = self.vectors[rows]
        tails = self.segments[rows, 0]
        # The offset comes last, or rounding would swallow it.
        x, y = ((tails[:, k, None] + t * vectors[:, k, None]) + self._offsets[rows, k, None] for k in (0, 1))
        normal_x = vectors[:, 1:] / self.lengths[rows, None]
        normal_y = -vectors[:, :1] / self.lengths[rows, None]
        values = self._backend.xp.empty(x.shape)
        for number, own in self._backend.groups(self._field_of_edge[rows]):
            values[own] = self._fields[number](x[own], y[own], normal_x[own], normal_y[own])
        return values

    @lazy
    def previous(self) -> Array:
        """The edge that ends where each one starts."""
        xp = self._backend.xp
        by_head = xp.argsort(self.ends[:, 1])
        return by_head[xp.searchsorted(self.ends[by_head, 1], xp.ascontiguousarray(self.ends[:, 0]))]

    @lazy
    def at_tails(self) -> Array:
        """The Dirichlet datum at each edge's first vertex. If its two edges have different data, the later holds."""
        xp = self._backend.xp
        own = xp.where(self.is_dirichlet, self._field_of_edge, -1)
        # A vertex steps off a slit, except at its tip: there the faces agree, and the datum may be steep.
        offsets, before = self._offsets, self._offsets[self.previous]
        points = self.segments[:, 0] + (offsets + before) * ((offsets * before).sum(axis=1, keepdims=True) >= 0)
        values = xp.zeros(len(self))
        for number, rows in self._backend.groups(xp.maximum(own, own[self.previous])):
            if number >= 0:
                values[rows] = self._fields[number](points[rows, 0], points[rows, 1])
        return values

    @lazy
    def dirichlet_vertices(self) -> Array:
        """A flag for each vertex of the mesh."""
        flags = self._backend.xp.zeros(len(self._mesh.cells.points), dtype=bool)
        flags[self.ends[self.is_dirichlet].ravel()] = True
        return flags

    @lazy
    def blur(self) -> Array:
        """The rounding of each edge's coordinates, relative to its length."""
        return EPSILON * (1 + abs(self.segments).max(axis=(1, 2)) / self.lengths)

    def rows_of_edges(self) -> Array:
        """For each edge of the mesh its row here, or -1."""
        rows = self._backend.xp.full(len(self._mesh.edges), -1, dtype=self.edges.dtype)
        rows[self.edges] = self._backend.arange(len(self))
        return rows
