"""A program as LLVM IR on vectors of cells.

The arithmetic sees only `scratch`, a short array of vectors: the inputs come first in it, then the outputs.
A fixed loop around it moves each vector of cells in and out, so one kernel serves arrays of any layout.
"""

import struct

from gpuvem.kernels.graph import Scalar, Value
from gpuvem.kernels.program import Program

ENTRY = "run_cells"
# LLVM's time grows faster than a function's length, so the program is cut into functions of this many operations.
SEGMENT_LENGTH = 200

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
# Lanes past the last cell repeat it, and an output without a table must have room for them.
_LOOP_OVER_CELLS = """
%Real = type <WIDTH x double>
%Long = type <WIDTH x i64>
%Flags = type <WIDTH x i1>
%Row = type {ptr, i64, ptr, i64}
declare %Real @llvm.sqrt.vWIDTHf64(%Real)
declare %Real @llvm.fabs.vWIDTHf64(%Real)
declare %Real @llvm.masked.gather.vWIDTHf64.vWIDTHp0(<WIDTH x ptr>, i32, %Flags, %Real)
declare <WIDTH x i32> @llvm.masked.gather.vWIDTHi32.vWIDTHp0(<WIDTH x ptr>, i32, %Flags, <WIDTH x i32>)
declare void @llvm.prefetch.p0(ptr, i32, i32, i32)

define void @ENTRY(ptr %rows, i64 %n_inputs, i64 %n_rows, i64 %n_cells, ptr %scratch) #0 {
start:
  %last = sub i64 %n_cells, 1
  %last.one = insertelement %Long poison, i64 %last, i64 0
  %lasts = shufflevector %Long %last.one, %Long poison, <WIDTH x i32> zeroinitializer
  br label %vector
vector:
  %first = phi i64 [0, %start], [%following, %vector.done]
  %lanes = phi %Long [<LANES>, %start], [%lanes.following, %vector.done]
  %following = add i64 %first, WIDTH
  %lanes.following = add %Long %lanes, splat (i64 WIDTH)
  %whole = icmp sle i64 %following, %n_cells
  %end = select i1 %whole, i64 %following, i64 %n_cells
  %inside = icmp slt %Long %lanes, %lasts
  %cells = select %Flags %inside, %Long %lanes, %Long %lasts
  br label %row
row:
  %k = phi i64 [0, %vector], [%k.next, %row.done]
  %row.at = getelementptr %Row, ptr %rows, i64 %k
  %fields = load %Row, ptr %row.at
  %address = extractvalue %Row %fields, 0
  %stride = extractvalue %Row %fields, 1
  %table = extractvalue %Row %fields, 2
  %table.stride = extractvalue %Row %fields, 3
  %direct = icmp eq ptr %table, null
  %slot = getelementptr %Real, ptr %scratch, i64 %k
  %offset = mul i64 %first, %stride
  %place = getelementptr i8, ptr %address, i64 %offset
  ; There are more rows than the processor can follow on its own.
  %ahead = getelementptr i8, ptr %place, i64 256
  call void @llvm.prefetch.p0(ptr %ahead, i32 0, i32 2, i32 1)
  %is_input = icmp slt i64 %k, %n_inputs
  br i1 %is_input, label %read, label %write
read:
  %packed = icmp eq i64 %stride, 8
  %packed.whole = and i1 %packed, %whole
  %plain = and i1 %packed.whole, %direct
  br i1 %plain, label %read.packed, label %read.strided
read.packed:
  %from.packed = load %Real, ptr %place, align 8
  br label %read.done
read.strided:
  %stride.one = insertelement %Long poison, i64 %stride, i64 0
  %strides = shufflevector %Long %stride.one, %Long poison, <WIDTH x i32> zeroinitializer
  %offsets = mul %Long %cells, %strides
  %places = getelementptr i8, ptr %address, %Long %offsets
  br i1 %direct, label %read.gather, label %read.table
read.table:
  %indices = call <WIDTH x i32> @llvm.masked.gather.vWIDTHi32.vWIDTHp0(
      <WIDTH x ptr> %places, i32 4, %Flags splat (i1 true), <WIDTH x i32> poison)
  %indices.long = zext <WIDTH x i32> %indices to %Long
  %step.one = insertelement %Long poison, i64 %table.stride, i64 0
  %steps = shufflevector %Long %step.one, %Long poison, <WIDTH x i32> zeroinitializer
  %entries.offsets = mul %Long %indices.long, %steps
  %entries = getelementptr i8, ptr %table, %Long %entries.offsets
  br label %read.gather
read.gather:
  %sources = phi <WIDTH x ptr> [%places, %read.strided], [%entries, %read.table]
  %from.gather = call %Real @llvm.masked.gather.vWIDTHf64.vWIDTHp0(
      <WIDTH x ptr> %sources, i32 8, %Flags splat (i1 true), %Real poison)
  br label %read.done
read.done:
  %input = phi %Real [%from.packed, %read.packed], [%from.gather, %read.gather]
  store %Real %input, ptr %slot
  %k.after = add i64 %k, 1
  %all_read = icmp eq i64 %k.after, %n_inputs
  br i1 %all_read, label %compute, label %row.done
compute:
CALLS
  br label %row.done
write:
  br i1 %direct, label %write.packed, label %write.add
write.packed:
  %output = load %Real, ptr %slot
  store %Real %output, ptr %place, align 8
  br label %row.done
write.add:
  ; Lane by lane, because two cells may add to one entry.
  %cell = phi i64 [%first, %write], [%cell.next, %write.add]
  %lane = phi ptr [%slot, %write], [%lane.next, %write.add]
  %index.at = phi ptr [%place, %write], [%index.next, %write.add]
  %index = load i32, ptr %index.at
  %index.long = zext i32 %index to i64
  %entry = getelementptr double, ptr %table, i64 %index.long
  %term = load double, ptr %lane
  %before = load double, ptr %entry
  %after = fadd double %before, %term
  store double %after, ptr %entry
  %cell.next = add i64 %cell, 1
  %lane.next = getelementptr double, ptr %lane, i64 1
  %index.next = getelementptr i8, ptr %index.at, i64 %stride
  %more_lanes = icmp slt i64 %cell.next, %end
  br i1 %more_lanes, label %write.add, label %row.done
row.done:
  %k.next = add i64 %k, 1
  %more_rows = icmp slt i64 %k.next, %n_rows
  br i1 %more_rows, label %row, label %vector.done
vector.done:
  %more_cells = icmp slt i64 %following, %n_cells
  br i1 %more_cells, label %vector, label %done
done:
  ret void
}
attributes #0 = {noinline nounwind "min-legal-vector-width"="512"}
"""


