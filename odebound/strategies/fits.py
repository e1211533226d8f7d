"""The bounders of a fit. Each kind of box goes to those that have paid for their work on that kind.

Taylor models close the gap near an optimum. On wide boxes they stop before they have seen the data, so cheaper bounds
join them: at once on wide ranges, and otherwise when the search has grown long. Stiff boxes get implicit steps.
"""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from odebound.engines.interface import Array
from odebound.graph.evaluate import ordered
from odebound.methods.bounder import Bounder, Following, Request
from odebound.methods.boxes import Boxes
from odebound.methods.inequalities.bounder import HarrisonBounder
from odebound.methods.inequalities.fences.bounder import FenceBounder
from odebound.methods.inequalities.fences.pools import PooledFences
from odebound.methods.inequalities.sieve.bounder import Sieve
from odebound.methods.method import weakest
from odebound.methods.workspace import Workspace
from odebound.strategies.box_kinds import BoxKinds
from odebound.strategies.merits import Member, achieved

# Open boxes on which all solves stop early, before one more bounder is compiled.
_PATIENCE, _PATIENCE_IF_WIDE = 1000, 32
_WORTH = 16.0  # a box that is dropped saves about this many solves of the dearest bounder
_BEHIND = 10.0  # explicit Taylor models yield where another bounder achieves this many times as much for its work
_FIRST_TRIAL, _FOR_TRIALS = 16, 0.06  # boxes of a new kind, and then the part of its work that one out of favour gets
_LEAST_TRIAL = 8  # boxes, since fewer take no less time
_LONG, _WORTH_A_GUARANTEE = 2e10, 0.25  # the work before Harrison's bounds join, and what they must achieve on a box
_ROUGH = 1e-5  # a tolerance of integration whose allowance is small beside the excess of Harrison's bounds
_HARRISON_WORK = 5e5  # for each node of the rates, on a stiff box


class _Harrison(HarrisonBounder):
    """A box that the native steps do not get through is split, and not handed to a slower integrator."""

    def __init__(self, workspace: Workspace, request: Request):
        hurried = copy.copy(workspace)
        vars(hurried)["simulator"] = simulator = copy.copy(workspace.simulator)
        simulator.stiff = False
        super().__init__(hurried, replace(request, tolerance=_ROUGH))


class FitPortfolio(Bounder):
    """Each member gets the boxes that those before it have left."""

    def __init__(self, workspace: Workspace, request: Request, taylor: Bounder, implicit: Callable[[], Bounder]):
        def at_best(build: Callable[[Workspace], Bounder]) -> Member:
            def built() -> Bounder:
                return build(workspace if request.best is None else workspace.around(request.best))

            return Member(partial(Following, request, built))

        self._workspace, self._request, self._kinds = workspace, request, BoxKinds(workspace, None)
        self._taylor, self._implicit = Member(lambda: taylor), Member(implicit)
        self._harrison, self._cheap = Member(partial(_Harrison, workspace, request)), list[Member]()
        fences = partial(FenceBounder, request=request)
        self._waiting = [*map(at_best, (fences, Sieve, partial(fences, kind=PooledFences)))]
        self.guarantee, self.error, self._stops = taylor.guarantee, np.nan, 0

    @property
    def is_wide(self) -> bool:
        return self._request.best is not None

    def __call__(self, boxes: Boxes, cutoff: float) -> Boxes:
        self._recruit()
        self.failed, self.stopped, self.exhausted = np.zeros(len(boxes), bool), np.ones(len(boxes), bool), False
        if not (self._cheap or self.is_wide):
            boxes = self._run(self._taylor, boxes, np.ones(len(boxes), bool), self._kinds(boxes), cutoff)
        else:
            boxes = self._in_turn(boxes, cutoff)
        self._stops += int(np.count_nonzero(self.stopped & (boxes.bound < cutoff)))
        return boxes

    def _recruit(self) -> None:
        if self._kinds.best is not self._request.best:
            self._kinds = BoxKinds(self._workspace, self._request.best)
        while self._waiting and self._stops >= (_PATIENCE_IF_WIDE * bool(self._cheap) if self.is_wide else _PATIENCE):
            if (member := self._waiting.pop(0)).bounder:
                self._cheap, self._stops = [member, *self._cheap], 0

    def _in_turn(self, boxes: Boxes, cutoff: float) -> Boxes:
        kinds = self._kinds(boxes)
        boxes = replace(boxes, influence=np.full_like(boxes.influence, np.nan))  # an earlier batch's would be stale
        self._cheap.sort(key=lambda member: -member.whole.merit if member.whole.work else -np.inf)
        for member in (*self._cheap, self._harrison, self._taylor, self._implicit):
            chosen = np.zeros(len(boxes), bool)
            for kind in np.unique(kinds[alive := boxes.bound < cutoff]):
                places = np.flatnonzero(alive & (kinds == kind))
                count = self._share(member, int(kind), len(places))
                chosen[places[np.linspace(0, len(places) - 1, count).astype(int)]] = True
            if chosen.any() and member.bounder:
                boxes = self._run(member, boxes, chosen, kinds, cutoff)
        return boxes

    def _share(self, member: Member, kind: int, count: int) -> int:
        """How many of so many boxes of one kind a member gets."""
        record, stiff = member.on(kind), kind % 2 == 1
        dearest = max(x.on(kind).cost for x in (*self._cheap, self._taylor, self._implicit))
        if member is self._implicit and not (stiff and self._waiting == []):
            return 0
        if member is self._harrison:
            wanted = not self._cheap or (dearest > self._harrison_work and self.work > _LONG)
            if not wanted or self._request.rigorous or not self.is_wide:
                return 0
        if record.boxes < _LEAST_TRIAL:
            return min(count, _FIRST_TRIAL) if stiff else count
        if member is self._taylor and not stiff:  # it also says where to split
            pays = _BEHIND * record.merit >= max((x.on(kind).merit for x in self._cheap), default=0.0)
        else:
            pays = _WORTH * dearest * record.merit >= 1
        if pays:
            return count
        record.credit += _FOR_TRIALS * count * max(record.cost, _FOR_TRIALS * dearest)
        trials = min(count, int(record.credit / record.cost)) if record.cost else count
        trials *= trials >= min(count, _LEAST_TRIAL)
        record.credit -= trials * record.cost
        return trials

    @property
    def _harrison_work(self) -> float:
        return _HARRISON_WORK * len(ordered(self._workspace.ode.phases.rates))

    def _run(self, member: Member, boxes: Boxes, chosen: Array, kinds: Array, cutoff: float) -> Boxes:
        bounder, given = member.bounder, boxes[chosen]
        assert bounder is not None
        solves, work = bounder.solves, bounder.work
        found = bounder(given, cutoff)
        work = bounder.work - work if member is not self._harrison else self._harrison_work * len(given) * bool(self._cheap)
        self.solves, self.work = self.solves + bounder.solves - solves, self.work + work
        member.note(kinds[chosen], gains := achieved(given, found, cutoff), work + len(given))
        if member is self._harrison and gains.mean() < _WORTH_A_GUARANTEE:
            return boxes  # not worth a lower guarantee
        self.guarantee = weakest(self.guarantee, bounder.guarantee)
        if member is self._taylor:
            self.failed[chosen], self.exhausted = bounder.failed, bounder.exhausted
        # A solve that stopped early has seen less of where to split than one that arrived.
        arrived = ~self.stopped[chosen] & bounder.stopped & np.isfinite(given.influence).all(axis=0)
        self.stopped[chosen] &= bounder.stopped
        return boxes.with_replaced(chosen, replace(found, influence=np.where(arrived, given.influence, found.influence)))
