"""A batch of polygons with their degrees and material, in local coordinates."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, TypeVar

from gpuvem._lazy import lazy
from gpuvem.backend import Array, namespace
from gpuvem.element.basis import Basis, orthonormal_basis
from gpuvem.element.quadrature import Pieces, Rule, cut_into_pieces
from gpuvem.element.tables import dimension
from gpuvem.mesh import polygons

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Shapes:
    """Polygons of one degree, padded to one number of edges and one number of nodes an edge."""

    x: Array  # (cells, edges), counter-clockwise, padded with copies of the first vertex
    y: Array
    degree: int
    edge_degrees: Array  # (cells or 1, edges); 0 marks padding
    top: int  # the largest edge degree
    anisotropy: Array | None = None  # (cells, 3): κ_xx, κ_xy, κ_yy over κ's mean eigenvalue
    _built: dict[Hashable, Any] = field(default_factory=dict)

    def __len__(self) -> int:
        return self.x.shape[0]

    def once(self, build: Callable[..., T], *arguments: Hashable) -> T:
        """`build(self, *arguments)`, kept for as long as these shapes are."""
        key = build, arguments
        if key not in self._built:
            self._built[key] = build(self, *arguments)
        return self._built[key]

    def forget(self) -> None:
        """Drop what was built; it refers back to the shapes, and would wait for the garbage collector."""
        self._built.clear()

    @lazy
    def counts(self) -> Array:
        """The vertices that are not padding, `(cells or 1,)`."""
        xp = namespace(self.x)
        return xp.sum(xp.astype(self.edge_degrees > 0, xp.int64), axis=1)

    @lazy
    def areas(self) -> Array:
        return polygons.area(self.x, self.y)

    @lazy
    def diameters(self) -> Array:
        return polygons.diameter(self.x, self.y)

    @lazy
    def steps(self) -> tuple[Array, Array]:
        """Each edge as a vector."""
        return polygons.following(self.x) - self.x, polygons.following(self.y) - self.y

    @lazy
    def pieces(self) -> Pieces:
        return cut_into_pieces(self.x, self.y, self.counts, self.areas)

    def rule(self, degree: int) -> Rule:
        """Exact to 2·degree."""
        return self.once(_rule, degree)

    def basis(self, degree: int) -> Basis:
        return self.once(_basis, degree)[0]

    def basis_at_rule(self, degree: int) -> Array:
        return self.once(_basis, degree)[1]

    def load_operator(self, basis_degree: int) -> Array:
        """From values at `rule(degree)` to the coefficients of Π⁰_{p-1}, `(cells, basis, points)`."""
        return self.once(_load_operator, basis_degree)

    def at_previous_edge(self, values: Array) -> Array:
        """For `(cells, edges)` values, those of the edge that ends at each vertex; 0 for padding."""
        xp = namespace(values)
        slots = xp.arange(values.shape[1], device=values.device)
        before = (slots - 1) % self.counts[:, None]
        if before.shape[0] == 1:
            return xp.take(values.mT, before[0, :], axis=0).mT * xp.astype(self.edge_degrees > 0, values.dtype)
        return xp.where(self.edge_degrees > 0, xp.take_along_axis(values, before, axis=1), 0.0)

    def times_kappa(self, along_x: Array, along_y: Array) -> tuple[Array, Array]:
        """The anisotropy times vectors whose first axis is the cell."""
        if self.anisotropy is None:
            return along_x, along_y
        return times_tensor(self.anisotropy, along_x, along_y)


def times_tensor(tensor: Array, along_x: Array, along_y: Array) -> tuple[Array, Array]:
    """A symmetric tensor, `(cells, 3)`, times vectors whose first axis is the cell."""
    xx, xy, yy = (tensor[(slice(None), k, *[None] * (along_x.ndim - 1))] for k in range(3))
    return xx * along_x + xy * along_y, xy * along_x + yy * along_y


def _rule(shapes: Shapes, degree: int) -> Rule:
    return shapes.pieces.rule(degree + 1)


def _basis(shapes: Shapes, degree: int) -> tuple[Basis, Array]:
    return orthonormal_basis(shapes.rule(degree), degree)


def _load_operator(shapes: Shapes, basis_degree: int) -> Array:
    degree, rule = shapes.degree, shapes.rule(shapes.degree)
    weights = (rule.weights / shapes.areas[:, None])[:, None, :]
    if degree == 1:
        return weights
    if basis_degree == degree:
        return shapes.basis_at_rule(degree)[:, : dimension(degree - 1), :] * weights
    return shapes.basis(basis_degree).values(rule.x, rule.y, degree - 1) * weights
