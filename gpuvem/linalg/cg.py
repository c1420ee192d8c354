"""Preconditioned conjugate gradients, with one synchronisation an iteration."""

import math
from collections.abc import Callable

from gpuvem.backend import Array
from gpuvem.linalg.operator import Operator

MAX_ITERATIONS = 1000


class ConjugateGradients:
    """The flexible variant, which tolerates a preconditioner M in single precision.

    See Notay, "Flexible conjugate gradients" (2000). It adds its steps to `solution`, whose `residual` it spends.
    """

    def __init__(
        self, matrix: Operator, solution: Array, residual: Array, precondition: Callable[[Array], Array]
    ) -> None:
        self._matrix = matrix
        self._precondition = precondition
        self.iterations = 0
        self._solution = solution
        # Squares of the data must neither overflow nor underflow.
        self._scale = float(matrix.backend.xp.maximum(residual.max(), -residual.min())) or 1.0
        self._residual = residual
        self._residual /= self._scale
        self._direction = precondition(residual).copy()
        self._image = matrix.empty()
        self._energy = matrix.dot(residual, self._direction)
        #: (rᵀM r)^½, which estimates the error in the energy norm; NaN after a breakdown
        self.remaining = self._root(self._energy)
        self.initial = self.remaining

    def iterate(self, target: float, most_iterations: int) -> bool:
        """Go on until `remaining` is at most `target`; returns whether it is."""
        while self.remaining > target and self.iterations < min(most_iterations, MAX_ITERATIONS):
            self._step()
        return self.remaining <= target

    def _root(self, energy: Array) -> float:
        square = float(energy)
        return math.sqrt(square) * self._scale if square >= 0 else math.nan

    def _step(self) -> None:
        matrix = self._matrix
        xp = matrix.backend.xp
        solution, residual, direction, image = self._solution, self._residual, self._direction, self._image

        matrix.multiply(direction, out=image)
        step = self._energy / matrix.dot(direction, image)
        scaled_step = step * self._scale

        def advance(rows: slice) -> None:
            solution[rows] += scaled_step * direction[rows]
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
