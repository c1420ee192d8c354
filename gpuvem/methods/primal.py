"""The primal method, condensed onto the skeleton. See "Elements" in docs/method.md."""

from dataclasses import dataclass, replace
from typing import Any

from gpuvem._lazy import lazy
from gpuvem._timing import phase
from gpuvem.backend import Array
from gpuvem.backend.dense import apply
from gpuvem.element import tables
from gpuvem.element.cell_values import CellValues
from gpuvem.element.stabilization import Stabilization
from gpuvem.element.tables import dimension
from gpuvem.equation.function_sources import stabilized_on
from gpuvem.equation.load import Load
from gpuvem.equation.operator import Operator
from gpuvem.equation.terms import diffusion
from gpuvem.integration.coefficient import weighted_squares
from gpuvem.integration.distance import Distance, integrated_gaps
from gpuvem.integration.jacobian import true_integrals
from gpuvem.linalg.double_double import DoubleDouble
from gpuvem.methods.assembly import Assembly, assemble
from gpuvem.methods.condensation import Kept, condense, condense_load, condense_stabilized_load, recover_moments
from gpuvem.methods.mixed import HybridSolution, MixedMethod
from gpuvem.methods.rounding import Rounding, rounding_floor
from gpuvem.methods.system import FROM_ZERO, SkeletonSystem, Start
from gpuvem.solver.solve import Report
from gpuvem.space.chunk import CellWork, Chunk
from gpuvem.space.function import CellDofs, Projection, VirtualFunction
from gpuvem.space.loop import Partition
from gpuvem.space.polynomials import PiecewisePolynomial


