"""The primal method, condensed onto the skeleton."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from gpuvem._lazy import lazy
from gpuvem._timing import phase
from gpuvem.backend import Array, namespace
from gpuvem.backend.dense import apply, dot, inverse, product
from gpuvem.element import tables
from gpuvem.element.boundary import vertex_shares
from gpuvem.element.cell_values import CellValues
from gpuvem.element.primal import PrimalElement
from gpuvem.element.tables import dimension
from gpuvem.element.weight import Weight
from gpuvem.linalg.local import LocalMatrices
from gpuvem.linalg.two_terms import TwoTerms
from gpuvem.methods.discretization import Discretization
from gpuvem.methods.mixed import HybridSolution, solve_hybridized
from gpuvem.methods.rounding import Rounding, rounding_floor
from gpuvem.methods.system import FROM_ZERO, LocalSystem, SkeletonSystem, Start
from gpuvem.methods.terms import CellTerm, enhanced_loads, mass_share
from gpuvem.solver.solve import Report
from gpuvem.space.coefficient import weighted_squares
from gpuvem.space.distance import integrated_gaps, squared_distances
from gpuvem.space.function import CellDofs, VirtualFunction
from gpuvem.space.loop import Chunk
from gpuvem.space.polynomials import PiecewisePolynomial


@dataclass(frozen=True, eq=False, kw_only=True)
class PrimalSolution(VirtualFunction):
    discretization: Discretization
    report: Report

    @lazy
    def mixed(self) -> HybridSolution:
        """Of the same problem."""
        return solve_hybridized(self.discretization)

    @property
    def has_mixed(self) -> bool:
        return "mixed" in vars(self)

    def adopt(self, mixed: HybridSolution) -> None:
        """Take this as `mixed`."""
        vars(self)["mixed"] = mixed

    @lazy
    def rounding(self) -> Rounding:
        return rounding_floor(self.discretization, self.projection.value, self.nodes.trailing is not None)

    @property
    def shown(self) -> PiecewisePolynomial:
        return self.l2_projection if self.discretization.enhanced else self.projection.value

    def trace(self) -> Array:
        """The values at the Gauss nodes of each boundary edge."""
        nodes, _ = self.loop.space.primal_nodes.of_boundary()
        return apply(self.discretization.conditions.to_gauss, self.nodes.leading[nodes] + self.offset)

    @lazy
    def inflow(self) -> Array:
        """The Legendre coefficients of g - αu on each boundary edge, which n·κ∇u should equal."""
        conditions = self.discretization.conditions
        if conditions.robin is None:
            return conditions.neumann_coefficients
        rows, matrices = conditions.robin
        moments = apply(conditions.table(tables.legendre_to_gauss)[rows].mT, apply(matrices, self.trace()[rows]))
        inflow = conditions.neumann_coefficients.copy()
        inflow[rows] -= moments / conditions.boundary.lengths[rows, None]
        return inflow

    @lazy
    def net_source(self) -> PiecewisePolynomial:
        """The projection of f - cΠ⁰u, which -div κ∇u should equal."""
        reaction = self.discretization.reaction
        if reaction is None:
            return self.discretization.load
        result = self.discretization.load.copy()

        def subtract(chunk: Chunk) -> None:
            consumed = chunk.engine.run(Weight.times, reaction.weight_on(chunk), self.shown.scalar_on(chunk))
            result.put(chunk, result.scalar_on(chunk) - consumed)

        self.loop.run(subtract)
        return result

    @lazy
    def stabilization(self) -> Array:
        """The energy of (I - Π∇)u in each cell, by the stabilisations of the diffusion and the reaction."""
        reaction = self.discretization.reaction
        if reaction is None:
            return self.projection.stabilization
        energies = self.projection.stabilization.copy()

        def add(chunk: Chunk) -> None:
            energies[chunk.rows] += chunk.compute(_mass_stabilization, reaction.weight_on(chunk), self.on(chunk))

        self.loop.run(add)
        return energies

    def energy(self) -> float:
        discretization = self.discretization
        with self.loop.backend.running("measuring the energy"):
            total = float((weighted_squares(self.projection.gradient) + self.stabilization).sum())
            if discretization.reaction is not None:
                total += float(weighted_squares(self.shown, discretization.reaction).sum())
            if (robin := discretization.conditions.robin) is not None:
                total += float(robin.energies(self.trace()).sum())
            return total

    def lower_order_error(self) -> float:
        """What the reaction and the Robin condition add to the energy error, in squares."""
        discretization = self.discretization
        exact = discretization.exact.value
        square = 0.0
        with self.loop.backend.running("measuring the error"), phase("errors"):
            if (reaction := discretization.reaction) is not None:
                squares = squared_distances(discretization.exact_integrand(exact, reaction), [self.shown])[:, 0]
                square += float((squares if reaction.varies else squares * reaction.means[:, 0]).sum())
            if discretization.conditions.robin is not None:
                square += discretization.conditions.robin_distance(exact, self.trace())
        return square**0.5

    def l2_error(self) -> float:
        exact = self.discretization.exact_integrand(self.discretization.exact.value)
        pure_neumann = self.discretization.pure_neumann
        value = self.shown
        with self.loop.backend.running("measuring the error"), phase("errors"):
            if pure_neumann.any:
                value = value.copy()
                gaps = integrated_gaps(exact, value)
                value.means[...] += pure_neumann.means(gaps)[pure_neumann.of_cells]
            return float(squared_distances(exact, [value]).sum()) ** 0.5


def _mass_stabilization(cells: CellValues, reaction: Weight, dofs: CellDofs) -> Array:
    element = cells.shapes.once(PrimalElement)
    rest = cells.spread(element.present) * cells.apply(element.complement, dofs.differences())
    return mass_share(cells, reaction) * dot(rest, rest)


def solve_primal(discretization: Discretization, start: Start = FROM_ZERO) -> PrimalSolution:
    with discretization.backend.running(f"solving for {discretization.space.n_dofs:,} unknowns"):
        assembly = PrimalAssembly(discretization)
        nodes, report = assembly.system.solve(start)
        function = discretization.loop, discretization.stabilizer, nodes, assembly.moments(nodes), discretization.offset
        del assembly
        solution = PrimalSolution(*function, discretization=discretization, report=report)
        return _with_zero_means(solution) if discretization.pure_neumann.any else solution


def _with_zero_means(u: PrimalSolution) -> PrimalSolution:
    pure_neumann = u.discretization.pure_neumann
    space = u.loop.space
    projection = u.projection
    means = pure_neumann.means(u.shown.integrals())
    at_vertices = means[pure_neumann.of_vertices]
    on_edges = at_vertices[space.mesh.edges.ends[:, 0][space.primal_nodes.edge_nodes()[1]]]
    shifted = replace(u, nodes=u.nodes.plus(-space.backend.xp.concat([at_vertices, on_edges])))
    projection.value.means[...] -= means[pure_neumann.of_cells]
    vars(shifted)["projection"] = projection
    return shifted


class _Interior(NamedTuple):
    """How a cell's moments follow from its nodes. Both are taken less the value u₀ at its first vertex."""

    extension: Array  # (cells or 1, moments, nodes)
    from_load: Array  # (cells, moments)
    from_constant: Array | None  # times u₀; None if constants cost no energy


