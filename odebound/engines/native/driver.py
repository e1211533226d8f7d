"""The steps of a one-step scheme of order five, with a step size for each lane.

The driver does not depend on the model, so it is compiled once for each scheme: with or without monitors, and with or
without jumps of the states. It calls these routines of the model, each with the data of its tables first:
start(inputs, state, kept), prepare(inputs, held, kept), rate(time, state, kept, slope, resets),
monitor(time, state, kept, floors, readings) and settle(time, state, kept, due). The last changes the state in the lanes
that are due, and leaves those due in which the solution ends.
"""

from collections.abc import Callable
from functools import cache
from typing import ClassVar

import numpy as np

from odebound.engines import monitoring
from odebound.engines.native.program import Entry, Program
from odebound.engines.native.routine import Callee, Index, Indices, Input, Output, Routine, Table, Value, Vectors
from odebound.graph.scalar import (
    Condition,
    Scalar,
    both,
    clamp,
    either,
    is_finite,
    less,
    less_equal,
    maximum,
    minimum,
    negation,
    select,
)

_SHORTEST_AT_WALL = 1e-10

# Positions in the table of settings, and in the memory that carries a lane from step to step.
_TOLERANCE, _STEPS, _MOST_STEPS, _SHORTEST, _SHORTEST_AT_START, _FIRST_STEP, _PATIENCE = range(7)
_ELAPSED, _STEP, _ALIVE, _TAKEN, _ERROR, _GROWTH, _BUDGET, _CUT, _FACTOR, _RESOLVED = range(10)
_CROSSED, _DUE, _PILED_UP, _STIFF = range(10, 14)

ROUTINES = ("start", "prepare", "rate", "monitor", "settle")
_PARAMETERS = {
    **dict.fromkeys(ROUTINES, Callee),
    **dict.fromkeys(["input_count", "size", "held_count", "kept_count"], Index),
    **dict.fromkeys(["reset_count", "monitor_count", "guard_count", "stretches"], Index),
    **dict.fromkeys(["tables", "times", "held", "floors", "settings"], Table),
    "references": Indices,
    "inputs": Input,
    **dict.fromkeys(["states", "last", "ending"], Output),
}


class Scheme:
    """Writes the code of one step. The driver's first `slopes` are at its `state`, and its last at its `trial`."""

    arrays: ClassVar[int]  # how many slopes the driver holds
    parameters: ClassVar[dict[str, type[Value]]] = {}  # which follow the driver's own

    def __init__(self, driver: "Driver"):
        self.driver = driver

    def attempt(self, elapsed: Scalar, step: Scalar, arrival: Scalar) -> Scalar:
        """Write the trial, and evaluate the rates there last. Returns the error, as a multiple of what is allowed."""
        raise NotImplementedError

    def between(self, part: float, step: Scalar, row: Index) -> Scalar:
        """A state within that step."""
        raise NotImplementedError

    def conclude(self, accepted: Condition, step: Scalar) -> None:
        """Before the trial becomes the state."""

    def restart(self) -> None:
        """The state or the rates have jumped."""


@cache
def driver(scheme: type[Scheme], threads: int | None, monitored: bool, jumping: bool) -> Entry:
    """Takes `_PARAMETERS`, and then the scheme's.

    `ending` has the time elapsed, the steps that were left, whether events piled up, and whether it gave up as stiff.
    """
    program = Program()
    with program.entry("integrate", *_PARAMETERS.values(), *scheme.parameters.values()) as routine:
        (_JumpingDriver if jumping else Driver)(routine, scheme, monitored).integrate()
    return program.compiled_entry("integrate", threads)


