"""The ways to run a cell function, and the choice between them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, TypeVar

import numpy as np

from gpuvem.backend import Array, Backend, backend_of, namespace, settings
from gpuvem.kernels import runner
from gpuvem.kernels.arguments import Added, Gathered, Tiled, take_apart

T = TypeVar("T")

# Tracing a function takes 0.02 s at degree 2 and 0.2 s at degree 6, once for each installation. At either degree,
# array code takes about as long for so many Voronoi cells.
FEWEST_CELLS = 500
# Unrolling a short function takes about 0.1 s, and makes it up to twice as fast. Smaller levels wait for no compiler.
UNROLLING_CELLS = 20_000
# A long one takes up to a second, and gets about twice as fast too.
LONG_UNROLLING_CELLS = 50_000
# Beyond so many nodes in a cell, a kernel's values leave the cache and its tables take seconds to make.
# On the long bars of a Jenga mesh, with 273 nodes, its products take twice the time of array code.
MOST_NODES = 150


class Engine:
    """Runs cell functions as batched array code."""

    compiled = False
    effort = 0

    def for_few(self, n_cells: int) -> "Engine":
        """The engine for a part of the work that has so many cells, and may not repay unrolling."""
        return QUICK_KERNELS if self.compiled and n_cells < FEWEST_CELLS else self

    def gather(self, table: Array, index: Array) -> Array:
        """`table[index]`, as an argument of a cell function."""
        return namespace(table).take(table, index, axis=0)

    def storage(self, backend: Backend, shape: tuple[int, ...], dtype: type) -> Array:
        """Room for an argument that is read many times. It is filled and cut by `backend.tile_chunks`."""
        return backend.xp.empty(shape, dtype=dtype)

    def run(self, function: Callable[..., T], *arguments: Any, into: Any = None) -> T:
        """`function(*arguments)`. `into` is nested like the result, and says where each part goes.

        That is an array, `Gathered` or `Added` rows, and the part is then returned as None; or `Storage`; or None.
        """
        return runner.delivered(function(*arguments), into)

    def adder(self, total: Array, index: Array, function: Callable[..., Array], *arguments: Any) -> Callable[[], None]:
        """A function that adds `function`'s result to `total[index]`. The indices may repeat.

        It may be called many times, and each time looks the `Gathered` arguments up anew.
        """
        arrays: list[Any] = []
        call = take_apart((function, *arguments), arrays)
        return lambda: runner.delivered(runner.run_as_arrays(call, arrays), Added(total, index))

    def updater(self, function: Callable[..., None], *arguments: Any) -> Callable[[], object]:
        """A function that runs an update of long vectors in place, piece by piece so that they stay in the cache.

        It takes arrays alone, and none overlaps one that it overwrites. The first has a row for each cell.
        Each call looks the `Gathered` arguments up anew.
        """
        backend = backend_of(arguments[0])
        size = len(arguments[0])

        def piece(array: Array | Gathered, span: slice) -> Array:
            if isinstance(array, Gathered):
                return Gathered(array.table, array.index[span]).values()
            if isinstance(array, Tiled):
                return array[np.arange(span.start, span.stop)]
            return array[span] if len(array) == size else array

        def run_span(span: slice) -> None:
            function(*(piece(array, span) for array in arguments))

        return partial(backend.map, run_span, backend.vector_spans(size))

    def update(self, function: Callable[..., None], *arguments: Any) -> None:
        """Run the update that `updater` describes, once."""
        self.updater(function, *arguments)()


class KernelEngine(Engine):
    """Runs each cell function as one kernel: the looped one, or its own unrolled code if that is short.

    The more `effort` the work repays, from 0 to 2, the longer the functions that are unrolled.
    """

    compiled = True

    def __init__(self, effort: int) -> None:
        self.effort = effort

    def gather(self, table: Array, index: Array) -> Array:
        gathered = Gathered(table, index)
        return gathered if gathered.suits_kernels else gathered.values()

    def storage(self, backend: Backend, shape: tuple[int, ...], dtype: type) -> Array:
        return runner.storage(backend, shape, dtype)

    def run(self, function: Callable[..., T], *arguments: Any, into: Any = None) -> T:
        return runner.run(self.effort, into, function, *arguments)

    def adder(self, total: Array, index: Array, function: Callable[..., Array], *arguments: Any) -> Callable[[], None]:
        kernel = runner.bound(self.effort, Added(total, index), function, *arguments)
        return _or_else(kernel, partial(super().adder, total, index, function, *arguments))

    def updater(self, function: Callable[..., None], *arguments: Any) -> Callable[[], object]:
        kernel = runner.bound(self.effort, None, function, *arguments)
        return _or_else(kernel, partial(super().updater, function, *arguments))


def _or_else(kernel: Callable[[], None] | None, array_code: Callable[[], Callable[[], Any]]) -> Callable[[], Any]:
    if kernel is None:
        return array_code()
    return lambda: runner.launched(kernel) or array_code()()


ARRAYS = Engine()
QUICK_KERNELS, KERNELS, THOROUGH_KERNELS = map(KernelEngine, range(3))


_growth = ContextVar("the growth of a study's meshes", default=1.0)


@contextmanager
def foreseeing(growth: float) -> Iterator[None]:
    """A context whose work will be repeated on so many times the cells, so that what those repay is unrolled now."""
    token = _growth.set(growth)
    try:
        yield
    finally:
        _growth.reset(token)


def engine_for(backend: Backend, n_cells: float) -> Engine:
    """The engine for work on so many cells. Neither the cache nor the clock has a say, so a run repeats to the bit."""
    choice = settings.kernels()
    if choice == "never" or (choice == "auto" and n_cells < FEWEST_CELLS) or not runner.available(backend):
        return ARRAYS
    if 2 * n_cells >= UNROLLING_CELLS:  # a smaller level would gain little, and its row should not wait
        n_cells *= _growth.get()
    if choice == "always" or n_cells >= LONG_UNROLLING_CELLS:
        return THOROUGH_KERNELS
    return KERNELS if n_cells >= UNROLLING_CELLS else QUICK_KERNELS
