"""The bounder of the search: it unpacks the pavings that boxes inherit, contracts, and packs them again."""

from dataclasses import replace

import numpy as np

from odebound.engines.interface import Array
from odebound.methods.bounder import Bounder
from odebound.methods.boxes import Boxes
from odebound.methods.semi_infinite.batch import Batch
from odebound.methods.semi_infinite.cells import Cells, Shelves
from odebound.methods.semi_infinite.contractors import Contractor, FixedPoint
from odebound.methods.semi_infinite.evaluator import Evaluator
from odebound.methods.semi_infinite.paving import first_paving
from odebound.solvers.ends import centres

_ROUNDS_ON_FIRST_BOX = 30


class PavingBounder(Bounder):
    """A box has the rows of the model's variables, and then those of any unknowns that are decisions."""

    def __init__(self, evaluator: Evaluator, contractor: Contractor, capacities: Array, guarantee: str):
        self.evaluator, self.formulation, self.guarantee = evaluator, evaluator.formulation, guarantee
        self._contractor, self._pavings = contractor, Shelves(capacities)
        # At most as many constraints as decisions are active at a typical minimiser; the queue holds twice that.
        self._queues = Shelves(np.where(self.formulation.dimensions > 0, 2 * len(self.formulation.decisions) + 1, 0))
        self._first = first_paving(self.formulation, capacities // 2)
        self._none = self._first[np.empty(0, int)]
        self._known, self.incumbent = self._none, centres(self.formulation.box)  # hints, which a finder improves

    def learn(self, samples: Cells) -> None:
        """Worst cases that a finder met, for all boxes to use. Only the newest are kept."""
        self._known = self._known.with_newest(samples, 2 * self._queues.capacities)

    def root(self) -> Boxes:
        return Boxes.of(*self.formulation.in_rows(self.formulation.box[..., None]))

    def decisions(self, boxes: Boxes) -> Array:
        """[end, decision, box]. Unknowns that the boxes lack have their whole ranges."""
        missing = np.repeat(self.formulation.whole[:, len(boxes.lower) :, None], len(boxes), axis=-1)
        return np.concatenate([np.array([boxes.lower, boxes.upper]), missing], axis=1)[:, self.formulation.rows]

    def paving(self, boxes: Boxes) -> Cells:
        if "paving" not in boxes.inherited:
            return self._first.for_each(len(boxes))
        return self._pavings.taken(boxes.inherited["paving"])

    def queue(self, boxes: Boxes) -> Cells:
        if "queue" not in boxes.inherited:
            return self._none.for_each(len(boxes))
        queue = self._queues.taken(boxes.inherited["queue"])
        return replace(queue, ends=queue.ends[[0, 0]])

    def batch(self, boxes: Boxes, cutoff: float) -> Batch:
        ends, count = self.decisions(boxes), len(boxes)
        relaxed = np.clip(self.decisions(Boxes.of(boxes.promising, boxes.promising))[0], *ends)
        cells = self.paving(boxes), self.queue(boxes), self._known.for_each(count)
        return Batch(
            self.evaluator, ends, boxes.bound.copy(), cutoff, *cells, relaxed, self.incumbent, np.full(count, np.inf)
        )

    def __call__(self, boxes: Boxes, cutoff: float) -> Boxes:
        with np.errstate(all="ignore"):
            batch, size = self.batch(boxes, cutoff), len(boxes.lower)
            (self._contractor if boxes.depth.any() else FixedPoint(self._contractor, _ROUNDS_ON_FIRST_BOX))(batch)
            lower, upper = self.formulation.in_rows(batch.ends)[:, :size]
            promising = self.formulation.in_rows(batch.minimiser)[:size]
            influence = np.zeros((len(self.formulation.ranges), len(boxes)))
            influence[self.formulation.rows] = _influence(batch)
            queue = batch.queue[batch.alive[batch.queue.owner]]
            inherited = {
                "paving": self._pavings.stored(batch.cells[batch.alive[batch.cells.owner]]),
                "queue": self._queues.stored(replace(queue, ends=centres(queue.ends)[None])),
            }
        # What was cut off for its cost may lie just above the cutoff, so a rejected box has no better bound.
        bound = np.minimum(batch.bound, cutoff)
        changes = {"promising": promising, "influence": influence[:size], "inherited": inherited}
        return boxes.raised(bound, lower=lower, upper=upper, **changes)


def _influence(batch: Batch) -> Array:
    """Two votes, in which all requirements in play count alike: how much a decision moves them, and bends them.

    A third weighs each bend by its dual, which estimates what it takes off the bound of the linear relaxation.
    That vote counts as far as those losses explain the box's gap.
    """
    widths = batch.ends[1] - batch.ends[0]
    if batch.gradient is None:
        return np.full(widths.shape, np.nan)
    cells, (low, high) = batch.gradient
    reach, counts = widths.take(cells.owner, axis=1), cells.of_group(cells.counts())

    def by_box(votes: Array) -> Array:
        return np.reshape([np.bincount(cells.owner, row, len(batch)) for row in votes / counts], widths.shape)

    moves, bends = np.maximum(-low, high) * reach, (high - low) * reach
    total = _shares(by_box(_shares(moves))) + _shares(by_box(_shares(bends)))
    if batch.prices is not None:
        losses = np.fmax(bends * cells.of_group(batch.prices), 0.0)
        # The bend of a requirement with uncertain names is partly that of its cells, which no split of a box lessens.
        own = by_box(np.where(batch.evaluator.formulation.dimensions[cells.kind] == 0, losses, 0.0))
        gap = np.minimum(batch.cutoff, batch.highest) - batch.bound
        total += np.fmax(own / np.fmax(by_box(losses).sum(axis=0), gap), 0.0)
    return total


def _shares(amounts: Array) -> Array:
    amounts = np.fmin(np.fmax(amounts, 0.0), 1e300)
    shares: Array = amounts / np.maximum(amounts.sum(axis=0), 1e-300)
    return shares
