"""Bounds from the outputs' ranges alone. Each residual is bounded before it is squared."""

import numpy as np

from odebound.engines.interface import Array
from odebound.methods.boxes import Boxes
from odebound.methods.goal import Goal
from odebound.methods.interval_outputs import IntervalOutputs
from odebound.methods.method import TOLERANCE
from odebound.methods.workspace import Workspace
from odebound.solvers.safe_bounds import rounding_error


def _squares(weights: Array, distances: Array) -> Array:
    """The weight goes in first: a tiny distance's square would underflow, however large its weight."""
    total: Array = (weights[:, None] * distances * distances).sum(axis=0)
    return total


def least_cost(goal: Goal, lower: Array, upper: Array) -> Array:
    """From ranges [time, output, box], in which NaN is no bound; +inf where a constraint must fail."""
    least = lower[-1, -1] if goal.has_terminal else np.zeros(lower.shape[2])
    if goal.fit is not None:
        places, values = goal.measurement_places, goal.fit.values[:, None]
        distance = np.fmax(np.fmax(lower[places] - values, values - upper[places]), 0.0)
        squares = np.minimum(_squares(goal.fit.weights, np.minimum(distance, 1e300)), 1e300)
        least = least + squares - rounding_error(abs(least) + squares, len(values) + 4) * (squares > 0)
    return np.where(np.any(lower[goal.constraint_places] > 0, axis=0), np.inf, least)


@np.errstate(all="ignore")
def greatest_cost(goal: Goal, lower: Array, upper: Array) -> Array:
    greatest: Array = upper[-1, -1] if goal.has_terminal else np.zeros(lower.shape[2])
    if goal.fit is None:
        return greatest
    places, values = goal.measurement_places, goal.fit.values[:, None]
    squares = _squares(goal.fit.weights, np.maximum(upper[places] - values, values - lower[places]))
    return np.asarray(greatest + squares + rounding_error(abs(greatest) + squares, len(values) + 4))


class HarrisonBounder:
    """For wide boxes, where Taylor models fail."""

    guarantee = TOLERANCE

    def __init__(self, workspace: Workspace, goal: Goal):
        self._goal, self._outputs = goal, IntervalOutputs(workspace, goal.outputs)
        self.solves, self.error = 0, np.nan

    def __call__(self, boxes: Boxes, cutoff: float) -> Boxes:
        goal = self._goal
        self.solves += len(boxes) * goal.scenarios.shape[1]
        with np.errstate(all="ignore"):
            ranges = self._outputs(goal.in_scenarios(boxes.lower), goal.in_scenarios(boxes.upper), goal.times)
            return boxes.raised(np.fmax.reduce(goal.by_scenario(least_cost(goal, *ranges)), axis=0))
