"""Kernels for the host, compiled by llvmlite. They release Python's lock, so threads run them side by side."""

import ctypes
import functools
from collections.abc import Sequence

import llvmlite
import llvmlite.binding as llvm
import numpy as np

from gpuvem.kernels import emit_llvm
from gpuvem.kernels.arguments import Gathered
from gpuvem.kernels.program import Program
from gpuvem.kernels.target import Launch, Target

_CACHE_LINE = 8  # doubles
_ENTRY_TYPE = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64, ctypes.c_int64, ctypes.c_void_p)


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

    def identity(self) -> str:
        return f"{self._triple} {self._processor} {self._features} {llvmlite.__version__} {llvm.llvm_version_info}"

    def translate(self, program: Program, adds: bool) -> tuple[bytes, int]:
        text, scratch_size = emit_llvm.emit(program, self.width)
        # A context of its own keeps the module's types and constants from piling up in the process.
        with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
            module.triple = self._triple
            return self._machine().emit_object(module), scratch_size

    def load(self, code: tuple[bytes, int]) -> Launch:
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), self._machine())
        engine.add_object_file(llvm.ObjectFileRef.from_data(code[0]))
        engine.finalize_object()
        return _Kernel(engine, scratch_size=code[1])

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
    def __init__(self, engine: llvm.ExecutionEngine, scratch_size: int) -> None:
        self._engine = engine  # it owns the code
        self._scratch_size = scratch_size
        address = engine.get_function_address(emit_llvm.ENTRY)
        if not address:
            raise RuntimeError("the kernel has no entry point")
        self._entry = _ENTRY_TYPE(address)

    def __call__(
        self, n_cells: int, arrays: Sequence[np.ndarray | Gathered], n_outputs: int, add_to: Gathered | None
    ) -> np.ndarray | None:
        inputs = [_rows(array) for array in arrays]
        outputs = None
        if add_to is None:
            # An odd number of cache lines between rows keeps them from evicting one another.
            pitch = _CACHE_LINE * (-(-n_cells // _CACHE_LINE) | 1)
            outputs = _aligned(n_outputs * pitch).reshape(n_outputs, pitch)[:, :n_cells]
        rows = np.concatenate([*inputs, _rows(add_to if outputs is None else outputs.T)])
        scratch = _aligned(self._scratch_size)
        scratch[:] = 1  # the lanes past the last cell compute with whatever is there
        self._entry(_address(rows), len(rows) - n_outputs, len(rows), n_cells, _address(scratch))
        return outputs


def _address(array: np.ndarray) -> int:
    return array.__array_interface__["data"][0]


def _aligned(size: int) -> np.ndarray:
    room = np.empty(size + _CACHE_LINE)
    skip = -_address(room) // room.itemsize % _CACHE_LINE
    return room[skip : skip + size]


def _rows(array: np.ndarray | Gathered | None) -> np.ndarray:
    """The rows of an array, as `emit_llvm` describes them."""
    assert array is not None
    if not isinstance(array, Gathered):
        return _layout(_axes(array), _NO_TABLE) + np.array([_address(array), 0, 0, 0])
    addresses = np.array([_address(array.index), 0, _address(array.table), 0])
    return _layout(_axes(array.index), _axes(array.table)) + addresses


Axes = tuple[int, tuple[int, ...], tuple[int, ...]]  # the first axis's stride, then the others' lengths and strides
_NO_TABLE: Axes = 0, (), ()


def _axes(array: np.ndarray) -> Axes:
    return array.strides[0] * (len(array) > 1), array.shape[1:], array.strides[1:]


@functools.lru_cache(4096)
def _layout(array: Axes, table: Axes) -> np.ndarray:
    """The rows of arrays that start at address 0."""

    def offsets(axes: Axes) -> list[int]:
        _, shape, strides = axes
        return [sum(k * stride for k, stride in zip(index, strides)) for index in np.ndindex(shape)]

    rows = [(offset, array[0], column, table[0]) for offset in offsets(array) for column in offsets(table)]
    return np.array(rows, dtype=np.int64).reshape(-1, 4)
