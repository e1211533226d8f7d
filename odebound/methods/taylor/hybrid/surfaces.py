"""Which cell a piece is in, and where it goes from an edge.

Let b be the operand's speed just below an edge, and a its speed just above. A solution on the edge goes up if a >= 0,
goes down if b <= 0, and slides if a <= 0 <= b. These are all of Filippov's solutions provided that b > 0 or a < 0.
Otherwise a solution might rest on the edge and leave it at any time, and the cell is blurred.
"""

from collections.abc import Callable, Mapping
from itertools import combinations
from typing import NamedTuple

import numpy as np

from odebound.arithmetic.smoothness import variables_of
from odebound.graph.node import Node
from odebound.methods.taylor.hybrid.legs import Task
from odebound.methods.taylor.hybrid.pieces import NOTHING, Piece, condition
from odebound.methods.taylor.hybrid.regimes import Cell, Guard, Kind, Regime, level_of
from odebound.methods.taylor.hybrid.setting import Reading, Setting
from odebound.models.crossings import Switch
from odebound.models.known_times import cells_of

_MOST_CELLS = 16  # that one operand may span
_MOST_LOOSE = 6  # the rates are written out for each combination of their sides
NARROW = "narrow the ranges"


class Moment(NamedTuple):
    """A piece within an instant."""

    piece: Piece
    operands: Mapping[Switch, Node]  # what each known cell is the cell of
    touching: Mapping[Switch, int] = NOTHING  # the edges that all its points are on
    barred: Mapping[Switch, int] = NOTHING  # a side, or 0 for sliding, that it has just come from
    placed: Mapping[Switch, tuple[Node | None, ...]] = NOTHING  # the speeds that settled a switch
    initial: Mapping[Node, Node] = NOTHING  # the states, while they have their initial values

    def with_cells(self, cells: Mapping[Switch, Cell | None]) -> "Moment":
        regime = self.piece.regime.but(cells)
        operands = {x: self.operands[x] if x in self.operands else regime.operand(x) for x in regime.cells}
        touching = {x: edge for x, edge in self.touching.items() if x in operands}
        placed = {x: speeds for x, speeds in self.placed.items() if x in operands}
        return self._replace(
            piece=self.piece._replace(regime=regime), operands=operands, touching=touching, placed=placed
        )

    def on_edge(self, switch: Switch, edge: int) -> "Moment":
        """Until it is placed, the rates must be ready for both sides."""
        moment = self.with_cells({switch: Cell(edge - 0.5, Kind.BLURRED)})
        placed = {x: speeds for x, speeds in self.placed.items() if x is not switch}
        return moment._replace(touching={**self.touching, switch: edge}, placed=placed)

    def in_cell(self, switch: Switch, value: float) -> "Moment":
        """A value halfway between two cells stands for their edge."""
        return self.on_edge(switch, int(value + 0.5)) if value % 1 else self.with_cells({switch: Cell(value)})

    def only_where(self, *conditions: np.ndarray, vague: bool = False) -> "Moment":
        return self._replace(piece=self.piece.only_where(*conditions)._replace(vague=self.piece.vague or vague))


def spanned(switch: Switch, reading: Reading) -> tuple[range, range]:
    """The cells whose inside an operand may lie in, and the edges that it may lie on."""
    ends = np.array(
        [np.nextafter(reading.lower, -np.inf), reading.lower, np.nextafter(reading.upper, -np.inf), reading.upper]
    )
    under, first, last, over = map(int, np.clip(cells_of(ends, switch.edges), -(2.0**53), 2.0**53))
    return range(first, last + 1), range(under + 1, over + 1)


