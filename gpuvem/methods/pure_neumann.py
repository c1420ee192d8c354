"""Components of the mesh with no Dirichlet edge: there u is fixed by its zero mean, and the data must balance."""

import numpy as np

from gpuvem._errors import GpuvemError
from gpuvem._lazy import lazy
from gpuvem.backend import Array
from gpuvem.methods.conditions import Conditions
from gpuvem.methods.terms import EdgeTerm
from gpuvem.problem.fields import Field
from gpuvem.space.distance import integrated_gaps, squared_distances
from gpuvem.space.loop import CellLoop
from gpuvem.space.polynomials import PiecewisePolynomial

_IMBALANCE = 1e-5  # of the total inflow and outflow


class PureNeumann:
    """There are none such if the equation has a term that fixes the constant by itself."""

    def __init__(self, loop: CellLoop, conditions: Conditions, constants_are_free: bool) -> None:
        self._loop = loop
        self._conditions = conditions
        self._mesh = mesh = loop.space.mesh
        self._backend = backend = loop.backend
        boundary = conditions.boundary
        self._count = 1 if mesh.components is None else int(mesh.components.max()) + 1
        self._of_edges = backend.xp.zeros(len(boundary), dtype=np.int32)
        if mesh.components is not None:
            self._of_edges = self.of_vertices[boundary.ends[:, 0]]
        self._flags = (backend.max_by(self._of_edges, boundary.is_dirichlet, self._count) == 0) & constants_are_free
        self.any = bool(backend.xp.any(self._flags))

    @lazy
    def of_cells(self) -> Array:
        """The component of each."""
        components = self._mesh.components
        return self._backend.xp.zeros(len(self._mesh.cells), dtype=np.int32) if components is None else components

    @lazy
    def of_vertices(self) -> Array:
        cells = self._mesh.cells
        return self._backend.max_by(cells.vertices, self.of_cells[cells.corner_cells()], len(cells.points))

    def springs(self) -> EdgeTerm:
        """One on the mean over one edge of each makes the matrix definite. Balanced data leave it slack."""
        backend = self._backend
        boundary = self._conditions.boundary
        rows = backend.max_by(self._of_edges, backend.arange(len(boundary)), self._count)[self._flags]
        cells = self._mesh.edge_cells()[0][boundary.edges[rows]]
        shares = self._conditions.weights[rows] / boundary.lengths[rows, None]
        stiffness = self._loop.kappa.take(cells).scale[:, None, None]
        return EdgeTerm(rows, stiffness * shares[:, :, None] * shares[:, None, :])

    def means(self, integrals: Array) -> Array:
        """From integrals over the cells to the mean over each such component; 0 for the others."""
        return self._flags * self._over_cells(integrals) / self._over_cells(self._mesh.cells.areas)

    def balance(self, source: Field, load: PiecewisePolynomial) -> None:
        """Take a constant off `load`, the source's projection, so that quadrature errors do not upset the balance."""
        inflow = self._over_boundary(self._conditions.neumann_coefficients[:, 0])
        self._check_balance(source, inflow)
        shifts = self.means(load.integrals()) + self._flags * inflow / self._over_cells(self._mesh.cells.areas)
        load.means[...] -= shifts[self.of_cells]

    def _check_balance(self, source: Field, inflow: Array) -> None:
        xp = self._backend.xp
        zero = PiecewisePolynomial.zero(self._loop, -1)
        produced = self._over_cells(integrated_gaps(source, zero))
        gross = self._over_cells(xp.sqrt(squared_distances(source, [zero])[:, 0] * self._mesh.cells.areas))
        gross += self._over_boundary(xp.abs(self._conditions.neumann_coefficients).sum(axis=1))
        wrong = self._flags & (xp.abs(produced + inflow) > _IMBALANCE * gross)
        if bool(xp.any(wrong)):
            component = int(xp.argmax(wrong))
            cell = int(xp.argmax(self.of_cells == component))
            where = "the mesh" if self._count == 1 else f"the piece of the mesh with cell {cell}"
            raise GpuvemError(
                f"incompatible pure Neumann data: {where} has no Dirichlet edge, so ∫f + ∮g must be 0, "
                f"but ∫f = {float(produced[component]):.6g} and ∮g = {float(inflow[component]):.6g}"
            )

    def _over_boundary(self, edge_means: Array) -> Array:
        return self._backend.sum_by(self._of_edges, edge_means * self._conditions.boundary.lengths, self._count)

    def _over_cells(self, values: Array) -> Array:
        return self._backend.sum_by(self.of_cells, values, self._count)
