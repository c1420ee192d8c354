"""gpuvem's side of each comparison. It keeps to what the last release has too, so that both can run it."""

import pyamg  # noqa: F401  (loading a library is not timed, on either side)

import gpuvem as gv
from benchmarks import inputs
from benchmarks.harness import Result, timed
from benchmarks.inputs import SINE, TOLERANCE
from gpuvem._timing import phase, recording


def solve(kind: str, n: int, refinements: int, degree: int, mixed: bool = False, **options: str) -> Result:
    """From the coarse mesh's arrays to all degrees of freedom: checks and refinement are included."""
    arrays = inputs.coarse_arrays(kind, n)

    def work() -> gv.Solution | gv.MixedSolution:
        with phase("mesh"):
            mesh = inputs.refined(gv.Mesh(*arrays), refinements)
        with phase("other"):
            return (gv.solve_mixed if mixed else gv.solve)(mesh, SINE, degree, solver_tol=TOLERANCE, **options)

    with recording() as phases:
        u, result = timed(work)
    with recording() as afterwards:
        error = u.flux_error() if mixed else u.energy_error()
    result |= {"phases": phases, "projection": afterwards["projection"]}
    return result | {"error": error, "unknowns": u.n_dofs, "iterations": u.report.iterations}


def study(kind: str, n: int, levels: int, degree: int, estimators: list[str]) -> Result:
    """`kind` may also be a mesh file."""
    if "." in kind:
        mesh = gv.read_mesh(kind)
    else:
        mesh = gv.meshes.square(n, kind) if kind == "voronoi" else gv.Mesh(*inputs.coarse_arrays(kind, n))
    with recording() as phases, phase("other"):
        history, result = timed(gv.study, mesh, SINE, degree, levels, estimators)
    last = history.rows[-1]
    return result | {"unknowns": last["n_dofs"], "error": last["energy_error"], "phases": phases, "rows": history.rows}


def adapt(case: str, max_dofs: int) -> Result:
    own = gv.gallery.get(case)
    return timed(gv.adapt, own.mesh, own.problem, max_dofs=max_dofs)[1]
