"""Uniform refinement."""

from collections.abc import Sequence
from typing import Any

from gpuvem._errors import GpuvemError, check_integer
from gpuvem._files import PathLike
from gpuvem._timing import phase
from gpuvem.discretization.problem import Problem
from gpuvem.discretization.setting import Setting
from gpuvem.discretization.space import Options
from gpuvem.mesh.mesh import Mesh
from gpuvem.refinement.history import History
from gpuvem.refinement.memory import check_memory
from gpuvem.refinement.progress import reporting
from gpuvem.refinement.rows import Stage, checked_estimators, keep_or_redo, measure, with_rates
from gpuvem.refinement.store import open_store


def study(
    mesh: Mesh,
    problem: Problem,
    degree: Any = 1,
    levels: int = 4,
    estimators: Sequence[str] = ("hypercircle",),
    *,
    stabilization: str = "drecipe",
    basis: str = "orthonormal",
    solver: str = "auto",
    backend: str = "auto",
    out: PathLike | None = None,
    progress: bool = False,
) -> History:
    """Solve on `mesh` and on its uniform refinements, and tabulate errors, estimates and their rates in h.

    Parameters
    ----------
    levels : int
        The number of meshes, counting the first.
    estimators : names, as for `estimate`
        "hypercircle" also gives the flux error.
    out : folder, optional
        Each level is stored there as soon as it is finished. The same call later keeps those levels
        and goes on, to more levels too.
    progress : bool
        Whether to show the device and the current level on standard error.

    The other options are those of `solve`. A study that cannot fit the memory is refused at once.

    Examples
    --------
    >>> import gpuvem as gv
    >>> case = gv.gallery.get("sine")
    >>> history = study(case.mesh, case.problem, degree=2, levels=3)
    >>> print(f"{history.rows[-1]['rates']['energy_error']:.1f}")
    2.0
    """
    levels, estimators = check_integer("levels", levels, 1), checked_estimators(estimators)
    options = Options(stabilization, basis, solver)
    space = Setting.checked(mesh, problem, degree, options, backend).space
    stage, device, measured = Stage.first(space), space.backend, None
    with device.running("preparing the study"):
        check_memory(space, levels, estimators)
    with (
        open_store(out, space, kind="study", estimators=estimators) as store,
        reporting(progress, f"Running on {device.describe()}") as report,
    ):
        for level in range(1, levels + 1):
            with device.running(f"working on level {level}"):
                if level > 1:
                    measured = None  # the coarser solution must not add to the peak
                    with phase("refinement"):
                        stage = _refined(stage)
                stored = level <= len(store.rows)
                report(f"Level {level} of {levels}: {len(stage.mesh.cells):,} cells{', already done' * stored}")
                if not stored:
                    measured = measure(stage, problem, options, estimators)
                    store.append(with_rates(measured.row, store.rows, "n_cells"))
    return History(store.rows[:levels], "n_cells", last=keep_or_redo(measured, stage, problem, options, estimators))


def _refined(stage: Stage) -> Stage:
    xp = stage.mesh.cells.backend.xp
    if not bool(xp.all(splittable := stage.mesh.splittable())):
        raise GpuvemError(f"cell {int(xp.argmin(splittable))} is too small to split in floating point")
    return stage.refined()
