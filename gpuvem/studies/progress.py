"""Showing how far a run is, on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from gpuvem import kernels
from gpuvem.equation.load import Load

_COMPILING = "Compiling kernels, which later runs find on the disk"


@contextmanager
def reporting(enabled: bool, heading: str) -> Iterator[Callable[[str], None]]:
    """A function to call with each new activity: a live line on a terminal, and a line each in a log.

    A first run may compile a hundred kernels. The live line names each, and a log gets one line for an activity's.
    """
    if not enabled:
        yield lambda activity: None
        return
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)
    console.print(heading)
    if not (console.is_terminal or console.is_jupyter):
        log = _Log(console.print)
        with kernels.announcing(lambda kernel: log.say(_COMPILING)):
            yield log.say
        return
    detail = TextColumn("{task.fields[kernel]}", markup=False)
    columns = SpinnerColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False), detail
    with Progress(*columns, console=console, transient=True) as progress:
        task = progress.add_task("", kernel="")
        with kernels.announcing(lambda kernel: progress.update(task, kernel=f"({kernel})")):
            yield lambda activity: progress.update(task, description=activity, kernel="")


class _Log:
    """Lines of text, without repeating the last one."""

    def __init__(self, write: Callable[[str], None]) -> None:
        self._write = write
        self._last = ""

    def say(self, line: str) -> None:
        if line != self._last:
            self._write(line)
        self._last = line


def title(first: Load, n_ranks: int = 1) -> str:
    where = f"{n_ranks} ranks, the first on " * (n_ranks > 1) + first.operator.loop.backend.describe()
    return f"Running on {where}, in the {first.operator.options.formulation} formulation"
