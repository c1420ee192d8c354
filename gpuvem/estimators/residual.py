"""The residual estimator."""

from gpuvem.backend import Array
from gpuvem.backend.dense import dot
from gpuvem.discretization.batches import Chunk
from gpuvem.discretization.flux import edge_cells
from gpuvem.discretization.primal import Solution
from gpuvem.discretization.skeleton import Skeleton
from gpuvem.element.boundary import gauss_nodes
from gpuvem.element.tables import dimension
from gpuvem.estimators.residuals import conormals, divergence


def residual(u: Solution) -> Array:
    """η_K² = h²/(p²κ) ‖div κ∇Π∇u + Π⁰f‖² + ½ Σ_e h/(p κ_e) ‖J‖²_e + S̃((I - Π∇)u); κ_e is the larger κ beside e."""
    space, xp = u._space, u._space.backend.xp
    skeleton = Skeleton(space, flux=True)
    jumps = conormals(u, skeleton).sum(axis=0)
    kappa = xp.broadcast_to(space.kappa.scale, (space.n_cells,))
    beside = edge_cells(space.mesh)
    edge_kappa = xp.maximum(kappa[beside[0]], kappa[xp.where(beside[1] < 0, beside[0], beside[1])])
    squares = u._projection.stabilization.copy()

    def add(_: int, chunk: Chunk) -> None:
        shapes, degree = chunk.shapes, chunk.batch.degree
        inside = u._load.on(chunk)[1][:, 0, : dimension(max(degree - 2, 0))] * chunk.size**2
        if degree > 1:
            inside += divergence(u, chunk)
        across = (jumps[skeleton.of_chunk(chunk)] * chunk.size) ** 2
        across /= xp.repeat(edge_kappa[chunk.edges], chunk.batch.top + 1, axis=1)
        length = chunk.spread(shapes.diameters) / degree
        squares[chunk.cells] += length**2 * chunk.spread(shapes.areas) * dot(inside, inside) / chunk.kappa.scale
        squares[chunk.cells] += length / 2 * dot(across, chunk.spread(shapes.once(gauss_nodes).weights))

    space.run(space.parts(), add)
    return squares
