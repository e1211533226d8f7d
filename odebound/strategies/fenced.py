"""Fences stand in where Taylor models stop or stay loose. The tube stays rigorous."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from odebound import deadline
from odebound.engines.interface import Array
from odebound.errors import Cause, UncoveredError
from odebound.graph.node import Node
from odebound.methods.inequalities.fences.tube import Fenced, FencedTube
from odebound.methods.method import Reach, Report
from odebound.methods.taylor.method import TaylorModel
from odebound.methods.workspace import Workspace

_NARROWER = 0.97  # what the fences must gain in some mean width, to be worth solving again for each question
_USELESS = 1e3  # a width, in multiples of the largest sampled value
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
            return _narrowed(own, found) if found.complete else own
        useful = np.all(found.upper - found.lower < _USELESS * self._workspace.simulator.peaks, axis=1)
        if own is None or found.t[np.logical_and.accumulate(useful)].max(initial=model.span[0]) > own.t[-1]:
            why = f"Taylor models stopped{f' ({cause.what})' if cause else ''}, so these bounds come from fences."
            found = replace(found, message=f"{why} {found.message}")
            return found if own is None else _continued(own, found)
        return own if own.t[-1] > model.span[0] else None


def common(own: tuple[Array, Array], other: tuple[Array, Array]) -> tuple[Array, Array]:
    """The other bounds may have no columns for the outputs."""
    lower, upper, states = own[0].copy(), own[1].copy(), slice(other[0].shape[1])
    lower[:, states], upper[:, states] = np.fmax(lower[:, states], other[0]), np.fmin(upper[:, states], other[1])
    return lower, upper


def _continued(own: Reach, fenced: Reach) -> Reach:
    """The fences, within the bounds of Taylor models for as long as those last."""

    def within(times: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        if count := int(np.sum(times <= own.t[-1])):
            lower, upper, states = lower.copy(), upper.copy(), slice(lower.shape[1])
            early = common(own.at(times[:count]), (lower[:count], upper[:count]))
            lower[:count], upper[:count] = (end[:, states] for end in early)
        return lower, upper

    lower, upper = fenced.lower, fenced.upper
    with suppress(deadline.Expired):
        lower, upper = within(fenced.t, lower, upper)
    return replace(fenced, lower=lower, upper=upper, at=lambda times: within(times, *fenced.at(times)))


def _narrowed(own: Reach, fenced: Reach) -> Reach:
    before, after = ((x.upper - x.lower).mean(axis=0)[: fenced.lower.shape[1]] for x in (own, fenced))
    if np.all(after >= _NARROWER * before):
        return own

    def at(times: Array) -> tuple[Array, Array]:
        return common(own.at(times), fenced.at(times))

    def during(expressions: Sequence[Node], windows: Array) -> tuple[Array, Array]:
        assert fenced.during is not None
        found = fenced.during(expressions, windows)
        return found if own.during is None else common(own.during(expressions, windows), found)

    lower, upper = common((own.lower, own.upper), (fenced.lower, fenced.upper))
    both = replace(own, lower=lower, upper=upper, at=at, during=during, method=f"{own.method}+{Fenced.name}")
    return replace(both, message=fenced.message, loose_because=fenced.loose_because and own.loose_because)
