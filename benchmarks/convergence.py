"""CG iterations, adaptive runs, the reproduction's time, and the rounding model against measured floors."""

import contextlib
import io
import itertools
import math
import os
import tempfile
import warnings
from collections.abc import Callable

import numpy as np
from scipy.ndimage import gaussian_filter

import gpuvem as gv
from benchmarks.harness import choose, heading, line, timed
from benchmarks.inputs import ROTATED, SINE, TOLERANCE, refined
from gpuvem.api.solutions import mixed_of, primal_of
from gpuvem.cli import main


def iterations() -> None:
    """GPUVEM_VORONOI names a file to use as the Voronoi mesh."""
    problem = gv.Problem(lambda x, y: np.exp(x) * np.cos(7 * y), dirichlet=lambda x, y: x * y)
    voronoi = (
        gv.read_mesh(os.environ["GPUVEM_VORONOI"])
        if "GPUVEM_VORONOI" in os.environ
        else gv.meshes.square(17, "voronoi")
    )
    meshes = {f"{4 * 2**times}² squares": refined(gv.meshes.square(4), times) for times in (2, 4, 6)}
    meshes[
        f"{voronoi.n_cells} Voronoi cells, edges down to {voronoi.quality().edge_ratio.min():.1e} h, refined 4 times"
    ] = refined(voronoi, 4)
    heading("Mesh", "primal, p = 1 to 4", "mixed, p = 1 to 4")
    for title, mesh in meshes.items():
        counts = (
            [solve(mesh, problem, p, solver="multigrid", solver_tol=TOLERANCE).report.iterations for p in (1, 2, 3, 4)]
            for solve in (gv.solve, gv.solve_mixed)
        )
        line(title, *(", ".join(map(str, own)) for own in counts))


def _jenga(n: int) -> gv.Mesh:
    """In each of n² squares a bar lies on top of a row of blocks, each half as wide as the one before."""
    cuts = np.r_[0, 0.5 ** np.arange(int(np.log2(n)) + 2)[::-1]]
    boxes = [(0, 1, 0.5, 1), *((left, right, 0, 0.5) for left, right in itertools.pairwise(cuts))]
    corners = np.array([[(a, c), (b, c), (b, d), (a, d)] for a, b, c, d in boxes])
    origins = np.indices((n, n)).reshape(2, -1).T
    points = ((origins[:, None, None] + corners) / n).reshape(-1, 2)
    with warnings.catch_warnings(action="ignore"):  # the hanging nodes are found by geometry
        mesh = gv.Mesh(points, np.arange(len(points)).reshape(-1, 4), weld=True)
    return mesh.with_boundary("bottom", lambda x, y: y < 1e-9).with_boundary("top", lambda x, y: y > 1 - 1e-9)


def media() -> None:
    """With a potential drop from bottom to top, and no flow through the sides."""
    cases = []
    for n in (128, 512):
        field = gaussian_filter(np.random.default_rng(0).normal(size=(n, n)), (2, 8)).ravel()
        cases += [(f"log-normal, {n}²", gv.meshes.square(n), np.exp(3 * field / field.std()))]
        cases += [(f"layered, 1e6, {n}²", gv.meshes.square(n), np.diag([1, 1e-6]))]
    cases += [(f"rotated, 1e6, {n}²", gv.meshes.square(n), ROTATED) for n in (64, 256)]
    cases += [("Jenga, 32²", _jenga(32), 1.0)]

    def count(solve: Callable, mesh: gv.Mesh, problem: gv.Problem, degree: int) -> str:
        try:
            report = solve(mesh, problem, degree, solver="multigrid", solver_tol=TOLERANCE).report
        except gv.GpuvemError as error:
            if "did not converge" not in str(error):
                raise
            return "no convergence"
        return f"{report.iterations}, {report.coarsening}"

    heading("Medium", "primal, p = 1", "primal, p = 2", "mixed, p = 1")
    for title, mesh, kappa in cases:
        problem = gv.Problem(source=1.0, kappa=kappa, dirichlet={"bottom": 1.0, "top": 0.0}, neumann=0.0)
        methods = (gv.solve, 1), (gv.solve, 2), (gv.solve_mixed, 1)
        line(title, *(count(solve, mesh, problem, degree) for solve, degree in methods))


