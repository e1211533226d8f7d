"""Good points of a fit: its local optima, which are sought before any bound and again while the search runs."""

from contextlib import suppress

import numpy as np

from odebound import deadline
from odebound.engines.interface import Array
from odebound.methods.bounder import Request
from odebound.methods.boxes import Boxes
from odebound.methods.workspace import Workspace
from odebound.search.domain import Domain
from odebound.search.exchange import Exchange
from odebound.search.limits import Limits
from odebound.search.points import Incumbent
from odebound.search.proofs import agreement

_FIRST_RESTART, _EARLY_RESTART = 24.0, 2.0  # calls; the latter if few starts have agreed on the best cost
_RESTART_SPACING = 1.4  # so that restarts take an ever smaller share of a search
_MOST_TRIED = 4  # optima in one call, of which the first may fail its constraints or its proof
_LEAST_ERROR = 1e-9  # of a simulated cost
_MOST_STATES, _MOST_STIFF_STATES = 64, 16  # of a model whose cost is enclosed in a few seconds


class Fitting(Exchange):
    def __init__(self, workspace: Workspace, request: Request, domain: Domain, limits: Limits):
        super().__init__(workspace, request, domain, limits)
        self._fits, self._tried = workspace.local_fits, set[bytes]()
        self._next_restart = _FIRST_RESTART if self._fits.settled else _EARLY_RESTART
        if not self._goal.constraints:
            self._next_solve = np.inf  # restarts take the place of single solves from the best box

    def __call__(self, boxes: Boxes, incumbent: Incumbent) -> Incumbent:
        with suppress(deadline.Expired):
            if self._goal.constraints:  # which the local optima know nothing of, so the usual starts go first
                incumbent = super().__call__(boxes, incumbent)
            if self._calls >= self._next_restart and not deadline.due():
                self._next_restart = self._calls * _RESTART_SPACING
                self._fits.restart(boxes.centre)
            untried = [fit for fit in self._fits.optima if fit.point.tobytes() not in self._tried]
            for fit in untried[:_MOST_TRIED]:
                if fit.cost < self._to_beat(incumbent):
                    self._tried.add(fit.point.tobytes())
                    incumbent = self._improved(fit.point, fit.cost, incumbent)
            if not self._goal.constraints:
                incumbent = super().__call__(boxes, incumbent)
        return incumbent

    def _descended(self, point: Array, spare: float) -> Array:
        if self._goal.constraints:
            return super()._descended(point, spare)
        point = self._fits.polished(point)
        # Gauss-Newton steps lack the curvature of a terminal cost, and may have stopped short.
        return super()._descended(point, spare) if self._goal.has_terminal else point


def has_local_fit(workspace: Workspace) -> bool:
    """Whether one has been found that needs no proof to be feasible."""
    return "local_fits" in vars(workspace) and bool(workspace.local_fits.optima) and not workspace.goal.constraints


def simulated_best(workspace: Workspace, limits: Limits, incumbent: Incumbent) -> Incumbent:
    """The incumbent, or a better local optimum that the search had no time to confirm, if two solves agree on it."""
    if not has_local_fit(workspace):
        return incumbent
    fits = workspace.local_fits
    candidates = [*(fit[:2] for fit in fits.optima[:_MOST_TRIED]), *fits.checked[:_MOST_TRIED]]
    for point, cost in sorted(candidates, key=lambda x: x[1]):
        if cost + agreement(limits, cost) >= incumbent.value:
            break
        with suppress(deadline.Expired):  # a later one may have been checked before
            if (found := simulated_incumbent(workspace, limits, point)).value < incumbent.value:
                return found
    return incumbent


def simulated_incumbent(workspace: Workspace, limits: Limits, point: Array) -> Incumbent:
    """The point with its simulated cost, if the problem is defined there and two solves agree; or else none."""
    cost, difference = workspace.local_fits.checked_cost(point)
    agreed = cost < np.inf and difference <= agreement(limits, cost)
    return Incumbent(point, cost) if agreed and not Domain(workspace).excludes(point) else Incumbent()


def _is_cheap_to_enclose(workspace: Workspace) -> bool:
    return len(workspace.ode.states) <= (_MOST_STIFF_STATES if workspace.simulator.stiff else _MOST_STATES)


def simulated_value(workspace: Workspace, limits: Limits) -> tuple[Incumbent, float] | None:
    """The cost of a fit without ranges and a value that it should be above, where an enclosure would be dear."""
    problem, model = workspace.problem, workspace.problem.model
    if problem.fit is None or model.wide or model.disturbances or problem.constraints or problem.always:
        return None
    if not problem.settling and _is_cheap_to_enclose(workspace):
        return None
    if (found := simulated_incumbent(workspace, limits, point := model.box[0][:, 0])).point is None:
        return None
    error = 2 * workspace.local_fits.checked_cost(point)[1] + _LEAST_ERROR * abs(found.value)
    return (found, found.value - error) if error < limits.allowed_gap(found.value) else None


def unproved_note(workspace: Workspace, bound: float) -> str:
    """What is known of the best fit while the gap is open."""
    if "local_fits" not in vars(workspace) or not (starts := workspace.local_fits.starts):
        return ""
    known = "no fit costs less than `bound`" if bound > -np.inf else "no lower bound was found"
    note = f"This is the best fit from {starts} local solves. It is not proved to be the global optimum; {known}."
    return note if bound > -np.inf else f"{note} {vanishing_noise_note(workspace)}"


def vanishing_noise_note(workspace: Workspace) -> str:
    """Without a bound of the logarithm of a deviation, the cost has none."""
    if workspace.goal.likelihood.floor(*workspace.ode.box)[0] > -np.inf:
        return ""
    return "An estimated `sd` may reach zero, where the cost has no bound; add a small number to it."
