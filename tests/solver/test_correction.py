"""A study's level as one correction in single precision, on the levels that the one below lends."""

from dataclasses import replace

import numpy as np
import pytest

import gpuvem as gv
from gpuvem.linalg.cg import ConjugateGradients
from gpuvem.linalg.local import LocalSum
from gpuvem.methods.system import SkeletonSystem
from gpuvem.solver import plan as planning
from gpuvem.solver.solve import LinearSolver
from tests.helpers import SINE, moved, random_voronoi

COLUMNS = "energy_error", "flux_error", "l2_error", "hypercircle"


def distorted(n):
    mesh = gv.meshes.square(n)
    shifts = np.random.default_rng(0).uniform(-0.25 / n, 0.25 / n, mesh.points.shape)
    return moved(mesh, lambda points: points + shifts * (points > 0) * (points < 1))


def flat(mesh):
    return moved(mesh, lambda points: points * [1, 1 / 500])


@pytest.fixture
def corrections(monkeypatch):
    """Whether each correction in single precision was enough."""
    outcomes, correct = [], SkeletonSystem.correct

    def recorded(*arguments):
        result = correct(*arguments)
        outcomes.append(result[2])
        return result

    monkeypatch.setattr(SkeletonSystem, "correct", recorded)
    return outcomes


def checked_study(meshes, problem, degree=2, levels=None):
    """The history of an iterative study, whose rows are those of direct solves."""
    history, direct = (gv.study(meshes, problem, degree, levels, solver=solver) for solver in ("multigrid", "direct"))
    for row, expected in zip(history.rows, direct.rows):
        assert [row[name] for name in COLUMNS] == pytest.approx([expected[name] for name in COLUMNS], rel=1e-4, abs=0)
    return history


def scaled_sine(size, kappa):
    u, gradient = SINE.exact.u, SINE.exact.grad_u
    exact = gv.Exact(lambda x, y: size * u(x, y), lambda x, y: tuple(size * part for part in gradient(x, y)))
    return gv.Problem(lambda x, y: 2 * np.pi**2 * kappa * size * u(x, y), kappa, exact=exact)


@pytest.mark.parametrize(("size", "kappa"), [(1, 1), (1e-60, 1e12), (1e60, 1e-12)])
def test_one_correction_serves_both_methods_at_any_scale(size, kappa, corrections):
    cycle = checked_study(distorted(6), scaled_sine(size, kappa), levels=3).solution.report.plan.cycles[0]
    assert corrections == [True, True] and cycle.trusted and cycle.lent


@pytest.mark.parametrize("kappa", [1e-40, 1e40])
def test_a_kappa_beyond_single_precision_stays_in_double(kappa, corrections):
    checked_study(distorted(6), scaled_sine(1, kappa), levels=3)
    assert not corrections


def test_a_correction_that_cannot_give_the_digits_goes_on_in_double(corrections, monkeypatch):
    monkeypatch.setattr(planning, "_trusted", lambda facts, cycle: 0.02 * cycle.single_precision)
    monkeypatch.setattr(planning, "_FALLING_ERRORS", 1e-9)
    checked_study(distorted(6), SINE, levels=3)
    assert corrections == [False, False]


def test_a_solve_that_stalls_in_single_precision_keeps_its_tolerance(monkeypatch):
    mesh, rounded = distorted(24), LocalSum.rounded
    expected = gv.solve(mesh, SINE, 2, solver="direct")

    def three_times_too_stiff(matrix):
        return rounded(replace(matrix, blocks=3 * list(matrix.blocks), rounds=None))

    monkeypatch.setattr(
        LinearSolver, "_rounded", property(lambda solver: three_times_too_stiff(solver.skeleton.matrix))
    )
    u = gv.solve(mesh, SINE, 2, solver="multigrid")
    assert u.report.plan.abandoned and not u.report.plan.cycles[0].trusted
    assert u(0.3, 0.6) == pytest.approx(expected(0.3, 0.6), abs=1e-9)


def test_an_unrelated_mesh_borrows_the_levels_below_and_iterates_no_more():
    meshes = [gv.meshes.square(n, "voronoi", seed=n) for n in (12, 24)]
    history = checked_study(meshes, SINE)
    alone = gv.solve(meshes[1], SINE, 2, solver="multigrid", solver_tol=1e-5)
    assert "the levels of the mesh below" in str(history.solution.report.plan)
    assert history.rows[1]["iterations"] <= alone.report.iterations


@pytest.mark.parametrize(
    "meshes",
    [
        lambda: [gv.meshes.square(12, "triangle"), random_voronoi(600), gv.meshes.square(6), distorted(24)],
        lambda: [moved(gv.meshes.square(12), lambda points: points**3), distorted(24)],
        lambda: [flat(gv.meshes.square(n, "voronoi")) for n in (12, 24)],
        lambda: [flat(distorted(n)) for n in (12, 24)],
    ],
    ids=["unrelated", "graded", "stretched Voronoi cells", "stretched quadrilaterals"],
)
def test_any_list_of_meshes_gives_the_rows_of_direct_solves(meshes):
    checked_study(meshes(), SINE)


@pytest.mark.parametrize("kind", ["distorted", "voronoi", "small-edges"])
def test_the_error_that_a_correction_extrapolates_is_no_less_than_a_last_cycle_finds(kind, monkeypatch):
    iterate, ratios = ConjugateGradients.iterate, []

    def confirmed(cg, *arguments):
        is_done, energy = iterate(cg, *arguments), cg._energy
        if is_done and cg.remaining != cg._root(energy):
            ratios.append(cg._root(cg._matrix.dot(cg._precondition(cg._residual), cg._residual)) / cg.remaining)
        return is_done

    monkeypatch.setattr(ConjugateGradients, "iterate", confirmed)
    gv.study([gv.meshes.square(n, kind) for n in (6, 12, 24, 48)], SINE, 2, solver="multigrid")
    assert ratios and max(ratios) <= 1
