"""All that happens to a piece without any time passing: cells change, and events fire in rounds."""

from collections.abc import Sequence
from operator import is_not
from typing import NamedTuple

import numpy as np

from odebound.arithmetic.smoothness import variables_of
from odebound.graph.evaluate import evaluate
from odebound.graph.node import Node
from odebound.graph.steps import settled
from odebound.methods.stopping import piling_up
from odebound.methods.taylor.hybrid.legs import Leg, Task
from odebound.methods.taylor.hybrid.pieces import Enclosure, Piece, Stop
from odebound.methods.taylor.hybrid.regimes import Guard, Kind, Numbers, unread
from odebound.methods.taylor.hybrid.setting import Setting
from odebound.methods.taylor.hybrid.surfaces import NARROW, Moment, Surfaces
from odebound.models.crossings import Switch

_MOST_PIECES = 48
_MOST_ROUNDS = 32
_MOST_TURNS = 2000  # of settling the cells of all pieces at one instant
_PILE, _MOST_PILED = 1e-7, 24  # so many instants within this part of the span are taken to go on for ever

Reset = tuple[int, dict[int, Node]]  # an event's place in the model, and its values


class Outcome(NamedTuple):
    piece: Piece
    changed: frozenset[Node] = frozenset()  # states and held values
    fired: int = 0


class _Round(NamedTuple):
    moment: Moment
    truths: tuple[bool, ...]  # of the triggers' conditions, before it
    due: Sequence[Reset]
    changed: frozenset[Node] = frozenset()  # since the instant began
    fired: int = 0
    number: int = 0


