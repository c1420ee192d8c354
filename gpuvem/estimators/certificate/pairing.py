"""ℓ̃(w) + ℓ(w̃) - a(w, w̃) for a primal and a dual potential, with the true data: nearly the goal's value.

Each result has three rows: the value, a bound on what quadrature may have left, and the size of what was summed.
"""

from collections.abc import Callable

from gpuvem.backend import Array, constant
from gpuvem.backend.dense import apply, dot
from gpuvem.element.tables import degree_of, legendre_at
from gpuvem.equation.duals import Dual
from gpuvem.equation.load import Load
from gpuvem.equation.reaction import Reaction
from gpuvem.equation.robin import Robin
from gpuvem.estimators.certificate.certificate import Certificate
from gpuvem.estimators.certificate.fields import CellFields
from gpuvem.estimators.certificate.triangles import Points, Triangles
from gpuvem.integration.adaptive import watchful_rule
from gpuvem.integration.resolution import Features, united
from gpuvem.space.polynomials import times_values
from gpuvem.space.sampled import Sampled

_SHARE = 1e-3  # of the interval's width, that quadrature may add
_NOISE = 1e-14
_SAFETY = 2  # across a step, the last splitting changes an integral by about as much as is left


class CellPairing:
    """In the cells of one chunk. Polynomials pair exactly, and all functions go through one quadrature."""

    def __init__(self, triangles: Triangles) -> None:
        self._triangles = triangles
        self._chunk = triangles.chunk
        self._xp = triangles.chunk.backend.xp
        self._means = self._xp.zeros((3, len(triangles.units)))
        self._densities: list[Callable[[Points], Array]] = []

    def of(
        self,
        certificates: tuple[Certificate, Certificate],
        fields: tuple[CellFields, CellFields],
        dual: Dual,
        scales: Array,
    ) -> Array:
        """`scales` are about each cell's share of the width."""
        chunk, triangles = self._chunk, self._triangles
        primal, other = certificates
        w, z = (self._shifted(own.potential, given.u.offset) for own, given in zip(fields, certificates))
        self._degree = degree_of(w.shape[1])
        tested = (
            z if isinstance(dual.upstream, float) else self._shifted(z, triangles.spread(dual.upstream[chunk.rows]))
        )
        if primal is other:
            self._add_load(primal, 2 * w)
        else:
            self._add_load(primal, tested)
            self._add_load(other, w)
        self._subtract_energy(primal.u.load, fields, w, z)
        if self._densities:
            self._integrate(
                united(primal.u.load.features, other.u.load.features), triangles.spread(scales + scales.mean())
            )
        areas = triangles.local_areas * triangles.units
        return self._xp.stack([triangles.summed(own * areas) for own in self._means])

    def _shifted(self, coefficients: Array, constants: Array | float) -> Array:
        result = coefficients.reshape(len(self._triangles.units), -1).copy()
        result[:, 0] += constants
        return result

    def _add(self, means: Array, rows: Array | slice = slice(None)) -> None:
        self._means[0, rows] += means
        self._means[2, rows] += abs(means)

    def _in_triangles(self, values: Array | float) -> Array:
        """From one value for each of the mesh's cells, or one for all."""
        whole = self._xp.broadcast_to(values + self._xp.zeros(1), (self._chunk.space.n_cells,))
        return self._triangles.spread(whole[self._chunk.rows])

    def _at(self, field: Sampled, points: Points) -> tuple[Array, ...]:
        return field.in_cells(self._chunk.cells[points.owners], points.x, points.y)

    def _add_load(self, certificate: Certificate, tested: Array) -> None:
        given = certificate.u.load.given
        source = given.source.field
        self._add(-self._in_triangles(certificate.imbalance) * tested[:, 0])
        if source.constant is None:
            self._densities.append(lambda points: self._at(source, points)[0] * points.of(tested))
        else:
            self._add(self._in_triangles(source.constant) * tested[:, 0])
        for disc in given.wells.discs if given.wells else ():
            if (found := self._triangles.of_disc(disc, self._degree)) is not None:
                rows, coefficients, _ = found
                self._add(dot(coefficients, tested[rows]), rows)

    def _subtract_energy(self, load: Load, fields: tuple[CellFields, CellFields], w: Array, z: Array) -> None:
        kappa, reaction = load.operator.varying_kappa, load.operator.term(Reaction)
        of_w, of_z = ([component.reshape(w.shape) for component in own.gradient] for own in fields)

        def diffusion(points: Points) -> Array:
            assert kappa is not None
            flux = times_values(self._at(kappa.field, points), tuple(map(points.of, of_w)))
            return -flux[0] * points.of(of_z[0]) - flux[1] * points.of(of_z[1])

        if kappa is None:
            for flux, gradient in zip(self._chunk.mean_kappa.times(*fields[0].gradient), of_z):
                self._add(-dot(flux.reshape(w.shape), gradient))
        else:
            self._densities.append(diffusion)
        if reaction is not None and (c := reaction.coefficient).varies:
            self._densities.append(lambda points: -self._at(c.field, points)[0] * points.of(w) * points.of(z))
        elif reaction is not None:
            self._add(-self._in_triangles(reaction.coefficient.means[:, 0]) * dot(w, z))

    def _integrate(self, features: Features | None, scales: Array) -> None:
        triangles = self._triangles

        def by_rule(exactness: int) -> tuple[Array, Array]:
            points, weights = triangles.on_rule(self._degree, exactness)
            values = [density(points) for density in self._densities]
            return sum(own @ weights for own in values), sum(abs(own) @ weights for own in values)

        (coarse, _), (means, sizes) = by_rule(self._degree), by_rule(self._degree + 1)
        doubts = abs(means - coarse)
        cell_areas = triangles.spread(triangles.summed(triangles.local_areas)) * triangles.units
        allowed = _SHARE * scales / cell_areas + _NOISE * (sizes + sizes.mean())
        found = triangles.adaptive_means(
            "the goal",
            doubts > allowed,
            features,
            self._degree,
            lambda points: [sum(density(points) for density in self._densities)],
            lambda rows, _: allowed[rows, None] / 10,
        )
        if found is not None:
            rows, integrals = found
            means[rows], doubts[rows] = integrals.values[:, 0], integrals.doubts[:, 0]
        self._means += self._xp.stack([means, _SAFETY * doubts, sizes])


