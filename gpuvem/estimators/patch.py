"""The vertex-patch estimator of Dassi, Gedicke and Mascotto: reliable, but not efficient for p ≥ 2."""

from gpuvem.backend import Array
from gpuvem.backend.dense import dot
from gpuvem.discretization.batches import Chunk
from gpuvem.discretization.flux import Flux
from gpuvem.discretization.primal import Solution
from gpuvem.discretization.skeleton import Skeleton
from gpuvem.element.tables import dimension
from gpuvem.estimators.hypercircle import distance_to_flux
from gpuvem.estimators.patches import PatchData, Patches, shared_equally
from gpuvem.estimators.residuals import gradient_products


def patch(u: Solution) -> Array:
    skeleton, jumps = _neumann_jumps(u)
    normal = jumps + Patches(u, skeleton, jumps, lambda chunk: _data(u, chunk)).solve()
    return distance_to_flux(u, Flux(skeleton, normal, u._load))


def patch_defect(u: Solution) -> float:
    """(Σ_ν ‖κ^-½ Π⁰σ^ν + κ^½ ∇Π∇u / N‖²)^½, which would have to vanish with the error for efficiency."""
    space = u._space
    patches = Patches(u, *_neumann_jumps(u), lambda chunk: _data(u, chunk))
    patches.solve(keep_apart=True)

    def squared(part: int, chunk: Chunk) -> Array:
        element, scale = space.mixed_element(chunk), chunk.kappa.scale[:, None, None]
        divergences = patches.divergences(chunk, _data(u, chunk))
        dofs = space.backend.xp.concat([patches.own_flux(part, chunk), divergences[:, :, 1:]], axis=2)
        potentials = dofs @ chunk.spread(element.projector).mT / scale
        own = shared_equally(chunk, u._projection.value.on(chunk)[1][:, 0, 1:])
        potentials[:, :, : own.shape[2]] += own
        fluxes, gradients = (
            potentials @ chunk.spread(m[:, 1:]) for m in (element.calculus.flux, element.calculus.gradient)
        )
        squares = dot(fluxes, gradients) * scale[:, 0] * chunk.spread(chunk.shapes.areas)[:, None]
        return squares.sum() if chunk.real is None else squares[chunk.real].sum()

    return float(sum(space.run(patches.parts, squared))) ** 0.5


def _neumann_jumps(u: Solution) -> tuple[Skeleton, Array]:
    skeleton, conditions = Skeleton(u._space, flux=True), u._setting.conditions
    nodes, real = skeleton.of_boundary(conditions)
    jumps = u._space.backend.xp.zeros(skeleton.size)
    jumps[nodes[real]] = -conditions.neumann[real]
    return skeleton, jumps


def _data(u: Solution, chunk: Chunk) -> PatchData:
    """div σ^ν = Π⁰(f/N - κ∇Π∇φ_ν·∇Π∇u) and ℓ(τ) = (∇Π∇u, τ)/N."""
    shapes, degree = chunk.shapes, chunk.batch.degree
    primal, mixed, lower = (u._space.primal_element(chunk), u._space.mixed_element(chunk), dimension(degree - 1))
    rule = shapes.rule(max(degree, (3 * degree - 2) // 2))
    basis = shapes.basis(degree).values(rule.x, rule.y, degree - 1)
    hat_fluxes = chunk.spread(primal.hats @ primal.projector.mT @ primal.calculus.flux)
    moments = chunk.spread(basis * (rule.weights / shapes.areas[:, None])[:, None, :]).mT
    basis = chunk.spread(basis)
    gradient = u._projection.gradient.on(chunk)[1] @ basis * (chunk.size * chunk.kappa.scale[:, None])[:, :, None]
    products = hat_fluxes[:, :, :lower] @ basis * gradient[:, :1] + hat_fluxes[:, :, lower:] @ basis * gradient[:, 1:]
    divergence = shared_equally(chunk, u._load.on(chunk)[1][:, 0] * chunk.size**2) - products @ moments
    return PatchData(divergence, shared_equally(chunk, gradient_products(u, chunk)[:, : mixed.n_nodes]))
