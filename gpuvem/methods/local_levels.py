"""Multigrid levels whose Galerkin products are taken cell by cell, so that nothing is assembled or multiplied."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from gpuvem import kernels
from gpuvem.backend import Array, Matrix, backend_of, constant, namespace
from gpuvem.backend.dense import Symmetric, apply, dot, inverse, total
from gpuvem.element import tables
from gpuvem.element.boundary import edge_hats
from gpuvem.element.cell_values import CellValues
from gpuvem.kernels import Engine
from gpuvem.linalg.local import Block, LocalMatrices, LocalSum
from gpuvem.linalg.multigrid import LocalLevel
from gpuvem.linalg.operator import SparseOperator
from gpuvem.linalg.scatter import Scatter
from gpuvem.mesh.refine_regular import child_interpolations, parent_vertices
from gpuvem.methods.discretization import Discretization
from gpuvem.space.loop import Chunk, Part
from gpuvem.space.numbering import Numbering
from gpuvem.space.space import VirtualSpace

_FEWEST_CELLS = 300  # below which a level is small enough to invert
_BYTES_A_CELL = 1600  # more than a product needs, so that there are blocks for all threads
_BYTES_AN_EDGE = 400


def to_vertices(
    discretization: Discretization, numbering: Numbering, parts: Sequence[Part], matrix: LocalSum
) -> tuple[LocalLevel, LocalSum]:
    """The skeleton of a uniform degree as a level, and the matrix of the functions that are linear on each edge."""
    backend = discretization.backend

    def restrict(chunk: Chunk) -> Block:
        fine = matrix.blocks[chunk.number]
        return Block(chunk.vertices, chunk.compute(_restrict_to_hats, numbering.node_table, fine.matrices), fine.engine)

    blocks = discretization.loop.run(restrict, parts)
    for term in discretization.edge_terms():
        t = discretization.conditions.table(tables.gauss_nodes)[term.rows]
        hats = backend.xp.stack([1 - t, t], axis=1)
        matrices = hats @ term.matrices @ hats.mT
        blocks.append(Block(discretization.boundary.ends[term.rows], LocalMatrices.of(matrices, total(matrices))))
    is_fixed = discretization.boundary.dirichlet_vertices
    coarse = LocalSum(backend, len(is_fixed), blocks, backend.xp.flatnonzero(is_fixed))
    edge_blocks = _edge_blocks(matrix, discretization.space.max_degree + 1) if numbering.flux else ()
    return LocalLevel(matrix, _AlongEdges(discretization.space, numbering, matrix.engine), *edge_blocks), coarse


def _restrict_to_hats(cells: CellValues, node_table: tables.Table, matrices: LocalMatrices) -> LocalMatrices:
    return _galerkin(cells.spread(edge_hats(cells.shapes, node_table)), matrices)


def _galerkin(restrictions: Array, matrices: LocalMatrices) -> LocalMatrices:
    """R A Rᵀ for an R whose columns sum to 1."""
    row_sums = None if matrices.row_sums is None else apply(restrictions, matrices.row_sums)
    return LocalMatrices.of(restrictions @ matrices.whole() @ restrictions.mT, row_sums)


class _AlongEdges:
    """Every edge has the same nodes, so the interpolation is one small matrix and needs no indices of its own."""

    def __init__(self, space: VirtualSpace, numbering: Numbering, engine: Engine) -> None:
        backend = space.backend
        self._engine = engine
        self._ends = ends = space.mesh.edges.ends
        self._first = numbering.n_at_vertices
        self._places = constant(ends, numbering.node_table, space.max_degree)[-1:, 0 if numbering.flux else 1 :]
        self._spans = backend.chunks(len(ends), _BYTES_AN_EDGE)
        blocks = [ends[span] for span in self._spans]
        self._scatter = Scatter(backend, len(space.mesh.cells.points), blocks, [engine] * len(blocks))

    def _by_edge(self, values: Array) -> Array:
        return values[self._first :].reshape(len(self._ends), -1)

    def restrict(self, residual: Array) -> Array:
        result = self._scatter.summed([(_to_ends, self._by_edge(residual)[span], self._places) for span in self._spans])
        if self._first:
            result += residual[: self._first]
        return result

    def add_prolonged(self, correction: Array, solution: Array) -> None:
        if self._first:
            at_vertices = solution[: self._first]
            at_vertices += correction
        at_ends = self._engine.gather(correction, self._ends)
        self._engine.update(_add_from_ends, self._by_edge(solution), at_ends, self._places)


def _to_ends(values: Array, places: Array) -> Array:
    return namespace(values).stack([dot(values, 1 - places), dot(values, places)], axis=1)


def _add_from_ends(values: Array, at_ends: Array, places: Array) -> None:
    values += at_ends[:, :1] * (1 - places) + at_ends[:, 1:] * places


def _edge_blocks(matrix: LocalSum, per_edge: int) -> tuple[Array, Array]:
    """The matrix's diagonal, and the inverse of the block of each free edge's multipliers."""

    def call(offset: int, block: Block) -> tuple:
        runs_forward = block.nodes[:, 1::per_edge] > block.nodes[:, ::per_edge]
        return _edge_band, offset, block.matrices, runs_forward

    def band(offset: int) -> Array:
        """At each node, the entry that joins it to the node `offset` further along its edge, cyclically."""
        return matrix.scatter.summed(matrix.backend.map(partial(call, offset), matrix.blocks))

    bands = [matrix.diagonal(), *map(band, range(1, per_edge // 2 + 1))]
    by_edge = tuple(own.reshape(-1, per_edge) for own in bands)
    return bands[0], matrix.engine.run(_invert_bands, by_edge, matrix.free[::per_edge])


def _edge_band(offset: int, matrices: LocalMatrices, forward: Array) -> Array:
    whole = matrices.whole()
    xp = namespace(whole)
    n_cells, n_nodes, _ = whole.shape
    per_edge = n_nodes // forward.shape[1]
    entries = xp.reshape(whole, (n_cells, -1))
    ahead, behind = (xp.take(entries, constant(whole, _band, n_nodes, per_edge, k), axis=1) for k in (offset, -offset))
    return xp.where(xp.repeat(forward, per_edge, axis=1), ahead, behind)


def _band(n_nodes: int, per_edge: int, offset: int) -> np.ndarray:
    nodes = np.arange(n_nodes)
    return nodes * n_nodes + nodes // per_edge * per_edge + (nodes + offset) % per_edge


def _invert_bands(bands: tuple[Array, ...], is_free: Array) -> Array:
    xp = namespace(bands[0])
    n_edges, size = bands[0].shape
    entries = xp.take(xp.concat(bands, axis=1), constant(bands[0], _from_bands, size), axis=1)
    return Symmetric(inverse(xp.reshape(entries, (n_edges, size, size)))).triangle() * is_free[:, None]


def _from_bands(size: int) -> np.ndarray:
    """For each entry of a symmetric matrix, its place in the bands 0, 1, … laid end to end."""
    rows, columns = np.indices((size, size)).reshape(2, -1)
    offsets = (columns - rows) % size
    return np.where(offsets <= size // 2, offsets * size + rows, (size - offsets) * size + columns)


def to_parents(space: VirtualSpace, matrix: LocalSum) -> tuple[list[LocalLevel], LocalSum]:
    """From a matrix on the vertices down through regular refinements, in which cell k has the children 4k to 4k + 3."""
    backend = space.backend
    mesh = space.mesh
    engine = kernels.engine_for(backend, space.n_cells, space.n_cells * 4.0**space.refinements_ahead)
    if not (engine.compiled and mesh.n_regular_refinements and space.n_cells >= _FEWEST_CELLS):
        return [], matrix

    def blocks(vertices: Array, matrices: LocalMatrices) -> list[Block]:
        spans = backend.chunks(len(vertices), _BYTES_A_CELL)
        return [Block(vertices[span], matrices.take(span), engine) for span in spans]

    vertices = mesh.cells.vertices.reshape(space.n_cells, -1)
    matrices = _joined([(block.matrices, len(block.nodes)) for block in matrix.blocks])
    matrix.replace_blocks(blocks(vertices, matrices))
    levels = []
    for step in mesh.interpolations[: mesh.n_regular_refinements]:
        if len(vertices) < _FEWEST_CELLS:
            break
        transfer = _FromParents(step)
        # No correction may move a fixed vertex, and a Dirichlet boundary may end halfway along a coarse edge.
        # So each old vertex that a fixed one takes its value from is fixed too.
        fixed = backend.xp.flatnonzero(transfer.restrict(1.0 - matrix.free) > 0)
        if len(fixed) == step.shape[1]:
            break
        levels.append(LocalLevel(matrix, transfer))
        n_parents = len(vertices) // 4
        # The last rows of the interpolation are those of the quadrilaterals' centres.
        centres = step.data[len(step.data) - 4 * n_parents :].reshape(-1, 4) if vertices.shape[1] == 4 else None
        children = tuple(matrices.take(slice(child, None, 4)) for child in range(4))
        matrices = engine.run(_restrict_to_parent, children, centres)
        vertices = parent_vertices(vertices)
        matrix = LocalSum(backend, step.shape[1], blocks(vertices, matrices), fixed)
    return levels, matrix


def _joined(parts: list[tuple[LocalMatrices, int]]) -> LocalMatrices:
    """The matrices of consecutive blocks, each with its cell count, as one."""
    backend = backend_of(parts[0][0].others.entries)

    def join(arrays: list[Array]) -> Array:
        result = backend.by_cell(sum(count for _, count in parts), arrays[0].shape[1])
        end = 0
        for array, (_, count) in zip(arrays, parts):
            result[end : end + count] = array
            end += count
        return result

    row_sums = None if parts[0][0].row_sums is None else join([matrices.row_sums for matrices, _ in parts])
    return LocalMatrices(Symmetric(join([matrices.others.triangle() for matrices, _ in parts])), row_sums)


def _restrict_to_parent(children: tuple[LocalMatrices, ...], centres: Array | None) -> LocalMatrices:
    interpolations = child_interpolations(children[0].others.entries, centres)
    parts = [_galerkin(own.mT, child) for own, child in zip(interpolations, children)]
    sums: list[Array] = [part.row_sums for part in parts]
    row_sums = None if sums[0] is None else sum(sums)
    return LocalMatrices(Symmetric(sum(part.others.entries for part in parts)), row_sums)


class _FromParents:
    """The old vertices come first and keep their values; `step` gives those of the new ones."""

    def __init__(self, step: Matrix) -> None:
        self._n_old = step.shape[1]
        self._step = SparseOperator(step)
        self._transposed = SparseOperator(self._step.backend.transpose(step))

    def restrict(self, residual: Array) -> Array:
        result = self._transposed @ residual[self._n_old :]
        result += residual[: self._n_old]
        return result

    def add_prolonged(self, correction: Array, solution: Array) -> None:
        at_old = solution[: self._n_old]
        at_old += correction
        self._step.add_product(correction, solution[self._n_old :])
