"""From a command's CASE and --mesh to a mesh and a problem."""

import runpy
import sys
import traceback
from pathlib import Path

import numpy as np

from gpuvem import gallery
from gpuvem._errors import GpuvemError, check_type
from gpuvem.mesh.mesh import Mesh
from gpuvem.problem.problem import Problem


def load_case(name: str, mesh: Mesh | None) -> tuple[Mesh, Problem]:
    """`mesh` replaces the case's own."""
    if not name.lower().endswith(".py"):
        case = gallery.get(name)
        return case.mesh if mesh is None else case.on(mesh).mesh, case.problem
    variables = _run(Path(name))
    if "problem" not in variables:
        raise GpuvemError(f"{name} must define `problem`, a gv.Problem")
    if mesh is None and "mesh" not in variables:
        raise GpuvemError(f"{name} must define `mesh`, a gv.Mesh, unless --mesh is given")
    check_type(f"`problem` in {name}", variables["problem"], Problem)
    check_type(f"`mesh` in {name}", mesh or variables["mesh"], Mesh)
    return mesh or variables["mesh"], variables["problem"]


def check_unit_square(name: str) -> None:
    """Refuse a case whose own mesh, if it has one, covers anything else."""
    mesh = _run(Path(name)).get("mesh") if name.lower().endswith(".py") else gallery.get(name).mesh
    if isinstance(mesh, Mesh) and not np.allclose([mesh.points.min(), mesh.points.max(), mesh.areas.sum()], [0, 1, 1]):
        raise GpuvemError(f"--cells makes meshes of the unit square, which is not the domain of {name}; use --mesh")


def _run(path: Path) -> dict:
    if not path.is_file():
        raise GpuvemError(f"there is no file {path}")
    sys.path.insert(0, str(path.resolve().parent))  # as when Python runs the file
    try:
        return runpy.run_path(str(path), run_name="gpuvem_problem")
    except Exception as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        cause = error if isinstance(error, GpuvemError) else f"{type(error).__name__}: {error}"
        raise GpuvemError(f"{path}{f', line {lines[-1]}' if lines else ''}: {cause}") from error
