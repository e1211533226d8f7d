"""Bounds from the outputs' ranges alone. Each residual is bounded before it is squared."""

from collections.abc import Sequence

import numpy as np

from odebound.engines.interface import Array
from odebound.graph.node import Node
from odebound.methods.bounder import Bounder, Request
from odebound.methods.boxes import Boxes
from odebound.methods.inequalities.harrison import StateBounds
from odebound.methods.interval_outputs import IntervalOutputs
from odebound.methods.method import TOLERANCE
from odebound.methods.workspace import Workspace
from odebound.models.limits import known_ranges


class HarrisonOutputs:
    """Expressions on Harrison's bounds."""

    def __init__(self, workspace: Workspace, request: Request, expressions: Sequence[Node]):
        self._bounds, self._outputs = StateBounds(workspace, request), IntervalOutputs(workspace, expressions)
        self._known = np.array(known_ranges(workspace.ode)).T[..., None]

    def __call__(self, lower: Array, upper: Array, times: Array) -> tuple[Array, Array]:
        """From boxes [variable, box] to ranges [time, expression, box]."""
        states, known = self._bounds.solve(lower, upper, times)[0].padded(), self._known
        low, high = np.maximum(states.lower, known[0]), np.minimum(states.upper, known[1])
        return self._outputs((lower, upper), times, low, high)


class HarrisonBounder(Bounder):
    """Of first order only, but it bounds boxes of any width."""

    guarantee, error = TOLERANCE, np.nan

    def __init__(self, workspace: Workspace, request: Request):
        self._goal = workspace.goal_of(request)
        self._outputs = HarrisonOutputs(workspace, request, self._goal.outputs)

    def __call__(self, boxes: Boxes, cutoff: float) -> Boxes:
        goal = self._goal
        self.solves += len(boxes) * goal.scenarios.shape[1]
        with np.errstate(all="ignore"):
            ranges = self._outputs(goal.in_scenarios(boxes.lower), goal.in_scenarios(boxes.upper), goal.times)
            return goal.bounded(boxes, ranges, cutoff)
