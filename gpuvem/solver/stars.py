"""The patches that smoothers solve on. The *star* of a vertex has its node and those of the edges that meet there.

A stretched cell couples the ends of its short edges strongly. An error that varies only from line to line of such
edges costs little energy, and no coarse space holds it. So the stars along each line are solved together.
"""

from weakref import WeakKeyDictionary

import numpy as np

from gpuvem.backend import Array, Matrix, backend_of
from gpuvem.backend.halo import Halo
from gpuvem.linalg.assembly import entry_rows
from gpuvem.linalg.lines import Lines, find_lines
from gpuvem.linalg.patches import Members
from gpuvem.mesh.data import MeshData
from gpuvem.solver.facts import STRETCHED
from gpuvem.solver.skeleton import Skeleton
from gpuvem.space.loop import CellLoop

_SHORT = 5  # times shorter than its cell's perimeter; a square's edges are 4 times
_STRONG = 0.2  # -a_ij / (a_ii a_jj)^½, which is ½ along a line and ⅛ on squares
_COUPLED = 0.02  # the relative strength from which two unknowns count as coupled
_REACH = 4  # the corners of one cell that a line may pass
_LINES: WeakKeyDictionary[CellLoop, tuple[Lines, Array]] = WeakKeyDictionary()  # which serve both methods


def stretched_vertices(loop: CellLoop) -> Array:
    """Flags the vertices of the stretched cells."""
    cells = loop.mesh.cells
    flags = loop.backend.xp.zeros(len(cells.points), dtype=bool)
    flags[loop.mesh.joined(cells.vertices[loop.backend.xp.repeat(loop.stretch() > STRETCHED, cells.counts)])] = True
    return flags


def skeleton_members(skeleton: Skeleton, lines: bool, everywhere: bool) -> Members:
    """The stars of the stretched cells' vertices, joined to `lines`; and all other stars too if `everywhere`."""
    backend = skeleton.loop.backend
    xp = backend.xp
    numbering, mesh = skeleton.numbering, skeleton.loop.mesh
    n_vertices = len(mesh.cells.points)
    found = Lines(backend.arange(n_vertices), xp.zeros(n_vertices, dtype=np.int32))
    stations = found.ranks
    if lines:
        if skeleton.loop not in _LINES:
            _LINES[skeleton.loop] = _along_short_edges(skeleton.loop)
        found, stations = _LINES[skeleton.loop]
    chosen = xp.ones(n_vertices, dtype=bool) if everywhere else stretched_vertices(skeleton.loop)

    # An edge along a line is in that patch once, at the earlier of its ends.
    ends = mesh.joined(mesh.edges.ends)
    at_ends = stations[ends]
    is_member = chosen[ends]
    is_along = (found.numbers[ends[:, 0]] == found.numbers[ends[:, 1]]) & (xp.abs(at_ends[:, 0] - at_ends[:, 1]) <= 1)
    tail_is_first = found.ranks[ends[:, 0]] < found.ranks[ends[:, 1]]
    is_member[:, 0] &= tail_is_first | ~is_along
    is_member[:, 1] &= ~tail_is_first | ~is_along
    if lines:
        is_long = backend.max_by(found.numbers, stations, n_vertices)[found.numbers] > 0
        stations = stations + is_long
        at_ends = stations[ends] - _lies_before(mesh, found, is_long, is_along)

    vertices = xp.flatnonzero(chosen[: numbering.n_at_vertices])
    halves = xp.flatnonzero(is_member)
    edges = halves // 2
    inside, half = backend.ranges(numbering.edge_starts(edges), numbering.edge_counts(edges))
    nodes = xp.concat([vertices.astype(inside.dtype), inside])
    patches = xp.concat([found.numbers[vertices], found.numbers[ends.ravel()[halves]][half]])
    stations = xp.concat([stations[vertices], at_ends.ravel()[halves][half]])
    is_free = skeleton.matrix.halo.off_rim(skeleton.matrix.free)[nodes]
    return Members(nodes[is_free], patches[is_free], stations[is_free])


