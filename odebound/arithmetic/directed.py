"""Ranges of graphs, one box at a time, in which an end is moved outward only if it is inexact.

A proof that a rate is not negative often has no room at all, as for 1 - x / K at x = K. `Interval` would round that
room away, and is slow on single numbers. As there, an operand is cut to its domain.
"""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from typing import Any, TypeAlias

import numpy as np

from odebound.arithmetic.extended import Extended, enclosed
from odebound.graph.elementary import REALS
from odebound.graph.node import Node

Ends: TypeAlias = tuple[float, float]

ZERO: Ends = (0.0, 0.0)
_ZERO_AT_ZERO = frozenset({"sin", "tan", "asin", "atan", "sinh", "tanh", "abs"})


def around(exact: Fraction) -> Ends:
    """The nearest doubles on both sides."""
    try:
        nearest = float(exact)
    except OverflowError:
        nearest = math.inf if exact > 0 else -math.inf
    low = math.nextafter(nearest, -math.inf) if nearest > exact else nearest
    return low, math.nextafter(nearest, math.inf) if nearest < exact else nearest


def _result(operation: Callable[[Any, Any], Any], a: float, b: float) -> Ends:
    if math.isinf(a) or math.isinf(b) or not (a and b):
        return (operation(a, b),) * 2
    return around(operation(Fraction(a), Fraction(b)))


def plus(a: Ends, b: Ends) -> Ends:
    return _result(operator.add, a[0], b[0])[0], _result(operator.add, a[1], b[1])[1]


def times(a: Ends, b: Ends) -> Ends:
    """An infinite end is never reached, so zero times it is zero."""
    corners = [_result(operator.mul, x, y) if x and y else ZERO for x in {*a} for y in {*b}]
    return min(low for low, _ in corners), max(high for _, high in corners)


def over(a: Ends, b: Ends) -> Ends:
    """Wherever the divisor is not zero."""
    if a == ZERO or b == ZERO or b[0] < 0 < b[1]:
        return ZERO if a == ZERO != b else REALS
    if b[0] < 0:
        return over((-a[1], -a[0]), (-b[1], -b[0]))

    def least(top: float) -> float:
        bottom = b[1] if top >= 0 else b[0]
        return _result(operator.truediv, top, bottom)[0] if bottom else -math.inf

    return least(a[0]), -least(-a[1])


def raised(a: Ends, exponent: int) -> Ends:
    """To a whole power above zero, by squaring."""
    if exponent == 1:
        return a
    size = max(a[0], -a[1], 0.0), max(-a[0], a[1])
    even = raised(times(size, size), exponent // 2)
    return times(even, a) if exponent % 2 else even


def _image(node: Node, operands: Sequence[Ends]) -> Ends:
    a, b = operands[0], operands[-1]
    match node.operation:
        case "add":
            return plus(a, b)
        case "subtract":
            return plus(a, (-b[1], -b[0]))
        case "negative":
            return -a[1], -a[0]
        case "multiply":
            return times(a, b)
        case "divide":
            return over(a, b)
        case "min" | "max":
            extreme = min if node.operation == "min" else max
            return extreme(a[0], b[0]), extreme(a[1], b[1])
        case "power" if b == (2, 2):
            return raised(a, 2)
        case "power" if b[0] > 0 and (a == ZERO or (a[1] == 0 and b[1] < math.inf and math.floor(b[1]) < b[0])):
            return ZERO  # a negative base has no power unless the exponent is whole
        case "sqrt" if a[1] == 0:
            return ZERO
        case name if name in _ZERO_AT_ZERO and a == ZERO:
            return ZERO
    with np.errstate(all="ignore"):
        (found,) = enclosed([node], {x: Extended.of(*ends) for x, ends in zip(node.operands, operands, strict=True)})
    return (float(found.lower), float(found.upper)) if found.lower <= found.upper else REALS


def ranges(order: Sequence[Node], given: Mapping[Node, Ends]) -> dict[Node, Ends]:
    """Of nodes that come after their operands. A variable that is not given may have any value."""
    found: dict[Node, Ends] = {}
    for node in order:
        if node in given or not node.operands:
            value = REALS if node.value is None or not math.isfinite(node.value) else (node.value, node.value)
            found[node] = given.get(node, value)
        else:
            found[node] = _image(node, [found[x] for x in node.operands])
    return found
