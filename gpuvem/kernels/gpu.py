"""Kernels for a GPU. The stored code is CUDA C; CuPy compiles it, and keeps the binary in a cache of its own."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from gpuvem.backend import Array, Backend, backend_of, get_backend
from gpuvem.kernels import emit_cuda, looped
from gpuvem.kernels.arguments import Gathered, Slot
from gpuvem.kernels.program import Program
from gpuvem.kernels.registers import frugal, most_live
from gpuvem.kernels.target import NEVER, Bind, Target
from gpuvem.kernels.unrolled import unroll

# A thread may hold 255 registers, and a multiprocessor 65,536: two such blocks fit whatever the kernel.
_THREADS_A_BLOCK = 128
# By effort, the most operations that are unrolled, and the most values that a thread may then keep at once. NVRTC takes
# about 0.3 ms for an operation. 120 values fit the registers. With 210 the frame stays below 1 kB, which the cache
# holds, and with 500 it would reach 7 kB (`python -m benchmarks.registers`).
_IN_REGISTERS = 120
_UNROLLED = {0: (40, _IN_REGISTERS), 1: (6000, 150), 2: (20_000, 210)}
_UNROLLED_IN_SOLVER = {0: _UNROLLED[0], 1: (700, 450)}  # a product can load its matrix's entries again instead
# An order that keeps more values is not followed by the compiler, whose frame then goes by the order of the recording.
_MOST_LIVE_IF_REORDERED = 150
# With so many operations for each value, spilling costs little. Lloyd's wide clip has 33, and a frame of 2 kB.
_OPERATIONS_A_VALUE = 25
_MOST_LIVE_IF_SPILLING = 450
_MOST_LANES = 32  # cells that a block works on side by side: a warp's worth
_FEWEST_LANES = 2  # in shared memory; with fewer, too few cells would be under way on a multiprocessor
_SCRATCH_LANES = 4  # 32 bytes, the unit in which a GPU reads its memory
_MOST_SCRATCH_BLOCKS = 512  # a few for each multiprocessor
_MOST_SCRATCH_BYTES = 200_000_000  # of global memory, for values that do not fit in shared memory

_Arrays = Sequence[Array | Gathered]


class CudaCode(NamedTuple):
    source: str
    name: str
    # For the looped kernel:
    tables: looped.Tables | None = None
    shared_lanes: int = 0  # the cells of a block; 0 if their slots do not fit its shared memory
    arguments: Sequence[Slot] = ()  # of its text
    places: Sequence[int] = ()  # of the program's arrays among those

    @property
    def shared_bytes(self) -> int:
        return 8 * self.shared_lanes * self.tables.n_slots if self.tables else 0


def cuda_code(program: Program, is_unrolled: bool) -> CudaCode:
    """Code with a thread for each cell, or the looped kernel with its tables."""
    if is_unrolled:
        return CudaCode(emit_cuda.emit(program, frugal(unroll(program), _IN_REGISTERS)), program.name)
    common, places = emit_cuda.common_arguments(program.arrays)
    sources = np.array([(places[array], entry) for array, entry in program.entries(range(program.n_arguments))])
    stored = [place + len(common) * slot.adds for place, slot in zip(places, program.arrays)]
    targets = np.array([(stored[array], entry) for array, entry in program.entries(program.written)])
    tables = looped.tabulate(program, sources, targets, 1, emit_cuda.LARGEST_TILE, in_rounds=True)
    fitting = min(emit_cuda.SHARED_VALUES // tables.n_slots, _MOST_LANES)
    lanes = 2 ** (fitting.bit_length() - 1) if fitting >= _FEWEST_LANES else 0
    source = emit_cuda.emit_looped(common, lanes > 0)
    for place, slot in zip(places, program.arrays):
        common[place] = slot
    return CudaCode(source, emit_cuda.LOOPED_NAME, tables, lanes, common, places)


class GpuTarget(Target):
    def identity(self) -> str:
        return "CUDA C"

    def effort_to_unroll(self, program: Program) -> int:
        tiers = [*_UNROLLED.items(), *(_UNROLLED_IN_SOLVER.items() if program.is_in_solver else ())]
        limits = [(effort, live) for effort, (operations, live) in tiers if program.n_operations <= operations]
        if not limits:
            return NEVER
        code = unroll(program)
        kept = most_live(frugal(code, _IN_REGISTERS))
        kept = kept if kept <= _MOST_LIVE_IF_REORDERED else most_live(code)
        limits.append((max(_UNROLLED), min(program.n_operations // _OPERATIONS_A_VALUE, _MOST_LIVE_IF_SPILLING)))
        return min((effort for effort, live in limits if kept <= live), default=NEVER)

    def translate(self, program: Program, is_unrolled: bool) -> CudaCode:
        return cuda_code(program, is_unrolled)

    def load(self, code: CudaCode) -> Bind:
        """Load a kernel on the current card, and copy the looped kernel's tables there."""
        backend = get_backend("cupy")
        kernel = backend.compile_cuda(code.source, code.name)
        return _LoopedKernel(backend, kernel, code).bind if code.tables else partial(_bind_unrolled, kernel)


