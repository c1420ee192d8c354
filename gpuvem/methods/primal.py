"""The primal method, condensed onto the skeleton."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from gpuvem._lazy import lazy
from gpuvem._timing import phase
from gpuvem.backend import Array, namespace
from gpuvem.backend.dense import apply, inverse, product
from gpuvem.element.boundary import vertex_shares
from gpuvem.element.cell_values import CellValues
from gpuvem.element.primal import PrimalElement
from gpuvem.element.tables import dimension
from gpuvem.linalg.local import LocalMatrices
from gpuvem.linalg.solve import Report
from gpuvem.linalg.two_terms import TwoTerms
from gpuvem.methods.discretization import Discretization
from gpuvem.methods.mixed import HybridSolution, solve_hybridized
from gpuvem.methods.rounding import Rounding, rounding_floor
from gpuvem.methods.system import FROM_ZERO, LocalSystem, SkeletonSystem, Start
from gpuvem.methods.terms import CellTerm
from gpuvem.space.distance import integrated_gaps, squared_distances
from gpuvem.space.function import VirtualFunction
from gpuvem.space.loop import Chunk


@dataclass(frozen=True, eq=False, kw_only=True)
class PrimalSolution(VirtualFunction):
    discretization: Discretization
    report: Report

    @lazy
    def mixed(self) -> HybridSolution:
        """Of the same problem."""
        return solve_hybridized(self.discretization)

    def adopt(self, mixed: HybridSolution) -> None:
        """Take this as `mixed`."""
        vars(self)["mixed"] = mixed

    @lazy
    def rounding(self) -> Rounding:
        return rounding_floor(self.discretization, self.projection.value, self.nodes.trailing is not None)

    def l2_error(self) -> float:
        exact = self.discretization.exact_integrand(self.discretization.exact.value)
        pure_neumann = self.discretization.pure_neumann
        value = self.projection.value
        with self.loop.backend.running("measuring the error"), phase("errors"):
            if pure_neumann.any:
                value = value.copy()
                gaps = integrated_gaps(exact, value)
                value.means[...] += pure_neumann.means(gaps)[pure_neumann.of_cells]
            return float(squared_distances(exact, [value]).sum()) ** 0.5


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
    means = pure_neumann.means(projection.value.integrals())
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
            matrices, loads, interior = chunk.compute(_condense, own_terms, load.scalar_on(chunk))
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
    cells: CellValues, terms: tuple[CellTerm, ...], source: Array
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

    integrals = source * cells.areas[:, None]
    if element.n_moments == 0:
        return LocalMatrices.of(for_cells(matrices, 1), row_sums), _vertex_loads(cells, integrals), None

    compliance = inverse(matrices[:, moments, moments])
    coupling = matrices[:, moments, nodes]
    extension = -product(compliance, coupling)
    condensed = for_cells(matrices[:, nodes, nodes] + product(coupling.mT, extension), 1)
    extension = for_cells(extension)
    compliance = for_cells(compliance, -1)
    # The load is (f, Π⁰_{p-2} v), which falls on the moments alone.
    moment_loads = integrals[:, : element.n_moments]
    from_constant = None
    if row_sums is not None:
        from_constant = -apply(compliance, row_sums[:, moments])
        row_sums = row_sums[:, nodes] + apply(extension.mT, row_sums[:, moments])
    interior = _Interior(extension, apply(compliance, moment_loads), from_constant)
    return LocalMatrices.of(condensed, row_sums), apply(extension.mT, moment_loads), interior


def _vertex_loads(cells: CellValues, integrals: Array) -> Array:
    """At degree 1 the load is ∫f times the mean of v's vertex values."""
    xp = namespace(integrals)
    at_vertices = integrals * cells.spread(vertex_shares(cells.shapes))
    first_of_edge = xp.eye(1, cells.max_edge_degree, dtype=integrals.dtype, device=integrals.device)
    return xp.reshape(at_vertices[:, :, None] * first_of_edge, (len(cells), -1))


def _recover_moments(interior: _Interior, nodes: TwoTerms) -> Array:
    moments = interior.from_load + apply(interior.extension, nodes.differences())
    return moments if interior.from_constant is None else moments + interior.from_constant * nodes.leading[:, :1]
