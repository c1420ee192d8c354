"""The right-hand side for an operator: the source and the boundary data, as given and as a solve sees them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpuvem._errors import GpuvemError, warn
from gpuvem._facade import inner
from gpuvem._lazy import lazy
from gpuvem._timing import phase
from gpuvem.backend import Array
from gpuvem.equation.edges import EdgeData
from gpuvem.equation.formulation import dirichlet_curves, source_rule
from gpuvem.equation.function_sources import StabilizedSource, with_own_functions
from gpuvem.equation.operator import Operator
from gpuvem.equation.options import Options
from gpuvem.equation.oscillation import boundary_oscillations, largest_jump, source_oscillations
from gpuvem.equation.wells import WellSource
from gpuvem.integration.distance import Distance, Integrand
from gpuvem.integration.moments import project
from gpuvem.integration.resolution import Features, united
from gpuvem.mesh.data import MeshData
from gpuvem.problem.boundary import BoundaryData
from gpuvem.problem.coefficients import CellField
from gpuvem.problem.problem import Problem
from gpuvem.problem.wells import Well
from gpuvem.space.polynomials import PiecewisePolynomial
from gpuvem.space.sampled import Composed, JacobianPower, Sampled
from gpuvem.space.space import VirtualSpace

_SMALLEST_JUMP = 1e-7  # of the solution
_FEW_CELLS = 2000  # which cost little to search for layers


def constrained_space(space: VirtualSpace, problem: Problem) -> VirtualSpace:
    """The space that is cut along the problem's Dirichlet curves, and has its periodic sides as one."""
    data = inner(problem)
    return space.constrained(dirichlet_curves(data, space.mesh), [pair[:2] for pair in data.periodic])


class Given(NamedTuple):
    """The data before any projection."""

    source: Integrand  # with its steps and narrow peaks
    wells: WellSource | None
    rematched: Array | None  # what a term's quadrature changed in the source's coefficients


