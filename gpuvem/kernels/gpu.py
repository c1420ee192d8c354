"""Kernels for a GPU. The stored code is CUDA C; CuPy compiles it, and keeps the binary in a cache of its own."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from gpuvem.backend import Array, backend_of, get_backend
from gpuvem.kernels import emit_cuda
from gpuvem.kernels.arguments import Gathered
from gpuvem.kernels.grouping import Steps, in_steps, most_live
from gpuvem.kernels.program import Program, Writes
from gpuvem.kernels.target import Bind, Target

# A thread may hold 255 registers, and a multiprocessor 65,536: two such blocks fit whatever the kernel.
_THREADS_A_BLOCK = 128
# The values that a thread may keep at once, by what ptxas then spills (`python -m benchmarks.registers`). A product
# keeps its matrix's entries, which it can load again instead. An update in place cannot be shared among threads.
_MOST_LIVE = {Writes.RESULT: 150, Writes.SUM: 450, Writes.IN_PLACE: math.inf}
_MOST_OPERATIONS = 1500  # of a function that runs once a level: a longer text compiles for longer than a group's
_MOST_INPUTS = 200  # of such a function, since ptxas loads them early
_Arrays = Sequence[Array | Gathered]


class CudaCode(NamedTuple):
    source: str
    name: str
    writes: Writes
    steps: Steps | None = None  # for a group of threads


def cuda_code(program: Program) -> CudaCode | None:
    """A thread for each cell where its registers suffice, else a group. None if shared memory is too small too."""
    is_short = len(program.operations) <= _MOST_OPERATIONS and len(program.inputs) <= _MOST_INPUTS
    if most_live(program) <= _MOST_LIVE[program.writes] and (is_short or program.writes is not Writes.RESULT):
        return CudaCode(emit_cuda.emit(program), program.name, program.writes)
    steps = in_steps(program)
    if steps is None:
        return None
    return CudaCode(emit_cuda.emit_grouped(program, steps), program.name, program.writes, steps)


class GpuTarget(Target):
    def identity(self) -> str:
        return "CUDA C"

    def translate(self, program: Program) -> CudaCode | None:
        return cuda_code(program)

    def load(self, code: CudaCode) -> Bind:
        backend, steps = get_backend("cupy"), code.steps
        kernel = backend.compile_cuda(code.source, code.name)
        tables = () if steps is None else (backend.asarray(steps.table.ravel()), backend.asarray(steps.constants))
        n_cells, n_workers = (_THREADS_A_BLOCK, 1) if steps is None else (steps.n_cells, steps.n_workers)

        def launch(count: int, arrays: _Arrays, targets: _Arrays) -> None:
            arguments = _arguments(code.writes, count, arrays, targets)
            kernel((math.ceil(count / n_cells),), (n_cells * n_workers,), (*arguments, *tables))

        return lambda *given: partial(launch, *given)


def _arguments(writes: Writes, n_cells: int, arrays: _Arrays, targets: _Arrays) -> list:
    arguments: list[Array] = [np.int64(n_cells)]
    for array in arrays:
        if isinstance(array, Gathered):
            arguments += [_packed(array.table), *_as_it_lies(array.index)]
        else:
            arguments += _as_it_lies(array) if writes is Writes.IN_PLACE else _side_by_side(array)
    if writes is not Writes.IN_PLACE:
        (target,) = targets
        arguments += [target.table, *_as_it_lies(target.index)] if isinstance(target, Gathered) else [target]
    return arguments


def _packed(table: Array) -> Array:
    is_packed = table.strides == (table.dtype.itemsize,)
    return table if is_packed else backend_of(table).xp.ascontiguousarray(table)


def _side_by_side(array: Array) -> list:
    """The array with the cell as its fastest axis, its pitch and its step. What kernels wrote needs no copy."""
    rows = array.reshape(len(array), math.prod(array.shape[1:])).T
    itemsize = array.dtype.itemsize
    step = rows.strides[1] * (len(array) > 1)
    if step not in (0, itemsize):
        rows = backend_of(array).xp.ascontiguousarray(rows)
    return [rows, np.int64(rows.strides[0] // itemsize), np.int64(step != 0)]


def _as_it_lies(array: Array) -> list:
    """A short row for each cell, with its pitch and its step. A warp's rows share cache lines, so a copy costs more."""
    rows = array.reshape(len(array), math.prod(array.shape[1:]))
    if min(rows.strides) < 0:
        rows = backend_of(array).xp.ascontiguousarray(rows)
    step, pitch = (stride // array.dtype.itemsize for stride in rows.strides)
    return [rows, np.int64(pitch), np.int64(step * (len(array) > 1))]
