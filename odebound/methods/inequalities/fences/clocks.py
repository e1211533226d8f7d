"""Fences in a time that runs with the process itself.

In an epidemic or a batch culture, the solutions of a box take nearly the same path at very different times. Fences at
equal times pair the early ones with the late ones, and fail. At equal u (see `warping.py`) the solutions are close.
Once the bounds of the speed g part, as when the process dies down, ordinary fences take over. The bound at a time is
the hull over every u, and every time after that turn, at which a solution may then be.
"""

from functools import reduce
from itertools import islice
from typing import Literal

import numpy as np

from odebound.arithmetic.extended import Extended, enclosed
from odebound.engines.interface import Array
from odebound.graph.evaluate import evaluate_all, ordered
from odebound.graph.node import Node
from odebound.graph.scalar import any_of
from odebound.methods.inequalities.fences.scaling import Scaling
from odebound.methods.inequalities.fences.solver import Effort, Fences
from odebound.methods.inequalities.fences.warping import Warp, warps
from odebound.models.limits import ranges_of_inputs
from odebound.solvers.ends import intersected, spread_points

_MOST_CLOCKS = 2
_LEAD = 2e-3  # of the span: where g starts at zero, ordinary fences go first
_GROWTH, _MOST_POINTS, _LATER_POINTS = 1.07, 200, 48  # of the mesh in u, and of that in time after the turn
_PARTED = 1.3  # the early turn comes when the ratio of the bounds of g has grown by this
_SLOWED = 0.98  # and the part of its peak to which g must have fallen
_TRIES, _EARNED = 100, 16  # steps shrink without limit where g may vanish, and the clock is of no use by then


def clocks(fences: Fences, scaled: bool = True) -> list["Clock"]:
    """Those that the rates suggest, if they do not depend on the time."""
    model, phases = fences.model, fences.model.phases
    if len(phases.starts) > 1 or phases.jumps or phases.tables or model.time in set(ordered(phases.rates)):
        return []
    found = (
        Clock(fences, warp, scaled)
        for warp in islice(warps(fences.equations, ranges_of_inputs(model), 2 * np.ptp(model.span)), _MOST_CLOCKS)
    )
    return [clock for clock in found if len(clock.mesh)]


