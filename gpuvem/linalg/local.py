"""A matrix that is a sum of small symmetric ones, applied without being assembled.

Rounded rows of a stiffness matrix do not sum to zero, so a good conductor would leak in proportion to its κ.
Each local matrix is therefore applied to the differences from its first node, and its row sums are kept apart.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpuvem._lazy import lazy
from gpuvem.backend import Array, Backend, Matrix, namespace
from gpuvem.backend.dense import Symmetric, apply, dot, total
from gpuvem.kernels import ARRAYS, KERNELS, Engine
from gpuvem.linalg.assembly import Assembler
from gpuvem.linalg.operator import Operator
from gpuvem.linalg.scatter import Scatter
from gpuvem.linalg.two_terms import TwoTerms

_RAISED_DIAGONAL = 4 * float(np.finfo(float).eps)
_FEW_NODES = 4  # whose matrix is a small part of the bytes that a product moves


class LocalMatrices(NamedTuple):
    """One for each cell, or one for all. The first row and column follow from the row sums."""

    others: Symmetric
    row_sums: Array | None = None  # (cells or 1, nodes); None if constants cost no energy

    @classmethod
    def of(cls, matrices: Array, row_sums: Array | None = None) -> "LocalMatrices":
        return cls(Symmetric.of(matrices[:, 1:, 1:]), row_sums)

    @property
    def shared(self) -> bool:
        return len(self.others.entries) == 1

    def take(self, cells: slice) -> "LocalMatrices":
        return LocalMatrices(
            Symmetric(self.others.entries[cells]), None if self.row_sums is None else self.row_sums[cells]
        )

    def times(self, values: TwoTerms) -> Array:
        """`(cells, nodes)`."""
        differences = values.differences()[:, 1:]
        products = apply(self.others.whole(), differences)
        at_first = -total(products)
        if self.row_sums is not None:
            first = values.leading[:, :1]
            at_first = at_first + dot(self.row_sums[:, 1:], differences) + self.row_sums[:, 0] * first[:, 0]
            products = products + self.row_sums[:, 1:] * first
        return namespace(products).concat([at_first[:, None], products], axis=1)

    def whole(self) -> Array:
        others = self.others.whole()
        xp = namespace(others)
        column = -total(others) if self.row_sums is None else self.row_sums[:, 1:] - total(others)
        corner = -total(column) if self.row_sums is None else self.row_sums[:, 0] - total(column)
        first_row = xp.concat([corner[:, None], column], axis=1)
        return xp.concat([first_row[:, None, :], xp.concat([column[:, :, None], others], axis=2)], axis=1)


@dataclass(frozen=True, eq=False)
class Block:
    nodes: Array  # (cells, nodes); a node may repeat where its row is zero
    matrices: LocalMatrices
    engine: Engine = ARRAYS


class LocalSum(Operator):
    """The sum of the blocks. Its products leave meaningless numbers in the rows of the `fixed` nodes."""

    dtype = np.float64

    def __init__(self, backend: Backend, size: int, blocks: Sequence[Block], fixed: Array) -> None:
        self.backend = backend
        self.size = size
        self.blocks = blocks
        self.fixed = fixed
        self.engine = KERNELS if any(block.engine.compiled for block in blocks) else ARRAYS

    @lazy
    def free(self) -> Array:
        """A flag for each node."""
        flags = self.backend.xp.ones(self.size, dtype=bool)
        flags[self.fixed] = False
        return flags

    @lazy
    def scatter(self) -> Scatter:
        nodes, engines = zip(*((block.nodes, block.engine) for block in self.blocks))
        return Scatter(self.backend, self.size, nodes, engines)

    def replace_blocks(self, blocks: Sequence[Block]) -> None:
        """By others with the same sum."""
        self.blocks = blocks
        vars(self).pop("scatter", None)

    def in_single_precision(self) -> "LocalSum":
        """For a smoother, whose products then move fewer bytes. Constants still cost exactly what they did."""

        def rounded(block: Block) -> Block:
            if block.matrices.shared or block.nodes.shape[1] <= _FEW_NODES or not block.engine.compiled:
                return block
            others = Symmetric(self.backend.in_single_precision(block.matrices.others.triangle()))
            return replace(block, matrices=block.matrices._replace(others=others))

        result = LocalSum(self.backend, self.size, self.backend.map(rounded, self.blocks), self.fixed)
        vars(result)["scatter"] = self.scatter
        return result

    def subtracting(self, vector: Array | TwoTerms, total: Array) -> Callable[[], None]:
        values = vector if isinstance(vector, TwoTerms) else TwoTerms(vector)
        calls = [(_negative_product, block.matrices, values.looked_up(block.nodes)) for block in self.blocks]
        return self.scatter.adding(total, calls)

    def diagonal(self) -> Array:
        return self.scatter.summed([(_diagonal, block.matrices) for block in self.blocks])

    def assembled(self) -> Matrix:
        """On the free nodes, in their order, as a preconditioner needs it.

        Its diagonal is raised by a few rounding errors, so that it is definite however its rows round.
        """
        backend = self.backend
        assembler = Assembler(backend, self.size - len(self.fixed), self._free_numbers())

        def put(number: int) -> None:
            block = self.blocks[number]
            assembler.put(number, block.engine.run(_whole, block.matrices))

        backend.map(put, range(len(self.blocks)))
        return assembler.matrix()

    def _free_numbers(self) -> list[Array]:
        """Each block's nodes, counted among the free ones. A fixed node gets the number after the last."""
        before = self.backend.starts(self.free)
        numbers = self.backend.xp.where(self.free, before[:-1], before[-1])
        return self.backend.map(lambda block: numbers[block.nodes], self.blocks)


def _negative_product(matrices: LocalMatrices, values: TwoTerms) -> Array:
    return -matrices.times(values)


def _whole(matrices: LocalMatrices) -> Array:
    whole = matrices.whole()
    return whole * (1 + _RAISED_DIAGONAL * namespace(whole).eye(whole.shape[1]))


def _diagonal(matrices: LocalMatrices) -> Array:
    whole = matrices.whole()
    return namespace(whole).linalg.diagonal(whole)
