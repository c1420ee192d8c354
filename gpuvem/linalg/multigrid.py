"""A Galerkin multigrid V-cycle over given prolongations, continued by smoothed aggregation."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuvem.backend import Array, Backend, Matrix, backend_of
from gpuvem.backend.dense import inverse
from gpuvem.linalg.aggregation import aggregated_prolongation
from gpuvem.linalg.inverses import block_inverse, factorized_inverse
from gpuvem.linalg.operator import Operator
from gpuvem.linalg.smoother import Smoother

DENSE_SIZE = 400
_STEPS = 2
_SPAN = 4  # of the eigenvalues that the smoother damps
_BLOCK_SPAN = 16  # the coarse level of a hybridised system leaves the smoother more to do


@dataclass(frozen=True)
class Hierarchy:
    """What the discretisation knows about its matrix."""

    prolongations: Iterable[Matrix]  # finest first
    stretched: bool = False  # couplings of very different strength, on which Jacobi smooths badly
    blocks: tuple[Array, Array] | None = None  # starts and members of the blocks to smooth the finest level by
    single_precision: bool = False


@dataclass(frozen=True)
class _Level:
    smoother: Smoother
    restriction: Operator
    prolongation: Operator


class Multigrid:
    def __init__(self, matrix: Matrix, hierarchy: Hierarchy) -> None:
        backend = backend_of(matrix.data)
        self._dtype: Any = np.float32 if hierarchy.single_precision else np.float64
        self._levels: list[_Level] = []
        given = iter(hierarchy.prolongations)
        while matrix.shape[0] > DENSE_SIZE or not self._levels:
            prolongation = next(given, None)
            if prolongation is None or prolongation.shape[1] == 0:
                given, prolongation = iter(()), aggregated_prolongation(matrix)
                if prolongation is None:
                    break
            restriction = backend.transpose(prolongation)
            coarse = backend.product(restriction, matrix, prolongation)
            transfers = Operator(restriction, self._dtype), Operator(prolongation, self._dtype)
            del restriction, prolongation
            self._levels.append(_Level(self._smoother(backend, matrix, hierarchy), *transfers))
            matrix = coarse
        self._coarsest: Any
        if matrix.shape[0] <= DENSE_SIZE:
            self._coarsest = inverse(matrix.toarray()[None])[0]
        else:  # nothing left to aggregate: the matrix is as good as diagonal
            self._coarsest = backend.diagonal_matrix(1 / matrix.diagonal())

    def __call__(self, residual: Array, size: float) -> Array:
        xp = backend_of(residual).xp
        rhs = xp.multiply(residual, 1 / size, out=xp.empty(len(residual), dtype=self._dtype))
        return xp.multiply(self._cycle(0, rhs), size, dtype=np.float64)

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

    def _smoother(self, backend: Backend, matrix: Matrix, hierarchy: Hierarchy) -> Smoother:
        factors, span = [], _SPAN
        if not self._levels and hierarchy.blocks is not None:
            factors, span = [block_inverse(matrix, *hierarchy.blocks)], _BLOCK_SPAN
        elif hierarchy.stretched:
            factor = factorized_inverse(matrix)
            factors = [backend.transpose(factor), factor]
        return Smoother(Operator(matrix, self._dtype), matrix.diagonal(), factors, _STEPS, span)
