"""`gv.Space`: its matrices, vectors and cell values, against identities and known eigenvalues."""

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import gpuvem as gv
from gpuvem.backend import get_backend
from tests.helpers import CELLS, ESTIMATORS, SINE, TENSOR, polynomial_problem, randomly_refined

host = gv.to_numpy


def on_host(matrix):
    return scipy.sparse.csr_matrix((host(matrix.data), host(matrix.indices), host(matrix.indptr)), matrix.shape)


def random_space(seed, lowest=1):
    mesh = randomly_refined(gv.meshes.square(2, CELLS[seed % 6]), seed, times=1)
    degrees = np.random.default_rng(seed).integers(lowest, 5, mesh.n_cells) if seed % 3 else max(lowest, 1 + seed % 4)
    return mesh, degrees, ("orthonormal", "monomial")[seed % 2]


def eigenvalues(space, count, weight=1):
    free = np.setdiff1d(np.arange(space.n_dofs), host(space.boundary_dofs()))
    stiffness, mass = (on_host(matrix)[free][:, free] for matrix in (space.stiffness(), space.mass(weight)))
    return np.sort(scipy.sparse.linalg.eigsh(stiffness, count, mass, sigma=0, v0=np.cos(free))[0])


@pytest.mark.parametrize("seed", range(9))
def test_a_poisson_solve_by_hand_equals_solve(seed):
    mesh, degrees, basis = random_space(seed, lowest=1 + seed % 3)
    problem = polynomial_problem(int(np.min(degrees)), TENSOR)
    space = gv.Space(mesh, degrees, basis)
    matrix, fixed = on_host(space.stiffness(TENSOR)), host(space.boundary_dofs())
    free, dofs = np.setdiff1d(np.arange(space.n_dofs), fixed), np.zeros(space.n_dofs)
    dofs[fixed] = host(space.interpolate(problem.dirichlet))[fixed]
    rhs = host(space.load(problem.source)) - matrix @ dofs
    dofs[free] = scipy.sparse.linalg.spsolve(matrix[free][:, free], rhs[free])

    u, (x, y) = gv.solve(mesh, problem, degrees, basis=basis), np.random.default_rng(seed).random((2, 20))
    np.testing.assert_allclose(dofs, host(u.dofs), atol=1e-9)
    np.testing.assert_allclose(dofs, host(u.space.interpolate(problem.exact.u)), atol=1e-9)
    v = space.function(dofs)
    np.testing.assert_allclose(v(x, y), problem.exact.u(x, y), atol=1e-9)
    np.testing.assert_allclose(v.gradient(x, y), u.gradient(x, y), atol=1e-8)
    np.testing.assert_allclose(host(v.dofs), dofs, atol=1e-11)


@pytest.mark.parametrize("formulation", ["paper", "enhanced"])
@pytest.mark.parametrize("seed", range(3))
def test_each_load_reproduces_the_solve_of_its_formulation(seed, formulation):
    mesh, degrees, basis = random_space(seed)
    u = gv.solve(mesh, SINE, degrees, basis=basis, formulation=formulation)
    forces = on_host(u.space.stiffness()) @ host(u.dofs)

    def residual(own):
        return np.abs(np.delete(forces - host(u.space.load(SINE.source, own)), host(u.space.boundary_dofs()))).max()

    assert residual(formulation) < 1e-10
    assert residual("paper" if formulation == "enhanced" else "enhanced") > 1e-5


@pytest.mark.parametrize("stabilization", ["drecipe", "theoretical", "dofi"])
@pytest.mark.parametrize("seed", range(3))
def test_the_stiffness_matrix_is_the_one_that_solve_uses(seed, stabilization):
    mesh, degrees, basis = random_space(seed)
    problem = gv.Problem(kappa=TENSOR, dirichlet=lambda x, y: np.sin(3 * x + y))
    u = gv.solve(mesh, problem, degrees, basis=basis, stabilization=stabilization)
    residual = on_host(u.space.stiffness(TENSOR, stabilization)) @ host(u.dofs)
    assert np.abs(np.delete(residual, host(u.space.boundary_dofs()))).max() < 1e-9 < np.abs(residual).max()


