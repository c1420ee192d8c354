"""Orders of a kernel's operations that keep few values at once, so that more of them fit the registers.

Array code is recorded array by array: the basis at all points, then the gaps at all points, then their sums. Taken
point by point, the same operations keep a quarter as many values. The arithmetic is the same in any order.
"""

import heapq
from collections import defaultdict

from gpuvem.kernels.unrolled import Scalar, StraightLine, Value

_TOTALS = {"product_plus": 2, "add": 0}  # the operand that has the sum so far
_LONG_SUM = 12  # additions; a sum over the points of a rule has more, and one over a basis of low degree fewer


def most_live(code: StraightLine) -> int:
    """The most values that the code must keep at once."""
    last_use = {operand: k for k, scalar in enumerate(code.operations) for operand in _operands(scalar)}
    live: set[Scalar] = set()
    most = 0
    for k, scalar in enumerate(code.operations):
        touched = {scalar, *_operands(scalar)}
        live |= touched
        most = max(most, len(live))
        live -= {value for value in touched if last_use.get(value, k) == k}
    return most


def frugal(code: StraightLine, enough: int) -> StraightLine:
    """The code as it is if it keeps at most `enough` values, and else in the better of two orders."""
    return code if most_live(code) <= enough else min(code, _from_the_end(code), key=most_live)


def _from_the_end(code: StraightLine) -> StraightLine:
    """Order the operations from the last to the first, always taking one that makes the fewest more values live.

    Of those, short sums go before long ones, and sums of one length take turns, as those over a rule's points should.
    Such long sums wait for all else, so that they start together, and the longest start first. Other values go as soon
    as they are live, which walks a tree such as a tournament branch by branch.
    """
    readers: dict[Scalar, list[Scalar]] = defaultdict(list)
    for scalar in code.operations:
        for operand in _operands(scalar):
            readers[operand].append(scalar)
    unplaced = {scalar: len(readers[scalar]) for scalar in (*code.inputs, *code.operations)}  # of its readers
    places = {scalar: k for k, scalar in enumerate(code.operations)}
    lengths = _lengths_of_sums(code)
    live_since: dict[Scalar, int] = {}
    ready: list[tuple[int, ...]] = []
    order: dict[Scalar, None] = {}

    def offer(scalar: Scalar) -> None:
        if scalar in places and scalar not in order and not unplaced[scalar]:
            growth = sum(operand not in live_since for operand in _operands(scalar)) - (scalar in live_since)
            turn = live_since.get(scalar, 0) * (1 if lengths[scalar] > 1 else -1)
            wait = 0 if lengths[scalar] < _LONG_SUM else len(places) - lengths[scalar]
            heapq.heappush(ready, (wait, growth, lengths[scalar], turn, -places[scalar]))

    for scalar in code.operations:
        offer(scalar)
    while ready:
        if (scalar := code.operations[-heapq.heappop(ready)[-1]]) in order:
            continue
        order[scalar] = None
        for operand in _operands(scalar):
            unplaced[operand] -= 1
            if operand not in live_since:  # its other readers now cost less
                live_since[operand] = len(order)
                for reader in readers[operand]:
                    offer(reader)
            offer(operand)
    return code._replace(operations=list(reversed(order)))


def _lengths_of_sums(code: StraightLine) -> dict[Value, int]:
    """The length of the chain of additions that each value belongs to; 0 if it belongs to none."""
    lengths: dict[Value, int] = defaultdict(int)
    links = [(step, step.operands[_TOTALS[step.operation]]) for step in code.operations if step.operation in _TOTALS]
    for scalar, earlier in links:
        lengths[scalar] = lengths[earlier] + 1
    for scalar, earlier in reversed(links):
        lengths[earlier] = lengths[earlier] and lengths[scalar]
    return lengths


def _operands(scalar: Scalar) -> list[Scalar]:
    return [operand for operand in dict.fromkeys(scalar.operands) if isinstance(operand, Scalar)]
