"""Straight-line programs over scalars: what methods build and engines run."""

from collections.abc import Iterable
from dataclasses import dataclass

from odebound.graph.custom import Custom
from odebound.graph.evaluate import dependents, evaluate, ordered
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
    origin: float = 0.0  # the graphs are rewritten so that `time` counts from here

    def __post_init__(self) -> None:
        object.__setattr__(self, "initial", as_nodes(self.initial))
        for name in ("rates", "resets"):
            object.__setattr__(self, name, self.from_origin(getattr(self, name)))
        values, widths = (self.from_origin(entry[column] for entry in self.monitors) for column in (0, 1))
        distinct = {
            (value, width, entry.reach): Monitor(value, width, entry.reach)
            for value, width, entry in zip(values, widths, self.monitors, strict=True)
            if value.value is None
        }
        object.__setattr__(self, "monitors", tuple(distinct.values()))

    def from_origin(self, scalars: Iterable[Scalar]) -> tuple[Node, ...]:
        """What is affine in time becomes slope * time + offset, so that t - t0 is exact however large t0 is."""
        nodes = as_nodes(scalars)
        if not self.origin:
            return nodes
        order = ordered(nodes)
        moving = dependents(order, {x for x in order if x.operation == "variable"} - {self.clock, *self.inputs})
        lines: dict[Node, list[Node]] = {self.time: [as_node(1.0), as_node(self.origin)]}
        values: dict[Node, Node] = {}
        for node in order:
            parts = [lines.get(x) if x in moving else [as_node(0.0), x] for x in node.operands]
            if node in moving and parts and all(parts):
                steady = [x not in moving for x in node.operands]
                if node.operation in ("add", "subtract", "negative"):
                    lines[node] = [build(node.operation, *column) for column in zip(*filter(None, parts), strict=True)]
                elif node.operation == "multiply" and steady[0]:
                    lines[node] = [node.operands[0] * x for x in lines[node.operands[1]]]
                elif node.operation in ("multiply", "divide") and steady[1]:
                    lines[node] = [build(node.operation, x, node.operands[1]) for x in lines[node.operands[0]]]
            if node in lines:
                values[node] = lines[node][0] * self.time + lines[node][1]
            else:
                values[node] = build(node.operation, *(values[x] for x in node.operands)) if node.operands else node
        return tuple(values[node] for node in nodes)
