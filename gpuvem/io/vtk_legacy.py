"""Legacy VTK files: POLYDATA and UNSTRUCTURED_GRID, text or binary, up to version 5.1."""

import re
from pathlib import Path

import numpy as np

from gpuvem._errors import GpuvemError
from gpuvem.backend import HOST
from gpuvem.io.raw import RawMesh
from gpuvem.io.text import Tokens, normalised, record_starts, without_comments
from gpuvem.io.vtk_cells import POLYGON, polygons_of

_BINARY_TYPES = {b"float": ">f4", b"double": ">f8", b"int": ">i4", b"vtktypeint32": ">i4", b"vtktypeint64": ">i8"}


class _Scanner:
    """Finds each keyword after the last one, and reads the numbers that follow it."""

    def __init__(self, data: bytes) -> None:
        self._binary = re.search(rb"(?im)^binary\s*\n\s*dataset", data[:1024]) is not None
        self._data = data if self._binary else without_comments(normalised(data))
        self._position = 0

    def find(self, pattern: bytes, required: str | None = None, adjacent: bool = False) -> re.Match[bytes] | None:
        compiled = re.compile(rb"(?im)" + (rb"\s*" if adjacent else rb"^[ \t]*") + pattern + rb"[ \t\r]*\n?")
        match = (compiled.match if adjacent else compiled.search)(self._data, self._position)
        if match is None and required:
            raise GpuvemError(f"{required} is missing; this is not a VTK mesh, or it is truncated")
        self._position = match.end() if match else self._position
        return match

    def need(self, pattern: bytes, name: str) -> re.Match[bytes]:
        match = self.find(pattern, name)
        assert match is not None
        return match

    def numbers(self, count: int, kind: bytes, what: str) -> np.ndarray:
        if self._binary:
            if kind.lower() not in _BINARY_TYPES:
                raise GpuvemError(f"{what} have the unsupported type {kind.decode(errors='replace')!r}")
            dtype = np.dtype(_BINARY_TYPES[kind.lower()])
            if count * dtype.itemsize > len(self._data) - self._position:
                raise GpuvemError(
                    f"{count:,} numbers are announced for {what}, more than the file holds; it is truncated"
                )
            self._position += count * dtype.itemsize
            return np.frombuffer(self._data, dtype, count, self._position - count * dtype.itemsize).astype(float)
        keyword = re.compile(rb"\n[ \t]*[A-Za-z]").search(self._data, self._position - 1)
        start, end = self._position, keyword.start() + 1 if keyword else len(self._data)
        tokens = Tokens(self._data[start:end], self._data.count(b"\n", 0, start) + 1)
        values, self._position = tokens.numbers(count, what), end
        tokens.expect_no_numbers(what)
        return values


def read_vtk(path: Path) -> RawMesh:
    scanner = _Scanner(path.read_bytes())
    scanner.need(rb"(?:ascii|binary)\b", "the line ASCII or BINARY")
    dataset = scanner.need(rb"dataset\s+(\w+)", "DATASET")[1].decode().upper()
    if dataset not in ("POLYDATA", "UNSTRUCTURED_GRID"):
        raise GpuvemError(f"the dataset is {dataset}; save it as UNSTRUCTURED_GRID or POLYDATA")
    header = scanner.need(rb"points\s+(\d+)\s+(\w+)", "POINTS")
    points = scanner.numbers(3 * int(header[1]), header[2], "the points").reshape(-1, 3)

    header = scanner.need(rb"(?:cells|polygons)\s+(\d+)\s+(\d+)", "CELLS or POLYGONS")
    count, size = int(header[1]), int(header[2])
    if offsets := scanner.find(rb"offsets\s+(\w+)", adjacent=True):
        counts = np.diff(scanner.numbers(count, offsets[1], "the offsets")).astype(np.int64)
        vertices = scanner.numbers(size, scanner.need(rb"connectivity\s+(\w+)", "CONNECTIVITY")[1], "the cells")
    else:
        stream = scanner.numbers(size, b"int", "the cells")
        starts = record_starts(stream, count)
        if len(starts) <= count or starts[-1] != size:
            raise GpuvemError(f"{count:,} cells are announced, but the {size:,} numbers do not make that many")
        counts = np.diff(starts) - 1
        vertices = stream[HOST.ranges(starts[:-1] + 1, counts)[0]]
    if dataset == "POLYDATA":
        if scanner.find(rb"triangle_strips\s+[1-9]"):
            raise GpuvemError("the file has triangle strips; triangulate them first")
        return polygons_of(points, counts, vertices, np.full(len(counts), POLYGON))
    types = scanner.numbers(int(scanner.need(rb"cell_types\s+(\d+)", "CELL_TYPES")[1]), b"int", "the cell types")
    return polygons_of(points, counts, vertices, types)
