"""A guaranteed bound on ‖κ^½ (∇u - ∇Π∇u_n)‖: Prager and Synge's theorem on a triangulation of each cell.

docs/estimators.md derives it.
"""

import math

import numpy as np

from gpuvem.backend import Array, constant, namespace
from gpuvem.backend.dense import dot, total
from gpuvem.discretization.batches import Chunk
from gpuvem.discretization.flux import Flux
from gpuvem.discretization.mixed import solve_hybridized
from gpuvem.discretization.polynomials import PiecewisePolynomial
from gpuvem.discretization.primal import Solution, solve_primal
from gpuvem.element import tables, triangle
from gpuvem.element.boundary import gauss_nodes
from gpuvem.element.primal import by_edge
from gpuvem.element.shapes import Shapes
from gpuvem.element.subcells import Subcells, least_energies
from gpuvem.element.tables import dimension, lookup
from gpuvem.estimators.data_terms import TriangleSource, boundary_defects, project_on_triangles
from gpuvem.estimators.patch_residual import Equilibration
from gpuvem.estimators.residuals import divergence, outward_conormal
from gpuvem.mesh.polygons import pick

_NEGLIGIBLE = 1e-5  # of the error
_TRACE_CONSTANT = 1 / math.pi**2 + 1 / math.pi


def guaranteed(u: Solution, mixed_flux: bool = False) -> Array:
    space, conditions, xp = u._space, u._setting.conditions, u._space.backend.xp
    equilibration = Equilibration(u)
    negligible = _NEGLIGIBLE**2 * equilibration.gauge() + u._rounding.energy**2
    parts = space.parts(flux=True, weight=1.5, own_tops=True)
    load = PiecewisePolynomial(space, -1, u._load.coefficients.copy())

    def project(_: int, chunk: Chunk) -> TriangleSource:
        source = project_on_triangles(chunk, negligible / space.n_cells)
        shares = chunk.shapes.once(Subcells).areas / chunk.shapes.areas[:, None]
        load.coefficients[chunk.cells, 0, 0] = (
            dot(source.coefficients[:, :, 0], chunk.spread(shares)) / chunk.size[:, 0] ** 2
        )
        return source

    sources = space.run(parts, project)
    flux = _balanced_flux(u, equilibration, load, negligible, mixed_flux)
    defects = boundary_defects(conditions, negligible / len(conditions.edges))
    row_of_edge = xp.full(len(space.mesh.edges), -1, dtype=conditions.edges.dtype)
    row_of_edge[conditions.edges] = space.backend.arange(len(conditions.edges))
    squares = xp.empty(space.n_cells)

    def bound(part: int, chunk: Chunk) -> None:
        subcells = chunk.shapes.once(Subcells)
        oscillation = chunk.spread(subcells.diameters) / math.pi * sources[part].distance
        neumann, dirichlet = _boundary_terms(u, chunk, row_of_edge[chunk.edges], defects)
        equilibrium = _flux_distance(u, chunk, flux, sources[part])
        equilibrium += (oscillation + neumann) / xp.sqrt(chunk.kappa.smallest)[:, None]
        squares[chunk.cells] = total(equilibrium**2 + (_potential_distance(u, chunk) + dirichlet) ** 2)

    space.run(parts, bound)
    # The theorem holds in exact arithmetic. This matters only once the error is the solver's or rounding's.
    return squares + (u._rounding.energy + u.report.algebraic_error) ** 2 / space.n_cells


def _balanced_flux(
    u: Solution, equilibration: Equilibration, load: PiecewisePolynomial, negligible: float, mixed_flux: bool
) -> Flux:
    """A flux whose outflow from each cell is ∫f. If the solve's rule missed that integral, solve again with it."""
    space = u._space
    missed = load.coefficients[:, 0, 0] - u._load.coefficients[:, 0, 0]
    extent = float(((space.mesh.cells.points.max(axis=0) - space.mesh.cells.points.min(axis=0)) ** 2).sum())
    same = extent * float(missed**2 @ space.mesh.cells.areas) / space.kappa.extremes[0] <= negligible
    if mixed_flux:
        return (u._mixed if same else solve_hybridized(u._setting, load))._flux
    return (equilibration if same else Equilibration(solve_primal(u._setting, load))).flux()


