"""Limits that no state can pass, such as zero for an amount, proved from the signs of the rates.

A box holds all solutions if it holds their starts, if every event maps it into itself, and if on each face the rate
does not point outward (Nagumo, 1942). The last needs Lipschitz rates: x' = -sqrt(|x|) does leave zero. So each
operation that may be steep or jump counts as a disturbance, with all values that it takes beyond the face.
Each end starts at its tightest candidate, and gives way to the next until all hold together.
"""

import math
from collections import deque
from collections.abc import Iterable
from weakref import WeakKeyDictionary

from odebound import deadline
from odebound.arithmetic.directed import ZERO, Ends, ranges
from odebound.graph.elementary import ELEMENTARY, REALS
from odebound.graph.evaluate import dependents, ordered
from odebound.graph.node import Node
from odebound.graph.steps import is_step
from odebound.models.algebraic import differential_count
from odebound.models.ode import ODE

_FEW_STATES = 50  # with more, zero is the only candidate
_MOST_MARKS = 3  # candidates from the graphs, for each end
_MOST_WORK = 100_000  # nodes evaluated: a few tenths of a second

_proved: "WeakKeyDictionary[ODE, tuple[Ends, ...]]" = WeakKeyDictionary()


def proved_ranges(model: ODE) -> tuple[Ends, ...]:
    """For each state, a range that every solution keeps for as long as it exists. Nothing stated is used."""
    if model not in _proved:
        _proved[model] = _Proof(model).ranges()
    return _proved[model]


def known_ranges(model: ODE) -> tuple[Ends, ...]:
    """Those that are stated, within those that are proved."""
    pairs = zip(model.ranges, proved_ranges(model), strict=True)
    return tuple((max(stated[0], proved[0]), min(stated[1], proved[1])) for stated, proved in pairs)


def ranges_of_inputs(model: ODE) -> dict[Node, Ends]:
    """Of every symbol but the states."""
    return {x.node: (float(x.low), float(x.high)) for x in model.ranged} | {model.time: model.span}


def jumps(node: Node) -> bool:
    """Whether it is a step, or the slope of a kink."""
    return is_step(node) or node.operation == "sign"


def _is_lipschitz(node: Node) -> bool:
    """Near every point at which it is defined."""
    if node.operation == "power":
        exponent = node.operands[1].value
        return (node.operands[0].value or 0) > 0 if exponent is None else exponent.is_integer()
    return isinstance(node.operation, str) and not jumps(node) and node.operation not in ("sqrt", "asin", "acos")


def _may_be_unbounded(node: Node, values: dict[Node, Ends]) -> bool:
    """Whether an operation may be at a pole."""
    if node.total or not node.operands:
        return False
    low, high = values[node.operands[node.operation == "divide"]]
    if node.operation in ("divide", "power"):
        return low <= 0 <= high and (node.operation == "divide" or values[node.operands[1]][0] < 0)
    if isinstance(node.operation, str) and node.operation not in ELEMENTARY:
        return False
    return node.operation == "tan" or (ELEMENTARY[node.operation].pole_at_edge and low <= 0)


class _Proof:
    """An end is a state's index and a side, which is 0 below and 1 above."""

    def __init__(self, model: ODE):
        self._model, self._inputs, self._work = model, ranges_of_inputs(model), 0
        self._orders: dict[Node, list[Node]] = {}
        self._assigned: list[list[Node]] = [[] for _ in model.states]
        for index, value in dict.fromkeys(item for event in model.events for item in event.values.items()):
            self._assigned[index].append(value)

    def _order(self, node: Node) -> list[Node]:
        if node not in self._orders:
            self._orders[node] = ordered([node])
        self._work += len(self._orders[node])
        return self._orders[node]

    def ranges(self) -> tuple[Ends, ...]:
        model = self._model
        count = differential_count(model.states, model.algebraic)  # unknowns may have any value
        starts = ranges(ordered(model.initial[:count]), self._inputs)
        candidates = {
            (index, side): self._candidates(index, side, starts[start][side]) if index < count else [REALS[side]]
            for index, start in enumerate(model.initial)
            for side in (0, 1)
        }
        box = {x: (candidates[k, 0][0], candidates[k, 1][0]) for k, x in enumerate(model.states)}
        readers: dict[Node, set[int]] = {state: set() for state in model.states}
        waiting = deque(end for end, left in candidates.items() if len(left) > 1)
        queued, given = set(waiting), self._inputs | box
        while waiting:
            deadline.check()
            if self._work > _MOST_WORK:
                return (REALS,) * len(model.states)
            queued.remove(end := waiting.popleft())
            (index, side), state = end, model.states[end[0]]
            if self._holds(index, side, given):
                for graph in (model.rates[index], *self._assigned[index]):
                    for read in readers.keys() & self._orders[graph]:
                        readers[read].add(index)
                continue
            del candidates[end][0]
            given[state] = candidates[index, 0][0], candidates[index, 1][0]
            again = {(k, side) for k in (index, *readers[state]) for side in (0, 1) if len(candidates[k, side]) > 1}
            waiting.extend(sorted(again - queued))
            queued |= again
        return tuple(given[state] for state in model.states)

    def _candidates(self, index: int, side: int, start: float) -> list[float]:
        """From the start outward. The last is infinite."""
        sign, marks = 1 if side else -1, set[float]()
        if len(self._model.states) <= _FEW_STATES:
            beyond = sorted(sign * x for x in self._marks(index, side) if sign * x > sign * start)
            marks = {start, *(sign * x for x in beyond[:_MOST_MARKS])}
        marks |= {0.0} if side == 0 and start >= 0 else set()
        return sorted({*marks, sign * math.inf}, key=lambda x: sign * x)

    def _marks(self, index: int, side: int) -> Iterable[float]:
        """What the state is compared with in its rate, as in c - x and x / c, and what events set it to."""
        state, others = self._model.states[index], list(self._assigned[index])
        for node in self._order(self._model.rates[index]):
            if node.operation in ("subtract", "divide", "min", "max") and any(x is state for x in node.operands):
                others += node.operands
        values = ranges(ordered(others), self._inputs)
        return {values[x][side] for x in others} - {*REALS}

    def _holds(self, index: int, side: int, given: dict[Node, Ends]) -> bool:
        state = self._model.states[index]
        limit, sign = given[state][side], 1 if side else -1
        if any(sign * ranges(self._order(x), given)[x][side] > sign * limit for x in self._assigned[index]):
            return False
        order = self._order(rate := self._model.rates[index])
        face = {node: given[node] for node in order if node in given} | {state: (limit, limit)}
        if rough := [node for node in order if not _is_lipschitz(node)]:
            beyond = ranges(order, self._inputs | {state: (limit, math.inf) if side else (-math.inf, limit)})
            moving = dependents(order, self._model.states)
            face |= {node: beyond[node] for node in rough if node in moving}
        values = ranges(order, face)
        if any(node.operation == "divide" and values[node.operands[1]] == ZERO for node in order):
            return False
        # A solution keeps away from the poles of a continuous rate. Behind a choice, a pole may lie right beside it.
        if any(map(jumps, rough)) and any(_may_be_unbounded(node, values) for node in order):
            return False
        return sign * values[rate][side] <= 0
