"""The places in a graph where an operation can be undefined."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from odebound.arithmetic.interval import Interval, NearestInterval
from odebound.arithmetic.mccormick import McCormick
from odebound.graph.custom import Custom
from odebound.graph.elementary import ELEMENTARY, REALS, Elementary, Shape, power
from odebound.graph.evaluate import evaluate, ordered
from odebound.graph.node import Node
from odebound.graph.reach import reaching, truth_from
from odebound.graph.scalar import Condition, Scalar, both, clamp, either, less, less_equal, negation


@dataclass(frozen=True, eq=False)
class Restriction:
    """An operand that must stay in a function's domain; without a function, away from zero."""

    name: str
    node: Node
    operand: Node
    function: Elementary | None
    exponent: Node | None = None  # of a power whose domain depends on it
    reached: Node | None = None  # the condition under which the value is used, if it is not always

    @property
    def needs(self) -> list[Node]:
        """The nodes whose values the tests below read."""
        return [node for node in (self.operand, self.exponent, self.reached) if node is not None]

    def _is_reached(self, values: Mapping[Node, Any]) -> tuple[Condition, Condition]:
        """For certain, and possibly."""
        return (True, True) if self.reached is None else truth_from(self.reached, values)

    @staticmethod
    def _range(value: Any) -> Interval:
        return value.interval if isinstance(value, McCormick) else NearestInterval.lift(value)

    def may_fail(self, values: Mapping[Node, Any], slack: Scalar = 0.0) -> Condition:
        """Whether the operand may reach a pole, or pass an edge of the domain by more than the slack."""
        x = self._range(values[self.operand])
        if self.reached is not None and (limits := _limits(self.operand, self.reached)) != REALS:
            x = x.of(clamp(x.lower, *limits), clamp(x.upper, *limits))
        return both(self._is_reached(values)[1], self._may_leave(x, values, slack))

    def _may_leave(self, x: Interval, values: Mapping[Node, Any], slack: Scalar) -> Condition:
        if self.function is None:
            return both(less_equal(x.lower, 0), less_equal(0, x.upper))
        if self.function.shape is Shape.BRANCHES:
            return x.holds_tangent_pole()
        low, high = self.function.domain
        below = less_equal(x.lower, low) if self.function.pole_at_edge else less(x.lower + slack, low)
        if self.exponent is not None:
            return either(below, both(less_equal(x.lower, 0), less(self._range(values[self.exponent]).lower, 0)))
        return either(below, less(high, x.upper - slack) if high < np.inf else False)

    def fails_on_box(self, values: Mapping[Node, Any]) -> Condition:
        """Whether the operation is undefined on the operand's whole range, and its value is certainly used."""
        return both(self._is_reached(values)[0], self._misses(self._range(values[self.operand]), values))

    def _misses(self, x: Interval, values: Mapping[Node, Any]) -> Condition:
        if self.function is None:
            return both(less_equal(0, x.lower), less_equal(x.upper, 0))
        if self.exponent is not None:
            return x.misses_power_domain(self._range(values[self.exponent]))
        return x.misses_domain(self.function)

    def fails_at_point(self, values: Mapping[Node, Any]) -> Condition:
        """Whether the operand's relaxations lie outside the domain. What follows from them is then not convex."""
        value = values[self.operand]
        if self.function is None or not isinstance(value, McCormick):
            return False
        whole = self.exponent is not None and self._range(values[self.exponent]).holds_whole_number()
        return both(self._is_reached(values)[0], both(value.misses_domain(self.function), negation(whole)))


def restrictions(outputs: Iterable[Node]) -> list[Restriction]:
    """Every restricted operand that the outputs need, innermost first."""
    found, order = [], ordered(outputs := list(outputs))
    for node in order:
        if node.total:
            continue
        if isinstance(node.operation, Custom):
            if (entry := node.operation.entry).domain != REALS:
                found.append(Restriction(entry.name, node, node.operands[0], entry))
        elif node.operation == "divide" and not node.operands[1].value:
            found.append(Restriction("a division", node, node.operands[1], None))
        elif node.operation == "power":
            base, exponent = node.operands
            value = _fixed_value(exponent)
            if base.value is not None and base.value > 0:
                continue
            if value is None:
                found.append(Restriction("a power", node, base, power(0.5), exponent))
            elif not value.is_integer():
                computed = exponent if exponent.value is None else None
                found.append(Restriction(power(value).name, node, base, power(value), computed))
            elif value < 0:
                found.append(Restriction(power(value).name, node, base, None))
        elif node.operation in ELEMENTARY and not ELEMENTARY[node.operation].total:
            found.append(Restriction(node.operation, node, node.operands[0], ELEMENTARY[node.operation]))
    conditions = reaching(order, outputs)
    return [replace(entry, reached=conditions[entry.node]) if entry.node in conditions else entry for entry in found]


def _limits(x: Node, condition: Node) -> tuple[float, float]:
    """The range to which a condition plainly confines x, as h > 0 does in where(h > 0, sqrt(h), 0)."""
    (low, high), stack, seen = REALS, [(condition, True)], set()
    while stack:
        if (entry := stack.pop()) in seen:
            continue
        seen.add(entry)
        node, holds = entry
        if node.operation in ("not", "and" if holds else "or"):
            stack += [(part, holds != (node.operation == "not")) for part in node.operands]
        elif node.operation in ("less", "less_equal"):
            small, large = node.operands if holds else node.operands[::-1]
            if large is x and small.value is not None:
                low = max(low, small.value)
            elif small is x and large.value is not None:
                high = min(high, large.value)
            elif x.operation == "subtract" and x.operands[0] is large and x.operands[1] is small:
                low = max(low, 0.0)
    return low, high


def _fixed_value(node: Node) -> float | None:
    if any(part.operation == "variable" for part in ordered([node])):
        return None
    return float(evaluate([node], {})[0])
