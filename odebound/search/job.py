"""What to search, in terms that hold no machine code: from it, any process builds the same search."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from odebound import deadline
from odebound.engines import engine_named
from odebound.errors import UnsupportedError
from odebound.methods.bounder import Request
from odebound.methods.boxes import Boxes
from odebound.methods.method import DISCRETIZED, RIGOROUS, Bounding, Method, Verifying
from odebound.methods.ranges.a_priori import least_cost_a_priori
from odebound.methods.ranges.form import Form, is_unconstrained
from odebound.methods.semi_infinite.method import Paving
from odebound.methods.taylor.method import TaylorModel
from odebound.methods.workspace import Workspace
from odebound.models.horizons import up_to_its_data
from odebound.models.ode import ODE
from odebound.models.problem import Problem
from odebound.search.apart import Apart
from odebound.search.domain import Domain, WithinDomain
from odebound.search.driver import Search
from odebound.search.exchange import Exchange
from odebound.search.feasible import FeasiblePoints
from odebound.search.fitting import Fitting
from odebound.search.focus import Focus
from odebound.search.limits import Limits
from odebound.search.points import LocalSearch
from odebound.search.stagewise import StagewiseSearch
from odebound.search.steering import Steering, has_many_stages
from odebound.search.verification import Verification
from odebound.strategies.portfolio import search_bounder
from odebound.strategies.stagewise import Turns, WithinCells, branching_method, value_turns

_TIGHTEST = 1e-13  # a tolerance near rounding
_ERROR_SHARE = 0.05  # of the gap, which the error of integration may take
_NODES_TO_REDO = 2000  # beyond as many again as the weaker part took, so that a long search at most doubles
_WORK_TO_REDO, _FIRST_TO_REDO = 3e9, 8  # for a fit, beyond the first pass's work; and the boxes of its first batch
_LEAST_BATCH = 32  # boxes; the pavings of fewer take no less time


@dataclass(frozen=True)
class Job:
    verb: str
    problem: Problem
    method: Method
    limits: Limits
    engine: str
    tolerance: float
    rigorous: bool = False
    in_part: bool = False  # whether it searches only some boxes, and leaves bounds of the whole problem to another

    def workspace(self) -> Workspace:
        return Workspace(up_to_its_data(self.problem), engine_named(self.engine), self.tolerance)

    def search(self, workspace: Workspace) -> Search:
        if self.verb == "verify":
            assert isinstance(self.method, Verifying)
            search: Search = Verification(
                Boxes.of(*self.problem.model.box), self.method.margins(workspace), self.limits, self.problem.model
            )
        else:
            search = self._minimisation(workspace)
        search.names = self.problem.model.variable_names
        return search

    def _minimisation(self, workspace: Workspace) -> Search:
        assert isinstance(self.method, Bounding)
        request = Request.of_search(self.tolerance, self.rigorous)
        if isinstance(self.problem.model, ODE):
            turns = None if self.in_part else value_turns(workspace, self.method)
            search = _dynamic_search(workspace, branching_method(self.method), request, self.limits, turns)
        else:
            search = _algebraic_search(workspace, self.method, request, self.limits)
        if self.rigorous and search.guarantee != RIGOROUS:
            raise UnsupportedError(
                f"the method {self.method.name} is not rigorous here; leave out the method and the engine."
            )
        if search.guarantee != DISCRETIZED:
            search.least = float(least_cost_a_priori(self.problem, *self.problem.model.box)[0])
        search.adapt = partial(self._adapt, request)
        return search

    def _adapt(self, request: Request, search: Search) -> None:
        """Integrate no more accurately than the present gap needs."""
        gap = max(self.limits.allowed_gap(search.incumbent.value), search.incumbent.value - search.bound)
        if 0 < gap < np.inf and search.bounder.error < np.inf:
            share = search.bounder.error / gap
            factor = 0.25 if share > _ERROR_SHARE else 2.0 if share < _ERROR_SHARE / 16 else 1.0
            request.tolerance = min(max(factor * request.tolerance, _TIGHTEST), self.tolerance)

    def redone(self, workspace: Workspace, search: Search, start: float) -> Search:
        """A finished search, or a rigorous one that goes on from where its guarantee dropped and also finishes."""
        state, method = search.last_rigorous, self.method.rigorous_part()
        fitting = self.verb == "minimize" and self.problem.fit is not None
        if search.guarantee == RIGOROUS:  # as when value functions have overtaken the weaker boxes
            return search
        finder = search.margins.confirmed if isinstance(search, Verification) else search.finder.guarantee
        if state is None or method is None or finder != RIGOROUS or (workspace.simulator.stiff and not fitting):
            return search
        most = min(2 * search.nodes - state.nodes + _NODES_TO_REDO, self.limits.max_nodes or np.inf)
        job = replace(self, limits=replace(self.limits, max_nodes=int(most)))
        job = replace(job, rigorous=True) if fitting else replace(job, method=method)  # a fit keeps its fences
        with suppress(UnsupportedError, deadline.Expired):
            again = job.search(workspace)
            again.restore(state._replace(incumbent=search.incumbent, nodes=search.nodes))
            again.history = list(search.history)
            advance = _Rationed(again, search.bounder.work + _WORK_TO_REDO) if fitting else None
            if not again.run(start, advance=advance) and again.guarantee == RIGOROUS:
                return again
        return search


class _Rationed:
    """Steps of a search that is abandoned once it has done so much work. One stiff batch could take far more."""

    def __init__(self, search: Search, work: float):
        self._search, self._work, self._first = search, work, search.nodes

    def __call__(self, count: int) -> None:
        search = self._search
        done, nodes = search.bounder.work, search.nodes - self._first
        affordable = (self._work - done) * nodes / done / 2 if done else count
        search.step(int(np.clip(min(affordable, nodes + _FIRST_TO_REDO), 1, count)))
        if search.bounder.work > self._work:
            search.abandoned = "A rigorous search takes too long."


def _algebraic_search(workspace: Workspace, method: Bounding, request: Request, limits: Limits) -> Search:
    """A method that bounds the cost alone leaves constraints and uncertain names to the pavings."""
    problem, model = workspace.problem, workspace.problem.model
    if isinstance(method, Paving):
        paving, bounder = method, method.bounder(workspace)
    elif not is_unconstrained(problem):
        bounder = (paving := Paving()).bounder(workspace, other=method.bounder(workspace, request))
    else:
        finder = (
            FeasiblePoints(Paving().bounder(workspace), Paving(), limits)
            if isinstance(method, Form) or request.rigorous
            else LocalSearch.of_cost(workspace, request)
        )
        return Search(Boxes.of(*model.box), method.bounder(workspace, request), finder, limits)
    return Search(bounder.root(), bounder, FeasiblePoints(bounder, paving, limits), limits, _LEAST_BATCH)


def _dynamic_search(
    workspace: Workspace, method: Bounding, request: Request, limits: Limits, turns: Turns | None
) -> Search:
    model, goal = workspace.ode, workspace.goal
    for signal in model.disturbances:
        raise UnsupportedError(
            f"minimize cannot take the worst case over the disturbance {signal.name}; make it uncertain and constant "
            "in time, and check the answer with verify."
        )
    if goal.fit is not None and goal.uncertain:
        name = model.variable_names[goal.uncertain[0]]
        raise UnsupportedError(f"a fit estimates every range, and {name} is uncertain; make it a parameter.")
    if goal.fit is not None:  # before any bounder is built, since this sets the error scales
        workspace.local_fits.explore()
    domain = Domain(workspace)
    if steering := Steering(workspace, request, domain, limits) if has_many_stages(workspace) else None:
        steering.explore()
    build, root = partial(search_bounder, workspace, method, request), Boxes.of(*goal.root())
    bounder = build() if turns is None else WithinCells(turns.rounds, build)
    if bounder.guarantee == DISCRETIZED:  # both bounds must be of the same equations
        return Search(root, bounder, LocalSearch.of_cost(workspace, request, bounder.trajectories), limits)
    finder = steering or (Exchange if goal.fit is None else Fitting)(workspace, request, domain, limits)
    apart = Apart(workspace, WithinDomain(bounder, domain), lambda part: search_bounder(part, method, request))
    search = apart.search = (
        Search(root, apart, finder, limits)
        if turns is None
        else StagewiseSearch(
            root, apart, finder, limits, turns, lambda: steering or Steering(workspace, request, domain, limits)
        )
    )
    if goal.fit is not None and isinstance(method, TaylorModel):  # relaxations bound the cost as it is written
        search.solved, search.levels = goal.closed_forms.variables, [level.variable for level in goal.levels]
    search.prepare = Focus(workspace, request)
    return search
