"""The source, less the reaction, on the triangles of each cell, as the guaranteed bound needs it."""

import math
from functools import partial
from typing import NamedTuple

from gpuvem.backend import Array
from gpuvem.element.tables import dimension
from gpuvem.equation.wells import WellSource
from gpuvem.estimators.certificate.contributions import Contributions
from gpuvem.estimators.certificate.contributions.base import Density
from gpuvem.estimators.certificate.triangles import Points, Rows, Triangles
from gpuvem.integration.adaptive import Integrals
from gpuvem.integration.resolution import Features
from gpuvem.methods.primal import PrimalSolution
from gpuvem.space.sampled import Sampled

# Relative to the squared distance: by how much two rules may disagree, and the adaptive rule's tolerance.
_ACCEPT = 1e-4
_REFINE = 1e-5


class TriangleSource(NamedTuple):
    """A polynomial with the mean of f on each triangle, and its L² distance from f, in local units."""

    coefficients: Array  # (cells, triangles, basis)
    distance: Array  # (cells, triangles)
    oscillation: Array  # the same, but less where the polynomial is an exact projection and not just has the mean
    triangles: Array | None  # their vertices
    excess: Array | None = None  # (cells,): a physical constant to take off


def project_on_triangles(
    u: PrimalSolution,
    source: Sampled,
    contributions: Contributions,
    features: Features | None,
    wells: WellSource | None,
    triangles: Triangles,
    negligible: float,
) -> tuple[TriangleSource, Array]:
    """f - cΠ⁰u, and its mean over each cell. `negligible` is a squared energy error that does not matter in a cell."""
    chunk, areas, units = triangles.chunk, triangles.local_areas, triangles.units
    xp = chunk.backend.xp
    degree = chunk.layout.max_edge_degree
    consumed = [
        density for contribution in contributions if (density := contribution.consumed(u, triangles)) is not None
    ]

    def net_source(points: Points) -> Array:
        values = triangles.sample(source, points)[0]
        for density in consumed:
            values = values - density(points)
        return values * units[points.rows, None]

    if source.constant is None or consumed:
        stiffness = triangles.spread(chunk.mean_kappa.smallest)
        if contributions.cell_weights is not None:
            stiffness = stiffness + triangles.from_mesh(contributions.cell_weights.lowest) * units
        coefficients, variances = _project(source.label, net_source, features, triangles, negligible * stiffness)
        distance = xp.sqrt(variances * areas)
    else:
        coefficients = xp.zeros((len(areas), dimension(degree)))
        coefficients[:, 0] = triangles.from_mesh(source.constant) * units
        distance = xp.zeros(len(areas))

    oscillation = distance.copy() if wells else distance
    # ‖v - Π_k v‖ ≤ h ‖∇v‖ / (2 √((k + 1)(k + 3))) on a triangle, by the eigenvalues of its Jacobi operator.
    over_poincare = math.pi / (2 * math.sqrt((degree + 1) * (degree + 3)))
    for disc in wells.discs if wells else ():
        if (found := triangles.of_disc(disc, degree)) is not None:
            rows, of_disc, missed = found
            coefficients[rows] += of_disc * units[rows, None]
            missed = missed * units[rows] * xp.sqrt(areas[rows])
            distance[rows] += missed
            oscillation[rows] += over_poincare * missed
    means = triangles.summed(coefficients[:, 0] * areas / units) / triangles.summed(areas)
    shape = triangles.shape
    norms = distance.reshape(shape), oscillation.reshape(shape)
    return TriangleSource(coefficients.reshape(*shape, -1), *norms, triangles.vertices), means


def _project(
    label: str, source: Density, features: Features | None, triangles: Triangles, floors: Array
) -> tuple[Array, Array]:
    """The coefficients on each triangle, and the mean square of what they miss. A local area is at most 1."""
    xp = triangles.chunk.backend.xp
    degree = triangles.chunk.layout.max_edge_degree

    points, weights = triangles.on_rule(degree, degree + 1)
    values = source(points)
    coefficients = values @ (points.basis * weights).T
    coarse_square = (values - points.of(coefficients)) ** 2 @ weights
    noise = triangles.noise(values, points)

    def missed(points: Points) -> list[Array]:
        gap = source(points) - points.of(coefficients)
        return [gap, gap**2]

    points, weights = triangles.on_rule(degree, degree + 2)
    mean, square = (samples @ weights for samples in missed(points))
    # Quadrature does not chase rounding: twelve digits of f, and a hundred times the noise from its points.
    floors = floors + 1e-24 * coefficients[:, 0] ** 2 + noise * (xp.sqrt(square) + 1e4 * noise)

    def tolerance(relative: float, rows: Rows, means: Array) -> Array:
        for_mean = xp.sqrt(relative**2 * xp.abs(means[:, 1]) + 1e-4 * floors[rows])
        return xp.stack([for_mean, relative * means[:, 1] + floors[rows]], axis=1)

    # By the coarse rule, what the projection misses has no mean.
    by_rules = Integrals(xp.stack([mean, square], axis=1), abs(xp.stack([mean, square - coarse_square], axis=1)))
    accepted = tolerance(_ACCEPT, slice(None), by_rules.values)
    means, _ = triangles.settled(label, missed, degree, features, by_rules, accepted, partial(tolerance, _REFINE))
    mean, square = means.T
    coefficients[:, 0] += mean
    return coefficients, xp.maximum(square - mean**2, 0)
