"""Margins from Harrison's bounds, for boxes that Taylor models do not settle."""

from functools import cached_property

import numpy as np

from odebound.engines.interface import Array
from odebound.methods.boxes import Boxes
from odebound.methods.method import TOLERANCE
from odebound.methods.ode.interval_outputs import IntervalOutputs
from odebound.methods.ode.sampled_margins import dense_times, in_force
from odebound.methods.taylor.margins import TaylorMargins

_TIMES = 512


class FallbackMargins(TaylorMargins):
    """The guarantee drops once a box is settled by Harrison's bounds, or a point by simulation.

    Those bounds are read on a fine mesh, and raised by their second differences for the times between.
    """

    @cached_property
    def _outputs(self) -> IntervalOutputs:
        return IntervalOutputs(self.workspace, [entry.residual for entry in self.constraints])

    def __call__(self, boxes: Boxes, cutoff: float) -> Boxes:
        validated = self.validated(True)
        boxes = boxes if validated.exhausted else super().__call__(boxes, cutoff)
        # Splitting helps Taylor models, unless disturbances, stiffness or the edge of a domain are in their way.
        stuck = validated.exhausted or bool(self.workspace.ode.disturbances) or not self.workspace.ode.wide
        chosen = np.flatnonzero((boxes.bound < cutoff) & (stuck | ((boxes.bound == -np.inf) & (boxes.depth >= 6))))
        if not len(chosen):
            return boxes
        times = dense_times(self.workspace.simulator, self.constraints, _TIMES)
        high = self._outputs(boxes.lower[:, chosen], boxes.upper[:, chosen], times)[1]
        if len(times) > 2:
            inner, weight = high[1:-1], ((times[1:-1] - times[:-2]) / (times[2:] - times[:-2]))[:, None, None]
            inner += np.maximum(inner - (1 - weight) * high[:-2] - weight * high[2:], 0.0)
        bound = np.full(len(boxes), np.nan)
        bound[chosen] = -np.where(in_force(self.constraints, times).T[..., None], high, -np.inf).max(axis=(0, 1))
        if np.any(bound > boxes.bound):
            self.guarantee = TOLERANCE
        return boxes.raised(bound)

    def confirm(self, points: Array) -> Array:
        confirmed = super().confirm(points)
        estimate = self.estimate(points)
        clearly = estimate < -1e-6 * self.workspace.simulator.peaks.max()
        if np.any(unconfirmed := clearly & ~(confirmed < 0)) and not np.any(confirmed < 0):
            self.guarantee = TOLERANCE
            return np.where(unconfirmed, estimate, confirmed)
        return confirmed
