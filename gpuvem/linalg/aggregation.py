"""Smoothed aggregation, for the levels below the coarsest mesh."""

import numpy as np
import scipy.sparse

from gpuvem.backend import Matrix, backend_of, to_numpy
from gpuvem.linalg.assembly import entry_rows, kept_entries

_STRONG = 0.08  # -a_ij / (a_ii a_jj)^½
_DAMPING = 1.4  # over the rows' absolute sums, which bound the spectrum


def aggregated_prolongation(matrix: Matrix) -> Matrix | None:
    """Constants on PyAMG's aggregates, smoothed by one Jacobi step. Only the aggregation runs on the host."""
    from pyamg.aggregation import standard_aggregation

    backend, size = backend_of(matrix.data), matrix.shape[0]
    xp, rows, diagonal = backend.xp, entry_rows(matrix), matrix.diagonal()
    scale = diagonal**-0.5
    strength = -matrix.data * scale[rows] * scale[matrix.indices]
    for threshold in (_STRONG, 0.0):
        graph = kept_entries(matrix, matrix.data, strength > threshold)
        arrays = (to_numpy(array).astype(np.int32, copy=False) for array in (graph.indices, graph.indptr))
        aggregates = standard_aggregation(scipy.sparse.csr_array((np.ones(graph.nnz), *arrays), shape=graph.shape))[0]
        if aggregates.nnz > size / 2:
            break
    if aggregates.nnz == 0:
        return None
    columns, starts = backend.asarray(aggregates.indices), backend.asarray(aggregates.indptr)
    constants = backend.csr(xp.ones(len(columns)), columns, starts, aggregates.shape[1])
    weights = _DAMPING / backend.sum_by(rows, xp.abs(matrix.data), size)
    step = (rows == matrix.indices) - weights[rows] * matrix.data
    return backend.product(backend.csr(step, matrix.indices, matrix.indptr, size), constants)
