"""Filippov's rates: on a switch that attracts from both sides, the mean of the two rates that keeps to the switch."""

import sys
from collections.abc import Sequence

from odebound.arithmetic.smoothness import substituted, variables_of
from odebound.graph.derivatives import gradient
from odebound.graph.node import Node, as_node, variable
from odebound.graph.scalar import Condition, Scalar, any_of, both, known_value, less, less_equal, select, times
from odebound.models.crossings import Switch

_ROUNDING = 16 * sys.float_info.epsilon
_CANCELLED = 1e-9  # a sum that is no larger a part of its terms counts as zero


class Sliding:
    """A switch can slide if its cell changes the speed of its own operand. It then has a flag, which is 1 or 0.

    The weights of several switches that slide at once solve one linear system. That needs their effects to add up.
    """

    def __init__(self, time: Node, states: Sequence[Node], rates: Sequence[Node], switches: Sequence[Switch]):
        self._in_cells = rates
        self.slopes = {switch: gradient(switch.operand, [time, *states]) for switch in switches}
        self.flags = {x: variable("sliding") for x in switches if x.cell in variables_of(as_node(self.speed(x, rates)))}
        self._lower, self._upper = (
            {switch.cell: switch.cell + half * flag for switch, flag in self.flags.items()} for half in (-0.5, 0.5)
        )
        self._base = substituted(rates, self._lower)
        self._changes = {x: self._change({x.cell: self._upper[x.cell]}) for x in self.flags}
        self._effects = {(a, b): self._along(a, self._changes[b]) for a in self.flags for b in self.flags}
        self._weights = self._solved()
        self.motion = [as_node(self._mean(index)) for index in range(len(rates))]

    def slides(self, switch: Switch) -> Condition:
        return switch in self.flags and less(0.5, self.flags[switch])

    def _along(self, switch: Switch, direction: Sequence[Scalar]) -> Scalar:
        return sum(map(times, self.slopes[switch][1:], direction), 0.0)

    def speed(self, switch: Switch, rates: Sequence[Scalar]) -> Scalar:
        """Of its operand."""
        return self.slopes[switch][0] + self._along(switch, rates)

    def _change(self, cells: dict[Node, Node]) -> list[Scalar]:
        changed = substituted(self._in_cells, self._lower | cells)
        return [0.0 if new is old else new - old for new, old in zip(changed, self._base, strict=True)]

    def _solved(self) -> dict[Switch, Scalar]:
        """The weight of each upper cell, by elimination. It is zero where the switch does not slide."""
        rows: list[list[Scalar]] = []
        for a in self.flags:
            row = [select(both(self.slides(a), self.slides(b)), self._effects[a, b], float(a is b)) for b in self.flags]
            rows.append([*row, select(self.slides(a), -self.speed(a, self._base), 0.0)])
        for k, (switch, pivot) in enumerate(zip(self.flags, rows, strict=True)):
            if k:
                # A switch on the same surface as earlier ones adds no equation, and any weight will do for it.
                spare = both(self.slides(switch), less(abs(pivot[k]), _CANCELLED * abs(self._effects[switch, switch])))
                free = [1.0, *[0.0] * (len(rows) - k - 1), 0.5]
                pivot[k:] = [select(spare, *pair) for pair in zip(free, pivot[k:], strict=True)]
            for row in rows:
                if row is not pivot and known_value(row[k]) != 0:
                    factor = row[k] / pivot[k]
                    row[k + 1 :] = [x - times(factor, y) for x, y in zip(row[k + 1 :], pivot[k + 1 :], strict=True)]
        return {switch: row[-1] / row[k] for k, (switch, row) in enumerate(zip(self.flags, rows, strict=True))}

    def _weighted(self, switch: Switch, x: Scalar) -> Scalar:
        return select(self.slides(switch), times(self._weights[switch], x), 0.0)

    def _mean(self, index: int) -> Scalar:
        """What cancels is made exactly zero: a state at rest has no size beside which rounding would be small."""
        terms = [self._weighted(switch, change[index]) for switch, change in self._changes.items()]
        if all(known_value(term) == 0 for term in terms):
            return self._base[index]
        total = sum(terms, self._base[index])
        return select(less(abs(total), _ROUNDING * sum(map(abs, terms))), 0.0, total)

    def speed_in(self, switch: Switch, cell: Scalar) -> Scalar:
        """The speed that its operand would have in a cell, while the other switches keep their weights."""
        if switch not in self.flags:
            return self.speed(switch, self.motion)
        rates = substituted(self._in_cells, self._lower | {switch.cell: as_node(cell)})
        others = (self._weighted(other, self._effects[switch, other]) for other in self.flags if other is not switch)
        return sum(others, self.speed(switch, rates))

    def attraction(self, switch: Switch) -> tuple[Scalar, Scalar]:
        """While it slides: the speeds towards its edge from below and from above. It leaves once either is negative."""
        total = -self._effects[switch, switch]
        return total * self._weights[switch], total * (1 - self._weights[switch])

    @property
    def entangled(self) -> Condition:
        """Whether switches slide whose effects do not add up. The solution is then not unique."""
        if len(self.flags) < 2:
            return False
        columns = zip(self._base, self._change(self._upper), *self._changes.values(), strict=True)
        return any_of(
            less(_CANCELLED * sum(map(abs, parts), abs(base)), abs(whole - sum(parts)))
            for base, whole, *parts in columns
        )


def attracts(below: Scalar, above: Scalar) -> Condition:
    """From the speeds of an operand on the two sides of an edge."""
    return both(both(less_equal(0, below), less_equal(above, 0)), less(above, below))
