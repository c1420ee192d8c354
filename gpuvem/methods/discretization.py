"""A problem on a space: what the primal solve, the mixed solve and the estimators share."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from gpuvem._errors import GpuvemError, check_type, warn
from gpuvem._facade import inner
from gpuvem._lazy import lazy
from gpuvem._timing import phase
from gpuvem.backend import Array, get_backend
from gpuvem.linalg.iteration import HIGH_CONTRAST
from gpuvem.mesh.mesh import Mesh
from gpuvem.methods.conditions import Conditions
from gpuvem.methods.formulation import chosen_formulation, dirichlet_curves, kappa_in_cells, warn_if_sampled
from gpuvem.methods.options import Options
from gpuvem.methods.pure_neumann import PureNeumann
from gpuvem.methods.terms import EdgeTerm, Term, diffusion, mass
from gpuvem.methods.unseen_data import boundary_oscillations, largest_jump
from gpuvem.methods.wells import WellSource
from gpuvem.problem.boundary import Boundary
from gpuvem.problem.fields import Field
from gpuvem.problem.problem import ExactData, Problem
from gpuvem.space.coefficient import IntegratedCoefficient, integrate_coefficient
from gpuvem.space.distance import Integrand, squared_distances
from gpuvem.space.loop import CellLoop
from gpuvem.space.moments import Projected, project
from gpuvem.space.polynomials import PiecewisePolynomial
from gpuvem.space.resolution import Features
from gpuvem.space.space import VirtualSpace, checked_degrees
from gpuvem.space.stabilizer import Stabilizer

_SMALLEST_JUMP = 1e-7  # of the solution
_LOOSE_TOLERANCE = 1e-12
_POINCARE = 0.3  # on a domain of width 1 with κ = 1


def checked_space(mesh: Mesh, degree: Any, basis: str, backend: str) -> VirtualSpace:
    """From a user's arguments."""
    check_type("mesh", mesh, Mesh)
    degrees = checked_degrees(degree, mesh.n_cells)
    device = get_backend(backend)
    with device.running("setting up the space"):
        return VirtualSpace(inner(mesh).on(device), degrees, basis)


