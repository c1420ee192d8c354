"""A matrix that is applied from a few shared local matrices, and never assembled."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, TypeVar

from gpuvem.backend import Array, Matrix, backend_of
from gpuvem.linalg.operator import Operator

T = TypeVar("T")


@dataclass(frozen=True)
class Unassembled:
    """The sum of one local matrix a part, placed at each row of that part's unknowns."""

    selection: Matrix  # sums the local rows of each unknown
    unknowns: list[Array]  # (count, size); the number of unknowns stands for "left out"
    matrices: list[Array]  # (size, size)
    coarse: Matrix  # its Galerkin product with the first prolongation

    @property
    def shape(self) -> tuple[int, int]:
        return self.selection.shape[0], self.selection.shape[0]

    def diagonal(self) -> Array:
        xp = backend_of(self.selection.data).xp
        parts = (
            xp.broadcast_to(xp.linalg.diagonal(m), own.shape).ravel() for own, m in zip(self.unknowns, self.matrices)
        )
        return self.selection @ xp.concat(list(parts))


class _UnassembledOperator(Operator):
    """Gather, one dense product a part, and a sum: a fraction of the memory traffic of the assembled matrix."""

    def __init__(self, matrix: Unassembled, dtype: Any) -> None:
        super().__init__(matrix.selection, dtype)
        xp, ends = self.backend.xp, [0, *accumulate(own.size for own in matrix.unknowns)]
        self._padded, self._local = (xp.zeros(self.size + 1, dtype=self.dtype), xp.empty(ends[-1], dtype=self.dtype))
        self._parts = [
            (own, local.T.astype(self.dtype).copy(), self._local[begin:end].reshape(own.shape))
            for own, local, begin, end in zip(matrix.unknowns, matrix.matrices, ends, ends[1:])
        ]

    def times(self, vector: Array, then: Callable[[slice, Array], T]) -> list[T]:
        xp = self.backend.xp
        self._padded[:-1] = vector
        self.backend.map(lambda part: xp.matmul(xp.take(self._padded, part[0]), part[1], out=part[2]), self._parts)
        return super().times(self._local, then)


def as_operator(matrix: Matrix | Unassembled, dtype: Any = None) -> Operator:
    return _UnassembledOperator(matrix, dtype) if isinstance(matrix, Unassembled) else Operator(matrix, dtype)
