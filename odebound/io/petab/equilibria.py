"""Steady states in closed form, with a proof that the solution tends to them for all values in the ranges.

The states are taken in groups that act on each other, upstream first. A group must be compartmental: amounts move
between its members and out of it, at rates that are proportional to those amounts and never negative. The factors and
any inflow may depend on groups upstream, and so tend to limits. Members are eliminated one by one, and what entered
one goes on to where it would have left for (Grassmann, Taksar and Heyman, 1985). No step subtracts, so the signs of the
factors show that each outflow is positive. Then the group is exponentially stable, or else loses nothing and is so
apart from its total. Such a system tends to the equilibrium of its limit.
"""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from odebound.arithmetic.extended import EVERYTHING, Extended, enclosed
from odebound.arithmetic.smoothness import variables_of
from odebound.graph.derivatives import gradient
from odebound.graph.evaluate import dependents, is_finite, ordered
from odebound.graph.node import Node, as_node
from odebound.graph.steps import settled
from odebound.models.balances import EXPANSION
from odebound.models.polynomials import as_graph, combined

_MOST_STATES, _MOST_STEPS = 200, 5000  # beyond these, the formula would cost more than a long run
_ZERO, _ONE = as_node(0.0), as_node(1.0)


class _NoProofError(Exception):
    pass


class _Flow(NamedTuple):
    """A factor that is never negative, and whether it is always above zero."""

    rate: Node
    positive: bool


_NONE = _Flow(_ZERO, False)


def _total(flows: Sequence[_Flow]) -> _Flow:
    return _Flow(as_node(sum(x.rate for x in flows)), any(x.positive for x in flows))


def _is_polynomial(rates: Mapping[Node, Node]) -> bool:
    """In the states. Such rates are defined wherever a solution may pass."""
    moving = dependents(ordered([*rates.values()]), set(rates))
    for node in (node for node in moving if node.operands):
        last = node.operands[-1]
        whole_power = node.operation == "power" and last.value is not None and node.total
        if not (whole_power or node.operation in ("add", "subtract", "negative", "multiply")) and (
            node.operation != "divide" or last in moving
        ):
            return False
    return True


def _sum_of(nodes: Sequence[Node]) -> Node:
    """With all that cancels left out."""
    factors = {node.serial: node for node in ordered(nodes)}
    if (found := as_graph(reduce(lambda a, b: combined(a, b, 1), EXPANSION(nodes), {}), factors)) is None:
        raise _NoProofError
    return found


