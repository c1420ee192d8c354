"""Gmsh 2.2 and 4.1. Physical curves become boundary names, and physical surfaces regions.

Text files are read here: meshlane sizes arrays by the header's claims, and keeps only the first group of an
entity. It reads the binary ones.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from gpuvem._errors import GpuvemError
from gpuvem.backend import HOST
from gpuvem.io.meshio import raw_from_meshio
from gpuvem.io.raw import RawMesh
from gpuvem.io.text import Tokens, normalised, without_comments

_NODES = {15: 1, 1: 2, 2: 3, 3: 4}  # by element type
_SOLIDS = (4, 5, 6, 7, 11, 12, 13, 14, 17, 18, 19, 29, 30, 31)

#: The nodes' tags and coordinates; each element's type, nodes end to end, and line; the elements of each group.
Parsed = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[int, np.ndarray]]


def read_gmsh(path: Path) -> RawMesh:
    data = path.read_bytes()
    if re.search(rb"\$MeshFormat\s+\S+[ \t]+1\s", data[:4096]):
        return _read_binary(path, data)
    sections = _Sections(normalised(data))
    (version,) = sections.tokens("MeshFormat").numbers(1, "the version")
    if not (2 <= version < 3 or version == 4.1):
        raise GpuvemError(f"Gmsh format {version:g} is not supported; save the mesh as version 2.2 or 4.1")
    tags, points, types, nodes, lines, groups = _version_2(sections) if version < 3 else _version_4(sections)

    sizes = _node_counts(types, lines)
    order = np.argsort(tags)
    if len(tags) == 0 or np.any(np.diff(tags[order]) == 0):
        raise GpuvemError("the node tags are missing or not distinct")
    indices = order[np.minimum(np.searchsorted(tags[order], nodes), len(tags) - 1)]
    if np.any(missing := tags[indices] != nodes):
        line = np.repeat(lines, sizes)[np.argmax(missing)]
        raise GpuvemError(f"line {line}: there is no node with the tag {nodes[np.argmax(missing)]:.15g}")

    starts, is_cell = HOST.starts(sizes)[:-1], sizes >= 3
    raw = RawMesh(points, sizes[is_cell], indices[np.repeat(is_cell, sizes)], 0, lines[is_cell])
    names, cell_numbers = sections.names(), np.cumsum(is_cell) - 1
    for tag, elements in groups.items():
        edges, cells = elements[sizes[elements] == 2], elements[is_cell[elements]]
        if len(edges):
            _extend(raw.boundaries, names.get((1, tag), str(tag)), indices[starts[edges, None] + np.arange(2)])
        if len(cells):
            _extend(raw.regions, names.get((2, tag), str(tag)), cell_numbers[cells])
    return _without_repeats(raw) if version < 3 else raw


def _extend(named: dict[str, np.ndarray], name: str, more: np.ndarray) -> None:
    named[name] = np.concatenate([named[name], more]) if name in named else more


class _Sections:
    def __init__(self, text: bytes) -> None:
        self._bodies: dict[str, tuple[bytes, int]] = {}
        marks = list(re.finditer(rb"(?m)\$(\w+)[ \t]*(?:(?:#|%|!|//).*)?$", text))
        for mark, following in zip(marks, [*marks[1:], None]):
            name = mark[1].decode().lower()
            if name in ("meshformat", "physicalnames", "entities", "nodes", "elements") and name not in self._bodies:
                if following is None or following[1].decode().lower() != f"end{name}":
                    raise GpuvemError(f"${mark[1].decode()} has no $End; the file is truncated")
                self._bodies[name] = (text[mark.end() : following.start()], text.count(b"\n", 0, mark.end()) + 1)
            elif name in ("partitionedentities", "nodes", "elements"):
                raise GpuvemError("the mesh is partitioned or in several parts; save it whole")

    def __contains__(self, name: str) -> bool:
        return name.lower() in self._bodies

    def tokens(self, name: str) -> Tokens:
        if name not in self:
            raise GpuvemError(f"there is no ${name} section; this is not a Gmsh mesh, or it is truncated")
        body, line = self._bodies[name.lower()]
        return Tokens(without_comments(body), line)

    def names(self) -> dict[tuple[int, int], str]:
        body, first = self._bodies.get("physicalnames", (b"", 0))
        names = {}
        for number, line in enumerate(body.split(b"\n"), first):
            if match := re.match(rb'\s*(\d+)\s+(\d+)\s+(?:"(.*)"|(\S.*?)\s*$)', line):
                try:
                    names[int(match[1]), int(match[2])] = (match[3] or match[4] or match[2]).decode()
                except UnicodeDecodeError:
                    raise GpuvemError(f"line {number}: the name is not UTF-8; save the file as UTF-8") from None
        return names


def _node_counts(types: np.ndarray, lines: np.ndarray) -> np.ndarray:
    sizes = np.select([types == kind for kind in _NODES], list(_NODES.values()), 0)
    if np.any(solid := np.isin(types, _SOLIDS)):
        raise GpuvemError(f"line {lines[np.argmax(solid)]}: the mesh is 3D")
    if np.any(sizes == 0):
        at = np.argmin(sizes)
        raise GpuvemError(f"line {lines[at]}: element type {types[at]:g} is curved or unknown; mesh with order 1")
    return sizes


def _version_2(sections: _Sections) -> Parsed:
    tokens = sections.tokens("Nodes")
    nodes = tokens.table(tokens.count("the number of nodes"), 4, "nodes")
    tokens.expect_no_numbers("nodes")
    tokens = sections.tokens("Elements")
    starts, lengths = tokens.rows(tokens.count("the number of elements"), 4, "elements")
    tokens.expect_no_numbers("elements")
    types, n_tags, lines = tokens.values[starts + 1], tokens.values[starts + 2], tokens.lines[starts]
    sizes = _node_counts(types, lines)
    if np.any(wrong := (lengths != 3 + n_tags + sizes) | (n_tags < 0)):
        raise tokens.fail("the element has too many or too few numbers for its type", starts[np.argmax(wrong)])
    physical = np.abs(np.where(n_tags > 0, tokens.values[starts + 3], 0)).astype(np.int64)
    groups = {tag: elements for tag, elements in HOST.groups(physical) if tag}
    return (
        nodes[:, 0],
        nodes[:, 1:4],
        types,
        tokens.values[HOST.ranges(starts + lengths - sizes, sizes)[0]],
        lines,
        groups,
    )


def _version_4(sections: _Sections) -> Parsed:
    physical = _physical_tags(sections.tokens("Entities")) if "Entities" in sections else {}
    tokens, tags, points = sections.tokens("Nodes"), [np.empty(0)], [np.empty((0, 3))]
    for dimension, _, parametric, count in _blocks(tokens, "nodes"):
        tags.append(tokens.numbers(count, f"{count:,} node tags"))
        width = 3 + dimension * parametric
        points.append(tokens.numbers(count * width, f"{count:,} nodes").reshape(count, width)[:, :3])

    tokens, parts, groups, first = (
        sections.tokens("Elements"),
        [(np.empty(0),) * 2 + (np.empty(0, int),)],
        defaultdict(list),
        0,
    )
    for dimension, entity, kind, count in _blocks(tokens, "elements"):
        width = 1 + _NODES.get(kind, 0)
        if kind not in _NODES:
            if dimension < 3 and kind not in _SOLIDS:
                _node_counts(np.array([kind]), tokens.lines[[tokens.position - 1]])
            raise tokens.fail("the mesh is 3D", tokens.position - 1)
        rows = tokens.numbers(count * width, f"{count:,} elements").reshape(count, width)
        parts.append(
            (
                np.full(count, kind),
                rows[:, 1:].ravel(),
                tokens.lines[tokens.position - rows.size : tokens.position : width],
            )
        )
        for tag in physical.get((dimension, entity), ()):
            groups[tag].append(first + np.arange(count))
        first += count
    types, nodes, lines = map(np.concatenate, zip(*parts))
    members = {tag: np.concatenate(elements) for tag, elements in groups.items()}
    return np.concatenate(tags), np.concatenate(points), types, nodes, lines, members


def _blocks(tokens: Tokens, what: str) -> Iterator[list[int]]:
    """The four numbers that head each block; the caller consumes the block."""
    n_blocks, announced, _, _ = (tokens.count(f"the header of the {what}") for _ in range(4))
    found = 0
    for _ in range(n_blocks):
        header = [tokens.count(f"a block of {what}") for _ in range(4)]
        found += header[3]
        yield header
    tokens.expect_no_numbers(what)
    if found != announced:
        raise tokens.fail(f"{announced:,} {what} are announced, but the file holds {found:,}", 0)


def _physical_tags(tokens: Tokens) -> dict[tuple[int, int], list[int]]:
    physical = {}
    for dimension, count in enumerate([tokens.count("the number of entities") for _ in range(4)]):
        for _ in range(count):
            entity = tokens.count("an entity's tag")
            tokens.numbers(6 if dimension else 3, "an entity's box")
            physical[dimension, entity] = [abs(int(tag)) for tag in tokens.numbers(tokens.count("groups"), "groups")]
            if dimension:
                tokens.numbers(tokens.count("an entity's boundary"), "an entity's boundary")
    return physical


def _without_repeats(raw: RawMesh) -> RawMesh:
    """Version 2 writes a cell once for each of its groups."""
    if len(raw.regions) < 2:
        return raw
    starts = HOST.starts(raw.counts)[:-1, None]
    rows = raw.vertices[starts + np.minimum(np.arange(4), raw.counts[:, None] - 1)]
    _, first, same = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    keep = np.zeros(len(rows), dtype=bool)
    keep[first] = True
    numbers = (np.cumsum(keep) - 1)[first[same.ravel()]]
    regions = {name: numbers[cells] for name, cells in raw.regions.items()}
    lines = None if raw.lines is None else raw.lines[keep]
    return RawMesh(
        raw.points, raw.counts[keep], raw.vertices[np.repeat(keep, raw.counts)], 0, lines, raw.boundaries, regions
    )


def _read_binary(path: Path, data: bytes) -> RawMesh:
    import meshlane

    old = re.search(rb"\$MeshFormat\s+2", data[:4096]) is not None
    for name in ("Nodes", "Elements"):
        start = data.find(f"${name}\n".encode())
        if start < 0 or f"$End{name}".encode() not in data:
            raise GpuvemError(f"${name} is missing or has no $End; the file is truncated")
        header = data[start + len(name) + 2 :][:32]
        digits = re.match(rb"\d*", header)
        claimed = int(digits[0] or 0) if old and digits else int.from_bytes(header[8:16], "little")
        if claimed > len(data):
            raise GpuvemError(f"{claimed:,} {name.lower()} are announced, more than the file can hold")
    try:
        mesh = meshlane.gmsh.read(path)
    except Exception as error:  # its parser raises whatever it trips over
        raise GpuvemError(f"the binary Gmsh file cannot be read ({error!r}); save it as text") from error
    return _without_repeats(raw_from_meshio(mesh))
