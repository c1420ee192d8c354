"""The nodes of a skeleton that are no unknowns."""

import numpy as np

from gpuvem.backend import Array
from gpuvem.linalg.two_terms import TwoTerms
from gpuvem.mesh.data import MeshData
from gpuvem.space.numbering import Numbering


class Constraints:
    """The nodes on the flagged boundary edges are fixed. Those on periodic sides follow another, up to a jump."""

    def __init__(self, mesh: MeshData, numbering: Numbering, is_fixed: Array) -> None:
        self._seam = seam = mesh.seam
        self._numbering = numbering
        self._backend = backend = mesh.cells.backend
        nodes, present = numbering.of_boundary()
        self._chosen = present & is_fixed[:, None]
        self._nodes = nodes[self._chosen]
        #: the node that each follows, which for most is itself; None if no sides are periodic
        self.leaders: Array | None = None
        if seam is not None:
            self.leaders = backend.arange(numbering.size).astype(nodes.dtype)
            self.leaders[: numbering.n_at_vertices] = seam.representatives[: numbering.n_at_vertices]
            counts = numbering.edge_counts(seam.edges[2])
            along, self._edges = backend.ranges(0 * counts, counts)
            first, second, joint = (numbering.edge_starts(own)[self._edges] for own in seam.edges)
            #: the nodes inside the edges of the second sides, which run against the others
            self.reversed = second + counts[self._edges] - 1 - along
            self.leaders[first + along] = self.leaders[self.reversed] = (joint + along).astype(nodes.dtype)
        self._prescribed, self._once = backend.xp.unique(self.led(self._nodes), return_index=True)

    def led(self, nodes: Array) -> Array:
        return nodes if self.leaders is None else self.leaders[nodes]

    @property
    def fixed(self) -> Array:
        """Those that are prescribed, and then those that follow."""
        if self.leaders is None:
            return self._prescribed
        xp = self._backend.xp
        followers = xp.flatnonzero(self.leaders != self._backend.arange(len(self.leaders)))
        return xp.concat([self._prescribed, followers.astype(self._prescribed.dtype)])

    def jumps(self, of_pairs: np.ndarray) -> Array:
        """From its leader to each node."""
        assert self._seam is not None
        backend = self._backend
        result = backend.xp.zeros(self._numbering.size)
        at_vertices = self._seam.vertex_jumps(of_pairs)
        if self._numbering.n_at_vertices:
            result[backend.asarray(self._seam.vertices)] = backend.asarray(at_vertices)
        result[self.reversed] = backend.asarray(of_pairs)[self._seam.pair_of_edge[self._edges]]
        return result

    def values(self, on_edges: Array, jumps: Array | None) -> Array:
        """From values at the nodes of each boundary edge to those at the `fixed` nodes."""
        values = on_edges[self._chosen][self._once]
        if jumps is None:
            return values
        xp = self._backend.xp
        return xp.concat([values - jumps[self._nodes[self._once]], xp.zeros(len(self.fixed) - len(values))])

    def spread(self, values: TwoTerms, jumps: Array | None) -> TwoTerms:
        """From the leaders to all nodes."""
        if jumps is None:
            return values
        spread = TwoTerms(*(None if term is None else term[self.leaders] for term in values))
        return TwoTerms(spread.leading + jumps) if values.trailing is None else spread.plus(jumps)
