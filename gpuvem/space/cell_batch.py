"""The cell values that users get: those of the solver, in physical units and without padding."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpuvem._lazy import lazy
from gpuvem.backend import Array
from gpuvem.backend.dense import inverse_triangle
from gpuvem.element.cell_values import Unit
from gpuvem.element.primal import PrimalElement, monomial_coefficients
from gpuvem.element.quadrature import Rule
from gpuvem.element.tables import dimension
from gpuvem.space.batches import Batch, Layout
from gpuvem.space.dofs import cell_dofs, present_dofs
from gpuvem.space.loop import CellLoop, Chunk
from gpuvem.space.space import VirtualSpace


class CellBatch:
    """Cells with the same degree p and equally many vertices and unknowns, as `Space.batches` gives them.

    Every array has the cell as its first axis, is in physical units, and lives on the space's device.
    A cell's unknowns are its first vertex, the nodes inside the edge that leaves it, the next vertex, and so on
    counter-clockwise, and then its moments. Polynomials are given by their coefficients in the space's basis.
    """

    def __init__(self, space: VirtualSpace, chunk: Chunk, n_dofs: int) -> None:
        self._space = space
        self._chunk = chunk
        self._n_dofs = n_dofs
        self._xp = space.backend.xp

    def __len__(self) -> int:
        return len(self._chunk)

    def __repr__(self) -> str:
        return f"<CellBatch: {len(self):,} cells of degree {self.degree} with {self._n_dofs} unknowns each>"

    @property
    def degree(self) -> int:
        """p."""
        return self._chunk.degree

    @lazy
    def indices(self) -> Array:
        """The cells' numbers in the mesh, `(cells,)`."""
        return self._chunk.cells.copy()

    @lazy
    def dofs(self) -> Array:
        """The numbers of their unknowns in the space, `(cells, dofs)`."""
        return self._unpadded(cell_dofs(self._space, self._chunk)[:, None, :])[:, 0]

    @lazy
    def areas(self) -> Array:
        """`(cells,)`."""
        return self._chunk.values.areas.copy()

    @lazy
    def diameters(self) -> Array:
        """`(cells,)`."""
        return self._chunk.values.diameters.copy()

    @lazy
    def quadrature(self) -> Rule:
        """`x`, `y` and `weights`, each `(cells, points)`, of a rule inside the cells that is exact to degree 2p + 2."""
        return self._chunk.values.rule(self.degree + 1)

    def polynomials(self, x: Array, y: Array) -> Array:
        """The basis of P_p at points of each cell, `(cells, basis, points)`.

        Parameters
        ----------
        x, y : (cells, points) arrays
        """
        cells = self._chunk.values
        numbers = self._space.backend.arange(len(self))
        local = cells.to_shape(numbers, *map(self._space.backend.asarray, (x, y)))
        values = cells.basis_at(numbers, *local, self.degree)
        return values if self._monomials is None else self._monomials @ values

    @lazy
    def energy_projector(self) -> Array:
        """From the unknowns to Π∇v, `(cells, basis, dofs)`."""
        return self._projector(self._chunk.values.spread(self._element.energy_projector))

    @lazy
    def l2_projector(self) -> Array:
        """From the unknowns to Π⁰v of degree p, in the enhanced space, `(cells, basis, dofs)`."""
        return self._projector(self._chunk.values.spread(self._element.l2_projector))

    @lazy
    def gradient_projector(self) -> Array:
        """From the unknowns to the two components of Π⁰∇v of degree p - 1, `(cells, 2, basis, dofs)`."""
        cells = self._chunk.values
        both = cells.to_physical(cells.spread(self._element.gradient_projector), Unit.FLUX)
        n_basis = dimension(self.degree - 1)
        return self._xp.stack([self._projector(both[:, :n_basis]), self._projector(both[:, n_basis:])], axis=1)

    @lazy
    def polynomial_dofs(self) -> Array:
        """The unknowns of each polynomial of the basis, `(cells, dofs, basis)`."""
        transposed = self._unpadded(self._chunk.values.spread(self._element.polynomial_dofs).mT)
        if self._monomials is not None:
            n_moments = self._element.n_moments
            moments = transposed[:, :, self._n_dofs - n_moments :]
            moments[...] = moments @ self._monomials[:, :n_moments, :n_moments].mT
            transposed = self._monomials @ transposed
        return transposed.mT

    @lazy
    def _element(self) -> PrimalElement:
        return self._chunk.values.shapes.once(PrimalElement)

    @lazy
    def _monomials(self) -> Array | None:
        """In the orthonormal basis, which the elements work in, if the space's basis is another."""
        if self._space.basis == "orthonormal":
            return None
        cells = self._chunk.values
        return cells.spread(cells.shapes.once(monomial_coefficients, self.degree))

    def _projector(self, matrices: Array) -> Array:
        matrices = self._unpadded(matrices)
        if self._monomials is None:
            return matrices
        # Both bases are graded, so the leading block of the inverse serves each lower degree.
        dual = inverse_triangle(self._monomials)
        n_moments = self._element.n_moments
        n_basis = matrices.shape[1]
        moments = matrices[:, :, self._n_dofs - n_moments :]
        moments[...] = moments @ dual[:, :n_moments, :n_moments]
        return dual[:, :n_basis, :n_basis].mT @ matrices

    def _unpadded(self, matrices: Array) -> Array:
        """A copy of `(cells or 1, rows, padded dofs)` for each cell, without the padding."""
        xp = self._xp
        matrices = xp.broadcast_to(matrices, (len(self), *matrices.shape[1:]))
        if not self._chunk.batch.padded:
            return matrices.copy()
        columns = xp.argsort(~present_dofs(self._chunk), axis=1, stable=True)[:, None, : self._n_dofs]
        return xp.take_along_axis(matrices, xp.broadcast_to(columns, (*matrices.shape[:2], self._n_dofs)), axis=2)


class _Kind(NamedTuple):
    degree: int
    n_sides: int
    n_nodes: int


def cell_batches(space: VirtualSpace) -> Iterator[CellBatch]:
    """All cells, in batches that fit the working memory."""
    backend = space.backend
    mesh = space.mesh
    layouts = space.layouts()
    edge_degrees = space.edge_degrees[mesh.edges.of_corner].astype(np.float64)
    n_nodes = backend.sum_by(mesh.cells.corner_cells(), edge_degrees, space.n_cells).astype(np.int32)
    loop = CellLoop(space)
    for kind, cells in backend.group_by(_Kind(layouts.degree, layouts.n_sides, n_nodes)):
        padded = kind.n_nodes > kind.degree * kind.n_sides
        edge_degree = int(layouts.max_edge_degree[cells].max()) if padded else kind.degree  # type: ignore[index]
        batch = Batch(mesh, space.edge_degrees, cells, Layout(kind.degree, kind.n_sides, edge_degree), padded)
        for part in loop.parts(batches=[batch], may_compile=False):
            chunk = Chunk(loop, part)
            yield CellBatch(space, chunk, kind.n_nodes + dimension(kind.degree - 2))
            chunk.close()
