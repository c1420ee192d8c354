"""A program as LLVM IR on vectors of cells.

The arithmetic sees only two short arrays: `block`, with a row for each input and then each output of a few dozen
cells, and `scratch`. A fixed loop around it moves each block in and out, so one kernel serves arrays of any layout.
"""

import struct

from gpuvem.kernels.graph import Scalar, Value
from gpuvem.kernels.program import Program

ENTRY = "run_cells"
# LLVM's time grows faster than a function's length, so the program is cut into functions of this many operations.
SEGMENT_LENGTH = 200
_BLOCK_BYTES = 24_000  # which the first cache holds
_BLOCK_CELLS = 16, 64  # the fewest and the most; multiples of every vector width

# {0}, {1}, … are the operands, and {r} is the result.
_INSTRUCTIONS = {
    "add": "{r} = fadd contract %Real {0}, {1}",
    "subtract": "{r} = fsub contract %Real {0}, {1}",
    "multiply": "{r} = fmul contract %Real {0}, {1}",
    "negate": "{r} = fneg %Real {0}",
    "reciprocal": "{r} = fdiv %Real splat (double 1.0), {0}",
    "sqrt": "{r} = call %Real @llvm.sqrt.vWIDTHf64(%Real {0})",
    "abs": "{r} = call %Real @llvm.fabs.vWIDTHf64(%Real {0})",
    "if_less": "{r}.if = fcmp olt %Real {0}, {1}\n{r} = select %Flags {r}.if, %Real {2}, %Real {3}",
    "if_equal": "{r}.if = fcmp oeq %Real {0}, {1}\n{r} = select %Flags {r}.if, %Real {2}, %Real {3}",
}

