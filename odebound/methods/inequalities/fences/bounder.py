"""Rigorous bounds of a cost from fences. They are of first order only, but bound boxes of any width."""

import numpy as np

from odebound.methods.bounder import Bounder, Request
from odebound.methods.boxes import Boxes
from odebound.methods.inequalities.fences.solver import Effort, Fences
from odebound.methods.inequalities.fences.tube import Fenced
from odebound.methods.interval_outputs import IntervalOutputs
from odebound.methods.method import RIGOROUS
from odebound.methods.workspace import Workspace

_EFFORT = Effort(tolerance=1e-2, tries=400, earned=20)  # a box that needs more is better split


class FenceBounder(Bounder):
    guarantee, error, sources = RIGOROUS, np.nan, frozenset({Fenced.name})

    def __init__(self, workspace: Workspace, request: Request):
        self._goal, self._fences = workspace.goal_of(request), Fences(workspace)
        self._outputs = IntervalOutputs(workspace, self._goal.outputs)

    @np.errstate(all="ignore")
    def __call__(self, boxes: Boxes, cutoff: float) -> Boxes:
        goal = self._goal
        ends = goal.in_scenarios(boxes.lower), goal.in_scenarios(boxes.upper)
        found = self._fences(*ends, goal.times, _EFFORT)
        self.solves += len(found.reached)
        self.work += self._fences.operations(found)
        self.stopped = np.asarray(goal.by_scenario(found.reached < goal.times[-1]).any(axis=0))
        ranges = self._outputs(ends, goal.times, *found.at)
        return goal.bounded(boxes, ranges, cutoff)
