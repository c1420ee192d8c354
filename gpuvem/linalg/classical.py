"""Ruge and Stüben's coarsening, which follows the operator where κ varies from cell to cell or by direction."""

import numpy as np
import scipy.sparse

from gpuvem.backend import Matrix, backend_of, to_numpy

_STRONG = 0.25  # of a row's most negative entry


def classical_prolongation(matrix: Matrix) -> Matrix | None:
    """By PyAMG, on the host, from negative couplings and with the second pass. None if nothing can be coarsened."""
    from pyamg.classical import interpolate, split
    from pyamg.strength import classical_strength_of_connection

    backend = backend_of(matrix.data)
    indices, starts = (to_numpy(array).astype(np.int32) for array in (matrix.indices, matrix.indptr))
    on_host = scipy.sparse.csr_array((to_numpy(matrix.data).copy(), indices, starts), shape=matrix.shape)
    on_host.sort_indices()
    strong = classical_strength_of_connection(on_host, _STRONG, norm="min")
    is_coarse = split.RS(strong, second_pass=True)
    if is_coarse.all() or not is_coarse.any():
        return None
    result = interpolate.classical_interpolation(on_host, strong, is_coarse)
    # A row whose weak couplings cancel its diagonal has no sound weights, and is left to the smoother.
    result.data[~np.isfinite(result.data)] = 0
    data, columns, starts = map(backend.asarray, (result.data, result.indices, result.indptr))
    return backend.csr(data, columns, starts, result.shape[1])
