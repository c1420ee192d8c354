"""Virtual elements for -div(κ∇u) + cu = f on polygonal meshes, batched, on NumPy or CuPy.

What this module, `meshes`, `gallery` and `plot` export is the public API; every other name is private.
"""

from gpuvem import gallery, meshes, plot
from gpuvem._errors import GpuvemError, GpuvemWarning
from gpuvem._version import __version__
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
from gpuvem.studies.storage.store import read_history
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