def _side_functions(chunk: Chunk, slopes: Array) -> Array:
    """From the Legendre coefficients of a derivative along each edge to those on each triangle's sides."""
    xp, subcells = chunk.space.backend.xp, chunk.shapes.once(Subcells)
    edges, closing = (
        chunk.spread(values).reshape(-1, subcells.edges[0].size, 1) for values in (subcells.edges, subcells.closing)
    )
    chosen = xp.take_along_axis(slopes, xp.broadcast_to(xp.maximum(edges, 0), (len(chunk), *edges.shape[1:])), axis=1)
    odd = xp.arange(slopes.shape[2]) % 2 == 1
    return (chosen * xp.where(closing & odd, -1.0, 1.0) * (edges >= 0)).reshape(len(chunk), subcells.edges.shape[1], -1)


def _least(chunk: Chunk, fields: Array) -> Array:
    subcells = chunk.shapes.once(Subcells)
    minimiser = tuple(chunk.spread(matrix) for matrix in subcells.minimiser)
    energies = least_energies(fields, chunk.spread(subcells.metric), minimiser, subcells.degree)
    return energies * chunk.spread(subcells.real)


def _times(coefficients: Array, table: Array) -> Array:
    return (coefficients.reshape(-1, coefficients.shape[2]) @ table).reshape(*coefficients.shape[:2], -1)


def _potential_distance(u: Solution, chunk: Chunk) -> Array:
    """‖κ^½ ∇(Π∇u - w)‖ on each triangle, for the closest w with u's trace."""
    xp, shapes, subcells = u._space.backend.xp, chunk.shapes, chunk.shapes.once(Subcells)
    element = u._space.primal_element(chunk)
    gap = u._local(chunk)[0][:, : element.n_nodes]
    gap -= chunk.apply(element.calculus.values[:, 1:].mT, u._projection.value.on(chunk)[1][:, 0, 1:])
    gap -= gap[:, :1].copy()
    slopes = chunk.apply(shapes.once(_slope_operator), gap).reshape(len(chunk), chunk.batch.sides, -1)
    vertices = xp.broadcast_to(chunk.spread(subcells.vertices), (len(chunk), *subcells.vertices.shape[1:]))
    functions = xp.concat([pick(gap[:, :: shapes.top], vertices), _side_functions(chunk, slopes)], axis=2)
    gradients = constant(gap, triangle.gradients, subcells.degree)[: functions.shape[2]]
    return xp.sqrt(_least(chunk, _times(functions, gradients)) * chunk.kappa.scale[:, None])


def _slope_operator(shapes: Shapes) -> Array:
    """From the values at the Lobatto nodes to each edge's side functions."""
    xp, size = namespace(shapes.x), shapes.x.shape[1] * shapes.top
    slopes = lookup(triangle.lobatto_to_slopes, shapes.top, shapes.edge_degrees)
    identity = xp.broadcast_to(xp.eye(size), (len(slopes), size, size))
    return (slopes @ by_edge(shapes, identity)).reshape(len(slopes), -1, size)


