"""A large program as steps for a group of threads, which keep one cell's values in shared memory.

In a step each worker does one instruction, and no worker reads what another writes. A barrier follows.
"""

from collections import Counter
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from gpuvem.kernels.graph import Scalar, Value
from gpuvem.kernels.program import Program

SHARED_VALUES = 6144  # doubles in the 48 kB that a block has on any GPU
_THREADS = 128
_MOST_WORKERS = 32
_MOST_CELLS = 32
_LOOK_BACK = 12  # steps by which an instruction may move ahead. More would fill more steps, and keep more values.


class Code(IntEnum):
    """An instruction is `code, target, a, b, c, d`. An operand below 0 names a constant."""

    NOTHING = 0
    PRODUCT_PLUS = 1  # a·b + c
    LESS_PRODUCT = 2  # c - a·b
    PRODUCT_LESS = 3  # a·b - c
    RECIPROCAL = 4
    SQRT = 5
    ABS = 6
    IF_LESS = 7
    IF_EQUAL = 8
    STORE = 9  # a as the output `target`
    LOAD = 10  # and above: entry a of the argument `code - LOAD`


_PLAIN = {"reciprocal": Code.RECIPROCAL, "sqrt": Code.SQRT, "abs": Code.ABS}
_PLAIN |= {"if_less": Code.IF_LESS, "if_equal": Code.IF_EQUAL}


class _Instruction(NamedTuple):
    code: int
    result: Scalar | None
    operands: tuple[Value, ...]
    place: int = 0  # of an input in its argument, or of an output


@dataclass(frozen=True)
class Steps:
    table: np.ndarray  # (steps, workers, 6)
    constants: np.ndarray
    n_values: int  # that a cell keeps at once
    n_cells: int  # of a block

    @property
    def n_workers(self) -> int:
        return self.table.shape[1]


def most_live(program: Program) -> int:
    """The most values that one thread would have to keep at once."""
    last = {operand: k for k, scalar in enumerate(program.operations) for operand in scalar.operands}
    live: set[Value] = set()
    most = 0
    for k, scalar in enumerate(program.operations):
        live |= {own for own in (scalar, *scalar.operands) if isinstance(own, Scalar)}
        most = max(most, len(live))
        live -= {own for own in (scalar, *scalar.operands) if last.get(own, k) == k}
    return most


def in_steps(program: Program) -> Steps | None:
    """With as many cells in a block as fit; None if not even one does."""
    instructions = _instructions(program)
    n_cells = _MOST_CELLS
    needed = most_live(program)
    while n_cells:
        if needed * n_cells <= SHARED_VALUES:
            steps = _allocated(_scheduled(instructions, min(_THREADS // n_cells, _MOST_WORKERS)), n_cells)
            if steps.n_values * n_cells <= SHARED_VALUES:
                return steps
        n_cells //= 2
    return None


def _instructions(program: Program) -> list[_Instruction]:
    """In the program's order. A product with one use joins its sum, and an input is loaded when it is first needed."""
    uses = Counter([*(operand for scalar in program.operations for operand in scalar.operands), *program.outputs])
    places = [
        (number, entry) for number, slot in enumerate(program.arguments) for entry in range(int(np.prod(slot.shape)))
    ]
    unread = dict(zip(program.inputs, places))
    outputs: dict[Value, list[int]] = {}
    for k, value in enumerate(program.outputs):
        outputs.setdefault(value, []).append(k)

    def is_lone_product(value: Value) -> bool:
        return isinstance(value, Scalar) and value.operation == "multiply" and uses[value] == 1

    fused = {}
    for scalar in program.operations:
        if scalar.operation in ("add", "subtract"):
            fused[scalar] = next((own for own in scalar.operands[::-1] if is_lone_product(own)), None)
    skipped = set(fused.values())
    result: list[_Instruction] = []

    def add(instruction: _Instruction) -> None:
        for operand in instruction.operands:
            if isinstance(operand, Scalar) and operand in unread:
                argument, entry = unread.pop(operand)
                result.append(_Instruction(Code.LOAD + argument, operand, (), entry))
        result.append(instruction)

    def store(value: Value) -> None:
        for k in outputs.pop(value, ()):
            add(_Instruction(Code.STORE, None, (value,), k))

    for scalar in program.operations:
        if scalar not in skipped:
            add(_Instruction(*_coded(scalar, fused.get(scalar))))
            store(scalar)
    for value in list(outputs):
        store(value)
    return result


def _coded(scalar: Scalar, product: "Value | None") -> tuple[int, Scalar, tuple[Value, ...]]:
    operation, operands = scalar.operation, scalar.operands
    if operation in _PLAIN:
        return _PLAIN[operation], scalar, operands
    if operation == "multiply":
        return Code.PRODUCT_PLUS, scalar, (*operands, 0.0)
    if operation == "negate":
        return Code.PRODUCT_PLUS, scalar, (*operands, -1.0, 0.0)
    is_first = product is not None and product is not operands[1]
    factors = product.operands if isinstance(product, Scalar) else (operands[1], 1.0)
    code = Code.PRODUCT_PLUS if operation == "add" else Code.PRODUCT_LESS if is_first else Code.LESS_PRODUCT
    return code, scalar, (*factors, operands[is_first])


def _scheduled(instructions: list[_Instruction], n_workers: int) -> list[list[_Instruction]]:
    """Each goes into the earliest recent step that follows its operands and has an idle worker."""
    steps: list[list[_Instruction]] = [[]]
    ready: dict[Value, int] = {}
    for instruction in instructions:
        step = max(0, len(steps) - _LOOK_BACK, *(ready.get(operand, 0) for operand in instruction.operands))
        while step < len(steps) and len(steps[step]) == n_workers:
            step += 1
        if step == len(steps):
            steps.append([])
        steps[step].append(instruction)
        if instruction.result is not None:
            ready[instruction.result] = step + 1
    return steps


def _allocated(steps: list[list[_Instruction]], n_cells: int) -> Steps:
    """A value's place is free again in the step after its last use."""
    last = {operand: k for k, step in enumerate(steps) for instruction in step for operand in instruction.operands}
    table = np.zeros((len(steps), max(map(len, steps)), 6), dtype=np.int32)
    places: dict[Value, int] = {}
    constants: dict[Value, int] = {0.0: 0}
    free: list[int] = []
    n_values = 0
    for k, step in enumerate(steps):
        # The workers of a warp should do the same.
        for worker, (code, result, operands, place) in enumerate(sorted(step, key=lambda own: own.code)):
            row = [
                places[own] if isinstance(own, Scalar) else -1 - constants.setdefault(own, len(constants))
                for own in operands
            ]
            if result is not None:
                places[result] = free.pop() if free else n_values
                n_values = max(n_values, places[result] + 1)
            target = place if result is None else places[result]
            table[k, worker] = [code, target, *(row or [place]), -1, -1, -1][:6]
        ended = dict.fromkeys(
            own for instruction in step for own in instruction.operands if isinstance(own, Scalar) and last[own] == k
        )
        free += [places.pop(own) for own in ended]
    return Steps(table, np.array(list(constants), dtype=float), max(n_values, 1), n_cells)
