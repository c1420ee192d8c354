"""Preconditioned conjugate gradients, with one synchronisation an iteration."""

import math
from collections.abc import Callable

from gpuvem.backend import Array
from gpuvem.linalg.local import LocalSum

MAX_ITERATIONS = 1000
_SLOWING = 0.8  # the power of the last rates that is expected of the next step, since the first steps gain most


class ConjugateGradients:
    """Flexible conjugate gradients, which tolerate a preconditioner M in single precision.

    See Notay, "Flexible conjugate gradients" (2000). It adds its steps to `solution`, whose `residual` it spends.
    Those two are in double precision, and all other vectors in that of the matrix.
    M must ignore the rows of fixed nodes, and leave zeros there.

    The last cycle of M only confirms that the target is met. An iteration that `extrapolates` saves it, if the target
    follows both from the rate of the last two steps and from the fall of the residual itself in the new one.
    """

    def __init__(
        self,
        matrix: LocalSum,
        solution: Array,
        residual: Array,
        precondition: Callable[[Array], Array],
        extrapolates: bool = False,
    ) -> None:
        self._matrix = matrix
        self._precondition = precondition
        self.iterations = 0
        self._solution = solution
        # Squares of the data must neither overflow nor underflow.
        self._scale = matrix.halo.ranks.max(matrix.backend.xp.maximum(residual.max(), -residual.min())) or 1.0
        self._unit = matrix.backend.xp.full(1, self._scale)
        self._residual = residual = matrix.backend.xp.divide(
            residual, self._scale, out=residual if residual.dtype == matrix.dtype else matrix.empty()
        )
        self._direction = precondition(residual).copy()
        # What a unit step in that direction does to the residual.
        self._change = matrix.backend.xp.zeros(matrix.size, dtype=matrix.dtype)
        self._find_change = matrix.subtracting(self._direction, self._change)
        self._energy = matrix.dot(residual, self._direction)
        #: (rᵀM r)^½, which estimates the error in the energy norm; NaN after a breakdown
        self.remaining = self._root(self._energy)
        self.initial = self.remaining
        self._rates = [1.0] * 2 if extrapolates else None

    def iterate(self, target: float, most_iterations: int) -> bool:
        """Go on until `remaining` is at most `target`; returns whether it is."""
        while self.remaining > target and self.iterations < min(most_iterations, MAX_ITERATIONS):
            self._step(target)
        return self.remaining <= target

    def _root(self, energy: Array) -> float:
        square = float(energy[0])
        return math.sqrt(square) * self._scale if square >= 0 else math.nan

    def _squared_residual(self) -> Array:
        self._residual[self._matrix.fixed] = 0
        return self._matrix.dot(self._residual, self._residual)

    def _step(self, target: float) -> None:
        matrix = self._matrix
        residual, direction, change = self._residual, self._direction, self._change

        matrix.halo.refresh(direction)
        self._find_change()
        drop = matrix.dot(direction, change)
        # The residual is measured, before and after, only if this step is expected to be the last.
        rate = max(self._rates[-2:]) ** _SLOWING if self._rates else 1.0
        square = self._squared_residual() if rate * self.remaining <= target else None
        matrix.engine.update(_advance, self._solution, residual, direction, change, self._energy, drop, self._unit)
        self.iterations += 1
        if square is not None:
            fall = math.sqrt(float((self._squared_residual() / square)[0]))
            if fall * self.remaining <= target:
                self.remaining *= max(rate, fall)
                return

        corrected = self._precondition(residual)
        self._energy, overlap = matrix.dots(corrected, residual, change)
        matrix.engine.update(_turn, direction, change, corrected, overlap, drop)
        before = self.remaining
        self.remaining = self._root(self._energy)
        if self._rates:
            self._rates.append(self.remaining / before)


def _advance(
    solution: Array, residual: Array, direction: Array, change: Array, energy: Array, drop: Array, unit: Array
) -> None:
    """One step along the direction d, where `drop` is -dᵀA d."""
    step = -energy / drop
    solution += step * unit * direction
    residual += step * change


def _turn(direction: Array, change: Array, corrected: Array, overlap: Array, drop: Array) -> None:
    """The next direction. Orthogonalising against the last one explicitly is what makes the method flexible."""
    direction *= -overlap / drop
    direction += corrected
    change[...] = 0
