"""Good points of a problem with many stages: the optima that collocation finds, each confirmed as any other point."""

from contextlib import suppress

import numpy as np

from odebound import deadline
from odebound.engines.interface import Array
from odebound.methods.bounder import Request
from odebound.methods.boxes import Boxes
from odebound.methods.local_controls import LocalControl
from odebound.methods.method import RIGOROUS
from odebound.methods.workspace import Workspace
from odebound.models.coordinates import Coordinates, guessed
from odebound.search.descent import FEASIBILITY
from odebound.search.domain import Domain
from odebound.search.exchange import LEAST_SPARE, MORE_SPARE, MOST_SPARE, Exchange
from odebound.search.limits import Limits
from odebound.search.points import Incumbent
from odebound.search.proofs import Proof
from odebound.search.scales import MANY_STAGES
from odebound.simulation.sensitivities import ACCURATE

_FEW_VARIABLES = 64  # up to here, the dense solver can stand in
_MOST_TRIED = 3  # optima at one call, since the first may fail its proof
_FIRST_EXPLORATION, _FIRST_RESTART, _SPACING = 2.0, 16.0, 3.0  # in calls: of further samples, and of starts in boxes
_OF_THE_GAP = 0.02  # what the errors of collocation may cost, and what a constraint must be worth to be picked
_MOST_PICKS = 64  # every picked time slows all later bounds


def has_many_stages(workspace: Workspace) -> bool:
    """Whether collocation is worth its setting up, and covers the problem."""
    model = workspace.ode
    stages = {node for stages in model.phases.stages for node in stages}
    return (
        sum(x.node in stages and x.low < x.high for x in model.variables) >= MANY_STAGES
        and not workspace.local_controls.declined
    )


class Steering(Exchange):
    """It offers whatever anybody has added to `workspace.local_controls`."""

    def __init__(self, workspace: Workspace, request: Request, domain: Domain, limits: Limits):
        super().__init__(workspace, request, domain, limits)
        self._local, self._tried = workspace.local_controls, set[LocalControl]()
        self._settled = False  # whether collocation has given a confirmed local optimum
        self._next_exploration, self._next_restart, self._first = _FIRST_EXPLORATION, _FIRST_RESTART, Incumbent()

    def explore(self) -> None:
        """Find and confirm a first point, so that a search has one however long its bounder takes to build."""
        self._local.best()
        self._first = self._offered(self._first)
        model = self._workspace.ode
        for guess in guessed(model, Coordinates.of(model).middle(*model.box)).T:  # a solve from it may have failed
            self._first = self._as_it_is(guess, self._first)

    def __call__(self, boxes: Boxes, incumbent: Incumbent) -> Incumbent:
        with suppress(deadline.Expired):  # a point that is already confirmed is kept
            incumbent, self._first = min(incumbent, self._first, key=lambda found: found.value), Incumbent()
            if not self._calls and incumbent.point is not None and self._needs_dense_solver:
                incumbent = self._improved(incumbent.point, incumbent.value, incumbent)
            elif self._calls >= self._next_exploration and not deadline.due():
                self._next_exploration = self._calls * _SPACING
                self._local.explore()
            incumbent = self._offered(incumbent)
            if not deadline.due():
                incumbent = super().__call__(boxes, incumbent)
        return incumbent

    def _offered(self, incumbent: Incumbent) -> Incumbent:
        for optimum in [x for x in self._local.optima if x not in self._tried][:_MOST_TRIED]:
            if optimum.cost < self._to_beat(incumbent):
                self._tried.add(optimum)
                with suppress(deadline.Expired):
                    incumbent = self._confirmed(optimum, incumbent)
        return incumbent

    def _confirmed(self, optimum: LocalControl, incumbent: Incumbent) -> Incumbent:
        self._rescaled(optimum.point)
        spare, loss = LEAST_SPARE, _OF_THE_GAP * self._limits.allowed_gap(optimum.cost)
        while spare <= MOST_SPARE:
            found = self._local.tightened(optimum, self._scales * FEASIBILITY / 2, self._scales * spare, loss)
            if found is None or found.cost >= incumbent.value or self._domain.excludes(found.point):
                break
            proof = self._prove(found.point, found.cost)
            if proof.value < incumbent.value:
                self._settled = found.converged
                self._pick_active(found)
                return self._taken(found.point, proof)
            if proof.doubtful is None or deadline.due():
                break
            optimum, spare = found, MORE_SPARE * spare
        return incumbent

    def _pick_active(self, optimum: LocalControl) -> None:
        """Bounds see a constraint only at the times that are picked: here, where each stage's multipliers peak."""
        weights = (abs(optimum.multipliers) * self._scales[:, None]).sum(axis=0)
        stages = np.searchsorted(optimum.times, optimum.checked, "right")
        totals = np.bincount(stages, weights)
        for stage in np.argsort(-totals)[:_MOST_PICKS]:
            if totals[stage] > _OF_THE_GAP * self._limits.allowed_gap(optimum.cost):
                time = float(optimum.checked[np.argmax(weights * (stages == stage))])
                if time not in self._goal.times:
                    self._goal.pick_time(time)

    @property
    def _needs_dense_solver(self) -> bool:
        return not self._settled and len(self._goal.chosen) <= _FEW_VARIABLES

    def _improved(self, start: Array, cost: float, incumbent: Incumbent) -> Incumbent:
        if self._needs_dense_solver:
            return super()._improved(start, cost, incumbent)
        taken = self._as_it_is(start, incumbent)
        if taken is not incumbent or self._calls >= self._next_restart:
            self._next_restart = max(self._next_restart, self._calls * _SPACING)
            with suppress(deadline.Expired):
                self._local.propose(start[:, None])
        return self._offered(taken)

    def _as_it_is(self, point: Array, incumbent: Incumbent) -> Incumbent:
        """A point that is cheaper but fails between the picked times has those times picked."""
        (cost,), (violation,) = self._sampled(point[:, None], ACCURATE)
        hopeful = cost < self._to_beat(incumbent) and violation <= FEASIBILITY / 2
        if not hopeful or self._picked_more(point[:, None], cost):
            return incumbent
        if self._rescaled(point):
            return self._as_it_is(point, incumbent)
        proof = self._prove(point, cost)
        return self._taken(point, proof) if proof.value < incumbent.value else incumbent

    def _taken(self, point: Array, proof: Proof) -> Incumbent:
        self.guarantee, self._local.confirmed = proof.guarantee, (point, proof.value, proof.guarantee)
        return Incumbent(point, proof.value)


def confirmed_control(workspace: Workspace) -> tuple[Incumbent, str]:
    """The best point and its guarantee, for a search that ran out of time before its first step."""
    if "local_controls" not in vars(workspace) or (found := workspace.local_controls.confirmed) is None:
        return Incumbent(), RIGOROUS
    return Incumbent(*found[:2]), found[2]
