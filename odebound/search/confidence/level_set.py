"""A paving of all values that cost at most a quantile more than the global optimum.

The optimum lies between a bound and an incumbent. A box is dropped only above the incumbent plus the quantile, and is
inner only under the bound plus the quantile. So `boxes` holds the set at every moment, and each stage only refines it.
"""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from statistics import NormalDist

import numpy as np

from odebound import deadline
from odebound.engines.interface import Array
from odebound.errors import UncoveredError
from odebound.methods.boxes import Boxes
from odebound.methods.predictions import Band, Predictions, predicted
from odebound.methods.workspace import Workspace
from odebound.search.confidence.samples import Samples
from odebound.search.driver import Search
from odebound.search.queue import Queue
from odebound.solvers.safe_bounds import sum_below

_BATCH = 256  # boxes that are split at once
_LEAST_BATCH = 16  # at the start of a stage, until its speed is known
_GENERATIONS = 2  # of samples for each batch, whose bounds take far longer
_RESOLUTION = 1e-7  # of a value: no interval or band is asked to be tighter, since integration errs too
_NARROW = 0.02  # of its greatest width: where a band is narrower, its excess is measured against this
_UNDECIDED = 0.3  # the share of the volume at which a picture shows the shape of the set


def quantile(level: float) -> tuple[float, float]:
    """Two ends around the quantile of the chi-square distribution with one degree of freedom."""
    root = -NormalDist().inv_cdf((1 - level) / 2)
    error = 1e-14 * (1 + root)
    return max(root - error, 0.0) ** 2, (root + error) ** 2


class Allowance:
    """What one stage may spend: a number of boxes, and a share of the time that is left."""

    def __init__(self, search: Search, boxes: float, share: float):
        self._search, self._first, self._start = search, search.nodes, time.perf_counter()
        self._last = min(search.nodes + boxes, search.limits.max_nodes or math.inf)
        self._end = self._start + share * deadline.current().remaining

    @property
    def late(self) -> bool:
        return deadline.due() or time.perf_counter() >= self._end

    @property
    def splits(self) -> float:
        return (self._last - self._search.nodes) // 2 if self._last < math.inf else math.inf

    @property
    def batch(self) -> int:
        """How many boxes to split next."""
        now, done = time.perf_counter(), self._search.nodes - self._first
        in_time = (self._end - now) / (now - self._start) * done / 2 if done else _LEAST_BATCH
        return 0 if self.late else int(max(min(_BATCH, max(in_time, 1), self.splits), 0))


