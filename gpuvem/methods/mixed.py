"""The mixed method, hybridised: a multiplier on each edge stands for u, and the cells are eliminated."""

from collections.abc import Callable
from dataclasses import dataclass

from gpuvem._lazy import lazy
from gpuvem._timing import phase
from gpuvem.backend import Array, namespace
from gpuvem.backend.dense import dot, total
from gpuvem.element.boundary import Calculus, gauss_nodes
from gpuvem.element.cell_values import CellValues, Unit
from gpuvem.element.mixed import MixedElement
from gpuvem.linalg.local import LocalMatrices
from gpuvem.linalg.solve import Report
from gpuvem.linalg.two_terms import TwoTerms
from gpuvem.methods.discretization import Discretization
from gpuvem.methods.system import FROM_ZERO, LocalSystem, SkeletonSystem, Start
from gpuvem.space.flux import EdgeValues, Flux, flux_dofs, nodes_on_side
from gpuvem.space.loop import Chunk
from gpuvem.space.polynomials import PiecewisePolynomial

#: A further term ℓ(τ) beside a(σ, τ), for each basis function τ of a chunk's mixed elements.
Force = Callable[[Chunk], Array | None]


def _no_force(chunk: Chunk) -> None:
    return None


@dataclass(frozen=True, eq=False)
class HybridSolution:
    discretization: Discretization
    flux: Flux
    multipliers: TwoTerms  # less the discretisation's offset
    report: Report
    force: Force

    def boundary_flows(self) -> Array:
        """∫ n·σ over each boundary edge."""
        nodes, _ = self.discretization.space.flux_nodes.of_boundary()
        return dot(self.flux.normal[nodes], self.discretization.conditions.weights)

    def potential(self) -> PiecewisePolynomial:
        """The polynomial of degree p + 1 with the flux Π⁰σ and the multipliers' mean, which is very close to u."""
        loop = self.discretization.loop
        potential = PiecewisePolynomial.zero(loop, 1)
        gradient = self.flux.projection.gradient

        def integrate(chunk: Chunk) -> None:
            multipliers = chunk.engine.gather(self.multipliers.leading, loop.space.flux_nodes.of(chunk))
            potential.put(chunk, chunk.compute(_potential, gradient.on(chunk), multipliers))

        loop.run(integrate, loop.parts(flux=True))
        potential.means[...] += self.discretization.offset
        return potential

    @lazy
    def pressure(self) -> PiecewisePolynomial:
        discretization = self.discretization
        loop = discretization.loop
        pressure = PiecewisePolynomial.zero(loop, -1)

        def recover(chunk: Chunk) -> None:
            flux = self.flux.stabilization, self.flux.on(chunk), self.flux.divergence.scalar_on(chunk)
            multipliers = chunk.engine.gather(self.multipliers.leading, loop.space.flux_nodes.of(chunk))
            pressure.put(chunk, chunk.compute(_recover_pressure, *flux, multipliers, self.force(chunk)))

        with loop.backend.running("recovering the pressure"):
            loop.run(recover, loop.parts(flux=True))
            pressure.means[...] += discretization.offset
            if (pure_neumann := discretization.pure_neumann).any:
                pressure.means[...] -= pure_neumann.means(pressure.integrals())[pure_neumann.of_cells]
        return pressure


def solve_hybridized(
    discretization: Discretization, force: Force = _no_force, start: Start = FROM_ZERO
) -> HybridSolution:
    with discretization.backend.running(f"solving the mixed problem on {discretization.space.n_cells:,} cells"):
        assembly = MixedAssembly(discretization, force)
        multipliers, report = assembly.system.solve(start)
        return HybridSolution(discretization, assembly.flux(multipliers), multipliers, report, force)


