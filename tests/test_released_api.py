"""A program written against release 0.1.0, with each of its public names. Extend it for a release; never trim it."""

import concurrent.futures
import json
import pickle
import re

import numpy as np
import pytest

import gpuvem as gv
from gpuvem.cli import main
from tests.helpers import DATA

OPTIONS = {"stabilization": "theoretical", "basis": "monomial", "solver": "direct", "backend": "auto"}


def test_meshes(tmp_path):
    points = [(0, 0), (1, 0), (1, 1), (0, 1)]
    mesh = gv.Mesh(points=points, cells=[[0, 1, 2, 3]], boundaries={"floor": [[0, 1]]}, regions={"all": [0]})
    assert (mesh.n_cells, mesh.n_vertices, mesh.n_edges, mesh.parent_cells) == (1, 4, 4, None)
    assert (mesh.areas[0], mesh.diameters[0], *mesh.centroids[0]) == pytest.approx((1, 2**0.5, 0.5, 0.5))
    assert mesh.points[mesh.cells[0][2]].tolist() == [1, 1] and mesh.boundaries["floor"].tolist() == [[0, 1]]
    assert mesh.quality().star_ratio[0] > 0 and mesh.quality().edge_ratio[0] == pytest.approx(2**-0.5)
    fine = mesh.refined(marked=[0]).with_region(name="west", where=lambda x, y: x < 0.5)
    fine = fine.with_boundary(name="top", where=lambda x, y: y > 0.99)
    gv.save_mesh(mesh=fine, path=tmp_path / "fine.npz")
    copies = gv.read_mesh(path=tmp_path / "fine.npz", index_base=None), gv.from_meshio(mesh=gv.to_meshio(mesh=fine))
    for copy in (*copies, pickle.loads(pickle.dumps(fine))):
        assert len(copy.regions["west"]) == len(copy.boundaries["top"]) == 2
    assert set(gv.meshes.square(n=2, cells="voronoi", seed=1).boundaries) == {"left", "right", "bottom", "top"}
    assert set(gv.meshes.lshape(n=1, cells="chevron").boundaries) == {"corner", "outer"}
    assert set(gv.meshes.slit(n=1, cells="crisscross").boundaries) == {"slit_top", "slit_bottom", "outer"}
    with pytest.warns(gv.GpuvemWarning), pytest.raises(gv.GpuvemError):
        gv.Mesh(points, [[3, 2, 1, 0]]).refined([5])


def test_a_mesh_that_the_release_pickled():
    mesh = pickle.loads((DATA / "pickled-by-0.1.0" / "two-squares.pickle").read_bytes())
    u = gv.solve(mesh, gv.Problem(dirichlet={"west": 3.0}, neumann=0.0))
    assert u(np.array([0.5, 2.5]), 0.5) == pytest.approx([3, 0])


def test_solutions_and_estimates(tmp_path):
    exact = gv.Exact(u=lambda x, y: x * x, grad_u=lambda x, y: (2 * x, 0 * y), singularities=())
    problem = gv.Problem(-4, 2, exact.u, {"top": 0}, exact)
    assert (problem.source, problem.kappa, problem.dirichlet) == (-4, 2, exact.u)
    assert (problem.neumann, problem.exact) == ({"top": 0}, exact)
    mesh = gv.meshes.square(2)
    u, q = (
        run(mesh=mesh, problem=problem, degree=2, solver_tol=1e-12, **OPTIONS) for run in (gv.solve, gv.solve_mixed)
    )
    assert isinstance(u, gv.Solution) and isinstance(q, gv.MixedSolution) and (u.n_dofs, q.n_dofs) == (25, 56)
    for result in (u, q):
        report = result.report
        assert (result.mesh.n_cells, result.problem, result.degrees.tolist()) == (4, problem, [2] * 4)
        assert (report.solver, report.iterations, report.algebraic_error) == ("direct", 0, 0)
        assert report.device and report.n_unknowns > 0 and report.residual < 1e-12
        assert result.flux(x=0.25, y=0.3) == pytest.approx((-1, 0))
    assert gv.to_numpy(array=u.vertex_values) == pytest.approx(mesh.points[:, 0] ** 2)
    assert (u(0.25, 0.3), *u.gradient(0.25, 0.3), u.energy_error(), u.l2_error()) == pytest.approx(
        (1 / 16, 0.5, 0, 0, 0)
    )
    assert (*q(0.25, 0.3), q.divergence(0.25, 0.3), q.pressure(0.25, 0.3)) == pytest.approx((-1, 0, -4, 1 / 12))
    assert (q.flux_error(), q.boundary_flux(), q.boundary_flux(name="right")) == pytest.approx((0, -4, -4))

    estimate = gv.estimate(u=u, estimator="guaranteed", flux="mixed")
    assert isinstance(estimate, gv.Estimate) and (estimate.name, len(estimate.cells)) == ("guaranteed", 4)
    assert (estimate.total, estimate.oscillation) == pytest.approx((0, 0), abs=1e-10)
    gv.write_vtu(result=u, path=tmp_path / "u.vtu", estimates=[estimate], subdivisions=1)
    ax = gv.plot.mesh(mesh=mesh, ax=None)
    assert gv.plot.solution(u=q, ax=ax) is gv.plot.degrees(u=u, ax=ax) is gv.plot.indicators(estimate=estimate, ax=ax)


