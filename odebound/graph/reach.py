"""The conditions under which the value of a node is used. A branch that is not chosen may be undefined."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextvars import ContextVar
from typing import Any

from odebound.errors import DomainError
from odebound.graph.node import Node, as_node, build
from odebound.graph.scalar import Condition, both, either, negation

LOGIC = ("and", "or", "not")
Fault = tuple[Condition, str]  # the entries of a batch for which an operation is undefined, and the message
_postponed: ContextVar[list[Fault] | None] = ContextVar("postponed", default=None)


def reaching(order: Sequence[Node], outputs: Iterable[Node]) -> dict[Node, Node]:
    """The condition for each node that can be undefined and is used only in some branches."""
    if not any(node.operation == "select" and not node.total for node in order):
        return {}
    found = dict.fromkeys(outputs, as_node(1.0))
    for node in reversed(order):
        for index, operand in enumerate(node.operands):
            if not operand.total:
                here = found[node]
                if node.operation == "select" and index:
                    here = build("and", here, node.operands[0] if index == 1 else build("not", node.operands[0]))
                found[operand] = build("or", found[operand], here) if operand in found else here
    return {node: condition for node, condition in found.items() if condition.value != 1}


def truth(condition: Any) -> tuple[Condition, Condition]:
    """Whether a condition of any arithmetic holds for certain, and whether it may hold."""
    return condition.truth() if hasattr(condition, "truth") else (condition, condition)


def joined_truth(operation: str, *truths: tuple[Condition, Condition]) -> tuple[Condition, Condition]:
    if operation == "not":
        return negation(truths[0][1]), negation(truths[0][0])
    join = both if operation == "and" else either
    return join(truths[0][0], truths[1][0]), join(truths[0][1], truths[1][1])


def truth_from(condition: Node, values: Mapping[Node, Any]) -> tuple[Condition, Condition]:
    """The truth of a condition, given values of its parts. A part without a value is undecided."""
    found: dict[Node, tuple[Condition, Condition]] = {}
    stack = [condition]
    while stack:
        node = stack[-1]
        if node in values or node.operation not in LOGIC:
            found[stack.pop()] = truth(values[node]) if node in values else (False, True)
        elif missing := [operand for operand in node.operands if operand not in found]:
            stack += missing
        else:
            found[stack.pop()] = joined_truth(node.operation, *(found[operand] for operand in node.operands))
    return found[condition]


def report_undefined(where: Condition, message: str) -> None:
    """Raise `DomainError`, unless it is not yet known whether the value is used."""
    if (faults := _postponed.get()) is None:
        raise DomainError(message)
    faults.append((where, message))


def with_faults(compute: Callable[..., Any], *arguments: Any) -> tuple[Any, list[Fault]]:
    """A value, with the faults that would have been raised on the way."""
    faults: list[Fault] = []
    token = _postponed.set(faults)
    try:
        return compute(*arguments), faults
    finally:
        _postponed.reset(token)
