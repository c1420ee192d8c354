"""Certified intervals hold the exact values, close at twice the rate, and say no more than is certain."""

import numpy as np
import pytest

import gpuvem as gv
from gpuvem._digits import certain_digits
from gpuvem.goals import Energy, Flux, Integral, Mean
from tests.estimators.goal_cases import run
from tests.helpers import SINE, two_media

ENDS = {"dirichlet": {"left": 1.0, "right": 0.0}, "neumann": 0.0}
TORSION = 0.03514425373879  # by its series


@pytest.mark.filterwarnings("ignore:.*samples it at their centroids")
@pytest.mark.parametrize("seed", [*range(16), *(pytest.param(own, marks=pytest.mark.slow) for own in range(16, 100))])
def test_no_interval_misses(seed):
    interval, value = run(seed)
    assert value in interval
    assert float(interval.cells.sum()) == pytest.approx(interval.width, rel=1e-9)


@pytest.mark.parametrize(("cells", "degree"), [("voronoi", 1), ("chevron", 2), ("quad", 3)])
def test_the_width_falls_at_twice_the_degree(cells, degree):
    problem = gv.Problem.manufactured("exp(x) * sin(2*y + x)", "1 + x * y", 1)
    goal = Integral(gv.Problem.manufactured("sin(pi*x) * sin(pi*y)", "1 + x * y", 1).source)
    history = gv.study(gv.meshes.square(3, cells), problem, degree, 4 - degree // 3, (), goal=goal)
    assert 2 * degree - 0.1 < history.rows[-1]["rates"]["width"] < 2 * degree + 0.6
    assert all(row["lower"] < history.interval.value < row["upper"] for row in history.rows)


def test_adapt_certifies_the_torsion_integral():
    history = gv.adapt(gv.meshes.square(2), gv.Problem(1.0), 2, goal=Integral(), tol=1e-8)
    assert history.stop_reason == "tolerance" and history.interval.width <= 1e-8
    assert all(row["lower"] < TORSION < row["upper"] for row in history.rows)


def test_adapt_refines_where_the_goal_needs_it():
    history = gv.adapt(gv.meshes.square(4), SINE, 2, goal=Mean((0.3, 0.2), 0.002), strategy="h", max_dofs=1000)
    assert np.hypot(*history.mesh.centroids[history.mesh.areas.argmin()] - (0.3, 0.2)) < 0.02
    assert history.interval.width < history.rows[0]["width"] / 20


@pytest.mark.parametrize(
    ("problem", "goal", "is_own_dual"),
    [
        (gv.Problem(2.0), Integral(3), True),
        (SINE, Integral(), False),
        (gv.Problem(SINE.source), Integral(SINE.source), True),
        (gv.Problem(1.0, robin={"top": (2, 0)}, reaction=1), Energy(), True),
        (gv.Problem(1.0, dirichlet=lambda x, y: x), Energy(), False),
        (gv.Problem(kappa=lambda x, y: 1 + x * y, **ENDS), Energy(), True),
        (gv.Problem(kappa=lambda x, y: 1 + x * y, dirichlet={"left": 5, "right": 2}, neumann=0), Flux("right"), True),
        (gv.Problem(kappa=lambda x, y: 1 + x * y, **ENDS), Flux("cut", (-1, 0)), True),
    ],
)
def test_a_goal_whose_dual_is_the_primal_needs_no_second_solve(problem, goal, is_own_dual, monkeypatch):
    u = gv.solve(gv.meshes.square(4).with_curve("cut", lambda x, y: x == 0.5), problem, 2)
    with monkeypatch.context() as patched:
        patched.setattr("gpuvem.estimators.certificate.interval.PrimalMethod", None)
        if not is_own_dual:
            with pytest.raises(TypeError):
                gv.certify(u, goal)
            return
        quick = gv.certify(u, goal)
    with monkeypatch.context() as patched:
        of = gv.estimators.certificate.interval.dual_of
        patched.setattr(
            "gpuvem.estimators.certificate.interval.dual_of", lambda *given: of(*given)._replace(multiple=None)
        )
        general = gv.certify(u, goal)
    assert (quick.lower, quick.upper) == pytest.approx((general.lower, general.upper), abs=0.02 * general.width)


def test_in_a_study_the_dual_takes_the_primals_levels(monkeypatch):
    built = []
    build = gv.solver.solve.build_multigrid
    monkeypatch.setattr("gpuvem.solver.solve.build_multigrid", lambda *given: built.append(1) or build(*given))
    gv.study(gv.meshes.square(8), SINE, 2, 1, (), goal=Integral(), solver="multigrid")
    assert len(built) == 2  # one primal and one mixed hierarchy, for four solves


@pytest.mark.parametrize("contrast", [1e-9, 1e9])
def test_high_contrast(contrast):
    interval = gv.certify(gv.solve(gv.meshes.square(8), two_media(contrast), 4), Energy())
    assert 5 * np.pi**2 / 8 * (1 + 1 / contrast) in interval and interval.width < 1e-6 * interval.value


@pytest.mark.filterwarnings("ignore:kappa is far from resolved")
@pytest.mark.parametrize("kappa", [0.5, 1e-3])
def test_a_wall_inside_cells(kappa):
    problem = gv.Problem(kappa=lambda x, y: np.where(abs(x - 0.41) < 0.004, kappa, 1.0), **ENDS)
    assert 1 / (0.992 + 0.008 / kappa) in gv.certify(gv.solve(gv.meshes.square(6), problem, 2), Flux("right"))


def test_wells_and_closed_curves():
    def ring(x, y):
        return np.maximum(abs(x - 0.5), abs(y - 0.5)) == 0.25

    mesh = gv.meshes.square(8).with_curve("ring", ring)
    well = gv.Well(0.5, 0.5, 1.0, 1e-4)
    u = gv.solve(mesh, gv.Problem(wells=[well]), 3)
    assert str(gv.certify(u, Flux("ring"))).startswith("1.0000000000")
    # The conformal radius of the square gives the energy, which is the mean over the well's own disc.
    energy = (np.log(0.5393526 / well.radius) + 0.25) / (2 * np.pi)
    assert energy in gv.certify(u, Energy()) and energy in gv.certify(u, Mean((0.5, 0.5), well.radius))
    u = gv.solve(mesh, gv.Problem(1.0, dirichlet={"ring": 0.0}, neumann=0.0), 2)
    assert gv.certify(u, Flux("ring")).value == pytest.approx(1, rel=1e-12)


def test_a_stiff_robin_side_has_a_narrow_interval():
    problem = gv.Problem.manufactured("exp(x) * cos(y)", neumann=["top", "bottom"], robin={"right": 1e8})
    interval = gv.certify(gv.solve(gv.meshes.square(4), problem, 3), Flux("right"))
    assert -np.e * np.sin(1) in interval and interval.width < 1e-3


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Mean((0.5, 0.5)), r"point value.* Mean\(\(0.5, 0.5\), radius="),
        (lambda: Mean((0.5, 0.5), radius=0), "point value"),
        (lambda: Mean((0.5, 0.5), radius=-1), "a mean's radius must be a positive"),
        (lambda: Mean((3, 3), radius=0.1), "outside the mesh"),
        (lambda: Mean("pad"), "unknown region"),
        (lambda: Flux("right"), "nearest goal .* give 'right' and '(top|bottom)' one name"),
        (lambda: Flux("cut", (1, 0)), "ends on a Dirichlet boundary"),
        (lambda: Flux("cut"), "not closed; give a direction"),
        (lambda: Flux("stub", (1, 0)), "does not part the domain.* nearest goal"),
        (lambda: Flux("east"), "unknown boundary"),
        (lambda: Flux("top", (0, 1)), "takes no direction"),
        (lambda: Integral("x"), "weight must be a number or a function"),
        (lambda: Energy, r"write Energy\(…\)"),
    ],
)
def test_a_goal_with_no_interval_is_refused(make, cause):
    mesh = gv.meshes.square(2).with_curve("cut", lambda x, y: x == 0.5).with_curve("stub", lambda x, y: y == 0.25)
    with pytest.raises(gv.GpuvemError, match=cause):
        gv.certify(gv.solve(mesh, SINE), make())


