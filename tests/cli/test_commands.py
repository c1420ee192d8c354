import csv

import pytest

import gpuvem as gv
from gpuvem.cli import main
from gpuvem.reproduce import EXPERIMENTS, figures
from tests.helpers import DATA, command

PROBLEM = "import gpuvem as gv\nmesh = gv.meshes.square(2)\nproblem = gv.Problem(source=lambda x, y: x)\n"


@pytest.mark.filterwarnings("default:repaired")
def test_a_study_from_a_mesh_file(capsys, tmp_path):
    plate = DATA / "meshes" / "plate.off"
    assert main(["study", "sine", "--mesh", str(plate), "--degree", "2", "--levels", "2", "--out", str(tmp_path)]) == 0
    printed = capsys.readouterr()
    assert "warning: repaired plate.off" in printed.err and "Level 2 of 2" in printed.err
    assert printed.out == f"{gv.read_history(tmp_path)}\n"
    assert {"history.csv", "convergence.png", "solution.vtu"} <= {path.name for path in tmp_path.iterdir()}
    assert gv.read_mesh(tmp_path / "solution.vtu").n_cells == 16


def test_a_users_file(capsys, tmp_path):
    (tmp_path / "problem.py").write_text(PROBLEM)
    assert main(["adapt", str(tmp_path / "problem.py"), "--tol", "1e-2", "--estimator", "guaranteed", "--quiet"]) == 0
    printed = capsys.readouterr()
    assert printed.err == "" and "below the tolerance" in printed.out


@pytest.mark.parametrize(
    ("arguments", "text", "message"),
    [
        (["study", "sine", "--degree", "0"], None, "degree must be"),
        (["study", "sin"], None, "must be one of 'sine'"),
        (["study", "sine", "--mesh", "absent.mat"], None, "cannot read absent.mat"),
        (["study", "sine", "--levels", "40"], None, "not enough memory"),
        (["reproduce", "table", "--out", "x"], None, "must be one of"),
        (["study", "p.py"], "x = 1", "must define `problem`"),
        (["study", "p.py"], PROBLEM + "1 / 0", "p.py, line 4: ZeroDivisionError"),
        (["study", "p.py"], PROBLEM.replace("source=", "kappa=-1, source="), "line 3: kappa must be positive"),
    ],
)
def test_bad_input_gives_one_message(arguments, text, message, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if text:
        (tmp_path / "p.py").write_text(text)
    assert main(arguments) == 1
    printed = capsys.readouterr()
    assert printed.out == "" and len(printed.err.splitlines()) == 1 and message in printed.err


@pytest.mark.host
def test_version_and_help():
    assert command("--version").stdout == f"gpuvem {gv.__version__}\n"
    assert "--levels" in command("study", "--help").stdout


def test_reproduce_writes_every_table_and_figure(tmp_path, monkeypatch):
    monkeypatch.setattr(figures, "BUDGET", 150)
    names = [name for name in EXPERIMENTS if name != "hp-meshes"]  # the two long runs add only a picture
    assert main(["reproduce", *names, "--out", str(tmp_path), "--quiet"]) == 0
    assert {path.name for path in tmp_path.iterdir()} == {f"{name}.{kind}" for name in names for kind in ("csv", "png")}

    def table(name):
        return [
            {key: float(value) for key, value in row.items()}
            for row in csv.DictReader((tmp_path / f"{name}.csv").read_text().splitlines())
        ]

    for row in table("patch-adaptive")[:5]:
        assert row["relative_error"] == pytest.approx(row["relative_error_printed"], abs=1e-3)
        assert row["oscillation"] == pytest.approx(row["oscillation_printed"], rel=1e-3)
    assert all(
        row["patch_defect"] == pytest.approx(row["patch_defect_printed"], rel=0.02)
        for row in table("patch-triangles-p2")
    )
    assert table("stabilizations")[-1]["drecipe_orthonormal"] < 1e-10