def _lies_before(mesh: MeshData, lines: Lines, is_long: Array, is_along: Array) -> Array:
    """Flags for the ends of edges that meet a line's first vertex, and share no cell with its first edge.

    Such an edge gets a station of its own. Otherwise the first station would be larger than all the others.
    """
    xp = mesh.cells.backend.xp
    ends = mesh.joined(mesh.edges.ends)
    is_start = ((lines.ranks == 0) & is_long)[ends]
    edges, which = xp.nonzero(is_start & is_along[:, None])
    first_edges = xp.zeros(len(lines.ranks), dtype=edges.dtype)
    first_edges[ends[edges, which]] = edges
    edges, which = xp.nonzero(is_start)
    beside, others = mesh.edge_cells[:, edges], mesh.edge_cells[:, first_edges[ends[edges, which]]]
    is_start[edges, which] = ~xp.any(((beside[:, None] == others) & (others >= 0)).reshape(4, -1), axis=0)
    return is_start


def _along_short_edges(loop: CellLoop) -> tuple[Lines, Array]:
    """The lines through the stretched cells, and each vertex's station. Lengths are measured by κ⁻¹."""
    backend, mesh = loop.backend, loop.mesh
    xp, cells = backend.xp, mesh.cells
    stretched = xp.flatnonzero(loop.stretch() > STRETCHED)
    firsts, counts = cells.offsets[stretched], cells.counts[stretched]
    corners, owners = backend.ranges(firsts, counts)

    def vertices_ahead(steps: int) -> Array:
        return cells.vertices[firsts[owners] + (corners - firsts[owners] + steps) % counts[owners]]

    tails = cells.vertices[corners]
    dx, dy = (xp.take(cells.points, vertices_ahead(1), axis=0) - xp.take(cells.points, tails, axis=0)).T
    # In the plane, κ⁻¹ is a multiple of κ turned by a right angle.
    turned_x, turned_y = loop.kappa.take(stretched[owners]).times(-dy, dx)
    lengths = xp.sqrt(turned_y * dx - turned_x * dy)
    shortness = backend.sum_by(owners, lengths, len(stretched))[owners] / lengths
    strengths = backend.sum_by(mesh.edges.of_corner[corners], shortness * (shortness > _SHORT), len(mesh.edges))
    links = xp.flatnonzero(strengths > 0)
    lines = find_lines(mesh.joined(mesh.edges.ends[links]), strengths[links], len(cells.points))
    in_one_cell = [xp.stack([tails, vertices_ahead(steps)], axis=1) for steps in range(2, _REACH + 1)]
    return lines, lines.stations(mesh.joined(xp.concat(in_one_cell)))


def line_members(matrix: Matrix, stretched: Array, halo: Halo) -> Members:
    """The patches of a coarse level, whose lines follow the strong couplings of the flagged nodes."""
    xp = backend_of(stretched).xp
    scale = matrix.diagonal() ** -0.5
    rows = entry_rows(matrix)
    entries = xp.flatnonzero((rows < matrix.indices) & (stretched[rows] | stretched[matrix.indices]))
    is_inner = halo.off_rim(xp.ones(len(stretched), dtype=bool))
    entries = entries[is_inner[rows[entries]] & is_inner[matrix.indices[entries]]]
    pairs = xp.stack([rows[entries], matrix.indices[entries]], axis=1)
    strengths = -matrix.data[entries] * scale[pairs[:, 0]] * scale[pairs[:, 1]]
    is_strong = strengths > _STRONG
    lines = find_lines(pairs[is_strong], strengths[is_strong], len(stretched))
    is_line = xp.zeros(len(stretched), dtype=bool)
    is_line[lines.numbers[lines.ranks > 0]] = True
    nodes = xp.flatnonzero(is_line[lines.numbers]).astype(lines.numbers.dtype)
    return Members(nodes, lines.numbers[nodes], lines.stations(pairs[xp.abs(strengths) > _COUPLED])[nodes])
