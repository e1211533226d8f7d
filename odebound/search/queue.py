"""The open boxes: best first, or depth-first when memory is short; and where to split them."""

from dataclasses import replace

import numpy as np

from odebound.engines.interface import Array
from odebound.methods.boxes import Boxes
from odebound.models.coordinates import Coordinates
from odebound.solvers import bisection

_FRONT = 16_384  # boxes: enough for dozens of batches between two passes over all
_MOST_SKEW = 1e4  # a side may become this much narrower than the widest; beyond, influence is not trusted
_NARROWEST = 1e-30  # next to zero there are doubles for a thousand more halvings, and none of them helps


def _priority(boxes: Boxes) -> Array:
    """Boxes without a bound go deepest first: if one never gets a bound, the search learns that soon."""
    return np.where(boxes.bound == -np.inf, -1e300 * (1 + boxes.depth / 1e4), boxes.bound)


def _divided(boxes: Boxes, count: int) -> tuple[Boxes, Boxes]:
    """The best boxes, and the others."""
    priority = _priority(boxes)
    order = np.argpartition(priority, count) if count < len(boxes) else np.arange(len(boxes))
    return boxes[order[:count]], boxes[order[count:]]


class Queue:
    """The best boxes are kept apart from the rest, so that taking a batch does not touch them all."""

    def __init__(self, boxes: Boxes):
        self._front, self._threshold = boxes, np.inf
        self._rest: list[Boxes] = []
        self._least_of_rest = np.inf
        self._stack: list[Boxes] = []  # taken before all others, the latest first

    def __len__(self) -> int:
        return len(self._front) + sum(map(len, (*self._rest, *self._stack)))

    @property
    def bound(self) -> float:
        return float(min(self._least_of_rest, *(x.bound.min(initial=np.inf) for x in (self._front, *self._stack))))

    def everything(self, *others: Boxes) -> Boxes:
        return Boxes.joined([self._front, *self._rest, *self._stack, *others])

    def push(self, boxes: Boxes, depth_first: bool = False) -> None:
        if depth_first:
            self._stack += [boxes] * bool(len(boxes))
            return
        near = _priority(boxes) <= self._threshold
        if not near.all():
            self._shelve(boxes[~near])
            boxes = boxes[near]
        self._front = Boxes.joined([self._front, boxes])
        if len(self._front) > 2 * _FRONT:
            self._keep_front(self._front)

    def _shelve(self, boxes: Boxes) -> None:
        self._rest.append(boxes)
        self._least_of_rest = min(self._least_of_rest, boxes.bound.min(initial=np.inf))

    def _keep_front(self, boxes: Boxes) -> None:
        self._front, rest = _divided(boxes, _FRONT)
        if len(rest):
            self._threshold = _priority(rest).min()
            self._shelve(rest)

    def pop(self, count: int) -> Boxes:
        if self._stack:
            latest = [self._stack.pop()]
            while self._stack and sum(map(len, latest)) < count:
                latest.append(self._stack.pop())
            best, others = _divided(Boxes.joined(latest), count)
            self.push(others, depth_first=True)
            return best
        if len(self._front) < count and self._rest:
            boxes = self.everything()
            self._rest, self._threshold, self._least_of_rest = [], np.inf, np.inf
            self._keep_front(boxes)
        best, self._front = _divided(self._front, count)
        return best


def relative_widths(boxes: Boxes, scale: Array, coordinates: Coordinates | None = None) -> Array:
    """Each side as a part of the root box's, or zero if it is too narrow to split."""
    widths = bisection.relative_widths(boxes.lower, boxes.upper, scale)
    if coordinates is not None and len(rows := np.flatnonzero(coordinates.logarithmic)):
        least = np.minimum(abs(boxes.lower[rows]), abs(boxes.upper[rows])) + coordinates.shift[rows, None]
        whole = coordinates.whole[rows, None]
        with np.errstate(all="ignore"):
            shares = np.log1p((boxes.upper - boxes.lower)[rows] / least) / whole
        widths[rows] = np.where(widths[rows] > 0, np.fmin(shares, 1.0), 0.0)
    return np.where(widths > _NARROWEST, widths, 0.0)


def bisected(boxes: Boxes, widths: Array, coordinates: Coordinates | None = None) -> Boxes:
    """Both halves of each box, split across its most influential side, or else its widest."""
    sides = bisection.best_sides(np.where(widths * _MOST_SKEW >= widths.max(axis=0), widths, 0.0), boxes.influence)
    cuts = None if coordinates is None else coordinates.middle(boxes.lower, boxes.upper)[sides, np.arange(len(boxes))]
    halves = boxes.halves(sides, cuts)
    halves.influence[np.repeat(sides, 2), np.arange(len(halves))] /= 2  # in case they are split again at once
    return replace(halves, depth=halves.depth + 1)
