"""Matrices prepared for many products with vectors."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeVar

from gpuvem.backend import Array, Backend, Matrix, backend_of

T = TypeVar("T")


class Operator(ABC):
    """A matrix, with the blocks of rows in which its vectors are worked on, so that they stay in the cache."""

    backend: Backend
    size: int  # its rows
    dtype: Any
    spans: list[slice]  # the blocks

    @abstractmethod
    def multiply(self, vector: Array, out: Array) -> None: ...

    @abstractmethod
    def subtract_product(self, rhs: Array, vector: Array, out: Array) -> None: ...

    def empty(self) -> Array:
        return self.backend.xp.empty(self.size, dtype=self.dtype)

    def by_rows(self, work: Callable[[slice], T]) -> list[T]:
        return self.backend.map(work, self.spans)

    def dot(self, left: Array, right: Array) -> Array:
        first, *others = self.by_rows(lambda rows: left[rows] @ right[rows])
        return sum(others, first)


class SparseOperator(Operator):
    def __init__(self, matrix: Matrix, dtype: Any = None) -> None:
        self.backend = backend_of(matrix.data)
        if dtype is not None and dtype != matrix.dtype:
            matrix = self.backend.csr(matrix.data.astype(dtype), matrix.indices, matrix.indptr, matrix.shape[1])
        self.size = matrix.shape[0]
        self.dtype = matrix.dtype
        self._blocks = self.backend.row_blocks(matrix)
        self.spans = [rows for rows, _ in self._blocks]

    def times(self, vector: Array, then: Callable[[slice, Array], T]) -> list[T]:
        """`then(rows, product)` for each block; it may overwrite `product`, but not `vector`."""
        return self.backend.map(lambda block: then(block[0], block[1] @ vector), self._blocks)

    def multiply(self, vector: Array, out: Array) -> None:
        self.times(vector, out.__setitem__)

    def subtract_product(self, rhs: Array, vector: Array, out: Array) -> None:
        self.times(vector, lambda rows, product: self.backend.xp.subtract(rhs[rows], product, out=out[rows]))

    def add_product(self, vector: Array, total: Array) -> None:
        def add(rows: slice, product: Array) -> None:
            total[rows] += product

        self.times(vector, add)

    def __matmul__(self, vector: Array) -> Array:
        if len(self.spans) == 1:
            return self._blocks[0][1] @ vector
        result = self.empty()
        self.multiply(vector, result)
        return result
