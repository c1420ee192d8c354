"""The primal stiffness matrix at degree 1 with the D-recipe, in closed form.

It equals `PrimalElement`'s general one. These matrices are so small that the cell is the last axis here,
which makes every operation a long loop.
"""

from gpuvem.backend import Array, namespace
from gpuvem.backend.dense import gram_side_by_side
from gpuvem.element.shapes import Shapes


def linear_stiffness(shapes: Shapes) -> Array:
    """`(cells, vertices, vertices)`, from Π∇φ_i = w_i + g_i·(x - x̄), with x̄ and w_i means over the boundary."""
    xp, (dx, dy), size = namespace(shapes.x), shapes.steps, shapes.x.shape[1]

    def at_vertices(on_edges: Array) -> Array:
        return on_edges + shapes.at_previous_edge(on_edges)

    scale = 0.5 / shapes.areas[:, None]
    slopes = at_vertices(dy) * scale, at_vertices(dx) * -scale
    flux_x, flux_y = (values.mT * shapes.areas for values in shapes.times_kappa(*slopes))
    slope_x, slope_y = (values.mT for values in slopes)
    matrix = flux_x[:, None, :] * slope_x + flux_y[:, None, :] * slope_y
    if size > 3:
        weights = at_vertices(xp.sqrt(dx * dx + dy * dy)).mT
        weights = weights / xp.sum(weights, axis=0)
        x, y = ((values.mT - xp.sum(weights * values.mT, axis=0))[:, None, :] for values in (shapes.x, shapes.y))
        rest = x * slope_x + y * slope_y
        rest += weights
        rest -= xp.eye(size, dtype=rest.dtype, device=rest.device)[:, :, None]
        rest *= xp.sqrt(xp.maximum(flux_x * slope_x + flux_y * slope_y, 1.0) * xp.sign(weights))[:, None, :]
        matrix += gram_side_by_side(rest)
    return xp.permute_dims(matrix, (2, 0, 1))
