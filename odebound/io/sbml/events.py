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
from odebound.graph.evaluate import evaluate, ordered
from odebound.graph.node import Node, as_node, build, variable
from odebound.graph.relation import Relation
from odebound.graph.steps import COMPARISONS, settled
from odebound.io.sbml.meanings import Meanings
from odebound.io.sbml.network import StatedEvent
from odebound.io.sbml.triggers import firing_times, with_known_times

MOST_QUEUED = 200
_both, _either, _not, _select = (partial(build, operation) for operation in ("and", "or", "not", "select"))


class Firing(NamedTuple):
    when: Node | list[float]  # a condition, or times
    values: dict[Node, Node]  # by state


@dataclass(frozen=True, eq=False)
class _Event:
    stated: StatedEvent
    when: Node | list[float]
    by_id: dict[str, Node]
    values: dict[Node, Node]  # by state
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
    def heeds(self) -> set[Node]:
        """What decides whether it fires, and in which turn."""
        return self.watches | variables_of(*([] if self.priority is None else [self.priority]))

    @cached_property
    def reads(self) -> set[Node]:
        return self.heeds | self.copies

    def touches(self, other: "_Event") -> bool:
        """Whether their order may matter."""
        return bool(self.values.keys() & other.values.keys() or self.writes & other.reads or other.writes & self.reads)

    def may_tie(self, other: "_Event") -> bool:
        ranks = self.rank, other.rank
        return self.priority is not None and other.priority is not None and (None in ranks or ranks[0] == ranks[1])


