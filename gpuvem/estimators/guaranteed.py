"""A guaranteed bound on ‖κ^½ (∇u - ∇Π∇u_n)‖: Prager and Synge's theorem on a triangulation of each cell.

The theorem takes any conforming potential with the Dirichlet values, and any flux that balances the source. Both
properties are enforced here, so nothing is assumed of how u_n was found. docs/estimators.md derives the bound.
"""

from dataclasses import replace

from gpuvem.backend import Array
from gpuvem.estimators.shared.balance import balanced
from gpuvem.estimators.shared.boundary_defects import boundary_defects
from gpuvem.estimators.shared.equilibration import Equilibration
from gpuvem.estimators.shared.prager_synge import Approximation, squared_bounds
from gpuvem.estimators.shared.triangle_sources import TriangleSource, project_on_triangles
from gpuvem.linalg.two_terms import TwoTerms
from gpuvem.mesh.checks import EPSILON
from gpuvem.methods.mixed import solve_hybridized
from gpuvem.methods.primal import PrimalSolution, solve_primal
from gpuvem.space.flux import Flux
from gpuvem.space.function import VirtualFunction
from gpuvem.space.loop import Chunk
from gpuvem.space.polynomials import PiecewisePolynomial

# Shares of the error: what quadrature may leave, and a correction of the flux that is cheaper than another solve.
_NEGLIGIBLE = 1e-5
_AFFORDABLE = 0.03
_ROUNDING_STEPS = 4  # that each cell's own arithmetic is allowed, for each unit of p² · stretch


def guaranteed(u: PrimalSolution, mixed_flux: bool = False) -> Array:
    discretization = u.discretization
    loop = u.loop
    space = loop.space
    xp = space.backend.xp
    equilibration = Equilibration(u)
    allowances = _rounding_allowances(u)
    gauge = equilibration.gauge()
    negligible = _NEGLIGIBLE**2 * gauge + float(allowances.sum())
    parts = loop.parts(flux=True, batches=space.batches_by_edge_degree, memory_factor=1.5)

    load = discretization.load.copy()

    def project(chunk: Chunk) -> TriangleSource:
        source, load.means[chunk.rows] = project_on_triangles(discretization, chunk, negligible / space.n_cells)
        return source

    sources = loop.run(project, parts)
    # Where there is no Dirichlet edge, the problem that has a solution is the balanced one.
    excess = discretization.pure_neumann.balance(load)
    flux = _equilibrated_flux(u, equilibration, load, negligible, _AFFORDABLE**2 * gauge + negligible, mixed_flux)
    conforming = _with_dirichlet_values(u)

    boundary = discretization.boundary
    # An inner edge has the row -1, and so the last: zeros.
    defects = xp.concat([boundary_defects(discretization, negligible / len(boundary)), xp.zeros((1, 4))])
    rows = boundary.rows_of_edges() % len(defects)
    squares = xp.empty(space.n_cells)

    def bound(chunk: Chunk) -> None:
        own = Approximation(conforming.on(chunk), u.projection.value.scalar_on(chunk), u.projection.gradient.on(chunk))
        source = sources[chunk.number]._replace(excess=excess[chunk.rows])
        on_sides = chunk.engine.gather(defects, rows[chunk.edges])
        squares[chunk.rows] = chunk.compute(squared_bounds, own, flux.on(chunk), source, on_sides)

    loop.run(bound, parts)
    return (xp.sqrt(squares) + xp.sqrt(allowances)) ** 2


def _rounding_allowances(u: PrimalSolution) -> Array:
    """The theorem holds in exact arithmetic. These squares matter only once the error is near 1e-14 of ∇u."""
    steps = _ROUNDING_STEPS * u.loop.space.degrees**2 * u.discretization.stretch()
    return (EPSILON * steps) ** 2 * u.projection.gradient.squared_norms()


def _equilibrated_flux(
    u: PrimalSolution,
    equilibration: Equilibration,
    load: PiecewisePolynomial,
    negligible: float,
    affordable: float,
    mixed_flux: bool,
) -> Flux:
    """A flux whose outflow from each cell is the integral of `load`.

    Balancing makes any flux valid, but only a nearly balanced one is close to σ. So if u's quadrature or its solver
    left too much, the flux comes from a second, accurate solve.
    """
    cells = u.loop.space.mesh.cells
    missed = load.means - u.discretization.load.means
    if cells.width**2 * float((missed**2 / u.loop.kappa.smallest) @ cells.areas) <= negligible:
        flux = u.mixed.flux if mixed_flux else equilibration.flux()
        flux, cost = balanced(u.discretization, flux, load.integrals())
        if cost <= affordable:
            return flux
    again = u.discretization.with_load(load).with_tolerance(None)
    flux = solve_hybridized(again).flux if mixed_flux else Equilibration(solve_primal(again)).flux()
    return balanced(u.discretization, flux, load.integrals())[0]


def _with_dirichlet_values(u: PrimalSolution) -> VirtualFunction:
    """u with the data's interpolant on the Dirichlet boundary, which a solve gives it anyway."""
    discretization = u.discretization
    nodes, present = u.loop.space.primal_nodes.of_boundary()
    is_fixed = present & discretization.boundary.is_dirichlet[:, None]
    values = TwoTerms(*(None if term is None else term.copy() for term in u.nodes))
    values.leading[nodes[is_fixed]] = discretization.conditions.dirichlet[is_fixed] - u.offset
    if values.trailing is not None:
        values.trailing[nodes[is_fixed]] = 0
    return replace(u, nodes=values)
