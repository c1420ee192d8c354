"""Exact solves on many overlapping patches of nodes, as part of a smoother (additive Schwarz).

A patch is a chain of *stations*, each a few nodes that are coupled only to their own and the two neighbouring
stations. So its matrix is block tridiagonal, and the patches whose stations are equally large are solved as one.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from gpuvem.backend import Array, Backend, Matrix, backend_of, constant
from gpuvem.kernels import ARRAYS, Engine, Gathered
from gpuvem.linalg.assembly import entry_rows
from gpuvem.linalg.local import Block, LocalMatrices, LocalSum
from gpuvem.linalg.operator import copy_to
from gpuvem.linalg.scatter import Places, Scatter
from gpuvem.linalg.tridiagonal import CyclicReduction, padded_count, solved

_PADDING_ALLOWANCE = 50_000  # matrix entries that cost as much as one more group does
_LARGEST_COMPILED = 64  # nodes of a station
_FEWEST_COMPILED = 7_000  # matrix entries of a group
_FILLER = 1e60  # the diagonal at a place without a node, whose solution is then nothing


class Members(NamedTuple):
    """The nodes of the patches, with an entry for each node of each patch. A node lies in two patches at most."""

    nodes: Array
    patches: Array
    stations: Array  # counted along the patch from 0


@dataclass(frozen=True)
class _Group:
    """Stations of one size, patch after patch. A *place* is a node's row in the matrix of all groups."""

    size: int
    n_rounds: int  # of cyclic reduction; 0 if each patch has one station
    n_stations: int
    first_place: int
    first_entry: int

    @property
    def n_coupled(self) -> int:
        """The number of columns that a row has before its own station."""
        return self.size if self.n_rounds else 0

    @property
    def places(self) -> slice:
        return slice(self.first_place, self.first_place + self.n_stations * self.size)

    @property
    def entries(self) -> slice:
        width = self.size * self.n_coupled + self.size * (self.size + 1) // 2
        return slice(self.first_entry, self.first_entry + self.n_stations * width)


def _row_starts(rows: Array, n_coupled: int) -> Array:
    """Where each row starts. A station's rows are stored in turn, each from the station before up to the diagonal."""
    return rows * n_coupled + rows * (rows + 1) // 2


def _stored_entries(size: int, n_coupled: int, of_diagonal: bool) -> np.ndarray:
    starts = _row_starts(np.arange(size), n_coupled)
    if of_diagonal:
        rows, columns = np.tril_indices(size)
        return starts[rows] + n_coupled + columns
    return starts[:, None] + np.arange(size)


class _Layout:
    """The place of each member, and where the entries of its row are stored."""

    def __init__(self, members: Members) -> None:
        backend = backend_of(members.nodes)
        xp = backend.xp
        lengths = backend.max_by(members.patches, members.stations + 1, int(members.patches.max()) + 1)
        stations = backend.starts(lengths)[members.patches] + members.stations
        order = xp.argsort(stations, stable=True)
        starts = xp.searchsorted(stations[order], backend.arange(int(xp.sum(lengths)) + 1))
        within = xp.empty_like(stations)
        within[order] = backend.arange(len(order)) - starts[stations[order]]
        sizes = backend.max_by(members.patches, within + 1, len(lengths))
        del order, stations, starts

        self.groups: list[_Group] = []
        first_places = xp.zeros(len(lengths), dtype=np.int64)
        for size, patches in _grouped(backend, sizes, lengths):
            n_rounds = (int(lengths[patches].max()) - 1).bit_length()
            before = backend.starts(lengths[patches]).astype(np.int64)
            ends = (self.groups[-1].places.stop, self.groups[-1].entries.stop) if self.groups else (0, 0)
            self.groups.append(_Group(size, n_rounds, padded_count(int(before[-1]), n_rounds), *ends))
            first_places[patches] = ends[0] + size * before[:-1]
            sizes[patches] = size

        n_places = self.groups[-1].places.stop
        index = backend.index_type(self.groups[-1].entries.stop + n_places)
        self.places = first_places.astype(index)[members.patches] + members.stations * sizes[members.patches] + within
        #: of each place, with a gap between the patches, so that only the neighbours in a chain differ by 1
        self.stations = xp.zeros(n_places, dtype=index)
        self.stations[self.places] = backend.starts(lengths + 1)[members.patches] + members.stations
        #: the entry in a row and a column is stored at `row_offsets[row] + column`
        self.row_offsets = xp.empty(n_places, dtype=index)
        for group in self.groups:
            numbers = xp.arange(group.n_stations, dtype=index)[:, None]
            reach = group.first_place + numbers * group.size - group.n_coupled
            width = (group.entries.stop - group.first_entry) // group.n_stations
            rows = group.first_entry + numbers * width + _row_starts(backend.arange(group.size), group.n_coupled)
            self.row_offsets[group.places] = (rows - reach).ravel()


