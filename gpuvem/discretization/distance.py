"""The L² distance between a user's function and a piecewise polynomial, right to four digits or better.

Two Gauss rules settle most cells. The others are integrated adaptively, graded towards singular points.
"""

from collections.abc import Sequence

import numpy as np

from gpuvem._errors import GpuvemError
from gpuvem.backend import Array, constant, namespace
from gpuvem.backend.dense import dot
from gpuvem.discretization.adaptive import Evaluate, integrate, rule_on
from gpuvem.discretization.batches import Chunk
from gpuvem.discretization.fields import Field
from gpuvem.discretization.kappa import Kappa
from gpuvem.discretization.polynomials import PiecewisePolynomial
from gpuvem.element.shapes import Shapes
from gpuvem.element.tables import dimension
from gpuvem.mesh.polygons import pick, side_of
from gpuvem.mesh.triangulation import triangulate

_ACCEPT = 2e-5  # disagreement of the two rules, relative to the square of the distance
_REFINE = 1e-6
_NOISE = 1e-13  # relative error of a function value
_LAYERS = 13  # around a singular point, each a quarter of the size of the last

Point = tuple[float, float]


def squared_distances(target: Field, polynomial: PiecewisePolynomial, singularities: Sequence[Point] = ()) -> Array:
    """∫_K |target - polynomial|² for each cell, weighted by κ for vectors."""
    return _integrals(target, polynomial, singularities, power=2)


def integrated_gaps(target: Field, polynomial: PiecewisePolynomial, singularities: Sequence[Point] = ()) -> Array:
    """∫_K (target - polynomial) for each cell."""
    return _integrals(target, polynomial, singularities, power=1)


def _integrals(target: Field, polynomial: PiecewisePolynomial, singularities: Sequence[Point], power: int) -> Array:
    space = polynomial.space
    xp = space.backend.xp
    values, disagreement, sizes = xp.empty(space.n_cells), xp.empty(space.n_cells), polynomial.squared_norms()
    near = xp.zeros(space.n_cells, dtype=bool)

    def by_gauss(_: int, chunk: Chunk) -> None:
        degree, coefficients = polynomial.on(chunk)
        results = []
        for point in singularities:
            reach = xp.abs(chunk.origin[0] - point[0]) + xp.abs(chunk.origin[1] - point[1])
            near[chunk.cells] |= (reach <= 1.001 * chunk.size)[:, 0]
        for exactness in (degree + 2, degree + 3):
            rule, basis = chunk.shapes.rule(exactness), chunk.shapes.once(_basis_at_rule, degree, exactness)
            approximation = _combine(coefficients, chunk.spread(basis))
            x, y = chunk.place(rule.x, rule.y)
            if singularities:  # a Gauss point may be the singular one; these cells are done again anyway
                x, y = (xp.where(near[chunk.cells, None], points[:, :1], points) for points in (x, y))
            density = _density(target, chunk.kappa, approximation, x, y, power)
            results.append(dot(density, chunk.spread(rule.weights)) * chunk.size[:, 0] ** 2)
        values[chunk.cells], disagreement[chunk.cells] = results[1], xp.abs(results[1] - results[0])

    space.run(space.parts(flux=True), by_gauss)
    typical, sizes = (xp.abs(values) * ~near).mean(), sizes + sizes.mean()

    def tolerance(relative: float, value: Array, size: Array) -> Array:
        value = xp.abs(value) + typical
        return relative * value + _NOISE * xp.sqrt(value * size) + _NOISE**2 * size

    def adaptively(_: int, chunk: Chunk) -> None:
        degree = polynomial.on(chunk)[0]
        evaluate = _evaluator(target, polynomial, chunk, power)
        owners, corners, factors = _graded_pieces(chunk, singularities, evaluate)
        values[chunk.cells] = integrate(
            target.label,
            len(chunk),
            owners,
            corners,
            evaluate,
            lambda totals: tolerance(_REFINE, totals, sizes[chunk.cells, None]),
            8 * (degree + 4) ** 2 * (2 * dimension(degree) + 20),
            factors,
        )[:, 0]

    unsettled = near | (disagreement > tolerance(_ACCEPT, values, sizes))
    space.run(space.parts(flux=True, only=unsettled, weight=4), adaptively)
    return values


def _basis_at_rule(shapes: Shapes, degree: int, exactness: int) -> Array:
    rule = shapes.rule(exactness)
    if degree == 0:
        return 1 + 0 * rule.x[:1, None, :]
    return shapes.basis(degree).values(rule.x, rule.y, degree)


def _combine(coefficients: Array, basis: Array) -> Array:
    """`(cells, components, basis)` times `(cells or 1, basis, points)`."""
    if len(basis) > 1:
        return coefficients @ basis
    return (coefficients.reshape(-1, basis.shape[1]) @ basis[0]).reshape(*coefficients.shape[:2], -1)


