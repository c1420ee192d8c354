"""Predicting a study's peak memory before it starts."""

import math
from collections.abc import Sequence

from gpuvem._errors import GpuvemError
from gpuvem._lazy import lazy
from gpuvem.backend import HOST, settings
from gpuvem.element.tables import dimension
from gpuvem.kernels.engines import BREAK_EVEN_CELLS
from gpuvem.methods import strips
from gpuvem.methods.discretization import Discretization
from gpuvem.methods.hierarchy import EDGE_BLOCK_DEGREE, ROUGH_CONTRAST, is_stretched, needs_strips
from gpuvem.space.loop import KERNEL_DEGREE
from gpuvem.space.space import VirtualSpace

# Bytes at the peak; `python -m benchmarks.memory` compares the model with measurements.
_CORNER = 50
_PRIMAL_NODE = 130  # the vectors of CG and of multigrid, if nothing is assembled
_MIXED_NODE = 180
_PRIMAL_ENTRY = 26  # of a cell's matrix, if the matrices are assembled
_MIXED_ENTRY = 27
_PATCH_ENTRY = 21
_FACTOR_ENTRY = 14  # more, times log₂ of the unknowns over 2, for a direct solve
_STRETCHED_FACTOR = 1.4  # for the larger smoothers
_DEVICE_FACTOR = 1.15
_DEVICE_ASSEMBLY_FACTOR = 1.6  # sorting the entries needs room
_TRIAL_CELLS = 30_000  # up to which a mesh is refined to see whether its cells stretch


def _cell_bytes(sides: int, degree: int, estimators: Sequence[str], assembled: bool, stretched: bool) -> float:
    """The peak for each cell with this many sides."""
    primal, flux = sides * degree, sides * (degree + 1)
    kept = 8 * (4 * dimension(degree) + flux)
    needs_patches = bool(set(estimators) - {"hypercircle", "residual"})
    peaks: list[float] = [kept + _PATCH_ENTRY * flux**2] if needs_patches else []
    interior = 8 * primal * dimension(degree - 2)
    if assembled:
        factor = _STRETCHED_FACTOR if stretched else 1
        peaks.append(factor * (kept + _PRIMAL_ENTRY * primal**2 + interior))
        if "hypercircle" in estimators:
            factor = _STRETCHED_FACTOR if stretched or degree > EDGE_BLOCK_DEGREE else 1
            peaks.append(factor * (kept + _MIXED_ENTRY * flux**2))
    else:  # a triangle of each matrix, the primal one in both precisions, and the nodes that a cell has for itself
        peaks.append(6 * primal * (primal - 1) + interior + _PRIMAL_NODE * (primal / 2 - 1))
        if "hypercircle" in estimators:
            peaks.append(4 * flux * (flux - 1) + _MIXED_NODE * flux / 2)
    return _CORNER * sides + max(peaks)


class MemoryModel:
    """For the study whose level 1 is `first`; or, with `space`, the same problem on that."""

    def __init__(self, first: Discretization, estimators: Sequence[str], space: VirtualSpace | None = None) -> None:
        self._first = first
        self._estimators = estimators
        self._space = space or first.space

    def level_bytes(self, level: int, at_worst: bool = False) -> float:
        """A cell becomes four triangles, or a quadrilateral for each side. `at_worst` needs no trial refinement."""
        first, space = self._first, self._space
        stretched = at_worst or (self._stretches if level > 1 else is_stretched(first.stretch()))
        varying = [own for own in (first.varying_kappa, first.reaction) if own is not None and own.varies]
        assembled = stretched or not self._runs_on_local_matrices(space.n_cells * 4.0 ** (level - 1))
        needed = 0.0
        for layout, cells in space.backend.group_by(space.layouts()):
            count = float(len(cells))
            sides = layout.n_sides
            if level > 1:
                count *= max(sides, 4) * 4.0 ** (level - 2)
                sides = min(sides, 4)
            needed += count * _cell_bytes(sides, layout.degree, self._estimators, assembled, stretched)
            needed += count * 8 * dimension(layout.degree) ** 2 * sum(own.means.shape[1] for own in varying)
            n_nodes = sides * (layout.degree + ("hypercircle" in self._estimators))
            if first.options.solver == "direct":
                needed += count * n_nodes**2 * _FACTOR_ENTRY * math.log2(count + 1) / 2
            elif n_nodes > sides and needs_strips(first):
                needed += count * n_nodes**2 * strips.entry_bytes(count)
        if space.backend is HOST:
            return needed
        return needed * (_DEVICE_ASSEMBLY_FACTOR if assembled else _DEVICE_FACTOR)

    def _runs_on_local_matrices(self, n_cells: float) -> bool:
        first, space = self._first, self._space
        highest_degree = EDGE_BLOCK_DEGREE if "hypercircle" in self._estimators else KERNEL_DEGREE
        lowest, highest = first.kappa.extremes
        is_plain = highest <= ROUGH_CONTRAST * lowest and not first.edge_terms() and first.options.solver != "direct"
        compiles = settings.kernels() == "always" or (settings.kernels() == "auto" and n_cells >= BREAK_EVEN_CELLS)
        return compiles and is_plain and space.uniform and space.max_degree <= highest_degree

    @lazy
    def _stretches(self) -> bool:
        """Refining a polygon stretches the cells beside its short edges."""
        mesh = self._space.mesh
        if int(mesh.cells.counts.max()) > 4 and 4 * len(mesh.cells) > _TRIAL_CELLS:
            return True
        while 4 * len(mesh.cells) <= _TRIAL_CELLS and bool(mesh.cells.backend.xp.all(mesh.splittable())):
            mesh = mesh.refined()
        return is_stretched(mesh.cells.diameters**2 / mesh.cells.areas)

    def check(self, levels: int) -> None:
        """Refuse a study whose last level cannot fit, and name the largest that can."""
        backend = self._space.backend
        free = backend.free_bytes()
        usable = free if backend is HOST else 7 / 8 * free  # the rest is for the chunks
        for level in range(1, levels + 1):
            if self.level_bytes(level, at_worst=True) > usable and self.level_bytes(level) > usable:
                needed = self.level_bytes(min(levels, 100))
                advice = (
                    f"The largest that fits is levels={level - 1}" if level > 1 else "Not even the first level fits"
                )
                raise GpuvemError(
                    f"not enough memory: level {levels} needs about {_gigabytes(needed)}, and {_gigabytes(free)} "
                    f"are free on {backend.describe()}. {advice}; a lower degree or a local estimator needs less"
                )


def level_bytes(first: Discretization, level: int, estimators: Sequence[str]) -> float:
    return MemoryModel(first, estimators).level_bytes(level)


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:,.0f} GB" if 1e11 <= size < 1e18 else f"{size / 1e9:.3g} GB"
