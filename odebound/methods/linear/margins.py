"""How much room affine constraints leave on a linear system, from one pass in their own directions."""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from odebound.engines.interface import Array
from odebound.errors import Cause, UncoveredError
from odebound.methods.bounder import Margins
from odebound.methods.boxes import Boxes
from odebound.methods.linear.analysis import Analysis
from odebound.methods.linear.forms import ADVICE
from odebound.methods.linear.worst_case import Slopes
from odebound.methods.method import RIGOROUS
from odebound.models.constraints import in_force, spans
from odebound.models.problem import Problem, inequalities

_STAGES = 32, 256, 2048  # of a counterexample's disturbances, as few as will do
_LOOKS = 256  # at a time, for the first failure


class Counterexample(NamedTuple):
    point: Array
    signal: Array  # [stage, disturbance]
    margin: float  # it is certainly no more
    constraint: int
    time: float


class LinearMargins(Margins):
    guarantee = confirmed = RIGOROUS
    final = "linear"

    def __init__(self, problem: Problem, analysis: Analysis):
        self._constraints, self._analysis, self._model = inequalities(problem), analysis, analysis.system.model
        self._outputs, affine = analysis.affine([entry.residual for entry in self._constraints])
        for place, entry in enumerate(self._constraints):
            if place not in affine:
                raise UncoveredError(Cause(f"the constraint {entry.text!r} is not affine", ADVICE))
        found = analysis.peaks(self._outputs, spans(self._constraints), analysis.scenario, (1,), 0.0)
        self._upper, self._reached, self._times = (part[0] for part in found)
        self.least = -float(self._upper.max())

    @property
    def decided(self) -> bool:
        return self.least >= 0 or self.counterexample is not None

    @cached_property
    @np.errstate(all="ignore")
    def counterexample(self) -> Counterexample | None:
        """The worst case at the worst time, if a solve of that one trajectory proves that it fails."""
        analysis, system = self._analysis, self._analysis.system
        row = int(np.argmax(self._reached if self._reached.max() > 0 else self._upper))
        if self.least >= 0 or np.isnan(self._times[row]):
            return None
        scenario, time = analysis.scenario, float(np.clip(self._times[row], *spans(self._constraints)[row]))
        for stages in _STAGES if self._model.disturbances else (1,):
            slopes = Slopes(analysis, self._outputs, row, time, stages)
            point, signal = (
                np.where(slope > 0, scenario.upper[part], scenario.lower[part])
                for slope, part in ((slopes.variables, system.variables), (slopes.signal, system.disturbances))
            )
            reached = analysis.at(self._outputs, np.array([time]), system.at_point(scenario, point, signal)).lower
            if reached[0, row] > 0:
                return Counterexample(point, signal, -float(reached[0, row]), row, time)
        return None

    def __call__(self, boxes: Boxes, cutoff: float) -> Boxes:
        """Splitting gains nothing, so an open box shrinks to its worst point, which ends the search."""
        self.solves += len(boxes)
        boxes = boxes.raised(np.full(len(boxes), self.least))
        if self.least >= cutoff:
            return boxes
        point = boxes.centre if self.counterexample is None else self.counterexample.point[:, None] + 0 * boxes.centre
        return replace(boxes, lower=point, upper=point, promising=point)

    def confirm(self, points: Array) -> Array:
        if (found := self.counterexample) is None:
            return np.full(points.shape[1], np.nan)
        return np.where((points == found.point[:, None]).all(axis=0), found.margin, np.nan)

    def named(self, point: Array) -> dict[str, Any]:
        found = self.counterexample
        assert found is not None
        model = self._model.with_staged_disturbances(len(found.signal))
        return model.named(np.append(point, found.signal.T))

    def failure(self, point: Array) -> tuple[str, float | None]:
        """The constraint that the counterexample fails first, and a time at which it just has."""
        found = self.counterexample
        assert found is not None
        analysis, row, (first, time) = self._analysis, found.constraint, (self._model.span[0], found.time)
        scenario = analysis.system.at_point(analysis.scenario, found.point, found.signal)
        for _ in range(3):
            times = np.unique(np.linspace(first, time, _LOOKS))
            failing = in_force(self._constraints, times).T & (analysis.at(self._outputs, times, scenario).lower > 0)
            for place, constraint in np.argwhere(failing)[:1]:
                row, first, time = int(constraint), float(times[max(place - 1, 0)]), float(times[place])
        return self._constraints[row].text, time
