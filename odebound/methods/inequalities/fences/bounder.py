"""Rigorous bounds of a cost from fences. They are of first order only, but bound boxes of any width, also stiff ones."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from odebound.arithmetic.smoothness import substituted, variables_of
from odebound.graph.derivatives import gradient
from odebound.graph.node import Node, as_node
from odebound.methods.bounder import Bounder, Request
from odebound.methods.boxes import Boxes
from odebound.methods.inequalities.fences.solver import Effort, Fences
from odebound.methods.interval_outputs import IntervalOutputs
from odebound.methods.method import RIGOROUS
from odebound.methods.workspace import Workspace
from odebound.models.balances import balances
from odebound.models.ode import ODE

_EFFORT = Effort(tolerance=1e-2, tries=400, earned=20)  # a box that needs more is better split
_OPERATIONS = 60  # of one operation on intervals, with its share of the curves


def _without_partners(model: ODE, rates: Sequence[Node]) -> tuple[Node, ...]:
    """Where two states keep a sum, the rate of each reads the other as what is left of that.

    A fast exchange then damps each fence by its own value, which long steps can follow.
    """
    found = list(rates)
    for balance in balances(model):
        if len(pair := [k for k, state in enumerate(model.states) if state in variables_of(balance)]) == 2:
            for own, other in (pair, pair[::-1]):
                partner = model.states[other]
                rest = -substituted([balance], {partner: as_node(0.0)})[0] / gradient(balance, [partner])[0]
                (found[own],) = substituted([found[own]], {partner: rest})
    return tuple(found)


class FenceBounder(Bounder):
    guarantee, error = RIGOROUS, np.nan

    def __init__(self, workspace: Workspace, request: Request):
        self._goal, self._fences = workspace.goal_of(request), Fences(workspace)
        equations = self._fences.equations
        self._fences.equations = replace(equations, rates=_without_partners(workspace.ode, equations.rates))
        self._outputs = IntervalOutputs(workspace, self._goal.outputs)

    @np.errstate(all="ignore")
    def __call__(self, boxes: Boxes, cutoff: float) -> Boxes:
        goal = self._goal
        ends = goal.in_scenarios(boxes.lower), goal.in_scenarios(boxes.upper)
        found = self._fences(*ends, goal.times, _EFFORT)
        self.solves += len(found.reached)
        self.work += _OPERATIONS * self._fences.work * float(found.tries.sum())
        self.stopped = goal.by_scenario(found.reached < goal.times[-1]).any(axis=0)
        ranges = self._outputs(ends, goal.times, *found.at)
        return goal.bounded(boxes, ranges, cutoff)