class LevelSet:
    def __init__(self, workspace: Workspace, search: Search, level: float, whole: Workspace, times: Array):
        """The search's `workspace` may end each experiment with its data. Predictions need the `whole` model."""
        self._workspace, self._whole, self.search, self._times = workspace, whole, search, times
        self._least_quantile, self.quantile = quantile(level)
        self.boxes, self.bound = search.queue.everything(), search.least
        self.inner = self.boxes[np.zeros(len(self.boxes), bool)]
        self._unsplit: list[Boxes] = []
        # Bounds [side, time, column] under the predictions and their negatives.
        self.band = np.full((2, len(times), len(predicted(workspace.problem))), -np.inf)
        self.excess = self.band_excess = math.inf  # how far they reach past the samples, as a part of a half-width
        self.uncovered = ""  # why there are no Taylor models
        self.report: Callable[[], None] = lambda: None
        self._samples: Samples | None = None
        search.margin, search.on_drop = self.quantile, self._keep_unsplit

    @property
    def inner_level(self) -> float:
        """What costs no more than this is in the set, wherever the optimum lies."""
        return float(sum_below(np.asarray(self.bound), np.asarray(self._least_quantile)))

    @property
    def samples(self) -> Samples:
        """Simulated points of the set. They are drawn anew if the incumbent has improved by much."""
        point, level = self.search.incumbent.point, self.search.cutoff
        assert point is not None
        if self._samples is None or self._samples.level > level + 1e-3 * self.quantile:
            self._samples = Samples(self._workspace, np.empty(0), point, level)
            for fit in self._workspace.local_fits.optima:
                if fit.cost <= level:
                    self._samples.add(fit.point[:, None])
        return self._samples

    @cached_property
    def _predictions(self) -> Predictions | None:
        try:
            native = self._whole.natively(self._whole.tolerance)
            return Predictions(native, self._times, self.search.incumbent.point)
        except UncoveredError as error:
            self.uncovered = error.cause.what
            return None

    def _keep_unsplit(self, dropped: Boxes) -> None:
        """The driver also drops boxes that are too narrow to split, and those still belong to the paving."""
        if (cheap := dropped.bound < self.search.cutoff).any():
            self._unsplit.append(dropped[cheap])

    def _taken(self) -> Boxes:
        """The driver's open boxes, and those that it has dropped only for being too narrow to split."""
        boxes, self._unsplit = self.search.queue.everything(*self._unsplit), []
        return boxes

    def _keep(self, *parts: Boxes) -> None:
        """Make these the undecided boxes. The search counts them as `away`, so that its bound and progress see them."""
        boxes = Boxes.joined(parts)
        self.boxes = boxes[boxes.bound < self.search.cutoff]
        least = min(part.bound.min(initial=np.inf) for part in (self.boxes, self.inner))
        self.bound = min(max(self.bound, float(least)), self.search.incumbent.value)
        self.search.away = {"paving": self.boxes} if len(self.boxes) else {}
        self.report()

    def _halves(self, boxes: Boxes) -> Boxes:
        """Split the boxes by one step of the search, and return the halves that may hold points of the set."""
        search = self.search
        search.queue = Queue(boxes)
        search.step(len(boxes))
        search.adapt(search)
        halves = self._taken()
        # The driver imposes a constraint at a few times only.
        if any(entry.lasting for entry in self._workspace.goal.constraints):
            return halves[~self._classified(halves)[1]]
        return halves

    def _classified(self, boxes: Boxes) -> Array:
        """Whether each box is inner, and whether it is infeasible."""
        if self._predictions is None or not len(boxes):
            return np.zeros((2, len(boxes)), bool)
        batches = self._predictions.batches(boxes)
        return np.hstack([self._predictions.classified(batch, self.inner_level) for batch in batches])

    def locate(self, allowance: Allowance) -> str:
        """Search until the optimum is known to within the quantile, or else return why not."""
        search = self.search

        def located() -> bool:
            return bool(search.incumbent.value - search.bound <= self.quantile)

        search.enough = lambda: located() or allowance.late
        try:
            reason = search.run(time.perf_counter(), lambda _: self.report())
        finally:
            if search.whole:
                self._keep(self._taken())
        return "" if located() or not len(self.boxes) else reason or deadline.current().reason

    def _excesses(self) -> Array:
        """[variable, box]: how far it reaches past the nearest branch of samples, in half-widths of that."""
        samples, boxes, worst = self.samples, self.boxes, np.zeros(self.boxes.lower.shape)
        for k in self._workspace.goal.chosen:
            ends = samples.points[k][samples.branches(k)]
            sizes = 0.5 * np.diff(ends) + _RESOLUTION * abs(ends) + 1e-300
            if samples.coordinates.logarithmic[k]:  # across decades, the nearer end needs a measure of its own
                sizes = np.minimum(sizes, abs(ends) + samples.coordinates.shift[k])
            with np.errstate(over="ignore"):
                beyond = np.stack([ends[:, :1] - boxes.lower[k], boxes.upper[k] - ends[:, 1:]], 1) / sizes[..., None]
            worst[k] = beyond.max(axis=1).min(axis=0)
        return worst

    def _sample(self, boxes: Boxes) -> None:
        if len(boxes):
            self.samples.add(np.hstack([boxes.candidates, boxes.centre]))
        self.samples.spread(_GENERATIONS)

    def tighten(self, tightness: float, allowance: Allowance) -> None:
        """Split the boxes that reach past the samples, and those that keep the gap of the optimum open."""
        self._sample(self.boxes[np.argsort(self.boxes.bound)[: 2 * _BATCH]])
        while True:
            # A gap g lengthens an interval by about g / (2 quantile) of itself.
            gaps = (self.search.incumbent.value - self.boxes.bound) / (2 * self.quantile)
            excesses = np.maximum((each := self._excesses()).max(axis=0, initial=0.0), gaps)
            self.excess = float(excesses.max(initial=0.0))
            if not (count := min(allowance.batch, np.count_nonzero(excesses > tightness))):
                return
            order, nodes = np.argsort(-excesses, kind="stable"), self.search.nodes
            boxes, each = self.boxes[order[:count]], each[:, order[:count]]
            # A bounder gives no influence to what it has in closed form, such as a noise level. Its interval needs
            # splits all the same, so it gets every third.
            unasked = np.where((boxes.influence == 0) & (each > tightness), each, 0.0)
            halves = self._halves(_steered(boxes, unasked, unasked.any(axis=0) & (boxes.depth % 3 == 0)))
            self._keep(self.boxes[order[count:]], halves)
            if self.search.nodes == nodes:  # none could be split
                return
            self._sample(halves)

    def predict(self, tightness: float, allowance: Allowance) -> None:
        """Bound the predictions on a copy of the paving, and split the boxes whose bounds reach past the samples."""
        if self._predictions is None:
            return
        boxes, settled = self.boxes, np.full_like(self.band, np.inf)
        samples = Samples(self._whole, self._times, self.samples.best, self.search.cutoff)
        samples.add(self.samples.points)
        samples.spread(2 * _GENERATIONS)
        while True:
            least, loose = settled.copy(), [boxes[np.zeros(len(boxes), bool)]]
            samples.spread(_GENERATIONS)
            sizes = _half_widths(samples.least)
            with np.errstate(invalid="ignore"):
                aim = np.where(np.isfinite(samples.least), samples.least - tightness * sizes, -np.inf)
                band = Band(aim, (samples.at_best - samples.least) / (2 * self.quantile))
            for part in self._predictions.batches(boxes):
                if deadline.due():
                    return
                found, influence = self._predictions.least(part, self.search.cutoff, band)
                short = np.asarray((found < aim[..., None]).any(axis=(0, 1, 2)))
                settled = np.minimum(settled, found[..., ~short].min(axis=-1, initial=np.inf))
                least = np.minimum(least, found.min(axis=-1))
                # Every other split is for the predictions, since a variable may move them and not the cost.
                loose.append(_steered(part, influence, part.depth % 2 == 1)[short])
            self.band, boxes = np.maximum(self.band, least), Boxes.joined(loose)
            with np.errstate(all="ignore"):
                self.band_excess = float(np.fmax.reduce((samples.least - self.band) / sizes, axis=None, initial=0.0))
            if not 0 < len(boxes) <= allowance.splits:
                return
            samples.add(boxes.centre[:, :: 1 + len(boxes) // _BATCH])
            halves, nodes = [], self.search.nodes
            for first in range(0, len(boxes), _BATCH):
                if allowance.late:
                    return
                halves.append(self._halves(boxes[np.arange(first, min(first + _BATCH, len(boxes)))]))
            if self.search.nodes == nodes:
                return
            boxes = Boxes.joined(halves)

    def _volumes(self, boxes: Boxes) -> Array:
        coordinates, chosen = self.samples.coordinates, self._workspace.goal.chosen
        whole = coordinates.whole
        sides = coordinates.sides(boxes.lower, boxes.upper)
        return np.asarray(np.prod(sides[chosen] / whole[chosen, None], axis=0))

    def pave(self, allowance: Allowance) -> None:
        """Split the largest undecided boxes, and set the inner ones apart."""
        while self._predictions is not None:
            volumes = self._volumes(self.boxes)
            count, nodes = min(allowance.batch, (len(volumes) + 1) // 2), self.search.nodes
            if not count or volumes.sum() <= _UNDECIDED * (volumes.sum() + self._volumes(self.inner).sum()):
                return
            order = np.argsort(-volumes, kind="stable")
            boxes, forward = self.boxes[order[:count]], self.samples.coordinates.forward
            spans = np.ptp(forward(self.samples.points), axis=1, keepdims=True) + 1e-100
            halves = self._halves(
                _steered(boxes, (forward(boxes.upper) - forward(boxes.lower)) / spans, boxes.depth % 2 == 1)
            )
            inside = self._classified(halves)[0]
            self.inner = Boxes.joined([self.inner, halves[inside]])
            self._keep(self.boxes[order[count:]], halves[~inside])
            if self.search.nodes == nodes:
                return


def _steered(boxes: Boxes, influence: Array, chosen: Array) -> Boxes:
    """The chosen boxes get this influence in place of their bounder's, and so are split across other sides."""
    return replace(boxes, influence=np.where(chosen, influence, boxes.influence))


@np.errstate(invalid="ignore")
def _half_widths(least: Array) -> Array:
    """[time, column]: half the width of a band, plus a floor for the times at which it nearly closes."""
    halves, sizes = (np.where(np.isfinite(x), x, 0.0) for x in (-0.5 * least.sum(axis=0), abs(least).max(axis=0)))
    return np.asarray(halves + _NARROW * halves.max(axis=0) + 100 * _RESOLUTION * sizes.max(axis=0) + 1e-100)
