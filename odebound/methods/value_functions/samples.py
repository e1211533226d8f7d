"""Seeded points in the cells of a stage."""

import numpy as np

from odebound.engines.interface import Array
from odebound.methods.value_functions.maps import Moves
from odebound.methods.value_functions.overlaps import met
from odebound.methods.value_functions.paving import Paving

_ON_FACES = 0.3  # the chance that a coordinate is at an end of its cell, where polynomials stray most
_FARTHEST, _NEAREST = 0.3, 3e-4  # of the stage's box: the distances at which samples surround a point
_MOVED, _ALONG = 0.8, 0.3  # the chances that a coordinate moves, and that a point moves along a line of two others


def joined(*parts: Moves) -> Moves:
    return Moves(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))


class Sampler:
    """Points are [coordinate, point]."""

    def __init__(self, paving: Paving):
        self._paving, self._random = paving, np.random.default_rng(0)

    def inside(self, stage: int, points: Array) -> Array:
        cells = self._paving.cells[stage]
        return np.asarray(met(points, points, cells.lower, cells.upper, np.zeros(cells.size)).least == 0)

    def spread(self, stage: int, count: int) -> Array:
        cells = self._paving.cells[stage]
        lower, upper = (end[:, own] for own in [self._random.integers(cells.size, size=count)] for end in cells[:2])
        parts = (self._random.random(lower.shape) - _ON_FACES / 2) / (1 - _ON_FACES)
        return np.asarray(np.clip(lower + parts * (upper - lower), lower, upper))

    def around(self, stage: int, points: Array, count: int) -> Array:
        """At all distances from some points. Lines between them follow a valley in which they lie."""
        (lower, upper), random = (end[:, None] for end in self._paving.cells[stage].hull), self._random
        first, second, third = (points[:, random.integers(points.shape[1], size=count)] for _ in range(3))
        lengths = _FARTHEST * (_NEAREST / _FARTHEST) ** random.random(count)
        steps = random.normal(size=first.shape) * (random.random(first.shape) < _MOVED) * lengths * (upper - lower)
        along = (second - third) * random.normal(scale=0.5, size=count) * (random.random(count) < _ALONG)
        found = np.clip(first + steps + along, lower, upper)
        if points.shape[1] > 1:
            others = self.spread(stage, count)
            taken = (random.random(first.shape) < 1.5 / len(first)) & (random.random(count) < 0.4)
            found = np.where(taken.any(axis=0), np.where(taken, others, first), found)
        return np.asarray(found[:, self.inside(stage, found)])

    def doubtful(self, stage: int, points: Array, reduced: Array, count: int) -> Array:
        """So many points anywhere, and as many near those with the least reduced costs."""
        low = points[:, np.argsort(reduced)[: count // 4]]
        return np.hstack([self.spread(stage, count), self.around(stage, low, count)])
