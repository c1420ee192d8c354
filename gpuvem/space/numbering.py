"""Numbering the nodes on the skeleton, where every global system lives."""

from collections.abc import Sequence

import numpy as np

from gpuvem.backend import Array
from gpuvem.element import tables
from gpuvem.linalg.scatter import Places
from gpuvem.mesh.data import MeshData
from gpuvem.space.batches import Batch, CellGroup


class Numbering:
    """The numbers of the nodes: the vertices and then each edge's inner Lobatto nodes, or with `flux` its Gauss nodes.

    The nodes of an edge follow the direction of that edge. Cells on periodic sides have nodes of their own there,
    unless the numbering `joins` them.
    """

    def __init__(
        self, mesh: MeshData, edge_degrees: Array, batches: Sequence[Batch], flux: bool, joins: bool = False
    ) -> None:
        self._seam = None if joins else mesh.seam
        self.flux = flux
        self.node_table = tables.gauss_nodes if flux else tables.lobatto_nodes
        self._mesh = mesh
        self._edge_degrees = edge_degrees
        self._backend = backend = mesh.cells.backend
        self._max_degree = max(batch.layout.degree for batch in batches)
        self._surplus = 1 if flux else -1  # the nodes inside an edge, less its degree
        self.n_at_vertices = 0 if flux else len(mesh.cells.points)

        uniform = all(batch.layout.degree == self._max_degree for batch in batches)
        #: the nodes inside every edge, if all have as many
        self.per_edge = self._max_degree + self._surplus if uniform else None
        if self.per_edge is None:
            self._starts = backend.starts(edge_degrees + self._surplus)
            self.size = self.n_at_vertices + int(self._starts[-1])
        else:
            self.size = self.n_at_vertices + len(mesh.edges) * self.per_edge
        self._index = backend.index_type(self.size + 1)
        self._is_by_edge = flux and uniform and self._seam is None
        # Several passes and the solver need these. At degree 1 they are the mesh's own vertices.
        is_stored = self.per_edge != 0 and not self._is_by_edge
        self._of_batch = {batch: self._number_batch(batch) for batch in batches if is_stored}

    def edge_starts(self, edges: Array) -> Array:
        """The first node inside each of `edges`."""
        if self.per_edge is None:
            return self.n_at_vertices + self._starts[edges].astype(self._index, copy=False)
        return self.n_at_vertices + edges.astype(self._index, copy=False) * self.per_edge

    def edge_counts(self, edges: Array) -> Array:
        """The number of nodes inside each of `edges`."""
        return self._edge_degrees[edges] + self._surplus

    def edge_nodes(self) -> tuple[Array, Array]:
        """The column in `node_table`, and the edge, of each node inside an edge."""
        firsts = self._backend.xp.full(len(self._mesh.edges), 0 if self.flux else 1, dtype=np.int32)
        return self._backend.ranges(firsts, self._edge_degrees + self._surplus)

    def of(self, group: CellGroup) -> Array:
        """The number of each of the element's nodes, `(cells, nodes)`. Padding repeats the cell's first node."""
        known = self._of_batch.get(group.batch)
        return self._number(group) if known is None else known[group.span]

    def places(self, group: CellGroup) -> Places:
        """The element's nodes, edge by edge where all edges have equally many. Padding then repeats the first edge."""
        if not self._is_by_edge:
            return Places(self.of(group))
        return Places(group.edges, self._max_degree + 1, group.forward.astype(np.float32))

    def average(self, sums: Array) -> None:
        """Divide the sum at each node, in place, by the number of cells that have that node."""
        backend, cells, outer = self._backend, self._mesh.cells, self._mesh.edges.boundary
        sums[self.n_at_vertices :] *= 0.5
        sums[backend.ranges(self.edge_starts(outer), self.edge_counts(outer))[0]] *= 2
        if not self.flux:
            counts = backend.sum_by(cells.vertices, backend.xp.ones(len(cells.vertices)), self.n_at_vertices)
            sums[: self.n_at_vertices] /= backend.xp.maximum(counts, 1.0)

    def of_corners(self, corners: Array) -> Array:
        """Each corner's vertex, if that is a node, and the nodes of its half-edge. All edges must have one degree."""
        assert self.per_edge is not None
        xp, mesh = self._backend.xp, self._mesh
        edges, forward = mesh.edges.of_corner[corners], mesh.forward[corners]
        if self._seam is not None:
            forward = forward | (self._seam.own_edges[corners] != edges)
            edges = self._seam.own_edges[corners]
        along = xp.arange(self.per_edge, dtype=np.int32)
        nodes = self.edge_starts(edges)[:, None] + xp.where(forward[:, None], along, self.per_edge - 1 - along)
        return nodes if self.flux else xp.concat([mesh.cells.vertices[corners, None], nodes], axis=1)

    def of_boundary(self) -> tuple[Array, Array]:
        return self.of_edges(self._mesh.edges.boundary)

    def of_edges(self, edges: Array) -> tuple[Array, Array]:
        """The nodes of each edge, the head of a primal one last, and flags for those that are not padding."""
        xp = self._backend.xp
        along = xp.arange(self._max_degree + self._surplus, dtype=np.int32)
        present = along < self.edge_counts(edges)[:, None]
        nodes = (self.edge_starts(edges)[:, None] + along) * present
        if self.flux:
            return nodes, present
        ends = self._mesh.edges.ends[edges]
        always = xp.ones((len(nodes), 1), dtype=bool)
        return xp.concat([ends[:, :1], nodes, ends[:, 1:]], axis=1), xp.concat([always, present, always], axis=1)

    def _number_batch(self, batch: Batch) -> Array:
        n_nodes = batch.layout.n_sides * (batch.layout.max_edge_degree + self.flux)
        nodes = self._backend.by_cell(len(batch), n_nodes, dtype=self._index)

        def number(span: slice) -> None:
            nodes[span] = self._number(CellGroup(batch, span))

        self._backend.map(number, self._backend.chunks(len(batch), 200 * n_nodes))
        return nodes

    def _number(self, group: CellGroup) -> Array:
        xp = self._backend.xp
        inside = group.layout.max_edge_degree + self._surplus
        if inside == 0:
            return group.vertices

        def side_by_side(values: Array) -> Array:
            """The `(cells, sides)` values as `(sides, 1, cells)`: with the cell as the fastest axis, loops are long."""
            return xp.ascontiguousarray(values.T)[:, None]

        edges, forward = group.edges, group.forward
        if self._seam is not None:
            edges = self._seam.own_edges[group.corners]
            forward = forward | (edges != group.edges)
        along = xp.arange(inside, dtype=np.int32)[:, None]
        counts = inside if group.padded_degrees is None else side_by_side(group.padded_degrees) + self._surplus
        nodes = xp.where(side_by_side(forward), along, counts - 1 - along)
        nodes = self.edge_starts(side_by_side(edges)) + nodes
        if group.batch.padded:
            first = nodes[0, 0] if self.flux else group.vertices[:, 0]
            nodes = xp.where((along < counts) & side_by_side(group.present), nodes, first)
        if not self.flux:
            nodes = xp.concat([side_by_side(group.vertices), nodes], axis=1)
        return nodes.reshape(-1, len(group)).T
