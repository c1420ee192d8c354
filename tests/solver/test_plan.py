"""What the plan chooses on the meshes that users bring. A lost fast path shows here, with no timing."""

from dataclasses import replace

import numpy as np
import pytest

import gpuvem as gv
from gpuvem._facade import inner
from gpuvem.kernels import engines
from gpuvem.methods.system import facts_of
from gpuvem.solver.memory import solve_bytes
from gpuvem.solver.plan import choose_plan
from gpuvem.space.workload import Workload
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
    mesh = refined(on_backend(random_voronoi(40)), 3)
    text = str(gv.solve_mixed(mesh, SINE, 2, solver="multigrid").report.plan)
    assert "multigrid CG" in text and "on lines" in text and "abandoned" not in text
    assert f"level 1: {3 * mesh.n_edges:>11,}  skeleton" in text and "vertices of ancestor 1" in text
    assert str(gv.solve(gv.meshes.square(4), SINE).report.plan) == "direct solve for 9 unknowns"


def test_kernels_go_by_the_whole_run(monkeypatch):
    monkeypatch.setattr(engines, "FEWEST_CELLS", 20)
    monkeypatch.setattr(engines, "BREAK_EVEN_CELLS", 100)
    monkeypatch.setattr(engines, "_SHARE_ON_A_GPU", 1)
    monkeypatch.setattr("gpuvem.space.batches.PADDING_ALLOWANCE", 0)
    meshes = [gv.meshes.square(n, "voronoi") for n in (9, 10, 11)]
    assert not gv.solve(meshes[-1], SINE).report.kernels
    assert gv.study(meshes, SINE, estimators=()).solution.report.kernels
    assert [Workload.of_refinement(level, 3).cells_like(4**level) for level in (1, 2, 3)] == [4 + 16 + 64] * 3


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
@pytest.mark.parametrize("gap", [1e-3, 1e-5])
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
    # Such a multiplier is 1/gap times too large, so rounding changes the error by a share of about ε/gap².
    assert found.report.iterations <= 40 and found.flux_error() == pytest.approx(expected, rel=1e-14 / gap**2 + 1e-7)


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