def edge_pairing(primal: Certificate, other: Certificate, dual: Dual, scale: float) -> Array:
    """On each boundary edge. Where w misses the Dirichlet data by δ, the goal gains ∮ δ n·s̃, and likewise for w̃."""
    operator = primal.u.operator
    edges, boundary, robin = operator.edges, operator.edges.boundary, operator.term(Robin)
    backend = operator.loop.backend
    xp = backend.xp
    degree = operator.space.max_degree
    traces = [apply(edges.to_legendre, edges.trace(own.potential)) for own in (primal, other)]
    counted = xp.zeros(len(boundary)) + (0.0 if primal is other else dual.counted)
    nodes, weights = constant(counted, watchful_rule, 2 * degree + 6)

    def densities(rows: Array, intervals: Array) -> Array:
        width = intervals[:, 1] - intervals[:, 0]
        t = intervals[:, 0] + width * nodes
        polynomials = legendre_at(t, degree)
        w, z, s, s_dual = (dot(polynomials, own[rows, None, :]) for own in (*traces, primal.outflow, other.outflow))
        g, g_dual = (own.u.load.on_edges.datum(rows, t) for own in (primal, other))
        alpha = 0.0 if robin is None else robin.alpha(rows, t)
        on_dirichlet = g * s_dual, -w * s_dual, g_dual * s, -z * s
        on_others = g * z, -g * counted[rows, None], g_dual * w, -alpha * w * z
        terms = [xp.where(boundary.is_dirichlet[rows, None], *pair) for pair in zip(on_dirichlet, on_others)]
        return xp.stack([sum(terms) @ weights, sum(map(abs, terms)) @ weights], axis=1) * width

    def tolerance(totals: Array) -> Array:
        noise = (_NOISE + 16 * boundary.blur) * (totals[:, 1] + totals[:, 1].mean())
        return xp.stack([_SHARE * scale / 10 / boundary.lengths.sum() + noise, totals[:, 1] + xp.inf], axis=1)

    means, doubts = edges.integrate(backend.arange(len(boundary)), densities, tolerance)
    return xp.stack([means[:, 0], _SAFETY * doubts[:, 0], means[:, 1]]) * boundary.lengths