class Driver:
    def __init__(self, routine: Routine, scheme: type[Scheme], monitored: bool):
        self.routine, self.monitored, arrays = routine, monitored, 3 + scheme.arrays
        self.given = given = dict(zip(_PARAMETERS | scheme.parameters, routine.parameters, strict=True))
        self.size: Index = given["size"]
        self.settings: Table = given["settings"]
        memory = routine.local(self.size * arrays + given["input_count"] + given["held_count"] + given["kept_count"])
        self.state, self.trial, self.resets, *self.slopes, self.inputs = (
            memory.after(self.size * k) for k in range(arrays + 1)
        )
        self.held = self.inputs.after(given["input_count"])
        self.kept = self.held.after(given["held_count"])
        self.lane, self.time = routine.local(_STIFF + 1), routine.local(1)
        self.reading: Index = given["monitor_count"] * monitoring.COLUMNS + given["guard_count"] * 2
        self.between = routine.local(self.size * 2 + self.reading * len(monitoring.TIMES))
        self.floors, self.readings = self.between.after(self.size), self.between.after(self.size * 2)
        self.scheme = scheme(self)

    def integrate(self) -> None:
        routine, given, lane = self.routine, self.given, self.lane
        with routine.count(given["input_count"]) as row:
            self.inputs[row] = given["inputs"][row]
        self._call("start", self.inputs, self.state, self.kept)
        lane[_ELAPSED], lane[_TAKEN], lane[_ALIVE], lane[_RESOLVED], lane[_STIFF] = 0.0, 0.0, 1.0, 1.0, 0.0
        lane[_STEP], lane[_GROWTH], lane[_CUT] = self.settings[_FIRST_STEP], 10.0, np.inf
        lane[_BUDGET], lane[_PILED_UP], self.held[0] = self.settings[_STEPS], 0.0, -np.inf
        with routine.count(self.size) as row:
            self.floors[row] = given["floors"][row]
        with routine.count(given["stretches"] + 1) as point:
            routine.poll()
            end = given["times"][point] - given["times"][0]
            with routine.loop():
                active = both(less(0, lane[_ALIVE]), less(lane[_ELAPSED], end))
                routine.go_on_while_any(active)
                routine.poll()
                self._step(active, end)
            self._arrive(point, less_equal(end, lane[_ELAPSED]))
        with routine.count(self.size) as row:
            given["last"][row] = self.state[row]
        given["ending"].write([lane[_ELAPSED], lane[_BUDGET] - lane[_TAKEN], lane[_PILED_UP], lane[_STIFF]])

    def _call(self, name: str, *arguments: Vectors) -> None:
        self.routine.call(self.given[name], self.given["tables"], *arguments)

    def _arrive(self, point: Index, arrived: Condition) -> None:
        with self.routine.when_any(self._is_break(point)):
            self._prepare(point)
            self.evaluate(self.lane[_ELAPSED], self.state, self.slopes[0])
            self.scheme.restart()
        self._record(point, arrived)

    def _is_break(self, point: Index) -> Condition:
        return less(self.held[0], self.given["held"][self.given["held_count"] * point])

    def _prepare(self, point: Index) -> None:
        with self.routine.count(count := self.given["held_count"]) as row:
            self.held[row] = self.given["held"][count * point + row]
        self._call("prepare", self.inputs, self.held, self.kept)

    def _record(self, point: Index, arrived: Condition) -> None:
        with self.routine.count(self.size) as row:
            self.given["states"][self.size * point + row] = select(arrived, self.state[row], np.nan)

    def evaluate(self, elapsed: Scalar, state: Vectors, slope: Vectors) -> None:
        self.time[0] = self.given["times"][0] + elapsed
        self._call("rate", self.time, state, self.kept, slope, self.resets)

    @property
    def taken(self) -> Scalar:
        return self.lane[_TAKEN]

    def give_up_as_stiff(self, stiff: Condition, step: Scalar) -> None:
        """End the lanes that would need too many more steps of this length."""
        lane, times = self.lane, self.given["times"]
        needed = (times[self.given["stretches"]] - times[0] - lane[_ELAPSED]) / step
        ended = both(stiff, less(self.settings[_PATIENCE], needed))
        lane[_STIFF], lane[_ALIVE] = select(ended, 1.0, lane[_STIFF]), select(ended, 0.0, lane[_ALIVE])

    def _step(self, active: Condition, end: Scalar) -> Condition:
        """Try one, and say whether it was accepted."""
        routine, lane = self.routine, self.lane
        elapsed, proposed, cut = lane[_ELAPSED], lane[_STEP], lane[_CUT]
        final = less_equal(end - elapsed, minimum(1.01 * proposed, cut))
        step = select(active, select(final, end - elapsed, minimum(proposed, cut)), 0.0)
        routine.emit(step)
        error = self.scheme.attempt(elapsed, step, arrival := select(final, end, elapsed + step))
        if self.monitored:
            self._monitor(active, elapsed, step, error)
        resolved = less(0, lane[_RESOLVED]) if self.monitored else True
        accepted = both(both(active, resolved), less_equal(error, 1.0))
        routine.emit(accepted)
        self.scheme.conclude(accepted, step)
        with routine.count(self.given["reset_count"]) as row:
            self.trial[row] = select(less(0, self.resets[row]), 0.0, self.trial[row])
        with routine.count(self.size) as row:
            self.state[row] = select(accepted, self.trial[row], self.state[row])
            self.slopes[0][row] = select(accepted, self.slopes[-1][row], self.slopes[0][row])
        lane[_ELAPSED] = select(accepted, arrival, elapsed)
        lane[_TAKEN] = lane[_TAKEN] + select(active, 1.0, 0.0)

        # error ** (3/16) stands in for the fifth root, which has no vector instruction.
        eighth = np.sqrt(np.sqrt(np.sqrt(error)))
        factor = select(is_finite(error), clamp(0.85 / (eighth * np.sqrt(eighth)), 0.1, lane[_GROWTH]), 0.25)
        # A step that ends early, at a time of the mesh or at a kink, says nothing against the longer one.
        early = both(accepted, either(final, less(cut, proposed)))
        following = select(early, maximum(proposed, step * factor), step * factor)
        lane[_STEP] = following = select(both(active, resolved), following, proposed)
        lane[_GROWTH] = select(active, select(accepted, minimum(3 * lane[_GROWTH], 10.0), 1.0), lane[_GROWTH])
        relative = select(is_finite(error), self.settings[_SHORTEST], _SHORTEST_AT_WALL)
        stuck = less(following, relative * elapsed + self.settings[_SHORTEST_AT_START])
        ended = both(active, either(stuck, negation(less(lane[_TAKEN], lane[_BUDGET]))))
        lane[_ALIVE] = select(ended, 0.0, lane[_ALIVE])
        return accepted

    def _monitor(self, active: Condition, elapsed: Scalar, step: Scalar, error: Scalar) -> None:
        """Say whether the step resolves the rates, and how long the next one may be."""
        routine, lane, given = self.routine, self.lane, self.given
        start = given["times"][0]
        for point, part in enumerate(monitoring.TIMES):
            state = {0: self.state, len(monitoring.TIMES) - 1: self.trial}.get(point, self.between)
            if state is self.between:
                with routine.count(self.size) as row:
                    state[row] = self.scheme.between(part, step, row)
            self.time[0] = start + (elapsed + part * step)
            found = self.readings.after(self.reading * point)
            self._call("monitor", self.time, state, self.kept, self.floors, found)
        lane[_FACTOR], lane[_RESOLVED] = np.inf, 1.0
        self._judge(error)
        instant = monitoring.instant(abs(start) + elapsed, given["times"][given["stretches"]] - start)
        # A step that met a wall, or erred by more than the state, tells nothing of kinks and is shortened as any other.
        blind = negation(less_equal(error, maximum(1 / self.settings[_TOLERANCE], 1.0)))
        lane[_RESOLVED] = select(either(less_equal(step, instant), blind), 1.0, lane[_RESOLVED])
        earned = select(both(active, less_equal(lane[_CUT], step)), monitoring.EARNED_STEPS, 0.0)
        lane[_BUDGET] = minimum(lane[_BUDGET] + earned, self.settings[_MOST_STEPS])
        lane[_CUT] = select(active, select(blind, np.inf, maximum(step * lane[_FACTOR], instant)), lane[_CUT])

    def _judge(self, error: Scalar) -> None:
        with self.routine.count(self.given["monitor_count"]) as index:
            own = self.readings.after(index * monitoring.COLUMNS)
            _, size, width, reach = own.read(monitoring.COLUMNS)
            self._heed(monitoring.judged(self._over_step(own), size, width, reach, self.settings[_TOLERANCE]))

    def _over_step(self, own: Vectors) -> list[Scalar]:
        return [own[self.reading * k] for k in range(len(monitoring.TIMES))]

    def _heed(self, judgement: monitoring.Judgement) -> None:
        lane = self.lane
        lane[_FACTOR] = minimum(lane[_FACTOR], judgement.factor)
        lane[_RESOLVED] = select(judgement.passed, lane[_RESOLVED], 0.0)

    def magnitude(self, row: Index) -> Scalar:
        """Of a state over the step."""
        trial = self.trial
        return maximum(maximum(abs(self.state[row]), abs(trial[row])), abs(trial[self.given["references"][row]]))

    def scale(self, row: Index) -> Scalar:
        """What the tolerance is a part of."""
        return self.given["floors"][row] + self.magnitude(row)

    def error(self, estimate: Callable[[Index], Scalar], factor: Scalar = 1.0) -> Scalar:
        """The largest error of a state, as a multiple of what it is allowed; NaN if any state is not finite."""
        lane = self.lane
        lane[_ERROR] = 0.0
        with self.routine.count(self.size) as row:
            error = abs(estimate(row)) / self.scale(row)
            lane[_ERROR] = maximum(lane[_ERROR], select(less(abs(self.trial[row]), np.inf), error, np.nan))
        return lane[_ERROR] * factor / self.settings[_TOLERANCE]


