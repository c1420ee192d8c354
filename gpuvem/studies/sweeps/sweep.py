"""A family of studies, spread over any `concurrent.futures` executor."""

import hashlib
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, as_completed, wait
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import cloudpickle

from gpuvem._errors import GpuvemError, check_choice, check_integer, check_type, warn
from gpuvem._files import PathLike, as_path, write_text
from gpuvem.backend.select import BACKENDS
from gpuvem.mesh.mesh import Mesh
from gpuvem.methods.options import Options, StabilizationChoice
from gpuvem.problem.problem import Problem
from gpuvem.space.space import MAX_DEGREE
from gpuvem.studies.history import History
from gpuvem.studies.progress import reporting
from gpuvem.studies.rows import Row, checked_estimators
from gpuvem.studies.storage.store import locked
from gpuvem.studies.study import study
from gpuvem.studies.sweeps.local_processes import LocalProcesses


@dataclass(frozen=True)
class Run:
    mesh_name: str
    mesh: Mesh
    problem_name: str
    problem: Problem
    degree: int

    @property
    def label(self) -> str:
        return ", ".join(filter(None, (self.problem_name, self.mesh_name, f"p={self.degree}")))

    @property
    def folder(self) -> str:
        """Readable, safe on any file system, and different for different names."""
        digest = hashlib.sha256(repr((self.problem_name, self.mesh_name, self.degree)).encode()).hexdigest()
        return f"{re.sub(r'[^A-Za-z0-9]+', '-', self.label.replace('p=', 'p')).strip('-')[-80:]}-{digest[:8]}"


def sweep(
    meshes: Mesh | Mapping[str, Mesh],
    problems: Problem | Mapping[str, Problem],
    degrees: int | Sequence[int] = 1,
    levels: int = 4,
    estimators: Sequence[str] = ("hypercircle",),
    *,
    executor: Any = None,
    workers: int = 1,
    formulation: str = "auto",
    stabilization: StabilizationChoice = "drecipe",
    basis: str = "orthonormal",
    solver: str = "auto",
    backend: str = "auto",
    out: PathLike | None = None,
    progress: bool = False,
) -> History:
    """A `study` for each problem, mesh and degree, in one history.

    Its rows also have `label`, `problem` and `mesh`. A run that fails is listed in `history.failures`,
    with a warning, and costs no other run.

    Parameters
    ----------
    meshes, problems : one, or {name: one}
    degrees : int, or a list of them
    levels, estimators
        As for `study`.
    executor : a `concurrent.futures.Executor` or a Dask `Client`, optional
        By default each run gets a process of its own on this machine.
    workers : int
        How many of those processes run at once. They share the cores and the memory.
    formulation, stabilization, basis, solver, backend
        As for `solve`.
    out : folder, optional
        Each run keeps its levels in a folder inside it, which the workers must be able to reach.
    progress : bool
        Whether to show each run's end on standard error.
    """
    pairs = product(_named("problems", problems, Problem).items(), _named("meshes", meshes, Mesh).items())
    runs = [Run(*mesh, *problem, degree) for problem, mesh in pairs for degree in checked_degree_list(degrees)]
    options = {"stabilization": stabilization, "basis": basis, "solver": solver, "backend": backend}
    options["formulation"] = formulation
    return run_all(runs, levels, estimators, options, executor, workers, out, progress)


def checked_degree_list(degrees: Any) -> list[int]:
    values = list(degrees) if hasattr(degrees, "__iter__") else [degrees]
    if not values:
        raise GpuvemError("degrees is empty")
    return list(dict.fromkeys(check_integer("degree", degree, 1, MAX_DEGREE) for degree in values))


