"""Virtual elements for -div(κ∇u) + cu = f on polygonal meshes, batched, on NumPy or CuPy.

What this module, `meshes`, `gallery` and `plot` export is the public API; every other name is private.
Each name is loaded when it is first used.
"""

import importlib
from typing import TYPE_CHECKING, Any

from gpuvem._errors import GpuvemError, GpuvemWarning
from gpuvem._version import __version__

if TYPE_CHECKING:
    from gpuvem import gallery, meshes, plot
    from gpuvem.backend import to_numpy
    from gpuvem.estimators.estimate import Estimate, estimate
    from gpuvem.io.meshio import from_meshio, to_meshio
    from gpuvem.io.native import save_mesh
    from gpuvem.io.read import read_mesh
    from gpuvem.io.vtu_writer import write_vtu
    from gpuvem.mesh.mesh import Mesh
    from gpuvem.methods.solutions import MixedSolution, Solution
    from gpuvem.methods.solve import solve, solve_mixed
    from gpuvem.methods.user_space import Function, Space
    from gpuvem.problem.problem import Exact, Problem
    from gpuvem.problem.wells import Well
    from gpuvem.space.cell_batch import CellBatch
    from gpuvem.studies.adapt import adapt
    from gpuvem.studies.history import History
    from gpuvem.studies.storage.sweep_folder import read_history
    from gpuvem.studies.study import study
    from gpuvem.studies.sweeps.sweep import sweep

__all__ = [
    "CellBatch",
    "Estimate",
    "Exact",
    "Function",
    "GpuvemError",
    "GpuvemWarning",
    "History",
    "Mesh",
    "MixedSolution",
    "Problem",
    "Solution",
    "Space",
    "Well",
    "__version__",
    "adapt",
    "estimate",
    "from_meshio",
    "gallery",
    "meshes",
    "plot",
    "read_history",
    "read_mesh",
    "save_mesh",
    "solve",
    "solve_mixed",
    "study",
    "sweep",
    "to_meshio",
    "to_numpy",
    "write_vtu",
]

_NAMES_BY_MODULE = {
    "backend": "to_numpy",
    "estimators.estimate": "Estimate estimate",
    "io.meshio": "from_meshio to_meshio",
    "io.native": "save_mesh",
    "io.read": "read_mesh",
    "io.vtu_writer": "write_vtu",
    "mesh.mesh": "Mesh",
    "methods.solutions": "MixedSolution Solution",
    "methods.solve": "solve solve_mixed",
    "methods.user_space": "Function Space",
    "problem.problem": "Exact Problem",
    "problem.wells": "Well",
    "space.cell_batch": "CellBatch",
    "studies.adapt": "adapt",
    "studies.history": "History",
    "studies.storage.sweep_folder": "read_history",
    "studies.study": "study",
    "studies.sweeps.sweep": "sweep",
}


def __getattr__(name: str) -> Any:
    if name in ("gallery", "meshes", "plot"):
        return importlib.import_module(f"gpuvem.{name}")
    for module, names in _NAMES_BY_MODULE.items():
        if name in names.split():
            value = globals()[name] = getattr(importlib.import_module(f"gpuvem.{module}"), name)
            return value
    raise AttributeError(f"module 'gpuvem' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*__all__, *(name for name in globals() if name.startswith("__"))})
