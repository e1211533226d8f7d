"""Interval arithmetic on batches, in which an operand outside its domain gives no bound and no error."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from odebound.arithmetic.interval import Interval
from odebound.arithmetic.sets import RULES
from odebound.graph.evaluate import evaluate
from odebound.graph.node import Node
from odebound.graph.number import operate
from odebound.graph.scalar import Condition


class Extended(Interval):
    """An interval in a batch, where one box outside a domain must not stop the others."""

    __slots__ = ()

    def _require_somewhere(self, name: str, nowhere: Condition) -> None:
        return

    def within(self, other: Interval) -> "Extended":
        """The intersection. Two enclosures miss each other only where nothing is defined; the first then stays."""
        lower, upper = np.fmax(self.lower, other.lower), np.fmin(self.upper, other.upper)
        return self.of(lower, upper).where(lower <= upper, self)

    def where(self, condition: Condition, other: Any) -> "Extended":
        other = self.lift(other)
        return self.of(np.where(condition, self.lower, other.lower), np.where(condition, self.upper, other.upper))


EVERYTHING, ONE = Extended.of(-np.inf, np.inf), Extended.lift(1.0)


def enclosed(outputs: Sequence[Node], values: Mapping[Node, Extended]) -> list[Extended]:
    def apply(operation: str, *operands: Extended) -> Extended:
        return Extended.lift(RULES[operation](*operands) if operation in RULES else operate(operation, *operands))

    return evaluate(outputs, values, Extended.lift, apply)
