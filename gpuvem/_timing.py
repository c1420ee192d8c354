"""Wall time by phase, for the benchmarks and `gpuvem doctor`. It costs nothing unless someone records."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_record: ContextVar[tuple[dict[str, float], list[str]] | None] = ContextVar("phases", default=None)


@contextmanager
def recording() -> Iterator[dict[str, float]]:
    """Seconds by phase, each without the phases nested in it."""
    seconds: dict[str, float] = defaultdict(float)
    token = _record.set((seconds, []))
    try:
        yield seconds
    finally:
        _record.reset(token)


@contextmanager
def phase(name: str) -> Iterator[None]:
    if (record := _record.get()) is None:
        yield
        return
    seconds, open_phases = record
    open_phases.append(name)
    start = time.perf_counter()
    try:
        yield
    finally:
        elapsed = time.perf_counter() - start
        seconds[open_phases.pop()] += elapsed
        if open_phases:
            seconds[open_phases[-1]] -= elapsed
