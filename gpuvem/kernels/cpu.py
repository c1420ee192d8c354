"""Kernels for the host, compiled by llvmlite. They release Python's lock, so threads run them side by side."""

import ctypes
import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import llvmlite
import llvmlite.binding as llvm
import numpy as np

from gpuvem._lazy import lazy
from gpuvem.backend import HOST
from gpuvem.backend.base import TILE_CELLS
from gpuvem.kernels import cache, cpu_loop, emit_llvm, looped, looped_llvm
from gpuvem.kernels.arguments import Gathered, Layout, Tiled
from gpuvem.kernels.program import Program
from gpuvem.kernels.target import NEVER, Bind, Target

_LOOP_TYPE = ctypes.CFUNCTYPE(
    None, *[ctypes.c_void_p] * 2, *[ctypes.c_int64] * 3, ctypes.c_void_p, *[ctypes.c_int64] * 2
)
_UNROLLED_TYPE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 2, *[ctypes.c_int64] * 2)
_Arrays = Sequence[np.ndarray | Gathered | Tiled]

# The most operations that are unrolled, for each effort. Each takes about 0.07 ms to compile. The looped
# kernel is three times as slow as unrolled code on a short program, and twice as slow from some thousand operations on.
_LONGEST_UNROLLED = {1: 4000, 2: 20_000}
_LONGEST_IN_SOLVER = {False: 20, True: 700}  # at any effort, in double and in single precision
_REAL_BYTES = 8
_BLOCK_BYTES = 48_000  # about what the first cache holds
_BLOCK_CELLS = 16, 64  # the fewest and the most; multiples of every vector width
_ENGINES: list[llvm.ExecutionEngine] = []  # they own the code, which may outlive its target


class _Unrolled(NamedTuple):
    machine_code: bytes
    n_doubles: int  # of its scratch memory
    adds: bool


class _Looped(NamedTuple):
    tables: looped.Tables
    n_doubles: int  # of its block and its slots together
    adds: bool
    n_cells: int  # of a block
    read: list[int]  # the arrays that pass through the block on their way in
    inputs: np.ndarray  # those of their rows that the program reads; the others get no row in the block
    written: list[int]
    tiled: list[int]  # the arguments that it reads where they lie
    tile_layouts: np.ndarray  # the bytes of a tile and of a number, for each of those