def _flux_distance(u: Solution, chunk: Chunk, flux: Flux, source: TriangleSource) -> Array:
    """‖κ^-½ (s + κ∇Π∇u)‖ on each triangle, for the closest s with the flux's trace and the source's divergence."""
    xp, shapes, subcells = u._space.backend.xp, chunk.shapes, chunk.shapes.once(Subcells)
    outward = (flux.outward(chunk) + outward_conormal(u, chunk)) * chunk.spread(shapes.once(gauss_nodes).weights)
    legendre = lookup(tables.legendre_to_gauss, shapes.top, chunk.edge_degrees)
    moments = dot(outward.reshape(len(chunk), chunk.batch.sides, 1, -1), legendre.mT)

    inside = source.coefficients.copy()
    if shapes.degree > 1:
        own = chunk.apply(shapes.once(_restriction), divergence(u, chunk)).reshape(*inside.shape[:2], -1)
        inside[:, :, : own.shape[2]] += own
    inside *= chunk.spread(subcells.areas)[:, :, None]
    outflows = chunk.apply(subcells.outflows, xp.concat([moments[:, :, 0], inside[:, :, 0]], axis=1))
    particular = xp.concat([outflows.reshape(len(chunk), -1, 3), 2 * inside[:, :, 1:]], axis=2)
    fields = _times(particular, constant(outward, triangle.fluxes, subcells.degree))
    streams = constant(outward, triangle.gradients, subcells.degree)[3 : 3 * subcells.degree]
    fields += _times(_side_functions(chunk, moments[:, :, 1:]), streams)
    determinant = chunk.kappa.smallest * (2 - chunk.kappa.smallest / chunk.kappa.scale)  # det κ over its scale
    return xp.sqrt(_least(chunk, fields) / determinant[:, None])


def _restriction(shapes: Shapes) -> Array:
    """From the cell's basis of P_{p-2} to each triangle's, `(cells, triangles · basis, basis)`."""
    subcells, degree = shapes.once(Subcells), shapes.degree - 2
    rule = constant(shapes.x, triangle.rule_points, shapes.top, degree)
    hats = namespace(rule).stack([1 - rule[0] - rule[1], rule[0], rule[1]])
    x, y = (_times(corners, hats).reshape(len(shapes), -1) for corners in (subcells.x, subcells.y))
    values = shapes.basis(shapes.degree).values(x, y, degree).reshape(len(shapes), -1, hats.shape[1])
    moments = _times(values, (rule[3 : 3 + dimension(degree)] * rule[2]).T)
    return moments.reshape(len(shapes), dimension(degree), -1).mT


def _side_vertices() -> np.ndarray:
    """The tail, head and opposite vertex of each side, taken counter-clockwise."""
    return np.array([[0, 1, 2], [1, 2, 0], [2, 0, 1]])


def _boundary_terms(u: Solution, chunk: Chunk, rows: Array, defects: Array) -> tuple[Array, Array]:
    """The Neumann term without its κ, and the Dirichlet term, of each triangle."""
    xp, conditions, subcells = u._space.backend.xp, u._setting.conditions, chunk.shapes.once(Subcells)
    neumann, dirichlet = xp.zeros((2, len(chunk), subcells.areas.shape[1]))
    cells = xp.flatnonzero(xp.any(rows >= 0, axis=1))
    if len(cells) == 0:
        return neumann, dirichlet
    own = chunk.shape_of[cells]
    edges = subcells.edges[own]
    rows = xp.where(edges >= 0, pick(rows[cells], xp.maximum(edges, 0)), -1)
    present, rows = rows >= 0, xp.maximum(rows, 0)
    defects, is_dirichlet = defects[rows] * present[..., None], conditions.is_dirichlet[rows]

    areas = xp.where(subcells.real[own], subcells.areas[own], 1.0)
    constants = xp.sqrt(_TRACE_CONSTANT / areas) * subcells.diameters[own]
    neumann[cells] = constants * total(conditions.lengths[rows] * xp.sqrt(defects[..., 0]) * ~is_dirichlet)

    # The defect e(t) is extended along rays to the opposite vertex c, as (1 - λ_c) e.
    _, head, opposite = constant(defects, _side_vertices).T
    products = subcells.hat_products[own]
    energies = products[:, :, head, head] * defects[..., 0] + products[:, :, opposite, opposite] * defects[..., 2]
    energies += 2 * products[:, :, head, opposite] * defects[..., 1]
    scale = chunk.kappa.take(cells).scale[:, None, None]
    dirichlet[cells] = total(xp.sqrt(xp.maximum(energies, 0) * scale) * is_dirichlet)
    return neumann, dirichlet
