"""The bounders of a fit. Each kind of box goes to those that achieve most for their work on that kind.

Taylor models close the gap near an optimum. On wide boxes they stop before they have seen the data, so fences and the
sieve join them once they are worth compiling. Stiff boxes get implicit steps. Harrison's bounds are the last resort.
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
from odebound.methods.inequalities.sieve.bounder import Sieve
from odebound.methods.method import weakest
from odebound.methods.workspace import Workspace
from odebound.strategies.box_kinds import BoxKinds, is_stiff
from odebound.strategies.merits import Member, achieved

_STOPS_FOR_FENCES, _STOPS_FOR_IMPLICIT = 1000, 48  # open boxes, and stiff ones, on which all solves stopped early
_STOPS_IF_WIDE = 24  # for fences; a fit that closes sooner need not compile them
_WORK_FOR_SIEVE, _WORK_FOR_HARRISON = 3e9, 3e10  # about what the sieve takes to compile; and a long search
_BEHIND = 8.0  # a member is out of favour where another achieves this many times as much for its work
_LEAST_IF_STIFF, _WORTH_A_GUARANTEE = 0.08, 0.25  # what a member must achieve on a box
_FIRST_TRIAL, _LEAST_TRIAL = 16, 8  # boxes of a new kind, and the fewest that are worth a call
_FIRST_WORK = 1e8  # a cheap member may try more of them
_PROVEN = 0.5  # a member that achieves this much on slightly wider boxes needs no trial
_FOR_TRIALS = 0.05  # of the work on a kind: what a member that is out of favour may spend
_ROUGH = 1e-5  # a tolerance of integration whose allowance is small beside the excess of Harrison's bounds
_HARRISON_WORK, _HARRISON_WORK_IF_STIFF = 2e4, 5e5  # for each box and each node of the rates


class _Harrison(HarrisonBounder):
    """A box that the native steps do not get through is split, and not handed to a slower integrator."""

    def __init__(self, workspace: Workspace, request: Request):
        hurried = copy.copy(workspace)
        vars(hurried)["simulator"] = simulator = copy.copy(workspace.simulator)
        simulator.stiff = False
        super().__init__(hurried, replace(request, tolerance=_ROUGH))


class FitPortfolio(Bounder):
    """Each member gets the boxes that those before it have left."""

    failed: Array
    stopped: Array

    def __init__(self, workspace: Workspace, request: Request, taylor: Bounder, implicit: Callable[[], Bounder]):
        def at_best() -> Workspace:
            return workspace if request.best is None else workspace.around(request.best)

        self._workspace, self._request, self._kinds = workspace, request, BoxKinds(workspace, None)
        self._sieve = Member(lambda: Sieve(at_best()))
        self._fences = Member(partial(Following, request, lambda: FenceBounder(at_best(), request)))
        self._taylor, self._implicit = Member(lambda: taylor), Member(implicit)
        self._harrison = Member(partial(_Harrison, workspace, request))
        self._all = self._sieve, self._fences, self._harrison, self._taylor, self._implicit
        self._nodes = len(ordered(workspace.ode.phases.rates))
        self.guarantee, self.error, self._stops, self._stiff_stops = taylor.guarantee, np.nan, 0, 0

    @property
    def is_wide(self) -> bool:
        return self._request.best is not None

    def _members(self, cutoff: float) -> list[Member]:
        """Those that have joined by now, in their order."""
        joined = {
            self._sieve: self.work > _WORK_FOR_SIEVE and cutoff < np.inf,
            self._fences: self._stops > (_STOPS_IF_WIDE if self.is_wide else _STOPS_FOR_FENCES),
            self._harrison: self.is_wide and self._stops > _STOPS_IF_WIDE and not self._request.rigorous,
            self._implicit: self._stiff_stops > _STOPS_FOR_IMPLICIT,
        }
        return [member for member in self._all if joined.get(member, True)]

    def __call__(self, boxes: Boxes, cutoff: float) -> Boxes:
        if self._kinds.best is not self._request.best:
            self._kinds = BoxKinds(self._workspace, self._request.best)
        self.failed, self.stopped, self.exhausted = np.zeros(len(boxes), bool), np.ones(len(boxes), bool), False
        kinds, near = self._kinds(boxes), np.zeros(len(boxes), bool)
        boxes = replace(boxes, influence=np.full_like(boxes.influence, np.nan))  # that of a parent would be stale
        for member in self._members(cutoff):
            chosen, alive = np.zeros(len(boxes), bool), boxes.bound < cutoff
            for kind in np.unique(kinds[alive]):
                places = np.flatnonzero(alive & (kinds == kind))
                count = self._share(member, int(kind), len(places))
                chosen[places[np.linspace(0, len(places) - 1, count).astype(int)]] = True
            given = chosen | (near & alive) if member is self._taylor else chosen
            if given.any() and (bounder := member.bounder):
                found = self._run(member, boxes[given], given, np.where(chosen, kinds, -1)[given], cutoff)
                boxes = boxes.with_replaced(given, found)
                if isinstance(bounder, Sieve):
                    near[given] = self._is_near(bounder, found, cutoff)
        stopped = kinds[self.stopped & (boxes.bound < cutoff)]
        self._stops, self._stiff_stops = self._stops + len(stopped), self._stiff_stops + int(is_stiff(stopped).sum())
        return boxes

    @np.errstate(all="ignore")
    def _is_near(self, sieve: Sieve, boxes: Boxes, cutoff: float) -> Array:
        """Whether the sieve would take more work than Taylor models. Halving every side quarters its loss."""
        loss, room = sieve.central - boxes.bound, sieve.central - cutoff
        pieces = (loss / room) ** (len(self._workspace.goal.chosen) / 2)
        cheaper = (room > 0) & (pieces * self._sieve.whole.cost < self._taylor.whole.cost)
        return np.asarray(~np.asarray(sieve.stopped) & ~cheaper)

    def _share(self, member: Member, kind: int, count: int) -> int:
        """How many of so many boxes of one kind a member gets."""
        record, stiff, records = member.on(kind), is_stiff(kind), [x.on(kind) for x in self._all]
        if member is self._implicit and not stiff:
            return 0
        if member is self._harrison and self._fences.bounder:
            dearer = max(x.cost for x in records) > _HARRISON_WORK_IF_STIFF * self._nodes
            if not (dearer and self.work > _WORK_FOR_HARRISON):
                return 0
        if record.boxes < _LEAST_TRIAL:
            wider = (member.on(kind - step) for step in (2, 4))
            if any(x.boxes >= _LEAST_TRIAL and x.achieved > _PROVEN * x.boxes for x in wider):
                return count
            alone = not stiff and all(x.boxes < _LEAST_TRIAL for x in records)
            affordable = _FIRST_WORK / member.whole.cost if member.whole.cost and not stiff else 0.0
            return count if alone else min(count, max(_FIRST_TRIAL, int(affordable)))
        best = max(records, key=lambda x: x.merit)
        if _BEHIND * record.merit >= best.merit and not (stiff and record.achieved < _LEAST_IF_STIFF * record.boxes):
            record.favour = min(2 * max(record.favour, _FIRST_TRIAL), 2 * count)  # one lucky trial proves little
            return count if record is best else min(count, record.favour)
        record.favour = 0
        record.credit += _FOR_TRIALS * count * max(best.cost, 0.1 * record.cost)
        trials = min(count, int(record.credit / record.cost))
        trials *= trials >= min(count, _LEAST_TRIAL)
        record.credit -= trials * record.cost
        return trials

    def _run(self, member: Member, boxes: Boxes, places: Array, kinds: Array, cutoff: float) -> Boxes:
        """A box whose kind is negative is no fair sample, and is left out of the records."""
        bounder = member.bounder
        assert bounder is not None
        solves, before = bounder.solves, bounder.work
        found = bounder(boxes, cutoff)
        work, gains = max(bounder.work - before, len(boxes)), achieved(boxes, found, cutoff)
        if member is self._harrison:
            stiff = is_stiff(kinds) | self._workspace.simulator.stiff
            work = self._nodes * float(np.where(stiff, _HARRISON_WORK_IF_STIFF, _HARRISON_WORK).sum())
        self.solves, self.work = self.solves + bounder.solves - solves, self.work + work
        member.note(kinds[kinds >= 0], gains[kinds >= 0], work / len(boxes))
        if member is self._harrison and gains.mean() < _WORTH_A_GUARANTEE:
            return boxes
        self.guarantee = weakest(self.guarantee, bounder.guarantee)
        if gains.any() or np.any(found.bound > boxes.bound):
            self.sources |= bounder.sources
        if member is self._taylor:
            self.failed[places], self.exhausted = bounder.failed, bounder.exhausted
        # A solve that stopped early has seen less of where to split than one that arrived.
        worse = ~self.stopped[places] & bounder.stopped & np.isfinite(boxes.influence).all(axis=0)
        self.stopped[places] &= bounder.stopped
        return replace(found, influence=np.where(worse, boxes.influence, found.influence))
