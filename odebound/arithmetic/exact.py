"""Values at a point in exact fractions, for the rare case in which rounding alone hides a sign."""

import math
import operator
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

from odebound.graph.custom import Custom
from odebound.graph.elementary import ELEMENTARY
from odebound.graph.evaluate import evaluate
from odebound.graph.node import Node

_RATIONAL: dict[str, Any] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "negative": operator.neg,
    "abs": abs,
    "min": min,
    "max": max,
    "floor": math.floor,
    "less": operator.lt,
    "less_equal": operator.le,
    "and": min,
    "or": max,
    "not": operator.not_,
}
_LARGEST_POWER, _MOST_BITS = 64, 100_000
_WHOLE_AT_ONE = ("log", "log10", "sqrt", "acos")  # the other elementary functions are whole at zero


def bits(x: Fraction) -> int:
    """The length of a fraction. It doubles with each squaring, so whatever computes on a graph must limit it."""
    return x.numerator.bit_length() + x.denominator.bit_length()


def _apply(operation: str | Custom, *operands: Fraction | None) -> Fraction | None:
    a, b = operands[0], operands[-1]
    if operation == "select":
        return None if a is None else operands[1 if a else 2]
    if (operation == "multiply" and 0 in operands) or (operation == "divide" and a == 0):
        return Fraction(0)
    if isinstance(operation, Custom):  # its entry gives its domain, and not its values
        return None
    if a is None or b is None or max(bits(a), bits(b)) > _MOST_BITS:
        return None
    if operation in _RATIONAL:
        return Fraction(_RATIONAL[operation](*operands))
    if operation == "divide":
        return a / b if b else None
    if operation == "power":
        if b.denominator == 1 and abs(b) <= _LARGEST_POWER and abs(b) * bits(a) <= _MOST_BITS and (a or b >= 0):
            return a ** int(b)
        return a if a in (0, 1) and b > 0 else None
    known = a == (operation in _WHOLE_AT_ONE) or (operation == "sqrt" and a == 0)
    value = float(ELEMENTARY[operation].value(float(a))) if known else 0.5
    return Fraction(value) if value in (0, 1) else None


def exact_value(expression: Node, point: Mapping[Node, float]) -> Fraction | None:
    """The value of an expression that is defined at the point, or none if it is not known to be a fraction."""
    values = {node: Fraction(value) for node, value in point.items()}
    found: Fraction | None = evaluate([expression], values, Fraction, _apply)[0]
    return found
