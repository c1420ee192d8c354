"""Showing how far a run is, on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from gpuvem import kernels
from gpuvem.equation.load import Load


@contextmanager
def reporting(enabled: bool, heading: str) -> Iterator[Callable[[str], None]]:
    """A function to call with each new activity: a live line on a terminal, and a line each in a log.

    Each compilation of a kernel gets a line too.
    """
    if not enabled:
        yield lambda activity: None
        return
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)
    console.print(heading)
    if not (console.is_terminal or console.is_jupyter):
        with kernels.announcing(console.print):
            yield console.print
        return
    columns = SpinnerColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    with Progress(*columns, console=console, transient=True) as progress, kernels.announcing(console.print):
        task = progress.add_task("")
        yield lambda activity: progress.update(task, description=activity)


def title(first: Load, n_ranks: int = 1) -> str:
    where = f"{n_ranks} ranks, the first on " * (n_ranks > 1) + first.operator.loop.backend.describe()
    return f"Running on {where}, in the {first.operator.options.formulation} formulation"
