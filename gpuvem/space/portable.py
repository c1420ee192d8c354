"""A piecewise polynomial in a form that needs no mesh, so that a finer level can start from it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuvem.backend import Array, backend_of, namespace, to_numpy
from gpuvem.backend.halo import NO_HALO, Halo
from gpuvem.element.basis import Basis
from gpuvem.element.boundary import gauss_nodes, lobatto_nodes
from gpuvem.element.cell_values import CellValues
from gpuvem.element.monomials import MonomialBasis, in_frame
from gpuvem.element.tables import degree_of, dimension
from gpuvem.linalg.scatter import Places, in_group_order
from gpuvem.space.chunk import Chunk
from gpuvem.space.loop import CellLoop, Partition
from gpuvem.space.numbering import Numbering
from gpuvem.space.polynomials import PiecewisePolynomial

MAX_DEGREE = 9  # beyond it, monomials lose the digits that a start needs
_FRAME_SIZE = 5


@dataclass(frozen=True, eq=False)
class PortablePolynomial:
    """A polynomial as each cell's map to its first two orthonormal polynomials, and coefficients of their powers."""

    table: Array  # (cells, frame + monomials)

    @classmethod
    def of(cls, polynomial: PiecewisePolynomial) -> "PortablePolynomial":
        result = cls.zero(polynomial.loop, polynomial.shift)

        def convert(chunk: Chunk) -> None:
            chunk.compute(_to_monomials, polynomial.scalar_on(chunk), into=result.target(chunk, polynomial.shift))

        polynomial.loop.run(convert)
        return result

    @classmethod
    def zero(cls, loop: CellLoop, shift: int) -> "PortablePolynomial":
        """Room for polynomials of degree p + `shift`."""
        return cls(loop.backend.xp.zeros((loop.space.n_cells, _FRAME_SIZE + dimension(loop.space.max_degree + shift))))

    def target(self, chunk: Chunk, shift: int) -> Any:
        """Where a cell function writes the result of `portable_rows`."""
        return chunk.target(self.table[:, : _FRAME_SIZE + dimension(chunk.degree + shift)])

    @property
    def constants(self) -> Array:
        """The coefficient of 1 in each cell, as a view that may be written to."""
        return self.table[:, _FRAME_SIZE]

    @property
    def centroids(self) -> Array:
        return self.table[:, :2]

    def gathered(self, halo: Halo) -> "PortablePolynomial":
        """The polynomial on the cells of all ranks, from one on a part whose cells have this halo."""
        if halo is NO_HALO:
            return self
        backend = backend_of(self.table)
        owned = to_numpy(self.table[halo.own(backend.xp.ones(len(self.table), dtype=bool))])
        return PortablePolynomial(backend.asarray(np.concatenate(halo.ranks.gathered(owned))))

    def at_nodes(self, partition: Partition, numberings: Sequence[Numbering], parents: Array | None) -> list[Array]:
        """The mean from all sides at the nodes of each numbering, on a mesh whose cells lie in `parents`."""
        backend = partition.loop.backend
        totals = [backend.xp.zeros(numbering.size) for numbering in numberings]

        def evaluate(chunk: Chunk) -> None:
            table = chunk.given(self.table) if parents is None else chunk.engine.gather(self.table, parents[chunk.rows])
            places = [numbering.places(chunk) for numbering in numberings]
            kinds = tuple((numbering.flux, own.forward) for numbering, own in zip(numberings, places))
            chunk.compute(_at_all_nodes, table, kinds, into=tuple(map(Places.added_to, places, totals)))

        partition.run(evaluate)
        for numbering, total in zip(numberings, totals):
            numbering.average(total)
        return totals


def portable_rows(cells: CellValues, basis: Basis | MonomialBasis, coefficients: Array) -> Array:
    """The rows of the table, for polynomials with these coefficients in this basis of the shapes."""
    rows, frame = basis.in_monomials(degree_of(coefficients.shape[1])), cells.spread(basis.frame)
    centre_x, centre_y = cells.place(basis.frame[:, 0:1], basis.frame[:, 1:2])
    scale_x, scale_y = (frame[:, k, None] / cells.size for k in (2, 4))
    columns = centre_x, centre_y, scale_x, frame[:, 3:4] * cells.size, scale_y, cells.apply(rows.mT, coefficients)
    return namespace(coefficients).concat(columns, axis=1)


def _to_monomials(cells: CellValues, coefficients: Array) -> Array:
    return portable_rows(cells, cells.shapes.basis(degree_of(coefficients.shape[1])), coefficients)


def _at_all_nodes(cells: CellValues, table: Array, kinds: tuple[tuple[bool, Array | None], ...]) -> tuple[Array, ...]:
    return tuple(in_group_order(_at_nodes(cells, flux, table), forward) for flux, forward in kinds)


def _at_nodes(cells: CellValues, flux: bool, table: Array) -> Array:
    nodes = cells.shapes.once(gauss_nodes if flux else lobatto_nodes)
    x, y = cells.place(nodes.x, nodes.y)
    s, t = in_frame(table, x, y)
    coefficients = table[:, _FRAME_SIZE:]
    degree = degree_of(coefficients.shape[1])
    values = 0 * s
    for j in reversed(range(degree + 1)):  # Horner's scheme in t, and inside it in s
        inner = 0 * s
        for i in reversed(range(degree + 1 - j)):
            inner = inner * s + coefficients[:, dimension(i + j - 1) + j, None]
        values = values * t + inner
    return values * cells.spread(nodes.present)
