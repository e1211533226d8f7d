"""Expressions on the bounds of the states."""

from collections.abc import Sequence

import numpy as np

from odebound.arithmetic.domains import restrictions
from odebound.arithmetic.interval import Interval
from odebound.engines.interface import Array
from odebound.graph.evaluate import evaluate_all
from odebound.graph.kernel import Kernel
from odebound.graph.node import Node, variable, variables
from odebound.graph.scalar import any_of, select
from odebound.methods.workspace import Workspace


class IntervalOutputs:
    """Expressions of time, the states and the variables, in interval arithmetic. NaN where one may be undefined."""

    def __init__(self, workspace: Workspace, expressions: Sequence[Node]):
        self._count, model = len(expressions), workspace.ode
        size, until = len(model.variables), variable("until")
        ends = variables("lower", size + len(model.states)), variables("upper", size + len(model.states))
        ranges, time = [Interval.of(*pair) for pair in zip(*ends, strict=True)], Interval.of(model.time, until)
        given = model.phases.bindings(time, model.time, ranges[:size], ranges[size:], Interval.lift)
        values = evaluate_all(expressions, given, Interval.lift)
        failing = [any_of(entry.may_fail(values) for entry in restrictions([x])) for x in expressions]
        outputs = [
            select(fails, np.nan, getattr(values[x], side))
            for side in ("lower", "upper")
            for x, fails in zip(expressions, failing, strict=True)
        ]
        self._function = workspace.native.function(Kernel.of((model.time, until, *ends[0], *ends[1]), outputs))

    def __call__(
        self, box: tuple[Array, Array], times: Array, lower: Array, upper: Array, until: Array | None = None
    ) -> tuple[Array, Array]:
        """From the states' bounds [time, state, box] to [time, expression, box].

        With `until`, each time is a range, within one phase.
        """
        shape = len(times), lower.shape[2]
        clock = times[:, None], (times if until is None else until)[:, None]
        rows = [*clock, *box[0], *np.moveaxis(lower, 1, 0), *box[1], *np.moveaxis(upper, 1, 0)]
        found = self._function(np.reshape([np.broadcast_to(row, shape) for row in rows], (len(rows), -1)))
        found = np.where(np.isnan(lower + upper).any(axis=1), np.nan, found.reshape(2, self._count, *shape))
        return np.moveaxis(found[0], 0, 1), np.moveaxis(found[1], 0, 1)
