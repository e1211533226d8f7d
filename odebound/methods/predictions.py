"""What a fitted model predicts on boxes, where its cost is under a cutoff; and which boxes are wholly under one.

Where the cost f is at most c, a prediction y is at least y + m (f - c) for any multiplier m >= 0. The least value of
that on a box is a bound which feels the edge of the set, and so converges at second order.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from odebound.engines.interface import Array
from odebound.graph.node import Node
from odebound.methods.boxes import Boxes
from odebound.methods.goal import Goal
from odebound.methods.likelihood import LOG_OPERATIONS
from odebound.methods.logarithms import Logarithms, search_coordinates
from odebound.methods.taylor.costs.absolute_values import over_absolute_values
from odebound.methods.taylor.costs.compositions import affine, logarithm, product, reciprocal
from odebound.methods.taylor.costs.lagrangian import lowered, under_sum
from odebound.methods.taylor.costs.least_squares import residual_models, under_squares
from odebound.methods.taylor.costs.likelihood import as_squares
from odebound.methods.taylor.costs.quadratic import minimum
from odebound.methods.taylor.flow import Solved
from odebound.methods.taylor.integrator import Effort
from odebound.methods.taylor.method import TaylorModel
from odebound.methods.workspace import Workspace
from odebound.models.ode import ODE
from odebound.models.problem import Problem
from odebound.solvers.safe_bounds import rounding_error, sum_below

_EFFORT = Effort(1e-8, steps=2e4, ceiling=1.0)
_MOST_NUMBERS = 2_000_000  # of Taylor models in one batch, which limits memory to 16 MB for each array
_BATCH = 256


def predicted(problem: Problem) -> dict[str, Node]:
    """The states, the outputs and whatever else is measured. A name that is taken gets a prime."""
    model, fit = problem.model, problem.fit
    assert isinstance(model, ODE)
    assert fit is not None
    found = dict(zip(model.names, model.states, strict=True)) | model.outputs
    for name, node in zip(fit.names, fit.outputs, strict=True):
        while found.setdefault(name, node) is not node:
            name += "'"
    return found


def over_squares(residuals: Array, others: Array) -> Array:
    """At least the sum of the squares of some models and of the others, on all of each box.

    Both are [model, coefficients and then the remainder, box]. With r = c + d, the terms 2 c d and the others are
    summed before they are bounded, since near an optimum they cancel.
    """
    centres, moving = residuals[:, 0], abs(residuals[:, 1:]).sum(axis=1)
    varying = 2 * np.einsum("kb,kmb->mb", centres, residuals[:, 1:-1]) + others[:, 1:-1].sum(axis=0)
    total = (centres**2 + moving**2 + 2 * abs(centres) * residuals[:, -1]).sum(axis=0) + abs(varying).sum(axis=0)
    total += (others[:, 0] + others[:, -1]).sum(axis=0)
    size = ((abs(centres) + moving) ** 2).sum(axis=0) + abs(others).sum(axis=(0, 1))
    return np.asarray(total + rounding_error(2 * size, len(residuals) + len(others) + 2 * residuals.shape[1] + 4))


def with_penalty(polynomials: Array, excess: Array, multipliers: Array) -> Array:
    """Under each polynomial plus a multiple of another, all [monomial, box]."""
    penalty = multipliers * excess
    total: Array = polynomials + penalty
    total[0] -= rounding_error(abs(polynomials).sum(axis=0) + abs(penalty).sum(axis=0), len(total) + 2)
    return total


class Band(NamedTuple):
    """Both arrays are [side, time, column], and of the negated predictions for the upper side."""

    aim: Array  # a bound that reaches this is good enough
    multipliers: Array  # about how far the side moves for each unit of cost


class Predictions:
    def __init__(self, workspace: Workspace, times: Array, best: Array | None):
        """The `best` point so far gives the scales."""
        self._goal = goal = Goal(workspace.problem)
        self._times, columns = times, list(predicted(workspace.problem).values())
        outputs = [*goal.outputs, *(node for node in dict.fromkeys(columns) if node not in set(goal.outputs))]
        self._columns = [next(k for k, output in enumerate(outputs) if output is node) for node in columns]
        lasting = [entry for entry in goal.constraints if entry.lasting]
        near, nodes = workspace if best is None else workspace.around(best), [*outputs, *(x.residual for x in lasting)]
        self._logarithms = restated = Logarithms(near, search_coordinates(workspace, best), goal.chosen, nodes)
        lasting = [replace(x, residual=node) for x, node in zip(lasting, restated.outputs[len(outputs) :], strict=True)]
        method = TaylorModel().for_many_boxes(len(goal.chosen))
        self._flow = method.flow(restated.workspace, goal.chosen, restated.outputs[: len(outputs)], lasting)
        each = (len(times) + len(goal.times)) * len(outputs) * (self._flow.ring.size + 1)
        self._batch = int(np.clip(_MOST_NUMBERS // (2 * each), 1, _BATCH))

    def batches(self, boxes: Boxes) -> Iterator[Boxes]:
        for first in range(0, len(boxes), self._batch):
            yield boxes[np.arange(first, min(first + self._batch, len(boxes)))]

    def _solved(self, boxes: Boxes, times: Array) -> tuple[Solved, Solved, Array]:
        """At the times; the goal's own outputs at its own times; and whether a constraint fails on all of a box."""
        goal, both = self._goal, np.union1d(times, self._goal.times)
        found = self._flow(*self._logarithms.inward(boxes.lower, boxes.upper), both, _EFFORT, keep_models=True)

        def part(wanted: Array, columns: list[int]) -> Solved:
            places = np.ix_(np.searchsorted(both, wanted), np.array(columns))
            return found._replace(lower=found.lower[places], upper=found.upper[places], models=found.models[places])

        own = part(goal.times, list(range(len(goal.outputs))))
        failing = np.any(np.vstack([own.lower[goal.constraint_places], found.path_lower]) > 0, axis=0)
        return part(times, self._columns), own, failing

    def _over_cost(self, models: Array) -> Array:
        """At least the cost on each box; NaN where a deviation, or a prediction under a logarithm, may reach zero."""
        goal, ring, fit = self._goal, self._flow.ring, self._goal.fit
        assert fit is not None
        residuals, logged = models[goal.measurement_places], fit.log_factors > 0
        others = models[-1, -1:][: goal.has_terminal]
        residuals[logged] = logarithm(ring, residuals[logged])
        factors = (np.sqrt(fit.weights) * np.where(logged, fit.log_factors, 1.0))[:, None] * np.ones(models.shape[-1])
        values = np.where(logged, np.log(fit.values), fit.values)[:, None]
        residuals = affine(residuals, factors, -factors * values, 0 * factors, 2 * LOG_OPERATIONS)
        if fit.noises:
            deviations = models[goal.noise_places]
            residuals[fit.estimated] = product(ring, residuals[fit.estimated], reciprocal(ring, deviations))
            others = np.concatenate([others, 2 * logarithm(ring, deviations)])
        others = np.concatenate([others, 2 * over_absolute_values(residuals[fit.laplace])])
        return over_squares(residuals[~fit.laplace], others)

    @np.errstate(all="ignore")
    def classified(self, boxes: Boxes, level: float) -> tuple[Array, Array]:
        """Whether all of each box is feasible and costs at most the level; and whether none of it is feasible."""
        goal, (_, own, failing) = self._goal, self._solved(boxes, np.empty(0))
        greatest = np.fmin(goal.greatest_cost(own.lower, own.upper), self._over_cost(own.models))
        # Each constraint is read at the end of its span, so a solve that stops early leaves it unmet.
        met = np.all(np.vstack([own.upper[goal.constraint_places], own.path_upper]) <= 0, axis=0)
        return met & (greatest <= level), failing

    def _under_cost(self, boxes: Boxes, own: Solved, cutoff: float) -> Array:
        """Polynomials [monomial, box] that are under the cost wherever that is under the cutoff."""
        goal, ring, fit, models = self._goal, self._flow.ring, self._goal.fit, own.models
        assert fit is not None
        if fit.is_plain:
            under = under_squares(ring, residual_models(models[goal.measurement_places], fit.values), fit.weights)[None]
        else:
            parts = goal.assessed(ranges := (own.lower, own.upper), (boxes.lower, boxes.upper), cutoff).parts
            squares = as_squares(ring, goal, models, ranges, parts, goal.budget(own.lower, cutoff))
            under = under_sum(squares.rest[None], under_squares(ring, squares.residuals, np.ones(len(fit.times)))[None])
        return np.asarray((under_sum(lowered(models[-1, -1])[None], under) if goal.has_terminal else under)[0])

    @np.errstate(all="ignore")
    def least(self, boxes: Boxes, cutoff: float, band: Band) -> tuple[Array, Array]:
        """Bounds [side, time, column, box] under the predictions and their negatives; and each variable's influence."""
        (found, own, failing), ring = self._solved(boxes, self._times), self._flow.ring
        least = np.where(failing, np.inf, np.fmax(np.stack([found.lower, -found.upper]), -np.inf))
        if not ring.variables or cutoff == np.inf:
            return least, found.influence
        excess = self._under_cost(boxes, own, cutoff)
        excess[0] = sum_below(excess[0], np.asarray(-cutoff))
        usable = np.isfinite(excess).all(axis=0) & np.isfinite(found.models).all(axis=2)
        for of_box in (False, True):
            places = side, row, column, box = np.nonzero((least < band.aim[..., None]) & usable)
            if not len(box):
                break
            models = found.models[row, column, :, box].T
            models[:-1] *= 1 - 2 * side
            polynomials, penalty, linear = lowered(models), excess[:, box], slice(1, ring.variables + 1)
            multipliers = band.multipliers[side, row, column]
            if of_box:  # that which cancels as much of the slope as it can
                multipliers = -(polynomials * penalty)[linear].sum(axis=0) / (penalty[linear] ** 2).sum(axis=0)
            bound = minimum(ring, with_penalty(polynomials, penalty, np.fmax(multipliers, 0.0)), np.inf).bound
            least[places] = np.fmax(least[places], bound)
        return least, found.influence
