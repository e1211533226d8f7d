"""The Jacobian of the rates, in a form that Taylor models can bound."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from odebound.graph.derivatives import gradient
from odebound.graph.evaluate import evaluate
from odebound.graph.node import Node, as_node, build


def _without_logistic(operation: str, *operands: Node) -> Any:
    """a / (c + exp(u)) as a tanh. Far past a steep switch, the quotient's derivative is infinity over infinity."""
    if operation == "divide" and operands[1].operation == "add":
        level, growth = operands[1].operands
        if level.value is not None and level.value > 0 and growth.operation == "exp":
            exponent = growth.operands[0] - (0.0 if level.value == 1 else np.log(level))
            return operands[0] / level * (0.5 * (1 - np.tanh(0.5 * exponent)))
    return build(operation, *operands)


def slopes(rates: Sequence[Node], states: Sequence[Node], symbols: Sequence[Node]) -> dict[tuple[int, int], Node]:
    """The entries that may differ from zero, by row and column."""
    rewritten = evaluate(rates, {node: node for node in symbols}, as_node, _without_logistic)
    return {
        (row, column): slope
        for row, rate in enumerate(rewritten)
        for column, slope in enumerate(gradient(rate, states))
        if slope.value != 0
    }
