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
from gpuvem.linalg.operator import Operator
from gpuvem.linalg.smoother import Smoother
from gpuvem.linalg.unassembled import Unassembled, as_operator

DENSE_SIZE = 400
_STEPS = 2
_SPAN = 4  # of the eigenvalues that the smoother damps
_BLOCK_SPAN = 16  # the coarse level of a hybridised system leaves the smoother more to do


@dataclass(frozen=True)
class Hierarchy:
    """What the discretisation knows about its matrix."""

    prolongations: Sequence[Callable[[], Matrix]]  # what builds each, finest first
    stretched: bool = False  # couplings of very different strength, on which Jacobi smooths badly
    blocks: tuple[Array, Array] | None = None  # starts and members of the blocks to smooth the finest level by
    single_precision: bool = False


@dataclass(frozen=True)
class _Level:
    smoother: Smoother
    restriction: Operator
    prolongation: Operator


class Multigrid:
    def __init__(self, backend: Backend, matrix: Matrix | Unassembled, hierarchy: Hierarchy) -> None:
        self._dtype: Any = np.float32 if hierarchy.single_precision else np.float64
        self._levels: list[_Level] = []

        def with_transpose(prolongation: Matrix) -> tuple[Matrix, Matrix]:
            return backend.transpose(prolongation), prolongation

        given = backend.map(lambda build: with_transpose(build()), hierarchy.prolongations)[::-1]
        while matrix.shape[0] > DENSE_SIZE or not self._levels:
            if given and given[-1][0].shape[0] > 0:
                restriction, prolongation = given.pop()
            elif (aggregated := aggregated_prolongation(matrix)) is not None:
                given, (restriction, prolongation) = [], with_transpose(aggregated)
            else:
                break
            coarse = (
                matrix.coarse if isinstance(matrix, Unassembled) else backend.product(restriction, matrix, prolongation)
            )
            diagonal, operator, *transfers = backend.together(
                matrix.diagonal,
                *(partial(as_operator, part, self._dtype) for part in (matrix, restriction, prolongation)),
            )
            del restriction, prolongation
            self._levels.append(_Level(self._smoother(matrix, operator, diagonal, hierarchy), *transfers))
            matrix = coarse
        self._coarsest = _coarsest_inverse(backend, matrix)

    def __call__(self, residual: Array, size: float) -> Array:
        if not self._levels:
            return self._coarsest @ residual
        finest = self._levels[0].prolongation
        xp, rhs = finest.backend.xp, finest.empty()
        finest.by_rows(lambda rows: xp.multiply(residual[rows], 1 / size, out=rhs[rows]))
        solution, result = self._cycle(0, rhs), xp.empty_like(residual)
        finest.by_rows(lambda rows: xp.multiply(solution[rows], size, out=result[rows], dtype=np.float64))
        return result

    def _cycle(self, depth: int, rhs: Array) -> Array:
        if depth == len(self._levels):
            return (self._coarsest @ rhs.astype(np.float64)).astype(self._dtype)
        level = self._levels[depth]
        solution = level.smoother.from_zero(rhs)
        correction = self._cycle(depth + 1, level.restriction @ level.smoother.residual(solution, rhs))

        def correct(rows: slice, product: Array) -> None:
            solution[rows] += product

        level.prolongation.times(correction, correct)
        return level.smoother.improve(solution, rhs)

    def _smoother(self, matrix: Matrix, operator: Operator, diagonal: Array, hierarchy: Hierarchy) -> Smoother:
        factors, span = [], _SPAN
        if not self._levels and hierarchy.blocks is not None:
            factors, span = [block_inverse(matrix, *hierarchy.blocks)], _BLOCK_SPAN
        elif hierarchy.stretched:
            factor = factorized_inverse(matrix)
            factors = [operator.backend.transpose(factor), factor]
        return Smoother(operator, diagonal, factors, _STEPS, span)


def _coarsest_inverse(backend: Backend, matrix: Matrix) -> Array | Matrix:
    if matrix.shape[0] <= DENSE_SIZE:
        return inverse(matrix.toarray()[None])[0]
    return backend.diagonal_matrix(1 / matrix.diagonal())  # nothing was left to aggregate: it is as good as diagonal
