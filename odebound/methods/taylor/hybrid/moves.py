"""The legs of one box's pieces, with the outputs and the constraints that each leg passes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from odebound.graph.node import Node, as_node
from odebound.methods.taylor.hybrid.legs import Landing, Leg, Task
from odebound.methods.taylor.hybrid.pieces import TIME, Enclosure, Piece, condition
from odebound.methods.taylor.hybrid.records import Records
from odebound.methods.taylor.hybrid.regimes import Guard, Numbers
from odebound.methods.taylor.hybrid.setting import Setting

_FALLING = as_node(-1.0)


class Move(NamedTuple):
    """A leg that was tried. It counts for the outputs and the constraints only once it is taken."""

    start: Piece
    end: Piece
    landing: Landing
    arrived: bool
    blocked: list[Guard]


class Moves:
    def __init__(self, setting: Setting, records: Records):
        self._setting, self._records, self._kernels, self._calendar = (
            setting,
            records,
            setting.kernels,
            setting.calendar,
        )
        self._flow, self._rules, self._count = setting.flow, setting.rules, len(setting.rules.states)
        self._limit, self._target, self._duration = (
            self._rules.symbol(name) for name in ("limit", "target", "duration")
        )
        self.known_time = Guard(self._limit - self._kernels.elapsed, _FALLING)
        self.path_upper = np.full(len(self._flow.watched), -np.inf)

    def guards(self, piece: Piece) -> list[Guard]:
        return [*piece.regime.guards, self.known_time]

    def numbers(self, piece: Piece) -> Numbers:
        calendar = self._calendar
        return piece.regime.numbers | {self._limit: float(calendar.breaks[min(piece.stretch + 1, calendar.last)])}

    def _watched(self, piece: Piece, guards: Sequence[Guard]) -> list[Node]:
        """A guard whose speed is known not to be negative is kept by keeping that so."""
        pairs = [
            (x.slope, self._rules.derivative(x.slope, piece.regime.rates))
            if x.key in piece.rising and x.slope is not None
            else (x.value, x.slope)
            for x in guards
        ]
        return [_FALLING if node is None else node for pair in pairs for node in pair]

    def onward(self, piece: Piece, until: float, observed: float) -> Task[Move]:
        """A level piece, in the model's own time. It is taken at once, with the outputs up to the time `observed`."""
        regime, calendar = piece.regime, self._calendar
        (outputs, read), (residuals, watched) = regime.fixed(self._flow.outputs), regime.fixed(self._flow.residuals)
        kernel = self._kernels.level(regime.rates, outputs, residuals, self._watched(piece, regime.guards))
        numbers, start = regime.numbers | read | watched, piece.times[0]
        landing = yield Leg(kernel, piece.enclosure, numbers, piece.stretch, start, until, piece.step, True)
        time = landing.reached
        first, last = (
            np.searchsorted(calendar.times, start),
            np.searchsorted(calendar.times, min(time, observed), "right"),
        )
        rows = slice(first - landing.first_row, last - landing.first_row)
        if first < last:
            self._records.add(int(first), landing.ranges[rows], landing.models[rows], piece.conditions, piece.vague)
        end = replace(
            piece,
            enclosure=landing.enclosure.at(time, self._count),
            times=(time, time),
            step=landing.step,
            stretch=max(piece.stretch, calendar.stretch_of(min(time, observed))),
            path_lower=self._watch(piece, landing),
        )
        return Move(piece, end, landing, time == until, [regime.guards[k] for k in landing.blocked])

    def _watch(self, piece: Piece, landing: Landing) -> np.ndarray:
        self._setting.curvature += landing.curvature
        self.path_upper = np.maximum(self.path_upper, landing.path[:, 0])
        return np.asarray(np.fmax(piece.path_lower, landing.path[:, 1]))

    def _aimed(
        self, piece: Piece, value: Node, slope: Node, numbers: Numbers, guards: Sequence[Guard] | None
    ) -> Task[Move]:
        """With `guards`, even none, the constraints are watched too."""
        regime = piece.regime
        residuals, read = regime.fixed(() if guards is None else self._flow.residuals)
        kernel = self._kernels.aimed(regime.rates, value, slope, residuals, self._watched(piece, guards or ()))
        numbers = self.numbers(piece) | read | numbers
        landing = yield Leg(kernel, piece.enclosure, numbers, piece.stretch, until=1.0)
        times = max(landing.last[TIME, 0], piece.times[0]), min(landing.last[TIME, 1], numbers[self._limit])
        end = replace(piece, enclosure=landing.enclosure, times=times, level=False)
        return Move(piece, end, landing, landing.reached == 1, [(guards or ())[k] for k in landing.blocked])

    def to_guard(self, piece: Piece, guard: Guard, guards: Sequence[Guard]) -> Task[Move]:
        """The guard's slope must be negative at the start."""
        if guard.switch is None:
            return (yield from self.to_time(piece, self.numbers(piece)[self._limit], guards))
        assert guard.slope is not None
        return (yield from self._aimed(piece, guard.value, guard.slope, {}, guards))

    def to_time(self, piece: Piece, time: float, guards: Sequence[Guard] | None) -> Task[Move]:
        move = yield from self._aimed(
            piece, self._target - self._kernels.elapsed, _FALLING, {self._target: time}, guards
        )
        return move._replace(end=self.levelled(move.end, time)) if move.arrived else move

    def levelled(self, piece: Piece, time: float) -> Piece:
        return replace(piece, enclosure=piece.enclosure.at(time, self._count), times=(time, time), level=True)

    def for_duration(self, piece: Piece, duration: float, guards: Sequence[Guard] | None) -> Task[Move]:
        return (yield from self._aimed(piece, self._duration, _FALLING, {self._duration: duration}, guards))

    def anywhere(self, piece: Piece, duration: float) -> Task[Piece | None]:
        """Where the points are after any time up to the duration. That time is an error, and keeps its direction."""
        value = self._duration * (0.5 + 0.5 * self._rules.symbol("share", noise=True))
        move = yield from self._aimed(piece, value, _FALLING, {self._duration: duration}, None)
        if move.arrived:
            return move.end
        move = yield from self.for_duration(piece, duration, None)
        return (
            replace(move.end, enclosure=self.hull(move), times=(piece.times[0], move.end.times[1]))
            if move.arrived
            else None
        )

    def hull(self, move: Move) -> Enclosure:
        return Enclosure.of_ranges(move.landing.hull[:, 0], move.landing.hull[:, 1], self._flow.ring.size)

    def taken(self, move: Move) -> Task[Piece]:
        """Record a leg whose points are at different times."""
        start, end, calendar = move.start, move.end, self._calendar
        first = int(np.searchsorted(calendar.times, start.times[0], "right" if start.level else "left"))
        last = int(np.searchsorted(calendar.times, end.times[1], "left" if end.level else "right"))
        last = min(last, int(np.searchsorted(calendar.times, calendar.breaks[start.stretch + 1])))
        if first < last and self._flow.outputs and move.landing.reached > 0:
            yield from self._observe(move, first, last)
        return replace(end, path_lower=self._watch(start, move.landing))

    def _observe(self, move: Move, first: int, last: int) -> Task[None]:
        """The leg's equations, followed to each time, hold for the points that are then on the leg. So does its hull."""
        start, times = move.start, self._calendar.times[first:last]
        (outputs, read), regime, size = start.regime.fixed(self._flow.outputs), start.regime, self._flow.ring.size

        def observed(piece: Piece, rates: tuple[Node, ...]) -> Task[tuple[np.ndarray, np.ndarray]]:
            kernel, numbers = self._kernels.level(rates, outputs), regime.numbers | read
            landing = yield Leg(
                kernel, piece.enclosure, numbers, start.stretch, piece.times[0], times[-1], 16 * piece.step
            )
            rows = slice(first - landing.first_row, last - landing.first_row)
            return landing.ranges[rows], landing.models[rows]

        swept = self.levelled(replace(start, enclosure=self.hull(move)), times[0])
        hull, _ = yield from observed(swept, (as_node(0.0),) * self._count)
        level = start if start.level else (yield from self.to_time(start, times[0], None)).end
        ranges, models = np.full(hull.shape, np.nan), np.full((*hull.shape[:2], size + 1), np.nan)
        if level.level:
            ranges, models = yield from observed(level, regime.rates)
        ranges = ranges.copy()
        ranges[..., 0], ranges[..., 1] = np.fmax(ranges[..., 0], hull[..., 0]), np.fmin(ranges[..., 1], hull[..., 1])
        limits = [
            (piece.enclosure.model(TIME), sign) for piece, sign in ((start, -1), (move.end, 1)) if not piece.level
        ]
        present = [np.array([condition(model, sign, time) for time in times]) for model, sign in limits]
        self._records.add(first, ranges, models, [*start.conditions, *present], start.vague)
