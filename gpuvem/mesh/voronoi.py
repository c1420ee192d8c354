"""Voronoi cells in the unit square.

Qhull's numbering of the vertices changes with the last bit of a site. So small meshes are made by Qhull at every step,
and repeat to the bit. Large ones get the same cells from one triangulation that follows the sites.
"""

from collections.abc import Iterable

import numpy as np

from gpuvem.backend import HOST
from gpuvem.mesh.cells import Cells
from gpuvem.mesh.delaunay import Delaunay, cross, following

LLOYD_STEPS = 20
MOST_BY_QHULL = 64**2  # cells
_RIM_DISTANCE = 10  # in mean spacings: no point of the square is so far from all sites


def voronoi_cells(sites: np.ndarray) -> Cells:
    """By Qhull, one cell a site. Mirroring the sites in the four sides makes the sides Voronoi edges."""
    from scipy.spatial import Voronoi

    reach = 6 / np.sqrt(len(sites))
    images = [sites]
    for axis in (0, 1):
        for side in (0, 1):
            image = sites[np.abs(sites[:, axis] - side) < reach]
            image[:, axis] = 2 * side - image[:, axis]
            images.append(image)
    diagram = Voronoi(np.vstack(images))

    owners = np.repeat(diagram.ridge_points, 2, axis=1).ravel().astype(np.int64)
    vertices = np.tile(diagram.ridge_vertices, 2).ravel()
    inside, stride = owners < len(sites), len(diagram.vertices)
    owners, vertices = np.divmod(np.unique(owners[inside] * stride + vertices[inside]), stride)
    dx, dy = (diagram.vertices[vertices] - sites[owners]).T
    used, vertices = np.unique(vertices[np.lexsort([np.arctan2(dy, dx), owners])], return_inverse=True)
    points = diagram.vertices[used]
    points = np.where(np.abs(points - np.round(points)) < 1e-11, np.abs(np.round(points)), points)
    return Cells(points, HOST.starts(np.bincount(owners)), vertices)


def lloyd_cells(count: int, seed: int, by_qhull: bool, steps: Iterable[int] = range(LLOYD_STEPS)) -> Cells:
    """Cells of random sites, each moved to its cell's centroid at each of the `steps`."""
    sites = np.random.default_rng(seed).random((count, 2))
    if by_qhull:
        for _ in steps:
            sites = voronoi_cells(sites).centroids
        return voronoi_cells(sites[_row_by_row(*sites.T)])
    diagram = _Diagram(sites[:, 0] + 1j * sites[:, 1])
    for _ in steps:
        diagram.move_to_centroids()
    return diagram.cells()


def hexagon_cells(n: int, by_qhull: bool) -> Cells:
    """Cells of n staggered rows of n sites: hexagons, cut off at the sides."""
    row, column = np.divmod(np.arange(n * n), n)
    sites = np.stack([column + 0.25 + 0.5 * (row % 2), row + 0.5], axis=1) / n
    return voronoi_cells(sites) if by_qhull else _Diagram(sites[:, 0] + 1j * sites[:, 1]).cells()


