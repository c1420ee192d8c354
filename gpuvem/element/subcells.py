"""Conforming polynomials and fluxes on a triangulation of each cell, for the guaranteed bound.

A flux with a given divergence and normal trace is one particular flux plus the curl of a continuous
piecewise polynomial. So the best flux and the best potential both minimise ‖g + ∇z‖ over such z with
given boundary values, and share one matrix. All is held on the reference triangle, with a metric.
"""

import numpy as np

from gpuvem._lazy import lazy
from gpuvem.backend import Array, constant, namespace
from gpuvem.backend.dense import dot, inverse
from gpuvem.element import triangle
from gpuvem.element.shapes import Shapes, times_tensor
from gpuvem.mesh.polygons import pick
from gpuvem.mesh.triangulation import triangulate


def _side_ends() -> np.ndarray:
    return np.array(triangle.SIDES).T.ravel()


class Subcells:
    """Arrays have a cell's triangles along their second axis, and a triangle's three sides along the third."""

    def __init__(self, shapes: Shapes) -> None:
        xp = self._xp = namespace(shapes.x)
        self.shapes, self.degree = shapes, shapes.top + 1
        #: the triangles' vertices, ascending and so counter-clockwise
        self.vertices = triangulate(shapes.x, shapes.y, xp.broadcast_to(shapes.counts, (len(shapes),)))
        self.x, self.y = pick(shapes.x, self.vertices), pick(shapes.y, self.vertices)
        self.real = self.vertices[:, :, 2] > 0
        #: the gradient of each vertex's hat, times twice the area
        self._slopes = (
            xp.roll(self.y, -1, axis=2) - xp.roll(self.y, 1, axis=2),
            xp.roll(self.x, 1, axis=2) - xp.roll(self.x, -1, axis=2),
        )
        along_x, along_y = self._slopes
        self.areas = (along_x[:, :, 1] * along_y[:, :, 2] - along_y[:, :, 1] * along_x[:, :, 2]) / 2
        self.diameters = xp.sqrt(xp.max(along_x**2 + along_y**2, axis=2))

    @lazy
    def hat_products(self) -> Array:
        """(κ∇λ_i, ∇λ_j) on each triangle, `(cells, triangles, 3, 3)`."""
        xp, (along_x, along_y) = self._xp, self._slopes
        flux_x, flux_y = self.shapes.times_kappa(along_x, along_y)
        products = flux_x[..., :, None] * along_x[..., None, :] + flux_y[..., :, None] * along_y[..., None, :]
        return products / (4 * xp.where(self.real, self.areas, 1.0))[:, :, None, None]

    @lazy
    def metric(self) -> Array:
        """xx, xy, yy of the energy on the reference triangle, `(cells, triangles, 3)`; the identity for padding."""
        xp, products = self._xp, self.hat_products
        padding = xp.astype(~self.real, products.dtype)
        return xp.stack([products[..., 1, 1] + padding, products[..., 1, 2], products[..., 2, 2] + padding], axis=2)

    @lazy
    def _ends(self) -> tuple[Array, Array]:
        ends = self._xp.take(self.vertices, constant(self.x, _side_ends), axis=2)
        return ends[:, :, :3], ends[:, :, 3:]

    @lazy
    def closing(self) -> Array:
        """Flags the side that is the cell's last edge, which runs against it."""
        low, high = self._ends
        return (low == 0) & (high == self.shapes.counts[:, None, None] - 1)

    @lazy
    def edges(self) -> Array:
        """The cell's edge that each side is, or -1."""
        xp, (low, high) = self._xp, self._ends
        return xp.where(self.closing, high, xp.where(high == low + 1, low, -1))

    @lazy
    def outflows(self) -> Array:
        """From the outflow of each edge, then the source of each triangle, to the outflow of each side.

        A side from vertex i to j cuts off the edges i..j - 1 and the triangles between: those balance it.
        """
        xp, (low, high) = self._xp, (ends[..., None] for ends in self._ends)
        slots = xp.arange(self.shapes.x.shape[1], device=self.x.device)
        edges = (low <= slots) & (slots < high)
        inner = (low <= self.vertices[:, None, None, :, 0]) & (self.vertices[:, None, None, :, 2] <= high)
        balance = xp.concat([xp.astype(edges, xp.float64), -xp.astype(inner, xp.float64)], axis=3)
        balance[:, :, 2, :] *= -1
        return xp.reshape(balance, (len(self.shapes), -1, balance.shape[3]))

    @lazy
    def minimiser(self) -> tuple[Array, Array, Array]:
        """With the bubbles eliminated: their compliance, their response to the sides, and the sides' compliance."""
        xp, (n_cells, n_triangles), width = self._xp, self.areas.shape, self.degree - 1
        products = constant(self.x, triangle.metric_products, self.degree)
        size, split = round(products.shape[1] ** 0.5), 3 * width
        stiffness = xp.reshape(xp.reshape(self.metric, (-1, 3)) @ products, (-1, size, size))
        bubbles = inverse(stiffness[:, split:, split:]) if size > split else stiffness[:, split:, split:]
        response = -bubbles @ stiffness[:, split:, :split]
        condensed = stiffness[:, :split, :split] + stiffness[:, :split, split:] @ response

        # A diagonal is the third side of exactly one triangle, and takes that triangle's number.
        low, high = self._ends
        same = (low[..., None] == low[:, None, None, :, 2]) & (high[..., None] == high[:, None, None, :, 2])
        same = xp.astype(same & ((self.edges < 0) & self.real[:, :, None])[..., None], xp.float64)
        select = same[:, :, :, None, :, None] * xp.eye(width, dtype=same.dtype, device=same.device)[:, None, :]
        select = xp.reshape(select, (n_cells, n_triangles * split, n_triangles * width))
        coupled = condensed @ xp.reshape(select, (n_cells * n_triangles, split, -1))
        matrix = select.mT @ xp.reshape(coupled, select.shape)
        unused = xp.astype(xp.linalg.diagonal(matrix) == 0, matrix.dtype)[:, None, :]
        matrix = matrix + unused * xp.eye(matrix.shape[1], dtype=matrix.dtype, device=matrix.device)
        return (
            xp.reshape(bubbles, (n_cells, n_triangles, size - split, size - split)),
            xp.reshape(response, (n_cells, n_triangles, size - split, split)),
            select @ inverse(matrix) @ select.mT,
        )


