"""The global system on the skeleton, for the primal and the hybridised mixed method alike."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from gpuvem import kernels
from gpuvem._errors import GpuvemError
from gpuvem._timing import phase
from gpuvem.backend import Array
from gpuvem.backend.dense import apply, total
from gpuvem.linalg.iteration import Goal, LinearSystem
from gpuvem.linalg.local import Block, LocalMatrices, LocalSum
from gpuvem.linalg.solve import Report, solve_directly, solve_iteratively
from gpuvem.linalg.two_terms import TwoTerms
from gpuvem.methods.discretization import Discretization
from gpuvem.methods.hierarchy import Hierarchies
from gpuvem.space.loop import Chunk, Part
from gpuvem.space.numbering import Numbering
from gpuvem.space.portable import PortablePolynomial

DEFAULT_TOLERANCE = 1e-10
_TIGHTEST_TOLERANCE = 1e-14
_SOLVER_SHARE = 3e-3  # of the smallest error that the space can have
_TROUBLING_CONTRAST = 1e6
_TROUBLING_STRETCH = 30
# Up to this many unknowns, "auto" can afford to solve nearly to rounding.
_MODEST_SIZE = 200_000
_MODEST_SYSTEM_TOLERANCE = 1e-13
# High and mixed degrees leave multigrid little to coarsen, and a factorisation little to fill.
_LOW_DEGREE = 4
_HIGH_DEGREE_FACTOR = 5


class Start(NamedTuple):
    """What a study knows before an iterative solve. By default that starts from zero, and has the usual tolerance."""

    error: float | None = None  # in the energy norm, that CG may leave
    values: Array | None = None  # at the nodes, to go on from
    guess: PortablePolynomial | None = None  # or the solution on the level below
    parents: Array | None = None  # each cell's cell there, if the mesh is another


FROM_ZERO = Start()


def check_finite(chunk: Chunk, matrices: Array) -> None:
    """A factorisation that fails leaves NaN, in array code and in kernels alike."""
    xp = chunk.backend.xp
    if not bool(xp.isfinite(matrices.sum())):
        sound = xp.all(xp.isfinite(matrices.reshape(len(matrices), -1)), axis=1)
        or_kappa = "" if chunk.kappa.products is None else ", or kappa varies too much inside it"
        raise GpuvemError(
            f"cell {int(chunk.cells[xp.argmin(sound)])} is too thin or distorted for degree {chunk.degree} "
            f"with these options{or_kappa}: its matrices are singular in floating point"
        )


@dataclass(frozen=True)
class LocalSystem:
    """What the cells of one chunk add to the global system."""

    block: Block
    loads: Array  # (cells, nodes)

    @classmethod
    def checked(cls, chunk: Chunk, numbering: Numbering, matrices: LocalMatrices, loads: Array) -> "LocalSystem":
        check_finite(chunk, matrices.others.entries)
        engine = chunk.engine
        if matrices.shared:  # one matrix needed no kernel to build it, but its many products do
            n_cells = len(chunk.batch)
            engine = kernels.engine_for(chunk.backend, n_cells, n_cells * 4.0**chunk.refinements_ahead)
        return cls(Block(numbering.of(chunk), matrices, engine), loads)


class SkeletonSystem:
    """The cells' systems, one for each of `parts`, with the boundary conditions."""

    def __init__(
        self, discretization: Discretization, numbering: Numbering, parts: Sequence[Part], cells: Sequence[LocalSystem]
    ) -> None:
        self._discretization = discretization
        self._numbering = numbering
        self._parts = parts
        backend = discretization.backend
        conditions = discretization.conditions
        nodes, present = numbering.of_boundary()

        prescribed = conditions.dirichlet - discretization.offset
        boundary_loads = conditions.weights * conditions.neumann
        if numbering.flux:  # by differences, so that a constant stays exact
            prescribed = prescribed[:, :1] + apply(conditions.to_gauss, prescribed - prescribed[:, :1])
        else:
            boundary_loads = apply(conditions.to_gauss.mT, boundary_loads)

        blocks = [own.block for own in cells]
        for term in discretization.edge_terms():
            matrices = term.matrices
            if not numbering.flux:
                matrices = conditions.to_gauss[term.rows].mT @ matrices @ conditions.to_gauss[term.rows]
            blocks.append(Block(nodes[term.rows], LocalMatrices.of(matrices, total(matrices))))

        with phase("assembly"):
            is_fixed = present & discretization.boundary.is_dirichlet[:, None]
            fixed, once = backend.xp.unique(nodes[is_fixed], return_index=True)
            matrix = LocalSum(backend, numbering.size, blocks, fixed)
            loads = matrix.scatter.summed_values([own.loads for own in cells])
            backend.add_at(loads, nodes, boundary_loads)
        scales = float(discretization.kappa.scale.min()), discretization.stiffest
        self.linear = LinearSystem(matrix, loads, prescribed[is_fixed][once], *scales)

    def solve(self, start: Start) -> tuple[TwoTerms, Report]:
        """The values at all nodes, less the discretisation's offset."""
        discretization = self._discretization
        matrix = self.linear.matrix
        solver = discretization.options.solver
        if self._solves_directly():
            values, report = solve_directly(self.linear, self._causes_of_failure)
        else:
            with phase("multigrid set-up"):
                candidates = Hierarchies(discretization, self._numbering, self._parts, matrix).candidates()
            goal = Goal(self._tolerance(), start.error)
            first = self._first_values(start)
            values, report = solve_iteratively(
                self.linear, candidates, goal, first, solver == "auto", self._causes_of_failure
            )
        discretization.warn_of_jumps(values.leading)
        compiled = any(part.engine.compiled for part in self._parts) and kernels.available(matrix.backend)
        return values, replace(report, kernels=compiled)

    def _first_values(self, start: Start) -> Array | None:
        if start.guess is None:
            return start.values
        with phase("start"):
            loop = self._discretization.loop
            scatter = self.linear.matrix.scatter
            values = start.guess.at_nodes(loop, self._parts, scatter, self._numbering.flux, start.parents)
            values -= self._discretization.offset
            return values

    def _causes_of_failure(self) -> list[str]:
        """What is extreme about this problem."""
        kappa = self._discretization.kappa
        cells = self._discretization.space.mesh.cells
        stretch = cells.diameters**2 / cells.areas
        anisotropy = float((2 * kappa.scale / kappa.smallest - 1).max())
        thinnest = int(stretch.argmax())
        coefficients = "kappa" if self._discretization.is_pure_diffusion else "kappa, the reaction and alpha"
        causes = {
            f"the contrast of {coefficients}, {self.linear.contrast:.1e}": self.linear.contrast / _TROUBLING_CONTRAST,
            f"the anisotropy of kappa, {anisotropy:.1e}": anisotropy / _TROUBLING_STRETCH**2,
            f"thin cells, such as cell {thinnest}": float(stretch[thinnest]) / _TROUBLING_STRETCH,
        }
        return sorted((cause for cause, excess in causes.items() if excess > 1), key=causes.__getitem__, reverse=True)

    def _solves_directly(self) -> bool:
        space = self._discretization.space
        solver = self._discretization.options.solver
        if solver != "auto":
            return solver == "direct" or self.linear.n_unknowns == 0
        low_degree = space.uniform and space.max_degree <= _LOW_DEGREE
        return self.linear.n_unknowns <= space.backend.direct_limit * (1 if low_degree else _HIGH_DEGREE_FACTOR)

    def _tolerance(self) -> float:
        """Well below the error of the smoothest solution, hʳ/r!; near rounding where "auto" can afford it."""
        space = self._discretization.space
        options = self._discretization.options
        modest = options.solver == "auto" and self.linear.n_unknowns <= _MODEST_SIZE
        usual = _MODEST_SYSTEM_TOLERANCE if modest else DEFAULT_TOLERANCE
        rate = space.max_degree + self._numbering.flux
        smallest_error = space.n_cells ** (-rate / 2) / math.factorial(rate)
        return options.solver_tol or min(usual, max(_SOLVER_SHARE * smallest_error, _TIGHTEST_TOLERANCE))
