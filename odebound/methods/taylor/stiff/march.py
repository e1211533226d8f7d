"""The steps of a batch of boxes. Each box has its own time, and its steps pass over the times that are observed."""

from typing import NamedTuple

import numpy as np

from odebound.arithmetic.interval import EPSILON
from odebound.engines.interface import Array
from odebound.methods.taylor.frame import tolerated
from odebound.methods.taylor.integrator import Effort
from odebound.methods.taylor.stepping import EARLY_STEPS, TOLERATED
from odebound.methods.taylor.stiff.balls import Ball, raised
from odebound.methods.taylor.stiff.equations import Map
from odebound.methods.taylor.stiff.errors import Enclosure, Step, enclosed, mapped
from odebound.methods.taylor.stiff.expressions import Expressions, Models, Setting, weighted
from odebound.methods.taylor.stiff.series import expanded
from odebound.methods.taylor.stiff.watching import watched

_OF_WIDTH, _OF_ERROR = 1e-5, 1e-3  # truncation in time may add these parts of a state's width, and of its error so far
_WRAPPING = 0.02  # and the motion of the Jacobian may add this part of that error
_MOST_GROWTH, _AFTER_FAILURE = 20.0, 0.3
_NEGLIGIBLE = 1e-7  # of what is allowed; such an error is mostly rounding, and tells nothing about longer steps
# A box is given up if steps fail at this part of its longest one, while its errors exceed this part of the states.
_COLLAPSE, _LARGE = 0.03, 3e-3
_TRANSIENT = 0.6  # the fastest rate times half the first step of a transient
_MOST_REFUSALS = 30  # in a row
_MOST_DOUBTS = 6  # steps in a row that are refused because a shorter one may settle a constraint
_WATCHED_STEPS = 16  # at least, over the span: a constraint is bounded on whole steps, so long ones are loose


class System(NamedTuple):
    rates: Map
    residuals: Expressions
    degree: int
    scales: Array  # [state, (peak, floor, swing)]


def clock(start: Array, end: Array) -> Models:
    """The time within steps."""
    line = np.stack([0.5 * start + 0.5 * end, 0.5 * (end - start)], axis=1)
    return Models(line[:, None, :, None], raised(2 * EPSILON * np.maximum(abs(start), abs(end)))[:, None])


def instant(times: Array) -> Models:
    return Models(times[:, None, None, None], np.zeros((len(times), 1)))


def within(states: Models, start: Array, end: Array, times: Array) -> Models:
    """Models over steps, at one time in each."""
    powers = np.arange(states.coefficients.shape[2])
    values = np.vander(2 * ((times - start) / (end - start)) - 1, len(powers), increasing=True)[:, None, None]
    polynomials, rounded = weighted(Ball(values, 5 * EPSILON * powers + 0 * values), states.coefficients)
    return Models(polynomials, raised(states.remainder + rounded))