def least_energies(fields: Array, metric: Array, minimiser: tuple[Array, ...], degree: int) -> Array:
    """min ‖g + ∇z‖² over z that vanish on the cell's boundary, by triangle, `(cells, triangles)`.

    `fields` is g, `(cells, triangles, vector)`; `metric` and `minimiser` are those of each cell.
    """
    xp, (bubbles, response, sides) = namespace(fields), minimiser
    gradients, split = constant(fields, triangle.gradients, degree)[3:, :], 3 * (degree - 1)
    flat = (-1, fields.shape[2])
    loads = xp.reshape(xp.reshape(_weighted(fields, metric), flat) @ gradients.mT, (*fields.shape[:2], -1))
    inner = loads[:, :, None, split:]
    on_sides = xp.reshape(loads[:, :, :split] + dot(response.mT, inner), (fields.shape[0], 1, -1))
    on_sides = xp.reshape(-dot(sides, on_sides), (*fields.shape[:2], split))
    steps = xp.concat([on_sides, dot(response, on_sides[:, :, None, :]) - dot(bubbles, inner)], axis=2)
    fields = fields + xp.reshape(xp.reshape(steps, (-1, steps.shape[2])) @ gradients, fields.shape)
    return xp.maximum(dot(_weighted(fields, metric), fields), 0.0)


def _weighted(fields: Array, metric: Array) -> Array:
    xp, half = namespace(fields), fields.shape[2] // 2
    flat = xp.reshape(fields, (-1, 2 * half))
    tensor = xp.reshape(xp.broadcast_to(metric, (*fields.shape[:2], 3)), (-1, 3))
    return xp.reshape(xp.concat(times_tensor(tensor, flat[:, :half], flat[:, half:]), axis=1), fields.shape)