@dataclass(frozen=True, eq=False, kw_only=True)
class PrimalSolution(VirtualFunction):
    load: Load
    report: Report
    method: "PrimalMethod | None" = None  # that found it, if that is kept for further loads

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the solution without its method, whose factors cannot be pickled."""
        return {**vars(self), "method": None}

    @property
    def operator(self) -> Operator:
        return self.load.operator

    @lazy
    def mixed(self) -> HybridSolution:
        """The mixed solution of the same problem."""
        method = MixedMethod(self.operator) if self.method is None else self.method.mixed_method(self.operator)
        return method.solve(self.load)

    @property
    def has_mixed(self) -> bool:
        return "mixed" in vars(self)

    def adopt(self, mixed: HybridSolution) -> None:
        """Take a mixed solution that is at hand as `mixed`, and project both in one pass over the cells."""
        vars(self)["mixed"] = mixed
        if "projection" not in vars(self):
            result = Projection.zero(self.loop)
            mixed.recover(lambda chunk: self.projecting(result, chunk))
            self.adopt_projection(result)

    @lazy
    def rounding(self) -> Rounding:
        return rounding_floor(self.load, self.projection.value, self.nodes.trailing is not None)

    @property
    def shown(self) -> PiecewisePolynomial:
        return self.l2_projection if self.operator.enhanced else self.projection.value

    def as_function(self) -> VirtualFunction:
        """The solution without its load and its method, which would keep all earlier time steps alive."""
        result = VirtualFunction(
            self.loop, self.stabilizer, self.nodes, self.moments, self.offset, self.operator.enhanced
        )
        vars(result).update({name: vars(self)[name] for name in ("projection", "l2_projection") if name in vars(self)})
        return result

    @lazy
    def inflow(self) -> Array:
        """The Legendre coefficients of g - αu on each boundary edge, which n·κ∇u should equal."""
        edges = self.operator.edges
        inflow = self.load.on_edges.neumann.copy()
        for rows, matrices in self.operator.edge_matrices:
            moments = apply(edges.table(tables.legendre_to_gauss)[rows].mT, apply(matrices, edges.trace(self)[rows]))
            inflow[rows] -= moments / edges.boundary.lengths[rows, None]
        return inflow

    @lazy
    def net_source(self) -> PiecewisePolynomial:
        """The projection of f less what the terms consume, such as cΠ⁰u, which -div κ∇u should equal."""
        terms = self.operator.cell_terms
        if not terms:
            return self.load.source

        def subtract(chunk: Chunk) -> Array:
            source = self.load.source.scalar_on(chunk)
            return source - sum(term.consumed(self, chunk)[:, : source.shape[1]] for term in terms)

        _ = self.l2_projection  # before the chunks share it
        return PiecewisePolynomial.of(self.loop, self.load.source.shift, subtract)

    @lazy
    def stabilization(self) -> Array:
        """The energy of (I - Π∇)u in each cell, by the stabilisations of all terms."""
        return sum((term.stabilization(self) for term in self.operator.terms), self.projection.stabilization)

    def energy(self) -> float:
        with self.loop.backend.running("measuring the energy"):
            diffusive = weighted_squares(self.projection.gradient) + self.projection.stabilization
            if self.stabilizer.is_own_element:  # which need not be consistent
                diffusive = self.loop.in_cells(
                    lambda chunk: chunk.compute(_own_energy, self.stabilizer.on(chunk), self.on(chunk))
                )
            return self.loop.total(sum((term.energies(self) for term in self.operator.terms), diffusive))

    def lower_order_error(self) -> float:
        """The root of what the terms beside the diffusion add to the squared energy error."""
        with self.loop.backend.running("measuring the error"), phase("errors"):
            return sum(term.squared_error(self.load.exact(), self) for term in self.operator.terms) ** 0.5

    def value_error(self) -> Distance:
        """The exact solution less this one. Where constants are free, the two have the same mean."""
        exact = self.load.exact()
        pure_neumann = self.operator.pure_neumann
        value = self.shown
        if pure_neumann.any:
            with self.loop.backend.running("measuring the error"), phase("errors"):
                value = value.copy()
                gaps = integrated_gaps(exact, value)
                value.means[...] += pure_neumann.means(gaps)[pure_neumann.of_cells]
        return Distance(exact, [value])


class PrimalMethod:
    """The primal method for one operator and any number of loads. With `n_solves` > 1 it can condense a load alone."""

    def __init__(self, operator: Operator, partition: Partition | None = None, n_solves: int = 1) -> None:
        self._operator, self._is_reused = operator, n_solves > 1
        self._kept: dict[int, Kept] = {}  # by the chunk's number
        self._mixed_methods: dict[bool, MixedMethod] = {}
        self.system = SkeletonSystem(operator, operator.space.primal_nodes, partition, n_solves)

    def assembly(self, load: Load, start: Start = FROM_ZERO) -> Assembly:
        """A solve that waits for its pass over the cells."""
        operator = self._operator

        def in_chunk(chunk: Chunk) -> CellWork:
            terms = diffusion(operator.stabilizer, chunk), *(term.matrices(chunk) for term in operator.cell_terms)
            needs = not self.system.has_matrix, self._is_reused
            sources = load.source.given(chunk), stabilized_on(chunk, load.stabilized)
            return CellWork(condense, (terms, operator.enhanced, *sources, *needs))

        return Assembly(self.system, load, start, in_chunk)

    def solve(self, load: Load, start: Start = FROM_ZERO, assembly: Assembly | None = None) -> PrimalSolution:
        """Solve for a load. Its `assembly` may have had its pass already, together with the mixed method's."""
        operator = self._operator
        with operator.loop.backend.running(f"solving for {operator.space.n_dofs:,} unknowns"):
            if self._kept:
                loads, kept = self._condensed_again(load)
                nodes, report = self.system.solve(load, loads, [], start)
            else:
                assembly = assembly or assemble(self.assembly(load, start))
                (nodes, report), kept = assembly.solve(), assembly.kept
                self._kept = kept if self._is_reused else {}
            function = operator.loop, operator.stabilizer, nodes, self._moments(kept, nodes), load.offset
            solution = PrimalSolution(*function, load=load, report=report, method=self if self._is_reused else None)
            return _with_zero_means(solution) if operator.pure_neumann.any else solution

    def mixed_method(self, operator: Operator, is_diffusion_alone: bool = False) -> MixedMethod:
        """The mixed method for its operator, or for the diffusion in it, which is set up once."""
        key = is_diffusion_alone and (bool(self._operator.terms) or operator.options != self._operator.options)
        if key not in self._mixed_methods:
            self._mixed_methods[key] = MixedMethod(operator)
        return self._mixed_methods[key]

    def _condensed_again(self, load: Load) -> tuple[Array, dict[int, Kept]]:
        loads, result = self.system.backend.xp.zeros(self.system.numbering.size), {}

        def in_chunk(chunk: Chunk) -> None:
            (interior, maps), into = self._kept[chunk.number], (self.system.places(chunk).added_to(loads), None)
            if load.stabilized:
                sources = load.source.given(chunk), stabilized_on(chunk, load.stabilized)
                _, from_load = chunk.compute(condense_stabilized_load, maps, interior, *sources, into=into)
            else:
                _, from_load = chunk.engine.run(condense_load, maps, load.source.given(chunk), into=into)
            result[chunk.number] = Kept(interior and interior._replace(from_load=from_load), maps)

        with phase("local matrices"):
            self.system.partition.run(in_chunk)
        return loads, result

    def _moments(self, kept: dict[int, Kept], nodes: DoubleDouble) -> Array:
        space = self._operator.space
        result = space.backend.by_cell(space.n_cells, dimension(space.max_degree - 2))

        def recover(chunk: Chunk) -> None:
            if (interior := kept[chunk.number].interior) is not None:
                on_nodes = nodes.gathered(chunk.engine, self.system.numbering.of(chunk))
                into = chunk.target(result[:, : dimension(chunk.degree - 2)])
                chunk.engine.run(recover_moments, interior, on_nodes, into=into)

        with phase("recovery"):
            self._operator.loop.run(recover, self.system.partition.parts)
        return result


def _with_zero_means(u: PrimalSolution) -> PrimalSolution:
    pure_neumann = u.operator.pure_neumann
    space = u.loop.space
    projection = u.projection
    means = pure_neumann.means(true_integrals(u.shown))
    at_vertices = means[pure_neumann.of_vertices]
    on_edges = at_vertices[space.mesh.edges.ends[:, 0][space.primal_nodes.edge_nodes()[1]]]
    shifted = replace(u, nodes=u.nodes.plus(-space.backend.xp.concat([at_vertices, on_edges])))
    projection.value.means[...] -= means[pure_neumann.of_cells]
    vars(shifted)["projection"] = projection
    return shifted


def _own_energy(cells: CellValues, stabilization: Stabilization, dofs: CellDofs) -> Array:
    return cells.kappa.scale * stabilization.energy(cells, dofs.differences())
