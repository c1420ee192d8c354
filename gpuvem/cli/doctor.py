"""`gpuvem doctor`: what is installed, and whether a GPU computes what the CPU does."""

import functools
import platform
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from importlib import metadata

import numpy as np

from gpuvem import gallery, meshes
from gpuvem._facade import inner, wrap
from gpuvem._version import __version__
from gpuvem.backend import HOST, Array, Backend, get_backend, to_numpy
from gpuvem.backend.select import cupy_fault, cupy_installed
from gpuvem.estimators.estimate import ESTIMATORS, estimate
from gpuvem.mesh.mesh import Mesh
from gpuvem.methods.solutions import Solution, mixed_of
from gpuvem.methods.solve import solve
from gpuvem.studies.adapt import adapt

AGREEMENT = 1e-9
REFINEMENTS = 4
_PACKAGES = "numpy", "scipy", "array-api-compat", "pyamg", "shapely", "cupy", "cupy-cuda12x", "cupy-cuda13x"


def run(arguments: Namespace) -> int:
    print(f"gpuvem {__version__}, Python {platform.python_version()}, {platform.platform()}")
    print(", ".join(_versions()))
    print(f"Host: {HOST.describe()}, {HOST.free_bytes() / 1e9:.1f} GB free")
    if fault := cupy_fault():
        print(f'GPU: not usable. {fault}\nbackend="auto" runs on the CPU.')
        return int(cupy_installed())
    device = get_backend("cupy")
    print(f"Device: {device.describe()}, {device.free_bytes() / 1e9:.1f} GB free\n")
    print(f"{'stage':<22}{'difference':>11}{'CPU s':>9}{'GPU s':>9}")
    for _ in _attempts(device, 1):  # compiles the kernels
        pass
    failures = 0
    for (name, expected, host_seconds), (_, found, seconds) in zip(
        _attempts(HOST, REFINEMENTS), _attempts(device, REFINEMENTS)
    ):
        if isinstance(found, Exception) or isinstance(expected, Exception):
            difference, line = np.inf, f"  FAILED: {found if isinstance(found, Exception) else expected!r}"
        else:
            # Solutions are of size 1, so smaller quantities are judged by their absolute difference.
            difference = (
                np.abs(found - expected).max() / max(1, np.abs(expected).max())
                if found.shape == expected.shape
                else np.inf
            )
            line = f"{difference:>11.1e}{host_seconds:>9.2f}{seconds:>9.2f}"
            line += "" if difference <= AGREEMENT else "  DIFFERS"
        failures += not difference <= AGREEMENT
        print(f"{name:<22}{line}", flush=True)
    print(
        f"\n{failures} stages failed: please paste this report into a bug report."
        if failures
        else "\nAll stages agree."
    )
    return int(failures > 0)


def _versions() -> Iterator[str]:
    for package in _PACKAGES:
        try:
            yield f"{package} {metadata.version(package)}"
        except metadata.PackageNotFoundError:
            continue


def _attempts(backend: Backend, refinements: int) -> Iterator[tuple[str, np.ndarray | Exception, float]]:
    """Each stage's result or error, and its time; fetching the result waits for the device."""
    for name, stage in _stages(backend, refinements).items():
        start = time.perf_counter()
        try:
            result: np.ndarray | Exception = to_numpy(stage())
        except Exception as error:  # the report is for exactly these
            result = error
        yield name, result, time.perf_counter() - start


def _stages(backend: Backend, refinements: int) -> dict[str, Callable[[], Array]]:
    coarse, problem, corner = meshes.square(6, "voronoi"), gallery.get("sine").problem, gallery.get("lshape")

    @functools.cache
    def fine() -> Mesh:
        mesh = wrap(Mesh, inner(coarse).on(backend))
        for _ in range(refinements):
            mesh = mesh.refined()
        return mesh

    @functools.cache
    def u() -> Solution:
        return solve(fine(), problem, 2, solver="multigrid", solver_tol=1e-12, backend=backend.name)

    def indicators(name: str) -> Array:
        return estimate(u(), name).cells

    return {
        "refinement": lambda: fine().points,
        "direct solve": lambda: solve(coarse, problem, 4, solver="direct", backend=backend.name).vertex_values,
        "multigrid solve": lambda: u().vertex_values,
        "energy error": lambda: u().energy_error(),
        "mixed solve": lambda: mixed_of(u()).flux_error(),
        **{name: functools.partial(indicators, name) for name in ESTIMATORS},
        "hp-adaptivity": lambda: adapt(corner.mesh, corner.problem, max_steps=6, backend=backend.name).rows[-1][
            "energy_error"
        ],
    }
