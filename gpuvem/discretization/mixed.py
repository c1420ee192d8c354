"""The mixed method, hybridised: a multiplier on each edge stands for u, and the cells are eliminated."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from gpuvem._lazy import lazy
from gpuvem._timing import phase
from gpuvem.backend import Array
from gpuvem.backend.dense import apply, dot, total
from gpuvem.discretization.batches import Chunk, spread
from gpuvem.discretization.flux import Flux
from gpuvem.discretization.polynomials import PiecewisePolynomial
from gpuvem.discretization.problem import Problem
from gpuvem.discretization.result import Result
from gpuvem.discretization.setting import Setting
from gpuvem.discretization.skeleton import Skeleton
from gpuvem.discretization.space import Options
from gpuvem.discretization.system import SkeletonSystem
from gpuvem.linalg.solve import Report
from gpuvem.mesh.mesh import Mesh

#: A further term ℓ(τ) beside a(σ, τ), for each basis function τ of a chunk's mixed elements.
Force = Callable[[Chunk], Array]


def solve_mixed(
    mesh: Mesh,
    problem: Problem,
    degree: Any = 1,
    *,
    stabilization: str = "drecipe",
    basis: str = "orthonormal",
    solver: str = "auto",
    solver_tol: float | None = None,
    backend: str = "auto",
) -> "MixedSolution":
    """Solve for the flux σ = -κ∇u with mixed virtual elements. The options are those of `solve`."""
    options = Options(stabilization, basis, solver, solver_tol)
    return solve_hybridized(Setting.checked(mesh, problem, degree, options, backend))


@dataclass(frozen=True)
class _Recovery:
    """A chunk's outward flux is `particular` - κ · `response` · multipliers."""

    response: Array  # one a shape
    which: Array | None
    particular: Array


class MixedAssembly:
    """The multipliers' system, and what it takes to recover the flux from its solution."""

    def __init__(self, setting: Setting, load: PiecewisePolynomial | None = None, force: Force | None = None) -> None:
        self._setting, self._given_load, self._force = setting, load, force
        self._space = space = setting.space
        self.skeleton, self._parts = Skeleton(space, flux=True), space.parts(flux=True)
        self.system = SkeletonSystem(self.skeleton, setting, self._parts)
        self._load = load or PiecewisePolynomial.zero(space, -1)
        with phase("local matrices"):
            self._recoveries = space.run(self._parts, self._hybridize)

    def _hybridize(self, part: int, chunk: Chunk) -> _Recovery:
        element = self._space.mixed_element(chunk)
        hybridized, weights, split = element.hybridized, element.nodes.weights, element.n_nodes
        if self._given_load is None:
            self._load.put(chunk, self._setting.load(chunk, chunk.batch.degree + 1))
        divergence = self._load.on(chunk)[1][:, 0] * chunk.size**2
        particular = chunk.spread(hybridized.outflow * chunk.shapes.areas[:, None]) * divergence[:, :1]
        if element.n_divergence:
            coupling = chunk.apply(element.mass[:, :split, split:], divergence[:, 1:])
            particular -= chunk.apply(hybridized.response, coupling)
        if self._force is not None:
            particular -= chunk.apply(hybridized.response, self._force(chunk)[:, :split]) * chunk.kappa.scale[:, None]
        response = hybridized.response * weights[:, None, :]
        self.system.put(part, chunk, weights[:, :, None] * response, chunk.spread(weights) * particular)
        return _Recovery(response, chunk.sharing, particular)

    def recover(self, multipliers: Array) -> Flux:
        flux = Flux(self.skeleton, self._space.backend.xp.empty(self.skeleton.size), self._load)

        def respond(part: int, chunk: Chunk) -> None:
            kept, own = self._recoveries[part], multipliers[self.skeleton.of_chunk(chunk)]
            response = apply(spread(kept.response, kept.which), own - own[:, :1])
            flux.put(chunk, kept.particular - chunk.kappa.scale[:, None] * response)

        with phase("recovery"):
            self._space.run(self._parts, respond)
        return flux


