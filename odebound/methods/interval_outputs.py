"""Expressions on the bounds of the states."""

from collections.abc import Sequence

import numpy as np

from odebound.arithmetic.domains import restrictions
from odebound.arithmetic.extended import Extended, enclosed
from odebound.arithmetic.interval import Interval
from odebound.engines.interface import Array
from odebound.graph.evaluate import evaluate, evaluate_all
from odebound.graph.kernel import Kernel
from odebound.graph.node import Node, variable, variables
from odebound.graph.scalar import any_of, select
from odebound.methods.workspace import Workspace
from odebound.models.known_times import read_at_times


class IntervalOutputs:
    """Expressions of time, the states and the variables, in interval arithmetic. NaN where one may be undefined."""

    def __init__(self, workspace: Workspace, expressions: Sequence[Node]):
        self._model = model = workspace.ode
        # Steps of the time alone are read outside the kernel, which then does not grow with their tables.
        expressions, self._steps = read_at_times(expressions, model.time)
        self._count, read = len(expressions), [variables("step", 2) for _ in self._steps]
        size, until = len(model.variables), variable("until")
        ends = variables("lower", size + len(model.states)), variables("upper", size + len(model.states))
        ranges, time = [Interval.of(*pair) for pair in zip(*ends, strict=True)], Interval.of(model.time, until)
        given = model.phases.bindings(time, model.time, ranges[:size], ranges[size:], Interval.lift)
        given |= {symbol: Interval.of(*pair) for symbol, pair in zip(self._steps, read, strict=True)}
        values = evaluate_all(expressions, given, Interval.lift)
        failing = [any_of(entry.may_fail(values) for entry in restrictions([x])) for x in expressions]
        outputs = [
            select(fails, np.nan, getattr(values[x], side))
            for side in ("lower", "upper")
            for x, fails in zip(expressions, failing, strict=True)
        ]
        inputs = (model.time, until, *ends[0], *ends[1], *(end for pair in read for end in pair))
        self._function = workspace.native.function(Kernel.of(inputs, outputs))

    def _read(self, times: Array, until: Array) -> list[Array]:
        """The least and the greatest value [time, 1] of each step. At a single time it is read literally."""
        time, steps = self._model.time, list(self._steps.values())
        # A range that ends at a timed guard stops short of the next phase.
        last = np.where((times < until) & np.isin(until, self._model.phases.starts), np.nextafter(until, times), until)
        first, final = (evaluate(steps, {time: at}) for at in (times, last))
        ranges = enclosed(steps, {time: Extended.of(times, last)})
        return [
            np.where(times < last, extreme(extreme(a, b), end), a)[:, None]
            for a, b, x in zip(first, final, ranges, strict=True)
            for extreme, end in ((np.minimum, x.lower), (np.maximum, x.upper))
        ]

    def __call__(
        self, box: tuple[Array, Array], times: Array, lower: Array, upper: Array, until: Array | None = None
    ) -> tuple[Array, Array]:
        """From the states' bounds [time, state, box] to [time, expression, box].

        With `until`, each time is a range, within one phase.
        """
        shape = len(times), lower.shape[2]
        until = times if until is None else until
        rows = [times[:, None], until[:, None], *box[0], *np.moveaxis(lower, 1, 0), *box[1], *np.moveaxis(upper, 1, 0)]
        rows += self._read(times, until) if self._steps else []
        found = self._function(np.reshape([np.broadcast_to(row, shape) for row in rows], (len(rows), -1)))
        found = np.where((np.isnan(lower) | np.isnan(upper)).any(axis=1), np.nan, found.reshape(2, self._count, *shape))
        return np.moveaxis(found[0], 0, 1), np.moveaxis(found[1], 0, 1)

    def during(self, windows: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        """On the model's box, from the states' bounds [window, state] to [window, expression]. Infinite is no bound."""
        model, found = self._model, np.empty((2, len(windows), self._count))
        guards = model.phases.starts
        for row, (start, end) in enumerate(windows):
            starts = np.append(start, guards[(start < guards) & (guards <= end)])
            low, high = (np.tile(side[row, :, None], (len(starts), 1, 1)) for side in (lower, upper))
            low, high = self(model.box, starts, low, high, np.append(starts[1:], end))
            found[:, row] = low.min(axis=(0, 2)), high.max(axis=(0, 2))
        return np.fmax(found[0], -np.inf), np.fmin(found[1], np.inf)
