"""What integration needs of a user's function."""

from typing import NamedTuple, Protocol

from gpuvem.backend import Array


class Sampled(Protocol):
    @property
    def label(self) -> str:
        """Its name in messages."""

    @property
    def constant(self) -> float | Array | None:
        """A scalar's value in each cell, if it is known to be constant there."""

    def in_cells(self, cells: Array, x: Array, y: Array) -> tuple[Array, ...]:
        """Each component at `(rows, points)`, whose rows lie in `cells`."""


class Magnitude(NamedTuple):
    """Of a scalar."""

    field: Sampled

    @property
    def label(self) -> str:
        return self.field.label

    @property
    def constant(self) -> float | Array | None:
        return None if self.field.constant is None else abs(self.field.constant)

    def in_cells(self, cells: Array, x: Array, y: Array) -> tuple[Array, ...]:
        return (abs(self.field.in_cells(cells, x, y)[0]),)


class Scaled(NamedTuple):
    """A scalar times a factor for each cell."""

    field: Sampled
    factors: Array

    @property
    def label(self) -> str:
        return self.field.label

    @property
    def constant(self) -> Array | None:
        return None if self.field.constant is None else self.field.constant * self.factors

    def in_cells(self, cells: Array, x: Array, y: Array) -> tuple[Array, ...]:
        return (self.field.in_cells(cells, x, y)[0] * self.factors[cells, None],)
