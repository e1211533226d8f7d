"""Good points of a problem on an ODE: multistart, local solves, and an exchange of times and scenarios."""

import numpy as np

from odebound.engines.interface import Array
from odebound.methods.boxes import Boxes
from odebound.methods.dynamic.sensitivities import ACCURATE, Sensitivities
from odebound.methods.method import RIGOROUS
from odebound.methods.ode.sampled_margins import dense_times, in_force, residuals
from odebound.methods.ode.simulation import spread_points
from odebound.methods.workspace import Workspace
from odebound.search.descent import FEASIBILITY, Descent
from odebound.search.limits import Limits
from odebound.search.points import Incumbent
from odebound.search.proofs import Prover

_FIRST_POINTS, _FIRST_SOLVES, _POINTS_PER_BATCH, _SAMPLED_SCENARIOS = 128, 3, 16, 32
_ROUNDS, _ZOOMS = 20, 4
_LEAST_SPARE, _MOST_SPARE = 2 * FEASIBILITY, 1e-2
_WORTH_A_SOLVE = 0.1  # of the gap that is asked


class Exchange:
    """A local solve starts from any point that beats the incumbent, and now and then from the best box."""

    def __init__(self, workspace: Workspace, limits: Limits):
        self._workspace, self._goal, self._limits = workspace, workspace.goal, limits
        goal, self._few = self._goal, workspace.simulator.stiff
        self._outputs = Sensitivities(workspace, goal.chosen, goal.outputs)
        self._scales = self._constraint_scales()
        self._descend, self._prove = Descent(goal, self._outputs, self._scales), Prover(workspace, self._scales, limits)
        self._close_looks = np.empty(0)
        self._calls, self._next_solve, self.guarantee = 0, 4.0, RIGOROUS

    def _constraint_scales(self) -> Array:
        """Powers of two near the typical size of each residual."""
        simulator, constraints = self._workspace.simulator, self._goal.constraints
        if not constraints:
            return np.empty(0)
        values = residuals(
            simulator, constraints, spread_points(*simulator.box, 8), dense_times(simulator, constraints, 8), 1e-7
        )
        sizes = np.median(np.nan_to_num(abs(values), posinf=0.0).max(axis=1), axis=1)
        return 2.0 ** np.floor(np.log2(np.where(sizes > 0, sizes, 1.0)))

    def _sampled(self, points: Array, tolerance: float) -> tuple[Array, Array]:
        """The worst cost and the worst scaled residual at the picked times and scenarios; +inf where a solve fails."""
        goal = self._goal
        values = self._outputs.values(goal.in_scenarios(points), goal.times, tolerance, hurried=tolerance > ACCURATE)
        scaled = values[goal.constraint_places] / self._scales[goal.constraint_of_row, None]
        with np.errstate(all="ignore"):
            found = goal.costs(values), scaled.max(axis=0, initial=-np.inf)
        cost, violation = (goal.by_scenario(np.where(np.isnan(x), np.inf, x)).max(axis=0) for x in found)
        return np.where(np.isfinite(cost), cost, np.inf), violation

    def __call__(self, boxes: Boxes, incumbent: Incumbent) -> Incumbent:
        self._calls += 1
        best = boxes[np.argsort(boxes.bound, kind="stable")[: 2 if self._few else _POINTS_PER_BATCH]]
        points = np.hstack([np.where(np.isnan(best.promising), best.centre, best.promising), best.centre])
        if first := self._calls == 1 and incumbent.point is None:
            points = np.hstack(
                [points[:, :1], spread_points(*self._goal.root(), 8 if self._few else _FIRST_POINTS)[:, 1:]]
            )
        cost, violation = self._sampled(points, self._workspace.tolerance)
        order = np.lexsort((cost, np.where(cost < np.inf, np.maximum(violation, 0.0), np.inf)))
        wanted = (
            incumbent.value - _WORTH_A_SOLVE * self._limits.allowed_gap(incumbent.value)
            if incumbent.point is not None
            else np.inf
        )
        starts = [
            k for k in order[: _FIRST_SOLVES if first else 1] if cost[k] < wanted and (first or violation[k] <= 0)
        ]
        if not starts and self._calls >= self._next_solve:
            self._next_solve = max(
                self._calls * (1.25 if self._goal.constraints or self._goal.uncertain else 2), self._calls + 2
            )
            starts = [0] * bool(cost[0] < np.inf)
        for index in starts:
            incumbent = self._improved(points[:, index], incumbent)
        return incumbent

    def _improved(self, start: Array, incumbent: Incumbent) -> Incumbent:
        point, spare = start, _LEAST_SPARE
        for _ in range(_ROUNDS):
            candidates = np.column_stack([self._descend(point, spare), *[point] * (spare == _LEAST_SPARE)])
            cost, violation = self._sampled(candidates, ACCURATE)
            cost = np.where(violation <= FEASIBILITY / 2, cost, np.inf)
            point, estimate = candidates[:, cost.argmin()], float(cost.min())
            if not estimate < incumbent.value - 1e-3 * self._limits.allowed_gap(estimate):
                break
            if self._picked_more(self._goal.in_scenarios(point[:, None], self._scenarios_to_try()), estimate):
                continue
            proof = self._prove(point, estimate)
            if proof.value < incumbent.value:
                self.guarantee = proof.guarantee
                return Incumbent(point, proof.value)
            if proof.doubtful is None:
                break
            # Sampling may have missed a short violation, so it looks closely where the proof failed.
            offsets = np.ptp(self._workspace.ode.span) * np.geomspace(1e-7, 1e-2, 40)
            self._close_looks = np.append(
                self._close_looks, self._prove.first_doubt(proof.doubtful) + np.append(offsets, -offsets)
            )
            # If nothing is wrong there, the proof needs more room.
            if not self._picked_more(proof.doubtful[:, None], estimate) and (spare := 20 * spare) > _MOST_SPARE:
                break
        return incumbent

    def _scenarios_to_try(self) -> Array:
        goal = self._goal
        return np.hstack(
            [goal.scenarios, spread_points(*goal.uncertain_box, _SAMPLED_SCENARIOS * bool(goal.uncertain))]
        )

    def _picked_more(self, points: Array, estimate: float) -> bool:
        """Pick the times and the scenarios, among these points, at which things are worse than was assumed."""
        goal, simulator, picked = self._goal, self._workspace.simulator, False
        if goal.uncertain:
            costs = np.nan_to_num(goal.costs(self._outputs.values(points, goal.times)), nan=np.inf)
            if picked := bool(costs.max() > estimate + 1e-3 * self._limits.allowed_gap(estimate)):
                goal.pick_scenario(points[:, costs.argmax()])
        for constraint, scale in zip(goal.constraints, self._scales, strict=True):
            looks = self._close_looks[in_force([constraint], self._close_looks)[0]]
            times, tried = np.union1d(dense_times(simulator, [constraint]), looks), points
            for _ in range(_ZOOMS):
                values = np.nan_to_num(residuals(simulator, [constraint], tried, times, ACCURATE)[0], nan=np.inf)
                row, column = np.unravel_index(values.argmax(), values.shape)
                worst, time, tried = values[row, column], times[row], tried[:, [column]]
                times = np.union1d(np.linspace(times[max(row - 1, 0)], times[min(row + 1, len(times) - 1)], 33), time)
            if worst > scale * FEASIBILITY / 2:
                goal.pick_time(float(time))
                goal.pick_scenario(tried[:, 0])
                picked = True
        return picked
