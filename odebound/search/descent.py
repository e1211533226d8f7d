"""Local solves of a problem on an ODE, at the times and in the scenarios that its goal has picked."""

import numpy as np

from odebound.engines.interface import Array
from odebound.methods.goal import Goal
from odebound.models.equalities import Side
from odebound.simulation.sensitivities import Sensitivities
from odebound.solvers.ends import finite
from odebound.solvers.local import Budget, Function, LocalSolver, Scaling, cached

FEASIBILITY = 1e-8  # a constraint may fail by this part of its scale, which is well above the error of integration
_FAILED = 1e10  # stands for the value of a failed simulation, so that the solver steps back
# Where it finds no feasible point, SLSQP would spend all its steps on line searches that fail.
_SLSQP = Budget(steps=60, tolerance=1e-11, wasted=25, when_late=2)
_FIT = Budget(steps=60, tolerance=1e-14)  # a fit that is nearly exact has a tiny gradient long before it is done


class Descent:
    """Works on the unit box of the decision variables. `scales` holds a typical size for each constraint."""

    def __init__(self, goal: Goal, sensitivities: Sensitivities, scales: Array):
        self._goal, self._sensitivities, self._scales = goal, sensitivities, scales
        self._lower, self._upper = (end[goal.chosen, 0] for end in goal.problem.model.box)

    def __call__(self, start: Array, spare: float) -> Array:
        """Inequalities are kept with `spare` of their scale to spare."""
        goal, scaling = self._goal, Scaling(self._lower, self._upper, start[self._goal.chosen])

        def placed(decisions: Array) -> Array:
            point = start.copy()
            point[goal.chosen] = decisions
            return point

        @cached
        def outputs(unit: Array) -> tuple[Array, Array]:
            return self._sensitivities(goal.in_scenarios(placed(scaling.point(unit))[:, None]), goal.times)

        if not goal.chosen or not all(np.isfinite(part).all() for part in outputs(scaling.start)):
            return start
        plain_fit = goal.fit is not None and not goal.has_terminal and not goal.constraints
        with np.errstate(all="ignore"):
            return placed(self._fitted(outputs, scaling) if plain_fit else self._minimised(outputs, scaling, spare))

    def _fitted(self, outputs: Function, scaling: Scaling) -> Array:
        fit, places = self._goal.fit, self._goal.measurement_places
        assert fit is not None
        roots = np.sqrt(fit.weights)
        roots /= np.linalg.norm(roots * (outputs(scaling.start)[0][places][:, 0] - fit.values)) or 1.0

        def residuals(unit: Array) -> tuple[Array, Array]:
            values, slopes = (x[places][..., 0] for x in outputs(unit))
            return np.nan_to_num(roots * (values - fit.values), nan=_FAILED), finite(roots[:, None] * slopes)

        return LocalSolver(residuals, scaling, _FIT).least_squares()

    def _costs(self, values: Array, slopes: Array) -> tuple[Array, Array]:
        """[scenario] and [scenario, variable]"""
        goal = self._goal
        gradients = slopes[-1, -1] * goal.has_terminal
        if goal.fit is not None:
            weighted = goal.fit.weights[:, None] * (values[goal.measurement_places] - goal.fit.values[:, None])
            gradients = gradients + 2 * np.einsum("ks,kvs->vs", weighted, slopes[goal.measurement_places])
        return goal.costs(values), gradients.T

    def _minimised(self, outputs: Function, scaling: Scaling, spare: float) -> Array:
        """Minimise the greatest cost of the scenarios. The rows are their costs, and then their constraints."""
        goal, (costs, gradients) = self._goal, self._costs(*outputs(scaling.start))
        offset, scale = costs.max(), abs(gradients).max() or 1.0
        places, sides = goal.constraint_places, np.repeat(goal.side_of_row, len(costs))
        sizes = np.repeat(self._scales[goal.constraint_of_row], len(costs))

        def rows(unit: Array) -> tuple[Array, Array]:
            values, slopes = outputs(unit)
            costs, gradients = self._costs(values, slopes)
            excess = values[places].ravel() / sizes + spare * (sides == Side.INEQUALITY)
            normals = np.moveaxis(slopes[places], 1, 2).reshape(-1, len(unit)) / sizes[:, None]
            jacobian = np.vstack([gradients / scale, normals])
            return np.nan_to_num(np.append((costs - offset) / scale, excess), nan=_FAILED), np.nan_to_num(jacobian)

        values, jacobian = rows(scaling.start)
        settled = ~jacobian.any(axis=1) & (values < 2 * spare)  # as a limit that an initial value sits on
        equalities, inequalities = (
            np.append([False] * len(costs), sides == side) & ~settled for side in (Side.EQUALITY, Side.INEQUALITY)
        )
        is_cost = np.arange(len(values)) < len(costs)
        return LocalSolver(rows, scaling, _SLSQP).minimax(is_cost, equalities, inequalities, epigraph=True)
