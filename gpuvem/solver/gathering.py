"""From the coarsest level that ranks share out to the same level as a whole, which each of them then solves on."""

import numpy as np
import scipy.sparse

from gpuvem.backend import Array, Matrix, to_numpy
from gpuvem.backend.halo import Halo
from gpuvem.linalg.multigrid import Transfer
from gpuvem.mesh.data import Origin


class Gathering:
    """For the `free` vertices of a part as it was cut out, with their `halo`. It follows `transfer`."""

    def __init__(self, origin: Origin, free: Array, halo: Halo, transfer: Transfer) -> None:
        self._backend = backend = origin.whole.cells.backend
        self._ranks = halo.ranks
        self._transfer = transfer
        vertices = to_numpy(halo.refresh(origin.vertices[free].astype(np.int64)))
        self._own = backend.xp.flatnonzero(halo.own(backend.xp.ones(len(vertices), dtype=bool)))
        by_rank = np.concatenate(self._ranks.gathered(vertices[to_numpy(self._own)]))
        self._order = np.argsort(by_rank)
        self._numbers = backend.asarray(np.searchsorted(by_rank[self._order], vertices))
        #: flags for the vertices of the whole mesh
        self.free = backend.asarray(np.bincount(by_rank, minlength=len(origin.whole.cells.points)) > 0)

    def matrix(self, part: Matrix) -> Matrix:
        """From each rank's own rows."""
        data, columns, starts = map(to_numpy, (part.data, self._numbers[part.indices], part.indptr))
        own = scipy.sparse.csr_matrix((data, columns, starts), (part.shape[0], len(self._order)))[to_numpy(self._own)]
        whole = scipy.sparse.vstack(self._ranks.gathered(own), format="csr")[self._order]
        data, columns, starts = (self._backend.asarray(own.copy()) for own in (whole.data, whole.indices, whole.indptr))
        return self._backend.summed(data, columns, starts, len(self._order))

    def gathered(self, values: Array) -> Array:
        return self._backend.asarray(np.concatenate(self._ranks.gathered(to_numpy(values[self._own])))[self._order])

    def restrict(self, residual: Array) -> Array:
        return self.gathered(self._transfer.restrict(residual))

    def add_prolonged(self, correction: Array, solution: Array) -> None:
        self._transfer.add_prolonged(correction[self._numbers], solution)
