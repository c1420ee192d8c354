"""A guaranteed bound on the energy error: Prager and Synge's theorem on a triangulation of each cell.

The theorem takes any conforming potential with the Dirichlet values, and any flux that balances the source. Both
properties are enforced here, so nothing is assumed of how u_n was found. docs/estimators.md derives the bound.
"""

from dataclasses import replace

from gpuvem.backend import Array
from gpuvem.equation.load import Load
from gpuvem.equation.reaction import Reaction
from gpuvem.equation.robin import Robin
from gpuvem.estimators.certificate.boundary_defects import boundary_defects
from gpuvem.estimators.certificate.prager_synge import Approximation, CellReaction, squared_bounds
from gpuvem.estimators.certificate.ranges import KappaRange, kappa_range, scalar_range
from gpuvem.estimators.certificate.sinks import absorb_imbalance, averaged_between, dominated_cells
from gpuvem.estimators.certificate.triangle_sources import TriangleSource, project_on_triangles
from gpuvem.estimators.fluxes.balance import balanced, with_neumann_trace
from gpuvem.estimators.fluxes.equilibration import Equilibration
from gpuvem.linalg.two_terms import TwoTerms
from gpuvem.mesh.checks import EPSILON
from gpuvem.methods.mixed import MixedMethod
from gpuvem.methods.primal import PrimalMethod, PrimalSolution
from gpuvem.methods.system import Start
from gpuvem.space.constraints import Constraints
from gpuvem.space.flux import Flux
from gpuvem.space.loop import Chunk

# Shares of the error: what quadrature may leave, and a correction of the flux that is cheaper than another solve.
_NEGLIGIBLE = 1e-5
_AFFORDABLE = 0.03
_ROUNDING_STEPS = 4  # that each cell's own arithmetic is allowed, for each unit of p² · stretch
_LOOSE_TOLERANCE = 1e-12


