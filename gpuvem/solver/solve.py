"""Solving one system, directly or by multigrid CG, and never returning an unconverged answer."""

import math
from dataclasses import dataclass, field, replace

from gpuvem._errors import GpuvemError, warn
from gpuvem._lazy import lazy
from gpuvem._timing import phase
from gpuvem.backend import Array
from gpuvem.linalg import cg
from gpuvem.linalg.double_double import DoubleDouble
from gpuvem.linalg.iteration import Correction, Iteration, LinearSystem, Rounded, StoppingRule
from gpuvem.linalg.local import LocalSum
from gpuvem.linalg.multigrid import Multigrid, Preconditioner, on_free_nodes
from gpuvem.solver.levels import build_multigrid
from gpuvem.solver.plan import Cycle, Plan
from gpuvem.solver.skeleton import Skeleton

_DIRECT_TOLERANCE = 1e-14  # CG polishes a direct solve to this
_DIRECT_ITERATIONS = 200
_BACKWARD_ERROR = 1e-10  # beyond which a direct solve has failed
# A cycle that gains less than a digit in seven iterations makes way for the next. The best one then finishes.
_PATIENCE = 20, 0.72
_TROUBLING_CONTRAST = 1e6  # a message names this or the next as the likely cause of a failure
_TROUBLING_STRETCH = 30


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
    coarsening : "geometric", "classical", "strips", or None for a direct solve
        Whether multigrid's coarse spaces came from the mesh and from aggregation, or followed the matrix by
        classical AMG; or whether factorised strips did the work that no coarse space could.
    plan
        Prints the solver, its smoother and its levels, and anything that was tried first and abandoned.
    """

    solver: str
    device: str
    n_unknowns: int
    iterations: int = 0
    residual: float = 0.0
    algebraic_error: float = field(default=0.0, repr=False)
    kernels: bool = False
    coarsening: str | None = None
    plan: Plan | None = field(default=None, repr=False)


class LinearSolver:
    """A linear solver that follows a plan. What it builds for one right-hand side serves the next."""

    def __init__(self, skeleton: Skeleton, plan: Plan) -> None:
        self.skeleton = skeleton
        self.plan = plan
        self._built: dict[Cycle, Multigrid] = {}

    def solve(
        self, system: LinearSystem, error: float | None = None, start: Array | None = None
    ) -> tuple[DoubleDouble, Report]:
        """Solve by CG from `start`. Given an `error` in the energy norm, it stops there and not at the tolerance."""
        if not self.plan.cycles:
            return self._solve_directly(system)
        iteration = self._iterate(system, StoppingRule(self.plan.tolerance, error), start)
        if iteration.converged:
            return iteration.solution, self._report_of(iteration)
        failure = f"multigrid CG did not converge: it {_ending(iteration)}. {self._explanation(system)}"
        if not self.plan.may_factorize:
            where = " in one process" * (system.matrix.halo.ranks.size > 1)
            raise GpuvemError(f'{failure}; try solver="direct"{where}')
        warn(f'{failure}. The system is factorised instead; solver="direct" does that at once')
        self._built.clear()
        self.plan = Plan(self.plan.n_unknowns, abandoned=self.plan.abandoned)
        return self._solve_directly(system)

    def correct(
        self, system: Correction, error: float | None, start: Array | None
    ) -> tuple[DoubleDouble, Report, bool]:
        """Go on from `start` by one run of CG in single precision, and say whether that has reached the `error`."""
        iteration = Iteration(system, StoppingRule(self.plan.tolerance, error), start)
        self._run(iteration, self.plan.cycles[0], _PATIENCE)
        return iteration.solution, self._report_of(iteration), iteration.converged

    def vertex_levels(self) -> Multigrid | None:
        """The levels from the vertices down, if a cycle that has them has converged."""
        cycle = next(iter(self.plan.cycles), None)
        if cycle not in self._built or not (cycle.through_vertices or self.skeleton.numbering.per_edge == 0):
            return None
        return replace(self._built[cycle], levels=self._built[cycle].levels[cycle.through_vertices :])

    @lazy
    def _rounded(self) -> LocalSum:
        return self.skeleton.matrix.rounded()

    def _iterate(self, system: LinearSystem, goal: StoppingRule, start: Array | None) -> Iteration:
        """Iterate with each cycle in turn, for as long as it gains well. If none converges so, the best one goes on."""
        iteration = failed = Iteration(system, goal, start)
        rates: dict[Cycle, float] = {}
        for cycle in self.plan.cycles:
            self._run(iteration, cycle, _PATIENCE)
            if iteration.converged:
                return iteration
            self.plan = replace(self.plan, abandoned=(*self.plan.abandoned, f"{cycle}: it {_ending(iteration)}"))
            if math.isnan(iteration.remaining):  # its last steps are not to be trusted
                failed, iteration = iteration, Iteration(system, goal)
            else:
                rates[cycle] = iteration.rate
            best = min(rates, key=rates.__getitem__, default=None)
            self._built = {choice: built for choice, built in self._built.items() if choice == best}
        if best is None:
            return failed
        self._run(iteration, best, None)
        return iteration

    def _run(self, iteration: Iteration, cycle: Cycle, patience: tuple[int, float] | None) -> None:
        if cycle not in self._built:
            with phase("multigrid set-up"):
                self._built[cycle] = build_multigrid(self.skeleton, cycle, lambda: self._rounded)
        with phase("CG"):
            rounded = Rounded(self._rounded, cycle.trusted) if cycle.trusted else None
            iteration.run(self._built[cycle], cg.MAX_ITERATIONS - iteration.iterations, patience, rounded)
        if iteration.converged:
            built = self._built[cycle]
            tops = tuple((level.name, level.smoother.top) for level in built.levels)
            others = (choice for choice in self.plan.cycles if choice != cycle)
            came_of_it = {"levels": built.sizes(), "tops": tops, "reduction": iteration.wanted_reduction}
            self.plan = replace(self.plan, cycles=(cycle, *others), **came_of_it)  # type: ignore[arg-type]

    def _report_of(self, iteration: Iteration) -> Report:
        plan, cycle = self.plan, self.plan.cycles[0]
        return Report(
            "multigrid",
            self.skeleton.matrix.backend.describe(),
            plan.n_unknowns,
            iteration.iterations,
            iteration.reduction,
            iteration.remaining,
            coarsening="strips" if cycle.blocks == "strips" else cycle.coarsening,
            plan=plan,
        )

    @lazy
    def _factors(self) -> Preconditioner:
        """The factors of the rounded, assembled matrix, which serve as CG's preconditioner for the true one."""
        matrix = self.skeleton.matrix
        with phase("assembly"):
            assembled = matrix.assembled()
        with phase("direct solve"):
            return on_free_nodes(matrix, matrix.backend.factorize(assembled))

    def _solve_directly(self, system: LinearSystem) -> tuple[DoubleDouble, Report]:
        matrix = system.matrix
        xp = matrix.backend.xp
        report = Report("direct", matrix.backend.describe(), system.n_unknowns, plan=self.plan)
        iteration = Iteration(system, StoppingRule(_DIRECT_TOLERANCE))
        if system.n_unknowns == 0:
            return iteration.solution, report
        solve = self._factors
        with phase("direct solve"):
            iteration.run(solve, _DIRECT_ITERATIONS)
        error = math.nan
        if iteration.converged:
            scale = xp.sqrt(xp.abs(matrix.diagonal()[matrix.free]))
            defect = float(xp.max(xp.abs(system.residual(iteration.solution)[matrix.free]) / scale))
            size = xp.abs(iteration.solution.leading).max() * scale + xp.abs(system.loads[matrix.free]) / scale
            error = defect and defect / float(xp.max(size))
        if not error <= _BACKWARD_ERROR:
            raise GpuvemError(
                f"the direct solve failed: the matrix is numerically singular. {self._explanation(system)}"
            )
        return iteration.solution, replace(report, residual=error)

    def _explanation(self, system: LinearSystem) -> str:
        """A sentence on what is extreme about this problem, for an error message."""
        kappa = self.skeleton.loop.kappa
        cells = self.skeleton.loop.mesh.cells
        stretch = cells.diameters**2 / cells.areas
        anisotropy = float((2 * kappa.scale / kappa.smallest - 1).max())
        thinnest = int(stretch.argmax())
        coefficients = "kappa" if system.stiffest <= kappa.extremes[1] else "kappa, the reaction and alpha"
        excesses = {
            f"the contrast of {coefficients}, {system.contrast:.1e}": system.contrast / _TROUBLING_CONTRAST,
            f"the anisotropy of kappa, {anisotropy:.1e}": anisotropy / _TROUBLING_STRETCH**2,
            f"thin cells, such as cell {thinnest}": float(stretch[thinnest]) / _TROUBLING_STRETCH,
        }
        causes = [cause for cause in sorted(excesses, key=excesses.__getitem__, reverse=True) if excesses[cause] > 1]
        return (
            f"The likely cause is {', or '.join(causes)}" if causes else "Look for distorted cells with mesh.quality()"
        )


def _ending(iteration: Iteration) -> str:
    if not math.isfinite(iteration.remaining):
        return "broke down"
    return f"reduced the residual by only {iteration.reduction:.1e} in {iteration.iterations} iterations"
