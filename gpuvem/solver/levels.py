"""The levels of a plan's cycle, each with its smoother.

skeleton ← vertices ← the vertices of each mesh that this one was refined from ← algebraic levels
"""

from collections.abc import Callable

import numpy as np

from gpuvem.backend import Array, Matrix
from gpuvem.backend.halo import NO_HALO, Halo
from gpuvem.linalg.aggregation import aggregated_prolongation
from gpuvem.linalg.approximate import ApproximateSum
from gpuvem.linalg.classical import classical_prolongation
from gpuvem.linalg.local import LocalSum
from gpuvem.linalg.multigrid import (
    DENSE_SIZE,
    Level,
    Multigrid,
    SparseTransfer,
    Transfer,
    coarsest_inverse,
    on_free_nodes,
)
from gpuvem.linalg.operator import Operator, SparseOperator
from gpuvem.linalg.patches import PatchMatrices
from gpuvem.linalg.smoother import ApproximateInverse, Chebyshev, Correction, Smoother
from gpuvem.solver import galerkin, stars, transfers
from gpuvem.solver.edge_blocks import edge_blocks
from gpuvem.solver.gathering import Gathering
from gpuvem.solver.plan import Cycle
from gpuvem.solver.skeleton import Skeleton
from gpuvem.solver.strips import StripInverse

# The span of the eigenvalues that a smoother damps.
_SPAN = 8
_EQUAL_CELLS_SPAN = 4  # on equal cells the coarse levels leave it only the upper three quarters
_EDGE_BLOCK_SPAN = 20  # the coarse level of a hybridised system leaves the smoother more to do
_SINGLE_RANGE = 1e-15, 1e15  # of κ's unit, for matrices in single precision
_ALGEBRAIC = {"geometric": aggregated_prolongation, "classical": classical_prolongation}
_CHEAP_LEVEL = 5  # times smaller than the one above: it is visited twice, which keeps aggregation's counts flat


def build_multigrid(skeleton: Skeleton, cycle: Cycle) -> Multigrid:
    return _Builder(skeleton, cycle).multigrid()


