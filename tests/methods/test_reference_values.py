"""Against 40 runs of an independent cell-by-cell implementation."""

import json

import numpy as np
import pytest

import gpuvem as gv
from tests.helpers import DATA

REFERENCE = json.loads((DATA / "reference-values.json").read_text())


def u(x, y):
    return 1 + x - 2 * y + x**2 * y + 2 * x**3 * y - 3 * x**2 * y**2 + y**4 / 2


def grad_u(x, y):
    return 1 + 2 * x * y + 6 * x**2 * y - 6 * x * y**2, -2 + x**2 + 2 * x**3 - 6 * x**2 * y + 2 * y**3


def label(run):
    degree = run["degree"] if isinstance(run["degree"], int) else "variable"
    return f"{run['mesh']}-{degree}-{run['stabilization']}-kappa{run['kappa_right']}"


@pytest.mark.parametrize("run", REFERENCE["runs"], ids=label)
def test_run(run):
    mesh = gv.Mesh(**REFERENCE["meshes"][run["mesh"]]).with_boundary("east", lambda x, y: x > 1 - 1e-9)
    problem = gv.Problem(
        source=lambda x, y: 6 * x**2 - 12 * x * y - 2 * y,
        kappa=np.where(mesh.centroids[:, 0] > 0.55, run["kappa_right"], 1),
        dirichlet=u,
        neumann={"east": lambda x, y: run["kappa_right"] * grad_u(x, y)[0]},
        exact=gv.Exact(u, grad_u),
    )
    options = {"degree": run["degree"], "basis": "monomial", "stabilization": run["stabilization"]}
    solution = gv.solve(mesh, problem, **options)

    assert solution.n_dofs == run["n_dofs"]
    np.testing.assert_allclose(gv.to_numpy(solution.vertex_values), run["vertex_values"], atol=1e-10)
    np.testing.assert_allclose(gv.to_numpy(gv.estimate(solution).cells), run["hypercircle_cells"], rtol=1e-8)
    for name, total in run["estimators"].items():
        assert gv.estimate(solution, name).total == pytest.approx(total, rel=1e-9), name
    if "energy_error" in run:
        assert solution.energy_error() == pytest.approx(run["energy_error"], rel=1e-7)
        assert gv.solve_mixed(mesh, problem, **options).flux_error() == pytest.approx(run["flux_error"], rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("run", [run for run in REFERENCE["runs"] if run["degree"] == 1][:2], ids=label)
def test_run_on_kernels(run, monkeypatch):
    """GPUVEM_KERNELS=always takes all the runs through kernels, for much compiling."""
    monkeypatch.setenv("GPUVEM_KERNELS", "always")
    test_run(run)
