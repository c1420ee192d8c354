"""The levels of a plan's cycle, each with its smoother.

skeleton ← vertices ← the vertices of each mesh that this one was refined from ← algebraic levels
See "Solving" in docs/method.md.
"""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gpuvem.backend import Array, Matrix
from gpuvem.backend.halo import Halo
from gpuvem.kernels import Engine
from gpuvem.linalg.approximate import fastest_form
from gpuvem.linalg.local import LocalSum
from gpuvem.linalg.multigrid import GridLevel, Multigrid, SparseTransfer, coarsest_inverse, on_free_nodes
from gpuvem.linalg.operator import SparseOperator
from gpuvem.linalg.patches import PatchMatrices
from gpuvem.linalg.smoother import ApproximateInverse, Correction, Smoother
from gpuvem.solver import galerkin, stars, transfers
from gpuvem.solver.coarsening import AssembledLevel, coarsen, gather, vertices_of
from gpuvem.solver.edge_blocks import edge_inverses
from gpuvem.solver.flux_stars import star_inverses
from gpuvem.solver.plan import Cycle
from gpuvem.solver.skeleton import Skeleton
from gpuvem.solver.strips import StripInverse


def build_multigrid(skeleton: Skeleton, cycle: Cycle, rounded: Callable[[], LocalSum]) -> Multigrid:
    """The levels that the cycle names. `rounded` gives the skeleton's matrix in single precision.

    The builder takes no decision of its own on precision or on kinds of level.
    """
    return _Builder(skeleton, cycle, rounded).multigrid(skeleton.vertex_levels if cycle.borrowed else None)


