"""Patch tests, rates and conservation."""

import numpy as np
import pytest

import gpuvem as gv
from gpuvem._facade import inner
from gpuvem.api.solutions import mixed_of
from tests.helpers import CELLS, SINE, TENSOR, assert_reproduces, comb, moved, polynomial_problem, randomly_refined

GENERATORS = [("square", cells) for cells in CELLS] + [
    (name, cells) for name in ("lshape", "slit") for cells in CELLS[:4]
]


@pytest.mark.parametrize("degree", range(1, 7))
@pytest.mark.parametrize(("domain", "cells"), GENERATORS)
def test_polynomials_are_reproduced_on_every_generator(domain, cells, degree):
    mesh = gv.meshes.square(3, cells) if domain == "square" else getattr(gv.meshes, domain)(1, cells)
    assert_reproduces(mesh, polynomial_problem(degree, neumann=list(mesh.boundaries)[:1]), degree)


@pytest.mark.parametrize("degree", [1, 2, 4])
@pytest.mark.parametrize("basis", ["orthonormal", "monomial"])
@pytest.mark.parametrize("stabilization", ["drecipe", "theoretical"])
def test_tensor_kappa_on_cells_that_are_not_star_shaped(stabilization, basis, degree):
    problem = polynomial_problem(degree, TENSOR, neumann=["right"])
    assert_reproduces(comb(), problem, degree, stabilization=stabilization, basis=basis)


def test_thin_slanted_cells_lose_about_what_the_rounding_model_says():
    mesh = moved(gv.meshes.square(3, "voronoi"), lambda points: points @ [[0.8, 0.6], [-6e-4, 8e-4]])
    u = gv.solve(mesh, polynomial_problem(4), 4)
    for error, model in zip((u.energy_error(), mixed_of(u).flux_error()), inner(u).rounding):
        assert error < model < 1e-8


@pytest.mark.parametrize(("cells", "degree", "height"), [("triangle", 16, 1), ("quad", 3, 1e-4), ("chevron", 4, 1e-4)])
def test_an_error_that_is_all_rounding_is_marked(cells, degree, height):
    mesh = moved(gv.meshes.square(2, cells), lambda points: points @ [[0.8, 0.6], [-0.6 * height, 0.8 * height]])
    row = gv.study(mesh, polynomial_problem(3), degree, levels=1).rows[0]
    assert {"energy_error", "flux_error"} <= set(row["rounding"])


@pytest.mark.parametrize("seed", range(12))
def test_random_markings_and_degrees_keep_the_patch_test(seed):
    mesh = randomly_refined(gv.meshes.square(2, CELLS[seed % 6]), seed, times=3)
    degrees = np.random.default_rng(seed).integers(2, 7, mesh.n_cells)
    assert_reproduces(mesh, polynomial_problem(2, TENSOR if seed % 2 else 2.0, ["top"], seed), degrees)


def test_a_jump_from_degree_1_to_12():
    assert_reproduces(gv.meshes.square(2), polynomial_problem(1), [1, 12, 12, 1])


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("cells", ["quad", "triangle", "voronoi"])
def test_rates(cells, degree):
    mesh = gv.meshes.square(7, cells).refined().refined()
    rates = gv.study(mesh, SINE, degree, levels=2).rows[-1]["rates"]
    assert rates["energy_error"] == pytest.approx(degree, abs=0.1)
    assert rates["flux_error"] == pytest.approx(degree + 1, abs=0.15)


def test_l2_error_and_pressure_converge():
    meshes, x = [gv.meshes.square(n, "chevron") for n in (8, 16)], np.linspace(0.01, 0.99, 300)
    errors = [gv.solve(mesh, SINE, 3).l2_error() for mesh in meshes]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.15)
    errors = [np.std(gv.solve_mixed(mesh, SINE, 3).pressure(x, x**2) - SINE.exact.u(x, x**2)) for mesh in meshes]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(3, abs=0.3)


def test_degree_12_on_eight_non_convex_cells():
    assert_reproduces(gv.meshes.square(2, "chevron"), SINE, 12, tolerance=1e-10)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_the_flux_is_conservative_in_every_cell(degree):
    """Sum the stored normal fluxes around each cell, and compare with ∫f from the centroid, exact for linear f."""
    mesh = gv.meshes.square(4, "voronoi")
    q = gv.solve_mixed(mesh, gv.Problem(lambda x, y: 1 + 2 * x - y, neumann={"top": 0.5}), degree)
    ends, cells = inner(mesh).edges.ends, inner(mesh).cells
    lengths = np.linalg.norm(mesh.points[ends[:, 1]] - mesh.points[ends[:, 0]], axis=1)
    flows = (
        gv.to_numpy(inner(q).flux.normal).reshape(len(ends), -1)
        @ np.polynomial.legendre.leggauss(degree + 1)[1]
        * lengths
        / 2
    )
    edges = inner(mesh).edges.of_corner
    outflows = np.bincount(cells.corner_cells(), np.where(ends[edges, 0] == cells.vertices, 1, -1) * flows[edges])
    np.testing.assert_allclose(outflows, mesh.areas * (1 + mesh.centroids @ [2, -1]), atol=1e-13)
    assert q.boundary_flux("top") == pytest.approx(-0.5, abs=1e-12)
    assert q.boundary_flux() == pytest.approx(1.5, abs=1e-12)


def test_the_divergence_is_the_projected_source():
    problem, (x, y) = polynomial_problem(4), np.random.default_rng(0).random((2, 50))
    q = gv.solve_mixed(gv.meshes.square(3, "hexagon"), problem, 3)
    np.testing.assert_allclose(q.divergence(x, y), problem.source(x, y), atol=1e-11)


def test_the_source_is_never_evaluated_outside_its_cell():
    points = comb().points

    def source(x, y):
        return 1 + np.sqrt(np.maximum(np.abs(x - 0.5) - 0.3, 0.2 - y)) * 0  # NaN in the gap of the U

    u = gv.solve(gv.Mesh(points, [range(8)]), gv.Problem(source), 3)
    assert gv.estimate(u, "guaranteed").oscillation < 1e-12