class Instants:
    def __init__(self, setting: Setting):
        self._setting, self._rules, self._calendar = setting, setting.rules, setting.calendar
        self.surfaces = Surfaces(setting)

    def first(self) -> Task[list[Piece]]:
        """The pieces just after the start."""
        rules, flow, calendar = self._rules, self._setting.flow, self._calendar
        initial, start, count = rules.crossings.initial, float(calendar.breaks[0]), len(rules.states)
        regime = rules.regime(tuple(initial[k].value or 0.0 for k in rules.crossings.modes), {}, calendar.pattern(0))
        blank = Enclosure.of(np.zeros((count, flow.ring.size)), np.zeros(count)).at(start, count)
        piece = Piece(blank, regime, 0, (start, start), calendar.span / 4, np.full(len(flow.watched), -np.inf))
        values = dict(zip(rules.states, (initial[row] for row in rules.rows), strict=True))
        readings = yield from self._setting.read(piece, list(values.values()))
        models = np.reshape([reading.model for reading in readings], (count, flow.ring.size + 1))
        if not np.isfinite(models).all():
            raise Stop
        piece = piece._replace(enclosure=Enclosure.of(models[:, :-1], models[:, -1]).at(start, count))
        moments, rounds = [Moment(piece, {}, initial=values or {rules.time: rules.time})], list[_Round]()
        while moments:
            self.limit_pieces(piece, len(moments) + len(rounds))
            if (moment := moments.pop()).piece.regime.unread:
                moments += yield from self.surfaces.classified(moment)
                continue
            pairs = zip(moment.piece.regime.truths, rules.crossings.triggers, strict=True)
            rounds.append(
                _Round(moment, tuple(x and not trigger.eager for x, trigger in pairs), calendar.due.get(0, ()))
            )
        return [outcome.piece for outcome in (yield from self._played(rounds))]

    def moment(self, piece: Piece) -> Moment:
        """A piece that slides or rests on an edge is placed anew at each instant."""
        regime = piece.regime
        edges = {x: cell.edge for x, cell in regime.cells.items() if cell.kind is not Kind.BLURRED}
        touching = {switch: edge for switch, edge in edges.items() if edge is not None}
        return Moment(piece, {switch: regime.operand(switch) for switch in regime.cells}, touching)

    def passed(self, moment: Moment, arrivals: Sequence[Guard] = ()) -> Task[list[Outcome]]:
        """For a piece whose points are where these guards are zero."""
        piece, calendar = moment.piece, self._calendar
        truths, due, changed = piece.regime.truths, list[Reset](), set[Node]()
        since, count = piece.pile if piece.times[0] - piece.pile[0] < _PILE * calendar.span else (piece.times[0], 0)
        if count > _MOST_PILED:
            raise self.piled(piece)
        moment = moment._replace(piece=piece._replace(pile=(since, count + any(x.switch for x in arrivals))))
        for guard in arrivals:
            if guard.switch is not None:
                barred = {**moment.barred, guard.switch: 0 if guard.sliding else guard.side}
                moment = moment.on_edge(guard.switch, guard.edge)._replace(barred=barred)
        if any(guard.switch is None for guard in arrivals):
            stretch, regime = piece.stretch + 1, moment.piece.regime
            regime = self._rules.regime(regime.modes, regime.cells, calendar.pattern(stretch))
            due, changed = calendar.due.get(stretch, []), calendar.changed(stretch)
            moment = self._forgetting(
                moment._replace(piece=moment.piece._replace(stretch=stretch, regime=regime)), changed
            )
        return (yield from self._played([_Round(moment, truths, due, frozenset(changed))]))

    def piled(self, piece: Piece) -> Stop:
        if piece.vague:
            what = "events may pile up, or a solution may rest on the surface of one"
            return self._setting.stop(piece, what, "end the span before that, or move the threshold a little")
        return Stop(piling_up(piece.times[0] + self._setting.flow.model.phases.origin))

    def limit_pieces(self, piece: Piece, count: int) -> None:
        if count > _MOST_PIECES:
            raise self._setting.stop(piece, "too many sequences of jumps are possible", NARROW)

    @staticmethod
    def _forgetting(moment: Moment, changed: set[Node]) -> Moment:
        """Without what was known of anything that depends on values which have changed."""

        def keeps(*nodes: Node | None) -> bool:
            return changed.isdisjoint(variables_of(*(node for node in nodes if node is not None)))

        moment = moment.with_cells({switch: None for switch, operand in moment.operands.items() if not keeps(operand)})
        rising = {key: speed for key, speed in moment.piece.rising.items() if keeps(speed)}
        placed = {switch: speeds for switch, speeds in moment.placed.items() if keeps(*speeds)}
        return moment._replace(piece=moment.piece._replace(rising=rising), placed=placed, barred={})

    def _played(self, rounds: list[_Round]) -> Task[list[Outcome]]:
        done, triggers = list[Outcome](), self._rules.crossings.triggers
        for _ in range(_MOST_TURNS):
            if not rounds:
                return done
            now = rounds.pop()
            moment, regime = now.moment, now.moment.piece.regime
            self.limit_pieces(moment.piece, len(rounds) + len(done))
            stale = {x: None for x, operand in moment.operands.items() if regime.operand(x) is not operand}
            near: list[Switch] | None = None
            if stale:
                moments = [moment.with_cells(stale)]
            elif regime.unread:
                moments = yield from self.surfaces.classified(moment)
            else:
                moments, near = yield from self.surfaces.placed(moment)
            if near is None:
                rounds += [now._replace(moment=x) for x in moments]
                continue
            turned = zip(triggers, now.truths, regime.truths, strict=True)
            fired = [*now.due, *((x.order, x.values) for x, before, after in turned if after and not before)]
            if not fired:
                done.append(Outcome(self._finished(moment, near), now.changed, now.fired))
                continue
            if now.number > _MOST_ROUNDS:
                raise self.piled(moment.piece)
            changed = now.changed.union(self._rules.crossings.states[k] for _, values in fired for k in values)
            for _, values in sorted(fired, key=lambda reset: reset[0]):
                cases = []
                for case in moments:
                    cases += yield from self._reset(
                        case, self._rules.of_resets(list(values.values())), list(values), {}
                    )
                self.limit_pieces(moment.piece, len(moments := cases))
            rounds += [_Round(x, regime.truths, (), changed, now.fired + len(fired), now.number + 1) for x in moments]
        raise self.piled(moment.piece)

    def _finished(self, moment: Moment, near: Sequence[Switch]) -> Piece:
        piece, regime = moment.piece, moment.piece.regime.needed(near)
        if not regime.cells.keys().isdisjoint(near):
            # At a corner, a side that was forgotten would be in doubt again at the other surface, and so on for ever.
            known = moment.piece.regime
            inside = {x: known.cells[x] for x in near if x in known.cells and known.cells[x].edge is None}
            regime = regime if regime.but(inside).unread else regime.but(inside)
        for switch in regime.blurred:
            self.surfaces.blurred(moment, switch, regime.cells[switch].edge or 0)  # a new mode may let an event read it
        speeds = {x.key: regime.speed(x.switch) for x in regime.guards if x.key in piece.rising and x.switch}
        twin = piece.twin
        if twin and (twin.stretch != piece.stretch or any(map(is_not, twin.regime.plain_rates, regime.plain_rates))):
            twin = None
        return piece._replace(
            regime=regime, twin=twin, rising={key: x for key, x in piece.rising.items() if speeds.get(key) is x}
        )

    def _reset(self, moment: Moment, nodes: list[Node], indices: list[int], cells: Numbers) -> Task[list[Moment]]:
        """One for each case of the choices in the new values."""
        rules, piece = self._rules, moment.piece
        known = piece.regime.discrete | cells
        plain = settled(nodes, known)
        if wanted := unread(rules.of_resets.found, plain, known):
            operands = dict(zip(wanted, settled([switch.operand for switch in wanted], known), strict=True))
            found = yield from self.surfaces.operands(moment, operands)
            if certain := {switch.cell: cell.value for switch, cell in self.surfaces.certain(found).items() if cell}:
                return (yield from self._reset(moment, nodes, indices, cells | certain))
            switch, moments = wanted[0], []

            def meaning(value: float) -> object:
                return [node.serial for node in settled(plain, {switch.cell: value})]

            for value, case in self.surfaces.cases(moment, switch, found[switch], meaning):
                moments += yield from self._reset(case, nodes, indices, cells | {switch.cell: value})
                self.limit_pieces(piece, len(moments))
            return moments
        states, regime = rules.crossings.states, piece.regime
        modes = dict(zip(rules.modes, regime.modes, strict=True))
        for index, node in zip(indices, plain, strict=True):
            if states[index] in modes:
                modes[states[index]] = float(evaluate([node], self._calendar.levels(piece.stretch))[0])
                if not abs(modes[states[index]]) < 2**53 and node.operands:
                    raise self._setting.stop(
                        piece, "a counter has grown beyond the whole numbers of a double", "cap it"
                    )
        moved = {states[k]: x for k, x, now in zip(indices, nodes, plain, strict=True) if now is not states[k]}
        moved = {state: node for state, node in moved.items() if state not in modes}
        if moved:
            values, numbers = rules.fixed([moved.get(state, state) for state in rules.states], known)
            landing = yield Leg(self._setting.kernels.mapping(values), piece.enclosure, numbers, piece.stretch)
            self._setting.curvature += landing.curvature
            if np.isnan(landing.reached):
                raise self._setting.stop(piece, "the new values of an event have no bound", NARROW)
            level = landing.enclosure.at(piece.times[0], len(rules.states))
            piece = piece._replace(enclosure=level if piece.level else landing.enclosure, twin=None)
        piece = piece._replace(regime=rules.regime(tuple(modes.values()), regime.cells, regime.pattern))
        return [self._forgetting(moment._replace(piece=piece, initial={} if moved else moment.initial), set(moved))]
