"""A problem on an ODE, as expressions that are read at a few times and in a few scenarios.

A constraint that must hold at all times, and for all uncertain values, holds at any that are picked. So each choice
gives a relaxation. The search picks those at which its best points fail (Blankenship and Falk, 1976).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from odebound.engines.interface import Array
from odebound.methods.boxes import Boxes
from odebound.methods.closed_forms import Assessment, ClosedForms
from odebound.methods.likelihood import Ends, total_below
from odebound.models.constraints import in_force, spans
from odebound.models.equalities import directions, sides
from odebound.models.problem import Problem, inequalities
from odebound.models.quantities import Role
from odebound.solvers.safe_bounds import rounding_error, sum_below

_FIRST_TIMES = 3  # both ends of a constraint's span and its middle; the search adds those that matter
_SAME = 1e-4  # a pick this near an earlier one, as a part of the range, replaces it


class Terms(NamedTuple):
    """A fit with normal noise costs `sum(residuals^2) + 2 sum(logs)`.

    Slopes have an axis for the variables before that of the points. Half the gradient is
    `residual_slopes' residuals + sum(log_slopes)`. With J for the former and L for the latter, `J'J + L'L` stands for
    half the Hessian as `J'J` does for Gauss and Newton.
    """

    residuals: Array  # [measurement, point], weighted or over their deviations
    residual_slopes: Array
    logs: Array  # ln sd, [measurement whose deviation is estimated, point]
    log_slopes: Array


def cut_to(boxes: Boxes, lower: Array, upper: Array, promising: Array, cutoff: float) -> Boxes:
    """Without the parts outside some ends, which cost at least the cutoff. NaN leaves a side or a point as it is."""
    promising = np.where(np.isnan(promising), boxes.promising, promising)
    boxes, outside = replace(boxes, promising=promising).within(lower, upper)
    return boxes.raised(np.where(outside, cutoff, np.nan))


class Goal:
    """The outputs are the measured expressions, the estimated deviations, what any scales multiply, the constraints'
    residuals, and then any cost at the final time. Measured expressions are in the user's units, never transformed.
    """

    def __init__(self, problem: Problem, constrained: bool = True, robust: bool = True):
        """Unless it is both `constrained` and `robust`, uncertain variables count as chosen ones."""
        self.problem, self.fit, model = problem, problem.fit, problem.model
        if self.fit is None:
            _ = problem.cost  # refuses a problem without an objective
        self.constraints = inequalities(problem) if constrained else []
        self._directions = directions([entry.residual for entry in self.constraints])
        self.has_terminal = problem.terminal is not None
        measured, self.levels = [], []
        if self.fit is not None:
            self.closed_forms = forms = ClosedForms(problem)
            measured = [*self.fit.outputs, *self.fit.noises, *forms.factors]
            self.likelihood, self.levels = forms.likelihood, forms.levels
        # Whether there is a fit, and its part of the cost is `sum(weights * (outputs - values)^2)`.
        self.has_plain_fit = self.fit is not None and self.fit.is_plain
        self.outputs = [*measured, *(entry.residual for entry in self.constraints)]
        self.outputs += [] if problem.terminal is None else [problem.sign * problem.terminal]
        self._first_constraint = len(measured)
        self.uncertain = [k for k in model.wide if constrained and robust and model.variables[k].role is Role.UNCERTAIN]
        self.chosen = [k for k in model.wide if k not in self.uncertain]
        # The variables of Taylor models of the cost, which does without those of noise levels.
        self.expanded = [k for k in self.chosen if all(level.variable != k for level in self.levels)]
        low, high = self.uncertain_box = model.box[0][self.uncertain], model.box[1][self.uncertain]
        self.scenarios = 0.5 * low + 0.5 * high  # [uncertain variable, scenario]
        measuring = [] if self.fit is None else [self.fit.times]
        watching = [np.linspace(start, end, _FIRST_TIMES) for start, end in spans(self.constraints)]
        self._fixed_times = np.concatenate([*measuring, [problem.end] * self.has_terminal, *watching])
        self._picked_times = np.empty(0)
        self._arrange()

    def _arrange(self) -> None:
        self.times = np.union1d(self._fixed_times, self._picked_times)
        which, rows = np.nonzero(active := in_force(self.constraints, self.times))
        self.constraint_places, self.constraint_of_row = (rows, self._first_constraint + which), which
        # Two constraints make an equality only at the times at which both are in force.
        patterns, pattern_of_time = (
            np.unique(active, axis=1, return_inverse=True) if len(rows) else (active[:, :0], rows)
        )
        table = np.zeros(patterns.shape, int)
        for column, together in enumerate(patterns.T):
            table[together, column] = sides(self._directions[together])
        self.side_of_row = table[which, pattern_of_time.ravel()[rows]]
        if self.fit is not None:
            self.measurement_places = np.searchsorted(self.times, self.fit.times), self.fit.columns
            estimated, first = self.fit.estimated, len(self.fit.outputs)
            self.noise_places = self.measurement_places[0][estimated], first + self.fit.noise_columns[estimated]

    def pick_time(self, time: float) -> None:
        far = abs(self._picked_times - time) > _SAME * np.ptp(self._fixed_times)
        self._picked_times = np.append(self._picked_times[far], time)
        self._arrange()

    def pick_scenario(self, point: Array) -> None:
        scenario, (low, high) = point[self.uncertain, None], self.uncertain_box
        far = np.any(abs(self.scenarios - scenario) > _SAME * (high - low), axis=0)
        self.scenarios = np.hstack([self.scenarios[:, far], scenario])

    def root(self) -> tuple[Array, Array]:
        """The box to search, in which each uncertain variable is a mere placeholder."""
        lower, upper = self.problem.model.box
        lower[self.uncertain] = upper[self.uncertain] = self.scenarios[:, :1]
        return lower, upper

    def in_scenarios(self, points: Array, scenarios: Array | None = None) -> Array:
        """From [variable, point] to [variable, scenario and point]."""
        scenarios = self.scenarios if scenarios is None else scenarios
        tiled = np.tile(points, scenarios.shape[1])
        tiled[self.uncertain] = np.repeat(scenarios, points.shape[1], axis=1)
        return tiled

    def by_scenario(self, array: Array) -> Array:
        """From [..., scenario and point] to [..., scenario, point]."""
        count = self.scenarios.shape[1]
        return array.reshape(*array.shape[:-1], count, array.shape[-1] // count)

    def costs(self, values: Array) -> Array:
        """From the outputs [time, output, point]."""
        total: Array = values[-1, -1] if self.has_terminal else np.zeros(values.shape[2:])
        if self.fit is None:
            return total
        if self.fit.is_plain:
            return np.asarray(total + self.fit.weights @ self.fit.differences(values[self.measurement_places]) ** 2)
        terms = self.terms(values)
        return np.asarray(total + self.fit.penalties(terms.residuals).sum(axis=0) + 2 * terms.logs.sum(axis=0))

    @np.errstate(all="ignore")
    def terms(self, values: Array, slopes: Array | None = None) -> Terms:
        """The fit's part of the cost, from the outputs and their slopes [time, output, variable, point].

        It is not finite where a deviation, or a prediction under a logarithm, is not above zero.
        """
        fit, slopes = self.fit, values[:, :, None][:, :, :0] if slopes is None else slopes
        assert fit is not None
        predicted, sd, factors = values[self.measurement_places], values[self.noise_places], fit.log_factors[:, None]
        roots = np.sqrt(fit.weights)[:, None] * np.ones_like(predicted)
        roots[fit.estimated] = np.where(sd > 0, 1 / sd, np.nan)
        residuals, log_slopes = roots * fit.differences(predicted), slopes[self.noise_places] / sd[:, None]
        gains = roots * np.where(factors > 0, factors / predicted, 1.0)
        residual_slopes = gains[:, None] * slopes[self.measurement_places]
        residual_slopes[fit.estimated] -= residuals[fit.estimated, None] * log_slopes
        return Terms(residuals, residual_slopes, np.log(sd), log_slopes)

    def gradients(self, values: Array, slopes: Array) -> Array:
        """Of the costs, [variable, point]."""
        total: Array = slopes[-1, -1] if self.has_terminal else np.zeros(slopes.shape[2:])
        if self.fit is None:
            return total
        terms = self.terms(values, slopes)
        half = np.einsum("kp,kvp->vp", self.fit.pulls(terms.residuals), terms.residual_slopes)
        return np.asarray(total + 2 * (half + terms.log_slopes.sum(axis=0)))

    def _read(self, lower: Array, upper: Array) -> tuple[Ends, Ends]:
        measured, noise = self.measurement_places, self.noise_places
        return (lower[measured], upper[measured]), (lower[noise], upper[noise])

    def least_cost(self, lower: Array, upper: Array) -> Array:
        """From ranges [time, output, box], in which NaN is no bound; +inf where a constraint must fail."""
        return self.least_with(lower, None if self.fit is None else self.likelihood.least(*self._read(lower, upper)))

    def least_with(self, lower: Array, fitted: Array | None) -> Array:
        """From the lower ends of those ranges, and what any fit costs at least."""
        least = (
            fitted if not self.has_terminal else lower[-1, -1] if fitted is None else sum_below(lower[-1, -1], fitted)
        )
        return np.where(np.any(lower[self.constraint_places] > 0, axis=0), np.inf, np.asarray(least))

    def budget(self, lower: Array, cutoff: float) -> Array:
        """Where the fit costs this or more, the whole cost is at the cutoff or above. NaN if that is not known."""
        cutoffs = np.full(lower.shape[2], cutoff)
        return -sum_below(-cutoffs, lower[-1, -1]) if self.has_terminal else cutoffs

    def assessed(self, ranges: Ends, box: Ends, cutoff: float) -> Assessment:
        """For a fit, on boxes in the user's units."""
        places = self.measurement_places, self.noise_places
        return self.closed_forms.assessed(ranges, *places, box, self.budget(ranges[0], cutoff))

    @np.errstate(all="ignore")
    def bounded(self, boxes: Boxes, ranges: Ends, cutoff: float) -> Boxes:
        """All that ranges [time, output, scenario and box] say of boxes in the user's units."""
        if self.fit is None or self.uncertain or not (self.fit.noises or self.closed_forms.variables):
            return boxes.raised(np.fmax.reduce(self.by_scenario(self.least_cost(*ranges)), axis=0))
        found = self.assessed(ranges, (boxes.lower, boxes.upper), cutoff)
        return cut_to(boxes.raised(self.least_with(ranges[0], total_below(found.parts.least))), *found[1:], cutoff)

    @np.errstate(all="ignore")
    def greatest_cost(self, lower: Array, upper: Array) -> Array:
        greatest: Array = upper[-1, -1] if self.has_terminal else np.zeros(lower.shape[2])
        if self.fit is None:
            return greatest
        own = self.likelihood.greatest(*self._read(lower, upper))
        return np.asarray(greatest + own + rounding_error(abs(greatest) + abs(own), 0))

    def targets(self) -> Array | None:
        """For stopping early: [time, output, (least value, greatest value, total weight)] of the measurements."""
        if self.fit is None or not self.fit.is_plain or self.has_terminal:
            return None
        targets = np.tile([np.inf, -np.inf, 0.0], (len(self.times), len(self.outputs), 1))
        np.minimum.at(targets[..., 0], self.measurement_places, self.fit.values)
        np.maximum.at(targets[..., 1], self.measurement_places, self.fit.values)
        np.add.at(targets[..., 2], self.measurement_places, self.fit.weights)
        return np.where(targets[..., 2:] > 0, targets, 0.0)
