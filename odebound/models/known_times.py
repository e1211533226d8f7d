"""The parts of expressions that jump at times which are known beforehand, as tables over the time.

Such a time is a double. Where a condition is linear in the time, it is the double nearest to the exact root. Elsewhere
intervals isolate each root, and it is a double at which the computed operand passes the edge.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from fractions import Fraction
from functools import reduce
from typing import Any

import numpy as np

from odebound import deadline
from odebound.arithmetic.interval import Interval
from odebound.engines.interface import Array
from odebound.errors import DomainError, InputError
from odebound.graph.derivatives import gradient
from odebound.graph.evaluate import dependents, evaluate, ordered
from odebound.graph.node import CONDITIONS, Node, variable
from odebound.graph.number import operate
from odebound.graph.steps import COMPARISONS, Staircase, is_step, settled

MOST_TIMES = 1_000_000
_RATIONAL = ("add", "subtract", "multiply", "divide", "negative", "abs", "min", "max", "select", *CONDITIONS)
_FIRST_CELLS, _ISOLATIONS, _HALVINGS = 64, 40, 1100  # the last reaches adjacent doubles from any start
_fractions: Any = np.frompyfunc(Fraction, 1, 1)


def edges_of(step: Node) -> tuple[Node, Array | None]:
    """The operand of a step, and the values at which it jumps; None stands for all whole numbers."""
    if step.operation in COMPARISONS:
        return step.operands[0] - step.operands[1], np.zeros(1)
    return step.operands[0], step.operation.edges if isinstance(step.operation, Staircase) else None


def cells_of(values: Array, edges: Array | None) -> Array:
    """For each value, the number of the last edge at or under it. Edge k of a list has the number k + 1."""
    return np.asarray(np.floor(values) if edges is None else np.searchsorted(edges, values, "right"), float)


def refuse_many(count: float) -> None:
    if not count <= MOST_TIMES:
        raise InputError(
            f"the model jumps more than {MOST_TIMES:,} times; shorten the time span, or average the input."
        )


class Timetable:
    """Replaces what is constant between known times by symbols. One that stands for a condition is a flag.

    A jump at the very end moves no state, and is left out. If `closed` it is kept, since it moves a DAE's unknowns.
    """

    def __init__(self, time: Node, span: tuple[float, float], closed: bool = False):
        self._time, self._span, self._closed = time, span, closed
        self.tables: dict[Node, Staircase] = {}
        self.flags: set[Node] = set()
        self._symbols: dict[tuple[Staircase, bool], Node] = {}
        self._steps: dict[Node, Staircase] = {}
        self._timed: dict[Node, bool] = {}  # whether a node depends on nothing but the time

    def symbol(self, table: Staircase, flag: bool) -> Node | float:
        if not len(table.edges):
            return float(table.levels[0])
        if (table, flag) not in self._symbols:
            self._symbols[table, flag] = node = variable("flag" if flag else "level")
            self.tables[node] = table
            self.flags |= {node} if flag else set()
        return self._symbols[table, flag]

    def held(self, nodes: Sequence[Node]) -> list[Node]:
        self._tabulate(nodes)
        parts = self._outermost(nodes)
        return settled(nodes, {x: self.symbol(self._steps[x], x.operation in CONDITIONS) for x in parts})

    def table_of(self, node: Node) -> Staircase | None:
        """If the node is constant between known times."""
        self._tabulate([node])
        return self._steps.get(node)

    def _outermost(self, nodes: Sequence[Node]) -> list[Node]:
        used = [*nodes, *(operand for node in ordered(nodes, self._steps) for operand in node.operands)]
        return [node for node in dict.fromkeys(used) if node in self._steps and node.value is None]

    def _tabulate(self, nodes: Sequence[Node]) -> None:
        for node in ordered(nodes, self._timed):
            timed = node is self._time if node.operation == "variable" else all(self._timed[x] for x in node.operands)
            table = None
            if node.value is not None:
                table = Staircase.of([], [node.value])
            elif node.operands and all(operand in self._steps for operand in node.operands):
                table = self._combined(node)
            elif timed and is_step(node):
                table = self._located(node)
                timed = table is not None
            self._timed[node] = timed
            self._steps |= {} if table is None else {node: table}

    def _starts(self, parts: Sequence[Node]) -> Array:
        return np.asarray(reduce(np.union1d, (self._steps[x].edges for x in parts), np.array(self._span[:1])))

    @np.errstate(all="ignore")
    def _combined(self, node: Node) -> Staircase | None:
        """An operation on tables is a table too, if doubles hold its results exactly."""
        starts = self._starts(node.operands)
        operands = [self._steps[x].value(starts) for x in node.operands]
        a, b = operands[0], operands[-1]
        if node.operation in ("add", "subtract"):
            b = b if node.operation == "add" else -b
            exact = np.all((a + b - a == b) & (a + b - b == a))
        elif node.operation == "multiply":
            small = (a % 1 == 0) & (b % 1 == 0) & (abs(a * b) < 2**53)
            exact = np.all(small | np.isin(a, (-1, 0, 1)) | np.isin(b, (-1, 0, 1)))
        else:
            exact = np.bool_(is_step(node) or (node.operation in _RATIONAL and node.operation != "divide"))
        return Staircase.of(starts[1:], operate(node.operation, *operands)) if exact else None

    @np.errstate(all="ignore")
    def _located(self, step: Node) -> Staircase | None:
        """None if the times cannot be told apart, as where the operand only touches an edge."""
        (operand, edges), (start, end) = edges_of(step), self._span
        parts = self._outermost([operand])
        starts, symbols = self._starts(parts), {part: variable("held") for part in parts}
        held = {
            symbols[x]: self._steps[x].value(starts).astype(bool if x.operation in CONDITIONS else float) for x in parts
        }
        stretches = _Stretches(self._time, settled([operand], symbols)[0], edges, np.append(starts, end), held)
        roots = edges if operand is self._time and edges is not None else stretches.roots()
        if roots is None:
            return None
        starts = np.union1d(starts, roots[(start < roots) & (roots < end)])
        starts = np.union1d(starts, [end] * self._closed)
        refuse_many(len(starts))
        middles = np.minimum(0.5 * starts + 0.5 * np.append(starts[1:], end), np.nextafter(end, start))
        middles = np.where((starts < middles) & (middles < np.append(starts[1:], end)), middles, starts)
        given = {part: self._steps[part].value(starts) for part in parts} | {self._time: middles}
        levels, value = (np.broadcast_to(x, starts.shape) for x in evaluate([step, operand], given))
        defined = np.isfinite(value)
        return Staircase.of(starts[defined][1:], levels[defined]) if defined[starts < end].all() else None


class _Stretches:
    """An operand that is continuous between some `times`, with the values that it holds on each stretch."""

    def __init__(self, time: Node, operand: Node, edges: Array | None, times: Array, held: Mapping[Node, Array]):
        self._time, self._operand, self._edges, self._times, self._held = time, operand, edges, times, held
        (self._slope,) = gradient(operand, [time])

    def roots(self) -> Array | None:
        if self._slope not in dependents(ordered([self._slope]), [self._time]):
            with suppress(ArithmeticError, ValueError):  # a branch that is not chosen may be undefined
                return self._on_lines()
        try:
            cells = self._isolated()
        except DomainError:
            return None
        return None if cells is None else self._bisected(*cells)

    def _at(self, times: Array, stretches: Array) -> Array:
        given = {node: values[stretches] for node, values in self._held.items()} | {self._time: times}
        return np.broadcast_to(evaluate([self._operand], given)[0], times.shape)

    def _passed(self, first: Array, last: Array) -> tuple[Array, Array]:
        """From the operand at both ends of some cells: each edge that it passes, and the cell in which it does."""
        low, high = (cells_of(pick(first, last), self._edges) for pick in (np.minimum, np.maximum))
        refuse_many((high - low).sum())
        counts = (high - low).astype(int)
        cells = np.repeat(np.arange(len(counts)), counts)
        numbers = low[cells] + 1 + np.arange(len(cells)) - np.repeat(np.cumsum(counts) - counts, counts)
        return (numbers if self._edges is None else self._edges[numbers.astype(int) - 1]), cells

    def _on_lines(self) -> Array:
        given = {node: x if x.dtype == bool else _fractions(x) for node, x in self._held.items()}
        line = evaluate([self._operand, self._slope], given | {self._time: Fraction(0)}, Fraction, _exactly)
        offset, slope = (np.broadcast_to(np.asarray(x, object), len(self._times) - 1) for x in line)
        times = _fractions(self._times)
        edges, cells = self._passed(*((offset + slope * end).astype(float) for end in (times[:-1], times[1:])))
        roots = ((_fractions(edges) - offset[cells]) / slope[cells]).astype(float)
        return np.asarray(np.clip(roots, self._times[cells], self._times[cells + 1]))

    def _isolated(self) -> tuple[Array, Array, Array] | None:
        """Cells on which the operand is monotone, and outside which it meets no edge."""
        times = np.union1d(self._times, np.linspace(self._times[0], self._times[-1], _FIRST_CELLS + 1))
        low, high, found = times[:-1], times[1:], []
        for _ in range(_ISOLATIONS):
            stretches = np.searchsorted(self._times, low, "right") - 1
            given = {x: v[stretches] if v.dtype == bool else Interval(v[stretches]) for x, v in self._held.items()}
            given[self._time] = Interval(low, high)
            value, slope = evaluate([self._operand, self._slope], given, Interval.lift)
            clear = cells_of(np.nextafter(value.lower, -np.inf), self._edges) == cells_of(value.upper, self._edges)
            monotone = np.isfinite(value.width) & ((slope.lower > 0) | (slope.upper < 0)) & (low < high)
            found.append(np.array([low, high, stretches])[:, monotone & ~clear])
            low, high = low[doubtful := ~(clear | monotone)], high[doubtful]
            if not len(low):
                low, high, stretches = np.hstack(found)
                return low, high, stretches.astype(int)
            if len(low) > MOST_TIMES / 4:
                break
            middle = 0.5 * low + 0.5 * high
            low, high = np.append(low, middle), np.append(middle, high)
        return None

    def _bisected(self, low: Array, high: Array, stretches: Array) -> Array:
        first = self._at(low, stretches)
        edges, cells = self._passed(first, self._at(high, stretches))
        low, high, stretches, rising = low[cells], high[cells], stretches[cells], first[cells] < edges
        for _ in range(_HALVINGS):
            middle = 0.5 * low + 0.5 * high
            if not np.any((low < middle) & (middle < high)):
                break
            before = (self._at(middle, stretches) < edges) == rising
            low, high = np.where(before, middle, low), np.where(before, high, middle)
        return np.where(rising, high, low)


def _exactly(operation: Any, *operands: Any) -> Any:
    """In fractions. Any other function has only constants as its operands, and is rounded to a double."""
    deadline.check()
    if operation in _RATIONAL:
        return operate(operation, *(np.asarray(x, None if np.asarray(x).dtype == bool else object) for x in operands))
    return _fractions(operate(operation, *(np.asarray(x, float) for x in operands)))


def read_at_times(nodes: Sequence[Node], time: Node) -> tuple[list[Node], dict[Node, Node]]:
    """For single times: the expressions with a symbol for each step of the time alone, and what each stands for."""
    order = ordered(nodes)
    others = dependents(order, [node for node in order if node.operation == "variable" and node is not time])
    steps = {node for node in order if node not in others and (is_step(node) or node.operation in CONDITIONS)}
    used = [*nodes, *(operand for node in ordered(nodes, steps) for operand in node.operands)]
    symbols = {node: variable("reading") for node in dict.fromkeys(used) if node in steps}
    return settled(nodes, symbols), {symbol: node for node, symbol in symbols.items()}
