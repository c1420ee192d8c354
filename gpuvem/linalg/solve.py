"""Solving one system, directly or by multigrid CG, and never returning an unconverged answer."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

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
_DIRECT_ITERATIONS = 50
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


def solve_iteratively(
    system: LinearSystem, hierarchy: Hierarchy, tolerance: float, may_fall_back: bool
) -> tuple[TwoTerms, Report]:
    backend = system.matrix.backend
    with phase("multigrid set-up"):
        precondition = multigrid(system.matrix, hierarchy)
    with phase("CG"):
        solution, cg = _by_cg(system, precondition, tolerance)
    reduction = cg.remaining and cg.remaining / cg.initial
    if reduction <= tolerance:
        report = Report("multigrid", backend.describe(), system.n_unknowns, cg.iterations, reduction, cg.remaining)
        return solution, report
    if may_fall_back and system.n_unknowns <= _FALLBACK_FACTOR * backend.direct_limit:
        del precondition, cg
        return solve_directly(system)
    ending = "broke down" if math.isnan(reduction) else f"reached {reduction:.1e} of {tolerance:.1e}"
    raise GpuvemError(
        f"multigrid CG did not converge: it {ending} after {cg.iterations} iterations. "
        'Look for very thin cells with mesh.quality(), or use solver="direct"'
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
        solution, cg = _by_cg(system, precondition, _DIRECT_TOLERANCE, _DIRECT_ITERATIONS)
    error = math.nan
    if cg.remaining <= _DIRECT_TOLERANCE * cg.initial:
        scale = xp.sqrt(xp.abs(assembled.diagonal()))
        defect = float(xp.max(xp.abs(system.residual(solution)[matrix.free]) / scale))
        size = xp.abs(solution.leading).max() * scale + xp.abs(system.loads[matrix.free]) / scale
        error = defect and defect / float(xp.max(size))
    if not error <= _BACKWARD_ERROR:
        raise GpuvemError(f"the direct solve failed (backward error {error:.1e}): the matrix is numerically singular")
    return solution, Report("direct", backend.describe(), system.n_unknowns, residual=error)


def _by_cg(
    system: LinearSystem, precondition: Callable[[Array], Array], tolerance: float, most_iterations: int | None = None
) -> tuple[TwoTerms, ConjugateGradients]:
    start = system.lifted()
    cg = ConjugateGradients(system.matrix, system.residual(start), precondition)
    cg.iterate(tolerance * cg.initial, most_iterations)
    return TwoTerms(start.leading + cg.solution()), cg
