"""Meshes of the unit square, the L-shape and the slit square."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from gpuvem._errors import check_choice, check_integer
from gpuvem._facade import inner, wrap
from gpuvem.backend import HOST
from gpuvem.mesh.building import build
from gpuvem.mesh.cells import Cells
from gpuvem.mesh.data import MeshData, Recipe
from gpuvem.mesh.mesh import Mesh
from gpuvem.mesh.voronoi import LLOYD_STEPS, MOST_BY_QHULL, hexagon_cells, lloyd_cells

# The cells of one square, in eighths of its side.
_PATTERNS = {
    "quad": [[(0, 0), (8, 0), (8, 8), (0, 8)]],
    "triangle": [[(0, 0), (8, 0), (8, 8)], [(8, 8), (0, 8), (0, 0)]],
    "crisscross": [
        [(0, 0), (8, 0), (4, 4)],
        [(8, 0), (8, 8), (4, 4)],
        [(8, 8), (0, 8), (4, 4)],
        [(0, 8), (0, 0), (4, 4)],
    ],
    "chevron": [[(0, 0), (8, 0), (8, 4), (4, 6), (0, 4)], [(0, 4), (4, 6), (8, 4), (8, 8), (0, 8)]],
}
CELLS = (*_PATTERNS, "hexagon", "voronoi")
_TOLERANCE = 1e-9
_LONG = 40_000  # Voronoi cells, which take a second or two


def square(n: int, cells: str = "quad", *, seed: int = 0, progress: bool = True) -> Mesh:
    """The unit square, with the boundaries "left", "right", "bottom" and "top".

    Parameters
    ----------
    n : int
        Divisions of a side.
    cells : str
        Each of the n × n squares is a "quad", two "triangle"s, four triangles ("crisscross") or two
        pentagons, one not convex ("chevron"). "hexagon" and "voronoi" (Lloyd-relaxed) give n² cells.
    seed : int
        For "voronoi".
    progress : bool
        Whether a "voronoi" mesh that takes long shows a bar, if standard error is a terminal or a notebook.
    """
    n = check_integer("n", n, 1)
    check_choice("cells", cells, CELLS)
    if cells in _PATTERNS:
        mesh = _checked(_tile(n, cells, _squares(0, n)))
    else:
        recipe = Recipe(cells, n, check_integer("seed", seed, 0) if cells == "voronoi" else 0)
        by_qhull = n * n <= MOST_BY_QHULL
        mesh = _checked(_voronoi(recipe, by_qhull, progress and n * n >= _LONG))
        mesh = mesh if by_qhull else wrap(Mesh, replace(inner(mesh), recipe=recipe))
    return (
        mesh.with_boundary("left", lambda x, y: x < _TOLERANCE)
        .with_boundary("right", lambda x, y: x > 1 - _TOLERANCE)
        .with_boundary("bottom", lambda x, y: y < _TOLERANCE)
        .with_boundary("top", lambda x, y: y > 1 - _TOLERANCE)
    )


def _voronoi(recipe: Recipe, by_qhull: bool, progress: bool = False) -> Cells:
    if recipe.cells == "hexagon":
        return hexagon_cells(recipe.n, by_qhull)
    steps: Iterable[int] = range(LLOYD_STEPS)
    if progress:
        from rich.console import Console
        from rich.progress import track

        console = Console(stderr=True)
        is_watched = console.is_terminal or console.is_jupyter
        steps = track(steps, f"{recipe.n**2:,} Voronoi cells", console=console, transient=True, disable=not is_watched)
    return lloyd_cells(recipe.n**2, recipe.seed, by_qhull, steps)


def as_made_by_qhull(recipe: Recipe) -> MeshData:
    """To the bit, as release 0.1.0 made meshes of any size."""
    mesh = inner(_checked(_voronoi(recipe, by_qhull=True)))
    for _ in range(recipe.refinements):
        mesh = mesh.refined()
    return mesh


def lshape(n: int, cells: str = "quad") -> Mesh:
    """(-1, 1)² without [0, 1) × (-1, 0], in 3n² squares of "quad", "triangle", "crisscross" or "chevron".

    The two sides at the re-entrant corner are the boundary "corner", the others "outer".

    Parameters
    ----------
    n : int
        Divisions of a unit length.
    cells : str
        What fills each square, as for `square`.
    """
    squares = _squares(-check_integer("n", n, 1), n)
    mesh = _checked(_tile(n, cells, squares[(squares[:, 0] < 0) | (squares[:, 1] >= 0)]))
    return mesh.with_boundary("corner", lambda x, y: ~is_outer(x, y)).with_boundary("outer", is_outer)


def slit(n: int, cells: str = "quad") -> Mesh:
    """(-1, 1)² cut along [0, 1) × {0}, in 4n² squares of "quad", "triangle", "crisscross" or "chevron".

    The boundaries are "slit_top", "slit_bottom" and "outer".

    Parameters
    ----------
    n : int
        Divisions of a unit length.
    cells : str
        What fills each square, as for `square`.
    """
    whole = _tile(n, cells, _squares(-check_integer("n", n, 1), n))
    on_slit = (whole.points[:, 1] == 0) & (whole.points[:, 0] > 0)
    below = on_slit[whole.vertices] & (whole.centroids[whole.corner_cells(), 1] < 0)
    copies = len(whole.points) - 1 + np.cumsum(on_slit)
    vertices = np.where(below, copies[whole.vertices], whole.vertices)
    return (
        _checked(Cells(np.vstack([whole.points, whole.points[on_slit]]), whole.offsets, vertices))
        .with_boundary("slit_top", lambda x, y: ~is_outer(x, y) & (y > 0))
        .with_boundary("slit_bottom", is_slit_bottom)
        .with_boundary("outer", is_outer)
    )


def is_outer(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.maximum(np.abs(x), np.abs(y)) > 1 - _TOLERANCE


def is_slit_bottom(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return ~is_outer(x, y) & (y < 0)


def _squares(low: int, high: int) -> np.ndarray:
    """The lower left corners of a grid, row by row."""
    return np.stack(np.meshgrid(np.arange(low, high), np.arange(low, high)), axis=2).reshape(-1, 2)


def _tile(n: int, cells: str, squares: np.ndarray) -> Cells:
    check_choice("cells", cells, _PATTERNS)
    pattern = np.array(_PATTERNS[cells])
    x, y = (8 * (n + squares[:, None, None]) + pattern).reshape(-1, 2).T
    stride = 16 * n + 1
    keys, vertices = np.unique(y * stride + x, return_inverse=True)
    points = (np.stack([keys % stride, keys // stride], axis=1) - 8 * n) / (8 * n)
    return Cells(points, HOST.starts(np.full(len(squares) * len(pattern), pattern.shape[1])), vertices)


def _checked(cells: Cells) -> Mesh:
    return wrap(Mesh, build(cells.points, cells.counts, cells.vertices, {}, {}, {}, weld=False)[0])
