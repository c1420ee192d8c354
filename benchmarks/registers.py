"""Compile a study's CUDA kernels with NVRTC, which needs no GPU, and print their registers and spills.

Needs the extra [nvrtc]. It exits with an error if a kernel does not compile.
"""

import argparse
import os
import re
import tempfile
from unittest import mock

from cuda.bindings import nvrtc

import gpuvem as gv
from benchmarks import inputs
from benchmarks.harness import heading, line
from gpuvem.kernels import emit_cuda
from gpuvem.kernels.cpu import CpuTarget
from gpuvem.kernels.program import Program

ARCHITECTURES = "sm_80", "sm_90"


def programs(degree: int, estimators: list[str]) -> list[Program]:
    """Those that a study on distorted quadrilaterals compiles."""
    mesh = gv.Mesh(*inputs.coarse_arrays("quads", 8))
    with (
        tempfile.TemporaryDirectory() as cache,
        mock.patch.dict(os.environ, GPUVEM_KERNELS="always", GPUVEM_CACHE_DIR=cache),
        mock.patch.object(CpuTarget, "translate", autospec=True, side_effect=CpuTarget.translate) as translate,
    ):
        gv.study(mesh, inputs.SINE, degree, 2, estimators, solver="multigrid", backend="numpy")
    return [call.args[1] for call in translate.call_args_list]


def resources(source: str, architecture: str) -> tuple[int, int]:
    """Registers a thread, and the bytes that it spills."""
    _, program = nvrtc.nvrtcCreateProgram(source.encode(), b"kernel.cu", 0, [], [])
    options = [f"--gpu-architecture={architecture}".encode(), b"--ptxas-options=-v"]
    (status,) = nvrtc.nvrtcCompileProgram(program, len(options), options)
    log = b" " * nvrtc.nvrtcGetProgramLogSize(program)[1]
    nvrtc.nvrtcGetProgramLog(program, log)
    nvrtc.nvrtcDestroyProgram(program)
    if status != nvrtc.nvrtcResult.NVRTC_SUCCESS:
        raise SystemExit(f"NVRTC failed for {architecture}:\n{log.decode()}")
    return int(re.search(rb"Used (\d+) registers", log)[1]), int(re.search(rb"(\d+) bytes spill stores", log)[1])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--degree", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--estimator", nargs="+", default=["hypercircle"])
    arguments = parser.parse_args()
    heading(
        "Kernel",
        "p",
        "operations",
        *(f"{name} {what}" for name in ARCHITECTURES for what in ("registers", "kB spilled")),
    )
    for degree in arguments.degree:
        for program in programs(degree, arguments.estimator):
            found = [resources(emit_cuda.emit(program), name) for name in ARCHITECTURES]
            figures = (text for registers, spilled in found for text in (registers, f"{spilled / 1e3:.1f}"))
            line(program.name, degree, f"{len(program.operations):,}", *figures)
