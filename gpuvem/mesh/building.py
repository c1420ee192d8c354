"""From a user's points, cells and names to a mesh's data."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gpuvem._errors import GpuvemError, warn
from gpuvem.backend import HOST, to_numpy
from gpuvem.mesh import checks
from gpuvem.mesh.data import MeshData
from gpuvem.mesh.repair import Repaired, repair


def build(
    points: Any,
    counts: np.ndarray,
    vertices: np.ndarray,
    boundaries: Mapping[str, Any],
    regions: Mapping[str, Any],
    weld: bool | None,
    strict: bool = False,
) -> tuple[MeshData, list[str]]:
    """Check and repair flat cells; returns the mesh and what was repaired.

    Named vertex pairs that are not boundary edges are left out, or with `strict` refused.
    """
    if not (weld is None or isinstance(weld, bool | np.bool_)):
        raise GpuvemError(f"weld must be True, False or None, not {weld!r}")
    with HOST.running("checking the mesh"):
        repaired = repair(checks.indexed_cells(checks.planar_points(points), counts, vertices), weld)
    for name in (*boundaries, *regions):
        check_name(name)
    named = {}
    for name, pairs in boundaries.items():
        named[name], strays = _boundary_flags(name, pairs, repaired)
        if len(strays) and strict:
            raise GpuvemError(f"the pair {strays[0].tolist()} of the boundary {name!r} is not a boundary edge")
        if len(strays):
            repaired.notes.append(f"left out {len(strays)} edges of {name!r} that are not on the boundary")
    data = MeshData(
        repaired.cells,
        repaired.edges,
        repaired.on_slit,
        repaired.components,
        {name: flags for name, flags in named.items() if flags.any()},
        {name: cell_flags(f"the region {name!r}", cells, len(counts)) for name, cells in regions.items()},
    )
    return data, repaired.notes


def report_repairs(source: str, notes: list[str]) -> None:
    if notes:
        warn(f"repaired {source}: {'; '.join(notes)}")


def cell_flags(argument: str, cells: Any, n_cells: int) -> np.ndarray:
    """One flag a cell, from flags or from indices."""
    try:
        array = to_numpy(sorted(cells) if isinstance(cells, set | frozenset) else cells)
    except ValueError:
        array = np.empty((0, 0))
    if array.dtype == bool and array.shape == (n_cells,):
        return array.copy()
    if array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
        raise GpuvemError(
            f"{argument} must be cell indices or {n_cells} flags, not {array.dtype} of shape {array.shape}"
        )
    outside = array[(array < 0) | (array >= n_cells)]
    if len(outside):
        raise GpuvemError(f"{argument} holds the cell index {outside[0]}, out of range for {n_cells} cells")
    flags = np.zeros(n_cells, dtype=bool)
    flags[array.astype(np.int64)] = True
    return flags


def _boundary_flags(name: str, pairs: Any, repaired: Repaired) -> tuple[np.ndarray, np.ndarray]:
    """A flag for each boundary edge, and the pairs that match none."""
    pairs, count = to_numpy(pairs), len(repaired.new_vertex)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or pairs.dtype.kind not in "iu":
        raise GpuvemError(f"the boundary {name!r} must be a (k, 2) array of vertex indices")
    if np.any((pairs < 0) | (pairs >= count)):
        raise GpuvemError(f"the boundary {name!r} has a vertex index out of range for {count} points")

    def keys(ends: np.ndarray) -> np.ndarray:
        return ends.min(axis=1).astype(np.int64) * count + ends.max(axis=1)

    boundary = repaired.origin[repaired.edges.ends[repaired.edges.boundary]]
    ends = repaired.new_vertex[pairs]
    collapsed = (ends[:, 0] == ends[:, 1]) & (ends[:, 0] >= 0)
    return np.isin(keys(boundary), keys(ends)), pairs[~np.isin(keys(ends), keys(boundary)) & ~collapsed]


def check_name(name: object) -> None:
    if not isinstance(name, str) or not name:
        raise GpuvemError(f"a boundary or region needs a text as its name, not {name!r}")
