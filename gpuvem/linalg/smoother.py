"""Chebyshev smoothing over a diagonal or a sparse approximate inverse.

See Adams, Brezina, Hu and Tuminaro, "Parallel multigrid smoothing: polynomial versus Gauss-Seidel" (2003).
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from gpuvem.backend import Array, to_numpy
from gpuvem.linalg.operator import Operator, SparseOperator

_STEPS = 2
_LANCZOS_STEPS = 7
_MARGIN = 1.1  # Lanczos approaches the largest eigenvalue from below


class Smoother:
    """Richardson steps with M, at the Chebyshev points of [λ/`span`, λ], where λ is the top of M A's spectrum.

    M is the product of `factors`. If there are none it is `jacobi`, the inverse diagonal, which is 0 at fixed nodes.
    Fresh memory is slow to touch, so the vectors that it returns are its own, and the next call overwrites them.
    """

    def __init__(self, matrix: Operator, jacobi: Array, factors: Sequence[SparseOperator], span: float) -> None:
        self._matrix = matrix
        self._factors = factors
        self._jacobi = jacobi.astype(matrix.dtype, copy=False)
        self._solution = matrix.empty()
        self._residual = matrix.empty()
        largest = _MARGIN * self._largest_eigenvalue()
        smallest = largest / span
        angles = np.pi * (np.arange(_STEPS) + 0.5) / _STEPS
        self._weights = (2 / (largest + smallest + (largest - smallest) * np.cos(angles))).tolist()
        if factors:
            del self._jacobi

    def from_zero(self, rhs: Array) -> Array:
        xp = self._matrix.backend.xp
        self._invert(rhs, lambda rows, step: xp.multiply(step, self._weights[0], out=self._solution[rows]))
        return self.improve(rhs, self._weights[1:])

    def improve(self, rhs: Array, weights: Sequence[float] | None = None) -> Array:
        for weight in self._weights if weights is None else weights:

            def advance(rows: slice, step: Array, weight: float = weight) -> None:
                step *= weight
                self._solution[rows] += step

            self._invert(self.residual(rhs), advance)
        return self._solution

    def residual(self, rhs: Array) -> Array:
        self._matrix.subtract_product(rhs, self._solution, out=self._residual)
        return self._residual

    def _invert(self, vector: Array, then: Callable[[slice, Array], object]) -> None:
        """`then(rows, product)` for each block of M times the vector."""
        if not self._factors:
            self._matrix.by_rows(lambda rows: then(rows, self._jacobi[rows] * vector[rows]))
            return
        for factor in reversed(self._factors[1:]):
            vector = factor @ vector
        self._factors[0].times(vector, then)

    def _largest_eigenvalue(self) -> float:
        """From the Lanczos coefficients of a few CG steps, which cross to the host once."""
        matrix = self._matrix
        xp = matrix.backend.xp
        direction, residual, work = self._solution, self._residual, matrix.empty()

        def start(rows: slice) -> None:
            # A multiplicative hash of the row numbers, which is the same on every device.
            noise = xp.arange(rows.start, rows.stop, dtype=np.uint32) * 2654435761
            noise = ((noise ^ (noise >> 15)) * 2246822519).astype(matrix.dtype) * 2.0**-32 - 0.5
            residual[rows] = noise / xp.sqrt(xp.where(self._jacobi[rows] > 0, self._jacobi[rows], xp.inf))

        def advance(rows: slice) -> None:
            residual[rows] -= step * work[rows]

        def turn(rows: slice) -> None:
            direction[rows] *= energy / previous
            direction[rows] += work[rows]

        coefficients = []
        with np.errstate(all="ignore"):  # an exact M ends the recurrence in 0/0
            matrix.by_rows(start)
            self._invert(residual, direction.__setitem__)
            energy = matrix.dot(residual, direction)
            for _ in range(_LANCZOS_STEPS):
                matrix.multiply(direction, out=work)
                step = energy / matrix.dot(direction, work)
                matrix.by_rows(advance)
                self._invert(residual, work.__setitem__)
                previous, energy = energy, matrix.dot(residual, work)
                matrix.by_rows(turn)
                coefficients.append(xp.stack([step, energy / previous]))
        steps, ratios = to_numpy(xp.stack(coefficients)).astype(float).T
        n_sound = np.cumprod(np.isfinite(steps) & (steps > 0) & (np.r_[1, ratios[:-1]] > 1e-8)).sum()
        if n_sound == 0:
            return np.nan
        steps, ratios = steps[:n_sound], ratios[: n_sound - 1]
        diagonal = 1 / steps + np.r_[0, ratios / steps[:-1]]
        return float(eigvalsh_tridiagonal(diagonal, np.sqrt(ratios) / steps[:-1])[-1])
