"""Split the box until the union of its parts' tubes is close to what they are seen to reach."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from odebound import deadline
from odebound.engines.interface import Array
from odebound.engines.native.instructions import LANES
from odebound.methods.taylor.flow import Effort, Flow, Solved

_NARROWEST = 0.01  # a width counts as no less than this part of the state's greatest
_LEAST_BATCH, _PROGRESS, _FURTHER = 4, 0.9, 1.15
_NUMBERS_PER_BATCH = 2_000_000


class Parts(NamedTuple):
    """Boxes that cover the whole, with what was found on each. The last axis counts them."""

    lower: Array
    upper: Array
    low: Array  # [time, state, part]
    high: Array
    influence: Array
    reached: Array
    exhausted: Array
    last: Array

    def chosen(self, indices: Array) -> "Parts":
        return Parts(*(array[..., indices] for array in self))


def _divisible(lower: Array, upper: Array) -> Array:
    middle = 0.5 * lower + 0.5 * upper
    return np.asarray((lower < middle) & (middle < upper))


class Subdivision:
    def __init__(self, flow: Flow, times: Array, effort: Effort, root: tuple[Array, Array]):
        self._flow, self._times, self._effort, self._scale = flow, times, effort, root[1] - root[0]
        self._inner_low = np.full((len(times), len(flow.model.states)), np.inf)
        self._inner_high, self.work = -self._inner_low, 0.0
        self.parts = self._solved(*root, partial=True)

    def _solved(self, lower: Array, upper: Array, partial: bool = False) -> Parts:
        found: Solved = self._flow(lower, upper, self._times, self._effort, partial=partial)
        self.work += found.steps.sum() * self._flow.work
        self._inner_low = np.fmin(self._inner_low, np.fmin.reduce(found.inner_lower, axis=2))
        self._inner_high = np.fmax(self._inner_high, np.fmax.reduce(found.inner_upper, axis=2))
        return Parts(
            lower, upper, found.lower, found.upper, found.influence, found.reached, found.exhausted, found.last
        )

    def excess(self, noise: Array) -> Array:
        """For each part, how far it reaches beyond the inner range, as a part of that range; inf if it failed."""
        with np.errstate(all="ignore"):
            width = np.nan_to_num(self._inner_high - self._inner_low, neginf=0.0).clip(min=0)
            width = np.maximum(width, _NARROWEST * width.max(axis=0)) + noise
            beyond = np.maximum(
                self._inner_low[..., None] - self.parts.low, self.parts.high - self._inner_high[..., None]
            )
            excess: Array = np.nan_to_num(2 * beyond / width[..., None], nan=np.inf, posinf=np.inf).max(axis=(0, 1))
        return excess

    def refine(
        self,
        tightness: float,
        noise: Array,
        most_parts: float,
        most_work: float,
        report: Callable[[int, float], None] | None,
    ) -> None:
        """Stop when every part is tight, a budget is spent, or splitting has stopped helping."""
        best, idle, patience = np.inf, 0, 2 * len(self._flow.active) + 2
        span, largest = self._times[-1] - self._flow.model.span[0], max(_NUMBERS_PER_BATCH // self._inner_low.size, 2)
        shortfall = 1.0
        while True:
            parts, excess = self.parts, self.excess(noise)
            if report:
                report(len(excess), float(excess.max()))
            missing = (self._times[-1] - parts.reached) / (span or 1.0)
            # In a fast transient, a gain in time is small beside what is left, but not beside what was had.
            further = missing.max() < max(_PROGRESS * shortfall, 1 - (1 - shortfall) * _FURTHER)
            if further or excess.max() < _PROGRESS * best:
                shortfall, best, idle = min(shortfall, missing.max()), min(best, excess.max()), 0
            idle += 1
            wanted = np.flatnonzero((excess > tightness) & _divisible(parts.lower, parts.upper).any(axis=0))
            affordable = (most_work - self.work) / (self.work / (2 * len(excess) - 1) + 1) / 2
            count = int(
                min(len(wanted), most_parts - len(excess), affordable, largest, max(_LEAST_BATCH, len(excess) / 2))
            )
            if count <= 0 or idle > patience or parts.exhausted.any() or deadline.due():
                return
            split = wanted[np.lexsort((-excess[wanted], -missing[wanted]))[:count]]
            halves = self._solved(*self._pieces(parts.chosen(split), most_parts - len(excess) + count))
            rest = parts.chosen(np.setdiff1d(np.arange(len(excess)), split))
            self.parts = Parts(*(np.concatenate(pair, axis=-1) for pair in zip(rest, halves, strict=True)))

    def _pieces(self, parts: Parts, room: float) -> tuple[Array, Array]:
        """Their halves; and halves of those while one instruction has lanes to spare, since that costs nothing."""
        lower, upper, influence = parts.lower, parts.upper, parts.influence
        while True:
            divisible, middle = _divisible(lower, upper), 0.5 * lower + 0.5 * upper
            widths = (upper - lower) / np.where(self._scale > 0, self._scale, 1.0)
            informed = np.isfinite(influence).all(axis=0) & (divisible & (influence > 0)).any(axis=0)
            sides = np.where(divisible, np.where(informed, influence, widths), -1.0).argmax(axis=0)
            cut = np.arange(len(widths))[:, None] == sides
            lower, upper = (
                np.hstack([lower, np.where(cut, middle, lower)]),
                np.hstack([np.where(cut, middle, upper), upper]),
            )
            influence = np.tile(np.where(cut, influence / 4, influence), 2)
            if 2 * lower.shape[1] > min(LANES, room) or not _divisible(lower, upper).any(axis=0).all():
                return lower, upper
