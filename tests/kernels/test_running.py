"""When kernels are used, and what their cache and a failing compiler cost."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import gpuvem as gv
from gpuvem import kernels
from gpuvem.backend import get_backend, to_numpy
from gpuvem.kernels import cache, runner
from gpuvem.kernels.engines import MOST_NODES
from gpuvem.linalg.local import Block, LocalMatrices, LocalSum
from gpuvem.linalg.scatter import Places
from tests.helpers import SINE, moved

MESH = moved(gv.meshes.square(6), lambda points: points + 0.2 * points * (1 - points) * points[:, ::-1])


def compiled_in(work):
    messages = []
    with kernels.announcing(messages.append):
        work()
    return len(messages)


def self_test():
    values = get_backend("auto").xp.ones((3, 2))
    assert gv.to_numpy(runner.run(False, None, runner.self_test, values)) == pytest.approx(2**0.5)


def entries():
    return [path for path in cache.folder().rglob("*") if path.is_file()]


@pytest.mark.host
def test_auto_goes_by_the_size_of_each_level(fresh, capsys):
    assert not gv.study(MESH, SINE, 1, 2, ()).solution.report.kernels and not entries()
    assert gv.study(MESH, SINE, 1, 3, (), progress=True).solution.report.kernels
    progress = capsys.readouterr().err
    assert progress.index("Level 3") < progress.index("Compiling kernels")
    assert "on the disk\nCompiling" not in progress
    # A warm cache changes nothing.
    assert not gv.study(MESH, SINE, 1, 2, ()).solution.report.kernels


def test_a_middle_level_unrolls_what_the_last_will_and_a_small_one_waits_for_nothing(monkeypatch):
    monkeypatch.setenv("GPUVEM_KERNELS", "auto")

    def efforts():
        return [kernels.engine_for(get_backend("auto"), n_cells).effort for n_cells in (4096, 16_384, 32_768)]

    with kernels.foreseeing(64):
        assert efforts() == [0, 2, 2]
    assert efforts() == [0, 0, 1]


@pytest.mark.host
def test_a_run_repeats_to_the_bit_whatever_the_cache_and_the_threads(fresh, monkeypatch):
    monkeypatch.setenv("GPUVEM_KERNELS", "always")
    monkeypatch.setenv("GPUVEM_CHUNK_MB", "0.3")
    results = []
    for threads in "123":
        monkeypatch.setenv("GPUVEM_THREADS", threads)
        results.append(gv.solve(MESH.refined().refined(), SINE, 2, solver="multigrid").dofs.tobytes())
        fresh()
    assert len(set(results)) == 1


def test_a_wrong_setting_is_named(monkeypatch):
    monkeypatch.setenv("GPUVEM_KERNELS", "yes")
    with pytest.raises(gv.GpuvemError, match="GPUVEM_KERNELS must be one of 'auto', 'always', 'never'"):
        gv.solve(MESH, SINE)


@pytest.mark.parametrize("damage", [lambda old: b"", lambda old: old[:-9], lambda old: old[:99] + b"?" + old[100:]])
def test_a_damaged_entry_costs_one_compilation(damage, fresh):
    assert compiled_in(self_test) == 1
    for entry in entries():
        entry.write_bytes(damage(entry.read_bytes()))
    for expected in (1, 0):
        fresh()
        assert compiled_in(self_test) == expected


def test_another_processor_or_other_code_has_entries_of_its_own(fresh, monkeypatch):
    self_test()
    before = len(entries())
    fresh()
    monkeypatch.setattr(runner.target_of(get_backend("auto")), "identity", lambda: "another processor")
    assert compiled_in(self_test) == 1
    fresh()
    monkeypatch.setattr(cache, "_code_digest", lambda: "other code")
    assert compiled_in(self_test) == 1 and len(entries()) == 3 * before


def test_the_cache_drops_idle_versions_and_keeps_to_its_size(fresh, monkeypatch):
    def put(version, name, days_idle, size=10):
        path = cache.folder() / f"kernels-{version * 16}" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(bytes(size))
        os.utime(path, (time.time() - days_idle * 86400,) * 2)
        return path

    idle, used, large = put("a", "0" * 40, 8), put("b", "1" * 40, 1), put("b", "2" * 40, 2, 900_000)
    foreign = put("b", "notes.txt", 99)
    cache.write("first", bytes(1000))
    assert not idle.parent.exists() and used.exists() and large.exists()
    monkeypatch.setenv("GPUVEM_CACHE_MB", "1")
    cache.write("second", bytes(200_000))
    assert used.exists() and foreign.exists() and not large.exists()
    assert cache.read("first") == bytes(1000)


def test_source_that_changed_under_the_process_is_not_cached(fresh, monkeypatch):
    monkeypatch.setattr(cache, "_IMPORTED_AT", 0)
    monkeypatch.setattr(cache, "_code_digest", cache._code_digest.__wrapped__)
    assert compiled_in(self_test) == 1 and not entries()


def test_a_cache_that_cannot_be_written_costs_nothing_else(fresh, monkeypatch):
    monkeypatch.setenv("GPUVEM_CACHE_DIR", str(Path(__file__) / "below a file"))
    assert compiled_in(self_test) == 1


@pytest.mark.parametrize("working", [0, 3])
def test_a_failing_compiler_gives_one_warning_and_the_same_numbers(working, fresh, monkeypatch):
    expected = gv.solve(MESH, SINE).energy_error()
    target = runner.target_of(get_backend("auto"))
    translate, calls = target.translate, []

    def failing(*arguments):
        calls.append(None)
        if len(calls) > working:
            raise RuntimeError("out of order")
        return translate(*arguments)

    monkeypatch.setattr(target, "translate", failing)
    monkeypatch.setenv("GPUVEM_KERNELS", "always")
    with pytest.warns(gv.GpuvemWarning, match="array code runs .*out of order") as caught:
        u = gv.solve(MESH, SINE)
        assert u.energy_error() == pytest.approx(expected, rel=1e-12)
    assert len(caught) == 1 and not u.report.kernels


@pytest.mark.host
@pytest.mark.slow
def test_two_processes_fill_one_cache_with_no_c_compiler(tmp_path):
    script = (
        "import gpuvem as gv; u = gv.solve(gv.meshes.square(3), gv.Problem(lambda x, y: x))\n"
        "assert u.report.kernels; print(u.dofs.tolist())"
    )
    variables = {**os.environ, "GPUVEM_KERNELS": "always", "GPUVEM_CACHE_DIR": str(tmp_path), "PATH": ""}
    command = [sys.executable, "-W", "error", "-c", script]
    runs = [subprocess.Popen(command, env=variables, stdout=subprocess.PIPE) for _ in range(2)]
    first, second = (json.loads(run.communicate()[0]) for run in runs)
    assert first == second and np.max(first) > 0 and not list(tmp_path.rglob("*partial"))


@pytest.mark.parametrize("n_nodes", [12, MOST_NODES + 1])
def test_matrices_of_very_many_nodes_are_applied_by_array_code(n_nodes):
    backend, values = get_backend("auto"), np.arange(n_nodes, dtype=float)
    laplacian = n_nodes * np.eye(n_nodes) - 1
    matrices = LocalMatrices.of(backend.asarray(np.stack([laplacian, 2 * laplacian])))
    block = Block.applied_by(
        kernels.QUICK_KERNELS, Places(backend.asarray(np.tile(np.arange(n_nodes, dtype=np.int32), (2, 1)))), matrices
    )
    assert block.engine.compiled == (n_nodes <= MOST_NODES)

    total = backend.xp.zeros(n_nodes)
    LocalSum(backend, n_nodes, [block], backend.arange(0)).subtracting(backend.asarray(values), total)()
    np.testing.assert_allclose(to_numpy(total), -3 * laplacian @ values, atol=1e-9)