def solve_hybridized(
    setting: Setting, load: PiecewisePolynomial | None = None, force: Force | None = None
) -> "MixedSolution":
    """`load` is the projection of the source, if a primal solve has made it already."""
    with setting.space.backend.running(f"solving the mixed problem on {setting.space.n_cells:,} cells"):
        assembly = MixedAssembly(setting, load, force)
        multipliers, report = assembly.system.solve()
        return MixedSolution(setting, assembly.recover(multipliers), multipliers, report, force)


class MixedSolution(Result):
    """A mixed solution, as `solve_mixed` returns it. Inside a cell the flux is seen through Π⁰σ."""

    def __init__(self, setting: Setting, flux: Flux, multipliers: Array, report: Report, force: Force | None) -> None:
        super().__init__(setting, report)
        self._flux, self._multipliers, self._force = flux, multipliers, force

    @property
    def n_dofs(self) -> int:
        """Of flux and pressure: p_e + 1 an edge, and p(p + 1) - 1 a cell."""
        degrees = self._space.degrees
        return self._flux.skeleton.size + int((degrees * (degrees + 1) - 1).sum())

    def flux(self, x: Any, y: Any) -> tuple[Array, Array]:
        """Π⁰σ at the points; NaN outside the mesh. Calling the solution does the same."""
        along_x, along_y = self._flux.projection[0].times_minus_kappa()(x, y)
        return along_x, along_y

    __call__ = flux

    def divergence(self, x: Any, y: Any) -> Array:
        """div σ at the points, which is Π⁰_{p-1} f; NaN outside the mesh."""
        return self._flux.divergence(x, y)[0]

    def pressure(self, x: Any, y: Any) -> Array:
        """The approximation of u, of degree p - 1 in each cell; NaN outside the mesh."""
        return self._pressure(x, y)[0]

    def flux_error(self) -> float:
        """‖κ^-½ (σ - Π⁰σ_n)‖."""
        self._exact()
        return self._gradient_error(self._flux.projection[0])

    def boundary_flux(self, name: str | None = None) -> float:
        """The outward flux ∫ n·σ through the named boundary, or through all of it."""
        conditions = self._setting.conditions
        nodes, _ = self._flux.skeleton.of_boundary(conditions)
        flows = dot(self._flux.normal[nodes], conditions.weights)
        return float((flows if name is None else flows * self._space.mesh.named_boundary(name)).sum())

    def _fields(self) -> dict[str, PiecewisePolynomial]:
        return {"u": self._pressure, "flux": self._flux.projection[0].times_minus_kappa()}

    @lazy
    def _pressure(self) -> PiecewisePolynomial:
        """From a(σ, τ) - (u, div τ) + ∮ λ n·τ = 0 in each cell."""
        space, floating = self._space, self._setting.floating
        pressure, level = PiecewisePolynomial.zero(space, -1), self._setting.conditions.level

        def recover(_: int, chunk: Chunk) -> None:
            element = space.mixed_element(chunk)
            weights, split = chunk.spread(element.nodes.weights), element.n_nodes
            forces = chunk.apply(element.mass, self._flux.local(chunk)) / chunk.kappa.scale[:, None]
            if self._force is not None:
                forces += self._force(chunk)
            multipliers = self._multipliers[self._flux.skeleton.of_chunk(chunk)]
            mean = (total(forces[:, :split]) + dot(weights, multipliers)) / total(weights) + level
            rest = forces[:, split:] / chunk.spread(chunk.shapes.areas)[:, None]
            pressure.put(chunk, space.backend.xp.concat([mean[:, None], rest], axis=1))

        with space.backend.running("recovering the pressure"):
            space.run(space.parts(flux=True), recover)
            if floating.any:
                means = floating.means(pressure.coefficients[:, 0, 0] * space.mesh.cells.areas)
                pressure.coefficients[:, 0, 0] -= means[floating.cell_pieces]
        return pressure
