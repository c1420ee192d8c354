"""The patch estimator driven by residuals alone, which is efficient at every degree."""

from gpuvem.backend import Array
from gpuvem.discretization.batches import Chunk
from gpuvem.discretization.flux import Flux
from gpuvem.discretization.primal import Solution
from gpuvem.discretization.skeleton import Skeleton
from gpuvem.estimators.hypercircle import distance_to_flux
from gpuvem.estimators.patches import PatchData, Patches, shared_equally
from gpuvem.estimators.residuals import conormals, divergence


def patch_residual(u: Solution) -> Array:
    return distance_to_flux(u, equilibrated_flux(u))


def equilibrated_flux(u: Solution) -> Flux:
    """σ = Σ_ν δ^ν - κ∇Π∇u, where δ^ν has the jumps φ_ν J and the divergence (Π⁰f + div κ∇Π∇u)/N - c_ν."""
    skeleton = Skeleton(u._space, flux=True)
    sides = conormals(u, skeleton)

    def data(chunk: Chunk) -> PatchData:
        inside, own = u._load.on(chunk)[1][:, 0] * chunk.size**2, divergence(u, chunk)
        inside[:, : own.shape[1]] += own
        return PatchData(shared_equally(chunk, inside))

    # Seen from an edge's far side, which takes none of the jump.
    return Flux(skeleton, sides[1] + Patches(u, skeleton, sides.sum(axis=0), data).solve(), u._load)
