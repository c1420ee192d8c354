"""A cell function as straight-line code on scalars, which is what the emitters translate."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuvem.kernels.arguments import Slot, put_together, slots, take_apart
from gpuvem.kernels.graph import Graph, Scalar, Value, schedule
from gpuvem.kernels.tracer import Traced


@dataclass(frozen=True)
class Program:
    """Inputs and outputs are the entries of one cell's arrays, array by array, each in C order."""

    name: str
    arguments: list[Slot]
    inputs: list[Scalar]
    operations: list[Scalar]
    outputs: list[Value]
    result: Any  # the outline of what the function returns


def trace(call: Any) -> Program:
    """Run the call with this outline, that of `(function, *arguments)`, on symbols."""
    graph = Graph()

    def symbols(slot: Slot) -> Traced:
        entries = np.array([graph.new_input() for _ in range(math.prod(slot.shape))], dtype=object)
        return Traced(entries.reshape(1, *slot.shape))

    function, *arguments = put_together(call, symbols)
    arrays: list[Traced] = []
    result = take_apart(function(*arguments), arrays)
    entries = [entry for array in arrays for entry in array.entries.ravel()]
    outputs = [entry if isinstance(entry, Scalar) else float(entry) for entry in entries]
    name = function.__name__.strip("_")
    return Program(name, list(slots(call)), graph.inputs, schedule(outputs), outputs, result)
