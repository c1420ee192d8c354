"""Named curves inside a mesh: following them through refinement, cutting along them, and orienting them."""

import numpy as np
import scipy.sparse

from gpuvem._errors import GpuvemError
from gpuvem.backend import Array
from gpuvem.mesh.cells import Cells, Edges

_ACROSS = 1e-6  # of a curve's length: a direction that crosses less of it runs along it


def child_edges(
    cells: Cells, ends: Array, beside: Array, fine_ends: Array, fine_beside: Array, n_coarse_cells: int
) -> Array:
    """The fine edges that lie on some coarse ones. `beside` and `fine_beside` hold the coarse cells on their sides."""
    backend = cells.backend
    xp = backend.xp

    def pairs(sides: Array) -> Array:
        return sides.min(axis=0).astype(np.int64) * n_coarse_cells + sides.max(axis=0)

    order = xp.argsort(pairs(beside))
    known, wanted = pairs(beside)[order], pairs(fine_beside)
    first = xp.searchsorted(known, wanted)
    places, fine = backend.ranges(first, xp.searchsorted(known, wanted + 1) - first)
    # Two cells may share several edges, so the child's midpoint has to lie on this one.
    tails, heads = (cells.points[ends[order[places], k]] for k in (0, 1))
    middles = cells.points[fine_ends[fine]].mean(axis=1)
    steps, offsets = heads - tails, middles - tails
    squares = (steps**2).sum(axis=1)
    along = (steps * offsets).sum(axis=1) / squares
    off = xp.abs(steps[:, 0] * offsets[:, 1] - steps[:, 1] * offsets[:, 0]) / squares
    return xp.unique(fine[(along > 0) & (along < 1) & (off < 1e-3 * xp.minimum(along, 1 - along) + 1e-7)])


def cut_edges(cells: Cells, edges: Edges, forward: Array, cut: Array) -> tuple[Edges, Array]:
    """Each edge of `cut` becomes two boundary edges, the second numbered after all the others. Vertices stay shared.

    Also returns, for each boundary edge, the edge that it was.
    """
    backend = cells.backend
    xp = backend.xp
    twins = xp.zeros(len(edges), dtype=edges.of_corner.dtype)
    twins[cut] = len(edges) + backend.arange(len(cut))
    own = twins[edges.of_corner]
    of_corner = xp.where((own > 0) & ~forward, own, edges.of_corner)
    old = xp.sort(xp.concat([edges.boundary, cut.astype(edges.boundary.dtype)]))
    ends = xp.concat([edges.ends, edges.ends[cut][:, ::-1]])
    return Edges(ends, of_corner, xp.concat([old, twins[cut].astype(old.dtype)])), xp.concat([old, cut])


def orientations(name: str, points: np.ndarray, ends: np.ndarray, direction: np.ndarray | None) -> np.ndarray:
    """1 or -1 for each edge, so that the normals on the right of the edges point to one side of the curve.

    That is the side towards which `direction` crosses it on the whole, or the outside of a closed curve.
    """
    chains, signs, is_closed = _chains(ends)
    tails, heads = points[ends[:, 0]] - points[ends[0, 0]], points[ends[:, 1]] - points[ends[0, 0]]
    steps = heads - tails
    crossed = np.zeros(len(ends)) if direction is None else direction[0] * steps[:, 1] - direction[1] * steps[:, 0]
    enclosed = tails[:, 0] * heads[:, 1] - tails[:, 1] * heads[:, 0]
    totals = np.bincount(chains, signs * np.where(is_closed[chains], enclosed, crossed), len(is_closed))
    is_unclear = ~is_closed & (np.abs(totals) <= _ACROSS * np.bincount(chains, np.hypot(*steps.T), len(is_closed)))
    if is_unclear[chains].any():
        cause = "is not closed" if direction is None else "runs along that direction, or a branch of it does"
        raise GpuvemError(f"the curve {name!r} {cause}; give a direction that crosses it, such as direction=(1, 0)")
    return signs * np.sign(totals)[chains]


def _chains(ends: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The unbranched chain of each edge, its sign along that chain, and a flag for each chain that is a loop."""
    from scipy.sparse.csgraph import connected_components

    # Node 2e is the edge e as it runs, and 2e + 1 the same edge reversed; both leave from `ends.ravel()`.
    leaves_from = ends.ravel()
    nodes = np.flatnonzero(np.bincount(leaves_from)[leaves_from] == 2)
    one, other = nodes[np.argsort(leaves_from[nodes], kind="stable")].reshape(-1, 2).T
    links = np.r_[one, other], np.r_[other ^ 1, one ^ 1]  # what leaves a vertex follows what arrives there
    graph = scipy.sparse.coo_array((np.ones(len(nodes)), links), shape=(ends.size, ends.size))
    n_labels, labels = connected_components(graph, directed=False)
    as_given, reversed_ = labels[::2], labels[1::2]
    chains = np.minimum(as_given, reversed_)
    n_joints = np.bincount(chains[one // 2], minlength=n_labels)
    return chains, np.where(as_given < reversed_, 1.0, -1.0), n_joints == np.bincount(chains, minlength=n_labels)
