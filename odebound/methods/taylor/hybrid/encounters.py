"""A piece that has come to its guards: it lands on each that may come first, or lingers where it cannot land."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from odebound.arithmetic.smoothness import variables_of
from odebound.methods.taylor.hybrid.instants import Instants, Outcome
from odebound.methods.taylor.hybrid.legs import Task
from odebound.methods.taylor.hybrid.moves import Move, Moves
from odebound.methods.taylor.hybrid.pieces import Piece, Stop, condition
from odebound.methods.taylor.hybrid.regimes import Guard
from odebound.methods.taylor.hybrid.setting import Reading, Setting
from odebound.methods.taylor.hybrid.surfaces import NARROW

Readings = dict[object, tuple[Reading, Reading]]  # by the key of a guard: its value and its slope
_MOST_TOGETHER = 4  # guards whose order is in doubt
_LINGERS, _LONGER = 80, 1.5  # the legs of one linger, and how their lengths grow


def without(guards: Sequence[Guard], others: Sequence[Guard]) -> list[Guard]:
    keys = {guard.key for guard in others}
    return [guard for guard in guards if guard.key not in keys]


def is_empty(readings: Readings) -> bool:
    return any(value.upper < 0 for value, _ in readings.values())


class Encounters:
    def __init__(self, setting: Setting, moves: Moves, instants: Instants):
        self._setting, self._moves, self._instants, self._rules = setting, moves, instants, setting.rules

    def read(self, piece: Piece) -> Task[Readings]:
        guards = self._moves.guards(piece)
        nodes = [node for guard in guards for node in (guard.value, guard.slope)]
        found = yield from self._setting.read(piece, nodes, self._moves.numbers(piece))
        return {guard.key: (found[2 * k], found[2 * k + 1]) for k, guard in enumerate(guards)}

    def crossed(self, piece: Piece, guard: Guard, readings: Readings) -> Task[list[Piece]]:
        """Each point meets one of the contested guards first. The others cannot stop it, so they are not watched."""
        contested, moves, guards = [guard], list[Move](), self._moves.guards(piece)
        while len(moves) < len(contested):
            guard = contested[len(moves)]
            if len(contested) > _MOST_TOGETHER:
                raise self._setting.stop(piece, "the order of too many jumps is in doubt", NARROW)
            if not readings[guard.key][1].upper < 0:
                return (yield from self.grazed(piece, contested, readings))
            move = yield from self._moves.to_guard(piece, guard, without(guards, contested))
            if move.arrived:
                moves.append(move)
                continue
            if not move.blocked:
                return (yield from self.grazed(piece, contested, readings))
            if len(contested) == 1 and move.landing.reached > 0:
                piece = yield from self._moves.taken(move)
                readings = yield from self.read(piece)
            if any(x.key in piece.rising for x in move.blocked):
                piece = replace(piece, rising={})
            else:
                contested += move.blocked
            moves = []
        if len(contested) == 1:
            return [x.piece for x in (yield from self._passed((yield from self._moves.taken(moves[0])), contested))]
        return (yield from self._in_any_order(contested, moves))

    def _passed(self, piece: Piece, arrivals: Sequence[Guard]) -> Task[list[Outcome]]:
        if not piece.times[0] <= piece.times[1]:
            return []
        return (yield from self._instants.passed(self._instants.moment(piece), arrivals))

    def _in_any_order(self, contested: list[Guard], moves: list[Move]) -> Task[list[Piece]]:
        pieces, landed, commute = [], {}, True
        for guard, move in zip(contested, moves, strict=True):
            piece, others = (yield from self._moves.taken(move)), without(contested, [guard])
            if is_empty(readings := (yield from self.read(piece))):
                continue
            for other in others:
                self._setting.doubt(readings[other.key][0])
            landed[guard.key] = piece = piece.only_where(*(condition(readings[x.key][0].model) for x in others))
            for outcome in (yield from self._passed(piece, [guard])):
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
                piece = replace(piece.only_where(*(condition(x.model, -1) for x in values)), vague=True)
                pieces += [outcome.piece for outcome in (yield from self._passed(piece, together))]
        return pieces

    def grazed(self, piece: Piece, contested: list[Guard], readings: Readings) -> Task[list[Piece]]:
        """A switch that only moves rates is blurred, unless its far side would push a solution back."""
        for guard in contested:
            self._setting.doubt(readings[guard.key][0])
        regime = piece.regime
        for guard in contested:
            switch = guard.switch
            if switch is None or guard.sliding or switch in regime.loose or regime.is_read(switch):
                continue
            far = regime.sides(switch, guard.edge)[guard.side < 0]
            (speed,) = yield from self._setting.read(piece, [None if far.unread else far.speed(switch)])
            if not (speed.lower > 0 if guard.side > 0 else speed.upper < 0):
                moment = self._instants.surfaces.blurred(self._instants.moment(piece), switch, guard.edge)
                return [replace(x.piece, blur=piece.step) for x in (yield from self._instants.passed(moment))]
        return (yield from self.lingered(piece, contested))

    def lingered(self, start: Piece, contested: list[Guard]) -> Task[list[Piece]]:
        """The piece goes on as if nothing were crossed, until it is clear or empty. Others cross at any time meanwhile."""
        moves, calendar, known = self._moves, self._setting.calendar, self._moves.known_time
        limit, guards, contested = calendar.breaks[start.stretch + 1], start.regime.guards, without(contested, [known])
        piece = start = replace(start, rising={})
        pieces, landed, duration, length = list[Piece](), dict[object, Piece](), 0.0, start.step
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
            duration += limit - piece.times[0] if ending else length
            piece, length = (yield from moves.taken(move)), _LONGER * length
            if is_empty(readings := (yield from self.read(piece))):
                break
            if ending:
                landed[known.key] = piece = piece.only_where(*(condition(readings[x.key][0].model) for x in contested))
                pieces += [outcome.piece for outcome in (yield from self._passed(piece, [known]))]
                break
            if all(readings[x.key][0].lower > 0 or readings[x.key][1].lower > 0 for x in contested):
                pieces.append(piece)
                break
        else:
            raise self._setting.stop(
                start, "a solution may stay on the surface of an event", "move the threshold a little"
            )
        if not contested:
            return pieces
        if (
            len(contested) > _MOST_TOGETHER
            or (anywhere := (yield from moves.anywhere(start, duration * (1 + 1e-12)))) is None
        ):
            raise self._setting.stop(start, "a solution may graze the surface of a jump", NARROW)
        readings = yield from self.read(anywhere := replace(anywhere, vague=True))
        for guard in (x for x in contested if not readings[x.key][0].lower > 0):
            landed[guard.key] = anywhere
            pieces += [outcome.piece for outcome in (yield from self._passed(anywhere, [guard]))]
        return pieces + (yield from self._ties([x for x in (known, *contested) if x.key in landed], landed))

    def _swept_to(self, piece: Piece, time: float, watched: list[Guard]) -> Task[Move]:
        """Without going backward, which a stiff model forbids: each point is somewhere on a leg that is long enough."""
        move = yield from self._moves.for_duration(piece, float(np.nextafter(time - piece.times[0], np.inf)), watched)
        if not move.arrived:
            return move
        # The leg goes on beyond the known time, so a constraint that fails on it may not fail on any solution.
        landing = move.landing._replace(path=np.where([True, False], move.landing.path, -np.inf))
        end = self._moves.levelled(replace(move.end, enclosure=self._moves.hull(move)), time)
        return move._replace(end=end, landing=landing)