class MixedAssembly:
    """The multipliers' system, whose equations say that the flux is continuous."""

    def __init__(self, discretization: Discretization, force: Force = _no_force) -> None:
        self._discretization = discretization
        self._stabilization = discretization.stabilizer.mixed_name
        self._parts = discretization.loop.parts(flux=True, samples=False)
        numbering = discretization.space.flux_nodes
        load = discretization.load

        def hybridize(chunk: Chunk) -> LocalSystem:
            local = chunk.compute(_hybridize, self._stabilization, load.scalar_on(chunk), force(chunk))
            return LocalSystem.checked(chunk, numbering, *local)

        with phase("local matrices"):
            self._cells = discretization.loop.run(hybridize, self._parts)
        self.system = SkeletonSystem(discretization, numbering, self._parts, self._cells)

    def flux(self, multipliers: TwoTerms) -> Flux:
        space = self._discretization.space
        normal = space.backend.xp.empty(space.flux_nodes.size + 1)

        def recover(chunk: Chunk) -> None:
            local = self._cells[chunk.number]
            own = multipliers.gathered(chunk.engine, local.block.nodes)
            outward = chunk.compute(_recover_flux, local.block.matrices, local.loads, own)
            normal[nodes_on_side(space, chunk, forward=True)] = outward

        with phase("recovery"):
            self._discretization.loop.run(recover, self._parts)
        return Flux(normal[:-1], self._discretization.load, self._stabilization)


def _hybridize(
    cells: CellValues, stabilization: str, source: Array, force: Array | None
) -> tuple[LocalMatrices, Array]:
    """The flow through each node's share of the boundary is loads - matrices · multipliers."""
    element = cells.shapes.once(MixedElement, stabilization)
    hybridized = element.hybridized
    n_nodes = element.n_nodes
    weights = element.nodes.weights
    kappa = cells.kappa.scale[:, None]

    # The flux where the multipliers vanish: it carries off the source, against the forces on it.
    divergence = cells.to_local(source, Unit.SOURCE)
    outward = cells.spread(hybridized.outflow * cells.shapes.areas[:, None]) * divergence[:, :1]
    if element.n_divergence:
        coupling = cells.apply(element.mass[:, :n_nodes, n_nodes:], divergence[:, 1:])
        outward -= cells.apply(hybridized.response, coupling)
    if force is not None:
        outward -= kappa * cells.apply(hybridized.response, force[:, :n_nodes])

    matrices = cells.spread(weights[:, :, None] * hybridized.response * weights[:, None, :]) * kappa[:, :, None]
    return LocalMatrices.of(matrices), cells.spread(weights) * outward


def _recover_flux(cells: CellValues, matrices: LocalMatrices, loads: Array, multipliers: TwoTerms) -> Array:
    weights = cells.spread(cells.shapes.once(gauss_nodes).divisors)
    return cells.to_physical((loads - matrices.times(multipliers)) / weights, Unit.FLUX)


def _potential(cells: CellValues, gradient: Array, multipliers: Array) -> Array:
    xp = namespace(gradient)
    nodes = cells.shapes.once(gauss_nodes)
    calculus = Calculus(cells.shapes, nodes, cells.degree + 1)
    gradient = cells.to_local(xp.reshape(gradient, (len(cells), -1)), Unit.FLUX)
    products = cells.apply(calculus.areas * calculus.flux[:, 1:, :], gradient)
    varying = cells.apply(calculus.energy_basis.mT, cells.apply(calculus.energy_basis, products))
    weights = cells.spread(nodes.weights)
    mean = dot(multipliers - cells.apply(calculus.values[:, 1:, :].mT, varying), weights) / total(weights)
    return xp.concat([mean[:, None], varying], axis=1)


def _recover_pressure(
    cells: CellValues,
    stabilization: str,
    normal: EdgeValues,
    divergence: Array,
    multipliers: Array,
    force: Array | None,
) -> Array:
    """From a(σ, τ) - (u, div τ) + ∮ λ n·τ = 0 in each cell."""
    element = cells.shapes.once(MixedElement, stabilization)
    weights = cells.spread(element.nodes.weights)
    forces = cells.apply(element.mass, flux_dofs(cells, normal.outward(cells), divergence)) / cells.kappa.scale[:, None]
    if force is not None:
        forces += force
    # τ with n·τ = 1 gives the mean, and each τ of the divergence one higher coefficient.
    mean = (total(forces[:, : element.n_nodes]) + dot(weights, multipliers)) / total(weights)
    higher = forces[:, element.n_nodes :] / cells.spread(cells.shapes.areas)[:, None]
    return namespace(mean).concat([mean[:, None], higher], axis=1)
