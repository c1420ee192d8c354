"""What multigrid needs to know about a skeleton system: its coarse spaces, and how to smooth it.

skeleton ← vertices ← the vertices of each mesh that this one was refined from ← algebraic levels
"""

from collections.abc import Callable, Sequence
from functools import partial

from gpuvem._lazy import lazy
from gpuvem.backend import Array, Backend, Matrix, constant
from gpuvem.linalg.assembly import submatrix
from gpuvem.linalg.local import LocalSum
from gpuvem.linalg.multigrid import Hierarchy, LocalLevel
from gpuvem.methods import local_levels, strips
from gpuvem.methods.discretization import Discretization
from gpuvem.space.loop import Part
from gpuvem.space.numbering import Numbering

_STRETCHED = 9  # diameter² / area, which is 2 for a square and 4 for half of one
_STRETCHED_SHARE = 0.002
_SINGLE_PRECISION_RANGE = 1e3  # of κ, and of the stretch
EDGE_BLOCK_DEGREE = 3  # above it, the multipliers of one edge are too few to smooth together
_SHARED_DEGREE = 3
_STRONG_ANISOTROPY = 100  # the ratio of κ's eigenvalues
_SEVERE_ANISOTROPY = 3000  # from which, across the mesh, classical AMG is too slow above the vertices
ROUGH_CONTRAST = 100  # inside the cells of the coarsest mesh


