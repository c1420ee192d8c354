"""The residuals of Π∇u: inside the cells, and across the edges."""

from gpuvem.backend import Array, namespace
from gpuvem.discretization.batches import Chunk
from gpuvem.discretization.flux import outward_signs
from gpuvem.discretization.primal import Solution
from gpuvem.discretization.skeleton import Skeleton
from gpuvem.element.boundary import gauss_nodes
from gpuvem.element.shapes import Shapes


def divergence(u: Solution, chunk: Chunk) -> Array:
    """div κ∇Π∇u in local coordinates and the basis of P_{p-2}, `(cells, basis)`."""
    coefficients = u._projection.value.on(chunk)[1][:, 0, 1:]
    if chunk.batch.degree == 1:
        return coefficients[:, :0]
    return chunk.kappa.scale[:, None] * chunk.apply(u._space.primal_element(chunk).calculus.laplacian.mT, coefficients)


def gradient_products(u: Solution, chunk: Chunk) -> Array:
    """(∇Π∇u, τ) for each basis function τ of the mixed element, `(cells, dofs)`."""
    coefficients = u._projection.value.on(chunk)[1][:, 0, 1:]
    return chunk.apply(u._space.mixed_element(chunk).products[:, : coefficients.shape[1]].mT, coefficients)


def outward_conormal(u: Solution, chunk: Chunk) -> Array:
    """n·κ∇Π∇u at the Gauss nodes, in local coordinates."""
    gradient = u._projection.gradient.on(chunk)[1]
    flux = u._space.backend.xp.concat(chunk.kappa.times(gradient[:, 0], gradient[:, 1]), axis=1)
    return chunk.apply(chunk.shapes.once(_normal_components), flux) * chunk.size


def _normal_components(shapes: Shapes) -> Array:
    """From a vector in P_{p-1} to its normal component at the Gauss nodes, `(cells, nodes, vector)`."""
    nodes = shapes.once(gauss_nodes)
    values = shapes.basis(shapes.degree).values(nodes.x, nodes.y, shapes.degree - 1)
    values /= (nodes.weights + (1 - nodes.real))[:, None]
    return namespace(values).concat([values * nodes.normal_x[:, None], values * nodes.normal_y[:, None]], axis=1).mT


def conormals(u: Solution, skeleton: Skeleton) -> Array:
    """The outward n·κ∇Π∇u at each Gauss node from either side, `(2, nodes)`; their sum is the jump J.

    Beyond the boundary stands -g_N, or on a Dirichlet edge what makes J vanish.
    """
    space, conditions = u._space, u._setting.conditions
    sides = space.backend.xp.zeros((2, skeleton.size))

    def store(_: int, chunk: Chunk) -> None:
        nodes, signs, values = (skeleton.of_chunk(chunk), outward_signs(chunk), outward_conormal(u, chunk) / chunk.size)
        for side, chosen in enumerate((signs > 0, signs < 0)):
            sides[side, nodes[chosen]] = values[chosen]

    space.run(space.parts(), store)
    nodes, real = skeleton.of_boundary(conditions)
    beyond = space.backend.xp.where(conditions.is_dirichlet[:, None], sides[0, nodes], conditions.neumann)
    sides[1, nodes[real]] = -beyond[real]
    return sides