# A row is one number for each cell: (address, stride in bytes, table, the table's stride in bytes).
# If it has a table, its numbers are 32-bit indices into that: an input is looked up, and an output is added there.
# An output without a table must have room for a whole last vector.
# Scattered numbers move one by one, since the processors' gather instructions are slower than that.
_LOOP_OVER_CELLS = """
%Real = type <WIDTH x double>
%Flags = type <WIDTH x i1>
%Row = type {ptr, i64, ptr, i64}
declare %Real @llvm.sqrt.vWIDTHf64(%Real)
declare %Real @llvm.fabs.vWIDTHf64(%Real)
declare void @llvm.prefetch.p0(ptr, i32, i32, i32)

define void @ENTRY(ptr %rows, i64 %n_inputs, i64 %n_rows, i64 %n_cells, ptr %block) #0 {
start:
  %scratch = getelementptr [CELLS x double], ptr %block, i64 %n_rows
  br label %next_block
next_block:
  %first = phi i64 [0, %start], [%following, %block.done]
  %following = add i64 %first, CELLS
  %whole = icmp sle i64 %following, %n_cells
  %left = sub i64 %n_cells, %first
  %count = select i1 %whole, i64 CELLS, i64 %left
  br label %row
row:
  %k = phi i64 [0, %next_block], [%k.next, %row.done]
  %k.next = add i64 %k, 1
  %row.at = getelementptr %Row, ptr %rows, i64 %k
  %fields = load %Row, ptr %row.at
  %address = extractvalue %Row %fields, 0
  %stride = extractvalue %Row %fields, 1
  %table = extractvalue %Row %fields, 2
  %table.stride = extractvalue %Row %fields, 3
  %direct = icmp eq ptr %table, null
  %slot = getelementptr [CELLS x double], ptr %block, i64 %k
  %offset = mul i64 %first, %stride
  %place = getelementptr i8, ptr %address, i64 %offset
  %is_input = icmp slt i64 %k, %n_inputs
  br i1 %is_input, label %read, label %write
read:
  br i1 %direct, label %read.direct, label %look_up
read.direct:
  ; A value for all cells stays in the block from the first time on.
  %shared = icmp eq i64 %stride, 0
  %later = icmp ne i64 %first, 0
  %kept = and i1 %shared, %later
  br i1 %kept, label %read.done, label %read.anew
read.anew:
  %packed = icmp eq i64 %stride, 8
  %packed.whole = and i1 %packed, %whole
  br i1 %packed.whole, label %read.packed, label %read.strided
read.packed:
  %p = phi i64 [0, %read.anew], [%p.next, %read.packed]
  %p.from = getelementptr double, ptr %place, i64 %p
  %p.to = getelementptr double, ptr %slot, i64 %p
  ; There are more rows than the processor can follow on its own.
  %p.ahead = getelementptr double, ptr %p.from, i64 CELLS
  call void @llvm.prefetch.p0(ptr %p.ahead, i32 0, i32 2, i32 1)
  %p.values = load %Real, ptr %p.from, align 8
  store %Real %p.values, ptr %p.to
  %p.next = add i64 %p, WIDTH
  %p.more = icmp slt i64 %p.next, CELLS
  br i1 %p.more, label %read.packed, label %read.done
read.strided:
  %s = phi i64 [0, %read.anew], [%s.next, %read.strided]
  %s.from = phi ptr [%place, %read.anew], [%s.from.next, %read.strided]
  %s.value = load double, ptr %s.from
  %s.to = getelementptr double, ptr %slot, i64 %s
  store double %s.value, ptr %s.to
  %s.from.next = getelementptr i8, ptr %s.from, i64 %stride
  %s.next = add i64 %s, 1
  %s.more = icmp slt i64 %s.next, %count
  br i1 %s.more, label %read.strided, label %read.done
look_up:
  %t = phi i64 [0, %read], [%t.next, %look_up]
  %t.at = phi ptr [%place, %read], [%t.at.next, %look_up]
  %t.index = load i32, ptr %t.at
  %t.long = zext i32 %t.index to i64
  %t.offset = mul i64 %t.long, %table.stride
  %t.from = getelementptr i8, ptr %table, i64 %t.offset
  %t.value = load double, ptr %t.from
  %t.to = getelementptr double, ptr %slot, i64 %t
  store double %t.value, ptr %t.to
  %t.at.next = getelementptr i8, ptr %t.at, i64 %stride
  %t.next = add i64 %t, 1
  %t.more = icmp slt i64 %t.next, %count
  br i1 %t.more, label %look_up, label %read.done
read.done:
  %all_read = icmp eq i64 %k.next, %n_inputs
  br i1 %all_read, label %compute, label %row.done
compute:
  %c = phi i64 [0, %read.done], [%c.next, %compute]
  %cells = getelementptr double, ptr %block, i64 %c
CALLS
  %c.next = add i64 %c, WIDTH
  %c.more = icmp slt i64 %c.next, %count
  br i1 %c.more, label %compute, label %row.done
write:
  br i1 %direct, label %write.packed, label %write.add
write.packed:
  %w = phi i64 [0, %write], [%w.next, %write.packed]
  %w.from = getelementptr double, ptr %slot, i64 %w
  %w.to = getelementptr double, ptr %place, i64 %w
  %w.values = load %Real, ptr %w.from
  store %Real %w.values, ptr %w.to, align 8
  %w.next = add i64 %w, WIDTH
  %w.more = icmp slt i64 %w.next, %count
  br i1 %w.more, label %write.packed, label %row.done
write.add:
  %a = phi i64 [0, %write], [%a.next, %write.add]
  %a.at = phi ptr [%place, %write], [%a.at.next, %write.add]
  %a.index = load i32, ptr %a.at
  %a.long = zext i32 %a.index to i64
  %a.entry = getelementptr double, ptr %table, i64 %a.long
  %a.from = getelementptr double, ptr %slot, i64 %a
  %a.term = load double, ptr %a.from
  %a.before = load double, ptr %a.entry
  %a.after = fadd double %a.before, %a.term
  store double %a.after, ptr %a.entry
  %a.at.next = getelementptr i8, ptr %a.at, i64 %stride
  %a.next = add i64 %a, 1
  %a.more = icmp slt i64 %a.next, %count
  br i1 %a.more, label %write.add, label %row.done
row.done:
  %more_rows = icmp slt i64 %k.next, %n_rows
  br i1 %more_rows, label %row, label %block.done
block.done:
  %more_cells = icmp slt i64 %following, %n_cells
  br i1 %more_cells, label %next_block, label %done
done:
  ret void
}
attributes #0 = {noinline nounwind "min-legal-vector-width"="512"}
"""


