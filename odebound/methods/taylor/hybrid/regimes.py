"""The smooth equations of a piece, and the guards within which they hold."""

from collections.abc import Mapping, Sequence
from enum import Enum, auto
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from odebound.arithmetic.smoothness import variables_of
from odebound.graph.derivatives import gradient
from odebound.graph.evaluate import dependents, ordered
from odebound.graph.node import CONDITIONS, Node, as_node, variable
from odebound.graph.scalar import Scalar
from odebound.graph.steps import is_step, settled
from odebound.models.crossings import Switch, Switches
from odebound.models.ode import ODE

Nodes = tuple[Node, ...]
Numbers = dict[Node, float]
_MOST_REGIMES = 20_000  # that are remembered


class Kind(Enum):
    """How the rates read a cell."""

    PLAIN = auto()  # as it is, be that a side of an edge or the edge itself
    SLIDING = auto()  # as the mean of the edge's two sides that keeps the solution on it
    BLURRED = auto()  # as any mean of the two sides, which may vary freely


class Cell(NamedTuple):
    value: float
    kind: Kind = Kind.PLAIN

    @property
    def edge(self) -> int | None:
        """The number of the edge that it is on."""
        return int(self.value + 0.5) if self.value % 1 else None


class Guard(NamedTuple):
    """A value that is not negative for the piece's points. Without a `switch` it is the time left to a known one.

    It keeps the operand on a `side` of an edge. With `sliding`, it keeps the piece from leaving to that side.
    """

    value: Node
    slope: Node | None  # its derivative in time, if it has one
    switch: Switch | None = None
    edge: int = 0
    side: int = 0
    sliding: bool = False

    @property
    def key(self) -> object:
        return self.switch, self.edge, self.side, self.sliding


class Rules:
    """What all regimes of a model share. `rows` are the states that Taylor models follow; the others are modes."""

    def __init__(self, model: ODE):
        self.crossings = crossings = model.phases.crossings
        self.time, self.modes = model.time, [crossings.states[index] for index in crossings.modes]
        self.rows = [index for index in range(len(crossings.states)) if index not in crossings.modes]
        self.states = tuple(crossings.states[index] for index in self.rows)
        self.rates = tuple(crossings.rates[index] for index in self.rows)
        self.conditions = tuple(trigger.condition for trigger in crossings.triggers)
        self.held = {*model.phases.held, *model.phases.tables}
        self.noise: set[Node] = set()  # symbols that stand for anything in [-1, 1]
        self.rough = {signal.node for signal in model.disturbances}  # and all that has no derivative in time
        self.of_resets = Switches(self.modes)
        self._symbols: dict[object, Node] = {}
        self._derivatives: dict[tuple[int, ...], tuple[Node | None, Nodes]] = {}
        self._regimes: dict[object, Regime] = {}

    def symbol(self, key: object, noise: bool = False) -> Node:
        if key not in self._symbols:
            self._symbols[key] = node = variable("setting")
            for symbols in (self.noise, self.rough) if noise else ():
                symbols.add(node)
        return self._symbols[key]

    def regime(self, modes: tuple[float, ...], cells: Mapping[Switch, Cell], pattern: Numbers) -> "Regime":
        """`pattern` has the flags and the levels that are zero. Equal ones must be one object."""
        key = modes, frozenset(cells.items()), id(pattern)
        if key not in self._regimes:
            self._regimes = self._regimes if len(self._regimes) < _MOST_REGIMES else {}
            self._regimes[key] = Regime(self, modes, dict(cells), pattern)
        return self._regimes[key]

    def fixed(self, nodes: Sequence[Node], known: Numbers) -> tuple[Nodes, Numbers]:
        """With what is known put in. A number other than 0 and 1 stays a symbol, so that counters share their tapes."""
        order = ordered(nodes)
        unknown = dependents(order, (x for x in order if x.operation == "variable" and x not in known))
        steps = {x for x in order if x not in unknown and (x in known or is_step(x) or x.operation in CONDITIONS)}
        used = [*nodes, *(operand for node in ordered(nodes, steps) for operand in node.operands)]
        parts = [node for node in dict.fromkeys(used) if node in steps]
        replaced, numbers = dict(zip(parts, settled(parts, known), strict=True)), {}
        for part, found in replaced.items():
            if found.value not in (None, 0, 1):
                replaced[part] = symbol = self.symbol(part.serial) if part.operands else part
                self._symbols.setdefault((part.serial, "kept"), part)  # a node that was freed would get a new serial
                numbers[symbol] = found.value or 0.0
        return tuple(settled(nodes, replaced)), numbers

    def derivative(self, value: Node, rates: Nodes) -> Node | None:
        """In time, along the solutions."""
        key = (value.serial, *(rate.serial for rate in rates))
        if key not in self._derivatives:
            direct, *slopes = gradient(value, (self.time, *self.states))
            terms = (x * rate for x, rate in zip(slopes, rates, strict=True) if x.value != 0 and rate.value != 0)
            found = as_node(sum(terms, direct)) if self.rough.isdisjoint(variables_of(value)) else None
            self._derivatives[key] = found, (value, *rates)
        return self._derivatives[key][0]


