"""Checks and repair."""

import pickle

import numpy as np
import pytest

import gpuvem as gv
from tests.helpers import CELLS, assert_reproduces, comb, polynomial_problem, randomly_refined

pytestmark = pytest.mark.host
UNIT = [(0, 0), (1, 0), (1, 1), (0, 1)]


def shifted(points, dx, dy, scale=1):
    return [(scale * x + dx, scale * y + dy) for x, y in points]


@pytest.mark.parametrize(
    ("points", "cells", "message"),
    [
        (UNIT, [[0, 1, 2], [0, 2, 4]], "cell 1 has the vertex index 4, which is out of range"),
        (UNIT, [[0, 1, -1]], "index -1"),
        (UNIT, [[0, 1, 2.5]], "index 2.5"),
        (UNIT, [[0, 1, "2"]], "integer vertex indices"),
        (UNIT, [0, 1, 2], "lists of vertex indices"),
        (UNIT, [], "no cells"),
        (UNIT, [[0, 1]], "cell 0 has 2"),
        (UNIT, [[0, 1, 3, 2]], "cell 0 is self-intersecting"),
        ([*UNIT, (0.5, 0.5)], [[0, 1, 4, 2, 3, 4]], "self-intersecting"),
        ([*UNIT, (2, 0)], [[0, 4, 1, 2, 3]], "self-intersecting"),
        ([(0, 0), (1, 1), (2, 2)], [[0, 1, 2]], "cell 0 has zero area"),
        (UNIT, [[0, 1, 1]], "cell 0 has zero area"),
        ([(0, 0), (1, np.nan), (0, 1)], [[0, 1, 2]], "point 1 has a NaN"),
        ([(0, 0, 0), (1, 0, 0), (0, 1, 1)], [[0, 1, 2]], "not planar"),
        (np.zeros((4, 5)), [[0, 1, 2]], r"shape \(n, 2\)"),
        (UNIT, [[0, 1, 2], [0, 1, 3]], "cells 0 and 1 overlap"),
        (UNIT + shifted(UNIT, 0.5, 0.5), [range(4), range(4, 8)], "cells 0 and 1 overlap"),
        (UNIT + shifted(UNIT, 0.5, 0), [range(4), range(4, 8)], "overlap"),
        (UNIT + UNIT, [range(4), range(4, 8)], "overlap"),
        (UNIT + shifted(UNIT, 0.4, 0.4, 0.1), [range(4), range(4, 8)], "cell 1 overlaps"),
        ([*UNIT, (0.5, 0.1), (0.1, 0.5)], [range(4), [0, 4, 5]], "overlap"),
    ],
)
def test_refusals(points, cells, message):
    with pytest.raises(gv.GpuvemError, match=message):
        gv.Mesh(points, cells)


def test_the_limit_on_vertices():
    angles = np.linspace(0, 2 * np.pi, 258)[:-1]
    circle = np.c_[np.cos(angles), np.sin(angles)]
    assert_reproduces(gv.Mesh(circle[:256], [range(256)]), polynomial_problem(1), 1)
    with pytest.raises(gv.GpuvemError, match="3 to 256"):
        gv.Mesh(circle, [range(257)])


def test_all_repairs_come_in_one_warning():
    points = [*UNIT, (9, 9), (2, 0), (2, 0.5), (2, 1), (1, 0.5), (2, 1e-13)]
    with pytest.warns(gv.GpuvemWarning) as caught:
        mesh = gv.Mesh(points, [[0, 3, 2, 1], [1, 5, 9, 6, 8], [8, 6, 7, 2, 8]], boundaries={"east": [(9, 6), (7, 6)]})
    assert [str(warning.message) for warning in caught] == [
        "repaired the mesh: collapsed 2 near-zero edges; reversed 1 clockwise cell; removed 1 unused vertex; "
        "added 1 hanging node to the cells that did not list them"
    ]
    assert mesh.areas.tolist() == [1, 0.5, 0.5] and [len(cell) for cell in mesh.cells] == [5, 4, 4]
    assert mesh.points[mesh.boundaries["east"]][..., 0].tolist() == [[2, 2], [2, 2]]
    assert_reproduces(mesh, polynomial_problem(3), 3)


