"""The legs of one box's pieces, with the outputs and the constraints that each leg passes."""

from odebound.engines.interface import Array
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from odebound.graph.node import Node, as_node
from odebound.methods.taylor.hybrid.legs import Landing, Leg, Task
from odebound.methods.taylor.hybrid.pieces import TIME, Enclosure, Piece, condition
from odebound.methods.taylor.hybrid.records import Records
from odebound.methods.taylor.hybrid.regimes import Guard, Nodes, Numbers
from odebound.methods.taylor.hybrid.setting import Setting

RUN_UP = 2.0  # times the spread of its points' times, at which a leg to a common time or surface should start
_FALLING = as_node(-1.0)


class Move(NamedTuple):
    """A leg that was tried. It counts for the outputs and the constraints only once it is taken."""

    start: Piece
    end: Piece
    landing: Landing
    arrived: bool
    blocked: list[Guard]


def settled_time(piece: Piece) -> float:
    """When to make a piece level: late enough that its points go on for similar lengths of time."""
    earliest, latest = piece.times
    return latest + RUN_UP * (latest - earliest)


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

    def onward(self, piece: Piece, until: float, observed: float, record: bool = True) -> Task[Move]:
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
        if first < last and record:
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

    def _watch(self, piece: Piece, landing: Landing) -> Array:
        self._setting.curvature += landing.curvature
        self.path_upper = np.maximum(self.path_upper, landing.path[:, 0])
        return np.asarray(np.fmax(piece.path_lower, landing.path[:, 1]))

    def _aimed(
        self, piece: Piece, value: Node, slope: Node, numbers: Numbers, guards: Sequence[Guard] | None, step: float = 1.0
    ) -> Task[Move]:
        """With `guards`, even none, the constraints are watched too."""
        regime = piece.regime
        residuals, read = regime.fixed(() if guards is None else self._flow.residuals)
        kernel = self._kernels.aimed(regime.rates, value, slope, residuals, self._watched(piece, guards or ()))
        numbers = self.numbers(piece) | read | numbers
        landing = yield Leg(kernel, piece.enclosure, numbers, piece.stretch, 0.0, 1.0, min(step, 1.0), step < 1)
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

    def drifted(self, piece: Piece, duration: float) -> Task[Move]:
        """All points go on for the same time. Their difference in time then feeds no error into the states."""
        numbers, step = {self._duration: duration}, min(piece.step / duration, 0.5)
        move = yield from self._aimed(piece, self._duration, _FALLING, numbers, piece.regime.guards, step)
        return move._replace(end=replace(move.end, step=move.landing.step * duration))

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
        """The leg's equations, followed to each time, hold for the points that are then on the leg. So does its hull.

        Some points must go backward to the early times, which may fail. The later times do not depend on that.
        """
        start, times = move.start, self._calendar.times
        middle = int(np.clip(np.searchsorted(times, start.times[1]), first, last))
        parts = []
        for rows in (rows for rows in (range(first, middle), range(middle, last)) if rows):
            time = float(min(times[rows[0]], settled_time(start)))
            level = start if start.level else (yield from self.to_time(start, time, None)).end
            parts.append((yield from self._followed(level, start.regime.rates, rows)))
        ranges, models = (np.concatenate(part) for part in zip(*parts, strict=True))
        if first < middle or move.end.times[0] < times[last - 1] or np.isnan(ranges[..., :2]).any():
            swept = self.levelled(replace(start, enclosure=self.hull(move)), times[first])
            hull, _ = yield from self._followed(swept, (as_node(0.0),) * self._count, range(first, last))
            ranges[..., 0], ranges[..., 1] = np.fmax(ranges[..., 0], hull[..., 0]), np.fmin(ranges[..., 1], hull[..., 1])
        limits = [(x.enclosure.model(TIME), sign) for x, sign in ((start, -1), (move.end, 1)) if not x.level]
        present = [condition(model, sign, times[first:last]) for model, sign in limits]
        self._records.add(first, ranges, models, [*start.conditions, *present], start.vague)

    def _followed(self, piece: Piece, rates: Nodes, rows: range) -> Task[tuple[Array, Array]]:
        """The ranges and the models of the outputs at some times, whatever the guards say. NaN unless it is level."""
        outputs, read = piece.regime.fixed(self._flow.outputs)
        if not piece.level:
            return tuple(np.full((len(rows), len(outputs), x), np.nan) for x in (4, self._flow.ring.size + 1))  # type: ignore[return-value]
        span = piece.times[0], float(self._calendar.times[rows[-1]])
        kernel, step = self._kernels.level(rates, outputs), max(piece.step, (span[1] - span[0]) / 16)
        landing = yield Leg(kernel, piece.enclosure, piece.regime.numbers | read, piece.stretch, *span, step)
        self._setting.curvature += np.nan_to_num(landing.curvature)
        kept = slice(rows[0] - landing.first_row, rows[-1] + 1 - landing.first_row)
        return landing.ranges[kept], landing.models[kept]
