"""The mixed method, hybridised: a multiplier on each edge stands for u, and the cells are eliminated.

See "Elements" in docs/method.md.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from gpuvem._lazy import lazy
from gpuvem._timing import phase
from gpuvem.backend import Array
from gpuvem.backend.dense import dot
from gpuvem.element import tables
from gpuvem.element.boundary import Calculus, gauss_nodes
from gpuvem.element.cell_values import CellValues, Unit
from gpuvem.element.hybrid import HybridElement, LocalFlux
from gpuvem.element.kappa import Weight
from gpuvem.element.shapes import THIN
from gpuvem.element.tables import lookup
from gpuvem.equation.load import Load
from gpuvem.equation.operator import Operator
from gpuvem.integration.jacobian import true_integrals
from gpuvem.kernels import Gathered
from gpuvem.linalg.double_double import DoubleDouble
from gpuvem.linalg.local import LocalMatrices
from gpuvem.linalg.scatter import NodeValues
from gpuvem.mesh.cells import Cells
from gpuvem.methods.assembly import Assembly, assemble
from gpuvem.methods.system import FROM_ZERO, SkeletonSystem, Start
from gpuvem.solver.solve import Report
from gpuvem.space.chunk import CellWork, Chunk
from gpuvem.space.constraints import Constraints
from gpuvem.space.flux import ConformingFlux, FluxProjection, nodes_on_side
from gpuvem.space.loop import Partition
from gpuvem.space.polynomials import PiecewisePolynomial
from gpuvem.space.portable import MAX_DEGREE, PortablePolynomial, portable_rows

# Of its cell's diameter. The rows of an edge's multipliers shrink with the square of that share.
_TINY_EDGE = 1e-3


class _CellProblem(NamedTuple):
    """The mixed problem in some cells, as a cell function takes it."""

    stabilization: str
    reaction: tuple[Weight, ...]
    source: Array  # (cells, 1, basis)
    shift: Array | None  # likewise: a polynomial that is added to the multipliers and to the pressure

    @classmethod
    def of(cls, load: Load, shift: PiecewisePolynomial | None, chunk: Chunk) -> "_CellProblem":
        reaction = tuple(term.mixed_weight(chunk) for term in load.operator.cell_terms)
        source = load.source.truncated(-1).given(chunk)
        return cls(load.operator.stabilizer.mixed_name, reaction, source, shift and shift.given(chunk))

    def solved(self, cells: CellValues, multipliers: NodeValues | None) -> tuple[HybridElement, LocalFlux]:
        element, source = HybridElement(cells, self.stabilization, self.reaction), self.source[:, 0, :]
        first = differences = None
        if multipliers is not None:
            values = multipliers.in_cell_order()
            first, differences = values.leading[:, :1], values.differences()
        if self.shift is None:
            return element, element.solved(source, first, differences)
        shift = self.shift[:, 0, :]
        varying = cells.apply(_calculus(cells).values[:, 1 : shift.shape[1], :].mT, shift[:, 1:])
        # The shift's mean moves the pressure alone.
        local = element.solved(
            source, 0 * shift[:, :1] if first is None else first, varying + (0 if differences is None else differences)
        )
        local.pressure[:, 1:] -= shift[:, 1 : source.shape[1]]
        return element, local


class _Recovered(NamedTuple):
    """What follows in each cell from its own multipliers."""

    projection: FluxProjection
    pressure: PiecewisePolynomial  # less the load's offset
    potential: PortablePolynomial | None


@dataclass(frozen=True, eq=False)
class HybridSolution:
    load: Load
    multipliers: DoubleDouble  # less the load's offset
    report: Report
    shift: PiecewisePolynomial | None = None

    def edge_flows(self, edges: Array) -> Array:
        """∫ n·σ over each of `edges`, with the normal on its right."""
        space = self.load.operator.space
        weights = lookup(tables.gauss_weights, space.max_degree, space.edge_degrees[edges])
        nodes = (space.flux_nodes.edge_starts(edges)[:, None] + space.backend.arange(weights.shape[1])) * (weights > 0)
        return dot(self.flux.normal[nodes], weights) * space.mesh.edge_lengths()[edges]

    def trace(self) -> Array:
        """The multipliers of each boundary edge."""
        nodes, present = self.load.operator.space.flux_nodes.of_boundary()
        return (self.multipliers.leading[nodes] + self.load.offset) * present

    @lazy
    def flux(self) -> ConformingFlux:
        """The flux that has on each edge what one of its cells gives. The other's differs by the solver's residual."""
        operator, space = self.load.operator, self.load.operator.space
        normal, source = space.backend.xp.empty(space.flux_nodes.size + 1), self.load.source.truncated(-1)
        divergence = PiecewisePolynomial.zero(operator.loop, -1) if operator.cell_terms else source

        def recover(chunk: Chunk) -> None:
            on_edges = Gathered(normal, nodes_on_side(space, chunk, forward=True))
            into = on_edges, None if divergence is source else divergence.target(chunk)
            chunk.compute(_outward_flux, *self._solved_in(chunk), into=into)

        with space.backend.running("recovering the flux"), phase("recovery"):
            operator.loop.run(recover, operator.loop.parts(flux=True, samples=False))
        if space.mesh.seam is not None:  # each periodic side shows its own outflow
            constraints = Constraints(space.mesh, space.multiplier_nodes, operator.edges.boundary.is_dirichlet)
            normal[:-1] = normal[constraints.masters]
            normal[constraints.reversed] *= -1
        return ConformingFlux(normal[:-1], divergence, operator.stabilizer.mixed_name)

    @property
    def projection(self) -> FluxProjection:
        return self._recovered.projection

    def potential(self) -> PortablePolynomial:
        """The polynomial of degree p + 1 with the flux Π⁰σ and the multipliers' mean, which is very close to u."""
        potential = self._recovered.potential or self.recover(with_potential=True).potential
        assert potential is not None
        return potential

    @lazy
    def pressure(self) -> PiecewisePolynomial:
        pressure, pure_neumann = self._recovered.pressure.copy(), self.load.operator.pure_neumann
        with pressure.loop.backend.running("recovering the pressure"):
            pressure.means[...] += self.load.offset
            if pure_neumann.any:
                pressure.means[...] -= pure_neumann.means(true_integrals(pressure))[pure_neumann.of_cells]
        return pressure

    @lazy
    def _recovered(self) -> _Recovered:
        return self.recover()

    def recover(self, *others: Callable[[Chunk], CellWork], with_potential: bool = False) -> _Recovered:
        """The second pass over the cells, which may do other work too.

        A study whose level was iterative will start the next one from the potential.
        """
        loop = self.load.operator.loop
        with_potential |= bool(others) and self.report.solver != "direct" and loop.space.max_degree < MAX_DEGREE
        projection = FluxProjection(PiecewisePolynomial.zero(loop, 0, 2), loop.backend.xp.zeros(loop.space.n_cells))
        pressure = PiecewisePolynomial.zero(loop, -1)
        potential = PortablePolynomial.zero(loop, 1) if with_potential else None

        def recover(chunk: Chunk) -> None:
            into = projection.gradient.target(chunk), chunk.target(projection.stabilization), pressure.target(chunk)
            targets = *into, potential and potential.target(chunk, 1)
            own = CellWork(_recover, (*self._solved_in(chunk), with_potential), targets)
            chunk.compute_all([own, *(work(chunk) for work in others)])

        with loop.backend.running("projecting the flux"), phase("projection"):
            loop.run(recover, loop.parts(flux=True, samples=False))
            if potential is not None:
                potential.constants[...] += self.load.offset
        vars(self)["_recovered"] = result = _Recovered(projection, pressure, potential)
        return result

    def _solved_in(self, chunk: Chunk) -> tuple[_CellProblem, NodeValues]:
        multipliers = chunk.space.multiplier_nodes.places(chunk).values(self.multipliers, chunk.engine.gather)
        return _CellProblem.of(self.load, self.shift, chunk), multipliers


