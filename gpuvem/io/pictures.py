"""Figures that go straight to a file, with no window and no global state."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from gpuvem._files import PathLike, atomic


@contextmanager
def picture(path: PathLike, columns: int = 1, rows: int = 1) -> Iterator[Any]:
    """The flat list of axes of a figure that is written as PNG on leaving."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5.4 * columns, 4.2 * rows), layout="constrained")
    yield figure.subplots(rows, columns, squeeze=False).ravel()
    with atomic(path) as file:
        figure.savefig(file, format="png", dpi=110)
