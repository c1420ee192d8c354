"""ℓ̃(w) + ℓ(w̃) - a(w, w̃) for a primal and a dual potential, with the true data: nearly the goal's value.

See "Certified intervals" in docs/estimators.md.
"""

from typing import NamedTuple

from gpuvem.backend import Array, constant
from gpuvem.backend.dense import apply, dot
from gpuvem.element.tables import legendre_at
from gpuvem.equation.duals import Dual
from gpuvem.estimators.certificate.certificate import Certificate
from gpuvem.estimators.certificate.contributions.base import Density, Potential
from gpuvem.estimators.certificate.fields import CellFields
from gpuvem.estimators.certificate.triangles import Triangles
from gpuvem.integration.adaptive import Integrals, inset_lobatto_rule
from gpuvem.integration.resolution import Features, united
from gpuvem.mesh.checks import EPSILON

_SHARE = 1e-3  # of the interval's width, that quadrature may add
_NOISE = 1e-14  # the relative rounding of an integrand, which quadrature does not chase
_SAFETY = 2  # across a step, the last splitting changes an integral by about as much as is left


class Pairing(NamedTuple):
    """The value of the pairing with its errors, in each cell or on each boundary edge."""

    value: Array
    quadrature_error: Array
    size: Array  # of what was summed, which rounding goes by


class CellSum:
    """An integral over the cells of one chunk. Polynomials add their means, and all functions share one quadrature."""

    def __init__(self, triangles: Triangles) -> None:
        self.triangles = triangles
        self._degree = triangles.chunk.layout.max_edge_degree + 1  # of a potential
        self._means = Pairing(*triangles.chunk.backend.xp.zeros((3, len(triangles.units))))
        self._densities: list[Density] = []

    def add_means(self, means: Array, rows: Array | slice = slice(None)) -> None:
        self._means.value[rows] += means
        self._means.size[rows] += abs(means)

    def add_density(self, density: Density) -> None:
        self._densities.append(density)

    def in_cells(self, features: Features | None, scales: Array) -> Pairing:
        """The integral over each cell. `scales` are about each one's share of the interval's width."""
        triangles = self.triangles
        if self._densities:
            self._integrate(features, triangles.spread(scales + scales.mean()))
        areas = triangles.local_areas * triangles.units
        return Pairing(*(triangles.summed(means * areas) for means in self._means))

    def _integrate(self, features: Features | None, scales: Array) -> None:
        triangles = self.triangles

        points, weights = triangles.on_rule(self._degree, self._degree)
        coarse = sum(density(points) @ weights for density in self._densities)
        points, weights = triangles.on_rule(self._degree, self._degree + 1)
        values = [density(points) for density in self._densities]
        means: Array = sum(samples @ weights for samples in values)
        sizes: Array = sum(abs(samples) @ weights for samples in values)
        noise = sum(triangles.noise(samples, points) for samples in values)
        cell_areas = triangles.spread(triangles.summed(triangles.local_areas)) * triangles.units
        allowed = _SHARE * scales / cell_areas + _NOISE * (sizes + sizes.mean()) + noise
        # On a steep feature that those rules missed, the rounding of the points is noise too. It shows in the errors.
        blur = EPSILON * (abs(triangles.x[:, 0]) + abs(triangles.y[:, 0])) / triangles.chunk.space.mesh.width
        means, errors = triangles.settled(
            "the goal",
            lambda points: [sum(density(points) for density in self._densities)],
            self._degree,
            features,
            Integrals(means[:, None], abs(means - coarse)[:, None]),
            allowed[:, None],
            lambda rows, totals: allowed[rows, None] / 10 + blur[rows, None] * abs(totals),
        )
        for total, integrated in zip(self._means, (means[:, 0], _SAFETY * errors[:, 0] + noise, sizes)):
            total += integrated


