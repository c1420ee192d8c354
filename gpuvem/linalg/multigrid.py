"""A Galerkin multigrid V-cycle over given prolongations, continued by smoothed aggregation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from gpuvem.backend import Array, Backend, Matrix
from gpuvem.backend.dense import inverse
from gpuvem.linalg.aggregation import aggregated_prolongation
from gpuvem.linalg.inverses import block_inverse, factorized_inverse
from gpuvem.linalg.local import LocalSum
from gpuvem.linalg.operator import Operator, SparseOperator
from gpuvem.linalg.smoother import Smoother

DENSE_SIZE = 400  # up to which the coarsest matrix is inverted
_STEPS = 2
_SPAN = 4  # of the eigenvalues that the smoother damps
_BLOCK_SPAN = 16  # the coarse level of a hybridised system leaves the smoother more to do


@dataclass(frozen=True)
class LocalLevel:
    """What lets the finest level run from the local matrices, so that it is never assembled."""

    prolongation: Callable[[], Matrix]  # with a row for every node, fixed ones too
    coarse: Callable[[], LocalSum]  # the Galerkin product with it


@dataclass(frozen=True)
class Hierarchy:
    """What the discretisation knows about its matrix."""

    prolongations: Sequence[Callable[[], Matrix]]  # what builds each between free nodes, finest first
    local_level: LocalLevel | None = None  # above those
    stretched: bool = False  # couplings of very different strength, on which Jacobi smooths badly
    blocks: tuple[Array, Array] | None = None  # starts and members of the blocks to smooth the finest level by
    single_precision: bool = False


@dataclass(frozen=True)
class _Level:
    smoother: Smoother
    restriction: Operator
    prolongation: Operator

    def cycle(self, rhs: Array, solve_coarse: Callable[[Array], Array]) -> Array:
        solution = self.smoother.from_zero(rhs)
        correction = solve_coarse(self.restriction @ self.smoother.residual(solution, rhs))

        def correct(rows: slice, product: Array) -> None:
            solution[rows] += product

        self.prolongation.times(correction, correct)
        return self.smoother.improve(solution, rhs)


def multigrid(matrix: LocalSum, hierarchy: Hierarchy) -> Callable[[Array], Array]:
    """One cycle, as an approximate inverse on all the matrix's nodes."""
    backend = matrix.backend
    if hierarchy.local_level is None:
        return on_free_nodes(matrix, SparseCycle(backend, matrix.assembled(), hierarchy))
    prolongation = hierarchy.local_level.prolongation()
    transfers = SparseOperator(backend.transpose(prolongation)), SparseOperator(prolongation)
    coarse = SparseCycle(backend, hierarchy.local_level.coarse().assembled(), hierarchy)
    jacobi = matrix.free / matrix.diagonal()
    return partial(_Level(Smoother(matrix, jacobi, [], _STEPS, _SPAN), *transfers).cycle, solve_coarse=coarse)


def on_free_nodes(matrix: LocalSum, solve: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """From an inverse of the assembled matrix to one on all nodes."""
    xp = matrix.backend.xp
    free = xp.flatnonzero(matrix.free)

    def on_all_nodes(residual: Array) -> Array:
        result = xp.zeros(matrix.size)
        result[free] = solve(residual[free])
        return result

    return on_all_nodes


class SparseCycle:
    """The cycle on an assembled matrix, which is spent."""

    def __init__(self, backend: Backend, matrix: Matrix, hierarchy: Hierarchy) -> None:
        self._dtype: Any = np.float32 if hierarchy.single_precision else np.float64
        self._levels: list[_Level] = []
        # κ's unit leaves the matrix, so that single precision has the range for it.
        self._unit = abs(matrix.data).max()
        matrix.data /= self._unit

        def with_transpose(prolongation: Matrix) -> tuple[Matrix, Matrix]:
            return backend.transpose(prolongation), prolongation

        given = backend.map(lambda build: with_transpose(build()), hierarchy.prolongations)[::-1]
        while matrix.shape[0] > DENSE_SIZE or not (self._levels or hierarchy.local_level):
            if given and given[-1][0].shape[0] > 0:
                restriction, prolongation = given.pop()
            elif (aggregated := aggregated_prolongation(matrix)) is not None:
                given = []
                restriction, prolongation = with_transpose(aggregated)
            else:
                break
            coarse = backend.product(restriction, matrix, prolongation)
            diagonal, operator, *transfers = backend.together(
                matrix.diagonal,
                *(partial(SparseOperator, part, self._dtype) for part in (matrix, restriction, prolongation)),
            )
            del restriction, prolongation
            self._levels.append(_Level(self._smoother(matrix, operator, diagonal, hierarchy), *transfers))
            matrix = coarse
        self._coarsest = _coarsest_inverse(backend, matrix)

    def __call__(self, residual: Array) -> Array:
        if not self._levels:
            return self._coarsest @ residual / self._unit
        finest = self._levels[0].prolongation
        xp = finest.backend.xp
        # The residual is brought to a size near 1, for the same reason.
        size = xp.max(xp.stack(finest.by_rows(lambda rows: xp.abs(residual[rows]).max()))) + np.finfo(float).tiny
        rhs = finest.empty()
        finest.by_rows(lambda rows: xp.divide(residual[rows], size, out=rhs[rows]))
        solution = self._cycle(0, rhs)
        result = xp.empty_like(residual)
        factor = size / self._unit
        finest.by_rows(lambda rows: xp.multiply(solution[rows], factor, out=result[rows], dtype=np.float64))
        return result

    def _cycle(self, depth: int, rhs: Array) -> Array:
        if depth == len(self._levels):
            return (self._coarsest @ rhs.astype(np.float64)).astype(self._dtype)
        return self._levels[depth].cycle(rhs, partial(self._cycle, depth + 1))

    def _smoother(self, matrix: Matrix, operator: Operator, diagonal: Array, hierarchy: Hierarchy) -> Smoother:
        jacobi = 1 / diagonal
        if not self._levels and hierarchy.blocks is not None:
            blocks = SparseOperator(block_inverse(matrix, *hierarchy.blocks), self._dtype)
            return Smoother(operator, jacobi, [blocks], _STEPS, _BLOCK_SPAN)
        factors = []
        if hierarchy.stretched:
            factor = factorized_inverse(matrix)
            factors = [SparseOperator(own, self._dtype) for own in (operator.backend.transpose(factor), factor)]
        return Smoother(operator, jacobi, factors, _STEPS, _SPAN)


def _coarsest_inverse(backend: Backend, matrix: Matrix) -> Array | Matrix:
    if matrix.shape[0] <= DENSE_SIZE:
        return inverse(matrix.toarray()[None])[0]
    return backend.diagonal_matrix(1 / matrix.diagonal())  # nothing was left to aggregate: it is as good as diagonal
