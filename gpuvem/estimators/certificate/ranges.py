"""How far κ and c stray from their means inside each cell, as the guaranteed bound needs it.

The extremes are those at the points of a fine rule that reaches to a thousandth of a tile from its rim.
"""

from typing import NamedTuple

from gpuvem.backend import Array, namespace
from gpuvem.backend.dense import dot
from gpuvem.element.cell_values import CellValues
from gpuvem.element.kappa import Kappa
from gpuvem.element.quadrature import Rule
from gpuvem.integration.adaptive import watchful_rule
from gpuvem.integration.coefficient import IntegratedCoefficient, on_fine_rules
from gpuvem.methods.primal import PrimalSolution
from gpuvem.problem.kinds import as_tensor
from gpuvem.space.loop import CellLoop, Chunk
from gpuvem.space.polynomials import projected_flux, squares, times_values


class KappaRange(NamedTuple):
    lowest: Array  # eigenvalue of κ against its mean
    highest: Array
    defect: Array  # ‖κ^-½ (κ∇Π∇u less its projection onto degree p)‖


def kappa_range(u: PrimalSolution) -> KappaRange | None:
    varying = u.operator.varying_kappa
    if varying is None:
        return None
    result = KappaRange(*u.loop.backend.xp.empty((3, u.loop.space.n_cells)))

    def sample(chunk: Chunk, order: int) -> None:
        values = varying.field.in_cells(chunk.cells, *chunk.compute(_points, order + 1))
        found = chunk.compute(_kappa_range, order + 1, values, u.projection.gradient.on(chunk))
        for array, own in zip(result, found):
            array[chunk.rows] = own

    on_fine_rules(u.loop, sample)
    return result


def scalar_range(loop: CellLoop, coefficient: IntegratedCoefficient) -> tuple[Array, Array]:
    """The smallest and the largest value in each cell."""
    xp = loop.backend.xp
    lowest, highest = (xp.broadcast_to(coefficient.means[:, 0], (loop.space.n_cells,)).copy() for _ in range(2))

    def sample(chunk: Chunk, order: int) -> None:
        (values,) = coefficient.field.in_cells(chunk.cells, *chunk.compute(_points, order + 1))
        lowest[chunk.rows] = xp.minimum(lowest[chunk.rows], values.min(axis=1))
        highest[chunk.rows] = xp.maximum(highest[chunk.rows], values.max(axis=1))

    if coefficient.varies:
        on_fine_rules(loop, sample)
    return lowest, highest


def _rule(cells: CellValues, order: int) -> Rule:
    return cells.shapes.tiles.rule(order, watchful_rule)


def _points(cells: CellValues, order: int) -> tuple[Array, Array]:
    rule = _rule(cells, order)
    return cells.place(rule.x, rule.y)


def _kappa_range(cells: CellValues, order: int, values: tuple[Array, ...], gradient: Array) -> KappaRange:
    xp = namespace(gradient)
    rule = _rule(cells, order)
    basis = cells.shapes.basis(cells.degree).values(rule.x, rule.y, cells.degree)
    polynomial = xp.reshape(projected_flux(cells.kappa, gradient, cells.degree), (len(cells), 2, -1)) @ basis
    at_points = gradient @ basis[:, : gradient.shape[2], :]
    flux = times_values(values, (at_points[:, 0, :], at_points[:, 1, :]))
    gap = flux[0] - polynomial[:, 0, :], flux[1] - polynomial[:, 1, :]
    mean_square = dot(squares(_inverse(values), gap), rule.weights) / cells.shapes.areas
    lowest, highest = _eigenvalues_against(cells.kappa, values)
    return KappaRange(xp.min(lowest, axis=1), xp.max(highest, axis=1), xp.sqrt(mean_square * cells.areas))


def _inverse(values: tuple[Array, ...]) -> tuple[Array, ...]:
    if len(values) == 1:
        return (1 / values[0],)
    xx, xy, yy = values
    determinant = xx * yy - xy * xy
    return yy / determinant, -xy / determinant, xx / determinant


def _eigenvalues_against(mean: Kappa, values: tuple[Array, ...]) -> tuple[Array, Array]:
    """The two of κ̄⁻¹κ at each point, from its trace and its determinant."""
    values = tuple(own / mean.scale[:, None] for own in values)
    if len(values) == 1 and mean.anisotropy is None:
        return values[0], values[0]
    xp = namespace(values[0])
    xx, xy, yy = as_tensor(values)
    a, b, c = (1.0, 0.0, 1.0) if mean.anisotropy is None else (mean.anisotropy[:, k, None] for k in range(3))
    half_trace = (c * xx - 2 * b * xy + a * yy) / (2 * (a * c - b * b))
    determinant = (xx * yy - xy * xy) / (a * c - b * b)
    highest = half_trace + xp.sqrt(xp.maximum(half_trace**2 - determinant, 0.0))
    return determinant / highest, highest
