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
from gpuvem.element import tables
from gpuvem.element.primal import edge_hats
from gpuvem.linalg.assembly import Assembler
from gpuvem.linalg.solve import Report, solve_directly, solve_iteratively

DEFAULT_TOLERANCE = 1e-10
TIGHTEST_TOLERANCE = 1e-14
SOLVER_SHARE = 3e-3  # of an error, that CG may leave; the two add in squares, so it changes the sixth digit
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
        self._size = int(numbers[-1])
        self._unknowns = xp.where(self._free, numbers[:-1], self._size)
        # κ's unit leaves the matrix, so that single precision has the range for it.
        self._unit = float(space.kappa.scale.max())
        with phase("assembly"):
            unknowns = space.backend.map(lambda part: self._unknowns[skeleton.of_chunk(Chunk(space, *part))], parts)
            self._assembler = Assembler(space.backend, self._size, unknowns)
        self._loads: dict[int, Array] = {}
        self._hats: dict[int, Array] = {}  # of the primal parts above degree 1 that have one matrix

    def put(self, part: int, chunk: Chunk, matrices: Array, loads: Array) -> None:
        """`matrices`, one a shape, are for κ's mean eigenvalue 1."""
        xp = self._space.backend.xp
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
        self._loads[part] = loads / self._unit
        if bool(xp.any(self._assembler.unknowns[part] == self._size)):
            self._loads[part] = self._loads[part] - apply(matrices, self._values[self._skeleton.of_chunk(chunk)])
        self._assembler.put(part, matrices)
        if len(matrices) == 1 and not self._skeleton.flux and chunk.batch.top > 1 and chunk.batch.regular:
            self._hats[part] = chunk.shapes.once(edge_hats, tables.lobatto_nodes)[0]

    def assemble(self, unassembled: bool = False) -> tuple[Matrix, Array]:
        """The matrix and the right-hand side. With `unassembled`, shared matrices stay as they are if all are."""
        assembler, n_vertices = self._assembler, int(self._free[: len(self._space.mesh.cells.points)].sum())
        with phase("assembly"):
            if unassembled and len(self._hats) == len(assembler.unknowns) and n_vertices > 0:
                steps = partial(self._vertex_matrix, n_vertices), assembler.selection, self._right_hand_side
                coarse, selection, rhs = self._space.backend.together(*steps)
                return assembler.unassembled(selection, coarse), rhs
            rhs = self._right_hand_side()
            return assembler.matrix(), rhs

    def _right_hand_side(self) -> Array:
        xp, (nodes, loads) = self._space.backend.xp, self._boundary_loads
        rhs = xp.zeros(self._size + 1)
        for part, unknowns in enumerate(self._assembler.unknowns):
            xp.add.at(rhs, unknowns.ravel(), xp.broadcast_to(self._loads.pop(part), unknowns.shape).ravel())
        xp.add.at(rhs, self._unknowns[nodes], loads / self._unit)
        if not bool(xp.all(xp.isfinite(rhs[:-1]))):
            raise GpuvemError("the right-hand side is not finite: the data are too large for floating point")
        return rhs[:-1]

    def _vertex_matrix(self, size: int) -> Matrix:
        """The Galerkin matrix on the `size` free vertices, which come first among the unknowns."""
        backend, fine = self._space.backend, self._assembler
        vertices = [own[:, :: own.shape[1] // len(self._hats[part])] for part, own in enumerate(fine.unknowns)]
        coarse = Assembler(backend, size, [backend.xp.minimum(own, size) for own in vertices])
        for part, hats in self._hats.items():
            coarse.put(part, (hats @ fine.shared[part] @ hats.T)[None])
        return coarse.matrix()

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
        return space.options.solver_tol or min(usual, max(SOLVER_SHARE * smallest_error, TIGHTEST_TOLERANCE))
