"""A fit that takes long goes through the sieve, and costlier bounders get only the boxes that are worth their work.

Those are the boxes near an optimum, where a first-order bound would need too many splits, and all boxes for as long
as the costlier bounders achieve more. Counts decide, never times, so runs repeat.
"""

from functools import cached_property

import numpy as np

from odebound.engines.interface import Array
from odebound.errors import UncoveredError
from odebound.methods.bounder import Bounder
from odebound.methods.boxes import Boxes
from odebound.methods.inequalities.sieve.bounder import Sieve
from odebound.methods.workspace import Workspace

_PATIENCE = 2e9  # in work: about what it takes to compile the sieve
_FADING = 0.7  # the weight that a record keeps after each batch
_HARDER = 4.0  # a box that the sieve has left counts as this many
_BEHIND, _LONGEST_REST = 8.0, 16  # the sieve rests, for up to so many batches, if the others achieve this many times more
_SHARE, _SAMPLE = 0.08, 24  # of the sieve's work: what goes into trying the others, on so many boxes at once
_FEW, _FEW_OF_BATCH = 16, 0.25  # so few boxes near an optimum do not pay for a call, and wait for their next split


class _Record:
    """What a bounder has lately removed, in boxes, and the work that this took."""

    def __init__(self) -> None:
        self._removed, self._work, self._boxes = 0.0, 0.0, 0.0

    @np.errstate(all="ignore")
    def add(self, before: Boxes, after: Boxes, cutoff: float, work: float) -> None:
        volume = np.where(before.radius > 0, after.radius / before.radius, 1.0).prod(axis=0)
        self._removed = _FADING * self._removed + float(np.sum(1 - volume * (after.bound < cutoff)))
        self._work, self._boxes = _FADING * self._work + work, _FADING * self._boxes + len(before)

    @property
    def merit(self) -> float:
        return self._removed / self._work if self._work else np.inf

    @property
    def price(self) -> float:
        """The work for one box."""
        return self._work / self._boxes if self._boxes else 0.0


class Sifting(Bounder):
    def __init__(self, workspace: Workspace, others: Bounder):
        self._workspace, self._others, self.guarantee = workspace, others, others.guarantee
        self._of_sieve, self._of_others = _Record(), _Record()
        self._credit, self._resting, self._rest = 0.0, 0, 0

    @cached_property
    def _sieve(self) -> Sieve | None:
        try:
            return Sieve(self._workspace)
        except UncoveredError:
            return None

    def __call__(self, boxes: Boxes, cutoff: float) -> Boxes:
        self.error, everything = np.nan, np.ones(len(boxes), bool)
        if self._resting or self._others.work < _PATIENCE or cutoff == np.inf or (sieve := self._sieve) is None:
            self._resting = max(self._resting - 1, 0)
            return self._passed_on(boxes, everything, cutoff, judged=True)
        work, found = sieve.work, sieve(boxes, cutoff)
        self._of_sieve.add(boxes, found, cutoff, spent := sieve.work - work)
        self.solves, self.work, self._credit = self.solves + len(boxes), self.work + spent, self._credit + _SHARE * spent
        left = found.bound < cutoff
        if _HARDER * self._of_others.merit >= self._of_sieve.merit:
            found = self._passed_on(found, left, cutoff, judged=True)
            useless = self._of_others.merit >= _BEHIND * self._of_sieve.merit
            self._resting = self._rest = min(2 * self._rest + 1, _LONGEST_REST) if useless else 0
            return found
        near, self._rest = left & self._is_near(sieve, found, cutoff), 0
        if np.count_nonzero(near) >= min(_FEW, _FEW_OF_BATCH * np.count_nonzero(left)):
            found = self._passed_on(found, near, cutoff, judged=False)
        if self._credit >= _SAMPLE * self._of_others.price and len(far := np.flatnonzero(left & ~near)):
            sample = far[np.linspace(0, len(far) - 1, _SAMPLE).astype(int)]
            found, self._credit = self._passed_on(found, np.isin(np.arange(len(found)), sample), cutoff, True), 0.0
        return found

    @np.errstate(all="ignore")
    def _is_near(self, sieve: Sieve, boxes: Boxes, cutoff: float) -> Array:
        """Whether the sieve would take more work than the others. Halving every side quarters what its bound loses."""
        loss, room = sieve.central - boxes.bound, sieve.central - cutoff
        pieces = (loss / room) ** (len(self._workspace.goal.chosen) / 2)
        return np.asarray(~sieve.stopped & ~((room > 0) & (pieces * self._of_sieve.price < self._of_others.price)))

    def _passed_on(self, boxes: Boxes, chosen: Array, cutoff: float, judged: bool) -> Boxes:
        if not chosen.any():
            return boxes
        others, given = self._others, boxes[chosen]
        solves, work, found = others.solves, others.work, others(given, cutoff)
        self.solves, self.work = self.solves + others.solves - solves, self.work + others.work - work
        self.guarantee, self.error = others.guarantee, others.error
        if judged:
            self._of_others.add(given, found, cutoff, others.work - work)
        return boxes.with_replaced(chosen, found)
