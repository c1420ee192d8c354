"""A Galerkin multigrid V-cycle: levels that are sums of local matrices, then assembled ones, then algebraic ones."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np

from gpuvem.backend import Array, Backend, Matrix, backend_of
from gpuvem.backend.dense import inverse
from gpuvem.linalg.aggregation import aggregated_prolongation
from gpuvem.linalg.classical import classical_prolongation
from gpuvem.linalg.inverses import block_inverse, factorized_inverse, strip_inverse
from gpuvem.linalg.local import LocalSum
from gpuvem.linalg.operator import SparseOperator
from gpuvem.linalg.smoother import BlockDiagonal, Factors, Smoother

Preconditioner = Callable[[Array], Array]

DENSE_SIZE = 400  # up to which the coarsest matrix is inverted
_SPAN = 8  # of the eigenvalues that the smoother damps
_EQUAL_CELLS_SPAN = 4  # on equal cells the coarse levels leave it only the upper three quarters
_BLOCK_SPAN = 20  # the coarse level of a hybridised system leaves the smoother more to do
_SINGLE_RANGE = 1e-15, 1e15  # of κ's unit, for local matrices in single precision
_ALGEBRAIC = {"geometric": aggregated_prolongation, "classical": classical_prolongation}


class Transfer(Protocol):
    """A prolongation P between two levels."""

    def restrict(self, residual: Array) -> Array:
        """Pᵀ times it."""

    def add_prolonged(self, correction: Array, solution: Array) -> None: ...


@dataclass(frozen=True)
class LocalLevel:
    """A level that runs from its local matrices, and is never assembled. Its vectors have the fixed nodes too."""

    matrix: LocalSum
    transfer: Transfer  # from the next level
    diagonal: Array | None = None  # if it is at hand
    block_inverse: Array | None = None  # to smooth with, in the place of the diagonal's: each block's lower triangle


@dataclass(frozen=True)
class Hierarchy:
    """What the discretisation knows about its matrix."""

    local_levels: Sequence[LocalLevel]  # finest first
    below: LocalSum  # the first level that is assembled
    prolongations: Sequence[Callable[[], Matrix]]  # what builds each further one, between free nodes
    coarsening: str = "geometric"  # "geometric" goes on by aggregation where the prolongations end; or "classical"
    stretched: bool = False  # couplings of very different strength, on which Jacobi smooths badly
    blocks: tuple[Array, Array] | None = None  # starts and members of the blocks to smooth `below` by
    single_precision: bool = False  # whether κ and the cells allow it
    places: Array | None = None  # to smooth by strips: the coordinate across them of `below`'s free nodes

    @property
    def span(self) -> float:
        """For a smoother without blocks."""
        finest = self.local_levels[0].matrix if self.local_levels else self.below
        is_regular = self.coarsening == "geometric" and not self.stretched and self.blocks is None
        is_regular &= self.places is None and all(level.block_inverse is None for level in self.local_levels)
        return _EQUAL_CELLS_SPAN if is_regular and all(block.matrices.shared for block in finest.blocks) else _SPAN


def multigrid(hierarchy: Hierarchy) -> Preconditioner:
    """One cycle, as an approximate inverse on all the finest level's nodes. The next cycle may overwrite its result."""
    below = hierarchy.below
    if hierarchy.local_levels and below.size - len(below.fixed) <= DENSE_SIZE:
        cycle = on_free_nodes(below, _coarsest_inverse(below.backend, below.assembled()).__matmul__)
    else:
        cycle = on_free_nodes(below, _SparseCycle(below.backend, below.assembled(), hierarchy))
    for level in reversed(hierarchy.local_levels):
        cycle = partial(_cycle, _local_smoother(level, hierarchy), level.transfer, cycle)
    return cycle


def _local_smoother(level: LocalLevel, hierarchy: Hierarchy) -> Smoother:
    matrix = level.matrix
    diagonal = matrix.diagonal() if level.diagonal is None else level.diagonal
    entries = level.block_inverse
    if entries is None:
        entries = matrix.empty()
        matrix.engine.update(_invert, entries, diagonal)
        entries[matrix.fixed] = 0
    if hierarchy.single_precision and _SINGLE_RANGE[0] < float(diagonal[0]) < _SINGLE_RANGE[1]:
        entries = matrix.backend.in_single_precision(entries)
        matrix = matrix.in_single_precision()
    span = hierarchy.span if level.block_inverse is None else _BLOCK_SPAN
    return Smoother(matrix, diagonal, BlockDiagonal(entries, matrix.engine), span)


def _invert(inverses: Array, diagonal: Array) -> None:
    inverses[...] = 1 / diagonal


