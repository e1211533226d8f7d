"""Straight-line programs over scalars: what methods build and engines run."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace

from odebound.graph.custom import Custom
from odebound.graph.evaluate import dependents, evaluate, ordered
from odebound.graph.iteration import Iterate
from odebound.graph.monitors import Monitor
from odebound.graph.node import Node, as_node, build, variable
from odebound.graph.scalar import Scalar
from odebound.graph.steps import Staircase


def as_nodes(scalars: Iterable[Scalar], tables: bool = False) -> tuple[Node, ...]:
    """Scalars as plain graphs: each custom operation is replaced by the graph of its value.

    With `tables`, a `Staircase` stays, since engines can look it up; and so does an `Iterate`.
    """
    kept = (str, Staircase, Iterate) if tables else (str,)

    def written_out(operation: str | Custom, *operands: Node) -> Node:
        if isinstance(operation, str) or (tables and isinstance(operation, Iterate)):
            return build(operation, *operands)  # type: ignore[arg-type]
        return as_node(
            operation(*operands) if tables and isinstance(operation, Staircase) else operation.value(*operands)
        )

    nodes = tuple(map(as_node, scalars))
    while not all(isinstance(node.operation, kept) for node in ordered(nodes)):
        leaves = {node: node for node in ordered(nodes) if not node.operands}
        nodes = tuple(evaluate(nodes, leaves, as_node, written_out))
    return nodes


@dataclass(frozen=True, eq=False)
class Kernel:
    """A function from one number per input to one number per output."""

    inputs: tuple[Node, ...]
    outputs: tuple[Node, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "outputs", as_nodes(self.outputs, tables=True))

    @classmethod
    def of(cls, inputs: Iterable[Node], outputs: Iterable[Scalar]) -> "Kernel":
        return cls(tuple(inputs), tuple(outputs))


@dataclass(frozen=True, eq=False)
class Automaton:
    """The discrete part of a system: `registers`, which its rates may read, and which change only at instants.

    An instant comes at each time of the mesh, and where a guard has just fallen below zero. The states and the
    registers then take their `following` values, again and again for as long as `busy` holds.
    """

    registers: tuple[Node, ...]
    initial: tuple[Node, ...]
    following: tuple[Node, ...]  # of the states, and then of the registers
    guards: tuple[Node, ...]  # each guard, and then by how much a step may overshoot it
    busy: Node
    failed: Node  # whether the solution ends at this instant
    most_turns: int  # within one instant

    def mapped(self, change: Callable[[Sequence[Node]], Sequence[Node]]) -> "Automaton":
        """The same, with the graphs changed that may read the time."""
        busy, failed, *rest = change([self.busy, self.failed, *self.following, *self.guards])
        following, guards = tuple(rest[: len(self.following)]), tuple(rest[len(self.following) :])
        return replace(self, following=following, guards=guards, busy=busy, failed=failed)


@dataclass(frozen=True, eq=False)
class System:
    """An initial value problem over scalars, with inputs that are constant in time.

    The rates and the states may jump at given breaks. The graphs see the time of the last break as `clock`.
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
    # The states from a break on, in terms of those just before. At any other clock they must stay as they are.
    jumps: tuple[Node, ...] = ()
    automaton: Automaton | None = None  # in place of `jumps`, and on the native engine alone
    # Each table of the clock is replaced by a variable, to which the engine gives a value for each stretch.
    levels: dict[Node, Node] = field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "initial", as_nodes(self.initial, tables=True))
        object.__setattr__(self, "levels", dict(self.levels))
        for name in ("rates", "resets", "jumps"):
            object.__setattr__(self, name, self._adopted(getattr(self, name)))
        if self.automaton is not None:
            object.__setattr__(self, "automaton", self.automaton.mapped(self._adopted))
        values, widths = (self._adopted(entry[column] for entry in self.monitors) for column in (0, 1))
        distinct = {
            (value, width, entry.reach): Monitor(value, width, entry.reach)
            for value, width, entry in zip(values, widths, self.monitors, strict=True)
            if value.value is None
        }
        object.__setattr__(self, "monitors", tuple(distinct.values()))

    @property
    def held(self) -> tuple[Node, ...]:
        """The variables that are constant between two breaks."""
        return (self.clock, *self.levels.values())

    def _adopted(self, scalars: Iterable[Scalar]) -> tuple[Node, ...]:
        nodes = tuple(map(as_node, scalars))
        for node in ordered(nodes, self.levels):
            if isinstance(node.operation, Staircase) and node.operands[0] is self.clock:
                self.levels[node] = variable("level")
        return self.from_origin(nodes)

    def from_origin(self, scalars: Iterable[Scalar]) -> tuple[Node, ...]:
        """What is affine in time becomes slope * time + offset, so that t - t0 is exact however large t0 is."""
        nodes = as_nodes(scalars, tables=True)
        if self.levels:
            leaves = {node: node for node in ordered(nodes) if not node.operands}
            nodes = tuple(evaluate(nodes, leaves | self.levels, as_node))
        if not self.origin:
            return nodes
        order = ordered(nodes)
        moving = dependents(order, {x for x in order if x.operation == "variable"} - {*self.held, *self.inputs})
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
