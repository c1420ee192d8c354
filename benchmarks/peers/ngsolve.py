"""NGSolve: compiled finite elements, with static condensation wherever there is something to condense."""

import os

import netgen.meshing
import ngsolve as ng
import numpy as np

from benchmarks import inputs
from benchmarks.harness import Result, timed

SOURCE = 2 * np.pi**2 * ng.sin(np.pi * ng.x) * ng.sin(np.pi * ng.y)
GRADIENT = np.pi * ng.CF((ng.cos(np.pi * ng.x) * ng.sin(np.pi * ng.y), ng.sin(np.pi * ng.x) * ng.cos(np.pi * ng.y)))


def solve(
    kind: str, n: int, refinements: int, degree: int, solver: str, triangles: bool = False, mixed: bool = False
) -> Result:
    """From the fine mesh's arrays to all degrees of freedom. `solver` is "cholesky", "h1amg" or "bddc"."""
    arrays = inputs.fine_arrays(kind, n, refinements, triangles)
    ng.SetNumThreads(int(os.environ["OMP_NUM_THREADS"]))
    with ng.TaskManager():
        solution, result = timed(_solve, arrays, degree, solver, mixed)
        defect = (solution.components[0] if mixed else ng.grad(solution)) - GRADIENT
        error = _norm(defect, solution.space.mesh, degree)
    element = "BDM" if mixed else "PQ"[arrays[1].shape[1] == 4]
    return result | {"error": error, "unknowns": solution.space.ndof, "method": f"{element}{degree}, {solver}"}


def multigrid(kind: str, n: int, refinements: int, degree: int) -> Result:
    """From the coarse mesh's arrays. NGSolve's geometric multigrid needs triangles, and a matrix on each level."""
    arrays = inputs.fine_arrays(kind, n, 0, triangles=True)
    ng.SetNumThreads(int(os.environ["OMP_NUM_THREADS"]))

    def work() -> ng.GridFunction:
        mesh = _mesh(*arrays)
        space, form, load = _primal_forms(mesh, degree, condense=False)
        cycle = ng.Preconditioner(form, "multigrid")
        form.Assemble()
        for _ in range(refinements):
            mesh.Refine()
            space.Update()
            form.Assemble()
        solution = ng.GridFunction(space)
        inverse = ng.solvers.CGSolver(form.mat, cycle.mat, tol=inputs.TOLERANCE, maxiter=500)
        solution.vec.data = inverse * load.Assemble().vec
        return solution

    solution, result = timed(work)
    error = _norm(ng.grad(solution) - GRADIENT, solution.space.mesh, degree)
    return result | {"error": error, "unknowns": solution.space.ndof, "method": f"P{degree}, multigrid"}


def _norm(field: ng.CoefficientFunction, mesh: ng.Mesh, degree: int) -> float:
    return ng.Integrate(field * field, mesh, order=2 * degree + 2) ** 0.5


def _mesh(points: np.ndarray, cells: np.ndarray, boundary: np.ndarray) -> ng.Mesh:
    mesh = netgen.meshing.Mesh(dim=2)
    mesh.AddPoints(np.pad(points, ((0, 0), (0, 1))))
    for dimension, name, elements in ((2, "inside", cells), (1, "wall", boundary)):
        region = mesh.AddRegion(name, dim=dimension)
        mesh.AddElements(dim=dimension, index=region, data=np.ascontiguousarray(elements, dtype=np.int32), base=0)
    return ng.Mesh(mesh)


def _primal_forms(mesh: ng.Mesh, degree: int, condense: bool) -> tuple:
    space = ng.H1(mesh, order=degree, dirichlet="wall")
    trial, test = space.TnT()
    stiffness = ng.BilinearForm(ng.grad(trial) * ng.grad(test) * ng.dx, symmetric=True, condense=condense)
    return space, stiffness, ng.LinearForm(SOURCE * test * ng.dx)


def _hybrid_forms(mesh: ng.Mesh, degree: int) -> tuple:
    space = ng.HDiv(mesh, order=degree, discontinuous=True) * ng.L2(mesh, order=degree - 1)
    space *= ng.FacetFESpace(mesh, order=degree, dirichlet="wall")
    (flux, pressure, trace), (test_flux, test_pressure, test_trace) = space.TnT()
    normal = ng.specialcf.normal(2)
    inside = flux * test_flux + ng.div(flux) * test_pressure + ng.div(test_flux) * pressure
    on_edges = flux * normal * test_trace + test_flux * normal * trace
    form = ng.BilinearForm(on_edges * ng.dx(element_boundary=True) - inside * ng.dx, condense=True)
    return space, form, ng.LinearForm(SOURCE * test_pressure * ng.dx)


def _solve(arrays: tuple, degree: int, solver: str, mixed: bool) -> ng.GridFunction:
    mesh = _mesh(*arrays)
    condense = mixed or degree >= (2 if arrays[1].shape[1] == 4 else 3)
    space, form, load = _hybrid_forms(mesh, degree) if mixed else _primal_forms(mesh, degree, condense)
    if solver != "cholesky":
        preconditioner = ng.Preconditioner(form, solver, **({"coarsetype": "h1amg"} if solver == "bddc" else {}))
    form.Assemble()
    rhs = load.Assemble().vec
    if solver == "cholesky":
        inverse = form.mat.Inverse(space.FreeDofs(condense), inverse="sparsecholesky")
    else:
        inverse = ng.solvers.CGSolver(form.mat, preconditioner.mat, tol=inputs.TOLERANCE, maxiter=500)
    solution = ng.GridFunction(space)
    if condense:
        rhs.data += form.harmonic_extension_trans * rhs
    solution.vec.data = inverse * rhs
    if condense:
        solution.vec.data += form.harmonic_extension * solution.vec
        solution.vec.data += form.inner_solve * rhs
    return solution
