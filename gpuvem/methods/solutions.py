"""The solutions that users hold."""

from typing import Any

import numpy as np

from gpuvem._errors import GpuvemError
from gpuvem._facade import Facade, inner, wrap
from gpuvem._lazy import lazy
from gpuvem.backend import Array, to_numpy
from gpuvem.linalg.solve import Report
from gpuvem.mesh.mesh import Mesh
from gpuvem.methods.mixed import HybridSolution
from gpuvem.methods.primal import PrimalSolution
from gpuvem.methods.user_space import Function, describe
from gpuvem.problem.problem import Problem
from gpuvem.space.polynomials import PiecewisePolynomial
from gpuvem.space.space import VirtualSpace


class Solution(Function):
    """A primal solution, as `solve` returns it. Inside a cell it is seen through its projection Π∇u."""

    _inner: PrimalSolution

    @property
    def problem(self) -> Problem:
        """What was solved."""
        return self._inner.discretization.problem

    @property
    def report(self) -> Report:
        """How it was solved; `help(u.report)` explains the fields."""
        return self._inner.report

    def flux(self, x: Any, y: Any) -> tuple[Array, Array]:
        """-κ∇Π∇u at the points; NaN outside the mesh.

        Parameters
        ----------
        x, y : numbers, or arrays that broadcast together
        """
        along_x, along_y = self._inner.projection.gradient.times_minus_kappa()(x, y)
        return along_x, along_y

    def energy_error(self) -> float:
        """‖κ^½ (∇u - ∇Π∇u_n)‖."""
        return self._inner.discretization.gradient_errors([self._inner.projection.gradient])[0]

    def l2_error(self) -> float:
        """‖u - Π∇u_n‖; on a piece of the mesh with no Dirichlet edge, up to a constant."""
        return self._inner.l2_error()

    def __repr__(self) -> str:
        return _summary("Solution", self._inner.loop.space, self.report)


class MixedSolution(Facade[HybridSolution]):
    """A mixed solution, as `solve_mixed` returns it. Inside a cell the flux is seen through Π⁰σ."""

    @lazy
    def mesh(self) -> Mesh:
        """The mesh that it was solved on."""
        return wrap(Mesh, self._inner.discretization.space.mesh)

    @property
    def problem(self) -> Problem:
        """What was solved."""
        return self._inner.discretization.problem

    @property
    def degrees(self) -> np.ndarray:
        """The degree of each cell."""
        return to_numpy(self._inner.discretization.space.degrees).copy()

    @property
    def report(self) -> Report:
        """How it was solved, as for a `Solution`."""
        return self._inner.report

    @property
    def n_dofs(self) -> int:
        """Of flux and pressure: p_e + 1 an edge, and p(p + 1) - 1 a cell."""
        space = self._inner.discretization.space
        return space.flux_nodes.size + int((space.degrees * (space.degrees + 1) - 1).sum())

    def flux(self, x: Any, y: Any) -> tuple[Array, Array]:
        """Π⁰σ at the points; NaN outside the mesh. Calling the solution does the same.

        Parameters
        ----------
        x, y : numbers, or arrays that broadcast together
        """
        along_x, along_y = self._inner.flux.projection.gradient.times_minus_kappa()(x, y)
        return along_x, along_y

    __call__ = flux

    def divergence(self, x: Any, y: Any) -> Array:
        """div σ at the points, which is Π⁰_{p-1} f; NaN outside the mesh.

        Parameters
        ----------
        x, y : numbers, or arrays that broadcast together
        """
        return self._inner.flux.divergence(x, y)[0]

    def pressure(self, x: Any, y: Any) -> Array:
        """The approximation of u, of degree p - 1 in each cell; NaN outside the mesh.

        Parameters
        ----------
        x, y : numbers, or arrays that broadcast together
        """
        return self._inner.pressure(x, y)[0]

    def flux_error(self) -> float:
        """‖κ^-½ (σ - Π⁰σ_n)‖."""
        return self._inner.discretization.gradient_errors([self._inner.flux.projection.gradient])[0]

    def boundary_flux(self, name: str | None = None) -> float:
        """The outward flux ∫ n·σ through a boundary.

        Parameters
        ----------
        name : str, optional
            One of the mesh's boundaries. By default all of the boundary is meant.
        """
        flows = self._inner.boundary_flows()
        if name is not None:
            flows = flows * self._inner.discretization.space.mesh.named_boundary(name)
        return float(flows.sum())

    def __repr__(self) -> str:
        return _summary("MixedSolution", self._inner.discretization.space, self.report)


def _summary(kind: str, space: VirtualSpace, report: Report) -> str:
    how = "directly" if report.solver == "direct" else f"in {report.iterations} CG iterations"
    return f"<{kind}: {describe(space)}, {space.n_dofs:,} primal unknowns, solved {how} on {report.device}>"


def primal_of(u: Solution) -> PrimalSolution:
    solution = inner(u)
    if not isinstance(solution, PrimalSolution):
        raise GpuvemError(f"u must be a gpuvem Solution, not {type(u).__name__}")
    return solution


def mixed_of(u: Solution) -> MixedSolution:
    """The mixed solution of the same problem, which the hypercircle estimator shares."""
    return wrap(MixedSolution, primal_of(u).mixed)


def fields_of(result: Function | MixedSolution) -> dict[str, PiecewisePolynomial]:
    """What pictures and exports show. A function that solves no problem has the flux of κ = 1."""
    if isinstance(result, MixedSolution):
        mixed = inner(result)
        return {"u": mixed.pressure, "flux": mixed.flux.projection.gradient.times_minus_kappa()}
    projection = inner(result).projection
    return {"u": projection.value, "flux": projection.gradient.times_minus_kappa()}
