"""The estimators' cost at a million unknowns, their effectivity, and a sweep of the guaranteed bound."""

import itertools
import math
import os
import warnings
from functools import partial
from pathlib import Path

import gpuvem as gv
from benchmarks import inputs
from benchmarks.harness import Result, choose, heading, line, medians, once, timed
from benchmarks.inputs import SINE
from gpuvem.api.estimate import ESTIMATORS
from gpuvem.api.solutions import primal_of
from tests.helpers import two_media

CELLS = ("quad", "triangle", "crisscross", "chevron", "hexagon", "voronoi")


def one(name: str) -> Result:
    """The projection of u, which all estimators and the errors share, is made beforehand."""
    u = gv.solve(inputs.refined(gv.Mesh(*inputs.coarse_arrays("quads", 8)), 6), SINE, 2)
    primal_of(u).projection  # noqa: B018
    return timed(gv.estimate, u, name)[1]


def cost(repeats: int) -> None:
    heading("Estimator", "s", "process peak, GB")
    for name, run in zip(
        ESTIMATORS, medians(repeats, *(partial(once, "estimators.one", name=name) for name in ESTIMATORS))
    ):
        line(name, f"{run['seconds']:.1f}", f"{run['bytes'] / 1e9:.2f}")


def effectivity(repeats: int) -> None:
    """Estimate over energy error, for p = 1..4."""
    lshape = gv.gallery.get("lshape")
    families = {
        "sine, six kinds of cell": [(gv.meshes.square(16, cells), SINE) for cells in CELLS],
        "bubble, p ≤ 3": [
            (gv.meshes.square(n, cells), gv.gallery.get("bubble").problem)
            for n in (4, 16, 64)
            for cells in ("quad", "crisscross")
        ],
        "L-shape": [(inputs.refined(lshape.mesh, times), lshape.problem) for times in (0, 2, 4)],
    }
    ranges: dict[str, list[str]] = {name: [] for name in ESTIMATORS}
    for title, cases in families.items():
        solutions = [gv.solve(*case, degree) for case in cases for degree in range(1, 4 if "≤" in title else 5)]
        for name in ESTIMATORS:
            ratios = [gv.estimate(u, name).total / u.energy_error() for u in solutions]
            ranges[name].append(
                " to ".join(f"{value:.2f}" if value < 100 else f"{value:,.0f}" for value in (min(ratios), max(ratios)))
            )
    heading("Estimator", *families)
    for name, spans in ranges.items():
        line(name, *spans)


def reaction(repeats: int) -> None:
    """Estimate over energy error for p = 1..3, with a smooth solution on Voronoi cells. It needs SymPy."""
    names = [name for name in ESTIMATORS if name != "patch"]
    mesh = gv.meshes.square(12, "voronoi")
    heading("c", *names)
    for c in (1e-6, 1, 1e2, 1e3, 1e4, 1e6, 1e8):
        problem = gv.Problem.manufactured("sin(pi * x) * sin(pi * y) + x", reaction=c)
        solutions = [gv.solve(mesh, problem, degree) for degree in (1, 2, 3)]
        ratios = ([gv.estimate(u, name).total / u.energy_error() for u in solutions] for name in names)
        line(f"{c:.0e}", *(f"{min(own):.2f} to {max(own):.2f}" for own in ratios))


def sweep(repeats: int) -> None:
    """Every gallery problem on every mesh that fits it; GPUVEM_MESHES names a folder with further mesh files."""
    square = [gv.meshes.square(n, cells) for n in (1, 2, 5) for cells in CELLS]
    square += _files(Path(os.environ["GPUVEM_MESHES"])) if "GPUVEM_MESHES" in os.environ else []
    heading("Problem", "runs", "least bound / error", "largest")
    for name in gv.gallery.names():
        case = gv.gallery.get(name)
        meshes = [case.mesh, case.mesh.refined()]
        if name in ("lshape", "slit"):
            meshes += [getattr(gv.meshes, name)(n, cells) for n in (1, 3) for cells in CELLS[:4]]
        elif name == "fin":
            meshes += [gv.meshes.square(n, cells) for n in (1, 2, 5) for cells in CELLS]
        elif name not in ("reentrant", "kellogg", "fvca5-6", "fvca5-7"):
            meshes += square
        _sweep_line(name, meshes, case.problem)
    halves = [gv.meshes.square(n, cells) for n in (8, 16) for cells in CELLS[:4]]
    for contrast in (1e-12, 1e-6, 1e6, 1e12):
        _sweep_line(f"two media, contrast {contrast:.0e}", halves, two_media(contrast))


def _sweep_line(name: str, meshes: list[gv.Mesh], problem: gv.Problem) -> None:
    solutions = (gv.solve(mesh, problem, degree) for mesh, degree in itertools.product(meshes, range(1, 5)))
    pairs = [(gv.estimate(u, "guaranteed").total, u.energy_error()) for u in solutions]
    ratios = [bound / error if error else math.inf for bound, error in pairs]
    resolved = [ratio for ratio, (_, error) in zip(ratios, pairs) if error > 1e-9]
    line(name, len(ratios), f"{min(ratios):.3f}", f"{max(resolved):.3g}" if resolved else "error at rounding")


def _files(folder: Path) -> list[gv.Mesh]:
    """Each mesh scaled into the unit square, where the problems live."""
    meshes = []
    for path in sorted(folder.iterdir()):
        if path.suffix not in (".tsv", ".ele"):
            with warnings.catch_warnings(action="ignore"):
                try:
                    mesh = gv.read_mesh(path)
                except gv.GpuvemError:
                    mesh = gv.read_mesh(path, index_base=0)
            points = mesh.points - mesh.points.min(axis=0)
            meshes.append(gv.Mesh(points / points.max(), mesh.cells, weld=False))
    return meshes


if __name__ == "__main__":
    names, count = choose(__doc__, ("cost", "effectivity", "reaction", "sweep"))
    for part in names:
        globals()[part](count)