def adaptivity() -> None:
    runs = [
        ("lshape", {"max_dofs": 3500}),
        ("lshape", {"tol": 1e-6}),
        ("slit", {"max_dofs": 3500}),
        ("slit", {"max_dofs": 20_000}),
    ]
    runs += [("lshape", {"estimator": "patch-residual", "max_dofs": 10_000})]
    runs += [("lshape", {"strategy": "h", "degree": degree, "max_dofs": 40_000}) for degree in (1, 2, 3)]
    runs += [("kellogg", {"strategy": "h", "degree": degree, "max_dofs": 40_000}) for degree in (1, 2)]
    heading("Case", "options", "unknowns", "error", "decay over the last 5 steps", "s")
    for name, options in runs:
        case = gv.gallery.get(name)
        history, result = timed(gv.adapt, case.mesh, case.problem, **options)
        sizes = np.array([row["n_dofs"] for row in history.rows[-5:]])
        errors = [math.hypot(row["energy_error"], row["flux_error"] or 0) for row in history.rows[-5:]]
        algebraic = options.get("strategy") == "h"
        slope = np.polyfit(np.log(sizes) if algebraic else np.cbrt(sizes), np.log(errors), 1)[0]
        decay = f"N^{slope:.2f}" if algebraic else f"exp({slope:.2f} N^⅓)"
        line(
            name,
            ", ".join(f"{key}={value}" for key, value in options.items()),
            f"{sizes[-1]:,}",
            f"{errors[-1]:.1e}",
            decay,
            f"{result['seconds']:.0f}",
        )


def reproduce() -> None:
    # The command lists the files that it wrote, which do not belong among the tables.
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        seconds = timed(main, ["reproduce", "--out", folder, "--quiet"])[1]["seconds"]
    print(f"\n`gpuvem reproduce` took {seconds:.0f} s")


def rounding() -> None:
    """On meshes so fine that rounding is all that is left, or with a solution that the method reproduces."""
    heading("Mesh", "p", "energy error", "over its model", "flux error", "over its model")
    cubic = gv.Exact(lambda x, y: 1 + x**3 - 3 * x * y * y, lambda x, y: (3 * x * x - 3 * y * y, -6 * x * y))
    patch, cells = gv.Problem(dirichlet=cubic.u, exact=cubic), gv.meshes.square(3, "voronoi")
    cases = [
        ("64² squares", gv.meshes.square(64), SINE, 7),
        ("32² Voronoi cells", gv.meshes.square(32, "voronoi"), SINE, 8),
    ]
    cases += [
        ("8 triangles", gv.meshes.square(2, "triangle"), SINE, 16),
        ("128² squares", gv.meshes.square(128), patch, 3),
    ]
    cases += [
        (
            f"slanted, aspect {1 / t:,.0f}",
            gv.Mesh(cells.points @ [[0.8, 0.6], [-0.6 * t, 0.8 * t]], cells.cells),
            patch,
            4,
        )
        for t in (1e-2, 1e-4)
    ]
    for title, mesh, problem, degree in cases:
        u = gv.solve(mesh, problem, degree, solver="direct")
        errors = u.energy_error(), mixed_of(u).flux_error()
        line(
            title,
            degree,
            *(
                text
                for error, model in zip(errors, primal_of(u).rounding)
                for text in (f"{error:.1e}", f"{error / model:.2f}")
            ),
        )


if __name__ == "__main__":
    for part in choose(__doc__, ("iterations", "media", "adaptivity", "reproduce", "rounding"))[0]:
        globals()[part]()
