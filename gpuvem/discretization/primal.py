"""The primal method, condensed onto the skeleton."""

from dataclasses import dataclass
from typing import Any

from gpuvem._lazy import lazy
from gpuvem._timing import phase
from gpuvem.backend import Array
from gpuvem.backend.dense import apply, dot
from gpuvem.discretization.batches import Chunk, spread
from gpuvem.discretization.distance import integrated_gaps, squared_distances
from gpuvem.discretization.mixed import MixedSolution, solve_hybridized
from gpuvem.discretization.polynomials import PiecewisePolynomial
from gpuvem.discretization.problem import Problem
from gpuvem.discretization.result import Result
from gpuvem.discretization.rounding import Rounding, rounding_floor
from gpuvem.discretization.setting import Setting
from gpuvem.discretization.skeleton import Skeleton
from gpuvem.discretization.space import Options
from gpuvem.discretization.system import SkeletonSystem
from gpuvem.element.primal import vertex_shares
from gpuvem.element.tables import dimension
from gpuvem.linalg.solve import Report
from gpuvem.mesh.mesh import Mesh


def solve(
    mesh: Mesh,
    problem: Problem,
    degree: Any = 1,
    *,
    stabilization: str = "drecipe",
    basis: str = "orthonormal",
    solver: str = "auto",
    solver_tol: float | None = None,
    backend: str = "auto",
) -> "Solution":
    """Solve with primal virtual elements.

    Parameters
    ----------
    degree : int, or one int a cell
        From 1 to 16.
    stabilization : "drecipe" or "theoretical"
    basis : "orthonormal" or "monomial"
        The polynomials that define the moments inside a cell.
    solver : "auto", "direct" or "multigrid"
    solver_tol : float, optional
        By how much CG reduces the residual. By default 1e-10, or less where the discretisation may be as accurate.
    backend : "auto", "numpy" or "cupy"

    Examples
    --------
    >>> import gpuvem as gv
    >>> u = solve(gv.meshes.square(4), gv.Problem(source=1.0), degree=4)
    >>> print(f"{u(0.5, 0.5):.4f}")
    0.0737
    """
    return solve_primal(
        Setting.checked(mesh, problem, degree, Options(stabilization, basis, solver, solver_tol), backend)
    )


class PrimalAssembly:
    """The condensed system, and what it takes to recover the moments from its solution."""

    def __init__(self, setting: Setting, load: PiecewisePolynomial | None = None) -> None:
        self._setting, self._given_load = setting, load
        self._space = space = setting.space
        self.skeleton, self._parts = Skeleton(space, flux=False), space.parts()
        self.system = SkeletonSystem(self.skeleton, setting, self._parts)
        self.load = load or PiecewisePolynomial.zero(space, -1)
        self._moments = space.backend.xp.zeros((space.n_cells, dimension(space.top - 2)))
        with phase("local matrices"):
            self._extensions = space.run(self._parts, self._condense)

    def _condense(self, part: int, chunk: Chunk) -> tuple[Array, Array | None] | None:
        if self._given_load is None:
            self.load.put(chunk, load := self._setting.load(chunk, chunk.batch.degree))
        else:
            load = self.load.on(chunk)[1][:, 0]
        load = load * (chunk.spread(chunk.shapes.areas)[:, None] * chunk.size**2)
        condensed = self._space.primal_element(chunk).condensed
        if chunk.batch.degree == 1:
            loads = self._space.backend.xp.zeros((len(chunk), chunk.batch.sides * chunk.batch.top))
            loads[:, :: chunk.batch.top] = load * chunk.spread(vertex_shares(chunk.shapes))
            self.system.put(part, chunk, condensed.matrix, loads)
            return None
        load = load[:, : condensed.compliance.shape[1]]
        self.system.put(part, chunk, condensed.matrix, chunk.apply(condensed.extension.mT, load))
        self._moments[chunk.cells, : load.shape[1]] = (
            chunk.apply(condensed.compliance, load) / chunk.kappa.scale[:, None]
        )
        return condensed.extension, chunk.sharing

    def recover(self, values: Array) -> Array:
        """The moments of each cell, `(cells, moments)`."""

        def extend(part: int, chunk: Chunk) -> None:
            if (kept := self._extensions[part]) is not None:
                nodes = values[self.skeleton.of_chunk(chunk)]
                moments = apply(spread(*kept), nodes - nodes[:, :1])
                moments[:, 0] += nodes[:, 0]
                self._moments[chunk.cells, : moments.shape[1]] += moments

        if self._space.top > 1:
            with phase("recovery"):
                self._space.run(self._parts, extend)
        return self._moments


def solve_primal(setting: Setting, load: PiecewisePolynomial | None = None) -> "Solution":
    """`load` replaces the projection of the problem's source."""
    with setting.space.backend.running(f"solving for {setting.space.n_dofs:,} unknowns"):
        assembly = PrimalAssembly(setting, load)
        values, report = assembly.system.solve()
        return Solution(setting, assembly.skeleton, values, assembly.recover(values), assembly.load, report)