def _bind_unrolled(kernel: Callable[..., None], n_cells: int, arrays: _Arrays) -> Callable[[], None]:
    arguments = np.int64(n_cells), *chain(*_parameters(arrays))
    return partial(kernel, (math.ceil(n_cells / _THREADS_A_BLOCK),), (_THREADS_A_BLOCK,), arguments)


class _LoopedKernel:
    def __init__(self, backend: Backend, kernel: Callable[..., None], code: CudaCode) -> None:
        assert code.tables is not None
        self._backend, self._kernel, self._code = backend, kernel, code
        self._tables = _, items, constants = [
            backend.asarray(table.ravel()) for table in (_with_barriers(code.tables), *code.tables[1:3])
        ]
        self._n_instructions, self._n_slots = len(code.tables.instructions), code.tables.n_slots
        # The kernel never touches the arrays that its program does not have.
        singles, strides = backend.xp.empty(1, dtype=np.float32), [np.int64(0)] * 2
        self._unused = [
            [singles if slot.single else constants, *strides, *([items, *strides] if slot.n_indices else ())]
            for slot in code.arguments
        ]
        self._widths = [slot.group for slot in code.arguments if slot.n_indices]

    def bind(self, n_cells: int, arrays: _Arrays) -> Callable[[], None]:
        code, parameters = self._code, list(self._unused)
        for place, own in zip(code.places, _parameters(arrays)):
            parameters[place] = own
        lanes = code.shared_lanes or _SCRATCH_LANES
        n_blocks = math.ceil(n_cells / lanes)
        if not code.shared_lanes:
            n_blocks = min(n_blocks, _MOST_SCRATCH_BLOCKS, math.ceil(_MOST_SCRATCH_BYTES / (8 * lanes * self._n_slots)))
        arguments = np.int64(n_cells), *chain(*parameters), *self._tables
        sizes = tuple(map(np.int64, (self._n_instructions, self._n_slots, lanes, *self._widths)))

        def launch() -> None:
            # The scratch is held only while the kernel runs; shared memory leaves it unused.
            scratch = self._tables[2] if code.shared_lanes else self._backend.xp.empty(n_blocks * lanes * self._n_slots)
            self._kernel((n_blocks,), (_THREADS_A_BLOCK,), (*arguments, scratch, *sizes), shared_mem=code.shared_bytes)

        return launch


def _with_barriers(tables: looped.Tables) -> np.ndarray:
    """The instructions with all `emit_cuda.N_FIELDS`. Each starts at the worker where the one before stopped."""
    counts = tables.instructions[:, 1]
    is_last = np.isin(np.arange(len(counts)) + 1, tables.round_ends)
    return np.column_stack([tables.instructions, (np.cumsum(counts) - counts) % _THREADS_A_BLOCK, is_last]).astype(
        np.int32
    )


def _parameters(arrays: _Arrays) -> list[list]:
    return [
        [*_with_strides(array.table), *_with_strides(array.index)]
        if isinstance(array, Gathered)
        else _with_strides(array)
        for array in arrays
    ]


def _with_strides(rows: Array) -> list:
    """An array as it lies, with its pitch and its step. A warp's rows share cache lines, so a copy would cost more."""
    if min(rows.strides) < 0:
        rows = backend_of(rows).xp.ascontiguousarray(rows)
    step, pitch = (stride // rows.dtype.itemsize for stride in rows.strides)
    return [rows, np.int64(pitch), np.int64(step * (len(rows) > 1))]
