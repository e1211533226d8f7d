"""The values of the variables at which a problem on an ODE is defined, whatever its states do."""

import numpy as np

from odebound.arithmetic.interval import Interval
from odebound.engines.interface import Array
from odebound.graph.evaluate import evaluate_all, ordered
from odebound.graph.kernel import Kernel
from odebound.graph.node import variables
from odebound.graph.scalar import any_of
from odebound.methods.bounder import Bounder
from odebound.methods.boxes import Boxes
from odebound.methods.method import DISCRETIZED
from odebound.methods.ranges.a_priori import least_cost_a_priori
from odebound.methods.workspace import Workspace

_STEPS_BACK = np.append(0.0, 2.0 ** np.arange(-52, 1))


class Domain:
    def __init__(self, workspace: Workspace):
        self._goal, model = workspace.goal, workspace.ode
        self._problem, terminal = workspace.problem, workspace.problem.terminal
        self._direct = terminal is not None and not set(model.variable_nodes).isdisjoint(ordered([terminal]))
        self._function, fixed = None, model.fixed_restrictions(*self._goal.outputs)
        if fixed:
            ends = variables("lower", len(model.variables)), variables("upper", len(model.variables))
            given = {node: Interval.of(*pair) for node, *pair in zip(model.variable_nodes, *ends, strict=True)}
            values = evaluate_all([entry.node for entry in fixed], given, Interval.lift)
            failing = any_of(entry.fails_on_box(values) for entry in fixed)
            self._function = workspace.native.function(Kernel.of((*ends[0], *ends[1]), [failing]))

    def misses(self, lower: Array, upper: Array) -> Array:
        """For each box, whether an operation is undefined on all of it, in every scenario."""
        if self._function is None:
            return np.zeros(lower.shape[1], bool)
        ends = map(self._goal.in_scenarios, (lower, upper), self._goal.uncertain_box)
        return np.asarray(self._function(np.vstack(list(ends)))[0] > 0)

    def excludes(self, point: Array) -> bool:
        return bool(self.misses(point[:, None], point[:, None])[0])

    def least_cost(self, boxes: Boxes, discretized: bool) -> Array:
        """By interval arithmetic, if the variables enter the cost themselves; +inf outside the domain."""
        least = least_cost_a_priori(self._problem, boxes.lower, boxes.upper, discretized) if self._direct else -np.inf
        return np.where(self.misses(boxes.lower, boxes.upper), np.inf, least)

    def pulled_back(self, point: Array, start: Array) -> Array:
        """A simulation forgives a point just past an edge, so a local solve may end there."""
        points = point[:, None] + (start - point)[:, None] * _STEPS_BACK
        points = np.clip(points, np.minimum(point, start)[:, None], np.maximum(point, start)[:, None])
        inside: Array = points[:, np.argmin(self.misses(points, points))]
        return inside


class WithinDomain(Bounder):
    """A solve that fails proves nothing, so boxes outside the domain are dropped without one, as are those whose
    variables alone cost too much.
    """

    def __init__(self, bounder: Bounder, domain: Domain):
        self._bounder, self._domain = bounder, domain
        self.guarantee = bounder.guarantee

    def __call__(self, boxes: Boxes, cutoff: float) -> Boxes:
        least, bounder = self._domain.least_cost(boxes, self.guarantee == DISCRETIZED), self._bounder
        boxes = boxes.raised(np.where(outside := least >= cutoff, least, np.nan))
        if not outside.all():
            boxes = boxes.with_replaced(~outside, bounder(boxes[~outside], cutoff))
        self.report_as(bounder)
        # A box without a bound of its own stays so, since that is how the search learns of a model that diverges.
        return boxes.raised(np.where(boxes.bound > -np.inf, least, np.nan))