class _Builder:
    def __init__(self, skeleton: Skeleton, cycle: Cycle, rounded: Callable[[], LocalSum]) -> None:
        self._skeleton, self._rounded = skeleton, rounded
        self._cycle = cycle
        self._space = skeleton.loop.space
        self._backend = skeleton.loop.backend
        self._levels: list[GridLevel] = []
        self._dtype = np.float32 if cycle.single_factors else np.float64
        self._vector_dtype = np.float32 if cycle.trusted else np.float64  # on the levels that are not assembled

    def multigrid(self, borrowed: Multigrid | None) -> Multigrid:
        skeleton, cycle = self._skeleton, self._cycle
        coarse = borrowed or self._from_vertices_down()
        if not cycle.through_vertices:
            return coarse
        # Last, so that the skeleton's smoother and the sparse products never need room together.
        smoother = self._local_smoother("skeleton", skeleton.matrix)
        transfer = transfers.along_edges(self._space, skeleton.numbering, skeleton.matrix.engine, self._vector_dtype)
        return replace(coarse, levels=[GridLevel("skeleton", smoother, transfer), *coarse.levels])

    def _from_vertices_down(self) -> Multigrid:
        """The levels from the vertices down, or from the skeleton down if the cycle skips the vertices."""
        skeleton, cycle = self._skeleton, self._cycle
        matrix = galerkin.on_vertices(skeleton) if cycle.through_vertices else skeleton.matrix
        if cycle.lent:
            return self._on_lent_levels(matrix)
        generation = 0
        if cycle.n_local_ancestors:
            for transfer, coarse in galerkin.on_parents(skeleton, matrix, cycle.n_local_ancestors, self._vector_dtype):
                name = vertices_of(generation)
                self._levels.append(GridLevel(name, self._local_smoother(name, matrix), transfer))
                matrix, generation = coarse, generation + 1
        coarsest, size = self._assembled_levels(matrix, generation)
        return Multigrid(self._levels, coarsest, size)

    def _on_lent_levels(self, matrix: LocalSum) -> Multigrid:
        below, lines = self._skeleton.below, ()
        assert below is not None
        if self._cycle.lines_above_lent and matrix is not self._skeleton.matrix:
            stretched = stars.stretched_vertices(self._skeleton.loop)[matrix.free]
            lines = self._line_corrections(matrix.assembled(), matrix.halo.among(matrix.free), stretched, matrix)  # type: ignore[assignment]
        transfer = below.transfer(self._space.mesh, matrix.fixed, self._vector_dtype)
        return below.under(GridLevel(vertices_of(0), self._local_smoother(vertices_of(0), matrix, *lines), transfer))

    def _assembled_levels(self, local: LocalSum, generation: int) -> tuple[Callable[[Array], Array], int]:
        """Add the last level that is a sum of local matrices, and all below. Returns the coarsest's solve and size."""
        cycle, mesh = self._cycle, self._space.mesh
        level = self._assembled(local, generation)
        if (step := coarsen(level, cycle, local.halo)) is None:
            return on_free_nodes(local, coarsest_inverse(level.matrix)), level.matrix.shape[0]
        # This level's smoother applies the local matrices, so its vectors have the fixed nodes too.
        name, lines = level.name, self._line_corrections(level.matrix, level.halo, level.stretched, local)
        transfer, level = gather(self._to_all_nodes(step.prolongation, local), local.halo, step.level, mesh, cycle)
        self._levels.append(GridLevel(name, self._local_smoother(name, local, *lines), transfer))

        while (step := coarsen(level, cycle, local.halo)) is not None:
            smoother = self._assembled_smoother(level, local.engine)
            transfer, coarse = gather(SparseTransfer(step.prolongation), level.halo, step.level, mesh, cycle)
            self._levels.append(GridLevel(level.name, smoother, transfer, level.visits))
            level = coarse
        return coarsest_inverse(level.matrix), level.matrix.shape[0]

    def _assembled(self, local: LocalSum, generation: int) -> AssembledLevel:
        skeleton, cycle = self._skeleton, self._cycle
        has_edge_nodes = local is skeleton.matrix and skeleton.numbering.per_edge != 0
        # Classical coarse spaces take care of the strong couplings themselves.
        has_lines = cycle.lines and cycle.coarsening == "geometric"
        return AssembledLevel(
            name="skeleton" if has_edge_nodes else vertices_of(generation),
            matrix=local.assembled(),
            halo=local.halo.among(local.free),
            stretched=stars.stretched_vertices(skeleton.loop)[local.free] if has_lines else None,
            free=local.free,
            generation=generation,
            ancestors=self._space.mesh.interpolations[generation : cycle.n_ancestors],
        )

    def _to_all_nodes(self, prolongation: Matrix, local: LocalSum) -> SparseTransfer:
        """The prolongation with empty rows for the fixed nodes."""
        rows = prolongation.indptr[self._backend.starts(local.free)]
        on_all = self._backend.csr(prolongation.data, prolongation.indices, rows, prolongation.shape[1])
        return SparseTransfer(on_all, self._vector_dtype)

    def _assembled_smoother(self, level: AssembledLevel, engine: Engine) -> Smoother:
        corrections, covered = self._line_corrections(level.matrix, level.halo, level.stretched, None)
        diagonal = level.matrix.diagonal()
        inverse = ApproximateInverse(_jacobi(diagonal, covered), corrections)
        matrix = SparseOperator(level.matrix, engine, level.halo)
        return Smoother(matrix, diagonal.copy, inverse, self._cycle.polynomial(level.name))

    def _line_corrections(
        self, matrix: Matrix, halo: Halo, stretched: Array | None, local: LocalSum | None
    ) -> tuple[list[Correction], Array | None]:
        """Line corrections for an assembled matrix, and the nodes that they cover, numbered as in `local` if it is
        given.
        """
        if stretched is None or local is self._skeleton.matrix:
            return [], None
        members = stars.line_members(matrix, stretched, halo)
        if len(members.nodes) == 0:
            return [], None
        patches = PatchMatrices(members, matrix.shape[0])
        patches.add_assembled(matrix, members)
        numbers = None if local is None else self._backend.xp.flatnonzero(local.free)
        corrections: list[Correction] = [*patches.inverses(self._skeleton.matrix.engine, self._dtype, numbers)]
        return corrections, members.nodes if numbers is None else numbers[members.nodes]

    def _skeleton_corrections(self) -> tuple[list[Correction], Array | None]:
        """The smoother's corrections on the skeleton, and the nodes that they cover."""
        skeleton, cycle = self._skeleton, self._cycle
        matrix = skeleton.matrix
        if cycle.blocks == "strips":
            return [StripInverse(skeleton.loop, skeleton.numbering, matrix)], None
        corrections: list[Correction] = []
        has_equal_stars = cycle.blocks == "stars" and self._space.uniform
        if has_equal_stars:
            chosen = self._backend.xp.ones(len(skeleton.fixed_vertices), dtype=bool)
            chosen = ~stars.stretched_vertices(skeleton.loop) if cycle.lines else chosen
            corrections += star_inverses(skeleton, chosen, self._dtype)
        everywhere = cycle.blocks == "stars" and not has_equal_stars
        if not (cycle.lines or everywhere):
            return corrections, None
        members = stars.skeleton_members(skeleton, cycle.lines, everywhere)
        if len(covered := members.nodes) == 0:
            return corrections, None
        patches = PatchMatrices(members, matrix.size)
        del members
        patches.add_local_sum(matrix)
        return [*corrections, *patches.inverses(matrix.engine, self._dtype)], covered

    def _local_smoother(
        self, name: str, matrix: LocalSum, corrections: list[Correction] | None = None, covered: Array | None = None
    ) -> Smoother:
        blocks, diagonal = "nodes", functools.cache(matrix.diagonal)
        dtype = np.float32 if self._cycle.single_precision else np.float64
        if matrix is self._skeleton.matrix:
            blocks = self._cycle.blocks
            corrections, covered = self._skeleton_corrections()
        entries = None
        if blocks == "edges":
            per_edge = self._space.max_degree + 1
            is_smoothed = matrix.free[::per_edge].copy()
            if covered is not None:
                is_smoothed[covered // per_edge] = False
            entries = edge_inverses(matrix, per_edge, is_smoothed, dtype)
        elif blocks == "nodes":
            entries = _jacobi(diagonal(), covered).astype(dtype, copy=False)
            entries[matrix.fixed] = 0
        del covered
        if self._cycle.single_precision:
            matrix = self._rounded() if matrix is self._skeleton.matrix else matrix.rounded()
            matrix = matrix if self._cycle.trusted else replace(matrix, dtype=np.float64)
        inverse = ApproximateInverse(entries, corrections or ())
        return Smoother(fastest_form(matrix), diagonal, inverse, self._cycle.polynomial(name, blocks))


def _jacobi(diagonal: Array, covered: Array | None) -> Array:
    entries = 1 / diagonal
    if covered is not None:
        entries[covered] = 0
    return entries
