"""One experiment as equations: its start, the changes between its periods, and its steady states."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

from odebound.arithmetic.extended import Extended
from odebound.arithmetic.smoothness import variables_of
from odebound.graph.node import CONDITIONS, Node, as_node, build
from odebound.graph.steps import settled
from odebound.io.petab.axis import Axis
from odebound.io.petab.equilibria import equilibrium
from odebound.io.petab.experiments import Period
from odebound.io.petab.scope import Scope
from odebound.io.sbml.events import Events, Firing
from odebound.io.sbml.importing import Imported
from odebound.io.sbml.meanings import Meanings, MissingValueError
from odebound.io.sbml.network import Changes


class Equations(NamedTuple):
    """In the time of the axis."""

    initial: dict[Node, Node]
    rates: dict[Node, Node]
    firings: list[Firing]
    residuals: list[Node]  # of algebraic rules
    unknowns: list[dict[Node, tuple[float, float]]]  # ever wider ranges for them
    notes: list[str]


def _values(scope: Scope, period: Period, meanings: Meanings, at_start: bool) -> dict[str, Node]:
    """By the network's ids."""
    found: dict[str, Node] = {}
    for change in period.changes:
        if (name := scope.own_id(change.target)) in found:
            raise change.row.error(change.target_column, f"{change.target} is set twice at one time; keep one.")
        value = scope.formula(change.row, change.value_column)
        with change.row.at(change.value_column):
            found[name] = meanings.at_start(value) if at_start else meanings.now(value)
    return found


def _targets(scope: Scope, periods: Sequence[Period]) -> frozenset[str]:
    return frozenset(scope.own_id(x.target) for period in periods for x in period.changes)


def _chosen(time: Node, edge: float, before: Node, after: Node) -> Node:
    """One expression before the edge, and the other from it on. A choice between conditions stays a condition."""
    early = build("less", time, edge)
    if before is not after and CONDITIONS & {before.operation, after.operation}:
        return build("or", build("and", early, before), build("and", build("not", early), after))
    return build("select", early, before, after)


