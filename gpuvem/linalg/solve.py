"""Solving one system, directly or by multigrid CG, and never returning an unconverged answer."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from gpuvem._errors import GpuvemError
from gpuvem._timing import phase
from gpuvem.backend import Array
from gpuvem.linalg.cg import ConjugateGradients
from gpuvem.linalg.local import LocalSum
from gpuvem.linalg.multigrid import Hierarchy, multigrid, on_free_nodes
from gpuvem.linalg.two_terms import TwoTerms

SOLVERS = ("auto", "direct", "multigrid")
_FALLBACK_FACTOR = 50  # times the direct limit, up to which "auto" factorises what CG could not solve
_DIRECT_TOLERANCE = 1e-14
_DIRECT_ITERATIONS = 200
HIGH_CONTRAST = 1e3  # from which the solution is refined, in two terms
_MOST_PASSES = 8
_PASS_TOLERANCE = 1e-11  # CG's own residual is trusted for so many digits
_SETTLED = 1e-7  # of the solution: a correction whose own rounding is far below what is wanted
_BACKWARD_ERROR = 1e-10  # beyond which a direct solve has failed


@dataclass(frozen=True)
class Report:
    """How a system was solved.

    Attributes
    ----------
    solver : "direct" or "multigrid"
    device : str
    n_unknowns : int
        Of the global system, after condensation and boundary conditions.
    iterations : int
        Of CG; 0 for a direct solve.
    residual : float
        Relative: in the preconditioner's norm for CG, the backward error for a direct solve.
    algebraic_error : float
        An estimate, in the energy norm, of what stopping CG left; 0 for a direct solve.
    kernels : bool
        Whether compiled kernels computed the cells' matrices, or some of them.
    """

    solver: str
    device: str
    n_unknowns: int
    iterations: int = 0
    residual: float = 0.0
    algebraic_error: float = field(default=0.0, repr=False)
    kernels: bool = False


@dataclass(frozen=True)
class LinearSystem:
    matrix: LocalSum
    loads: Array  # at all nodes
    prescribed: Array  # the values at the matrix's fixed nodes
    softest: float = 1.0  # the range of the coefficient that the local matrices are scaled by
    stiffest: float = 1.0

    @property
    def contrast(self) -> float:
        return self.stiffest / self.softest

    @property
    def n_unknowns(self) -> int:
        return self.matrix.size - len(self.matrix.fixed)

    def lifted(self) -> TwoTerms:
        """The prescribed values, and zero elsewhere."""
        values = self.matrix.backend.xp.zeros(self.matrix.size)
        values[self.matrix.fixed] = self.prescribed
        return TwoTerms(values)

    def residual(self, values: TwoTerms) -> Array:
        xp = self.matrix.backend.xp
        residual = self.matrix.product(values)
        xp.subtract(self.loads, residual, out=residual)
        residual[self.matrix.fixed] = 0
        if not bool(xp.all(xp.isfinite(residual))):
            raise GpuvemError("the right-hand side is not finite: the data are too large for floating point")
        return residual


class _Outcome(NamedTuple):
    solution: TwoTerms
    iterations: int
    reduction: float  # of the residual, in the preconditioner's norm
    remaining: float
    converged: bool


def solve_iteratively(
    system: LinearSystem, hierarchy: Hierarchy, tolerance: float, may_fall_back: bool
) -> tuple[TwoTerms, Report]:
    backend = system.matrix.backend
    with phase("multigrid set-up"):
        precondition = multigrid(system.matrix, hierarchy)
    with phase("CG"):
        outcome = _by_cg(system, precondition, tolerance)
    if outcome.converged:
        details = outcome.iterations, outcome.reduction, outcome.remaining
        return outcome.solution, Report("multigrid", backend.describe(), system.n_unknowns, *details)
    if may_fall_back and system.n_unknowns <= _FALLBACK_FACTOR * backend.direct_limit:
        del precondition, outcome
        return solve_directly(system)
    ending = "broke down" if math.isnan(outcome.reduction) else f"reached {outcome.reduction:.1e} of {tolerance:.1e}"
    raise GpuvemError(
        f"multigrid CG did not converge: it {ending} after {outcome.iterations} iterations. "
        f'{_likely_cause(system)}, or use solver="direct"'
    )


def solve_directly(system: LinearSystem) -> tuple[TwoTerms, Report]:
    """The factorisation is of the rounded, assembled matrix, so it serves as CG's preconditioner for the true one."""
    matrix = system.matrix
    backend = matrix.backend
    xp = backend.xp
    if system.n_unknowns == 0:
        return system.lifted(), Report("direct", backend.describe(), 0)
    with phase("assembly"):
        assembled = matrix.assembled()
    with phase("direct solve"):
        precondition = on_free_nodes(matrix, backend.factorize(assembled))
        outcome = _by_cg(system, precondition, _DIRECT_TOLERANCE, _DIRECT_ITERATIONS)
    error = math.nan
    if outcome.converged:
        scale = xp.sqrt(xp.abs(assembled.diagonal()))
        defect = float(xp.max(xp.abs(system.residual(outcome.solution)[matrix.free]) / scale))
        size = xp.abs(outcome.solution.leading).max() * scale + xp.abs(system.loads[matrix.free]) / scale
        error = defect and defect / float(xp.max(size))
    if not error <= _BACKWARD_ERROR:
        raise GpuvemError(f"the direct solve failed: the matrix is numerically singular. {_likely_cause(system)}")
    return outcome.solution, Report("direct", backend.describe(), system.n_unknowns, residual=error)


