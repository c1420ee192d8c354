"""A matrix that is a sum of small symmetric ones, applied without being assembled.

Rounded rows of a stiffness matrix do not sum to zero, so a good conductor would leak in proportion to its κ.
Each local matrix is therefore applied to the differences from its first node, and its row sums are kept apart.
The first row then follows from the others, unless it is so weak that their rounding would drown it, as is that of a
multiplier on a tiny edge. Such a node's value is loose too, and the differences are taken from a mean of the firm ones.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gpuvem._lazy import lazy
from gpuvem.backend import Array, Backend, Matrix, backend_of, namespace
from gpuvem.backend.dense import Symmetric, apply, dot, total
from gpuvem.backend.halo import NO_HALO, Halo
from gpuvem.kernels import ARRAYS, Engine, Storage
from gpuvem.kernels.engines import MOST_NODES
from gpuvem.linalg.assembly import Assembler
from gpuvem.linalg.double_double import DoubleDouble
from gpuvem.linalg.operator import LinearOperator
from gpuvem.linalg.scatter import NodeValues, Places, Rounds, Scatter

_RAISED_DIAGONAL = 4 * float(np.finfo(float).eps)
_WEAK_IN_SINGLE = 1e-3  # of the trace: a first row that must be stored, once the others are in single precision
_FIRM_ROW = 1e-3  # of the traces of its cells' matrices
MANY_NODES = 48  # beyond which array code applies a matrix about as fast as a kernel would


class LocalMatrices(NamedTuple):
    """A symmetric matrix for each cell, or one for all. The first row and column follow from the row sums."""

    others: Symmetric
    row_sums: Array | None = None  # (cells or 1, nodes); None if constants cost no energy
    first_row: Array | None = None  # (cells or 1, nodes), where it would not follow from the rounded others

    @classmethod
    def of(cls, matrices: Array, row_sums: Array | None = None) -> "LocalMatrices":
        return cls(Symmetric.of(matrices[:, 1:, 1:]), row_sums)

    @classmethod
    def with_first_rows(cls, matrices: Array, row_sums: Array | None = None) -> "LocalMatrices":
        """Matrices whose first rows may be weak. The diagonal is taken from the row sums, so that those hold."""
        xp = namespace(matrices)
        identity = xp.eye(matrices.shape[1], dtype=matrices.dtype, device=matrices.device)
        couplings = Symmetric.of(matrices).whole() * (1 - identity)
        diagonal = -total(couplings) if row_sums is None else row_sums - total(couplings)
        whole = couplings + diagonal[:, None, :] * identity
        return cls(Symmetric.of(whole[:, 1:, 1:]), row_sums, whole[:, 0, :])

    @property
    def shared(self) -> bool:
        return len(self.others.entries) == 1

    def take(self, cells: slice | Array) -> "LocalMatrices":
        if self.shared:
            return self
        rows = (None if array is None else array[cells] for array in (self.row_sums, self.first_row))
        return LocalMatrices(Symmetric(self.others.entries[cells]), *rows)

    def times(self, values: DoubleDouble) -> Array:
        """Each matrix times its cell's values, `(cells, nodes)`."""
        if self.first_row is not None:
            return self._times_with_first_row(values)
        differences = values.differences()[:, 1:]
        products = apply(self.others.whole(), differences)
        at_first = (0 if self.row_sums is None else dot(self.row_sums[:, 1:], differences)) - total(products)
        products = namespace(products).concat([at_first[:, None], products], axis=1)
        return products if self.row_sums is None else products + self.row_sums * values.leading[:, :1]

    def _times_with_first_row(self, values: DoubleDouble) -> Array:
        whole = self.whole()
        diagonal = namespace(whole).linalg.diagonal(whole)
        shares = diagonal / total(diagonal)[:, None]
        mean = dot(shares, values.leading)[:, None]
        differences = values.leading - mean
        if values.trailing is not None:
            differences = differences + values.trailing
            differences = differences - dot(shares, differences)[:, None]
        products = apply(whole, differences)
        return products if self.row_sums is None else products + self.row_sums * mean

    def whole(self) -> Array:
        others, first_row = self.others.whole(), self.first_row
        xp = namespace(others)
        if first_row is None:
            column = -total(others) if self.row_sums is None else self.row_sums[:, 1:] - total(others)
            corner = -total(column) if self.row_sums is None else self.row_sums[:, 0] - total(column)
            first_row = xp.concat([corner[:, None], column], axis=1)
        return xp.concat([first_row[:, None, :], xp.concat([first_row[:, 1:, None], others], axis=2)], axis=1)

    def for_rounding(self) -> "ToRound":
        whole = self.whole()
        share = whole[:, 0, 0] / total(namespace(whole).linalg.diagonal(whole))
        return ToRound(LocalMatrices(Symmetric(self.others.triangle()), self.row_sums, whole[:, 0, :]), share)


class ToRound(NamedTuple):
    """Matrices that a kernel stores in single precision, if its target is `IN_SINGLE`."""

    matrices: LocalMatrices
    first_shares: Array  # of each one's first row in its trace

    def rounded(self) -> LocalMatrices:
        is_weak = float(self.first_shares.min()) < _WEAK_IN_SINGLE
        return self.matrices if is_weak else self.matrices._replace(first_row=None)


IN_SINGLE = Storage.SINGLE, None


