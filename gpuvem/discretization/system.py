"""The global system on the skeleton, for the primal and the hybridised mixed method alike."""

import math
from dataclasses import replace
from functools import partial

from gpuvem._errors import GpuvemError
from gpuvem._timing import phase
from gpuvem.backend import Array, Matrix
from gpuvem.backend.dense import apply
from gpuvem.discretization.batches import Chunk
from gpuvem.discretization.hierarchy import build_hierarchy
from gpuvem.discretization.setting import Setting
from gpuvem.discretization.skeleton import Skeleton
from gpuvem.discretization.space import Part
from gpuvem.linalg.assembly import Assembler
from gpuvem.linalg.solve import Report, solve_system

DEFAULT_TOLERANCE = 1e-10
TIGHTEST_TOLERANCE = 1e-14
_MODEST_SIZE, _MODEST_SYSTEM_TOLERANCE = 200_000, 1e-13


class SkeletonSystem:
    """Collects the cells' matrices and loads, eliminates the Dirichlet nodes, and solves."""

    def __init__(self, skeleton: Skeleton, setting: Setting, parts: list[Part]) -> None:
        self._skeleton, self._setting, conditions = skeleton, setting, setting.conditions
        self._space = space = skeleton.space
        xp = space.backend.xp
        nodes, real = skeleton.of_boundary(conditions)
        prescribed, loads = conditions.dirichlet - conditions.level, conditions.weights * conditions.neumann
        if skeleton.flux:
            prescribed = apply(conditions.to_gauss, prescribed)
        else:
            loads = apply(conditions.to_gauss.mT, loads)
        self._boundary_loads = nodes[real], loads[real]
        fixed = real & conditions.is_dirichlet[:, None]
        self._values, self._free = xp.zeros(skeleton.size), xp.ones(skeleton.size, dtype=bool)
        self._values[nodes[fixed]], self._free[nodes[fixed]] = prescribed[fixed], False
        numbers = space.backend.starts(self._free)
        self._unknowns, self._size = xp.where(self._free, numbers[:-1], -1), int(numbers[-1])
        # κ's unit leaves the matrix, so that single precision has the range for it.
        self._unit = 2.0 ** round(math.log2(space.kappa.extremes[1]))
        layout = [(len(cells), batch.sides * (batch.top + skeleton.flux)) for batch, cells in parts]
        self._assembler = Assembler(space.backend, self._size, layout)

    def put(self, part: int, chunk: Chunk, matrices: Array, loads: Array) -> None:
        """`matrices`, one a shape, are for κ's mean eigenvalue 1."""
        xp, nodes = self._space.backend.xp, self._skeleton.of_chunk(chunk)
        if not bool(xp.all(xp.isfinite(matrices))):
            cell = int(chunk.cells[xp.argmin(xp.all(xp.isfinite(matrices), axis=(1, 2))[chunk.shape_of])])
            raise GpuvemError(
                f"cell {cell} is too thin or distorted for degree {chunk.batch.degree} with these options: "
                "its matrices are singular in floating point"
            )
        scale = (chunk.kappa.scale / self._unit)[:, None, None]
        matrices = self._setting.floating.anchored(chunk, chunk.spread(matrices) * scale)
        unknowns, loads = self._unknowns[nodes], loads / self._unit
        if bool(xp.any(unknowns < 0)):
            loads = loads - apply(matrices, self._values[nodes])
        self._assembler.put(part, unknowns, matrices, loads)

    def assemble(self) -> tuple[Matrix, Array]:
        with phase("assembly"):
            matrix, rhs = self._assembler.finish()
            nodes, loads = self._boundary_loads
            free = self._free[nodes]
            self._space.backend.xp.add.at(rhs, self._unknowns[nodes[free]], loads[free] / self._unit)
        return matrix, rhs

    def solve(self) -> tuple[Array, Report]:
        """The values at all nodes, less `conditions.level`."""
        space = self._space
        if self._size == 0:
            return self._values, Report("direct", space.backend.describe(), 0)
        matrix, rhs = self.assemble()
        # High and mixed degrees leave multigrid little to coarsen, and a factorisation little to fill.
        bias = 1 if space.uniform and space.top <= 4 else 5
        hierarchy = partial(build_hierarchy, self._skeleton, self._setting, self._free)
        solution, report = solve_system(matrix, rhs, space.options.solver, self._tolerance(), hierarchy, bias)
        self._values[self._free] = solution
        return self._values, replace(report, algebraic_error=report.algebraic_error * self._unit**0.5)

    def _tolerance(self) -> float:
        """Well below the error of the smoothest solution, hʳ/r!; near rounding where "auto" can afford it."""
        space = self._space
        usual = _MODEST_SYSTEM_TOLERANCE if space.options.solver == "auto" and self._size <= _MODEST_SIZE else DEFAULT_TOLERANCE
        rate = space.top + self._skeleton.flux
        smallest_error = space.n_cells ** (-rate / 2) / math.factorial(rate)
        return space.options.solver_tol or min(usual, max(0.1 * smallest_error, TIGHTEST_TOLERANCE))
