"""A program as LLVM IR on vectors of cells.

The arithmetic sees only two short arrays: `block`, with a row for each input and then each output of a few dozen
cells, and `scratch`. `cpu_loop` moves each block in and out.
"""

import struct
from typing import NamedTuple

from gpuvem.kernels.graph import Scalar, Value
from gpuvem.kernels.program import Program

ENTRY = "compute_block"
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

_LOOP_OVER_BLOCK = """
%Real = type <WIDTH x double>
%Flags = type <WIDTH x i1>
declare %Real @llvm.sqrt.vWIDTHf64(%Real)
declare %Real @llvm.fabs.vWIDTHf64(%Real)

define void @ENTRY(ptr %block, i64 %count) #0 {
start:
  %scratch = getelementptr [CELLS x double], ptr %block, i64 ROWS
  br label %compute
compute:
  %first = phi i64 [0, %start], [%following, %compute]
  %cells = getelementptr double, ptr %block, i64 %first
CALLS
  %following = add i64 %first, WIDTH
  %more = icmp slt i64 %following, %count
  br i1 %more, label %compute, label %done
done:
  ret void
}
attributes #0 = {noinline nounwind "min-legal-vector-width"="512"}
"""


class BlockLayout(NamedTuple):
    n_cells: int
    inputs: list[int]  # the numbers of those that the program reads; the others get no row
    size: int  # the doubles of the block and the scratch together


def emit(program: Program, width: int) -> tuple[str, BlockLayout]:
    """The IR for vectors of `width` cells."""
    scratch = _Scratch(program)
    fewest, most = _BLOCK_CELLS
    n_cells = min(max(_BLOCK_BYTES // (8 * scratch.n_rows) // fewest, 1) * fewest, most)
    functions = [_function(number, scratch) for number in range(len(scratch.segments))]
    calls = [f"  call void @segment{number}(ptr %cells, ptr %scratch)" for number in range(len(functions))]
    text = _LOOP_OVER_BLOCK.replace("CALLS", "\n".join(calls)) + "\n".join(functions)
    for name, value in {"ENTRY": ENTRY, "CELLS": n_cells, "ROWS": scratch.n_rows, "WIDTH": width}.items():
        text = text.replace(name, str(value))
    size = scratch.n_rows * n_cells + (scratch.size - scratch.n_rows) * width
    return text, BlockLayout(n_cells, scratch.inputs, size)


class _Scratch:
    """The segments of a program, and the places of the values that pass from one segment to a later one."""

    def __init__(self, program: Program) -> None:
        operations = program.operations
        self.segments = [operations[k : k + SEGMENT_LENGTH] for k in range(0, len(operations) or 1, SEGMENT_LENGTH)]
        self.last_use = {
            operand: number
            for number, segment in enumerate(self.segments)
            for scalar in segment
            for operand in scalar.operands
            if isinstance(operand, Scalar)
        }
        needed = {*self.last_use, *program.outputs}
        self.inputs = [number for number, scalar in enumerate(program.inputs) if scalar in needed]
        #: the first places are the rows of the block
        self.n_rows = len(self.inputs) + len(program.outputs)
        self.size = self.n_rows
        self.places = {program.inputs[number]: place for place, number in enumerate(self.inputs)}
        self.outputs: dict[Value, list[int]] = {}
        for place, value in enumerate(program.outputs, len(self.inputs)):
            self.outputs.setdefault(value, []).append(place)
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
