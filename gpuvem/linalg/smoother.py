"""Chebyshev smoothing over a diagonal or a sparse approximate inverse."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from gpuvem.backend import Array, to_numpy
from gpuvem.linalg.operator import Operator

_LANCZOS_STEPS = 7
_MARGIN = 1.1  # Lanczos approaches the largest eigenvalue from below


class Smoother:
    """`steps` Richardson steps with M, at the Chebyshev points of [λ/`span`, λ], λ the top of M A's spectrum.

    M is the product of `factors`. If there are none it is `jacobi`, the inverse diagonal, which is 0 at fixed nodes.
    See Adams, Brezina, Hu and Tuminaro, "Parallel multigrid smoothing: polynomial versus Gauss-Seidel" (2003).
    """

    def __init__(self, matrix: Operator, jacobi: Array, factors: Sequence[Operator], steps: int, span: float) -> None:
        self._matrix = matrix
        self._factors = factors
        self._jacobi = jacobi.astype(matrix.dtype)
        largest = _MARGIN * self._largest_eigenvalue()
        angles = np.pi * (np.arange(steps) + 0.5) / steps
        smallest = largest / span
        self._weights = (2 / (largest + smallest + (largest - smallest) * np.cos(angles))).tolist()

    def from_zero(self, rhs: Array) -> Array:
        solution = self._invert(rhs)
        solution *= self._weights[0]
        for weight in self._weights[1:]:
            solution = self._step(solution, rhs, weight)
        return solution

    def improve(self, solution: Array, rhs: Array) -> Array:
        for weight in self._weights:
            solution = self._step(solution, rhs, weight)
        return solution

    def residual(self, solution: Array, rhs: Array) -> Array:
        xp = self._matrix.backend.xp
        result = self._matrix.empty()
        self._matrix.times(solution, lambda rows, product: xp.subtract(rhs[rows], product, out=result[rows]))
        return result

    def _invert(self, vector: Array) -> Array:
        if not self._factors:
            return self._jacobi * vector
        for factor in reversed(self._factors):
            vector = factor @ vector
        return vector

    def _step(self, solution: Array, rhs: Array, weight: float) -> Array:
        xp = self._matrix.backend.xp
        if self._factors:
            correction = self._invert(self.residual(solution, rhs))
            correction *= weight
            correction += solution
            return correction
        result = self._matrix.empty()

        def update(rows: slice, product: Array) -> None:
            product -= rhs[rows]
            product *= self._jacobi[rows]
            product *= weight
            xp.subtract(solution[rows], product, out=result[rows])

        self._matrix.times(solution, update)
        return result

    def _largest_eigenvalue(self) -> float:
        """From the Lanczos coefficients of a few CG steps, which cross to the host once."""
        xp = self._matrix.backend.xp
        # A multiplicative hash of the row numbers, which is the same on every device.
        noise = xp.arange(self._matrix.size, dtype=np.uint32) * 2654435761
        noise = (noise ^ (noise >> 15)) * 2246822519
        noise = noise.astype(self._matrix.dtype) * 2.0**-32 - 0.5
        residual = noise / xp.sqrt(xp.where(self._jacobi > 0, self._jacobi, xp.inf))
        direction = self._invert(residual)
        energy = residual @ direction
        coefficients = []
        with np.errstate(all="ignore"):  # an exact M ends the recurrence in 0/0
            for _ in range(_LANCZOS_STEPS):
                image = self._matrix @ direction
                step = energy / (direction @ image)
                image *= step
                residual -= image
                corrected = self._invert(residual)
                previous, energy = energy, residual @ corrected
                direction *= energy / previous
                direction += corrected
                coefficients.append(xp.stack([step, energy / previous]))
        steps, ratios = to_numpy(xp.stack(coefficients)).astype(float).T
        sound = np.cumprod(np.isfinite(steps) & (steps > 0) & (np.r_[1, ratios[:-1]] > 1e-8)).sum()
        if sound == 0:
            return np.nan
        steps, ratios = steps[:sound], ratios[: sound - 1]
        diagonal = 1 / steps + np.r_[0, ratios / steps[:-1]]
        return float(eigvalsh_tridiagonal(diagonal, np.sqrt(ratios) / steps[:-1])[-1])
