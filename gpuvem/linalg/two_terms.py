"""A vector held as a sum of two, for twice the digits.

Inside a good conductor the solution is constant to many digits, and its flux lies in the digits beyond those.
"""

from typing import NamedTuple

from gpuvem.backend import Array
from gpuvem.backend.halo import Halo
from gpuvem.kernels import Engine, Gathered


class TwoTerms(NamedTuple):
    leading: Array
    trailing: Array | None = None  # None where one term is enough

    def gathered(self, engine: Engine, index: Array) -> "TwoTerms":
        return TwoTerms(*(None if term is None else engine.gather(term, index) for term in self))

    def looked_up(self, index: Array) -> "TwoTerms":
        """For a call that is repeated: gathered anew each time."""
        return TwoTerms(*(None if term is None else Gathered(term, index) for term in self))

    def refreshed(self, halo: Halo) -> "TwoTerms":
        return TwoTerms(*(None if term is None else halo.refresh(term) for term in self))

    def differences(self) -> Array:
        """Of `(cells, nodes)` values from each cell's first."""
        result = self.leading - self.leading[:, :1]
        return result if self.trailing is None else result + (self.trailing - self.trailing[:, :1])

    def plus(self, correction: Array) -> "TwoTerms":
        """By Knuth's exact sum: the trailing term takes what the leading one's rounding drops."""
        rest = correction if self.trailing is None else self.trailing + correction
        leading = self.leading + rest
        taken = leading - self.leading
        return TwoTerms(leading, (self.leading - (leading - taken)) + (rest - taken))