def test_histories(tmp_path):
    case = gv.gallery.get("peak", sharpness=10, center=(0.4, 0.5)).on(mesh=gv.meshes.square(2))
    assert isinstance(case, gv.gallery.Case) and re.fullmatch(r"\d+\.\d+\.\d+", gv.__version__)
    released = "sine bubble lshape slit peak wavefront reentrant kellogg fvca5-1.1 fvca5-1.2 fvca5-6 fvca5-7"
    assert set(released.split()) <= set(gv.gallery.names())
    given, options = (case.mesh, case.problem, 1), {**OPTIONS, "progress": False}
    study = gv.study(*given, 2, ["hypercircle"], out=tmp_path / "study", **options)
    marking = {"estimator": "residual", "marking": "doerfler", "theta": 0.4, "hp_rule": "paper", "max_degree": 3}
    adapt = gv.adapt(*given, strategy="hp", tol=1e-9, max_dofs=999, max_steps=2, out=None, **marking, **options)
    with concurrent.futures.ThreadPoolExecutor(1) as executor:
        sweep = gv.sweep(*given, 2, ["hypercircle"], executor=executor, workers=1, out=None, **options)

    keys = "level n_cells n_dofs h degree energy_error flux_error hypercircle oscillation iterations mixed_iterations"
    assert {*keys.split(), "seconds", "rates", "effectivities", "rounding"} <= set(study.rows[-1])
    assert {"label", "problem", "mesh"} <= set(sweep.rows[0]) and sweep.failures == {}
    assert isinstance(study, gv.History) and gv.read_history(folder=tmp_path / "study").rows == study.rows
    assert (study.rates_against, adapt.rates_against, adapt.stop_reason) == ("n_cells", "n_dofs", "budget")
    assert study.solution.mesh.n_cells == study.mesh.n_cells == len(study.estimates["hypercircle"].cells) == 16
    assert study.to_csv(path=None).startswith(
        "level,n_cells,n_dofs,h,degree,energy_error,energy_error_rate,flux_error,flux_error_rate,hypercircle,"
        "hypercircle_rate,hypercircle_effectivity,oscillation,iterations,mixed_iterations,rounding,seconds"
    )
    assert json.loads(study.to_json())["rows"] == study.rows
    assert "| cells |" in study.to_markdown() and "tabular" in study.to_latex()
    assert gv.plot.convergence(history=study, ax=None, quantities=["energy_error"]).lines


@pytest.mark.host
@pytest.mark.parametrize(
    "line",
    [
        "study sine --mesh MESH --index-base 0 --degree 1 --levels 1 --estimator residual patch --out OUT",
        "study sine --stabilization theoretical --basis monomial --solver direct --backend numpy --estimator none",
        "adapt lshape --strategy h --tol 1e-9 --max-dofs 1e3 --max-steps 2 --estimator residual --marking mean",
        "adapt lshape --max-steps 1 --theta 0.5 --hp-rule paper --max-degree 2",
        "sweep sine --degree 1 --levels 1 --workers 1",
        "reproduce solutions --out OUT --backend numpy",
    ],
)
def test_command_lines(line, tmp_path):
    gv.save_mesh(gv.meshes.square(2), tmp_path / "mesh.npz")
    names = {"MESH": str(tmp_path / "mesh.npz"), "OUT": str(tmp_path / "out")}
    assert main([*(names.get(word, word) for word in line.split()), "--quiet"]) == 0
