"""What a bounder has achieved for its work, on each kind of box. Counts decide, never times, so runs repeat."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from odebound.engines.interface import Array
from odebound.errors import UncoveredError
from odebound.methods.bounder import Bounder
from odebound.methods.boxes import Boxes

_MEMORY = 64.0  # boxes: a record is halved when this many more have been seen
_HOPE = 0.02  # counted for each box, so that where nothing is achieved the cheapest bounder has most merit
_OVERHEAD = 2e4  # the search's own work on a box


@np.errstate(all="ignore")
def achieved(before: Boxes, after: Boxes, cutoff: float) -> Array:
    """One for a box that is dropped. Another counts for a part of the volume or of the gap that it has lost."""
    gap = np.clip(np.nan_to_num((cutoff - after.bound) / (cutoff - before.bound), nan=1.0), 0.0, 1.0)
    volume = np.where(before.radius > 0, after.radius / before.radius, 1.0).prod(axis=0)
    return np.where(after.bound >= cutoff, 1.0, np.maximum(0.2 * (1 - gap), 0.5 * (1 - volume)))


@dataclass
class Record:
    """Sums over recent boxes."""

    boxes: float = 0.0
    achieved: float = 0.0
    work: float = 0.0
    credit: float = 0.0  # work that it may spend on further trials
    favour: int = 0  # the boxes that it got last time, if it was in favour

    def add(self, boxes: int, achieved: float, work: float) -> None:
        kept = 0.5 ** (boxes / _MEMORY)
        self.boxes, self.achieved = kept * self.boxes + boxes, kept * self.achieved + achieved
        self.work = kept * self.work + work

    @property
    def cost(self) -> float:
        """Of one box."""
        return self.work / self.boxes if self.boxes else 0.0

    @property
    def merit(self) -> float:
        return (self.achieved + _HOPE * self.boxes) / (self.work + _OVERHEAD * self.boxes) if self.boxes else 0.0


class Member:
    """A bounder that is built when it is first needed, and is None if it does not cover the problem."""

    def __init__(self, build: Callable[[], Bounder]):
        self._build, self.whole, self._records = build, Record(), dict[int, Record]()

    @cached_property
    def bounder(self) -> Bounder | None:
        try:
            return self._build()
        except UncoveredError:
            return None

    def on(self, kind: int) -> Record:
        return self._records.setdefault(kind, Record())

    def note(self, kinds: Array, gains: Array, work: float) -> None:
        """`work` is that for one box."""
        self.whole.add(len(kinds), float(gains.sum()), work * len(kinds))
        for kind, count in zip(*np.unique(kinds, return_counts=True), strict=True):
            self.on(int(kind)).add(int(count), float(gains[kinds == kind].sum()), work * count)
