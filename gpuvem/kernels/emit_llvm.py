"""An unrolled program as LLVM IR on vectors of cells, which reads and writes its arrays where they lie.

The cells that do not fill a last vector are copied to a buffer, and run through the same code once more.
"""

import struct
from collections import defaultdict

import numpy as np

from gpuvem.backend.base import TILE_CELLS
from gpuvem.kernels.arguments import Layout
from gpuvem.kernels.llvm_arrays import N_WORDS, Function, item_bytes
from gpuvem.kernels.program import Program
from gpuvem.kernels.registers import frugal
from gpuvem.kernels.unrolled import Scalar, Value, unroll

ENTRY = "compute_cells"
# LLVM's time grows faster than a function's length, so the program is cut into functions of this many operations.
SEGMENT_LENGTH = 500
_SPARE_REGISTERS = 2  # for constants and comparisons

# {0}, {1}, … are the operands, and {r} is the result.
INSTRUCTIONS = {
    "add": "{r} = fadd contract %Real {0}, {1}",
    "subtract": "{r} = fsub contract %Real {0}, {1}",
    "multiply": "{r} = fmul contract %Real {0}, {1}",
    "product_plus": "{r}.ab = fmul contract %Real {0}, {1}\n{r} = fadd contract %Real {r}.ab, {2}",
    "less_product": "{r}.ab = fmul contract %Real {0}, {1}\n{r} = fsub contract %Real {2}, {r}.ab",
    "product_less": "{r}.ab = fmul contract %Real {0}, {1}\n{r} = fsub contract %Real {r}.ab, {2}",
    "reciprocal": "{r} = fdiv %Real splat (KIND 1.0), {0}",
    "sqrt": "{r} = call %Real @llvm.sqrt.vWIDTHfBITS(%Real {0})",
    "abs": "{r} = call %Real @llvm.fabs.vWIDTHfBITS(%Real {0})",
    "floor": "{r} = call %Real @llvm.floor.vWIDTHfBITS(%Real {0})",
    "if_less": "{r}.if = fcmp olt %Real {0}, {1}\n{r} = select %Flags {r}.if, %Real {2}, %Real {3}",
    "if_equal": "{r}.if = fcmp oeq %Real {0}, {1}\n{r} = select %Flags {r}.if, %Real {2}, %Real {3}",
    # Adding 2⁵² + 1023 leaves the biased exponent in the lowest bits.
    "two_to": """{r}.biased = fadd %Real {0}, splat (double 0x43300000000003FF)
        {r}.low = bitcast %Real {r}.biased to <WIDTH x i64>
        {r}.high = shl <WIDTH x i64> {r}.low, splat (i64 52)
        {r} = bitcast <WIDTH x i64> {r}.high to %Real""",
}

DECLARATIONS = """
%Real = type <WIDTH x KIND>
%Flags = type <WIDTH x i1>
declare void @llvm.prefetch.p0(ptr, i32, i32, i32)
declare %Real @llvm.sqrt.vWIDTHfBITS(%Real)
declare %Real @llvm.floor.vWIDTHfBITS(%Real)
declare %Real @llvm.fabs.vWIDTHfBITS(%Real)
attributes #0 = {noinline nounwind "min-legal-vector-width"="512"}
"""

_PARAMETERS = "ptr noalias %words, ptr noalias %scratch, i32 %n_live"
_LOOP = """
define internal void @vectors(PARAMETERS, i64 %begin, i64 %end) #0 {
start:
  INVARIANTS
  %any = icmp slt i64 %begin, %end
  br i1 %any, label %vector, label %done
vector:
  %cell = phi i64 [%begin, %start], [%following, %vector]
  BODY
  %following = add i64 %cell, WIDTH
  %more = icmp slt i64 %following, %end
  br i1 %more, label %vector, label %done
done:
  ret void
}

define void @ENTRY(ptr %words, ptr %scratch, i64 %begin, i64 %end) #0 {
start:
  %count = sub i64 %end, %begin
  %n_left = urem i64 %count, WIDTH
  %cell = sub i64 %end, %n_left
  call void @vectors(ptr %words, ptr %scratch, i32 WIDTH, i64 %begin, i64 %cell)
  %any = icmp ne i64 %n_left, 0
  br i1 %any, label %rest, label %done
rest:
  REST
  br label %done
done:
  ret void
}
"""
# Copies `%n_lanes` cells, of which those after the first `%count` repeat the last of these.
_COPY = """
define internal void @copy_TYPE(ptr %to, i64 %to.step, i64 %to.pitch, ptr %from, i64 %step, i64 %pitch,
                                i64 %n_entries, i64 %n_lanes, i64 %count) #0 {
start:
  %size = mul i64 %n_entries, %n_lanes
  %last = sub i64 %count, 1
  br label %number
number:
  %k = phi i64 [0, %start], [%k.next, %number]
  %entry = udiv i64 %k, %n_lanes
  %lane = urem i64 %k, %n_lanes
  %is_live = icmp slt i64 %lane, %count
  %cell = select i1 %is_live, i64 %lane, i64 %last
  %a = mul i64 %cell, %step
  %b = mul i64 %entry, %pitch
  %c = mul i64 %lane, %to.step
  %d = mul i64 %entry, %to.pitch
  %source = getelementptr [1 x i8], ptr %from, i64 %a, i64 %b
  %target = getelementptr [1 x i8], ptr %to, i64 %c, i64 %d
  %bits = load TYPE, ptr %source, align 4
  store TYPE %bits, ptr %target, align 4
  %k.next = add i64 %k, 1
  %more = icmp slt i64 %k.next, %size
  br i1 %more, label %number, label %done
done:
  ret void
}
"""


