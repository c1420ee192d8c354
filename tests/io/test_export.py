import numpy as np
import pytest

import gpuvem as gv
from tests.helpers import DATA, TENSOR, polynomial_problem

NAME = 'a "b" <c> & ü/\\'
MESH = (
    gv.meshes.square(2, "chevron")
    .with_region(NAME, lambda x, y: x < 0.5)
    .with_boundary(NAME, lambda x, y: x < 0.3)
    .refined([0])
)


def assert_same(mesh, other):
    assert np.array_equal(mesh.points, other.points)
    assert [cell.tolist() for cell in mesh.cells] == [cell.tolist() for cell in other.cells]
    for kind in ("boundaries", "regions"):
        names = ({name: sorted(own.tolist()) for name, own in getattr(m, kind).items()} for m in (mesh, other))
        assert next(names) == next(names)


def through_vtk(path):
    vtk = pytest.importorskip("vtk")
    from vtk.util.numpy_support import vtk_to_numpy

    reader = vtk.vtkXMLUnstructuredGridReader(file_name=str(path))
    sizes = vtk.vtkCellSizeFilter(input_connection=reader.GetOutputPort())
    sizes.Update()
    grid = sizes.GetOutput()
    arrays = (
        {data.GetArrayName(k): vtk_to_numpy(data.GetArray(k)) for k in range(data.GetNumberOfArrays())}
        for data in (grid.GetPointData(), grid.GetCellData())
    )
    return vtk_to_numpy(grid.GetPoints().GetData())[:, :2], *arrays


def test_vtk_finds_our_values_on_polygons(tmp_path):
    problem = polynomial_problem(2, TENSOR)
    u = gv.solve(MESH, problem, 2 + np.arange(MESH.n_cells) % 2)
    estimate = gv.estimate(u, "patch")
    gv.write_vtu(u, tmp_path / "u.vtu", estimate)
    points, on_points, on_cells = through_vtk(tmp_path / "u.vtu")
    assert np.array_equal(points, MESH.points) and np.array_equal(on_points["u"], gv.to_numpy(u.vertex_values))
    assert np.array_equal(on_cells["degree"], u.degrees) and np.array_equal(
        on_cells["patch"], gv.to_numpy(estimate.cells)
    )
    assert np.array_equal(np.flatnonzero(on_cells[f"region {NAME}"]), MESH.regions[NAME])
    assert on_cells["Area"][:5] == pytest.approx(MESH.areas[:5])  # VTK gets the areas of concave polygons wrong
    np.testing.assert_allclose(on_cells["flux"][:, :2].T, -TENSOR @ problem.exact.grad_u(*MESH.centroids.T), atol=1e-12)


@pytest.mark.parametrize(("solve", "degree"), [(gv.solve, 3), (gv.solve_mixed, 4)])
def test_vtk_finds_the_high_order_solution_on_triangles(solve, degree, tmp_path):
    problem = polynomial_problem(3)
    gv.write_vtu(solve(MESH, problem, degree), tmp_path / "u.vtu", subdivisions=3)
    points, on_points, on_cells = through_vtk(tmp_path / "u.vtu")
    np.testing.assert_allclose(on_points["u"], problem.exact.u(*points.T), atol=1e-11)
    np.testing.assert_allclose(-on_points["flux"][:, :2].T, problem.exact.grad_u(*points.T), atol=1e-10)
    np.testing.assert_allclose(np.bincount(on_cells["cell"], on_cells["Area"]), MESH.areas)


@pytest.mark.host
def test_a_saved_mesh_comes_back_whole(tmp_path):
    gv.save_mesh(MESH, tmp_path / "mesh.npz")
    assert_same(gv.read_mesh(tmp_path / "mesh.npz"), MESH)
    assert_same(gv.from_meshio(gv.to_meshio(MESH)), MESH)


@pytest.mark.host
def test_a_mesh_of_format_1_opens():
    expected = gv.meshes.slit(1, "chevron").with_region("north", lambda x, y: y > 0)
    assert_same(gv.read_mesh(DATA / "format-1" / "mesh.npz"), expected)


@pytest.mark.host
@pytest.mark.parametrize(
    ("header", "message"),
    [
        (np.array('{"format": "gpuvem-mesh", "version": 99}'), "newer gpuvem"),
        (np.array([{}], dtype=object), "not a mesh"),
    ],
)
def test_other_archives_are_refused_and_never_unpickled(header, message, tmp_path):
    np.savez(tmp_path / "other.npz", header=header)
    with pytest.raises(gv.GpuvemError, match=message):
        gv.read_mesh(tmp_path / "other.npz")


@pytest.mark.host
def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    (tmp_path / "mesh.vtu").write_text("old")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(gv.GpuvemError, match="No space left"):
        gv.write_vtu(MESH, tmp_path / "mesh.vtu")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"mesh.vtu": "old"}
