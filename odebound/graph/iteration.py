"""A loop in a graph. Engines run it for as long as it goes on, but for CasADi it is unrolled."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from odebound.graph.custom import Custom
from odebound.graph.elementary import Elementary, Shape
from odebound.graph.evaluate import evaluate, ordered
from odebound.graph.node import Node, as_node, build
from odebound.graph.number import Number, operate
from odebound.graph.scalar import Scalar

MOST_TURNS, _UNROLLED_TURNS = 400, 32


@dataclass(frozen=True, eq=False)
class Iteration:
    """The `states` begin as `first` and take their `following` values, which must stay put once `going` is false.

    All graphs are plain: they hold no custom operation, and read only the states and the `arguments`.
    """

    arguments: tuple[Node, ...]
    states: tuple[Node, ...]
    first: tuple[Node, ...]
    following: tuple[Node, ...]
    going: Node
    results: tuple[Node, ...]

    @cached_property
    def operations(self) -> list["Iterate"]:
        return [Iterate(self, index) for index in range(len(self.results))]

    def __call__(self, values: Sequence[Scalar]) -> list[Scalar]:
        if any(isinstance(x, Node) for x in values):
            return [operate(operation, *values) for operation in self.operations]
        return self.computed(values)

    def computed(self, values: Sequence[Scalar]) -> list[Scalar]:
        """On numbers; or on nodes, unrolled."""
        traced, given = any(isinstance(x, Number) for x in values), dict(zip(self.arguments, values, strict=True))
        constant = as_node if traced else np.float64
        now = dict(zip(self.states, evaluate(self.first, given, constant), strict=True))
        for _ in range(_UNROLLED_TURNS if traced else MOST_TURNS):
            now = dict(zip(self.states, evaluate(self.following, given | now, constant), strict=True))
            if not traced and not np.any(evaluate([self.going], given | now)[0]):
                break
        return evaluate(self.results, given | now, constant)


class Iterate(Custom):
    """One result of an iteration. It occurs in kernels alone."""

    name = "an iteration"
    entry = Elementary(name, np.positive, np.ones_like, Shape.BRANCHES)

    def __init__(self, iteration: Iteration, index: int):
        self.iteration, self.index = iteration, index

    def value(self, *operands: Any) -> Any:
        return self.iteration.computed(operands)[self.index]


def unrolled(nodes: Sequence[Node]) -> Sequence[Node]:
    order = ordered(nodes)
    if not any(isinstance(node.operation, Iterate) for node in order):
        return nodes
    values, loops = dict[Node, Node](), dict[tuple[object, ...], list[Scalar]]()
    for node in order:
        operands = [values[operand] for operand in node.operands]
        if isinstance(operation := node.operation, Iterate):
            if (key := (operation.iteration, *(x.serial for x in operands))) not in loops:
                loops[key] = operation.iteration.computed(operands)
            values[node] = loops[key][operation.index]
        else:
            values[node] = build(operation, *operands) if operands else node
    return [values[node] for node in nodes]
