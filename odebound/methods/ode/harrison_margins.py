"""Margins from Harrison's bounds, for boxes that Taylor models do not settle."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from odebound.engines.interface import Array
from odebound.errors import UnsupportedError
from odebound.graph.derivatives import gradient
from odebound.methods.boxes import Boxes
from odebound.methods.method import TOLERANCE
from odebound.methods.ode.interval_outputs import IntervalOutputs
from odebound.methods.ode.sampled_margins import dense_times, in_force, residuals
from odebound.methods.taylor.margins import TaylorMargins, Validated
from odebound.models.constraints import Constraint

_TIMES = 512
_GRADED, _MOST_GRADED = 2.0 ** -np.arange(6, 40, 0.5), 8
_DOUBT = 1e-6  # the part of its peak by which a simulated state may be wrong
_DEEP = 6  # a box with no bound after this many splits is not waiting for one more


class _Absent(Validated):
    """In the place of Taylor models, on an engine or with an operation that they do not cover."""

    def __init__(self) -> None:
        self.exhausted = True

    def __call__(self, lower: Array, upper: Array, level: float = 0.0) -> tuple[Array, Array, Array]:
        nothing = np.full(lower.shape[1], np.nan)
        return nothing, nothing, np.nan * lower


class FallbackMargins(TaylorMargins):
    """The guarantee drops once a box gets its bound from Harrison's method, or a point from simulation.

    Those bounds are read on a fine mesh, and raised by their second differences for the times between.
    """

    _refuted = False

    def validated(self, on_boxes: bool) -> Validated:
        try:
            return super().validated(on_boxes)
        except UnsupportedError:
            return self._validated.setdefault(on_boxes, _Absent())

    @cached_property
    def _outputs(self) -> IntervalOutputs:
        return IntervalOutputs(self.workspace, [entry.residual for entry in self.constraints])

    @cached_property
    def _mesh(self) -> Array:
        """Uneven, so that no oscillation can hide from the second differences by keeping step with it."""
        times = dense_times(self.workspace.simulator, self.constraints, _TIMES // 2)
        # A fast transient follows the start and each switch.
        model = self.workspace.ode
        soon = model.breaks[:_MOST_GRADED, None] + (model.span[1] - model.span[0]) * _GRADED
        times = np.union1d(times, soon[soon < times[-1]])
        parts = np.random.default_rng(0).uniform(0.3, 0.7, len(times) - 1)
        return np.union1d(times, times[:-1] + parts * np.diff(times))

    def _bounded(self, boxes: Boxes, cutoff: float) -> Boxes:
        validated = self.validated(True)
        boxes = boxes if validated.exhausted else super()._bounded(boxes, cutoff)
        # Splitting helps Taylor models, unless disturbances, stiffness or the edge of a domain are in their way.
        stuck = validated.exhausted or bool(self.workspace.ode.disturbances) or not self.workspace.ode.wide
        unsettled = (boxes.bound < cutoff) & (stuck | ((boxes.bound == -np.inf) & (boxes.depth >= _DEEP)))
        # A violation that is certain needs no weaker method.
        if self._refuted or np.any(self._known_margin(boxes.centre) < cutoff) or not unsettled.any():
            return boxes
        bound = np.full(len(boxes), np.nan)
        bound[unsettled] = -self._greatest(boxes.lower[:, unsettled], boxes.upper[:, unsettled])
        if np.any(bound > boxes.bound):
            self.guarantee = TOLERANCE
        return boxes.raised(bound)

    def _greatest(self, lower: Array, upper: Array) -> Array:
        """Of the residuals, for each box. Where time itself enters one, it takes the whole range between points."""
        times, active = self._mesh, in_force(self.constraints, self._mesh).T[..., None]
        states = self._outputs.states(lower, upper, times)
        high = self._outputs.of_states((lower, upper), times, *states)[1]
        bend = np.zeros_like(high)
        if len(times) > 2:
            weight = ((times[1:-1] - times[:-2]) / (times[2:] - times[:-2]))[:, None, None]
            chord = (1 - weight) * high[:-2] + weight * high[2:]
            # Outside its span a constraint may be undefined, and a jump at a switch is no bend.
            smooth = active[:-2] & active[2:] & ~self._beside_switch[:, None, None]
            with np.errstate(invalid="ignore"):
                bend[1:-1] = np.where(smooth, np.maximum(high[1:-1] - chord, 0.0), 0.0)
        greatest = np.where(active, high + bend, -np.inf).max(axis=(0, 1))
        for ends in ([end[:-1] for end in states], [end[1:] for end in states]) if len(times) > 1 else ():
            until = np.maximum(np.nextafter(times[1:], -np.inf), times[:-1])
            between = self._outputs.of_states((lower, upper), times[:-1], ends[0], ends[1], until)[1]
            greatest = np.maximum(greatest, np.where(active[:-1] & active[1:], between, -np.inf).max(axis=(0, 1)))
        return np.asarray(greatest)

    @cached_property
    def _beside_switch(self) -> Array:
        """For each inner point of the mesh, whether its two neighbours lie on different stages."""
        stages = np.searchsorted(self.workspace.ode.breaks, self._mesh, side="right")
        return np.asarray(stages[:-2] != stages[2:])

    @cached_property
    def _clear(self) -> list[Constraint]:
        """The constraints, eased by what the error of a simulation could do to them."""
        states, peaks = self.workspace.ode.states, self._staged.simulator.peaks.tolist()

        def eased(entry: Constraint) -> Constraint:
            slopes = gradient(entry.residual, states)
            doubt = sum(abs(slope) * (_DOUBT * peak) for slope, peak in zip(slopes, peaks, strict=True))
            return replace(entry, residual=entry.residual - doubt)

        return [eased(entry) for entry in self.constraints]

    def confirm(self, points: Array) -> Array:
        least, most = self._confirmed(points)
        # A simulation has a say only where validated integration gave out.
        if not np.any(most < 0) and np.isnan(least).any():
            values = residuals(self._staged.simulator, self._clear, self.completed(points), self._times, 1e-9)
            simulated = -np.fmax.reduce(values, axis=(0, 1))
            if np.any(failing := np.isnan(least) & (simulated < 0)):
                self.guarantee, most = TOLERANCE, np.where(failing, simulated, most)
        self._refuted |= bool(np.any(most < 0))
        return most
