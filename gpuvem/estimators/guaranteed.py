"""A guaranteed bound on the energy error: Prager and Synge's theorem on a triangulation of each cell.

The theorem takes any conforming potential with the Dirichlet values, and any flux that balances the source. Both
properties are enforced here, so nothing is assumed of how u_n was found. docs/estimators.md derives the bound.
"""

from dataclasses import replace

from gpuvem.backend import Array
from gpuvem.estimators.shared.balance import balanced, with_neumann_trace
from gpuvem.estimators.shared.boundary_defects import boundary_defects
from gpuvem.estimators.shared.equilibration import Equilibration
from gpuvem.estimators.shared.prager_synge import Approximation, Reaction, squared_bounds
from gpuvem.estimators.shared.ranges import KappaRange, kappa_range, scalar_range
from gpuvem.estimators.shared.sinks import absorb_imbalance, averaged_between, dominated_cells
from gpuvem.estimators.shared.triangle_sources import TriangleSource, project_on_triangles
from gpuvem.linalg.two_terms import TwoTerms
from gpuvem.mesh.checks import EPSILON
from gpuvem.methods.discretization import Discretization
from gpuvem.methods.mixed import solve_hybridized
from gpuvem.methods.primal import PrimalSolution, solve_primal
from gpuvem.methods.system import Start
from gpuvem.space.flux import Flux
from gpuvem.space.loop import Chunk

# Shares of the error: what quadrature may leave, and a correction of the flux that is cheaper than another solve.
_NEGLIGIBLE = 1e-5
_AFFORDABLE = 0.03
_ROUNDING_STEPS = 4  # that each cell's own arithmetic is allowed, for each unit of p² · stretch


def guaranteed(u: PrimalSolution, mixed_flux: bool | None = None) -> Array:
    """The flux comes from vertex patches or from a mixed solve.

    The enhanced solution is so accurate that the patches' flux would be the larger error, so it takes the mixed one.
    """
    discretization = u.discretization
    mixed_flux = discretization.enhanced if mixed_flux is None else mixed_flux
    loop = u.loop
    space = loop.space
    xp = space.backend.xp
    equilibration = Equilibration(u)
    allowances = _rounding_allowances(u)
    gauge = equilibration.gauge()
    negligible = _NEGLIGIBLE**2 * gauge + float(allowances.sum())
    parts = loop.parts(flux=True, batches=space.batches_by_edge_degree, memory_factor=1.5)

    load = u.net_source.copy()
    inflow = u.inflow.copy()

    def project(chunk: Chunk) -> TriangleSource:
        source, load.means[chunk.rows] = project_on_triangles(u, chunk, negligible / space.n_cells)
        return source

    sources = loop.run(project, parts)
    kappa = kappa_range(u)
    lowest, highest = (None, None) if discretization.reaction is None else scalar_range(loop, discretization.reaction)
    absorbed, prices = absorb_imbalance(discretization, lowest, load, inflow)
    # With only Neumann edges and no reaction, the problem that has a solution is the balanced one.
    excess = discretization.pure_neumann.balance(load) + absorbed

    diffusion = discretization.as_diffusion(load, inflow)
    dominated = None if lowest is None else dominated_cells(discretization, lowest)
    if dominated is not None and bool(xp.all(dominated)):
        flux = with_neumann_trace(diffusion, Flux(xp.zeros(space.flux_nodes.size), load, u.stabilizer.mixed_name))
    else:
        flux = _equilibrated_flux(u, equilibration, diffusion, negligible, _AFFORDABLE**2 * gauge, mixed_flux)
    if dominated is not None:
        flux = averaged_between(u, flux, dominated)
    conforming = _with_dirichlet_values(u)

    boundary = discretization.boundary
    # An inner edge has the row -1, and so the last: zeros.
    defects = xp.concat([boundary_defects(u, negligible / len(boundary)), xp.zeros((1, 5))])
    rows = boundary.rows_of_edges() % len(defects)
    squares = xp.empty(space.n_cells)

    def bound(chunk: Chunk) -> None:
        own = Approximation(conforming.on(chunk), u.projection.value.scalar_on(chunk), u.projection.gradient.on(chunk))
        source = sources[chunk.number]._replace(excess=excess[chunk.rows])
        on_sides = chunk.engine.gather(defects, rows[chunk.edges])
        ranges = kappa and KappaRange(*(array[chunk.rows] for array in kappa))
        reaction = None
        if lowest is not None and highest is not None and dominated is not None:
            reaction = Reaction(
                lowest[chunk.rows], highest[chunk.rows], dominated[chunk.rows], u.shown.scalar_on(chunk)
            )
        squares[chunk.rows] = chunk.compute(squared_bounds, own, flux.on(chunk), source, on_sides, ranges, reaction)

    loop.run(bound, parts)
    if (robin := discretization.conditions.robin) is not None:  # next to a Dirichlet vertex that u has wrong
        squares += discretization.sum_to_cells(robin.energies(conforming.trace() - u.trace()), robin.rows)
    return (xp.sqrt(squares) + xp.sqrt(prices) + xp.sqrt(allowances)) ** 2


