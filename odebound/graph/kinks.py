"""Choices that do not jump, written with min, max and abs. Every method covers a kink, and few cover a crossing."""

import math

from odebound.graph.evaluate import evaluate, ordered
from odebound.graph.knowledge import Knowledge
from odebound.graph.node import Node, as_node, build
from odebound.graph.number import operate
from odebound.graph.steps import COMPARISONS, is_timed, settled


def chosen(condition: Node, a: Node, b: Node) -> Node:
    """`a` where the condition holds and `b` elsewhere. A choice by the time stays one: a known time costs nothing."""
    if condition.operation == "not":
        return chosen(condition.operands[0], b, a)
    if is_timed(condition):
        decided = Knowledge().decides(condition)
        return build("select", condition if decided is None else float(decided), a, b)
    for rule in (clipped, joined):
        if (found := rule(condition, a, b)) is not None:
            return found
    return build("select", condition, a, b)


def _sides(condition: Node) -> list[tuple[Node, Node, Node, Node]]:
    """Each operand that varies, the other one, and the first as cut off to where the condition holds and fails."""
    if condition.operation not in COMPARISONS:
        return []
    small, large = condition.operands
    least, greatest = build("min", small, large), build("max", small, large)
    return [x for x in ((small, large, least, greatest), (large, small, greatest, least)) if x[0].value is None]


def clipped(condition: Node, a: Node, b: Node) -> Node | None:
    """If one branch is the other with an operand held at the edge, as after `if x < 0: x = 0`, or its mirror image."""
    sides = _sides(condition)
    if sides:
        small, large = condition.operands
        if a is large - small and (b is -a or b is small - large):
            return as_node(abs(b if large.value == 0 else a))
        if a is small - large and (b is -a or b is large - small):
            return as_node(-abs(b if small.value == 0 else a))
    for x, edge, inside, outside in sides:
        for moving, held, cut in ((a, b, inside), (b, a, outside)):
            if x in set(ordered([moving])) and _in_doubles(settled([moving], {x: edge})[0]) is _in_doubles(held):
                return settled([moving], {x: cut})[0]
    return None


def joined(condition: Node, a: Node, b: Node) -> Node | None:
    """If the branches meet at the edge, each is held there while the other moves."""
    for x, edge, inside, outside in _sides(condition):
        first, second = settled([a, b], {x: edge})
        if first is second and first.total:
            return as_node(settled([a], {x: inside})[0] + (settled([b], {x: outside})[0] - first))
    return None


def _in_doubles(node: Node) -> Node:
    """With operations on constants carried out, as Python has done in a branch where the operand is a number."""

    def apply(operation: str, *operands: Node) -> Node:
        values = [x.value for x in operands]
        if None not in values and math.isfinite(value := float(operate(operation, *values))):
            return as_node(value)
        return build(operation, *operands)

    found: Node = evaluate([node], {x: x for x in ordered([node]) if not x.operands}, as_node, apply)[0]
    return found