def emit(program: Program, width: int) -> tuple[str, int]:
    """The IR for vectors of `width` cells, and how many vectors of scratch it needs."""
    scratch = _Scratch(program)
    functions = [_function(number, scratch) for number in range(len(scratch.segments))]
    calls = [f"  call void @segment{number}(ptr %scratch)" for number in range(len(functions))]
    text = _LOOP_OVER_CELLS.replace("CALLS", "\n".join(calls)) + "\n".join(functions)
    lanes = ", ".join(f"i64 {lane}" for lane in range(width))
    return text.replace("LANES", lanes).replace("ENTRY", ENTRY).replace("WIDTH", str(width)), scratch.size


class _Scratch:
    """The segments of a program, and the places of the values that pass from one segment to a later one."""

    def __init__(self, program: Program) -> None:
        operations = program.operations
        self.segments = [operations[k : k + SEGMENT_LENGTH] for k in range(0, len(operations) or 1, SEGMENT_LENGTH)]
        self.size = len(program.inputs) + len(program.outputs)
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
        self._free.append(self.places.pop(scalar))


def _function(number: int, scratch: _Scratch) -> str:
    lines = [f"define internal void @segment{number}(ptr noalias %scratch) #0 {{"]
    at_hand: set[Scalar] = set()

    def name(value: Value) -> str:
        if not isinstance(value, Scalar):
            return f"splat (double 0x{struct.pack('>d', value).hex()})"
        if value not in at_hand:
            at_hand.add(value)
            lines.append(f"%v{value.number}.at = getelementptr %Real, ptr %scratch, i64 {scratch.places[value]}")
            lines.append(f"%v{value.number} = load %Real, ptr %v{value.number}.at")
        return f"%v{value.number}"

    def store(value: Value, place: int) -> None:
        operand = name(value)
        lines.append(f"%to{place} = getelementptr %Real, ptr %scratch, i64 {place}")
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
