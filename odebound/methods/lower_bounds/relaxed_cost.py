"""Convex relaxations of the cost on a batch of boxes: Chui and Khan's J^cv, and its affine variant."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from odebound.engines.interface import Array
from odebound.methods.boxes import Boxes
from odebound.methods.lower_bounds.composition import Composition
from odebound.methods.method import Relaxed, Relaxer
from odebound.methods.sampling import Stencil


class Evaluated(NamedTuple):
    value: Array  # [point], at most `error` from a convex underestimator
    slopes: Array  # [variable, point]
    error: Array


class RelaxedCost:
    """Each evaluation solves for the states. `floor` collects the interval bounds that come with that."""

    def __init__(self, boxes: Boxes, relaxer: Relaxer, composition: Composition, times: Array):
        self.boxes, self._relaxer, self._composition, self._times = boxes, relaxer, composition, times
        self.floor, self.errors, self.solves = np.full(len(boxes), -np.inf), np.full(len(boxes), np.nan), 0

    def _states(self, owners: Array, points: Array, slopes: bool) -> Relaxed:
        self.solves += len(owners)
        return self._relaxer(self.boxes.lower[:, owners], self.boxes.upper[:, owners], points, self._times, slopes)

    def _compose(self, owners: Array, points: Array, states: Relaxed) -> Evaluated:
        box = self.boxes.lower[:, owners], self.boxes.upper[:, owners]
        found, error = self._composition.with_error(*box, points, states)
        floor = np.where(found.undefined | states.empty, np.inf, found.lower[0])
        np.fmax.at(self.floor, owners, floor)
        self.errors[owners] = error[0]
        return Evaluated(found.convex[0], found.convex_slopes[0], error[0])

    def __call__(self, owners: Array, points: Array, slopes: bool) -> Evaluated:
        """At points [variable, point], each in the box that `owners` names."""
        return self._compose(owners, points, self._states(owners, points, slopes))

    def find_floor(self) -> None:
        """The interval bounds alone."""
        boxes = self.boxes
        self.solves += len(boxes)
        self._compose(np.arange(len(boxes)), boxes.centre, self._relaxer.bounds(boxes.lower, boxes.upper, self._times))


class AffineCost(RelaxedCost):
    """The states are sampled once and replaced by affine functions, so that evaluations solve nothing."""

    def sample(self, step: float) -> None:
        stencil = Stencil(self.boxes.lower, self.boxes.upper, step)
        states = super()._states(stencil.owners, stencil.points, False)
        self._under = stencil.underestimator(states.convex, states.error)
        self._over = stencil.underestimator(-states.concave, states.error)
        padded = states.padded()
        self._ends = stencil.split(padded.lower)[0], stencil.split(padded.upper)[0]

    def _states(self, owners: Array, points: Array, slopes: bool) -> Relaxed:
        offset = points - self._under.centre[:, owners]
        rising, falling = self._under.slopes[..., owners], -self._over.slopes[..., owners]
        convex = self._under.value[..., owners] + (rising * offset).sum(axis=2)
        concave = -self._over.value[..., owners] + (falling * offset).sum(axis=2)
        flat = Relaxed.flat(self._ends[0][..., owners], self._ends[1][..., owners], np.zeros_like(convex))
        flat = replace(flat, convex=convex, concave=concave)
        return replace(flat, convex_slopes=rising, concave_slopes=falling) if slopes else flat
