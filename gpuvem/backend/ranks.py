"""The processes that share a computation. Every decision that needs all of their data is taken here."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from gpuvem.backend.arrays import Array
from gpuvem.backend.base import Backend

T = TypeVar("T")


class Ranks:
    """One process. With several, all must make the same calls in the same order, and all get the same bits."""

    rank = 0
    size = 1

    def gathered(self, value: T) -> list[T]:
        """That of each rank. Arrays must be on the host."""
        return [value]

    def exchange(self, outgoing: Array, sent_counts: np.ndarray, received_counts: np.ndarray) -> Array:
        """Send so many rows to each rank in turn, and return those that arrive, in the order of their senders."""
        return outgoing

    @contextmanager
    def together(self) -> Iterator[None]:
        """Inside, an error on one rank ends all of them, and the first rank shows each warning once."""
        yield

    def take_device(self, backend: str) -> None:
        """Before anything is put on it."""

    def n_sharing(self, backend: Backend) -> int:
        """The ranks that use the same memory as this one."""
        return 1

    def sum(self, value: Any) -> Any:
        first, *others = self.gathered(value)
        return sum(others, first)

    def max(self, value: Any) -> float:
        """NaN if any is."""
        return float(np.max(self.gathered(float(value))))

    def min(self, value: Any) -> float:
        return float(np.min(self.gathered(float(value))))

    def any(self, flag: Any) -> bool:
        return any(self.gathered(bool(flag)))

    def all(self, flag: Any) -> bool:
        return all(self.gathered(bool(flag)))

    def of_first(self, value: T) -> T:
        """That of rank 0."""
        return self.gathered(value if self.rank == 0 else None)[0]  # type: ignore[return-value]


ALONE = Ranks()
