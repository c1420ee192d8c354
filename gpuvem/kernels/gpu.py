"""Kernels for a GPU. The stored code is CUDA C; CuPy compiles it, and keeps the binary in a cache of its own."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from gpuvem.backend import Array, backend_of, get_backend
from gpuvem.kernels import emit_cuda
from gpuvem.kernels.arguments import Gathered
from gpuvem.kernels.program import Program, Writes
from gpuvem.kernels.target import Bind, Target

# A thread may hold 255 registers, and a multiprocessor 65,536: two such blocks fit whatever the kernel.
_THREADS_A_BLOCK = 128
_Arrays = Sequence[Array | Gathered]


class GpuTarget(Target):
    def identity(self) -> str:
        return "CUDA C"

    def translate(self, program: Program) -> tuple[str, str, Writes]:
        return emit_cuda.emit(program), program.name, program.writes

    def load(self, code: tuple[str, str, Writes]) -> Bind:
        source, name, writes = code
        return partial(_bind, get_backend("cupy").compile_cuda(source, name), writes)


def _bind(kernel: Callable[..., None], writes: Writes, n_cells: int, arrays: _Arrays, targets: _Arrays) -> Callable:
    return partial(_launch, kernel, writes, n_cells, arrays, targets)


def _launch(kernel: Callable[..., None], writes: Writes, n_cells: int, arrays: _Arrays, targets: _Arrays) -> None:
    arguments: list[Array] = [np.int64(n_cells)]
    for array in arrays:
        if isinstance(array, Gathered):
            arguments += [_packed(array.table), *_as_it_lies(array.index)]
        else:
            arguments += _as_it_lies(array) if writes is Writes.IN_PLACE else _side_by_side(array)
    if writes is not Writes.IN_PLACE:
        (target,) = targets
        arguments += [target.table, *_as_it_lies(target.index)] if isinstance(target, Gathered) else [target]
    kernel((math.ceil(n_cells / _THREADS_A_BLOCK),), (_THREADS_A_BLOCK,), tuple(arguments))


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