class Run:
    """An id that only conditions change, to values that read no state, is a known signal and needs no state.

    `runs_before` and `runs_after` say whether a long run stands in for a steady state.
    """

    def __init__(self, scope: Scope, periods: list[Period], version: int, steady: bool, box: Mapping[Node, Extended]):
        """`steady` says whether anything is measured at steady state."""
        self._network, self._box, self._times = scope.network, box, [period.time for period in periods]
        self._origin = periods[0].time if periods[0].time > -math.inf else 0.0
        first = scope.values | _values(scope, periods[0], scope.unchanged(self._origin), at_start=True)
        later = [self._after_preequilibration(scope, first, period) for period in periods[1:]] if version == 1 else []
        self._changes = Changes(first, assigned=_targets(scope, periods[1:]).union(*later), sets_any=len(periods) > 1)
        self.meanings = meanings = Meanings(self._network, self._origin, self._changes)
        self._levels, self._resets = self._levels_and_resets(
            later or [_values(scope, x, meanings, False) for x in periods[1:]]
        )
        self._initial = {x: value for x, value in meanings.initial.items() if x not in self._levels[0]}
        self.runs_before = self._times[0] == -math.inf
        if self.runs_before and (found := self._equilibrium(0, self._initial)) is not None:
            reset = self._resets.pop(0)
            self._initial = found | dict(zip(reset, settled([*reset.values()], found), strict=True))
            self._times, self._levels, self.runs_before = self._times[1:], self._levels[1:], False
        self.start = self._times[self.runs_before]
        # Totals are conserved in the last period, so the states at any time of that will do as its start.
        self.is_direct = len(self._times) == 1
        self._limit = (
            self._equilibrium(-1, self._initial if self.is_direct else {x: x for x in self._initial}) if steady else {}
        )
        self.runs_after = self._limit is None
        self.has_closed_form = len(self._times) < len(periods) or (steady and not self.runs_after)

    @property
    def long_runs(self) -> tuple[bool, bool]:
        return self.runs_before, self.runs_after

    def _after_preequilibration(self, scope: Scope, first: dict[str, Node], period: Period) -> dict[str, Node]:
        """In version 1, the constants after a pre-equilibration are those of the second condition alone."""
        network, values = self._network, _values(scope, period, scope.unchanged(0.0), at_start=True)
        before, after = (Meanings(network, 0.0, Changes(x)) for x in (first, scope.values | values))
        for name, symbol in network.symbols.items():
            if name not in before.varying and network.kinds[name] != "species":
                with suppress(MissingValueError):
                    values |= {} if (new := after.at_start(symbol)) is before.at_start(symbol) else {name: new}
        return values

    def _reset(self, values: Mapping[str, Node]) -> dict[Node, Node]:
        """By state. Unlike an event, a condition that sets a compartment keeps the concentrations in it."""
        network, meanings = self._network, self.meanings
        amounts = [name for name, state in meanings.states.items() if state is not network.symbols[name]]
        found = {meanings.states[name]: value for name, value in values.items() if name not in amounts}
        for name in (x for x in amounts if x in values or network.sizes[x] in values):
            (size,) = settled([meanings.now(network.symbols[network.sizes[name]])], found)
            found[meanings.states[name]] = size * values.get(name, meanings.now(network.symbols[name]))
        return found

    def _levels_and_resets(self, later: list[dict[str, Node]]) -> tuple[list[dict[Node, Node]], list[dict[Node, Node]]]:
        """The signals' levels in each period, and the other states' new values at the start of each but the first."""
        network, meanings, resets = self._network, self.meanings, [*map(self._reset, later)]
        driven = {*network.flows, *network.rate_rules, *network.assigned}
        signals = {x for name, x in meanings.states.items() if name in self._changes.assigned and name not in driven}
        known = {network.time, *self._box}
        while reading_states := {
            x for reset in resets for x in signals & reset.keys() if variables_of(reset[x]) - known - signals
        }:
            signals -= reading_states
        levels, jumps = [{x: meanings.initial[x] for x in signals}], []
        for time, reset in zip(self._times[1:], resets, strict=True):
            values = dict(zip(reset, settled([*reset.values()], levels[-1] | {network.time: time}), strict=True))
            levels.append(levels[-1] | {x: value for x, value in values.items() if x in signals})
            jumps.append({x: value for x, value in values.items() if x not in signals})
        return levels, jumps

    def _equilibrium(self, period: int, start: dict[Node, Node]) -> dict[Node, Node] | None:
        network, meanings, levels = self._network, self.meanings, self._levels[period]
        if network.events or meanings.unknowns:
            return None
        places = {
            x: network.symbols[size] for name, size in network.sizes.items() if (x := network.symbols[name]) in start
        }
        sizes = dict(zip(places, settled(meanings.now.all([*places.values()]), levels), strict=True))
        rates = dict(zip(start, settled([meanings.rates[x] for x in start], levels), strict=True))
        return equilibrium(rates, start, sizes, self._box)

    def _during(self, nodes: Sequence[Node], axis: Axis) -> list[Node]:
        """From the start to the last time."""
        signals = dict(self._levels[self.runs_before])
        for time, levels, before in zip(self._times[1:], self._levels[1:], self._levels, strict=False):
            changed = [x for x, level in levels.items() if time > self.start and level is not before[x]]
            signals |= {x: _chosen(axis.time, time, signals[x], levels[x]) for x in changed}
        return settled(nodes, signals | {self._network.time: axis.time})

    def _before(self, nodes: Sequence[Node], axis: Axis) -> list[Node]:
        clock = axis.before.clock(axis.time, self._origin) if axis.before and self.runs_before else self.start
        return settled(nodes, self._levels[0] | {self._network.time: clock})

    def _after(self, nodes: Sequence[Node], axis: Axis) -> list[Node]:
        clock = axis.after.clock(axis.time, axis.last) if axis.after and self.runs_after else axis.last
        return settled(nodes, self._levels[-1] | {self._network.time: clock})

    def throughout(self, nodes: Sequence[Node], axis: Axis) -> list[Node]:
        """Expressions of the states, on all of the axis."""
        found = self._during(nodes, axis)
        if self.start > axis.span[0]:
            found = [_chosen(axis.time, self.start, *x) for x in zip(self._before(nodes, axis), found, strict=True)]
        if axis.after:
            found = [_chosen(axis.time, axis.last, *x) for x in zip(found, self._after(nodes, axis), strict=True)]
        return found

    def measured(self, node: Node, axis: Axis, steady: bool) -> Node:
        """An expression of the states at the times of the data, or else at the end of the axis."""
        return settled(self._after([node], axis), self._limit or {})[0] if steady else self._during([node], axis)[0]

    def reads_time(self, axis: Axis) -> bool:
        """In a pre-equilibration, for which PEtab does not say what the time is."""
        graphs = [*self.meanings.rates.values(), *self.meanings.now.all([x.trigger for x in self._network.events])]
        return self.runs_before and axis.time in variables_of(*self._before(graphs, axis))

    def equations(self, axis: Axis) -> Equations:
        meanings, timed = self.meanings, not (self.runs_before or self.runs_after)
        events = Events(meanings, (self._origin, axis.last), timed)
        speed, idle = (
            axis.speed(self.start, self.runs_before, self.runs_after),
            dict.fromkeys(events.states, as_node(0.0)),
        )
        rates = self.throughout([meanings.rates[x] for x in self._initial], axis)
        firings = [Firing([time], values) for time, values in zip(self._times[1:], self._resets, strict=True) if values]
        for when, values in events.firings:  # those of the model follow the conditions of the same time
            when = self.throughout([when], axis)[0] if isinstance(when, Node) else when if timed else [axis.span[0]]
            firings.append(Firing(when, dict(zip(values, self.throughout([*values.values()], axis), strict=True))))
        boxes = Imported(self._network, axis.span, {}, self._changes).boxes() if meanings.unknowns else [{}]
        return Equations(
            self._initial | idle,
            {state: speed * rate for state, rate in zip(self._initial, rates, strict=True)} | idle,
            firings,
            self.throughout(meanings.equations, axis),
            [{self._network.symbols[name]: box for name, box in attempt.items()} for attempt in boxes],
            [*meanings.notes, *events.notes],
        )
