"""The product of two SciPy CSR matrices in one pass, over threads.

`left @ right` first counts the result's entries, which costs nearly as much as computing them. Pages that
are never touched cost nothing, so SciPy's own kernel is given buffers of an upper bound's size instead.
"""

from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise

import numpy as np

from gpuvem.backend.arrays import Matrix

try:
    from scipy.sparse._sparsetools import csr_matmat
except ImportError:  # not a public name; the public product gives the same result
    csr_matmat = None


def one_pass_product(
    left: Matrix, right: Matrix, n_blocks: int, run: Callable[[Callable[[int], None], Sequence[int]], object]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The data, columns and row starts of `left @ right`; `run` maps a function over the blocks of rows."""
    cuts = np.searchsorted(left.indptr, np.linspace(0, left.nnz, n_blocks + 1).astype(left.indptr.dtype))
    cuts[0], cuts[-1] = 0, left.shape[0]
    spans = list(pairwise(left.indptr[cuts].tolist()))
    lengths = np.diff(right.indptr)
    longest = int(lengths.max(initial=0))
    if longest * len(lengths) <= 3 * right.nnz:
        bounds = [longest * (high - low) for low, high in spans]
    else:
        bounds = [int(lengths[left.indices[low:high]].sum()) for low, high in spans]
    places = [0, *accumulate(bounds)]
    if csr_matmat is None or places[-1] >= 2**31 or {left.indices.itemsize, right.indices.itemsize} != {4}:
        result = left @ right
        return result.data, result.indices, result.indptr

    data, columns = np.empty(places[-1]), np.empty(places[-1], dtype=np.int32)
    starts = [np.empty(count + 1, dtype=np.int32) for count in np.diff(cuts)]

    def multiply(block: int) -> None:
        first, last = cuts[block : block + 2]
        own = slice(places[block], places[block + 1])
        factors = (left.indptr[first : last + 1], left.indices, left.data, right.indptr, right.indices, right.data)
        csr_matmat(last - first, right.shape[1], *factors, starts[block], columns[own], data[own])

    run(multiply, range(n_blocks))
    ends = [0, *accumulate(int(block[-1]) for block in starts)]

    def close_gaps(which: int) -> None:
        array = (data, columns)[which]
        for place, (begin, end) in zip(places[1:], pairwise(ends[1:])):
            array[begin:end] = array[place : place + end - begin]
        array.resize(ends[-1], refcheck=False)

    run(close_gaps, range(2))
    return (data, columns, np.concatenate([starts[0], *(block[1:] + end for block, end in zip(starts[1:], ends[1:]))]))
