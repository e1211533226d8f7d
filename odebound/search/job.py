"""What to search, in terms that hold no machine code: from it, any process builds the same search."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from odebound import deadline
from odebound.engines import engine_named
from odebound.engines.interface import Array
from odebound.errors import UnsupportedError
from odebound.methods.bounder import Request
from odebound.methods.boxes import Boxes
from odebound.methods.method import DISCRETIZED, RIGOROUS, Bounding, Method, Verifying
from odebound.methods.ranges.a_priori import least_cost_a_priori
from odebound.methods.workspace import Workspace
from odebound.models.ode import ODE
from odebound.models.problem import Problem
from odebound.search.algebraic import algebraic_search
from odebound.search.driver import Search
from odebound.search.dynamic import dynamic_search
from odebound.search.limits import Limits
from odebound.search.verification import Verification

_TIGHTEST = 1e-13  # a tolerance near rounding
_ERROR_SHARE = 0.05  # of the gap, which the error of integration may take
_NODES_TO_REDO = 2000  # beyond as many again as the weaker part took, so that a long search at most doubles


@dataclass(frozen=True)
class Job:
    verb: str
    problem: Problem
    method: Method
    limits: Limits
    engine: str
    tolerance: float
    rigorous: bool = False

    def workspace(self) -> Workspace:
        return Workspace(self.problem, engine_named(self.engine), self.tolerance)

    def search(self, workspace: Workspace) -> Search:
        if self.verb == "verify":
            assert isinstance(self.method, Verifying)
            search: Search = Verification(
                Boxes.of(*self.problem.model.box), self.method.margins(workspace), self.limits
            )
        else:
            search = self._minimisation(workspace)
        search.place = self._place
        return search

    def _place(self, point: Array) -> str:
        values = zip(self.problem.model.variable_names, point, strict=False)  # unknowns may follow
        return ", ".join(f"{name} = {x:.6g}" for name, x in values) or "the given values"

    def _minimisation(self, workspace: Workspace) -> Search:
        assert isinstance(self.method, Bounding)
        build = dynamic_search if isinstance(self.problem.model, ODE) else algebraic_search
        request = Request.of_search(self.tolerance, self.rigorous)
        search = build(workspace, self.method, request, self.limits)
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
        finder = search.margins.confirmed if isinstance(search, Verification) else search.finder.guarantee
        if state is None or method is None or finder != RIGOROUS or workspace.simulator.stiff:
            return search
        most = min(2 * search.nodes - state.nodes + _NODES_TO_REDO, self.limits.max_nodes or np.inf)
        job = replace(self, method=method, limits=replace(self.limits, max_nodes=int(most)))
        with suppress(UnsupportedError, deadline.Expired):
            again = job.search(workspace)
            again.restore(state._replace(incumbent=search.incumbent, nodes=search.nodes))
            again.history = list(search.history)
            if not again.run(start) and again.guarantee == RIGOROUS:
                return again
        return search
