"""New meshes from parts of an old one, with its names."""

import numpy as np

from gpuvem._errors import GpuvemError
from gpuvem.mesh.building import build
from gpuvem.mesh.data import MeshData


def without_cells(mesh: MeshData, dropped: np.ndarray, name: str) -> MeshData:
    """Cells that are left touching at a point get a vertex each, since no flux passes there."""
    if dropped.all():
        raise GpuvemError("no cell would be left")
    cells, ends = mesh.cells, mesh.edges.ends
    n_kept_beside = (~dropped[mesh.edge_cells] & (mesh.edge_cells >= 0)).sum(axis=0)
    lines = {own: mesh.named_edges(own) for own in (*mesh.boundaries, *mesh.curves)}
    bared = np.flatnonzero((n_kept_beside == 1) & (mesh.edge_cells[1] >= 0))
    lines = {own: edges[~np.isin(edges, bared) & (n_kept_beside[edges] > 0)] for own, edges in lines.items()}
    lines[name] = np.r_[lines.get(name, bared[:0]), bared]
    pairs = {own: ends[edges] for own, edges in lines.items()}
    regions = {own: flags[~dropped] for own, flags in mesh.regions.items()}
    vertices = cells.vertices[~dropped[cells.corner_cells()]]
    return build(cells.points, cells.counts[~dropped], vertices, pairs, regions, {}, weld=False)[0]