class PrimalAssembly:
    """The condensed system, and what it takes to recover the moments from its solution."""

    def __init__(self, discretization: Discretization) -> None:
        self._loop = loop = discretization.loop
        self._numbering = discretization.space.primal_nodes
        self._parts = loop.parts(samples=False)
        terms = discretization.terms()
        load = discretization.load

        def condense(chunk: Chunk) -> tuple[LocalSystem, _Interior | None]:
            own_terms = tuple(term.on(chunk) for term in terms)
            matrices, loads, interior = chunk.compute(
                _condense, own_terms, discretization.enhanced, load.scalar_on(chunk)
            )
            return LocalSystem.checked(chunk, self._numbering, matrices, loads), interior

        with phase("local matrices"):
            systems, self._interiors = zip(*loop.run(condense, self._parts))
        self.system = SkeletonSystem(discretization, self._numbering, self._parts, systems)

    def moments(self, nodes: TwoTerms) -> Array:
        space = self._loop.space
        result = space.backend.by_cell(space.n_cells, dimension(space.max_degree - 2))

        def recover(chunk: Chunk) -> None:
            if (interior := self._interiors[chunk.number]) is not None:
                own = chunk.engine.run(
                    _recover_moments, interior, nodes.gathered(chunk.engine, self._numbering.of(chunk))
                )
                result[chunk.rows, : own.shape[1]] = own

        with phase("recovery"):
            self._loop.run(recover, self._parts)
        return result


