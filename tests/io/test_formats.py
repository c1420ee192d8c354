"""The unit square in four cells, as many tools write it; and what a damaged copy of each file does."""

import struct
import sys
import zipfile
import zlib

import meshlane
import numpy as np
import pytest
import scipy.io

import gpuvem as gv
from tests.helpers import DATA, assert_reproduces, polynomial_problem

pytestmark = [pytest.mark.host, pytest.mark.filterwarnings("ignore:repaired")]
SAMPLES = DATA / "unit-square"
REFUSED = {"no_surface_group.msh": "only lines.*Physical Surface", "v3_binary.msh": "format 3 is not supported"}
READ = sorted({path.name for path in SAMPLES.iterdir()} - {*REFUSED, "saveall22.msh"})
POINTS = np.array([(0, 0), (1, 0), (1, 1), (0, 1), (0.5, 0.5)])
FAN = np.array([[0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]])


def assert_is_the_square(mesh):
    assert mesh.n_cells == 4 and mesh.areas.sum() == pytest.approx(1) and mesh.n_edges in (8, 12)
    assert_reproduces(mesh, polynomial_problem(2), 2)


def sizes(named):
    return {name: len(members) for name, members in named.items()}


@pytest.mark.parametrize("name", READ)
def test_each_sample(name):
    mesh = gv.read_mesh(SAMPLES / name)
    assert_is_the_square(mesh)
    if name.startswith(("parametric", "partitioned", "v40", "order2")):
        assert (sizes(mesh.boundaries), sizes(mesh.regions)) == ({"left": 1}, {"body": 4})


