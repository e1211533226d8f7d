"""Cover the roots with small boxes, and split only those that decide the hull."""

from dataclasses import dataclass
from itertools import cycle
from typing import NamedTuple

import numpy as np

from odebound import deadline
from odebound.engines.interface import Array
from odebound.methods.roots.contractor import Contracted, Contractor
from odebound.solvers.bisection import halves, replaced, selected

_ACCURACY = 1e-4  # of a bound, as a part of the hull's width: finer than a table or a plot shows
_THINNEST = 1e-12  # relative width; below it, rounding decides an enclosure more than the width does
_ROUNDS = 400  # enough to halve ten sides down to that width


def grid(lower: Array, upper: Array, most: int) -> tuple[Array, Array]:
    """One box, halved along each axis in turn for as long as that gives at most so many."""
    axes = cycle(np.flatnonzero(upper > lower))
    while 2 * lower.shape[1] <= most and (axis := next(axes, None)) is not None:
        lower, upper = halves(lower, upper, np.full(lower.shape[1], axis))
    return lower, upper


def distinct_boxes(lower: Array, upper: Array, whole: tuple[Array, Array]) -> tuple[list[Array] | None, Array]:
    """The different boxes of a batch, or None if all are the whole box; and which of them each one is.

    Samples of one relaxation must share their bounds, or they would not come from one convex function.
    """
    if (lower == whole[0]).all() and (upper == whole[1]).all():
        return None, np.zeros(lower.shape[1], int)
    distinct, places = np.unique(np.concatenate([lower, upper]), axis=1, return_inverse=True)
    return np.split(distinct, 2), places.ravel()


class Cover(NamedTuple):
    """The hull of the roots in each box, from +inf to -inf if there are none; and the pieces that cover them."""

    lower: Array
    upper: Array
    pieces: Contracted | None


@dataclass(frozen=True)
class Covering:
    """`budget` is the number of pieces that one box may use.

    Without `splits_variables` the caller does that, and unknowns are split just enough to keep up. With `least_only`,
    nothing matters but the lower bound of the last unknown.
    """

    contractor: Contractor
    scale: Array  # [variable, 1]: the widths of the model's box
    budget: int
    splits_variables: bool = True
    least_only: bool = False

    def __call__(self, lower: Array, upper: Array) -> Cover:
        count = lower.shape[1]
        pieces, owners, spent = self.contractor(lower, upper), np.arange(count), np.ones(count)
        for turn in range(_ROUNDS + 1):
            pieces, owners = selected(pieces, ~pieces.empty), owners[~pieces.empty]
            low, high = _least(pieces.lower, owners, count), -_least(-pieces.upper, owners, count)
            with np.errstate(all="ignore"):
                span = (high - low)[: self.contractor.size, owners]
                scores = self._scores(pieces, span)
                urgency = self._urgency(pieces, span, owners, count) * scores.any(axis=0)
            chosen = _most_urgent(urgency, owners, (self.budget - spent) // 2)
            if turn == _ROUNDS or not chosen.any() or deadline.due():
                break
            split = halves(pieces.lower[:, chosen], pieces.upper[:, chosen], scores[:, chosen].argmax(axis=0))
            pieces = replaced(pieces, chosen, self.contractor(*split))
            spent += 2 * np.bincount(owners[chosen], minlength=count)
            owners = np.append(owners[~chosen], owners[chosen].repeat(2))
        return Cover(low, high, pieces)

    def _urgency(self, pieces: Contracted, span: Array, owners: Array, count: int) -> Array:
        """How far each piece reaches beyond where roots seem to be, as a part of the hull; zero if that is little."""
        size = self.contractor.size
        lower, upper = pieces.lower[:size], pieces.upper[:size]
        excess = np.fmin(pieces.excess, upper - lower)
        reaches = [
            _least(np.fmin(x + excess, y), owners, count)[:, owners] - x for x, y in ((lower, upper), (-upper, -lower))
        ]
        reach = reaches[0] if self.least_only else np.maximum(*reaches)
        share = np.where(reach == np.inf, 1.0, np.nan_to_num(reach / span))
        share[reach <= _THINNEST * np.minimum(abs(lower), abs(upper))] = 0.0
        urgency = share[-1] if self.least_only else share.max(axis=0)
        return np.where(urgency > _ACCURACY, urgency, 0.0)

    def _scores(self, pieces: Contracted, span: Array) -> Array:
        """The worth of splitting along each row; zero where that is not allowed."""
        size, width = self.contractor.size, pieces.upper - pieces.lower
        scores: Array = np.nan_to_num(width / np.concatenate([span, np.broadcast_to(self.scale, width[size:].shape)]))
        scores[width <= _THINNEST * np.maximum(abs(pieces.lower), abs(pieces.upper))] = 0.0
        scores[self.contractor.splittable : size] = 0.0
        scores[:size, pieces.regular] = 0.0
        if self.splits_variables:
            influence = np.nan_to_num(abs(pieces.slopes) * self.scale / span[:, None]).max(axis=0)
            scores[size:] *= np.where(pieces.regular, np.clip(influence, 0.05, 1.0), 1.0)
        else:
            scores[scores < 0.25 * scores[size:].max(axis=0, initial=0.0)] = 0.0
            scores[size:] = 0.0
        return scores


def _least(values: Array, owners: Array, count: int) -> Array:
    least = np.full((len(values), count), np.inf)
    for row, entries in zip(least, values, strict=True):
        np.minimum.at(row, owners, entries)
    return least


def _most_urgent(urgency: Array, owners: Array, allowed: Array) -> Array:
    """For each box, the pieces that are nearly as urgent as its worst one, as far as its budget goes."""
    order = np.lexsort((-urgency, owners))
    first = np.searchsorted(owners[order], owners[order])
    chosen = np.empty(len(order), bool)
    rank, ranked = np.arange(len(order)) - first, urgency[order]
    chosen[order] = (rank < allowed[owners[order]]) & (ranked > 0.1 * ranked[first])
    return chosen
