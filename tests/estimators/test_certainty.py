"""The certificate trusts nothing that the solver assumed."""

import numpy as np
import pytest

import gpuvem as gv
from gpuvem._facade import inner
from gpuvem.element.primal import PrimalElement
from gpuvem.equation import operator
from gpuvem.equation.reaction import Reaction
from gpuvem.equation.terms import CellMatrices, Term
from gpuvem.goals import Energy, Flux, Integral, Mean
from gpuvem.integration.faint import faint_features
from tests.estimators import hard_cases

SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
GRID = gv.meshes.square(4)


@pytest.mark.parametrize("seed", range(2 * len(hard_cases.KINDS)))
@pytest.mark.filterwarnings("ignore:.*(varies inside cells|far from resolved)")
def test_no_shortcut_of_the_solver_makes_an_interval_miss(seed):
    interval, value = hard_cases.run(seed)
    assert value in interval if interval else abs(value) < 1e-119


def test_adapt_finds_a_faint_source():
    def source(x, y):
        return 1 + np.maximum(1 - ((x - 0.61) ** 2 + (y - 0.32) ** 2) / 0.01**2, 0) ** 4

    problem = gv.Problem(source, dirichlet={"right": 0}, neumann=0)
    interval = gv.adapt(GRID, problem, 2, goal=Flux("right"), tol=1e-8).interval
    assert 1 + np.pi * 0.01**2 / 5 in interval and "sampled 0.0035 apart" in repr(interval)


def test_an_interval_of_exact_data_says_nothing_of_samples():
    assert gv.certify(gv.solve(GRID, gv.Problem(1.0)), Integral()).spacing is None


def test_a_name_that_is_part_boundary_and_part_curve_is_refused():
    curves = {"s": [(0.5, 1), (0.5, 0.5), (1, 0.5), (1, 0)], "left": [(0, 0), (0, 1)]}
    u = gv.solve(gv.meshes.polygon(SQUARE, 30, curves=curves), gv.Problem(1, dirichlet={"left": 0}, neumann=0))
    with pytest.raises(gv.GpuvemError, match="partly along the boundary"):
        gv.certify(u, Flux("s"))


@pytest.mark.parametrize("n_cells", [3, 12])
def test_a_well_gives_nothing_beyond_a_hole(n_cells):
    """The mean of x over the part of the disc that is not cut off, as a goal and as a moment of the source."""
    mesh = gv.meshes.polygon(SQUARE, n_cells, holes=[[(0.45, 0.3), (0.47, 0.3), (0.47, 0.7), (0.45, 0.7)]])
    half_chord = np.sqrt(0.15**2 - 0.05**2)
    mean = 0.4 - 2 * half_chord**3 / 3 / (0.15**2 * (np.pi - np.arccos(1 / 3)) + 0.05 * half_chord)
    assert mean in gv.certify(gv.solve(mesh, gv.Problem(dirichlet=lambda x, y: x)), Mean((0.4, 0.5), 0.15))
    source = inner(gv.solve(mesh, gv.Problem(wells=[gv.Well(0.4, 0.5, 1, 0.15)]))).load.source
    cells = inner(gv.solve(mesh, gv.Problem(lambda x, y: x), formulation="enhanced")).load.source
    assert float(
        (source.coefficients * cells.coefficients).sum(axis=(1, 2)) @ source.loop.space.mesh.cells.areas
    ) == pytest.approx(mean)


def test_an_array_may_be_used_again_after_the_solve():
    values = np.ones(16)
    u = gv.solve(GRID, gv.Problem(source=values), 3)
    values[:] = GRID.centroids[:, 0] < 0.25
    # A GPU adds in no fixed order.
    assert gv.certify(u, Integral(values)).value == pytest.approx(gv.certify(u, Integral(values.copy())).value, 1e-14)


def test_functions_count_as_they_are_when_they_are_certified():
    now = {"slope": 1.0, "kappa": 1.0}
    u = gv.solve(GRID, gv.Problem(kappa=lambda x, y: now["kappa"] + 0 * x, dirichlet=lambda x, y: now["slope"] * x))
    for now["slope"], now["kappa"] in (2.0, 1.0), (1.0, 3.0):
        interval = gv.certify(u, Energy())
        assert now["kappa"] * now["slope"] ** 2 in interval and interval.width < 1e-10


def test_squares_that_would_underflow_are_refused():
    u = gv.solve(GRID, gv.Problem(1e-160), 3)
    for call in lambda: gv.certify(u, Integral()), lambda: gv.estimate(u, "guaranteed"):
        with pytest.raises(gv.GpuvemError, match="too small for floating point"):
            call()


