"""A batch of boxes with their pavings, as contractors work on it."""

from dataclasses import dataclass, field

import numpy as np

from odebound.engines.interface import Array
from odebound.methods.semi_infinite.cells import Cells
from odebound.methods.semi_infinite.evaluator import Evaluator
from odebound.solvers.ends import centres, intersected, is_empty


@dataclass(eq=False)
class Batch:
    """A contractor may drop any point but a global minimiser that costs no more than the cutoff."""

    evaluator: Evaluator
    ends: Array  # [end, decision, box]
    bound: Array  # of the cost of what is left of each box; +inf if nothing is
    cutoff: float
    cells: Cells  # the pavings; a constraint without cells holds with room to spare
    queue: Cells  # Blankenship's samples, the newest first
    known: Cells  # samples that all boxes share
    relaxed: Array  # [decision, box]: where the linear relaxation is least
    incumbent: Array  # [decision]: a good point, or any other
    highest: Array  # no point of a box costs more
    gradient: tuple[Cells, Array] | None = None  # by the decisions, on the cells as they were last inspected
    tangents: Array | None = None  # two more planes under the cost: [plane, slopes and then offset, box]
    prices: Array | None = None  # [requirement, box]: the duals of the linear relaxation
    _samples: Cells | None = field(default=None, repr=False)

    def __len__(self) -> int:
        return len(self.bound)

    @property
    def alive(self) -> Array:
        return self.bound < self.cutoff

    @property
    def ceilings(self) -> Array:
        """For each requirement; the first is the cost."""
        return np.array([min(self.cutoff, np.finfo(float).max), *self.evaluator.formulation.ceilings[1:]])

    @property
    def minimiser(self) -> Array:
        return np.clip(self.relaxed, self.ends[0], self.ends[1])

    def raise_bound(self, bound: Array) -> None:
        self.bound = np.fmax(self.bound, bound)

    def reject(self, boxes: Array) -> None:
        self.bound[boxes] = np.inf

    def narrow(self, ends: Array) -> None:
        ends = intersected(self.ends, ends)
        self.reject(is_empty(ends))
        self.ends = np.where(self.alive, ends, self.ends)

    def update(self, cells: Cells, queue: Cells) -> None:
        self.cells, self.queue, self._samples = cells, queue, None

    def samples(self) -> Cells:
        """For the boxes that are left: the centres of the cells, and other samples of the same requirements."""
        if self._samples is None:
            cells, others = self.cells, [self.queue, self.known]
            in_play = cells.counts() > 0
            samples = cells.at(centres(cells.ends)).joined(*(x[x.of_group(in_play)] for x in others))
            self._samples, _, rootless = self.evaluator.anchored(self.ends, samples)
            self.reject(samples.owner[rootless])
        if not (left := self.alive[self._samples.owner]).all():
            self._samples = self._samples[left]
        return self._samples