@dataclass(frozen=True, eq=False)
class Block:
    places: Places  # a node may repeat where its row is zero
    matrices: LocalMatrices
    engine: Engine = ARRAYS

    @classmethod
    def applied_by(cls, engine: Engine, places: Places, matrices: LocalMatrices) -> "Block":
        """A block whose matrices are stored as the engine reads them fastest."""
        if not engine.compiled or places.n_nodes > MOST_NODES:
            return cls(places, matrices)
        if len(matrices.others.entries.shape) == 2:  # a kernel made them
            return cls(places, matrices, engine)
        triangles = matrices.others.triangle()
        stored = backend_of(triangles).empty_by_cell(*triangles.shape)
        stored[...] = triangles
        return cls(places, matrices._replace(others=Symmetric(stored)), engine)

    @property
    def nodes(self) -> Array:
        return self.places.nodes()

    def in_single_precision(self) -> "Block":
        """The block with rounded matrices, if a kernel applies it."""
        if not self.engine.compiled or self.matrices.others.entries.dtype == np.float32:
            return self
        if not self.matrices.shared:
            stored = self.engine.run(LocalMatrices.for_rounding, self.matrices, into=IN_SINGLE)
            return replace(self, matrices=stored.rounded())
        others, *rows = self.matrices.for_rounding().rounded()
        arrays = [None if array is None else array.astype(np.float32) for array in (others.entries, *rows)]
        return replace(self, matrices=LocalMatrices(Symmetric(arrays[0]), *arrays[1:]))


@dataclass(eq=False)
class LocalSum(LinearOperator):
    """The sum of the blocks. Its products leave meaningless numbers in the rows of the `fixed` nodes."""

    backend: Backend
    size: int
    blocks: Sequence[Block]
    fixed: Array
    halo: Halo = NO_HALO
    rounds: Rounds | None = None  # of the first blocks, if they are known
    dtype: Any = np.float64  # of its vectors

    def __post_init__(self) -> None:
        engines = ARRAYS, *(block.engine for block in self.blocks)
        self.engine = max(engines, key=lambda engine: engine.compiled + engine.effort)

    @lazy
    def free(self) -> Array:
        """A flag for each node that is not fixed."""
        flags = self.backend.xp.ones(self.size, dtype=bool)
        flags[self.fixed] = False
        return flags

    @lazy
    def n_unknowns(self) -> int:
        """The number of free nodes on all ranks."""
        return self.halo.count(self.free)

    @lazy
    def scatter(self) -> Scatter:
        places, engines = [block.places for block in self.blocks], [block.engine for block in self.blocks]
        return Scatter(self.backend, self.size, places, engines, self.rounds)

    def rounded(self) -> "LocalSum":
        """The sum with its matrices and its vectors in single precision. Constants keep their energy."""
        blocks = self.backend.map(Block.in_single_precision, self.blocks)
        return replace(self, blocks=blocks, rounds=self.rounds or self.scatter.rounds, dtype=np.float32)

    def without(self, blocks: Sequence[Block]) -> "LocalSum":
        kept = [number for number, block in enumerate(self.blocks) if block not in blocks]
        rounds = [[kept.index(number) for number in numbers if number in kept] for numbers in self.scatter.rounds]
        return replace(self, blocks=[self.blocks[number] for number in kept], rounds=rounds)

    def subtracting(self, vector: Array | DoubleDouble, total: Array) -> Callable[[], None]:
        values = vector if isinstance(vector, DoubleDouble) else DoubleDouble(vector)
        calls = [(_negative_product, block.matrices, block.places.values(values)) for block in self.blocks]
        return self.scatter.adding(total, calls)

    def diagonal(self) -> Array:
        """The diagonal, with 1 for a fixed node that no block has."""
        diagonal = self.scatter.summed([(_diagonal, block.matrices) for block in self.blocks], self.dtype)
        diagonal[self.fixed] += diagonal[self.fixed] == 0
        return diagonal

    @lazy
    def firmness(self) -> Array:
        """How firmly each node is held: 1 at most nodes, and less where a row is so weak that rounding moves it."""
        xp = self.backend.xp
        diagonal = xp.abs(self.diagonal())
        traces = self.scatter.summed([(_traces, block.matrices) for block in self.blocks])
        return self.halo.refresh(diagonal / xp.maximum(diagonal, _FIRM_ROW * traces))

    def assembled(self) -> Matrix:
        """The sparse matrix on the free nodes, in their order, as a preconditioner needs it.

        Its diagonal is raised by a few rounding errors, so that it is definite however its rows round.
        """
        return assemble(self.backend, self.size - len(self.fixed), self.blocks, self._free_numbers())

    def _free_numbers(self) -> list[Array]:
        """Each block's nodes, counted among the free ones. A fixed node gets the number after the last."""
        before = self.backend.starts(self.free)
        numbers = self.backend.xp.where(self.free, before[:-1], before[-1])
        return self.backend.map(lambda block: numbers[block.nodes], self.blocks)


def assemble(backend: Backend, size: int, blocks: Sequence[Block], numbers: Sequence[Array]) -> Matrix:
    """The sparse sum of the blocks, with their nodes under these numbers. The number `size` leaves a node out."""
    assembler = Assembler(backend, size, numbers)

    def put(part: int) -> None:
        assembler.put(part, blocks[part].engine.run(_whole, blocks[part].matrices))

    backend.map(put, range(len(blocks)))
    return assembler.matrix()


def _negative_product(matrices: LocalMatrices, values: NodeValues) -> Array:
    return -matrices.times(values.in_cell_order())


def _whole(matrices: LocalMatrices) -> Array:
    whole = matrices.whole()
    return whole * (1 + _RAISED_DIAGONAL * namespace(whole).eye(whole.shape[1]))


def _traces(matrices: LocalMatrices) -> Array:
    diagonal = _diagonal(matrices)
    return total(diagonal)[:, None] * namespace(diagonal).ones_like(diagonal)


def _diagonal(matrices: LocalMatrices) -> Array:
    whole = matrices.whole()
    return namespace(whole).linalg.diagonal(whole)
