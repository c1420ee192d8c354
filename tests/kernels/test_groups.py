"""Large cell functions on a GPU: a group of threads for each cell, and what happens if a launch fails."""

import numpy as np
import pytest

import gpuvem as gv
from gpuvem import kernels
from gpuvem.backend import get_backend, namespace
from gpuvem.backend.dense import inverse
from gpuvem.kernels import emit_cuda, gpu, grouping
from gpuvem.kernels.arguments import Gathered, take_apart
from gpuvem.kernels.program import Writes, trace
from tests.helpers import SINE


def every_operation(matrices, rows):
    xp = namespace(matrices)
    solved = inverse(matrices) @ rows
    chosen = xp.where(solved < 0.1, xp.abs(solved), -solved) - xp.where(rows == 0, 2.0, rows * rows)
    return chosen, 3.0 - rows[:, 0, :], rows[:, 1, :], xp.ones_like(rows[:, 0, :])


def inputs(n_cells, size=12):
    random = np.random.default_rng(0)
    roots, table = random.normal(size=(n_cells, size, size)), random.normal(size=(50, 2)).round(1)
    return roots @ roots.mT + np.eye(size), table, random.integers(0, 50, (n_cells, size), dtype=np.int32)


def on_the_device(n_cells):
    matrices, table, index = map(get_backend("cupy").asarray, inputs(n_cells))
    return [own.get() for own in kernels.KERNELS.run(every_operation, matrices, Gathered(table, index))]


@pytest.mark.host
def test_no_worker_touches_what_another_writes_in_the_same_step():
    matrices, table, index = inputs(1)
    program = trace(take_apart((every_operation, matrices, Gathered(table, index)), []))
    steps = gpu.cuda_code(program).steps
    assert steps.n_values * steps.n_cells <= grouping.SHARED_VALUES and steps.n_workers > 1
    for step in steps.table:
        codes = step[:, 0]
        written = step[(codes != grouping.Code.NOTHING) & (codes != grouping.Code.STORE), 1]
        read = step[(codes != grouping.Code.NOTHING) & (codes < grouping.Code.LOAD), 2:]
        assert len(set(written)) == len(written) and not set(written) & set(read.ravel())


@pytest.mark.counters
@pytest.mark.parametrize("n_cells", [1, 77])
def test_a_group_agrees_with_the_array_code(n_cells, fresh):
    matrices, table, index = inputs(n_cells)
    for found, expected in zip(on_the_device(n_cells), every_operation(matrices, table[index]), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-11, atol=1e-13)


@pytest.mark.counters
def test_a_missing_barrier_shows(fresh, monkeypatch):
    emit = emit_cuda.emit_grouped
    monkeypatch.setattr(emit_cuda, "emit_grouped", lambda *given: emit(*given).replace("__syncthreads();", ""))
    assert np.isnan(on_the_device(5)[0]).any()


@pytest.mark.counters
def test_what_does_not_fit_shared_memory_runs_as_array_code(fresh, monkeypatch):
    monkeypatch.setattr(grouping, "SHARED_VALUES", 10)
    matrices, table, index = inputs(3)
    np.testing.assert_allclose(on_the_device(3)[0], every_operation(matrices, table[index])[0], rtol=1e-11)


@pytest.mark.counters
def test_a_group_can_add_to_nodes(fresh, monkeypatch):
    monkeypatch.setitem(gpu._MOST_LIVE, Writes.SUM, 0)
    monkeypatch.setenv("GPUVEM_KERNELS", "always")
    found, expected = (gv.solve(gv.meshes.square(3), SINE, backend=own)(0.4, 0.3) for own in ("cupy", "numpy"))
    assert found == pytest.approx(expected, rel=1e-12)


@pytest.mark.counters
@pytest.mark.parametrize("name", ["condense", "negative_product", "advance"])
def test_a_launch_that_fails_falls_back_with_one_warning(name, fresh, machine, monkeypatch):
    mesh = gv.meshes.square(3, "voronoi")
    expected = gv.solve(mesh, SINE, backend="numpy")(0.4, 0.3)
    monkeypatch.setenv("GPUVEM_KERNELS", "always")
    monkeypatch.setattr("gpuvem.methods.system._FEWEST_COMPILED", 0)
    machine.failing_launches = name.__eq__
    with pytest.warns(gv.GpuvemWarning, match=f"array code runs .*{name} could not start") as caught:
        assert gv.solve(mesh, SINE)(0.4, 0.3) == pytest.approx(expected, rel=1e-12)
    assert len(caught) == 1
