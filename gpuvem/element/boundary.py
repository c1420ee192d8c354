"""Nodes on the cells' edges, and the calculus of polynomials that follows from them."""

from dataclasses import dataclass

import numpy as np

from gpuvem._lazy import lazy
from gpuvem.backend import Array, constant, namespace
from gpuvem.backend.dense import inverse, times_transposed
from gpuvem.element import tables
from gpuvem.element.shapes import Shapes
from gpuvem.element.tables import dimension, lookup


@dataclass(frozen=True)
class Nodes:
    """A rule on each cell's boundary, edge by edge, all `(cells, nodes)`. Padding has weight 0."""

    x: Array
    y: Array
    weights: Array
    normal_x: Array  # the outward normal times the weight
    normal_y: Array

    @lazy
    def real(self) -> Array:
        """1 for a node, 0 for padding."""
        return namespace(self.x).sign(self.weights)


def gauss_nodes(shapes: Shapes) -> Nodes:
    """p_e + 1 nodes an edge."""
    return _nodes(shapes, tables.gauss_nodes, tables.gauss_weights, shared_ends=False)


def lobatto_nodes(shapes: Shapes) -> Nodes:
    """p_e nodes an edge: its first vertex, which carries the weight of both its edges, and the inner ones."""
    return _nodes(shapes, tables.lobatto_nodes, tables.lobatto_weights, shared_ends=True)


def _nodes(shapes: Shapes, node_table: tables.Table, weight_table: tables.Table, shared_ends: bool) -> Nodes:
    xp, (dx, dy) = namespace(shapes.x), shapes.steps
    t, w = (lookup(table, shapes.top, shapes.edge_degrees) for table in (node_table, weight_table))
    count = t.shape[2]
    t, w = (xp.reshape(values, (values.shape[0], -1)) for values in (t, w))
    dx, dy, lengths, x, y = (
        xp.repeat(values, count, axis=1) for values in (dx, dy, xp.sqrt(dx * dx + dy * dy), shapes.x, shapes.y)
    )
    weighted = [w * lengths, w * dy, -w * dx]
    if shared_ends:
        for values in weighted:
            values[:, ::count] += shapes.at_previous_edge(values[:, ::count])
    return Nodes(x + t * dx, y + t * dy, *weighted)


def _lower_degree(degree: int) -> np.ndarray:
    """1 where the column's polynomial has a lower degree than the row's, for both components."""
    degrees = np.repeat(np.arange(degree + 1), np.arange(1, degree + 2))
    return np.tile(degrees[:, None] > degrees[: dimension(degree - 1)], 2).astype(float)


class Calculus:
    """Derivatives of the orthonormal basis of P_m, from boundary integrals alone.

    For deg q_j < deg q_i, (∂q_i, q_j) = ∮ q_i q_j n, because q_i is orthogonal to ∂q_j.
    A vector polynomial is a row of x coefficients, then y coefficients, in the basis of P_{m-1}.
    """

    def __init__(self, shapes: Shapes, nodes: Nodes, degree: int) -> None:
        xp, lower = namespace(shapes.x), dimension(degree - 1)
        self.degree, self.areas = degree, shapes.areas[:, None, None]
        #: q_i at the nodes, `(cells, basis, nodes)`
        self.values = shapes.basis(degree).values(nodes.x, nodes.y, degree)
        normals = xp.stack([nodes.normal_x, nodes.normal_y], axis=1)
        traces = self.values[:, None, :lower, :] * normals[:, :, None, :]
        traces = xp.reshape(traces, (len(shapes), 2 * lower, -1))
        #: ∇q_i, `(cells, basis, vector)`
        self.gradient = times_transposed(self.values, traces)
        self.gradient *= constant(shapes.x, _lower_degree, degree)
        self.gradient *= 1 / self.areas
        #: κ∇q_i
        self.flux = self.gradient
        if shapes.anisotropy is not None:
            self.flux = xp.concat(shapes.times_kappa(self.gradient[:, :, :lower], self.gradient[:, :, lower:]), axis=2)
        #: weight · n·κ∇q_i at the nodes for i ≥ 1, `(cells, basis - 1, nodes)`
        self.conormal = self.flux[:, 1:, :] @ traces

    @lazy
    def stiffness_inverse(self) -> Array:
        """The inverse of (κ∇q_i, ∇q_j), i, j ≥ 1."""
        return inverse(self.areas * times_transposed(self.flux[:, 1:, :], self.gradient[:, 1:, :]))

    @lazy
    def laplacian(self) -> Array:
        """div κ∇q_i in the basis of P_{m-2}, for i ≥ 1, `(cells, basis - 1, dimension(m - 2))`."""
        xp, lower, lowest = namespace(self.flux), dimension(self.degree - 1), dimension(self.degree - 2)
        parts = [self.gradient[:, :lower, first : first + lowest] for first in (0, lower)]
        return self.flux[:, 1:, :] @ xp.concat(parts, axis=1)
