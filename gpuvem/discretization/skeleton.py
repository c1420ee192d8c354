"""Numbering the nodes on the skeleton, and the global system over them."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gpuvem._errors import GpuvemError
from gpuvem._timing import phase
from gpuvem.backend import Array, Matrix, constant
from gpuvem.backend.dense import apply
from gpuvem.discretization.batches import Chunk
from gpuvem.discretization.conditions import Conditions
from gpuvem.discretization.floating import Floating
from gpuvem.discretization.space import Part, Space
from gpuvem.element import tables
from gpuvem.linalg.assembly import Assembler, submatrix
from gpuvem.linalg.multigrid import Hierarchy
from gpuvem.linalg.solve import Report, solve_system

DEFAULT_TOLERANCE = 1e-10
TIGHTEST_TOLERANCE = 1e-14
_STRETCHED = 9  # diameter² / area, which is 2 for a square and 4 for half of one
import os

class Skeleton:
    """Primal: the vertices, then each edge's inner Lobatto nodes. With `flux`: each edge's Gauss nodes."""

    def __init__(self, space: Space, flux: bool) -> None:
        self.space, self.flux = space, flux
        self._first = 0 if flux else len(space.mesh.cells.points)
        self._surplus = 1 if flux else -1  # nodes inside an edge, minus its degree
        n_edges = len(space.mesh.edges)
        self._starts = None if space.uniform else space.backend.starts(space.edge_degrees + self._surplus)
        inner = n_edges * (space.top + self._surplus) if self._starts is None else int(self._starts[-1])
        self.size = self._first + inner
        self._index = space.backend.index_type(self.size + 1)

    def edge_starts(self, edges: Array) -> Array:
        if self._starts is None:
            return self._first + edges.astype(self._index, copy=False) * (self.space.top + self._surplus)
        return self._first + self._starts[edges].astype(self._index, copy=False)

    def of_chunk(self, chunk: Chunk) -> Array:
        """The number of each of the element's nodes, `(cells, nodes)`. Padding repeats the cell's first node."""
        xp, width = self.space.backend.xp, chunk.batch.top + self._surplus
        if width == 0:
            return chunk.vertices
        # Built with the cell as the fastest axis.
        counts, along = (chunk.edge_degrees + self._surplus).T[:, None], xp.arange(width, dtype=np.int32)[:, None]
        nodes = self.edge_starts(chunk.edges).T[:, None] + xp.where(chunk.forward.T[:, None], along, counts - 1 - along)
        if chunk.real is not None:
            first = nodes[0, 0] if self.flux else chunk.vertices[:, 0]
            nodes = xp.where((along < counts) & chunk.real.T[:, None], nodes, first)
        if not self.flux:
            nodes = xp.concat([chunk.vertices.T[:, None], nodes], axis=1)
        return xp.ascontiguousarray(nodes.reshape(-1, len(chunk)).T)

    def of_boundary(self, conditions: Conditions) -> tuple[Array, Array]:
        """The nodes of each boundary edge in the layout of `conditions`, and flags for those that are not padding."""
        xp = self.space.backend.xp
        along = xp.arange(self.space.top + self._surplus, dtype=np.int32)
        real = along < (conditions.degrees + self._surplus)[:, None]
        nodes = (self.edge_starts(conditions.edges)[:, None] + along) * real
        if self.flux:
            return nodes, real
        ends, present = conditions.ends, xp.ones((len(nodes), 1), dtype=bool)
        return xp.concat([ends[:, :1], nodes, ends[:, 1:]], axis=1), xp.concat([present, real, present], axis=1)

    def edge_nodes(self) -> tuple[Array, Array]:
        """For each node inside an edge, that edge and the node's place in it."""
        backend, space = self.space.backend, self.space
        places, edges = backend.ranges(backend.xp.zeros(len(space.mesh.edges), dtype=np.int32), space.edge_degrees + self._surplus)
        return edges, places

    def from_vertices(self) -> Matrix:
        """Interpolation that is linear along each edge."""
        backend, space, xp = self.space.backend, self.space, self.space.backend.xp
        edges, places = self.edge_nodes()
        table = tables.gauss_nodes if self.flux else tables.lobatto_nodes
        t = constant(edges, table, space.top)[space.edge_degrees[edges], places + (not self.flux)]
        n_vertices = len(space.mesh.cells.points)
        weights, ends = xp.stack([1 - t, t], axis=1).ravel(), xp.take(space.mesh.edges.ends, edges, axis=0).ravel()
        inner = backend.csr(weights, ends, backend.arange(2 * len(t) + 1)[::2].copy(), n_vertices)
        return inner if self.flux else _below_identity(space, inner)