class MixedMethod:
    """The mixed method for one operator and any number of loads.

    The multipliers' equations make the flux continuous.
    """

    def __init__(self, operator: Operator, partition: Partition | None = None) -> None:
        self.system = SkeletonSystem(operator, operator.space.multiplier_nodes, partition)
        self._has_weak_rows = operator.loop.largest_stretch > THIN or _has_tiny_first_edge(operator.mesh.cells)

    def assembly(self, load: Load, start: Start = FROM_ZERO, shift: PiecewisePolynomial | None = None) -> Assembly:
        """A solve that waits for its pass over the cells."""

        def hybridize(chunk: Chunk) -> CellWork:
            problem = _CellProblem.of(load, shift, chunk)
            return CellWork(_hybridize, (problem, not self.system.has_matrix, self._has_weak_rows))

        return Assembly(self.system, load, start, hybridize)

    def solve(
        self,
        load: Load,
        start: Start = FROM_ZERO,
        assembly: Assembly | None = None,
        shift: PiecewisePolynomial | None = None,
    ) -> HybridSolution:
        """Solve for a load, whose `assembly` may have had its pass already.

        With a polynomial v as the `shift`, the flux's equation has the further term (∇v, τ).
        """
        with self.system.backend.running(f"solving the mixed problem on {load.operator.space.n_cells:,} cells"):
            return HybridSolution(load, *(assembly or assemble(self.assembly(load, start, shift))).solve(), shift)


def _has_tiny_first_edge(cells: Cells) -> bool:
    xp, firsts = cells.backend.xp, cells.offsets[:-1]
    tails, heads = (xp.take(cells.points, cells.vertices[corners], axis=0) for corners in (firsts, firsts + 1))
    x, y = (heads - tails).T
    return bool(xp.any(xp.abs(x) + xp.abs(y) < _TINY_EDGE * cells.diameters))


def _calculus(cells: CellValues) -> Calculus:
    return cells.shapes.once(Calculus, gauss_nodes, cells.degree + 1)


def _hybridize(
    cells: CellValues, problem: _CellProblem, gives_matrices: bool, has_weak_rows: bool
) -> tuple[LocalMatrices | None, Array, None]:
    """The cells' matrices and loads. The nodes' flows are the loads less the matrix times the multipliers."""
    element, at_zero = problem.solved(cells, None)
    stored = LocalMatrices.with_first_rows if has_weak_rows else LocalMatrices.of
    return stored(*element.matrices()) if gives_matrices else None, at_zero.flows, None


def _outward_flux(cells: CellValues, problem: _CellProblem, multipliers: NodeValues) -> tuple[Array, Array | None]:
    """n·σ at the nodes; and div σ, if a reaction makes that differ from the source."""
    _, local = problem.solved(cells, multipliers)
    outward = cells.to_physical(local.flows / cells.spread(cells.shapes.once(gauss_nodes).divisors), Unit.FLUX)
    return outward, local.divergence / cells.areas[:, None] if problem.reaction else None


def _recover(
    cells: CellValues, problem: _CellProblem, multipliers: NodeValues, with_potential: bool
) -> tuple[Array, Array, Array, Array | None]:
    (_, local), calculus = problem.solved(cells, multipliers), _calculus(cells)
    gradient = cells.to_physical(cells.apply(calculus.gradient[:, 1:, :].mT, local.potential[:, 1:]), Unit.FLUX)
    potential = portable_rows(cells, calculus.basis, local.potential) if with_potential else None
    return gradient, local.stabilization, local.pressure, potential
