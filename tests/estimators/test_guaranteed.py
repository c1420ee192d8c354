"""The bound is a bound, and a tight one."""

from dataclasses import replace

import numpy as np
import pytest
import sympy

import gpuvem as gv
from gpuvem._facade import inner, wrap
from tests.helpers import CELLS, SINE, TENSOR, comb, randomly_refined


def effectivity(mesh, problem, degree, flux=None, **options):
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


def test_a_datum_at_the_size_of_its_rounding_is_not_called_rough():
    square = gv.meshes.square(10, "voronoi")
    points = square.points + np.random.default_rng(0).uniform(-1e-11, 1e-11, square.points.shape)
    u = gv.solve(gv.Mesh(points, square.cells), gv.gallery.get("bubble").problem, 4)
    assert u.energy_error() <= gv.estimate(u, "guaranteed").total < 1e-10


def test_adapt_certifies_its_tolerance():
    case = gv.gallery.get("lshape")
    history = gv.adapt(case.mesh, case.problem, tol=1e-2, estimator="guaranteed")
    assert history.stop_reason == "tolerance"
    assert history.solution.energy_error() <= history.rows[-1]["guaranteed"] <= 1e-2


X, Y = sympy.symbols("x y")


@pytest.mark.parametrize("seed", range(14))
def test_random_coefficients_and_spoiled_solutions(seed):
    """Every third has no Dirichlet edge, and every other solution is shifted and made noisy."""
    random = np.random.default_rng(seed)
    mesh = randomly_refined(gv.meshes.square(3, CELLS[seed % 6]), seed, times=seed % 2)
    a, b, c, d = random.uniform(-5, 5, 4).round(2).tolist()
    kappa = sympy.exp(c * X / 2) * sympy.Matrix([[2 + sympy.sin(d * Y), X / 2], [X / 2, 1]])
    reaction = (seed % 4 > 0) * 10 ** random.uniform(-6, 8) * (0.1 + Y**2)
    robin = {"top": 10 ** random.uniform(-4, 4) * (1 + X)}
    neumann = ["left", "right", "bottom"] if seed % 3 == 0 else ["left"]
    problem = gv.Problem.manufactured(sympy.sin(a * X + b * Y), kappa, reaction, neumann, robin)
    u = inner(gv.solve(mesh, problem, random.integers(1, 4, mesh.n_cells)))
    if seed % 2:
        noise = 0.3 + 0.03 * random.normal(size=len(u.nodes.leading))
        u = replace(u, nodes=u.nodes.plus(u.loop.backend.asarray(noise)))
    solution = wrap(gv.Solution, u)
    for flux in ("mixed", "patch-residual"):
        assert gv.estimate(solution, "guaranteed", flux=flux).total >= solution.energy_error()


@pytest.mark.parametrize("reaction", [1e-6, 1.0, 1e3, 1e5, 1e8])
@pytest.mark.parametrize("degree", [1, 2])
def test_it_is_tight_for_any_reaction(degree, reaction):
    problem = gv.Problem.manufactured(sympy.sin(3 * X) * sympy.cos(2 * Y), 1, reaction, ["top"])
    assert 1 <= effectivity(gv.meshes.square(8, "voronoi"), problem, degree) <= 1.8


@pytest.mark.parametrize("name", ["layer", "fin"])
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_it_is_tight_once_the_data_are_resolved(degree, name):
    assert 1 <= effectivity(gv.meshes.square(20), gv.gallery.get(name).problem, degree) <= 1.8


@pytest.mark.parametrize("contrast", [1e-3, 10.0, 1e3])
def test_a_jump_of_kappa_inside_cells(contrast):
    def kappa(x, y):
        return np.where(x > 0.37, contrast, 1.0)

    exact = gv.Exact(lambda x, y: (x - 0.37) / kappa(x, y), lambda x, y: (1 / kappa(x, y), 0.0))
    problem = gv.Problem(kappa=kappa, dirichlet=exact.u, exact=exact)
    assert min(effectivity(gv.meshes.square(3), problem, degree) for degree in (1, 2)) >= 1


@pytest.mark.parametrize("alpha", [1e-4, 1, 10, 40, 300, 1e4, 1e8, 1e12])
@pytest.mark.parametrize(
    ("cells", "degree", "formulation", "reaction"),
    [("quad", 2, "auto", 0), ("voronoi", 1, "paper", 0), ("chevron", 3, "auto", 1), ("quad", 1, "auto", 1e6)],
)
def test_a_robin_side_with_any_alpha(alpha, cells, degree, formulation, reaction):
    sides = {"top": alpha} if degree > 1 else dict.fromkeys(("top", "bottom", "left", "right"), alpha)
    problem = gv.Problem.manufactured("exp(x) * sin(2*y + x)", reaction=reaction, robin=sides)
    u = gv.solve(gv.meshes.square(6, cells), problem, degree, formulation=formulation)
    assert 1 <= gv.estimate(u, "guaranteed").total / u.energy_error() < 3
