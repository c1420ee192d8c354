"""A problem on a space: what the primal solve, the mixed solve and the estimators share."""

import copy
from collections.abc import Sequence
from typing import Any

from gpuvem._errors import GpuvemError, check_type
from gpuvem._facade import inner
from gpuvem._lazy import lazy
from gpuvem._timing import phase
from gpuvem.backend import Array, get_backend
from gpuvem.mesh.mesh import Mesh
from gpuvem.methods.conditions import Conditions
from gpuvem.methods.options import Options
from gpuvem.methods.pure_neumann import PureNeumann
from gpuvem.methods.terms import EdgeTerm, Term, diffusion
from gpuvem.problem.boundary import Boundary
from gpuvem.problem.problem import ExactData, Problem
from gpuvem.space.distance import squared_distances
from gpuvem.space.loop import CellLoop
from gpuvem.space.moments import project
from gpuvem.space.polynomials import PiecewisePolynomial
from gpuvem.space.space import VirtualSpace, checked_degrees
from gpuvem.space.stabilizer import Stabilizer


def checked_space(mesh: Mesh, degree: Any, basis: str, backend: str) -> VirtualSpace:
    """From a user's arguments."""
    check_type("mesh", mesh, Mesh)
    degrees = checked_degrees(degree, mesh.n_cells)
    device = get_backend(backend)
    with device.running("setting up the space"):
        return VirtualSpace(inner(mesh).on(device), degrees, basis)


class Discretization:
    """`ancestors` maps the cells to those of the mesh for which the problem gives one value a cell."""

    def __init__(self, space: VirtualSpace, problem: Problem, options: Options, ancestors: Array | None = None) -> None:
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
    def load(self) -> PiecewisePolynomial:
        """Π⁰_{p-1} f, which all methods share."""
        with phase("local matrices"):
            load = project(self.loop, self.data.source, shift=-1)
        if self.pure_neumann.any:
            self.pure_neumann.balance(self.data.source, load)
        return load

    def with_load(self, load: PiecewisePolynomial) -> "Discretization":
        other = copy.copy(self)
        vars(other)["load"] = load
        return other

    def with_zero_dirichlet(self) -> "Discretization":
        other = copy.copy(self)
        other.conditions = copy.copy(self.conditions)
        other.conditions.dirichlet = 0 * self.conditions.dirichlet
        other.offset = 0.0
        return other

    def stretch(self) -> Array:
        """diameter² / area of each cell, 2 for a square, times the most that an anisotropic κ can add."""
        cells = self.space.mesh.cells
        return cells.diameters**2 / cells.areas * (self.kappa.scale / self.kappa.smallest) ** 0.5

    @property
    def exact(self) -> ExactData:
        if self.data.exact is None:
            raise GpuvemError("an error needs the exact solution: pass exact=gv.Exact(u, grad_u) to the Problem")
        return self.data.exact

    def gradient_errors(self, gradients: Sequence[PiecewisePolynomial]) -> list[float]:
        """‖κ^½ (∇u - g)‖ for each g, from one evaluation of ∇u. The most accurate should come last."""
        exact = self.exact
        with self.backend.running("measuring the error"), phase("errors"):
            squares = squared_distances(exact.gradient, gradients, exact.singularities)
            return [float(square) ** 0.5 for square in squares.sum(axis=0)]

    @lazy
    def oscillation(self) -> float:
        """(Σ h²/(p²κ) ‖f - Π⁰_{p-1}f‖²)^½."""
        if self.data.source.number is not None:
            return 0.0
        with self.backend.running("measuring the oscillation"), phase("oscillation"):
            weights = (self.space.mesh.cells.diameters / self.space.degrees) ** 2 / self.kappa.smallest
            return float(weights @ squared_distances(self.data.source, [self.load])[:, 0]) ** 0.5
