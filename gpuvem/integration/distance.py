"""The L² distance between a user's function and piecewise polynomials, right to four digits or better.

On a fine mesh one cheap Gauss rule settles most cells. The others get two finer rules, and where those disagree
they are integrated adaptively, graded towards singular points and thin layers. See "Errors" in docs/method.md.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from gpuvem._timing import phase
from gpuvem.backend import HOST, Array, namespace
from gpuvem.backend.dense import apply, dot, total
from gpuvem.element.cell_values import CellValues, Unit, combined, rule_points
from gpuvem.element.kappa import Kappa
from gpuvem.element.monomials import MonomialBasis, in_frame, monomials
from gpuvem.element.quadrature import Rule
from gpuvem.integration.driver import DataIntegrals, Domains
from gpuvem.integration.graded import Point, graded_tiles
from gpuvem.integration.layers import bends, graded_to_rim, towards_rim
from gpuvem.integration.probes import counted_tiles
from gpuvem.integration.resolution import Features
from gpuvem.kernels import engine_for
from gpuvem.space.chunk import CellWork, Chunk
from gpuvem.space.polynomials import PiecewisePolynomial, squares, summed_squares
from gpuvem.space.sampled import Sampled

# Relative to the square of the distance: what the cheap rule may see beyond the gap's leading degree,
_SMOOTH = 1e-4
# by how much the two finer rules may disagree, and the adaptive rule's tolerance.
_ACCEPT = 2e-5
_REFINE = 1e-6
_LAYER = 0.25  # the squared bend at an edge, over the mean square in the cell, that shows a layer
_NOISE = 1e-13  # relative error of a function value
_TINY = 1e-150  # keeps a quotient finite
_FINE_MESH = 10_000  # cells; on fewer, the cheap rule seldom settles one


class Integrand(NamedTuple):
    """A user's function, and what is known of where it is hard."""

    field: Sampled
    singularities: Sequence[Point] = ()
    features: Features | None = None
    weight: Sampled | None = None  # of the square, if that varies inside cells
    layers: str | None = None  # where to look for thin layers along edges: on the "boundary", or "anywhere"


class Distance(NamedTuple):
    """The gaps between a user's function and some polynomials, of which the closest should come last."""

    target: Integrand
    polynomials: Sequence[PiecewisePolynomial]


def error_norms(*distances: Distance) -> list[float]:
    """The weighted L² norm of each gap to an exact solution or its gradient, which have the same singular points."""
    loop = distances[0].polynomials[0].loop
    with loop.backend.running("measuring the error"), phase("errors"):
        return [loop.total(column) ** 0.5 for squares in _in_one_pass(distances) for column in squares.T]


def squared_distances(target: Integrand, polynomials: Sequence[PiecewisePolynomial]) -> Array:
    """∫_K |target - polynomial|², weighted by the target's weight, or else by κ for vectors, `(cells, polynomials)`."""
    return _in_one_pass([Distance(target, polynomials)])[0]


def integrated_gaps(target: Integrand, polynomial: PiecewisePolynomial) -> Array:
    """∫_K (target - polynomial) for each cell, weighted by the target's weight."""
    return _Gaps(target, [polynomial], squared=False).integrals(has_cheap_rule=False)[:, 0]


def _in_one_pass(distances: Sequence[Distance]) -> list[Array]:
    """The squared distances in each cell. The cheap rule's points and polynomials serve them all."""
    loop = distances[0].polynomials[0].loop
    all_gaps = [_Gaps(*distance, squared=True) for distance in distances]

    def by_cheap_rule(chunk: Chunk) -> None:
        points = functools.cache(functools.partial(chunk.compute, rule_points))
        chunk.compute_all([gaps.by_cheap_rule(chunk, points) for gaps in all_gaps])

    if is_fine := loop.mesh.n_cells_in_all >= _FINE_MESH:
        loop.run(by_cheap_rule, loop.parts(flux=True))
    return [gaps.integrals(has_cheap_rule=is_fine) for gaps in all_gaps]


