"""LLVM IR that moves vectors of cells between a kernel's arrays and its registers.

The code is made for each array's `Layout`. It is given six *words* for each array: the address, the bytes from cell to
cell (the step) and from entry to entry (the pitch); and the same three for the table, if the array holds indices.
"""

from collections.abc import Sequence

from gpuvem.backend.base import TILE_CELLS
from gpuvem.kernels.arguments import Layout, Slot
from gpuvem.kernels.program import Program

N_WORDS = 6
_CACHE_LINE = 64  # bytes
_BYTES_AHEAD_IN_TILES = 3000  # that are prefetched
_BYTES_AHEAD_IN_ROWS = 256
_FEW_ROWS = 4  # which a processor follows on its own
_PIECE = 4  # neighbouring entries of a cell move as one short vector, and four such vectors are transposed in registers


class Function:
    """The instructions of one function, which moves vectors of `width` cells between the arrays and registers."""

    def __init__(self, program: Program, width: int) -> None:
        self.kind = "float" if program.is_single else "double"
        self.invariants: list[str] = []  # which do not depend on the cell
        self.lines: list[str] = []
        self._slots, self._width = program.arrays, width
        self._names: dict[str, str] = {}

    def value(self, instruction: str, lines: list[str] | None = None) -> str:
        """The name of an instruction's result, which is computed once."""
        if instruction not in self._names:
            self._names[instruction] = self.fresh(instruction, lines)
        return self._names[instruction]

    def fresh(self, instruction: str, lines: list[str] | None = None) -> str:
        """The name of an instruction's result, which is computed anew."""
        name = f"%t{len(self.lines) + len(self.invariants)}"
        (self.lines if lines is None else lines).append(f"{name} = {instruction}")
        return name

    def word(self, array: int, number: int) -> str:
        at = self.value(f"getelementptr i64, ptr %words, i64 {N_WORDS * array + number}", self.invariants)
        return self.value(f"load {'i64' if number % 3 else 'ptr'}, ptr {at}", self.invariants)

    def moved(self, pointer: str, count: str | int, stride: str | int, lines: list[str] | None = None) -> str:
        """The address `count` times `stride` bytes further on."""
        offset = count * stride if isinstance(count, int) and isinstance(stride, int) else None
        if count == 0 or offset == 0:
            return pointer
        bytes_ = offset or self.value(f"mul i64 {count}, {stride}", lines)
        return self.value(f"getelementptr i8, ptr {pointer}, i64 {bytes_}", lines)

    def strides(self, array: int) -> tuple[str | int, str | int]:
        """The step and the pitch, as numbers where the layout fixes them."""
        slot = self._slots[array]
        size = item_bytes(slot)
        if slot.layout is Layout.TILED:
            return size, TILE_CELLS * size
        if slot.layout is Layout.PACKED:
            return size * (slot.n_indices or slot.n_entries), size
        return {Layout.ROWS: size, Layout.SHARED: 0}.get(slot.layout, self.word(array, 1)), self.word(array, 2)

    def place(self, array: int, entry: int, lane: int = 0) -> str:
        """The address of one cell's entry, or of its index."""
        slot, (step, pitch), first = self._slots[array], self.strides(array), self.word(array, 0)
        if slot.layout is Layout.TILED:
            tile, cell = (self.value(f"{operation} i64 %cell, {TILE_CELLS}") for operation in ("udiv", "urem"))
            first = self.moved(self.moved(first, tile, slot.n_entries * int(pitch)), cell, step)
        else:
            first = self.moved(first, "%cell", step)
        return self.moved(self.moved(first, entry, pitch), lane, step)

    def _places(self, array: int, entry: int) -> list[str]:
        """The address of an entry for each cell of the vector, in the table if the array is one of indices."""
        slot = self._slots[array]
        if not slot.n_indices:
            return [self.place(array, entry, lane) for lane in range(self._width)]
        number, within = divmod(entry, slot.group)
        size = 4 if slot.single else 8
        step, pitch = (slot.group * size, size) if slot.packed_table else (self.word(array, 4), self.word(array, 5))
        self._prefetch(array, number)
        indices = (self.value(f"load i32, ptr {self.place(array, number, lane)}") for lane in range(self._width))
        rows = (self.moved(self.word(array, 3), self.value(f"zext i32 {index} to i64"), step) for index in indices)
        return [self.moved(row, within, pitch) for row in rows]

    def _prefetch(self, array: int, entry: int) -> None:
        """Ask early for what the processor does not foresee: a tile is read in no order, and rows may be many."""
        slot, pitch = self._slots[array], self.strides(array)[1]
        if slot.layout is Layout.TILED and entry * int(pitch) % _CACHE_LINE == 0:
            tile_bytes = slot.n_entries * int(pitch)
            ahead = -(-_BYTES_AHEAD_IN_TILES // tile_bytes) * tile_bytes
        elif slot.layout is Layout.ROWS and (slot.n_indices or slot.n_entries) > _FEW_ROWS:
            ahead = _BYTES_AHEAD_IN_ROWS
        else:
            return
        call = f"call void @llvm.prefetch.p0(ptr {self.moved(self.place(array, entry), 1, ahead)}, i32 0, i32 3, i32 1)"
        if call not in self._names:
            self._names[call] = ""
            self.lines.append(call)

    def piece(self, array: int, entry: int) -> range:
        """The entries that move together with this one."""
        slot = self._slots[array]
        are_neighbours = slot.packed_table if slot.n_indices else slot.layout is Layout.PACKED
        if not are_neighbours or self._width % _PIECE:
            return range(entry, entry + 1)
        length = slot.group if slot.n_indices else slot.n_entries
        first = entry - entry % length % _PIECE
        return range(first, min(first + _PIECE, (entry // length + 1) * length))

    def load(self, array: int, piece: range) -> list[str]:
        """A vector of cells for each entry of the piece."""
        slot, width = self._slots[array], self._width
        kind = "float" if slot.single else "double"
        vector = f"<{width} x {kind}>"
        if slot.is_side_by_side:
            self._prefetch(array, piece[0])
            vectors = [self.fresh(f"load {vector}, ptr {self.place(array, piece[0])}, align 4")]
        elif slot.layout is Layout.SHARED and not slot.n_indices:
            at = self.moved(self.word(array, 0), piece[0], self.word(array, 2), self.invariants)
            one = self.fresh(f"load <1 x {kind}>, ptr {at}, align 4", self.invariants)
            vectors = [self._shuffled(kind, 1, one, "poison", [0] * width, self.invariants)]
        elif len(piece) == 1:  # one by one, since the processors' gather instructions are slower than that
            vectors = ["poison"]
            for lane, place in enumerate(self._places(array, piece[0])):
                number = self.fresh(f"load {kind}, ptr {place}, align 4")
                vectors = [self.fresh(f"insertelement {vector} {vectors[0]}, {kind} {number}, i32 {lane}")]
        else:
            count = len(piece)
            rows = [self.fresh(f"load <{count} x {kind}>, ptr {at}, align 4") for at in self._places(array, piece[0])]
            rows = [
                self._shuffled(kind, count, row, "poison", [*range(count), *[-1] * (_PIECE - count)]) for row in rows
            ]
            if width > _PIECE:
                rows = [self._shuffled(kind, _PIECE, *pair, range(width)) for pair in zip(rows, rows[_PIECE:])]
            vectors = self._transposed(kind, rows)[:count]
        return vectors if kind == self.kind else [self.fresh(f"fpext {vector} {own} to %Real") for own in vectors]

    def store(self, array: int, piece: range, vectors: list[str]) -> None:
        """Write or add a vector of cells to each entry of the piece."""
        slot, width, count = self._slots[array], self._width, len(piece)
        kind = "float" if slot.single else "double"
        if slot.adds:
            vectors = [
                self.fresh(f"select %Flags {self._live()}, %Real {own}, %Real zeroinitializer") for own in vectors
            ]
        if kind != self.kind:
            vectors = [self.fresh(f"fptrunc %Real {own} to <{width} x float>") for own in vectors]
        if slot.is_side_by_side:
            self._prefetch(array, piece[0])
            self.lines.append(f"store <{width} x {kind}> {vectors[0]}, ptr {self.place(array, piece[0])}, align 4")
            return
        rows = vectors if count == 1 else self._transposed(kind, [*vectors, *["poison"] * (_PIECE - count)])
        numbers = f"<{count} x {kind}>"
        # Backwards, so that the last cell comes after the lanes that only repeat its index.
        for lane, place in reversed(list(enumerate(self._places(array, piece[0])))):
            first = lane - lane % len(rows)
            own = self._shuffled(kind, width, rows[lane % len(rows)], "poison", range(first, first + count))
            if slot.adds:
                own = self.fresh(f"fadd {numbers} {self.fresh(f'load {numbers}, ptr {place}, align 4')}, {own}")
            self.lines.append(f"store {numbers} {own}, ptr {place}, align 4")

    def _live(self) -> str:
        """Flags the lanes that have a cell."""
        one = self.value("insertelement <1 x i32> poison, i32 %n_live, i32 0", self.invariants)
        counts = self._shuffled("i32", 1, one, "poison", [0] * self._width, self.invariants)
        return self.value(f"icmp sgt <WIDTH x i32> {counts}, {_integers(range(self._width))}", self.invariants)

    def _shuffled(
        self, kind: str, length: int, one: str, other: str, places: Sequence[int], lines: list[str] | None = None
    ) -> str:
        vector = f"<{length} x {kind}>"
        mask = f"<{len(places)} x i32> {_integers(places)}"
        return self.value(f"shufflevector {vector} {one}, {vector} {other}, {mask}", lines)

    def _transposed(self, kind: str, rows: list[str]) -> list[str]:
        """Four vectors, in which each square of four lanes is transposed."""

        def mixed(one: str, other: str, *picks: int) -> str:
            places = [first + k % _PIECE + k // _PIECE * self._width for first in squares for k in picks]
            return self._shuffled(kind, self._width, one, other, places)

        squares = range(0, self._width, _PIECE)
        halves = [(mixed(*rows[:2], *picks), mixed(*rows[2:], *picks)) for picks in ((0, 4, 1, 5), (2, 6, 3, 7))]  # type: ignore[arg-type]
        return [mixed(one, other, *picks) for one, other in halves for picks in ((0, 1, 4, 5), (2, 3, 6, 7))]


def _integers(numbers: Sequence[int]) -> str:
    return f"<{', '.join(f'i32 {k}' if k >= 0 else 'i32 poison' for k in numbers)}>"


def item_bytes(slot: Slot) -> int:
    """The size of one of an array's numbers, or of its indices."""
    return 4 if slot.single or slot.n_indices else 8
