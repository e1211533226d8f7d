"""One box from the start to the end: which piece goes next, and how far."""

from itertools import combinations

import numpy as np

from odebound import deadline
from odebound.arithmetic.smoothness import variables_of
from odebound.methods.taylor.hybrid.encounters import Encounters, Readings, is_empty, without
from odebound.methods.taylor.hybrid.instants import Instants
from odebound.methods.taylor.hybrid.legs import Task
from odebound.methods.taylor.hybrid.logbook import Logbook
from odebound.methods.taylor.hybrid.moves import RUN_UP, Move, Moves, settled_time
from odebound.methods.taylor.hybrid.pieces import Piece, Stop
from odebound.methods.taylor.hybrid.regimes import Guard, Regime
from odebound.methods.taylor.hybrid.setting import Setting
from odebound.methods.taylor.integrator import Effort
from odebound.methods.taylor.stepping import EARLY_STEPS

_FEW_PIECES = 8  # beyond these, pieces are merged however far apart they are
_LOOKS = 16  # how often over the span waiting pieces are checked for merging
_EARLY_TURNS, _TURNS = 400, 5e4  # that a box may take at once, and further ones over the whole span
_APPROACHES = 4  # to a guard that it cannot land on, each with shorter steps
_LONG_LANDING = 16.0  # steps; a landing that would take more starts from further back
_STEADY = 0.5  # but only if the guard's slope there is within this factor of the present one
_MOST_BACK = 0.8  # and by at most this part of the leg before it, whose start may hold a fast transient
_AFTER_DOUBTS = 16.0  # steps were shortened by about this to approach a guard