def _grouped(backend: Backend, sizes: Array, lengths: Array) -> list[tuple[int, Array]]:
    """The patches by the size of their stations, single stations apart. Few small ones are padded to join larger."""
    xp = backend.xp
    merged: list[tuple[int, Array]] = []
    for chosen in (xp.flatnonzero(lengths == 1), xp.flatnonzero(lengths > 1)):
        wider: list[tuple[int, list[Array]]] = []
        for size, members in backend.groups(sizes[chosen])[::-1]:
            n_stations = int(xp.sum(lengths[chosen[members]]))
            if wider and n_stations * (wider[-1][0] ** 2 - size**2) <= _PADDING_ALLOWANCE:
                wider[-1][1].append(chosen[members])
            else:
                wider.append((size, [chosen[members]]))
        merged += [(size, xp.concat(parts)) for size, parts in wider]
    return merged


class PatchMatrices:
    """The parts of a matrix with `size` rows that lie in the patches, while they are being summed."""

    def __init__(self, members: Members, size: int) -> None:
        self._backend = backend = backend_of(members.nodes)
        self._layout = layout = _Layout(members)
        self._entries = backend.xp.zeros(layout.groups[-1].entries.stop)
        self._n_places = n_places = len(layout.row_offsets)
        self._nodes = backend.xp.full(n_places, -1, dtype=members.nodes.dtype)
        self._nodes[layout.places] = members.nodes
        last = backend.max_by(members.nodes, layout.places + 1, size) - 1
        first = n_places - backend.max_by(members.nodes, n_places - layout.places, size)
        #: the two places of each node, or -1
        self._places = backend.xp.stack([last, backend.xp.where(first < last, first, -1)], axis=1)

    def add_assembled(self, matrix: Matrix, members: Members) -> None:
        """Add the entries of an assembled matrix. No node may lie in two patches."""
        xp = self._backend.xp
        patches = xp.full(matrix.shape[0], -1, dtype=members.patches.dtype)
        patches[members.nodes] = members.patches
        rows = entry_rows(matrix)
        entries = xp.flatnonzero((patches[rows] >= 0) & (patches[rows] == patches[matrix.indices]))
        rows, columns = (self._places[:, 0][nodes[entries]] for nodes in (rows, matrix.indices))
        values = matrix.data[entries]
        # An entry beyond the next station goes to the diagonal as its magnitude, which keeps the patch definite.
        is_far = xp.abs(self._layout.stations[rows] - self._layout.stations[columns]) > 1
        self._add(rows[is_far], rows[is_far], xp.abs(values[is_far]))
        is_kept = (rows >= columns) & ~is_far
        self._add(rows[is_kept], columns[is_kept], values[is_kept])

    def add_local_sum(self, matrix: LocalSum) -> None:
        xp = self._backend.xp
        is_member = self._places[:, 0] >= 0
        for block in matrix.blocks:
            index, width, forward = block.places
            # The nodes of an edge are members together.
            cells = xp.flatnonzero(xp.any(xp.take(is_member, width * index.T), axis=0))
            for span in self._backend.chunks(len(cells), 100 * block.places.n_nodes**2):
                rows = cells[span]
                places = Places(index[rows], width, None if forward is None else forward[rows])
                self._add_cells(block, rows, places.nodes())

    def _add_cells(self, block: Block, cells: Array, nodes: Array) -> None:
        """Add some cells of a block, which have these nodes.

        Sorted by place, a cell's nodes in one patch are adjacent, and pair with earlier ones.
        """
        backend = self._backend
        xp = backend.xp
        n_nodes = nodes.shape[1]
        matrices = xp.ascontiguousarray(block.engine.run(LocalMatrices.whole, block.matrices.take(cells)))
        places = xp.take(self._places, nodes, axis=0).reshape(len(cells), -1)
        keys = xp.sort(places.astype(np.int64) * n_nodes + backend.arange(2 * n_nodes) // 2, axis=1, stable=False)
        present = xp.flatnonzero(keys >= 0)
        keys = keys.ravel()[present]
        owners, places, local = present // (2 * n_nodes), keys // n_nodes, keys % n_nodes
        row_starts = local * n_nodes if len(matrices) == 1 else (owners * n_nodes + local) * n_nodes

        # A cell may touch more than two stations in a row, and then counts for two at a time. That stays definite.
        stations = self._layout.stations[places]
        goes_on = xp.zeros(len(places), dtype=bool)
        goes_on[1:] = (xp.abs(xp.diff(stations)) <= 1) & (owners[1:] == owners[:-1])
        pairs = (stations - stations[~goes_on][backend.starts(~goes_on)[1:] - 1]) // 2
        goes_on[1:] &= pairs[1:] == pairs[:-1]
        rows = columns = backend.arange(len(places)).astype(np.intp)
        while len(rows):
            self._add(places[rows], places[columns], matrices.ravel()[row_starts[rows] + local[columns]])
            more = xp.flatnonzero(goes_on[columns])
            rows, columns = rows[more], columns[more] - 1

    def _add(self, rows: Array, columns: Array, values: Array) -> None:
        self._backend.add_at(self._entries, self._layout.row_offsets[rows] + columns, values)

    def inverses(self, engine: Engine, dtype: type, numbers: Array | None = None) -> list["PatchInverse"]:
        """The inverse of each group, on the nodes `numbers`.

        This overwrites the summed matrices, so call it only once.
        """
        backend = self._backend
        entries, nodes, groups = self._entries, self._nodes, self._layout.groups
        diagonal = self._layout.row_offsets + backend.arange(self._n_places)
        vars(self).clear()
        entries[diagonal[nodes < 0]] = _FILLER * entries.max()
        # Such a place borrows a node nearby, so that distant stations still share none.
        nodes = nodes[nodes >= 0][backend.starts(nodes >= 0)[1:] - 1]
        nodes = nodes if numbers is None else numbers[nodes].astype(nodes.dtype)
        return [PatchInverse(group, entries[group.entries], nodes[group.places], engine, dtype) for group in groups]


def is_worth_compiling(n_stations: int, size: int) -> bool:
    return size <= _LARGEST_COMPILED and n_stations * size**2 >= _FEWEST_COMPILED


class PatchInverse:
    """The sum of the inverses of a group's patches."""

    def __init__(self, group: _Group, entries: Array, nodes: Array, engine: Engine, dtype: type) -> None:
        self._backend = backend_of(nodes)
        self._nodes = nodes.reshape(group.n_stations, group.size)
        self._is_chained = group.n_rounds > 0
        self._engine = engine if is_worth_compiling(group.n_stations, group.size) else ARRAYS
        diagonal, couplings = entries.reshape(group.n_stations, -1), None
        if self._is_chained:
            diagonal, couplings = self._taken_apart(diagonal, group.size)
        self._reduction = CyclicReduction(diagonal, couplings, group.n_rounds, self._engine, dtype)

    def _taken_apart(self, rows: Array, size: int) -> tuple[Array, Array]:
        """The diagonal blocks and the couplings, in the memory of the rows."""
        order = self._backend.xp.concat(
            [constant(rows, _stored_entries, size, size, as_rows).ravel() for as_rows in (True, False)]
        )
        for span in self._backend.chunks(len(rows), 100 * size**2):
            rows[span] = self._backend.xp.take(rows[span], order, axis=1)
        return rows[:, : -size * size], rows[:, -size * size :].reshape(len(rows), size, size)

    def adding(self, residual: Array, solution: Array, weights: Sequence[Array]) -> list[Callable[[], None]]:
        backend, engine, nodes = self._backend, self._engine, self._nodes
        spans = backend.tile_chunks(len(nodes), 20 * nodes.shape[1] ** 2)
        scatter = Scatter(backend, len(solution), [Places(nodes[span]) for span in spans], [engine] * len(spans))
        if not self._is_chained:
            factors = self._reduction.factors
            calls = [(_weighted_solution, factors[span], Gathered(residual, nodes[span])) for span in spans]
            return [scatter.adding(solution, [(*call, weight) for call in calls]) for weight in weights]

        values = backend.xp.empty(nodes.shape, dtype=solution.dtype)
        gather = engine.updater(copy_to, values, Gathered(residual, nodes))
        solve = self._reduction.solving(values)

        def correct(add: Callable[[], None]) -> None:
            gather()
            solve()
            add()

        weighings = ([(_weighted, values[span], weight) for span in spans] for weight in weights)
        return [partial(correct, scatter.adding(solution, calls)) for calls in weighings]


def _weighted(values: Array, weight: Array) -> Array:
    return weight[:, None] * values


def _weighted_solution(factors: Array, residual: Array, weight: Array) -> Array:
    return weight[:, None] * solved(factors, residual)
