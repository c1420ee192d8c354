"""The terms of the equation: each is a function from cell values to local matrices, and knows nothing of assembly."""

from collections.abc import Callable
from typing import NamedTuple

from gpuvem.backend import Array, namespace
from gpuvem.backend.dense import dot, gram
from gpuvem.element.cell_values import CellValues, Unit
from gpuvem.element.primal import PrimalElement
from gpuvem.element.stabilization import Stabilization
from gpuvem.problem.fields import Field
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


def diffusion(stabilizer: Stabilizer) -> Term:
    """(κ∇Π∇u, ∇Π∇v) + κ S((I - Π∇)u, (I - Π∇)v)."""
    return Term(_stiffness, lambda chunk: (stabilizer.on(chunk),), ignores_constants=True, by_shape=True)


def _stiffness(cells: CellValues, stabilization: Stabilization) -> Array:
    return stabilization.stiffness(cells.shapes)


def mass(weight: Field) -> Term:
    """(c Π⁰u, Π⁰v), stabilised on I - Π∇ with the weight ∫c shared out among the cell's unknowns."""
    return Term(_mass, lambda chunk: (chunk.evaluate(weight, chunk.degree + 1),))


def _mass(cells: CellValues, weight: Array) -> Array:
    xp = namespace(weight)
    shapes = cells.shapes
    element = shapes.once(PrimalElement)
    rule_degree = shapes.degree + 1
    measure = weight * cells.spread(shapes.rule(rule_degree).weights)
    basis = cells.spread(shapes.basis_at_rule(shapes.degree, rule_degree))
    projector = cells.spread(element.l2_projector)
    consistency = projector.mT @ ((basis * measure[:, None, :]) @ basis.mT) @ projector

    share = xp.sum(measure, axis=1) / cells.spread(dot(element.present, element.present))
    stabilization = cells.spread(gram(element.present[:, :, None] * element.complement))
    return cells.to_physical(consistency + share[:, None, None] * stabilization, Unit.AREA)
