"""Split the box until the union of its parts' tubes is close to the inner enclosure of the reachable states."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from odebound import deadline
from odebound.engines.interface import Array
from odebound.engines.native.instructions import LANES
from odebound.methods.stopping import true_widths
from odebound.methods.taylor.flow import Flow, Solved
from odebound.methods.taylor.integrator import Effort
from odebound.solvers.bisection import halved_by_influence, relative_widths, replaced, selected

_LEAST_BATCH = 4  # parts to split in a round, since fewer leave lanes idle
_PROGRESS, _FURTHER = 0.9, 1.15  # splitting still helps if the excess shrinks, or the time reached grows, by this
_MANY_STAGES, _PATIENCE_WITH_SIGNALS = 8, 2  # rounds without progress, where most of the excess is not split away
_FOR_STAGES = 0.05  # the part of the work that a far too wide tube gets if it has many stages: splitting cannot help
_AT_JUMPS = 10.0  # times the tightness, while some points of a part have jumped and others have not
_FEW_TIMES = 1 / 3  # a tube with crossings gets less work if it is mildly loose, and at under this part of its times
_LEAST_VOLUME = 1e-9  # of the box: failing parts that are smaller have met something that no splitting resolves
_FAIR_TRY, _LONG_TRY = 24, 300  # the numbers of parts at which the rival is asked, if some part still fails
_TRIALS, _HOPELESS = 16, 0.2  # small boxes, and the share of them that may fail
_NUMBERS_PER_BATCH = 2_000_000  # limits memory to 16 MB for each array

# Another method, asked if parts keep failing. It hears whether splitting looks hopeless, and says if it will do.
Rival = Callable[[bool], bool]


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
    jumping: Array
    causes: Array


class Subdivision:
    def __init__(self, flow: Flow, times: Array, effort: Effort, root: tuple[Array, Array]):
        self._flow, self._times, self._effort, self._scale = flow, times, effort, 0.5 * root[1] - 0.5 * root[0]
        self._inner_low = np.full((len(times), len(flow.outputs)), np.inf)
        self._undefined = np.zeros(self._inner_low.shape, bool)
        self._inner_high, self.work = -self._inner_low, 0.0
        self._root = root
        self.parts = self._solved(*root, partial=True)

    def _solved(self, lower: Array, upper: Array, partial: bool = False) -> Parts:
        found: Solved = self._flow(lower, upper, self._times, self._effort, partial=partial)
        self.work += found.steps.sum() * self._flow.work
        self._inner_low = np.fmin(self._inner_low, np.fmin.reduce(found.inner_lower, axis=2))
        self._inner_high = np.fmax(self._inner_high, np.fmax.reduce(found.inner_upper, axis=2))
        ending = found.reached, found.exhausted, found.last, found.jumping, found.causes
        return Parts(lower, upper, found.lower, found.upper, found.influence, *ending)

    def include(self, samples: Array) -> None:
        """Values [time, output, point] that are reached. No splitting bounds an output where one is undefined."""
        self._inner_low = np.fmin(self._inner_low, np.fmin.reduce(samples, axis=2))
        self._inner_high = np.fmax(self._inner_high, np.fmax.reduce(samples, axis=2))
        outputs = slice(len(self._flow.model.states), None)
        self._undefined[:, outputs] = ~np.isfinite(samples[:, outputs]).all(axis=2)

    @np.errstate(all="ignore")
    def excess(self, noise: Array) -> Array:
        """[time, part]: how far it reaches beyond the inner range, as a part of that range; inf if it failed."""
        width = true_widths(self._inner_low, self._inner_high, noise)
        beyond = np.maximum(self._inner_low[..., None] - self.parts.low, self.parts.high - self._inner_high[..., None])
        ratios = np.where(self._undefined[..., None], 0.0, 2 * beyond / width[..., None])
        excess = np.nan_to_num(ratios, nan=np.inf, posinf=np.inf).max(axis=1)
        return np.asarray(np.where(self.parts.jumping, excess / _AT_JUMPS, excess))

    def refine(
        self,
        tightness: float,
        noise: Array,
        most_parts: float,
        most_work: float,
        report: Callable[[int, float], None] | None,
        rival: Rival | None = None,
    ) -> None:
        """Stop when every part is tight, a budget is spent, splitting has stopped helping, or the rival does better."""
        best, idle, patience = np.inf, 0, 2 * len(self._flow.active) + 2
        model = self._flow.model
        staged = sum(map(len, model.phases.stages)) > _MANY_STAGES
        if not self._flow.crossing and (model.disturbances or staged):
            patience = min(patience, _PATIENCE_WITH_SIGNALS)
        span, largest = self._times[-1] - self._flow.model.span[0], max(_NUMBERS_PER_BATCH // self._inner_low.size, 2)
        shortfall, useless, asking = 1.0, 1.0, float(_FAIR_TRY)
        while True:
            parts, by_time = self.parts, self.excess(noise)
            excess = by_time.max(axis=0)
            work = most_work * (_FOR_STAGES if staged and excess.max() > 1 else 1.0)
            if report:
                report(len(excess), float(excess.max()))
            missing = (self._times[-1] - parts.reached) / (span or 1.0)
            # In a fast transient, a gain in time is small beside what is left, but not beside what was had.
            further = missing.max() < max(_PROGRESS * shortfall, 1 - (1 - shortfall) * _FURTHER)
            if further or excess.max() < _PROGRESS * best:
                shortfall, best, idle = min(shortfall, missing.max()), min(best, excess.max()), 0
            widths = relative_widths(parts.lower, parts.upper, self._scale)
            if self._flow.crossing:
                # Near a tangent, only a very narrow part does well. Its wider neighbours do so one after the other.
                volume = np.prod(widths[self._flow.active], axis=0) @ (excess > 1)
                if _LEAST_VOLUME < volume < _PROGRESS * useless:
                    useless, idle = volume, 0
                if excess.max() < 1 and np.mean(by_time.max(axis=1) > tightness) < _FEW_TIMES:
                    work = _FEW_TIMES**2 * most_work
            if rival and len(excess) >= asking and missing.any():
                if rival(hopeless := len(excess) >= _LONG_TRY or self._is_hopeless(most_parts)):
                    return
                asking = np.inf if hopeless else _LONG_TRY
            idle += 1
            divisible = widths.any(axis=0)
            wanted = np.flatnonzero((excess > tightness) & divisible)
            affordable = (work - self.work) / (self.work / (2 * len(excess) - 1) + 1) / 2
            count = int(
                min(len(wanted), most_parts - len(excess), affordable, largest, max(_LEAST_BATCH, len(excess) / 2))
            )
            if count <= 0 or idle > patience or parts.exhausted.any() or deadline.due():
                return
            split = wanted[np.lexsort((-excess[wanted], -missing[wanted]))[:count]]
            pieces = self._pieces(selected(parts, split), most_parts - len(excess) + count)
            self.parts = replaced(parts, split, self._solved(*pieces))

    def _is_hopeless(self, most_parts: float) -> bool:
        """Whether boxes fail that are as small as those of an even grid of the most parts."""
        (lower, upper), side = self._root, most_parts ** (-1 / len(self._flow.active))
        shares = (1 - side) * np.random.default_rng(0).random((len(lower), _TRIALS))
        low, high = (np.clip(lower * (1 - x) + upper * x, lower, upper) for x in (shares, shares + side))
        return bool(np.mean(self._flow(low, high, self._times, self._effort).reached < self._times[-1]) > _HOPELESS)

    def _pieces(self, parts: Parts, room: float) -> tuple[Array, Array]:
        """Their halves; and halves of those while one instruction has lanes to spare, since that costs nothing."""
        lower, upper, influence = parts.lower, parts.upper, parts.influence
        while True:
            lower, upper, influence = halved_by_influence(lower, upper, self._scale, influence)
            widths = relative_widths(lower, upper, self._scale)
            if 2 * lower.shape[1] > min(LANES, room) or not widths.any(axis=0).all():
                return lower, upper
