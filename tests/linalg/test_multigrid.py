import numpy as np
import pytest

import gpuvem as gv
from gpuvem.linalg import cg
from gpuvem.linalg.local import LocalSum
from tests.helpers import on_backend, refined

ROUGH = gv.Problem(lambda x, y: np.exp(x) * np.cos(7 * y), dirichlet=lambda x, y: x * y, neumann={"top": 1})


def iterations(solve, mesh, degree, problem=ROUGH):
    return solve(mesh, problem, degree, solver="multigrid", solver_tol=1e-10).report.iterations


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.parametrize(("solve", "limit"), [(gv.solve, 15), (gv.solve_mixed, 35)])
def test_iterations_do_not_grow_on_refined_squares(solve, limit, degree):
    coarse = refined(on_backend(gv.meshes.square(4)), 3)
    counts = [iterations(solve, mesh, degree) for mesh in (coarse, refined(coarse, 2 if degree < 3 else 1))]
    assert counts[1] <= counts[0] + 1 and max(counts) <= limit


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.parametrize(("solve", "limit"), [(gv.solve, 30), (gv.solve_mixed, 70)])
def test_iterations_on_a_refined_voronoi_mesh_with_short_edges(solve, limit, degree):
    mesh = gv.meshes.square(4, "voronoi")
    assert mesh.quality().edge_ratio.min() < 0.03
    assert iterations(solve, refined(on_backend(mesh), 4), degree) <= limit


def test_aggregation_serves_a_mesh_with_no_history():
    assert iterations(gv.solve, gv.meshes.square(100, "triangle"), 1) <= 20


def test_a_contrast_of_a_billion():
    problem = gv.Problem(1, lambda x, y: 1 + 1e9 * ((abs(x - 0.5) < 0.25) & (abs(y - 0.5) < 0.25)))
    assert iterations(gv.solve, refined(gv.meshes.square(4), 4), 2, problem) <= 20


def test_auto_is_direct_only_when_small():
    assert gv.solve(gv.meshes.square(8), ROUGH).report.solver == "direct"
    assert gv.solve(refined(gv.meshes.square(10), 4), ROUGH).report.solver == "multigrid"


def test_a_solve_that_does_not_converge_returns_no_numbers(monkeypatch):
    monkeypatch.setattr(cg, "MAX_ITERATIONS", 2)
    mesh = refined(gv.meshes.square(10), 4)
    with pytest.raises(gv.GpuvemError, match="did not converge"):
        gv.solve(mesh, ROUGH, solver="multigrid")
    assert gv.solve(mesh, ROUGH).report.solver == "direct"


@pytest.mark.parametrize("degree", [2, 3])
def test_shared_matrices_are_applied_without_assembly(degree, monkeypatch):
    mesh, sizes, assembled = refined(gv.meshes.square(4), 3), [], LocalSum.assembled
    monkeypatch.setattr(LocalSum, "assembled", lambda self: sizes.append(self.size) or assembled(self))
    monkeypatch.setenv("GPUVEM_CHUNK_MB", "2")
    found, expected = (
        gv.solve(mesh, ROUGH, degree, solver=solver, solver_tol=1e-12) for solver in ("multigrid", "direct")
    )
    assert sizes[0] == mesh.n_vertices < sizes[1] and len(sizes) == 2 and found.report.iterations <= 10
    np.testing.assert_allclose(gv.to_numpy(found.vertex_values), gv.to_numpy(expected.vertex_values), atol=1e-11)
