"""Summing small dense matrices into a sparse one, without sorting triplets."""

from collections.abc import Sequence
from itertools import accumulate

from gpuvem.backend import Array, Backend, Matrix, backend_of


class Assembler:
    """Stacks every local row as a row of a sparse matrix; a selection then sums the rows of each unknown.

    `layout` gives the number and the size of the local matrices of each part. Parts may be put in any order.
    """

    def __init__(self, backend: Backend, n_unknowns: int, layout: Sequence[tuple[int, int]]) -> None:
        self._backend, self._size, xp = backend, n_unknowns, backend.xp
        self._first_row = [0, *accumulate(count * size for count, size in layout)]
        self._first_entry = [0, *accumulate(count * size * size for count, size in layout)]
        n_rows, n_entries = self._first_row[-1], self._first_entry[-1]
        index = backend.index_type(max(n_entries, n_unknowns + 1))
        self._data, self._columns = xp.empty(n_entries), xp.empty(n_entries, dtype=index)
        self._starts, self._unknowns = xp.empty(n_rows + 1, dtype=index), xp.empty(n_rows, dtype=index)
        self._starts[-1] = n_entries
        self._loads = xp.empty(n_rows)

    def put(self, part: int, unknowns: Array, matrices: Array, loads: Array | float = 0.0) -> None:
        """`unknowns`: `(count, size)`, -1 for a row and column to leave out. `matrices` may broadcast."""
        xp, (count, size) = self._backend.xp, unknowns.shape
        rows, entries = (slice(*firsts[part : part + 2]) for firsts in (self._first_row, self._first_entry))
        data = self._data[entries].reshape(count, size, size)
        data[...] = matrices
        self._loads[rows].reshape(count, size)[...] = loads
        self._starts[rows] = xp.arange(entries.start, entries.stop, size, dtype=self._starts.dtype)
        own = self._unknowns[rows].reshape(count, size)
        own[...] = columns = unknowns
        left_out = unknowns < 0
        if bool(xp.any(left_out)):
            # Such a column becomes zeros on top of one that the matrix has anyway.
            touched = xp.flatnonzero(xp.any(left_out, axis=1))
            data[touched] *= ~left_out[touched, None, :]
            own[left_out] = self._size
            columns = xp.where(left_out, xp.maximum(unknowns.max(axis=1, keepdims=True), 0), unknowns)
        self._columns[entries] = xp.repeat(columns, size, axis=0).ravel()

    def finish(self) -> tuple[Matrix, Array]:
        """The summed matrix and load. The assembler is spent."""
        backend, n_rows = self._backend, len(self._unknowns)
        # The loads ride along as the data, so one transposition both sorts them and makes the selection.
        scatter = backend.csr(self._loads, self._unknowns, backend.arange(n_rows + 1), self._size + 1)
        selection = backend.take_rows(backend.transpose(scatter), 0, self._size)
        load = selection @ backend.xp.ones(n_rows)
        selection.data[:] = 1
        rows = backend.csr(self._data, self._columns, self._starts, self._size)
        del self._data, self._columns, self._starts, self._unknowns, self._loads, scatter
        return backend.sum_rows(selection, rows), load


def entry_rows(matrix: Matrix) -> Array:
    backend = backend_of(matrix.data)
    return backend.xp.repeat(backend.arange(matrix.shape[0]), backend.xp.diff(matrix.indptr))


def kept_entries(matrix: Matrix, data: Array, keep: Array) -> Matrix:
    """The flagged entries of `data`, on the matrix's pattern."""
    backend = backend_of(data)
    return backend.csr(data[keep], matrix.indices[keep], backend.starts(keep)[matrix.indptr], matrix.shape[1])


def submatrix(matrix: Matrix, rows: Array, columns: Array) -> Matrix:
    """The flagged rows and columns, renumbered."""
    backend = backend_of(rows)
    xp = backend.xp
    keep = xp.repeat(rows, xp.diff(matrix.indptr)) & columns[matrix.indices]
    numbers, starts = backend.starts(columns), backend.starts(keep)[matrix.indptr]
    starts = xp.concat([starts[:-1][rows], starts[-1:]])
    return backend.csr(matrix.data[keep], numbers[matrix.indices[keep]], starts, int(numbers[-1]))
