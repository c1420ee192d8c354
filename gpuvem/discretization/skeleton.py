"""Numbering the nodes on the skeleton."""

import numpy as np

from gpuvem.backend import Array
from gpuvem.discretization.batches import Chunk
from gpuvem.discretization.conditions import Conditions
from gpuvem.discretization.space import Space


class Skeleton:
    """Primal: the vertices, then each edge's inner Lobatto nodes. With `flux`: each edge's Gauss nodes."""

    def __init__(self, space: Space, flux: bool) -> None:
        self.space, self.flux = space, flux
        self._first = 0 if flux else len(space.mesh.cells.points)
        self._surplus = 1 if flux else -1  # nodes inside an edge, minus its degree
        n_edges = len(space.mesh.edges)
        self._starts = None if space.uniform else space.backend.starts(space.edge_degrees + self._surplus)
        inner = n_edges * (space.top + self._surplus) if self._starts is None else int(self._starts[-1])
        self.size = self._first + inner
        self._index = space.backend.index_type(self.size + 1)

    def edge_starts(self, edges: Array) -> Array:
        if self._starts is None:
            return self._first + edges.astype(self._index, copy=False) * (self.space.top + self._surplus)
        return self._first + self._starts[edges].astype(self._index, copy=False)

    def of_chunk(self, chunk: Chunk) -> Array:
        """The number of each of the element's nodes, `(cells, nodes)`. Padding repeats the cell's first node."""
        xp, width = self.space.backend.xp, chunk.batch.top + self._surplus
        if width == 0:
            return chunk.vertices
        # Built with the cell as the fastest axis.
        counts, along = ((chunk.edge_degrees + self._surplus).T[:, None], xp.arange(width, dtype=np.int32)[:, None])
        nodes = self.edge_starts(chunk.edges).T[:, None] + xp.where(chunk.forward.T[:, None], along, counts - 1 - along)
        if chunk.real is not None:
            first = nodes[0, 0] if self.flux else chunk.vertices[:, 0]
            nodes = xp.where((along < counts) & chunk.real.T[:, None], nodes, first)
        if not self.flux:
            nodes = xp.concat([chunk.vertices.T[:, None], nodes], axis=1)
        return xp.ascontiguousarray(nodes.reshape(-1, len(chunk)).T)

    def of_boundary(self, conditions: Conditions) -> tuple[Array, Array]:
        """The nodes of each boundary edge in the layout of `conditions`, and flags for those that are not padding."""
        xp = self.space.backend.xp
        along = xp.arange(self.space.top + self._surplus, dtype=np.int32)
        real = along < (conditions.degrees + self._surplus)[:, None]
        nodes = (self.edge_starts(conditions.edges)[:, None] + along) * real
        if self.flux:
            return nodes, real
        ends, present = conditions.ends, xp.ones((len(nodes), 1), dtype=bool)
        return xp.concat([ends[:, :1], nodes, ends[:, 1:]], axis=1), xp.concat([present, real, present], axis=1)
