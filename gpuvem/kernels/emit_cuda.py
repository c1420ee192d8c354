"""A program as CUDA C: straight-line code for a thread, or a short loop over its steps for a group of threads.

Entry k of a cell's array lies at `k * pitch + cell`, so the threads of a warp read and write side by side.
"""

import math

from gpuvem.kernels.arguments import Slot
from gpuvem.kernels.graph import Scalar, Value
from gpuvem.kernels.grouping import Code, Steps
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
_SPECIAL = "reciprocal", "sqrt", "abs", "if_less", "if_equal"


def emit(program: Program) -> str:
    """The kernel `program.name`. For a sum, output k of a cell is added to the entry of `out` that `to` names."""
    in_place = program.writes is Writes.IN_PLACE
    loads = [load for number, slot in enumerate(program.arguments) for load in _loads(f"a{number}", slot)]
    stores = _stores(program)

    lines = [
        _signature(program),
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


def emit_grouped(program: Program, steps: Steps) -> str:
    """The same kernel for blocks of `steps.n_cells` cells. It is short, so it compiles at once and has no frame."""
    codes = {
        Code.PRODUCT_PLUS: "a * b + c",
        Code.LESS_PRODUCT: "c - a * b",
        Code.PRODUCT_LESS: "a * b - c",
        **{Code[name.upper()]: _EXPRESSIONS[name].format("a", "b", "c", "VALUE(5)") for name in _SPECIAL},
    }
    computing = [f"case {code.value}: RESULT = {expression}; break;" for code, expression in codes.items()]
    loading = [
        f"case {Code.LOAD + number}: RESULT = {_load(f'a{number}', slot, 'own[2]')}; break;"
        for number, slot in enumerate(program.arguments)
        if math.prod(slot.shape)
    ]
    newline = "\n        "
    return f"""#define VALUE(k) (own[k] < 0 ? constants[-1 - own[k]] : values[own[k] * {steps.n_cells} + lane])
#define RESULT values[own[1] * {steps.n_cells} + lane]
{_signature(program, "const int* __restrict__ steps", "const double* __restrict__ constants")}
  __shared__ double values[{steps.n_values * steps.n_cells}];
  const int lane = threadIdx.x % {steps.n_cells}, worker = threadIdx.x / {steps.n_cells};
  const long long cell = (long long) blockIdx.x * {steps.n_cells} + lane;
  for (int step = 0; step < {len(steps.table)}; ++step) {{
    const int at = 6 * (step * {steps.n_workers} + worker);
    const int own[6] = {{steps[at], steps[at + 1], steps[at + 2], steps[at + 3], steps[at + 4], steps[at + 5]}};
    if (cell < n_cells && own[0] >= {Code.LOAD.value}) {{
      switch (own[0]) {{
        {newline.join(loading)}
      }}
    }} else if (cell < n_cells && own[0] != {Code.NOTHING.value}) {{
      const double a = VALUE(2), b = VALUE(3), c = VALUE(4);
      switch (own[0]) {{
        {newline.join(computing)}
        default: {_store(program, "own[1]").format("a")}
      }}
    }}
    __syncthreads();
  }}
}}
"""


def _signature(program: Program, *further: str) -> str:
    in_place = program.writes is Writes.IN_PLACE
    parameters = ["long long n_cells"]
    for number, slot in enumerate(program.arguments):
        parameters += _parameters(f"a{number}", slot, in_place and number in program.result)
    if not in_place:
        parameters.append("double* __restrict__ out")
    if program.writes is Writes.SUM:
        parameters += ["const int* __restrict__ to", "long long to_pitch", "long long to_step"]
    return f'extern "C" __global__ void {program.name}({", ".join([*parameters, *further])}) {{'


def _parameters(array: str, slot: Slot, is_written: bool) -> list[str]:
    """The step between cells is 1 for numbers, or 0 if one row serves them all."""
    layout = [f"long long {array}_pitch", f"long long {array}_step"]
    if slot.n_indices:
        return [f"const double* __restrict__ {array}_table", f"const int* __restrict__ {array}", *layout]
    kind = "float" if slot.single else "double"
    return [f"{'' if is_written else 'const '}{kind}* __restrict__ {array}", *layout]


def _stores(program: Program) -> list[str]:
    """The statement for each output, with braces for its value."""
    if program.writes is not Writes.IN_PLACE:
        return [_store(program, k) for k in range(len(program.outputs))]
    return [f"{entry} = {{}};" for k in program.result for entry in _loads(f"a{k}", program.arguments[k])]


def _store(program: Program, output: int | str) -> str:
    if program.writes is Writes.SUM:
        return f"atomicAdd(&out[to[{output} * to_pitch + cell * to_step]], {{}});"
    return f"out[{output} * n_cells + cell] = {{}};"


def _loads(array: str, slot: Slot) -> list[str]:
    return [_load(array, slot, k) for k in range(math.prod(slot.shape))]


def _load(array: str, slot: Slot, entry: int | str) -> str:
    if not slot.n_indices:
        return f"{array}[{entry} * {array}_pitch + cell * {array}_step]"
    width = math.prod(slot.shape) // slot.n_indices
    index = f"{array}[{entry} / {width} * {array}_pitch + cell * {array}_step]"
    return f"{array}_table[{width}LL * {index} + {entry} % {width}]"


def _literal(number: float) -> str:
    if math.isfinite(number):
        return f"({number!r})"
    return "(0.0 / 0.0)" if math.isnan(number) else f"({math.copysign(1, number)} / 0.0)"
