"""One-dimensional rules and interpolation tables on [0, 1], built on the host.

A table that takes `top` has a row for each degree 0..top, padded with zeros. Degree 0 stands for
a padded edge, and its row is all zeros.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre
from scipy.special import roots_jacobi

from gpuvem.backend import Array, constant, namespace

Table = Callable[[int], np.ndarray]


def dimension(degree: int) -> int:
    """Of the polynomials in two variables; 0 for degree -1."""
    return (degree + 1) * (degree + 2) // 2


def gauss(count: int) -> np.ndarray:
    """Nodes and weights, `(2, count)`."""
    nodes, weights = legendre.leggauss(count)
    return np.array([nodes + 1, weights]) / 2


def lobatto(count: int) -> np.ndarray:
    """Nodes and weights, `(2, count)`."""
    nodes = np.r_[-1, roots_jacobi(count - 2, 1, 1)[0] if count > 2 else [], 1]
    weights = 2 / (count * (count - 1) * legendre.legvander(nodes, count - 1)[:, -1] ** 2)
    return np.array([nodes + 1, weights]) / 2


def legendre_values(t: np.ndarray, degree: int) -> np.ndarray:
    """The Legendre polynomials of mean square 1, `(points, degree + 1)`."""
    return legendre.legvander(2 * t - 1, degree) * np.sqrt(2 * np.arange(degree + 1) + 1)


def lagrange_values(nodes: np.ndarray, t: np.ndarray) -> np.ndarray:
    """From values at `nodes` to values at `t`, `(points, nodes)`."""
    degree = len(nodes) - 1
    return legendre_values(t, degree) @ np.linalg.inv(legendre_values(nodes, degree))


def by_degree(top: int, row: Callable[[int], np.ndarray]) -> np.ndarray:
    table = np.zeros((top + 1, *row(top).shape))
    for degree in range(1, top + 1):
        values = row(degree)
        table[degree][tuple(map(slice, values.shape))] = values
    return table


def gauss_nodes(top: int) -> np.ndarray:
    return by_degree(top, lambda degree: gauss(degree + 1)[0])


def gauss_weights(top: int) -> np.ndarray:
    return by_degree(top, lambda degree: gauss(degree + 1)[1])


def lobatto_nodes(top: int) -> np.ndarray:
    """Without the last node, which the next edge holds."""
    return by_degree(top, lambda degree: lobatto(degree + 1)[0, :-1])


def lobatto_weights(top: int) -> np.ndarray:
    return by_degree(top, lambda degree: lobatto(degree + 1)[1, :-1])


def from_lobatto(top: int, points: Callable[[int], np.ndarray]) -> np.ndarray:
    """From an edge's Lobatto values to `points(degree)`; the value at the edge's head is in the last column."""

    def row(degree: int) -> np.ndarray:
        values = lagrange_values(lobatto(degree + 1)[0], points(degree))
        return np.hstack([values[:, :-1], np.zeros((len(values), top - degree)), values[:, -1:]])

    return by_degree(top, row)


def lobatto_to_gauss(top: int) -> np.ndarray:
    return from_lobatto(top, lambda degree: gauss(degree + 1)[0])


def legendre_to_gauss(top: int) -> np.ndarray:
    return by_degree(top, lambda degree: legendre_values(gauss(degree + 1)[0], degree))


def square_rule(count: int) -> np.ndarray:
    """The four bilinear shape functions at count² Gauss points, and the same times the weights: `(2, 4, points)`."""
    nodes, weights = gauss(count)
    s, t = (values.ravel() for values in np.meshgrid(nodes, nodes))
    shapes = np.array([(1 - s) * (1 - t), s * (1 - t), s * t, (1 - s) * t])
    return np.array([shapes, shapes * np.outer(weights, weights).ravel()])


def lookup(table: Table, top: int, degrees: Array) -> Array:
    """The row of `table(top)` for each of `degrees`."""
    xp = namespace(degrees)
    rows = constant(degrees, table, top)
    return xp.reshape(xp.take(rows, xp.reshape(degrees, (-1,)), axis=0), (*degrees.shape, *rows.shape[1:]))
