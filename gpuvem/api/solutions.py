"""The solutions that users hold."""

import math
from functools import partial
from typing import Any

import numpy as np

from gpuvem._errors import GpuvemError
from gpuvem._facade import Facade, inner, wrap
from gpuvem._lazy import lazy
from gpuvem._notebook import with_picture
from gpuvem.api.space import Function, describe
from gpuvem.backend import Array, to_numpy
from gpuvem.integration.distance import error_norms
from gpuvem.mesh.curved.true_shape import straight_polylines
from gpuvem.mesh.data import as_name
from gpuvem.mesh.mesh import Mesh
from gpuvem.mesh.sections import check_no_gaps, oriented_curve, oriented_polyline, unit_vector
from gpuvem.methods.mixed import HybridSolution
from gpuvem.methods.primal import PrimalSolution
from gpuvem.problem.problem import Problem
from gpuvem.solver.solve import Report
from gpuvem.space.crossing import flux_across
from gpuvem.space.polynomials import PiecewisePolynomial


class _Solved:
    _inner: PrimalSolution | HybridSolution

    @property
    def problem(self) -> Problem:
        """The problem that was solved."""
        return self._inner.load.problem

    @property
    def formulation(self) -> str:
        """The formulation that was used: "paper" or "enhanced"."""
        return self._inner.load.operator.options.formulation

    @property
    def report(self) -> Report:
        """The solver's report; `help(u.report)` explains the fields."""
        return self._inner.report

    def __repr__(self) -> str:
        space, report = self._inner.load.operator.space, self.report
        how = "directly" if report.solver == "direct" else f"in {report.iterations} CG iterations"
        size = f"{describe(space)}, {space.uncut.n_dofs:,} primal unknowns"
        return f"<{type(self).__name__}: {size}, solved {how} on {report.device}>"

    def _repr_html_(self) -> str:
        return with_picture(self, "solution", len(self._inner.load.mesh.cells), partial(draw_solution, self))


class Solution(_Solved, Function):
    """A primal solution, as `solve` returns it. Inside a cell it is seen through a projection.

    Its gradient is that of Π∇u. Its value is that of Π∇u in the paper's formulation, and of Π⁰u in the enhanced one.
    """

    _inner: PrimalSolution

    def flux(self, x: Any, y: Any) -> tuple[Array, Array]:
        """-κ∇Π∇u at the points; NaN outside the mesh.

        Parameters
        ----------
        x, y : numbers, or arrays that broadcast together
        """
        along_x, along_y = self._inner.projection.gradient(x, y, "flux of gradient")
        return along_x, along_y

    def energy(self) -> float:
        """a(u, u): the discrete ∫ κ∇u·∇u + ∫ cu² + ∮ αu², with its stabilisation."""
        return self._inner.energy()

    def energy_error(self) -> float:
        """(‖κ^½ (∇u - ∇Π∇u_n)‖² + ‖c^½ (u - Π⁰u_n)‖² + ‖α^½ (u - u_n)‖² on the Robin boundary)^½."""
        u = self._inner
        return math.hypot(*error_norms(u.load.gradient_errors(u.projection.gradient)), u.lower_order_error())

    def l2_error(self) -> float:
        """The L² norm of u less the projection of u_n; on a pure Neumann piece of the mesh, up to a constant."""
        return error_norms(self._inner.value_error())[0]


class MixedSolution(_Solved, Facade[HybridSolution]):
    """A mixed solution, as `solve_mixed` returns it. Inside a cell the flux is seen through Π⁰σ."""

    _inner: HybridSolution

    @lazy
    def mesh(self) -> Mesh:
        """The mesh that it was solved on."""
        return wrap(Mesh, self._inner.load.operator.space.uncut.mesh)

    @property
    def degrees(self) -> np.ndarray:
        """The degree of each cell."""
        return to_numpy(self._inner.load.operator.space.degrees).copy()

    @property
    def n_dofs(self) -> int:
        """The number of unknowns of flux and pressure: p_e + 1 an edge, and p(p + 1) - 1 a cell."""
        space = self._inner.load.operator.space
        return space.flux_nodes.size + int((space.degrees * (space.degrees + 1) - 1).sum())

    def flux(self, x: Any, y: Any) -> tuple[Array, Array]:
        """Π⁰σ at the points; NaN outside the mesh. Calling the solution does the same.

        Parameters
        ----------
        x, y : numbers, or arrays that broadcast together
        """
        along_x, along_y = self._inner.projection.gradient(x, y, "flux of gradient")
        return along_x, along_y

    __call__ = flux

    def divergence(self, x: Any, y: Any) -> Array:
        """div σ at the points, which is Π⁰_{p-1}(f - c · pressure); NaN outside the mesh.

        Parameters
        ----------
        x, y : numbers, or arrays that broadcast together
        """
        return self._inner.flux.divergence(x, y, "density")[0]

    def pressure(self, x: Any, y: Any) -> Array:
        """The approximation of u, of degree p - 1 in each cell; NaN outside the mesh.

        Parameters
        ----------
        x, y : numbers, or arrays that broadcast together
        """
        return self._inner.pressure(x, y)[0]

    def flux_error(self) -> float:
        """The error of the flux, ‖κ^-½ (σ - Π⁰σ_n)‖."""
        return error_norms(self._inner.load.gradient_errors(self._inner.projection.gradient))[0]

    def boundary_flux(self, name: str | None = None) -> float:
        """The outward flux ∫ n·σ through a boundary.

        Parameters
        ----------
        name : str, optional
            One of the mesh's boundaries, or a curve with Dirichlet data, into which the flux runs from both sides.
            By default all of these together are meant.
        """
        mesh = self._inner.load.mesh
        flows = self._inner.edge_flows(mesh.edges.boundary)
        return float((flows if name is None else flows * mesh.named_boundary(name)).sum())

    def flux_through(self, name: Any, direction: Any = None, *, partial: bool = False) -> float:
        """The flux ∫ n·σ across a curve inside the domain, or across any polyline.

        Parameters
        ----------
        name : str, a list of points (x, y), or a shapely line
            One of the mesh's curves; or a polyline, which need not follow edges and may reach beyond the mesh.
        direction : (dx, dy)
            n points to the side towards which this vector crosses the line, on the whole. A closed line needs
            none, and always counts the outward flux.
        partial : bool
            Whether a named curve is meant to end inside the domain, so that a part of the flow passes it by.
        """
        space = self._inner.load.operator.space
        with space.backend.running("measuring the flux"):
            if not isinstance(as_name(name), str):
                points, sign = oriented_polyline(name, unit_vector(direction))
                if not (lines := straight_polylines(space.mesh, points)):
                    raise GpuvemError("the line lies outside the mesh")
                return sign * sum(flux_across(self._inner.flux, line) for line in lines)
            edges, signs = oriented_curve(space.mesh, space.uncut.mesh, name, unit_vector(direction))
            if not partial:
                check_no_gaps(space.mesh, name)
            return float(self._inner.edge_flows(edges) @ signs)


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
        return {"u": mixed.pressure, "flux": mixed.projection.gradient.times_minus_kappa()}
    function = inner(result)
    return {"u": function.shown, "flux": function.projection.gradient.times_minus_kappa()}


def draw_solution(result: Any, ax: Any) -> None:
    """Draw a function in colour, or the size of a mixed solution's flux."""
    inner(result.mesh).check_is_whole("a plot")
    (fields_of(result)["flux"] if isinstance(result, MixedSolution) else inner(result).shown).draw(ax)