def spelt_out(text: str, width: int, kind: str = "double") -> str:
    """The IR for vectors of `width` numbers of this kind."""
    return text.replace("WIDTH", str(width)).replace("KIND", kind).replace("BITS", "32" if kind == "float" else "64")


def emit(program: Program, width: int, n_registers: int) -> tuple[str, int]:
    """The IR for so many registers that hold `width` doubles, and the doubles of scratch memory that it needs."""
    width = min(2 * width, TILE_CELLS) if program.is_single else width
    segments = _Segments(program, width, n_registers - _SPARE_REGISTERS)
    *earlier, last = (segments.function(number) for number in range(len(segments.operations)))
    head = f"define internal void @segmentNUMBER({_PARAMETERS}, i64 %cell) #0 {{"
    texts = [
        "\n".join([head.replace("NUMBER", str(k)), *own.invariants, *own.lines, "ret void\n}"])
        for k, own in enumerate(earlier)
    ]
    calls = [f"call void @segment{k}(ptr %words, ptr %scratch, i32 %n_live, i64 %cell)" for k in range(len(earlier))]
    rest, size = _last_cells(program, width, segments.n_places * width)
    loop = _LOOP.replace("ENTRY", ENTRY).replace("PARAMETERS", _PARAMETERS).replace("REST", rest)
    loop = loop.replace("INVARIANTS", "\n".join(last.invariants)).replace("BODY", "\n".join([*calls, *last.lines]))
    copies = (_COPY.replace("TYPE", kind) for kind in ("i32", "i64"))
    return spelt_out("\n".join([DECLARATIONS, loop, *texts, *copies]), width, last.kind), size


