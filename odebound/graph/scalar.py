"""The branch-free scalar operations that arithmetic rules are written in.

A scalar is a float, an array of floats or a node, so one rule both computes and builds kernels.
A condition is a bool, an array of them or a node. Comparisons with NaN are false; min and max keep a NaN.
"""

from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np

from odebound.graph.node import Node
from odebound.graph.number import operate

Scalar: TypeAlias = Any
Condition: TypeAlias = Any


def known_value(x: Scalar) -> float | None:
    """The value of a scalar that is one fixed number."""
    if isinstance(x, Node):
        return x.value
    return float(x) if isinstance(x, float | int) else None


def quiet(x: Scalar) -> Scalar:
    """A scalar that divides by zero and overflows as IEEE 754 says. Python's own numbers raise instead."""
    return np.float64(x) if type(x) in (float, int) else x


def minimum(a: Scalar, b: Scalar) -> Scalar:
    return operate("min", a, b)


def maximum(a: Scalar, b: Scalar) -> Scalar:
    return operate("max", a, b)


def clamp(x: Scalar, low: Scalar, high: Scalar) -> Scalar:
    return minimum(maximum(x, low), high)


def floor(x: Scalar) -> Scalar:
    return operate("floor", x)


def _compare(operation: str, a: Scalar, b: Scalar) -> Condition:
    first, second = known_value(a), known_value(b)
    if first is not None and second is not None:
        return bool(operate(operation, first, second))
    return operate(operation, a, b)


def less(a: Scalar, b: Scalar) -> Condition:
    return _compare("less", a, b)


def less_equal(a: Scalar, b: Scalar) -> Condition:
    return _compare("less_equal", a, b)


def is_finite(x: Scalar) -> Condition:
    return less(abs(x), np.inf)


def finite(x: Scalar) -> Scalar:
    """Zero for what is not finite: for proposals, never for bounds."""
    return select(is_finite(x), x, 0.0)


def _is_decided(condition: Condition) -> bool:
    return isinstance(condition, bool | np.bool_)


def both(a: Condition, b: Condition) -> Condition:
    if _is_decided(a):
        return b if a else False
    return both(b, a) if _is_decided(b) else operate("and", a, b)


def either(a: Condition, b: Condition) -> Condition:
    if _is_decided(a):
        return True if a else b
    return either(b, a) if _is_decided(b) else operate("or", a, b)


def any_of(conditions: Iterable[Condition]) -> Condition:
    result = False
    for condition in conditions:
        result = either(result, condition)
    return result


def negation(condition: Condition) -> Condition:
    return (not condition) if _is_decided(condition) else operate("not", condition)


def select(condition: Condition, a: Any, b: Any) -> Any:
    """`a` where the condition holds and `b` elsewhere, in any arithmetic."""
    if _is_decided(condition):
        return a if condition else b
    if a is b or ((value := known_value(a)) is not None and value == known_value(b)):
        return a
    return operate("select", condition, a, b)


def times(factor: Scalar, x: Scalar) -> Scalar:
    """A product in which a fixed zero stays zero, whatever the other factor."""
    return 0.0 if known_value(x) == 0 or known_value(factor) == 0 else factor * x
