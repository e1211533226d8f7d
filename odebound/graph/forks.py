"""The tree of a function's branches, and expressions that pick a value for each of its leaves."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from odebound.graph.knowledge import Knowledge
from odebound.graph.node import Node, as_node, build
from odebound.graph.steps import COMPARISONS, Staircase

_FEW = 4  # so many leaves stay plain choices


@dataclass(eq=False)
class Branch:
    """It ends in a result, or in a question: a comparison, or a node that is a whole number."""

    knowledge: Knowledge
    answer: int = 0
    parent: "Branch | None" = None
    question: Node | None = None
    timed: bool = False  # whether the question is one of the time alone
    branches: list["Branch"] = field(default_factory=list)
    result: Any = None


class Choice:
    """A fork together with the forks of the time that follow one of the time. A leaf without a value is never taken."""

    def __init__(self, root: Branch):
        self.root, self.forks = root, [root]
        self.leaves: list[Branch] = []
        for fork in self.forks:
            for branch in fork.branches:
                (self.forks if root.timed and branch.timed else self.leaves).append(branch)
        assert root.question is not None
        self.condition = root.question if not root.timed and root.question.operation in COMPARISONS else None
        self._stairs = self._as_stairs() if len(self.leaves) > _FEW else None

    def _as_stairs(self) -> tuple[Node, dict[Branch, float]] | None:
        """If all questions ask whether one node has reached a number: that node, and where each branch starts."""
        starts, operands = {self.root: -math.inf}, set()
        for fork in self.forks:
            question: Any = fork.question
            if question.operation not in COMPARISONS:
                operands.add(question)
                starts |= {x: float(x.answer) for x in fork.branches}
                continue
            reached = question.operation == "less_equal"
            edge, operand = question.operands[:: 1 if reached else -1]
            if edge.value is None:
                return None
            operands.add(operand)
            starts |= {x: edge.value if x.answer == reached else starts[fork] for x in fork.branches}
        return (operands.pop(), starts) if len(operands) == 1 else None

    def picked(self, values: Mapping[Branch, Node]) -> Node:
        if self._stairs and all(x.value is not None for x in values.values()):
            operand, starts = self._stairs
            edges, levels = zip(*sorted((starts[leaf], x.value) for leaf, x in values.items()), strict=True)
            return as_node(Staircase.of(edges[1:], levels)(operand))
        return as_node(self.folded(values, lambda *operands: build("select", *operands)))

    def folded(self, values: Mapping[Branch, Any], choose: Callable[[Node, Any, Any], Any]) -> Any:
        """`choose` takes a comparison, and the values where it holds and where it does not."""
        found = dict(values)
        for fork in reversed(self.forks):
            if taken := [branch for branch in fork.branches if branch in found]:
                found[fork] = _halved(fork.question, taken, found, choose)
        return found[self.root]


def _halved(question: Any, taken: Sequence[Branch], values: Mapping[Branch, Any], choose: Callable[..., Any]) -> Any:
    if len(taken) == 1:
        return values[taken[0]]
    middle = len(taken) // 2
    first, second = (_halved(question, part, values, choose) for part in (taken[:middle], taken[middle:]))
    condition = question if question.operation in COMPARISONS else build("less", question, taken[middle].answer)
    return choose(condition, first, second)
