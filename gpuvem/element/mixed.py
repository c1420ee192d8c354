"""The mixed virtual element, for κ scaled to a mean eigenvalue of 1.

A flux is given by its outward normal component t at the Gauss nodes, and by the coefficients d_1, d_2, …
of its divergence; d_0 follows from t. That spans the same space as the gradient moments do, and a solve
knows d beforehand. (I - Π⁰)τ has no gradient moments, so the choice of basis changes nothing here.
"""

from dataclasses import dataclass

from gpuvem._lazy import lazy
from gpuvem.backend import Array, namespace
from gpuvem.backend.dense import dot, gram, inverse
from gpuvem.element.boundary import Calculus, gauss_nodes
from gpuvem.element.shapes import Shapes
from gpuvem.element.tables import dimension


@dataclass(frozen=True)
class Hybridized:
    """The t of least ½ tᵀA t + ℓᵀt with total outflow F is `outflow` · F - `response` · ℓ."""

    response: Array  # (cells, nodes, nodes)
    outflow: Array  # (cells, nodes)


class MixedElement:
    def __init__(self, shapes: Shapes, stabilization: str) -> None:
        self.shapes, self._stabilization = shapes, stabilization
        self.nodes = shapes.once(gauss_nodes)
        self.calculus = Calculus(shapes, self.nodes, shapes.degree + 1)
        self.n_nodes, self.n_divergence = self.nodes.x.shape[1], dimension(shapes.degree - 1) - 1

    @lazy
    def products(self) -> Array:
        """(τ, ∇q_i) = ∮ t q_i - |K| d_i for i ≥ 1, `(cells, basis - 1, dofs)`."""
        xp, calculus = namespace(self.nodes.x), self.calculus
        traces = calculus.values[:, 1:, :] * self.nodes.weights[:, None, :]
        if self.n_divergence == 0:
            return traces
        identity = xp.eye(traces.shape[1], self.n_divergence, dtype=traces.dtype, device=traces.device)
        return xp.concat([traces, -calculus.areas * identity], axis=2)

    @lazy
    def projector(self) -> Array:
        """The c with Π⁰τ = κ∇ Σ c_i q_i, `(cells, basis - 1, dofs)`."""
        return self.calculus.stiffness_inverse @ self.products

    @lazy
    def conormal(self) -> Array:
        """n·κ∇q_i at the nodes, `(cells, basis - 1, nodes)`."""
        return self.calculus.conormal / (self.nodes.weights + (1 - self.nodes.real))[:, None, :]

    @lazy
    def remainder(self) -> Array:
        """R with S((I - Π⁰)τ, (I - Π⁰)τ) = |R τ|², `(cells, rows, dofs)`."""
        xp, projector = namespace(self.nodes.x), self.projector
        identity = xp.eye(self.n_nodes, projector.shape[2], dtype=projector.dtype, device=projector.device)
        rest = identity - self.conormal.mT @ projector
        return self._d_recipe(rest) if self._stabilization == "drecipe" else self._theoretical(rest)

    @lazy
    def mass(self) -> Array:
        """The discrete (κ⁻¹σ, τ), `(cells, dofs, dofs)`."""
        matrix = gram(self.remainder)
        matrix += self.products.mT @ self.projector
        return matrix

    @lazy
    def hybridized(self) -> Hybridized:
        xp, weights, split = namespace(self.nodes.x), self.nodes.weights, self.n_nodes
        mass = self.mass[:, :split, :split]
        if bool(xp.any(self.shapes.edge_degrees < self.shapes.top)):
            mass = mass + xp.eye(split, dtype=mass.dtype, device=mass.device) * (1 - self.nodes.real)[:, None, :]
        compliance = inverse(mass)
        spread = dot(compliance, weights[:, None, :])
        outflow = spread / dot(spread, weights)[:, None]
        compliance -= outflow[:, :, None] * spread[:, None, :]
        return Hybridized(compliance, outflow)

    def _d_recipe(self, rest: Array) -> Array:
        """Each node weighs max(h², the consistency energy of its basis function with zero gradient moments)."""
        xp, skip = namespace(rest), self.n_divergence
        traces = self.products[:, skip:, : self.n_nodes].mT
        diagonal = dot(traces @ self.calculus.stiffness_inverse[:, skip:, skip:], traces)
        weights = xp.maximum(diagonal, self.shapes.diameters[:, None] ** 2) * self.nodes.real
        rest *= xp.sqrt(weights)[:, :, None]
        return rest

    def _theoretical(self, rest: Array) -> Array:
        """h ‖n·τ‖²_∂K + h² ‖div τ‖²_K; with no gradient moments, (div τ, q) = ∮ q n·τ."""
        xp, h, weights = namespace(rest), self.shapes.diameters[:, None, None], self.nodes.weights
        moments = (self.calculus.values[:, : self.n_divergence + 1, :] * weights[:, None, :]) @ rest
        return xp.concat([xp.sqrt(h * weights[:, :, None]) * rest, h / xp.sqrt(self.calculus.areas) * moments], axis=1)
