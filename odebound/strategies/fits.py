"""The bounders of a fit, in the order of what each achieves for its work. Counts decide, never times, so runs repeat.

Taylor models close the gap near an optimum. On wide or stiff boxes they stop before they have seen the data, so bounds
of first order join them: at once on wide ranges, and otherwise when the search has grown long.
"""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from odebound.engines.interface import Array
from odebound.errors import UncoveredError
from odebound.methods.bounder import Bounder, Following, Request
from odebound.methods.boxes import Boxes
from odebound.methods.inequalities.bounder import HarrisonBounder
from odebound.methods.inequalities.fences.bounder import FenceBounder
from odebound.methods.inequalities.fences.pools import PooledFences
from odebound.methods.inequalities.fences.solver import Fences
from odebound.methods.method import weakest
from odebound.methods.workspace import Workspace

_PATIENCE, _PATIENCE_IF_WIDE = 1000, 16  # open boxes on which all solves stop early, before another is compiled
_FADING = 0.6  # the weight that a member's record keeps after each batch
_BEHIND = 10.0  # a member rests if another achieves this many times as much for the same work
_LONGEST_REST = 16  # batches
_LEAST_JUDGED = 32  # boxes
_ROUGH = 1e-5  # a tolerance of integration whose allowance is small beside the excess of first-order bounds
_STUCK, _WORTHWHILE = 32, 0.25  # boxes that no rigorous bound gets through, and the part that a stand-in must drop


@np.errstate(all="ignore")
def _achieved(before: Boxes, after: Boxes, cutoff: float) -> float:
    """Each box counts for the part that was removed of its volume, or of its distance from the cutoff."""
    left = np.clip(np.nan_to_num((cutoff - after.bound) / (cutoff - before.bound), nan=1.0), 0.0, 1.0)
    volume = np.where(before.radius > 0, after.radius / before.radius, 1.0).prod(axis=0)
    return float(np.sum(1 - np.where(after.bound >= cutoff, 0.0, np.minimum(np.sqrt(left), volume))))


class _Member:
    def __init__(self, build: Callable[[], Bounder]):
        self._build, self.resting, self._rest = build, 0, 0
        self._achieved, self._work = 0.0, 0.0

    @cached_property
    def bounder(self) -> Bounder | None:
        try:
            return self._build()
        except UncoveredError:
            return None

    @property
    def merit(self) -> float:
        return self._achieved / self._work if self._work else np.inf

    def record(self, achieved: float, work: float) -> None:
        self._achieved, self._work = _FADING * self._achieved + achieved, _FADING * self._work + work

    def judge(self, useful: bool) -> None:
        """One that is of no use rests for twice as many batches as the last time."""
        self.resting = self._rest = 0 if useful else min(2 * self._rest + 1, _LONGEST_REST)


def _fences(workspace: Workspace, request: Request, kind: type[Fences]) -> Bounder:
    def build() -> Bounder:
        return FenceBounder(workspace if request.best is None else workspace.around(request.best), request, kind)

    return Following(request, build)


def _harrison(workspace: Workspace, request: Request) -> Bounder:
    """A box that the native steps do not get through is split, and not handed to a slower integrator."""
    hurried = copy.copy(workspace)
    vars(hurried)["simulator"] = simulator = copy.copy(workspace.simulator)
    simulator.stiff = False
    return HarrisonBounder(hurried, replace(request, tolerance=_ROUGH))


class FitPortfolio(Bounder):
    """Each member gets the boxes that those before it have left."""

    def __init__(self, workspace: Workspace, request: Request, taylor: Bounder):
        self._request, self._taylor, self._members = request, taylor, [_Member(lambda: taylor)]
        self._waiting = [_Member(partial(_fences, workspace, request, kind)) for kind in (Fences, PooledFences)]
        self._stand_in = _Member(partial(_harrison, workspace, request))
        self.guarantee, self.error, self._stops = taylor.guarantee, np.nan, 0

    @property
    def is_wide(self) -> bool:
        return self._request.best is not None

    def __call__(self, boxes: Boxes, cutoff: float) -> Boxes:
        wide = self.is_wide
        while self._waiting and self._stops >= (_PATIENCE_IF_WIDE * (len(self._members) > 1) if wide else _PATIENCE):
            if (member := self._waiting.pop(0)).bounder:
                self._members, self._stops = [member, *self._members], 0
        self.failed, self.stopped = np.zeros(len(boxes), bool), np.ones(len(boxes), bool)
        self.exhausted, ran = False, []
        boxes = replace(boxes, influence=np.full_like(boxes.influence, np.nan))  # a resting member's would be stale
        for member in self._members:
            if member.resting:
                member.resting -= 1
            elif (alive := boxes.bound < cutoff).any():
                boxes = boxes.with_replaced(alive, self._run(member, boxes[alive], alive, cutoff))
                ran += [member] if np.count_nonzero(alive) >= _LEAST_JUDGED else []
        self._stops += int(np.count_nonzero(self.stopped & (boxes.bound < cutoff)))
        if ran:
            self._members.sort(key=lambda member: -member.merit)
            self._members[0].resting = 0
            for member in ran:
                member.judge(_BEHIND * member.merit >= self._members[0].merit)
        return self._stood_in(boxes, cutoff) if wide and not (self._request.rigorous or self._waiting) else boxes

    def _run(self, member: _Member, boxes: Boxes, places: Array, cutoff: float) -> Boxes:
        bounder = member.bounder
        assert bounder is not None
        solves, work = bounder.solves, bounder.work
        found = bounder(boxes, cutoff)
        self.solves, self.work = self.solves + bounder.solves - solves, self.work + bounder.work - work
        member.record(_achieved(boxes, found, cutoff), bounder.work - work)
        self.stopped[places] &= bounder.stopped
        if bounder is self._taylor:
            self.failed[places], self.exhausted = bounder.failed, bounder.exhausted
        return found

    def _stood_in(self, boxes: Boxes, cutoff: float) -> Boxes:
        """Harrison's bounds, where each side has been halved a few times and still no rigorous solve arrives."""
        member, stuck = self._stand_in, self.stopped & (boxes.bound < cutoff) & (boxes.depth >= 3 * len(boxes.lower))
        if np.count_nonzero(stuck) < max(_STUCK, len(boxes) / 4):
            return boxes
        if member.resting or member.bounder is None:
            member.resting = max(member.resting - 1, 0)
            return boxes
        solves, found = member.bounder.solves, member.bounder(boxes[stuck], cutoff)
        self.solves += member.bounder.solves - solves
        member.judge(useful := np.mean(found.bound >= cutoff) >= _WORTHWHILE)
        if not useful:
            return boxes  # not worth a lower guarantee
        self.guarantee = weakest(self.guarantee, member.bounder.guarantee)
        return boxes.with_replaced(stuck, found)
