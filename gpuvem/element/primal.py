"""The primal virtual element, for κ scaled to a mean eigenvalue of 1.

Its degrees of freedom are the values at the Lobatto nodes, then the moments against the orthonormal
basis of P_{p-2}. The choice of basis matters only to the D-recipe, so "monomial" enters only there.
"""

from dataclasses import dataclass

from gpuvem._lazy import lazy
from gpuvem.backend import Array, namespace
from gpuvem.backend.dense import dot, inverse, total
from gpuvem.element import tables
from gpuvem.element.boundary import Calculus, Nodes, gauss_nodes, lobatto_nodes
from gpuvem.element.linear import linear_stiffness
from gpuvem.element.shapes import Shapes
from gpuvem.element.tables import dimension, lookup


@dataclass(frozen=True)
class Condensed:
    """The element with its moments eliminated: moments = `extension` · nodes + `compliance` · load."""

    matrix: Array  # (cells, nodes, nodes)
    extension: Array  # (cells, moments, nodes)
    compliance: Array  # (cells, moments, moments)


class PrimalElement:
    def __init__(self, shapes: Shapes, stabilization: str, basis: str) -> None:
        self.shapes, self._stabilization, self._basis = shapes, stabilization, basis
        self.n_nodes, self.n_moments = shapes.x.shape[1] * shapes.top, dimension(shapes.degree - 2)

    @lazy
    def nodes(self) -> Nodes:
        return lobatto_nodes(self.shapes)

    @lazy
    def calculus(self) -> Calculus:
        return Calculus(self.shapes, self.nodes, self.shapes.degree)

    @lazy
    def _energy_products(self) -> Array:
        """(κ∇q_i, ∇v) = ∮ v n·κ∇q_i - (div κ∇q_i, v) for i ≥ 1, `(cells, basis - 1, dofs)`."""
        calculus = self.calculus
        if self.n_moments == 0:
            return calculus.conormal
        return namespace(self.nodes.x).concat([calculus.conormal, -calculus.areas * calculus.laplacian], axis=2)

    @lazy
    def projector(self) -> Array:
        """Π∇, `(cells, basis, dofs)`. Its constant makes ∮ (v - Π∇v) vanish."""
        xp = namespace(self.nodes.x)
        weights = self.nodes.weights / total(self.nodes.weights)[:, None]
        rest = self.calculus.stiffness_inverse @ self._energy_products
        first = dot(self.calculus.values[:, 1:, :], -weights[:, None, :])[:, None, :] @ rest
        first[:, 0, : self.n_nodes] += weights
        return xp.concat([first, rest], axis=1)

    @lazy
    def remainder(self) -> Array:
        """R with S((I - Π∇)v, (I - Π∇)v) = |R v|², `(cells, rows, dofs)`."""
        return self._d_recipe() if self._stabilization == "drecipe" else self._theoretical()

    @lazy
    def stiffness(self) -> Array:
        """Consistency and stabilisation, in one product."""
        xp = namespace(self.nodes.x)
        tests = xp.concat([self._energy_products, self.remainder], axis=1)
        return tests.mT @ xp.concat([self.projector[:, 1:, :], self.remainder], axis=1)

    @lazy
    def condensed(self) -> Condensed:
        linear = self.shapes.top == 1 and self._stabilization == "drecipe"
        matrix, split = linear_stiffness(self.shapes) if linear else self.stiffness, self.n_nodes
        if self.n_moments == 0:
            return Condensed(matrix, matrix[:, :0, :], matrix[:, :0, :0])
        compliance = inverse(matrix[:, split:, split:])
        coupling = matrix[:, split:, :split]
        if self.n_moments == 1:  # NumPy's matmul has no fast path for outer products
            extension = -compliance * coupling
            condensed = coupling.mT * extension
        else:
            extension = -compliance @ coupling
            condensed = coupling.mT @ extension
        condensed += matrix[:, :split, :split]
        return Condensed(condensed, extension, compliance)

    @lazy
    def hats(self) -> Array:
        """The partition of unity: affine on edges, with the moments of 1/N. `(cells, vertices, dofs)`."""
        xp, shapes = namespace(self.nodes.x), self.shapes
        on_nodes = edge_hats(shapes, tables.lobatto_nodes) * self.nodes.real[:, None, :]
        moments = xp.zeros((*on_nodes.shape[:2], self.n_moments), dtype=on_nodes.dtype, device=on_nodes.device)
        if self.n_moments:
            moments[:, :, 0] = vertex_shares(shapes)
        return xp.concat([on_nodes, moments], axis=2)

    def _rest(self, scale: Array) -> Array:
        """The degrees of freedom of (I - Π∇)v, each times its `scale`, `(cells, dofs, dofs)`."""
        xp, (n_cells, n_basis, size) = namespace(scale), self.projector.shape
        moments = xp.eye(n_basis, self.n_moments, dtype=scale.dtype, device=scale.device)
        polynomials = xp.concat([self.calculus.values, xp.broadcast_to(moments, (n_cells, *moments.shape))], axis=2)
        polynomials *= -scale[:, None, :]
        rest = xp.reshape(polynomials.mT @ self.projector, (n_cells, -1))
        rest[:, :: size + 1] += scale
        return xp.reshape(rest, (n_cells, size, size))

    def _d_recipe(self) -> Array:
        """Each degree of freedom weighs max(1, its diagonal entry of the consistency matrix)."""
        xp, split = namespace(self.nodes.x), self.n_nodes
        products, projector = self._energy_products, self.projector[:, 1:, :]
        scale = xp.sqrt(xp.maximum(dot(products.mT, projector.mT), 1.0))
        scale[:, :split] *= self.nodes.real
        if self._basis == "orthonormal" or self.n_moments <= 1:
            return self._rest(scale)
        monomials = _monomial_coefficients(self.shapes)
        dual = xp.linalg.inv(monomials)
        diagonal = dot((products[:, :, split:] @ dual).mT, (projector[:, :, split:] @ dual).mT)
        scale[:, split:] = 1.0
        rest = self._rest(scale)
        rest[:, split:, :] = xp.sqrt(xp.maximum(diagonal, 1.0))[:, :, None] * (monomials @ rest[:, split:, :])
        return rest

    def _theoretical(self) -> Array:
        """p/h ‖v‖²_∂K + p²/h² ‖Π⁰_{p-2} v‖²_K, the first by Gauss's rule, which is exact."""
        xp, shapes, split = namespace(self.nodes.x), self.shapes, self.n_nodes
        rest = self._rest(xp.ones_like(self.projector[:, 0, :]))
        scale = (shapes.degree / shapes.diameters)[:, None, None]
        traces = lookup(tables.lobatto_to_gauss, shapes.top, shapes.edge_degrees) @ by_edge(shapes, rest[:, :split, :])
        traces = xp.reshape(traces, (len(shapes), -1, rest.shape[2]))
        weights = xp.sqrt(scale * shapes.once(gauss_nodes).weights[:, :, None])
        return xp.concat([weights * traces, scale * xp.sqrt(self.calculus.areas) * rest[:, split:, :]], axis=1)


