"""Convergence studies: on uniform refinements of a mesh, or on a list of meshes."""

import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

from gpuvem._errors import GpuvemError, check_integer, check_type
from gpuvem._facade import inner
from gpuvem._files import PathLike
from gpuvem._timing import phase
from gpuvem.api.space import checked_space
from gpuvem.equation.formulation import chosen_formulation
from gpuvem.equation.options import Options, StabilizationChoice
from gpuvem.mesh.mesh import Mesh
from gpuvem.problem.goals import Goal
from gpuvem.problem.problem import Problem
from gpuvem.space.workload import Workload
from gpuvem.studies.history import History
from gpuvem.studies.level import Level
from gpuvem.studies.measuring import Measured, checked_wants, keep_or_redo, measure, measured_row
from gpuvem.studies.memory import MemoryModel
from gpuvem.studies.progress import reporting, title
from gpuvem.studies.rows import with_rates
from gpuvem.studies.storage.store import first_level, open_store

USUAL_LEVELS = 4


def study(
    mesh: Mesh | Sequence[Mesh],
    problem: Problem,
    degree: Any = 1,
    levels: int | None = None,
    estimators: Sequence[str] = ("hypercircle",),
    *,
    goal: Goal | None = None,
    formulation: str = "auto",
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
    mesh : Mesh, or a list of them
        A list gives the levels themselves, which need not be nested.
    problem : Problem
    degree : int, or one int a cell
        From 1 to 16. A cell hands its degree on to its children.
    levels : int
        The number of meshes, counting the first: by default 4, or all those of a list.
    estimators : names, as for `estimate`
        "hypercircle" also gives the flux error.
    goal : one of `gv.goals`, optional
        Each row then has the `lower` and `upper` end of a certified interval for it. `history.interval` is the last.
    formulation, stabilization, basis, solver, backend
        As for `solve`. One formulation serves all levels, and `history.formulation` names it.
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
    meshes, levels = _checked_meshes(mesh, levels)
    is_list = not isinstance(mesh, Mesh)
    wanted = checked_wants(estimators, goal)
    options = Options(stabilization, basis, solver, formulation=formulation)
    if is_list:
        options = _for_all(meshes, problem, options)
    n_in_all = sum(own.n_cells for own in meshes)
    workloads = [Workload.of_sequence(own.n_cells, n_in_all) for own in meshes]
    if not is_list:
        workloads = [Workload.of_refinement(number, levels) for number in range(1, levels + 1)]
    started = time.perf_counter()
    first = first_level(meshes[0], problem, degree, options, backend, out, workloads[0])
    options, space, device = first.operator.options, first.operator.space, first.operator.loop.backend
    others = [checked_space(own, degree, basis, backend) for own in meshes[1:]]
    with device.running("preparing the study"):
        largest = max([space, *others], key=lambda own: own.n_dofs)
        certifying = ("hypercircle", "guaranteed") * (goal is not None)
        MemoryModel(first.operator, (*wanted.estimators, *certifying), largest).check(1 if is_list else levels)
    level = Level.first(space.given, workloads[0])
    settings = {"meshes": "listed"} if is_list else {}
    measured: Measured | None = None
    with open_store(out, first, wanted, kind="study", **settings) as store, reporting(progress, title(first)) as report:
        for number in range(1, levels + 1):
            with device.running(f"working on level {number}"):
                if number > 1:
                    growth = meshes[number - 1].n_cells / meshes[number - 2].n_cells if is_list else 4
                    predecessor = None if measured is None else measured.for_next_level(growth)
                    measured = None  # the coarser solution must not add to the peak
                    with phase("refinement"):
                        if is_list:
                            level = level.followed_by(others[number - 2], workloads[number - 1], predecessor)
                        else:
                            level = _refined(level, workloads[number - 1]).after(predecessor)
                    started = time.perf_counter()
                stored = number <= len(store.rows)
                report(f"Level {number} of {levels}: {len(level.mesh.cells):,} cells{', already done' * stored}")
                load = first if number == 1 else level.load(problem, options)
                if stored:
                    is_last = number == min(levels, len(store.rows))
                    store.verify(number - 1, load, is_last, partial(measured_row, load, wanted))
                else:
                    measured = measure(load, wanted, level, store.last_row)
                    measured.row["seconds"] = time.perf_counter() - started
                    store.append(with_rates(measured.row, store.rows, "n_cells"), load)
                if number == levels:
                    load.operator.warn_if_unresolved()
                del load
    return History(store.rows[:levels], "n_cells", last=keep_or_redo(measured, level, problem, options, wanted))


def _checked_meshes(given: Any, levels: int | None) -> tuple[list[Mesh], int]:
    if not isinstance(given, Sequence) or isinstance(given, str):
        check_type("mesh", given, Mesh)
        return [cast(Mesh, given)], check_integer("levels", USUAL_LEVELS if levels is None else levels, 1)
    if not given:
        raise GpuvemError("the list of meshes is empty")
    for mesh in given:
        check_type("each of a list of meshes", mesh, Mesh)
    levels = check_integer("levels", len(given) if levels is None else levels, 1, len(given))
    return list(given[:levels]), levels


def _for_all(meshes: list[Mesh], problem: Problem, options: Options) -> Options:
    """With the enhanced formulation if any of the meshes needs it."""
    check_type("problem", problem, Problem)
    for mesh in meshes[1:]:
        if chosen_formulation(options.formulation, inner(problem), inner(mesh)) == "enhanced":
            return replace(options, formulation="enhanced")
    return options


def _refined(level: Level, workload: Workload) -> Level:
    xp = level.mesh.cells.backend.xp
    if not bool(xp.all(splittable := level.mesh.splittable())):
        raise GpuvemError(f"cell {int(xp.argmin(splittable))} is too small to split in floating point")
    return level.refined(workload=workload)
