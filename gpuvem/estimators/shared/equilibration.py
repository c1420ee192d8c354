"""A conforming, equilibrated flux from patch problems that are driven by residuals alone."""

from gpuvem.backend import Array, namespace
from gpuvem.backend.dense import apply, dot
from gpuvem.element.cell_values import CellValues, Unit
from gpuvem.estimators.shared.strong_residuals import conormals, interior_residual
from gpuvem.estimators.shared.vertex_patches import PatchData, VertexPatches, shared_equally
from gpuvem.methods.primal import PrimalSolution
from gpuvem.space.flux import EdgeValues, Flux, flux_dofs
from gpuvem.space.loop import Chunk
from gpuvem.space.polynomials import PiecewisePolynomial


class Equilibration:
    """σ = Σ_ν δ^ν - κ∇Π∇u, where δ^ν has the jumps φ_ν J and the divergence (Π⁰f + div κ∇Π∇u)/N - c_ν."""

    def __init__(self, u: PrimalSolution) -> None:
        self._u = u
        forward, self._backward = conormals(u)
        self.jumps = forward + self._backward
        self._residual = PiecewisePolynomial.zero(u.loop, -1)

    def flux(self) -> Flux:
        """Seen from each edge's backward side, which takes none of the jump."""
        normal = self._backward + self._patches().solve()
        return Flux(normal, self._u.discretization.load, self._u.stabilizer.mixed_name)

    def energies(self) -> Array:
        """The discrete energy of δ = Σ_ν δ^ν in each cell."""
        loop = self._u.loop
        patches = self._patches()
        conforming = patches.solve()
        result = loop.backend.xp.empty(loop.space.n_cells)

        def measure(chunk: Chunk) -> None:
            on_edges = (EdgeValues.of(loop.space, values, chunk) for values in (conforming, self.jumps))
            mass = patches.masses.of_part(chunk.number)
            result[chunk.rows] = chunk.compute(_correction_energy, mass, *on_edges, self._residual.scalar_on(chunk))

        loop.run(measure, patches.parts)
        return result

    def gauge(self) -> float:
        """The order of magnitude of the squared error, from one jump on each edge."""
        space = self._u.loop.space
        xp = space.backend.xp
        jumps = self.jumps[space.flux_nodes.edge_starts(space.backend.arange(len(space.mesh.edges)))]
        kappa = self._u.loop.kappa
        one, other = space.mesh.edge_cells
        larger = xp.maximum(kappa.take(one).scale, kappa.take(xp.where(other < 0, one, other)).scale)
        across = float(((jumps * space.mesh.edge_lengths()) ** 2 / larger).sum()) / space.max_degree**2
        return across + float(self._u.projection.stabilization.sum())

    def _patches(self) -> VertexPatches:
        u = self._u
        value = u.projection.value
        load = u.discretization.load

        def data(chunk: Chunk) -> PatchData:
            residual, shares = chunk.compute(_residual_data, value.scalar_on(chunk), load.scalar_on(chunk))
            self._residual.put(chunk, residual)
            return shares

        return VertexPatches(u, self.jumps, data)


def _residual_data(cells: CellValues, value: Array, source: Array) -> tuple[Array, PatchData]:
    residual = interior_residual(cells, value, source)
    return residual, PatchData(shared_equally(cells, cells.to_local(residual, Unit.SOURCE)))


def _correction_energy(
    cells: CellValues, mass: Array, conforming: EdgeValues, jumps: EdgeValues, residual: Array
) -> Array:
    outward = conforming.outward(cells) + jumps.on_forward_sides(cells)
    dofs = cells.to_physical(flux_dofs(cells, outward, residual), Unit.FLUX)
    return namespace(dofs).maximum(dot(apply(mass, dofs), dofs), 0.0)
