import numpy as np
import pytest

import gpuvem as gv
from gpuvem._facade import inner
from gpuvem.backend import HOST
from gpuvem.mesh import polygons
from gpuvem.mesh.triangulation import triangulate
from tests.helpers import CELLS, comb, moved, on_backend, refined


def length(mesh, name):
    return np.linalg.norm(np.diff(mesh.points[mesh.boundaries[name]], axis=1), axis=2).sum()


def start(seed):
    if seed % 9 < 6:
        return gv.meshes.square(2, CELLS[seed % 9], seed=seed)
    return (comb(), gv.meshes.slit(1, "chevron"), gv.meshes.lshape(1, "triangle"))[seed % 9 - 6]


@pytest.mark.parametrize("seed", range(27))
def test_any_sequence_of_markings_keeps_area_conformity_and_names(seed):
    random = np.random.default_rng(seed)
    first = moved(start(seed), lambda points: points @ [[1, 0.3], [-0.2, 0.7]] + 0.1)
    first = mesh = on_backend(first.with_region("first", lambda x, y: np.arange(len(x)) == 0))
    for _ in range(4):
        marked = None if random.random() < 0.2 else random.random(mesh.n_cells) < random.random()
        fine = mesh.refined(marked)
        np.testing.assert_allclose(np.bincount(fine.parent_cells, fine.areas), mesh.areas, rtol=1e-11)
        assert np.array_equal(
            np.bincount(fine.parent_cells) > 1, np.ones(mesh.n_cells, bool) if marked is None else marked
        )
        assert np.array_equal(fine.points[: mesh.n_vertices], mesh.points)
        mesh = fine
    assert gv.Mesh(mesh.points, mesh.cells, weld=False).n_edges == mesh.n_edges  # any repair would warn, and so fail
    assert mesh.areas[mesh.regions["first"]].sum() == pytest.approx(first.areas[0])
    assert all(length(mesh, name) == pytest.approx(length(first, name)) for name in first.boundaries)


@pytest.mark.parametrize("cells", ["quad", "crisscross", "voronoi"])
def test_the_fast_uniform_refinement_is_the_general_one(cells):
    mesh = on_backend(gv.meshes.square(3, cells)).refined()
    fast, general = mesh.refined(), mesh.refined(range(mesh.n_cells))
    assert fast.n_edges == general.n_edges
    np.testing.assert_allclose(*(np.sort(m.centroids @ (1, np.pi)) for m in (fast, general)), atol=1e-14)
    for fine in (fast, general):
        interpolation = inner(fine).on(HOST).interpolations[0]
        np.testing.assert_allclose(interpolation @ mesh.points, fine.points[mesh.n_vertices :], atol=1e-14)


@pytest.mark.parametrize(("cells", "corners"), [("quad", 4), ("triangle", 3)])
def test_hanging_nodes_are_reused(cells, corners):
    mesh = on_backend(gv.meshes.square(2, cells))
    once = mesh.refined([0])
    twice = once.refined(once.parent_cells != 0)
    assert (twice.n_vertices, {len(cell) for cell in twice.cells}) == (25, {corners})


def test_non_convex_cells_keep_their_quality():
    for mesh in (gv.meshes.square(1, "chevron"), comb()):
        quality = [refined(on_backend(mesh), times).quality().star_ratio.min() for times in (3, 5)]
        assert quality[1] > 0.9 * quality[0] > 0


def test_the_limit_of_floating_point():
    mesh = on_backend(gv.meshes.square(1))
    for _ in range(60):
        mesh = mesh.refined([np.argmin(mesh.centroids.sum(axis=1))])
    assert mesh.diameters.min() < 1e-17  # at the origin there is room
    with pytest.raises(gv.GpuvemError, match="too small to split"):
        for _ in range(60):
            mesh = mesh.refined([np.argmax(mesh.centroids.sum(axis=1))])


@pytest.mark.parametrize(("marked", "message"), [([4], "out of range"), ([True], "4 flags"), ([0.5], "cell indices")])
def test_bad_markings(marked, message):
    with pytest.raises(gv.GpuvemError, match=message):
        gv.meshes.square(2).refined(marked)


@pytest.mark.host
def test_random_polygons_are_triangulated():
    random = np.random.default_rng(0)
    angles = (np.arange(9) + random.uniform(0, 0.9, (300, 9))) * 2 * np.pi / 9
    corners = random.uniform(0.1, 1, (300, 9)) * np.exp(1j * angles)
    corners = np.stack([corners, (corners + np.roll(corners, -1, axis=1)) / 2], axis=2).reshape(300, 18)
    x, y = corners.real, corners.imag
    triangles = triangulate(x, y, np.full(300, 18))
    areas = polygons.area(polygons.pick(x, triangles).reshape(-1, 3), polygons.pick(y, triangles).reshape(-1, 3))
    assert areas.min() > 1e-7
    np.testing.assert_allclose(areas.reshape(300, -1).sum(axis=1), polygons.area(x, y), rtol=1e-12)