class Hierarchies:
    """The first blocks of `matrix` are those of `parts`."""

    def __init__(
        self, discretization: Discretization, numbering: Numbering, parts: Sequence[Part], matrix: LocalSum
    ) -> None:
        self._discretization = discretization
        self._space = discretization.space
        self._numbering = numbering
        self._parts = parts
        self._matrix = matrix
        self._free_vertices = ~discretization.boundary.dirichlet_vertices
        self._has_edge_nodes = numbering.per_edge != 0
        stretch = discretization.stretch()
        self._stretched = is_stretched(stretch)
        lowest, highest = discretization.kappa.extremes
        moderate = max(max(highest, discretization.stiffest) / lowest, float(stretch.max())) <= _SINGLE_PRECISION_RANGE
        self._single_precision = moderate and not discretization.pure_neumann.any_ungrounded

    def candidates(self) -> list[Callable[[], Hierarchy]]:
        """The most promising first, by what κ shows."""
        if _anisotropy(self._discretization) > _STRONG_ANISOTROPY:
            return self._for_anisotropy()
        if self._hidden_contrast() > ROUGH_CONTRAST:
            return [self._classical, self._geometric]
        return [self._geometric, self._classical]

    def _for_anisotropy(self) -> list[Callable[[], Hierarchy]]:
        # Along a layer, whatever varies only across it costs no energy, and that is not linear on the edges.
        order = [*[self._classical_on_all_nodes] * self._has_edge_nodes, self._classical, self._geometric]
        n_entries = sum(len(block.nodes) * block.nodes.shape[1] ** 2 for block in self._matrix.blocks)
        if n_entries * strips.entry_bytes(self._space.n_cells) < self._space.backend.free_bytes():
            order.insert(0 if self._has_edge_nodes and needs_strips(self._discretization) else 1, self._by_strips)
        return order

    def _hidden_contrast(self) -> float:
        """The largest jump of κ that the coarse meshes do not resolve, or without those its whole range."""
        scale = self._discretization.kappa.scale
        if len(scale) == 1:
            return 1.0
        n_regular = self._space.mesh.n_regular_refinements
        by_ancestor = scale.reshape(-1, 4**n_regular) if n_regular else scale[None]
        return float((by_ancestor.max(axis=1) / by_ancestor.min(axis=1)).max())

    def _geometric(self) -> Hierarchy:
        levels, below = self._local_levels()
        n_passed = len(levels) - self._has_edge_nodes
        free = below.free if levels else self._free_vertices
        prolongations = [
            partial(self._from_parent, step, free) for step in self._space.mesh.interpolations[max(n_passed, 0) :]
        ]
        return self._finished(levels, below, prolongations, "geometric", self._stretched)

    def _classical(self) -> Hierarchy:
        levels, below = self._local_levels(to_parents=False)
        # Its coarse spaces take care of the strong couplings, so Jacobi is enough.
        return self._finished(levels, below, [], "classical", stretched=False)

    def _classical_on_all_nodes(self) -> Hierarchy:
        return Hierarchy([], self._matrix, [], "classical", blocks=self._multiplier_blocks)

    def _by_strips(self) -> Hierarchy:
        prolongations: list[Callable[[], Matrix]] = [self._from_vertices] * self._has_edge_nodes
        prolongations += [
            partial(self._from_parent, step, self._free_vertices) for step in self._space.mesh.interpolations
        ]
        places = strips.places(self._discretization, self._numbering)[self._matrix.free]
        return Hierarchy([], self._matrix, prolongations, places=places)

    def _finished(
        self,
        levels: list[LocalLevel],
        below: LocalSum,
        prolongations: Sequence[Callable[[], Matrix]],
        coarsening: str,
        stretched: bool,
    ) -> Hierarchy:
        blocks = None
        if self._has_edge_nodes and not levels:
            prolongations = [self._from_vertices, *prolongations]
            blocks = self._multiplier_blocks
        return Hierarchy(levels, below, prolongations, coarsening, stretched, blocks, self._single_precision)

    def _local_levels(self, to_parents: bool = True) -> tuple[list[LocalLevel], LocalSum]:
        """As many as run fast without being assembled, and the level below them."""
        space = self._space
        matrix = self._matrix
        # As array code, assembling pays, unless many cells share one large primal matrix.
        large = not self._numbering.flux and space.max_degree >= _SHARED_DEGREE
        fast = all(own.engine.compiled or (large and own.matrices.shared) for own in matrix.blocks[: len(self._parts)])
        simple_smoother = not self._stretched and not (self._numbering.flux and space.max_degree > EDGE_BLOCK_DEGREE)
        if not (fast and simple_smoother and space.uniform and bool(space.backend.xp.any(self._free_vertices))):
            return [], matrix
        levels = []
        if self._has_edge_nodes:
            level, matrix = local_levels.to_vertices(self._discretization, self._numbering, self._parts, matrix)
            levels.append(level)
        if to_parents and len(matrix.blocks) == len(self._parts):
            more, matrix = local_levels.to_parents(space, matrix)
            levels += more
        return levels, matrix

    def _from_parent(self, step: Matrix, free: Array) -> Matrix:
        n_coarse = step.shape[1]
        fine, coarse = free[: n_coarse + step.shape[0]], free[:n_coarse]
        return submatrix(_below_identity(self._space.backend, step), fine, coarse)

    def _from_vertices(self) -> Matrix:
        """Linearly along each edge."""
        space = self._space
        backend = space.backend
        xp = backend.xp
        columns, edges = self._numbering.edge_nodes()
        t = constant(edges, self._numbering.node_table, space.max_degree)[space.edge_degrees[edges], columns]
        weights = xp.stack([1 - t, t], axis=1).ravel()
        ends = xp.take(space.mesh.edges.ends, edges, axis=0).ravel()
        inside = backend.csr(weights, ends, backend.arange(len(ends) + 1)[::2].copy(), len(space.mesh.cells.points))
        whole = inside if self._numbering.flux else _below_identity(backend, inside)
        return submatrix(whole, self._matrix.free, self._free_vertices)

    @lazy
    def _multiplier_blocks(self) -> tuple[Array, Array] | None:
        """The multipliers to smooth together: those of one edge, or of all the edges around a vertex."""
        if not self._numbering.flux:
            return None
        backend = self._space.backend
        xp = backend.xp
        owners = self._numbering.edge_nodes()[1][self._matrix.free]
        members = backend.arange(len(owners))
        if self._stretched or self._space.max_degree > EDGE_BLOCK_DEGREE:
            owners = xp.take(self._space.mesh.edges.ends, owners, axis=0).ravel()
            order = xp.argsort(owners, stable=True)
            owners = owners[order]
            members = members[order // 2]
        starts_block = xp.ones(len(owners) + 1, dtype=bool)
        starts_block[1:-1] = owners[1:] != owners[:-1]
        return xp.flatnonzero(starts_block), members


def needs_strips(discretization: Discretization) -> bool:
    return _anisotropy(discretization) > _SEVERE_ANISOTROPY and strips.crosses_the_mesh(discretization)


def _anisotropy(discretization: Discretization) -> float:
    kappa = discretization.kappa
    return 1.0 if kappa.anisotropy is None else float((2 * kappa.scale / kappa.smallest).max())


def is_stretched(stretch: Array) -> bool:
    return float((stretch > _STRETCHED).mean()) > _STRETCHED_SHARE


def _below_identity(backend: Backend, matrix: Matrix) -> Matrix:
    return backend.stack_rows([backend.diagonal_matrix(backend.xp.ones(matrix.shape[1])), matrix])
