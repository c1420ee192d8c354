"""gpuvem against its peers and its own targets. Needs the extra [bench]; all parts take about 90 minutes."""

from functools import partial

from benchmarks.harness import Result, choose, fastest, heading, line, medians, once

#: Coarse divisions and refinements for a million unknowns. At degree 3 a virtual quad has 8, a finite one 9.
MILLION = {1: {"n": 8, "refinements": 7}, 2: {"n": 8, "refinements": 6}, 3: {"n": 11, "refinements": 5}}
PEER_MILLION = MILLION | {3: {"n": 21, "refinements": 4}}


def cells(result: Result) -> list[str]:
    return [f"{result['seconds']:.2f}", f"{result['bytes'] / 1e9:.2f}", f"{result['error']:.1e}"]


def race(title: str, target: float, repeats: int, ours: partial, candidates: list[partial]) -> None:
    """Each of the peer's methods runs once, and the fastest then takes turns with gpuvem."""
    own, peer = medians(repeats, ours, fastest(candidates))
    line(title, *cells(own), peer.get("method", ""), *cells(peer), f"{peer['seconds'] / own['seconds']:.2f}", target)


def race_heading(peer: str) -> None:
    heading("Work", "s", "GB", "error", peer, "s", "GB", "error", "speed-up", "target")


def assembly(repeats: int) -> None:
    def run(module: str, error: Result, **options: object) -> Result:
        return once(f"{module}.assemble", n=317, **options) | error

    race_heading("PolyDiM")
    for mixed in (False, True):
        for degree in (1, 2, 3):
            options = {"degree": degree, "mixed": mixed}
            # A direct solve of the peer's system is out of reach at this size, so errors come from 1,600 cells.
            ours, peer = (
                partial(run, side, once(f"{side}.voronoi_error", n=40, **options), **options)
                for side in ("ours", "peers.polydim")
            )
            race(f"{'mixed' if mixed else 'primal'}, p = {degree}", 5, repeats, ours, [peer])


def solves(kind: str, targets: tuple[float, ...], repeats: int) -> None:
    race_heading("NGSolve's best")
    for degree, target in zip((1, 2, 3), targets):
        peer = partial(once, "peers.ngsolve.solve", kind=kind, degree=degree, **PEER_MILLION[degree])
        solvers = ("cholesky", "h1amg") if degree == 1 else ("bddc", "cholesky")
        candidates = [partial(peer, solver=solver, triangles=cut) for solver in solvers for cut in (True, False)]
        race(
            f"{kind}, p = {degree}",
            target,
            repeats,
            partial(once, "ours.solve", kind=kind, degree=degree, **MILLION[degree]),
            candidates,
        )


def triangles(repeats: int) -> None:
    race_heading("NGSolve's best")
    for title, target, options, solvers in (
        ("Delaunay, p = 1", 1, {"kind": "delaunay", "n": 1000, "refinements": 0}, ("cholesky", "h1amg")),
        ("mixed, p = 1", 1.5, {"kind": "triangles", "n": 8, "refinements": 6, "mixed": True}, ("cholesky",)),
    ):
        candidates = [partial(once, "peers.ngsolve.solve", degree=1, solver=solver, **options) for solver in solvers]
        race(title, target, repeats, partial(once, "ours.solve", degree=1, **options), candidates)


def skfem(repeats: int) -> None:
    race_heading("scikit-fem's best")
    options = {"kind": "quads", **MILLION[1]}
    candidates = [
        partial(once, "peers.skfem.solve", solver=solver, **options) for solver in ("aggregation", "classical")
    ]
    race("quads, p = 1", 1, repeats, partial(once, "ours.solve", degree=1, **options), candidates)


def threads(repeats: int) -> None:
    heading("Work", "one thread, s", "two threads, s", "speed-up", "target")
    for kind in ("quads", "squares"):
        for degree, size in MILLION.items():
            one, two = (
                run["seconds"]
                for run in medians(
                    repeats, *(partial(once, "ours.solve", count, kind=kind, degree=degree, **size) for count in (1, 2))
                )
            )
            line(f"{kind}, p = {degree}", f"{one:.2f}", f"{two:.2f}", f"{one / two:.2f}", 1.5)


def scale(repeats: int) -> None:
    heading("Unknowns", "s", "GB", "error", "bytes an unknown", "µs an unknown", "against 1M", "mesh / solve")
    runs = medians(
        repeats, *(partial(once, "ours.solve", kind="quads", n=8, refinements=k, degree=1) for k in (7, 8, 9))
    )
    for run in runs:
        each, mesh = run["seconds"] / run["unknowns"], run["phases"]["mesh"]
        relative = each * runs[0]["unknowns"] / runs[0]["seconds"]
        line(
            f"{run['unknowns']:,}",
            *cells(run),
            run["bytes"] // run["unknowns"],
            f"{each * 1e6:.1f}",
            f"{relative:.2f}",
            f"{mesh / (run['seconds'] - mesh):.2f}",
        )


def accuracy(repeats: int) -> None:
    """Time against error on distorted quads; at equal degree a virtual element is the less accurate one."""
    heading("Degree", "cells", "gpuvem s", "error", "NGSolve s", "error")
    for degree, refinements in ((2, 5), (3, 4), (3, 5), (4, 3), (4, 4), (6, 1), (6, 2), (8, 0), (8, 1)):
        options = {"kind": "quads", "n": 8, "refinements": refinements, "degree": degree}
        own, peer = medians(
            repeats,
            partial(once, "ours.solve", **options),
            partial(once, "peers.ngsolve.solve", solver="bddc", **options),
        )
        line(degree, f"{64 * 4**refinements:,}", *cells(own)[::2], *cells(peer)[::2])


PARTS = {
    "assembly": assembly,
    "quads": partial(solves, "quads", (2, 2, 1.25)),
    "squares": partial(solves, "squares", (4, 4, 4)),
    "triangles": triangles,
    "skfem": skfem,
    "threads": threads,
    "scale": scale,
    "accuracy": accuracy,
}

if __name__ == "__main__":
    names, count = choose(__doc__, PARTS)
    for name in names:
        PARTS[name](count)
