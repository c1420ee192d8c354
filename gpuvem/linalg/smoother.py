"""Chebyshev smoothing over an approximate inverse M.

See Adams, Brezina, Hu and Tuminaro, "Parallel multigrid smoothing: polynomial versus Gauss-Seidel" (2003).
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from gpuvem.backend import Array
from gpuvem.backend.dense import Symmetric, apply
from gpuvem.linalg.lanczos import largest_eigenvalue
from gpuvem.linalg.operator import LinearOperator, copy_to

# Multiples of the estimate of the largest eigenvalue, which Lanczos approaches from below and may miss by an eighth.
_MARGIN = 1.1  # the damped interval reaches at least so far
_REACH = 1.25  # up to here the polynomial must not amplify, which would break CG


class Correction(Protocol):
    """A part of M that solves on patches of nodes."""

    def adding(self, residual: Array, solution: Array, weights: Sequence[Array]) -> list[Callable[[], None]]:
        """The smoother's steps on these patches, one for each weight.

        A step adds its weight times the patches' solutions for `residual` to `solution`, as both are when it is called.
        """


class ApproximateInverse(NamedTuple):
    """M is the sum of a block diagonal and the corrections. It is 0 in the rows and columns of fixed nodes."""

    entries: Array | None  # a diagonal, or the lower triangle of each block; None if the corrections cover all nodes
    corrections: Sequence[Correction] = ()


class Chebyshev(NamedTuple):
    """The polynomial that damps [λ/`span`, λ], where λ is the top of M A's spectrum."""

    steps: int
    span: float
    lanczos_steps: int  # that find λ
    known_top: float | None = None  # or λ on the study's level below, which is nearly the same

    def weights(self, top: float) -> np.ndarray:
        """The inverses of the roots, for this estimate of λ."""
        largest = top * max(_MARGIN, _REACH / (1 + 1 / self.span))
        smallest = largest / self.span
        angles = np.pi * (np.arange(self.steps) + 0.5) / self.steps
        return 2 / (largest + smallest + (largest - smallest) * np.cos(angles))


class Smoother:
    """Richardson steps with M, whose weights are the inverses of the polynomial's roots.

    Fresh memory is slow to touch, so the vectors that it returns are its own, and the next call overwrites them.
    """

    def __init__(
        self, matrix: LinearOperator, diagonal: Callable[[], Array], inverse: ApproximateInverse, polynomial: Chebyshev
    ) -> None:
        self.matrix = matrix
        self._solution, self._residual, self._rhs = vectors = [matrix.empty() for _ in range(3)]
        self._subtract = matrix.subtracting(self._solution, self._residual)
        # Off the rim, a ghost goes through the same steps as its owner, unless a patch reaches across the rim.
        self.halo = matrix.halo if matrix.halo.ranks.any(inverse.corrections) else matrix.halo.of_rim()
        # Each step has its weight on the device and its launches bound, and the first has a weight of 1 for now.
        self._weights = matrix.backend.xp.ones((polynomial.steps, 1), dtype=matrix.dtype)
        updater, entries, weights = (
            matrix.engine.updater,
            inverse.entries,
            [self._weights[k] for k in range(polynomial.steps)],
        )
        self._corrections = [part.adding(self._residual, self._solution, weights) for part in inverse.corrections]
        self._reset = updater(copy_to, self._residual, self._rhs)
        if entries is None:
            self._first_update, self._updates = updater(_clear, *vectors), [self._reset] * len(weights)
        else:
            by_block = [vector if entries.ndim == 1 else vector.reshape(len(entries), -1) for vector in vectors]
            self._first_update = updater(_start, *by_block, entries, weights[0])
            self._updates = [updater(_relax, *by_block, entries, weight) for weight in weights]

        def first_step(rhs: Array) -> tuple[Array, Array]:
            self._start(rhs)
            self._subtract_product()
            return self._solution, self._residual

        #: λ, as far as it is known
        self.top = polynomial.known_top or largest_eigenvalue(matrix, diagonal(), first_step, polynomial.lanczos_steps)
        self._weights[:, 0] = matrix.backend.asarray(polynomial.weights(self.top), matrix.dtype)

    def from_zero(self, rhs: Array) -> tuple[Array, Array]:
        """The smoothed solution, and its residual."""
        self._start(rhs)
        self._steps_from(1)
        self._subtract_product()
        return self._solution, self._residual

    def improve(self) -> Array:
        """Smooth the solution of `from_zero` again, after a coarse level has corrected it."""
        self._reset()
        self._steps_from(0)
        return self._solution

    def _subtract_product(self) -> None:
        self.halo.refresh(self._solution)
        self._subtract()

    def _start(self, rhs: Array) -> None:
        self._rhs[...] = rhs
        self._first_update()
        self._correct(0)

    def _steps_from(self, first: int) -> None:
        for step in range(first, len(self._updates)):
            self._subtract_product()
            self._correct(step)
            self._updates[step]()

    def _correct(self, step: int) -> None:
        for steps in self._corrections:
            steps[step]()


# All updates leave the right-hand side in the residual, ready for the next product to be subtracted.
def _clear(solution: Array, residual: Array, rhs: Array) -> None:
    solution[...] = 0
    residual[...] = rhs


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