class _JumpingDriver(Driver):
    """The states may jump: at breaks, and at the end of a step that has passed a guard."""

    def _arrive(self, point: Index, arrived: Condition) -> None:
        routine, given, is_break = self.routine, self.given, self._is_break(point)
        with routine.when_any(is_break):
            self._prepare(point)
        self._settle(both(arrived, either(is_break, less(0, given["guard_count"].as_scalar()))), given["times"][point])
        self._record(point, both(arrived, less_equal(self.lane[_PILED_UP], 0)))

    def _step(self, active: Condition, end: Scalar) -> Condition:
        accepted, lane = super()._step(active, end), self.lane
        if self.monitored:
            # At the end of a stretch, a crossing shares its instant with the jumps that are due there.
            due = both(both(accepted, less(0, lane[_CROSSED])), less(lane[_ELAPSED], end))
            self._settle(due, self.given["times"][0] + lane[_ELAPSED])
        return accepted

    def _judge(self, error: Scalar) -> None:
        """A step that fails by its error is shortened for that. Where it seems to cross means nothing."""
        super()._judge(error)
        lane, guards = self.lane, self.readings.after(self.given["monitor_count"] * monitoring.COLUMNS)
        lane[_CROSSED] = 0.0
        with self.routine.count(self.given["guard_count"]) as index:
            values, bands = (self._over_step(guards.after(index * 2 + column)) for column in (0, 1))
            passed, factor = monitoring.guarded(values, bands[-1])
            self._heed(monitoring.Judgement(either(less(1, error), passed), select(less(1, error), np.inf, factor)))
            lane[_CROSSED] = select(less(values[-1], 0), 1.0, lane[_CROSSED])

    def _settle(self, due: Condition, time: Scalar) -> None:
        routine, lane = self.routine, self.lane
        with routine.when_any(due):
            lane[_DUE], self.time[0] = select(due, 1.0, 0.0), time
            self._call("settle", self.time, self.state, self.kept, lane.after(_DUE))
            lane[_PILED_UP] = maximum(lane[_PILED_UP], lane[_DUE])
            lane[_ALIVE] = select(less(0, lane[_DUE]), 0.0, lane[_ALIVE])
            self.evaluate(lane[_ELAPSED], self.state, self.slopes[1])
            with routine.count(self.size) as row:
                self.slopes[0][row] = select(due, self.slopes[1][row], self.slopes[0][row])
            self.scheme.restart()
