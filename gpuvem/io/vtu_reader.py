"""VTK's XML unstructured grids: text, base64 or appended raw data, compressed or not."""

import base64
import binascii
import lzma
import re
import zlib
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from gpuvem._errors import GpuvemError
from gpuvem.io.raw import RawMesh
from gpuvem.io.text import Tokens, normalised
from gpuvem.io.vtk_cells import polygons_of

_DECOMPRESSORS = {"vtkZLibDataCompressor": zlib.decompressobj, "vtkLZMADataCompressor": lzma.LZMADecompressor}


def read_vtu(path: Path) -> RawMesh:
    try:
        return _Document(path.read_bytes()).mesh()
    except ElementTree.ParseError as error:
        raise GpuvemError(f"the XML is truncated or malformed: {error}") from error
    except (ValueError, TypeError, KeyError, IndexError, binascii.Error, zlib.error, lzma.LZMAError) as error:
        raise GpuvemError(f"the VTU data are truncated or damaged ({error})") from error


class _Document:
    def __init__(self, data: bytes) -> None:
        if not re.search(rb"<AppendedData[^>]*raw", data):
            data = normalised(data)
        self._appended, self._raw = b"", False
        if start := re.search(rb"<AppendedData([^>]*)>\s*_", data):  # raw bytes are not XML
            self._appended, self._raw = data[start.end() :], b"raw" in start[1]
            data = data[: start.start()] + b"</VTKFile>"
        text = re.sub(r"<\?xml.*?\?>", "", data.decode(errors="replace").lstrip("\ufeff"), count=1, flags=re.DOTALL)
        if "<!ENTITY" in text:
            raise GpuvemError("a VTU file defines no XML entities")
        self._root = ElementTree.fromstring(text)
        self._order = ">" if self._root.get("byte_order") == "BigEndian" else "<"
        self._header = self._dtype(self._root.get("header_type", "UInt32"))

    def mesh(self) -> RawMesh:
        pieces = self._root.findall("{*}UnstructuredGrid/{*}Piece")
        if len(pieces) != 1:
            raise GpuvemError(f"expected an UnstructuredGrid of one Piece, but found {len(pieces)}; merge them first")
        (piece,) = pieces
        n_points, n_cells = int(piece.attrib["NumberOfPoints"]), int(piece.attrib["NumberOfCells"])
        arrays = {array.get("Name", "").lower(): array for array in piece.findall("{*}Cells/{*}DataArray")}
        arrays["points"] = piece.findall("{*}Points/{*}DataArray")[0]
        width = int(arrays["points"].get("NumberOfComponents", 3))
        points = self._values(arrays["points"], "points", n_points * width).reshape(-1, width)
        offsets = self._values(arrays["offsets"], "offsets", n_cells).clip(-1, 2**53).astype(np.int64)
        vertices = self._values(arrays["connectivity"], "connectivity", int(offsets.max(initial=0)))
        return polygons_of(
            points, np.diff(offsets, prepend=0), vertices, self._values(arrays["types"], "types", n_cells)
        )

    def _dtype(self, name: str) -> np.dtype:
        return np.dtype(name.lower()).newbyteorder(">" if self._order == ">" else "<")

    def _values(self, array: ElementTree.Element, name: str, count: int) -> np.ndarray:
        text, layout = (array.text or "").encode(), array.get("format", "ascii").lower()
        if layout == "ascii":
            tokens = Tokens(text)
            values = tokens.values[: tokens.available]
        else:
            dtype = self._dtype(array.attrib["type"])
            source = self._appended[int(array.attrib["offset"]) :] if layout == "appended" else b"".join(text.split())
            values = np.frombuffer(
                self._payload(source, layout == "appended" and self._raw, count * dtype.itemsize), dtype
            )
        if len(values) != count:
            raise GpuvemError(f"{count:,} numbers are announced for the {name}, but the file holds {len(values):,}")
        return values.astype(float)

    def _payload(self, source: bytes, raw: bool, expected: int) -> bytes:
        """A header gives the byte count, or the sizes of the compressed blocks; then come the data."""
        word = self._header.itemsize

        def take(skip: int, size: int) -> bytes:
            if raw:
                return source[skip : skip + size]
            # The header is encoded on its own, with padding, or in one piece with the data.
            encoded = -(-skip // 3) * 4
            if skip % 3 and source[encoded - 1 : encoded] != b"=":
                return base64.b64decode(source[: -(-(skip + size) // 3) * 4])[skip : skip + size]
            return base64.b64decode(source[encoded : encoded - (-size // 3) * 4])[:size]

        first = int(np.frombuffer(take(0, word), self._header)[0])
        if not (compressor := self._root.get("compressor")):
            return take(word, first)
        if compressor not in _DECOMPRESSORS:
            raise GpuvemError(f"{compressor} is not supported; save the file with zlib or no compression")
        sizes = np.frombuffer(take(0, word * (3 + first)), self._header)[3:].astype(np.int64)
        packed, ends, result = take(word * (3 + first), int(sizes.sum())), np.cumsum(sizes), bytearray()
        for begin, end in zip(ends - sizes, ends):
            if len(result) <= expected:
                result += _DECOMPRESSORS[compressor]().decompress(packed[begin:end], expected - len(result) + 8)  # type: ignore[operator]
        return bytes(result)
