"""Solving one system, directly or by multigrid CG, and never returning an unconverged answer."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from gpuvem._errors import GpuvemError
from gpuvem._timing import phase
from gpuvem.backend import Array
from gpuvem.linalg import cg
from gpuvem.linalg.iteration import Goal, Iteration, LinearSystem
from gpuvem.linalg.multigrid import Hierarchy, Preconditioner, multigrid, on_free_nodes
from gpuvem.linalg.two_terms import TwoTerms

SOLVERS = ("auto", "direct", "multigrid")
_FALLBACK_FACTOR = 50  # times the direct limit, up to which "auto" factorises what CG could not solve
_DIRECT_TOLERANCE = 1e-14
_DIRECT_ITERATIONS = 200
_BACKWARD_ERROR = 1e-10  # beyond which a direct solve has failed
# A hierarchy that gains less than a digit in seven iterations makes way for the next. The best one then finishes.
_PATIENCE = 20, 0.72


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
    coarsening : "geometric", "classical", or None for a direct solve
        Whether multigrid's coarse spaces came from the mesh, or followed the matrix by classical AMG.
    """

    solver: str
    device: str
    n_unknowns: int
    iterations: int = 0
    residual: float = 0.0
    algebraic_error: float = field(default=0.0, repr=False)
    kernels: bool = False
    coarsening: str | None = None


def solve_iteratively(
    system: LinearSystem,
    hierarchies: Sequence[Callable[[], Hierarchy]],
    goal: Goal,
    start: Array | None = None,
    may_fall_back: bool = False,
    causes: Callable[[], list[str]] = list,
) -> tuple[TwoTerms, Report]:
    """`hierarchies` build the candidates, the most promising first. `causes` may explain a failure."""
    backend = system.matrix.backend
    iteration = Iteration(system, goal, start)
    best: tuple[float, str, Preconditioner] | None = None
    for build in hierarchies:
        with phase("multigrid set-up"):
            hierarchy = build()
            coarsening, precondition = hierarchy.coarsening, multigrid(hierarchy)
            del hierarchy
        with phase("CG"):
            iteration.run(precondition, cg.MAX_ITERATIONS - iteration.iterations, _PATIENCE)
        if iteration.converged:
            break
        if math.isnan(iteration.remaining):  # its last steps are not to be trusted
            iteration = Iteration(system, goal)
        elif best is None or iteration.rate < best[0]:
            best = iteration.rate, coarsening, precondition
    if best is not None and not iteration.converged:
        _, coarsening, precondition = best
        with phase("CG"):
            iteration.run(precondition, cg.MAX_ITERATIONS - iteration.iterations)

    if iteration.converged:
        details = iteration.iterations, iteration.reduction, iteration.remaining
        return iteration.solution, Report(
            "multigrid", backend.describe(), system.n_unknowns, *details, coarsening=coarsening
        )
    if may_fall_back and system.n_unknowns <= _FALLBACK_FACTOR * backend.direct_limit:
        del precondition, best
        return solve_directly(system, causes)
    ending = "broke down"
    if math.isfinite(iteration.remaining):
        ending = f"reduced the residual by only {iteration.reduction:.1e} in {iteration.iterations} iterations"
    raise GpuvemError(f'multigrid CG did not converge: it {ending}. {_explanation(causes())}; try solver="direct"')


def solve_directly(system: LinearSystem, causes: Callable[[], list[str]] = list) -> tuple[TwoTerms, Report]:
    """The factorisation is of the rounded, assembled matrix, so it serves as CG's preconditioner for the true one."""
    matrix = system.matrix
    backend = matrix.backend
    xp = backend.xp
    iteration = Iteration(system, Goal(_DIRECT_TOLERANCE))
    if system.n_unknowns == 0:
        return iteration.solution, Report("direct", backend.describe(), 0)
    with phase("assembly"):
        assembled = matrix.assembled()
    with phase("direct solve"):
        iteration.run(on_free_nodes(matrix, backend.factorize(assembled)), _DIRECT_ITERATIONS)
    error = math.nan
    if iteration.converged:
        scale = xp.sqrt(xp.abs(assembled.diagonal()))
        defect = float(xp.max(xp.abs(system.residual(iteration.solution)[matrix.free]) / scale))
        size = xp.abs(iteration.solution.leading).max() * scale + xp.abs(system.loads[matrix.free]) / scale
        error = defect and defect / float(xp.max(size))
    if not error <= _BACKWARD_ERROR:
        raise GpuvemError(f"the direct solve failed: the matrix is numerically singular. {_explanation(causes())}")
    return iteration.solution, Report("direct", backend.describe(), system.n_unknowns, residual=error)


def _explanation(causes: Sequence[str]) -> str:
    return f"The likely cause is {', or '.join(causes)}" if causes else "Look for distorted cells with mesh.quality()"
