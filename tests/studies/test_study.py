import csv
import io
import json
import math
import re
from functools import partial

import pytest

import gpuvem as gv
from gpuvem.methods import system
from gpuvem.studies import rows as measuring
from tests.helpers import SINE, command, polynomial_problem

SQUARE = gv.meshes.square(4)


def test_the_rows_and_the_table():
    history = gv.study(SQUARE, SINE, degree=2, levels=3)
    assert [(row["n_cells"], row["n_dofs"]) for row in history.rows] == [(16, 81), (64, 289), (256, 1089)]
    last = history.rows[-1]
    assert last["h"] == pytest.approx(2**0.5 / 16)
    combined = math.hypot(last["energy_error"], last["flux_error"])
    assert last["effectivities"] == {"hypercircle": last["hypercircle"] / combined}
    assert (history.solution.energy_error(), history.mesh.n_cells) == (pytest.approx(last["energy_error"]), 256)
    header = (
        "cells unknowns energy error rate flux error rate hypercircle rate effectivity oscillation iterations seconds"
    )
    assert repr(history).splitlines()[0].split() == header.split()


def test_with_no_exact_solution_the_table_shows_the_estimate_and_its_rate():
    history = gv.study(SQUARE, gv.Problem(source=1), levels=4)
    assert history.rows[-1]["energy_error"] is None and "error" not in repr(history)
    assert history.rows[-1]["rates"] == {"hypercircle": pytest.approx(1, abs=0.05)}


def test_the_solvers_tolerance_never_shows(monkeypatch):
    direct = gv.study(SQUARE, SINE, 3, 3, solver="direct").rows
    monkeypatch.setattr(system, "DEFAULT_TOLERANCE", 1e-1)
    monkeypatch.setattr(system.math, "factorial", lambda n: 1e-9)
    for row, expected in zip(gv.study(SQUARE, SINE, 3, 3, solver="multigrid").rows, direct):
        assert (row["energy_error"], row["flux_error"]) == pytest.approx(
            (expected["energy_error"], expected["flux_error"]), rel=1e-5
        )


@pytest.mark.host
def test_a_smooth_solution_needs_no_second_solve(monkeypatch):
    solved, solve = [], measuring.solve_primal
    monkeypatch.setattr(measuring, "solve_primal", lambda setting: solved.append(setting) or solve(setting))
    row = gv.study(gv.meshes.square(8, "voronoi").refined().refined(), SINE, 4, 1, solver="multigrid").rows[0]
    assert row["flux_error"] < 1e-8 and len(solved) == 1


def test_where_rounding_shows_the_table_says_so():
    rows = gv.study(gv.meshes.square(2), SINE, degree=9, levels=3).rows
    assert rows[0]["rounding"] == [] and "energy_error" in rows[-1]["rounding"]
    assert "* near the rounding error" in repr(gv.study(SQUARE, polynomial_problem(1), levels=2))


def test_a_study_that_cannot_fit_is_refused_at_once(monkeypatch):
    monkeypatch.setenv("GPUVEM_MEMORY_GB", "0.01")
    with pytest.raises(gv.GpuvemError, match=r"level 30 needs about .* largest that fits is levels=4"):
        gv.study(SQUARE, SINE, 2, levels=30)


@pytest.mark.host
def test_exports_hold_the_numbers_and_keep_names_as_text(tmp_path):
    history = gv.study(SQUARE, SINE, levels=2)
    assert json.loads(history.to_json())["rows"] == history.rows
    label = "=1+1 | <b>50% $x_1$\n\\end"
    for row in history.rows:
        row["label"] = label
    history.to_csv(tmp_path / "history.csv")
    last = list(csv.DictReader(io.StringIO((tmp_path / "history.csv").read_text())))[-1]
    assert float(last["energy_error"]) == history.rows[-1]["energy_error"]
    assert float(last["flux_error_rate"]) == history.rows[-1]["rates"]["flux_error"]
    assert last["label"] == "'" + label
    assert r"| =1+1 \| \<b\>50% \$x\_1\$ \\end |" in history.to_markdown()
    assert r"=1+1 \textbar{} \textless{}b\textgreater{}50\% \$x\_1\$ \textbackslash{}end &" in history.to_latex()
    assert "&lt;b&gt;" in history._repr_html_()


@pytest.mark.host
def test_a_limit_on_the_address_space_counts():
    resource = pytest.importorskip("resource")
    limit = partial(resource.setrlimit, resource.RLIMIT_AS, (2 * 10**9,) * 2)
    result = command("study", "sine", "--degree", 2, "--levels", 10, "--quiet", preexec_fn=limit)
    assert re.search(r"(1|0)\.\d+ GB are free.* largest that fits", result.stderr)
