"""What the plan chooses on the meshes that users bring. A lost fast path shows here, with no timing."""

from dataclasses import replace

import numpy as np
import pytest

import gpuvem as gv
from gpuvem._facade import inner
from gpuvem.api.solve import checked_load
from gpuvem.equation.options import Options
from gpuvem.linalg import aggregation
from gpuvem.linalg.patches import PatchMatrices
from gpuvem.methods.mixed import MixedMethod
from gpuvem.methods.primal import PrimalMethod
from gpuvem.methods.system import facts_of
from gpuvem.solver import stars
from gpuvem.solver.flux_stars import star_inverses
from gpuvem.solver.memory import solve_bytes
from gpuvem.solver.plan import choose_plan
from gpuvem.solver.transfers import KeepingOldVertices
from tests.helpers import PUBLIC_MESHES, SINE, moved, needs_public_meshes, on_backend, random_voronoi, refined

ROUGH = gv.Problem(lambda x, y: np.exp(x) * np.cos(7 * y), dirichlet=lambda x, y: x * y)
BOTH = pytest.mark.parametrize("solve", [gv.solve, gv.solve_mixed])


def stretched(mesh):
    return moved(mesh, lambda points: points * [1, 1 / 20])


def large_plan(mesh, flux):
    """For such cells in a study so large that it compiles."""
    facts = facts_of(inner(gv.solve(mesh, SINE, 2)).operator, flux, 10**6)
    facts = replace(facts, compiled=True)
    return facts, choose_plan(facts, "auto")


@pytest.mark.parametrize(
    ("mesh", "blocks", "lines", "n_local"),
    [
        (lambda: refined(gv.meshes.square(2), 2), "edges", False, 2),
        (lambda: refined(gv.meshes.square(2, "chevron"), 2), "edges", False, 0),
        (lambda: refined(random_voronoi(20), 2), "edges", True, 0),
        (lambda: gv.meshes.square(8, "hexagon"), "stars", False, 0),
        (lambda: stretched(gv.meshes.square(6, "voronoi")), "stars", True, 0),
    ],
)
def test_the_first_cycle(mesh, blocks, lines, n_local):
    for flux in (False, True):
        cycle = large_plan(mesh(), flux)[1].cycles[0]
        assert (cycle.blocks, cycle.lines, cycle.n_local_ancestors) == (blocks if flux else "nodes", lines, n_local)
        assert cycle.single_precision and cycle.coarsening == "geometric"


