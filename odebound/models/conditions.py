"""Conditions as residuals, which are at most zero exactly where the condition holds.

A comparison of continuous values gives their difference, so that a margin shows how much room is left. A comparison of
modes or of the time is either met or not, and is made a choice: it needs no room to be proved.
"""

from collections.abc import Collection

from odebound.arithmetic.smoothness import variables_of
from odebound.graph.derivatives import gradient
from odebound.graph.evaluate import evaluate, ordered
from odebound.graph.node import Node, as_node, build
from odebound.graph.scalar import Scalar, maximum, minimum, select
from odebound.graph.steps import COMPARISONS

_MET, _FAILED = -1.0, 1.0


class Conditions:
    def __init__(self, time: Node | None, modes: Collection[Node]):
        self._time, self._modes = time, set(modes)

    def is_discrete(self, condition: Node) -> bool:
        if condition.operation in ("and", "or", "not"):
            return all(map(self.is_discrete, condition.operands))
        used = variables_of(condition)
        if not used <= {self._time, *self._modes} or self._time is None:
            return not used
        timed = (
            self._time in used and gradient(condition.operands[0] - condition.operands[1], [self._time])[0].value != 0
        )
        return not timed or used == {self._time}

    def reads_mode(self, condition: Node) -> bool:
        return not self._modes.isdisjoint(ordered([condition]))

    def residual(self, condition: Node, negated: bool = False) -> Scalar:
        if self.is_discrete(condition):
            return select(condition, *((_FAILED, _MET) if negated else (_MET, _FAILED)))
        if condition.operation == "not":
            return self.residual(condition.operands[0], not negated)
        a, b = condition.operands
        if condition.operation in COMPARISONS:
            return b - a if negated else a - b
        either = (condition.operation == "or") != negated
        for one, other in ((a, b), (b, a)):
            if self.is_discrete(one):
                holds, rest = build("not", one) if negated else one, self.residual(other, negated)
                return select(holds, _MET, rest) if either else select(holds, rest, _FAILED)
        return (minimum if either else maximum)(self.residual(a, negated), self.residual(b, negated))

    def only_while(self, condition: Node, residual: Node) -> Node:
        """On the edge of a continuous condition, the residual is in force exactly if the condition is true there."""
        idle = _MET if self.is_discrete(condition) else minimum(residual, self.residual(condition, negated=True))
        return as_node(select(condition, residual, idle))


def without_verdicts(residual: Node) -> Node:
    """Zero in the place of the constants that stand for a discrete condition: they say nothing of a residual's size."""

    def apply(operation: str, *operands: Node) -> Node:
        if operation == "select":
            return build(operation, operands[0], *(0.0 if x.value in (_MET, _FAILED) else x for x in operands[1:]))
        return build(operation, *operands)

    found: Node = evaluate([residual], {node: node for node in variables_of(residual)}, as_node, apply)[0]
    return found
