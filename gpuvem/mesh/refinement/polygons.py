"""Refinement of any marked polygons by their straight sides, with hanging nodes.

A geometric triangle is cut into four, any other cell from its centroid to the midpoints of its sides.
A cell whose centroid does not see its whole boundary is cut into triangles first. See "Refinement" in docs/method.md.
"""

from dataclasses import dataclass

import numpy as np

from gpuvem.backend import Array, Matrix, namespace
from gpuvem.backend.dense import total
from gpuvem.backend.halo import NO_HALO, Ghosts, Halo
from gpuvem.mesh import polygons
from gpuvem.mesh.cells import Cells, Edges, find_edges, insert_vertices
from gpuvem.mesh.checks import EPSILON
from gpuvem.mesh.refinement.result import RefinedMesh, turns
from gpuvem.mesh.triangulation import triangulate

_SAME_POINT = 1e-6  # of the side's length
_CLEAR_VIEW = 0.2  # in a non-convex cell, the least distance from centroid to side, over the mean one


def refine_polygons(
    cells: Cells, edges: Edges, marked: Array, halo: Halo = NO_HALO, into_quadrilaterals: bool = False
) -> RefinedMesh:
    """Split the marked cells. With `into_quadrilaterals`, a triangle too is cut from its centroid."""
    backend, xp = cells.backend, cells.backend.xp
    old_boundary = edges.ends[edges.boundary]
    parents = backend.arange(len(cells))
    turn = _turns(cells)
    hidden = marked & _centroid_sees_too_little(cells, turn)
    if bool(xp.any(hidden)):
        cells, parents = _cut_into_triangles(cells, hidden)
        edges, marked, turn = find_edges(cells), marked[parents], _turns(cells)

    sides = _Sides.of(cells, turn, marked)
    corner_halo = halo.of_children(parents).expanded(cells.offsets) if isinstance(halo, Ghosts) else None
    middles, new = _place_midpoints(cells, edges, sides, corner_halo)
    starred = xp.flatnonzero(backend.sum_by(sides.cells, xp.ones(len(middles)), len(cells)) > 3 - into_quadrilaterals)
    points = xp.concat([cells.points, new.points, cells.centroids[starred]])
    centres = xp.full(len(cells), -1, dtype=np.int64)
    centres[starred] = len(points) - len(starred) + backend.arange(len(starred))

    ringed = _insert_on_both_sides(cells, edges, points, new)
    children, child_parents = _cut(ringed, marked, sides.cells, middles, centres)
    child_edges = find_edges(children)

    # Each boundary vertex is the tail of one boundary edge, and a new one lies in an old edge.
    place = xp.zeros(len(points), dtype=np.int64)
    place[old_boundary[:, 0]] = backend.arange(len(old_boundary))
    place[new.vertices] = place[edges.ends[new.edges, 0]]
    parent_boundary = place[child_edges.ends[child_edges.boundary, 0]]
    interpolation = _interpolation(cells, edges, new, starred)
    return RefinedMesh(children, child_edges, parents[child_parents], parent_boundary, interpolation)


def _rows(table: Array, index: Array) -> Array:
    """`table[index]`, which NumPy takes several times as fast this way."""
    return namespace(table).take(table, index, axis=0)


def _turns(cells: Cells) -> Array:
    here = _rows(cells.points, cells.vertices)
    outgoing = _rows(here, cells.next_corners()) - here
    incoming = _rows(outgoing, cells.previous_corners())
    return turns(here[:, 0], here[:, 1], (incoming[:, 0], incoming[:, 1]), (outgoing[:, 0], outgoing[:, 1]))


def _centroid_sees_too_little(cells: Cells, turn: Array) -> Array:
    xp = cells.backend.xp
    result = xp.empty(len(cells), dtype=bool)

    def inspect(ids: Array, corners: Array, x: Array, y: Array) -> None:
        x, y = x - cells.centroids[ids, :1], y - cells.centroids[ids, 1:]
        fan, lengths = (polygons.fan_areas(x, y), xp.hypot(polygons.following(x) - x, polygons.following(y) - y))
        mean = fan.sum(axis=1, keepdims=True) / lengths.sum(axis=1, keepdims=True)
        reflex = xp.any(turn[corners] < 0, axis=1)
        sliver = xp.count_nonzero(turn[corners], axis=1) < 3
        result[ids] = sliver | (reflex & xp.any(fan < _CLEAR_VIEW * (1 + 1e-6) * mean * lengths, axis=1))

    cells.for_chunks(inspect)
    return result


