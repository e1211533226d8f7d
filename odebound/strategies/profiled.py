"""A fit with one noise level for all its measurements, bounded through its sum of squares S.

At the best level the cost rises with S. So a cutoff of the cost is one of S, and a bound of S is one of the cost.
Every bounder of a sum of squares then serves, also those that stop a solve early or cut it to the data.
"""

import copy
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from odebound.engines.interface import Array
from odebound.methods.bounder import Bounder
from odebound.methods.boxes import Boxes
from odebound.methods.closed_forms import Assessment
from odebound.methods.goal import Goal, cut_to
from odebound.methods.likelihood import total_below
from odebound.methods.workspace import Workspace

_WORTH_SPLITTING = 0.5, 3.0  # the level's radius in standard errors: wide, but already confined by the data
_TURNS = 3  # one split in so many is then of the level, if the search splits levels at all


def has_one_level(goal: Goal) -> bool:
    fit = goal.fit
    if fit is None or goal.has_terminal or goal.constraints or fit.laplace.any():
        return False
    return len(fit.noises) == len(goal.levels) == 1 and bool(fit.estimated.all())


class Profiled(Bounder):
    def __init__(self, workspace: Workspace, build: Callable[[Workspace], Bounder]):
        self._goal, problem, fit = workspace.goal, copy.copy(workspace.problem), workspace.problem.fit
        assert fit is not None
        self._level, entries = self._goal.levels[0].variable, list(workspace.ode.variables)
        entries[self._level] = replace(entries[self._level], high=entries[self._level].low)
        self._placeholder, self._count = entries[self._level].low, len(fit.times)
        vars(problem).pop("objective", None)
        problem.model = workspace.ode.with_substitutes(entries, {})
        vars(problem.model)["phases"] = workspace.ode.phases  # the shared simulator knows their symbols
        problem.fit = replace(fit, noises=(), noise_columns=np.full(len(fit.times), -1))
        inner = Workspace(problem, workspace.engine, workspace.tolerance)
        vars(inner)["simulator"] = workspace.simulator
        self._bounder = build(inner)
        self.guarantee = self._bounder.guarantee

    def _with_level(self, boxes: Boxes, lower: Array | float, upper: Array | float) -> Boxes:
        ends = boxes.lower.copy(), boxes.upper.copy()
        ends[0][self._level], ends[1][self._level] = lower, upper
        return replace(boxes, lower=ends[0], upper=ends[1], promising=np.clip(boxes.promising, *ends))

    @np.errstate(all="ignore")
    def __call__(self, boxes: Boxes, cutoff: float) -> Boxes:
        parts, budget = self._goal.likelihood.unsolved(boxes.lower, boxes.upper), np.full(len(boxes), cutoff)
        caps = parts.caps(budget)[1]
        # The bounds that the boxes bring along only steer the bounder. What it does not raise is not used.
        steering = np.nan_to_num(parts.caps(boxes.bound)[1], posinf=0.0) * (1 - 1e-6)
        steering[boxes.bound == -np.inf] = -np.inf
        given = replace(self._with_level(boxes, self._placeholder, self._placeholder), bound=steering)
        found = self._bounder(given, float(caps.max()))
        self.report_as(self._bounder)
        self.error *= self._count / caps.max() if 0 < caps.max() < np.inf else np.nan

        squares = np.where(found.bound > steering, np.maximum(found.bound, 0.0), np.nan)
        parts = parts.raised(np.vstack([np.zeros(len(boxes)), squares]))
        least = np.where(np.isnan(squares), np.nan, total_below(parts.least))
        # Under the cap, a point is better than the incumbent at the cap's own level too.
        typical = np.where(caps < np.inf, caps, np.fmax(squares, steering))
        nothing = np.full(boxes.lower.shape, np.nan)
        start = Assessment(parts, nothing, nothing, nothing)
        ends = self._goal.closed_forms.with_levels(start, parts, np.vstack([typical, typical]), budget)[1:]
        found = replace(self._with_level(found, boxes.lower[self._level], boxes.upper[self._level]), bound=boxes.bound)
        least = np.where(np.fmax(squares, 0.0) >= caps, np.fmax(least, cutoff), least)
        found = cut_to(found.raised(least), *ends, cutoff)

        errors = np.sqrt(2 * self._count) * (found.radius / abs(found.centre))[self._level]
        due = (_WORTH_SPLITTING[0] < errors) & (errors < _WORTH_SPLITTING[1]) & (found.depth % _TURNS == 0)
        influence = found.influence.copy()
        influence[self._level] = 2 * due * influence.max(axis=0)
        return replace(found, influence=influence)