def test_the_memory_model_follows_the_plan():
    facts, plan = large_plan(stretched(gv.meshes.square(8)), True)
    facts = replace(facts, n_cells=10**6 // 6)
    without_lines = replace(plan, cycles=(replace(plan.cycles[0], lines=False),))
    assert (
        solve_bytes(facts, without_lines) < solve_bytes(facts, plan) < solve_bytes(facts, choose_plan(facts, "direct"))
    )


def test_the_plan_prints_what_ran():
    mesh = refined(on_backend(random_voronoi(60)), 3)
    text = str(gv.solve_mixed(mesh, SINE, 2, solver="multigrid").report.plan)
    assert "multigrid CG" in text and "on lines" in text and "abandoned" not in text
    assert f"level 1: {3 * mesh.n_edges:>11,}  skeleton" in text and "vertices of ancestor 1" in text
    assert str(gv.solve(gv.meshes.square(4), SINE).report.plan) == "direct solve for 9 unknowns"


def built_for(mesh, problem, method):
    """The plan of a solve, and the cycle that was built from it."""
    load = checked_load(mesh, problem, 2, Options(solver="multigrid"), "auto")
    solver = method(load.operator)
    plan = solver.solve(load).report.plan
    return plan, solver.system._solver._built[plan.cycles[0]]


@pytest.mark.parametrize("method", [PrimalMethod, MixedMethod])
@pytest.mark.parametrize(
    ("data", "single", "n_local"),
    [({}, True, 2), ({"kappa": 1e-18}, False, 2), ({"robin": {"left": (1.0, 0.0)}}, True, 0)],
    ids=["plain", "tiny kappa", "Robin side"],
)
def test_what_is_built_is_what_the_plan_says(data, single, n_local, method):
    mesh = refined(moved(gv.meshes.square(12), lambda p: p + 0.2 * p * (1 - p) * p[:, ::-1]), 2)
    plan, multigrid = built_for(mesh, gv.Problem(1.0, **data), method)
    cycle = plan.cycles[0]
    assert (cycle.single_precision, cycle.n_local_ancestors) == (single, n_local)
    finest = multigrid.levels[0].smoother.matrix
    finest = getattr(finest, "_local", finest).blocks[0].matrices.others.entries
    assert (finest.dtype == np.float32) == cycle.single_precision
    n_cell_wise = sum(isinstance(level.transfer, KeepingOldVertices) for level in multigrid.levels[1:])
    assert n_cell_wise == cycle.n_local_ancestors


def test_a_study_s_solves_share_their_levels_and_their_eigenvalue_bounds(monkeypatch):
    monkeypatch.setattr("gpuvem.solver.plan._REPRESENTATIVE", 0)
    meshes = [gv.meshes.square(n, "hexagon") for n in (12, 24)]
    history, direct = (gv.study(meshes, SINE, 2, solver=solver) for solver in ("multigrid", "direct"))
    plan = history.solution.report.plan
    assert plan.cycles[0].borrowed and plan.cycles[0].known_tops and not plan.abandoned
    for name in "energy_error", "flux_error", "l2_error", "hypercircle":
        assert history.rows[-1][name] == pytest.approx(direct.rows[-1][name], rel=1e-4)


@pytest.mark.parametrize("data", [{}, {"robin": (3.0, 1.0)}, {"periodic": {("left", "right"): 0.0}}])
def test_stars_summed_by_corners_equal_those_summed_by_nodes(data):
    load = checked_load(gv.meshes.square(5, "voronoi"), gv.Problem(1.0, **data), 2, Options(), "auto")
    method = MixedMethod(load.operator)
    method.solve(load)
    skeleton = method.system._solver.skeleton
    matrix, xp = skeleton.matrix, skeleton.matrix.backend.xp
    patches = PatchMatrices(stars.skeleton_members(skeleton, lines=False, everywhere=True), matrix.size)
    patches.add_local_sum(matrix)
    by_corners = star_inverses(skeleton, xp.ones(len(skeleton.fixed_vertices), dtype=bool), np.float64)
    results = xp.zeros((2, matrix.size))
    for inverses, result in zip((by_corners, patches.inverses(matrix.engine, np.float64)), results):
        for inverse in inverses:
            inverse.adding(xp.sin(xp.arange(matrix.size, dtype=np.float64)), result, [xp.ones(1)])[0]()
    np.testing.assert_allclose(*gv.to_numpy(results), rtol=1e-8, atol=1e-10)


@pytest.mark.host
def test_aggregates_from_an_independent_set_serve_as_well(monkeypatch):
    mesh = gv.meshes.square(40, "voronoi")
    greedy = gv.solve(mesh, SINE, solver="multigrid").report.iterations
    monkeypatch.setattr(aggregation, "_greedy_aggregates", aggregation.independent_aggregates)
    assert gv.solve(mesh, SINE, solver="multigrid").report.iterations <= greedy + 3


@BOTH
@pytest.mark.parametrize("times", [0, 2])
@pytest.mark.parametrize("shape", [lambda mesh: mesh, stretched], ids=["round", "stretched"])
def test_iterations_on_random_voronoi_cells(shape, times, solve):
    mesh = refined(on_backend(shape(random_voronoi(40 if times else 500))), times)
    found, expected = (solve(mesh, ROUGH, 2, solver=own, solver_tol=1e-10) for own in ("multigrid", "direct"))
    assert found.report.iterations <= 40 and not found.report.plan.abandoned
    np.testing.assert_allclose(*(u.flux(*mesh.centroids[::9].T) for u in (found, expected)), rtol=0, atol=1e-6)


@needs_public_meshes
@pytest.mark.host
@BOTH
@pytest.mark.parametrize("name", ["quality_Jenga3_x4.off", "hardcore_kershaw_mesh4_1_1.typ2", "quality_Ulike2.off"])
def test_iterations_on_the_hardest_public_meshes(name, solve):
    report = solve(gv.read_mesh(PUBLIC_MESHES / name), ROUGH, 2, solver="multigrid", solver_tol=1e-10).report
    assert report.iterations <= 40


@pytest.mark.parametrize("kernels", ["never", "always"])
@pytest.mark.parametrize("gap", [1e-3, 1e-5, 1e-7])
def test_a_tiny_first_edge(gap, kernels, monkeypatch):
    """A cell's first row follows from its others, which must not drown a multiplier on a tiny edge."""
    grid = gv.meshes.square(12)
    lower_left = np.array([cell[0] for cell in grid.cells])
    points = np.vstack([grid.points, grid.points[lower_left] + [gap / 12, 0]])
    cells = [[cell[0], grid.n_vertices + k, *cell[1:]] for k, cell in enumerate(grid.cells)]
    for k, cell in enumerate(cells[:-12]):  # the cell above has its new vertex on this one's top
        cell.insert(4, grid.n_vertices + k + 12)
    mesh = gv.Mesh(points, cells)
    expected = gv.solve_mixed(mesh, SINE, solver="direct").flux_error()
    monkeypatch.setenv("GPUVEM_KERNELS", kernels)
    found = gv.solve_mixed(mesh, SINE, solver="multigrid", solver_tol=1e-10)
    assert found.report.iterations <= 40 and found.flux_error() == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("is_refined", [False, True])
def test_a_study_beside_tiny_edges_has_the_rows_of_cells_that_start_at_their_longest(is_refined):
    meshes = [gv.meshes.square(8, "small-edges")]
    for n in 16, 32, 64:
        meshes.append(meshes[-1].refined() if is_refined else gv.meshes.square(n, "small-edges"))
    found = gv.study(meshes[0] if is_refined else meshes, SINE, 2, 4, solver="multigrid").rows[-1]
    points = meshes[-1].points
    lengths = (np.hypot(*(points[np.roll(cell, -1)] - points[cell]).T) for cell in meshes[-1].cells)
    turned = gv.Mesh(points, [np.roll(cell, -own.argmax()) for cell, own in zip(meshes[-1].cells, lengths)])
    expected = gv.solve_mixed(turned, SINE, 2, solver="direct").flux_error()
    assert found["flux_error"] == pytest.approx(expected, rel=1e-4) and found["mixed_iterations"] <= 25


@BOTH
def test_mixed_degrees_on_stretched_cells(solve):
    mesh = stretched(gv.meshes.square(10, "voronoi"))
    degrees = np.random.default_rng(0).integers(1, 5, mesh.n_cells)
    found, expected = (solve(mesh, ROUGH, degrees, solver=own, solver_tol=1e-11) for own in ("multigrid", "direct"))
    assert found.report.iterations <= 40
    np.testing.assert_allclose(*(u.flux(*mesh.centroids.T) for u in (found, expected)), rtol=0, atol=1e-6)


def test_each_mesh_of_a_sequence_starts_from_the_one_before():
    meshes = [gv.meshes.square(n, "voronoi") for n in (12, 24)]
    both, alone, direct = (
        gv.study(own, SINE, 2, solver=solver).rows[-1]
        for own, solver in ((meshes, "multigrid"), (meshes[1:], "multigrid"), (meshes, "direct"))
    )
    assert both["mixed_iterations"] <= 0.6 * alone["mixed_iterations"]
    assert all(both[name] == pytest.approx(direct[name], rel=1e-4) for name in both["rates"])
