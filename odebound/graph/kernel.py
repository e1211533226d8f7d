"""Straight-line programs over scalars: what methods build and engines run."""

from collections.abc import Iterable
from dataclasses import dataclass

from odebound.graph.custom import Custom
from odebound.graph.evaluate import evaluate, ordered
from odebound.graph.monitors import Monitor
from odebound.graph.node import Node, as_node, build
from odebound.graph.scalar import Scalar


def as_nodes(scalars: Iterable[Scalar]) -> tuple[Node, ...]:
    """Scalars as graphs that an engine can run: each custom operation is replaced by the graph of its value."""
    nodes = tuple(map(as_node, scalars))
    while not all(isinstance(node.operation, str) for node in ordered(nodes)):
        leaves = {node: node for node in ordered(nodes) if not node.operands}
        nodes = tuple(evaluate(nodes, leaves, as_node, _written_out))
    return nodes


def _written_out(operation: str | Custom, *operands: Node) -> Node:
    return as_node(operation.value(*operands)) if isinstance(operation, Custom) else build(operation, *operands)


@dataclass(frozen=True, eq=False)
class Kernel:
    """A function from one number per input to one number per output."""

    inputs: tuple[Node, ...]
    outputs: tuple[Node, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "outputs", as_nodes(self.outputs))

    @classmethod
    def of(cls, inputs: Iterable[Node], outputs: Iterable[Scalar]) -> "Kernel":
        return cls(tuple(inputs), tuple(outputs))


@dataclass(frozen=True, eq=False)
class System:
    """An initial value problem over scalars, with inputs that are constant in time.

    The rates may jump at given breaks. They see the time of the last break as `clock`.
    A rate of NaN is a wall: the solution ends where it meets one.
    """

    time: Node
    clock: Node
    states: tuple[Node, ...]
    inputs: tuple[Node, ...]
    initial: tuple[Node, ...]
    rates: tuple[Node, ...]
    # For each state, a state whose size also counts when its relative error is judged.
    references: tuple[int, ...]
    # For each state, a flag: while it is positive, the state is put back to zero. Empty if there are none.
    resets: tuple[Node, ...] = ()
    monitors: tuple[Monitor, ...] = ()  # what each step must resolve

    def __post_init__(self) -> None:
        for name in ("initial", "rates"):
            object.__setattr__(self, name, as_nodes(getattr(self, name)))
        values = as_nodes(entry.value for entry in self.monitors)
        distinct = {
            (value, as_node(width), reach): Monitor(value, width, reach)
            for value, (_, width, reach) in zip(values, self.monitors, strict=True)
            if value.value is None
        }
        object.__setattr__(self, "monitors", tuple(distinct.values()))
