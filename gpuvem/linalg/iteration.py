"""Iterating on one system until its error is small enough, with one preconditioner after another if need be."""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from gpuvem._errors import GpuvemError
from gpuvem.backend import Array
from gpuvem.linalg.cg import ConjugateGradients
from gpuvem.linalg.double_double import DoubleDouble
from gpuvem.linalg.local import LocalSum
from gpuvem.linalg.multigrid import Preconditioner

HIGH_CONTRAST = 1e3  # from which the solution is refined, in two terms
_USUAL_PASSES = 2  # one that solves and one that confirms; after those, weak rows count for less
_MOST_PASSES = 8  # restarts from the true residual
_PASS_TOLERANCE = 1e-11  # CG's own residual is trusted for so many digits
_SETTLED = 1e-7  # of the solution: a correction whose own rounding is far below what is wanted
_STALLED = 0.1  # a correction in single precision that leaves more of the true residual has failed
_ROUNDING = 1e-16  # no residual is reduced further


@dataclass(frozen=True)
class LinearSystem:
    matrix: LocalSum
    loads: Array  # at all nodes
    prescribed: Array  # the values at the matrix's fixed nodes
    softest: float  # the range of the coefficient that the local matrices are scaled by
    stiffest: float

    has_true_residuals: ClassVar[bool] = True

    @property
    def contrast(self) -> float:
        return self.stiffest / self.softest

    @property
    def n_unknowns(self) -> int:
        return self.matrix.n_unknowns

    def lifted(self, values: Array | None = None) -> DoubleDouble:
        """`values`, or zeros, with the prescribed values written over them."""
        values = self.matrix.backend.xp.zeros(self.matrix.size) if values is None else values
        values[self.matrix.fixed] = self.prescribed
        return DoubleDouble(values)

    def residual(self, values: DoubleDouble) -> Array:
        residual = self.loads.copy()
        self.matrix.subtracting(values.refreshed(self.matrix.halo), residual)()
        return self.checked(residual)

    def checked(self, residual: Array) -> Array:
        self.matrix.halo.refresh(residual)[self.matrix.fixed] = 0
        if not math.isfinite(float(residual.max() - residual.min())):
            raise GpuvemError("the right-hand side is not finite: the data are too large for floating point")
        return residual


@dataclass(frozen=True)
class Correction(LinearSystem):
    """A system whose matrix is known in single precision alone. Its `loads` are the true residual of one start.

    So it serves one run of CG from that start.
    """

    has_true_residuals: ClassVar[bool] = False

    def residual(self, values: DoubleDouble) -> Array:
        return self.checked(self.loads)


class StoppingRule(NamedTuple):
    """The criterion by which an iteration stops."""

    tolerance: float  # for the residual in the preconditioner's norm, relative to that of the start
    error: float | None = None  # or, if given, for that norm itself, which estimates the energy error


class Rounded(NamedTuple):
    """A matrix in single precision, on which CG may run."""

    matrix: LocalSum
    trusted: float  # the share of its first residual that CG may leave unseen


class Iteration:
    """The iteration on one system. It can be interrupted, to go on from where it is with another preconditioner."""

    def __init__(self, system: LinearSystem, goal: StoppingRule, start: Array | None = None) -> None:
        self._system = system
        self._goal = goal
        self.solution = system.lifted(start)
        self.iterations = 0
        self.initial = 0.0
        self.remaining = math.inf
        self.converged = False
        #: by how much each of the last iterations reduced the residual, on average
        self.rate = 0.0

    @property
    def reduction(self) -> float:
        return self.remaining and self.remaining / self.initial

    @property
    def wanted_reduction(self) -> float:
        return self._goal.tolerance if self._goal.error is None or not self.initial else self._goal.error / self.initial

    def run(
        self,
        precondition: Preconditioner,
        most_iterations: int,
        patience: tuple[int, float] | None = None,
        rounded: Rounded | None = None,
    ) -> None:
        """Iterate. With `patience`, give up when the rate over so many iterations is above that number.

        On a `rounded` matrix, CG starts again from the true residual whenever it has gained all that can be trusted.
        """
        self._limit = self.iterations + most_iterations
        self._patience = patience
        self.converged = False
        if self._system.contrast > HIGH_CONTRAST:
            self._refine(precondition)
            return
        matrix, trusted = rounded or (self._system.matrix, 0.0)
        before = math.inf
        while not self.converged:
            cg = self._start(precondition, self.solution.leading, matrix)
            target, floor = max(self.wanted_reduction, _ROUNDING) * self.initial, trusted * cg.initial
            has_stalled, before = cg.initial > max(_STALLED * before, target), cg.initial
            passed = self._iterate(cg, math.inf if has_stalled else max(target, floor))
            self.remaining, self.rate = max(self.remaining, floor), 1.0 if has_stalled else self.rate
            self.converged = passed and self.remaining <= target
            del cg
            if has_stalled or not passed or not self._system.has_true_residuals:
                return

    def _start(self, precondition: Preconditioner, total: Array, matrix: LocalSum) -> ConjugateGradients:
        residual = self._system.residual(self.solution)
        is_correction = not self._system.has_true_residuals
        cg = ConjugateGradients(matrix, total, residual, precondition, extrapolates=is_correction)
        self.initial = self.initial or cg.initial
        return cg

    def _iterate(self, cg: ConjugateGradients, target: float) -> bool:
        allowed = self._limit - self.iterations
        window, slowest = self._patience or (allowed, math.inf)
        self.rate = 0.0
        # CG often gains its first digits fast and stalls later, so each window of iterations is judged on its own.
        while cg.remaining > target and cg.iterations < allowed and self.rate <= slowest:
            before, done = cg.remaining, cg.iterations
            cg.iterate(target, min(allowed, done + window))
            if cg.iterations == done:
                break
            self.rate = (cg.remaining / before) ** (1 / (cg.iterations - done))
        self.iterations += cg.iterations
        self.remaining = cg.remaining
        return cg.remaining <= target

    def _refine(self, precondition: Preconditioner) -> None:
        """Iterative refinement: each pass solves for the true residual of the solution so far, which has two terms.

        The energy norm all but ignores poor conductors, and in good ones a flux is a tiny difference times a huge κ.
        So the target is an error that is small even as a flux in the best conductor, beside the flux in the poorest.
        """
        system = self._system
        xp, ranks = system.matrix.backend.xp, system.matrix.halo.ranks
        tolerance = max(self._goal.tolerance, _PASS_TOLERANCE)
        for number in range(_MOST_PASSES):
            size = ranks.max(xp.abs(self.solution.refreshed(system.matrix.halo).leading).max())
            target = 10 * tolerance * size * system.softest / math.sqrt(system.stiffest)
            correction = xp.zeros(system.matrix.size)
            cg = self._start(precondition, correction, system.matrix)
            passed = self._iterate(cg, max(target, tolerance * cg.initial))
            if not math.isnan(cg.remaining):
                self.solution = self.solution.plus(correction)
            if cg.remaining <= target:
                moved = xp.abs(correction)
                if number >= _USUAL_PASSES:  # the multiplier on a thin cell's short edge moves with each rounding
                    moved *= system.matrix.firmness
                self.converged = ranks.max(moved.max()) <= max(_SETTLED, tolerance) * size
            if self.converged or not passed:
                return