def _row_by_row(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The order in which neighbours end up close in memory."""
    return np.lexsort([x, np.floor(y * np.sqrt(len(x)))])


class _Diagram:
    """Of many evenly spread sites, as complex numbers. A rim of points outside the square closes all their cells."""

    def __init__(self, sites: np.ndarray) -> None:
        n_rows = round(len(sites) ** 0.5)
        low, high = -_RIM_DISTANCE / n_rows, 1 + _RIM_DISTANCE / n_rows
        sites = sites[_row_by_row(sites.real, sites.imag)]
        heights = np.floor(sites.imag * np.sqrt(len(sites)))
        rows = np.split(sites, np.flatnonzero(np.diff(heights)) + 1)
        # The sites start on the middle of their row, where they are easily triangulated.
        middles = (np.unique(heights) + 0.5) / np.sqrt(len(sites))
        level = [np.r_[low, row.real, high] + 1j * middle for row, middle in zip(rows, middles)]
        rim = np.linspace(low, high, n_rows)
        self._triangulation = Delaunay.of_rows([rim + 1j * low, *level, rim + 1j * high])
        points = self._triangulation.points.copy()
        self._sites = np.flatnonzero(_is_inside(points))
        points[self._sites] = sites
        self._triangulation.move(points)

    def move_to_centroids(self) -> None:
        """A cell is the fan from its site to its edges, and the edge across a half-edge joins two circumcentres."""
        triangulation = self._triangulation
        points, tails = triangulation.points, triangulation.tails
        centres = triangulation.circumcentres()

        def fans(triangles: slice) -> tuple[np.ndarray, np.ndarray]:
            own = slice(3 * triangles.start, 3 * triangles.stop)
            sites, starts, ends = (
                points[tails[own]],
                centres[triangulation.twins[own] // 3],
                centres[triangles].repeat(3),
            )
            areas, moments = _fan(sites, starts, ends)
            leaving = np.flatnonzero(~(_is_inside(starts) & _is_inside(ends)))
            path = _pressed_into_square(starts[leaving], ends[leaving])
            areas[leaving], moments[leaving] = (own.sum(axis=0) for own in _fan(sites[leaving], path[:-1], path[1:]))
            return areas, moments

        areas, moments = np.zeros(len(points)), np.zeros_like(points)
        for triangles in triangulation.chunks():
            for total, own in zip((areas, moments), fans(triangles)):
                np.add.at(total, tails[3 * triangles.start : 3 * triangles.stop], own)
        targets = points.copy()
        targets[self._sites] += moments[self._sites] / (3 * areas[self._sites])
        triangulation.move(targets)

    def cells(self) -> Cells:
        """Their vertices are the circumcentres in the square, the points where edges leave it, and its corners."""
        triangulation = self._triangulation
        tails, twins, sites = triangulation.tails, triangulation.twins, triangulation.points[self._sites]
        centres = triangulation.circumcentres()
        is_inside = _is_inside(centres).repeat(3)
        leaving = np.flatnonzero(~is_inside)
        on_walls, meets = _entry_into_square(centres[leaving // 3], centres[twins[leaving] // 3])
        leaving, on_walls = leaving[meets], on_walls[meets]
        corners = np.array([0, 1, 1j, 1 + 1j])
        nearest = self._sites[[np.argmin(abs(sites - corner)) for corner in corners]]

        points = np.concatenate([centres, on_walls, corners])
        new = np.arange(len(centres), len(points))
        vertices = np.concatenate([np.flatnonzero(is_inside) // 3, new[: len(leaving)], new])
        owners = np.concatenate([tails[is_inside], tails[leaving], tails[following(leaving)], nearest])
        angles = np.angle(points[vertices] - triangulation.points[owners])
        numbers = np.zeros(len(triangulation.points), dtype=np.intp)
        numbers[self._sites[_row_by_row(sites.real, sites.imag)]] = np.arange(len(sites))
        vertices = vertices[np.argsort(8 * numbers[owners] + angles, kind="stable")]

        # The vertices are numbered as the cells meet them.
        last_met = np.full(len(points), -1)
        np.maximum.at(last_met, vertices, np.arange(len(vertices)))
        is_last = last_met[vertices] == np.arange(len(vertices))
        points = points[vertices[is_last]]
        offsets = HOST.starts(np.bincount(numbers[owners]))
        return Cells(np.stack([points.real, points.imag], axis=1), offsets, HOST.starts(is_last)[last_met[vertices]])


def _is_inside(points: np.ndarray) -> np.ndarray:
    return (abs(points.real - 0.5) < 0.5) & (abs(points.imag - 0.5) < 0.5)


def _fan(sites: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Twice the triangles' areas, and six times their moments about the sites."""
    starts, ends = starts - sites, ends - sites
    areas = cross(starts, ends)
    return areas, areas * (starts + ends)


def _wall_times(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """When each segment's line crosses the nearer and the farther wall in x, and in y: `(2, 2, segments)`."""
    first, step = (np.stack([own.real, own.imag]) for own in (starts, ends - starts))
    step = np.where(step == 0, 1e-200, step)
    return np.sort(np.stack([-first / step, (1 - first) / step], axis=1), axis=1)


def _pressed_into_square(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Each segment as a path of 6 points, moved to the nearest in the square. A cell's paths enclose its part there."""
    times = np.sort(np.clip(_wall_times(starts, ends).reshape(4, -1), 0, 1), axis=0)
    path = np.vstack([starts, starts + times * (ends - starts), ends])
    return path.real.clip(0, 1) + 1j * path.imag.clip(0, 1)


def _entry_into_square(starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For segments that start outside: where they enter, and whether they do."""
    times = _wall_times(starts, ends)
    entry, leave = times[:, 0].max(axis=0), times[:, 1].min(axis=0)
    points = starts + entry.clip(0, 1) * (ends - starts)
    is_through_side = times[0, 0] > times[1, 0]
    x = np.where(is_through_side, abs(points.real.round()), points.real)
    y = np.where(is_through_side, points.imag, abs(points.imag.round()))
    return x + 1j * y, (entry >= 0) & (entry < np.minimum(leave, 1))
