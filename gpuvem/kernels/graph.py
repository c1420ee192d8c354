"""Symbolic scalars. Arithmetic on them records a graph, in which zeros and ones fold and repeated terms are shared.

Every value is a double: an index is a whole number, and a flag is 0 or 1.
"""

import math
from collections.abc import Iterable
from typing import TypeAlias

Value: TypeAlias = "Scalar | float"


class Graph:
    """The operations recorded so far, each of them once."""

    def __init__(self) -> None:
        self._known: dict[tuple, Scalar] = {}
        self.inputs: list[Scalar] = []

    def new_input(self) -> "Scalar":
        scalar = self.record("input", len(self.inputs))
        self.inputs.append(scalar)
        return scalar

    def record(self, operation: str, *operands: Value) -> "Scalar":
        key = (operation, *operands)
        if key not in self._known:
            self._known[key] = Scalar(self, len(self._known), operation, operands)
        return self._known[key]


class Scalar:
    """The result of one operation. Signs move outwards, so that a·b and (-a)·b share their product."""

    __slots__ = ("graph", "number", "operands", "operation")

    def __init__(self, graph: Graph, number: int, operation: str, operands: tuple[Value, ...]) -> None:
        self.graph = graph
        self.number = number
        self.operation = operation
        self.operands = operands

    def __neg__(self) -> Value:
        return self.operands[0] if self.operation == "negate" else self.graph.record("negate", self)

    def __add__(self, other: Value) -> Value:
        if _is_constant(other, 0):
            return self
        if _is_negated(other):
            return self - (-other)
        if _is_negated(self):
            return other - (-self)
        return self.graph.record("add", *_ordered(self, other))

    def __sub__(self, other: Value) -> Value:
        if not isinstance(other, Scalar) or _is_negated(other):
            return self + (-other)
        if other is self:
            return 0.0
        if _is_negated(self):
            return -(-self + other)
        return self.graph.record("subtract", self, other)

    def __rsub__(self, other: float) -> Value:
        return -self if other == 0 else self.graph.record("subtract", float(other), self)

    def __mul__(self, other: Value) -> Value:
        if _is_constant(other, 0):
            return 0.0
        if _is_constant(other, 1):
            return self
        if _is_negated(self):
            return -(-self * other)
        if _is_negated(other) or (not isinstance(other, Scalar) and other < 0):
            return -(self * -other)
        return self.graph.record("multiply", *_ordered(self, other))

    def __truediv__(self, other: Value) -> Value:
        return self * (1.0 / other)  # many numbers share one divisor, and a division costs twenty products

    def __rtruediv__(self, other: float) -> Value:
        return self.graph.record("reciprocal", self) * other

    def __abs__(self) -> Value:
        return self.graph.record("abs", self)

    def __pow__(self, exponent: float) -> Value:
        if exponent < 0:
            return 1.0 / self**-exponent
        if exponent == 0.5:
            return sqrt(self)
        if exponent != int(exponent):
            raise NotImplementedError(f"the power {exponent} cannot be traced")
        return 1.0 if exponent == 0 else self ** (exponent - 1) * self

    def __bool__(self) -> bool:
        raise TypeError("a cell function must not branch on values")

    __radd__ = __add__
    __rmul__ = __mul__


def _is_constant(value: Value, constant: float) -> bool:
    return not isinstance(value, Scalar) and value == constant


def _is_negated(value: Value) -> bool:
    return isinstance(value, Scalar) and value.operation == "negate"


def _ordered(scalar: Scalar, other: Value) -> tuple[Value, Value]:
    """One order for the operands of a sum or a product, so that a·b is recognised in b·a."""
    if not isinstance(other, Scalar):
        return scalar, float(other)
    return (scalar, other) if scalar.number < other.number else (other, scalar)


def sqrt(value: Value) -> Value:
    if isinstance(value, Scalar):
        return value.graph.record("sqrt", value)
    return math.sqrt(value) if value >= 0 else math.nan


def if_less(left: Value, right: Value, then: Value, otherwise: Value) -> Value:
    return _choose("if_less", left, right, then, otherwise)


def if_equal(left: Value, right: Value, then: Value, otherwise: Value) -> Value:
    return _choose("if_equal", left, right, then, otherwise)


def where(flag: Value, then: Value, otherwise: Value) -> Value:
    """A flag that came from a comparison is never formed: the comparison chooses directly."""
    if isinstance(flag, Scalar) and flag.operation.startswith("if_"):
        left, right, if_true, if_false = flag.operands
        if not isinstance(if_true, Scalar) and not isinstance(if_false, Scalar):
            outcomes = where(if_true, then, otherwise), where(if_false, then, otherwise)
            return _choose(flag.operation, left, right, *outcomes)
    return if_equal(flag, 0.0, otherwise, then)


def _choose(comparison: str, *operands: Value) -> Value:
    left, right, then, otherwise = (value if isinstance(value, Scalar) else float(value) for value in operands)
    if then == otherwise:
        return then
    for side in (left, right):
        if isinstance(side, Scalar):
            return side.graph.record(comparison, left, right, then, otherwise)
    holds = left < right if comparison == "if_less" else left == right  # type: ignore[operator]
    return then if holds else otherwise


def schedule(results: Iterable[Value]) -> list[Scalar]:
    """The operations that `results` need, inputs aside, each after its operands.

    They keep the order in which they were recorded, except that a value with one use waits for that use.
    That keeps it in a register, and lets a product fuse with its sum.
    """
    uses: dict[Scalar, int] = {}
    waiting = 2 * [value for value in results if isinstance(value, Scalar)]  # a result waits for nothing
    while waiting:
        scalar = waiting.pop()
        uses[scalar] = uses.get(scalar, 0) + 1
        if uses[scalar] == 1:
            waiting += [operand for operand in scalar.operands if isinstance(operand, Scalar)]

    order: list[Scalar] = []
    for root in sorted((scalar for scalar, count in uses.items() if count > 1), key=lambda scalar: scalar.number):
        tree, branches = [], [root]
        while branches:
            scalar = branches.pop()
            tree.append(scalar)
            branches += [operand for operand in scalar.operands if isinstance(operand, Scalar) and uses[operand] == 1]
        order += [scalar for scalar in reversed(tree) if scalar.operation != "input"]
    return order