class _Gaps:
    """The integrals of a target's gaps to several polynomials, from one evaluation of the target."""

    def __init__(self, target: Integrand, polynomials: Sequence[PiecewisePolynomial], squared: bool) -> None:
        self._target, self._singularities, self._features, self._weight, self._layers = target
        self._polynomials = polynomials
        self._squared = squared
        self._loop = loop = polynomials[0].loop
        self._shift = max(polynomial.shift for polynomial in polynomials)
        xp = loop.backend.xp
        self._values = loop.backend.by_cell(loop.space.n_cells, len(polynomials))
        self._quadrature_errors = loop.backend.by_cell(loop.space.n_cells, len(polynomials))
        sizes = polynomials[0].squared_norms()[:, None]
        if not squared:  # about the integral of the magnitude
            sizes = xp.sqrt(sizes * loop.mesh.cells.areas[:, None])
        self._sizes = sizes + sizes.mean()
        if self._weight is not None and polynomials[0].coefficients.shape[1] == 1:
            centroids = loop.mesh.cells.centroids
            cells = loop.backend.arange(len(centroids))
            self._sizes = self._sizes * self._weight.in_cells(cells, centroids[:, :1], centroids[:, 1:])[0].max()
        self._near = xp.zeros(loop.space.n_cells, dtype=bool)
        cells = loop.mesh.cells
        for x, y in self._singularities:
            self._near |= xp.hypot(cells.centroids[:, 0] - x, cells.centroids[:, 1] - y) <= cells.diameters

    def integrals(self, has_cheap_rule: bool) -> Array:
        """The integrals in all cells. If the cheap rule has run, those that it has settled stand."""
        loop = self._loop
        unsettled = self._unsettled(_SMOOTH) if has_cheap_rule else None
        loop.run(self._by_two_rules, loop.parts(flux=True, only=unsettled))
        unsettled = self._unsettled(_ACCEPT) if unsettled is None else unsettled & self._unsettled(_ACCEPT)
        if self._features is not None:
            unsettled |= self._features.cells
        self._has_layer = self._find_layers()
        unsettled |= self._has_layer
        loop.run(self._adaptively, loop.parts(flux=True, only=unsettled, memory_factor=4, may_compile=False))
        return self._values

    def _unsettled(self, relative: float) -> Array:
        backend = self._loop.backend
        self._typical = backend.over_rows(lambda column: (abs(column) * ~self._near).mean(), self._values)[None]
        given = self._values, self._typical, self._sizes
        excesses = engine_for(backend, len(self._near)).run(
            _excesses, self._quadrature_errors, relative, self._squared, *given
        )
        return self._near | (excesses > 0)

    def _find_layers(self) -> Array:
        """Flags the cells in which the gap turns sharply just before an edge."""
        loop, mesh = self._loop, self._loop.mesh
        chosen, found = loop.backend.xp.zeros((2, loop.space.n_cells), dtype=bool)
        if self._layers is None or not self._squared:
            return found
        chosen[mesh.edge_cells[0][mesh.edges.boundary] if self._layers == "boundary" else slice(None)] = True

        def look(chunk: Chunk) -> None:
            degree = chunk.degree + self._shift + 1
            points = chunk.cells, *chunk.compute(_rim_points, degree)
            samples = self._target.in_cells(*points), self._weight and self._weight.in_cells(*points)
            tolerance = chunk.given(self._values), self._typical, chunk.given(self._sizes)
            given = degree, *samples, self._polynomials[-1].given(chunk), *tolerance
            found[chunk.rows] = chunk.compute(_excess_turns, *given) > 0

        # A host is done with these few cells before it has traced a kernel.
        loop.run(look, loop.parts(flux=True, only=chosen & ~self._near, may_compile=loop.backend is not HOST))
        return found

    def _samples(self, chunk: Chunk, x: Array, y: Array) -> tuple[tuple[Array, ...], tuple[Array, ...] | None]:
        """The target and its weight at the points of a rule."""
        if self._singularities:  # a Gauss point may be the singular one; these cells are done again anyway
            near = chunk.backend.xp.flatnonzero(self._near[chunk.rows])
            x[near], y[near] = x[near, :1], y[near, :1]
        weight = None if self._weight is None else self._weight.in_cells(chunk.cells, x, y)
        return self._target.in_cells(chunk.cells, x, y), weight

    def _coefficients(self, chunk: Chunk) -> tuple[Array, ...]:
        return tuple(polynomial.on(chunk) for polynomial in self._polynomials)

    def by_cheap_rule(self, chunk: Chunk, points: Callable[[int], tuple[Array, Array]]) -> CellWork:
        """The work of the cheap rule. `points` gives those of the rule of a degree."""
        leading_degree = chunk.degree + self._shift + 1
        rule_degree = max(leading_degree, 2)
        samples = self._samples(chunk, *points(rule_degree))
        polynomials = tuple(polynomial.given(chunk) for polynomial in self._polynomials)
        into = chunk.target(self._values), chunk.target(self._quadrature_errors)
        return CellWork(_smooth_gaps, (leading_degree, rule_degree, *samples, polynomials), into)

    def _by_two_rules(self, chunk: Chunk) -> None:
        degree = chunk.degree + self._shift
        coefficients = self._coefficients(chunk)

        def by_rule(rule_degree: int) -> Array:
            samples = self._samples(chunk, *chunk.compute(rule_points, rule_degree))
            return chunk.compute(_gap_integrals, rule_degree, self._squared, *samples, coefficients)

        coarse, fine = by_rule(degree + 2), by_rule(degree + 3)
        self._values[chunk.rows] = fine
        self._quadrature_errors[chunk.rows] = abs(fine - coarse)

    def _adaptively(self, chunk: Chunk) -> None:
        cells = chunk.values
        degree = chunk.degree + self._shift
        coefficients = self._coefficients(chunk)

        def sums(owners: Array, local: Rule) -> Array:
            rule = cells.rule_from_shape(owners, local)
            points = chunk.cells[owners], rule.x, rule.y
            gaps = _gaps(self._target.in_cells(*points), cells.polynomials_at(coefficients, local.x, local.y, owners))
            weight = chunk.mean_kappa.take(owners) if self._weight is None else self._weight.in_cells(*points)
            return _integrals(weight, gaps, rule.weights, self._squared)

        def tolerance(totals: Array) -> Array:
            return _tolerance(_REFINE, self._squared, totals, self._typical, self._sizes[chunk.rows])

        domains = Domains(chunk.cells, cells.from_shape)
        is_singular = bool(self._singularities)
        integrals = DataIntegrals(self._target.label, domains, sums, degree, degree + 4, self._features, is_singular)
        regions = graded_tiles(cells, self._singularities, integrals.on)
        regions = graded_to_rim(regions, self._has_layer[chunk.rows][regions.owners])
        self._values[chunk.rows], _ = integrals.settled(regions, tolerance)