@dataclass(frozen=True)
class Projection:
    value: PiecewisePolynomial  # Π∇u
    gradient: PiecewisePolynomial
    stabilization: Array  # S((I - Π∇)u, (I - Π∇)u) of each cell
    offsets: Array  # what was taken off each piece of the mesh to make its mean zero


class Solution(Result):
    """A primal solution, as `solve` returns it. Inside a cell it is seen through its projection Π∇u."""

    def __init__(
        self,
        setting: Setting,
        skeleton: Skeleton,
        values: Array,
        moments: Array,
        load: PiecewisePolynomial,
        report: Report,
    ) -> None:
        super().__init__(setting, report)
        self._skeleton, self._values, self._moments, self._load = skeleton, values, moments, load

    @property
    def n_dofs(self) -> int:
        """All degrees of freedom, those on the boundary and inside cells too."""
        return self._space.n_dofs

    @property
    def vertex_values(self) -> Array:
        """The value at each vertex, on the solution's device."""
        values = self._values[: len(self._space.mesh.cells.points)] + self._setting.conditions.level
        floating = self._setting.floating
        return values - self._projection.offsets[floating.vertex_pieces] if floating.any else values

    def __call__(self, x: Any, y: Any) -> Array:
        """Π∇u at the points; NaN outside the mesh."""
        return self._projection.value(x, y)[0]

    def gradient(self, x: Any, y: Any) -> tuple[Array, Array]:
        """(ux, uy) of Π∇u at the points; NaN outside the mesh."""
        along_x, along_y = self._projection.gradient(x, y)
        return along_x, along_y

    def flux(self, x: Any, y: Any) -> tuple[Array, Array]:
        """-κ∇Π∇u at the points; NaN outside the mesh."""
        along_x, along_y = self._projection.gradient.times_minus_kappa()(x, y)
        return along_x, along_y

    def energy_error(self) -> float:
        """‖κ^½ (∇u - ∇Π∇u_n)‖."""
        self._exact()
        return self._gradient_error(self._projection.gradient)

    def l2_error(self) -> float:
        """‖u - Π∇u_n‖; on a piece of the mesh with no Dirichlet edge, up to a constant."""
        exact, value, floating = self._exact(), self._projection.value, self._setting.floating
        with self._space.backend.running("measuring the error"), phase("errors"):
            if floating.any:
                value = PiecewisePolynomial(self._space, 0, value.coefficients.copy())
                gaps = integrated_gaps(exact._value, value, exact.singularities)
                value.coefficients[:, 0, 0] += floating.means(gaps)[floating.cell_pieces]
            return float(squared_distances(exact._value, value, exact.singularities).sum()) ** 0.5

    def _fields(self) -> dict[str, PiecewisePolynomial]:
        return {"u": self._projection.value, "flux": self._projection.gradient.times_minus_kappa()}

    @lazy
    def _mixed(self) -> MixedSolution:
        return solve_hybridized(self._setting, self._load)

    @lazy
    def _oscillation(self) -> float:
        space = self._space
        if space.problem._source.number is not None:
            return 0.0
        with space.backend.running("measuring the oscillation"), phase("oscillation"):
            weights = (space.mesh.cells.diameters / space.degrees) ** 2 / space.kappa.smallest
            return float(weights @ squared_distances(space.problem._source, self._load)) ** 0.5

    @lazy
    def _rounding(self) -> Rounding:
        return rounding_floor(self._projection.value, self._setting.conditions.level)

    def _local(self, chunk: Chunk) -> tuple[Array, Array]:
        """Each cell's degrees of freedom less a constant, which keeps small differences exact; and the constant."""
        nodes = self._values[self._skeleton.of_chunk(chunk)]
        moments = self._moments[chunk.cells, : dimension(chunk.batch.degree - 2)]
        moments[:, :1] -= nodes[:, :1]
        return self._space.backend.xp.concat([nodes - nodes[:, :1], moments], axis=1), nodes[:, 0]

    @lazy
    def _projection(self) -> Projection:
        space, floating = self._space, self._setting.floating
        value, gradient = PiecewisePolynomial.zero(space, 0), PiecewisePolynomial.zero(space, -1, 2)
        stabilization, level = space.backend.xp.empty(space.n_cells), self._setting.conditions.level

        def project(_: int, chunk: Chunk) -> None:
            element, (dofs, constant) = space.primal_element(chunk), self._local(chunk)
            coefficients, rest = chunk.apply(element.projector, dofs), chunk.apply(element.remainder, dofs)
            stabilization[chunk.cells] = chunk.kappa.scale * dot(rest, rest)
            gradient.put(chunk, chunk.apply(element.calculus.gradient.mT, coefficients) / chunk.size)
            coefficients[:, 0] += constant + level
            value.put(chunk, coefficients)

        with space.backend.running("projecting the solution"), phase("projection"):
            space.run(space.parts(), project)
            offsets = None
            if floating.any:
                offsets = floating.means(value.coefficients[:, 0, 0] * space.mesh.cells.areas)
                value.coefficients[:, 0, 0] -= offsets[floating.cell_pieces]
        return Projection(value, gradient, stabilization, offsets)