@lru_cache(maxsize=4096)
def level_of(switch: Switch, edge: float) -> float:
    return float(switch.edge(float(edge)))


def unread(switches: Sequence[Switch], nodes: Sequence[Node], known: Numbers) -> list[Switch]:
    """The switches whose cells the expressions still read. One that needs an inner switch first gives way to that."""
    wanted, found = variables_of(*nodes), []
    for switch in reversed(switches):
        if switch.cell in wanted and switch.cell not in known:
            inner = variables_of(*settled([switch.operand], known)) & {other.cell for other in switches}
            wanted |= inner
            found += [] if inner else [switch]
    return found[::-1]


def _means(below: Nodes, above: Nodes, weight: Scalar) -> Nodes:
    return tuple(a if a is b else as_node(a + weight * (b - a)) for a, b in zip(below, above, strict=True))


class Regime:
    """The modes, the cells that matter and the pattern of held values, with all that follows from them."""

    def __init__(self, rules: Rules, modes: tuple[float, ...], cells: dict[Switch, Cell], pattern: Numbers):
        self.rules, self.modes, self.cells, self.pattern = rules, modes, cells, pattern
        self.discrete = dict(zip(rules.modes, modes, strict=True)) | pattern
        self.known = self.discrete | {switch.cell: cell.value for switch, cell in cells.items()}
        self.loose = [x for x in rules.crossings.switches if x in cells and cells[x].kind is not Kind.PLAIN]
        self.blurred = [switch for switch in self.loose if cells[switch].kind is Kind.BLURRED]
        self._operands: dict[Switch, Node] = {}
        self._readings: dict[object, tuple[Nodes, Numbers]] = {}

    def but(self, cells: Mapping[Switch, Cell | None]) -> "Regime":
        """With some cells changed, or forgotten."""
        kept = {switch: cell for switch, cell in (self.cells | dict(cells)).items() if cell is not None}
        return self.rules.regime(self.modes, kept, self.pattern)

    def fixed(self, nodes: Sequence[Node]) -> tuple[Nodes, Numbers]:
        if (key := tuple(node.serial for node in nodes)) not in self._readings:
            self._readings[key] = self.rules.fixed(nodes, self.known)
        return self._readings[key]

    def operand(self, switch: Switch) -> Node:
        """With every known number written out, so that it is the same node exactly if it is the same function."""
        if switch not in self._operands:
            self._operands[switch] = settled([switch.operand], self.known)[0]
        return self._operands[switch]

    @cached_property
    def plain_rates(self) -> Nodes:
        """With every known number written out, as in `operand`."""
        if not self.loose:
            return tuple(settled(self.rules.rates, self.known))
        switch = next((x for x in self.loose if self.cells[x].kind is Kind.SLIDING), self.loose[0])
        below, above = (side.plain_rates for side in self.sides(switch))
        if self.cells[switch].kind is Kind.BLURRED:
            return _means(below, above, 0.5 + 0.5 * self.rules.symbol(switch, noise=True))
        b, a = self.speeds(switch)
        assert a is not None and b is not None
        rates = _means(below, above, 0.0 if b.value == 0 else 1.0 if a.value == 0 else b / (b - a))
        operand, level = self.operand(switch), level_of(switch, self.cells[switch].value + 0.5)
        if len(moving := variables_of(operand) & {self.rules.time, *self.rules.states}) != 1:
            return rates
        # The one state of the operand rests. Where its value is plain, as in friction, other rates may then vanish.
        (normal,), values = moving, dict[Node, Scalar]()
        if operand is normal:
            values = {normal: level}
        elif operand.operation == "subtract" and not level and operand.operands[0] is normal:
            values = {normal: operand.operands[1]}
        resting = (as_node(0.0) if x is normal else rate for x, rate in zip(self.rules.states, rates, strict=True))
        return tuple(settled(list(resting), {} if normal in variables_of(*map(as_node, values.values())) else values))

    def sides(self, switch: Switch, edge: int | None = None) -> tuple["Regime", "Regime"]:
        """Below and above an edge; by default, the one that the switch is on."""
        edge = self.cells[switch].edge if edge is None else edge
        assert edge is not None
        return self.but({switch: Cell(edge - 1.0)}), self.but({switch: Cell(float(edge))})

    def speed(self, switch: Switch) -> Node | None:
        """Of the operand."""
        return self.rules.derivative(self.operand(switch), self.plain_rates)

    def speeds(self, switch: Switch, edge: int | None = None) -> tuple[Node | None, Node | None]:
        below, above = self.sides(switch, edge)
        return below.speed(switch), above.speed(switch)

    @property
    def _sliding_speeds(self) -> list[Node]:
        sliding = (switch for switch in self.loose if self.cells[switch].kind is Kind.SLIDING)
        return [speed for switch in sliding for speed in self.speeds(switch) if speed is not None]

    def moved_by(self, switch: Switch, edge: int | None = None) -> set[int]:
        """The rows whose rates jump at an edge."""
        below, above = (side.plain_rates for side in self.sides(switch, edge))
        return {row for row, rate in enumerate(below) if rate is not above[row]}

    def is_read(self, switch: Switch) -> bool:
        """Whether an event or another switch depends on its cell."""
        others = [other.operand for other in self.cells if other is not switch]
        return switch.cell in variables_of(*settled([*self.rules.conditions, *others], self.but({switch: None}).known))

    @cached_property
    def conditions(self) -> Nodes:
        return tuple(settled(self.rules.conditions, self.known))

    @property
    def truths(self) -> tuple[bool, ...]:
        return tuple(bool(node.value) for node in self.conditions)

    @cached_property
    def unread(self) -> list[Switch]:
        read = [*self.plain_rates, *self.conditions, *map(self.operand, self.cells), *self._sliding_speeds]
        return unread(self.rules.crossings.switches, read, self.known)

    def needed(self, doubtful: Sequence[Switch] = ()) -> "Regime":
        """With only the cells that it cannot do without. The doubtful ones go first."""
        regime = self
        for switch in dict.fromkeys([*doubtful, *reversed(self.rules.crossings.switches)]):
            if switch in regime.cells and not (without := regime.but({switch: None})).unread:
                regime = without
        return regime

    def stand_ins(self, doubtful: Sequence[Switch]) -> dict[Switch, Node]:
        """The operands of the switches that it has no cell of, if one of them may make a doubtful one needless."""
        if self.cells.keys() >= set(self.but(dict.fromkeys(doubtful)).unread):
            return {}
        switches = self.rules.crossings.switches
        cells, others = {x.cell for x in switches}, [x for x in switches if x not in self.cells]
        return {x: self.operand(x) for x in others if cells.isdisjoint(variables_of(self.operand(x)))}

    @cached_property
    def _equations(self) -> tuple[Nodes, list[Guard], Numbers]:
        rules, switches = self.rules, [x for x in self.rules.crossings.switches if x in self.cells]
        operands, numbers = rules.fixed([*(x.operand for x in switches), *rules.rates], self.known)
        rates, guards = self.plain_rates if self.loose else operands[len(switches) :], []

        def add(value: Node, *meaning: object) -> None:
            slope = rules.derivative(value, rates)
            if slope is None or slope.value != 0:
                guards.append(Guard(value, slope, *meaning))  # type: ignore[arg-type]

        for switch, operand in zip(switches, operands, strict=False):
            cell, edge = self.cells[switch], self.cells[switch].edge
            if cell.kind is Kind.SLIDING:
                for side, speed in zip((-1, 1), self.speeds(switch), strict=True):
                    add(as_node(-side * speed), switch, edge, side, True)  # type: ignore[operator]
            elif edge is None or cell.kind is Kind.BLURRED:
                for side, number in ((1, np.floor(cell.value)), (-1, np.ceil(cell.value) + 1)):
                    if np.isfinite(level := level_of(switch, number)):
                        numbers |= {rules.symbol((switch, side)): level} if level else {}
                        add(
                            side * (operand - (rules.symbol((switch, side)) if level else 0.0)),
                            switch,
                            int(number),
                            side,
                        )
        return rates, guards, numbers

    @property
    def rates(self) -> Nodes:
        return self._equations[0]

    @property
    def guards(self) -> list[Guard]:
        return self._equations[1]

    @property
    def numbers(self) -> Numbers:
        """The symbols of the rates and the guards."""
        return self._equations[2]

    @cached_property
    def reads_held(self) -> bool:
        """Whether a cell may end where a held value jumps. A speed that is constant until then has no guard."""
        return not self.rules.held.isdisjoint(variables_of(*map(self.operand, self.cells), *self._sliding_speeds))
