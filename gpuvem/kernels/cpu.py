"""Kernels for the host, compiled by llvmlite. They release Python's lock, so threads run them side by side."""

import ctypes
import threading
from collections.abc import Callable, Sequence
from functools import partial

import llvmlite
import llvmlite.binding as llvm
import numpy as np

from gpuvem._lazy import lazy
from gpuvem.backend import HOST
from gpuvem.kernels import cache, cpu_loop, emit_llvm
from gpuvem.kernels.arguments import Gathered, Tiled
from gpuvem.kernels.emit_llvm import BlockLayout
from gpuvem.kernels.program import Program
from gpuvem.kernels.target import Bind, Target

_LOOP_TYPE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 2, *[ctypes.c_int64] * 5, ctypes.c_void_p)
_Arrays = Sequence[np.ndarray | Gathered]


class CpuTarget(Target):
    """The host's processor by default. Code for another one can be translated, but need not run here."""

    def __init__(self, triple: str | None = None, processor: str | None = None, features: str | None = None) -> None:
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        self._triple = triple or llvm.get_process_triple()
        self._processor = processor or llvm.get_host_cpu_name()
        self._features = _host_features() if features is None else features
        flags = self._features.split(",")
        #: the cells in a vector register: AVX-512, AVX, else the 128 bits of NEON and SSE
        self.width = 8 if "+avx512f" in flags else 4 if "+avx" in flags else 2
        self._engines: list[llvm.ExecutionEngine] = []  # they own the code

    def identity(self) -> str:
        return f"{self._triple} {self._processor} {self._features} {llvmlite.__version__} {llvm.llvm_version_info}"

    def translate(self, program: Program) -> tuple[bytes, BlockLayout]:
        text, layout = emit_llvm.emit(program, self.width)
        return self._compiled(text), layout

    def load(self, code: tuple[bytes, BlockLayout]) -> Bind:
        return _Kernel(self._loop, self._loaded(code[0], emit_llvm.ENTRY), code[1]).bind

    @lazy
    def _loop(self) -> Callable[..., None]:
        key = f"{self.identity()} {cpu_loop.ENTRY}"
        if (machine_code := cache.read(key)) is None:
            machine_code = self._compiled(cpu_loop.emit())
            cache.write(key, machine_code)
        return _LOOP_TYPE(self._loaded(machine_code, cpu_loop.ENTRY))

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
        self._engines.append(engine)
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


class _Kernel:
    def __init__(self, loop: Callable[..., None], address: int, layout: BlockLayout) -> None:
        self._loop = loop
        self._address = address
        self._layout = layout
        self._inputs = np.array(layout.inputs, dtype=np.intp)

    def bind(self, n_cells: int, arrays: _Arrays, targets: _Arrays) -> Callable[[], None]:
        inputs = [cpu_loop.rows_of(array, is_output=False) for array in arrays if not isinstance(array, Tiled)]
        outputs = [cpu_loop.rows_of(array, is_output=True) for array in targets]
        rows = np.concatenate([np.concatenate(inputs)[self._inputs], *outputs])
        sizes = len(self._inputs), len(rows), self._layout.n_cells
        tiles = [cpu_loop.address(array.tiles) for array in arrays if isinstance(array, Tiled)]
        rows = np.append(rows, tiles) if tiles else rows
        loop = partial(self._loop, self._address, cpu_loop.address(rows), *sizes)
        # Threads must not add to one entry at the same time.
        spans = [slice(0, n_cells)] if isinstance(targets[0], Gathered) else HOST.vector_spans(n_cells)

        def run_span(span: slice) -> None:
            loop(span.start, span.stop, _WORKSPACE.with_room_for(self._layout.size))

        def run(in_use: object = (rows, arrays, targets)) -> None:  # the loop knows them by their addresses alone
            HOST.map(run_span, spans)

        return run


class _Workspace(threading.local):
    """Each thread's block and scratch. The lanes past the last cell compute with whatever is there."""

    _size = 0

    def with_room_for(self, size: int) -> int:
        """Its address."""
        if size > self._size:
            self._array = HOST.by_cell(size)
            self._address = cpu_loop.address(self._array)
            self._size = size
        return self._address


_WORKSPACE = _Workspace()
