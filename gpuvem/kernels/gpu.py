"""Kernels for a GPU. The stored code is CUDA C; CuPy compiles it, and keeps the binary in a cache of its own."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from gpuvem.backend import Array, backend_of, get_backend
from gpuvem.kernels import emit_cuda
from gpuvem.kernels.arguments import Gathered
from gpuvem.kernels.program import Program
from gpuvem.kernels.target import Launch, Target

# A thread may hold 255 registers, and a multiprocessor 65,536: two such blocks fit whatever the kernel.
_THREADS_A_BLOCK = 128


class GpuTarget(Target):
    def identity(self) -> str:
        return "CUDA C"

    def translate(self, program: Program, adds: bool) -> tuple[str, str]:
        return emit_cuda.emit(program, adds), program.name

    def load(self, code: tuple[str, str]) -> Launch:
        return partial(_launch, get_backend("cupy").compile_cuda(*code))


def _launch(
    kernel: Callable[..., None],
    n_cells: int,
    arrays: Sequence[Array | Gathered],
    n_outputs: int,
    add_to: Gathered | None,
) -> Array:
    xp = get_backend("cupy").xp
    arguments: list[Array] = [np.int64(n_cells)]
    for array in arrays:
        if isinstance(array, Gathered):
            arguments += [xp.ascontiguousarray(array.table), *_as_it_lies(array.index)]
        else:
            arguments += _side_by_side(array)
    outputs = xp.empty((n_outputs, n_cells)) if add_to is None else None
    arguments += [outputs] if add_to is None else [add_to.table, *_as_it_lies(add_to.index)]
    kernel((math.ceil(n_cells / _THREADS_A_BLOCK),), (_THREADS_A_BLOCK,), tuple(arguments))
    return outputs


def _side_by_side(array: Array) -> list:
    """The array with the cell as its fastest axis, its pitch and its step. What kernels wrote needs no copy."""
    rows = array.reshape(len(array), math.prod(array.shape[1:])).T
    itemsize = array.dtype.itemsize
    step = rows.strides[1] * (len(array) > 1)
    if step not in (0, itemsize):
        rows = backend_of(array).xp.ascontiguousarray(rows)
    return [rows, np.int64(rows.strides[0] // itemsize), np.int64(step != 0)]


def _as_it_lies(index: Array) -> list:
    """A table of nodes, with its pitch and its step. A warp's rows share cache lines, so a copy would cost more."""
    rows = index.reshape(len(index), math.prod(index.shape[1:]))
    if min(rows.strides) < 0:
        rows = backend_of(index).xp.ascontiguousarray(rows)
    step, pitch = (stride // index.dtype.itemsize for stride in rows.strides)
    return [rows, np.int64(pitch), np.int64(step * (len(index) > 1))]
