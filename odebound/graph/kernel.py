"""Straight-line programs over scalars: what methods build and engines run."""

from collections.abc import Iterable
from dataclasses import dataclass

from odebound.graph.node import Node, as_node
from odebound.graph.scalar import Scalar


def as_nodes(scalars: Iterable[Scalar]) -> tuple[Node, ...]:
    return tuple(map(as_node, scalars))


@dataclass(frozen=True, eq=False)
class Kernel:
    """A function from one number per input to one number per output."""

    inputs: tuple[Node, ...]
    outputs: tuple[Node, ...]

    @classmethod
    def of(cls, inputs: Iterable[Node], outputs: Iterable[Scalar]) -> "Kernel":
        return cls(tuple(inputs), as_nodes(outputs))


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