@pytest.mark.parametrize("seed", range(8))
def test_unlisted_hanging_nodes_are_all_found(seed):
    mesh = randomly_refined(gv.meshes.square(3, CELLS[seed % 3]), seed, times=4)
    rotation = np.linalg.qr(np.random.default_rng(seed).normal(size=(2, 2)))[0]

    def corners(cell):
        steps = np.roll(mesh.points[cell], -1, axis=0) - mesh.points[cell]
        before = np.roll(steps, 1, axis=0)
        return cell[before[:, 0] * steps[:, 1] - before[:, 1] * steps[:, 0] > 1e-12]

    with pytest.warns(gv.GpuvemWarning, match="hanging"):
        mended = gv.Mesh(np.round(mesh.points @ rotation, 10), [corners(cell) for cell in mesh.cells])
    assert [sorted(cell) for cell in mended.cells] == [sorted(cell) for cell in mesh.cells]


def test_a_fault_with_hanging_nodes_on_both_sides():
    points = [(0, 0), (1, 0), (2, 0), (0, 0.3), (1, 0.3), (1, 0.6), (2, 0.6), (0, 1), (1, 1), (2, 1)]
    with pytest.warns(gv.GpuvemWarning, match="2 hanging nodes"):
        mesh = gv.Mesh(points, [[0, 1, 4, 3], [3, 4, 8, 7], [1, 2, 6, 5], [5, 6, 9, 8]])
    assert gv.solve(mesh, gv.Problem(1))(1, 0.45) > 0.01


def test_slits_stay_open_even_if_their_faces_do_not_match():
    slit = gv.meshes.slit(2)
    slit = slit.refined(slit.centroids[:, 1] > 0)
    again = gv.Mesh(slit.points, slit.cells, weld=False)
    assert (again.n_edges, again.n_vertices) == (slit.n_edges, slit.n_vertices)
    below = again.with_boundary("below", lambda x, y: (y < 0) & (y > -1e-9))
    assert len(below.boundaries["below"]) == 2


def test_short_edges_that_are_meant_stay():
    assert gv.Mesh([*UNIT, (0, 1e-6)], [range(5)]).n_vertices == 5
    graded = gv.meshes.square(2)
    for _ in range(32):  # on one side only, so that the neighbour gains ever shorter edges
        graded = graded.refined(
            [np.argmin(np.hypot(*(graded.centroids - (0.5, 0)).T) + (graded.centroids[:, 0] > 0.5))]
        )
    assert gv.Mesh(graded.points, graded.cells).n_vertices == graded.n_vertices


def test_cells_that_touch_in_a_point_are_separate_pieces():
    with pytest.warns(gv.GpuvemWarning, match="doubled 1 vertex"):
        mesh = gv.Mesh([*UNIT, (2, 1), (2, 2), (1, 2)], [range(4), [2, 4, 5, 6]])
    assert_reproduces(mesh, polynomial_problem(2, pure_neumann=True), 2)


def test_cells_that_share_no_vertices_are_reported():
    with pytest.warns(gv.GpuvemWarning, match="2 disconnected pieces"):
        gv.Mesh(UNIT + shifted(UNIT, 1, 0), [range(4), range(4, 8)])


def test_an_island_in_a_hole_is_no_overlap():
    grid = gv.meshes.square(3)
    cells = [cell for k, cell in enumerate(grid.cells) if k != 4]
    mesh = gv.Mesh([*grid.points, *shifted(UNIT, 0.45, 0.45, 0.1)], [*cells, range(16, 20)])
    assert mesh.areas.sum() == pytest.approx(8 / 9 + 0.01)


def test_a_mesh_is_immutable_and_can_be_pickled():
    points = np.array(UNIT, dtype=float)
    mesh = gv.Mesh(points, np.array([[0, 1, 2, 3]], dtype=np.uint8))
    points[0] = 5
    with pytest.raises(ValueError, match="read-only"):
        mesh.points[0] = 5
    assert mesh.with_boundary("all", lambda x, y: True).boundaries and not mesh.boundaries
    assert pickle.loads(pickle.dumps(mesh.refined())).areas.tolist() == [0.25] * 4


def test_a_named_pair_that_is_no_boundary_edge_is_an_error():
    with pytest.raises(gv.GpuvemError, match=r"pair \[0, 2\] of the boundary 'cut'"):
        gv.Mesh(UNIT, [[0, 1, 2], [0, 2, 3]], boundaries={"cut": [(0, 1), (0, 2)]})


def test_an_empty_selection_is_an_error():
    with pytest.raises(gv.GpuvemError, match="'east' is empty"):
        gv.meshes.square(2).with_boundary("east", lambda x, y: x > 1)


