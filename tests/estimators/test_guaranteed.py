"""The bound is a bound, and a tight one."""

import numpy as np
import pytest

import gpuvem as gv
from tests.helpers import CELLS, SINE, TENSOR, comb, randomly_refined


def effectivity(mesh, problem, degree, flux="patch-residual", **options):
    u = gv.solve(mesh, problem, degree, **options)
    return gv.estimate(u, "guaranteed", flux=flux).total / u.energy_error()


def wave(kappa, a, b, neumann=()):
    (xx, xy), (_, yy) = np.asarray(kappa).tolist()
    exact = gv.Exact(
        lambda x, y: np.sin(a * x + b * y), lambda x, y: (a * np.cos(a * x + b * y), b * np.cos(a * x + b * y))
    )

    def conormal(x, y, nx, ny):
        return (nx * (xx * a + xy * b) + ny * (xy * a + yy * b)) * np.cos(a * x + b * y)

    energy = xx * a * a + 2 * xy * a * b + yy * b * b
    return gv.Problem(lambda x, y: energy * exact.u(x, y), kappa, exact.u, dict.fromkeys(neumann, conormal), exact)


@pytest.mark.parametrize("name", gv.gallery.names())
def test_every_gallery_problem(name):
    case = gv.gallery.get(name)
    assert min(effectivity(case.mesh, case.problem, degree) for degree in (1, 2, 3, 4)) >= 1


@pytest.mark.parametrize("cells", CELLS)
@pytest.mark.parametrize("name", ["peak", "wavefront"])
def test_meshes_too_coarse_for_the_data(name, cells):
    problem = gv.gallery.get(name).problem
    assert min(effectivity(gv.meshes.square(n, cells), problem, degree) for n, degree in ((1, 1), (1, 4), (3, 2))) >= 1


@pytest.mark.parametrize("seed", range(24))
def test_random_cases(seed):
    random = np.random.default_rng(seed)
    mesh = randomly_refined(comb() if seed % 7 == 6 else gv.meshes.square(2, CELLS[seed % 7]), seed, times=seed % 3)
    root = random.normal(size=(2, 2)) * 10 ** random.uniform(-2, 2)
    kappa = root @ root.T + 0.02 * np.trace(root @ root.T) * np.eye(2)
    problem = wave(kappa, *random.uniform(-15, 15, 2).tolist(), neumann=list(mesh.boundaries)[: seed % 4])
    options = {"flux": ("mixed", "patch-residual")[seed % 5 > 0], "stabilization": ("drecipe", "theoretical")[seed % 2]}
    assert effectivity(mesh, problem, random.integers(1, 5, mesh.n_cells), **options) >= 1


def test_an_error_that_lies_in_the_dirichlet_datum_alone():
    """The datum vanishes at every node, so the discrete solution is 0 and all other estimators see nothing."""
    k = 4 * np.pi
    exact = gv.Exact(
        lambda x, y: np.sin(k * x) * np.exp(-k * y),
        lambda x, y: (k * np.cos(k * x) * np.exp(-k * y), -k * np.sin(k * x) * np.exp(-k * y)),
    )
    u = gv.solve(gv.meshes.square(4), gv.Problem(dirichlet=exact.u, exact=exact))
    assert gv.estimate(u, "hypercircle").total < 1e-12
    assert 1 <= gv.estimate(u, "guaranteed").total / u.energy_error() < 2


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.parametrize("cells", CELLS)
def test_it_is_tight_for_a_smooth_solution(cells, degree):
    mesh = gv.meshes.square({"triangle": 10, "chevron": 10, "crisscross": 8}.get(cells, 15), cells)
    assert mesh.n_cells >= 200
    assert 1 <= effectivity(mesh, SINE, degree) <= 1.6


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_it_is_tight_on_the_lshape(degree):
    case = gv.gallery.get("lshape")
    assert all(
        1 <= effectivity(mesh, case.problem, degree) <= 2.2 for mesh in (case.mesh, case.mesh.refined().refined())
    )


def test_the_bound_follows_an_affine_change_of_variables():
    """With no source, it measures in the κ-norm alone, so a tensor must give what the mapped Laplace problem does."""
    root = np.linalg.cholesky(TENSOR)
    mesh = gv.meshes.square(3, "crisscross")
    mapped = gv.Mesh(mesh.points @ root.T, mesh.cells)
    (a, _), (c, d) = np.linalg.inv(root).tolist()
    plain = gv.solve(mesh, gv.Problem(dirichlet=lambda x, y: np.sin(3 * x + y)))
    skewed = gv.solve(mapped, gv.Problem(kappa=TENSOR, dirichlet=lambda x, y: np.sin((3 * a + c) * x + d * y)))
    bounds = [gv.estimate(u, "guaranteed", flux="mixed").total for u in (plain, skewed)]
    assert bounds[1] == pytest.approx(bounds[0] * np.linalg.det(root) ** 0.5, rel=0.02)


def test_adapt_certifies_its_tolerance():
    case = gv.gallery.get("lshape")
    history = gv.adapt(case.mesh, case.problem, tol=1e-2, estimator="guaranteed")
    assert history.stop_reason == "tolerance"
    assert history.solution.energy_error() <= history.rows[-1]["guaranteed"] <= 1e-2