class Surfaces:
    def __init__(self, setting: Setting):
        self._setting, self._rules = setting, setting.rules

    def operands(self, moment: Moment, nodes: Mapping[Switch, Node]) -> Task[dict[Switch, Reading]]:
        found = dict(zip(nodes, (yield from self._setting.read(moment.piece, list(nodes.values()))), strict=True))
        for switch, reading in found.items():
            if not np.isfinite(reading.upper - reading.lower):
                found[switch] = reading._replace(lower=-np.inf, upper=np.inf)
            elif spanned(switch, reading)[1]:
                found[switch] = self._setting.sharpened(moment.piece, nodes[switch], reading, moment.initial)
        return found

    def cases(
        self, moment: Moment, switch: Switch, reading: Reading, meaning: Callable[[float], object]
    ) -> list[tuple[float, Moment]]:
        """Each cell that the operand may be in. An edge is one more, unless it means the same as a neighbour."""
        cells, edges = spanned(switch, reading)
        if len(cells) > _MOST_CELLS or reading.upper == np.inf:
            self._setting.doubt(reading)
            raise self._setting.stop(moment.piece, "the operand of a choice has no narrow bound", NARROW)
        apart = [k for k in edges if all(meaning(k - 0.5) != meaning(side) for side in (k - 1, k) if side in cells)]
        values = [*map(float, cells), *(k - 0.5 for k in apart)]
        if len(values) == 1:
            return [(values[0], moment)]
        self._setting.doubt(reading)
        found = []
        for value in values:
            limits = ((1, np.ceil(value)), (-1, np.floor(value) + 1))
            kept = (
                condition(reading.model, sign, level_of(switch, number))
                for sign, number in limits
                if int(number) in edges
            )
            found.append((value, moment.only_where(*kept, vague=bool(value % 1))))
        return found

    def classified(self, moment: Moment) -> Task[list[Moment]]:
        """With some more of the cells that it needs: all that are certain, or else each case of one."""
        regime = moment.piece.regime
        found = yield from self.operands(moment, {switch: regime.operand(switch) for switch in regime.unread})
        if certain := self.certain(found):
            return [moment.with_cells(certain)]
        (switch, reading), triggers = next(iter(found.items())), self._rules.crossings.triggers

        def meaning(value: float) -> object:
            """At the start, literal truth decides. An eager event needs no case, unless others may come before it."""
            crowded = 0 in self._setting.calendar.due
            literal = zip(regime.but({switch: Cell(value)}).conditions, triggers, strict=True)
            return [node.serial for node, trigger in literal if moment.initial and (crowded or not trigger.eager)]

        return [case.in_cell(switch, value) for value, case in self.cases(moment, switch, reading, meaning)]

    @staticmethod
    def certain(found: Mapping[Switch, Reading]) -> dict[Switch, Cell | None]:
        spans = {switch: spanned(switch, reading) for switch, reading in found.items() if reading.upper < np.inf}
        return {switch: Cell(float(cells[0])) for switch, (cells, edges) in spans.items() if not edges}

    def placed(self, moment: Moment) -> Task[tuple[list[Moment], list[Switch] | None]]:
        """Settle one more switch that may be on an edge. Once there is none left, also say which those were."""
        regime, setting = moment.piece.regime, self._setting
        if len(regime.loose) > _MOST_LOOSE:
            raise setting.stop(moment.piece, "too many switches may be on their edges at once", NARROW)
        inside = {
            x: regime.operand(x) for x, cell in regime.cells.items() if cell.edge is None and x not in moment.touching
        }
        found = yield from self.operands(moment, inside)
        near = {x: edge for x, cell in regime.cells.items() if (edge := moment.touching.get(x, cell.edge)) is not None}
        for switch, reading in found.items():
            value = int(regime.cells[switch].value)
            if reading.upper < level_of(switch, value) or level_of(switch, value + 1.0) < reading.lower:
                return [], None
            edges = [k for k in (value, value + 1) if k in spanned(switch, reading)[1]]
            if len(edges) > 1:
                setting.doubt(reading)
                raise setting.stop(moment.piece, "the operand of a choice may be on either end of its cell", NARROW)
            near |= {switch: edges[0]} if edges else {}
        blurred = regime.but({x: Cell(edge - 0.5, Kind.BLURRED) for x, edge in near.items()})
        if blurred.unread:  # the far side of an edge reads further cells
            wanted = {switch: blurred.operand(switch) for switch in blurred.unread}
            ((switch, reading), *_) = (yield from self.operands(moment, wanted)).items()
            cases = self.cases(moment, switch, reading, lambda _: None)
            return [case.in_cell(switch, value) for value, case in cases], None
        waiting = [x for x, edge in near.items() if not self._is_placed(moment, x, edge)]
        if not waiting:
            return [moment], list(near)
        jumping = [switch for switch in near if blurred.moved_by(switch)]
        if len(jumping) > 1:
            speeds = yield from setting.read(moment.piece, [blurred.speed(switch) for switch in jumping])
            slow = [x for x, speed in zip(jumping, speeds, strict=True) if not (speed.lower > 0 or speed.upper < 0)]
            tangled = {x for pair in combinations(slow, 2) if self._interact(blurred, *pair) for x in pair}
            if tangled := {x for x in tangled if x in waiting or regime.cells[x].kind is not Kind.BLURRED}:
                for switch in (x for x in near if x in tangled):
                    moment = self.blurred(moment, switch, near[switch])
                return [moment], None
            waiting.sort(key=slow.__contains__)
        switch, edge = waiting[0], near[waiting[0]]
        nodes = regime.speeds(switch, edge)
        below, above = yield from setting.read(moment.piece, nodes)
        moment = moment._replace(placed={**moment.placed, switch: nodes})
        resting = [node is not None and node.value == 0 for node in nodes]
        if regime.moved_by(switch, edge) and not (all(resting) or below.lower > 0 or above.upper < 0):
            return [self.blurred(moment, switch, edge)], None
        if switch in moment.touching:
            return self._from_edge(moment, switch, (below, above), resting), None
        return self._beside_edge(moment, switch, edge, found[switch], resting), None

    @staticmethod
    def _is_placed(moment: Moment, switch: Switch, edge: int) -> bool:
        regime = moment.piece.regime
        if regime.cells[switch].kind is Kind.BLURRED and switch not in moment.touching:
            return True
        speeds = moment.placed.get(switch)
        return speeds is not None and all(a is b for a, b in zip(speeds, regime.speeds(switch, edge), strict=True))

    def _interact(self, blurred: Regime, first: Switch, second: Switch) -> bool:
        """Whether one moves the other's operand, or both move one rate."""
        for one, other in ((first, second), (second, first)):
            speed = blurred.speed(one)
            if speed is None or self._rules.symbol(other, noise=True) in variables_of(speed):
                return True
        weights = {self._rules.symbol(switch, noise=True) for switch in (first, second)}
        return any(weights <= variables_of(rate) for rate in blurred.plain_rates)

    def blurred(self, moment: Moment, switch: Switch, edge: int) -> Moment:
        moment = moment.with_cells({switch: Cell(edge - 0.5, Kind.BLURRED)})
        if moment.piece.regime.is_read(switch):
            what = "a solution may graze a surface at which the rates jump, and an event's condition changes too"
            raise self._setting.stop(moment.piece, what, "give the event a surface of its own")
        return moment._replace(touching={x: k for x, k in moment.touching.items() if x is not switch})

    def _from_edge(
        self, moment: Moment, switch: Switch, speeds: tuple[Reading, Reading], resting: list[bool]
    ) -> list[Moment]:
        edge, regime, barred = moment.touching[switch], moment.piece.regime, moment.barred.get(switch)
        moment = moment._replace(barred={x: way for x, way in moment.barred.items() if x is not switch})
        if all(resting):
            return [moment.with_cells({switch: Cell(edge - 0.5)})]
        found, (below, above) = [], speeds
        for side, speed, node, rests in zip((-1, 1), speeds, moment.placed[switch], resting, strict=True):
            if side != barred and not rests and not (speed.upper < 0 if side > 0 else speed.lower > 0):
                case = moment.with_cells({switch: Cell(edge - (side < 0) * 1.0)})
                if node is not None and not (speed.lower > 0 or speed.upper < 0):
                    self._setting.doubt(speed)
                    rising = {**case.piece.rising, Guard(node, None, switch, edge, side).key: node}
                    case = case._replace(piece=case.piece._replace(rising=rising)).only_where(
                        condition(speed.model, side)
                    )
                found.append(case)
        if barred is None and len(found) == 2:
            # The speed may be zero for good. Such points need a piece if the edge means something else than its sides.
            resting_case = moment.with_cells({switch: Cell(edge - 0.5)})
            if all(x.piece.regime.truths != resting_case.piece.regime.truths for x in found):
                found.append(resting_case.only_where(vague=True))
        if barred != 0 and regime.moved_by(switch, edge) and not (above.lower > 0 or below.upper < 0):
            kept = [condition(below.model), condition(above.model, -1)] if found else []
            found.append(moment.with_cells({switch: Cell(edge - 0.5, Kind.SLIDING)}).only_where(*kept))
        return found

    def _beside_edge(
        self, moment: Moment, switch: Switch, edge: int, reading: Reading, resting: list[bool]
    ) -> list[Moment]:
        """Where the operand rests, no guard sends the points that are on the edge elsewhere. They need a piece."""
        regime = moment.piece.regime
        if not resting[regime.cells[switch].value == edge]:
            return [moment]
        if all(resting):

            def meaning(value: float) -> list[int]:
                case = regime.but({switch: Cell(value)})
                return [node.serial for node in (*case.plain_rates, *case.conditions, *map(case.operand, case.cells))]

            cells = spanned(switch, reading)[0]
            if any(meaning(edge - 0.5) == meaning(side) for side in (edge - 1.0, float(edge)) if int(side) in cells):
                return [moment]
        self._setting.doubt(reading)
        on_edge = (condition(reading.model, sign, level_of(switch, edge)) for sign in (-1, 1))
        return [moment, moment.on_edge(switch, edge).only_where(*on_edge, vague=True)]
