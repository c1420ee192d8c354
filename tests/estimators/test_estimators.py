"""Published figures, identities and effectivities."""

import math

import numpy as np
import pytest

import gpuvem as gv
from gpuvem.api.solutions import mixed_of, primal_of
from gpuvem.element.boundary import gauss_nodes
from gpuvem.estimators.fluxes.equilibration import Equilibration
from gpuvem.estimators.global_residual import global_residual
from tests.helpers import CELLS, ESTIMATORS, SINE, TENSOR, polynomial_problem, randomly_refined

BUBBLE, LSHAPE = gv.gallery.get("bubble").problem, gv.gallery.get("lshape")

# Relative error, oscillation and relative patch estimate on four meshes, from an independent implementation.
TABLES = {
    ("crisscross", 1): (
        [0.4462, 0.2345, 0.1200, 0.0606],
        [6.455e-2, 1.639e-2, 4.112e-3, 1.029e-3],
        [0.4706, 0.2623, 0.1377, 0.0715],
    ),
    ("quad", 1): (
        [0.3390, 0.1694, 0.0846, 0.0423],
        [4.061e-2, 1.035e-2, 2.600e-3, 6.508e-4],
        [0.3630, 0.1861, 0.0936, 0.0469],
    ),
    ("crisscross", 2): (
        [0.0953, 0.0240, 0.0060, 0.0015],
        [5.893e-3, 7.366e-4, 9.207e-5, 1.151e-5],
        [0.1761, 0.0932, 0.0658, 0.0560],
    ),
    ("quad", 2): (
        [0.0790, 0.0202, 0.0051, 0.0013],
        [2.329e-3, 2.912e-4, 3.639e-5, 4.549e-6],
        [0.1404, 0.0699, 0.0359, 0.0181],
    ),
}


@pytest.mark.parametrize(("cells", "degree"), TABLES)
def test_the_four_tables(cells, degree):
    mesh = gv.meshes.square(4 if cells == "quad" else 2, cells)
    rows = gv.study(mesh, BUBBLE, degree, 4, ["patch"], basis="monomial").rows
    errors, oscillations, estimates = TABLES[cells, degree]
    assert [row["energy_error"] * 45**0.5 for row in rows] == pytest.approx(errors, abs=5e-5)
    assert [row["patch"] * 45**0.5 for row in rows] == pytest.approx(estimates, abs=5e-5)
    assert [float(f"{row['oscillation']:.3e}") for row in rows] == oscillations


def test_p_refinement_on_the_lshape():
    solutions = [gv.solve(LSHAPE.mesh, LSHAPE.problem, degree, basis="monomial") for degree in range(1, 9)]
    errors = [u.energy_error() for u in solutions]
    assert errors == pytest.approx([0.24826, 0.12755, 0.08597, 0.06421, 0.05069, 0.04145, 0.03479, 0.02981], abs=5e-6)
    for u, error in zip(solutions, errors):
        assert 0.935 <= gv.estimate(u).total / math.hypot(error, mixed_of(u).flux_error()) <= 1.035
    for name, ends in {"hypercircle": (1.29, 2.08), "residual": (2.53, 4.48), "patch-residual": (1.34, 2.49)}.items():
        assert [gv.estimate(solutions[k], name).total / errors[k] for k in (0, -1)] == pytest.approx(ends, abs=0.005)


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("cells", ["quad", "crisscross"])
def test_patch_residual_stays_efficient_where_patch_diverges(cells, degree):
    rows = gv.study(gv.meshes.square(2, cells), BUBBLE, degree, 4, ["patch", "patch-residual"]).rows
    assert all(0.9 < row["effectivities"]["patch-residual"] < 2.2 for row in rows)
    assert degree == 1 or rows[-1]["effectivities"]["patch"] > 6


@pytest.mark.parametrize("seed", range(6))
def test_the_patch_residual_flux_is_equilibrated(seed):
    """It is conforming by construction, as it is stored by edge. Its outflows must then balance the data."""
    mesh, random = randomly_refined(gv.meshes.square(3, CELLS[seed]), seed), np.random.default_rng(seed)
    kappa = 10 ** random.uniform(-2, 2, (mesh.n_cells, 1, 1)) * TENSOR
    problem = gv.Problem(SINE.source, kappa, lambda x, y: x * x, {"top": lambda x, y: np.sin(x), "left": 1})
    u = primal_of(gv.solve(mesh, problem, random.integers(1, 5, mesh.n_cells)))
    flux, edges = Equilibration(u).flux(), u.operator.edges
    integrals = u.load.source.integrals()

    def imbalance(chunk):
        cells = chunk.values
        outflow = (flux.on(chunk).outward(cells) * cells.spread(gauss_nodes(cells.shapes).weights)).sum(axis=1)
        return float(abs(outflow - integrals[chunk.rows]).max())

    assert max(u.loop.run(imbalance, u.loop.parts(may_compile=False))) < 1e-10
    nodes, present = u.loop.space.flux_nodes.of_boundary()
    on_neumann = present & ~edges.boundary.is_dirichlet[:, None]
    assert float(abs((flux.normal[nodes] + edges.at_gauss_nodes(u.load.on_edges.neumann))[on_neumann]).max()) < 1e-13


@pytest.mark.parametrize("name", sorted(set(ESTIMATORS) - {"patch"}))
def test_an_exact_solution_is_estimated_at_rounding_level(name):
    mesh = randomly_refined(gv.meshes.square(3, "chevron"), 0)
    assert gv.estimate(gv.solve(mesh, polynomial_problem(3, TENSOR, ["top"]), 3), name).total < 1e-9


@pytest.mark.parametrize("name", ESTIMATORS)
def test_estimates_scale_with_the_square_root_of_kappa(name):
    mesh = gv.meshes.square(3, "voronoi")
    one, nine = (
        gv.estimate(
            gv.solve(mesh, gv.Problem(lambda x, y, k=k: k * x * y * y, k * TENSOR, neumann={"top": k}), 2), name
        )
        for k in (1, 9)
    )
    assert (nine.total, nine.oscillation) == pytest.approx((3 * one.total, 3 * one.oscillation), rel=1e-9)
    assert np.linalg.norm(gv.to_numpy(one.cells)) == pytest.approx(one.total)


@pytest.mark.parametrize(("degree", "rate"), [(2, 2), (3, 4)])
def test_the_global_residual_is_the_printed_one(degree, rate):
    coarse, fine = (
        global_residual(primal_of(gv.solve(gv.meshes.square(n), BUBBLE, degree, basis="monomial"))) for n in (16, 32)
    )
    assert fine[0] * 45**0.5 == pytest.approx({2: 1.802e-4, 3: 4.201e-8}[degree], rel=5e-4)  # as printed
    assert np.log2(np.divide(coarse, fine)) == pytest.approx([rate, degree], abs=0.1)