class SkeletonSystem:
    """Collects the cells' matrices and loads, eliminates the Dirichlet nodes, and solves."""

    def __init__(self, skeleton: Skeleton, conditions: Conditions, floating: Floating, parts: list[Part]) -> None:
        self._skeleton, self._conditions, self._floating = skeleton, conditions, floating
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
        matrices = self._floating.anchored(chunk, chunk.spread(matrices) * (chunk.kappa.scale / self._unit)[:, None, None])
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
        solution, report = solve_system(matrix, rhs, space.options.solver, self._tolerance(), self._hierarchy, bias)
        self._values[self._free] = solution
        return self._values, replace(report, algebraic_error=report.algebraic_error * self._unit**0.5)

    def _tolerance(self) -> float:
        """Unless the user says otherwise, well below the error of the smoothest solution, hʳ/r!."""
        space = self._space
        rate = space.top + self._skeleton.flux
        smallest_error = space.n_cells ** (-rate / 2) / math.factorial(rate)
        return space.options.solver_tol or min(DEFAULT_TOLERANCE, max(0.1 * smallest_error, TIGHTEST_TOLERANCE))

    def _hierarchy(self) -> Hierarchy:
        space, (low, high) = self._space, self._space.kappa.extremes
        cells = space.mesh.cells
        stretch = cells.diameters**2 / cells.areas * (space.kappa.scale / space.kappa.smallest) ** 0.5
        stretched = float((stretch > _STRETCHED).mean()) > 0.002
        if "STR" in os.environ: stretched = os.environ["STR"] == "1"
        return Hierarchy(
            self._prolongations(),
            stretched,
            high_order=self._skeleton.flux or space.top > 1,
            blocks=self._blocks(stretched),
            single_precision=high <= 1e3 * low and float(stretch.max()) < 1e3 and not self._floating.any,
        )

    def _prolongations(self) -> Iterator[Matrix]:
        """Skeleton → vertices → the vertices of each mesh that this one was refined from."""
        space, free = self._space, ~self._conditions.dirichlet_vertices
        if self._skeleton.flux or space.top > 1:
            yield submatrix(self._skeleton.from_vertices(), space.backend, self._free, free)
        for step in space.mesh.interpolations:
            fine, coarse = sum(step.shape), step.shape[1]
            yield submatrix(_below_identity(space, step), space.backend, free[:fine], free[:coarse])

    def _blocks(self, stretched: bool) -> tuple[Array, Array] | None:
        """The unknowns to smooth together: those of an edge, or of all edges around a vertex."""
        skeleton, backend, xp = self._skeleton, self._space.backend, self._space.backend.xp
        kind = os.environ.get("BLK", "edge" if skeleton.flux else "")
        if not kind or (not skeleton.flux and self._space.top == 1):
            return None
        edges, n_vertices = skeleton.edge_nodes()[0], skeleton._first
        vertices = backend.arange(n_vertices)
        if kind == "edge":
            owners, members = xp.concat([vertices, n_vertices + edges]), self._unknowns
        else:
            ends = self._space.mesh.edges.ends
            owners = xp.concat([vertices, ends[:, 0][edges], ends[:, 1][edges]])
            members = xp.concat([self._unknowns, self._unknowns[n_vertices:]])
        owners, members = owners[members >= 0], members[members >= 0]
        order = xp.argsort(owners, stable=True)
        owners = owners[order]
        first = xp.ones(len(owners) + 1, dtype=bool)
        first[1:-1] = owners[1:] != owners[:-1]
        return xp.flatnonzero(first), members[order]


def _below_identity(space: Space, matrix: Matrix) -> Matrix:
    return space.backend.stack_rows([space.backend.diagonal_matrix(space.backend.xp.ones(matrix.shape[1])), matrix])
