"""Walks over the graph. None of them recurses, so depth is no limit."""

from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from odebound import deadline
from odebound.errors import DomainError, TracingError
from odebound.graph.node import Node
from odebound.graph.number import Number, operate
from odebound.graph.reach import Fault, reaching, truth_from, with_faults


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
    order = ordered(outputs := list(outputs), values)
    faults: dict[Node, list[Fault]] = {}
    conditions: dict[Node, Node] = {}
    with np.errstate(all="ignore"):
        for node in order:
            if node.value is not None:
                values[node] = constant(node.value)
            elif node.operands:
                deadline.check()
                operands = [values[operand] for operand in node.operands]
                try:
                    values[node] = apply(node.operation, *operands)
                except DomainError:
                    if node not in (conditions := conditions or reaching(order, outputs)):
                        raise
                    values[node], faults[node] = with_faults(apply, node.operation, *operands)
            else:
                raise TracingError(f"the traced value {node.name!r} belongs to another model; do not keep one.")
    for node, found in faults.items():
        certain = truth_from(conditions[node], values)[0]
        for where, message in found:
            if not isinstance(certain, Node) and np.any(np.logical_and(where, certain)):
                raise DomainError(message)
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


def is_finite(nodes: Sequence[Node]) -> bool:
    """Whether all their constants are."""
    return all(x.value is None or np.isfinite(x.value) for x in ordered(nodes))
