"""What the legs that are taken say of the outputs and the constraints.

A staggered leg passes a time that is asked for at a different place for each point. A copy of its piece is made level
and follows the same equations, whatever the guards say: its *shadow*. That holds for the points that are on the leg at
the time, and so does the hull of the leg.
"""

import numpy as np

from odebound.engines.interface import Array
from odebound.graph.node import as_node
from odebound.methods.taylor.hybrid.legs import Landing, Task
from odebound.methods.taylor.hybrid.moves import Move, Moves, settled_time
from odebound.methods.taylor.hybrid.pieces import TIME, Piece, condition
from odebound.methods.taylor.hybrid.records import Records
from odebound.methods.taylor.hybrid.regimes import Nodes
from odebound.methods.taylor.hybrid.setting import Setting

_STIFF = 8.0  # steps within the spread of a piece's times, from which its shadows are made with more care


class Logbook:
    def __init__(self, setting: Setting, moves: Moves, keep_models: bool):
        self._setting, self._moves, self._flow, self._times = setting, moves, setting.flow, setting.calendar.times
        self.records = Records(setting.flow.ring, len(self._times), len(setting.flow.outputs), keep_models)
        self.path_upper = np.full(len(setting.flow.watched), -np.inf)
        self._resting, self._estimating = (as_node(0.0),) * len(setting.rules.states), not keep_models

    def _watched(self, move: Move) -> Piece:
        self._setting.curvature += move.landing.curvature
        if not len(self.path_upper):
            return move.end
        self.path_upper = np.maximum(self.path_upper, move.landing.path[:, 0])
        return move.end._replace(path_lower=np.fmax(move.start.path_lower, move.landing.path[:, 1]))

    def taken_level(self, move: Move, stop: float) -> Piece:
        """What is observed at the break `stop` comes after the instant there."""
        start, time = move.start, move.end.times[0]
        first, last = (
            self._times.searchsorted(start.times[0]),
            self._times.searchsorted(time, "left" if time == stop else "right"),
        )
        if first < last:
            self.records.add(int(first), *_rows(move.landing, range(first, last)), start.conditions, start.vague)
        return self._watched(move)

    def taken(self, move: Move) -> Task[Piece]:
        start, end, times = move.start, move.end, self._times
        first = int(times.searchsorted(start.times[0], "right" if start.level else "left"))
        last = int(times.searchsorted(end.times[1], "left" if end.level else "right"))
        last = min(last, int(times.searchsorted(self._moves.limit(start))))
        if first < last and self._flow.outputs and end.enclosure is not start.enclosure:
            yield from self._observe(move, first, last)
        return self._watched(move)

    def _observe(self, move: Move, first: int, last: int) -> Task[None]:
        """Some points must go backward to the early times, which may fail. The later times do not depend on that."""
        start, moves, times = move.start, self._moves, self._times
        spread = start.times[1] - start.times[0]
        stiff, settled = move.steps_in(spread) > _STIFF, settled_time(start) + spread
        early, near = (int(np.clip(times.searchsorted(time), first, last)) for time in (start.times[1], settled))
        parts, near = [], near if stiff else early
        for rows in (x for x in (range(first, early), range(early, near), range(near, last)) if x):
            level, time = start, float(min(times[rows[0]], settled))
            if stiff and rows[0] >= early:  # a fast transient dies out before the points go on for different times
                level = (yield from moves.for_duration(start, min(spread, time - start.times[1]), None)).end
            level = level if level.level else (yield from moves.to_time(level, time, None)).end
            ranges, models = yield from self._followed(level, start.regime.rates, rows)
            if rows[0] < near or move.end.times[0] < times[rows[-1]] or np.isnan(ranges[..., :2]).any():
                bounds = yield from self._swept(move, rows, short=rows[-1] < min(near, last - 1))
                ranges[..., 0], ranges[..., 1] = (
                    np.fmax(ranges[..., 0], bounds[..., 0]),
                    np.fmin(ranges[..., 1], bounds[..., 1]),
                )
            parts.append((ranges, models))
        ranges, models = (np.concatenate(part) for part in zip(*parts, strict=True))
        limits = [(piece, sign) for piece, sign in ((start, -1), (move.end, 1)) if not piece.level]
        present = [condition(piece.enclosure.model(TIME), sign, times[first:last]) for piece, sign in limits]
        self.records.add(first, ranges, models, [*start.conditions, *present], start.vague)
        for piece, _ in limits if self._estimating and not (start.vague or start.conditions) else ():
            yield from self._estimate(piece, first, last)

    def _swept(self, move: Move, rows: range, short: bool) -> Task[Array]:
        """The outputs' ranges on the hull of the leg, or of as much of it as the times need."""
        moves, start, hull = self._moves, move.start, move.landing.hull
        if short:
            part = yield from moves.for_duration(
                start, np.nextafter(self._times[rows[-1]] - start.times[0], np.inf), None
            )
            hull = part.landing.hull if part.arrived else hull
        swept = moves.levelled(start._replace(enclosure=moves.within(hull)), self._times[rows[0]])
        return (yield from self._followed(swept, self._resting, rows))[0]

    def _estimate(self, piece: Piece, first: int, last: int) -> Task[None]:
        """An extreme often lies where a point is just at its jump, and neither samples nor shadows find that."""
        times = self._times
        rows = range(*np.clip(times.searchsorted(piece.times), first, last))
        if rows:
            _, models = yield from self._followed(self._moves.levelled(piece, times[rows[0]]), self._resting, rows)
            time = piece.enclosure.model(TIME)
            self.records.reach(rows[0], models, [condition(time, sign, times[rows]) for sign in (-1, 1)])

    def _followed(self, piece: Piece, rates: Nodes, rows: range) -> Task[tuple[Array, Array]]:
        """The ranges and the models of the outputs at some times; NaN unless the piece is level."""
        if not piece.level:
            shape = len(rows), len(self._flow.outputs)
            return np.full((*shape, 4), np.nan), np.full((*shape, self._flow.ring.size + 1), np.nan)
        landing = yield from self._moves.unguarded(piece, rates, float(self._times[rows[-1]]))
        self._setting.curvature += np.nan_to_num(landing.curvature) * (rates is not self._resting)
        return _rows(landing, rows)


def _rows(landing: Landing, rows: range) -> tuple[Array, Array]:
    kept = slice(rows[0] - landing.first_row, rows[-1] + 1 - landing.first_row)
    return landing.ranges[kept], landing.models[kept]