class March:
    """`seen` holds the states [time, box] at the observed times, and NaN at those that a box has not come to."""

    def __init__(self, system: System, start: Enclosure, span: tuple[float, float], times: Array, effort: Effort):
        self._system, self._span, self._times, self._effort, self.now = system, span, times, effort, start
        boxes, count, size = start.polynomials.shape
        self.time, self.steps, self.exhausted = np.full(boxes, span[0]), np.zeros(boxes), np.zeros(boxes, bool)
        self.seen = Models(np.zeros((len(times), boxes, count, 1, size)), np.full((len(times), boxes, count), np.nan))
        self.path = np.full((2, boxes, system.residuals.count), -np.inf)  # upper and lower
        self.curvature, self.alive = np.zeros((boxes, size)), np.asarray(np.isfinite(start.error).all(axis=1))
        self._proposed, self._growth = np.full(boxes, span[1] - span[0]), np.full(boxes, _MOST_GROWTH)
        self._longest = np.zeros(boxes)
        self._refusals, self._peaks = np.zeros(boxes, int), np.tile(system.scales[:, 0], (boxes, 1))

    def jump(self, function: Map, steady: Models) -> None:
        if len(boxes := np.flatnonzero(self.alive)):
            after = mapped(function, Setting(steady, instant(self.time)).of(boxes), self.now.of(boxes))
            self.alive[boxes] = bounded = np.asarray(np.isfinite(after.error).all(axis=1))
            self._move(boxes[bounded], after.of(bounded))

    def observe(self, time: float) -> None:
        """At a known time, after its jumps."""
        for row in np.flatnonzero(self._times == time):
            for seen, now in zip(self.seen, self.now.models, strict=True):
                seen[row, self.alive] = now[self.alive]

    def advance(self, end: float, steady: Models, in_force: Array) -> None:
        """To the next known time."""
        start, before = self.time.copy(), self.steps.copy()
        while len(boxes := np.flatnonzero(self.alive & (self.time < end))):
            self._try(boxes, end, steady.of(boxes), in_force, self.time[boxes] == start[boxes])
            # Past a part of its steps, a box must keep a pace at which the rest would do.
            progress = (self.time - self._span[0]) / (self._span[1] - self._span[0])
            late = self.steps - before > self._effort.steps * np.maximum(EARLY_STEPS, progress)
            self.exhausted |= self.alive & late & (self.time < end)
            self.alive &= ~self.exhausted

    def _try(self, boxes: Array, end: float, steady: Models, in_force: Array, first: Array) -> None:
        system, time, start, proposed = self._system, self.time[boxes], self.now.of(boxes), self._proposed[boxes]
        if in_force.any():
            proposed = np.minimum(proposed, (self._span[1] - self._span[0]) / _WATCHED_STEPS)
        pieces = np.ceil((end - time) / proposed - 0.1)
        arrival = np.where(pieces > 1, np.maximum(time + (end - time) / pieces, np.nextafter(time, np.inf)), end)
        setting, length = Setting(steady, clock(time, arrival)), arrival - time
        scales = abs(start.polynomials).sum(axis=2) + start.error + system.scales[:, 1]
        series = expanded(system.rates, setting, start.polynomials, scales, system.degree)
        step = enclosed(
            system.rates, setting, start, series, self._effort.tolerance * tolerated(scales, system.scales[:, 2])
        )
        excess = self._excess(step, start, scales)
        path = np.full((2, len(boxes), len(in_force)), -np.inf)
        if in_force.any():
            upper, lower, hoped = np.where(in_force, watched(system.residuals, setting, step.states), -np.inf)
            level, path = self._effort.level, np.array([upper, lower])
            doubtful = ((np.maximum(hoped, self.path[0, boxes]) <= level) & (level < upper)).any(axis=1)
            excess[(doubtful & (self._refusals[boxes] < _MOST_DOUBTS)) | np.isnan(upper).any(axis=1)] = np.nan
        accepted = excess <= TOLERATED ** (1 / system.rates.terms.orders)
        self._record(boxes[accepted], step.states.of(accepted), arrival[accepted], path[:, accepted])
        self._move(boxes[accepted], step.end.of(accepted))
        self.time[boxes[accepted]] = arrival[accepted]
        self.steps[boxes] += 1
        following = self._following(boxes, length, excess, accepted)
        # A known time may start a fast transient, which only a step on its own scale can follow.
        transient = first & ~accepted & (~(excess < 2) | (self._refusals[boxes] > 1))
        following = np.where(transient, np.fmin(_TRANSIENT * length / series.fastest, following), following)
        self._proposed[boxes] = np.where(accepted & (length < 0.5 * proposed), np.fmax(following, proposed), following)
        self._longest[boxes] = np.maximum(self._longest[boxes] * ~first, length * accepted)
        self._end_if_stuck(boxes, following, np.isnan(step.states.remainder[:, 0]))

    def _following(self, boxes: Array, length: Array, excess: Array, accepted: Array) -> Array:
        """The next length. It shrinks faster with each refusal, since the error of a fast mode hardly falls."""
        refusals, growth = self._refusals[boxes], self._growth[boxes]
        most = np.maximum(np.where(accepted, growth, 0.8 ** (1 + 2 * refusals)), 0.2)
        self._growth[boxes] = np.where(accepted, np.minimum(2 * growth, _MOST_GROWTH), 1.0)
        self._refusals[boxes] = np.where(accepted, 0, refusals + 1)
        return np.asarray(length * np.where(np.isfinite(excess), np.clip(0.9 / excess, 0.2, most), _AFTER_FAILURE))

    def _end_if_stuck(self, boxes: Array, following: Array, failed: Array) -> None:
        refusals, large = self._refusals[boxes], (self.now.of(boxes).error > _LARGE * self._peaks[boxes]).any(axis=1)
        stuck = (refusals > _MOST_REFUSALS) | ((refusals > 0) & (following < 4 * EPSILON * abs(self.time[boxes])))
        self.alive[boxes[stuck | (failed & large & (following < _COLLAPSE * self._longest[boxes]))]] = False

    def _excess(self, step: Step, start: Enclosure, scales: Array) -> Array:
        """About how many times too long each step is, or NaN if it has failed."""
        effort, found, error = self._effort, step.estimates, start.error
        sizes = tolerated(np.maximum(scales, abs(step.end.polynomials[..., 0])), self._system.scales[:, 2])
        width = abs(step.end.polynomials[..., 1:]).sum(axis=2)
        allowed = effort.tolerance * sizes + effort.share * found.ranges + _OF_WIDTH * width + _OF_ERROR * error
        of_time = np.maximum((found.time / allowed).max(axis=1) - _NEGLIGIBLE, 0) ** (
            1 / self._system.rates.terms.orders
        )
        of_motion = np.maximum(found.moving / (allowed + found.frozen + _WRAPPING * error), 0.0).max(axis=1) ** (1 / 3)
        bounded = np.isfinite(step.states.remainder + step.end.error + width).all(axis=1)
        return np.where(bounded, np.maximum(of_time, of_motion), np.nan)

    def _record(self, boxes: Array, states: Models, arrival: Array, path: Array) -> None:
        start, times = self.time[boxes], self._times[:, None]
        rows, which = np.nonzero((start <= times) & (times < arrival) & np.isnan(self.seen.remainder[:, boxes, 0]))
        if len(rows):
            found = within(states.of(which), start[which], arrival[which], self._times[rows])
            for seen, part in zip(self.seen, found, strict=True):
                seen[rows, boxes[which]] = part
        self.path[:, boxes] = np.maximum(self.path[:, boxes], path)
        if self._effort.give_up:
            self.alive[boxes] &= ~(self.path[self._effort.give_up - 1, boxes] > self._effort.level).any(axis=1)

    def _move(self, boxes: Array, to: Enclosure) -> None:
        """Boxes whose errors have grown useless end here."""
        if not len(boxes):
            return
        polynomials, held = self.now
        width = max(held.shape[2] * (len(boxes) < len(held)), to.generators.shape[2])
        generators = np.zeros((*held.shape[:2], width))
        generators[..., : held.shape[2]] = held[..., :width]
        polynomials[boxes], generators[boxes] = to.polynomials, 0.0
        generators[boxes, :, : to.generators.shape[2]] = to.generators
        self.now = Enclosure(polynomials, generators)
        self._peaks[boxes] = peaks = np.maximum(self._peaks[boxes], abs(to.polynomials[..., 0]))
        self.curvature[boxes] += (abs(to.polynomials) / peaks[..., None]).sum(axis=1)
        self.alive[boxes] &= (to.error < self._effort.ceiling * peaks).all(axis=1)