def test_data_of_infinite_energy_are_refused():
    with pytest.warns(gv.GpuvemWarning, match="jump"):
        u = gv.solve(gv.meshes.square(2), gv.Problem(dirichlet={"top": 1, "left": 0}, neumann=0))
    with pytest.raises(gv.GpuvemError, match="infinite energy, and no goal"):
        gv.certify(u, Integral())


@pytest.mark.parametrize(
    ("ends", "text"),
    [
        ((0.0351442531, 0.0351442542), "0.03514425"),
        ((0.19999, 0.20001), "0.2000"),
        ((-10.23412, -10.23408), "-10.2341"),
        ((12345.1, 12349.0), "1.235e+4"),
        ((2.0, 2.0), "2.000000000000000"),
        ((0.14, 0.16), None),
        ((-1e-9, 2e-9), None),
    ],
)
def test_only_certain_digits_are_printed(ends, text):
    assert certain_digits(*ends) == text


def test_folders_keep_intervals_and_know_their_goal(tmp_path):
    def adapted(goal, tol, out=tmp_path):
        return gv.adapt(gv.meshes.square(2), SINE, goal=goal, tol=tol, out=out)

    goal = Integral(lambda x, y: x)
    first = adapted(goal, 1e-2)
    resumed, fresh = adapted(goal, 1e-3), adapted(goal, 1e-3, None)
    assert resumed.rows[: len(first.rows)] == first.rows
    assert [row["lower"] for row in resumed.rows] == pytest.approx([row["lower"] for row in fresh.rows], rel=1e-9)
    assert gv.read_history(tmp_path).interval.upper == resumed.interval.upper and "lower" in str(resumed)
    assert len(adapted(goal, 1e-3).interval.cells) == resumed.mesh.n_cells
    for other in (Integral(lambda x, y: y), Energy(), None):
        with pytest.raises(gv.GpuvemError, match=r"a different study .*goal"):
            adapted(other, 1e-3)


@pytest.mark.host
def test_sweeps_plots_and_the_command_line(capsys):
    from concurrent.futures import ThreadPoolExecutor

    from gpuvem.cli import main

    with ThreadPoolExecutor(1) as pool:
        rows = gv.sweep(gv.meshes.square(2), gv.Problem(1.0), [1, 2], 2, goal=Integral(), executor=pool).rows
    assert len(rows) == 4 and all(row["lower"] < TORSION < row["upper"] for row in rows)
    ax = gv.plot.convergence(gv.study(gv.meshes.square(2), gv.Problem(1.0), 2, 3, goal=Integral()))
    assert len(ax.child_axes[0].collections[1].get_segments()) == 3
    assert main(["adapt", "sine", "--goal", "integral", "--tol", "1e-5", "--quiet"]) == 0
    assert f"of the integral of u: {4 / np.pi**2:.4f}"[:-1] in capsys.readouterr().out
    assert main(["study", "sine", "--goal", "mean:0.5,0.5", "--quiet"]) == 1
    assert "point value" in capsys.readouterr().err
