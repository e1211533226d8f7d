"""Graphs as flat lists of plain values, to be stored or sent, and a digest of what they compute."""

import hashlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from odebound.graph.evaluate import ordered
from odebound.graph.node import COMMUTATIVE, Node, as_node, build, variable
from odebound.graph.number import NUMPY


class Listing:
    """An entry is a number, a variable's name, or an operation followed by the positions of its operands."""

    def __init__(self, describe: Callable[[Any], Any]):
        """`describe` gives plain values for a custom operation."""
        self._describe = describe
        self.entries: list[Any] = []
        self._positions: dict[Node, int] = {}

    def add(self, nodes: Iterable[Node]) -> list[int]:
        nodes = list(nodes)
        for node in ordered(nodes, self._positions):
            self._positions[node] = len(self.entries)
            name = node.operation if isinstance(node.operation, str) else self._describe(node.operation)
            operation = [name, *(self._positions[operand] for operand in node.operands)]
            self.entries.append(operation if node.operands else node.name if node.value is None else node.value)
        return [self._positions[node] for node in nodes]


def rebuilt(entries: Sequence[Any], custom: Callable[[Any], Any]) -> list[Node]:
    nodes: list[Node] = []
    for entry in entries:
        if not isinstance(entry, list):
            nodes.append(variable(entry) if isinstance(entry, str) else as_node(entry))
        elif not isinstance(entry[0], str) or entry[0] in NUMPY:
            operation = entry[0] if isinstance(entry[0], str) else custom(entry[0])
            nodes.append(build(operation, *(nodes[position] for position in entry[1:])))
        else:
            raise ValueError(f"there is no operation {entry[0]!r}")
    return nodes


def digests(entries: Sequence[Any]) -> list[str]:
    """Equal for equal expressions, in whatever order their parts were built."""
    found: list[str] = []
    for entry in entries:
        if isinstance(entry, list):
            operands = [found[position] for position in entry[1:]]
            entry = [entry[0], *(sorted(operands) if str(entry[0]) in COMMUTATIVE else operands)]
        found.append(hashlib.sha256(ascii(entry).encode()).hexdigest())
    return found
