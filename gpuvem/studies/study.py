"""Convergence studies: on uniform refinements of a mesh, or on a list of meshes."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

from gpuvem._errors import GpuvemError, check_integer, check_type
from gpuvem._facade import inner
from gpuvem._files import PathLike
from gpuvem._timing import phase
from gpuvem.backend import Array
from gpuvem.backend.communicators import ranks_of
from gpuvem.backend.ranks import Ranks
from gpuvem.equation.formulation import chosen_formulation
from gpuvem.equation.load import Load, constrained_space
from gpuvem.equation.options import Options, StabilizationChoice, StiffnessChoice
from gpuvem.kernels import foreseeing
from gpuvem.mesh.mesh import Mesh
from gpuvem.problem.goals import Goal
from gpuvem.problem.problem import Problem
from gpuvem.space.space import VirtualSpace, checked_degrees
from gpuvem.studies import spreading
from gpuvem.studies.history import History
from gpuvem.studies.level import Level, MeshSequence, Predecessor
from gpuvem.studies.measuring import Wanted, checked_wants
from gpuvem.studies.memory import MemoryModel
from gpuvem.studies.run import Run, open_run
from gpuvem.studies.storage.store import first_level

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
    stiffness: StiffnessChoice = None,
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
    formulation, stabilization, stiffness, basis, solver, backend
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
        listed = None
        if isinstance(mesh, Sequence) and not isinstance(mesh, str):
            listed = MeshSequence.of(mesh, levels)
            levels = len(listed.n_cells)
        else:
            check_type("mesh", mesh, Mesh)
            levels = check_integer("levels", USUAL_LEVELS if levels is None else levels, 1)
        wanted = checked_wants(estimators, goal)
        options = Options(stabilization, basis, solver, None, formulation, stiffness)
        if ranks.size > 1:
            spreading.refuse_what_cannot_spread(wanted, options, degree)
            ranks.take_device(backend)
        if listed is not None:
            options = _for_all(listed, problem, options)
            for n_cells in listed.n_cells:
                checked_degrees(degree, n_cells)
        coarsest = cast(Mesh, mesh) if listed is None else listed.mesh_of(0)
        started = time.perf_counter()
        first = first_level(coarsest, problem, degree, options, backend, out, ranks)
        meshes = _Meshes(first, listed, levels, wanted, ranks)

        with open_run(first, wanted, out, progress, meshes.settings, ranks) as run:
            run.started, level = started, Level.first(first.operator.space.given)
            for number in range(1, levels + 1):
                with first.operator.loop.backend.running(f"working on level {number}"):
                    if number > 1:
                        level = meshes.following(level, run)
                    state = ", already done" if run.stored_ahead else ""
                    run.report.start(f"Level {number} of {levels}: {level.mesh.n_cells_in_all:,} cells{state}")
                    growth_to_last = math.prod(map(meshes.growth, range(number + 1, levels + 1)))
                    with foreseeing(max(1, growth_to_last)):
                        run.solve_and_record(level, is_last=number == levels)
            run.load.operator.warn_if_unresolved()
            return run.history(level)


class _Meshes:
    """The meshes of a study, which are `listed` or are refinements of the first: their memory, and their ranks."""

    def __init__(self, first: Load, listed: MeshSequence | None, levels: int, wanted: Wanted, ranks: Ranks) -> None:
        self._first, self._listed, self._ranks = first, listed, ranks
        self.settings = {"kind": "study"} | ({} if listed is None else {"meshes": "listed"})
        space, solver = first.operator.space, first.operator.options.solver
        self._last_whole = levels if listed else spreading.last_whole_level(space, solver, levels, ranks.size)
        with space.backend.running("preparing the study"):
            if ranks.size > 1:
                spreading.refuse_different_studies(first, wanted, levels, ranks)
            estimators = *wanted.estimators, *("hypercircle", "guaranteed") * (wanted.goal is not None)
            if listed is None:
                shares = spreading.shares(space, self._last_whole, levels, ranks.size)
                MemoryModel(first.operator, estimators).check(levels, ranks, shares)
                return
            # A mesh that is not made yet is taken to have cells like the first.
            n_cells = max(listed.n_cells)
            if not listed.are_made_late:
                space = VirtualSpace(inner(listed.mesh_of(listed.n_cells.index(n_cells))), self._degrees())
            share = spreading.share(n_cells, ranks.size) if self._is_shared_out(n_cells) else 1.0
            MemoryModel(first.operator, estimators, space, n_cells).check(1, ranks, [share], listed.n_cells)

    def following(self, level: Level, run: Run) -> Level:
        """The level after the one that the run has just recorded."""
        if run.n_levels == self._last_whole:
            level = level.shared_out(run.load.mesh, self._ranks)
        return self._next(level, run.n_levels + 1, run.hand_on(self.growth(run.n_levels + 1)))

    def _degrees(self) -> int | Array:
        return Level.first(self._first.operator.space).degrees

    def growth(self, number: int) -> float:
        """The cells of this level, for each of the level before."""
        return 4 if self._listed is None else self._listed.n_cells[number - 1] / self._listed.n_cells[number - 2]

    def _is_shared_out(self, n_cells: int) -> bool:
        operator = self._first.operator
        return spreading.can_be_shared(operator.space, operator.options.solver, n_cells, n_cells, self._ranks.size)

    def _next(self, level: Level, number: int, predecessor: Predecessor | None) -> Level:
        backend = level.mesh.cells.backend
        if self._listed is None:
            with phase("refinement"):
                if not bool(backend.xp.all(splittable := level.mesh.splittable())):
                    raise GpuvemError(
                        f"cell {int(backend.xp.argmin(splittable))} is too small to split in floating point"
                    )
                return level.refined().after(predecessor)
        with phase("mesh"):
            mesh = inner(self._listed.mesh_of(number - 1))
            mesh.check_is_whole("a study")
            following = Level(mesh.on(backend), self._degrees())
            if self._ranks.size > 1:
                spreading.refuse_different_meshes(mesh, number, self._ranks)
            if self._is_shared_out(len(mesh.cells)):
                space = constrained_space(VirtualSpace(following.mesh, following.degrees), self._first.problem)
                following = following.shared_out(space.mesh, self._ranks, is_refined=False)
            return following.starting_near(predecessor, level.mesh.halo)


def _for_all(meshes: MeshSequence, problem: Problem, options: Options) -> Options:
    """The options, with the enhanced formulation if any of the meshes needs it."""
    check_type("problem", problem, Problem)
    data = inner(problem)
    # Generated meshes have no curves, so only a function κ can make them differ.
    may_differ = not meshes.are_made_late or data.kappa.on(inner(meshes.mesh_of(0))).has_functions
    for index in range(len(meshes.n_cells) * may_differ):
        if chosen_formulation(options.formulation, data, inner(meshes.mesh_of(index))) == "enhanced":
            return replace(options, formulation="enhanced")
    return options
