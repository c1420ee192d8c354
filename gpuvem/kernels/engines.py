"""The two ways to run a cell function, and the choice between them."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from gpuvem.backend import HOST, Array, Backend, backend_of, namespace, settings
from gpuvem.kernels import runner
from gpuvem.kernels.arguments import Gathered, Tiled, take_apart

T = TypeVar("T")

# Compiling and array code both take a time that grows with a function's operations, so a count of cells decides.
# One run repays the compilation from about 100,000 cells, and the cache serves the later ones for nothing.
BREAK_EVEN_CELLS = 25_000
_SHARE_ON_A_GPU = 0.5  # where the array code's own kernels have to be compiled too
# Below this a pass costs little either way, and a study's first levels need not wait for the compiler.
FEWEST_CELLS = 1_000


class Engine:
    """Runs cell functions as batched array code."""

    compiled = False

    def gather(self, table: Array, index: Array) -> Array:
        """`table[index]`, as an argument of a cell function."""
        return namespace(table).take(table, index, axis=0)

    def storage(self, backend: Backend, shape: tuple[int, ...], dtype: type) -> Array:
        """Room for an argument that is read many times. It is filled and cut by `backend.tile_chunks`."""
        return backend.xp.empty(shape)

    def run(self, function: Callable[..., T], *arguments: Any) -> T:
        return function(*arguments)

    def adder(self, total: Array, index: Array, function: Callable[..., Array], *arguments: Any) -> Callable[[], None]:
        """What adds the function's result to `total[index]`. Both are `(cells, k)`, and entries may repeat.

        It may be called many times, and each time looks the `Gathered` arguments up anew.
        """
        arrays: list[Any] = []
        call = take_apart((function, *arguments), arrays)
        return lambda: backend_of(total).add_at(total, index, runner.run_as_arrays(call, arrays))

    def updater(self, function: Callable[..., None], *arguments: Any) -> Callable[[], object]:
        """What runs a function that overwrites some of its long vectors, piece by piece so that they stay in the cache.

        It takes arrays alone, and none overlaps one that it overwrites. The first has a row for each cell.
        Each call looks the `Gathered` arguments up anew.
        """
        backend = backend_of(arguments[0])
        size = len(arguments[0])

        def piece(array: Array | Gathered, span: slice) -> Array:
            if isinstance(array, Gathered):
                return Gathered(array.table, array.index[span]).values()
            if isinstance(array, Tiled):
                return array[span].values()
            return array[span] if len(array) == size else array

        def run_span(span: slice) -> None:
            function(*(piece(array, span) for array in arguments))

        return partial(backend.map, run_span, backend.vector_spans(size))

    def update(self, function: Callable[..., None], *arguments: Any) -> None:
        """The same, once."""
        self.updater(function, *arguments)()


class KernelEngine(Engine):
    """Runs each cell function as one kernel."""

    compiled = True

    def gather(self, table: Array, index: Array) -> Array:
        gathered = Gathered(table, index)
        return gathered if gathered.suits_kernels else gathered.values()

    def storage(self, backend: Backend, shape: tuple[int, ...], dtype: type) -> Array:
        return Tiled.zeros(shape, dtype) if backend is HOST else backend.empty_by_cell(*shape, dtype=dtype)

    def run(self, function: Callable[..., T], *arguments: Any) -> T:
        return runner.run(function, *arguments)

    def adder(self, total: Array, index: Array, function: Callable[..., Array], *arguments: Any) -> Callable[[], None]:
        given = total, index, function, *arguments
        return _or_else(runner.adder(*given), partial(super().adder, *given))

    def updater(self, function: Callable[..., None], *arguments: Any) -> Callable[[], object]:
        return _or_else(runner.updater(function, *arguments), partial(super().updater, function, *arguments))


def _or_else(kernel: Callable[[], None] | None, array_code: Callable[[], Callable[[], Any]]) -> Callable[[], Any]:
    if kernel is None:
        return array_code()
    return lambda: runner.launched(kernel) or array_code()()


ARRAYS = Engine()
KERNELS = KernelEngine()


def engine_for(backend: Backend, n_cells: int, expected_cells: float) -> Engine:
    """For a pass over `n_cells`, if the run is to give the same function `expected_cells` in all.

    Neither the cache nor the clock has a say, so a run on a CPU repeats to the bit.
    """
    choice = settings.kernels()
    share = 1.0 if backend is HOST else _SHARE_ON_A_GPU
    if choice == "auto" and (n_cells < FEWEST_CELLS or expected_cells < BREAK_EVEN_CELLS * share):
        return ARRAYS
    return KERNELS if choice != "never" and runner.available(backend) else ARRAYS
