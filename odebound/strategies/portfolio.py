"""Several bounders, each used for as long as it achieves something."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from odebound.engines.interface import Array
from odebound.errors import UnsupportedError
from odebound.methods.bounder import Bounder, Request
from odebound.methods.boxes import Boxes
from odebound.methods.inequalities.bounder import HarrisonBounder
from odebound.methods.lower_bounds.chui_khan import RelaxationBound
from odebound.methods.method import DISCRETIZED, Bounding, weakest
from odebound.methods.taylor.method import TaylorModel
from odebound.methods.workspace import Workspace
from odebound.strategies.fits import FitPortfolio
from odebound.strategies.profiled import Profiled, has_one_level

_WORTHWHILE = 0.5  # the part of its boxes that a bounder must drop, or bound for the first time
_LONGEST_REST = 64  # batches, so that a bounder comes back soon after boxes have become small enough for it
_FIRST_TRY = 8000  # before this many boxes, a further bounder is built only for those that have no bound


def _stalled(boxes: Boxes, failed: Array) -> Array:
    """Open boxes that get no bound of their own when every side has been halved several times."""
    return np.asarray((failed | (boxes.bound == -np.inf)) & (boxes.depth >= 4 * len(boxes.lower) + 4))


class _Member:
    def __init__(self, build: Callable[[], Bounder]):
        self._build, self.resting, self._rest = build, 0, 0

    @cached_property
    def bounder(self) -> Bounder:
        return self._build()

    def judge(self, achieved: bool) -> None:
        """One that achieves nothing rests for twice as many batches as the last time."""
        self.resting = self._rest = 0 if achieved else min(2 * self._rest + 1, _LONGEST_REST)


class Portfolio(Bounder):
    """Each member gets the boxes that those before it have left. Counts decide, never times, so runs repeat."""

    def __init__(self, first: Bounder, others: Sequence[Callable[[], Bounder]], thorough: bool):
        """If `thorough`, every member gets every box, and any gain counts."""
        self._members = [_Member(lambda: first), *map(_Member, others)]
        self.guarantee, self._seen, self._thorough = first.guarantee, 0, thorough

    def __call__(self, boxes: Boxes, cutoff: float) -> Boxes:
        self._seen += len(boxes)
        self.error, first = np.nan, self._members[0]
        if isinstance(first.bounder, FitPortfolio) and first.bounder.is_wide:  # it has its own stand-in then
            found = first.bounder(boxes, cutoff)
            guarantee = weakest(self.guarantee, first.bounder.guarantee)
            self.report_as(first.bounder)
            self.guarantee = guarantee
            return found
        failed = np.zeros(len(boxes), bool)
        for member in self._members:
            alive = boxes.bound < cutoff
            stalled = _stalled(boxes, failed) & alive
            if member.resting and (member is first or not first.resting):
                member.resting -= 1
            elif alive.any() and (member is first or self._is_wanted(stalled)):
                boxes = boxes.with_replaced(alive, self._run(member, boxes[alive], stalled[alive], cutoff))
                failed[alive] |= member.bounder.failed
        return boxes

    def _is_wanted(self, stalled: Array) -> bool:
        """A fit has first-order bounds of its own for a long search."""
        long = self._seen > _FIRST_TRY and not isinstance(self._members[0].bounder, FitPortfolio)
        return long or self._thorough or bool(stalled.any())

    def _run(self, member: _Member, boxes: Boxes, stalled: Array, cutoff: float) -> Boxes:
        bounder, solves, work = member.bounder, member.bounder.solves, member.bounder.work
        found = bounder(boxes, cutoff)
        self.solves, self.work = self.solves + bounder.solves - solves, self.work + bounder.work - work
        self.error = np.fmax(self.error, bounder.error)
        gained = (found.bound >= cutoff) | ((boxes.bound == -np.inf) & (found.bound > -np.inf))
        if member is self._members[0]:
            self._thorough |= bounder.exhausted
            member.judge(not bounder.exhausted)
        else:
            achieved = bool(gained.mean() >= _WORTHWHILE or np.any(stalled & (found.bound > boxes.bound)))
            member.judge(achieved)
            if not (np.any(found.bound > boxes.bound) if self._thorough else achieved):
                return boxes  # not worth a lower guarantee
        self.guarantee, self.sources = weakest(self.guarantee, bounder.guarantee), self.sources | bounder.sources
        return found


def search_bounder(workspace: Workspace, method: Bounding, request: Request) -> Bounder:
    """For a search on an ODE. Relaxations bound the cost alone, so Harrison's bounds add constraints and scenarios."""
    if isinstance(method, TaylorModel) and has_one_level(workspace.goal):
        return Profiled(workspace, lambda squares: method.bounder(squares, request))
    bounder, goal = method.bounder(workspace, request), workspace.goal
    if not (isinstance(method, RelaxationBound) and (goal.constraints or goal.uncertain)):
        return bounder
    if bounder.guarantee == DISCRETIZED:
        raise UnsupportedError(
            "a discretised relaxation cannot search with constraints or uncertain names; leave it out."
        )
    return _InTurn(bounder, HarrisonBounder(workspace, request))


class _InTurn(Bounder):
    def __init__(self, first: Bounder, second: Bounder):
        self._first, self._second, self.guarantee = first, second, weakest(first.guarantee, second.guarantee)

    def __call__(self, boxes: Boxes, cutoff: float) -> Boxes:
        boxes = self._second(self._first(boxes, cutoff), cutoff)
        self.solves, self.error = self._first.solves + self._second.solves, self._first.error
        return boxes
