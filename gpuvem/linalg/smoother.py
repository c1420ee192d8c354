"""Chebyshev smoothing over an approximate inverse M.

See Adams, Brezina, Hu and Tuminaro, "Parallel multigrid smoothing: polynomial versus Gauss-Seidel" (2003).
"""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from gpuvem.backend import Array, namespace
from gpuvem.backend.dense import Symmetric, apply
from gpuvem.kernels import Engine
from gpuvem.linalg.lanczos import largest_eigenvalue
from gpuvem.linalg.operator import Operator

_STEPS = 2
_MARGIN = 1.1  # Lanczos approaches the largest eigenvalue from below


class ApproximateInverse(Protocol):
    """M, which is 0 in the rows and columns of fixed nodes. A weight is an array of length 1.

    Both steps also reset the residual to the right-hand side, ready for the next product to be subtracted.
    """

    def start(self, solution: Array, residual: Array, rhs: Array, weight: Array) -> None:
        """The solution becomes weight · M rhs."""

    def relax(self, solution: Array, residual: Array, rhs: Array, weight: Array) -> None:
        """The solution gains weight · M residual."""


class BlockDiagonal:
    """`entries` has the lower triangle of each block, or is a plain diagonal. Each step is one pass over memory."""

    def __init__(self, entries: Array, engine: Engine) -> None:
        self._entries = entries
        self._engine = engine
        self._shape = (-1,) if entries.ndim == 1 else (len(entries), -1)

    def start(self, solution: Array, residual: Array, rhs: Array, weight: Array) -> None:
        self._update(_start, weight, solution, residual, rhs)

    def relax(self, solution: Array, residual: Array, rhs: Array, weight: Array) -> None:
        self._update(_relax, weight, solution, residual, rhs)

    def _update(self, function: Callable[..., None], weight: Array, *vectors: Array) -> None:
        self._engine.update(function, *(vector.reshape(self._shape) for vector in vectors), self._entries, weight)


def _start(solution: Array, residual: Array, rhs: Array, entries: Array, weight: Array) -> None:
    solution[...] = _weighted_product(entries, weight, rhs)
    residual[...] = rhs


def _relax(solution: Array, residual: Array, rhs: Array, entries: Array, weight: Array) -> None:
    solution += _weighted_product(entries, weight, residual)
    residual[...] = rhs


def _weighted_product(entries: Array, weight: Array, vector: Array) -> Array:
    product = entries * vector if entries.ndim == 1 else apply(Symmetric(entries).whole(), vector)
    product *= weight
    return product


class Factors:
    """M applies these functions, one after the other."""

    def __init__(self, factors: Sequence[Callable[[Array], Array]], engine: Engine) -> None:
        self._factors = factors
        self._engine = engine

    def start(self, solution: Array, residual: Array, rhs: Array, weight: Array) -> None:
        solution[...] = 0
        self._engine.update(_add_step, solution, residual, rhs, self._times(rhs), weight)

    def relax(self, solution: Array, residual: Array, rhs: Array, weight: Array) -> None:
        self._engine.update(_add_step, solution, residual, rhs, self._times(residual), weight)

    def _times(self, vector: Array) -> Array:
        for factor in self._factors:
            vector = factor(vector)
        return vector


def _add_step(solution: Array, residual: Array, rhs: Array, step: Array, weight: Array) -> None:
    solution += weight * step
    residual[...] = rhs


class Smoother:
    """Richardson steps with M, at the Chebyshev points of [λ/`span`, λ], where λ is the top of M A's spectrum.

    Fresh memory is slow to touch, so the vectors that it returns are its own, and the next call overwrites them.
    """

    def __init__(self, matrix: Operator, diagonal: Array, inverse: ApproximateInverse, span: float) -> None:
        self._engine = matrix.engine
        self._inverse = inverse
        self._solution = matrix.empty()
        self._residual = matrix.empty()
        self._subtract_product = matrix.subtracting(self._solution, self._residual)
        one = namespace(diagonal).ones(1, dtype=matrix.dtype)

        def first_step(rhs: Array) -> tuple[Array, Array]:
            inverse.start(self._solution, self._residual, rhs, one)
            self._subtract_product()
            return self._solution, self._residual

        largest = _MARGIN * largest_eigenvalue(matrix, diagonal, first_step)
        smallest = largest / span
        angles = np.pi * (np.arange(_STEPS) + 0.5) / _STEPS
        weights = 2 / (largest + smallest + (largest - smallest) * np.cos(angles))
        self._weights = [float(weight) * one for weight in weights]

    def from_zero(self, rhs: Array) -> tuple[Array, Array]:
        """The smoothed solution, and its residual."""
        self._inverse.start(self._solution, self._residual, rhs, self._weights[0])
        self._steps(rhs, self._weights[1:])
        self._subtract_product()
        return self._solution, self._residual

    def improve(self, rhs: Array) -> Array:
        """Go on from that solution, which a correction has changed."""
        self._engine.update(_copy, self._residual, rhs)
        self._steps(rhs, self._weights)
        return self._solution

    def _steps(self, rhs: Array, weights: Sequence[Array]) -> None:
        for weight in weights:
            self._subtract_product()
            self._inverse.relax(self._solution, self._residual, rhs, weight)


def _copy(target: Array, source: Array) -> None:
    target[...] = source
