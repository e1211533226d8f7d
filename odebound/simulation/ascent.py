"""A search of the unit cube for the greatest value of each of many targets, which all share every sample.

A round moves each coordinate of a target's best point alone, and then makes all moves that gained at once. On a brief
stage of a signal such a move is Pontryagin's needle variation: its gain is the adjoint times the input matrix, found
without a derivative, and so also across events. The work is counted in samples, so a search is repeatable.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from odebound.engines.interface import Array

Measure: TypeAlias = Callable[[Array], Array]  # from points [coordinate, point] to values [target, point], or NaN
# From the best values that are known or predicted, to the targets that are worth more work, the foremost first.
Ranking: TypeAlias = Callable[[Array], Array]

_GAIN = 5e-4  # of a target's spread; after a round that gains less, it looks closer or is settled
_CLOSER, _CLOSEST = 4.0, 1 / 100  # the factor by which the moves shrink, and their least length
_FRACTIONS = np.array([1.0, 0.5, 0.2])  # of all moves together, which may overshoot where each alone does not
_ONWARD = np.array([0.5, 1.5, 4.0])  # times the way of the last two rounds, which runs along a ridge
_PER_ROUND, _MOST_ROUNDS = 0.15, 60  # the part of the samples that are left
_AT_END = 0.01  # of a move; with less room than this on one side, both moves go to the other
_OVERHEAD = 2e6  # what the arrays of one stencil cost, in the native operations that would take as long
_SETTLED = 4 * _GAIN  # if the foremost targets gain less from their straight coordinates, the others would too
_MOST_NUMBERS = 2**21  # in one batch


class Ascent:
    """Along a `straight` coordinate the targets are about affine, so one move tells which end is best."""

    def __init__(self, measure: Measure, straight: Array, first: Array, work: float, each: float):
        """The `first` points are free. Others cost `each` of the `work`."""
        self._measure, self._straight = measure, straight
        self.left, self._overhead = work / each, _OVERHEAD / each  # in samples
        values = measure(first)
        self.best, self._worst = np.full(len(values), -np.inf), np.full(len(values), np.inf)
        self.points, self.owners = first[:, :1], np.zeros(len(values), int)  # the best points, and each target's own
        self._batch = max(_MOST_NUMBERS // max(len(values), len(first)), 8)
        self._keep(first, values)
        self._length, self._moved = np.ones(len(values)), np.ones(len(values), bool)
        self._trails: dict[int, list[Array]] = {}

    @property
    def spread(self) -> Array:
        """Of each target's values so far."""
        return np.where(self.best > self._worst, self.best - self._worst, 0.0)

    def _keep(self, points: Array, values: Array) -> None:
        values = np.where(np.isfinite(values), values, np.nan)
        self._worst = np.fmin(self._worst, np.fmin.reduce(values, axis=1))
        top = np.fmax.reduce(values, axis=1)
        if len(better := np.flatnonzero(top > self.best)):
            self.best[better] = top[better]
            self.owners[better] = self.points.shape[1] + (values[better] == top[better, None]).argmax(axis=1)
            kept, self.owners = np.unique(self.owners, return_inverse=True)
            self.points = np.hstack([self.points, points])[:, kept]

    def sample(self, points: Array, targets: Array | None = None) -> Array:
        """Keep what is best, and return the values of some targets."""
        parts = []
        for first in range(0, points.shape[1], self._batch):
            self._keep(batch := points[:, first : first + self._batch], values := self._measure(batch))
            parts.append(values[:0] if targets is None else values[targets])
        self.left -= points.shape[1]
        return np.hstack(parts)

    def _try(self, points: Array) -> None:
        distinct = {column.tobytes(): index for index, column in enumerate(np.ascontiguousarray(points.T))}
        if distinct:
            self.sample(points[:, [*distinct.values()]])

    def _stencil(self, base: Array, length: float, with_straight: bool) -> tuple[Array, Array, Array]:
        """The straight coordinates that move, the values that they and then twice the others take, and the points."""
        straight, curved = np.flatnonzero(self._straight & with_straight), np.flatnonzero(~self._straight)
        own = base[curved]
        low, high = np.maximum(own - length, 0.0), np.minimum(own + length, 1.0)
        low = np.where(own - low < _AT_END * length, (own + high) / 2, low)
        high = np.where(high - own < _AT_END * length, (own + low) / 2, high)
        moved = np.concatenate([[], base[straight] <= 0.5, low, high])
        points = np.repeat(base[:, None], 1 + len(moved), axis=1)
        points[np.concatenate([straight, curved, curved]), 1 + np.arange(len(moved))] = moved
        return straight, moved, points

    def _proposed(self, base: Array, straight: Array, moved: Array, values: Array) -> tuple[Array, Array]:
        """Points [coordinate, target] and their predicted values, from the values [target, point] on a stencil."""
        curved, count = np.flatnonzero(~self._straight), len(straight)
        rises, points = (values[:, 1:] - values[:, :1]).T, np.repeat(base[:, None], len(values), axis=1)
        own = base[straight, None]
        slopes = np.nan_to_num(rises[:count] / (moved[:count, None] - own), posinf=0.0, neginf=0.0)
        points[straight] = np.where(slopes == 0, own, slopes > 0)
        gain = (slopes * (points[straight] - own)).sum(axis=0)
        # The other coordinates go to the top of a parabola, within the span of their moves.
        own = base[curved, None]
        (a, b), (rise_a, rise_b) = (x - own for x in np.split(moved[count:, None], 2)), np.split(rises[count:], 2)
        bend = (rise_b / b - rise_a / a) / (b - a)
        slope = rise_a / a - bend * a
        top = np.clip(-slope / (2 * bend), np.minimum(np.minimum(a, b), 0), np.maximum(np.maximum(a, b), 0))
        steps = np.array(np.broadcast_arrays(0.0, a, b, top))
        gains = np.array([0 * steps[0], rise_a, rise_b, top * (slope + bend * top)])
        gains = np.where(np.isfinite(gains), gains, -np.inf)
        points[curved] = own + np.take_along_axis(steps, gains.argmax(axis=0)[None], axis=0)[0]
        return points.clip(0.0, 1.0), values[:, 0] + gain + gains.max(axis=0).sum(axis=0)

    def _stencil_size(self, with_straight: bool) -> int:
        return int(1 + 2 * np.sum(~self._straight) + with_straight * np.sum(self._straight))

    @np.errstate(all="ignore")
    def leap(self, base: Array, ranking: Ranking) -> None:
        """Serve all targets from one stencil, which is all that a linear model needs."""
        if self._stencil_size(True) >= self.left:
            return
        straight, moved, stencil = self._stencil(base, 1.0, True)
        values = self.sample(stencil, np.arange(len(self.best)))
        step = max(_MOST_NUMBERS // (4 * len(base) + 1), 1)
        parts = [values[first : first + step] for first in range(0, len(values), step)]
        predicted = np.concatenate([self._proposed(base, straight, moved, part)[1] for part in parts])
        wanted = ranking(np.fmax(self.best, predicted))[: int(max(self.left / 2, 1))]
        for first in range(0, len(wanted), step):
            self._try(self._proposed(base, straight, moved, values[wanted[first : first + step]])[0])

    @np.errstate(all="ignore")
    def climb(self, ranking: Ranking, stop: Callable[[], bool]) -> None:
        for _ in range(_MOST_ROUNDS):
            wanted = ranking(self.best)
            wanted = wanted[(self._length[wanted] >= _CLOSEST) & (self.spread[wanted] > 0)]
            if stop() or not (groups := self._groups(wanted)):
                return
            self._round(groups)

    def _groups(self, wanted: Array) -> dict[tuple[int, float, bool], list[int]]:
        """The foremost targets that one round can afford, by the stencil that they share."""
        groups: dict[tuple[int, float, bool], list[int]] = {}
        cost, sizes = 0.0, [self._stencil_size(x) + self._overhead for x in (False, True)]
        keys = zip(*(x[wanted].tolist() for x in (self.owners, self._length, self._moved)), strict=True)
        for target, key in zip(wanted.tolist(), keys, strict=True):
            cost += len(_FRACTIONS) if key in groups else sizes[key[2]] + len(_FRACTIONS) + len(_ONWARD)
            if cost > (_PER_ROUND if groups else 1.0) * self.left:
                break
            groups.setdefault(key, []).append(target)
        return groups

    def _round(self, groups: dict[tuple[int, float, bool], list[int]]) -> None:
        targets, bases = np.concatenate([*groups.values()]), [self.points[:, owner] for owner, _, _ in groups]
        before, stencils = self.best.copy(), [self._stencil(x, *key[1:]) for x, key in zip(bases, groups, strict=True)]
        values = self.sample(np.hstack([stencil for _, _, stencil in stencils]), targets)
        self.left -= len(groups) * self._overhead
        trials, row, column = [], 0, 0
        for base, own, (straight, moved, stencil) in zip(bases, groups.values(), stencils, strict=True):
            block = values[row : (row := row + len(own)), column : (column := column + stencil.shape[1])]
            points, predicted = self._proposed(base, straight, moved, block)
            ways = (points - base[:, None])[:, predicted - before[own] > 0.1 * _GAIN * self.spread[own]]
            trials += [base[:, None] + fraction * ways for fraction in _FRACTIONS]
            for target in own:
                self._trails[target] = [*self._trails.get(target, [])[-1:], base]
        self._try(np.hstack(trials))
        gaining = targets[(self.best - before)[targets] > 0.1 * _GAIN * self.spread[targets]]
        if len(gaining) and not self._straight.all():
            ends = self.points[:, self.owners[gaining]]
            ways = ends - np.column_stack([self._trails[target][0] for target in gaining])
            self._try(np.hstack([ends + factor * ways for factor in _ONWARD]).clip(0.0, 1.0))
        gained, notable = (self.best - before > part * self.spread for part in (_GAIN, _SETTLED))
        self._moved[targets] = False
        self._moved = (self._moved | gained) & notable[targets].any()
        self._length[targets[~gained[targets]]] /= _CLOSER
        # A target that another's sample has carried elsewhere looks around anew.
        self._length[gained] = np.maximum(self._length[gained], _CLOSER * _CLOSEST)
        if self._straight.all():
            self._length = self._moved * 1.0
