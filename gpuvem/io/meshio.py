"""Conversion from and to meshio-style objects."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np

from gpuvem._errors import GpuvemError, check_type
from gpuvem._facade import inner
from gpuvem.backend import HOST
from gpuvem.io.raw import RawMesh, checked_mesh
from gpuvem.mesh.mesh import Mesh

_ORDER = "gpuvem:cell_index"


def from_meshio(mesh: Any, *, weld: bool | None = None) -> Mesh:
    """From an object with meshio's `points` and `cells`, as meshio and meshlane read them.

    Cell sets and Gmsh's physical groups become boundary names (lines) and regions (polygons).

    Parameters
    ----------
    mesh : meshio.Mesh or meshlane.Mesh
    weld : bool, optional
        True joins vertices that coincide, and False declares them a slit; see `Mesh`.
    """
    return checked_mesh(replace(raw_from_meshio(mesh), weld=weld), "the mesh")


def raw_from_meshio(mesh: Any) -> RawMesh:
    try:
        points, cell_data = np.asarray(mesh.points), getattr(mesh, "cell_data", None) or {}
        blocks = [(block.type, block.data) if hasattr(block, "type") else tuple(block) for block in mesh.cells]
        blocks = [(kind, np.asarray(data).reshape(len(data), -1 if len(data) else 3)) for kind, data in blocks]
    except (AttributeError, TypeError, ValueError):
        raise GpuvemError(f"expected an object with meshio's points and cells, not {type(mesh).__name__}") from None
    is_cell = [kind in ("triangle", "quad") or kind.startswith("polygon") for kind, _ in blocks]
    for (kind, _), polygons in zip(blocks, is_cell):
        if not polygons and kind not in ("vertex", "line"):
            raise GpuvemError(f"cells of type {kind!r} are 3D or curved; gpuvem needs polygons in a plane")
    if not any(is_cell):
        raise GpuvemError("the mesh has no cells")

    sizes = np.array([len(data) * polygons for (_, data), polygons in zip(blocks, is_cell)])
    counts = np.repeat([data.shape[1] for _, data in blocks], sizes)
    vertices = np.concatenate([data.ravel() for (_, data), polygons in zip(blocks, is_cell) if polygons])
    order = np.arange(len(counts))
    if _ORDER in cell_data:
        order = np.argsort(
            np.concatenate([own for own, polygons in zip(cell_data[_ORDER], is_cell) if polygons]), kind="stable"
        )
    raw = RawMesh(points, counts[order], vertices[HOST.ranges(HOST.starts(counts)[order], counts[order])[0]])

    numbers, firsts = np.argsort(order), HOST.starts(sizes)
    boundaries, regions = defaultdict(list), defaultdict(list)
    for name, block, members in _groups(mesh, blocks, cell_data):
        if is_cell[block]:
            regions[name].append(numbers[firsts[block] + members])
        elif blocks[block][0] == "line":
            boundaries[name].append(blocks[block][1][members])
    raw.boundaries = {name: np.concatenate(parts) for name, parts in boundaries.items()}
    raw.regions = {name: np.concatenate(parts) for name, parts in regions.items()}
    return raw


def _groups(mesh: Any, blocks: list[tuple[str, np.ndarray]], cell_data: Any) -> list[tuple[str, int, np.ndarray]]:
    """The name, the block and the members in it of each part of each group."""
    groups = [
        (name, block, np.asarray(members, dtype=np.int64))
        for name, parts in (getattr(mesh, "cell_sets", None) or {}).items()
        for block, members in enumerate(parts)
        if not name.startswith("gmsh:") and members is not None and len(members)
    ]
    if len(cell_data.get("gmsh:physical", ())) == len(blocks):
        fields = (getattr(mesh, "field_data", None) or {}).items()
        names = {tuple(np.ravel(value).tolist()): name for name, value in fields}
        for block, tags in enumerate(cell_data["gmsh:physical"]):
            dimension = 1 if blocks[block][0] == "line" else 2
            tagged = HOST.groups(np.asarray(tags))
            groups += [(names.get((tag, dimension), str(tag)), block, members) for tag, members in tagged if tag]
    return groups


def to_meshio(mesh: Mesh) -> Any:
    """A `meshlane.Mesh`, which has meshio's interface, with the names as cell sets.

    Cells are grouped by their number of vertices; the cell data "gpuvem:cell_index" holds their order.

    Parameters
    ----------
    mesh : Mesh
    """
    import meshlane

    check_type("mesh", mesh, Mesh)
    data, none = inner(mesh).host, np.empty(0, dtype=np.int64)
    cells, groups = data.cells, HOST.groups(data.cells.counts)
    blocks = [
        ({3: "triangle", 4: "quad"}.get(size, "polygon"), cells.vertices[cells.corners_of(ids, size)])
        for size, ids in groups
    ]
    order = [ids.astype(np.int64) for _, ids in groups]
    sets = {name: [np.flatnonzero(flags[ids]) for _, ids in groups] for name, flags in data.regions.items()}
    if data.boundaries:
        blocks.append(("line", data.edges.ends[data.edges.boundary]))
        order.append(np.full(len(data.edges.boundary), -1))
        for name in {**data.regions, **data.boundaries}:
            lines = np.flatnonzero(data.boundaries[name]) if name in data.boundaries else none
            sets[name] = [*sets.get(name, [none] * len(groups)), lines]
    return meshlane.Mesh(mesh.points.copy(), blocks, cell_data={_ORDER: order}, cell_sets=sets)