class CellPairing(CellSum):
    """The pairing in the cells of one chunk."""

    def of(
        self,
        certificates: tuple[Certificate, Certificate],
        fields: tuple[CellFields, CellFields],
        dual: Dual,
        scales: Array,
    ) -> Pairing:
        """Pair the two potentials. `scales` are about each cell's share of the width."""
        triangles = self.triangles
        primal, other = certificates
        w, z = (self._potential(cell_fields, given.u.offset) for cell_fields, given in zip(fields, certificates))
        if primal is other:
            self._add_load(primal, 2 * w.value)
        else:
            self._add_load(primal, self._shifted(z.value, triangles.from_mesh(dual.upstream)))
            self._add_load(other, w.value)
        for contribution in primal.problem.contributions:
            contribution.subtract_energy(self, w, z)
        return self.in_cells(united(primal.features, other.features), scales)

    def _potential(self, fields: CellFields, offset: float) -> Potential:
        value = self._shifted(fields.potential, offset)
        return Potential(value, (fields.gradient[0].reshape(value.shape), fields.gradient[1].reshape(value.shape)))

    def _shifted(self, coefficients: Array, constants: Array | float) -> Array:
        result = coefficients.reshape(len(self.triangles.units), -1).copy()
        result[:, 0] += constants
        return result

    def _add_load(self, certificate: Certificate, tested: Array) -> None:
        triangles, given = self.triangles, certificate.u.load.given
        source = certificate.source.field
        self.add_means(-triangles.from_mesh(certificate.imbalance) * tested[:, 0])
        if source.constant is None:
            self.add_density(lambda points: triangles.sample(source, points)[0] * points.of(tested))
        else:
            self.add_means(triangles.from_mesh(source.constant) * tested[:, 0])
        for disc in given.wells.discs if given.wells else ():
            if (found := triangles.of_disc(disc, self._degree)) is not None:
                rows, coefficients, _ = found
                self.add_means(dot(coefficients, tested[rows]), rows)


def edge_pairing(primal: Certificate, other: Certificate, dual: Dual, scale: float) -> Pairing:
    """The pairing on each boundary edge.

    Where w misses the Dirichlet data by δ, the goal gains ∮ δ n·s̃; likewise for w̃.
    """
    operator = primal.u.operator
    edges, boundary = operator.edges, operator.edges.boundary
    backend = operator.loop.backend
    xp = backend.xp
    degree = operator.space.max_degree
    traces = [apply(edges.to_legendre, edges.trace(certificate.potential)) for certificate in (primal, other)]
    counted = xp.zeros(len(boundary)) + (0.0 if primal is other else dual.counted)
    nodes, weights = constant(counted, inset_lobatto_rule, 2 * degree + 6)

    def densities(rows: Array, intervals: Array) -> Array:
        width = intervals[:, 1] - intervals[:, 0]
        t = intervals[:, 0] + width * nodes
        polynomials = legendre_at(t, degree)
        w, z, s, s_dual = (
            dot(polynomials, coefficients[rows, None, :])
            for coefficients in (*traces, primal.boundary.outflow, other.boundary.outflow)
        )
        g, g_dual = (certificate.u.load.on_edges.datum(rows, t) for certificate in (primal, other))
        alpha = primal.problem.contributions.edge_weights(rows, t)
        on_dirichlet = g * s_dual, -w * s_dual, g_dual * s, -z * s
        on_others = g * z, -g * counted[rows, None], g_dual * w, -alpha * w * z
        terms = [xp.where(boundary.is_dirichlet[rows, None], *pair) for pair in zip(on_dirichlet, on_others)]
        return xp.stack([sum(terms) @ weights, sum(map(abs, terms)) @ weights], axis=1) * width

    def tolerance(totals: Array) -> Array:
        noise = (_NOISE + 16 * boundary.blur) * (totals[:, 1] + totals[:, 1].mean())
        return xp.stack([_SHARE * scale / 10 / boundary.lengths.sum() + noise, totals[:, 1] + xp.inf], axis=1)

    means, quadrature_errors = edges.integrate(backend.arange(len(boundary)), densities, tolerance)
    # Far from the origin the data see rounded points, which matters as far as the data vary along the edge.
    rows, t = backend.arange(len(boundary)), nodes + xp.zeros((len(boundary), 1))
    data = [
        *(certificate.u.load.on_edges.datum(rows, t) for certificate in (primal, other)),
        primal.problem.contributions.edge_weights(rows, t) + 0 * t,
    ]
    variation = sum(
        (samples.max(axis=1) - samples.min(axis=1)) / (abs(samples).max(axis=1) + 1e-300) for samples in data
    )
    errors = _SAFETY * quadrature_errors[:, 0] + 2 * boundary.blur * variation * means[:, 1]
    return Pairing(*(mean * boundary.lengths for mean in (means[:, 0], errors, means[:, 1])))