def _rounding_allowances(u: PrimalSolution) -> Array:
    """The theorem holds in exact arithmetic. These squares matter only once the error is near 1e-14 of u's energy."""
    discretization = u.discretization
    energies = u.projection.gradient.squared_norms()
    if discretization.reaction is not None:
        energies = energies + discretization.reaction.means[:, 0] * u.shown.squared_norms()
    if (robin := discretization.conditions.robin) is not None:
        energies = energies + discretization.sum_to_cells(robin.energies(u.trace()), robin.rows)
    return (EPSILON * _ROUNDING_STEPS * u.loop.space.degrees**2 * discretization.loop.stretch()) ** 2 * energies


def _equilibrated_flux(
    u: PrimalSolution,
    equilibration: Equilibration,
    diffusion: Discretization,
    negligible: float,
    affordable: float,
    mixed_flux: bool,
) -> Flux:
    """A flux that balances the data of `diffusion` in each cell, and on each Neumann edge.

    Balancing makes any flux valid, but only a nearly balanced one is close to σ. So if u's quadrature or its solver
    left too much, the flux comes from a second, accurate solve.
    """
    cells = u.loop.space.mesh.cells
    missed = diffusion.load.means - u.net_source.means
    is_accurate = cells.width**2 * float((missed**2 / u.loop.kappa.smallest) @ cells.areas) <= negligible
    # u's own mixed twin has other values of cu and αu.
    if is_accurate and (not mixed_flux or (u.has_mixed and u.discretization.is_pure_diffusion)):
        flux, cost = balanced(diffusion, u.mixed.flux if mixed_flux else equilibration.flux())
        if cost <= affordable + negligible:
            return flux
    if mixed_flux:
        flux, cost = balanced(diffusion, solve_hybridized(diffusion, start=Start(negligible**0.5)).flux)
        if cost <= affordable + negligible:
            return flux
    flux = solve_hybridized(diffusion).flux if mixed_flux else Equilibration(solve_primal(diffusion)).flux()
    return balanced(diffusion, flux)[0]


def _with_dirichlet_values(u: PrimalSolution) -> PrimalSolution:
    """u with the data's interpolant on the Dirichlet boundary, which a solve gives it anyway."""
    discretization = u.discretization
    nodes, present = u.loop.space.primal_nodes.of_boundary()
    is_fixed = present & discretization.boundary.is_dirichlet[:, None]
    values = TwoTerms(*(None if term is None else term.copy() for term in u.nodes))
    values.leading[nodes[is_fixed]] = discretization.conditions.dirichlet[is_fixed] - u.offset
    if values.trailing is not None:
        values.trailing[nodes[is_fixed]] = 0
    return replace(u, nodes=values)
