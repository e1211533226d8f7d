"""Sorts what a model states into jumps at known times and crossings."""

import math
from collections.abc import Sequence
from contextlib import suppress
from fractions import Fraction
from typing import Any

import numpy as np

from odebound.arithmetic.interval import Interval
from odebound.arithmetic.smoothness import variables_of
from odebound.engines.interface import Array
from odebound.errors import DomainError, InputError
from odebound.graph.derivatives import gradient
from odebound.graph.evaluate import dependents, evaluate, ordered
from odebound.graph.node import Node, as_node, build, variable
from odebound.graph.scalar import less, select
from odebound.graph.steps import COMPARISONS, has_steps, is_step, settled
from odebound.models.algebraic import STEPS_IN_EQUATIONS
from odebound.models.crossings import Crossings, Switches, Trigger
from odebound.models.events import TracedEvent
from odebound.models.jumps import Firings, Timed
from odebound.models.known_times import Timetable, refuse_many
from odebound.models.model import Model
from odebound.models.modes import modes

_NEARLY = Fraction(1, 10**9)  # of a period: a firing this close to its limit was meant to be at the limit


class Schedule:
    def __init__(
        self,
        model: Model,
        time: Node,
        span: tuple[float, float],
        initial: Sequence[Node],
        rates: Sequence[Node],
        events: Sequence[TracedEvent],
    ):
        self._model, self._time, self._span = model, time, span
        self._states, self._timed, self._triggers = list(model.states), list[Timed](), list[Trigger]()
        self._box = {x.node: Interval(x.low, x.high) for x in model.ranged}
        self.timetable, self._what = Timetable(time, span, closed=bool(model.algebraic)), list[str]()
        rates = self._decided(rates)
        stopped = self._hidden("a terminal event") if any(event.terminal for event in events) else None
        for order, event in enumerate(events):
            self._add(order, event.mapped(self._decided), stopped)
        self._refuse_instants(rates, events)
        if stopped is not None:
            rates = [as_node(select(less(0.5, self._states[stopped]), 0.0, rate)) for rate in rates]
        zeros = [as_node(0.0)] * (len(self._states) - len(model.states))
        initial, rates = (*initial, *zeros), (*rates, *zeros)
        resets = [x.values for x in self._timed] + [x.values for x in self._triggers]
        exact = modes(self._states, initial, rates, resets)
        known = self._known([index for index in exact if index not in self._ordered_with_unknowns()])
        firings = Firings(self._timed, time, self._states, {k: initial[k].value or 0.0 for k in known})
        self.jumps, self.known_modes = firings.jumps(self.timetable), firings.modes
        self.rates = tuple(self._held(rates))
        switches, triggers = Switches(self._states[k] for k in exact), []
        self.stopped = None if stopped is None else self._states[stopped]
        self.equations = tuple(self._held(self._decided(model.algebraic.equations))) if model.algebraic else ()
        switches(self.equations)
        if switches.found:
            raise InputError(STEPS_IN_EQUATIONS)
        in_cells = switches(self.rates)
        self._what += ["a rate that jumps with a state or a range"] * bool(switches.found)
        for entry in self._triggers:
            condition, *values = self._held([entry.condition, *entry.values.values()])
            condition = entry.condition if self._turns_at_an_end(entry.condition) else condition
            assigned = dict(zip(entry.values, values, strict=True))
            triggers.append(Trigger(entry.order, switches([condition])[0], assigned, entry.eager))
        found = tuple(self._states), initial, tuple(in_cells), tuple(triggers), tuple(switches.found), tuple(exact)
        self.crossings = Crossings(*found, next(iter(self._what), ""))

    def _held(self, nodes: Sequence[Node]) -> list[Node]:
        if not (self.known_modes or has_steps(nodes)):
            return list(nodes)
        return self.timetable.held(settled(nodes, self.known_modes))

    def _turns_at_an_end(self, condition: Node) -> bool:
        """Tables cover the open span, so a comparison such as `t > start` or `t >= end` must stay a switch."""
        tables = {x: self.timetable.table_of(x) for x in ordered([condition]) if is_step(x)}
        return any(
            evaluate([node], {self._time: moment})[0] != table.levels[place]
            for node, table in tables.items()
            if table is not None
            for moment, place in zip(self._span, (0, -1), strict=True)
        )

    def _range(self, node: Node) -> Interval | None:
        """Of a continuous expression of the ranges alone."""
        if variables_of(node) <= self._box.keys() and not has_steps([node]):
            with suppress(DomainError):
                return Interval.lift(evaluate([node], self._box, Interval.lift)[0])
        return None

    def _decided(self, nodes: Sequence[Node]) -> list[Node]:
        """Without the comparisons that have one answer for the whole box."""
        order, decided = ordered(nodes), dict[Node, float]()
        moving = dependents(order, (self._time, *self._states))
        for node in (x for x in order if x.operation in COMPARISONS and x not in moving and x.total):
            a, b = map(self._range, node.operands)
            if a is not None and b is not None:
                holds = [evaluate([node], dict(zip(node.operands, ends, strict=True)))[0] for ends in _extremes(a, b)]
                decided |= {node: float(holds[0])} if holds[0] == holds[1] else {}
        return settled(nodes, decided) if decided else list(nodes)

    def _hidden(self, what: str) -> int:
        self._what.append(what)
        self._states.append(variable("hidden"))
        return len(self._states) - 1

    def _add(self, order: int, event: TracedEvent, stopped: int | None) -> None:
        values = event.values | ({stopped: as_node(1.0)} if event.terminal and stopped is not None else {})
        if stopped is not None:
            frozen = less(0.5, self._states[stopped])
            values = {k: as_node(select(frozen, self._states[k], node)) for k, node in values.items()}

        def trigger(condition: Node, what: str, more: dict[int, Node], eager: bool) -> None:
            self._what.append(what)
            condition = condition if stopped is None else build("and", condition, build("not", frozen))
            self._triggers.append(Trigger(order, condition, values | more, eager))

        (start, end), ranged, times = self._span, "an event whose time is a range", []
        too_early = f"events[{order}] may fire before the start, t = {start:g}; move it or the start."
        for node in event.times:
            if (found := self._range(node)) is None or found.upper < start or found.lower < start - _rounding(found):
                raise InputError(too_early)
            if variables_of(node):
                trigger(build("less_equal", node, self._time), ranged, {}, True)
            else:
                times.append(float(evaluate([node], {})[0]))
        if event.cycle:
            period, first, limit = event.cycle
            if (found := self._range(period)) is None or not found.lower > 0:
                raise InputError(f"the period of events[{order}] must be positive, for all values in the ranges.")
            if (found := self._range(first)) is None or found.lower < start - _rounding(found):
                raise InputError(too_early)
            if variables_of(*event.cycle):
                count = self._states[counter := self._hidden(ranged)]
                due = first + count * period
                condition = build("and", build("less_equal", due, self._time), build("less", due, limit))
                trigger(condition, ranged, {counter: count + 1}, True)
            else:
                times += _cycle(end, *map(float, evaluate(event.cycle, {})))
        if event.condition is not None:
            if (table := self.timetable.table_of(event.condition)) is None:
                trigger(event.condition, "an event that depends on a state", {}, False)
            else:
                times += self._turning_true(event.condition, table.edges, table.levels)
        if times := [moment for moment in times if moment <= end]:
            self._timed.append(Timed(order, np.maximum(times, start), values))

    def _turning_true(self, condition: Node, edges: Array, levels: Array) -> list[float]:
        """The table covers the open span, so the condition itself is read at the ends."""
        start, end = (bool(evaluate([condition], {self._time: moment})[0]) for moment in self._span)
        times, truths = [self._span[0], *edges.tolist(), self._span[1]], [start, *levels, end]
        return [moment for k, moment in enumerate(times) if truths[k + 1] and not truths[k]]

    def _ordered_with_unknowns(self) -> set[int]:
        """The states of a DAE's equations that must not become tables, as those change before any event fires."""
        if (algebraic := self._model.algebraic) is None:
            return set()
        read, unknowns = variables_of(*algebraic.equations), set(algebraic.unknowns)
        values = [node for x in self._timed for node in x.values.values()]
        early = {index for x in self._timed if x.times.min() == self._span[0] for index in x.values}
        all_of_them = not unknowns.isdisjoint(variables_of(*values))
        return {k for k, state in enumerate(self._states) if state in read and (all_of_them or k in early)}

    def _known(self, exact: Sequence[int]) -> set[int]:
        """The modes that are functions of the time."""
        known = set(exact) - {index for trigger in self._triggers for index in trigger.values}
        # Within an instant, a trigger must see a mode change in its turn, which a table cannot show.
        read = variables_of(*(node for x in self._triggers for node in (x.condition, *x.values.values())))
        known = {index for index in known if self._states[index] not in read}
        while True:
            allowed = {self._time, *(self._states[index] for index in known)}
            lost = {k for x in self._timed for k in known & x.values.keys() if not variables_of(x.values[k]) <= allowed}
            if not lost:
                return known
            known -= lost

    def _refuse_instants(self, rates: Sequence[Node], events: Sequence[TracedEvent]) -> None:
        """An equality of what moves holds at instants, which no solver meets reliably."""
        moving = [self._time, *(x for x, rate in zip(self._model.states, rates, strict=True) if rate.value != 0)]
        for node in ordered([*rates, *(event.condition for event in events if event.condition is not None)]):
            if node.operation == "and" and all(is_step(x) and x.operation == "less_equal" for x in node.operands):
                (a, b), other = node.operands[0].operands, node.operands[1].operands
                if other[0] is b and other[1] is a and any(x.value != 0 for x in gradient(a - b, moving)):
                    raise InputError(
                        "an equality of the time or of a moving state holds only for an instant; compare with <= or "
                        ">=, and state a dose as an event."
                    )


def _extremes(a: Interval, b: Interval) -> list[tuple[Any, Any]]:
    return [(a.lower, b.upper), (a.upper, b.lower)]


def _rounding(x: Interval) -> float:
    """By how much the ends of an interval may have been widened."""
    return float(1e-14 * max(abs(x.lower), abs(x.upper)) + 1e-300)


def _cycle(end: float, period: float, first: float, limit: float) -> list[float]:
    """Multiples are taken of the shortest decimals, so that the third of 0.1 is 0.3, as a user's data have it."""
    step, origin, last = (Fraction(repr(x)) for x in (period, first, min(limit, end)))
    refuse_many(count := math.ceil((last - origin) / step - _NEARLY))
    return [float(origin + k * step) for k in range(count)]
