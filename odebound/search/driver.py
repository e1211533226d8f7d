"""Best-first branch and bound on batches of boxes. It knows a bounder and a point finder, and nothing of models."""

import sys
import time
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from odebound import deadline
from odebound.engines.interface import Array
from odebound.errors import place
from odebound.methods.bounder import Bounder
from odebound.methods.boxes import Boxes
from odebound.methods.method import RIGOROUS, weakest
from odebound.models.coordinates import Coordinates
from odebound.search.limits import Limits
from odebound.search.points import Incumbent, PointFinder
from odebound.search.progress import Progress
from odebound.search.queue import Queue, bisected, relative_widths

_BATCH = 256  # boxes that are split at once
_MOST_BYTES = 256e6  # of open boxes, unless the limits say otherwise
_LONGEST_HISTORY = 4096  # moments; then every second one is dropped
_HOPELESS_WIDTH = 1e-9  # a box this narrow that still has no bound will never have one
_SOLVED_WIDTH = 1e-2  # the part of its width that counts, for a variable with a closed form
_MOST_ATOMS = 4096  # open boxes that cannot be split; after so many, the rest will be no different


class State(NamedTuple):
    """All that a search must keep when it is saved, or sent to a worker."""

    boxes: Boxes  # the open ones
    incumbent: Incumbent
    floor: float  # the least bound of all that was dropped
    nodes: int
    guarantee: str
    hopeless: Array | None = None
    atoms: int = 0
    sources: frozenset[str] = frozenset()