def _tolerance(relative: float, squared: bool, values: Array, typical: Array, sizes: Array) -> Array:
    """The error that quadrature may leave in the `values`: a share of them and the `typical` one, and their noise."""
    xp = namespace(values)
    values = xp.abs(values) + typical
    return relative * values + _NOISE * (xp.sqrt(values * sizes) + _NOISE * sizes if squared else sizes)


def _excesses(errors: Array, *of_tolerance: Any) -> Array:
    return namespace(errors).max(errors - _tolerance(*of_tolerance), axis=1)


def _rim_points(cells: CellValues, degree: int) -> tuple[Array, Array]:
    x, y = towards_rim(cells, degree)
    return cells.origin[0] + cells.size * x, cells.origin[1] + cells.size * y


def _excess_turns(
    cells: CellValues,
    degree: int,
    target: tuple[Array, ...],
    weight: tuple[Array, ...] | None,
    polynomial: Array,
    values: Array,
    typical: Array,
    sizes: Array,
) -> Array:
    """Positive where the weighted square of the gap's largest bend at the rim shows a layer."""
    xp, is_counted = namespace(polynomial), counted_tiles(cells)
    rows = None if cells.shape_of is None else xp.arange(len(cells))
    (gap,) = _gaps(target, cells.polynomials_at([polynomial], *towards_rim(cells, degree), rows))
    n_tiles = is_counted.shape[1]
    turns: Array = tuple(bends(component, n_tiles) for component in gap)
    if weight is None:
        turns = squares(Kappa(cells.kappa.scale, cells.kappa.anisotropy), turns)
    else:
        at_points = tuple(xp.repeat(turn, gap[0].shape[1] // n_tiles, axis=1) for turn in turns)
        turns = xp.max(xp.reshape(squares(weight, at_points), (len(cells), n_tiles, -1)), axis=2)
    allowed = _tolerance(_LAYER, True, values, typical, sizes)[:, -1] + _NOISE * sizes[:, 0]
    return total(xp.where(is_counted, turns, 0.0)) * cells.areas - allowed


def _gaps(target: tuple[Array, ...], polynomials: Sequence[Array]) -> list[tuple[Array, ...]]:
    """The components of the target less each polynomial, from their values at the same points."""
    return [tuple(values - polynomial[:, k, :] for k, values in enumerate(target)) for polynomial in polynomials]


def _integrals(
    weight: Kappa | tuple[Array, ...], gaps: list[tuple[Array, ...]], weights: Array, squared: bool
) -> Array:
    factor = 1.0 if isinstance(weight, Kappa) else weight[0]
    densities = [squares(weight, gap) if squared else factor * gap[0] for gap in gaps]
    return namespace(weights).stack([dot(density, weights) for density in densities], axis=1)


def _gap_integrals(
    cells: CellValues,
    rule_degree: int,
    squared: bool,
    target: tuple[Array, ...],
    weight: tuple[Array, ...] | None,
    polynomials: tuple[Array, ...],
) -> Array:
    rule = cells.shapes.rule(rule_degree)
    gaps, weights = _gaps(target, cells.polynomials_at(polynomials, rule.x, rule.y)), cells.spread(rule.weights)
    return cells.to_physical(_integrals(weight or cells.kappa, gaps, weights, squared), Unit.AREA)


def _smooth_gaps(
    cells: CellValues,
    leading_degree: int,
    rule_degree: int,
    target: tuple[Array, ...],
    weight: tuple[Array, ...] | None,
    polynomials: tuple[Array, ...],
) -> tuple[Array, Array]:
    """The squared distances, and the part of each that lies beyond `leading_degree`.

    The gap of a smooth target is nearly a polynomial of that degree, whose square the rule integrates exactly.
    A weight that varies adds about the square of its relative spread to that part.
    """
    shapes = cells.shapes
    rule, basis = shapes.rule(rule_degree), shapes.basis(leading_degree)
    if isinstance(basis, MonomialBasis):  # the change of basis is cheaper on the coefficients than at the points
        rows = cells.spread(basis.in_monomials(leading_degree))
        values = cells.spread(monomials(*in_frame(basis.frame, rule.x, rule.y), leading_degree))
        polynomials = tuple(terms @ rows[:, : terms.shape[2], : terms.shape[2]] for terms in polynomials)
    else:
        rows, values = None, cells.spread(shapes.basis_at_rule(leading_degree, rule_degree))
    gaps = _gaps(target, [combined(coefficients, values) for coefficients in polynomials])
    weights = cells.spread(rule.weights)
    mean_kappa = Kappa(cells.kappa.scale, cells.kappa.anisotropy)
    integrals = _integrals(mean_kappa, gaps, weights, squared=True)
    # The part beyond is the same for all gaps. The last is taken to be the smallest, and so cancels least.
    moments = (apply(values, weights * component) for component in gaps[-1])
    within = summed_squares(mean_kappa, tuple(sums if rows is None else apply(rows, sums) for sums in moments))
    beyond = integrals[:, -1] - within / cells.spread(shapes.areas)
    if weight is not None:
        xp, unweighted = namespace(weights), integrals[:, -1]
        integrals = _integrals(weight, gaps, weights, squared=True)
        size = xp.maximum(xp.min(xp.minimum(weight[0], weight[-1]), axis=1), _TINY)
        spread = sum(xp.max(values, axis=1) - xp.min(values, axis=1) for values in weight) / size
        beyond = integrals[:, -1] * xp.minimum(
            xp.abs(beyond) / xp.maximum(unweighted, _TINY) + xp.minimum(spread, 1.0) ** 2, 1.0
        )
    beyond = namespace(weights).broadcast_to(beyond[:, None], integrals.shape)
    return cells.to_physical(integrals, Unit.AREA), cells.to_physical(beyond, Unit.AREA)