def test_a_level_of_a_study_is_what_solve_gives():
    problem = gv.Problem(lambda x, y: ((x - 0.3312) ** 2 + (y - 0.6173) ** 2 < 0.0012**2) / (np.pi * 0.0012**2))
    history = gv.study(gv.meshes.square(8), problem, 1, 6, estimators=())
    assert history.solution.integral() == pytest.approx(gv.solve(history.mesh, problem).integral(), rel=1e-6)


@pytest.mark.parametrize("offset", [1e-9, -1e-9, -1e-7])
def test_a_hanging_node_beside_a_wells_rim_may_move(offset):
    def bound(offset):
        corners = np.array([[0.41, -0.09], [0.51, 0.1], [0.29, 0.25], [0.2, 0.07]])
        mesh = gv.Mesh(np.r_[corners, [(corners[0] + corners[3]) / 2 + [0, offset]]], [[0, 1, 2, 3, 4]])
        return gv.estimate(gv.solve(mesh, gv.Problem(wells=[gv.Well(0, 0, 1, 0.3)]), 4), "guaranteed").total

    assert bound(offset) == pytest.approx(bound(0), rel=1e-4)


def test_quadrature_does_not_chase_the_rounding_of_utm_coordinates():
    mesh = gv.Mesh(GRID.points + np.array([5e5, 5.4e6]), GRID.cells, boundaries=GRID.boundaries)
    u, counts = gv.solve(mesh, gv.Problem(dirichlet={"left": 1, "right": 0}, neumann=0), 2), []
    assert 1 / 6 in gv.certify(u, Integral(lambda x, y: counts.append(x.size) or x - 5e5))
    assert sum(counts) < 10**6


def test_a_copy_of_a_term_has_no_contribution_and_is_refused(monkeypatch):
    class Decay(Reaction):
        name = "decay"

    monkeypatch.setattr(operator, "TERMS", [Decay])
    u = gv.solve(GRID, gv.Problem(1.0, reaction=5.0))
    for call in lambda: gv.certify(u, Integral()), lambda: gv.estimate(u, "guaranteed"):
        with pytest.raises(gv.GpuvemError, match="cannot count the term 'decay'"):
            call()


def lopsided(cells):
    projector = cells.spread(cells.shapes.once(PrimalElement).l2_projector)
    return cells.areas[:, None, None] * (projector[:, :1, :].mT @ projector[:, 1:2, :])


def test_a_term_that_is_not_symmetric_is_refused(monkeypatch):
    class Drift(Term):
        name = "drift"

        def matrices(self, chunk):
            return CellMatrices(lopsided)

    monkeypatch.setattr(operator, "TERMS", [Drift])
    with pytest.raises(gv.GpuvemError, match="'drift' are not symmetric"):
        gv.solve(GRID, gv.Problem(1.0))


@pytest.mark.parametrize("hp_rule", ["default", "graded"])
@pytest.mark.parametrize("is_periodic", [False, True])
def test_adapt_splits_a_cell_that_gets_too_many_vertices(is_periodic, hp_rule, monkeypatch):
    monkeypatch.setattr("gpuvem.mesh.checks.MAX_VERTICES", 7)
    left = GRID.centroids[:, 0] < 0.5
    ends = {"periodic": [("left", "right")]} if is_periodic else {}
    problem = gv.Problem(1.0 * ~left, np.where(left, 1, 1e6), neumann=0, reaction=1e7 * left, **ends)
    options = {"strategy": "h"} if hp_rule == "default" else {"hp_rule": hp_rule, "max_degree": 2}
    history = gv.adapt(GRID, problem, estimator="residual", max_dofs=1000, **options)
    assert history.stop_reason == "budget" and max(map(len, history.mesh.cells)) <= 7


@pytest.mark.parametrize("n", [40, 80])
def test_the_search_for_faint_features_passes_a_sine_and_finds_a_bump_on_it(n):
    def found(source):
        load = inner(gv.solve(gv.meshes.square(n, "distorted"), gv.Problem(source))).load
        return faint_features(load.operator.space, load.given.source.field)

    def sine(x, y):
        return np.sin(np.pi * x) * np.sin(np.pi * y)

    assert found(sine) is None
    features = found(lambda x, y: sine(x, y) + 1e-9 * np.exp(-((x - 0.4) ** 2 + (y - 0.3) ** 2) / 0.003**2))
    distances = np.hypot(*(gv.to_numpy(features.mesh.cells.centroids) - (0.4, 0.3)).T)
    is_flagged = gv.to_numpy(features.cells)
    assert is_flagged[distances.argmin()] and distances[is_flagged].max() < 0.15
