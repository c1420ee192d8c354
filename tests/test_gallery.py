"""Each case against its own equation, by finite differences."""

import numpy as np
import pytest

import gpuvem as gv
from gpuvem._facade import inner

CASES = [(name, {}) for name in gv.gallery.names()]
CASES += [("kellogg", {"exponent": 0.1}), ("reentrant", {"angle": 2 * np.pi}), ("reentrant", {"angle": 4.0})]
STEP = 1e-6


def flux(problem, x, y):
    kappa = np.array(problem.kappa(x, y) if callable(problem.kappa) else problem.kappa, dtype=float)
    gradient = np.array(np.broadcast_arrays(*problem.exact.grad_u(x, y), x)[:2])
    return np.einsum("ij...,j...->i...", kappa, gradient) if kappa.ndim > 1 else kappa * gradient


@pytest.mark.host
@pytest.mark.parametrize(("name", "parameters"), CASES)
def test_the_exact_solution_solves_the_problem(name, parameters):
    case = gv.gallery.get(name, **parameters)
    problem, mesh = case.problem, case.mesh.refined().refined()
    (x, y), u = mesh.centroids.T, problem.exact.u
    differences = np.array([u(x + STEP, y) - u(x - STEP, y), u(x, y + STEP) - u(x, y - STEP)]) / (2 * STEP)
    np.testing.assert_allclose(np.broadcast_arrays(*problem.exact.grad_u(x, y), x)[:2], differences, atol=1e-6)

    outflow = flux(problem, x + STEP, y)[0] - flux(problem, x - STEP, y)[0]
    outflow += flux(problem, x, y + STEP)[1] - flux(problem, x, y - STEP)[1]
    source = problem.source(x, y) if callable(problem.source) else problem.source
    np.testing.assert_allclose(-outflow / (2 * STEP) + problem.reaction * u(x, y), source, atol=1e-5, rtol=1e-6)

    edges = inner(mesh).edges
    segments = mesh.points[np.delete(edges.ends, edges.boundary, axis=0)]
    normals = (segments[:, 1] - segments[:, 0])[:, ::-1] * (1, -1)
    sides = [(segments.mean(axis=1) + sign * 1e-10 * normals).T for sign in (1, -1)]
    np.testing.assert_allclose(u(*sides[0]), u(*sides[1]), atol=1e-8)
    np.testing.assert_allclose(*((flux(problem, *side) * normals.T).sum(axis=0) for side in sides), atol=1e-8)


@pytest.mark.parametrize("name", ["fvca5-6", "fvca5-7"])
def test_the_layered_cases_are_patch_tests(name):
    case = gv.gallery.get(name)
    assert gv.solve(case.mesh, case.problem).energy_error() < 1e-12
    assert gv.solve_mixed(case.mesh, case.problem).flux_error() < 1e-12


@pytest.mark.parametrize("name", ["lshape", "slit"])
def test_a_case_names_the_boundary_of_another_mesh(name):
    case = gv.gallery.get(name)
    other = case.on(gv.Mesh(case.mesh.points, case.mesh.cells, weld=False))
    assert gv.solve(other.mesh, other.problem).energy_error() == pytest.approx(
        gv.solve(case.mesh, case.problem).energy_error()
    )


@pytest.mark.parametrize("name", ["sine", "bubble", "peak", "wavefront", "fvca5-1.1", "fvca5-1.2", "fvca5-5", "layer"])
def test_a_dirichlet_case_holds_on_another_domain(name):
    """The command line takes any mesh for a case, so its datum must be its solution's trace everywhere."""
    square = gv.meshes.square(2)
    patch = gv.Mesh(0.2 + 0.1 * square.points, square.cells)
    problem = gv.gallery.get(name).problem
    assert gv.solve(patch, problem, 4)(0.27, 0.24) == pytest.approx(problem.exact.u(0.27, 0.24), abs=1e-3)
