"""What multigrid needs to know about a skeleton system: its coarse spaces, and how to smooth it."""

from collections.abc import Callable
from functools import partial

import numpy as np

from gpuvem.backend import Array, Backend, Matrix, constant
from gpuvem.discretization.setting import Setting
from gpuvem.discretization.skeleton import Skeleton
from gpuvem.element import tables
from gpuvem.linalg.assembly import submatrix
from gpuvem.linalg.multigrid import Hierarchy

_STRETCHED = 9  # diameter² / area, which is 2 for a square and 4 for half of one
_STRETCHED_SHARE = 0.002
_SINGLE_PRECISION_RANGE = 1e3  # of κ, and of the stretch


def build_hierarchy(skeleton: Skeleton, setting: Setting, free: Array) -> Hierarchy:
    """`free` flags the skeleton's nodes that are unknowns."""
    space, (low, high) = setting.space, setting.space.kappa.extremes
    stretch = space.stretch()
    stretched = is_stretched(stretch)
    return Hierarchy(
        _prolongations(skeleton, free, ~setting.conditions.dirichlet_vertices),
        stretched,
        _blocks(skeleton, free, around_vertices=stretched or space.top > 3) if skeleton.flux else None,
        single_precision=max(high / low, float(stretch.max())) <= _SINGLE_PRECISION_RANGE and not setting.floating.any,
    )


def is_stretched(stretch: Array) -> bool:
    return float((stretch > _STRETCHED).mean()) > _STRETCHED_SHARE


def _prolongations(skeleton: Skeleton, free: Array, free_vertices: Array) -> list[Callable[[], Matrix]]:
    """Skeleton ← vertices ← the vertices of each mesh that this one was refined from."""
    space = skeleton.space

    def from_parent(step: Matrix) -> Matrix:
        fine, coarse = free_vertices[: sum(step.shape)], free_vertices[: step.shape[1]]
        return submatrix(_below_identity(space.backend, step), fine, coarse)

    builders: list[Callable[[], Matrix]] = [partial(from_parent, step) for step in space.mesh.interpolations]
    if skeleton.flux or space.top > 1:
        builders.insert(0, lambda: submatrix(_along_edges(skeleton), free, free_vertices))
    return builders


def _edge_nodes(skeleton: Skeleton) -> tuple[Array, Array]:
    """For each node inside an edge, its place there and that edge."""
    space = skeleton.space
    zeros = space.backend.xp.zeros(len(space.mesh.edges), dtype=np.int32)
    return space.backend.ranges(zeros, space.edge_degrees + (1 if skeleton.flux else -1))


def _along_edges(skeleton: Skeleton) -> Matrix:
    """Interpolation that is linear along each edge."""
    space, backend, xp = skeleton.space, skeleton.space.backend, skeleton.space.backend.xp
    places, edges = _edge_nodes(skeleton)
    table = constant(edges, tables.gauss_nodes if skeleton.flux else tables.lobatto_nodes, space.top)
    t = table[space.edge_degrees[edges], places if skeleton.flux else places + 1]
    weights, ends = (xp.stack([1 - t, t], axis=1).ravel(), xp.take(space.mesh.edges.ends, edges, axis=0).ravel())
    inner = backend.csr(weights, ends, backend.arange(len(ends) + 1)[::2].copy(), len(space.mesh.cells.points))
    return inner if skeleton.flux else _below_identity(backend, inner)


def _below_identity(backend: Backend, matrix: Matrix) -> Matrix:
    return backend.stack_rows([backend.diagonal_matrix(backend.xp.ones(matrix.shape[1])), matrix])


def _blocks(skeleton: Skeleton, free: Array, around_vertices: bool) -> tuple[Array, Array]:
    """The multipliers to smooth together: those of one edge, or of all the edges around a vertex."""
    backend, xp = skeleton.space.backend, skeleton.space.backend.xp
    owners = _edge_nodes(skeleton)[1][free]
    members = backend.arange(len(owners))
    if around_vertices:
        owners = xp.take(skeleton.space.mesh.edges.ends, owners, axis=0).ravel()
        order = xp.argsort(owners, stable=True)
        owners, members = owners[order], members[order // 2]
    first = xp.ones(len(owners) + 1, dtype=bool)
    first[1:-1] = owners[1:] != owners[:-1]
    return xp.flatnonzero(first), members
