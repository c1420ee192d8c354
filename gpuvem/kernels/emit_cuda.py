"""A program as CUDA C, with a thread for each cell.

Entry k of a cell's array lies at `k * pitch + cell`, so the threads of a warp read and write side by side.
"""

import math

from gpuvem.kernels.arguments import Slot
from gpuvem.kernels.graph import Scalar, Value
from gpuvem.kernels.program import Program, Writes

_EXPRESSIONS = {
    "add": "{0} + {1}",
    "subtract": "{0} - {1}",
    "multiply": "{0} * {1}",
    "negate": "-{0}",
    "reciprocal": "1.0 / {0}",
    "sqrt": "sqrt({0})",
    "abs": "fabs({0})",
    "if_less": "{0} < {1} ? {2} : {3}",
    "if_equal": "{0} == {1} ? {2} : {3}",
}


def emit(program: Program) -> str:
    """The kernel `program.name`. For a sum, output k of a cell is added to the entry of `out` that `to` names."""
    in_place = program.writes is Writes.IN_PLACE
    parameters = ["long long n_cells"]
    loads: list[str] = []
    for number, slot in enumerate(program.arguments):
        parameters += _parameters(f"a{number}", slot, in_place and number in program.result)
        loads += _loads(f"a{number}", slot)
    if not in_place:
        parameters.append("double* __restrict__ out")
    if program.writes is Writes.SUM:
        parameters += ["const int* __restrict__ to", "long long to_pitch", "long long to_step"]
    stores = _stores(program)

    lines = [
        f'extern "C" __global__ void {program.name}({", ".join(parameters)}) {{',
        "const long long cell = (long long) blockIdx.x * blockDim.x + threadIdx.x;",
        "if (cell >= n_cells) return;",
    ]
    unread = dict(zip(program.inputs, loads))
    outputs: dict[Value, list[int]] = {}
    for k, value in enumerate(program.outputs):
        outputs.setdefault(value, []).append(k)

    def name(value: Value) -> str:
        if not isinstance(value, Scalar):
            return _literal(value)
        if value in unread:  # an input is loaded where it is first needed, to spare registers
            lines.append(f"const double v{value.number} = {unread.pop(value)};")
        return f"v{value.number}"

    def store(value: Value) -> None:
        for k in outputs.pop(value, ()):
            operand = name(value)
            lines.append(stores[k].format(operand))

    for scalar in program.operations:
        expression = _EXPRESSIONS[scalar.operation].format(*map(name, scalar.operands))
        lines.append(f"const double {name(scalar)} = {expression};")
        if not in_place:
            store(scalar)
    # What is left: constants, copies of inputs, and all that overwrites an input. It is read before any is written.
    for value in outputs:
        name(value)
    for value in list(outputs):
        store(value)
    return "\n  ".join(lines) + "\n}\n"


def _parameters(array: str, slot: Slot, is_written: bool) -> list[str]:
    """The step between cells is 1 for numbers, or 0 if one row serves them all."""
    layout = [f"long long {array}_pitch", f"long long {array}_step"]
    if slot.n_indices:
        return [f"const double* __restrict__ {array}_table", f"const int* __restrict__ {array}", *layout]
    kind = "float" if slot.single else "double"
    return [f"{'' if is_written else 'const '}{kind}* __restrict__ {array}", *layout]


def _stores(program: Program) -> list[str]:
    """The statement for each output, with braces for its value."""
    numbers = range(len(program.outputs))
    if program.writes is Writes.RESULT:
        return [f"out[{k} * n_cells + cell] = {{}};" for k in numbers]
    if program.writes is Writes.SUM:
        return [f"atomicAdd(&out[to[{k} * to_pitch + cell * to_step]], {{}});" for k in numbers]
    return [f"{entry} = {{}};" for k in program.result for entry in _loads(f"a{k}", program.arguments[k])]


def _loads(array: str, slot: Slot) -> list[str]:
    size = math.prod(slot.shape)
    entries = [f"{array}[{k} * {array}_pitch + cell * {array}_step]" for k in range(slot.n_indices or size)]
    if not slot.n_indices:
        return entries
    width = size // slot.n_indices
    return [f"{array}_table[{width}LL * {index} + {column}]" for index in entries for column in range(width)]


def _literal(number: float) -> str:
    if math.isfinite(number):
        return f"({number!r})"
    return "(0.0 / 0.0)" if math.isnan(number) else f"({math.copysign(1, number)} / 0.0)"
