"""Compile a study's CUDA kernels with NVRTC, which needs no GPU, and print their frames and compilation times.

Needs the extra [nvrtc]. It exits with an error if a kernel does not compile, or if its frame is too large.
"""

import argparse
import os
import time
from unittest import mock

import gpuvem as gv
from benchmarks import inputs
from benchmarks.harness import heading, line
from benchmarks.nvrtc import resources
from gpuvem.kernels import ARRAYS, emit_cuda, runner
from gpuvem.kernels.gpu import cuda_code
from gpuvem.kernels.program import Program, trace
from gpuvem.space.loop import CellLoop

LARGEST_FRAME = {1: 1000, 2: 1000, 3: 4000}  # bytes, by degree
_VORONOI_SIDES = 5, 6, 7  # the others are under a hundredth of the cells, and run as array code in all but huge studies


def programs(cells: str, degree: int) -> list[Program]:
    """Those that a study with the hypercircle estimator compiles. They are traced here, and run as array code."""
    traced: dict[tuple, Program] = {}

    def record(call: object, arrays: list, writes: object) -> None:
        if (call, writes) not in traced:
            traced[call, writes] = trace(call, writes)

    meshes = [gv.meshes.square(n, "voronoi") for n in (7, 14)]
    if cells == "quads":
        meshes = gv.Mesh(*inputs.coarse_arrays("quads", 12))
    engine = CellLoop._engine

    def usual_engine(loop: object, batch: object, *others: object) -> object:
        is_usual = cells == "quads" or batch.layout.n_sides in _VORONOI_SIDES
        return engine(loop, batch, *others) if is_usual else ARRAYS

    with (
        mock.patch.dict(os.environ, GPUVEM_KERNELS="always"),
        mock.patch.object(runner, "_kernel", record),
        mock.patch("gpuvem.space.batches.PADDING_ALLOWANCE", 0),
        mock.patch("gpuvem.space.loop.CellLoop._engine", usual_engine),
        mock.patch("gpuvem.integration.distance._FINE_MESH", 0),
    ):
        gv.study(meshes, inputs.SINE, degree, 2, solver="multigrid", backend="numpy")
    return list(traced.values())


def _report(cells: str, degree: int, architectures: list[str], straight: bool) -> bool:
    """Whether all frames fit."""
    traced = programs(cells, degree)
    start = time.perf_counter()
    codes = [emit_cuda.emit(own) if straight else (code := cuda_code(own)) and code.source for own in traced]
    emitting = time.perf_counter() - start
    fits = True
    for architecture in architectures:
        found = [(resources(source, architecture), own.name) for source, own in zip(codes, traced) if source]
        largest, name = max(found)
        n_groups = sum("__shared__" in source for source in codes if source)
        seconds = emitting + sum(own.seconds for own, _ in found)
        spilled = sum(own.spilled for own, _ in found)
        figures = (
            f"{largest.frame / 1e3:.1f}{f' ({name})' * bool(largest.frame)}",
            f"{spilled / 1e3:.0f}",
            f"{seconds:.0f}",
        )
        line(cells, degree, architecture, len(found), n_groups, *figures)
        fits &= largest.frame <= LARGEST_FRAME.get(degree, largest.frame)
    return fits


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--degree", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--cells", nargs="+", default=["quads", "voronoi"])
    parser.add_argument("--architecture", nargs="+", default=["sm_80", "sm_90"])
    parser.add_argument("--straight", action="store_true", help="give every cell one thread, for comparison")
    given = parser.parse_args()
    heading("Cells", "p", "GPU", "kernels", "for groups", "largest frame, kB", "kB spilled by one thread of each", "s")
    fitting = [_report(cells, p, given.architecture, given.straight) for cells in given.cells for p in given.degree]
    if not (all(fitting) or given.straight):
        raise SystemExit("a kernel's frame is too large")
