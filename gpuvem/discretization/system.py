"""The global system on the skeleton, for the primal and the hybridised mixed method alike."""

import math
from dataclasses import replace

from gpuvem._errors import GpuvemError
from gpuvem._timing import phase
from gpuvem.backend import Array, Matrix
from gpuvem.backend.dense import apply
from gpuvem.discretization.batches import Chunk
from gpuvem.discretization.hierarchy import build_hierarchy
from gpuvem.discretization.setting import Setting
from gpuvem.discretization.skeleton import Skeleton
from gpuvem.discretization.space import Part
from gpuvem.element import tables
from gpuvem.element.primal import edge_hats
from gpuvem.linalg.assembly import Assembler
from gpuvem.linalg.solve import Report, solve_directly, solve_iteratively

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
        self._unit = float(space.kappa.scale.max())
        layout = [(len(cells), batch.sides * (batch.top + skeleton.flux)) for batch, cells in parts]
        self._assembler = Assembler(space.backend, self._size, layout)
        self._n_parts = len(parts)
        self._hats: dict[int, Array] = {}  # of the primal parts above degree 1 that have one matrix

    def put(self, part: int, chunk: Chunk, matrices: Array, loads: Array) -> None:
        """`matrices`, one a shape, are for κ's mean eigenvalue 1."""
        xp, nodes = self._space.backend.xp, self._skeleton.of_chunk(chunk)
        if not bool(xp.isfinite(matrices.sum())):
            cell = int(chunk.cells[xp.argmin(xp.all(xp.isfinite(matrices), axis=(1, 2))[chunk.shape_of])])
            raise GpuvemError(
                f"cell {cell} is too thin or distorted for degree {chunk.batch.degree} with these options: "
                "its matrices are singular in floating point"
            )
        matrices = chunk.spread(matrices)
        if len(self._space.kappa.scale) > 1:
            matrices = matrices * (chunk.kappa.scale / self._unit)[:, None, None]
        matrices = self._setting.floating.anchored(chunk, matrices)
        unknowns, loads = self._unknowns[nodes], loads / self._unit
        if bool(xp.any(unknowns < 0)):
            loads = loads - apply(matrices, self._values[nodes])
        self._assembler.put(part, unknowns, matrices, loads)
        if len(matrices) == 1 and not self._skeleton.flux and chunk.batch.top > 1 and chunk.batch.regular:
            self._hats[part] = chunk.shapes.once(edge_hats, tables.lobatto_nodes)[0]

    def assemble(self, unassembled: bool = False) -> tuple[Matrix, Array]:
        """The matrix and the right-hand side. With `unassembled`, shared matrices stay as they are if all are."""
        xp, (nodes, loads) = self._space.backend.xp, self._boundary_loads
        with phase("assembly"):
            coarse = None
            if unassembled and len(self._hats) == self._n_parts:
                # Each of the two is mostly one transposition, which no second thread can help with.
                coarse, _ = self._space.backend.together(self._vertex_assembler, self._assembler.gather)
            rhs, free = self._assembler.gather()[1], self._free[nodes]
            xp.add.at(rhs, self._unknowns[nodes[free]], loads[free] / self._unit)
            if not bool(xp.all(xp.isfinite(rhs))):
                raise GpuvemError("the right-hand side is not finite: the data are too large for floating point")
            return self._assembler.matrix() if coarse is None else self._assembler.unassembled(coarse.matrix()), rhs

    def _vertex_assembler(self) -> Assembler | None:
        """For the Galerkin matrix on the free vertices, which come first among the unknowns."""
        backend, fine = self._space.backend, self._assembler
        size = int(self._free[: len(self._space.mesh.cells.points)].sum())
        if size == 0:
            return None
        layout = [(len(fine.unknowns(part)), len(self._hats[part])) for part in range(self._n_parts)]
        coarse = Assembler(backend, size, layout)
        for part, hats in self._hats.items():
            vertices = fine.unknowns(part)[:, :: hats.shape[1] // len(hats)]
            coarse.put(part, backend.xp.where(vertices < size, vertices, -1), (hats @ fine.shared[part] @ hats.T)[None])
        coarse.gather()
        return coarse

    def solve(self) -> tuple[Array, Report]:
        """The values at all nodes, less `conditions.level`."""
        space, solver = self._space, self._space.options.solver
        if self._size == 0:
            return self._values, Report("direct", space.backend.describe(), 0)
        # High and mixed degrees leave multigrid little to coarsen, and a factorisation little to fill.
        limit = space.backend.direct_limit * (1 if space.uniform and space.top <= 4 else 5)
        if solver == "direct" or (solver == "auto" and self._size <= limit):
            solution, report = solve_directly(*self.assemble())
        else:
            with phase("multigrid set-up"):
                hierarchy = build_hierarchy(self._skeleton, self._setting, self._free)
            matrix, rhs = self.assemble(unassembled=not hierarchy.stretched)
            solution, report = solve_iteratively(matrix, rhs, hierarchy, self._tolerance(), solver == "auto")
        self._values[self._free] = solution
        return self._values, replace(report, algebraic_error=report.algebraic_error * self._unit**0.5)

    def _tolerance(self) -> float:
        """Well below the error of the smoothest solution, hʳ/r!; near rounding where "auto" can afford it."""
        space = self._space
        usual = (
            _MODEST_SYSTEM_TOLERANCE
            if space.options.solver == "auto" and self._size <= _MODEST_SIZE
            else DEFAULT_TOLERANCE
        )
        rate = space.top + self._skeleton.flux
        smallest_error = space.n_cells ** (-rate / 2) / math.factorial(rate)
        return space.options.solver_tol or min(usual, max(0.1 * smallest_error, TIGHTEST_TOLERANCE))
