"""What multigrid needs to know about a skeleton system: its coarse spaces, and how to smooth it.

skeleton ← vertices ← the vertices of each mesh that this one was refined from
"""

from collections.abc import Callable, Sequence
from functools import partial

from gpuvem.backend import Array, Backend, Matrix, constant
from gpuvem.backend.dense import apply, total
from gpuvem.element import tables
from gpuvem.element.boundary import edge_hats
from gpuvem.element.cell_values import CellValues
from gpuvem.linalg.assembly import submatrix
from gpuvem.linalg.local import Block, LocalMatrices, LocalSum
from gpuvem.linalg.multigrid import Hierarchy, LocalLevel
from gpuvem.methods.discretization import Discretization
from gpuvem.space.loop import Chunk, Part
from gpuvem.space.numbering import Numbering
from gpuvem.space.space import VirtualSpace

_STRETCHED = 9  # diameter² / area, which is 2 for a square and 4 for half of one
_STRETCHED_SHARE = 0.002
_SINGLE_PRECISION_RANGE = 1e3  # of κ, and of the stretch
_EDGE_BLOCK_DEGREE = 3  # above it, the multipliers of one edge are too few to smooth together


def build_hierarchy(
    discretization: Discretization, numbering: Numbering, parts: Sequence[Part], matrix: LocalSum
) -> Hierarchy:
    """The first blocks of `matrix` are those of `parts`."""
    space = discretization.space
    free_vertices = ~discretization.boundary.dirichlet_vertices
    lowest, highest = discretization.kappa.extremes
    stretch = discretization.stretch()
    stretched = is_stretched(stretch)
    moderate = max(highest / lowest, float(stretch.max())) <= _SINGLE_PRECISION_RANGE
    single_precision = moderate and not discretization.pure_neumann.any

    def from_parent(step: Matrix) -> Matrix:
        n_coarse = step.shape[1]
        n_fine = n_coarse + step.shape[0]
        return submatrix(_below_identity(space.backend, step), free_vertices[:n_fine], free_vertices[:n_coarse])

    def from_vertices(rows: Array) -> Matrix:
        return submatrix(_along_edges(space, numbering), rows, free_vertices)

    prolongations: list[Callable[[], Matrix]] = [partial(from_parent, step) for step in space.mesh.interpolations]
    if numbering.per_edge == 0:
        return Hierarchy(prolongations, None, stretched, None, single_precision)

    # Array code applies one shared matrix fast, but not one a cell.
    fast = all(block.engine.compiled or block.matrices.shared for block in matrix.blocks[: len(parts)])
    if fast and not stretched and not numbering.flux and bool(space.backend.xp.any(free_vertices)):
        all_nodes = space.backend.xp.ones(numbering.size, dtype=bool)
        coarse = partial(_on_vertices, discretization, numbering, parts, matrix)
        return Hierarchy(
            prolongations, LocalLevel(partial(from_vertices, all_nodes), coarse), False, None, single_precision
        )

    around_vertices = stretched or space.max_degree > _EDGE_BLOCK_DEGREE
    blocks = _multiplier_blocks(space, numbering, matrix.free, around_vertices) if numbering.flux else None
    return Hierarchy([partial(from_vertices, matrix.free), *prolongations], None, stretched, blocks, single_precision)


def is_stretched(stretch: Array) -> bool:
    return float((stretch > _STRETCHED).mean()) > _STRETCHED_SHARE


def _along_edges(space: VirtualSpace, numbering: Numbering) -> Matrix:
    """From the vertices to all nodes, linearly along each edge."""
    backend = space.backend
    xp = backend.xp
    columns, edges = numbering.edge_nodes()
    t = constant(edges, numbering.node_table, space.max_degree)[space.edge_degrees[edges], columns]
    weights = xp.stack([1 - t, t], axis=1).ravel()
    ends = xp.take(space.mesh.edges.ends, edges, axis=0).ravel()
    inside = backend.csr(weights, ends, backend.arange(len(ends) + 1)[::2].copy(), len(space.mesh.cells.points))
    return inside if numbering.flux else _below_identity(backend, inside)


def _below_identity(backend: Backend, matrix: Matrix) -> Matrix:
    return backend.stack_rows([backend.diagonal_matrix(backend.xp.ones(matrix.shape[1])), matrix])


def _on_vertices(
    discretization: Discretization, numbering: Numbering, parts: Sequence[Part], matrix: LocalSum
) -> LocalSum:
    """The Galerkin product with `_along_edges`, cell by cell."""
    backend = discretization.backend

    def restrict(chunk: Chunk) -> Block:
        matrices = chunk.compute(_restrict_to_hats, numbering.node_table, matrix.blocks[chunk.number].matrices)
        return Block(chunk.vertices, matrices, chunk.engine)

    blocks = discretization.loop.run(restrict, parts)
    for term in discretization.edge_terms():
        t = discretization.conditions.table(tables.gauss_nodes)[term.rows]
        hats = backend.xp.stack([1 - t, t], axis=1)
        matrices = hats @ term.matrices @ hats.mT
        blocks.append(Block(discretization.boundary.ends[term.rows], LocalMatrices.of(matrices, total(matrices))))
    is_fixed = discretization.boundary.dirichlet_vertices
    return LocalSum(backend, len(is_fixed), blocks, backend.xp.flatnonzero(is_fixed))


def _restrict_to_hats(cells: CellValues, node_table: tables.Table, matrices: LocalMatrices) -> LocalMatrices:
    hats = cells.spread(edge_hats(cells.shapes, node_table))
    row_sums = None if matrices.row_sums is None else apply(hats, matrices.row_sums)
    return LocalMatrices.of(hats @ matrices.whole() @ hats.mT, row_sums)


def _multiplier_blocks(
    space: VirtualSpace, numbering: Numbering, free: Array, around_vertices: bool
) -> tuple[Array, Array]:
    """The multipliers to smooth together: those of one edge, or of all the edges around a vertex."""
    backend = space.backend
    xp = backend.xp
    owners = numbering.edge_nodes()[1][free]
    members = backend.arange(len(owners))
    if around_vertices:
        owners = xp.take(space.mesh.edges.ends, owners, axis=0).ravel()
        order = xp.argsort(owners, stable=True)
        owners = owners[order]
        members = members[order // 2]
    starts_block = xp.ones(len(owners) + 1, dtype=bool)
    starts_block[1:-1] = owners[1:] != owners[:-1]
    return xp.flatnonzero(starts_block), members