def _cut_into_triangles(cells: Cells, chosen: Array) -> tuple[Cells, Array]:
    backend, xp = cells.backend, cells.backend.xp
    pieces = xp.where(chosen, cells.counts - 2, 1)
    parents = xp.repeat(backend.arange(len(cells)), pieces)
    offsets = backend.starts(xp.where(chosen, 3, cells.counts)[parents])
    firsts = offsets[backend.starts(pieces)[:-1]]
    vertices = xp.empty(int(offsets[-1]), dtype=cells.vertices.dtype)

    def write(ids: Array, corners: Array, x: Array, y: Array) -> None:
        cut, ring = chosen[ids], cells.vertices[corners]
        vertices[firsts[ids[~cut], None] + backend.arange(ring.shape[1])] = ring[~cut]
        if bool(xp.any(cut)):
            triangles = triangulate(x[cut], y[cut], cells.counts[ids[cut]])
            corners = polygons.pick(ring[cut], triangles).reshape(len(triangles), -1)
            vertices[firsts[ids[cut], None] + backend.arange(corners.shape[1])] = corners

    cells.for_chunks(write, pairs=True)
    return Cells(cells.points, offsets, vertices), parents


@dataclass(frozen=True)
class _Sides:
    """The straight sides of the marked cells, cell by cell and counter-clockwise."""

    cells: Array
    first: Array  # the corner at which the side starts
    length: Array  # how many edges it has

    @classmethod
    def of(cls, cells: Cells, turn: Array, marked: Array) -> "_Sides":
        xp, owners = cells.backend.xp, cells.corner_cells()
        first = xp.flatnonzero(marked[owners] & ((turn != 0) | (cells.counts == 3)[owners]))
        owners = owners[first]
        return cls(owners, first, (first[_next_in_run(owners)] - first) % cells.counts[owners])


def _next_in_run(labels: Array) -> Array:
    """The next position with the same label, cyclically, for ascending `labels`."""
    xp = namespace(labels)
    result = xp.arange(1, len(labels) + 1)
    return xp.where(result == xp.searchsorted(labels, labels, side="right"), xp.searchsorted(labels, labels), result)


def _walk(cells: Cells, owners: Array, first: Array, length: Array) -> tuple[Array, Array]:
    """`length` corners from `first` on, around each of the cells `owners`; and the walk of each."""
    corners, walk = cells.backend.ranges(first, length)
    owners = owners[walk]
    return corners - cells.counts[owners] * (corners >= cells.offsets[owners + 1]), walk


@dataclass(frozen=True)
class _EdgeVertices:
    """New vertices inside old edges, ordered by edge and then along it."""

    vertices: Array
    points: Array
    edges: Array
    along: Array


def _place_midpoints(cells: Cells, edges: Edges, sides: _Sides, halo: Ghosts | None) -> tuple[Array, _EdgeVertices]:
    """The vertex at the middle of each side: a hanging node if one sits there, else a new one."""
    backend, xp = cells.backend, cells.backend.xp
    corners, side = _walk(cells, sides.cells, sides.first, sides.length)
    heads = cells.vertices[cells.next_corners()[corners]]
    starts = backend.starts(sides.length)
    origin = _rows(cells.points, cells.vertices[sides.first])
    span = _rows(cells.points, heads[starts[1:] - 1]) - origin
    squared = total(span**2)
    slack = xp.minimum(_SAME_POINT + 4 * EPSILON * total(xp.abs(origin)) / xp.sqrt(squared), 0.1)

    reached = total((_rows(cells.points, heads) - _rows(origin, side)) * _rows(span, side)) / squared[side]
    passed = backend.sum_by(side, (reached < 0.5 - slack[side]).astype(np.float64), len(squared))
    holder = starts[:-1] + passed.astype(np.int64)
    middles = heads[holder].astype(np.int64)
    fresh = xp.flatnonzero(reached[holder] > 0.5 + slack)
    holder = holder[fresh]
    before = xp.where(passed[fresh] > 0, reached[holder - 1], 0.0)
    share = reached[holder] - before
    edge = edges.of_corner[corners[holder]]
    along = (0.5 - before) / share
    is_forward = edges.ends[edge, 1] == heads[holder]
    asked = [edge, xp.where(is_forward, along, 1 - along), slack[fresh] / share]
    if halo is not None:
        asked = [xp.concat(both) for both in zip(asked, _asked_beyond(cells, edges, halo, is_forward, *asked))]
    edge, along, slack = asked

    # The two cells of an edge may ask for the same point.
    order = xp.lexsort(xp.stack([along, edge.astype(np.float64)]))
    edge, along, slack = edge[order], along[order], slack[order]
    distinct = xp.ones(len(edge), dtype=bool)
    distinct[1:] = (edge[1:] != edge[:-1]) | (along[1:] - along[:-1] > xp.maximum(slack[1:], slack[:-1]))
    numbers = xp.empty(len(edge), dtype=np.int64)
    numbers[order] = len(cells.points) - 1 + xp.cumsum(distinct)
    middles[fresh] = numbers[: len(fresh)]
    edge, along = edge[distinct], along[distinct]
    tails, heads = _rows(cells.points, edges.ends[edge, 0]), _rows(cells.points, edges.ends[edge, 1])
    points = tails + along[:, None] * (heads - tails)
    return middles, _EdgeVertices(len(cells.points) + backend.arange(len(edge)), points, edge, along)


