"""What NVRTC and ptxas say of a CUDA text. They need no GPU."""

import re
import time
from typing import NamedTuple

from cuda.bindings import nvrtc


class Resources(NamedTuple):
    frame: int
    spilled: int  # bytes that a thread stores and loads
    seconds: float


def resources(source: str, architecture: str) -> Resources:
    _, program = nvrtc.nvrtcCreateProgram(source.encode(), b"kernel.cu", 0, [], [])
    options = [f"--gpu-architecture={architecture}".encode(), b"--ptxas-options=-v", b"--no-cache"]
    start = time.perf_counter()
    (status,) = nvrtc.nvrtcCompileProgram(program, len(options), options)
    seconds = time.perf_counter() - start
    log = b" " * nvrtc.nvrtcGetProgramLogSize(program)[1]
    nvrtc.nvrtcGetProgramLog(program, log)
    nvrtc.nvrtcDestroyProgram(program)
    if status != nvrtc.nvrtcResult.NVRTC_SUCCESS:
        raise SystemExit(f"NVRTC failed for {architecture}:\n{log.decode()}")
    frame, stores, loads = map(
        int, re.search(rb"(\d+) bytes stack frame, (\d+) bytes spill stores, (\d+)", log).groups()
    )
    return Resources(frame, stores + loads, seconds)
