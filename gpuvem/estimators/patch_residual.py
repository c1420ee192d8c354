"""The patch estimator driven by residuals alone, which is efficient at every degree."""

from gpuvem.backend import Array
from gpuvem.backend.dense import apply, dot
from gpuvem.discretization.batches import Chunk
from gpuvem.discretization.flux import Flux, outward_signs
from gpuvem.discretization.polynomials import PiecewisePolynomial
from gpuvem.discretization.primal import Solution
from gpuvem.discretization.skeleton import Skeleton
from gpuvem.estimators.patches import PatchData, Patches, shared_equally
from gpuvem.estimators.residuals import conormals, divergence


def patch_residual(u: Solution) -> Array:
    return Equilibration(u).squared_indicators()


class Equilibration:
    """σ = Σ_ν δ^ν - κ∇Π∇u, where δ^ν has the jumps φ_ν J and the divergence (Π⁰f + div κ∇Π∇u)/N - c_ν."""

    def __init__(self, u: Solution) -> None:
        self._u, self._skeleton = u, Skeleton(u._space, flux=True)
        self._sides = conormals(u, self._skeleton)
        self.jumps = self._sides.sum(axis=0)
        self._inside = PiecewisePolynomial.zero(u._space, -1)

    def flux(self) -> Flux:
        """Seen from an edge's far side, which takes none of the jump."""
        return Flux(self._skeleton, self._sides[1] + self._patches().solve(), self._u._load)

    def squared_indicators(self) -> Array:
        """κ∇Π∇u is a polynomial flux, so η_K² is the discrete energy of δ = Σ_ν δ^ν, plus S̃((I - Π∇)u)."""
        patches, space = self._patches(), self._u._space
        conforming, squares = patches.solve(), self._u._projection.stabilization.copy()

        def add(part: int, chunk: Chunk) -> None:
            nodes, signs = self._skeleton.of_chunk(chunk), outward_signs(chunk)
            outward = signs * conforming[nodes] + (signs > 0) * self.jumps[nodes]
            dofs = space.backend.xp.concat([outward, self._inside.on(chunk)[1][:, 0, 1:] / chunk.size], axis=1)
            squares[chunk.cells] += space.backend.xp.maximum(dot(apply(patches.mass(part), dofs), dofs), 0)

        space.run(patches.parts, add)
        return squares

    def gauge(self) -> float:
        """The order of magnitude of the squared error, from one jump on each edge."""
        space = self._u._space
        jumps = self.jumps[self._skeleton.edge_starts(space.backend.arange(len(space.mesh.edges)))]
        across = float(((jumps * space.mesh.edge_lengths()) ** 2).sum()) / (space.top**2 * space.kappa.extremes[1])
        return across + float(self._u._projection.stabilization.sum())

    def _patches(self) -> Patches:
        return Patches(self._u, self._skeleton, self.jumps, self._data)

    def _data(self, chunk: Chunk) -> PatchData:
        inside, own = self._u._load.on(chunk)[1][:, 0] * chunk.size**2, divergence(self._u, chunk)
        inside[:, : own.shape[1]] += own
        self._inside.put(chunk, inside)
        return PatchData(shared_equally(chunk, inside))
