"""Where the time goes: in a solve with a million unknowns, and in a study to four million."""

from functools import partial

from benchmarks.harness import Result, choose, heading, line, medians, once
from benchmarks.speed import MILLION


def shares(runs: list[Result]) -> None:
    for name in runs[-1]["phases"]:
        line(name, *(f"{run['phases'].get(name, 0) / run['seconds']:.0%}" for run in runs))
    line("seconds", *(f"{run['seconds']:.1f}" for run in runs))


def solve(repeats: int) -> None:
    options = [{"kind": "quads", "degree": degree, **size} for degree, size in MILLION.items()]
    runs = medians(repeats, *(partial(once, "ours.solve", **own) for own in options))
    products = [once("assembly.matrix_vector", **own)["seconds"] for own in options]
    heading("Phase", *(f"p = {degree}" for degree in MILLION))
    shares(runs)
    line("CG iterations", *(run["iterations"] for run in runs))
    solving = [run["phases"]["multigrid set-up"] + run["phases"]["CG"] for run in runs]
    line("set-up and CG, in matrix-vector products", *(round(own / one) for own, one in zip(solving, products)))
    line("everything, in matrix-vector products", *(round(run["seconds"] / one) for run, one in zip(runs, products)))


def study(repeats: int) -> None:
    runs = medians(
        repeats, partial(once, "ours.study", kind="quads", n=8, levels=8, degree=2, estimators=["hypercircle"])
    )
    heading("Phase", f"study, p = 2, to {runs[0]['unknowns']:,} unknowns")
    shares(runs)
    line("peak GB", f"{runs[0]['bytes'] / 1e9:.2f}")


if __name__ == "__main__":
    names, count = choose(__doc__, ("solve", "study"))
    for name in names:
        globals()[name](count)
