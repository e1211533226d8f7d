"""The pair of Dormand and Prince (1980), with a step size for each lane.

The driver does not depend on the model, so it is compiled once. It calls three routines of the model:
start(inputs, state), prepare(inputs, clock, kept) and rate(time, state, kept, slope, resets).
"""

from functools import cache

import numpy as np

from odebound.engines.native.program import Entry, Program
from odebound.engines.native.routine import Callee, Index, Indices, Input, Output, Routine, Table, Vectors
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

_NODES = (1 / 5, 3 / 10, 4 / 5, 8 / 9, 1.0, 1.0)
_WEIGHTS = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0.0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
_ERROR_WEIGHTS = (71 / 57600, 0.0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)
_SHORTEST_AT_WALL = 1e-10

# Positions in the table of settings, and in the memory that carries a lane from step to step.
_TOLERANCE, _STEPS, _SHORTEST, _SHORTEST_AT_START, _FIRST_STEP = range(5)
_ELAPSED, _STEP, _ALIVE, _TAKEN, _ERROR, _GROWTH, _CLOCK = range(7)

_PARAMETERS = {
    **dict.fromkeys(["start", "prepare", "rate"], Callee),
    **dict.fromkeys(["input_count", "size", "kept_count", "reset_count", "stretches"], Index),
    **dict.fromkeys(["times", "clocks", "floors", "settings"], Table),
    "references": Indices,
    "inputs": Input,
    **dict.fromkeys(["states", "last", "ending"], Output),
}


@cache
def driver(threads: int | None) -> Entry:
    """Takes `_PARAMETERS`. The rows of `ending` are the time elapsed and the steps taken."""
    program = Program()
    with program.entry("integrate", *_PARAMETERS.values()) as routine:
        _Driver(routine).integrate()
    return program.compiled_entry("integrate", threads)


class _Driver:
    def __init__(self, routine: Routine):
        self.routine = routine
        self.given = dict(zip(_PARAMETERS, routine.parameters, strict=True))
        self.size: Index = self.given["size"]
        self.settings: Table = self.given["settings"]
        memory = routine.local(self.size * 10 + self.given["input_count"] + self.given["kept_count"])
        self.state, self.trial, self.resets, *self.slopes, self.inputs = (
            memory.after(self.size * k) for k in range(11)
        )
        self.kept = self.inputs.after(self.given["input_count"])
        self.lane, self.time = routine.local(7), routine.local(1)

    def integrate(self) -> None:
        routine, given, lane = self.routine, self.given, self.lane
        with routine.count(given["input_count"]) as row:
            self.inputs[row] = given["inputs"][row]
        routine.call(given["start"], self.inputs, self.state)
        lane.write([0.0, self.settings[_FIRST_STEP], 1.0, 0.0, 0.0, 10.0, -np.inf])
        self._record(0, True)
        with routine.count(given["stretches"]) as stretch:
            clock, end = given["clocks"][stretch], given["times"][stretch + 1] - given["times"][0]
            with routine.when_any(less(lane[_CLOCK], clock)):
                lane[_CLOCK] = clock
                routine.call(given["prepare"], self.inputs, lane.after(_CLOCK), self.kept)
                self._evaluate(lane[_ELAPSED], self.state, self.slopes[0])
            with routine.loop():
                active = both(less(0, lane[_ALIVE]), less(lane[_ELAPSED], end))
                routine.go_on_while_any(active)
                self._step(active, end)
            self._record(stretch + 1, less_equal(end, lane[_ELAPSED]))
        with routine.count(self.size) as row:
            given["last"][row] = self.state[row]
        given["ending"].write([lane[_ELAPSED], lane[_TAKEN]])

    def _record(self, point: Index | int, arrived: Condition) -> None:
        with self.routine.count(self.size) as row:
            self.given["states"][self.size * point + row] = select(arrived, self.state[row], np.nan)

    def _evaluate(self, elapsed: Scalar, state: Vectors, slope: Vectors) -> None:
        self.time[0] = self.given["times"][0] + elapsed
        self.routine.call(self.given["rate"], self.time, state, self.kept, slope, self.resets)

    def _combined(self, weights: tuple[float, ...], row: Index) -> Scalar:
        return sum(weight * slope[row] for weight, slope in zip(weights, self.slopes, strict=False) if weight)

    def _step(self, active: Condition, end: Scalar) -> None:
        routine, lane = self.routine, self.lane
        elapsed, proposed = lane[_ELAPSED], lane[_STEP]
        final = less_equal(end - elapsed, 1.01 * proposed)
        step = select(active, select(final, end - elapsed, proposed), 0.0)
        routine.emit(step)
        for node, weights, slope in zip(_NODES, _WEIGHTS, self.slopes[1:], strict=True):
            with routine.count(self.size) as row:
                self.trial[row] = self.state[row] + step * self._combined(weights, row)
            self._evaluate(elapsed + node * step, self.trial, slope)
        error = self._error(step)
        accepted = both(active, less_equal(error, 1.0))
        routine.emit(accepted)
        with routine.count(self.given["reset_count"]) as row:
            self.trial[row] = select(less(0, self.resets[row]), 0.0, self.trial[row])
        with routine.count(self.size) as row:
            self.state[row] = select(accepted, self.trial[row], self.state[row])
            self.slopes[0][row] = select(accepted, self.slopes[6][row], self.slopes[0][row])
        lane[_ELAPSED] = select(accepted, select(final, end, elapsed + step), elapsed)
        lane[_TAKEN] = lane[_TAKEN] + select(active, 1.0, 0.0)

        # error ** (3/16) stands in for the fifth root, which has no vector instruction.
        eighth = np.sqrt(np.sqrt(np.sqrt(error)))
        factor = select(is_finite(error), clamp(0.85 / (eighth * np.sqrt(eighth)), 0.1, lane[_GROWTH]), 0.25)
        following = select(both(accepted, final), maximum(proposed, step * factor), step * factor)
        lane[_STEP] = select(active, following, proposed)
        lane[_GROWTH] = select(active, select(accepted, minimum(3 * lane[_GROWTH], 10.0), 1.0), lane[_GROWTH])
        relative = select(is_finite(error), self.settings[_SHORTEST], _SHORTEST_AT_WALL)
        stuck = less(following, relative * elapsed + self.settings[_SHORTEST_AT_START])
        ended = both(active, either(stuck, negation(less(lane[_TAKEN], self.settings[_STEPS]))))
        lane[_ALIVE] = select(ended, 0.0, lane[_ALIVE])

    def _error(self, step: Scalar) -> Scalar:
        """The largest error of a state, as a multiple of what it is allowed; NaN if any state is not finite."""
        lane, trial = self.lane, self.trial
        lane[_ERROR] = 0.0
        with self.routine.count(self.size) as row:
            value = abs(trial[row])
            size = maximum(maximum(abs(self.state[row]), value), abs(trial[self.given["references"][row]]))
            error = abs(self._combined(_ERROR_WEIGHTS, row)) / (self.given["floors"][row] + size)
            lane[_ERROR] = maximum(lane[_ERROR], select(less(value, np.inf), error, np.nan))
        return lane[_ERROR] * step / self.settings[_TOLERANCE]
