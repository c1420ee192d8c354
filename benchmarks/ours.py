"""gpuvem's side of each comparison."""

import gpuvem as gv
from benchmarks import inputs
from benchmarks.harness import Result, timed
from benchmarks.inputs import SINE, TOLERANCE
from gpuvem._timing import phase, recording
from gpuvem.discretization.mixed import MixedAssembly
from gpuvem.discretization.primal import PrimalAssembly
from gpuvem.discretization.setting import Setting
from gpuvem.discretization.space import Options


def solve(kind: str, n: int, refinements: int, degree: int, mixed: bool = False) -> Result:
    """From the coarse mesh's arrays to all degrees of freedom: checks and refinement are included."""
    arrays = inputs.coarse_arrays(kind, n)

    def work() -> gv.Solution | gv.MixedSolution:
        with phase("mesh"):
            mesh = inputs.refined(gv.Mesh(*arrays), refinements)
        with phase("other"):
            return (gv.solve_mixed if mixed else gv.solve)(mesh, SINE, degree, solver_tol=TOLERANCE)

    with recording() as phases:
        u, result = timed(work)
    error = u.flux_error() if mixed else u.energy_error()
    return result | {"error": error, "unknowns": u.n_dofs, "iterations": u.report.iterations, "phases": phases}


def _assembled(mesh: gv.Mesh, degree: int, mixed: bool) -> tuple:
    setting = Setting.checked(mesh, SINE, degree, Options(), "auto")
    with setting.space.backend.running("assembling"):
        return (MixedAssembly if mixed else PrimalAssembly)(setting).system.assemble()


def assemble(n: int, degree: int, mixed: bool) -> Result:
    """Local matrices, their condensation or hybridisation, the global matrix and the load."""
    return timed(_assembled, inputs.voronoi(n), degree, mixed)[1]


def voronoi_error(n: int, degree: int, mixed: bool) -> Result:
    mesh = inputs.voronoi(n)
    return {
        "error": gv.solve_mixed(mesh, SINE, degree).flux_error()
        if mixed
        else gv.solve(mesh, SINE, degree).energy_error()
    }


def matrix_vector(kind: str, n: int, refinements: int, degree: int) -> Result:
    """One product with the assembled matrix."""
    matrix, rhs = _assembled(inputs.refined(gv.Mesh(*inputs.coarse_arrays(kind, n)), refinements), degree, False)
    return {"seconds": sorted(timed(lambda: matrix @ rhs)[1]["seconds"] for _ in range(11))[5]}


def study(kind: str, n: int, levels: int, degree: int, estimators: list[str]) -> Result:
    mesh = gv.Mesh(*inputs.coarse_arrays(kind, n))
    with recording() as phases, phase("other"):
        history, result = timed(gv.study, mesh, SINE, degree, levels, estimators)
    return result | {
        "unknowns": history.rows[-1]["n_dofs"],
        "error": history.rows[-1]["energy_error"],
        "phases": phases,
    }