def emit(program: Program, width: int) -> tuple[str, int]:
    """The IR for vectors of `width` cells, and how many doubles the block and the scratch need together."""
    scratch = _Scratch(program)
    fewest, most = _BLOCK_CELLS
    n_cells = min(max(_BLOCK_BYTES // (8 * scratch.n_rows) // fewest, 1) * fewest, most)
    functions = [_function(number, scratch) for number in range(len(scratch.segments))]
    calls = [f"  call void @segment{number}(ptr %cells, ptr %scratch)" for number in range(len(functions))]
    text = _LOOP_OVER_CELLS.replace("CALLS", "\n".join(calls)) + "\n".join(functions)
    text = text.replace("ENTRY", ENTRY).replace("CELLS", str(n_cells)).replace("WIDTH", str(width))
    return text, scratch.n_rows * n_cells + (scratch.size - scratch.n_rows) * width


class _Scratch:
    """The segments of a program, and the places of the values that pass from one segment to a later one."""

    def __init__(self, program: Program) -> None:
        operations = program.operations
        self.segments = [operations[k : k + SEGMENT_LENGTH] for k in range(0, len(operations) or 1, SEGMENT_LENGTH)]
        #: the first places are the rows of the block
        self.n_rows = len(program.inputs) + len(program.outputs)
        self.size = self.n_rows
        self.places = {scalar: place for place, scalar in enumerate(program.inputs)}
        self.outputs: dict[Value, list[int]] = {}
        for place, value in enumerate(program.outputs, len(program.inputs)):
            self.outputs.setdefault(value, []).append(place)
        self.last_use = {
            operand: number
            for number, segment in enumerate(self.segments)
            for scalar in segment
            for operand in scalar.operands
            if isinstance(operand, Scalar)
        }
        self._free: list[int] = []

    def keep(self, scalar: Scalar) -> int:
        """A place for `scalar`. The one freed last is the likeliest to be in the cache."""
        if not self._free:
            self._free.append(self.size)
            self.size += 1
        self.places[scalar] = self._free.pop()
        return self.places[scalar]

    def release(self, scalar: Scalar) -> None:
        place = self.places.pop(scalar)
        if place >= self.n_rows:
            self._free.append(place)

    def address(self, place: int) -> str:
        if place < self.n_rows:
            return f"getelementptr [CELLS x double], ptr %cells, i64 {place}"
        return f"getelementptr %Real, ptr %scratch, i64 {place - self.n_rows}"


def _function(number: int, scratch: _Scratch) -> str:
    lines = [f"define internal void @segment{number}(ptr noalias %cells, ptr noalias %scratch) #0 {{"]
    at_hand: set[Scalar] = set()

    def name(value: Value) -> str:
        if not isinstance(value, Scalar):
            return f"splat (double 0x{struct.pack('>d', value).hex()})"
        if value not in at_hand:
            at_hand.add(value)
            lines.append(f"%v{value.number}.at = {scratch.address(scratch.places[value])}")
            lines.append(f"%v{value.number} = load %Real, ptr %v{value.number}.at")
        return f"%v{value.number}"

    def store(value: Value, place: int) -> None:
        operand = name(value)
        lines.append(f"%to{place} = {scratch.address(place)}")
        lines.append(f"store %Real {operand}, ptr %to{place}")

    if number == 0:  # the outputs that no operation computes: constants, and copies of inputs
        for value in [value for value in scratch.outputs if value in scratch.places or isinstance(value, float)]:
            for place in scratch.outputs[value]:
                store(value, place)
    for scalar in scratch.segments[number]:
        operands = [name(operand) for operand in scalar.operands]
        at_hand.add(scalar)
        lines.append(_INSTRUCTIONS[scalar.operation].format(*operands, r=name(scalar)))
        for place in scratch.outputs.get(scalar, ()):
            store(scalar, place)
        if scratch.last_use.get(scalar, number) > number:
            store(scalar, scratch.keep(scalar))
    for scalar in sorted(at_hand & scratch.places.keys(), key=lambda scalar: scalar.number):
        if scratch.last_use.get(scalar) == number:
            scratch.release(scalar)
    return "\n".join([*lines, "ret void", "}"])