@pytest.mark.parametrize("seed", range(6))
def test_mass_and_load_integrate_polynomials(seed):
    space = gv.Space(*random_space(seed, lowest=2))
    u, v = host(space.interpolate(lambda x, y: x * y)), host(space.interpolate(lambda x, y: x * x))
    mass = on_host(space.mass(lambda x, y: 1 + y))
    assert u @ mass @ v == pytest.approx(1 / 8 + 1 / 12, rel=1e-11)
    assert host(space.load(lambda x, y: x**3)) @ u == pytest.approx(1 / 10, rel=1e-11)
    assert abs(mass - mass.T).max() < 1e-11 * abs(mass).max() and np.linalg.eigvalsh(mass.toarray()).min() > 0


@pytest.mark.parametrize("seed", range(9))
def test_cell_values_are_in_physical_units_and_without_padding(seed):
    mesh, degrees, basis = random_space(seed, lowest=2)
    space, seen = gv.Space(mesh, degrees, basis), []
    dofs, noise = host(space.interpolate(lambda x, y: x * y + y)), np.cos(np.arange(space.n_dofs))
    function = space.function(noise)
    for cells in space.batches():
        indices, own = host(cells.indices), dofs[host(cells.dofs)][:, :, None]
        seen += indices.tolist()
        (x, y, weights), values = map(host, cells.quadrature), host(cells.polynomials(*cells.quadrature[:2]))
        assert all(len(set(row)) == len(row) for row in host(cells.dofs).tolist())
        np.testing.assert_allclose([host(cells.areas), weights.sum(axis=1)], [mesh.areas[indices]] * 2)
        np.testing.assert_allclose(host(cells.diameters), mesh.diameters[indices])
        for projector in map(host, (cells.energy_projector, cells.l2_projector)):
            np.testing.assert_allclose((values.mT @ projector @ own)[:, :, 0], x * y + y, atol=1e-10)
            np.testing.assert_allclose(projector @ host(cells.polynomial_dofs) - np.eye(values.shape[1]), 0, atol=1e-8)
        gradient = host(cells.gradient_projector) @ own[:, None]
        at_points = values[:, None, : gradient.shape[2]].mT @ gradient
        np.testing.assert_allclose(at_points[..., 0], np.stack([y, x + 1], axis=1), atol=1e-9)
        projected = values.mT @ host(cells.energy_projector) @ noise[host(cells.dofs)][:, :, None]
        np.testing.assert_allclose(projected[:, :, 0], function(x, y), rtol=1e-7, atol=1e-7)
        if basis == "monomial":
            scaled = (x - mesh.centroids[indices, :1]) / mesh.diameters[indices, None]
            np.testing.assert_allclose(values[:, 1], scaled, atol=1e-13)
    assert sorted(seen) == list(range(mesh.n_cells))


def test_the_order_of_the_unknowns_and_the_faces_of_a_slit():
    mesh = gv.meshes.slit(1)
    space = gv.Space(mesh, 2)
    dofs = host(space.interpolate(lambda x, y: x + 2 * y))
    np.testing.assert_allclose(dofs[: mesh.n_vertices], mesh.points @ [1, 2], atol=1e-14)
    np.testing.assert_allclose(dofs[-mesh.n_cells :], mesh.centroids @ [1, 2], atol=1e-14)
    angles = host(space.interpolate(lambda x, y: np.arctan2(y, x) % (2 * np.pi)))
    assert angles[host(space.boundary_dofs("slit_bottom"))][1:] == pytest.approx(2 * np.pi)
    assert angles[host(space.boundary_dofs("slit_top"))][1:] == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("cells", ["quad", "voronoi", "chevron"])
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_the_squares_first_ten_eigenvalues_converge_at_twice_the_degree(degree, cells):
    exact = np.pi**2 * np.array([2, 5, 5, 8, 10, 10, 13, 13, 17, 17])
    sizes = (24, 48) if degree == 1 else (12, 24)
    coarse, fine = (np.abs(eigenvalues(gv.Space(gv.meshes.square(n, cells), degree), 10) / exact - 1) for n in sizes)
    assert fine.max() < 0.02  # so no spurious one lies among them
    assert np.log2(coarse.sum() / fine.sum()) == pytest.approx(2 * degree, abs=0.3)


def test_the_lshapes_first_eigenvalue_on_a_graded_mesh():
    mesh = gv.meshes.lshape(2)
    for _ in range(14):
        mesh = mesh.refined(np.hypot(*mesh.centroids.T) < mesh.diameters)
    assert eigenvalues(gv.Space(mesh, 6), 1)[0] == pytest.approx(9.6397238440, abs=1e-6)


