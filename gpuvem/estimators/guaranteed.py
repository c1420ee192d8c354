"""A guaranteed bound on ‖κ^½ (∇u - ∇Π∇u_n)‖: Prager and Synge's theorem on a triangulation of each cell.

docs/estimators.md derives it.
"""

from gpuvem.backend import Array
from gpuvem.estimators.shared.data_terms import TriangleSource, boundary_defects, project_on_triangles
from gpuvem.estimators.shared.equilibration import Equilibration
from gpuvem.estimators.shared.prager_synge import Approximation, squared_bounds
from gpuvem.methods.mixed import solve_hybridized
from gpuvem.methods.primal import PrimalSolution, solve_primal
from gpuvem.space.flux import Flux
from gpuvem.space.loop import Chunk
from gpuvem.space.polynomials import PiecewisePolynomial

_NEGLIGIBLE = 1e-5  # of the error


def guaranteed(u: PrimalSolution, mixed_flux: bool = False) -> Array:
    discretization = u.discretization
    loop = u.loop
    space = loop.space
    xp = space.backend.xp
    equilibration = Equilibration(u)
    negligible = _NEGLIGIBLE**2 * equilibration.gauge() + u.rounding.energy**2
    parts = loop.parts(flux=True, batches=space.batches_by_edge_degree, memory_factor=1.5)
    load = discretization.load.copy()

    def project(chunk: Chunk) -> TriangleSource:
        source, load.means[chunk.rows] = project_on_triangles(
            chunk, discretization.data.source, negligible / space.n_cells
        )
        return source

    sources = loop.run(project, parts)
    flux = _balanced_flux(u, equilibration, load, negligible, mixed_flux)
    boundary = discretization.boundary
    # An inner edge has the row -1, and so the last: zeros.
    defects = xp.concat([boundary_defects(discretization, negligible / len(boundary)), xp.zeros((1, 4))])
    rows = boundary.rows_of_edges() % len(defects)
    squares = xp.empty(space.n_cells)

    def bound(chunk: Chunk) -> None:
        own = Approximation(u.on(chunk), u.projection.value.scalar_on(chunk), u.projection.gradient.on(chunk))
        on_sides = chunk.engine.gather(defects, rows[chunk.edges])
        squares[chunk.rows] = chunk.compute(squared_bounds, own, flux.on(chunk), sources[chunk.number], on_sides)

    loop.run(bound, parts)
    # The theorem holds in exact arithmetic. This matters only once the error is the solver's or rounding's.
    return squares + (u.rounding.energy + u.report.algebraic_error) ** 2 / space.n_cells


def _balanced_flux(
    u: PrimalSolution, equilibration: Equilibration, load: PiecewisePolynomial, negligible: float, mixed_flux: bool
) -> Flux:
    """A flux whose outflow from each cell is ∫f. If the solve's rule missed that integral, solve again with it."""
    cells = u.loop.space.mesh.cells
    missed = load.means - u.discretization.load.means
    extent = float(((cells.points.max(axis=0) - cells.points.min(axis=0)) ** 2).sum())
    same = extent * float(missed**2 @ cells.areas) / u.loop.kappa.extremes[0] <= negligible
    if mixed_flux:
        return (u.mixed if same else solve_hybridized(u.discretization.with_load(load))).flux
    return (equilibration if same else Equilibration(solve_primal(u.discretization.with_load(load)))).flux()
