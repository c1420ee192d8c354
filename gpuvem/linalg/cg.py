"""Preconditioned conjugate gradients, with one synchronisation an iteration."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from gpuvem.backend import Array
from gpuvem.linalg.operator import Operator

MAX_ITERATIONS = 1000


@dataclass(frozen=True)
class Outcome:
    solution: Array
    iterations: int
    reduction: float  # of (rᵀM r)^½; NaN after a breakdown
    remaining: float  # (rᵀM r)^½ itself, which estimates the error in the energy norm


def conjugate_gradients(
    matrix: Operator, rhs: Array, precondition: Callable[[Array, float], Array], tolerance: float
) -> Outcome:
    """The flexible variant, which tolerates a preconditioner in single precision.

    `precondition(r, size)` is told the rough size of r, to keep it within its range.
    """
    xp = matrix.backend.xp
    scale = float(xp.max(xp.abs(rhs)))
    solution = xp.zeros_like(rhs)
    if scale == 0:
        return Outcome(solution, 0, 0.0, 0.0)
    residual, image = rhs / scale, matrix.empty()
    direction = precondition(residual, 1.0)
    energy = residual @ direction
    initial = float(energy)
    reduction = 1.0 if initial > 0 else math.nan

    def curvature(rows: slice, product: Array) -> Array:
        image[rows] = product
        return direction[rows] @ product

    def advance(rows: slice) -> None:
        solution[rows] += step * direction[rows]
        residual[rows] -= step * image[rows]

    def products(rows: slice) -> Array:
        return xp.stack([corrected[rows] @ residual[rows], corrected[rows] @ image[rows]])

    def turn(rows: slice) -> None:
        direction[rows] *= memory
        direction[rows] += corrected[rows]

    iterations = 0
    while reduction > tolerance and iterations < MAX_ITERATIONS:
        iterations += 1
        step = energy / sum(matrix.times(direction, curvature))
        matrix.by_rows(advance)
        corrected = precondition(residual, reduction)
        sums: Array = sum(matrix.by_rows(products))
        memory, energy = -step * sums[1] / energy, sums[0]
        matrix.by_rows(turn)
        ratio = float(energy) / initial
        reduction = math.sqrt(ratio) if ratio >= 0 else math.nan
    solution *= scale
    return Outcome(solution, iterations, reduction, reduction * math.sqrt(abs(initial)) * scale)
