"""What integration needs of a user's function."""

from typing import Protocol

from gpuvem.backend import Array


class Sampled(Protocol):
    label: str  # its name in messages
    number: float | None  # its value, if it is known to be constant

    def __call__(self, x: Array, y: Array) -> Array:
        """A scalar, in the shape of the points."""

    def components(self, x: Array, y: Array) -> tuple[Array, ...]:
        """Each component, in the shape of the points."""