def run_all(
    runs: list[Run],
    levels: int,
    estimators: Sequence[str],
    options: dict[str, Any],
    executor: Any,
    workers: int,
    out: PathLike | None,
    progress: bool,
) -> History:
    Options(options["stabilization"], options["basis"], options["solver"], formulation=options["formulation"])
    check_choice("backend", options["backend"], BACKENDS)
    common = {"levels": check_integer("levels", levels, 1), "estimators": checked_estimators(estimators), **options}
    if len({run.label for run in runs}) < len(runs):
        raise GpuvemError("two runs of the sweep have the same label; give the meshes and problems distinct names")
    folder = None if out is None else as_path(out).resolve()
    with ExitStack() as stack:
        if folder is not None:
            stack.enter_context(_claimed(folder))
        if executor is None:
            executor = stack.enter_context(LocalProcesses(check_integer("workers", workers, 1), options["backend"]))
        elif hasattr(executor, "get_executor"):
            executor = executor.get_executor(pure=False)
        elif not hasattr(executor, "submit"):
            raise GpuvemError(f"executor must be a concurrent.futures executor or a Dask client, not {executor!r}")
        report = stack.enter_context(reporting(progress, f"Sweeping {len(runs)} studies"))
        history = _combined(_run_through(executor, runs, common, folder, report))
        if folder is not None and history.rows:
            history.to_csv(folder / "history.csv")
    return history


def _named(argument: str, given: Any, kind: type) -> dict[str, Any]:
    named = {str(name): value for name, value in given.items()} if isinstance(given, Mapping) else {"": given}
    if not named:
        raise GpuvemError(f"{argument} is empty")
    for value in named.values():
        check_type(f"{argument}, or each value of a dict of them,", value, kind)
    return named


@contextmanager
def _claimed(folder: Path) -> Iterator[None]:
    marker = folder / "sweep.json"
    if not marker.exists() and any(
        (folder / name).exists() for name in ("study.json", "history.csv", "convergence.png")
    ):
        raise GpuvemError(f"{folder} holds results that are not a sweep's; choose another folder")
    with locked(folder):
        write_text(marker, '{"format": "gpuvem-sweep", "version": 1}\n')
        yield


def _run_through(
    executor: Any, runs: list[Run], common: dict[str, Any], folder: Path | None, report: Callable[[str], None]
) -> list[tuple[Run, Future]]:
    """Each run with its finished future."""

    def submit(run: Run) -> Future:
        return _submit(executor, run, {**common, "out": folder and folder / run.folder})

    futures = [submit(run) for run in runs]
    try:
        for done, future in enumerate(as_completed(futures), 1):
            report(f"{done} of {len(runs)} ended: {runs[futures.index(future)].label}")
        # Dask blames a worker's death on the runs queued there too, so each of those gets a turn alone.
        for number, future in enumerate(futures):
            if not future.cancelled() and type(future.exception()).__name__ == "KilledWorker":
                report(f"Again, alone: {runs[number].label}")
                futures[number] = submit(runs[number])
                wait([futures[number]])
    except BaseException:
        for future in futures:
            future.cancel()
        raise
    return list(zip(runs, futures))


def _submit(executor: Any, run: Run, arguments: dict[str, Any]) -> Future:
    """The run travels as cloudpickle's bytes, so that lambdas reach the workers of any executor."""
    try:
        mesh = run.mesh
        return executor.submit(_work, cloudpickle.dumps((mesh, run.problem, run.degree, arguments)))
    except Exception as error:  # data that cannot be pickled, or an executor that has broken
        failed: Future = Future()
        failed.set_exception(error)
        return failed


def _work(payload: bytes) -> list[Row]:
    mesh, problem, degree, arguments = cloudpickle.loads(payload)
    return study(mesh, problem, degree, **arguments).rows


def _combined(futures: list[tuple[Run, Future]]) -> History:
    rows, failures = [], {}
    for run, future in futures:
        try:
            own = future.result()
        except Exception as error:
            known = isinstance(error, GpuvemError)
            failures[run.label], own = str(error) if known else f"{type(error).__name__}: {error}".strip(), []
        rows += [{"label": run.label, "problem": run.problem_name, "mesh": run.mesh_name, **row} for row in own]
    if failures:
        details = "; ".join(f"{label}: {message}" for label, message in failures.items())
        warn(f"{len(failures)} of {len(futures)} runs failed: {details}")
    return History(rows, "n_cells", failures=failures)
