"""Good points of a problem on an ODE: multistart, local solves, and an exchange of times and scenarios."""

import numpy as np

from odebound import deadline
from odebound.engines.interface import Array
from odebound.methods.bounder import Request
from odebound.methods.method import RIGOROUS
from odebound.methods.workspace import Workspace
from odebound.models.constraints import in_force
from odebound.models.coordinates import first_points
from odebound.search.descent import FEASIBILITY, Descent
from odebound.search.domain import Domain
from odebound.search.limits import Limits
from odebound.search.points import Incumbent, Multistart
from odebound.search.proofs import Prover
from odebound.search.scales import Scales
from odebound.simulation.margins import dense_times, residuals
from odebound.simulation.sensitivities import ACCURATE, Sensitivities
from odebound.solvers.ends import spread_points

_CANDIDATES, _STIFF_CANDIDATES = (128, 16), (8, 2)  # first points, and boxes of a batch; stiff solves are costly
_SAMPLED_SCENARIOS = 32  # room for every corner of four uncertain parameters
_ROUNDS = 20  # each picks a time or a scenario, and few of those are active at an optimum
_ZOOMS = 4  # each locates the time of a peak 16 times more closely
_ROUGH = 1e-7  # a tolerance of integration that suffices to choose times
_EARLY_PICKS = 16  # every picked time slows all later bounds
_RUNAWAY = 1e3  # a solution that fails a constraint by this many scales is taken to diverge
LEAST_SPARE, MOST_SPARE = 2 * FEASIBILITY, 1e-2  # of a scale: room for a proof, which costs optimality
MORE_SPARE = 20  # the factor after a proof has failed
_WORTH_A_SOLVE = 0.1  # of the allowed gap; a smaller gain prunes too little
_MOST_READINGS = 8_000_000  # times by points in one simulation, which limits memory to 64 MB for each state


class Exchange(Multistart):
    """A local solve starts from any point that beats the incumbent, and now and then from the best box."""

    def __init__(self, workspace: Workspace, request: Request, domain: Domain, limits: Limits):
        self._workspace, self._goal, self._domain, self._limits = workspace, workspace.goal, domain, limits
        goal = self._goal
        spread, most_boxes = _STIFF_CANDIDATES if workspace.simulator.serial else _CANDIDATES
        super().__init__(goal.root(), spread, most_boxes, workspace.ode)
        self._outputs = Sensitivities(workspace.simulator, goal.chosen, goal.outputs)
        self._request = request
        self._sizes = Scales(workspace, self._outputs)
        self._scales, self._provers = self._sizes.typical, dict[bytes, Prover]()
        self._close_looks = np.empty(0)
        # Local solves find the times and scenarios to pick. Without any, the boxes' own points mostly suffice.
        self._spacing, self._next_solve = (1.25, 4.0) if goal.constraints or goal.uncertain else (2.0, 24.0)
        self.guarantee = RIGOROUS

    @property
    def _prove(self) -> Prover:
        if (key := self._scales.tobytes()) not in self._provers:
            self._provers[key] = Prover(self._workspace, self._request, self._scales, self._limits)
        return self._provers[key]

    def _rescaled(self, point: Array) -> bool:
        """Take the scales at a point. Returns whether any has fallen, so that the point must be judged again."""
        before, self._scales = self._scales, self._sizes.at(point)
        return bool(np.any(self._scales < before))

    def _sampled(self, points: Array, tolerance: float) -> tuple[Array, Array]:
        """The worst cost and the worst scaled residual at the picked times and scenarios; +inf where a solve fails."""
        goal = self._goal
        if (count := points.shape[1]) > 1 and count * len(goal.times) > _MOST_READINGS:
            first, second = (self._sampled(half, tolerance) for half in np.array_split(points, 2, axis=1))
            return np.append(first[0], second[0]), np.append(first[1], second[1])
        values = self._outputs.values(goal.in_scenarios(points), goal.times, tolerance, hurried=tolerance > ACCURATE)
        scaled = values[goal.constraint_places] / self._scales[goal.constraint_of_row, None]
        with np.errstate(all="ignore"):
            found = goal.costs(values), scaled.max(axis=0, initial=-np.inf)
        cost, violation = (goal.by_scenario(np.where(np.isnan(x), np.inf, x)).max(axis=0) for x in found)
        return np.where(np.isfinite(cost) & ~self._domain.misses(points, points), cost, np.inf), violation

    def _screened(self, points: Array) -> tuple[Array, Array]:
        cost, violation = self._sampled(points, self._request.tolerance)
        if self._goal.constraints and np.any(away := (cost == np.inf) | (violation > _RUNAWAY)):
            self._pick_early_failures(points[:, away])
        return cost, violation

    def _to_beat(self, incumbent: Incumbent) -> float:
        value = incumbent.value
        return np.inf if incumbent.point is None else value - _WORTH_A_SOLVE * self._limits.allowed_gap(value)

    def _descended(self, point: Array, spare: float) -> Array:
        return Descent(self._goal, self._outputs, self._scales)(point, spare)

    def _improved(self, start: Array, cost: float, incumbent: Incumbent) -> Incumbent:
        point, spare = start, LEAST_SPARE
        for attempt in range(_ROUNDS):
            if attempt and deadline.due():
                break
            found = self._domain.pulled_back(self._descended(point, spare), point)
            candidates = np.column_stack([found, *[point] * (spare == LEAST_SPARE)])
            costs, violation = self._sampled(candidates, ACCURATE)
            costs = np.where(violation <= FEASIBILITY / 2, costs, np.inf)
            point, estimate = candidates[:, costs.argmin()], float(costs.min())
            if estimate < np.inf and self._rescaled(point):
                continue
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
            if not self._picked_more(proof.doubtful[:, None], estimate) and (spare := MORE_SPARE * spare) > MOST_SPARE:
                break
        return incumbent

    def _pick_early_failures(self, points: Array) -> None:
        """A solution that runs away has no bound at later times, but may fail a constraint on its way."""
        goal, simulator = self._goal, self._workspace.simulator
        times = np.union1d(dense_times(simulator, goal.constraints), goal.times)
        values = residuals(simulator, goal.constraints, goal.in_scenarios(points), times, _ROUGH)
        failing = np.any(values > self._scales[:, None, None] * FEASIBILITY, axis=0)
        # Bounds give out before the solution does, so only the first half of the failing times serves.
        early = failing & (2 * failing.cumsum(axis=0) <= failing.sum(axis=0) + 1)
        for _ in range(_EARLY_PICKS):
            early = early[:, ~early[np.isin(times, goal.times)].any(axis=0)]
            if not early.any():
                break
            goal.pick_time(float(times[early.sum(axis=1).argmax()]))

    def _scenarios_to_try(self) -> Array:
        goal, model = self._goal, self._workspace.ode
        if not goal.uncertain:
            return goal.scenarios
        spread = goal.in_scenarios(goal.root()[0], spread_points(*goal.uncertain_box, _SAMPLED_SCENARIOS))
        return np.hstack([goal.scenarios, *(points[goal.uncertain] for points in first_points(model, spread))])

    def _picked_more(self, points: Array, estimate: float) -> bool:
        """Pick the times and the scenarios, among these points, at which the cost is higher or a constraint fails."""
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
                worst, when, tried = values[row, column], times[row], tried[:, [column]]
                times = np.union1d(np.linspace(times[max(row - 1, 0)], times[min(row + 1, len(times) - 1)], 33), when)
            if worst > scale * FEASIBILITY / 2:
                goal.pick_time(float(when))
                goal.pick_scenario(tried[:, 0])
                picked = True
        return picked