class Certificate:
    """A conforming `potential` and an equilibrated `flux` for a solution, both given by their traces on the edges.

    The flux comes from vertex patches or from a mixed solve. The enhanced solution is so accurate that the patches'
    flux would be the larger error, so it takes the mixed one.
    """

    def __init__(self, u: PrimalSolution, mixed_flux: bool | None = None) -> None:
        self.u = u
        operator, loop, space = u.operator, u.loop, u.loop.space
        xp = space.backend.xp
        self._equilibration = Equilibration(u)
        self._allowances = _rounding_allowances(u)
        self._gauge = self._equilibration.gauge()
        self._negligible = _NEGLIGIBLE**2 * self._gauge + float(self._allowances.sum())
        self.parts = loop.parts(flux=True, batches=space.batches_by_edge_degree, memory_factor=1.5)

        source, inflow = u.net_source.copy(), u.inflow.copy()

        def project(chunk: Chunk) -> TriangleSource:
            own, source.means[chunk.rows] = project_on_triangles(u, chunk, self._negligible / space.n_cells)
            return own

        self._sources = loop.run(project, self.parts)
        self._kappa = kappa_range(u)
        reaction = operator.term(Reaction)
        self._reaction = None if reaction is None else scalar_range(loop, reaction.coefficient)
        lowest = None if self._reaction is None else self._reaction[0]
        absorbed, self._prices = absorb_imbalance(operator, lowest, source, inflow)
        # With only Neumann edges and no reaction, the problem that has a solution is the balanced one.
        self._excess = xp.broadcast_to(operator.pure_neumann.balance(source, inflow) + absorbed, (space.n_cells,))

        # What the other terms leave of the data is a load for the diffusion alone.
        diffusion = operator.diffusion_alone()
        if (operator.options.solver_tol or 0) > _LOOSE_TOLERANCE:
            diffusion = replace(diffusion, options=replace(operator.options, solver_tol=None))
        load = Load(diffusion, u.load.given, source, replace(u.load.on_edges, neumann=inflow))
        self._dominated = xp.zeros(1, dtype=bool) if lowest is None else dominated_cells(operator, lowest)
        if bool(xp.all(self._dominated)):
            flux = with_neumann_trace(load, Flux(xp.zeros(space.flux_nodes.size), source, u.stabilizer.mixed_name))
        else:
            flux = self._equilibrated(load, operator.enhanced if mixed_flux is None else mixed_flux)
        self.flux = flux if lowest is None else averaged_between(u, flux, self._dominated)
        self.potential = _with_dirichlet_values(u)

    def squares(self) -> Array:
        """The square of each cell's share in the bound."""
        u, edges = self.u, self.u.operator.edges
        xp = u.loop.backend.xp
        # An inner edge has the row -1, and so the last: zeros.
        defects = xp.concat([boundary_defects(u, self._negligible / len(edges.boundary)), xp.zeros((1, 5))])
        rows = edges.boundary.rows_of_edges() % len(defects)

        def bound(chunk: Chunk) -> Array:
            own = chunk.rows
            polynomials = u.projection.value.scalar_on(chunk), u.projection.gradient.on(chunk)
            reaction = None
            if self._reaction is not None:
                lowest, highest = self._reaction
                reaction = CellReaction(lowest[own], highest[own], self._dominated[own], u.shown.scalar_on(chunk))
            return chunk.compute(
                squared_bounds,
                Approximation(self.potential.on(chunk), *polynomials),
                self.flux.on(chunk),
                self._sources[chunk.number]._replace(excess=self._excess[own]),
                chunk.engine.gather(defects, rows[chunk.edges]),
                self._kappa and KappaRange(*(array[own] for array in self._kappa)),
                reaction,
            )

        squares = u.loop.in_cells(bound, self.parts)
        if (robin := u.operator.term(Robin)) is not None:  # next to a Dirichlet vertex that u has wrong
            squares += robin.squares(edges.trace(self.potential) - edges.trace(u))
        return (xp.sqrt(squares) + xp.sqrt(self._prices) + xp.sqrt(self._allowances)) ** 2

    def _equilibrated(self, load: Load, mixed_flux: bool) -> Flux:
        """A flux that balances `load` in each cell, and on each Neumann edge.

        Balancing makes any flux valid, but only a nearly balanced one is close to σ. So if u's quadrature or its solver
        left too much, the flux comes from a second, accurate solve.
        """
        u, cells = self.u, self.u.loop.space.mesh.cells
        affordable = _AFFORDABLE**2 * self._gauge + self._negligible
        missed = load.source.means - u.net_source.means
        is_accurate = cells.width**2 * float((missed**2 / u.loop.kappa.smallest) @ cells.areas) <= self._negligible
        # u's own mixed twin has other values of cu and αu.
        if is_accurate and (not mixed_flux or (u.has_mixed and not u.operator.terms)):
            flux, cost = balanced(load, u.mixed.flux if mixed_flux else self._equilibration.flux())
            if cost <= affordable:
                return flux
        if not mixed_flux:
            return balanced(load, Equilibration(PrimalMethod(load.operator).solve(load)).flux())[0]
        method = MixedMethod(load.operator)
        flux, cost = balanced(load, method.solve(load, Start(self._negligible**0.5)).flux)
        return flux if cost <= affordable else balanced(load, method.solve(load).flux)[0]


def _rounding_allowances(u: PrimalSolution) -> Array:
    """The theorem holds in exact arithmetic. These squares matter only once the error is near 1e-14 of u's energy."""
    energies = sum((term.energies(u) for term in u.operator.terms), u.projection.gradient.squared_norms())
    return (EPSILON * _ROUNDING_STEPS * u.loop.space.degrees**2 * u.loop.stretch()) ** 2 * energies


def _with_dirichlet_values(u: PrimalSolution) -> PrimalSolution:
    """u with the data's interpolant on the Dirichlet boundary, which a solve gives it anyway."""
    constraints = Constraints(u.loop.space.primal_nodes, u.operator.edges.boundary.is_dirichlet)
    values = TwoTerms(*(None if term is None else term.copy() for term in u.nodes))
    values.leading[constraints.fixed] = constraints.values(u.load.on_edges.dirichlet) - u.offset
    if values.trailing is not None:
        values.trailing[constraints.fixed] = 0
    return replace(u, nodes=values)
