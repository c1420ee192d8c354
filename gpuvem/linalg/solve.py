"""Solving one system, directly or by multigrid CG, and never returning an unconverged answer."""

import math
from dataclasses import dataclass, field

from gpuvem._errors import GpuvemError
from gpuvem._timing import phase
from gpuvem.backend import Array, Matrix, backend_of
from gpuvem.linalg.cg import conjugate_gradients
from gpuvem.linalg.multigrid import Hierarchy, Multigrid
from gpuvem.linalg.unassembled import Unassembled, as_operator

SOLVERS = ("auto", "direct", "multigrid")
_FALLBACK_FACTOR = 50  # times the direct limit, up to which "auto" factorises what CG could not solve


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
    """

    solver: str
    device: str
    n_unknowns: int
    iterations: int = 0
    residual: float = 0.0
    algebraic_error: float = field(default=0.0, repr=False)


def solve_iteratively(
    matrix: Matrix | Unassembled, rhs: Array, hierarchy: Hierarchy, tolerance: float, may_fall_back: bool
) -> tuple[Array, Report]:
    backend, size = backend_of(rhs), len(rhs)
    with phase("multigrid set-up"):
        preconditioner = Multigrid(backend, matrix, hierarchy)
    with phase("CG"):
        outcome = conjugate_gradients(as_operator(matrix), rhs, preconditioner, tolerance)
    if outcome.reduction <= tolerance:
        details = outcome.iterations, outcome.reduction, outcome.remaining
        return outcome.solution, Report("multigrid", backend.describe(), size, *details)
    if may_fall_back and size <= _FALLBACK_FACTOR * backend.direct_limit and not isinstance(matrix, Unassembled):
        del preconditioner
        return solve_directly(matrix, rhs)
    ending = "broke down" if math.isnan(outcome.reduction) else f"reached {outcome.reduction:.1e} of {tolerance:.1e}"
    raise GpuvemError(
        f"multigrid CG did not converge: it {ending} after {outcome.iterations} iterations. "
        'Look for very thin cells with mesh.quality(), or use solver="direct"'
    )


def solve_directly(matrix: Matrix, rhs: Array) -> tuple[Array, Report]:
    backend = backend_of(rhs)
    xp = backend.xp
    with phase("direct solve"):
        solution = backend.solve_direct(matrix, rhs)
    scale = xp.sqrt(xp.abs(matrix.diagonal()))
    defect = float(xp.max(xp.abs(rhs - matrix @ solution) / scale))
    error = defect and defect / float(xp.max(xp.abs(solution) * scale + xp.abs(rhs) / scale))
    if not error <= 1e-10:
        raise GpuvemError(f"the direct solve failed (backward error {error:.1e}): the matrix is numerically singular")
    return solution, Report("direct", backend.describe(), len(rhs), residual=error)
