"""Pieces of the mesh with no Dirichlet edge: there u is fixed by its zero mean, and the data must balance."""

import numpy as np

from gpuvem._errors import GpuvemError
from gpuvem._lazy import lazy
from gpuvem.backend import Array
from gpuvem.discretization.batches import Chunk
from gpuvem.discretization.conditions import Conditions
from gpuvem.discretization.distance import integrated_gaps, squared_distances
from gpuvem.discretization.polynomials import PiecewisePolynomial

_IMBALANCE = 1e-5  # of the total inflow and outflow


class Floating:
    def __init__(self, conditions: Conditions) -> None:
        self._conditions, self._space = conditions, conditions.space
        backend, mesh = self._space.backend, self._space.mesh
        self._n_pieces = 1 if mesh.pieces is None else int(mesh.pieces.max()) + 1
        self._edge_pieces = backend.xp.zeros(len(conditions.edges), dtype=np.int32)
        if mesh.pieces is not None:
            self._edge_pieces = self.vertex_pieces[conditions.ends[:, 0]]
        self._floats = backend.max_by(self._edge_pieces, conditions.is_dirichlet, self._n_pieces) == 0
        self.any = bool(backend.xp.any(self._floats))

    @lazy
    def cell_pieces(self) -> Array:
        pieces = self._space.mesh.pieces
        return self._space.backend.xp.zeros(self._space.n_cells, dtype=np.int32) if pieces is None else pieces

    @lazy
    def vertex_pieces(self) -> Array:
        cells = self._space.mesh.cells
        return cells.backend.max_by(cells.vertices, self.cell_pieces[cells.corner_cells()], len(cells.points))

    @lazy
    def anchors(self) -> Array:
        """A flag for one cell of each floating piece."""
        backend = self._space.backend
        flags = backend.xp.zeros(self._space.n_cells, dtype=bool)
        flags[backend.max_by(self.cell_pieces, backend.arange(len(flags)), self._n_pieces)] = self._floats
        return flags

    def anchored(self, chunk: Chunk, matrices: Array) -> Array:
        """A spring at one node makes the matrix definite. Balanced data leave it slack, so it changes nothing."""
        if not self.any:
            return matrices
        xp = self._space.backend.xp
        matrices = xp.broadcast_to(matrices, (len(chunk), *matrices.shape[1:])).copy()
        stiffest = xp.linalg.diagonal(matrices).max(axis=1)
        matrices[:, 0, 0] += self.anchors[chunk.cells] * stiffest
        return matrices

    def means(self, integrals: Array) -> Array:
        """From integrals over the cells to the mean over each floating piece; 0 for the other pieces."""
        return self._floats * self._by_piece(integrals) / self._by_piece(self._space.mesh.cells.areas)

    @lazy
    def source_shift(self) -> Array:
        """The constant to take off each cell's source so that quadrature errors do not upset the balance."""
        space, load = self._space, PiecewisePolynomial.zero(self._space, -1)
        inflow = self._over_boundary(self._conditions.neumann_coefficients[:, 0])
        self._check_balance(inflow)
        space.run(space.parts(), lambda _, chunk: load.put(chunk, space.project_source(chunk, chunk.batch.degree)))
        areas = space.mesh.cells.areas
        shifts = self.means(load.coefficients[:, 0, 0] * areas) + self._floats * inflow / self._by_piece(areas)
        return shifts[self.cell_pieces]

    def _check_balance(self, inflow: Array) -> None:
        space, xp, zero = self._space, self._space.backend.xp, PiecewisePolynomial.zero(self._space, -1)
        produced = self._by_piece(integrated_gaps(space.problem._source, zero))
        gross = self._by_piece(xp.sqrt(squared_distances(space.problem._source, zero) * space.mesh.cells.areas))
        gross += self._over_boundary(xp.abs(self._conditions.neumann_coefficients).sum(axis=1))
        wrong = self._floats & (xp.abs(produced + inflow) > _IMBALANCE * gross)
        if bool(xp.any(wrong)):
            piece = int(xp.argmax(wrong))
            cell = int(xp.argmax(self.cell_pieces == piece))
            where = "the mesh" if self._n_pieces == 1 else f"the piece of the mesh with cell {cell}"
            raise GpuvemError(
                f"incompatible pure Neumann data: {where} has no Dirichlet edge, so ∫f + ∮g must be 0, "
                f"but ∫f = {float(produced[piece]):.6g} and ∮g = {float(inflow[piece]):.6g}"
            )

    def _over_boundary(self, edge_means: Array) -> Array:
        return self._space.backend.sum_by(self._edge_pieces, edge_means * self._conditions.lengths, self._n_pieces)

    def _by_piece(self, values: Array) -> Array:
        return self._space.backend.sum_by(self.cell_pieces, values, self._n_pieces)
