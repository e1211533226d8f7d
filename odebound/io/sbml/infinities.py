"""Models state a limit that is never reached as infinity. What follows from that needs no infinite number."""

import math

from odebound.graph.evaluate import evaluate, ordered
from odebound.graph.node import Node, as_node, build
from odebound.graph.steps import COMPARISONS, settled


def _is_infinite(node: Node) -> bool:
    return node.value is not None and math.isinf(node.value)


def _limit(node: Node) -> Node | None:
    """Of an operation with an infinite operand, if all values of the others give the same."""
    others = [x for x in node.operands if not _is_infinite(x)]
    if all(x.value is not None for x in others):
        value = float(evaluate([node], {})[0])
        return as_node(value) if abs(value) in (0, 1, math.inf) else None
    if not all(x.total for x in others):
        return None
    if node.operation in (*COMPARISONS, "add", "subtract"):
        return _limit_of(node.operation, [x if _is_infinite(x) else as_node(0.0) for x in node.operands])
    return as_node(0.0) if node.operation == "divide" and _is_infinite(node.operands[1]) else None


def _limit_of(operation: str, operands: list[Node]) -> Node:
    return as_node(evaluate([build(operation, *operands)], {})[0])


def without_infinities(node: Node) -> Node:
    """As far as that goes."""
    while limits := {
        x: limit for x in ordered([node]) if any(map(_is_infinite, x.operands)) and (limit := _limit(x)) is not None
    }:
        (node,) = settled([node], limits)
    return node
