"""The two solves that users call."""

from typing import Any

from gpuvem._errors import GpuvemError
from gpuvem._facade import wrap
from gpuvem.mesh.mesh import Mesh
from gpuvem.methods.discretization import Discretization
from gpuvem.methods.mixed import solve_hybridized
from gpuvem.methods.options import Options, StabilizationChoice
from gpuvem.methods.primal import solve_primal
from gpuvem.methods.solutions import MixedSolution, Solution
from gpuvem.problem.problem import Problem


def solve(
    mesh: Mesh,
    problem: Problem,
    degree: Any = 1,
    *,
    formulation: str = "auto",
    stabilization: StabilizationChoice = "drecipe",
    basis: str = "orthonormal",
    solver: str = "auto",
    solver_tol: float | None = None,
    backend: str = "auto",
) -> Solution:
    """Solve with primal virtual elements.

    Parameters
    ----------
    mesh : Mesh
    problem : Problem
    degree : int, or one int a cell
        From 1 to 16.
    formulation : "auto", "paper" or "enhanced"
        "paper" takes κ constant in each cell, and has a load of lower order. "enhanced" integrates κ inside the cells,
        and has the full L² rate. "auto" takes "paper" unless κ varies inside cells, or the problem has a reaction,
        a Robin condition, wells, or Dirichlet data on a curve.
    stabilization : "drecipe", "theoretical", "dofi" or a function
        "dofi" weighs each degree of freedom by κ, and "drecipe" by at least its consistency energy.
        "theoretical" takes norms on the boundary and inside. A function gets each `CellBatch` of the space, and
        returns weights, `(cells, dofs)`, or matrices, `(cells, dofs, dofs)`, for κ = 1; they act on (I - Π∇)u.
    basis : "orthonormal" or "monomial"
        The polynomials that define the moments inside a cell.
    solver : "auto", "direct" or "multigrid"
        "auto" factorises small systems.
    solver_tol : float, optional
        By how much CG reduces the residual. By default 1e-10, or less where the discretisation may be as accurate.
    backend : "auto", "numpy" or "cupy"
        "auto" takes a GPU if one works.

    Examples
    --------
    >>> import gpuvem as gv
    >>> u = solve(gv.meshes.square(4), gv.Problem(source=1.0), degree=4)
    >>> print(f"{u(0.5, 0.5):.4f}")
    0.0737
    """
    options = Options(stabilization, basis, solver, solver_tol, formulation)
    return wrap(Solution, solve_primal(Discretization.checked(mesh, problem, degree, options, backend)))


def solve_mixed(
    mesh: Mesh,
    problem: Problem,
    degree: Any = 1,
    *,
    formulation: str = "auto",
    stabilization: str = "drecipe",
    basis: str = "orthonormal",
    solver: str = "auto",
    solver_tol: float | None = None,
    backend: str = "auto",
) -> MixedSolution:
    """Solve for the flux σ = -κ∇u with mixed virtual elements.

    Parameters
    ----------
    mesh : Mesh
    problem : Problem
    degree : int, or one int a cell
        From 1 to 16: that of the normal flux on the edges.
    stabilization : "drecipe", "theoretical" or "dofi"
        "dofi" weighs each degree of freedom by h²/κ, and "drecipe" by at least its consistency energy.
    formulation, basis, solver, solver_tol, backend
        As for `solve`. The basis does not change a mixed solution.
    """
    if callable(stabilization):
        raise GpuvemError("a stabilization function applies to the primal method; name one for solve_mixed")
    options = Options(stabilization, basis, solver, solver_tol, formulation)
    return wrap(MixedSolution, solve_hybridized(Discretization.checked(mesh, problem, degree, options, backend)))
