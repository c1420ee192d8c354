"""Cell functions compiled into fused kernels, for a CPU or a GPU. Nothing here knows virtual elements.

A cell function is pure, is written in the array API with the cell as the first axis, and never branches on values.

    graph, tracer → program → looped, unrolled → looped_llvm, emit_llvm, emit_cuda → cpu, gpu → runner → engines
"""

from gpuvem.kernels.arguments import Added, Gathered, Storage
from gpuvem.kernels.engines import ARRAYS, KERNELS, QUICK_KERNELS, THOROUGH_KERNELS, Engine, engine_for, foreseeing
from gpuvem.kernels.runner import announcing, available

__all__ = [
    "ARRAYS",
    "KERNELS",
    "QUICK_KERNELS",
    "THOROUGH_KERNELS",
    "Added",
    "Engine",
    "Gathered",
    "Storage",
    "announcing",
    "available",
    "engine_for",
    "foreseeing",
]