@dataclass(frozen=True, eq=False)
class Load:
    operator: Operator
    problem: Problem
    given: Given
    source: PiecewisePolynomial  # the projection of f and the wells: of degree p - 1, or p if enhanced
    on_edges: EdgeData
    stabilized: tuple[StabilizedSource, ...] = ()

    @classmethod
    def of_problem(
        cls, space: VirtualSpace, problem: Problem, options: Options, ancestors: Array | None = None
    ) -> "Load":
        """The load of a problem, with a new operator."""
        data = inner(problem)
        space = constrained_space(space, problem)
        source = data.source.on(space.mesh, ancestors)
        datum, alpha = data.conditions(space.mesh)
        operator = Operator.of(space, data, alpha, options, ancestors)
        return cls.of(operator, problem, source, data.wells, datum, [sides[2] for sides in data.periodic])

    @classmethod
    def of(
        cls,
        operator: Operator,
        problem: Problem,
        source: Sampled,
        wells: Sequence[Well],
        datum: BoundaryData | EdgeData,
        jumps: Sequence[float],
        must_balance: bool = True,
    ) -> "Load":
        """The load of these data on an operator.

        Where constants are free, data that `must_balance` and do not are refused.
        """
        loop, pure_neumann = operator.loop, operator.pure_neumann
        source, stabilized = with_own_functions(operator, source) if isinstance(source, CellField) else (source, ())
        if isinstance(datum, EdgeData):  # an earlier load's, which need not be projected again
            on_edges = datum
        else:
            on_edges = EdgeData.of(operator.edges, datum, np.array(jumps), loop.kappa, not operator.enhanced)
        shift, surplus = source_rule(operator.enhanced)
        with phase("local matrices"):
            projected = by_own_rule = project(loop, source, shift, surplus)
            for term in operator.terms:
                projected = term.matching(source, projected)
        change = None
        if projected is not by_own_rule:
            change = projected.polynomial.coefficients - by_own_rule.polynomial.coefficients
        discs = WellSource(loop, wells, shift) if wells else None
        if pure_neumann.any and must_balance:
            pure_neumann.check_balance(source, projected, discs, on_edges.neumann)
        if pure_neumann.any and loop.mesh.curve_map is not None:
            integrals = projected.polynomial.integrals() + (0 if discs is None else discs.projection.integrals())
            source = pure_neumann.balanced(source, integrals, on_edges.neumann)
            projected = project(loop, source, shift, surplus)
        if discs is not None:
            projected.polynomial.coefficients[...] += discs.projection.coefficients
        loop.mesh.halo.refresh(projected.polynomial.coefficients)  # adaptive rules may differ from rank to rank
        pure_neumann.balance(projected.polynomial, on_edges.neumann)
        given = Given(Integrand(source, features=projected.features), discs, change)
        return cls(operator, problem, given, projected.polynomial, on_edges, stabilized)

    @property
    def mesh(self) -> MeshData:
        return self.operator.mesh

    def with_zero_dirichlet(self) -> "Load":
        return replace(
            self,
            on_edges=replace(
                self.on_edges, dirichlet=0 * self.on_edges.dirichlet, jumps=0 * self.on_edges.jumps, interpolates=True
            ),
        )

    @lazy
    def offset(self) -> float:
        """A constant that is taken off u while solving, which keeps it out of the rounding.

        It is the number nearest 0 in the range of the Dirichlet data, unless constants cost energy.
        """
        values = self.on_edges.dirichlet[:, 0][self.operator.edges.boundary.is_dirichlet]
        ends = self.operator.space.ranks.sum([float(values.min()), float(values.max())] if len(values) else [])
        if self.operator.capacities is not None or not ends:
            return 0.0
        return float(np.clip(0, min(ends), max(ends)))

    @lazy
    def features(self) -> Features | None:
        """The steps and narrow peaks of the source and of all coefficients."""
        kappa = self.operator.varying_kappa
        terms = (term.features for term in self.operator.terms)
        return united(self.given.source.features, None if kappa is None else kappa.features, *terms)

    def exact(self, gradient: bool = False) -> Integrand:
        """The exact solution, with the data's narrow features, and with a strong reaction's layers along edges."""
        if (exact := inner(self.problem).exact) is None:
            raise GpuvemError("an error needs the exact solution: pass exact=gv.Exact(u, grad_u) to the Problem")
        field = exact.gradient if gradient else exact.value
        is_small = self.operator.mesh.n_cells_in_all < _FEW_CELLS
        layers = "anywhere" if self.operator.has_dominant_reaction or is_small else "boundary"
        if (mesh := self.operator.mesh).curve_map is None:
            return Integrand(field, exact.singularities, self.features, layers=layers)
        singularities = exact.singularities
        if singularities:
            _, x, y = mesh.locate(*np.array(singularities, dtype=float).T)
            singularities = tuple(zip(x.tolist(), y.tolist()))
        weight = None if gradient else JacobianPower(mesh.curve_map)  # a gradient is weighted by κ, which has det J
        return Integrand(Composed(field, mesh.curve_map), singularities, self.features, weight, layers)

    def gradient_errors(self, *gradients: PiecewisePolynomial) -> Distance:
        """κ^½ (∇u - g) for each g. The most accurate should come last."""
        exact, kappa = self.exact(gradient=True), self.operator.varying_kappa
        return Distance(exact if kappa is None else kappa.weighing(exact), gradients)

    @lazy
    def source_oscillations(self) -> Array:
        with self.source.loop.backend.running("measuring the oscillation"), phase("oscillation"):
            return source_oscillations(self.operator, self.given.source, self.given.wells, self.source)

    @lazy
    def boundary_oscillations(self) -> Array:
        with self.source.loop.backend.running("measuring the oscillation"), phase("oscillation"):
            return boundary_oscillations(self.on_edges, self.operator.loop.kappa)

    def data_oscillations(self) -> Array:
        """The squared oscillation of the source and of the boundary data, in each cell."""
        return self.source_oscillations + self.operator.edges.sum_to_cells(self.boundary_oscillations)

    @property
    def _jump(self) -> tuple[float, str]:
        """The Dirichlet data's largest jump. It is kept with the boundary data, which later loads may share."""
        known = vars(self.on_edges)
        return known.get("largest_jump") or known.setdefault("largest_jump", largest_jump(self.on_edges))

    def jump(self, values: Array) -> str | None:
        """A message if the Dirichlet data jump.

        The solution's `values` tell a jump from the rounding of data that vanish.
        """
        with self.source.loop.backend.running("checking the Dirichlet data"):
            height, place = self._jump
            if height == 0 or height <= _SMALLEST_JUMP * float(abs(values).max()):
                return None
        return f"the Dirichlet data jump by {height:.3g} at {place}, so the exact solution has infinite energy"

    def warn_of_jumps(self, values: Array) -> None:
        if (jump := self.jump(values)) is not None:
            warn(f"{jump}: values away from there converge, but errors, estimates and the flux nearby do not")