class _Segments:
    """A program in segments. A value that does not stay in a register has a *place* in the scratch memory.

    The value that is needed last makes room, by Belady's rule. Left to itself, LLVM would copy half the scratch to its
    stack, and take twice as long to compile. Loads and stores are volatile, so that it does not merge them.
    """

    def __init__(self, program: Program, width: int, n_registers: int) -> None:
        inputs, operations, outputs = frugal(unroll(program), n_registers)
        self._program, self._width, self._n_registers = program, width, n_registers
        count = max(1, round(len(operations) / SEGMENT_LENGTH))
        self.operations = [
            operations[len(operations) * k // count : len(operations) * (k + 1) // count] for k in range(count)
        ]
        self._inputs = dict(zip(program.entries(range(program.n_arguments)), inputs))
        self._sources: dict[Value, tuple[int, int]] = {scalar: entry for entry, scalar in self._inputs.items()}
        # A result goes out at once where that is a plain store. The others wait until all inputs have been read.
        self._at_once: dict[Value, list[tuple[int, int]]] = {}
        self._waiting: dict[tuple[int, int], Value] = {}
        for (array, entry), value in zip(program.entries(program.written), outputs):
            is_computed = isinstance(value, Scalar) and value.operation != "input"
            if is_computed and array >= program.n_arguments and program.arrays[array].is_side_by_side:
                self._at_once.setdefault(value, []).append((array, entry))
            else:
                self._waiting[array, entry] = value
        #: the steps that have yet to read each value, with the next one last
        self._readers: dict[Value, list[int]] = defaultdict(list)
        steps = [*(scalar.operands for scalar in operations), self._waiting.values()]
        for step in reversed(range(len(steps))):
            for operand in dict.fromkeys(steps[step]):
                self._readers[operand].append(step)
        self._in_registers: dict[Value, str] = {}
        self._places: dict[Value, int] = {}
        self._free: list[int] = []
        self.n_places = 0

    def function(self, number: int) -> Function:
        """The instructions of a segment. Call this for each in turn."""
        function = Function(self._program, self._width)
        for scalar in self.operations[number]:
            operands, result = [self._name(function, operand) for operand in scalar.operands], f"%v{scalar.number}"
            function.lines.append(INSTRUCTIONS[scalar.operation].format(*operands, r=result))
            for array, entry in self._at_once.get(scalar, ()):
                function.store(array, range(entry, entry + 1), [result])
            for operand in dict.fromkeys(scalar.operands):
                self._has_been_read(operand)
            if self._readers[scalar]:
                self._in_registers[scalar] = result
            self._make_room(function, self._n_registers)
        if number < len(self.operations) - 1:
            self._make_room(function, 0)
            return function
        for value in filter(self._sources.__contains__, self._waiting.values()):  # before a store overwrites it
            self._name(function, value)
        for array, entry in self._waiting:
            if entry == (piece := function.piece(array, entry))[0]:
                function.store(array, piece, [self._name(function, self._waiting[array, k]) for k in piece])
        return function

    def _name(self, function: Function, value: Value) -> str:
        """A constant, or the register that has the value now."""
        if not isinstance(value, Scalar):
            rounded = float(np.float32(value)) if function.kind == "float" else value
            return f"splat (KIND 0x{struct.pack('>d', rounded).hex()})"
        if value not in self._in_registers and value in self._places:
            self._in_registers[value] = function.fresh(f"load volatile %Real, ptr {self._address(function, value)}")
        elif value not in self._in_registers:
            array, entry = self._sources[value]
            piece = function.piece(array, entry)
            loaded = zip((self._inputs[array, k] for k in piece), function.load(array, piece))
            self._in_registers.update((scalar, vector) for scalar, vector in loaded if self._readers[scalar])
        return self._in_registers[value]

    def _has_been_read(self, value: Value) -> None:
        self._readers[value].pop()
        if not self._readers[value]:
            self._in_registers.pop(value, None)
            if value in self._places:
                self._free.append(self._places.pop(value))

    def _make_room(self, function: Function, n_kept: int) -> None:
        while len(self._in_registers) > n_kept:
            value = max(self._in_registers, key=lambda held: self._readers[held][-1])
            vector = self._in_registers.pop(value)
            is_one_load = value in self._sources and self._program.arrays[self._sources[value][0]].is_side_by_side
            if value not in self._places and not is_one_load:
                # The place freed last is the likeliest to be in the cache.
                self._places[value] = self._free.pop() if self._free else self.n_places
                self.n_places = max(self.n_places, self._places[value] + 1)
                function.lines.append(f"store volatile %Real {vector}, ptr {self._address(function, value)}")

    def _address(self, function: Function, value: Value) -> str:
        return function.value(f"getelementptr %Real, ptr %scratch, i64 {self._places[value]}")


def _last_cells(program: Program, width: int, first_double: int) -> tuple[str, int]:
    """The IR that runs the `%n_left` cells from `%cell` on, with its buffers in the scratch; and where those end."""
    function, after = Function(program, width), []
    words, end = function.moved("%scratch", first_double, 8), first_double + N_WORDS * len(program.arrays)
    for array, slot in enumerate(program.arrays):
        own = [function.place(array, 0), *(function.word(array, number) for number in range(1, N_WORDS))]
        count, size = slot.n_indices or slot.n_entries, item_bytes(slot)
        if count and slot.layout not in (Layout.TILED, Layout.SHARED):  # a last tile has room for all lanes
            step, pitch = (size, width * size) if slot.layout is Layout.ROWS else (count * size, size)
            buffer, end = function.moved("%scratch", end, 8), end + count * width
            given = "ptr {}, i64 {}, i64 {}".format(own[0], *function.strides(array))
            own[:3] = buffer, str(step), str(pitch)
            buffered, copy = f"ptr {buffer}, i64 {step}, i64 {pitch}", f"call void @copy_i{8 * size}"
            function.lines.append(f"{copy}({buffered}, {given}, i64 {count}, i64 {width}, i64 %n_left)")
            if array in program.written and not slot.n_indices:
                after.append(f"{copy}({given}, {buffered}, i64 {count}, i64 %n_left, i64 %n_left)")
        for number, word in enumerate(own):
            at = function.moved(words, N_WORDS * array + number, 8)
            function.lines.append(f"store {'i64' if number % 3 else 'ptr'} {word}, ptr {at}")
    live = function.value("trunc i64 %n_left to i32")
    call = f"call void @vectors(ptr {words}, ptr %scratch, i32 {live}, i64 0, i64 {width})"
    return "\n".join([*function.invariants, *function.lines, call, *after]), end
