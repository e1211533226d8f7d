"""Expressions on the bounds of the states."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from odebound.arithmetic.domains import restrictions
from odebound.arithmetic.interval import Interval
from odebound.engines.interface import Array
from odebound.graph.evaluate import evaluate_all
from odebound.graph.kernel import Kernel
from odebound.graph.node import Node, variable, variables
from odebound.graph.scalar import any_of, select
from odebound.methods.inequalities.harrison import StateBounds
from odebound.methods.workspace import Workspace


class IntervalOutputs:
    """Expressions of time, the states and the variables, in interval arithmetic. NaN where one may be undefined."""

    def __init__(self, workspace: Workspace, expressions: Sequence[Node]):
        self._workspace, self._count, model = workspace, len(expressions), workspace.ode
        nodes = (*model.variable_nodes, *model.states)
        ends = variables("lower", len(nodes)), variables("upper", len(nodes))
        given = {node: Interval.of(*pair) for node, *pair in zip(nodes, *ends, strict=True)}
        given |= {control.node: model.stage(control, model.time, given) for control in model.controls}
        given |= {x.node: Interval(x.low, x.high) for x in model.disturbances}
        given[model.time] = Interval.of(model.time, until := variable("until"))
        values = evaluate_all(expressions, given, Interval.lift)
        failing = [any_of(entry.may_fail(values) for entry in restrictions([x])) for x in expressions]
        outputs = [
            select(fails, np.nan, getattr(values[x], side))
            for side in ("lower", "upper")
            for x, fails in zip(expressions, failing, strict=True)
        ]
        self._function = workspace.native.function(Kernel.of((model.time, until, *ends[0], *ends[1]), outputs))

    def of_states(
        self, box: tuple[Array, Array], times: Array, lower: Array, upper: Array, until: Array | None = None
    ) -> tuple[Array, Array]:
        """From the states' bounds [time, state, box] to [time, expression, box].

        With `until`, each time is a range, within one stage of the controls.
        """
        shape = len(times), lower.shape[2]
        clock = times[:, None], (times if until is None else until)[:, None]
        rows = [*clock, *box[0], *np.moveaxis(lower, 1, 0), *box[1], *np.moveaxis(upper, 1, 0)]
        found = self._function(np.reshape([np.broadcast_to(row, shape) for row in rows], (len(rows), -1)))
        found = np.where(np.isnan(lower + upper).any(axis=1), np.nan, found.reshape(2, self._count, *shape))
        return np.moveaxis(found[0], 0, 1), np.moveaxis(found[1], 0, 1)

    @cached_property
    def _bounds(self) -> StateBounds:
        return StateBounds(self._workspace)

    def __call__(self, lower: Array, upper: Array, times: Array) -> tuple[Array, Array]:
        """On Harrison's bounds for boxes [variable, box]."""
        return self.of_states((lower, upper), times, *self.states(lower, upper, times))

    def states(self, lower: Array, upper: Array, times: Array) -> tuple[Array, Array]:
        states = self._bounds.solve(lower, upper, times)[0].padded()
        known = np.array(self._workspace.ode.ranges).T[..., None]
        return np.maximum(states.lower, known[0]), np.minimum(states.upper, known[1])