def _density(target: Field, kappa: Kappa, approximation: Array, x: Array, y: Array, power: int) -> Array:
    errors = [values - approximation[:, k] for k, values in enumerate(target.components(x, y))]
    if len(errors) == 1:
        return errors[0] ** power
    flux_x, flux_y = kappa.times(*errors)
    return flux_x * errors[0] + flux_y * errors[1]


def _evaluator(target: Field, polynomial: PiecewisePolynomial, chunk: Chunk, power: int) -> Evaluate:
    degree, coefficients = polynomial.on(chunk)
    basis = chunk.shapes.basis(max(degree, 1))

    def evaluate(owners: Array, corners: Array) -> Array:
        rule, size = rule_on(corners, degree + 4), chunk.size[owners]
        approximation = coefficients[owners] @ basis.take(chunk.shape_of[owners]).values(rule.x, rule.y, degree)
        x, y = chunk.origin[0][owners] + size * rule.x, chunk.origin[1][owners] + size * rule.y
        density = _density(target, chunk.kappa.take(owners), approximation, x, y, power)
        return dot(density, rule.weights)[:, None] * size**2

    return evaluate


def _graded_pieces(chunk: Chunk, singularities: Sequence[Point], evaluate: Evaluate) -> tuple[Array, Array, Array]:
    """Owners, corners and factors of quadrilaterals that tile the cells, in layers around singular points."""
    backend, xp, shapes = chunk.space.backend, chunk.space.backend.xp, chunk.shapes
    triangles = triangulate(shapes.x, shapes.y, xp.broadcast_to(shapes.counts, (len(shapes),)))
    corners = xp.stack([pick(shapes.x, triangles), pick(shapes.y, triangles)], axis=3)[chunk.shape_of]
    owners = xp.repeat(backend.arange(len(chunk)), corners.shape[1])
    real = (triangles[chunk.shape_of][:, :, 2] > 0).ravel()
    owners, corners = owners[real], corners.reshape(-1, 3, 2)[real]
    pieces = []
    for point in singularities:
        apexes = xp.concat([(point[k] - chunk.origin[k]) / chunk.size for k in (0, 1)], axis=1)[owners]
        following = xp.roll(corners, -1, axis=1)
        (ax, ay), (bx, by) = corners.T, following.T
        areas = side_of(ax, ay, bx, by, apexes[:, 0], apexes[:, 1]).T
        flat = 1e-9 * areas.sum(axis=1, keepdims=True)
        holds = xp.all(areas >= -flat, axis=1)
        triangle, side = xp.nonzero(holds[:, None] & (areas > flat))
        if len(triangle):
            fan = apexes[triangle], corners[triangle, side], following[triangle, side]
            # Closer than this, the points' coordinates no longer tell them from the singular one.
            resolution = 1e-11 * max(map(abs, point)) / float(chunk.size[owners[triangle]].min())
            layers = int(np.clip(-np.log(resolution + 1e-300) / np.log(4), 2, _LAYERS))
            pieces.append(_layers(owners[triangle], *fan, layers, evaluate, point))
        owners, corners = owners[~holds], corners[~holds]
    pieces.append((owners, xp.concat([corners, corners[:, :1]], axis=1), xp.ones(len(owners))))
    owners, corners, factors = (xp.concat(arrays) for arrays in zip(*pieces))
    return owners, corners, factors


def _radii(layers: int) -> np.ndarray:
    return 0.25 ** np.arange(layers + 1)[:, None]


def _layers(
    owners: Array, apex: Array, left: Array, right: Array, layers: int, evaluate: Evaluate, point: Point
) -> tuple[Array, Array, Array]:
    """Similar trapezoids towards the apex. For a power of r they form a geometric series, which gives the rest."""
    xp, radii = namespace(apex), constant(apex, _radii, layers)
    left, right = (apex[:, None] + radii * (end - apex)[:, None] for end in (left, right))
    corners = xp.stack([left[:, 1:], left[:, :-1], right[:, :-1], right[:, 1:]], axis=2)
    before, last = (evaluate(owners, corners[:, layer])[:, 0] for layer in (-2, -1))
    ratio = last / xp.where(before == 0, 1.0, before)
    if bool(xp.any((ratio > 0.999) & (last > 1e-12 * evaluate(owners, corners[:, 0])[:, 0]))):
        raise GpuvemError(f"the exact solution has infinite energy at the singularity {point}")
    factors = xp.ones((len(owners), layers))
    factors[:, -1] = 1 / (1 - xp.where((ratio > 0) & (ratio <= 0.999), ratio, 0.0))
    return xp.repeat(owners, layers), corners.reshape(-1, 4, 2), factors.ravel()
