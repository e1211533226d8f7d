"""The sizes against which constraints are judged."""

from dataclasses import replace

import numpy as np

from odebound.engines.interface import Array
from odebound.graph.derivatives import gradient
from odebound.methods.ranges.domain_notes import ranges_of
from odebound.methods.workspace import Workspace
from odebound.models.conditions import without_verdicts
from odebound.models.constraints import Constraint
from odebound.models.equalities import Scale
from odebound.models.ode import ODE
from odebound.models.problem import inequalities
from odebound.simulation.margins import dense_times, residuals
from odebound.simulation.sensitivities import Sensitivities
from odebound.simulation.simulator import Simulator
from odebound.solvers.ends import finite, spread_points

_SAMPLES, _TOLERANCE = 8, 1e-7  # a scale is needed only to within a factor
_NOTCH = 32.0  # scales fall in such steps, so that neighbouring points share them
MANY_STAGES = 10  # of all controls: from here on, the sensitivity equations are slow to compile
_RUNS, _DIFFERENCE = 16, 1e-4  # of the stages of a control, and the part of a share by which they move
_NEAR_ZERO = 1e-3  # the part of its range below which a variable counts as no smaller


def _typical(simulator: Simulator, constraints: list[Constraint]) -> Array:
    constraints = [replace(entry, residual=without_verdicts(entry.residual)) for entry in constraints]
    points, times = spread_points(*simulator.box, _SAMPLES), dense_times(simulator, constraints, _SAMPLES)
    sizes = np.median(abs(finite(residuals(simulator, constraints, points, times, _TOLERANCE))).max(axis=1), axis=1)
    return np.asarray(2.0 ** np.floor(np.log2(np.where(sizes > 0, sizes, 1.0))))


def least_scale(workspace: Workspace) -> float:
    """The size of the smallest constraint, if that is below one. A margin is negligible only beside this."""
    problem = workspace.problem
    if isinstance(problem.model, ODE):
        return float(_typical(workspace.simulator, inequalities(problem)).min(initial=1.0))
    return min([1.0, *(Scale(x.residual, ranges_of(problem.model)).small or 1.0 for x in problem.constraints)])


class Scales:
    """For a problem on an ODE, in powers of two.

    `typical` is for the whole box, on most of which a residual may be far larger than at a point.
    """

    def __init__(self, workspace: Workspace, sensitivities: Sensitivities):
        self._simulator, self._goal, self._sensitivities = workspace.simulator, workspace.goal, sensitivities
        simulator, constraints, states = self._simulator, self._goal.constraints, workspace.ode.states
        self.typical = np.empty(0)
        if constraints:
            self._times = dense_times(simulator, constraints, _SAMPLES)
            self.typical = _typical(simulator, constraints)
        self._terms = []
        for entry in constraints:
            terms = (abs(slope * x) for slope, x in zip(gradient(entry.residual, states), states, strict=True))
            self._terms.append(replace(entry, residual=sum(terms, abs(without_verdicts(entry.residual)))))

    def at(self, point: Array) -> Array:
        """No more than the typical ones, nor much more than the terms that make up each residual at a point."""
        goal = self._goal
        if not goal.constraints:
            return self.typical
        points, (lower, upper) = goal.in_scenarios(point[:, None]), goal.problem.model.box
        sizes = abs(finite(residuals(self._simulator, self._terms, points, self._times, _TOLERANCE))).max(axis=(1, 2))
        if goal.chosen:
            shares = np.clip(abs(point[goal.chosen]) / (upper - lower)[goal.chosen, 0], _NEAR_ZERO, 1.0)
            np.maximum.at(sizes, goal.constraint_of_row, self._effects(points, shares).max(axis=1))
        notches = np.floor(np.log(self.typical / np.where(sizes > 0, sizes, self.typical)) / np.log(_NOTCH))
        return np.asarray(self.typical / _NOTCH ** np.maximum(notches, 0.0))

    def _effects(self, points: Array, shares: Array) -> Array:
        """[row, scenario]: the sum of what the variables do to a residual, each moving by its share of its range."""
        goal, model = self._goal, self._simulator.model
        if sum(map(len, model.phases.stages)) < MANY_STAGES:
            slopes = abs(finite(self._sensitivities(points, goal.times)[1][goal.constraint_places]))
            return np.asarray(np.einsum("rvs,v->rs", slopes, shares))
        # By differences, in which neighbouring stages move together. That can only lower the sum.
        runs = {
            x: stages[k - k % -(-len(stages) // _RUNS)] for stages in model.phases.stages for k, x in enumerate(stages)
        }
        groups = np.array([runs.get(node := model.variable_nodes[k], node).serial for k in goal.chosen])
        (lower, upper), steps = model.box, np.zeros((len(points), len(set(groups))))
        steps[goal.chosen, np.unique(groups, return_inverse=True)[1]] = _DIFFERENCE * shares
        stencil = points[:, None] + np.array([1.0, -1.0])[:, None, None, None] * (steps * (upper - lower))[..., None]
        stencil = np.clip(np.concatenate(stencil, axis=1), lower[..., None], upper[..., None])
        values = self._sensitivities.values(stencil.reshape(len(points), -1), goal.times)[goal.constraint_places]
        up, down = np.moveaxis(values.reshape(len(values), 2, -1, points.shape[1]), 1, 0)
        return np.asarray(abs(finite(up - down)).sum(axis=1) / (2 * _DIFFERENCE))
