"""Adaptive quadrature of many integrals at once, for data that a fixed rule does not resolve."""

from collections.abc import Callable

import numpy as np

from gpuvem._errors import warn
from gpuvem.backend import Array, backend_of, constant
from gpuvem.element.quadrature import Rule, Tiles

_DEPTH = 30
_MOST_TILES = 400_000

#: From the owners of tiles and their corners to their integrals, `(tiles, components)`.
Evaluate = Callable[[Array, Array], Array]


def _halves() -> np.ndarray:
    return np.array([[[1, 0], [0.5, 0.5]], [[0.5, 0.5], [0, 1]]])


def _quarters() -> np.ndarray:
    corner, after, before = np.eye(4), np.roll(np.eye(4), 1, axis=1), np.roll(np.eye(4), -1, axis=1)
    return np.stack([corner, (corner + after) / 2, np.full((4, 4), 0.25), (corner + before) / 2], axis=1)


def unit_intervals(like: Array, count: int) -> Array:
    corners = backend_of(like).xp.zeros((count, 2, 1))
    corners[:, 1] = 1
    return corners


def rule_on(corners: Array, order: int) -> Rule:
    """Gauss's rule on quadrilaterals `(tiles, 4, 2)`."""
    return Tiles.at(corners[:, None, :, 0], corners[:, None, :, 1]).rule(order)


def integrate(
    subject: str,
    n_owners: int,
    owners: Array,
    corners: Array,
    evaluate: Evaluate,
    tolerance: Callable[[Array], Array],
    bytes_each: int,
    factors: Array | None = None,
) -> Array:
    """Each owner's integral over its tiles, `(owners, components)`.

    The tiles are intervals, `(tiles, 2, 1)`, or quadrilaterals, `(tiles, 4, 2)`, and count `factors` times.
    One is split until its children change its integral by less than `tolerance(integrals so far)[owner]`.
    """
    backend = backend_of(corners)
    xp, split = backend.xp, constant(corners, _halves if corners.shape[1] == 2 else _quarters)
    fanout, most = len(split), max(_MOST_TILES, 4 * len(owners))
    weights = xp.ones((len(owners), 1)) if factors is None else factors

    def weighted() -> Array:
        parts = backend.chunks(len(owners), bytes_each)
        return xp.concat([evaluate(owners[part], corners[part]) for part in parts]) * weights

    values = weighted()
    totals = backend.sum_by(owners, values, n_owners)
    for depth in range(1, _DEPTH + 1):
        parents, coarse = owners, values
        corners = (split @ corners[:, None]).reshape(-1, *corners.shape[1:])
        owners, weights = xp.repeat(owners, fanout), xp.repeat(weights, fanout, axis=0)
        values = weighted()
        change = values.reshape(len(parents), fanout, -1).sum(axis=1) - coarse
        totals += backend.sum_by(parents, change, n_owners)
        allowed = tolerance(totals)
        open_tiles = xp.flatnonzero(xp.repeat(xp.any(xp.abs(change) > allowed[parents], axis=1), fanout))
        if len(open_tiles) == 0:
            break
        if depth == _DEPTH or len(open_tiles) > most:
            if bool(xp.any(backend.sum_by(parents, xp.abs(change), n_owners) > 1e4 * allowed)):
                warn(f"the quadrature of {subject} did not settle, so its digits are uncertain: the data are too rough")
            break
        owners, corners, weights, values = (array[open_tiles] for array in (owners, corners, weights, values))
    return totals
