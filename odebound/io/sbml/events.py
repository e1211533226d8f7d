"""SBML's events as odebound's.

odebound fires all events that are due in a fixed order, and only then reads the triggers again. SBML takes one at a
time, by priority, and reads the triggers after each. For most events the two agree. Those for which they may differ
wait in a queue, which is kept in further states.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from itertools import combinations, permutations
from typing import NamedTuple

from odebound.arithmetic.smoothness import substituted, variables_of
from odebound.errors import InputError
from odebound.graph.evaluate import evaluate
from odebound.graph.node import Node, as_node, build, variable
from odebound.graph.relation import Relation
from odebound.graph.steps import settled
from odebound.io.sbml.meanings import Meanings
from odebound.io.sbml.network import StatedEvent
from odebound.io.sbml.triggers import firing_times

MOST_QUEUED = 200
_both, _either, _not, _select = (partial(build, operation) for operation in ("and", "or", "not", "select"))


class Firing(NamedTuple):
    when: Node | list[float]  # a condition, or times
    values: dict[Node, Node]  # by state


@dataclass(frozen=True, eq=False)
class _Event:
    stated: StatedEvent
    when: Node | list[float]
    values: dict[Node, Node]
    priority: Node | None
    solved: frozenset[Node]  # the unknowns of a DAE, which any event may move

    @cached_property
    def writes(self) -> set[Node]:
        return {*self.values, *self.solved}

    @cached_property
    def watches(self) -> set[Node]:
        return variables_of(self.when) if isinstance(self.when, Node) else set()

    @cached_property
    def copies(self) -> set[Node]:
        return variables_of(*self.values.values())

    @cached_property
    def rank(self) -> float | None:
        """The priority, if it is a number."""
        return None if self.priority is None or variables_of(self.priority) else float(evaluate([self.priority], {})[0])

    @cached_property
    def reads(self) -> set[Node]:
        return self.watches | self.copies | variables_of(*([] if self.priority is None else [self.priority]))

    def touches(self, other: "_Event") -> bool:
        """Whether their order may matter."""
        return bool(self.values.keys() & other.values.keys() or self.writes & other.reads or other.writes & self.reads)

    def may_tie(self, other: "_Event") -> bool:
        ranks = self.rank, other.rank
        return self.priority is not None and other.priority is not None and (None in ranks or ranks[0] == ranks[1])


def _place(event: _Event) -> tuple[int, float]:
    """Numbers come first, then priorities that vary, and last the events that have none."""
    return (2, 0.0) if event.priority is None else (1, 0.0) if event.rank is None else (0, -event.rank)


class Events:
    """`states` are further ones, which start at zero and have no rate."""

    def __init__(self, meanings: Meanings, span: tuple[float, float], timed: bool = True):
        """Unless they are `timed`, all triggers stay conditions, for a caller that runs the time in its own way."""
        self._meanings, self._span, self._timed = meanings, span, timed
        self.states: list[Node] = []
        self.firings: list[Firing] = []
        self.notes: list[str] = []
        events = [self._resolved(event) for event in meanings.network.events]
        events = sorted((x for x in events if isinstance(x.when, Node) or x.when), key=_place)
        pairs = [(a, b) for a, b in _simultaneous(events) if a.touches(b)]
        queued = _queued(events, pairs)
        self.firings += [Firing(event.when, event.values) for event in events if event not in queued]
        if queued:
            self._queue([event for event in events if event in queued], [x for x in pairs if x[0].may_tie(x[1])])

    def _state(self, name: str) -> Node:
        self.states.append(variable(name))
        return self.states[-1]

    def _resolved(self, event: StatedEvent) -> _Event:
        meanings, time = self._meanings, self._meanings.network.time
        trigger, *values = meanings.now.all([event.trigger, *event.values.values()])
        when: Node | list[float] | None = None
        if self._timed:
            when = firing_times(substituted([trigger], self._clocks)[0], time, self._span, event.holds_before)
        if when is None:
            start = {x: meanings.initial[x] for x in variables_of(trigger) if x in meanings.initial}
            idle = event.holds_before or settled([trigger], start | {time: self._span[0]})[0].value == 0
            when = trigger if idle else _both(self._started, trigger)
        priority = None if event.priority is None else meanings.now(event.priority)
        reset = meanings.reset(dict(zip(event.values, values, strict=True)))
        return _Event(event, when, reset, priority, frozenset(meanings.unknowns))

    @cached_property
    def _clocks(self) -> dict[Node, Node]:
        """The states that move at a constant speed, as functions of the time."""
        meanings, elapsed = self._meanings, self._meanings.network.time - self._span[0]
        reset = meanings.assigned.union(meanings.diluted)
        steady = [x for name, x in meanings.states.items() if name not in reset]
        return {x: meanings.initial[x] + meanings.rates[x] * elapsed for x in steady if meanings.rates[x].value}

    @cached_property
    def _started(self) -> Node:
        """A condition that turns true at the start."""
        started = self._state("events.started")
        self.firings.append(Firing([self._span[0]], {started: as_node(1.0)}))
        return build("less", 0.5, started)

    def _queue(self, events: Sequence[_Event], ties: Sequence[tuple[_Event, _Event]]) -> None:
        """A trigger counts its event as waiting. Two further events take turns to execute the first that waits."""
        if len(events) > MOST_QUEUED:
            raise InputError(f"more than {MOST_QUEUED} events act on each other; state doses as [[events]] instead.")
        written = set[Node]().union(*(event.writes for event in events))
        counts = {event: self._state(f"{event.stated.name}.waiting") for event in events}
        waits = {event: build("less", 0.5, count) for event, count in counts.items()}
        chosen, values = _chosen(waits), dict[Node, Node]()
        for event, count in counts.items():
            early = [x for x, value in event.values.items() if variables_of(value) & written]
            kept = {x: self._state(f"{event.stated.name}.{x.name}") for x in early if event.stated.early_values}
            noted = {count: count + 1} | {copy: event.values[x] for x, copy in kept.items()}
            if kept and event.watches & written:  # it may be triggered again, and there is room for one set of values
                same = reduce(_both, (_equal(copy, noted[copy]) for copy in kept.values()))
                noted |= self._failing(_both(waits[event], _not(same)))
            self.firings.append(Firing(event.when, noted))
            if isinstance(event.when, Node) and not event.stated.persistent:
                self.firings.append(Firing(_both(waits[event], _not(event.when)), {count: as_node(0.0)}))
            for state, value in (event.values | kept | {count: count - 1}).items():
                values[state] = _select(chosen[event], value, values.get(state, state))
        if ties:
            values |= self._failing(reduce(_either, (_tied(a, b, waits, chosen) for a, b in ties)))
            self.notes.append(
                "If events of equal priority that act on each other fire together, the bounds stop there."
            )
        turn, busy = self._state("events.turn"), reduce(_either, waits.values())
        odd = build("less", 0.5, turn)
        self.firings += [Firing(_both(busy, x), values | {turn: 1 - turn}) for x in (odd, _not(odd))]

    @cached_property
    def _defined(self) -> Node:
        return self._state("events.undecided")

    def _failing(self, condition: Node) -> dict[Node, Node]:
        """A value that is undefined where the condition holds, which ends the solution."""
        return {self._defined: _select(condition, build("sqrt", -1.0), self._defined)}


def _equal(a: Node, b: Node) -> Node:
    found: Node = Relation.between(a, "==", b).condition
    return found


def _tied(a: _Event, b: _Event, waits: dict[_Event, Node], chosen: dict[_Event, Node]) -> Node:
    """SBML then picks one of the two at random."""
    assert a.priority is not None and b.priority is not None
    together = a.when is b.when if isinstance(a.when, Node) or isinstance(b.when, Node) else a.when == b.when
    if together and a.rank is not None and a.rank == b.rank:
        raise InputError(
            f"the events {a.stated.name} and {b.stated.name} fire together with equal priority, so their order is "
            "random; give them different priorities."
        )
    contested = _either(_both(chosen[a], waits[b]), _both(chosen[b], waits[a]))
    return _both(contested, settled([_equal(a.priority, b.priority)], {})[0])


def _chosen(waits: dict[_Event, Node]) -> dict[_Event, Node]:
    """For each event, the condition that it is the next. They come in the order of `_place`."""
    any_yet, best, leads = as_node(0.0), as_node(0.0), {}
    for event, waiting in waits.items():
        varies = event.priority is not None and event.rank is None
        leads[event] = _both(waiting, _either(_not(any_yet), build("less", best, event.priority) if varies else 0.0))
        best = best if event.priority is None else _select(leads[event], event.priority, best)
        any_yet = _either(any_yet, waiting)
    overtaken, chosen = as_node(0.0), {}
    for event in reversed(waits):
        chosen[event] = _both(leads[event], _not(overtaken))
        overtaken = _either(overtaken, leads[event]) if event.rank is None and event.priority is not None else overtaken
    return chosen


def _simultaneous(events: Sequence[_Event]) -> Iterator[tuple[_Event, _Event]]:
    """The pairs that may fire at one instant."""
    untimed, by_time = [x for x in events if isinstance(x.when, Node)], dict[float, list[_Event]]()
    yield from combinations(untimed, 2)
    for event in events:
        if isinstance(event.when, list):
            yield from ((event, other) for other in untimed)
            for moment in event.when:
                by_time.setdefault(moment, []).append(event)
    for together in dict.fromkeys(map(tuple, by_time.values())):
        yield from combinations(together, 2)


def _queued(events: Sequence[_Event], pairs: Sequence[tuple[_Event, _Event]]) -> set[_Event]:
    """The groups of events that act on each other, in which a fixed order might not be SBML's."""
    near: dict[_Event, list[_Event]] = {event: [] for event in events}
    for a, b in pairs:
        near[a].append(b)
        near[b].append(a)
    stack = [a for pair in pairs for a, b in permutations(pair) if _needs_queue(a, b)]
    stack += [event for event in events if _may_miss(event, near[event])]
    found: set[_Event] = set()
    while stack:
        if (event := stack.pop()) not in found:
            found.add(event)
            stack += near[event]
    return found


def _needs_queue(a: _Event, b: _Event) -> bool:
    stale = b.stated.early_values and a.writes & b.copies
    cascade = a.writes & b.watches and (not b.stated.persistent or b.priority is not None)
    return bool(stale or cascade or a.may_tie(b))


def _may_miss(event: _Event, others: Sequence[_Event]) -> bool:
    """Whether its trigger may change between two events of one instant, where odebound does not read it."""
    causes = [other for other in (event, *others) if other.writes & event.watches]
    timed = [other for other in causes if isinstance(other.when, list)]
    moments = [moment for other in timed if isinstance(other.when, list) for moment in other.when]
    return len(causes) - len(timed) + bool(timed) > 1 or len(set(moments)) < len(moments)
