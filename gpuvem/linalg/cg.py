"""Preconditioned conjugate gradients, with one synchronisation an iteration."""

import math
from collections.abc import Callable

from gpuvem.backend import Array
from gpuvem.linalg.operator import Operator

MAX_ITERATIONS = 1000


class ConjugateGradients:
    """The flexible variant, which tolerates a preconditioner M in single precision.

    See Notay, "Flexible conjugate gradients" (2000). It starts from zero, and spends `rhs`.
    """

    def __init__(self, matrix: Operator, rhs: Array, precondition: Callable[[Array], Array]) -> None:
        xp = matrix.backend.xp
        self._matrix = matrix
        self._precondition = precondition
        self.iterations = 0
        self._solution = xp.zeros_like(rhs)
        # Squares of the data must neither overflow nor underflow.
        self._scale = float(xp.max(xp.abs(rhs))) or 1.0
        self._residual = rhs
        self._residual /= self._scale
        self._direction = precondition(self._residual)
        self._energy = self._residual @ self._direction
        #: (rᵀM r)^½, which estimates the error in the energy norm; NaN after a breakdown
        self.remaining = self._root(self._energy)
        self.initial = self.remaining

    def solution(self) -> Array:
        return self._solution * self._scale

    def iterate(self, target: float, most_iterations: int | None = None) -> bool:
        """Go on until `remaining` is at most `target`; returns whether it is."""
        while self.remaining > target and self.iterations < (most_iterations or MAX_ITERATIONS):
            self._step()
        return self.remaining <= target

    def _root(self, energy: Array) -> float:
        square = float(energy)
        return math.sqrt(square) * self._scale if square >= 0 else math.nan

    def _step(self) -> None:
        matrix = self._matrix
        xp = matrix.backend.xp
        solution, residual, direction = self._solution, self._residual, self._direction

        image = matrix @ direction
        step = self._energy / sum(matrix.by_rows(lambda rows: direction[rows] @ image[rows]))

        def advance(rows: slice) -> None:
            solution[rows] += step * direction[rows]
            residual[rows] -= step * image[rows]

        matrix.by_rows(advance)
        corrected = self._precondition(residual)

        def products(rows: slice) -> Array:
            return xp.stack([corrected[rows] @ residual[rows], corrected[rows] @ image[rows]])

        sums: Array = sum(matrix.by_rows(products))
        # Orthogonalising against the last direction explicitly is what makes the method flexible.
        memory = -step * sums[1] / self._energy

        def turn(rows: slice) -> None:
            direction[rows] *= memory
            direction[rows] += corrected[rows]

        matrix.by_rows(turn)
        self._energy = sums[0]
        self.iterations += 1
        self.remaining = self._root(self._energy)
