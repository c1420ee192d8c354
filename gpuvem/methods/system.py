"""The global system on the skeleton, for the primal and the hybridised mixed method alike."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from gpuvem import kernels
from gpuvem._errors import GpuvemError
from gpuvem._timing import phase
from gpuvem.backend import Array
from gpuvem.backend.dense import apply, total
from gpuvem.element import tables
from gpuvem.linalg.iteration import LinearSystem
from gpuvem.linalg.local import Block, LocalMatrices, LocalSum
from gpuvem.linalg.two_terms import TwoTerms
from gpuvem.methods.discretization import Discretization
from gpuvem.solver.facts import Facts, product_engine
from gpuvem.solver.plan import choose_plan
from gpuvem.solver.skeleton import Skeleton
from gpuvem.solver.solve import Report, Solver
from gpuvem.space.loop import Chunk, Part
from gpuvem.space.numbering import Numbering
from gpuvem.space.portable import PortablePolynomial

_FEWEST_COMPILED = 200  # cells of one layout, whose products are worth a kernel of their own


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
        engine = product_engine(chunk.backend, chunk.space.n_cells, chunk.space.workload)
        if len(chunk.batch) < _FEWEST_COMPILED and not chunk.engine.compiled:
            engine = kernels.ARRAYS
        return cls(Block.applied_by(engine, numbering.of(chunk), matrices), loads)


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
        on_vertices = []
        for term in discretization.edge_terms():
            t = conditions.table(tables.gauss_nodes)[term.rows]
            hats = backend.xp.stack([1 - t, t], axis=1)
            on_vertices.append(_edge_block(discretization.boundary.ends[term.rows], hats @ term.matrices @ hats.mT))
            matrices = term.matrices
            if not numbering.flux:
                matrices = conditions.to_gauss[term.rows].mT @ matrices @ conditions.to_gauss[term.rows]
            blocks.append(_edge_block(nodes[term.rows], matrices))

        with phase("assembly"):
            is_fixed = present & discretization.boundary.is_dirichlet[:, None]
            fixed, once = backend.xp.unique(nodes[is_fixed], return_index=True)
            matrix = LocalSum(backend, numbering.size, blocks, fixed)
            loads = matrix.scatter.summed_values([own.loads for own in cells])
            backend.add_at(loads, nodes, boundary_loads)
        scales = float(discretization.kappa.scale.min()), discretization.stiffest
        self.linear = LinearSystem(matrix, loads, prescribed[is_fixed][once], *scales)
        fixed_vertices = discretization.boundary.dirichlet_vertices
        self._skeleton = Skeleton(discretization.loop, numbering, parts, matrix, on_vertices, fixed_vertices)

    def solve(self, start: Start) -> tuple[TwoTerms, Report]:
        """The values at all nodes, less the discretisation's offset."""
        discretization = self._discretization
        matrix = self.linear.matrix
        options = discretization.options
        facts = facts_of(discretization, self._numbering.flux, self.linear.n_unknowns)
        plan = choose_plan(facts, options.solver, options.solver_tol)
        first = self._first_values(start) if plan.cycles else None
        values, report = Solver(self._skeleton, plan).solve(self.linear, start.error, first)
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


def _edge_block(nodes: Array, matrices: Array) -> Block:
    return Block(nodes, LocalMatrices.of(matrices, total(matrices)))


def facts_of(discretization: Discretization, flux: bool, n_unknowns: int) -> Facts:
    grounded = not discretization.pure_neumann.any_ungrounded
    return Facts.of(discretization.loop, flux, n_unknowns, discretization.stiffest, grounded)
