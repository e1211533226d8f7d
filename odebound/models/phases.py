"""An ODE as integrators and methods see it: phases on which the rate is smooth, and what lies between them.

A phase ends at a guard. A timed guard is a time that is known beforehand: a control goes on to its next stage, a table
to its next level, or a `Jump` gives states new values. A kink is a function of the time and the states that crosses
zero, as the operand of `abs` does. All other guards are `crossings`.

One graph gives the rates of all phases, so that code is compiled once however many there are. It reads held values:
controls, levels, and flags, which are conditions. A `clock`, which is any time of a phase before its end, selects them.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from odebound.arithmetic.domains import Restriction, restrictions
from odebound.arithmetic.interval import Interval
from odebound.engines.interface import Array, Mesh
from odebound.errors import Cause, UncoveredError
from odebound.graph.evaluate import dependents, ordered
from odebound.graph.kernel import Automaton, System
from odebound.graph.monitors import Monitor, monitors
from odebound.graph.node import Node
from odebound.graph.scalar import Condition, Scalar, both, less, negation, select
from odebound.graph.steps import has_steps, settled
from odebound.models.events import TracedEvent
from odebound.models.model import Model
from odebound.models.resolving import Resolving
from odebound.models.schedule import Schedule
from odebound.solvers.paths.roots import MOST_ENCLOSED, refuse_many_unknowns

KINKS = ("abs", "min", "max")
_LATE = 0.25  # a span shorter than this part of its start is counted from that start, and the subtraction is exact


def equal_stages(span: tuple[float, float], count: int) -> tuple[float, ...]:
    """The times at which they start, as the nearest doubles."""
    start, end = map(Fraction, span)
    return tuple(float(start + Fraction(k, count) * (end - start)) for k in range(count))


class Phases:
    def __init__(
        self,
        model: Model,
        time: Node,
        span: tuple[float, float],
        initial: Sequence[Node],
        rates: Sequence[Node],
        events: Sequence[TracedEvent],
    ):
        self._model, self._time = model, time
        schedule = Schedule(model, time, span, initial, rates, events)
        self.rates = schedule.rates[: len(model.states)]  # with crossings, these choose literally
        self.jumps, self.crossings, self._known_modes = schedule.jumps, schedule.crossings, schedule.known_modes
        self.tables, self.flags = schedule.timetable.tables, schedule.timetable.flags  # by the symbol that they hold
        start, end = map(Fraction, span)
        self.origin = span[0] if end - start < _LATE * abs(start) else 0.0  # what integrators count time from
        # The states that take exact values in a model that jumps, by index. No error or drift may move them.
        self.modes = [k for k in self.crossings.modes if k < len(model.states)] if events or has_steps(rates) else []
        self.assigned = {index for event in events for index in event.values}  # the states that events set
        self.held = tuple(control.node for control in model.controls)
        self.stages = tuple(control.stages for control in model.controls)
        # By held value, the times at which its stages start.
        self.control_starts = {x.node: x.times or equal_stages(span, len(x.stages)) for x in model.controls}
        self.stage_starts: list[float] = sorted({float(start)}.union(*self.control_starts.values()))  # of any control
        self.may_stop = schedule.stopped is not None  # at a terminal event
        self.equations = schedule.equations  # of a DAE; they read held values, as the rates do
        if model.algebraic:
            changes = {node: np.array(starts[1:]) for node, starts in self.control_starts.items()}
            resolving = Resolving(model.algebraic, self.equations, self.crossings, schedule.stopped)
            self.jumps = resolving.jumps(self.jumps, changes | {x: table.edges for x, table in self.tables.items()})
            self.crossings = resolving.crossings()
            self.assigned |= set(model.algebraic.indices if self.jumps or self.crossings else ())
        known = [self.stage_starts, *(x.edges for x in self.tables.values()), *(x.times for x in self.jumps)]
        self.starts: Array = np.unique(np.concatenate(known))  # the start, and the timed guards

    def with_known_modes(self, nodes: Sequence[Node]) -> list[Node]:
        """The expressions, with a table for each mode that is a function of the time."""
        return settled(nodes, self._known_modes) if self._known_modes else list(nodes)

    @cached_property
    def monitors(self) -> dict[Node, list[Monitor]]:
        """By operation: the guards that are not timed, and the operands that decide how brief a pulse can be."""
        model = self._model
        return monitors(self.rates, (self._time, *model.states), (signal.node for signal in model.disturbances))

    @property
    def kinked(self) -> bool:
        return any(entry.reach == np.inf for entries in self.monitors.values() for entry in entries)

    @cached_property
    def restrictions(self) -> list[Restriction]:
        """The operands of the rates that have a domain to keep to."""
        return restrictions(self.rates)

    @cached_property
    def stated(self) -> set[Node]:
        """The nodes of the rates and the equations, without those that only the rates of a DAE's unknowns have."""
        derived = self._model.algebraic.indices if self._model.algebraic else ()
        return set(ordered([*self.equations, *(x for index, x in enumerate(self.rates) if index not in derived)]))

    @cached_property
    def moving(self) -> set[Node]:
        """The nodes of the rates that change within a phase."""
        return dependents(ordered(self.rates), (self._time, *self._model.states))

    def mesh(self, times: Array, guards: Iterable[float] = ()) -> Mesh:
        """The times, with every timed guard up to the last of them. A caller may add `guards` of its own."""
        return Mesh.of(np.union1d(self.starts, list(guards)), times)

    def around_jumps(self, most: int) -> Array:
        """Timed guards, evenly thinned to at most so many, each with the double just before it."""
        breaks = self.starts[1:]
        breaks = breaks[np.unique(np.linspace(0, len(breaks) - 1, min(most, len(breaks))).astype(int))]
        return np.union1d(breaks, np.nextafter(breaks, -np.inf))

    @property
    def beyond_intervals(self) -> bool:
        """Whether Taylor models are the only method: with crossings, or for a large or kinked DAE."""
        return bool(self.crossings) or len(self.equations) > MOST_ENCLOSED or self.kinked_equations

    @cached_property
    def kinked_equations(self) -> bool:
        """The rates of the unknowns then jump, at times that are no crossings."""
        moving = dependents(order := ordered(self.equations), (self._time, *self._model.states))
        return any(node.operation in KINKS and node in moving for node in order)

    def refuse_beyond_intervals(self, method: str) -> None:
        self.refuse_crossings(method)
        refuse_many_unknowns(len(self.equations), method)
        if self.kinked_equations:
            what = f"{method} does not cover min, max and abs in the equations of a DAE"
            raise UncoveredError(Cause(what, "leave the method out, or smooth them"))

    def refuse_crossings(self, method: str) -> None:
        """For a method that needs to know the time of each jump."""
        if self.crossings:
            what = f"{method} needs the time of each jump beforehand, but the model has {self.crossings.what}"
            raise UncoveredError(Cause(what, "use bound, verify or minimize with the method taylor-model"))

    def held_at(self, clock: Scalar, values: Mapping[Node, Any]) -> dict[Node, Any]:
        """The held values in the phase of a clock, from values of the variables in any arithmetic."""
        found = self.tabled_at(clock)
        for control in self._model.controls:
            value = values[control.stages[0]]
            for stage, start in zip(control.stages[1:], self.control_starts[control.node][1:], strict=True):
                value = select(less(clock, start), value, values[stage])
            found[control.node] = value
        return found

    def held_along(self, times: Array, values: Mapping[Node, Array]) -> dict[Node, Any]:
        """The same [time, point] for numbers [point], at a cost that does not grow with the stages."""
        found = self.tabled_at(times[:, None])
        for control in self._model.controls:
            stages = np.searchsorted(self.control_starts[control.node][1:], times, side="right")
            found[control.node] = np.array([values[stage] for stage in control.stages])[stages]
        return found

    def tabled_at(self, clock: Scalar, levels: Sequence[Scalar] | None = None) -> dict[Node, Any]:
        """The levels, as plain scalars, and the flags, as conditions. A caller may have read the `levels` before."""
        levels = [table(clock) for table in self.tables.values()] if levels is None else levels
        return {x: less(0.5, level) if x in self.flags else level for x, level in zip(self.tables, levels, strict=True)}

    def sources(self, clock: Scalar) -> dict[Node, dict[Node, Condition]]:
        """For each held value, the variables that it takes in turn, each with whether it does so at the clock."""
        found = {}
        for control in self._model.controls:
            before = [False, *(less(clock, start) for start in self.control_starts[control.node][1:]), True]
            found[control.node] = {x: both(negation(before[k]), before[k + 1]) for k, x in enumerate(control.stages)}
        return found

    def bindings(
        self,
        time: Any,
        clock: Scalar,
        box: Sequence[Any],
        states: Sequence[Any],
        lift: Callable[[Any], Any],
        held: Mapping[Node, Any] | None = None,
        levels: Sequence[Scalar] | None = None,
    ) -> dict[Node, Any]:
        """Enclosures of the symbols of the rates, in the arithmetic of `lift`. There may be fewer states, or none."""
        model = self._model
        values = dict(zip(model.variable_nodes, box, strict=True)) | dict(zip(model.states, states, strict=False))
        values |= self.held_at(clock, values) if held is None else held
        values |= {x: found if x in self.flags else lift(found) for x, found in self.tabled_at(clock, levels).items()}
        values |= {signal.node: lift(Interval(signal.low, signal.high)) for signal in model.disturbances}
        return values | {self._time: lift(time)}

    def system(
        self,
        clock: Node,
        states: Sequence[Node],
        inputs: Sequence[Node],
        initial: Iterable[Scalar],
        rates: Iterable[Scalar],
        references: Iterable[int],
        monitored: Iterable[Monitor],
        resets: Iterable[Scalar] = (),
        jumps: Iterable[Scalar] = (),
        automaton: Automaton | None = None,
    ) -> System:
        """Equations that are derived from the model's, for an engine to solve on a `mesh`."""
        graphs = tuple(initial), tuple(rates), tuple(references), tuple(resets), tuple(monitored)
        return System(self._time, clock, tuple(states), tuple(inputs), *graphs, self.origin, tuple(jumps), automaton)
