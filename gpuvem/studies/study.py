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
from gpuvem.backend.communicators import ranks_of
from gpuvem.backend.ranks import Ranks
from gpuvem.equation.formulation import chosen_formulation
from gpuvem.equation.load import Load
from gpuvem.equation.options import Options, StabilizationChoice
from gpuvem.mesh.mesh import Mesh
from gpuvem.problem.goals import Goal
from gpuvem.problem.problem import Problem
from gpuvem.space.space import VirtualSpace
from gpuvem.space.workload import Workload
from gpuvem.studies import spreading
from gpuvem.studies.history import History
from gpuvem.studies.level import Level, Predecessor
from gpuvem.studies.measuring import Measured, Wanted, checked_wants, keep_or_redo, measure, measured_row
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
    comm: Any = None,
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
    comm : a communicator of mpi4py, optional
        Its ranks share out the finer levels. All must make the same call, and all get the same rows.
        `history.solution` is then on each rank's own part of the mesh.

    Examples
    --------
    >>> import gpuvem as gv
    >>> case = gv.gallery.get("sine")
    >>> history = study(case.mesh, case.problem, degree=2, levels=3)
    >>> print(f"{history.rows[-1]['rates']['energy_error']:.1f}")
    2.0
    """
    ranks = ranks_of(comm)
    with ranks.together():
        meshes, levels = _checked_meshes(mesh, levels)
        is_list = not isinstance(mesh, Mesh)
        wanted = checked_wants(estimators, goal)
        options = Options(stabilization, basis, solver, formulation=formulation)
        if ranks.size > 1:
            spreading.refuse_what_cannot_spread(wanted, options, is_list, degree)
            ranks.take_device(backend)
        if is_list:
            options = _for_all(meshes, problem, options)
        workloads = _workloads(meshes, levels, is_list)
        started = time.perf_counter()
        first = first_level(meshes[0], problem, degree, options, backend, out, workloads[0], ranks)
        listed = [checked_space(own, degree, basis, backend) for own in meshes[1:]] if is_list else None
        return _Study(first, listed, workloads, wanted, ranks).run(out, progress, started)


class _Study:
    """`listed` are the spaces of the levels after the first, unless those are its refinements."""

    def __init__(
        self, first: Load, listed: list[VirtualSpace] | None, workloads: list[Workload], wanted: Wanted, ranks: Ranks
    ) -> None:
        self._first, self._listed, self._workloads, self._wanted, self._ranks = first, listed, workloads, wanted, ranks
        self._levels = len(workloads)
        space = first.operator.space
        self._last_whole = spreading.last_whole_level(space, first.operator.options.solver, self._levels, ranks.size)
        with space.backend.running("preparing the study"):
            if ranks.size > 1:
                spreading.refuse_different_studies(first, wanted, self._levels, ranks)
            largest = max([space, *(listed or ())], key=lambda own: own.n_dofs)
            certifying = ("hypercircle", "guaranteed") * (wanted.goal is not None)
            model = MemoryModel(first.operator, (*wanted.estimators, *certifying), largest)
            shares = spreading.shares(space, self._last_whole, self._levels, ranks.size)
            model.check(self._levels if listed is None else 1, ranks, shares)

    def run(self, out: PathLike | None, progress: bool, started: float) -> History:
        first, wanted, ranks, levels = self._first, self._wanted, self._ranks, self._levels
        problem, options = first.given.problem, first.operator.options
        level = Level.first(first.operator.space.given, self._workloads[0])
        settings = {} if self._listed is None else {"meshes": "listed"}
        measured: Measured | None = None
        with (
            open_store(out, first, wanted, ranks, kind="study", **settings) as store,
            reporting(progress and ranks.rank == 0, title(first, ranks.size)) as report,
        ):
            for number in range(1, levels + 1):
                with first.operator.loop.backend.running(f"working on level {number}"):
                    if number > 1:
                        predecessor = None if measured is None else measured.for_next_level(self._growth(level, number))
                        measured = None  # the coarser solution must not add to the peak
                        with phase("refinement"):
                            level = self._next(level, number, predecessor)
                        del predecessor
                        started = time.perf_counter()
                    stored = number <= len(store.rows)
                    n_cells = level.mesh.n_cells_in_all
                    report(f"Level {number} of {levels}: {n_cells:,} cells{', already done' * stored}")
                    load = first if number == 1 else level.load(problem, options)
                    if stored:
                        is_last = number == min(levels, len(store.rows))
                        store.verify(number - 1, load, is_last, partial(measured_row, load, wanted))
                    else:
                        measured = measure(load, wanted, level, store.last_row)
                        measured.row["seconds"] = time.perf_counter() - started
                        store.append(with_rates(ranks.of_first(measured.row), store.rows, "n_cells"), load)
                    if number == levels:
                        load.operator.warn_if_unresolved()
                    elif number == self._last_whole:
                        level = level.shared_out(load.operator.space.mesh, ranks)
                    del load
        return History(store.rows[:levels], "n_cells", last=keep_or_redo(measured, level, problem, options, wanted))

    def _growth(self, level: Level, number: int) -> float:
        return 4 if self._listed is None else self._listed[number - 2].n_cells / len(level.mesh.cells)

    def _next(self, level: Level, number: int, predecessor: Predecessor | None) -> Level:
        workload = self._workloads[number - 1]
        if self._listed is not None:
            return level.followed_by(self._listed[number - 2], workload, predecessor)
        xp = level.mesh.cells.backend.xp
        if not bool(xp.all(splittable := level.mesh.splittable())):
            raise GpuvemError(f"cell {int(xp.argmin(splittable))} is too small to split in floating point")
        return level.refined(workload=workload).after(predecessor)


def _workloads(meshes: list[Mesh], levels: int, is_list: bool) -> list[Workload]:
    if is_list:
        return [Workload.of_sequence(own.n_cells, sum(mesh.n_cells for mesh in meshes)) for own in meshes]
    return [Workload.of_refinement(number, levels) for number in range(1, levels + 1)]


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
