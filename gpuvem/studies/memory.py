"""Predicting a study's peak memory before it starts."""

import math
from collections.abc import Sequence

from gpuvem._errors import GpuvemError
from gpuvem.backend import HOST
from gpuvem.element.tables import dimension
from gpuvem.methods.discretization import Discretization
from gpuvem.methods.hierarchy import is_stretched
from gpuvem.space.space import VirtualSpace

# Bytes at the peak; `python -m benchmarks.memory` compares the model with measurements.
_MESH = 50  # a corner
_PRIMAL_ENTRY, _MIXED_ENTRY, _PATCH_ENTRY = 27, 35, 18  # an entry of a cell's matrix
_STRETCHED_FACTOR, _DEVICE_FACTOR = 1.4, 1.25
_FACTOR_ENTRY = 14  # more, times log₂ of the unknowns over 2, for a direct solve


def cell_bytes(sides: int, degree: int, estimators: Sequence[str]) -> float:
    """The peak memory for each cell with this many sides."""
    primal, flux = sides * degree, sides * (degree + 1)
    kept = _MESH * sides + 8 * (4 * dimension(degree) + flux)
    peaks = [_PRIMAL_ENTRY * primal**2 + 8 * primal * dimension(degree - 2)]
    if "hypercircle" in estimators:
        peaks.append(_MIXED_ENTRY * flux**2)
    if set(estimators) - {"hypercircle", "residual"}:
        peaks.append(_PATCH_ENTRY * flux**2)
    return kept + max(peaks)


def level_bytes(
    first: Discretization, level: int, estimators: Sequence[str], space: VirtualSpace | None = None
) -> float:
    """For `level`, where `first` is level 1. A cell becomes four triangles, or a quadrilateral for each side."""
    space = space or first.space
    needed = 0.0
    for layout, cells in space.backend.group_by(space.layouts()):
        count = float(len(cells))
        sides = layout.n_sides
        if level > 1:
            count *= max(sides, 4) * 4.0 ** (level - 2)
            sides = min(sides, 4)
        needed += count * cell_bytes(sides, layout.degree, estimators)
        if first.options.solver == "direct":
            n_nodes = sides * (layout.degree + ("hypercircle" in estimators))
            needed += count * n_nodes**2 * _FACTOR_ENTRY * math.log2(count + 1) / 2
    # Refining a polygon stretches the cells beside its short edges, and those need the larger smoothers.
    stretched = space.max_degree > 3 or int(space.mesh.cells.counts.max()) > 4 or is_stretched(first.stretch())
    return needed * (_STRETCHED_FACTOR if stretched else 1) * (1 if space.backend is HOST else _DEVICE_FACTOR)


def check_memory(
    first: Discretization, levels: int, estimators: Sequence[str], space: VirtualSpace | None = None
) -> None:
    """Refuse a study whose last level cannot fit, and name the largest that can. `space` may stand for the first's."""
    free = first.backend.free_bytes()
    usable = free if first.backend is HOST else 7 / 8 * free  # the rest is for the chunks
    for level in range(1, levels + 1):
        if level_bytes(first, level, estimators, space) > usable:
            needed = level_bytes(first, min(levels, 100), estimators, space)
            advice = f"The largest that fits is levels={level - 1}" if level > 1 else "Not even the first level fits"
            raise GpuvemError(
                f"not enough memory: level {levels} needs about {_gigabytes(needed)}, and {_gigabytes(free)} "
                f"are free on {first.backend.describe()}. {advice}; a lower degree or a local estimator needs less"
            )


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:,.0f} GB" if 1e11 <= size < 1e18 else f"{size / 1e9:.3g} GB"
