"""Choose the degree of a search's Taylor models by what it achieves on the search's own boxes.

Now and then a few open boxes are bounded whole at one degree, and in pieces at a lower one for the same work. The
degree with the higher bounds goes on. Counts decide, never times, so runs repeat.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from odebound.engines.interface import Array
from odebound.methods.bounder import Bounder
from odebound.methods.boxes import Boxes
from odebound.solvers.bisection import best_sides, relative_widths

_FIRST_TRIAL, _SPACING = 3e9, 3.0  # in work: about a second, and the factor from one trial to the next
_SAMPLE, _MOST_PIECES = 16, 2048
_CLEARLY = 0.7  # a challenger must leave at most this part of the gap that the present degree leaves


def _in_pieces(bounder: Bounder, boxes: Boxes, cutoff: float, work: float, scale: Array) -> Array:
    """The least bound of each box's pieces. All open ones are split until the work is spent."""
    owners, least, start = np.arange(len(boxes)), np.full(len(boxes), cutoff), bounder.work
    boxes = bounder(boxes, cutoff)
    while (
        (alive := boxes.bound < cutoff).any() and len(boxes) < _MOST_PIECES and bounder.work - start < _CLEARLY * work
    ):
        boxes, owners = boxes[alive], owners[alive].repeat(2)
        sides = best_sides(relative_widths(boxes.lower, boxes.upper, scale), boxes.influence)
        boxes = bounder(boxes.halves(sides), cutoff)
    np.minimum.at(least, owners, boxes.bound)
    return least


class Degrees(Bounder):
    def __init__(self, build: Callable[[int], Bounder], degree: int, highest: int, scale: Array):
        """`scale` has the radius of each range."""
        self._at, self.degree, self._highest, self._scale = cache(build), degree, highest, scale
        self.guarantee, self._next_trial = self._at(degree).guarantee, _FIRST_TRIAL

    def __call__(self, boxes: Boxes, cutoff: float) -> Boxes:
        bounder, solves, work = self._at(self.degree), self.solves, self.work
        before = bounder.solves, bounder.work
        found = bounder(boxes, cutoff)
        self.report_as(bounder)
        self.solves, self.work = solves + bounder.solves - before[0], work + bounder.work - before[1]
        # Where the solves stop early, no degree shows what it can do.
        open_ones = np.flatnonzero(np.isfinite(found.bound) & (found.bound < cutoff) & ~np.asarray(self.stopped))
        if self.work > self._next_trial and len(open_ones) >= _SAMPLE and cutoff < np.inf:
            self._next_trial = _SPACING * self.work
            self._try_others(found[open_ones[:: len(open_ones) // _SAMPLE][:_SAMPLE]], cutoff)
        return found

    def _try_others(self, sample: Boxes, cutoff: float) -> None:
        present = self.degree
        for degree in range(present + 1, min(present + 2, self._highest) + 1):
            higher, lower = self._gaps(degree, self.degree, sample, cutoff)
            self.degree = degree if higher < _CLEARLY * lower else self.degree
        if self.degree == present > 2:
            higher, lower = self._gaps(present, present - 1, sample, cutoff)
            self.degree -= lower < _CLEARLY * higher

    def _gaps(self, high: int, low: int, sample: Boxes, cutoff: float) -> tuple[float, float]:
        """The mean part of the sample's distance from the cutoff that each degree leaves."""
        whole, before = self._at(high), self._at(high).work
        bounds = (
            whole(sample, cutoff).bound,
            _in_pieces(self._at(low), sample, cutoff, whole.work - before, self._scale),
        )
        higher, lower = (float(np.mean(np.maximum(cutoff - x, 0.0) / (cutoff - sample.bound))) for x in bounds)
        return higher, lower
