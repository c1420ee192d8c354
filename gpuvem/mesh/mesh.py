"""The mesh that users hold."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gpuvem._errors import GpuvemError, listed, warn
from gpuvem._lazy import lazy
from gpuvem.backend import HOST, Array, Backend, Matrix, to_numpy
from gpuvem.mesh import checks
from gpuvem.mesh.bisection import bisect
from gpuvem.mesh.cells import Cells, Edges
from gpuvem.mesh.locate import Locator
from gpuvem.mesh.quality import Quality, measure_quality
from gpuvem.mesh.quartering import can_quarter, quarter
from gpuvem.mesh.repair import Repaired, repair

_SMALLEST_DIAMETER = 1e-100  # areas and their inverses must stay far from underflow
_RESOLVED_DIGITS = 1e4  # rounding steps of its coordinates that a cell must span to be split


@dataclass(frozen=True, eq=False)
class MeshData:
    """Everything a mesh consists of, on one backend."""

    cells: Cells
    edges: Edges
    on_slit: Array  # a flag for each boundary edge
    pieces: Array | None = None  # a label for each cell, if the mesh is not connected
    boundaries: Mapping[str, Array] = field(default_factory=dict)  # flags for each boundary edge
    regions: Mapping[str, Array] = field(default_factory=dict)  # flags for each cell
    parent_cells: Array | None = None
    # From the parent's vertices to the new ones, then from the grandparent's to the parent's, and so on.
    interpolations: tuple[Matrix, ...] = ()

    def on(self, backend: Backend) -> "MeshData":
        if backend is self.cells.backend:
            return self

        def move(array: Array) -> Array:
            return None if array is None else backend.asarray(array)

        return MeshData(
            Cells(*map(move, (self.cells.points, self.cells.offsets, self.cells.vertices))),
            Edges(*map(move, (self.edges.ends, self.edges.of_corner, self.edges.boundary))),
            move(self.on_slit),
            move(self.pieces),
            {name: move(flags) for name, flags in self.boundaries.items()},
            {name: move(flags) for name, flags in self.regions.items()},
            move(self.parent_cells),
            tuple(
                backend.csr(move(step.data), move(step.indices), move(step.indptr), step.shape[1])
                for step in self.interpolations
            ),
        )

    def refined(self, marked: Array | None = None) -> "MeshData":
        cells, xp = self.cells, self.cells.backend.xp
        if marked is None and can_quarter(cells):
            split = quarter(cells, self.edges)
        else:
            split = bisect(cells, self.edges, xp.ones(len(cells), dtype=bool) if marked is None else marked)
        if marked is not None and int(split.cells.counts.max()) > checks.MAX_VERTICES:
            cell = int(split.parent_cells[split.cells.counts.argmax()])
            raise GpuvemError(f"cell {cell} would have more than {checks.MAX_VERTICES} vertices: mark it too")
        # A parent that is hardly coarser is no use to multigrid.
        coarser = len(split.cells.points) >= 2 * len(cells.points)
        return MeshData(
            split.cells,
            split.edges,
            self.on_slit[split.parent_boundary],
            None if self.pieces is None else self.pieces[split.parent_cells],
            {name: flags[split.parent_boundary] for name, flags in self.boundaries.items()},
            {name: flags[split.parent_cells] for name, flags in self.regions.items()},
            split.parent_cells,
            (split.interpolation, *self.interpolations) if coarser else (),
        )

    @lazy
    def locator(self) -> Locator:
        return Locator(self.on(HOST).cells)

    def edge_lengths(self) -> Array:
        steps = self.cells.points[self.edges.ends[:, 1]] - self.cells.points[self.edges.ends[:, 0]]
        return self.cells.backend.xp.hypot(steps[:, 0], steps[:, 1])

    def splittable(self) -> Array:
        """Whether floating point resolves each cell well enough to split it."""
        xp, diameters = self.cells.backend.xp, self.cells.diameters
        rounding = checks.EPSILON * xp.abs(self.cells.centroids).max(axis=1)
        return (diameters > _SMALLEST_DIAMETER) & (self.cells.areas > _RESOLVED_DIGITS * rounding * diameters)

    def named_boundary(self, name: str) -> Array:
        if name not in self.boundaries:
            raise GpuvemError(f"unknown boundary name {name!r}; the mesh has {listed(self.boundaries)}")
        return self.boundaries[name]

    def named_region(self, name: str) -> Array:
        if name not in self.regions:
            raise GpuvemError(f"unknown region name {name!r}; the mesh has {listed(self.regions)}")
        return self.regions[name]


class Mesh:
    """An immutable mesh of simple polygons, checked and repaired on construction.

    Parameters
    ----------
    points : (n, 2) array of floats
    cells : lists of vertex indices, or an (m, k) array of them
        Indices count from 0. The order of the cells is kept.
    boundaries : {name: (k, 2) vertex pairs}, optional
        Named boundary edges.
    regions : {name: cell indices or flags}, optional

    Examples
    --------
    >>> mesh = Mesh([(0, 0), (1, 0), (1, 1), (0, 1)], [[0, 1, 2, 3]])
    >>> mesh.refined()
    <Mesh: 4 cells with 4 vertices each, 9 vertices, area 1>
    """

    _data: MeshData

    def __init__(
        self,
        points: Any,
        cells: Any,
        *,
        boundaries: Mapping[str, Any] | None = None,
        regions: Mapping[str, Any] | None = None,
    ) -> None:
        self._data, notes = build(points, *checks.flatten(cells), boundaries or {}, regions or {})
        for name in boundaries or {}:
            if name not in self._data.boundaries:
                raise GpuvemError(f"none of the vertex pairs of the boundary {name!r} is a boundary edge")
        report_repairs("the mesh", notes)

    @classmethod
    def _of(cls, data: MeshData) -> "Mesh":
        mesh = object.__new__(cls)
        mesh._data = data
        return mesh

    def __reduce__(self) -> tuple:
        """Without what was cached, and from the host."""
        data = self._host
        return Mesh._of, (replace(data, cells=replace(data.cells)),)

    @lazy
    def _host(self) -> MeshData:
        return self._data.on(HOST)

    @property
    def n_cells(self) -> int:
        return len(self._data.cells)

    @property
    def n_vertices(self) -> int:
        return len(self._data.cells.points)

    @property
    def n_edges(self) -> int:
        return len(self._data.edges)

    @property
    def points(self) -> np.ndarray:
        """`(n_vertices, 2)`."""
        return _read_only(self._host.cells.points)

    @property
    def cells(self) -> list[np.ndarray]:
        """The vertices of each cell, counter-clockwise, hanging nodes included."""
        cells = self._host.cells
        return np.split(_read_only(cells.vertices), cells.offsets[1:-1])

    @property
    def areas(self) -> np.ndarray:
        return _read_only(self._host.cells.areas)

    @property
    def centroids(self) -> np.ndarray:
        return _read_only(self._host.cells.centroids)

    @property
    def diameters(self) -> np.ndarray:
        return _read_only(self._host.cells.diameters)

    @property
    def boundaries(self) -> dict[str, np.ndarray]:
        """The edges of each named boundary, as `(k, 2)` vertex pairs."""
        edges = self._host.edges
        return {name: edges.ends[edges.boundary[flags]] for name, flags in self._host.boundaries.items()}

    @property
    def regions(self) -> dict[str, np.ndarray]:
        """The cells of each named region."""
        return {name: np.flatnonzero(flags) for name, flags in self._host.regions.items()}

    @property
    def parent_cells(self) -> np.ndarray | None:
        """For a refined mesh, the cell that each cell came from: `values[fine.parent_cells]` refines data."""
        parents = self._host.parent_cells
        return None if parents is None else _read_only(parents)

    def with_boundary(self, name: str, where: Callable[[Any, Any], Any]) -> "Mesh":
        """The same mesh, with `name` given to the boundary edges at whose midpoints `where(x, y)` holds."""
        data = self._host
        segments = data.cells.points[data.edges.ends[data.edges.boundary]]
        midpoints = segments.mean(axis=1) + slit_offsets(segments, data.on_slit)
        flags = _select("boundary", name, where, midpoints)
        return Mesh._of(replace(data, boundaries={**data.boundaries, name: flags}))

    def with_region(self, name: str, where: Callable[[Any, Any], Any]) -> "Mesh":
        """The same mesh, with `name` given to the cells at whose centroids `where(x, y)` holds."""
        flags = _select("region", name, where, self.centroids)
        return Mesh._of(replace(self._host, regions={**self._host.regions, name: flags}))

    def refined(self, marked: Any = None) -> "Mesh":
        """Split every cell, or those `marked` by index or flag; their neighbours gain hanging nodes."""
        data, backend = self._data, self._data.cells.backend
        with backend.running("refining"):
            if marked is None:
                return Mesh._of(data.refined())
            flags = backend.asarray(cell_flags("marked", marked, self.n_cells))
            stuck = to_numpy(backend.xp.flatnonzero(flags & ~data.splittable()))
            if len(stuck):
                raise GpuvemError(f"cell {stuck[0]} is too small to split in floating point")
            return Mesh._of(data.refined(flags))

    def quality(self) -> Quality:
        """How far the cells are from being star-shaped (G1) and from having no short edges (G2)."""
        return measure_quality(self._host.cells)

    def __repr__(self) -> str:
        cells = self._data.cells
        low, high = int(cells.counts.min()), int(cells.counts.max())
        parts = [
            f"{self.n_cells:,} cells with {low if low == high else f'{low} to {high}'} vertices each, "
            f"{self.n_vertices:,} vertices, area {float(cells.areas.sum()):.6g}"
        ]
        for kind, names in (("boundaries", self._data.boundaries), ("regions", self._data.regions)):
            if names:
                parts.append(f"{kind} {listed(names)}")
        return f"<Mesh: {'; '.join(parts)}>"


def build(
    points: Any,
    counts: np.ndarray,
    vertices: np.ndarray,
    boundaries: Mapping[str, Any],
    regions: Mapping[str, Any],
) -> tuple[MeshData, list[str]]:
    """Check and repair flat cells; returns the mesh and what was repaired. Names off the boundary are dropped."""
    with HOST.running("checking the mesh"):
        repaired = repair(checks.indexed_cells(checks.planar_points(points), counts, vertices))
    for name in (*boundaries, *regions):
        _check_name(name)
    named = {name: _boundary_flags(name, pairs, repaired) for name, pairs in boundaries.items()}
    data = MeshData(
        repaired.cells,
        repaired.edges,
        repaired.on_slit,
        repaired.pieces,
        {name: flags for name, flags in named.items() if flags.any()},
        {name: cell_flags(f"the region {name!r}", cells, len(counts)) for name, cells in regions.items()},
    )
    return data, repaired.notes


def report_repairs(source: str, notes: list[str]) -> None:
    if notes:
        warn(f"repaired {source}: {'; '.join(notes)}")


def slit_offsets(segments: Array, on_slit: Array) -> Array:
    """A step of a few rounding errors into the cell of each slit edge, so that data can tell the faces apart."""
    direction = segments[:, 1] - segments[:, 0]
    inward = direction[:, ::-1] / ((direction**2).sum(axis=1, keepdims=True)) ** 0.5
    inward[:, 0] *= -1
    return inward * (4 * checks.EPSILON * abs(segments).max(axis=(1, 2)) * on_slit)[:, None]


def cell_flags(argument: str, cells: Any, n_cells: int) -> np.ndarray:
    """One flag a cell, from flags or from indices."""
    try:
        array = to_numpy(sorted(cells) if isinstance(cells, set | frozenset) else cells)
    except ValueError:
        array = np.empty((0, 0))
    if array.dtype == bool and array.shape == (n_cells,):
        return array.copy()
    if array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
        raise GpuvemError(
            f"{argument} must be cell indices or {n_cells} flags, not {array.dtype} of shape {array.shape}"
        )
    outside = array[(array < 0) | (array >= n_cells)]
    if len(outside):
        raise GpuvemError(f"{argument} holds the cell index {outside[0]}, out of range for {n_cells} cells")
    flags = np.zeros(n_cells, dtype=bool)
    flags[array.astype(np.int64)] = True
    return flags


def _boundary_flags(name: str, pairs: Any, repaired: Repaired) -> np.ndarray:
    pairs, count = to_numpy(pairs), len(repaired.new_vertex)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or pairs.dtype.kind not in "iu":
        raise GpuvemError(f"the boundary {name!r} must be a (k, 2) array of vertex indices")
    if np.any((pairs < 0) | (pairs >= count)):
        raise GpuvemError(f"the boundary {name!r} has a vertex index out of range for {count} points")

    def keys(ends: np.ndarray) -> np.ndarray:
        return ends.min(axis=1).astype(np.int64) * count + ends.max(axis=1)

    boundary = repaired.origin[repaired.edges.ends[repaired.edges.boundary]]
    return np.isin(keys(boundary), keys(repaired.new_vertex[pairs]))


def _check_name(name: object) -> None:
    if not isinstance(name, str) or not name:
        raise GpuvemError(f"a boundary or region needs a text as its name, not {name!r}")


def _select(kind: str, name: str, where: Callable[[Any, Any], Any], points: np.ndarray) -> np.ndarray:
    _check_name(name)
    if not callable(where):
        raise GpuvemError(f"the {kind} {name!r} needs a function of x and y, not {where!r}")
    try:
        flags = np.asarray(where(points[:, 0].copy(), points[:, 1].copy()))
    except (TypeError, ValueError) as error:
        raise GpuvemError(f"the test for the {kind} {name!r} failed on arrays x, y: {error}") from error
    if flags.dtype != bool or flags.shape not in ((), (len(points),)):
        raise GpuvemError(f"the test for the {kind} {name!r} must return one boolean a point")
    if not flags.any():
        raise GpuvemError(f"the {kind} {name!r} is empty; compare coordinates with a tolerance, as in x > 1 - 1e-9")
    return np.broadcast_to(flags, len(points)).copy()


def _read_only(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view
