"""HC4 (Benhamou and others, 1999): from a range for an expression, back through its graph to its variables.

The result is a graph to be read in intervals. It keeps every point at which the expression is defined and in range.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from odebound.arithmetic.interval import Interval
from odebound.arithmetic.sets import (
    EVERYTHING,
    at_most,
    chosen,
    holds_zero,
    intersection,
    meet,
    midpoint,
    set_operation,
    union,
)
from odebound.graph.elementary import ELEMENTARY
from odebound.graph.evaluate import dependents, ordered
from odebound.graph.node import Node, as_node
from odebound.graph.reach import LOGIC
from odebound.graph.scalar import both
from odebound.graph.steps import is_step

_INVERSES: dict[str, Callable[[Node], Any]] = {
    "negative": np.negative,
    "exp": np.log,
    "log": np.exp,
    "log10": lambda value: np.exp(value * np.log(as_node(10.0))),
    "sqrt": np.square,
    "asin": np.sin,
    "acos": np.cos,
}


@set_operation
def _unless_both_vanish(quotient: Interval, product: Interval, factor: Interval) -> Interval:
    return chosen(both(holds_zero(product), holds_zero(factor)), EVERYTHING, quotient)


@set_operation
def _with_size(x: Interval, size: Interval) -> Interval:
    return union(intersection(x, size), intersection(x, -size))


def other_factor(product: Node, factor: Node) -> Node:
    """Every x for which x * factor may be the product. Zero times anything is zero."""
    return _unless_both_vanish(product / factor, product, factor)


def _base(x: Node, value: Node, exponent: float) -> Node:
    if exponent < 0:
        value, exponent = 1 / value, -exponent

    def root(size: Any) -> Any:
        return np.sqrt(size) if exponent == 2 else np.maximum(size, 0.0) ** (1 / as_node(exponent))

    if exponent % 2 == 0:
        return _with_size(x, root(value))
    return meet(x, root(value) - root(-value) if exponent % 2 == 1 else root(value))


def _operand(node: Node, index: int, value: Node, x: Node, other: Node) -> Node:
    """What is left of the operand x, given the node's value and the other operand."""
    if is_step(node) or node.operation in ("select", *LOGIC):
        return x
    match node.operation:
        case "add":
            return meet(x, value - other)
        case "subtract":
            return meet(x, other - value if index else value + other)
        case "multiply":
            return meet(x, value / other if other.value else other_factor(value, other))
        case "divide":
            return meet(x, other_factor(other, value) if index else value * other)
        case "max":
            return at_most(x, value)
        case "min":
            return as_node(-at_most(-x, -value))
        case "abs":
            return _with_size(x, value)
        case "power":
            return _base(x, value, other.value) if other.value and not index else x
    if node.operation in _INVERSES:
        return meet(x, _INVERSES[node.operation](value))
    function = ELEMENTARY[node.operation]
    if not function.total:
        return x
    centre = midpoint(x)  # with no inverse at hand, a step of Newton's method
    return meet(x, centre + other_factor(value - function.value(centre), function.derivative(x)))


def projected(expression: Node, value: Node, variables: Sequence[Node]) -> list[Node]:
    """The variables, narrowed to where the expression lies in `value`, a part of its enclosure."""
    order = ordered([expression], set(variables))
    moving, narrowed = dependents(order, variables), {expression: value}
    for node in reversed(order):
        if narrowed.get(node, node) is node:
            continue
        for index, operand in enumerate(node.operands):
            if operand in moving:
                x, other = (narrowed.get(part, part) for part in (operand, node.operands[index - 1]))
                narrowed[operand] = _operand(node, index, narrowed[node], x, other)
    return [narrowed.get(node, node) for node in variables]
