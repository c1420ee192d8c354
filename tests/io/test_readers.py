"""One small mesh in every format, as people save it, and damaged."""

import codecs
import csv
import re

import meshlane
import numpy as np
import pytest
import scipy.io

import gpuvem as gv
from tests.helpers import DATA, PUBLIC_MESHES, SINE, assert_reproduces, needs_public_meshes, polynomial_problem

pytestmark = pytest.mark.filterwarnings("ignore:repaired")
SAMPLES = DATA / "meshes"
PLATES = sorted(path.name for path in SAMPLES.glob("plate*"))
POINTS = np.array([(0, 0), (1, 0), (2, 0), (1, 0.5), (2, 0.5), (0, 1), (1, 1), (2, 1)])
CELLS = [[0, 1, 3, 6, 5], [1, 2, 4, 3], [3, 4, 7], [3, 7, 6]]


def assert_is_the_plate(mesh):
    assert np.array_equal(mesh.points, POINTS) and [cell.tolist() for cell in mesh.cells] == CELLS


def read(tmp_path, name, data):
    (tmp_path / name).write_bytes(data if isinstance(data, bytes) else data.encode())
    return gv.read_mesh(tmp_path / name)


SAVED_AS = {
    "plain": lambda text: text,
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "bom": lambda text: codecs.BOM_UTF8 + text.encode(),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16-be-unmarked": lambda text: text.encode("utf-16-be"),
    "blank lines": lambda text: text.replace("\n", " \n\n"),
    "tabs": lambda text: re.sub(r"(?<=\d) (?=\d)", "\t", text),
    "no last newline": lambda text: text.rstrip(),
    "fortran": lambda text: text.replace("0.5", "5.0D-01").replace("2.0 ", "0.2+001 "),
}
WITHOUT_XML = {
    "comments": lambda text: re.sub(r"(?m)^(1\.0 0\.0.*)$", r"# Größe\n\1 # here", text).encode("latin-1"),
    "upper case": lambda text: re.sub(r'(?m)^[^"\n]*$', lambda line: line[0].upper(), text),
    "lower case": str.lower,
}


@pytest.mark.host
@pytest.mark.parametrize("name", PLATES)
def test_text_as_people_save_it(name, tmp_path):
    text = (SAMPLES / name).read_text()
    for save in (SAVED_AS if name.endswith("vtu") else SAVED_AS | WITHOUT_XML).values():
        assert_is_the_plate(read(tmp_path, name.upper(), save(text)))


@pytest.mark.host
@pytest.mark.parametrize("name", PLATES)
def test_a_truncated_file_never_gives_another_mesh(name, tmp_path):
    data = (SAMPLES / name).read_bytes()
    for size in range(len(data)):
        try:
            mesh = read(tmp_path, name, data[:size])
        except gv.GpuvemError as error:
            assert name in str(error)
        else:  # OBJ has no counts, and a .typ1 file may lack whole sections
            assert mesh.n_cells == 4 or name in ("plate.obj", "plate.typ1")


@pytest.mark.host
@pytest.mark.parametrize("name", PLATES)
def test_damage_gives_our_error_or_a_mesh(name, tmp_path):
    random, tokens = np.random.default_rng(0), re.split(r"(\s+)", (SAMPLES / name).read_text())
    refused = 0
    for _ in range(150):
        damaged = list(tokens)
        damaged[random.integers(len(tokens))] = random.choice(
            ["", "-1", "0", "1e400", "99999999999999", "x", "2.5", "nan", "\n"]
        )
        try:
            read(tmp_path, name, "".join(damaged))
        except gv.GpuvemError:
            refused += 1
    assert refused > 50


@pytest.mark.host
@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("plate.off", "8 4 0", "8000000000000 4 0", "8,000,000,000,000 vertices are announced"),
        ("plate.off", "8 4 0", "8 3 0", "line 14: more numbers follow the faces"),
        ("plate.off", "4 1 2 4 3", "4 1 2 3 4", "line 12: cell 1 is self-intersecting"),
        ("plate.off", "2.0 1.0 0.0", "2.0 1.0 0.5", "not planar"),
        ("plate.off", "0.5", "0,5", "line 6: .*'0,5'"),
        ("plate.txt", "elements\n4", "elements\n3", "more cells follow"),
        ("plate.typ2", "volumes\n4", "volumes\n4000000000000", "are announced"),
        ("plate.vtk", "POINTS 8", "POINTS 8000000000000", "expected 24,000,000,000,000 numbers"),
        ("plate.vtk", "\n9\n", "\n10\n", "cell 2 is 3D"),
        ("plate.vtu", 'Points="8"', 'Points="8000000000000"', "are announced"),
        ("plate2.msh", "10 2 2 3", "10 4 2 3", "the mesh is 3D"),
        ("plate4.msh", "2 1 0 8", "2 1 0 8000000000000", "node tags"),
        ("plate4.msh", "2 2 2 2\n", "2 2 200 2\n", "type 200 is unknown"),
        ("plate4.msh", "7 40 80", "7 40 85", "no node with the tag 85"),
    ],
)
def test_refusals_name_the_cause(name, old, new, message, tmp_path):
    text = (SAMPLES / name).read_text()
    assert old in text
    with pytest.raises(gv.GpuvemError, match=message):
        read(tmp_path, name, text.replace(old, new))


@pytest.mark.host
def test_a_wrong_index_base_is_found_by_geometry(tmp_path):
    """Indices count from 0, but neither 0 nor the vertex count occurs."""
    rows = [
        " ".join(map(str, row)) for row in ([9, 9], *POINTS, [7, 7], [4], *([len(c), *np.add(c, 1)] for c in CELLS))
    ]
    with pytest.raises(gv.GpuvemError, match=r"wrong index base.*index_base=0"):
        read(tmp_path, "shifted.txt", "\n".join(["Custom", "10", *rows]))
    assert_is_the_plate(gv.read_mesh(tmp_path / "shifted.txt", index_base=0))


