"""A Galerkin multigrid V-cycle over given prolongations, continued by smoothed aggregation."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from gpuvem.backend import HOST, Array, Backend, Matrix, backend_of
from gpuvem.backend.dense import inverse
from gpuvem.linalg.inverses import block_inverse, factorized_inverse
from gpuvem.linalg.operator import Operator
from gpuvem.linalg.smoother import Smoother

DENSE_SIZE = 400
import os
def _e(n, d): return float(os.environ.get(n, d))

@dataclass(frozen=True)
class Hierarchy:
    """What the discretisation knows about its matrix."""

    prolongations: Iterable[Matrix]  # finest first
    stretched: bool = False  # couplings of very different strength, on which Jacobi smooths badly
    high_order: bool = False  # the first coarse level is much smaller than a quarter of the matrix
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
                given = _aggregations(backend, matrix)
                if (prolongation := next(given, None)) is None:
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
        rhs = xp.multiply(residual, 1 / size, out=xp.empty(len(residual), dtype=self._dtype), casting="same_kind")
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
        finest = not self._levels
        factors = []
        if finest and hierarchy.blocks is not None:
            factors = [block_inverse(matrix, *hierarchy.blocks)]
        elif hierarchy.stretched:
            factor = factorized_inverse(matrix)
            factors = [backend.transpose(factor), factor]
        span = _e("SPAN0", 8) if finest and hierarchy.high_order else _e("SPAN", 4)
        steps = int(_e("STEPS0", 2) if finest else _e("STEPS", 2))
        return Smoother(Operator(matrix, self._dtype), matrix.diagonal(), factors, steps, span)


def _aggregations(backend: Backend, matrix: Matrix) -> Iterator[Matrix]:
    """PyAMG's smoothed-aggregation prolongations, set up on the host."""
    import pyamg

    arrays = (HOST.asarray(array).copy() for array in (matrix.data, matrix.indices, matrix.indptr))
    levels = pyamg.smoothed_aggregation_solver(
        scipy.sparse.csr_array(tuple(arrays), shape=matrix.shape),
        strength=("symmetric", {"theta": _e("THETA", 0.0)}),
        smooth=("jacobi", {"weighting": "local", "omega": _e("OM",1.6)}),  # needs no random eigenvalue estimate
        improve_candidates=None,
        presmoother=None,
        postsmoother=None,
        max_coarse=DENSE_SIZE,
        max_levels=30,
    ).levels
    for level in levels[:-1]:
        step = scipy.sparse.csr_array(level.P)
        if step.nnz == 0 or step.shape[1] >= step.shape[0]:
            return
        yield backend.csr(*map(backend.asarray, (step.data, step.indices, step.indptr)), step.shape[1])
