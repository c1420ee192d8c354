"""Which boundary edge has which datum."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from gpuvem._errors import GpuvemError
from gpuvem._lazy import lazy
from gpuvem.backend import Array
from gpuvem.mesh.checks import EPSILON
from gpuvem.mesh.data import MeshData, slit_offsets
from gpuvem.problem.fields import Field
from gpuvem.problem.kinds import NON_NEGATIVE

#: Data by the name of their boundary. None stands for the edges that no name covers.
ByName = Mapping[str | None, Field]


class Robin(NamedTuple):
    """n·κ∇u + αu = g."""

    alpha: Field
    datum: Field

    @classmethod
    def checked(cls, label: str, given: Any) -> "Robin":
        if not isinstance(given, tuple | list) or len(given) != 2:
            raise GpuvemError(f"{label} must be a pair (alpha, g), for n·κ∇u + alpha·u = g, not {given!r}")
        alpha = Field(f"the alpha of {label}", given[0], normal=True)
        if alpha.number is not None:
            NON_NEGATIVE.table(alpha.label, alpha.number)
        return cls(alpha, Field(label, given[1], normal=True))


class Boundary:
    """Arrays here have a row for each boundary edge, which runs counter-clockwise."""

    def __init__(self, mesh: MeshData, dirichlet: ByName, neumann: ByName, robin: Mapping[str | None, Robin]) -> None:
        self._mesh = mesh
        self._backend = mesh.cells.backend
        self.edges = mesh.edges.boundary
        self.ends = mesh.edges.ends[self.edges]
        self.segments = mesh.cells.points[self.ends]
        self.vectors = self.segments[:, 1] - self.segments[:, 0]
        self.lengths = self._backend.xp.hypot(self.vectors[:, 0], self.vectors[:, 1])
        self._offsets = slit_offsets(self.segments, mesh.on_slit)

        self._fields = [*dirichlet.values(), *neumann.values(), *(own.datum for own in robin.values())]
        self._alphas = [own.alpha for own in robin.values()]
        self._first_robin = len(dirichlet) + len(neumann)
        if inside := [name for name in (*neumann, *robin) if name in mesh.curves and name not in mesh.boundaries]:
            raise GpuvemError(f"{inside[0]!r} is a curve inside the domain, which takes Dirichlet data only")
        self._field_of_edge = self._assign([*dirichlet, *neumann, *robin])
        self.is_dirichlet = self._field_of_edge < len(dirichlet)
        #: these edges are Neumann edges too, whose datum is g
        self.is_robin = self._field_of_edge >= self._first_robin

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

    def points(self, rows: Array, t: Array) -> tuple[Array, ...]:
        """x, y and the outward normal's components at the parameters `t` of the edges in `rows`."""
        vectors = self.vectors[rows]
        tails = self.segments[rows, 0]
        # The offset comes last, or rounding would swallow it.
        x, y = ((tails[:, k, None] + t * vectors[:, k, None]) + self._offsets[rows, k, None] for k in (0, 1))
        return x, y, vectors[:, 1:] / self.lengths[rows, None], -vectors[:, :1] / self.lengths[rows, None]

    def datum(self, rows: Array, t: Array) -> Array:
        """The datum of each edge in `rows` at the parameters `t`, `(rows, points)`."""
        points = self.points(rows, t)
        values = self._backend.xp.empty(points[0].shape)
        for number, own in self._backend.groups(self._field_of_edge[rows]):
            values[own] = self._fields[number](*(array[own] for array in points))
        return values

    def alpha(self, rows: Array, t: Array) -> Array:
        """Likewise, and 0 on the edges that have no Robin condition."""
        points = self.points(rows, t)
        values = self._backend.xp.zeros(points[0].shape)
        for number, own in self._backend.groups(self._field_of_edge[rows]):
            if number >= self._first_robin:
                field = self._alphas[number - self._first_robin]
                values[own] = NON_NEGATIVE.evaluate(field, *(array[own] for array in points))[0]
        return values

    def _meeting(self, own_end: int) -> Array:
        xp = self._backend.xp
        order = xp.argsort(self.ends[:, 1 - own_end])
        return order[xp.searchsorted(self.ends[order, 1 - own_end], xp.ascontiguousarray(self.ends[:, own_end]))]

    @lazy
    def following(self) -> Array:
        """An edge that starts where each one ends."""
        return self._meeting(1)

    @lazy
    def at_tails(self) -> Array:
        """The Dirichlet datum at each edge's first vertex. If the edges there have different data, the later holds."""
        backend = self._backend
        xp = backend.xp
        own = xp.repeat(xp.where(self.is_dirichlet, self._field_of_edge + 1, 0), 2)
        fields = backend.max_by(self.ends.ravel(), own, len(self._mesh.cells.points))[self.ends[:, 0]] - 1
        # A vertex steps off a slit, except at its tip: there the faces agree, and the datum may be steep.
        offsets, before = self._offsets, self._offsets[self._meeting(0)]
        points = self.segments[:, 0] + (offsets + before) * ((offsets * before).sum(axis=1, keepdims=True) >= 0)
        values = xp.zeros(len(self))
        for number, rows in backend.groups(fields):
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