@pytest.mark.host
@pytest.mark.parametrize("name", ["plate2.msh", "plate4.msh"])
def test_gmsh_groups_become_names(name):
    mesh = gv.read_mesh(SAMPLES / name)
    assert {name: cells.tolist() for name, cells in mesh.regions.items()} == {
        "left half": [0],
        "right half": [1, 2, 3],
        "plate": [0, 1, 2, 3],
    }
    assert {name: sorted(pairs.tolist()) for name, pairs in mesh.boundaries.items()} == {"south": [[0, 1], [1, 2]]}


@pytest.mark.host
def test_binary_gmsh(tmp_path):
    meshlane.gmsh.write(tmp_path / "binary.msh", meshlane.gmsh.read(SAMPLES / "plate2.msh"), "2.2", binary=True)
    mesh = gv.read_mesh(tmp_path / "binary.msh")
    assert_is_the_plate(mesh)
    assert mesh.regions["right half"].tolist() == [1, 2, 3] and len(mesh.boundaries["south"]) == 2


@pytest.mark.host
def test_triangle_files():
    mesh = gv.read_mesh(SAMPLES / "wedge.ele")
    assert mesh.areas.tolist() == [0.75, 0.375] and {name: [*cells] for name, cells in mesh.regions.items()} == {
        "7": [0],
        "8": [1],
    }


@pytest.mark.host
def test_matlab_layouts(tmp_path):
    lists, table = np.empty((4, 1), dtype=object), np.full((4, 5), np.nan)
    for k, cell in enumerate(CELLS):
        lists[k, 0] = np.array(cell, dtype=(np.uint8, np.uint16)[k % 2]) + 1
        table[k, : len(cell)] = lists[k, 0]
    for variables in (
        {"node": POINTS, "elem": lists, "stray": 1},
        {"Node": POINTS, "Element": lists.T},
        {"vertices": POINTS, "elements": table},
        {"mesh": {"node": POINTS, "elem": np.nan_to_num(table)}},
    ):
        scipy.io.savemat(tmp_path / "plate.mat", variables)
        assert_is_the_plate(gv.read_mesh(tmp_path / "plate.mat"))
    with pytest.raises(gv.GpuvemError, match="truncated"):
        read(tmp_path, "cut.mat", (tmp_path / "plate.mat").read_bytes()[:300])
    scipy.io.savemat(tmp_path / "other.mat", {"p": POINTS})
    with pytest.raises(gv.GpuvemError, match="found 'p'"):
        gv.read_mesh(tmp_path / "other.mat")


@pytest.mark.host
def test_files_that_vtk_itself_writes(tmp_path):
    vtk = pytest.importorskip("vtk")
    gv.write_vtu(gv.Mesh(POINTS, CELLS), tmp_path / "source.vtu")
    reader = vtk.vtkXMLUnstructuredGridReader(file_name=str(tmp_path / "source.vtu"))
    writers = [
        (
            "a.vtu",
            vtk.vtkXMLUnstructuredGridWriter(
                data_mode=mode, encode_appended_data=encode, compressor_type=packing, header_type=bits
            ),
        )
        for mode, encode in ((0, 0), (1, 0), (2, 0), (2, 1))
        for packing in (0, 1, 3)
        for bits in (32, 64)
    ]
    writers += [
        ("a.vtk", vtk.vtkUnstructuredGridWriter(file_type=kind, file_version=version))
        for kind in (1, 2)
        for version in (42, 51)
    ]
    for name, writer in writers:
        writer.SetInputConnection(reader.GetOutputPort())
        writer.SetFileName(str(tmp_path / name))
        writer.Write()
        assert_is_the_plate(gv.read_mesh(tmp_path / name))


@pytest.mark.host
@pytest.mark.parametrize(("name", "message"), [("absent.off", "cannot read"), ("plate.xyz", "unknown mesh format")])
def test_files_that_cannot_be_opened(name, message):
    with pytest.raises(gv.GpuvemError, match=message):
        gv.read_mesh(name)


def public_meshes():
    index = PUBLIC_MESHES / "INDEX.tsv"
    return list(csv.DictReader(index.read_text().splitlines(), delimiter="\t")) if index.exists() else []


@needs_public_meshes
@pytest.mark.parametrize("entry", public_meshes(), ids=lambda entry: entry["file"])
def test_public_meshes(entry):
    mesh = gv.read_mesh(PUBLIC_MESHES / entry["file"], index_base=0 if "unicorn" in entry["file"] else None)
    assert mesh.n_cells == int(entry["cells"]) and mesh.areas.sum() == pytest.approx(
        float(entry["total_area"]), rel=1e-9
    )
    problem = polynomial_problem(3)
    energy = gv.solve(mesh, gv.Problem(exact=problem.exact)).energy_error()
    for level in (mesh, mesh.refined()):
        assert_reproduces(level, problem, 3, tolerance=1e-8 * energy, solver="direct")


@needs_public_meshes
def test_the_same_mesh_with_and_without_its_hanging_nodes():
    one, other = (
        gv.solve(gv.read_mesh(PUBLIC_MESHES / name), SINE, 3)
        for name in ("fvca5_mesh3_1.typ1", "hardcore_mesh3_1.typ2")
    )
    x, y = np.random.default_rng(0).random((2, 200))
    np.testing.assert_allclose(one(x, y), other(x, y), atol=1e-9)