@pytest.mark.parametrize(("encoding", "newline"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-8", "\r")])
def test_the_library_s_text_formats_as_an_editor_saves_them(encoding, newline, tmp_path):
    saved = tmp_path / "saved.mesh"
    saved.write_text((SAMPLES / "gmsh_tags.mesh").read_text(), encoding, newline=newline)
    assert_is_the_square(gv.read_mesh(saved))


@pytest.mark.parametrize("name", REFUSED)
def test_refusals_name_their_true_cause(name):
    with pytest.raises(gv.GpuvemError, match=REFUSED[name]) as caught:
        gv.read_mesh(SAMPLES / name)
    assert "truncated" not in str(caught.value)


@pytest.mark.parametrize(
    ("name", "left", "body"), [("gmsh_tags.vtk", 1, 2), ("gmsh_tags.mesh", 4, 1), ("v1.msh", 1, 2)]
)
def test_numbered_tags_are_names(name, left, body):
    problem = gv.Problem({body: 2.0}, {body: 1.0}, {left: 0.0}, 0.0)
    assert gv.solve(gv.read_mesh(SAMPLES / name), problem, 2)(1, 0.3) == pytest.approx(1)


def test_lost_tags_and_curved_cells_are_reported(tmp_path):
    with pytest.warns(gv.GpuvemWarning, match="all its elements have the tag 0"):
        assert_is_the_square(gv.read_mesh(SAMPLES / "saveall22.msh"))
    bulging = meshlane.Mesh([(0, 0), (2, 0), (0, 2), (1, -0.1), (1, 1), (0, 1)], [("triangle6", [range(6)])])
    with pytest.warns(gv.GpuvemWarning, match="1 curved cells .* bulge by up to 0.1,"):
        assert gv.from_meshio(bulging).n_vertices == 3


def test_a_line_inside_the_domain_is_a_curve_and_a_cell_may_be_in_two_groups():
    mesh = gv.from_meshio(meshlane.read(SAMPLES / "two_groups22.msh"))
    assert list(sizes(mesh.regions).values()) == [4, 4]
    mesh = mesh.with_curve("diagonal", lambda x, y: x == y).with_boundary("diagonal", lambda x, y: x == 0)
    again = gv.from_meshio(gv.to_meshio(mesh))
    assert (sizes(again.curves), sizes(again.boundaries)["diagonal"]) == ({"diagonal": 2}, 1)


@pytest.fixture(scope="module")
def by_library(tmp_path_factory):
    folder = tmp_path_factory.mktemp("library")
    mesh = meshlane.Mesh(np.c_[POINTS, np.zeros(5)], [("triangle", FAN)])
    for name in ("a.inp", "a.ply", "a.xdmf", "a.stl", "a.meshb", "a.vol"):
        meshlane.write(folder / name, mesh)
    rows = [*(f"5 {a} {b} {c}" for a, b, c in FAN), "NPOIN= 5", *(f"{x} {y}" for x, y in POINTS)]
    marker = ["NMARK= 1", "MARKER_TAG= inlet", "MARKER_ELEMS= 1", "3 3 0", ""]
    (folder / "a.su2").write_text("\n".join(["NDIME= 2", "NELEM= 4", *rows, *marker]))
    gv.save_mesh(gv.Mesh(POINTS, FAN), folder / "a.npz")
    scipy.io.savemat(folder / "a.mat", {"node": POINTS, "elem": FAN + 1}, do_compression=True)
    return folder


LIBRARY = ["a.inp", "a.ply", "a.xdmf", "a.stl", "a.meshb", "a.vol", "a.su2", "a.npz", "a.mat"]


@pytest.mark.parametrize("name", LIBRARY)
def test_what_meshlane_reads(name, by_library, capfd):
    mesh = gv.read_mesh(by_library / name)
    assert_is_the_square(mesh)
    assert capfd.readouterr() == ("", "") and sizes(mesh.boundaries) == ({"inlet": 1} if name == "a.su2" else {})


@pytest.mark.filterwarnings("ignore::gpuvem.GpuvemWarning")
@pytest.mark.parametrize("name", [*READ, *LIBRARY])
def test_cuts_and_changed_bytes_give_a_mesh_or_our_error(name, by_library):
    data = ((by_library if name in LIBRARY else SAMPLES) / name).read_bytes()
    damaged = by_library / f"damaged-{name}"
    random = np.random.default_rng(0)
    refused = 0
    for attempt in range(16):
        place = int(random.integers(len(data)))
        damaged.write_bytes(data[:place] if attempt < 3 else data[:place] + random.bytes(1) + data[place + 1 :])
        try:
            gv.read_mesh(damaged)
        except gv.GpuvemError as error:
            refused += 1
            assert damaged.name in str(error)
    assert refused


def test_abaqus_elements_are_all_read_or_refused(tmp_path):
    nodes = "*NODE\n" + "".join(f"{k + 1}, {x}, {y}\n" for k, (x, y) in enumerate(POINTS))
    rows = [f"{k + 1}, {a}, {b}, {c}\n" for k, (a, b, c) in enumerate(FAN + 1)]
    text = nodes + "*ELEMENT, TYPE=CPS3\n" + "".join(rows[:2]) + "*ELEMENT, TYPE=DC2D3\n" + "".join(rows[2:])
    (tmp_path / "a.inp").write_text(text)
    assert_is_the_square(gv.read_mesh(tmp_path / "a.inp"))
    (tmp_path / "a.inp").write_text(text.replace("DC2D3", "U7"))
    with pytest.raises(gv.GpuvemError, match="unsupported element type 'U7'"):
        gv.read_mesh(tmp_path / "a.inp")


def test_absurd_sizes_are_refused_before_unpacking(tmp_path):
    packed = zlib.compress(struct.pack("<II", 14, 2**31) + bytes(50))
    header = b"MATLAB 5.0".ljust(124) + b"\0\1IM"
    (tmp_path / "a.mat").write_bytes(header + struct.pack("<II", 15, len(packed)) + packed)
    # The header of one block of 120 bytes becomes that of 4 GB.
    (tmp_path / "a.vtu").write_bytes(
        (SAMPLES / "lz4.vtu").read_bytes().replace(b"AQAAAACAAAB4AAAA", b"AQAAAACAAAB4////")
    )
    with zipfile.ZipFile(tmp_path / "a.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("points.npy", bytes(10**7))
    for name in ("a.mat", "a.vtu", "a.npz"):
        with pytest.raises(gv.GpuvemError, match="absurd"):
            gv.read_mesh(tmp_path / name)


def test_matlab_regions_and_orientations(tmp_path):
    lists = np.empty((1, 4), dtype=object)
    lists[0] = list(FAN + 1.0)
    subdomains = np.c_[FAN + 1, [1, 1, 2, 2]]
    for variables in (
        {"region": {"coord": POINTS, "connectivity": lists, "id": [[1], [1], [2], [2]]}},
        {"p": POINTS.T, "t": subdomains.T, "e": [[4], [1], [0], [1], [7], [1], [0]]},
        {"p": POINTS, "t": subdomains},
    ):
        scipy.io.savemat(tmp_path / "a.mat", variables)
        mesh = gv.read_mesh(tmp_path / "a.mat")
        assert_is_the_square(mesh)
        assert mesh.regions["2"].tolist() == [2, 3] and sizes(mesh.boundaries) == ({"7": 1} if "e" in variables else {})
    square = gv.meshes.square(2)
    for points, cells in ((POINTS, FAN), (POINTS.T, FAN.T), (square.points, np.array(square.cells))):
        scipy.io.savemat(tmp_path / "a.mat", {"p": points, "t": cells + 1})
        assert_is_the_square(gv.read_mesh(tmp_path / "a.mat"))


def test_a_missing_h5py_is_explained(monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(gv.GpuvemError, match=r"v7.3 file needs h5py"):
        gv.read_mesh(SAMPLES / "v73.mat")


def test_grids_and_higher_orders_that_vtk_writes(tmp_path):
    vtk = pytest.importorskip("vtk")
    image = vtk.vtkImageData(dimensions=(3, 1, 3), spacing=(0.5, 1, 0.5))
    structured = vtk.vtkImageDataToPointSet(input_data=image)
    structured.Update()
    datasets = {"vti": image, "vts": structured.GetOutput()}
    for kind in (23, 28, 70):  # quadratic, biquadratic and Lagrange quadrilaterals
        source = vtk.vtkCellTypeSource(cell_type=kind, cell_order=3, blocks_dimensions=(2, 2, 1))
        source.Update()
        datasets[f"{kind}.vtu"] = source.GetOutput()
    for suffix, dataset in datasets.items():
        for name, writer in ((f"a.{suffix}", vtk.vtkXMLDataSetWriter()), ("a.vtk", vtk.vtkDataSetWriter(file_type=2))):
            writer.SetInputData(dataset)
            writer.SetFileName(str(tmp_path / name))
            writer.Write()
            mesh = gv.read_mesh(tmp_path / name)
            assert (mesh.n_cells, mesh.n_vertices) == (4, 9) and np.ptp(mesh.areas) < 1e-6


@pytest.mark.parametrize("padding", [-1, None, np.nan, "mask"])
def test_padded_cell_tables(padding):
    table = [[0, 1, 2, 3], [1, 4, 2, -9 if padding == "mask" else padding]]
    table = np.ma.masked_equal(table, -9) if padding == "mask" else table
    for cells in (table, np.asanyarray(table), list(np.asanyarray(table))):
        assert gv.Mesh([*POINTS[:4], (2, 0)], cells).areas.tolist() == [1, 0.5]


def test_transposed_tables_and_six_node_triangles():
    assert_is_the_square(gv.Mesh(POINTS.T, FAN))
    with pytest.warns(gv.GpuvemWarning, match="transposed the cells"):
        assert_is_the_square(gv.Mesh(POINTS.T, FAN.T))
    assert_is_the_square(gv.Mesh(np.c_[np.full(5, 7), POINTS], FAN))
    with pytest.raises(gv.GpuvemError, match=r"six-node triangles.*cells\[:, :3\]"):
        gv.Mesh([(0, 0), (2, 0), (0, 2), (1, 1), (0, 1), (1, 0)], [range(6)])
