"""The Jacobian of the rates, in a form that Taylor models can bound."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from odebound.arithmetic.smoothness import variables_of
from odebound.graph.derivatives import directional, gradient
from odebound.graph.evaluate import evaluate, ordered
from odebound.graph.node import Node, as_node, build


def _without_logistic(operation: str, *operands: Node) -> Any:
    """a / (c + exp(u)) as a tanh. Far past a steep switch, the quotient's derivative is infinity over infinity."""
    if operation == "divide" and operands[1].operation == "add":
        level, growth = operands[1].operands
        if level.value is not None and level.value > 0 and growth.operation == "exp":
            exponent = growth.operands[0] - (0.0 if level.value == 1 else np.log(level))
            return operands[0] / level * (0.5 * (1 - np.tanh(0.5 * exponent)))
    return build(operation, *operands)


def _within_choice(operation: str, *operands: Node) -> Any:
    """A factor goes inside a choice that may be zero, since it may be undefined where zero is chosen."""
    if operation == "multiply":
        for choice, factor in (operands, operands[::-1]):
            if choice.operation == "select" and 0 in (x.value for x in choice.operands[1:]):
                condition, *branches = choice.operands
                scaled = (x if x.value == 0 else _within_choice(operation, x, factor) for x in branches)
                return build("select", condition, *scaled)
    return build(operation, *operands)


def _rewritten(nodes: Sequence[Node], rule: Callable[..., Any]) -> list[Node]:
    return evaluate(nodes, {node: node for node in variables_of(*nodes)}, as_node, rule)


def slopes(rates: Sequence[Node], states: Sequence[Node]) -> dict[tuple[int, int], Node]:
    """The entries that may differ from zero, by row and column."""
    entries = {
        (row, column): slope
        for row, rate in enumerate(_rewritten(rates, _without_logistic))
        for column, slope in enumerate(gradient(rate, states))
        if slope.value != 0
    }
    if not any(node.operation == "select" and not node.total for node in ordered(rates)):
        return entries
    return dict(zip(entries, _rewritten(list(entries.values()), _within_choice), strict=True))


def slopes_along(rates: Sequence[Node], direction: Mapping[Node, Node]) -> list[Node]:
    """The derivatives in a direction. Terms that cancel in that direction do so before anything multiplies them."""
    return directional(_rewritten(rates, _without_logistic), direction)
