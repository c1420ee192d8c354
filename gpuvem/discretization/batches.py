"""Grouping cells into padded batches, and viewing a chunk of a batch in local coordinates."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from gpuvem._lazy import lazy
from gpuvem.backend import Array, Backend, constant, namespace
from gpuvem.backend.dense import apply
from gpuvem.discretization.kappa import Kappa
from gpuvem.element.shapes import Shapes
from gpuvem.element.tables import dimension
from gpuvem.mesh.checks import EPSILON

if TYPE_CHECKING:
    from gpuvem.discretization.space import Space

# The matrix entries that cost as much as one more batch does: padding up to that many is worth it.
PADDING_ALLOWANCE = 60_000
_KEPT_SHAPES = 16


@dataclass(frozen=True, eq=False)
class Batch:
    cells: Array  # ascending
    degree: int
    sides: int
    top: int  # the largest edge degree
    regular: bool  # no padding: every cell has `sides` edges, each of degree `top`
    reference: list[Shapes | None] = field(default_factory=list)  # see Chunk._kept

    def work_bytes(self, flux: bool) -> int:
        """The working memory of one cell, for the primal or the mixed element."""
        basis, points = dimension(self.degree + flux), (self.sides - 1) // 2 * (self.degree + flux + 1) ** 2
        dofs = self.sides * (self.top + flux) + dimension(self.degree - 2 + flux)
        return 8 * (5 * dofs * dofs + 6 * basis * dofs + (2 * basis + 8) * points + 30 * self.sides)


def make_batches(
    backend: Backend, counts: Array, degrees: Array | int, tops: Array | int, own_tops: bool = False
) -> list[Batch]:
    """Cells of one degree, vertex count and top edge degree form a group; small groups join larger shapes.

    With `own_tops` only the vertices are padded, so a batch's `top` is that of each of its cells.
    """

    def entries(degree: int, sides: int, top: int) -> int:
        return (sides * (top + 1) + dimension(degree)) ** 2

    buckets: list[tuple[int, int, int, list[Array]]] = []
    groups = [
        (key // (32 * 512), key // 32 % 512, key % 32, cells)
        for key, cells in reversed(backend.groups((counts + 512 * degrees) * 32 + tops))
    ]
    if own_tops:
        groups.sort(key=lambda group: (group[0], group[2]), reverse=True)
    for degree, sides, top, cells in groups:
        if buckets and buckets[-1][0] == degree and (buckets[-1][2] == top or not own_tops):
            _, wide, high, members = buckets[-1]
            merged = entries(degree, wide, max(top, high))
            waste = len(cells) * (merged - entries(degree, sides, top))
            waste += sum(map(len, members)) * (merged - entries(degree, wide, high))
            if waste <= PADDING_ALLOWANCE:
                buckets[-1] = degree, wide, max(top, high), [*members, cells]
                continue
        buckets.append((degree, sides, top, [cells]))
    return [
        Batch(members[0], degree, sides, top, top == degree)
        if len(members) == 1
        else Batch(backend.xp.sort(backend.xp.concat(members)), degree, sides, top, False)
        for degree, sides, top, members in buckets
    ]


class Chunk:
    """Some cells of a batch. A cell is `origin + size · shape`, and cells of one shape share its matrices.

    In local coordinates a flux is multiplied by `size` and a source by `size`², and energies stay as they are.
    """

    def __init__(self, space: "Space", batch: Batch, cells: Array) -> None:
        self.space, self.batch, self.cells = space, batch, cells
        mesh, xp = space.mesh.cells, space.backend.xp
        self.corners = mesh.corners_of(cells, batch.sides)
        self.real: Array | None = None  # (cells, sides), False for padding
        if not batch.regular:
            self.real = self.corners < mesh.offsets[cells + 1][:, None]
            self.corners = xp.where(self.real, self.corners, self.corners[:, :1])
        self.vertices = mesh.vertices[self.corners]
        self._shares_reference = False

    def __len__(self) -> int:
        return len(self.cells)

    def close(self) -> None:
        if "_matched" in self.__dict__ and not self._shares_reference:
            self.shapes.forget()

    @lazy
    def edges(self) -> Array:
        return self.space.mesh.edges.of_corner[self.corners]

    @lazy
    def forward(self) -> Array:
        """Whether each half-edge runs as its edge does."""
        return self.space.mesh.edges.ends[:, 0][self.edges] == self.vertices

    @lazy
    def edge_degrees(self) -> Array:
        """`(cells or 1, sides)`, 0 for padding."""
        if self.real is None:
            return self.space.backend.xp.full((1, self.batch.sides), self.batch.top, dtype=np.int32)
        return self.space.edge_degrees[self.edges].astype(np.int32) * self.real

    @lazy
    def kappa(self) -> Kappa:
        return self.space.kappa.take(self.cells)

    @lazy
    def _frame(self) -> tuple[Array, Array, Array, Array, Array]:
        xp = self.space.backend.xp
        x, y = self.space.mesh.cells.coordinates(self.vertices)
        origin_x, origin_y = x[:, :1], y[:, :1]
        x, y = x - origin_x, y - origin_y
        size = (xp.abs(x) + xp.abs(y)).max(axis=1, keepdims=True)
        return origin_x, origin_y, size, x / size, y / size

    @property
    def origin(self) -> tuple[Array, Array]:
        return self._frame[0], self._frame[1]

    @property
    def size(self) -> Array:
        """`(cells, 1)`."""
        return self._frame[2]

    def place(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Local points of the shapes, `(shapes, points)`, in each cell."""
        return self.origin[0] + self.size * self.spread(x), self.origin[1] + self.size * self.spread(y)

    @property
    def shapes(self) -> Shapes:
        return self._matched[0]

    @property
    def sharing(self) -> Array | None:
        """The shape of each cell, or None if each has its own."""
        return self._matched[1]

    @lazy
    def shape_of(self) -> Array:
        return self.space.backend.arange(len(self)) if self.sharing is None else self.sharing

    def spread(self, values: Array) -> Array:
        return spread(values, self.sharing)

    def apply(self, matrices: Array, vectors: Array) -> Array:
        """Each cell's vector times its shape's matrix."""
        return apply(self.spread(matrices), vectors)

    @lazy
    def _matched(self) -> tuple[Shapes, Array | None]:
        """The distinct shapes, and which one each cell has, if sharing them pays."""
        xp, (origin_x, origin_y, size, x, y) = self.space.backend.xp, self._frame
        anisotropy = self.kappa.anisotropy
        if anisotropy is not None:
            anisotropy = xp.broadcast_to(anisotropy, (len(self), 3))
        shapes = Shapes(x, y, self.batch.degree, self.edge_degrees, self.batch.top, anisotropy)
        # Shapes count as equal if they differ by no more than the rounding of the coordinates.
        slack = xp.minimum(4 * EPSILON * (2 + (xp.abs(origin_x) + xp.abs(origin_y)) / size), 1e-11)
        found = _distinct(_features(shapes), slack)
        if found is None:
            return shapes, None
        leaders, which = found
        return self._kept(_select(shapes, leaders), slack.max()), which

    def _kept(self, shapes: Shapes, slack: Array) -> Shapes:
        """The batch's reference shapes, with all that was built for them, if these are the same ones.

        The first chunk of a batch runs alone and sets them, so no result depends on the threads.
        """
        reference = self.batch.reference
        if not reference and len(shapes) <= _KEPT_SHAPES:
            reference.append(shapes)
        known = reference[0] if reference else None
        if known is not None and len(known) == len(shapes):
            xp = self.space.backend.xp
            self._shares_reference = bool(xp.all(xp.abs(_features(known) - _features(shapes)) <= slack))
            return known if self._shares_reference else shapes
        return shapes


