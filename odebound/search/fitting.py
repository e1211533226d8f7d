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
_TOLERANCES = (1e-11, 1e-9)  # of two solves that must agree on a cost which is not proved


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
    for fit in workspace.local_fits.optima[:_MOST_TRIED] if has_local_fit(workspace) else ():
        if fit.cost + agreement(limits, fit.cost) >= incumbent.value:
            break
        point = fit.point[:, None]
        cost, other = (float(workspace.local_fits.costs(point, tolerance)[0]) for tolerance in _TOLERANCES)
        agreed = cost < incumbent.value and abs(cost - other) <= agreement(limits, cost)
        if agreed and not Domain(workspace).misses(point, point)[0]:
            return Incumbent(fit.point, cost)
    return incumbent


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
