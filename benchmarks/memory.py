"""Peak memory of a study's last level against the model that refuses studies.

"host" measures resident memory. "device" counts with the tests' stand-in for CuPy: no GPU is involved.
"""

import os
from dataclasses import asdict

from benchmarks.harness import Result, choose, heading, line, once, peak_bytes

CARDS = 16, 24, 80  # GB
BANDWIDTH = 900e9  # bytes a second, assumed


def level(
    device: bool, cells: str, degree: int, estimators: list[str], levels: int, chunk_megabytes: int = 8
) -> Result:
    """Small chunks keep their share of the peak as low as it is in a large study."""
    from tests import simulated

    if device:
        simulated.install()
    os.environ.update(GPUVEM_BACKEND="cupy" if device else "numpy", GPUVEM_CHUNK_MB=str(chunk_megabytes))
    os.environ["GPUVEM_KERNELS"] = "always"  # as in any study that is large enough for memory to matter

    import gpuvem as gv
    from benchmarks import inputs
    from gpuvem.methods.solutions import primal_of
    from gpuvem.studies.memory import level_bytes

    mesh = gv.meshes.square(6, cells) if cells == "voronoi" else gv.Mesh(*inputs.coarse_arrays(cells, 8))
    gv.study(mesh, inputs.SINE, degree, 3, estimators)
    before = peak_bytes()
    with simulated.machine.counting() as counts:
        rows = gv.study(mesh, inputs.SINE, degree, levels, estimators).rows
    model = level_bytes(primal_of(gv.solve(mesh, inputs.SINE, degree)).discretization, levels, estimators)
    peak = counts.peak_bytes if device else peak_bytes() - before
    return {"bytes": peak, "model": model, "unknowns": rows[-1]["n_dofs"], **asdict(counts)}


def host() -> None:
    heading("Cells", "p", "estimator", "unknowns", "bytes an unknown", "model / measured")
    for cells, degree, estimators, levels in (
        ("quads", 1, [], 8),
        ("quads", 3, [], 6),
        ("quads", 1, ["hypercircle"], 7),
        ("quads", 2, ["guaranteed"], 6),
        ("triangles", 2, ["hypercircle"], 6),
        ("voronoi", 2, ["hypercircle"], 6),
    ):
        run = once("memory.level", device=False, cells=cells, degree=degree, estimators=estimators, levels=levels)
        figures = (f"{run['unknowns']:,}", run["bytes"] // run["unknowns"], f"{run['model'] / run['bytes']:.2f}")
        line(cells, degree, *estimators or ["none"], *figures)


def device() -> None:
    """On distorted quads. The largest study is the one that `gv.study` would accept."""
    sizes = [f"{size} GB" for size in CARDS]
    heading("p", "estimator", "bytes an unknown", "model / counted", *sizes, "kB moved an unknown", "model s for 10M")
    for degree in (1, 2, 3):
        for estimators in ([], ["hypercircle"]):
            options = {"device": True, "cells": "quads", "degree": degree, "estimators": estimators}
            options["levels"] = 6 if degree == 1 else 5
            run, whole = (once("memory.level", **options), once("memory.level", chunk_megabytes=2000, **options))
            fitting = [f"{7 / 8 * size * 1e3 * run['unknowns'] / run['model']:.0f}M" for size in CARDS]
            moved = whole["traffic"] / whole["unknowns"]
            figures = run["bytes"] // run["unknowns"], f"{run['model'] / run['bytes']:.2f}", *fitting
            line(degree, *estimators or ["none"], *figures, f"{moved / 1e3:.0f}", f"{1e7 * moved / BANDWIDTH:.1f}")


if __name__ == "__main__":
    for name in choose(__doc__, ("host", "device"))[0]:
        globals()[name]()
