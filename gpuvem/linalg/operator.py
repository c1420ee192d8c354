"""A sparse matrix prepared for many products with vectors."""

from collections.abc import Callable
from typing import Any, TypeVar

from gpuvem.backend import Array, Matrix, backend_of

T = TypeVar("T")


class Operator:
    """The matrix in blocks of rows: the vector work that follows a block's product finds it in the cache."""

    def __init__(self, matrix: Matrix, dtype: Any = None) -> None:
        self.backend = backend = backend_of(matrix.data)
        if dtype is not None and dtype != matrix.dtype:
            matrix = backend.csr(matrix.data.astype(dtype), matrix.indices, matrix.indptr, matrix.shape[1])
        self.size, self.dtype = matrix.shape[0], matrix.dtype
        self._blocks = backend.row_blocks(matrix)

    def empty(self) -> Array:
        return self.backend.xp.empty(self.size, dtype=self.dtype)

    def by_rows(self, work: Callable[[slice], T]) -> list[T]:
        return self.backend.map(lambda block: work(block[0]), self._blocks)

    def times(self, vector: Array, then: Callable[[slice, Array], T]) -> list[T]:
        """`then(rows, product)` for each block; it may overwrite `product`, but not `vector`."""
        return self.backend.map(lambda block: then(block[0], block[1] @ vector), self._blocks)

    def __matmul__(self, vector: Array) -> Array:
        if len(self._blocks) == 1:
            return self.times(vector, lambda rows, product: product)[0]
        result = self.empty()
        self.times(vector, result.__setitem__)
        return result
