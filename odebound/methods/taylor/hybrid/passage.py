"""One box from the start to the end: which piece goes next, and how far."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from odebound import deadline
from odebound.arithmetic.smoothness import variables_of
from odebound.methods.taylor.hybrid.encounters import Encounters, is_empty
from odebound.methods.taylor.hybrid.instants import MOST_PIECES, Instants
from odebound.methods.taylor.hybrid.legs import Task
from odebound.methods.taylor.hybrid.moves import Move, Moves
from odebound.methods.taylor.hybrid.pieces import Piece, Stop
from odebound.methods.taylor.hybrid.records import Records
from odebound.methods.taylor.hybrid.regimes import Guard, Kind
from odebound.methods.taylor.hybrid.setting import Setting
from odebound.methods.taylor.hybrid.surfaces import NARROW
from odebound.methods.taylor.integrator import Effort
from odebound.methods.taylor.stepping import EARLY_STEPS
from odebound.models.crossings import Switch

_FEW_PIECES = 8  # beyond these, pieces are merged however far apart they are
_LOOKS = 16  # over the span, at whether pieces have come together
_EARLY_TURNS, _TURNS = 400, 5e4  # that a box may take at once, and further ones over the whole span
_APPROACHES = 4  # to a guard that it cannot land on, each with shorter steps
_SETTLING = 2.0  # times the spread of a crossing's time, before the piece is level again
_AFTER_DOUBTS = 16.0  # steps were shortened by about this to approach a guard


class Passage:
    def __init__(self, setting: Setting, records: Records, effort: Effort):
        self._setting, self._calendar, self._effort = setting, setting.calendar, effort
        self.moves, self._instants = Moves(setting, records), Instants(setting)
        self._encounters = Encounters(setting, self.moves, self._instants)
        # Between them, these three hold every point at all times: the piece in hand, and those that wait or are done.
        self.current: Piece | None = None
        self.waiting: list[Piece] = []
        self.done: list[Piece] = []
        self.stop: Stop | None = Stop()
        self.observed = False  # whether the piece in hand has been observed at its time

    def run(self) -> Task[None]:
        calendar, turns = self._calendar, 0
        try:
            self.waiting = yield from self._instants.first()
            while self.waiting:
                deadline.check()
                self._merge()
                piece = min(self.waiting, key=lambda x: (x.level, x.times[0], x.stretch))
                self.waiting = [other for other in self.waiting if other is not piece]
                self.current, self.observed, turns = piece, False, turns + 1
                if len(self.waiting) > MOST_PIECES:
                    raise self._setting.stop(piece, "too many sequences of jumps are possible", NARROW)
                progress = (piece.times[0] - calendar.breaks[0]) / (calendar.span or 1.0)
                if turns > _EARLY_TURNS + _TURNS * progress + 4 * _FEW_PIECES * piece.stretch:
                    raise self._instants.piled(piece)
                self.waiting += yield from self._advanced(piece)
            self.current = None
            self.stop = None if self.done else Stop()
        except Stop as stop:
            self.stop = stop

    def _merge(self) -> None:
        while len(level := [piece for piece in self.waiting if piece.level]) > 1:
            distance, a, b = min(((a.distance(b), a, b) for a, b in combinations(level, 2)), key=lambda x: x[0])
            if not (distance <= 1 or (len(self.waiting) > _FEW_PIECES and distance < np.inf)):
                return
            self.waiting = [*(piece for piece in self.waiting if piece is not a and piece is not b), a.merged(b)]

    def _advanced(self, piece: Piece) -> Task[list[Piece]]:
        """Take a piece to its next instant, or as far as is useful beside the others."""
        for approach in range(_APPROACHES + 1):
            move, at_break = yield from (self._onward(piece) if piece.level else self._levelling(piece))
            self.current, self.observed = (piece := move.end), move.end.level and move.start.level and not at_break
            effort, paths = self._effort, (self.moves.path_upper, piece.path_lower)
            if effort.give_up and np.any(paths[effort.give_up - 1] > effort.level):
                raise Stop
            if move.arrived:
                return (yield from self._arrived(move, at_break))
            if not move.blocked:
                if move.start.level:
                    raise Stop(exhausted=move.landing.steps >= EARLY_STEPS * effort.steps - 1)
                return (yield from self._encounters.lingered(piece, []))
            if any(guard.key in piece.rising for guard in move.blocked):
                return [replace(piece, rising={})]
            if (other := (yield from self._recertified(piece, move.blocked))) is not None:
                return [other]
            if is_empty(readings := (yield from self._encounters.read(piece))):
                return []
            pairs = [(guard, *readings[guard.key]) for guard in move.blocked]
            waits = {k: value.lower / -slope.lower for k, (_, value, slope) in enumerate(pairs) if slope.upper < 0}
            if len(waits) == len(pairs):
                guard = move.blocked[min(waits, key=waits.__getitem__)]
                found = yield from self._encounters.crossed(piece, guard, readings)
                return [replace(x, step=max(x.step, _AFTER_DOUBTS * piece.step)) for x in found]
            if approach == _APPROACHES or not all(value.lower > 0 for _, value, _ in pairs):
                break
        return (yield from self._encounters.grazed(piece, move.blocked, readings))

    def _onward(self, piece: Piece) -> Task[tuple[Move, bool]]:
        """Also says whether it has come to a break at which something may happen."""
        calendar, regime, time = self._calendar, piece.regime, piece.times[0]
        if piece.stretch == calendar.last:
            return (yield from self.moves.onward(piece, time, time)), False
        held = not self._setting.rules.held.isdisjoint(variables_of(*piece.rising.values()))
        stop = calendar.breaks[piece.stretch + 1 if regime.reads_held or held else calendar.next_stop(piece.stretch)]
        later = [other.times[0] for other in self.waiting if other.times[0] > time]
        limits = [stop, *later, *[time + calendar.span / _LOOKS] * bool(self.waiting)]
        if self._blurred(piece):
            limits.append(time + max(piece.blur, 1e-13 * (abs(time) + calendar.span)))
        until = float(min(limits))
        move = yield from self.moves.onward(piece, until, np.nextafter(stop, -np.inf))
        return move, move.arrived and until == stop

    def _levelling(self, piece: Piece) -> Task[tuple[Move, bool]]:
        """Far enough for a fast transient to be smooth in the ranges, but not past a time that is asked for."""
        calendar, (earliest, latest) = self._calendar, piece.times
        limit, asked = calendar.breaks[piece.stretch + 1], calendar.times[np.searchsorted(calendar.times, latest)]
        time = float(min(limit, asked, latest + _SETTLING * (latest - earliest)))
        move = yield from self.moves.to_time(piece, time, piece.regime.guards)
        if not (move.arrived or move.blocked):
            return move._replace(end=piece), False
        end = yield from self.moves.taken(move)
        return move._replace(end=end if move.landing.reached > 0 else piece), move.arrived and time == limit

    @staticmethod
    def _blurred(piece: Piece) -> list[Switch]:
        return [switch for switch in piece.regime.loose if piece.regime.cells[switch].kind is Kind.BLURRED]

    def _arrived(self, move: Move, at_break: bool) -> Task[list[Piece]]:
        piece, instants = move.end, self._instants
        if move.start.level and move.start.stretch == self._calendar.last:
            self.done.append(piece)
            return []
        moment, clear = instants.moment(piece), {}
        if blurred := self._blurred(piece):
            found = yield from instants.surfaces.operands(moment, {x: piece.regime.operand(x) for x in blurred})
            clear = instants.surfaces.certain(found)
            for reading in found.values():
                self._setting.doubt(reading)
            moment = replace(
                moment, piece=replace(piece, blur=2 * max(piece.blur, piece.times[0] - move.start.times[1]))
            )
        if not (at_break or clear):
            return [moment.piece]
        outcomes = yield from instants.passed(moment.with_cells(clear), [self.moves.known_time] if at_break else [])
        return [outcome.piece for outcome in outcomes]

    def _recertified(self, piece: Piece, blocked: list[Guard]) -> Task[Piece | None]:
        """The piece without a guard that has stopped it, if other cells can vouch for the same rates and conditions."""
        regime, surfaces = piece.regime, self._instants.surfaces
        cells = {switch.cell for switch in self._setting.rules.crossings.switches}
        others = {x: regime.operand(x) for x in self._setting.rules.crossings.switches if x not in regime.cells}
        others = {switch: operand for switch, operand in others.items() if cells.isdisjoint(variables_of(operand))}
        doubtful = [guard.switch for guard in blocked if guard.switch]
        forgotten = regime.but(dict.fromkeys(doubtful))
        if not others.keys() & set(forgotten.unread):
            return None
        certain = surfaces.certain((yield from surfaces.operands(self._instants.moment(piece), others)))
        found = regime.but(certain).needed(doubtful)
        if all(switch in found.cells for switch in doubtful):
            return None
        return replace(piece, regime=found, rising={}, step=_AFTER_DOUBTS * piece.step)
