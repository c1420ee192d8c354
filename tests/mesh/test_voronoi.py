"""Large Voronoi and hexagon meshes have the cells that Qhull gives."""

import numpy as np
import pytest

import gpuvem as gv
from gpuvem.cli import main
from gpuvem.mesh import generators
from tests.helpers import SINE

pytestmark = pytest.mark.host


@pytest.mark.parametrize(
    ("cells", "n", "seed"), [("hexagon", 13, 0), ("hexagon", 20, 0), *(("voronoi", 12 + k, k) for k in range(5))]
)
def test_flips_give_the_cells_of_qhull(cells, n, seed, monkeypatch):
    expected = gv.meshes.square(n, cells, seed=seed)
    monkeypatch.setattr(generators, "MOST_BY_QHULL", 0)
    found = gv.meshes.square(n, cells, seed=seed)
    assert list(map(len, found.cells)) == list(map(len, expected.cells)) and found.n_vertices == expected.n_vertices
    corners = (mesh.points[np.concatenate(mesh.cells)] for mesh in (found, expected))
    np.testing.assert_allclose(*corners, rtol=0, atol=1e-12)
    assert [len(own) for own in found.boundaries.values()] == [len(own) for own in expected.boundaries.values()]


@pytest.mark.parametrize("refinements", [0, 1])
def test_a_folder_written_with_qhulls_numbering_goes_on(refinements, tmp_path, monkeypatch):
    def study(seed, problem, levels):
        mesh = gv.meshes.square(12, "voronoi", seed=seed)
        return gv.study(mesh.refined() if refinements else mesh, problem, levels=levels, out=tmp_path)

    problem = gv.Problem(1.0, dirichlet=lambda x, y: x * y)
    stored = study(0, problem, 1).rows
    monkeypatch.setattr(generators, "MOST_BY_QHULL", 0)
    assert study(0, problem, 2).rows[:1] == stored
    with pytest.raises(gv.GpuvemError, match="differs in: mesh"):
        study(1, problem, 2)
    with pytest.raises(gv.GpuvemError, match="differs in: Dirichlet data"):
        study(0, gv.Problem(1.0, dirichlet=lambda x, y: x * y + 0.1), 2)


@pytest.mark.parametrize("on_terminal", [False, True])
def test_a_long_generation_shows_a_bar_on_a_terminal(on_terminal, monkeypatch, capsys):
    monkeypatch.setattr(generators, "_LONG", 1)
    if on_terminal:
        monkeypatch.setenv("FORCE_COLOR", "1")
        monkeypatch.setenv("TERM", "xterm")
    gv.meshes.square(4, "voronoi")
    assert ("16 Voronoi cells" in capsys.readouterr().err) == on_terminal


@pytest.mark.parametrize("sizes", [["--divisions", "3", "--levels", "2"], ["--divisions", "3", "6"]])
def test_the_command_studies_a_sequence_of_generated_meshes(sizes, capsys):
    assert main(["study", "sine", "--cells", "voronoi", "--seed", "2", *sizes, "--quiet"]) == 0
    rows = gv.study([gv.meshes.square(n, "voronoi", seed=2) for n in (3, 6)], SINE).rows
    table = capsys.readouterr().out
    assert all(f"{row['energy_error']:.3e}" in table for row in rows)


def test_generated_meshes_are_refused_for_another_domain(capsys):
    assert main(["study", "lshape", "--cells", "hexagon"]) == 1
    assert "not the domain of lshape" in capsys.readouterr().err