class _Solver:
    def __init__(
        self,
        rates: Mapping[Node, Node],
        start: Mapping[Node, Node],
        sizes: Mapping[Node, Node],
        box: Mapping[Node, Extended],
    ):
        self._start, self._box, self._steps = start, {**box, **dict.fromkeys(rates, EVERYTHING)}, 0
        self._sizes = {state: sizes.get(state, _ONE) for state in rates}
        self._changes = {state: self._sizes[state] * rate for state, rate in rates.items()}  # of the amounts
        self.found: dict[Node, Node] = {}
        if not all(flow.positive for flow in self._flows([*self._sizes.values()])):
            raise _NoProofError
        reads = {state: variables_of(rate) & rates.keys() | {state} for state, rate in rates.items()}
        for middle in rates:
            for upstream in (x for x in reads.values() if middle in x):
                upstream |= reads[middle]
        for state in sorted(rates, key=lambda x: len(reads[x])):
            if state not in self.found:
                upstream_states = [x for x in rates if x in reads[state]]
                self._solve([x for x in upstream_states if x not in self.found], upstream_states)

    def _flows(self, nodes: list[Node]) -> list[_Flow]:
        """In the limit. A product may be rounded to just below zero, so its form must show the sign too."""
        nodes = settled(nodes, self.found)
        order = ordered(nodes)
        with np.errstate(all="ignore"):
            ends = dict(zip(order, enclosed(order, self._box), strict=True))
        signs: dict[Node, int] = {}  # 1 if never negative, and 2 if always positive
        for node in order:
            own = 2 if ends[node].lower > 0 else int(ends[node].lower >= 0)
            parts = [signs[x] for x in node.operands]
            if node.operation in ("add", "multiply", "divide") and min(parts):
                own = max(own, max(parts) if node.operation == "add" else min(parts))
            signs[node] = own
        if not all(signs[node] and ends[node].upper < np.inf for node in nodes):
            raise _NoProofError
        return [_Flow(node, signs[node] == 2) for node in nodes]

    def _solve(self, group: list[Node], upstream: list[Node]) -> None:
        members, changes = set(group), [self._changes[state] for state in group]
        slopes = [gradient(change, group) for change in changes]
        if variables_of(*(x for row in slopes for x in row)) & members:
            raise _NoProofError
        # From each member to the others, and under None out of the group.
        stated: dict[tuple[Node, Node | None], Node] = {}
        for column, source in enumerate(group):
            into: dict[Node | None, Node]
            into = {x: row[column] for x, row in zip(group, slopes, strict=True) if x is not source}
            into[None] = _sum_of([-row[column] for row in slopes])
            for target, slope in into.items():
                stated |= {} if _sum_of([slope]) is _ZERO else {(source, target): slope / self._sizes[source]}
        flows: dict[Node, dict[Node | None, _Flow]] = {state: {} for state in group}
        for (source, target), flow in zip(stated, self._flows([*stated.values()]), strict=True):
            flows[source][target] = flow
        inflows = settled(changes, self.found | dict.fromkeys(group, _ZERO))
        inflows = [_ZERO if _sum_of([x]) is _ZERO else x for x in inflows]
        closed = all(None not in own for own in flows.values())
        if closed and any(x is not _ZERO for x in inflows):
            raise _NoProofError
        amounts = self._eliminated(flows, dict(zip(group, inflows, strict=True)), closed)
        if closed:
            whole, total = sum(amounts.values()), self._conserved(group, upstream)
            amounts = {state: total * (amount / whole) for state, amount in amounts.items()}
        self.found |= {x: _ZERO if y is _ZERO else y / self._sizes[x] for x, y in amounts.items()}

    def _conserved(self, group: list[Node], upstream: list[Node]) -> Node:
        """The amount that a closed group ends with: its own, or what it and all upstream had and those do not keep."""
        for states in (group, upstream):
            if _sum_of([self._changes[x] for x in states]) is _ZERO:
                return as_node(sum(self._sizes[x] * (self._start[x] - self.found.get(x, _ZERO)) for x in states))
        raise _NoProofError

    def _eliminated(
        self, flows: dict[Node, dict[Node | None, _Flow]], inflows: dict[Node, Node], closed: bool
    ) -> dict[Node, Node]:
        """The amounts. In a closed group they are relative to that of the last member."""
        steps = []
        while len(flows) > closed:
            if not (ready := [x for x, own in flows.items() if any(flow.positive for flow in own.values())]):
                raise _NoProofError
            leaving = flows.pop(member := min(ready, key=lambda x: len(flows[x])))
            outflow = _total([*leaving.values()]).rate
            entering = {source: own.pop(member) for source, own in flows.items() if member in own}
            self._steps += len(entering) * len(leaving)
            if self._steps > _MOST_STEPS:
                raise _NoProofError
            for target, flow in leaving.items():
                share = _ONE if len(leaving) == 1 else flow.rate / outflow
                if target is not None and inflows[member] is not _ZERO:
                    inflows[target] += share * inflows[member]
                for source in (source for source in entering if source is not target):
                    passing = _Flow(share * entering[source].rate, flow.positive and entering[source].positive)
                    flows[source][target] = _total([flows[source].get(target, _NONE), passing])
            steps.append((member, entering, outflow))
        amounts = dict.fromkeys(flows, _ONE)
        for member, entering, outflow in reversed(steps):
            gain = inflows[member] + sum(x.rate * amounts[y] for y, x in entering.items() if amounts[y] is not _ZERO)
            amounts[member] = _ZERO if gain is _ZERO else gain / outflow
        return amounts


def equilibrium(
    rates: Mapping[Node, Node], start: Mapping[Node, Node], sizes: Mapping[Node, Node], box: Mapping[Node, Extended]
) -> dict[Node, Node] | None:
    """The limit of each state from the `start`, or None if it is not proved. A state times its size is an amount.

    The rates may read only the states and the variables of the `box`.
    """
    read = variables_of(*rates.values(), *start.values(), *sizes.values())
    if len(rates) > _MOST_STATES or read - rates.keys() - box.keys() or not _is_polynomial(rates):
        return None
    if variables_of(*sizes.values()) & rates.keys() or not is_finite(
        [*rates.values(), *start.values(), *sizes.values()]
    ):
        return None
    try:
        return _Solver(rates, start, sizes, box).found
    except _NoProofError:
        return None
