"""Margins from fences, or else from Harrison's bounds, for boxes that Taylor models do not settle."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from odebound.arithmetic.smoothness import variables_of
from odebound.engines.interface import Array
from odebound.errors import UncoveredError
from odebound.graph.derivatives import gradient
from odebound.methods.bounder import Request
from odebound.methods.boxes import Boxes
from odebound.methods.inequalities.bounder import HarrisonOutputs
from odebound.methods.inequalities.ceiling import Ceiling
from odebound.methods.inequalities.fences.residuals import FencedResiduals
from odebound.methods.inequalities.fences.tube import Fenced
from odebound.methods.method import TOLERANCE
from odebound.methods.taylor.margins import TaylorMargins, Validated
from odebound.models.constraints import Constraint, in_force
from odebound.simulation.margins import dense_times, residuals

_TIMES, _MOST_TIMES, _LOOKS = 512, 1024, np.geomspace(1e-8, 2e-3, 32)  # the mesh only guesses a ceiling
_BETWEEN = 0.01  # of the room that the mesh shows, which the times between its points may take
_DOUBT = 1e-6  # the part of its peak by which a simulated state may be wrong
_DEEP = 6  # a box with no bound after this many splits is not waiting for one more


class _Absent(Validated):
    """In the place of Taylor models, on an engine or with an operation that they do not cover."""

    def __init__(self) -> None:
        self.exhausted = True

    def __call__(self, lower: Array, upper: Array, level: float = 0.0) -> tuple[Array, Array, Array]:
        nothing = np.full(lower.shape[1], np.nan)
        return nothing, nothing, np.nan * lower

    def first_failure(self, point: Array) -> None:
        return None


class FallbackMargins(TaylorMargins):
    """The guarantee drops once the search relies on Harrison's bound of a box, or on the simulation of a point."""

    _refuted = False

    def validated(self, on_boxes: bool) -> Validated:
        try:
            return super().validated(on_boxes)
        except UncoveredError:
            if self.workspace.ode.phases.beyond_intervals:
                raise
            return self._validated.setdefault(on_boxes, _Absent())

    @cached_property
    def _fenced(self) -> FencedResiduals | None:
        try:
            return FencedResiduals(self.workspace, self.constraints)
        except UncoveredError:
            return None

    @cached_property
    def _reads_several(self) -> bool:
        """Whether a residual reads several things that move, so that a box over a stretch of time overstates it."""
        model = self.workspace.ode
        read = [variables_of(entry.residual) for entry in self.constraints]
        return any(len(x & {model.time, *model.states}) > 1 for x in read)

    @cached_property
    def _request(self) -> Request:
        return Request.of_search(self.workspace.tolerance)

    @cached_property
    def _outputs(self) -> HarrisonOutputs:
        return HarrisonOutputs(self.workspace, self._request, [entry.residual for entry in self.constraints])

    @cached_property
    def _mesh(self) -> Array:
        return dense_times(self.workspace.simulator, self.constraints, _TIMES)

    def _forget(self) -> None:
        super()._forget()
        for name in ("_fenced", "_reads_several", "_outputs", "_ceiling", "_clear"):
            vars(self).pop(name, None)

    def _bounded(self, boxes: Boxes, cutoff: float) -> Boxes:
        validated = self.validated(True)
        if self.workspace.ode.phases.beyond_intervals:
            self._blunt |= bool(boxes.depth.max() >= _DEEP)
            return super()._bounded(boxes, cutoff)
        boxes = boxes if validated.exhausted else super()._bounded(boxes, cutoff)
        # Splitting helps Taylor models, unless disturbances, stiffness or the edge of a domain are in their way.
        stuck = validated.exhausted or bool(self.workspace.ode.disturbances) or not self.workspace.ode.wide
        unsettled = (boxes.bound < cutoff) & (stuck | ((boxes.bound == -np.inf) & (boxes.depth >= _DEEP)))
        # A violation that is certain needs no weaker method.
        if self._refuted or np.any(self._known_margin(boxes.centre) < cutoff) or not unsettled.any():
            return boxes
        self._blunt = True
        bound, level = np.full(len(boxes), np.nan), -cutoff if cutoff < np.inf else 0.0
        if self._fenced is not None:
            bound[unsettled] = -self._fenced(boxes.lower[:, unsettled], boxes.upper[:, unsettled], level)
            if np.any(bound > boxes.bound):
                self.sources |= {Fenced.name}
            boxes, fenced = boxes.raised(bound), np.isfinite(bound[unsettled]).all()
            # Harrison's bounds are hardly narrower, but they follow a residual more closely in time.
            if not (unsettled := unsettled & (boxes.bound < cutoff)).any() or (fenced and not self._reads_several):
                return boxes
            stuck &= not fenced
        bound[unsettled] = -self._greatest(boxes.lower[:, unsettled], boxes.upper[:, unsettled], level)
        # A bound that settles nothing is not worth the guarantee while splitting may still help Taylor models.
        if not (stuck or np.any(bound[unsettled] >= cutoff) or boxes.depth.max() >= _DEEP * (len(boxes.lower) + 1)):
            return boxes
        if np.any(bound > boxes.bound):
            self.guarantee = TOLERANCE
        return boxes.raised(bound)

    def _greatest(self, lower: Array, upper: Array, level: float) -> Array:
        """Of the residuals, for each box. What the mesh shows is a guess, until a solve confirms it at all times."""
        times, active = self._mesh, in_force(self.constraints, self._mesh).T[..., None]
        high = self._outputs(lower, upper, times)[1]
        seen = np.where(active, high, -np.inf).max(axis=(0, 1))
        if not self._ceiling.constraints:
            return np.asarray(seen)
        greatest = np.full(len(seen), np.nan)
        for ceiling in (seen + _BETWEEN * abs(level - seen), np.where(seen < level, level, 2 * seen - level)):
            if (trying := np.isnan(greatest) & np.isfinite(ceiling)).any():
                until = self._ceiling.kept_until(lower[:, trying], upper[:, trying], ceiling[trying])
                greatest[trying] = np.where(until == np.inf, ceiling[trying], np.nan)
                self._look_after(until.min())
        return greatest

    def _look_after(self, time: float) -> None:
        """Where the mesh has missed something, it and the samples get more times."""
        looks = time + np.ptp(self.workspace.ode.span) * _LOOKS
        if len(looks := looks[looks < self._mesh[-1]]) and len(self._mesh) < _MOST_TIMES:
            self._mesh, self._times = np.union1d(self._mesh, looks), np.union1d(self._times, looks)

    @cached_property
    def _ceiling(self) -> Ceiling:
        return Ceiling(self.workspace, self._request, [x for x in self.constraints if x.lasting])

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
            simulator, whole = self._staged.simulator, self.completed(points)
            simulated = -np.fmax.reduce(residuals(simulator, self._clear, whole, self._times, 1e-9), axis=(0, 1))
            simulated = np.where(simulator.parting(whole, self._times), np.nan, simulated)
            if np.any(failing := np.isnan(least) & (simulated < 0)):
                self.confirmed, most = TOLERANCE, np.where(failing, simulated, most)
        self._refuted |= bool(np.any(most < 0))
        return most
