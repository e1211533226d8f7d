"""Fences stand in where Taylor models stop or stay loose. The tube stays rigorous."""

from dataclasses import replace

from odebound import deadline
from odebound.engines.interface import Array
from odebound.errors import Cause, UncoveredError
from odebound.methods.inequalities.fences.tube import Fenced, FencedTube
from odebound.methods.method import Reach, Report
from odebound.methods.taylor.method import TaylorModel
from odebound.methods.workspace import Workspace
from odebound.strategies.intersection import continued, narrowed_by, useful_until

_TIGHT, _TOLERABLE = 0.1, 1.0  # excesses: where Taylor models may yet succeed, and where they hardly will
_SHARE = 0.95  # of the time that is left


class Fencing:
    """The part of fences in one call of `bound`."""

    def __init__(self, workspace: Workspace, method: TaylorModel, times: Array | None, report: Report | None):
        self._workspace, self._method, self._times, self._report = workspace, method, times, report
        self._kept: tuple[FencedTube, Reach] | None = None

    def _solved(self, split: bool, own: Reach | None = None) -> tuple[FencedTube, Reach] | None:
        try:
            with deadline.share(_SHARE):
                tube = FencedTube(self._workspace, self._method.tightness, self._method.boxes if split else 1)
                found = replace(tube.reach(self._times, self._report, own), method=Fenced.name)
        except (deadline.Expired, UncoveredError):
            return None
        return None if tube.exhausted else (tube, found)

    def suffices(self, hopeless: bool) -> bool:
        """Whether Taylor models, whose parts keep failing, may leave the tube to fences."""
        solved = self._solved(split=hopeless)
        good = solved is not None and solved[1].complete and solved[0].excess <= (_TOLERABLE if hopeless else _TIGHT)
        self._kept = solved if good or hopeless else None
        return good

    def better_than(self, own: Reach | None, cause: Cause | None) -> Reach | None:
        """The best rigorous tube, given the one so far and why that ends. None leaves it to Harrison's bounds."""
        model, whole = self._workspace.ode, own is not None and own.complete
        # Splitting does not narrow disturbances, so it is left for a tube that would otherwise stop.
        if (solved := self._kept or self._solved(not (model.disturbances and whole), own if whole else None)) is None:
            return None
        found = solved[1]
        if own is not None and own.complete:
            return narrowed_by(own, found)
        if own is None or useful_until(self._workspace, found) > own.t[-1]:
            why = f"Taylor models stopped{f' ({cause.what})' if cause else ''}, so these bounds come from fences."
            found = replace(found, message=f"{why} {found.message}")
            return found if own is None else continued(own, found)
        return own if own.t[-1] > model.span[0] else None
