"""Local solves of a problem on an ODE, at the times and in the scenarios that its goal has picked."""

import numpy as np

from odebound.engines.interface import Array
from odebound.methods.goal import Goal
from odebound.models.coordinates import Coordinates, UnitBox
from odebound.models.equalities import Side
from odebound.simulation.sensitivities import Sensitivities
from odebound.solvers.local import Budget, Function, LocalSolver, Scaling, cached

FEASIBILITY = 1e-8  # a constraint may fail by this part of its scale, which is well above the error of integration
_FAILED = 1e10  # stands for the value of a failed simulation, so that the solver steps back
# Where it finds no feasible point, SLSQP would spend all its steps on line searches that fail.
_SLSQP = Budget(steps=60, tolerance=1e-11, wasted=25, when_late=2)


class Descent:
    """Works on the unit box of the decision variables, in their coordinates. `scales` has each constraint's size."""

    def __init__(self, goal: Goal, sensitivities: Sensitivities, scales: Array):
        self._goal, self._sensitivities, self._scales = goal, sensitivities, scales
        self._coordinates = Coordinates.of(goal.problem.model)[goal.chosen]

    def __call__(self, start: Array, spare: float) -> Array:
        """Inequalities are kept with `spare` of their scale to spare."""
        goal, scaling = self._goal, UnitBox(self._coordinates, start[self._goal.chosen])

        def placed(decisions: Array) -> Array:
            point = start.copy()
            point[goal.chosen] = decisions
            return point

        @cached
        def outputs(unit: Array) -> tuple[Array, Array]:
            decisions = scaling.point(unit)
            values, slopes = self._sensitivities(goal.in_scenarios(placed(decisions)[:, None]), goal.times)
            return values, slopes * scaling.stretch(decisions)[:, None]

        if not goal.chosen or not all(np.isfinite(part).all() for part in outputs(scaling.start)):
            return start
        with np.errstate(all="ignore"):
            return placed(self._minimised(outputs, scaling, spare))

    def _costs(self, values: Array, slopes: Array) -> tuple[Array, Array]:
        """[scenario] and [scenario, variable]"""
        return self._goal.costs(values), self._goal.gradients(values, slopes).T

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
