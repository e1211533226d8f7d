"""Walks over the graph. None of them recurses, so depth is no limit."""

from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from odebound import deadline
from odebound.errors import TracingError
from odebound.graph.node import Node
from odebound.graph.number import Number, operate


def ordered(outputs: Iterable[Node], known: Container[Node] = ()) -> list[Node]:
    """The nodes that the outputs need, operands first, without going into the known ones."""
    deadline.check()
    order: list[Node] = []
    entered: set[Node] = set()
    stack = [(node, False) for node in reversed(list(outputs))]
    while stack:
        node, ready = stack.pop()
        if ready:
            order.append(node)
        elif node not in entered and node not in known:
            entered.add(node)
            stack.append((node, True))
            stack.extend([(operand, False) for operand in reversed(node.operands)])
    return order


def dependents(order: Sequence[Node], sources: Iterable[Node]) -> set[Node]:
    """The sources, and the nodes of an ordered list that depend on them."""
    found = set(sources)
    for node in order:
        if not found.isdisjoint(node.operands):
            found.add(node)
    return found


def invariant_parts(outputs: Sequence[Node], sources: Iterable[Node]) -> list[Node]:
    """The largest subgraphs that do not depend on the sources, which a loop over those need compute only once."""
    varying = dependents(order := ordered(outputs), sources)
    used = [*outputs, *(operand for node in order if node in varying for operand in node.operands)]
    return list(dict.fromkeys(node for node in used if node not in varying and node.value is None))


def evaluate_all(
    outputs: Iterable[Node],
    bindings: Mapping[Node, Any],
    constant: Callable[[float], Any] | None = None,
    apply: Callable[..., Any] = operate,
) -> dict[Node, Any]:
    """The value of every node that the outputs need, in the arithmetic of the bindings.

    Operations on constants alone are computed in the arithmetic that `constant` lifts them to. By default
    that is the richest among the bindings, so that intervals enclose `1 / 3` and substitution keeps it exact.
    """
    values = dict(bindings)
    if constant is None:
        numbers = [x for x in values.values() if isinstance(x, Number)]
        constant = max(numbers, key=lambda x: x.rank).constant if numbers else np.float64
    with np.errstate(all="ignore"):
        for node in ordered(outputs, values):
            if node.value is not None:
                values[node] = constant(node.value)
            elif node.operands:
                deadline.check()
                values[node] = apply(node.operation, *[values[operand] for operand in node.operands])
            else:
                raise TracingError(f"the traced value {node.name!r} belongs to another model; do not keep one.")
    return values


def evaluate(
    outputs: Sequence[Node],
    bindings: Mapping[Node, Any],
    constant: Callable[[float], Any] | None = None,
    apply: Callable[..., Any] = operate,
) -> list[Any]:
    """The values of the outputs. With nodes as bindings, this substitutes."""
    values = evaluate_all(outputs, bindings, constant, apply)
    return [values[node] for node in outputs]
