"""A rigorous tube of a linear system, with what is certainly reached."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from odebound.engines.interface import Array
from odebound.graph.node import Node
from odebound.methods.interval_outputs import IntervalOutputs
from odebound.methods.linear.analysis import Analysis
from odebound.methods.linear.support import Bounds
from odebound.methods.method import RIGOROUS, Reach
from odebound.methods.stopping import default_times, too_wide
from odebound.methods.workspace import Workspace
from odebound.models.limits import known_ranges

_TIGHT = 0.03  # a greater excess over the true range is told in the message
_NOISE = 1e-5  # of a state's size, and among many states of the largest
_FEW = 12  # states; further along a chain, a state may be smaller than the rounding of the first


class LinearTube:
    def __init__(self, workspace: Workspace, analysis: Analysis):
        self._workspace, self._analysis, self._model = workspace, analysis, workspace.ode
        self._columns = [*self._model.states, *self._model.outputs.values()]
        self._outputs, self._affine = analysis.affine(self._columns)
        self._others = sorted({*range(len(self._columns))} - {*self._affine})
        self.excess = np.inf  # how much wider than the true range the states' bounds may be, as a part of that

    def reach(self, times: Array | None) -> Reach:
        times, count = default_times(self._model) if times is None else times, len(self._model.states)
        found = self._bounds(times)
        lower, upper, low, high = (side[:, :count] for side in found)
        sizes = np.maximum(abs(lower), abs(upper)).max(axis=0)
        noise = _NOISE * (sizes.max() if count > _FEW else sizes) + 1e-100
        gap, width = ((upper - lower) - (high - low)).max(axis=0), np.maximum((high - low).max(axis=0), 0.0)
        self.excess = float((gap / (width + noise)).max())
        message = ""
        if self.excess > _TIGHT:
            message = f"{too_wide(self.excess)}."
            if self._analysis.system.rates.remainders:
                message += " Terms that are not linear were bounded as disturbances."
        return Reach(
            times,
            found.lower,
            found.upper,
            lambda times: self._bounds(times)[:2],
            RIGOROUS,
            message=message,
            during=self.during,
            reached_lower=found.reached_lower,
            reached_upper=found.reached_upper,
        )

    @cached_property
    def _on_intervals(self) -> IntervalOutputs:
        return IntervalOutputs(self._workspace, [self._columns[k] for k in self._others])

    def _bounds(self, times: Array) -> Bounds:
        model, count = self._model, len(self._model.states)
        found = np.full((4, len(times), len(self._columns)), np.nan)
        found[:, :, self._affine] = self._analysis.at(self._outputs, times, self._analysis.scenario)
        states = found[:2, :, :count]
        if model.invariants:
            states[:] = self._workspace.invariants.narrow_tube(times, *states)
        states[:] = np.clip(states, *np.array(known_ranges(model)).T)
        if self._others:
            lower, upper = self._on_intervals(model.box, times, *states[..., None])
            found[:2, :, self._others] = np.fmax(lower[..., 0], -np.inf), np.fmin(upper[..., 0], np.inf)
        return Bounds(*found)

    def during(self, expressions: Sequence[Node], windows: Array) -> tuple[Array, Array]:
        """What is not affine follows from the bounds of the states, in interval arithmetic."""
        analysis, model, count = self._analysis, self._model, len(self._model.states)
        outputs, affine = analysis.affine(expressions)
        if others := sorted({*range(len(expressions))} - {*affine}):
            outputs = analysis.affine([*(expressions[k] for k in affine), *model.states])[0]
        ends, instants = np.empty((2, len(windows), outputs.count)), windows[:, 0] == windows[:, 1]
        if instants.any():
            times, places = np.unique(windows[instants, 0], return_inverse=True)
            ends[:, instants] = np.array(analysis.at(outputs, times, analysis.scenario)[:2])[:, places]
        for row in np.flatnonzero(~instants):
            ends[:, row] = analysis.during(outputs, windows[row], analysis.scenario)
        lower, upper = np.empty((2, len(windows), len(expressions)))
        lower[:, affine], upper[:, affine] = ends[..., : len(affine)]
        if others:
            on_intervals = IntervalOutputs(self._workspace, [expressions[k] for k in others])
            lower[:, others], upper[:, others] = on_intervals.during(windows, *ends[..., -count:])
        return np.fmax(lower, -np.inf), np.fmin(upper, np.inf)
