"""The residuals of Π∇u: inside the cells, and across the edges."""

from gpuvem.backend import Array, namespace
from gpuvem.element.boundary import gauss_nodes
from gpuvem.element.cell_values import CellValues, Unit
from gpuvem.element.mixed import MixedElement
from gpuvem.element.primal import PrimalElement
from gpuvem.element.shapes import Shapes
from gpuvem.methods.primal import PrimalSolution
from gpuvem.space.flux import nodes_on_side
from gpuvem.space.loop import Chunk


def divergence(cells: CellValues, value: Array) -> Array:
    """div κ∇Π∇u in the basis of P_{p-2}, from the coefficients of Π∇u."""
    laplacian = cells.shapes.once(PrimalElement).calculus.laplacian
    return cells.to_physical(cells.apply(laplacian.mT, value[:, 1:]) * cells.kappa.scale[:, None], Unit.SOURCE)


def interior_residual(cells: CellValues, value: Array, source: Array) -> Array:
    """`source` + div κ∇Π∇u, in the basis of `source`."""
    if cells.degree == 1:
        return source
    own = divergence(cells, value)
    n_basis = own.shape[1]
    return namespace(own).concat([source[:, :n_basis] + own, source[:, n_basis:]], axis=1)


def gradient_products(cells: CellValues, stabilization: str, value: Array) -> Array:
    """(∇Π∇u, τ) for each basis function τ of the mixed element, `(cells, dofs)`."""
    products = cells.shapes.once(MixedElement, stabilization).products
    varying = value[:, 1:]  # the constant has no gradient
    return cells.apply(products[:, : varying.shape[1], :].mT, varying)


def outward_conormal(cells: CellValues, gradient: Array) -> Array:
    """n·κ∇Π∇u at the Gauss nodes, from the coefficients of ∇Π∇u."""
    flux = namespace(gradient).concat(cells.kappa.times(gradient[:, 0, :], gradient[:, 1, :]), axis=1)
    return cells.apply(cells.shapes.once(_normal_components), flux)


def _normal_components(shapes: Shapes) -> Array:
    """From a vector in P_{p-1} to its normal component at the Gauss nodes, `(cells, nodes, vector)`."""
    nodes = shapes.once(gauss_nodes)
    values = shapes.basis(shapes.degree).values(nodes.x, nodes.y, shapes.degree - 1) / nodes.divisors[:, None, :]
    components = [values * nodes.normal_x[:, None, :], values * nodes.normal_y[:, None, :]]
    return namespace(values).concat(components, axis=1).mT


def conormals(u: PrimalSolution) -> tuple[Array, Array]:
    """The outward n·κ∇Π∇u at each Gauss node, from its forward and from its backward side. Their sum is the jump J.

    Beyond the boundary stands -g_N, or on a Dirichlet edge what makes J vanish.
    """
    space = u.loop.space
    xp = space.backend.xp
    gradient = u.projection.gradient
    nodes, present = space.flux_nodes.of_boundary()
    forward, backward = xp.zeros((2, space.flux_nodes.size + 1))

    def store(chunk: Chunk) -> None:
        values = chunk.compute(outward_conormal, gradient.on(chunk))
        forward[nodes_on_side(space, chunk, forward=True)] = values
        backward[nodes_on_side(space, chunk, forward=False)] = values

    u.loop.run(store)
    conditions = u.discretization.conditions
    beyond = xp.where(conditions.boundary.is_dirichlet[:, None], forward[nodes], conditions.neumann)
    backward[nodes[present]] = -beyond[present]
    return forward[:-1], backward[:-1]