def spread(values: Array, sharing: Array | None) -> Array:
    """From one row a shape to one a cell; a single row is left to broadcast."""
    return values if sharing is None or len(values) == 1 else namespace(values).take(values, sharing, axis=0)


def _features(shapes: Shapes) -> Array:
    """`(features, cells)`: all that a shape's matrices depend on."""
    xp = namespace(shapes.x)
    parts = [shapes.x.T, shapes.y.T, xp.broadcast_to(shapes.edge_degrees, shapes.x.shape).T.astype(np.float64)]
    if shapes.anisotropy is not None:
        parts.append(xp.log(shapes.anisotropy.T[::2]))
        parts.append(shapes.anisotropy.T[1:2])
    return xp.concat(parts)


def _mixing(count: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(1e8, 2e8, count)


def _distinct(features: Array, slack: Array) -> tuple[Array, Array] | None:
    """One cell of each shape and the shape of each cell, by hashing; None unless that halves the work."""
    xp, count = namespace(features), features.shape[1]
    keys = xp.floor(constant(features, _mixing, len(features)) @ features)
    ordered = xp.sort(keys, stable=False)
    distinct = xp.concat([ordered[:1], ordered[1:][ordered[1:] != ordered[:-1]]])
    if 2 * len(distinct) > count:
        return None
    _, leaders, which = xp.unique(keys, return_index=True, return_inverse=True)
    same = xp.abs(features - features[:, leaders][:, which]) <= slack.T + slack[leaders][which].T
    return (leaders, which) if bool(xp.all(same)) else None


def _select(shapes: Shapes, cells: Array) -> Shapes:
    degrees = shapes.edge_degrees if len(shapes.edge_degrees) == 1 else shapes.edge_degrees[cells]
    anisotropy = None if shapes.anisotropy is None else shapes.anisotropy[cells]
    return Shapes(shapes.x[cells], shapes.y[cells], shapes.degree, degrees, shapes.top, anisotropy)