def _likely_cause(system: LinearSystem) -> str:
    if system.contrast > 1e12:
        return f"The contrast of kappa, {system.contrast:.1e}, is likely beyond floating point: lower it to 1e12"
    return "Look for very thin cells with mesh.quality()"


def _by_cg(
    system: LinearSystem, precondition: Callable[[Array], Array], tolerance: float, most_iterations: int | None = None
) -> _Outcome:
    if system.contrast > HIGH_CONTRAST:
        return _refined(system, precondition, tolerance, most_iterations)
    start = system.lifted()
    cg = ConjugateGradients(system.matrix, system.residual(start), precondition)
    converged = cg.iterate(tolerance * cg.initial, most_iterations)
    reduction = cg.remaining and cg.remaining / cg.initial
    return _Outcome(TwoTerms(start.leading + cg.solution()), cg.iterations, reduction, cg.remaining, converged)


def _refined(
    system: LinearSystem, precondition: Callable[[Array], Array], tolerance: float, most_iterations: int | None
) -> _Outcome:
    """Iterative refinement: each pass solves for the true residual of the solution so far, which has two terms.

    The energy norm all but ignores poor conductors, and in good ones a flux is a tiny difference times a huge κ.
    So the target is an error that is small even as a flux in the best conductor, beside the flux in the poorest.
    """
    xp = system.matrix.backend.xp
    tolerance = max(tolerance, _PASS_TOLERANCE)
    solution = system.lifted()
    iterations = 0
    initial = size = 0.0
    for _ in range(_MOST_PASSES):
        cg = ConjugateGradients(system.matrix, system.residual(solution), precondition)
        initial = initial or cg.initial
        target = 10 * tolerance * size * system.softest / math.sqrt(system.stiffest)
        passed = cg.iterate(max(target, tolerance * cg.initial), most_iterations)
        iterations += cg.iterations
        correction = cg.solution()
        solution = solution.plus(correction)
        size = float(xp.abs(solution.leading).max())
        settled = cg.remaining <= target and float(xp.abs(correction).max()) <= max(_SETTLED, tolerance) * size
        if settled or not passed:
            break
    return _Outcome(solution, iterations, cg.remaining and cg.remaining / initial, cg.remaining, settled)