def _condense(
    cells: CellValues, terms: tuple[CellTerm, ...], enhanced: bool, source: Array
) -> tuple[LocalMatrices, Array, _Interior | None]:
    """Eliminate the moments: the matrices and loads on the nodes, and the way back."""
    element = cells.shapes.once(PrimalElement)
    nodes, moments = slice(0, element.n_nodes), slice(element.n_nodes, element.n_dofs)
    # A lone term that cells may share is condensed once for each shape.
    by_shape = len(terms) == 1 and terms[0].by_shape
    matrices: Array = terms[0].own_matrices(cells) if by_shape else sum(term.matrices(cells) for term in terms)

    def for_cells(values: Array, power_of_kappa: int = 0) -> Array:
        if not by_shape:
            return values
        values = cells.spread(values)
        return values * cells.kappa.scale[:, None, None] ** power_of_kappa if power_of_kappa else values

    # What the matrix makes of the constant 1 comes from the terms that see it, free of the others' rounding.
    one = None if all(term.ignores_constants for term in terms) else cells.spread(element.polynomial_dofs[:, :, :1])
    images = [(term.matrices(cells) @ one)[:, :, 0] for term in terms if not term.ignores_constants]
    row_sums: Array = sum(images) if images else None

    loads = enhanced_loads(cells, source) if enhanced else None
    integrals = source * cells.areas[:, None]
    if element.n_moments == 0:
        loads = _vertex_loads(cells, integrals) if loads is None else loads
        return LocalMatrices.of(for_cells(matrices, 1), row_sums), loads, None

    compliance = inverse(matrices[:, moments, moments])
    coupling = matrices[:, moments, nodes]
    extension = -product(compliance, coupling)
    condensed = for_cells(matrices[:, nodes, nodes] + product(coupling.mT, extension), 1)
    extension = for_cells(extension)
    compliance = for_cells(compliance, -1)
    # The paper's load is (f, Π⁰_{p-2} v), which falls on the moments alone.
    moment_loads = integrals[:, : element.n_moments] if loads is None else loads[:, moments]
    node_loads = apply(extension.mT, moment_loads)
    if loads is not None:
        node_loads = node_loads + loads[:, nodes]
    from_constant = None
    if row_sums is not None:
        from_constant = -apply(compliance, row_sums[:, moments])
        row_sums = row_sums[:, nodes] + apply(extension.mT, row_sums[:, moments])
    interior = _Interior(extension, apply(compliance, moment_loads), from_constant)
    return LocalMatrices.of(condensed, row_sums), node_loads, interior


def _vertex_loads(cells: CellValues, integrals: Array) -> Array:
    """At degree 1 the paper's load is ∫f times the mean of v's vertex values."""
    xp = namespace(integrals)
    at_vertices = integrals * cells.spread(vertex_shares(cells.shapes))
    first_of_edge = xp.eye(1, cells.max_edge_degree, dtype=integrals.dtype, device=integrals.device)
    return xp.reshape(at_vertices[:, :, None] * first_of_edge, (len(cells), -1))


def _recover_moments(interior: _Interior, nodes: TwoTerms) -> Array:
    moments = interior.from_load + apply(interior.extension, nodes.differences())
    return moments if interior.from_constant is None else moments + interior.from_constant * nodes.leading[:, :1]
