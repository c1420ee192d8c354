"""Area quadrature: a polygon is cut into convex quadrilaterals, of which a triangle is a collapsed one."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpuvem.backend import Array, constant, namespace
from gpuvem.element.tables import square_rule
from gpuvem.mesh.polygons import pick
from gpuvem.mesh.triangulation import triangulate

_FLAT = 1e-11  # of the cell's area


@dataclass(frozen=True)
class Rule:
    """Points inside each cell and their weights, all `(cells, points)`."""

    x: Array
    y: Array
    weights: Array


@dataclass(frozen=True)
class Pieces:
    """Corners of quadrilaterals, and the Jacobian of the bilinear map there, all `(cells, pieces, 4)`."""

    x: Array
    y: Array
    jacobians: Array

    @classmethod
    def at(cls, x: Array, y: Array) -> "Pieces":
        dx, dy = _around(x, _differences), _around(y, _differences)
        return cls(x, y, _around(dx, _previous) * dy - _around(dy, _previous) * dx)

    def rule(self, order: int) -> Rule:
        """order² Gauss points a piece, exact to degree 2·order - 2."""
        xp, table = namespace(self.x), constant(self.x, square_rule, order)

        def spread(corners: Array, shapes: Array) -> Array:
            return xp.reshape(xp.reshape(corners, (-1, 4)) @ shapes, (corners.shape[0], -1))

        shapes, weighted = table[0, ...], table[1, ...]
        return Rule(spread(self.x, shapes), spread(self.y, shapes), spread(self.jacobians, weighted))


def cut_into_pieces(x: Array, y: Array, counts: Array, areas: Array) -> Pieces:
    """A fan of quadrilaterals where that stays inside the cell, else a triangulation."""
    xp, (n_cells, size) = namespace(x), x.shape
    fan = constant(x, _fan, size)
    pieces = Pieces.at(*(xp.reshape(xp.take(values, fan, axis=1), (n_cells, -1, 4)) for values in (x, y)))
    flat = _FLAT * areas[:, None, None]
    folded = pieces.jacobians < -flat
    if bool(xp.any(folded)):
        triangles = triangulate(x, y, xp.broadcast_to(counts, (n_cells,)))
        fan = xp.concat([fan, xp.zeros(4 * (size - 2) - fan.shape[0], dtype=fan.dtype, device=x.device)])
        corners = xp.where(
            xp.any(folded, axis=(1, 2), keepdims=True),
            xp.concat([triangles, triangles[:, :, :1]], axis=2),
            xp.reshape(fan, (1, -1, 4)),
        )
        pieces = Pieces.at(pick(x, corners), pick(y, corners))
    return pieces if size <= 4 and pieces.x.shape[1] == 1 else _without_flat_pieces(pieces, flat)


def _without_flat_pieces(pieces: Pieces, flat: Array) -> Pieces:
    """A flat piece lies on the boundary, where data may be singular: move it inside, with no weight."""
    xp = namespace(pieces.x)
    sizes = _around(pieces.jacobians, _mean)
    empty = sizes <= 1e-4 * flat
    if not bool(xp.any(empty)):
        return pieces
    largest = xp.argmax(sizes, axis=1, keepdims=True)
    x, y = (xp.where(empty, xp.take_along_axis(values, largest, axis=1), values) for values in (pieces.x, pieces.y))
    return Pieces(x, y, xp.where(empty, 0.0, pieces.jacobians))


def _around(corners: Array, table: Callable[[], np.ndarray]) -> Array:
    """A linear map of each piece's four corners, as one large product."""
    xp = namespace(corners)
    return xp.reshape(xp.reshape(corners, (-1, 4)) @ constant(corners, table), corners.shape)


def _fan(size: int) -> np.ndarray:
    first = np.arange(1, size - 1, 2)
    return np.stack([0 * first, first, first + 1, (first + 2) % size], axis=1).ravel()


def _previous() -> np.ndarray:
    return np.roll(np.eye(4), 1, axis=1)


def _differences() -> np.ndarray:
    return np.roll(np.eye(4), -1, axis=1) - np.eye(4)


def _mean() -> np.ndarray:
    return np.full((4, 4), 0.25)