def test_quality():
    quality = gv.Mesh([(0, 0), (4, 0), (0, 3)], [[0, 1, 2]]).quality()
    assert (quality.star_ratio[0], quality.edge_ratio[0]) == pytest.approx((1 / 5, 3 / 5), abs=1e-8)
    ell = gv.Mesh([(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)], [range(6)])
    assert ell.quality().star_ratio[0] == pytest.approx(0.5 / 8**0.5, abs=1e-8)
    assert "1 of 2 cells are not star-shaped" in repr(comb().quality())


@pytest.mark.parametrize("cells", CELLS)
@pytest.mark.parametrize("n", [1, 2, 7])
def test_generators_tile_their_domains(n, cells):
    assert gv.meshes.square(n, cells).areas.sum() == pytest.approx(1, abs=1e-13)
    if cells in CELLS[:4]:
        assert [domain(n, cells).areas.sum() for domain in (gv.meshes.lshape, gv.meshes.slit)] == pytest.approx([3, 4])


def test_voronoi_meshes_follow_their_seed():
    one, same, other = (gv.meshes.square(4, "voronoi", seed=seed).points for seed in (1, 1, 2))
    assert np.array_equal(one, same) and not np.array_equal(one, other)


def polar_grid(**options):
    """It repeats its first ray."""
    r, t = np.meshgrid(np.linspace(1, 2, 4), np.linspace(0, 2 * np.pi, 25))
    i = np.arange(100).reshape(25, 4)
    cells = np.stack([i[:-1, :-1], i[:-1, 1:], i[1:, 1:], i[1:, :-1]], -1).reshape(-1, 4)
    return gv.Mesh(np.c_[(r * np.cos(t)).ravel(), (r * np.sin(t)).ravel()], cells, **options)


def test_a_seam_is_reported_welded_or_declared(tmp_path):
    with pytest.warns(gv.GpuvemWarning, match="6 edges that face each other .* weld=True"):
        gv.write_vtu(polar_grid(), tmp_path / "seam.vtu")
    gv.save_mesh(polar_grid(weld=False), tmp_path / "slit.npz")
    assert gv.read_mesh(tmp_path / "slit.npz").n_vertices == 100
    for mesh in (polar_grid(weld=True), gv.read_mesh(tmp_path / "seam.vtu", weld=True)):
        u = gv.solve(mesh, gv.Problem(source=1), 2)
        assert mesh.n_vertices == 96 and u(1.5, 1e-3) == pytest.approx(u(-1.5, -1e-3), rel=1e-9)
    with pytest.raises(gv.GpuvemError, match="weld must be True, False or None"):
        polar_grid(weld="yes")


@pytest.mark.parametrize("noise", [0, 1e-6])
@pytest.mark.parametrize("cells", ["quad", "voronoi", "chevron"])
def test_welding_a_heap_of_separate_cells(cells, noise):
    whole = gv.meshes.square(3, cells).refined([0, 4])
    points = whole.points[np.concatenate(whole.cells)]
    points = points + np.random.default_rng(0).uniform(-noise, noise, points.shape)
    separate = np.split(np.arange(len(points)), np.cumsum(list(map(len, whole.cells)))[:-1])
    mesh = gv.Mesh(points, separate, weld=True)
    assert (mesh.n_vertices, mesh.n_edges) == (whole.n_vertices, whole.n_edges)


@pytest.mark.parametrize("seed", range(10))
def test_hanging_nodes_in_rounded_coordinates(seed):
    random = np.random.default_rng(seed)
    whole = gv.meshes.square(4).refined(random.random(16) < 0.4)
    corners = [
        cell[np.all(np.abs(whole.points[cell] - centre) > 0.01, axis=1)]
        for cell, centre in zip(whole.cells, whole.centroids)
    ]
    angle = random.uniform(0, 2 * np.pi)
    points = 60 * whole.points @ [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
    with pytest.warns(
        gv.GpuvemWarning, match=r"^repaired the mesh: added \d+ hanging nodes? to the cells that did not list them$"
    ):
        mesh = gv.Mesh((points + np.array([512345.678, 5412345.678])).round(2), corners)
    assert mesh.n_edges == whole.n_edges


def test_a_thin_strip_is_no_crack():
    square = gv.meshes.square(3).refined([1])
    assert gv.Mesh(square.points * [1, 1e-4], square.cells).n_edges == square.n_edges
