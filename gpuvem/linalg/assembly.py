"""Summing small dense matrices into a sparse one, without sorting triplets."""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from gpuvem._lazy import lazy
from gpuvem.backend import Array, Backend, Matrix, backend_of
from gpuvem.linalg.unassembled import Unassembled


class Assembler:
    """Stacks every local row as a row of a sparse matrix; a selection then sums the rows of each unknown.

    `layout` gives the number and the size of the local matrices of each part. Parts may be put in any order.
    """

    def __init__(self, backend: Backend, n_unknowns: int, layout: Sequence[tuple[int, int]]) -> None:
        self._backend, self._size, self._layout = backend, n_unknowns, layout
        self._first_row = [0, *accumulate(count * size for count, size in layout)]
        self._first_entry = [0, *accumulate(count * size * size for count, size in layout)]
        self._index = backend.index_type(max(self._first_entry[-1], n_unknowns + 1))
        self._unknowns = backend.xp.empty(self._first_row[-1], dtype=self._index)
        self._loads = backend.xp.empty(self._first_row[-1])
        self._data = backend.xp.empty(self._first_entry[-1])
        #: the parts whose matrices are all one matrix, which is spread out only if that is needed
        self.shared: dict[int, Array] = {}

    def unknowns(self, part: int) -> Array:
        """`(count, size)`; the number of unknowns stands for one that is left out."""
        return self._unknowns[self._rows(part)].reshape(self._layout[part])

    def put(self, part: int, unknowns: Array, matrices: Array, loads: Array | float = 0.0) -> None:
        """`unknowns`: `(count, size)`, -1 for a row and column to leave out. `matrices`: one, or one for each."""
        self.unknowns(part)[...] = self._backend.xp.where(unknowns < 0, self._size, unknowns)
        self._loads[self._rows(part)].reshape(unknowns.shape)[...] = loads
        if len(matrices) == 1:
            self.shared[part] = matrices[0]
        else:
            self._matrices(part)[...] = matrices

    def gather(self) -> tuple[Matrix, Array]:
        """The selection, and the summed load, once all parts are put."""
        return self._gathered

    @lazy
    def _gathered(self) -> tuple[Matrix, Array]:
        backend, n_rows = self._backend, len(self._unknowns)
        # The loads ride along as the data, so one transposition both sorts them and makes the selection.
        scatter = backend.csr(self._loads, self._unknowns, backend.arange(n_rows + 1), self._size + 1)
        selection = backend.take_rows(backend.transpose(scatter), 0, self._size)
        load = selection @ backend.xp.ones(n_rows)
        selection.data[:] = 1
        del self._loads
        return selection, load

    def matrix(self) -> Matrix:
        """The sum. The assembler is spent."""
        backend, xp, selection = self._backend, self._backend.xp, self._gathered[0]
        columns, starts = (xp.empty(size, dtype=self._index) for size in (len(self._data), len(self._unknowns) + 1))
        starts[-1] = len(self._data)

        def lay_out(part: int) -> None:
            own, entries = self.unknowns(part), self._entries(part)
            if part in self.shared:
                self._matrices(part)[...] = self.shared[part]
            if bool(xp.any(left_out := own == self._size)):
                # Such a column becomes zeros on top of one that the matrix has anyway.
                touched = xp.unique(xp.flatnonzero(left_out) // own.shape[1])
                self._matrices(part)[touched] *= ~left_out[touched, None, :]
                present = own[touched].min(axis=1, keepdims=True) % self._size
                own[touched] = xp.where(left_out[touched], present, own[touched])
            columns[entries] = xp.repeat(own, own.shape[1], axis=0).ravel()
            starts[self._rows(part)] = xp.arange(entries.start, entries.stop, own.shape[1], dtype=self._index)

        backend.map(lay_out, range(len(self._layout)))
        rows = backend.csr(self._data, columns, starts, self._size)
        vars(self).clear()
        return backend.sum_rows(selection, rows)

    def unassembled(self, coarse: Matrix) -> Unassembled:
        """The sum as an operator, if all parts are shared. The assembler is spent."""
        parts = range(len(self._layout))
        # NumPy gathers fastest by its own index type.
        unknowns = [self.unknowns(part).astype(np.intp) for part in parts]
        result = Unassembled(self._gathered[0], unknowns, [self.shared[part] for part in parts], coarse)
        vars(self).clear()
        return result

    def _rows(self, part: int) -> slice:
        return slice(self._first_row[part], self._first_row[part + 1])

    def _entries(self, part: int) -> slice:
        return slice(self._first_entry[part], self._first_entry[part + 1])

    def _matrices(self, part: int) -> Array:
        count, size = self._layout[part]
        return self._data[self._entries(part)].reshape(count, size, size)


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