def vertex_shares(shapes: Shapes) -> Array:
    """1/N at each vertex and 0 for padding, `(cells or 1, vertices)`."""
    xp = namespace(shapes.x)
    real = xp.astype(shapes.edge_degrees > 0, xp.float64)
    return real / total(real)[:, None]


def _heads(shapes: Shapes) -> Array:
    """1 where the column's edge ends at the row's vertex, `(cells or 1, vertices, edges)`."""
    xp = namespace(shapes.x)
    slots = xp.arange(shapes.x.shape[1], device=shapes.x.device)
    return xp.astype(((slots + 1) % shapes.counts[:, None])[:, None, :] == slots[:, None], xp.float64)


def edge_hats(shapes: Shapes, node_table: tables.Table) -> Array:
    """Each vertex's hat function at the nodes of all edges, `(cells or 1, vertices, nodes)`."""
    xp, size = namespace(shapes.x), shapes.x.shape[1]
    t = lookup(node_table, shapes.top, shapes.edge_degrees)[:, None, :, :]
    tails = xp.eye(size, dtype=t.dtype, device=t.device)[:, :, None]
    return xp.reshape(tails * (1 - t) + _heads(shapes)[..., None] * t, (t.shape[0], size, -1))


def by_edge(shapes: Shapes, values: Array) -> Array:
    """Lobatto values `(cells, nodes, k)` as `(cells, edges, top + 1, k)`, each edge's head last."""
    xp = namespace(values)
    values = xp.reshape(values, (values.shape[0], -1, shapes.top, values.shape[2]))
    return xp.concat([values, (_heads(shapes).mT @ values[:, :, 0, :])[:, :, None, :]], axis=2)


def _monomial_coefficients(shapes: Shapes) -> Array:
    """((x - x_K)/h)^α for |α| ≤ p - 2 in the orthonormal basis, `(cells, moments, moments)`."""
    xp, degree = namespace(shapes.x), shapes.degree
    rule, frame, h = shapes.rule(degree), shapes.basis(degree).frame, shapes.diameters[:, None]
    x, y = (rule.x - frame[:, 0:1]) / h, (rule.y - frame[:, 1:2]) / h
    monomials = xp.stack([x ** (k - j) * y**j for k in range(degree - 1) for j in range(k + 1)], axis=1)
    return monomials @ shapes.load_operator(degree)[:, : dimension(degree - 2), :].mT
