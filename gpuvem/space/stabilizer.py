"""The stabilisation of a whole space: one of ours by name, or a user's function, evaluated once and checked."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpuvem._errors import GpuvemError, listed, warn
from gpuvem.backend import Array, Backend, namespace
from gpuvem.backend.dense import in_capped_batches
from gpuvem.element.stabilization import STABILIZATIONS, Stabilization
from gpuvem.element.tables import dimension
from gpuvem.space.cell_batch import CellBatch, cell_batches
from gpuvem.space.dofs import present_dofs
from gpuvem.space.loop import Chunk
from gpuvem.space.space import VirtualSpace

_MONOMIAL_DEGREE = 9  # measured: above it the error stalls, and then grows
_ROUNDING = 1e-10  # of a matrix's largest entry: a smaller asymmetry or negative eigenvalue is let pass


def check_stabilization(given: object) -> None:
    if not callable(given) and not (isinstance(given, str) and given in STABILIZATIONS):
        raise GpuvemError(f"stabilization must be one of {listed(STABILIZATIONS)} or a function, not {given!r}")


class Stabilizer:
    def __init__(self, space: VirtualSpace, given: str | Callable[[CellBatch], Any]) -> None:
        check_stabilization(given)
        self._space = space
        self.name = given if isinstance(given, str) else "function"
        #: for the mixed element, to which a user's function does not apply
        self.mixed_name = given if isinstance(given, str) else "drecipe"
        #: a user's roots, `(cells, dofs)` or `(cells, dofs, dofs)`, each cell's own unknowns first and then zeros
        self.roots: Array | None = None if isinstance(given, str) else _evaluated_roots(space, given)
        if space.max_degree > _MONOMIAL_DEGREE and (space.basis, self.name) == ("monomial", "drecipe"):
            warn(f'above degree {_MONOMIAL_DEGREE}, rounding spoils the D-recipe on monomials; use basis="orthonormal"')

    def on(self, chunk: Chunk) -> Stabilization:
        if self.roots is None:
            return Stabilization(self.name, self._space.basis)
        xp = chunk.backend.xp
        roots = self.roots[chunk.rows]
        if not chunk.batch.padded:
            n_dofs = chunk.layout.n_sides * chunk.degree + dimension(chunk.degree - 2)
            roots = roots[:, :n_dofs] if roots.ndim == 2 else roots[:, :n_dofs, :n_dofs]
            return Stabilization(self.name, self._space.basis, roots)
        present = present_dofs(chunk)
        columns = xp.cumsum(present, axis=1) - 1
        if roots.ndim == 3:
            present = present[:, None, :]
            roots = roots[:, : columns.shape[1]]
            columns = xp.broadcast_to(columns[:, None, :], (*roots.shape[:2], columns.shape[1]))
        return Stabilization(self.name, self._space.basis, xp.take_along_axis(roots, columns, axis=-1) * present)


def _evaluated_roots(space: VirtualSpace, function: Callable[[CellBatch], Any]) -> Array:
    xp = space.backend.xp
    found = [(cells.indices, _root(_checked(space.backend, function, cells), cells)) for cells in cell_batches(space)]
    size = max(root.shape[1] for _, root in found)
    diagonal = all(root.ndim == 2 for _, root in found)
    roots = xp.zeros((space.n_cells, size) if diagonal else (space.n_cells, size, size))
    for cells, root in found:
        n_dofs = root.shape[1]
        if diagonal:
            roots[cells, :n_dofs] = root
        else:
            roots[cells, :n_dofs, :n_dofs] = root if root.ndim == 3 else root[:, :, None] * xp.eye(n_dofs)
    return roots


def _checked(backend: Backend, function: Callable[[CellBatch], Any], cells: CellBatch) -> Array:
    n_cells, n_dofs = cells.dofs.shape
    try:
        result = function(cells)
    except (MemoryError, GpuvemError):
        raise
    except Exception as error:
        raise GpuvemError(f"the stabilization function failed ({type(error).__name__}: {error})") from error
    demand = (
        f"the stabilization function must return real weights of shape {(n_cells, n_dofs)} "
        f"or matrices of shape {(n_cells, n_dofs, n_dofs)} for {cells!r}"
    )
    try:
        values = backend.asarray(result)
    except (TypeError, ValueError):
        raise GpuvemError(f"{demand}, not {type(result).__name__}") from None
    if values.dtype.kind not in "iuf" or values.shape not in ((n_cells, n_dofs), (n_cells, n_dofs, n_dofs)):
        raise GpuvemError(f"{demand}, not {values.dtype} of shape {values.shape}")
    _require(backend.xp.isfinite(values), cells, "NaN or an infinite value")
    return values.astype(np.float64)


def _root(values: Array, cells: CellBatch) -> Array:
    xp = namespace(values)
    if values.ndim == 2:
        _require(values >= 0, cells, "a negative weight")
        return xp.sqrt(values)
    slack = _ROUNDING * xp.abs(values).max(axis=(1, 2), keepdims=True)
    _require(xp.abs(values - values.mT) <= slack, cells, "a matrix that is not symmetric")
    both = in_capped_batches(_eigenpairs, values)
    eigenvalues, eigenvectors = both[:, 0], both[:, 1:]
    _require(eigenvalues >= -slack[:, 0], cells, "a matrix with a negative eigenvalue")
    return xp.sqrt(xp.maximum(eigenvalues, 0.0))[:, :, None] * eigenvectors.mT


def _eigenpairs(matrices: Array) -> Array:
    """The eigenvalues as a first row, above the eigenvectors."""
    eigenvalues, eigenvectors = namespace(matrices).linalg.eigh(matrices)
    return namespace(matrices).concat([eigenvalues[:, None], eigenvectors], axis=1)


def _require(sound: Array, cells: CellBatch, fault: str) -> None:
    xp = namespace(sound)
    sound = xp.all(sound.reshape(len(sound), -1), axis=1)
    if not bool(xp.all(sound)):
        raise GpuvemError(
            f"the stabilization function returned {fault} for cell {int(cells.indices[xp.argmin(sound)])}"
        )