def _cycle(smoother: Smoother, transfer: Transfer, solve_coarse: Preconditioner, rhs: Array) -> Array:
    solution, residual = smoother.from_zero(rhs)
    transfer.add_prolonged(solve_coarse(transfer.restrict(residual)), solution)
    return smoother.improve(rhs)


def on_free_nodes(matrix: LocalSum, solve: Preconditioner) -> Preconditioner:
    """From an inverse of the assembled matrix to one on all nodes."""
    free = matrix.backend.xp.flatnonzero(matrix.free)
    result = matrix.backend.xp.zeros(matrix.size)

    def on_all_nodes(residual: Array) -> Array:
        result[free] = solve(matrix.backend.xp.take(residual, free))
        return result

    return on_all_nodes


@dataclass(frozen=True)
class _SparseTransfer:
    restriction: SparseOperator
    prolongation: SparseOperator

    def restrict(self, residual: Array) -> Array:
        return self.restriction @ residual

    def add_prolonged(self, correction: Array, solution: Array) -> None:
        self.prolongation.add_product(correction, solution)


class _SparseCycle:
    """The cycle on an assembled matrix, which is spent."""

    def __init__(self, backend: Backend, matrix: Matrix, hierarchy: Hierarchy) -> None:
        self._backend = backend
        engine = hierarchy.below.engine
        self._dtype: Any = np.float32 if hierarchy.single_precision else np.float64
        # κ's unit leaves the matrix, so that single precision has the range for it.
        self._unit = matrix.data.max()
        matrix.data /= self._unit

        prepared = partial(SparseOperator, dtype=self._dtype, engine=engine)

        def with_transpose(prolongation: Matrix) -> tuple[Matrix, Matrix]:
            return backend.transpose(prolongation), prolongation

        levels: list[tuple[Smoother, Transfer]] = []
        given = backend.map(lambda build: with_transpose(build()), hierarchy.prolongations)[::-1]
        while matrix.shape[0] > DENSE_SIZE or not levels:
            if given and given[-1][0].shape[0] > 0:
                restriction, prolongation = given.pop()
            elif (algebraic := _ALGEBRAIC[hierarchy.coarsening](matrix)) is not None:
                given = []
                restriction, prolongation = with_transpose(algebraic)
            else:
                break
            coarse = backend.product(restriction, matrix, prolongation)
            diagonal, operator, *transfers = backend.together(
                matrix.diagonal, *(partial(prepared, part) for part in (matrix, restriction, prolongation))
            )
            del restriction, prolongation
            blocks = None if levels else hierarchy.blocks
            diagonal = diagonal.astype(self._dtype, copy=False)
            if hierarchy.places is not None and not levels:
                factors = [strip_inverse(matrix, hierarchy.places)]
            else:
                factors = [prepared(own).__matmul__ for own in _inverse_factors(matrix, blocks, hierarchy.stretched)]
            approximate = Factors(factors, engine) if factors else BlockDiagonal(1 / diagonal, engine)
            smoother = Smoother(operator, diagonal, approximate, hierarchy.span if blocks is None else _BLOCK_SPAN)
            levels.append((smoother, _SparseTransfer(*transfers)))
            matrix = coarse
        self._cycle: Preconditioner = partial(_solve_coarsest, _coarsest_inverse(backend, matrix), self._dtype)
        for smoother, transfer in reversed(levels):
            self._cycle = partial(_cycle, smoother, transfer, self._cycle)

    def __call__(self, residual: Array) -> Array:
        """It spends `residual`, which is brought to a size near 1 for the same reason."""
        xp = self._backend.xp
        size = xp.maximum(residual.max(), -residual.min()) + np.finfo(float).tiny
        residual /= size
        solution = self._cycle(residual.astype(self._dtype, copy=False))
        return xp.multiply(solution, size / self._unit, out=residual, dtype=np.float64)


def _inverse_factors(matrix: Matrix, blocks: tuple[Array, Array] | None, stretched: bool) -> list[Matrix]:
    if blocks is not None:
        return [block_inverse(matrix, *blocks)]
    if not stretched:
        return []
    factor = factorized_inverse(matrix)
    return [factor, backend_of(factor.data).transpose(factor)]


def _coarsest_inverse(backend: Backend, matrix: Matrix) -> Array | Matrix:
    if matrix.shape[0] <= DENSE_SIZE:
        return inverse(matrix.toarray()[None])[0]
    return backend.diagonal_matrix(1 / matrix.diagonal())  # nothing was left to coarsen: it is as good as diagonal


def _solve_coarsest(inverse_matrix: Array | Matrix, dtype: Any, rhs: Array) -> Array:
    return (inverse_matrix @ rhs.astype(np.float64)).astype(dtype)
