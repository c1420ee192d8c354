"""Voronoi cells in the unit square."""

import numpy as np

from gpuvem.backend import HOST
from gpuvem.mesh.cells import Cells


def voronoi_cells(seeds: np.ndarray) -> Cells:
    """One cell a seed. Mirroring the seeds in the four sides makes the sides Voronoi edges."""
    from scipy.spatial import Voronoi

    reach = 6 / np.sqrt(len(seeds))
    images = [seeds]
    for axis in (0, 1):
        for side in (0, 1):
            image = seeds[np.abs(seeds[:, axis] - side) < reach]
            image[:, axis] = 2 * side - image[:, axis]
            images.append(image)
    diagram = Voronoi(np.vstack(images))

    owners = np.repeat(diagram.ridge_points, 2, axis=1).ravel().astype(np.int64)
    vertices = np.tile(diagram.ridge_vertices, 2).ravel()
    inside, stride = owners < len(seeds), len(diagram.vertices)
    owners, vertices = np.divmod(np.unique(owners[inside] * stride + vertices[inside]), stride)
    dx, dy = (diagram.vertices[vertices] - seeds[owners]).T
    used, vertices = np.unique(vertices[np.lexsort([np.arctan2(dy, dx), owners])], return_inverse=True)
    points = diagram.vertices[used]
    points = np.where(np.abs(points - np.round(points)) < 1e-11, np.abs(np.round(points)), points)
    return Cells(points, HOST.starts(np.bincount(owners)), vertices)


def lloyd_cells(count: int, seed: int, iterations: int = 20) -> Cells:
    """Cells of random seeds, each moved `iterations` times to its cell's centroid."""
    seeds = np.random.default_rng(seed).random((count, 2))
    for _ in range(iterations):
        seeds = voronoi_cells(seeds).centroids
    rows = np.floor(seeds[:, 1] * np.sqrt(count))  # neighbours end up close in memory
    return voronoi_cells(seeds[np.lexsort([seeds[:, 0], rows])])


def hexagon_cells(n: int) -> Cells:
    """Cells of n staggered rows of n seeds: hexagons, cut off at the sides."""
    row, column = np.divmod(np.arange(n * n), n)
    return voronoi_cells(np.stack([column + 0.25 + 0.5 * (row % 2), row + 0.5], axis=1) / n)
