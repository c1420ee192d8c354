"""Running a cell function as a kernel: finding or compiling it, and falling back to the array code."""

import functools
import logging
import math
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from gpuvem._errors import warn
from gpuvem.backend import HOST, Array, Backend, backend_of, namespace, to_numpy
from gpuvem.kernels import cache
from gpuvem.kernels.arguments import Gathered, Slot, describe, put_together, slots, take_apart
from gpuvem.kernels.program import trace
from gpuvem.kernels.target import Launch, Target

T = TypeVar("T")


@dataclass(frozen=True)
class _Kernel:
    launch: Launch
    result: Any  # its outline
    n_outputs: int


_kernels: dict[Hashable, _Kernel] = {}
_failed: set[str] = set()  # the backends on which compiling has failed
_lock = threading.Lock()
_listener: ContextVar[Callable[[str], None] | None] = ContextVar("compiling", default=None)


def run(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`, compiled. Each array has the cell as its first axis, or one row for all cells."""
    arrays: list[Any] = []
    call = take_apart((function, *arguments), arrays)
    kernel = _kernel(call, arrays, adds=False)
    if kernel is None:
        return _on_arrays(call, arrays)
    n_cells = max(array.shape[0] for array in arrays)
    outputs = kernel.launch(n_cells, _as_doubles(arrays), kernel.n_outputs, None)
    end = 0

    def view(slot: Slot) -> Array:
        nonlocal end
        start, end = end, end + math.prod(slot.shape)
        return outputs[start:end].T.reshape(n_cells, *slot.shape)

    return put_together(kernel.result, view)


def run_and_add(total: Array, index: Array, function: Callable[..., Array], *arguments: Any) -> None:
    """Add `function(*arguments)`, compiled, to `total[index]`. Both are `(cells, k)`, and entries may repeat."""
    arrays: list[Any] = []
    call = take_apart((function, *arguments), arrays)
    kernel = _kernel(call, arrays, adds=True) if index.dtype == np.int32 else None
    if kernel is None:
        backend_of(total).add_at(total, index, run(function, *arguments))
    else:
        kernel.launch(len(index), _as_doubles(arrays), kernel.n_outputs, Gathered(total, index))


def available(backend: Backend) -> bool:
    """Whether kernels work on `backend`. The first call tries a small one."""
    _try_out(backend)
    return backend.name not in _failed


@contextmanager
def announcing(listener: Callable[[str], None]) -> Iterator[None]:
    """Inside, `listener` is told of each compilation before it starts."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def _as_doubles(arrays: list[Any]) -> list[Any]:
    return [array if isinstance(array, Gathered) else array.astype(np.float64, copy=False) for array in arrays]


def _on_arrays(call: Any, arrays: list[Any]) -> Any:
    remaining = (array.values() if isinstance(array, Gathered) else array for array in arrays)
    function, *arguments = put_together(call, lambda _: next(remaining))
    return function(*arguments)


def _kernel(call: Any, arrays: list[Any], adds: bool) -> _Kernel | None:
    backend = backend_of(arrays[0].table if isinstance(arrays[0], Gathered) else arrays[0])
    key = backend.name, call, adds
    if key not in _kernels:
        with _lock:
            if key not in _kernels and backend.name not in _failed:
                try:
                    _kernels[key] = _load(target_of(backend), call, adds)
                except Exception as error:  # a compiler or a driver can fail in any way
                    _give_up(backend, f"{type(error).__name__}: {error}")
    return _kernels.get(key)


def _load(target: Target, call: Any, adds: bool) -> _Kernel:
    key = f"{target.identity()} {describe(call)} {adds}"
    entry = cache.read(key)
    if entry is None:
        program = trace(call)
        message = f"Compiling the kernel {program.name} ({len(program.operations):,} operations)"
        logging.getLogger("gpuvem").info(message)
        if (listener := _listener.get()) is not None:
            listener(message)
        entry = target.translate(program, adds), program.result
        cache.write(key, entry)
    code, result = entry
    return _Kernel(target.load(code), result, sum(math.prod(slot.shape) for slot in slots(result)))


@functools.cache
def target_of(backend: Backend) -> Target:
    """Imported here, so that a run without kernels never loads LLVM."""
    if backend is HOST:
        from gpuvem.kernels.cpu import CpuTarget

        return CpuTarget()
    from gpuvem.kernels.gpu import GpuTarget

    return GpuTarget()


def _give_up(backend: Backend, reason: str) -> None:
    _failed.add(backend.name)
    warn(
        f"kernels do not work on {backend.describe()}, so the slower array code runs ({reason.strip()[:500]}). "
        "GPUVEM_KERNELS=never chooses it without this warning"
    )


def self_test(values: Array) -> Array:
    return namespace(values).sqrt(values * values + 1.0)


@functools.cache
def _try_out(backend: Backend) -> None:
    values = np.arange(22.0).reshape(11, 2)
    if not np.allclose(to_numpy(run(self_test, backend.asarray(values))), self_test(values), rtol=1e-14, atol=0):
        _give_up(backend, "a trial kernel gave wrong values")