def _order(event: _Event) -> tuple[int, float]:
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
        events = sorted((x for x in events if isinstance(x.when, Node) or x.when), key=_order)
        pairs = [(a, b) for a, b in _simultaneous(events) if a.touches(b)]
        queued = _queued(events, pairs)
        self.firings += [Firing(event.when, event.values) for event in events if event not in queued]
        if queued:
            self._queue([event for event in events if event in queued])

    def _state(self, name: str) -> Node:
        while any(state.name == name for state in self.states):
            name += "_"
        self.states.append(variable(name))
        return self.states[-1]

    def _resolved(self, event: StatedEvent) -> _Event:
        meanings, time = self._meanings, self._meanings.network.time
        trigger, *values = meanings.now.all([event.trigger, *event.values.values()])
        when: Node | list[float] | None = None
        if self._timed:
            when = firing_times(substituted([trigger], self._clocks)[0], time, self._span, event.holds_before)
        if when is None:
            when = with_known_times(trigger, time, self._span, self._clocks) if self._timed else trigger
            if not event.holds_before:
                event, when = self._from_the_start(event, when)
        priority = None if event.priority is None else meanings.now(event.priority)
        by_id = dict(zip(event.values, values, strict=True))
        return _Event(event, when, by_id, meanings.reset(by_id), priority, frozenset(meanings.unknowns))

    def _from_the_start(self, event: StatedEvent, trigger: Node) -> tuple[StatedEvent, Node]:
        """It fires if its trigger holds at the start, whatever other events or the motion then do to that."""
        meanings, (first, on_threshold) = self._meanings, self._at_start(trigger)
        if first.value == 0:
            return event, trigger
        others = {name for other in meanings.network.events if other is not event for name in other.values}
        watched = variables_of(trigger)
        if watched.isdisjoint([*meanings.unknowns, *meanings.reset(dict.fromkeys(others, variable("any")))]):
            event = event._replace(persistent=True)  # nothing can call it off
        if on_threshold and not event.persistent:
            raise InputError(
                f"the event {event.name} starts on its threshold, where another could call it off; make it "
                "persistent, or move the threshold."
            )
        return event, _both(self._started, _either(trigger, _both(_not(self._under_way), first)))

    def _at_start(self, trigger: Node) -> tuple[Node, bool]:
        """Its first value, and whether something that moves is then on a threshold."""
        meanings = self._meanings
        start = {x: meanings.initial[x] for x in variables_of(trigger) if x in meanings.initial}
        start[meanings.network.time] = as_node(self._span[0])
        moving, met = {meanings.network.time, *(x for x, rate in meanings.rates.items() if rate.value != 0)}, {}
        for node in (x for x in ordered([trigger]) if x.operation in COMPARISONS and variables_of(x) & moving):
            (gap,) = settled([node.operands[0] - node.operands[1]], start)
            if not variables_of(gap) and evaluate([gap], {})[0] == 0:
                met[node] = as_node(node.operation == "less_equal")
        return settled([trigger], start | met)[0], bool(met)

    @cached_property
    def _clocks(self) -> dict[Node, Node]:
        """The states that move at a constant speed, as functions of the time."""
        meanings, elapsed = self._meanings, self._meanings.network.time - self._span[0]
        reset = meanings.assigned.union(meanings.diluted)
        steady = [x for name, x in meanings.states.items() if name not in reset and not meanings.sets_any]
        return {x: meanings.initial[x] + meanings.rates[x] * elapsed for x in steady if meanings.rates[x].value}

    @cached_property
    def _started(self) -> Node:
        """A condition that turns true at the start."""
        started = self._state("events.started")
        self.firings.append(Firing([self._span[0]], {started: as_node(1.0)}))
        return build("less", 0.5, started)

    @cached_property
    def _under_way(self) -> Node:
        """One that turns true once the triggers have been read at the start."""
        under_way = self._state("events.under_way")
        self.firings.append(Firing(self._started, {under_way: as_node(1.0)}))
        return build("less", 0.5, under_way)

    def _queue(self, events: Sequence[_Event]) -> None:
        """A trigger counts its event as waiting. Two further events take turns to execute the first that waits."""
        if len(events) > MOST_QUEUED:
            raise InputError(f"more than {MOST_QUEUED} events act on each other; state doses as [[events]] instead.")
        written = set[Node]().union(*(event.writes for event in events))
        counts = {event: self._state(f"{event.stated.name}.waiting") for event in events}
        waits = {event: build("less", 0.5, count) for event, count in counts.items()}
        chosen, values = _chosen(waits), dict[Node, Node]()
        for event, count in counts.items():
            # Values are kept by id, since what a concentration comes to depends on the compartment at its turn.
            early = [x for x, value in event.by_id.items() if variables_of(value) & written]
            kept = {x: self._state(f"{event.stated.name}.{x}") for x in early if event.stated.early_values}
            noted = {count: count + 1} | {copy: event.by_id[x] for x, copy in kept.items()}
            if kept and event.watches & written:  # it may be triggered again, and there is room for one set of values
                same = reduce(_both, (_equal(copy, noted[copy]) for copy in kept.values()))
                noted |= self._failing(_both(waits[event], _not(same)))
            self.firings.append(Firing(event.when, noted))
            if isinstance(event.when, Node) and not event.stated.persistent:
                self.firings.append(Firing(_both(waits[event], _not(event.when)), {count: as_node(0.0)}))
            for state, value in (self._meanings.reset(event.by_id | kept) | {count: count - 1}).items():
                values[state] = _select(chosen[event], value, values.get(state, state))
        if ties := _ties(events):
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


def _ties(events: Sequence[_Event]) -> list[tuple[_Event, _Event]]:
    """The pairs that may have equal priority and whose order may matter, if only to events that they set off."""
    pairs = [(a, b) for a, b in _simultaneous(events) if a.may_tie(b)]
    writes, reads = {}, {}
    for event in {x for pair in pairs for x in pair}:
        # Values from the time of the trigger are the same in any order, unless a compartment's size enters them.
        early = event.stated.early_values and [*map(id, event.values.values())] == [*map(id, event.by_id.values())]
        writes[event], reads[event] = event.writes, event.heeds if early else event.reads
        left = [x for x in events if x is not event]
        while stirred := [x for x in left if x.heeds & writes[event]]:
            left = [x for x in left if x not in stirred]
            writes[event] = writes[event].union(*(x.writes for x in stirred))
            reads[event] = reads[event].union(*(x.reads for x in stirred))
    return [(a, b) for a, b in pairs if writes[a] & (writes[b] | reads[b]) or writes[b] & reads[a]]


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
    """For each event, the condition that it is the next. They come in the order of `_order`."""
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
