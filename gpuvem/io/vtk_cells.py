"""VTK's cell types, which its XML and its legacy format share."""

import numpy as np

from gpuvem._errors import GpuvemError
from gpuvem.io.raw import RawMesh

TRIANGLE, POLYGON, PIXEL, QUAD = 5, 7, 8, 9
_LOWER_DIMENSION = (1, 2, 3, 4)
_SOLIDS = (10, 11, 12, 13, 14, 15, 16, 24, 25, 26, 27, 29, 42)


def polygons_of(points: np.ndarray, counts: np.ndarray, vertices: np.ndarray, types: np.ndarray) -> RawMesh:
    """The two-dimensional cells; points and lines are passed over."""
    if len(types) != len(counts) or np.any(counts < 0) or counts.sum() != len(vertices):
        raise GpuvemError("the cells' offsets, types and connectivity do not agree")
    keep = np.isin(types, (TRIANGLE, POLYGON, PIXEL, QUAD))
    if np.any(unknown := ~keep & ~np.isin(types, _LOWER_DIMENSION)):
        cell = np.argmax(unknown)
        kind = "3D" if types[cell] in _SOLIDS else "curved or not a polygon"
        raise GpuvemError(f"cell {cell} is {kind} (VTK type {types[cell]:g})")
    vertices, last = vertices.copy(), np.cumsum(counts)[(types == PIXEL) & (counts == 4)] - 1
    vertices[last], vertices[last - 1] = vertices[last - 1], vertices[last]
    return RawMesh(points, counts[keep], vertices[np.repeat(keep, counts)])
