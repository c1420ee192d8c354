"""A problem on a mesh with given degrees: what the primal solve, the mixed solve and the estimators share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from gpuvem._errors import GpuvemError, check_choice, check_integer, check_positive, warn
from gpuvem._lazy import lazy
from gpuvem.backend import Array, to_numpy
from gpuvem.discretization.batches import Batch, Chunk, make_batches
from gpuvem.discretization.problem import Problem
from gpuvem.element.mixed import MixedElement
from gpuvem.element.primal import PrimalElement
from gpuvem.linalg.solve import SOLVERS
from gpuvem.mesh.data import MeshData

T = TypeVar("T")
Part = tuple[Batch, Array]

MAX_DEGREE = 16
_MONOMIAL_DEGREE = 9
STABILIZATIONS = ("drecipe", "theoretical")
BASES = ("orthonormal", "monomial")


@dataclass(frozen=True)
class Options:
    stabilization: str = "drecipe"
    basis: str = "orthonormal"
    solver: str = "auto"
    solver_tol: float | None = None

    def __post_init__(self) -> None:
        check_choice("stabilization", self.stabilization, STABILIZATIONS)
        check_choice("basis", self.basis, BASES)
        check_choice("solver", self.solver, SOLVERS)
        if self.solver_tol is not None:
            check_positive("solver_tol", self.solver_tol, 0.1)


def checked_degrees(degree: Any, n_cells: int) -> int | np.ndarray:
    """One integer if all cells have the same degree, else one a cell."""
    if not hasattr(degree, "__len__") or isinstance(degree, str):
        return check_integer("degree", degree, 1, MAX_DEGREE)
    try:
        degrees = to_numpy(degree)
    except ValueError:
        raise GpuvemError("degree must be an integer, or one integer a cell") from None
    if degrees.dtype.kind not in "iu" or degrees.shape not in ((), (n_cells,)):
        raise GpuvemError(
            f"degree must be an integer or {n_cells} integers, one a cell, not {degrees.dtype} of shape {degrees.shape}"
        )
    for cell in (degrees.argmin(), degrees.argmax()):
        check_integer(f"the degree of cell {cell}", degrees.flat[cell].item(), 1, MAX_DEGREE)
    return int(degrees.max()) if degrees.min() == degrees.max() else degrees.astype(np.int32)


class Space:
    """`ancestors` maps the cells to those of the mesh for which the problem gives one κ a cell."""

    def __init__(
        self, mesh: MeshData, problem: Problem, degrees: int | Array, options: Options, ancestors: Array | None = None
    ) -> None:
        self.mesh, self.problem, self.options = mesh, problem, options
        self.backend = mesh.cells.backend
        self.n_cells = len(mesh.cells)
        self.uniform = isinstance(degrees, int)
        self.top = degrees if isinstance(degrees, int) else int(degrees.max())
        xp = self.backend.xp
        self.degrees = (
            xp.broadcast_to(xp.full(1, degrees, dtype=np.int32), (self.n_cells,))
            if self.uniform
            else self.backend.asarray(degrees, np.int32)
        )
        if self.top > _MONOMIAL_DEGREE and (options.basis, options.stabilization) == ("monomial", "drecipe"):
            warn(f'above degree {_MONOMIAL_DEGREE}, rounding spoils the D-recipe on monomials; use basis="orthonormal"')
        self.kappa = problem._kappa.sample(mesh, ancestors)

    @lazy
    def edge_degrees(self) -> Array:
        """The larger degree of each edge's cells."""
        edges = self.mesh.edges
        if self.uniform:
            return self.backend.xp.broadcast_to(self.degrees[:1], (len(edges),))
        return self.backend.max_by(edges.of_corner, self.degrees[self.mesh.cells.corner_cells()], len(edges))

    @lazy
    def n_dofs(self) -> int:
        cells, edges = self.mesh.cells, self.mesh.edges
        if self.uniform:
            return len(cells.points) + (self.top - 1) * len(edges) + self.top * (self.top - 1) // 2 * len(cells)
        inner = int(self.edge_degrees.sum()) - len(edges) + int((self.degrees * (self.degrees - 1)).sum()) // 2
        return len(cells.points) + inner

    @lazy
    def batches(self) -> list[Batch]:
        return self._batches(own_tops=False)

    def _batches(self, own_tops: bool) -> list[Batch]:
        cells = self.mesh.cells
        if self.uniform:
            return make_batches(self.backend, cells.counts, self.top, self.top)
        tops = self.backend.max_by(cells.corner_cells(), self.edge_degrees[self.mesh.edges.of_corner], len(cells))
        return make_batches(self.backend, cells.counts, self.degrees, tops, own_tops)

    def stretch(self) -> Array:
        """diameter² / area of each cell, 2 for a square, times the most that an anisotropic κ can add."""
        cells = self.mesh.cells
        return cells.diameters**2 / cells.areas * (self.kappa.scale / self.kappa.smallest) ** 0.5

    def parts(
        self, flux: bool = False, only: Array | None = None, weight: float = 1, own_tops: bool = False
    ) -> list[Part]:
        """The chunks for work with the primal or the mixed element, on all cells or the flagged ones.

        `own_tops` is for work whose result depends on the batch's top edge degree.
        """
        parts = []
        for batch in self._batches(own_tops) if own_tops and not self.uniform else self.batches:
            cells = batch.cells if only is None else batch.cells[only[batch.cells]]
            parts += [(batch, cells[part]) for part in self.backend.chunks(len(cells), weight * batch.work_bytes(flux))]
        return parts

    def run(self, parts: list[Part], work: Callable[[int, Chunk], T]) -> list[T]:
        """`work(number, chunk)` on each part."""
        results: dict[int, T] = {}

        def run_one(number: int) -> None:
            chunk = Chunk(self, *parts[number])
            results[number] = work(number, chunk)
            chunk.close()

        for number, (batch, _) in enumerate(parts):
            if not batch.reference and number + 1 < len(parts) and parts[number + 1][0] is batch:
                run_one(number)
                batch.reference.append(None)
        self.backend.map(run_one, [number for number in range(len(parts)) if number not in results])
        return [results[number] for number in range(len(parts))]

    def primal_element(self, chunk: Chunk) -> PrimalElement:
        return chunk.shapes.once(PrimalElement, self.options.stabilization, self.options.basis)

    def mixed_element(self, chunk: Chunk) -> MixedElement:
        return chunk.shapes.once(MixedElement, self.options.stabilization)

    def project_source(self, chunk: Chunk, basis_degree: int) -> Array:
        """The coefficients of Π⁰_{p-1} f, `(cells, basis)`, by the one rule that all methods share."""
        source, degree = self.problem._source, chunk.batch.degree
        if source.number is not None:
            load = self.backend.xp.zeros((len(chunk), degree * (degree + 1) // 2))
            load[:, 0] = source.number
            return load
        rule = chunk.shapes.rule(degree)
        return chunk.apply(chunk.shapes.load_operator(basis_degree), source(*chunk.place(rule.x, rule.y)))
