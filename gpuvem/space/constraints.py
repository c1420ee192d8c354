"""The nodes of a skeleton that are no unknowns."""

from gpuvem.backend import Array, backend_of
from gpuvem.space.numbering import Numbering


class Constraints:
    """The nodes on the flagged boundary edges are fixed."""

    def __init__(self, numbering: Numbering, is_fixed: Array) -> None:
        nodes, present = numbering.of_boundary()
        self._chosen = present & is_fixed[:, None]
        #: ascending, and each once
        self.fixed, self._once = backend_of(nodes).xp.unique(nodes[self._chosen], return_index=True)

    def values(self, on_edges: Array) -> Array:
        """From values at the nodes of each boundary edge to those at the fixed nodes."""
        return on_edges[self._chosen][self._once]
