"""Taylor models for a fit with transforms, estimated deviations, or variables that only its outputs read."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from odebound.engines.interface import Array
from odebound.methods.bounder import Request
from odebound.methods.boxes import Boxes
from odebound.methods.goal import Goal, cut_to
from odebound.methods.likelihood import Ends, Parts, total_below
from odebound.methods.taylor.costs.bounder import ModelBounder
from odebound.methods.taylor.costs.lagrangian import under_sum
from odebound.methods.taylor.costs.least_squares import under_squares
from odebound.methods.taylor.costs.likelihood import as_squares, under_plane
from odebound.methods.taylor.costs.quadratic import Minimum, minimum
from odebound.methods.taylor.flow import Flow, Solved
from odebound.models.nuisance import static_variables

_LATE = 0.7  # standard deviations: a variable with a closed form is split only once no other moves the fit by more


def suits(goal: Goal) -> bool:
    return goal.fit is not None and not (goal.has_plain_fit and not static_variables(goal.problem))


class FitBounder(ModelBounder):
    """`outward` takes the ends of boxes to the user's units. Noise levels are no variables of the polynomials."""

    def __init__(self, goal: Goal, flow: Flow, request: Request, outward: Callable[[Array, Array], Ends] | None = None):
        super().__init__(goal, flow, request)
        assert goal.fit is not None
        self._fit, self._outward, self._forms = goal.fit, outward or (lambda *ends: ends), goal.closed_forms
        pairs = zip(flow.model.variable_nodes, goal.problem.model.variable_nodes, strict=True)
        self._restated = np.array([own is not stated for own, stated in pairs], bool)[:, None]
        self._dynamic = np.isin(flow.active, static_variables(goal.problem), invert=True)[:, None]

    def _bound(self, boxes: Boxes, cutoff: float) -> Boxes:
        bounded, found = super()._bound(boxes, cutoff), self._assessment
        lower, upper, best = (np.where(self._restated, np.nan, x) for x in (found.lower, found.upper, found.best))
        bounded = cut_to(bounded, lower, upper, best, cutoff)
        return replace(bounded, influence=self._influence(boxes, bounded))

    def _least(self, boxes: Boxes, found: Solved, cutoff: float) -> Array:
        goal, ranges = self._goal, (found.lower, found.upper)
        self._solved, self._budget = found, goal.budget(found.lower, cutoff)
        self._assessment = goal.assessed(ranges, self._outward(boxes.lower, boxes.upper), cutoff)
        return goal.least_with(found.lower, total_below(self._assessment.parts.least))

    def _minimum(self, models: Array, cutoff: float, alive: Array) -> Minimum:
        if self._fit.is_plain:
            return super()._minimum(models, cutoff, alive)
        goal, ring, found, budget = self._goal, self._ring, self._assessment, self._budget[alive]
        ranges = self._solved.lower[..., alive], self._solved.upper[..., alive]
        parts = Parts(found.parts.counts, *(x[:, alive] for x in found.parts[1:]))
        squares = as_squares(ring, goal, models[:, :, :, 0], ranges, parts, budget)
        own = type(found)(squares.parts, *(x[:, alive] for x in found[1:]))
        for whole, part in zip(
            found[1:], self._forms.with_levels(own, own.parts, squares.sums, budget)[1:], strict=True
        ):
            whole[:, alive] = part

        rest, ones = under_sum(self._terminal(models), squares.rest[None]), np.ones(len(squares.residuals))
        best = self._jointly(under_sum(rest, under_squares(ring, squares.residuals, ones)[None]), models, cutoff)
        other = minimum(ring, under_sum(rest, under_plane(ring, squares, best.point, budget)[None])[0], cutoff)
        # The polynomials hold only where the cost is under the cutoff.
        bound = np.minimum(np.fmax(best.bound, other.bound), cutoff)
        bound = np.fmax(bound, goal.least_with(ranges[0], total_below(squares.parts.least)))
        return Minimum(bound, best.point, np.fmax(best.lower, other.lower), np.fmin(best.upper, other.upper))

    def _moves(self) -> Array:
        """By how many deviations each variable moves the fit, [active variable and then the remainder, box]."""
        goal, fit, models, parts = self._goal, self._fit, self._solved.models, self._assessment.parts
        holding = np.zeros((self._ring.variables + 1, self._ring.size + 1))
        holding[:-1, :-1], holding[-1, -1] = self._ring.exponents > 0, 1.0
        predicted, deviations = models[goal.measurement_places], models[goal.noise_places]
        part_of, factors = goal.likelihood.part_of, fit.log_factors[:, None]
        typical = goal.likelihood.by_part(np.nan_to_num(fit.differences(predicted[:, 0])) ** 2) / parts.counts
        sd = np.fmin(np.fmax(np.sqrt(typical), parts.low), parts.high)[part_of]
        gains = np.sqrt(fit.weights)[:, None] / sd * np.where(factors > 0, factors / abs(predicted[:, 0]), 1.0)
        moves = [
            holding @ abs(predicted) * gains[:, None],
            (holding @ abs(deviations / deviations[:, :1])) * np.sqrt(2),
        ]
        moves[1][np.isin(fit.noise_columns[fit.estimated], [level.noise for level in goal.levels])] = 0.0
        return np.asarray(np.sqrt((np.minimum(np.nan_to_num(np.concatenate(moves)), 1e100) ** 2).sum(axis=0)))

    def _influence(self, before: Boxes, after: Boxes) -> Array:
        """The flow chooses among the variables that the rates read. Those together compete with the others."""
        active, solved, moves = self._flow.active, self._forms.variables, self._moves()
        shares = np.where(self._dynamic, after.influence[active], 0.0)
        arrived = self._solved.reached >= self._goal.times[-1]
        together = np.where(arrived, (moves[:-1] * self._dynamic).max(axis=0, initial=0.0) + moves[-1], 1e120)
        influence = np.zeros_like(after.influence)
        influence[active] = np.where(
            self._dynamic, shares / (shares.max(axis=0, initial=0.0) + 1e-300) * together, moves[:-1]
        )
        influence[solved] *= np.nan_to_num(after.radius / before.radius)[solved]
        for level in self._goal.levels:
            count = np.count_nonzero(self._fit.noise_columns == level.noise)
            influence[level.variable] = (
                np.sqrt(2 * count) * np.nan_to_num(after.radius / abs(after.centre))[level.variable]
            )
        influence[solved] = np.minimum(influence[solved], _LATE)
        widths = after.radius / self._scale
        widths[solved] *= 1e-3
        return np.where(np.isfinite(influence).all(axis=0), influence, widths)