@pytest.mark.parametrize("matrices", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_a_function_that_gives_ones_is_dofi(seed, matrices):
    xp, (mesh, degrees, basis) = get_backend("auto").xp, random_space(seed)

    def ones(cells):
        weights = xp.ones(cells.dofs.shape)
        return weights[:, :, None] * xp.eye(weights.shape[1]) if matrices and cells.degree != 2 else weights

    problem = gv.Problem(SINE.source, 3 * TENSOR)
    own, named = (gv.solve(mesh, problem, degrees, basis=basis, stabilization=choice) for choice in (ones, "dofi"))
    np.testing.assert_allclose(host(own.dofs), host(named.dofs), atol=1e-12)
    assert gv.estimate(own, "residual").total == pytest.approx(gv.estimate(named, "residual").total, rel=1e-9)
    assert all(gv.estimate(own, name).total > 0 for name in ESTIMATORS)


def test_the_d_recipe_written_by_a_user():
    def d_recipe(cells):
        projected = (
            host(cells.gradient_projector) @ (host(cells.polynomial_dofs) @ host(cells.energy_projector))[:, None]
        )
        return np.maximum(1, host(cells.areas)[:, None] * (projected**2).sum(axis=(1, 2)))

    space = gv.Space(*random_space(4))
    assert abs(on_host(space.stiffness(2, d_recipe)) - on_host(space.stiffness(2))).max() < 1e-9


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_dofi_converges_in_both_methods(degree):
    rates = gv.study(gv.meshes.square(8, "hexagon"), SINE, degree, 3, stabilization="dofi").rows[-1]["rates"]
    assert (rates["energy_error"], rates["flux_error"]) == pytest.approx((degree, degree + 1), abs=0.15)


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (lambda n, k: np.ones(k), r"weights of shape \(4, 9\) or matrices of shape \(4, 9, 9\).* shape \(9,\)"),
        (lambda n, k: None, "must return real weights"),
        (lambda n, k: np.full((n, k), np.nan), "NaN or an infinite value for cell 0"),
        (lambda n, k: np.ma.masked_all((n, k)), "NaN"),
        (lambda n, k: np.ones((n, k)) * [[1], [1], [-1], [1]], "a negative weight for cell 2"),
        (lambda n, k: np.ones((n, k, k)) - 2 * np.eye(k), "negative eigenvalue"),
        (lambda n, k: np.ones((n, 1, 1)) * np.tri(k), "not symmetric"),
        (lambda n, k: 1 / 0, "stabilization function failed .ZeroDivisionError"),
    ],
)
def test_a_bad_stabilization_function(result, message):
    with pytest.raises(gv.GpuvemError, match=message):
        gv.solve(gv.meshes.square(2), SINE, 2, stabilization=lambda cells: result(*cells.dofs.shape))


def test_a_study_folder_notices_another_stabilization_function(tmp_path):
    def run(weight):
        return gv.study(gv.meshes.square(2), SINE, 2, 2, out=tmp_path, stabilization=lambda c: weight + 0.0 * c.dofs)

    assert run(1).rows == run(1).rows
    with pytest.raises(gv.GpuvemError, match=r"different study .*stabilization"):
        run(1.01)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda space: space.function(np.ones(3)), "dofs must be 25 finite real numbers, not float64 of shape"),
        (lambda space: space.function(np.full(25, np.inf)), "number 0 is NaN or infinite"),
        (lambda space: space.boundary_dofs("east"), "unknown boundary name"),
        (lambda space: space.stiffness(-1), "kappa must be positive"),
        (lambda space: space.load(lambda x, y: np.log(x - 0.5)), "f is NaN"),
        (lambda space: gv.Space(space.mesh, basis="legendre"), "basis must be one of"),
        (lambda space: gv.solve_mixed(space.mesh, SINE, stabilization=np.ones), "applies to the primal method"),
    ],
)
def test_bad_calls(call, message):
    with pytest.raises(gv.GpuvemError, match=message):
        call(gv.Space(gv.meshes.square(2), 2))


def test_a_function_is_plotted_and_exported(tmp_path):
    space = gv.Space(gv.meshes.square(3, "voronoi"), 2)
    v = space.function(space.interpolate(lambda x, y: 1 + x))
    assert gv.plot.solution(v).collections[0].get_clim() == pytest.approx((1, 2))
    gv.write_vtu(v, tmp_path / "v.vtu")
    assert gv.read_mesh(tmp_path / "v.vtu").n_cells == 9
