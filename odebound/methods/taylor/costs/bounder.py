"""Rigorous lower bounds from Taylor models of the outputs, with domain reduction."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from odebound.engines.interface import Array
from odebound.methods.bounder import Bounder, Request
from odebound.methods.boxes import Boxes
from odebound.methods.goal import Goal
from odebound.methods.method import RIGOROUS
from odebound.methods.taylor.costs.lagrangian import combined, lowered, under_sum
from odebound.methods.taylor.costs.least_squares import along, cost_of, level_of, residual_models, under_squares
from odebound.methods.taylor.costs.quadratic import Minimum, minimum
from odebound.methods.taylor.flow import Flow, Solved, scaled_box
from odebound.methods.taylor.integrator import Effort
from odebound.methods.taylor.stiff.flow import StiffFlow
from odebound.solvers.safe_bounds import rounding_error, sum_below

_TIGHTEST, _LOOSEST = 1e-13, 1e-3  # tolerances: near rounding, and the loosest at which steps still succeed
_PART_OF_GAP = 0.1  # that the error of integration may take
_SHARE, _CEILING = 0.15, 1.0  # see `Effort`: a search gives a box up sooner than a tube does, since it will split it
_MOST_STEPS, _FEW_STEPS = 1e5, 5e3  # the latter where a cheaper method can take over from a stiff solve
_TIMES_THE_BEST, _ROUGH = 10, 1e-6  # the steps of a simulation at the best point, and its tolerance
_IMPLICIT_STEPS = 300  # where only some boxes are stiff; each step costs as much as hundreds of explicit ones
_MOST_NUMBERS = 8_000_000  # of Taylor models in memory at once


def narrowed(boxes: Boxes, active: Sequence[int], lower: Array, upper: Array) -> Boxes:
    """Boxes cut to the part between two ends in [-1, 1], for each active variable."""
    low, high = boxes.lower.copy(), boxes.upper.copy()
    centre, radius = scaled_box(low[active], high[active])
    rounding = rounding_error(abs(centre) + radius, 0)
    low[active] = np.minimum(np.fmax(low[active], centre + radius * lower - rounding), high[active])
    high[active] = np.maximum(np.fmin(high[active], centre + radius * upper + rounding), low[active])
    return replace(boxes, lower=low, upper=high)


class ModelBounder(Bounder):
    guarantee, error = RIGOROUS, np.nan

    def __init__(self, goal: Goal, flow: Flow, request: Request):
        self._goal, self._flow, self._ring, self._request = goal, flow, flow.ring, request
        lower, upper = flow.model.box
        self._scale, self._sensitivity = np.where(lower < upper, upper - lower, 1.0), 0.0
        # About the operations that one box takes after its solve.
        self._overhead = 1e5 + 50 * self._ring.size * (len(goal.times) * len(goal.outputs) + len(goal.chosen) ** 2)

    def __call__(self, boxes: Boxes, cutoff: float) -> Boxes:
        goal = self._goal
        each = len(goal.times) * len(goal.outputs) * (self._ring.size + 1) * goal.scenarios.shape[1]
        parts = np.array_split(np.arange(len(boxes)), min(len(boxes), 1 + len(boxes) * each // _MOST_NUMBERS))
        with np.errstate(all="ignore"):
            self.failed, self.stopped = np.empty(0, bool), np.empty(0, bool)
            return Boxes.joined([self._bound(boxes[part], cutoff) for part in parts])

    def _bound(self, boxes: Boxes, cutoff: float) -> Boxes:
        goal, targets = self._goal, self._goal.targets()
        steps = _MOST_STEPS if self._request.rigorous or self._request.persistent else _FEW_STEPS
        if self._request.best is not None:  # on wide ranges, a box that is far stiffer than the best point is left
            steps = _FEW_STEPS + _TIMES_THE_BEST * self._flow.simulator.steps(_ROUGH)
            steps = _IMPLICIT_STEPS if isinstance(self._flow, StiffFlow) and not self._flow.simulator.stiff else steps
        early = np.inf if targets is None else cutoff
        effort = Effort(self._tolerance(boxes, cutoff), _SHARE, steps + 10 * len(goal.times), _CEILING, cutoff=early)
        ends = goal.in_scenarios(boxes.lower), goal.in_scenarios(boxes.upper)
        found = self._flow(*ends, goal.times, effort, keep_models=True, targets=targets)
        self.solves += len(found.reached)
        self.work += self._flow.work * float(found.steps.sum()) + self._overhead * len(found.reached)
        self.exhausted = bool(found.exhausted.mean() > 0.5)
        bound = self._least(boxes, found, cutoff)
        self.failed = np.append(self.failed, np.isnan(bound))
        # A solve that fails has not seen the variables that act later, so every other split is of the widest side.
        stopped = goal.by_scenario(found.reached < goal.times[-1]).any(axis=0)
        self.stopped, blind = np.append(self.stopped, stopped), stopped & (boxes.depth % 2 == 1)
        influence = np.where(blind, np.nan, goal.by_scenario(found.influence).sum(axis=1))
        boxes = boxes.raised(bound, promising=boxes.centre, influence=influence)
        alive = np.flatnonzero(boxes.bound < cutoff)
        if not len(alive):
            return boxes
        models = goal.by_scenario(found.models)[..., alive]
        self._sensitivity = float(np.nan_to_num(np.sort(self._sensitivities(models))[len(alive) // 4]))
        if not (active := self._flow.active):
            return boxes
        best, left = self._minimum(models, cutoff, alive), boxes[alive]
        # Where nothing of a box is left, all of it costs more than the cutoff.
        bound = np.where(np.any(best.lower > best.upper, axis=0), np.fmax(best.bound, cutoff), best.bound)
        promising = left.centre
        promising[active] += left.radius[active] * best.point
        left = narrowed(left, active, best.lower, best.upper)
        left = left.raised(bound, promising=np.clip(promising, left.lower, left.upper))
        return boxes.with_replaced(boxes.bound < cutoff, left)

    def _least(self, boxes: Boxes, found: Solved, cutoff: float) -> Array:
        """From the ranges of the outputs alone."""
        return np.asarray(
            np.fmax.reduce(self._goal.by_scenario(self._goal.least_cost(found.lower, found.upper)), axis=0)
        )

    def _tolerance(self, boxes: Boxes, cutoff: float) -> float:
        """Steps need be no more accurate than what still separates the boxes from the cutoff, or than their size."""
        if self._request.persistent:
            return self._request.tolerance
        width = np.median((boxes.radius / self._scale)[self._flow.active].max(axis=0, initial=0.0))
        needed = _PART_OF_GAP * np.median(cutoff - boxes.bound) / self._sensitivity
        return float(np.clip(np.fmin(needed, width**2), _TIGHTEST, _LOOSEST))

    def _sensitivities(self, models: Array) -> Array:
        """About how much the cost moves when every output moves by its own size."""
        values = models[:, :, 0, 0]
        moved: Array = abs(self._goal.costs(values * (1 + 1e-6)) - self._goal.costs(values)) * 1e6
        return moved

    def _terminal(self, models: Array) -> Array:
        """Polynomials [scenario, monomial, box] under the cost at the final time."""
        return lowered(np.moveaxis(models[-1, -1], 1, 0)) if self._goal.has_terminal else np.zeros((1, 1, 1))

    def _jointly(self, costs: Array, models: Array, cutoff: float) -> Minimum:
        """The least of the greatest cost, where the constraints hold."""
        ring, rows = self._ring, np.moveaxis(models[self._goal.constraint_places], 2, 1)
        if len(costs) == 1 and not len(rows):
            return minimum(ring, costs[0], cutoff)
        whole = combined(ring, costs, lowered(rows.reshape(-1, *rows.shape[2:]) if len(rows) else rows[:, 0]))
        best = minimum(ring, whole.polynomial, cutoff)
        ends = np.fmax(best.lower, whole.lower), np.fmin(best.upper, whole.upper)
        return Minimum(np.where(whole.infeasible, np.inf, best.bound), whole.point, *ends)

    def _minimum(self, models: Array, cutoff: float, alive: Array) -> Minimum:
        """From models [time, output, coefficient, scenario, box], for those boxes of the batch that are `alive`."""
        goal, ring, fit, costs = self._goal, self._ring, self._goal.fit, self._terminal(models)
        if fit is not None:
            assert fit.is_plain
            residuals = residual_models(models[goal.measurement_places][:, :, 0], fit.values)
            costs = under_sum(costs, under_squares(ring, residuals, fit.weights)[None])
        best = self._jointly(costs, models, cutoff)
        if fit is None or goal.has_terminal:
            return best
        polynomial, norm = along(ring, residuals, fit.weights, best.point)
        level = level_of(cutoff, norm) if cutoff < np.inf else np.zeros_like(norm)
        polynomial[0] = sum_below(polynomial[0], -level)
        other = minimum(ring, polynomial, 0.0 if cutoff < np.inf else np.inf)
        bound = np.fmax(best.bound, cost_of(sum_below(other.bound, level), norm))
        return Minimum(bound, best.point, np.fmax(best.lower, other.lower), np.fmin(best.upper, other.upper))
