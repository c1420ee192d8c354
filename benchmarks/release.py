"""This checkout against the last release, which is taken from the git history. All parts take half an hour.

GPUVEM_VORONOI names a file to use as the Voronoi mesh.
"""

import os
from functools import partial

from benchmarks.harness import Result, choose, cold, heading, line, medians, once, released, warmed
from benchmarks.speed import MILLION

COLUMNS = "energy_error", "flux_error", "hypercircle", "oscillation"


def _study(kind: str, n: int, levels: int, degree: int) -> dict:
    return {"kind": kind, "n": n, "levels": levels, "degree": degree, "estimators": ["hypercircle"]}


def cells(repeats: int) -> None:
    heading("Degree", "local matrices and projection, released, s", "now, s", "speed-up")
    for degree, size in MILLION.items():
        options = {"kind": "quads", "degree": degree, **size}
        runs = medians(repeats, *(warmed(partial(run, "ours.solve", **options)) for run in (released, once)))
        before, now = (run["phases"]["local matrices"] + run["projection"] for run in runs)
        line(degree, f"{before:.2f}", f"{now:.2f}", f"{before / now:.1f}")


def _largest_change(before: Result, now: Result) -> float:
    pairs = zip(before["rows"], now["rows"])
    return max(abs(new[name] / old[name] - 1) for old, new in pairs for name in COLUMNS)


def studies(repeats: int) -> None:
    titles = "released, s", "bytes per unknown", "now, s", "bytes per unknown", "speed-up", "largest change of a row"
    heading("Study at p = 2", "unknowns", *titles)
    for title, options in (
        ("distorted quadrilaterals", _study("quads", 8, 7, 2)),
        ("distorted quadrilaterals", _study("quads", 8, 8, 2)),
        ("1,000 Voronoi cells", _study(os.environ.get("GPUVEM_VORONOI", "voronoi"), 32, 5, 2)),
    ):
        before, now = medians(repeats, *(warmed(partial(run, "ours.study", **options)) for run in (released, once)))
        figures = [text for run in (before, now) for text in (f"{run['seconds']:.1f}", run["bytes"] // run["unknowns"])]
        gain = before["seconds"] / now["seconds"]
        line(title, f"{now['unknowns']:,}", *figures, f"{gain:.1f}", f"{_largest_change(before, now):.0e}")


def first_run(repeats: int) -> None:
    """The sizes lie on both sides of the one from which kernels are compiled."""
    heading("Degree", "unknowns", "released, s", "now with an empty kernel cache, s", "ratio")
    sizes = {1: ((8, 3), (8, 5), (9, 6), (10, 6)), 2: ((8, 2), (8, 4), (9, 6), (10, 6), (8, 8)), 3: ((8, 3), (10, 6))}
    for degree, own in sizes.items():
        for n, levels in own:
            options = _study("quads", n, levels, degree)
            before, now = medians(repeats, *(partial(run, "ours.study", **options) for run in (released, cold)))
            seconds = f"{before['seconds']:.2f}", f"{now['seconds']:.2f}"
            line(degree, f"{now['unknowns']:,}", *seconds, f"{now['seconds'] / before['seconds']:.2f}")


def arrays(repeats: int) -> None:
    """What runs without kernels."""
    heading("Work", "released, s", "now, s", "ratio")
    never = partial(once, variables={"GPUVEM_KERNELS": "never"})
    for title, target, options in (
        ("solve, p = 2, distorted", "ours.solve", {"kind": "quads", "n": 8, "refinements": 5, "degree": 2}),
        ("solve, p = 3, squares", "ours.solve", {"kind": "squares", "n": 8, "refinements": 5, "degree": 3}),
        ("mixed, p = 1", "ours.solve", {"kind": "quads", "n": 8, "refinements": 5, "degree": 1, "mixed": True}),
        ("study, p = 5", "ours.study", _study("quads", 8, 3, 5)),
        ("hp run on the L-shape", "ours.adapt", {"case": "lshape", "max_dofs": 3500}),
    ):
        before, now = (
            run["seconds"] for run in medians(repeats, *(partial(run, target, **options) for run in (released, never)))
        )
        line(title, f"{before:.2f}", f"{now:.2f}", f"{now / before:.2f}")


if __name__ == "__main__":
    names, count = choose(__doc__, ("cells", "studies", "first_run", "arrays"))
    for name in names:
        globals()[name](count)
