"""Confirm a point of a problem on an ODE: its constraints at all times, and everything for all uncertain values."""

import time
from functools import cached_property
from typing import NamedTuple

import numpy as np

from odebound.engines.interface import Array
from odebound.errors import UnsupportedError
from odebound.methods.bounder import Margins, Request
from odebound.methods.boxes import Boxes
from odebound.methods.method import RIGOROUS, TOLERANCE, weakest
from odebound.methods.taylor.flow import Flow
from odebound.methods.taylor.integrator import Effort
from odebound.methods.workspace import Workspace
from odebound.models.constraints import Constraint
from odebound.search.descent import FEASIBILITY
from odebound.search.limits import Limits
from odebound.search.verification import Verification
from odebound.strategies.automatic import prover

_TOLERANCE = 1e-12  # an enclosure must be far narrower than the feasibility allowance
_MOST_NODES = 20_000  # of one proof; a point that needs more is given more room
_OF_THE_GAP = 0.005  # the room above the worst sampled cost, which a proof needs
_PERTURBED, _AGREEMENT = 1e-10, 1e-6  # a tolerance, and the part of the cost by which two such solves may differ


def agreement(limits: Limits, cost: float) -> float:
    """By how much two values of a cost may differ."""
    return max(0.1 * limits.allowed_gap(cost), _AGREEMENT * abs(cost))


class Proof(NamedTuple):
    value: float  # no scenario costs more; +inf if the point was not confirmed
    guarantee: str = RIGOROUS
    doubtful: Array | None = None  # the point, in a scenario in which it was not confirmed


class _AboveLevel(Margins):
    """Margins by which residuals stay under a level other than zero."""

    guarantee = confirmed = RIGOROUS

    def __init__(self, margins: Margins, level: float):
        self._margins, self._level = margins, level
        margins.guarantee = RIGOROUS  # what an earlier proof needed has no bearing on this one

    def __call__(self, boxes: Boxes, cutoff: float) -> Boxes:
        found = self._margins(Boxes.from_arrays(boxes.arrays() | {"bound": np.full(len(boxes), -np.inf)}), -self._level)
        return boxes.raised(found.bound + self._level, influence=found.influence, promising=found.promising)

    def estimate(self, points: Array) -> Array:
        return self._margins.estimate(points) + self._level

    def confirm(self, points: Array) -> Array:
        return self.estimate(points)  # a counterexample only steers


class Prover:
    """Each proof paves the uncertain box, with the chosen variables held at the point."""

    def __init__(self, workspace: Workspace, request: Request, scales: Array, limits: Limits):
        self._goal, self._limits, self._rigorous = workspace.goal, limits, request.rigorous
        pairs = zip(self._goal.constraints, scales, strict=True)
        self._scaled = [Constraint(x.text, x.residual / scale, False, x.span) for x, scale in pairs]
        self._method, self._workspace = prover(request), workspace.natively(_TOLERANCE)

    def _margins(self, constraints: list[Constraint]) -> Margins:
        return self._method.margins(self._workspace, constraints, self._goal.uncertain)

    @cached_property
    def _of_constraints(self) -> Margins:
        return self._margins(self._scaled)

    @cached_property
    def _of_cost(self) -> Margins:
        end = self._goal.problem.end
        return self._margins([Constraint("", self._goal.outputs[-1], False, (end, end))])

    @cached_property
    def _flow(self) -> Flow:
        return self._method.flow(self._workspace, (), self._goal.outputs)

    @cached_property
    def _watching(self) -> Flow:
        return self._method.flow(self._workspace, (), (), [x for x in self._scaled if x.lasting])

    def first_doubt(self, point: Array) -> float:
        """The time at which a constraint first may fail, however briefly."""
        effort = Effort(_TOLERANCE, steps=1e5, level=FEASIBILITY, give_up=1)
        try:
            return float(self._watching(point[:, None], point[:, None], self._goal.times[-1:], effort).reached[0])
        except UnsupportedError:
            return np.nan

    def _paved(self, margins: Margins, point: Array, level: float) -> Verification:
        lower, upper = (self._goal.in_scenarios(point[:, None], end) for end in self._goal.uncertain_box)
        limits = Limits(0.0, 0.0, max_nodes=_MOST_NODES)
        search = Verification(Boxes.of(lower, upper), _AboveLevel(margins, level), limits)
        search.run(time.perf_counter())
        return search

    def __call__(self, point: Array, estimate: float) -> Proof:
        """For a point that simulation finds feasible, at a cost of `estimate` in the worst scenario seen."""
        goal, guarantee, value = self._goal, RIGOROUS, estimate
        tasks = [(self._of_constraints, FEASIBILITY)] if goal.constraints else []
        if goal.uncertain:
            value += _OF_THE_GAP * self._limits.allowed_gap(estimate) + 1e-10 * abs(estimate)
            tasks.append((self._of_cost, value))
        for margins, level in tasks:
            search = self._paved(margins, point, level)
            if search.status != "proved":
                worst = search.incumbent.point
                if search.status != "violated" and len(search.queue):
                    worst = search.queue.pop(1).centre[:, 0]
                return Proof(np.inf, doubtful=point if worst is None else worst)
            guarantee = weakest(guarantee, margins.guarantee)
        if goal.uncertain:
            return Proof(min(value, float(np.nextafter(value - search.bound * (1 - 1e-12), np.inf))), guarantee)
        if goal.problem.settling:  # an enclosure would be dear, and still not of the steady state
            return self._simulated(point, estimate)
        steps = 1e6 if self._rigorous else 1e5
        try:
            flow = self._flow
        except UnsupportedError:
            return self._simulated(point, estimate)
        found = flow(point[:, None], point[:, None], goal.times, Effort(_TOLERANCE, steps=steps))
        found.lower[goal.constraint_places] = -np.inf  # they are met to within the allowance
        least, value = (float(cost(found.lower, found.upper)[0]) for cost in (goal.least_cost, goal.greatest_cost))
        if value - least <= agreement(self._limits, estimate) or self._rigorous:
            return Proof(value if value < np.inf else np.inf, guarantee)
        return self._simulated(point, estimate)

    def _simulated(self, point: Array, estimate: float) -> Proof:
        """Where validated integration gives out, the estimate counts if a perturbed simulation agrees with it."""
        goal, simulator = self._goal, self._workspace.simulator
        states = simulator.perturbed(point[:, None], goal.times, _PERTURBED)
        cost = goal.costs(np.moveaxis(simulator.values(goal.outputs, point[:, None], goal.times, states), 0, 1))[0]
        return Proof(estimate if abs(cost - estimate) <= agreement(self._limits, estimate) else np.inf, TOLERANCE)
