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
from gpuvem.methods.options import Options
from gpuvem.methods.pure_neumann import PureNeumann
from gpuvem.methods.terms import EdgeTerm, Term, diffusion
from gpuvem.methods.unseen_data import boundary_oscillations, largest_jump
from gpuvem.problem.boundary import Boundary
from gpuvem.problem.fields import Field
from gpuvem.problem.problem import ExactData, Problem
from gpuvem.space.distance import Integrand, squared_distances
from gpuvem.space.loop import CellLoop
from gpuvem.space.moments import Projected, project
from gpuvem.space.polynomials import PiecewisePolynomial
from gpuvem.space.resolution import Features
from gpuvem.space.space import VirtualSpace, checked_degrees
from gpuvem.space.stabilizer import Stabilizer

_SMALLEST_JUMP = 1e-7  # of the solution


def checked_space(mesh: Mesh, degree: Any, basis: str, backend: str) -> VirtualSpace:
    """From a user's arguments."""
    check_type("mesh", mesh, Mesh)
    degrees = checked_degrees(degree, mesh.n_cells)
    device = get_backend(backend)
    with device.running("setting up the space"):
        return VirtualSpace(inner(mesh).on(device), degrees, basis)


class Discretization:
    """`ancestors` maps the cells to those of the mesh for which the problem gives one value a cell.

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
        self.space = space
        self.problem = problem
        self.options = options
        self.backend = space.backend
        self.data = inner(problem)
        self.kappa = self.data.kappa.sample(space.mesh, ancestors)
        self.stabilizer = Stabilizer(space, options.stabilization)
        self.loop = CellLoop(space, self.kappa, may_share=self.stabilizer.roots is None)
        self.boundary = Boundary(space.mesh, self.data.dirichlet, self.data.neumann)
        self.conditions = Conditions(space, self.boundary, self.kappa)

        constants_are_free = all(term.ignores_constants for term in self.terms())
        self.pure_neumann = PureNeumann(self.loop, self.conditions, constants_are_free)
        #: a constant that is taken off u while solving, which keeps it out of the rounding
        self.offset = self.conditions.nearest_to_zero() if constants_are_free else 0.0

    @classmethod
    def checked(cls, mesh: Mesh, problem: Problem, degree: Any, options: Options, backend: str) -> "Discretization":
        """From a user's arguments."""
        space = checked_space(mesh, degree, options.basis, backend)
        check_type("problem", problem, Problem)
        with space.backend.running("setting up the problem"):
            result = cls(space, problem, options)
            if result.pure_neumann.any:
                _ = result.load  # data that do not balance are refused before any other work
            return result

    def terms(self) -> list[Term]:
        """Of the primal method's bilinear form."""
        return [diffusion(self.stabilizer)]

    def edge_terms(self) -> list[EdgeTerm]:
        return [self.pure_neumann.springs()] if self.pure_neumann.any else []

    @lazy
    def _source(self) -> Projected:
        with phase("local matrices"):
            projected = project(self.loop, self.data.source, shift=-1, known_smooth=self._known_smooth)
        if self.pure_neumann.any:
            self.pure_neumann.check_balance(self.data.source, projected)
            self.pure_neumann.balance(projected.polynomial)
        return projected

    @property
    def load(self) -> PiecewisePolynomial:
        """Π⁰_{p-1} f, which all methods share."""
        return self._source.polynomial

    @property
    def features(self) -> Features | None:
        """The source's steps and narrow peaks, if it has any."""
        return self._source.features

    @property
    def source_is_smooth(self) -> bool:
        """Whether the search for its narrow features found no cell even suspect."""
        return self._source.is_smooth

    def with_tolerance(self, solver_tol: float | None) -> "Discretization":
        other = copy.copy(self)
        other.options = replace(self.options, solver_tol=solver_tol)
        return other

    def with_load(self, load: PiecewisePolynomial) -> "Discretization":
        other = copy.copy(self)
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
        return self.features is not None or max(highest / lowest, float(self.stretch().max())) > HIGH_CONTRAST

    def stretch(self) -> Array:
        """diameter² / area of each cell, 2 for a square, times the most that an anisotropic κ can add."""
        cells = self.space.mesh.cells
        return cells.diameters**2 / cells.areas * (self.kappa.scale / self.kappa.smallest) ** 0.5

    @property
    def exact(self) -> ExactData:
        if self.data.exact is None:
            raise GpuvemError("an error needs the exact solution: pass exact=gv.Exact(u, grad_u) to the Problem")
        return self.data.exact

    def exact_integrand(self, field: Field) -> Integrand:
        """Where the source has narrow features, so has the exact solution."""
        return Integrand(field, self.exact.singularities, self.features)

    def gradient_errors(self, gradients: Sequence[PiecewisePolynomial]) -> list[float]:
        """‖κ^½ (∇u - g)‖ for each g, from one evaluation of ∇u. The most accurate should come last."""
        exact = self.exact_integrand(self.exact.gradient)
        with self.backend.running("measuring the error"), phase("errors"):
            return [float(square) ** 0.5 for square in squared_distances(exact, gradients).sum(axis=0)]

    @lazy
    def source_oscillations(self) -> Array:
        """h²/(p²κ) ‖f - Π⁰_{p-1}f‖² of each cell."""
        if self.data.source.number is not None:
            return self.backend.xp.broadcast_to(self.backend.xp.zeros(1), (self.space.n_cells,))
        with self.backend.running("measuring the oscillation"), phase("oscillation"):
            weights = (self.space.mesh.cells.diameters / self.space.degrees) ** 2 / self.kappa.smallest
            return weights * squared_distances(Integrand(self.data.source, features=self.features), [self.load])[:, 0]

    @lazy
    def boundary_oscillations(self) -> Array:
        """The square of what the solve misses of each boundary edge's datum, as an energy."""
        with self.backend.running("measuring the oscillation"), phase("oscillation"):
            return boundary_oscillations(self.space, self.conditions, self.kappa)

    def data_oscillations(self) -> Array:
        """The squares of both kinds in each cell."""
        owners = self.space.mesh.edge_cells[0][self.boundary.edges]
        return self.source_oscillations + self.backend.sum_by(owners, self.boundary_oscillations, self.space.n_cells)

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
