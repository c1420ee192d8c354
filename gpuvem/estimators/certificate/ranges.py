"""How far κ and c stray from their means inside each cell, as the guaranteed bound needs it.

The extremes are those at the points of a fine rule that reaches to a thousandth of a tile from its rim,
and in rough cells those at the probes too.
"""

from gpuvem.backend import Array, namespace
from gpuvem.backend.dense import dot
from gpuvem.element.cell_values import CellValues
from gpuvem.element.quadrature import Rule
from gpuvem.estimators.unresolved import KappaRange, defect_density, eigenvalues_against, in_rough_cells
from gpuvem.integration.adaptive import watchful_rule
from gpuvem.integration.coefficient import IntegratedCoefficient, on_fine_rules
from gpuvem.integration.probes import probes
from gpuvem.integration.roughness import SMOOTHNESS_POINTS
from gpuvem.methods.primal import PrimalSolution
from gpuvem.space.loop import CellLoop, Chunk
from gpuvem.space.polynomials import projected_flux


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
    if (rough := in_rough_cells(u)) is None:
        return result
    xp = u.loop.backend.xp
    return KappaRange(xp.minimum(result.lowest, rough.lowest), *map(xp.maximum, result[1:], rough[1:]))


def scalar_range(loop: CellLoop, coefficient: IntegratedCoefficient) -> tuple[Array, Array]:
    """The smallest and the largest value in each cell."""
    xp = loop.backend.xp
    lowest, highest = (xp.broadcast_to(coefficient.means[:, 0], (loop.space.n_cells,)).copy() for _ in range(2))

    def sample(chunk: Chunk, order: int) -> None:
        (values,) = coefficient.field.in_cells(chunk.cells, *chunk.compute(_points, order + 1))
        lowest[chunk.rows] = xp.minimum(lowest[chunk.rows], values.min(axis=1))
        highest[chunk.rows] = xp.maximum(highest[chunk.rows], values.max(axis=1))

    def look(chunk: Chunk) -> None:
        for probe in probes(chunk, SMOOTHNESS_POINTS):
            (values,) = probe.sample(coefficient.field)
            xp.maximum.at(below, probe.cells, lowest[probe.cells] - values.min(axis=1))
            xp.maximum.at(highest, probe.cells, values.max(axis=1))

    if coefficient.varies:
        on_fine_rules(loop, sample)
    if coefficient.features is not None:
        below = xp.zeros(len(lowest))
        loop.run(look, loop.parts(only=coefficient.features.cells, may_compile=False))
        lowest -= below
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
    flux = xp.reshape(projected_flux(cells.kappa, gradient, cells.degree), (len(cells), 2, -1))
    mean_square = dot(defect_density(values, gradient, flux, basis), rule.weights) / cells.shapes.areas
    lowest, highest = eigenvalues_against(cells.kappa, values)
    return KappaRange(xp.min(lowest, axis=1), xp.max(highest, axis=1), xp.sqrt(mean_square * cells.areas))
