"""A cell function as straight-line code on scalars, which is what the emitters translate."""

import math
from dataclasses import dataclass
from enum import Enum
from typing import Any

import numpy as np

from gpuvem.kernels.arguments import Slot, put_together, slots, take_apart
from gpuvem.kernels.graph import Graph, Scalar, Value, schedule
from gpuvem.kernels.tracer import Traced


class Writes(Enum):
    """Where a kernel's outputs go."""

    RESULT = "a new array of what the function returns"
    SUM = "that, added to scattered entries of a vector"
    IN_PLACE = "the arguments that the function overwrites"


@dataclass(frozen=True)
class Program:
    """Inputs and outputs are the entries of one cell's arrays, array by array, each in C order."""

    name: str
    writes: Writes
    arguments: list[Slot]
    inputs: list[Scalar]
    operations: list[Scalar]
    outputs: list[Value]
    result: Any  # the outline of what the function returns; in place, the numbers of the overwritten arguments


def trace(call: Any, writes: Writes = Writes.RESULT) -> Program:
    """Run the call with this outline, that of `(function, *arguments)`, on symbols."""
    graph = Graph()
    given: list[tuple[Traced, list[Scalar]]] = []

    def symbols(slot: Slot) -> Traced:
        inputs = [graph.new_input() for _ in range(math.prod(slot.shape))]
        given.append((Traced(np.array(inputs, dtype=object).reshape(1, *slot.shape)), inputs))
        return given[-1][0]

    function, *arguments = put_together(call, symbols)
    arrays: list[Traced] = []
    result = take_apart(function(*arguments), arrays)
    if writes is Writes.IN_PLACE:
        result = tuple(k for k, (array, inputs) in enumerate(given) if array.entries.ravel().tolist() != inputs)
        arrays = [given[number][0] for number in result]
    entries = [entry for array in arrays for entry in array.entries.ravel()]
    outputs = [entry if isinstance(entry, Scalar) else float(entry) for entry in entries]
    name = function.__name__.strip("_")
    return Program(name, writes, list(slots(call)), graph.inputs, schedule(outputs), outputs, result)
