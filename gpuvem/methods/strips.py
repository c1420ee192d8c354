"""Strips along κ's strong direction, for smoothing where that direction crosses the mesh.

An error that is constant along that direction costs almost no energy, however fast it varies across it. No coarse space
holds such errors, and no smoother that looks only at neighbours sees them. An exact solve in a strip removes them.
"""

import math

from gpuvem.backend import Array
from gpuvem.methods.discretization import Discretization
from gpuvem.space.numbering import Numbering

_ALONG = 10  # an edge follows the strong direction if κ across it is at most so many times κ's smaller eigenvalue
_FOLLOWING_SHARE = 0.25  # of the edges: half of a grid's can follow one direction, and a third of a triangulation's
_SAME_DIRECTION = 0.9  # the length of the mean of the cells' unit vectors (cos 2θ, sin 2θ)
_ENTRY_BYTES = 10  # times log₂ of the cells


def _doubled_direction(discretization: Discretization) -> tuple[float, float]:
    """(cos 2θ, sin 2θ), times how alike and how anisotropic the cells are. θ and θ + π must count as one."""
    anisotropy = discretization.kappa.anisotropy
    assert anisotropy is not None
    xx, xy, yy = (float(anisotropy[:, k].mean()) for k in range(3))
    return (xx - yy) / 2, xy


def _across(discretization: Discretization, vectors: Array) -> Array:
    """Their components across the mean strong direction."""
    cosine, sine = _doubled_direction(discretization)
    angle = math.atan2(sine, cosine) / 2
    return vectors[:, 1] * math.cos(angle) - vectors[:, 0] * math.sin(angle)


def crosses_the_mesh(discretization: Discretization) -> bool:
    """Whether κ has one strong direction, and few edges follow it."""
    if math.hypot(*_doubled_direction(discretization)) < _SAME_DIRECTION:
        return False
    kappa = discretization.kappa
    mesh = discretization.space.mesh
    edges = mesh.cells.points[mesh.edges.ends[:, 1]] - mesh.cells.points[mesh.edges.ends[:, 0]]
    squared_sines = _across(discretization, edges) ** 2 / (edges**2).sum(axis=1)
    weakness = float((kappa.smallest / (2 * kappa.scale)).min())
    return float((squared_sines <= _ALONG * weakness).mean()) < _FOLLOWING_SHARE


def places(discretization: Discretization, numbering: Numbering) -> Array:
    """Each node's coordinate across the strips. The nodes inside an edge all get that of its midpoint."""
    mesh = discretization.space.mesh
    at_vertices = _across(discretization, mesh.cells.points)
    at_edges = at_vertices[mesh.edges.ends].mean(axis=1)
    return discretization.backend.xp.concat(
        [at_vertices[: numbering.n_at_vertices], at_edges[numbering.edge_nodes()[1]]]
    )


def entry_bytes(n_cells: float) -> float:
    """The memory of the strips' factors, for each entry of a cell's matrix."""
    return _ENTRY_BYTES * math.log2(n_cells + 1)
