"""The terms of the equation: each is a function from cell values to local matrices, and knows nothing of assembly."""

from collections.abc import Callable
from typing import NamedTuple

from gpuvem.backend import Array
from gpuvem.backend.dense import apply, dot, gram
from gpuvem.element.cell_values import CellValues
from gpuvem.element.primal import PrimalElement
from gpuvem.element.stabilization import Stabilization
from gpuvem.element.weight import Weight
from gpuvem.space.coefficient import IntegratedCoefficient
from gpuvem.space.loop import Chunk
from gpuvem.space.stabilizer import Stabilizer


class CellTerm(NamedTuple):
    """A term with its data in the cells of one chunk."""

    function: Callable[..., Array]
    data: tuple
    ignores_constants: bool
    by_shape: bool

    def own_matrices(self, cells: CellValues) -> Array:
        return self.function(cells, *self.data)

    def matrices(self, cells: CellValues) -> Array:
        """`(cells or 1, dofs, dofs)`, in physical units."""
        own = self.own_matrices(cells)
        return cells.spread(own) * cells.kappa.scale[:, None, None] if self.by_shape else own


class Term(NamedTuple):
    """A symmetric form on the primal space."""

    function: Callable[..., Array]  # the cell function, from `(cells, *data)` to the matrices
    data: Callable[[Chunk], tuple]  # evaluates the users' functions, which no kernel can
    ignores_constants: bool = False  # whether constants cost it no energy
    by_shape: bool = False  # whether its matrices are one a shape and for κ = 1, so that cells may share them

    def on(self, chunk: Chunk) -> CellTerm:
        return CellTerm(self.function, self.data(chunk), self.ignores_constants, self.by_shape)


class EdgeTerm(NamedTuple):
    """A symmetric form on some boundary edges. It acts on u's trace in both methods."""

    rows: Array  # among the boundary edges
    matrices: Array  # (rows, nodes, nodes), on the values at the Gauss nodes

    def energies(self, values: Array) -> Array:
        """On each of its rows, for values on all boundary edges."""
        return dot(apply(self.matrices, values[self.rows]), values[self.rows])


def diffusion(stabilizer: Stabilizer) -> Term:
    """(κ∇Π∇u, ∇Π∇v) + κ S((I - Π∇)u, (I - Π∇)v)."""
    return Term(_stiffness, lambda chunk: (stabilizer.on(chunk),), ignores_constants=True, by_shape=True)


def _stiffness(cells: CellValues, stabilization: Stabilization) -> Array:
    return stabilization.stiffness(cells.shapes)


def mass(weight: IntegratedCoefficient) -> Term:
    """(c Π⁰u, Π⁰v), stabilised on I - Π∇."""
    return Term(_mass, lambda chunk: (weight.weight_on(chunk),))


def _mass(cells: CellValues, weight: Weight) -> Array:
    element = cells.shapes.once(PrimalElement)
    projector = element.l2_projector
    if weight.products is None:
        consistency = weight.means[:, None, None] * cells.spread(gram(projector))
    else:
        consistency = cells.spread(projector).mT @ (weight.products @ cells.spread(projector))
    stabilization = cells.spread(gram(element.present[:, :, None] * element.complement))
    return cells.areas[:, None, None] * consistency + mass_share(cells, weight)[:, None, None] * stabilization


def mass_share(cells: CellValues, weight: Weight) -> Array:
    """The weight of the mass term's stabilisation: ∫c, shared out among the cell's unknowns."""
    present = cells.shapes.once(PrimalElement).present
    return weight.means * cells.areas / cells.spread(dot(present, present))


def enhanced_loads(cells: CellValues, source: Array) -> Array:
    """(f, Π⁰_p v) for each basis function v, from the coefficients of f."""
    return cells.apply(cells.shapes.once(PrimalElement).l2_projector.mT, source * cells.areas[:, None])
