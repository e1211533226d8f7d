"""A piece that has come to its guards: it lands on each that may come first, or lingers where it cannot land."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from odebound.arithmetic.smoothness import variables_of
from odebound.methods.taylor.hybrid.instants import Instants, Outcome
from odebound.methods.taylor.hybrid.legs import Task
from odebound.methods.taylor.hybrid.logbook import Logbook
from odebound.methods.taylor.hybrid.moves import Move, Moves, joined
from odebound.methods.taylor.hybrid.pieces import Piece, Stop, condition
from odebound.methods.taylor.hybrid.regimes import Guard
from odebound.methods.taylor.hybrid.setting import Reading, Setting
from odebound.methods.taylor.hybrid.surfaces import NARROW

Readings = dict[object, tuple[Reading, Reading]]  # by the key of a guard: its value and its slope
_MOST_TOGETHER = 4  # guards whose order is in doubt
_BENDING = 0.25  # a guard may be grazed if its curvature would use up this part of its slope's square
_LONGEST = 1 / 256  # of the span: the first leg that a piece takes beside a guard, or with a blurred cell
_LINGERS, _LONGER = 80, 1.5  # the most legs that a piece takes beside a guard, and how their lengths grow


def without(guards: Sequence[Guard], others: Sequence[Guard]) -> list[Guard]:
    keys = {guard.key for guard in others}
    return [guard for guard in guards if guard.key not in keys]


def is_empty(readings: Readings) -> bool:
    return any(value.upper < 0 for value, _ in readings.values())


class Encounters:
    def __init__(self, setting: Setting, moves: Moves, instants: Instants, logbook: Logbook):
        self._logbook = logbook
        self._setting, self._moves, self._instants, self._rules = setting, moves, instants, setting.rules

    def read(self, piece: Piece) -> Task[Readings]:
        guards = self._moves.guards(piece)
        nodes = [node for guard in guards for node in (guard.value, guard.slope)]
        found = yield from self._setting.read(piece, nodes, self._moves.numbers(piece))
        return {guard.key: (found[2 * k], found[2 * k + 1]) for k, guard in enumerate(guards)}

    def crossed(self, piece: Piece, guard: Guard, readings: Readings, tried: Move | None) -> Task[list[Piece] | None]:
        """Each point meets one of the contested guards first. The others cannot stop it, so they are not watched.

        None if a solution may graze the one guard, and the piece can still come closer to it.
        """
        contested, moves, guards = [guard], list[Move](), self._moves.guards(piece)
        while len(moves) < len(contested):
            guard = contested[len(moves)]
            if len(contested) > _MOST_TOGETHER:
                raise self._setting.stop(piece, "the order of too many jumps is in doubt", NARROW)
            if not (slope := readings[guard.key][1]).upper < 0:
                return (yield from self.grazed(piece, contested, readings))
            move, tried = tried or (yield from self._moves.to_guard(piece, guard, without(guards, contested))), None
            if move.arrived:
                moves.append(move)
                continue
            if not move.blocked:
                if len(contested) > 1:
                    return (yield from self.grazed(piece, contested, readings))
                bend = None if guard.slope is None else self._rules.derivative(guard.slope, piece.regime.rates)
                (curvature,) = yield from self._setting.read(piece, [bend], self._moves.numbers(piece))
                if 2 * curvature.upper * readings[guard.key][0].upper < _BENDING * slope.upper**2:
                    self._setting.doubt(readings[guard.key][0])
                    raise Stop  # it is no tangent, so the box is too wide
                return None
            if len(contested) == 1 and move.landing.reached > 0:
                piece = yield from self._logbook.taken(move)
                readings = yield from self.read(piece)
            if any(x.key in piece.rising for x in move.blocked):
                return [piece._replace(rising={})]
            contested, moves = contested + move.blocked, []
        if len(contested) == 1:
            return [x.piece for x in (yield from self.passed((yield from self._logbook.taken(moves[0])), contested))]
        return (yield from self._in_any_order(contested, moves))

    def passed(self, piece: Piece, arrivals: Sequence[Guard]) -> Task[list[Outcome]]:
        if not piece.times[0] <= piece.times[1]:
            return []
        return (yield from self._instants.passed(self._instants.moment(piece), arrivals))

    def _in_any_order(self, contested: list[Guard], moves: list[Move]) -> Task[list[Piece]]:
        pieces, landed, commute = [], {}, True
        for guard, move in zip(contested, moves, strict=True):
            piece, others = (yield from self._logbook.taken(move)), without(contested, [guard])
            if is_empty(readings := (yield from self.read(piece))):
                continue
            for other in others:
                self._setting.doubt(readings[other.key][0])
            landed[guard.key] = piece = piece.only_where(*(condition(readings[x.key][0].model) for x in others))
            for outcome in (yield from self.passed(piece, [guard])):
                pieces.append(outcome.piece)
                commute = commute and (yield from self._leaves_alone(outcome, guard, others))
        if not commute:
            pieces += yield from self._ties([guard for guard in contested if guard.key in landed], landed)
        return pieces

    def _leaves_alone(self, outcome: Outcome, guard: Guard, others: list[Guard]) -> Task[bool]:
        """Whether a point that meets the other guards at the same instant fares as one that meets them just after."""
        crossings, after = self._rules.crossings, {x.key for x in self._moves.guards(outcome.piece)}
        if not crossings.triggers and not self._setting.calendar.due:
            return True
        if outcome.fired > 1 or any(other.key not in after for other in others):
            return False
        for switch in (other.switch for other in others if other.switch):
            for read in (variables_of(x.condition) for x in crossings.triggers):
                inner = variables_of(*(x.operand for x in crossings.switches if x.cell in read))
                shared = guard.switch is not None and guard.switch.cell in read
                nested = any(x.cell in inner for x in crossings.switches)
                if switch.cell in read | inner and (shared or nested or not outcome.changed.isdisjoint(read | inner)):
                    return False
        readings = yield from self.read(outcome.piece)
        return all(readings[other.key][1].upper < 0 for other in others)

    def _ties(self, guards: list[Guard], landed: dict[object, Piece]) -> Task[list[Piece]]:
        """The points that meet several guards at one instant."""
        pieces, guards = [], sorted(guards, key=lambda guard: guard.switch is not None)
        for together in (x for count in range(2, len(guards) + 1) for x in combinations(guards, count)):
            piece = landed[together[0].key]
            readings = yield from self.read(piece)
            values = [readings[guard.key][0] for guard in together[1:]]
            if len({guard.switch for guard in together}) == len(together) and not any(x.lower > 0 for x in values):
                piece = piece.only_where(*(condition(x.model, -1) for x in values))._replace(vague=True)
                pieces += [outcome.piece for outcome in (yield from self.passed(piece, together))]
        return pieces

    def grazed(self, piece: Piece, contested: list[Guard], readings: Readings) -> Task[list[Piece]]:
        """A switch that only moves rates is blurred, unless its far side would push a solution back."""
        for guard in contested:
            self._setting.doubt(readings[guard.key][0])
        regime, pairs = piece.regime, [readings[guard.key] for guard in contested if guard.switch]
        # About the least time in which the doubt about a guard can pass.
        spans = [(value.upper - value.lower) / np.maximum(abs(slope.lower), abs(slope.upper)) for value, slope in pairs]
        length = float(
            np.fmax(np.fmin(np.fmin.reduce([np.inf, *spans]) / 2, _LONGEST * self._setting.calendar.span), piece.step)
        )
        for guard in contested:
            switch = guard.switch
            if switch is None or guard.sliding or switch in regime.loose or regime.is_read(switch):
                continue
            far = regime.sides(switch, guard.edge)[guard.side < 0]
            (speed,) = yield from self._setting.read(piece, [None if far.unread else far.speed(switch)])
            if not (speed.lower > 0 if guard.side > 0 else speed.upper < 0):
                moment = self._instants.surfaces.blurred(self._instants.moment(piece), switch, guard.edge)
                return [x.piece._replace(blur=length) for x in (yield from self._instants.passed(moment))]
        return (yield from self.lingered(piece, contested, length))

    def lingered(self, start: Piece, contested: list[Guard], length: float) -> Task[list[Piece]]:
        """The piece goes on uncrossed until it is clear or empty. Others cross at any time meanwhile."""
        moves, calendar, known = self._moves, self._setting.calendar, self._moves.known_time
        limit, guards, contested = calendar.breaks[start.stretch + 1], start.regime.guards, without(contested, [known])
        piece = start = start._replace(rising={})
        pieces, landed, duration = list[Piece](), dict[object, Piece](), 0.0
        hull = np.array([[np.inf, -np.inf]])
        for _ in range(_LINGERS):
            ending = piece.times[1] + length >= limit
            watched = without(guards, contested)
            move = yield from (
                moves.to_time(piece, limit, watched) if ending else moves.for_duration(piece, length, watched)
            )
            if ending and not (move.arrived or move.blocked):
                move = yield from self._swept_to(piece, limit, watched)
            if not (move.arrived or move.blocked):
                raise Stop
            contested += move.blocked
            if not move.arrived:
                continue
            hull = joined(hull, move.landing.hull)
            duration += limit - piece.times[0] if ending else length
            piece, length = (yield from self._logbook.taken(move)), _LONGER * length
            if is_empty(readings := (yield from self.read(piece))):
                break
            if ending:
                landed[known.key] = piece = piece.only_where(*(condition(readings[x.key][0].model) for x in contested))
                pieces += [outcome.piece for outcome in (yield from self.passed(piece, [known]))]
                break
            pairs = [readings[guard.key] for guard in contested]
            if all(slope.lower > 0 or (value.lower > 0 and not slope.upper < 0) for value, slope in pairs):
                pieces.append(piece)
                break
        else:
            raise self._setting.stop(
                start, "a solution may stay on the surface of an event", "move the threshold a little"
            )
        if not contested:
            return pieces
        if len(contested) > _MOST_TOGETHER:
            raise self._setting.stop(start, "a solution may graze the surface of a jump", NARROW)
        anywhere = yield from moves.anywhere(start, duration * (1 + 1e-12), hull)
        readings = yield from self.read(anywhere := anywhere._replace(vague=True, twin=start.twin or start))
        for guard in (x for x in contested if not readings[x.key][0].lower > 0):
            landed[guard.key] = anywhere
            pieces += [outcome.piece for outcome in (yield from self.passed(anywhere, [guard]))]
        return pieces + (yield from self._ties([x for x in (known, *contested) if x.key in landed], landed))

    def _swept_to(self, piece: Piece, time: float, watched: list[Guard]) -> Task[Move]:
        """Without going backward, which a stiff model forbids: each point is somewhere on a leg that is long enough."""
        move = yield from self._moves.for_duration(piece, float(np.nextafter(time - piece.times[0], np.inf)), watched)
        if not move.arrived:
            return move
        # The leg goes on beyond the known time, so a constraint that fails on it may not fail on any solution.
        landing = move.landing._replace(path=np.where([True, False], move.landing.path, -np.inf))
        end = self._moves.levelled(move.end._replace(enclosure=self._moves.within(move.landing.hull)), time)
        return move._replace(end=end, landing=landing)
