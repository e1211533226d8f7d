"""Split the box where its fences reach beyond the sampled solutions."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from odebound import deadline
from odebound.engines.interface import Array
from odebound.methods.method import Report
from odebound.methods.stopping import true_widths
from odebound.solvers.bisection import replaced, selected
from odebound.solvers.ends import intersected

# From boxes [variable, box] to their bounds [end, time, state, box] and the work that those took.
Solver = Callable[[Array, Array], tuple[Array, float]]
Sampler = Callable[[Array], Array]  # from points to states [time, state, point]

_MOST_VARIABLES = 10  # among more, a few thousand parts gain nothing
_CUTS, _ROUNDS = 2, 2  # of a part in one round, and the rounds that one probe of its variables serves
_LEAST_BATCH, _MOST_NUMBERS = 8, 12_000_000  # parts to split in a round, and bounds to keep: 100 MB
_TRIALS, _TRIAL_PARTS = 16, 100_000  # small boxes, as of a grid of this many, show what splitting could gain
_FAILED = 1e3  # the excess of a bound that is missing
_PROGRESS, _PATIENCE = 0.95, 6
_BY_WIDTH, _TINY_WIDTH = 0.03, 0.1  # in e-folds of a width, and as a part of the true width
_RATIO = 2.0  # a positive range whose ends differ by more is cut in logarithms


class Parts(NamedTuple):
    """The last axis counts them."""

    lower: Array
    upper: Array
    bounds: Array  # [end, time, state, part]
    influence: Array  # [variable, part]
    depth: Array  # in rounds


@np.errstate(all="ignore")
def between(lower: Array, upper: Array, share: Array | float) -> Array:
    """A point of each range."""
    geometric = (lower > 0) & (upper > _RATIO * lower)
    found = np.where(geometric, lower ** (1 - share) * upper**share, lower * (1 - share) + upper * share)
    return np.clip(found, lower, upper)


class Refinement:
    def __init__(self, box: tuple[Array, Array], bounds: Array, sample: Sampler, noise: Array):
        root = Parts(*box, bounds, np.zeros_like(box[0]), np.zeros(1, int))
        self.parts, self._root, self._sample, self._noise = root, root, sample, noise
        self._wide = np.flatnonzero(root.lower[:, 0] < root.upper[:, 0])
        self._inner = np.full(root.bounds.shape[:3], np.nan)
        self._random, self.work = np.random.default_rng(0), 0.0

    def include(self, points: Array) -> None:
        states = self._sample(points)
        self._inner[0] = np.fmin(self._inner[0], np.fmin.reduce(states, axis=2))
        self._inner[1] = np.fmax(self._inner[1], np.fmax.reduce(states, axis=2))

    @np.errstate(all="ignore")
    def excess(self, bounds: Array) -> Array:
        """[end, time, state, part]: twice how far each bound lies beyond the samples, as a part of their range."""
        beyond = np.array([self._inner[0, ..., None] - bounds[0], bounds[1] - self._inner[1, ..., None]])
        beyond *= 2 / true_widths(self._inner[0], self._inner[1], self._noise)[..., None]
        return np.asarray(np.fmin(beyond, _FAILED).clip(min=0))

    @property
    def hull(self) -> Array:
        return np.array([self.parts.bounds[0].min(axis=2), self.parts.bounds[1].max(axis=2)])

    def _score(self, bounds: Array) -> float:
        return float(np.log1p(self.excess(bounds)).mean())

    def best_of(self, solvers: Sequence[Solver]) -> int | None:
        """The solver that does best on small boxes; None if even those would gain little."""
        if not 0 < len(self._wide) <= _MOST_VARIABLES:
            return None
        lower, upper, side = self._root.lower, self._root.upper, _TRIAL_PARTS ** (-1 / len(self._wide))
        shares = (1 - (side := max(side, 1e-3))) * self._random.random((len(lower), _TRIALS))
        boxes = between(lower, upper, shares), between(lower, upper, shares + side)
        self.include(np.hstack(boxes))
        scores = []
        for solve in solvers:
            bounds = intersected(solve(*boxes)[0], self._root.bounds)
            # The widths count a little too, since a box far inside the tube has no excess with any solver.
            widths = np.nan_to_num(bounds[1] - bounds[0], nan=np.inf) / true_widths(*self._inner, self._noise)[..., None]
            scores.append((self._score(bounds), float(np.log1p(widths.clip(0, _FAILED)).mean())))
        best = int(np.argmin([excess + 0.1 * width for excess, width in scores]))
        return best if scores[best][0] < 0.5 * self._score(self._root.bounds) else None

    def refine(self, solve: Solver, tightness: float, most_parts: float, most_work: float, report: Report | None) -> None:
        """Stop when every part is tight, a budget is spent, or splitting has stopped helping."""
        most_parts = min(most_parts, _MOST_NUMBERS // self._root.bounds.size)
        best, idle, each = np.full(2, np.inf), 0, 0.0
        worst = self.excess(self.parts.bounds).max(axis=(0, 1, 2))
        while True:
            parts, count = self.parts, len(worst)
            if report:
                report(count, float(worst.max()))
            middle = between(parts.lower, parts.upper, 0.5)
            divisible = ((parts.lower < middle) & (middle < parts.upper)).any(axis=0)
            wanted = np.flatnonzero((worst > max(tightness, 0.3 * min(worst.max(), 3.0))) & divisible)
            widths = (parts.upper - parts.lower)[self._wide] / (self._root.upper - self._root.lower)[self._wide]
            now = np.array([self._score(self.hull[..., None]), widths.prod(axis=0) @ (worst > 0.5 * worst.max())])
            idle, best = 0 if np.any(now < _PROGRESS * best) else idle + 1, np.minimum(best, now)
            room = min((most_parts - count) // (2**_CUTS - 1), (most_work - self.work) / (each + 1))
            size = int(min(len(wanted), room, max(_LEAST_BATCH, count / 4)))
            if size <= 0 or idle > _PATIENCE or deadline.due():
                return
            split = wanted[np.argsort(-worst[wanted], kind="stable")[:size]]
            before, pieces = self.work, self._pieces(solve, selected(parts, split))
            self.parts, each = replaced(parts, split, pieces), (self.work - before) / size
            fresh = self.excess(pieces.bounds).max(axis=(0, 1, 2))
            self._look_into(selected(pieces, np.argsort(-fresh)[:32]))
            worst = np.append(np.delete(worst, split), fresh)
            # The samples have only grown since these were measured, so the others are no worse.
            stale = np.flatnonzero(worst > max(tightness, 0.2 * min(worst.max(), 3.0)))
            worst[stale] = self.excess(self.parts.bounds[..., stale]).max(axis=(0, 1, 2))

    def _look_into(self, parts: Parts) -> None:
        """The extremes that the samples have missed lie in the parts that reach furthest, and mostly at corners."""
        lower, upper = parts.lower.repeat(2, axis=1), parts.upper.repeat(2, axis=1)
        outward = np.where(lower == self._root.lower, 0.1, 0.5) + np.where(upper == self._root.upper, 0.4, 0.0)
        self.include(np.where(self._random.random(lower.shape) < outward, upper, lower))

    def _solved(self, solve: Solver, lower: Array, upper: Array) -> Array:
        bounds, work = solve(lower, upper)
        self.work += work
        return bounds

    @np.errstate(all="ignore")
    def _influence(self, solve: Solver, parts: Parts) -> Array:
        """[variable, part]: how much narrower the bounds that are too wide become if that variable is a point."""
        influence, count = np.zeros(parts.lower.shape), len(self._wide)
        if count > 1:
            middle = between(parts.lower, parts.upper, 0.5)
            fixed = (np.arange(len(middle))[:, None] == self._wide)[..., None]
            ends = (np.where(fixed, middle[:, None], x[:, None]).reshape(len(middle), -1) for x in parts[:2])
            found = self._solved(solve, *ends).reshape(*parts.bounds.shape[:3], count, -1)
            unit = true_widths(self._inner[0], self._inner[1], self._noise)[..., None, None]
            after, before = (np.fmin((x[1] - x[0]) / unit, _FAILED) for x in (found, parts.bounds[..., None, :]))
            weights = self.excess(parts.bounds).max(axis=0) ** 2
            gains = np.log((before + _TINY_WIDTH) / (after + _TINY_WIDTH)).clip(min=0)
            influence[self._wide] = np.einsum("tsvp,tsp->vp", gains, weights / weights.sum(axis=(0, 1)))
        # Where the probes tell nothing, the side that has been cut least is cut.
        widths = np.nan_to_num((parts.upper - parts.lower) / (self._root.upper - self._root.lower))
        return np.asarray(np.nan_to_num(influence) + _BY_WIDTH * widths / widths.max(axis=0))

    def _pieces(self, solve: Solver, parts: Parts) -> Parts:
        lower, upper, influence = parts.lower, parts.upper, parts.influence.copy()
        if (due := parts.depth % _ROUNDS == 0).any():
            influence[:, due] = self._influence(solve, selected(parts, due))
        for _ in range(_CUTS):
            cut, middle = np.arange(len(lower))[:, None] == influence.argmax(axis=0), between(lower, upper, 0.5)
            lower, upper = np.hstack([lower, np.where(cut, middle, lower)]), np.hstack([np.where(cut, middle, upper), upper])
            influence = np.tile(np.where(cut, influence / 2, influence), 2)
        bounds = intersected(self._solved(solve, lower, upper), np.tile(parts.bounds, 2**_CUTS))
        return Parts(lower, upper, bounds, influence, np.tile(parts.depth + 1, 2**_CUTS))