def _asked_beyond(
    cells: Cells, edges: Edges, halo: Ghosts, is_forward: Array, edge: Array, along: Array, slack: Array
) -> tuple[Array, Array, Array]:
    """The midpoints that cells beyond the rim put into its edges. The owners of the ghost cells know them."""
    xp = cells.backend.xp
    asked = xp.full((2, len(edges), 2), -1.0)  # by each edge's backward and forward cell, as that one runs
    asked[is_forward.astype(np.int32), edge] = xp.stack([xp.where(is_forward, along, 1 - along), slack], axis=1)
    sent = edges.of_corner[halo.sent]
    opposite = halo.exchange(asked[(edges.ends[sent, 0] != cells.vertices[halo.sent]).astype(np.int32), sent])
    is_boundary = xp.zeros(len(edges), dtype=bool)
    is_boundary[edges.boundary] = True
    received = edges.of_corner[halo.received]
    kept = is_boundary[received] & (opposite[:, 0] >= 0)
    return received[kept], 1 - opposite[:, 0][kept], opposite[:, 1][kept]


def _insert_on_both_sides(cells: Cells, edges: Edges, points: Array, new: _EdgeVertices) -> Cells:
    backend, xp = cells.backend, cells.backend.xp
    starts = xp.searchsorted(new.edges, xp.arange(len(edges) + 1, dtype=new.edges.dtype))
    which, corners = backend.ranges(starts[edges.of_corner], xp.diff(starts)[edges.of_corner])
    forward = edges.ends[new.edges[which], 0] == cells.vertices[corners]
    along = xp.where(forward, new.along[which], -new.along[which])
    return insert_vertices(cells, points, corners, new.vertices[which], along)


def _cut(ringed: Cells, marked: Array, owners: Array, middles: Array, centres: Array) -> tuple[Cells, Array]:
    """Children in their parents' order: from each midpoint round to the next, then to the centre if any."""
    backend, xp = ringed.backend, ringed.backend.xp
    keys = ringed.corner_cells().astype(np.int64) * len(ringed.points) + ringed.vertices
    order = xp.argsort(keys, stable=False)
    first = order[xp.searchsorted(keys[order], owners.astype(np.int64) * len(ringed.points) + middles)]
    length = (first[_next_in_run(owners)] - first) % ringed.counts[owners] + 1

    kept, has_centre = xp.flatnonzero(~marked), centres[owners] >= 0
    inner = owners[~has_centre][::3]
    parents = xp.concat([owners, kept, inner])
    counts = xp.concat([length + has_centre, ringed.counts[kept], xp.full(len(inner), 3)])
    order = xp.argsort(parents, stable=True)
    offsets = backend.starts(counts[order])
    begin = xp.empty_like(offsets[:-1])
    begin[order] = offsets[:-1]

    vertices = xp.empty(int(offsets[-1]), dtype=backend.index_type(len(ringed.points)))
    walked = len(owners) + len(kept)
    lengths = xp.concat([length, ringed.counts[kept]])
    corners, _ = _walk(ringed, parents[:walked], xp.concat([first, ringed.offsets[kept]]), lengths)
    vertices[backend.ranges(begin[:walked], lengths)[0]] = ringed.vertices[corners]
    vertices[(begin[: len(owners)] + length)[has_centre]] = centres[owners][has_centre]
    vertices[begin[walked:, None] + backend.arange(3)] = middles[~has_centre].reshape(len(inner), 3)
    return Cells(ringed.points, offsets, vertices), parents[order].astype(backend.index_type(len(ringed)))


def _interpolation(cells: Cells, edges: Edges, new: _EdgeVertices, starred: Array) -> Matrix:
    """The matrix from old to new vertex values.

    A centroid weighs its cell's vertices by the areas of their edges' fans.
    """
    backend, xp = cells.backend, cells.backend.xp
    corners, cell = backend.ranges(cells.offsets[starred], cells.counts[starred])
    centre = _rows(cells.centroids, starred[cell])
    here = _rows(cells.points, cells.vertices[corners]) - centre
    chord = _rows(cells.points, cells.vertices[cells.next_corners()[corners]])
    chord = chord - _rows(cells.points, cells.vertices[cells.previous_corners()[corners]])
    weights = here[:, 0] * chord[:, 1] - here[:, 1] * chord[:, 0]
    weights = weights / backend.sum_by(cell, weights, len(starred))[cell]
    return backend.csr(
        xp.concat([xp.stack([1 - new.along, new.along], axis=1).ravel(), weights]),
        xp.concat([edges.ends[new.edges].ravel(), cells.vertices[corners]]),
        backend.starts(xp.concat([xp.full(len(new.edges), 2), cells.counts[starred]])),
        len(cells.points),
    )