class Search:
    """`bound` holds at every moment: it is the least over the open boxes and over all that were dropped."""

    def __init__(self, root: Boxes, bounder: Bounder, finder: PointFinder, limits: Limits, least_batch: int = 2):
        """Boxes are split again until there are `least_batch`, for a bounder that takes as long for fewer."""
        self.bounder, self.finder, self.limits = bounder, finder, limits
        self.least_batch, self.atoms = least_batch, 0
        self.queue, self.scale = Queue(root), root.radius
        self.incumbent, self.bound, self.floor, self.nodes = Incumbent(), -np.inf, np.inf, 0
        self.history: list[Progress] = []
        self.hopeless: Array | None = None  # a point near which no bound can be had
        self.names: tuple[str, ...] = ()  # of the variables, for messages
        self.coordinates: Coordinates | None = None  # in which boxes are halved, if not in their own
        self.solved: list[int] = []  # the variables that the bounder solves for, which are split late
        self.levels: list[int] = []  # those of them that only a search with a margin needs to split
        self.prepare: Callable[[Search], None] = lambda _: None  # tells the bounder of the incumbent before each batch
        self.adapt: Callable[[Search], None] = lambda _: None  # tunes the bounder after each step
        self.margin: float | None = None  # if given, only what costs more than this above the incumbent is dropped
        self.enough: Callable[[], bool] = lambda: False  # ends a run that has a margin
        self.on_drop: Callable[[Boxes], None] = lambda _: None  # hears of the boxes that leave the search
        self.away: dict[Hashable, Boxes] = {}  # open boxes that workers have
        self.abandoned = ""  # why the workers cannot go on
        self.inherited_guarantee = RIGOROUS  # of what was done elsewhere or earlier
        self._inherited_sources = frozenset[str]()
        self.least = -np.inf  # a bound that was known beforehand
        self.last_rigorous: State | None = None  # the search as it was before its bounder's guarantee dropped
        self.whole = True  # false while a step has boxes in hand
        self._most_open = int(_MOST_BYTES / sum(array.nbytes for array in root.arrays().values()))

    @property
    def guarantee(self) -> str:
        return weakest(self.bounder.guarantee, self.finder.guarantee, self.inherited_guarantee)

    @property
    def sources(self) -> frozenset[str]:
        return self.bounder.sources | self._inherited_sources

    def cutoff_for(self, value: float) -> float:
        """A box whose bound is this high cannot improve on a value by more than the gap that was asked."""
        return max(value - 0.999 * self.limits.allowed_gap(value), -sys.float_info.max) if value < np.inf else np.inf

    @property
    def cutoff(self) -> float:
        if self.margin is not None:
            return float(np.nextafter(self.incumbent.value + self.margin, np.inf))
        return self.cutoff_for(self.incumbent.value)

    @property
    def _open_bound(self) -> float:
        return min([self.queue.bound, *(float(boxes.bound.min()) for boxes in self.away.values())])

    @property
    def stuck(self) -> bool:
        return self.atoms > _MOST_ATOMS and (self.floor < self.cutoff or self.incumbent.point is None)

    def update_bound(self) -> None:
        self.bound = min(max(self.least, min(self.floor, self._open_bound)), self.incumbent.value)

    def progress(self, seconds: float) -> Progress:
        count = len(self.queue) + sum(map(len, self.away.values()))
        return Progress(seconds, self.nodes, count, self.bound, self.incumbent.value)

    def state(self) -> State:
        boxes = self.queue.everything(*self.away.values())
        return State(
            boxes, self.incumbent, self.floor, self.nodes, self.guarantee, self.hopeless, self.atoms, self.sources
        )

    def restore(self, state: State) -> None:
        self.queue = Queue(state.boxes)
        self.incumbent, self.floor, self.nodes = state.incumbent, state.floor, state.nodes
        self.inherited_guarantee, self._inherited_sources = state.guarantee, state.sources
        self.hopeless, self.atoms = state.hopeless, state.atoms
        self.update_bound()

    def merge(self, state: State) -> None:
        """Take in what a worker made of some boxes."""
        self.incumbent = min(self.incumbent, state.incumbent, key=lambda found: found.value)
        self.floor = min(self.floor, state.floor)
        self.nodes, self.atoms = self.nodes + state.nodes, self.atoms + state.atoms
        self.inherited_guarantee = weakest(self.inherited_guarantee, state.guarantee)
        self._inherited_sources |= state.sources
        self.hopeless = self.hopeless if state.hopeless is None else state.hopeless
        self._push(self._kept(state.boxes))

    def _push(self, boxes: Boxes) -> None:
        self.queue.push(boxes, depth_first=len(self.queue) >= (self.limits.max_open or self._most_open))

    def run(
        self,
        start: float,
        observe: Callable[["Search"], None] | None = None,
        advance: Callable[[int], None] | None = None,
    ) -> str:
        """Search until the gap is closed, or else return why not. `start` is when the clock began."""
        limits, seconds_per_node = self.limits, 0.0
        while True:
            remaining = np.inf if limits.time_limit is None else limits.time_limit - (time.perf_counter() - start)
            remaining = min(remaining, deadline.current().remaining)
            nodes_left = np.inf if limits.max_nodes is None else limits.max_nodes - self.nodes
            if self.nodes and (reason := self._reason_to_stop(remaining, nodes_left)) is not None:
                return reason
            count = min(2 * _BATCH, nodes_left, remaining / seconds_per_node if seconds_per_node else np.inf)
            before, nodes, self.whole = time.perf_counter(), self.nodes, False
            try:
                (advance or self.step)(max(1, int(count) // 2))
            except KeyboardInterrupt:
                return "Interrupted."
            except deadline.Expired:
                self.whole = True
                self.history.append(self.progress(time.perf_counter() - start))
                return self._reason_to_stop(0.0, nodes_left) or ""
            seconds_per_node, self.whole = (time.perf_counter() - before) / max(1, self.nodes - nodes), True
            if len(self.history) >= _LONGEST_HISTORY:
                del self.history[1::2]
            self.history.append(self.progress(time.perf_counter() - start))
            self.adapt(self)
            if observe:
                observe(self)

    def _reason_to_stop(self, seconds_left: float, nodes_left: float) -> str | None:
        if self.bound >= self.cutoff or self.enough():
            return ""
        if self.hopeless is not None:
            near = place(self.names, self.hopeless) or "the given values"
            return f"No bound can be had near {near}, where the model may diverge, be undefined or have no root."
        if self.stuck or self._open_bound >= self.cutoff:
            if self.incumbent.point is None:
                return "No point is proved feasible, nor all infeasible; loosen constraints that leave no room."
            if self.incumbent.value - self.bound <= self.limits.allowed_gap(self.incumbent.value):
                return ""  # the cutoff keeps a little in reserve
            return "Boxes cannot be split further, so numerical error keeps the gap open; ask for a wider gap."
        if self.abandoned:
            return self.abandoned
        if seconds_left <= 0:
            return deadline.current().reason
        return "The node limit was reached." if nodes_left < 2 else None

    def step(self, count: int) -> None:
        """Split the best boxes and bound their halves. The first box is bounded whole."""
        self.prepare(self)
        boxes = self._split(self._kept(self.queue.pop(count))) if self.nodes else self.queue.pop(1)
        while self.nodes and 0 < 2 * len(boxes) <= min(self.least_batch, 2 * count):
            boxes = self._split(boxes)
        try:
            if len(boxes) and not self.nodes:
                self.incumbent = self.finder(boxes, self.incumbent)
                self.prepare(self)
            boxes = self._kept(self._bounded(boxes)) if len(boxes) else boxes
            if len(boxes):
                self.incumbent = self.finder(boxes, self.incumbent)
        finally:  # also when the deadline expires, with the boxes as they then are
            self._push(boxes)
            self.update_bound()

    def _bounded(self, boxes: Boxes) -> Boxes:
        cutoff, guarantee = self.cutoff, weakest(self.bounder.guarantee, self.inherited_guarantee)
        bounded = self.bounder(boxes, cutoff)
        if guarantee == RIGOROUS and self.bounder.guarantee != RIGOROUS:
            self.last_rigorous = self.state()._replace(boxes=self.queue.everything(boxes), guarantee=RIGOROUS)
        self.nodes += len(boxes)
        if np.any(bounded.lower > boxes.lower) or np.any(bounded.upper < boxes.upper):
            self.floor = min(self.floor, cutoff)
        return bounded

    def _kept(self, boxes: Boxes, dropped: Array | None = None) -> Boxes:
        dropped = boxes.bound >= self.cutoff if dropped is None else dropped
        self.floor = min(self.floor, float(boxes.bound[dropped].min(initial=np.inf)))
        if not dropped.any():
            return boxes
        self.on_drop(boxes[dropped])
        return boxes[~dropped]

    def widths(self, boxes: Boxes) -> Array:
        """Each side as a part of the root box's, for choosing which to split."""
        widths = relative_widths(boxes, self.scale, self.coordinates)
        widths[self.solved] *= _SOLVED_WIDTH
        widths[self.levels] *= self.margin is not None
        return widths

    def _split(self, boxes: Boxes) -> Boxes:
        widths = self.widths(boxes)
        widest = widths.max(axis=0, initial=0.0)
        for index in np.flatnonzero((boxes.bound == -np.inf) & (widest < _HOPELESS_WIDTH))[:1]:
            self.hopeless = boxes.centre[:, index]
        # Without an incumbent, a box that is one point to nine digits is as useless as one that cannot be split.
        small = (self.incumbent.point is None) & (boxes.radius <= _HOPELESS_WIDTH * abs(boxes.centre))
        self.atoms += int(np.count_nonzero((small | (widths == 0)).all(axis=0)))
        boxes = self._kept(boxes, widest == 0)
        return bisected(boxes, widths[:, widest > 0], self.coordinates) if len(boxes) else boxes