class Clock:
    def __init__(self, fences: Fences, warp: Warp, scaled: bool):
        self._fences, self._warp, self._model = fences, warp, fences.model
        self.scaling = Scaling.led_by(self._model, warp.speed) if scaled else Scaling(self._model)
        simulator, (start, end) = fences.workspace.simulator, self._model.span
        points, times = spread_points(*simulator.box, 4 if simulator.stiff else 32), np.linspace(start, end, 201)
        with np.errstate(all="ignore"):
            speeds, *sums = simulator.values(
                [warp.speed, *warp.sums], points, times, simulator(points, times, 1e-6).states
            )
            self.mesh = _mesh(times, speeds)
        self._lead = 0.0 if speeds[0].min() > 0 else _LEAD * (end - start)
        if len(self.mesh):
            sizes = [*(abs(x).max() for x in sums), end - start]
            self._runner = fences.runner(warp.equations, np.array(sizes))

    def _given(self, boxes: Array, states: Array) -> dict[Node, Extended]:
        """For states [end, ..., state, box]."""
        model = self._model
        given = {x: Extended.of(*states[..., k, :]) for k, x in enumerate(model.states)}
        given |= {x: Extended.of(*boxes[:, k]) for k, x in enumerate(self._fences.ranged)}
        return given | model.phases.held_at(model.span[0], given)

    def _turns(self, boxes: Array, path: Array) -> Array:
        """An early and a late point of the mesh, [turn, box]. Until then g > 0, and the rates are defined."""
        given, entries = self._given(boxes, path), self._model.phases.restrictions
        speed, *cofactors = enclosed([self._warp.speed, *self._warp.cofactors], given)
        values = evaluate_all([x for entry in entries for x in entry.needs], given, Extended.lift)
        failing = any_of(entry.may_fail(values) for entry in entries) | np.isnan(path).any(axis=(0, 2))
        positive = reduce(np.logical_and, (x.lower > 0 for x in cofactors), speed.lower[:1] > 0)
        sound = np.logical_and.accumulate(positive & ~failing, axis=0)
        ratios, points = np.where(sound, speed.upper / speed.lower, np.inf), np.arange(1, len(self.mesh))[:, None]
        close = np.isfinite(ratios) & (ratios <= _PARTED * ratios.min(axis=0))
        # Ordinary fences would let a process that still speeds up run away.
        speeding = speed.upper >= _SLOWED * np.fmax.accumulate(speed.upper)
        return np.array([np.where(x, points, 0).max(axis=0) for x in (sound & (close | speeding), sound)])

    @np.errstate(all="ignore")
    def __call__(self, lower: Array, upper: Array, windows: Array, effort: Effort) -> tuple[Array, Array]:
        """Bounds [end, window, state, box] during windows [window, (start, end)], and the tries that they took.

        The boxes are in the coordinates of `scaling`. One that holds no point of the model's box has empty bounds.
        """
        ends, fastest = self.scaling.at_least_pace(lower, upper)
        found, tries = np.empty((2, len(windows), len(self._model.states), len(fastest))), np.zeros(len(fastest))
        found[0], found[1], start = np.inf, -np.inf, self._model.span[0]
        if (real := fastest >= 1).any():
            passed = np.nextafter(windows - start, [-np.inf, np.inf])
            found[..., real], tries[real] = self._bounds(
                ends[0][:, real], ends[1][:, real], fastest[real], passed, effort
            )
        return found, tries

    def _bounds(
        self, lower: Array, upper: Array, fastest: Array, windows: Array, effort: Effort
    ) -> tuple[Array, Array]:
        """The windows count from the start. Each stands for the times up to `fastest` times its end."""
        fences, (start, end), every = self._fences, self._model.span, np.arange(lower.shape[1])
        boxes, initial, size = fences.boxes(lower, upper), fences.initial(lower, upper), len(self._model.states)
        agenda = fences.agenda(np.full(max(len(self.mesh), 2 * _LATER_POINTS), start))
        lead = fences.lean(np.unique([0.0, self._lead]), agenda, boxes, initial, effort)
        initial, opens_early = lead.at[:, -1], windows[:, 0] <= self._lead
        sums = [[[x.lower], [x.upper]] for x in enclosed(self._warp.sums, self._given(boxes, initial))]
        initial = np.concatenate([initial, *sums, np.full((2, 1, len(every)), self._lead)], axis=1)
        path = self._runner(self.mesh, agenda, boxes, initial, effort._replace(tries=_TRIES, earned=_EARNED))
        early, late = path.at[0, :, -1], np.where(path.at[1, :, -1] < end - start, path.at[1, :, -1], np.inf)
        early, late = np.fmax.accumulate(early), np.maximum.accumulate(late)  # as the true times of passing increase
        first = _counts(late[1:], windows[:, 0], "right")
        last = _counts(np.nextafter(early[:-1] / fastest, -np.inf), windows[:, 1], "left")
        closing = np.nextafter(windows[:, 1:] * fastest, np.inf)
        elapsed = 1.001 * (end - start) * self.scaling.fastest * np.linspace(0, 1, _LATER_POINTS + 1) ** 2
        found, tries = np.full((2, len(windows), size, len(every)), np.nan), path.tries
        for turn in self._turns(boxes, path.before[:, 1:]):
            states = np.moveaxis(path.at[:, turn, :size, every], 0, -1)
            least = np.nextafter(windows[:, :1] - late[turn, every], -np.inf)
            most = np.nextafter(closing - early[turn, every], np.inf)
            rows = np.searchsorted(elapsed[1:], least), np.searchsorted(elapsed[:-1], most, side="right")
            needed = elapsed[: max(rows[1].max(), 1) + 1]
            rest = fences.lean(needed, agenda, boxes, states, effort._replace(tries=4 * _TRIES, earned=2 * _EARNED))
            a, b = _hulls(path.before[:, 1:, :size], first, np.minimum(last, turn)), _hulls(rest.before[:, 1:], *rows)
            hull = np.array([np.minimum(a[0], b[0]), np.maximum(a[1], b[1])])
            hull[0, opens_early] = np.minimum(hull[0, opens_early], lead.before[0, -1])
            hull[1, opens_early] = np.maximum(hull[1, opens_early], lead.before[1, -1])
            found, tries = intersected(found, hull), tries + rest.tries
        return found, tries


def _mesh(times: Array, speeds: Array) -> Array:
    """Even at first and then geometric, over the values that u takes on samples. Empty if g is not positive there."""
    passed = np.cumsum(0.5 * (speeds[1:] + speeds[:-1]) * np.diff(times)[:, None], axis=0)
    if not (np.isfinite(passed).all() and speeds[1].min() > 0 and (first := passed[0].max()) > 0):
        return np.empty(0)
    reach = np.log1p(1.2 * passed.max() / first)
    return np.asarray(first * np.expm1(np.linspace(0, reach, 2 + int(min(reach / np.log(_GROWTH), _MOST_POINTS)))))


def _counts(values: Array, times: Array, side: Literal["left", "right"]) -> Array:
    """[time, box]: how many of the values [row, box] lie before each time; with "left", also those at it."""
    order, count = np.argsort(times), values.shape[1]
    places = np.searchsorted(times[order], values, side) * count + np.arange(count)
    found = np.bincount(places.ravel(), minlength=(len(times) + 1) * count).reshape(-1, count).cumsum(axis=0)
    return np.asarray(found[np.argsort(order)])


def _hulls(bounds: Array, first: Array, last: Array) -> Array:
    """Of bounds [end, row, state, box], over the rows from `first` up to, and without, `last`: both [window, box]."""
    _, rows, states, count = bounds.shape
    flat = np.concatenate([bounds[0], -bounds[1]], axis=1).transpose(2, 0, 1).reshape(count * rows, 2 * states)
    pairs = np.stack([np.minimum(first, last).T, last.T], axis=2) + rows * np.arange(count)[:, None, None]
    found = np.minimum.reduceat(np.vstack([flat, flat[:1]]), pairs.ravel())[::2].reshape(count, len(first), -1)
    found = np.where((first < last)[:, None], found.transpose(1, 2, 0), np.inf)
    return np.array([found[:, :states], -found[:, states:]])