class CpuTarget(Target):
    """A processor to compile for, by default the host's. Code for another one need not run here."""

    def __init__(self, triple: str | None = None, processor: str | None = None, features: str | None = None) -> None:
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        self._triple = triple or llvm.get_process_triple()
        self._processor = processor or llvm.get_host_cpu_name()
        self._features = _host_features() if features is None else features
        flags = self._features.split(",")
        #: the cells in a vector register: AVX-512, AVX, else the 128 bits of NEON and SSE
        self.width = 8 if "+avx512f" in flags else 4 if "+avx" in flags else 2
        self._n_registers = 16 if self.width == 4 else 32

    def identity(self) -> str:
        return f"{self._triple} {self._processor} {self._features} {llvmlite.__version__} {llvm.llvm_version_info}"

    def layout(self, array: np.ndarray | Gathered | Tiled, n_cells: int) -> tuple[Layout, bool]:
        if isinstance(array, Gathered):
            return _layout(array.index, n_cells), array.table.flags.c_contiguous
        return Layout.TILED if isinstance(array, Tiled) else _layout(array, n_cells), False

    def effort_to_unroll(self, program: Program) -> int:
        if program.is_in_solver and program.n_operations <= _LONGEST_IN_SOLVER[program.is_single]:
            return 0
        return next((effort for effort, most in _LONGEST_UNROLLED.items() if program.n_operations <= most), NEVER)

    def translate(self, program: Program, is_unrolled: bool) -> _Unrolled | _Looped:
        adds = any(slot.adds for slot in program.arrays)
        if is_unrolled:
            text, n_doubles = emit_llvm.emit(program, self.width, self._n_registers)
            return _Unrolled(self._compiled(text), n_doubles, adds)
        return self._tabulated(program, adds)

    def _tabulated(self, program: Program, adds: bool) -> _Looped:
        """The inputs that the program reads get a row of the block each, unless they are tiled. So do the outputs."""
        arguments = program.arrays[: program.n_arguments]
        tiled = [number for number, slot in enumerate(arguments) if slot.layout is Layout.TILED]
        arrays, entries = np.array(program.entries(range(len(arguments)))).T
        is_tiled = np.isin(arrays, tiled)
        rows = np.flatnonzero(program.is_read()[~is_tiled])
        n_rows, (fewest, most) = len(rows) + len(program.outputs), _BLOCK_CELLS
        n_cells = min(max(_BLOCK_BYTES // (_REAL_BYTES * n_rows) // fewest, 1) * fewest, most)
        in_block = np.column_stack([np.zeros(n_rows, dtype=int), np.arange(n_rows) * n_cells * _REAL_BYTES])
        number_bytes = np.array([_REAL_BYTES // (1 + slot.single) for slot in arguments])
        sources = np.column_stack([1 + np.searchsorted(tiled, arrays), entries * TILE_CELLS * number_bytes[arrays]])
        sources[np.flatnonzero(~is_tiled)[rows]] = in_block[: len(rows)]
        layouts = [(arguments[k].n_entries * TILE_CELLS * number_bytes[k], number_bytes[k]) for k in tiled]
        largest_tile = looped.LARGEST_TILE if self._n_registers == 32 else 3  # its sums must stay in registers
        tables = looped.tabulate(program, sources, in_block[len(rows) :], _REAL_BYTES * self.width, largest_tile)
        read = [number for number in range(len(arguments)) if number not in tiled]
        size = n_rows * n_cells + tables.n_slots * self.width
        return _Looped(tables, size, adds, n_cells, read, rows, program.written, tiled, np.array(layouts, np.int64))

    def load(self, code: _Unrolled | _Looped) -> Bind:
        if isinstance(code, _Unrolled):
            return partial(_bind_unrolled, _UNROLLED_TYPE(self._loaded(code.machine_code, emit_llvm.ENTRY)), code)
        instructions, items, constants, n_slots, _ = code.tables
        first, *others = map(cpu_loop.address, (instructions, items, constants, code.tile_layouts))
        header = [first, first + instructions.nbytes, *others, _REAL_BYTES * (code.n_doubles - n_slots * self.width)]
        return partial(_bind_looped, partial(self._loop, self._looped_kernel), code, header)

    @lazy
    def _loop(self) -> Callable[..., None]:
        return _LOOP_TYPE(self._shared(cpu_loop.ENTRY, cpu_loop.emit))

    @lazy
    def _looped_kernel(self) -> int:
        return self._shared(looped_llvm.ENTRY, partial(looped_llvm.emit, self.width))

    def _shared(self, name: str, emit: Callable[[], str]) -> int:
        """The address of a function that serves all cell functions."""
        key = f"{self.identity()} {name}"
        if (machine_code := cache.read(key)) is None:
            machine_code = self._compiled(emit())
            cache.write(key, machine_code)
        return self._loaded(machine_code, name)

    def _compiled(self, text: str) -> bytes:
        # A context of its own keeps the module's types and constants from piling up in the process.
        with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
            module.triple = self._triple
            return self._machine().emit_object(module)

    def _loaded(self, machine_code: bytes, name: str) -> int:
        """The address of the function `name`."""
        placeholder = llvm.parse_assembly("")
        engine = llvm.create_mcjit_compiler(placeholder, self._machine())
        engine.remove_module(placeholder)  # compiling even this would take longer than the loading
        engine.add_object_file(llvm.ObjectFileRef.from_data(machine_code))
        engine.finalize_object()
        _ENGINES.append(engine)
        if not (address := engine.get_function_address(name)):
            raise RuntimeError("the kernel has no entry point")
        return address

    def _machine(self) -> llvm.TargetMachine:
        # The graph is optimised already, so LLVM only selects instructions and registers.
        target = llvm.Target.from_triple(self._triple)
        return target.create_target_machine(self._processor, self._features, opt=1, jit=True)


def _host_features() -> str:
    try:
        return llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # some systems do not say; the processor's name then implies them
        return ""


def _layout(rows: np.ndarray, n_cells: int) -> Layout:
    step, size = rows.strides[0], rows.itemsize
    if n_cells == 1:
        return Layout.STRIDED
    if step == 0 or len(rows) == 1:
        return Layout.SHARED
    return Layout.ROWS if step == size else Layout.PACKED if rows.flags.c_contiguous else Layout.STRIDED


def _bind_unrolled(kernel: Callable[..., None], code: _Unrolled, n_cells: int, arrays: _Arrays) -> Callable[[], None]:
    words: list[int] = []
    for array in arrays:
        if isinstance(array, Gathered):
            words += (
                cpu_loop.address(array.index),
                *array.index.strides,
                cpu_loop.address(array.table),
                *array.table.strides,
            )
        elif isinstance(array, Tiled):
            words += cpu_loop.address(array.tiles), 0, 0, 0, 0, 0
        else:
            words += cpu_loop.address(array), *array.strides, 0, 0, 0
    table = np.array(words, dtype=np.int64)
    return _over_spans(partial(kernel, cpu_loop.address(table)), code, n_cells, (table, arrays))


def _bind_looped(
    loop: Callable[..., None], code: _Looped, header: list[int], n_cells: int, arrays: _Arrays
) -> Callable[[], None]:
    inputs = [cpu_loop.rows_of(arrays[number], is_output=False) for number in code.read]
    outputs = [cpu_loop.rows_of(arrays[number], is_output=True) for number in code.written]
    rows = np.concatenate([*([np.concatenate(inputs)[code.inputs]] if inputs else ()), *outputs])
    sizes = len(code.inputs), len(rows), code.n_cells
    tiles = [cpu_loop.address(arrays[number].tiles) for number in code.tiled]  # type: ignore[union-attr]
    table = np.append(rows, np.array(header + tiles))
    return _over_spans(partial(loop, cpu_loop.address(table), *sizes), code, n_cells, (table, arrays))


def _over_spans(
    kernel: Callable[..., None], code: _Unrolled | _Looped, n_cells: int, kept: object
) -> Callable[[], None]:
    """A function that runs the kernel on all cells. What is `kept` the kernel knows by its addresses alone."""
    # Threads must not add to one entry at the same time.
    spans = [slice(0, n_cells)] if code.adds else HOST.vector_spans(n_cells)

    def run_span(span: slice = spans[0], in_use: object = kept) -> None:
        kernel(_WORKSPACE.with_room_for(code.n_doubles), span.start, span.stop)

    return run_span if len(spans) == 1 else partial(HOST.map, run_span, spans)  # type: ignore[return-value]


class _Workspace(threading.local):
    """Each thread's block and scratch. The lanes past the last cell compute with whatever is there."""

    _size = 0

    def with_room_for(self, size: int) -> int:
        """The address of a workspace of at least this size."""
        if size > self._size:
            self._array = HOST.by_cell(size)
            self._address = cpu_loop.address(self._array)
            self._size = size
        return self._address


_WORKSPACE = _Workspace()