class Passage:
    def __init__(self, setting: Setting, effort: Effort, keep_models: bool):
        self._setting, self._calendar, self._effort = setting, setting.calendar, effort
        self._moves, self._instants = Moves(setting), Instants(setting)
        self.logbook = Logbook(setting, self._moves, keep_models)
        self._encounters = Encounters(setting, self._moves, self._instants, self.logbook)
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
                self._instants.limit_pieces(piece, len(self.waiting))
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
        encounters, landing = self._encounters, True
        for approach in range(_APPROACHES + 1):
            move, at_break = yield from (self._onward(piece) if piece.level else self._staggered(piece))
            readings: Readings = {}
            guard = other = landed = None
            if move.blocked and not any(x.key in piece.rising for x in move.blocked):
                if (other := (yield from self._recertified(move.end, move.blocked))) is None:
                    readings = yield from encounters.read(move.end)
                guard = _next_to_cross(move.blocked, readings) if landing and readings else None
            if guard and guard.switch and len(move.blocked) == 1:
                start = yield from self._run_up(move, guard, readings)
                landed = yield from self._moves.to_guard(start, guard, without(self._moves.guards(start), [guard]))
                if landed.arrived:
                    return (yield from self._crossed(move, landed, guard))
                landed = landed if start is move.end else None
            if not piece.level:
                move = move._replace(end=(yield from self.logbook.taken(move)))
            self.current, self.observed, piece = move.end, piece.level and not at_break, move.end
            effort, paths = self._effort, (self.logbook.path_upper, piece.path_lower)
            if effort.give_up and np.any(paths[effort.give_up - 1] > effort.level):
                raise Stop
            if move.arrived:
                return (yield from self._arrived(move, at_break))
            if not move.blocked:
                if piece.level or piece.times[1] < self._moves.limit(piece):
                    raise Stop(exhausted=move.landing.steps >= EARLY_STEPS * effort.steps - 1)
                return (yield from encounters.lingered(piece, [], piece.step))
            if not readings:
                return [piece._replace(regime=other or piece.regime, rising={}, step=_AFTER_DOUBTS * piece.step)]
            if is_empty(readings):
                return []
            if guard:
                found = yield from encounters.crossed(piece, guard, readings, landed and landed._replace(start=piece))
                if found is not None:
                    return [x._replace(step=max(x.step, _AFTER_DOUBTS * piece.step)) for x in found]
            landing = landing and not guard
            distant = all(2 * readings[x.key][0].lower > readings[x.key][0].upper for x in move.blocked)
            if approach == _APPROACHES or not distant:
                break
        return (yield from encounters.grazed(piece, move.blocked, readings))

    def _crossed(self, move: Move, landed: Move, guard: Guard) -> Task[list[Piece]]:
        """The usual case, in which one guard is met and no other is near. The two legs then share their shadows."""
        onset = move.end
        piece = yield from self.logbook.taken(landed._replace(start=onset) if move.start.level else move.then(landed))
        self.current, self.observed = (piece := piece._replace(step=_AFTER_DOUBTS * onset.step)), False
        return [outcome.piece for outcome in (yield from self._encounters.passed(piece, [guard]))]

    def _run_up(self, move: Move, guard: Guard, readings: Readings) -> Task[Piece]:
        """Where to land from. If that takes many steps, the model may be stiff, and it is better to start further back.

        The points then have legs of similar lengths, on which they all damp their errors.
        """
        start, onset, (value, slope) = move.start, move.end, readings[guard.key]
        duration, elapsed = value.upper / -slope.upper, onset.times[0] - start.times[0]
        if not (move.even and move.steps_in(duration) > _LONG_LANDING):
            return onset
        time = max(onset.times[0] - min(RUN_UP * duration, _MOST_BACK * elapsed), self._calendar.breaks[onset.stretch])
        if start.level:
            again = yield from self._moves.onward(start, float(time), np.inf)
        else:
            again = yield from self._moves.for_duration(start, float(time - start.times[0]), None)
        then = (yield from self._encounters.read(again.end))[guard.key][1]
        steady = slope.lower / _STEADY < then.lower and then.upper < _STEADY * slope.upper
        return again.end._replace(path_lower=onset.path_lower) if again.arrived and steady else onset

    def _onward(self, piece: Piece) -> Task[tuple[Move, bool]]:
        """A level leg, which is taken at once. Also says whether it has come to a break where something may happen."""
        calendar, regime, time = self._calendar, piece.regime, piece.times[0]
        until, stop = time, np.inf
        if piece.stretch < calendar.last:
            held = regime.reads_held or not regime.rules.held.isdisjoint(variables_of(*piece.rising.values()))
            stop = float(calendar.breaks[piece.stretch + 1 if held else calendar.next_stop(piece.stretch)])
            later = [other.times[0] for other in self.waiting if other.times[0] > time]
            limits = [stop, *later, *[time + calendar.span / _LOOKS] * bool(self.waiting)]
            until = min(limits + [time + max(piece.blur, 1e-13 * (abs(time) + calendar.span))] * bool(regime.blurred))
        move = yield from self._moves.onward(piece, until, stop)
        return move._replace(end=self.logbook.taken_level(move, stop)), move.arrived and until == stop

    def _staggered(self, piece: Piece) -> Task[tuple[Move, bool]]:
        """A piece is made level only for a known time, or to be merged. Errors grow far less if it is not."""
        moves, guards, limit, settled = self._moves, piece.regime.guards, self._moves.limit(piece), settled_time(piece)
        early = bool(self.waiting or piece.regime.blurred or piece.twin)
        if early or limit - settled <= settled - piece.times[0] + 1e-9 * self._calendar.span:
            move = yield from moves.to_time(piece, time := min(limit, settled) if early else limit, guards)
            if not (move.arrived or move.blocked):
                move = move._replace(
                    end=piece, landing=move.landing._replace(path=np.full_like(move.landing.path, -np.inf))
                )
            return move, move.arrived and time == limit
        move = yield from moves.drifted(piece, limit - settled)
        if move.arrived and (last := (yield from moves.to_time(move.end, limit, guards))).arrived:
            return move.then(last), True
        return move, False

    def _arrived(self, move: Move, at_break: bool) -> Task[list[Piece]]:
        piece, instants = move.end, self._instants
        if move.start.level and move.start.stretch == self._calendar.last:
            self.done.append(piece)
            return []
        if piece.twin and piece.level:
            narrow = yield from self._moves.to_time(piece.twin, piece.times[0], None)
            piece = piece._replace(enclosure=narrow.end.enclosure if narrow.arrived else piece.enclosure, twin=None)
        moment, clear = instants.moment(piece), {}
        if blurred := piece.regime.blurred:
            found = yield from instants.surfaces.operands(moment, {x: piece.regime.operand(x) for x in blurred})
            clear = instants.surfaces.certain(found)
            for reading in found.values():
                self._setting.doubt(reading)
            moment = moment._replace(
                piece=piece._replace(blur=2 * max(piece.blur, piece.times[0] - move.start.times[1]))
            )
        if not (at_break or clear):
            return [moment.piece]
        outcomes = yield from instants.passed(moment.with_cells(clear), [self._moves.known_time] if at_break else [])
        return [outcome.piece for outcome in outcomes]

    def _recertified(self, piece: Piece, blocked: list[Guard]) -> Task[Regime | None]:
        """Its regime without a guard that has stopped it, if other cells settle the same rates and conditions."""
        regime, surfaces, doubtful = piece.regime, self._instants.surfaces, [x.switch for x in blocked if x.switch]
        if not (others := regime.stand_ins(doubtful)):
            return None
        certain = surfaces.certain((yield from surfaces.operands(self._instants.moment(piece), others)))
        found = regime.but(certain).needed(doubtful)
        return None if found.cells.keys() >= {*doubtful} or any(map(found.is_read, found.blurred)) else found


def _next_to_cross(blocked: list[Guard], readings: Readings) -> Guard | None:
    """The guard that is likely met first, if the piece moves toward all of them."""
    pairs = [readings[guard.key] for guard in blocked]
    if is_empty(readings) or not all(slope.upper < 0 for _, slope in pairs):
        return None
    return blocked[int(np.argmin([value.lower / -slope.lower for value, slope in pairs]))]
