"""Events at known times, merged so that their graphs do not grow with their number."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from odebound import deadline
from odebound.engines.interface import Array
from odebound.graph.evaluate import evaluate, ordered
from odebound.graph.node import CONDITIONS, Node
from odebound.graph.scalar import Condition, Scalar, less
from odebound.graph.steps import Staircase, is_step, settled
from odebound.models.known_times import Timetable, refuse_many


class Timed(NamedTuple):
    """An event whose times are numbers. `order` is its place among the model's events."""

    order: int
    times: Array
    values: dict[int, Node]


@dataclass(frozen=True, eq=False)
class Jump:
    """New `values` of some states, by index, at each of the increasing `times`.

    The graphs read the time, the states before, and held values as they are from that time on.
    """

    times: Array
    values: dict[int, Node]
    orders: Array  # for each time, the place of the event that it came from

    def fires(self, clock: Scalar) -> Condition:
        """Whether the clock is one of the times."""
        edges = np.union1d(self.times, np.nextafter(self.times, np.inf))
        return less(0.5, Staircase.of(edges, np.append(0.0, np.isin(edges, self.times)))(clock))


@dataclass(eq=False)
class _Slot:
    """Firings of one form, at most one at each time. Each has its own numbers for the form's `parts`."""

    form: Any
    values: dict[int, Node]
    parts: list[Node]
    rows: list[tuple[float, int, list[float]]] = field(default_factory=list)


class Firings:
    """Goes through the events in the order of time, and follows the `known` modes: those that only these events set."""

    def __init__(self, events: Sequence[Timed], time: Node, states: Sequence[Node], known: Mapping[int, float]):
        refuse_many(sum(len(event.times) for event in events))
        self._time, self._states, self._slots = time, states, list[_Slot]()
        now = {states[index]: value for index, value in known.items()}
        history: dict[int, dict[float, float]] = {index: {} for index in known}
        forms = [self._form(event, now) for event in events]
        previous, place = np.nan, 0
        for moment, k in sorted((moment, k) for k, event in enumerate(events) for moment in event.times.tolist()):
            deadline.check()
            (form, parts), event = forms[k], events[k]
            changed = {index: node for index, node in event.values.items() if index in known}
            read = [*(part for part in parts if part.value is None), *changed.values()]
            found = dict(zip(read, evaluate(read, now | {time: moment}) if read else (), strict=True))
            numbers = [float(found[part]) if part.value is None else part.value for part in parts]
            place = self._slot(form, event, parts, place + 1 if moment == previous else 0)
            self._slots[place].rows.append((moment, event.order, numbers))
            for index, node in changed.items():
                now[states[index]] = history[index][moment] = float(found[node])
            previous = moment
        self.modes: dict[Node, Node] = {
            states[index]: Staircase.of([*history[index]], [start, *history[index].values()])(time)
            for index, start in known.items()
        }

    def _form(self, event: Timed, modes: Mapping[Node, float]) -> tuple[Any, list[Node]]:
        """What events have in common that differ only in numbers which are known at each firing; and those parts."""
        roots = list(event.values.values())
        order, known = ordered(roots), {self._time, *modes}
        known |= {node for node in order if node.value is not None}
        for node in order:
            known |= {node} if node.operands and known.issuperset(node.operands) else set()
        numbers = {x for x in known if x.value is not None or x in modes or is_step(x) or x.operation in CONDITIONS}
        order = ordered(roots, numbers)
        parts = [x for x in dict.fromkeys([*(x for node in order for x in node.operands), *roots]) if x in numbers]
        place = {node: index for index, node in enumerate((*parts, *order))}
        # An exponent stays a constant, since the domain of a power depends on it.
        exponents = tuple(node.operands[1].value for node in order if node.operation == "power")
        steps = tuple(
            (x.operation, *(place[operand] for operand in x.operands)) if x.operands else x.serial for x in order
        )
        return (steps, exponents, tuple((index, place[node]) for index, node in event.values.items())), parts

    def _slot(self, form: Any, event: Timed, parts: list[Node], first: int) -> int:
        for place in range(first, len(self._slots)):
            if self._slots[place].form == form:
                return place
        self._slots.append(_Slot(form, event.values, parts))
        return len(self._slots) - 1

    def jumps(self, timetable: Timetable) -> tuple[Jump, ...]:
        """In the order in which they fire at one time."""
        found = []
        for slot in self._slots:
            times, orders, numbers = map(np.array, zip(*slot.rows, strict=True))
            symbols = {
                part: timetable.symbol(Staircase.of(times[1:], column), part.operation in CONDITIONS)
                for part, column in zip(slot.parts, numbers.T, strict=True)
            }
            values = dict(zip(slot.values, settled(list(slot.values.values()), symbols), strict=True))
            found.append(Jump(times, values, orders))
        return tuple(found)
