"""Uniform refinement."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from gpuvem._errors import GpuvemError, check_integer
from gpuvem._files import PathLike
from gpuvem._timing import phase
from gpuvem.mesh.mesh import Mesh
from gpuvem.methods.discretization import Discretization
from gpuvem.methods.options import Options, StabilizationChoice
from gpuvem.problem.problem import Problem
from gpuvem.studies.history import History
from gpuvem.studies.level import Level
from gpuvem.studies.measuring import Measured, keep_or_redo, measure, measured_row
from gpuvem.studies.memory import check_memory
from gpuvem.studies.progress import reporting
from gpuvem.studies.rows import checked_estimators, with_rates
from gpuvem.studies.storage.store import open_store


def study(
    mesh: Mesh,
    problem: Problem,
    degree: Any = 1,
    levels: int = 4,
    estimators: Sequence[str] = ("hypercircle",),
    *,
    stabilization: StabilizationChoice = "drecipe",
    basis: str = "orthonormal",
    solver: str = "auto",
    backend: str = "auto",
    out: PathLike | None = None,
    progress: bool = False,
) -> History:
    """Solve on `mesh` and on its uniform refinements, and tabulate errors, estimates and their rates in h.

    A study that cannot fit the memory is refused at once.

    Parameters
    ----------
    mesh : Mesh
    problem : Problem
    degree : int, or one int a cell
        From 1 to 16. A cell hands its degree on to its children.
    levels : int
        The number of meshes, counting the first.
    estimators : names, as for `estimate`
        "hypercircle" also gives the flux error.
    stabilization, basis, solver, backend
        As for `solve`.
    out : folder, optional
        Each level is stored there as soon as it is finished. The same call later keeps those levels
        and goes on, to more levels too.
    progress : bool
        Whether to show the device and the current level on standard error.

    Examples
    --------
    >>> import gpuvem as gv
    >>> case = gv.gallery.get("sine")
    >>> history = study(case.mesh, case.problem, degree=2, levels=3)
    >>> print(f"{history.rows[-1]['rates']['energy_error']:.1f}")
    2.0
    """
    levels = check_integer("levels", levels, 1)
    estimators = checked_estimators(estimators)
    options = Options(stabilization, basis, solver)
    first = Discretization.checked(mesh, problem, degree, options, backend)
    device = first.backend
    with device.running("preparing the study"):
        check_memory(first, levels, estimators)
    level = Level.first(first.space, refinements_ahead=levels - 1)
    measured: Measured | None = None
    with (
        open_store(out, first, kind="study", estimators=estimators) as store,
        reporting(progress, f"Running on {device.describe()}") as report,
    ):
        for number in range(1, levels + 1):
            with device.running(f"working on level {number}"):
                if number > 1:
                    predecessor = None if measured is None else measured.for_next_level(growth=4)
                    measured = None  # the coarser solution must not add to the peak
                    with phase("refinement"):
                        level = _refined(level).after(predecessor)
                stored = number <= len(store.rows)
                report(f"Level {number} of {levels}: {len(level.mesh.cells):,} cells{', already done' * stored}")
                discretization = level.discretized(problem, options)
                if stored:
                    is_last = number == min(levels, len(store.rows))
                    store.verify(number - 1, discretization, is_last, partial(measured_row, discretization, estimators))
                else:
                    measured = measure(discretization, estimators, level, store.last_row)
                    store.append(with_rates(measured.row, store.rows, "n_cells"), discretization)
                del discretization
    return History(store.rows[:levels], "n_cells", last=keep_or_redo(measured, level, problem, options, estimators))


def _refined(level: Level) -> Level:
    xp = level.mesh.cells.backend.xp
    if not bool(xp.all(splittable := level.mesh.splittable())):
        raise GpuvemError(f"cell {int(xp.argmin(splittable))} is too small to split in floating point")
    return level.refined()
