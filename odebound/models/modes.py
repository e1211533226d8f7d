"""States that take exact values, so that conditions on them are decided: modes, counters and chosen levels."""

from collections.abc import Mapping, Sequence

from odebound.graph.evaluate import ordered
from odebound.graph.node import Node
from odebound.graph.steps import Staircase

_WHOLE = ("add", "subtract", "multiply")
_PICKING = ("negative", "abs", "min", "max", "select")


def modes(
    states: Sequence[Node], initial: Sequence[Node], rates: Sequence[Node], resets: Sequence[Mapping[int, Node]]
) -> list[int]:
    """The states without a rate that are only ever given constants, or whole numbers computed from each other.

    Without any reset, such a state is a constant.
    """
    assigned = {
        index: [start, *dict.fromkeys(reset[index] for reset in resets if index in reset)]
        for index, (start, rate) in enumerate(zip(initial, rates, strict=True))
        if rate.value == 0 and start.value is not None
    }
    order = ordered(node for nodes in assigned.values() for node in nodes)
    exact, whole = set(assigned), set(assigned)
    while True:
        exact_nodes, whole_nodes = {states[k] for k in exact}, {states[k] for k in whole}
        for node in order:
            operands = node.operands[1:] if node.operation == "select" else node.operands
            if node.value is not None or isinstance(node.operation, Staircase):
                levels = [node.value] if node.value is not None else node.operation.levels  # type: ignore[attr-defined]
                exact_nodes.add(node)
                whole_nodes |= {node} if all(x % 1 == 0 for x in levels) else set()
            elif node.operation in (*_WHOLE, *_PICKING) and whole_nodes.issuperset(operands):
                whole_nodes.add(node)
            elif node.operation in _PICKING and exact_nodes.issuperset(operands):
                exact_nodes.add(node)
            elif node.operation == "floor" and _is_counted(operands[0], whole_nodes):
                whole_nodes.add(node)
            exact_nodes |= {node} & whole_nodes
        kept = {k for k in exact if exact_nodes.issuperset(assigned[k])}
        counted = {k for k in whole & kept if whole_nodes.issuperset(assigned[k])}
        if (kept, counted) == (exact, whole):
            return sorted(exact)
        exact, whole = kept, counted


def _is_counted(node: Node, whole: set[Node]) -> bool:
    """Whether it is a quotient of whole numbers, as in the remainder of a counter."""
    return node in whole or (node.operation == "divide" and whole.issuperset(node.operands))