class _Builder:
    def __init__(self, skeleton: Skeleton, cycle: Cycle) -> None:
        self._skeleton = skeleton
        self._cycle = cycle
        self._space = skeleton.loop.space
        self._backend = skeleton.loop.backend
        self._levels: list[Level] = []
        lowest, highest = skeleton.loop.kappa_range
        is_in_range = _SINGLE_RANGE[0] < lowest <= highest < _SINGLE_RANGE[1]
        self._single = cycle.single_precision and is_in_range
        self._dtype = np.float32 if cycle.single_factors and is_in_range else np.float64
        is_plain = (cycle.blocks, cycle.lines, cycle.coarsening) == ("nodes", False, "geometric")
        are_equal = self._space.ranks.all(all(own.matrices.shared for own in skeleton.matrix.blocks))
        self._span = _EQUAL_CELLS_SPAN if is_plain and are_equal else _SPAN

    def multigrid(self) -> Multigrid:
        skeleton, cycle = self._skeleton, self._cycle
        matrix = galerkin.on_vertices(skeleton) if cycle.through_vertices else skeleton.matrix
        n_passed = 0
        if cycle.n_local_ancestors and not self._space.ranks.any(skeleton.boundary_blocks):
            for transfer, coarse in galerkin.on_parents(self._space.mesh, matrix, cycle.n_local_ancestors):
                self._levels.append(Level(_name(n_passed), self._local_smoother(matrix), transfer))
                matrix = coarse
                n_passed += 1
        coarsest, size = self._assembled_levels(matrix, n_passed)
        if cycle.through_vertices:  # last, so that its smoother and the sparse products never need room together
            smoother = self._local_smoother(skeleton.matrix)
            transfer = transfers.along_edges(self._space, skeleton.numbering, skeleton.matrix.engine)
            self._levels.insert(0, Level("skeleton", smoother, transfer))
        return Multigrid(self._levels, coarsest, size)

    def _assembled_levels(self, local: LocalSum, n_passed: int) -> tuple[Callable[[Array], Array], int]:
        """Those below the last matrix that is a sum of local ones. Returns the coarsest one's solve and its size."""
        backend, cycle = self._backend, self._cycle
        n_local = len(self._levels)
        steps = list(self._space.mesh.interpolations[n_passed : cycle.n_ancestors])
        matrix, free, halo = local.assembled(), local.free, local.halo.among(local.free)
        # Classical coarse spaces take care of the strong couplings themselves.
        has_lines = cycle.lines and cycle.coarsening == "geometric"
        stretched = stars.stretched_vertices(self._skeleton.loop)[local.free] if has_lines else None
        is_skeleton = local is self._skeleton.matrix and self._skeleton.numbering.per_edge != 0
        name = "skeleton" if is_skeleton else _name(n_passed)
        visits = 1
        while halo is not NO_HALO or matrix.shape[0] > DENSE_SIZE:
            if steps and (halo is not NO_HALO or bool(backend.xp.any(free[: steps[0].shape[1]]))):
                prolongation = transfers.from_parent(steps[0], free)
                free = free[: steps.pop(0).shape[1]]
                n_passed += 1
                coarse_name = _name(n_passed)
            elif (algebraic := _ALGEBRAIC[cycle.coarsening](matrix)) is not None:
                prolongation, steps = algebraic, []
                coarse_name = "aggregates" if cycle.coarsening == "geometric" else "classical coarse nodes"
            else:
                break
            coarse = backend.product(backend.transpose(prolongation), matrix, prolongation)
            transfer: Transfer = SparseTransfer(prolongation)
            is_first = len(self._levels) == n_local
            corrections, covered = self._line_corrections(matrix, halo, stretched, local if is_first else None)
            if stretched is not None:
                stretched = transfer.restrict(stretched - 0.5) > 0
            if is_first:  # its vectors have the fixed nodes too, where the prolongation's rows are empty
                rows = prolongation.indptr[backend.starts(local.free)]
                transfer = SparseTransfer(backend.csr(prolongation.data, prolongation.indices, rows, coarse.shape[0]))
                del matrix
                smoother = self._local_smoother(local, corrections, covered)
            else:
                diagonal = matrix.diagonal()
                inverse = ApproximateInverse(_jacobi(diagonal, covered), corrections)
                smoother = self._smoother(SparseOperator(matrix, local.engine, halo), diagonal, inverse)
            if halo is not NO_HALO:
                halo = local.halo.among(free)
            if halo is not NO_HALO and not steps:
                origin = self._space.mesh.origin
                assert origin is not None
                transfer = gathering = Gathering(origin, free, halo, transfer)
                stretched = None if stretched is None else gathering.gathered(stretched)
                coarse, free, halo = gathering.matrix(coarse), gathering.free, NO_HALO
                steps = list(origin.whole.interpolations[: cycle.n_ancestors - n_passed])
            self._levels.append(Level(name, smoother, transfer, visits))
            is_cheap = _CHEAP_LEVEL * coarse.shape[0] < prolongation.shape[0]
            matrix, name = coarse, coarse_name
            visits = 2 if is_cheap and coarse_name == "aggregates" else 1

        solve = coarsest_inverse(matrix)
        return on_free_nodes(local, solve) if len(self._levels) == n_local else solve, matrix.shape[0]

    def _line_corrections(
        self, matrix: Matrix, halo: Halo, stretched: Array | None, local: LocalSum | None
    ) -> tuple[list[Correction], Array | None]:
        """For an assembled matrix, with the nodes that they cover. They are numbered as in `local`, if given."""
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
        """With the nodes that they cover."""
        skeleton, cycle = self._skeleton, self._cycle
        matrix = skeleton.matrix
        if cycle.blocks == "strips":
            return [StripInverse(skeleton.loop, skeleton.numbering, matrix)], None
        if not (cycle.lines or cycle.blocks == "stars"):
            return [], None
        members = stars.skeleton_members(skeleton, cycle.lines, everywhere=cycle.blocks == "stars")
        if len(covered := members.nodes) == 0:
            return [], None
        patches = PatchMatrices(members, matrix.size)
        del members
        patches.add_local_sum(matrix)
        return [*patches.inverses(matrix.engine, self._dtype)], covered

    def _local_smoother(
        self, matrix: LocalSum, corrections: list[Correction] | None = None, covered: Array | None = None
    ) -> Smoother:
        blocks = "nodes"
        if matrix is self._skeleton.matrix:
            blocks = self._cycle.blocks
            corrections, covered = self._skeleton_corrections()
        if blocks == "edges":
            per_edge = self._space.max_degree + 1
            diagonal, entries = edge_blocks(matrix, per_edge)
            if covered is not None:
                entries[covered[covered % per_edge == 0] // per_edge] = 0
        else:
            diagonal = matrix.diagonal()
            entries = self._backend.xp.zeros(1)
            if blocks == "nodes":
                entries = _jacobi(diagonal, covered)
                entries[matrix.fixed] = 0
        del covered
        if self._single:
            entries = self._backend.in_single_precision(entries)
        inverse = ApproximateInverse(entries, corrections or ())
        return self._smoother(
            ApproximateSum(matrix, self._single),
            diagonal,
            inverse,
            _EDGE_BLOCK_SPAN if blocks in ("edges", "stars") else self._span,
        )

    def _smoother(self, matrix: Operator, diagonal: Array, inverse: ApproximateInverse, span: float = 0) -> Smoother:
        steps = self._cycle.steps
        # More steps damp a wider span as well: it grows with their square.
        span = (span or self._span) * (steps / 2) ** 2
        return Smoother(matrix, diagonal, inverse, Chebyshev(steps, span, self._cycle.lanczos_steps))


def _name(n_refinements: int) -> str:
    return f"vertices of ancestor {n_refinements}" if n_refinements else "vertices"


def _jacobi(diagonal: Array, covered: Array | None) -> Array:
    entries = 1 / diagonal
    if covered is not None:
        entries[covered] = 0
    return entries
