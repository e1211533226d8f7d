"""Split the box where its fences reach beyond the sampled solutions."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from odebound import deadline
from odebound.engines.interface import Array
from odebound.methods.inequalities.fences.scaling import Scaling
from odebound.methods.method import Report
from odebound.methods.stopping import true_widths
from odebound.solvers.bisection import halves, replaced, selected
from odebound.solvers.ends import intersected

# From boxes [variable, box] to their bounds [end, time, state, box] and the work that those took.
Solver = Callable[[Array, Array], tuple[Array, float]]
Sampler = Callable[[Array], Array]  # from points to states [time, state, point]

_MOST_VARIABLES = 10  # among more, a few thousand parts gain nothing
_CUTS, _PROBED = 2, 4  # of a part in one round, and the parts on which the variables are weighed in it
_LEAST_BATCH, _MOST_BATCH = 8, 128  # parts to split in a round
_MOST_NUMBERS, _NARROWEST = 12_000_000, 1e-9  # bounds to keep, which are 100 MB, and the least share of a range
_MEMORY, _LEAST_SHARE = 0.6, 0.03  # of the old weights, and of the moves that every variable is credited with
_TRIALS, _TRIAL_PARTS = 16, 100_000  # small boxes, as of a grid of this many, show what splitting could gain
_FAILED = 1e3  # the excess of a bound that is missing
_WORST, _SATURATED = 0.5, 3.0  # parts are split whose excess is this share of the worst, counted up to that
_PROGRESS, _PATIENCE = 0.95, 6
_RATIO = 2.0  # a positive range whose ends differ by more is cut in logarithms


class Parts(NamedTuple):
    """Their ends are shares of the whole ranges. The last axis counts them."""

    lower: Array
    upper: Array
    bounds: Array  # [end, time, state, part]


class Samples:
    """The extremes [end, time, state] that simulations have reached."""

    def __init__(self, sample: Sampler, points: Array, noise: Array):
        self._sample, self._noise, self.extremes = sample, noise, np.full((2, 1, 1), np.nan)
        self.include(points)

    def include(self, points: Array) -> None:
        states, (low, high) = self._sample(points), self.extremes
        low, high = np.fmin(low, np.fmin.reduce(states, axis=2)), np.fmax(high, np.fmax.reduce(states, axis=2))
        self.extremes, self.widths = np.array([low, high]), true_widths(low, high, self._noise)[..., None]

    @np.errstate(all="ignore")
    def excess(self, bounds: Array) -> Array:
        """[end, time, state, part]: twice how far each bound lies beyond the samples, as a part of their range."""
        beyond = np.array([self.extremes[0, ..., None] - bounds[0], bounds[1] - self.extremes[1, ..., None]])
        return np.asarray(np.fmin(beyond * (2 / self.widths), _FAILED).clip(min=0))

    def score(self, bounds: Array) -> float:
        return float(np.log1p(self.excess(bounds)).mean())


class Refinement:
    """Of a box in the coordinates of a `scaling`, which has the bounds [end, time, state, 1] as a whole."""

    def __init__(self, solve: Solver, scaling: Scaling, bounds: Array, samples: Samples):
        self._solve, self._scaling, self._samples = solve, scaling, samples
        low, high = scaling.box
        self._wide, self._geometric = np.flatnonzero(low < high), (low > 0) & (high > _RATIO * low)
        self.parts = self._root = Parts(np.zeros(low.shape), np.ones(low.shape), bounds)
        self._random, self._work, self._weights = np.random.default_rng(0), 0.0, np.zeros(len(low))

    @np.errstate(all="ignore")
    def points(self, shares: Array) -> Array:
        low, high = self._scaling.box
        found = np.where(self._geometric, low * (high / low) ** shares, low * (1 - shares) + high * shares)
        return np.asarray(np.where(shares <= 0, low, np.where(shares >= 1, high, np.clip(found, low, high))))

    def boxes(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Neighbours share an end, so they cover the whole whatever the rounding."""
        a, b = self.points(lower), self.points(upper)
        return np.minimum(a, b), np.maximum(a, b)

    @property
    def hull(self) -> Array:
        return np.array([self.parts.bounds[0].min(axis=2), self.parts.bounds[1].max(axis=2)])

    def _solved(self, lower: Array, upper: Array) -> Array:
        bounds, work = self._solve(*self.boxes(lower, upper))
        self._work += work
        return bounds

    @np.errstate(all="ignore")
    def promise(self, points: Array) -> float:
        """How loose small boxes around some points of the model are; infinite if they gain little on the whole."""
        if not 0 < len(self._wide) <= _MOST_VARIABLES:
            return np.inf
        (low, high), x = self._scaling.box, self._scaling.encoded(points[:, :_TRIALS])
        side = max(_TRIAL_PARTS ** (-1 / len(self._wide)), 1e-3)
        shares = np.where(self._geometric, np.log(x / low) / np.log(high / low), (x - low) / (high - low))
        shares = np.nan_to_num(shares).clip(0, 1) * (1 - side)
        bounds = intersected(self._solved(shares, shares + side), self._root.bounds)
        if (score := self._samples.score(bounds)) >= 0.5 * self._samples.score(self._root.bounds):
            return np.inf
        # The widths count a little too, since a box far inside the tube has no excess with any solver.
        return score + 0.1 * float(
            np.log1p(np.fmin((bounds[1] - bounds[0]) / self._samples.widths, _FAILED).clip(0)).mean()
        )

    def refine(self, tightness: float, most_parts: float, most_work: float, report: Report | None) -> None:
        """Stop when every part is tight, a budget is spent, or splitting has stopped helping."""
        most_parts, samples = min(most_parts, _MOST_NUMBERS // self._root.bounds.size), self._samples
        best, idle, each = np.full(2, np.inf), 0, 0.0
        worst = samples.excess(self.parts.bounds).max(axis=(0, 1, 2))
        while True:
            parts, count = self.parts, len(worst)
            if report:
                report(count, float(worst.max()))
            wanted = np.flatnonzero(worst > max(tightness, _WORST * min(worst.max(), _SATURATED)))
            volume = (parts.upper - parts.lower).prod(axis=0) @ (worst > _WORST * worst.max())
            now = np.array([samples.score(self.hull[..., None]), volume])
            idle, best = 0 if np.any(now < _PROGRESS * best) else idle + 1, np.minimum(best, now)
            room = min((most_parts - count) // (2**_CUTS - 1), (most_work - self._work) / (each + 1))
            size = int(min(len(wanted), room, max(_LEAST_BATCH, min(count / 4, _MOST_BATCH))))
            if size <= 0 or idle > _PATIENCE or deadline.due() or (parts.upper - parts.lower).min() < _NARROWEST:
                return
            split = wanted[np.argsort(-worst[wanted], kind="stable")[:size]]
            self._weigh(selected(parts, self._random.permutation(split)[:_PROBED]))
            before, pieces = self._work, self._pieces(selected(parts, split))
            self.parts, each = replaced(parts, split, pieces), (self._work - before) / size
            fresh = samples.excess(pieces.bounds).max(axis=(0, 1, 2))
            self._look_into(selected(pieces, np.argsort(-fresh)[:32]))
            worst = np.append(np.delete(worst, split), fresh)
            # The samples have only grown since these were measured, so the others are no worse than they seem.
            stale = np.flatnonzero(worst > max(tightness, _WORST * min(worst.max(), _SATURATED)))
            worst[stale] = samples.excess(self.parts.bounds[..., stale]).max(axis=(0, 1, 2))

    def _look_into(self, parts: Parts) -> None:
        """The extremes that the samples have missed lie in the parts that reach furthest, and mostly at corners."""
        lower, upper = parts.lower.repeat(2, axis=1), parts.upper.repeat(2, axis=1)
        outward = np.where(lower == 0, 0.1, 0.5) + np.where(upper == 1, 0.4, 0.0)
        corners = np.where(self._random.random(lower.shape) < outward, upper, lower)
        self._samples.include(self._scaling.decoded(self.points(corners)))

    @np.errstate(all="ignore")
    def _weigh(self, parts: Parts) -> None:
        """Learn how far the bounds that are too wide move with each variable, per share of its range.

        Single parts mislead, since their fences may fail altogether, so all parts go by a running mean.
        """
        middle, count = 0.5 * (parts.lower + parts.upper), len(self._wide)
        if count == 1:
            self._weights[self._wide] = 1.0
            return
        alone = (np.arange(len(middle))[:, None] == np.append(self._wide, -1))[..., None]
        ends = (np.where(alone, x[:, None], middle[:, None]).reshape(len(middle), -1) for x in parts[:2])
        found = self._solved(*ends).reshape(*parts.bounds.shape[:3], count + 1, -1)
        moves = np.nan_to_num(abs(found[..., :-1, :] - found[..., -1:, :]) / self._samples.widths[..., None])
        excess = np.minimum(self._samples.excess(parts.bounds), _SATURATED)
        moves = np.einsum("etsvp,etsp->vp", np.minimum(moves, _SATURATED), excess)
        moves = np.nan_to_num(moves / moves.sum(axis=0)) + _LEAST_SHARE
        weights = np.log(moves / (parts.upper - parts.lower)[self._wide]).mean(axis=1)
        old = self._weights[self._wide]
        self._weights[self._wide] = np.where(old > 0, old**_MEMORY * np.exp((1 - _MEMORY) * weights), np.exp(weights))

    def _pieces(self, parts: Parts) -> Parts:
        lower, upper = parts.lower, parts.upper
        for _ in range(_CUTS):
            sides = (self._weights[:, None] * (upper - lower)).argmax(axis=0)
            lower, upper = halves(lower, upper, sides)
        return Parts(lower, upper, intersected(self._solved(lower, upper), parts.bounds.repeat(2**_CUTS, axis=3)))