class Discretization:
    """`ancestors` maps the cells to those of the mesh for which the problem gives its cell values.

    `source_is_smooth` says that a search of the source on a coarser mesh found nothing.
    """

    def __init__(
        self,
        space: VirtualSpace,
        problem: Problem,
        options: Options,
        ancestors: Array | None = None,
        source_is_smooth: bool = False,
    ) -> None:
        self._known_smooth = source_is_smooth
        self.problem = problem
        self.options = options
        self.backend = space.backend
        self.data = data = inner(problem)
        self.enhanced = options.formulation == "enhanced"
        # A curve with Dirichlet data is a boundary with two faces.
        curves = dirichlet_curves(data, space.mesh)
        self.space = space = space.cut_along(curves) if curves else space

        self.source = data.source.on(space.mesh, ancestors)
        kappa = data.kappa.on(space.mesh, ancestors)
        if not self.enhanced:
            warn_if_sampled(data.kappa, kappa)
        with phase("local matrices"):
            #: its mean in each cell
            self.kappa, self.varying_kappa = kappa_in_cells(space, kappa, self.enhanced)
            self.reaction = self._integrated_reaction(ancestors)
        self.stabilizer = Stabilizer(space, options.stabilization)
        self.loop = CellLoop(space, self.kappa, self.stabilizer.roots is None, self.varying_kappa)
        self.boundary = Boundary(space.mesh, data.dirichlet, data.neumann, data.robin)
        self.conditions = Conditions(space, self.boundary, self.kappa)
        self.pure_neumann = PureNeumann(self.loop, self.conditions, self._anchors())
        #: a constant that is taken off u while solving, which keeps it out of the rounding
        self.offset = self.conditions.nearest_to_zero() if self.is_pure_diffusion else 0.0

    @classmethod
    def checked(
        cls, mesh: Mesh, problem: Problem, degree: Any, options: Options, backend: str, refinements: int = 0
    ) -> "Discretization":
        """From a user's arguments. The formulation is chosen to suit so many refinements of the mesh too."""
        space = checked_space(mesh, degree, options.basis, backend)
        check_type("problem", problem, Problem)
        with space.backend.running("setting up the problem"):
            formulation = chosen_formulation(options.formulation, inner(problem), space.mesh, refinements)
            result = cls(space, problem, replace(options, formulation=formulation))
            if result.pure_neumann.any or result.data.wells:
                _ = result.load  # data that do not balance are refused before any other work
            return result

    def _integrated_reaction(self, ancestors: Array | None) -> IntegratedCoefficient | None:
        if self.data.reaction.vanishes:
            return None
        reaction = integrate_coefficient(self.space, self.data.reaction.on(self.space.mesh, ancestors))
        return reaction if bool(self.backend.xp.any(reaction.means > 0)) else None

    def _anchors(self) -> Array | None:
        """Positive in the cells in which constants cost energy."""
        if self.reaction is not None:
            return self.reaction.means[:, 0]
        return None if all(term.ignores_constants for term in self.terms()) else self.backend.xp.ones(1)

    @property
    def is_pure_diffusion(self) -> bool:
        """Whether constants cost no energy."""
        return self.conditions.robin is None and all(term.ignores_constants for term in self.terms())

    def terms(self) -> list[Term]:
        """Of the primal method's bilinear form."""
        return [diffusion(self.stabilizer), *([] if self.reaction is None else [mass(self.reaction)])]

    def edge_terms(self) -> list[EdgeTerm]:
        springs = self.pure_neumann.springs() if self.pure_neumann.any else None
        return [term for term in (self.conditions.robin, springs) if term is not None]

    @lazy
    def wells(self) -> WellSource | None:
        return WellSource(self.loop, self.data.wells, 0 if self.enhanced else -1) if self.data.wells else None

    @lazy
    def _source(self) -> Projected:
        shift, surplus = (0, 1) if self.enhanced else (-1, 0)
        with phase("local matrices"):
            projected = project(self.loop, self.source, shift, surplus, self._known_smooth)
        if self.pure_neumann.any:
            self.pure_neumann.check_balance(self.source, projected, self.wells)
        if self.wells is not None:
            projected.polynomial.coefficients[...] += self.wells.projection.coefficients
        if self.pure_neumann.any:
            self.pure_neumann.balance(projected.polynomial)
        return projected

    @property
    def load(self) -> PiecewisePolynomial:
        """The projection of f and the wells, which all methods share: of degree p - 1, or p if enhanced."""
        return self._source.polynomial

    @property
    def features(self) -> Features | None:
        """The source's steps and narrow peaks, if it has any."""
        return self._source.features

    @property
    def source_is_smooth(self) -> bool:
        """Whether the search for its narrow features found no cell even suspect."""
        return self._source.is_smooth

    def as_diffusion(self, load: PiecewisePolynomial, inflow: Array) -> "Discretization":
        """With no reaction and no Robin condition, but this load and these Legendre coefficients of Neumann data."""
        other = copy.copy(self)
        if (self.options.solver_tol or 0) > _LOOSE_TOLERANCE:
            other.options = replace(self.options, solver_tol=None)
        other.reaction = None
        other.conditions = self.conditions.with_inflow(inflow)
        other.pure_neumann = PureNeumann(self.loop, other.conditions)
        vars(other)["_source"] = Projected(load, self.features)
        return other

    def with_zero_dirichlet(self) -> "Discretization":
        other = copy.copy(self)
        other.conditions = copy.copy(self.conditions)
        other.conditions.dirichlet = 0 * self.conditions.dirichlet
        other.offset = 0.0
        vars(other)["_jump"] = 0.0, ""
        return other

    def corrects_release(self) -> bool:
        """Whether release 0.1.0 may have been wrong here: at high contrast, for a rough source, or on thin cells."""
        lowest, highest = self.kappa.extremes
        return self.features is not None or max(highest / lowest, float(self.loop.stretch().max())) > HIGH_CONTRAST

    @lazy
    def stiffest(self) -> float:
        """The largest scale of a local matrix: κ, ∫c over a cell, or ∫α over an edge."""
        scales = [self.kappa.scale]
        if self.reaction is not None:
            scales.append(self.reaction.means[:, 0] * self.space.mesh.cells.areas)
        if self.conditions.robin is not None:
            scales.append(self.conditions.robin.matrices.sum(axis=(1, 2)))
        return max(float(scale.max()) for scale in scales)

    def poincare_constant(self) -> float:
        """About the largest L² norm that a function of energy 1 can have."""
        cells = self.space.mesh.cells
        constant = _POINCARE * cells.width / self.kappa.extremes[0] ** 0.5
        if self.is_pure_diffusion or not self.pure_neumann.any_ungrounded:
            return constant
        held = 0.0 if self.conditions.robin is None else float(self.conditions.robin.matrices.sum())
        held += 0.0 if self.reaction is None else float((self.reaction.means[:, 0] * cells.areas).sum())
        return constant + (float(cells.areas.sum()) / held) ** 0.5

    @property
    def exact(self) -> ExactData:
        if self.data.exact is None:
            raise GpuvemError("an error needs the exact solution: pass exact=gv.Exact(u, grad_u) to the Problem")
        return self.data.exact

    def exact_integrand(self, field: Field, weight: IntegratedCoefficient | None = None) -> Integrand:
        """Where the source has narrow features, so has the exact solution."""
        varying = weight.field if weight is not None and weight.varies else None
        return Integrand(field, self.exact.singularities, self.features, varying)

    def gradient_errors(self, gradients: Sequence[PiecewisePolynomial]) -> list[float]:
        """‖κ^½ (∇u - g)‖ for each g, from one evaluation of ∇u. The most accurate should come last."""
        exact = self.exact_integrand(self.exact.gradient, self.varying_kappa)
        with self.backend.running("measuring the error"), phase("errors"):
            return [float(square) ** 0.5 for square in squared_distances(exact, gradients).sum(axis=0)]

    def diffusive_shares(self, kappa: Array) -> Array | float:
        """min(1, p²κ/(c h²)) in each cell, by which a dominant reaction lessens a residual's energy."""
        if self.reaction is None:
            return 1.0
        lengths = self.space.mesh.cells.diameters / self.space.degrees
        return 1 / self.backend.xp.maximum(self.reaction.means[:, 0] * lengths**2 / kappa, 1.0)

    @lazy
    def source_oscillations(self) -> Array:
        """The weighted ‖f - Π⁰_{p-1}f‖² of each cell. A reaction takes up the degree p too."""
        xp = self.backend.xp
        if self.source.constant is not None and self.wells is None:
            return xp.broadcast_to(xp.zeros(1), (self.space.n_cells,))
        with self.backend.running("measuring the oscillation"), phase("oscillation"):
            shift = -1 if self.reaction is None else 0
            projection = self.load
            if self.wells is not None:
                projection = replace(
                    projection, coefficients=projection.coefficients - self.wells.projection.coefficients
                )
            squares = xp.zeros(self.space.n_cells)
            if self.source.constant is None:
                source = Integrand(self.source, features=self.features)
                squares = squared_distances(source, [projection.truncated(shift)])[:, 0]
            if self.wells is not None:
                squares = (xp.sqrt(squares) + self.wells.missed) ** 2
            weights = (self.space.mesh.cells.diameters / self.space.degrees) ** 2 / self.kappa.smallest
            return weights * self.diffusive_shares(self.kappa.smallest) * squares

    @lazy
    def boundary_oscillations(self) -> Array:
        """The square of what the solve misses of each boundary edge's datum, as an energy."""
        with self.backend.running("measuring the oscillation"), phase("oscillation"):
            return boundary_oscillations(self.space, self.conditions, self.kappa)

    def data_oscillations(self) -> Array:
        """The squares of both kinds in each cell."""
        return self.source_oscillations + self.sum_to_cells(self.boundary_oscillations)

    def sum_to_cells(self, values: Array, rows: Array | slice = slice(None)) -> Array:
        """From values on these boundary edges to their sums in each cell."""
        return self.backend.sum_by(self.space.mesh.edge_cells[0][self.boundary.edges[rows]], values, self.space.n_cells)

    @lazy
    def _jump(self) -> tuple[float, str]:
        return largest_jump(self.space, self.conditions)

    def warn_of_jumps(self, values: Array) -> None:
        """`values` of the solution tell a jump from the rounding of data that vanish."""
        height, place = self._jump
        if height > 0 and height > _SMALLEST_JUMP * float(abs(values).max()):
            warn(
                f"the Dirichlet data jump by {height:.3g} at {place}, so the exact solution has infinite energy: "
                "values away from there converge, but errors, estimates and the flux nearby do not"
            )
