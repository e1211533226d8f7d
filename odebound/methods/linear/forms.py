"""Expressions multiplied out into sums of terms, each a coefficient times a symbol and a function of the time.

A coefficient is a midpoint and a radius: numbers, or arrays over the phases where it reads a table. What is not
affine stays whole, as a remainder, in the place of a symbol.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from enum import IntEnum
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from odebound import deadline
from odebound.arithmetic.domains import restrictions
from odebound.arithmetic.interval import EPSILON, Interval
from odebound.engines.interface import Array
from odebound.errors import Cause, DomainError, UncoveredError
from odebound.graph.evaluate import dependents, evaluate_all, ordered
from odebound.graph.node import Node, as_node
from odebound.graph.reach import truth
from odebound.methods.linear.matrices import centred
from odebound.models.ode import ODE

ADVICE = "leave the method out"
_TINY = 1e-300  # covers the underflow of one operation


class Term(NamedTuple):
    """The serial numbers of a symbol and of a function of the time. -1 stands for the number one."""

    symbol: int = -1
    signal: int = -1


class Level(IntEnum):
    """The most that a node depends on."""

    PHASE = 0
    TIME = 1
    RANGES = 2
    STATES = 3


Coefficient: TypeAlias = tuple[Any, Any]
Form: TypeAlias = dict[Term, Coefficient]
_ONE: Coefficient = (1.0, 0.0)


def _sum(a: Coefficient, b: Coefficient) -> Coefficient:
    middle = a[0] + b[0]
    return middle, (a[1] + b[1] + EPSILON * abs(middle)) * (1 + 4 * EPSILON)


def _product(a: Coefficient, b: Coefficient) -> Coefficient:
    if a is _ONE:
        return b
    middle, (size, other) = a[0] * b[0], (abs(a[0]) + a[1], abs(b[0]) + b[1])
    radius = size * b[1] + a[1] * other + EPSILON * abs(middle)
    return middle, radius * (1 + 4 * EPSILON) + _TINY * ((size > 0) & (other > 0))


def enclosures(nodes: Sequence[Node], given: Mapping[Node, Any]) -> dict[Node, Any]:
    """The intervals of all that the nodes need, if these are defined throughout."""
    try:
        values = evaluate_all(nodes, given, Interval.lift)
        name = next((entry.name for entry in restrictions(nodes) if np.any(entry.may_fail(values))), None)
    except DomainError:
        name = "an operation"
    if name is not None:
        raise UncoveredError(Cause(f"the operand of {name} may leave its domain", ADVICE))
    return values


def is_bilinear(model: ODE) -> bool:
    """Whether the rates are affine in the states, with any coefficients. It costs far less than to expand them."""
    order = ordered(model.phases.rates)
    moving = dependents(order, model.states)
    for node in order:
        if node in moving and node.operands and node.operation not in ("add", "subtract", "negative"):
            first, last = node.operands[0] in moving, node.operands[-1] in moving
            if {"multiply": first and last, "divide": last, "select": first}.get(node.operation, True):
                return False
    return True


def affine_operands(model: ODE, nodes: Sequence[Node]) -> list[Node]:
    """The largest parts of the nodes that are sums of multiples of states, and of numbers."""
    order, affine = ordered(nodes), set(model.states)
    for node in order:
        others = [x for x in node.operands if x not in affine]
        if node.total and len(others) < len(node.operands) and all(x.value is not None for x in others):
            scaled = bool(others) and (
                node.operation == "multiply" or (node.operation == "divide" and others[0] is node.operands[1])
            )
            if scaled or node.operation in ("add", "subtract", "negative"):
                affine.add(node)
    return [*dict.fromkeys(x for node in order if node not in affine for x in node.operands if x in affine)]


class Expansion:
    def __init__(self, model: ODE):
        self.model, phases = model, model.phases
        self.nodes: dict[int, Node] = {}  # of the terms, by serial number
        self.remainders: set[int] = set()
        self.known: dict[Node, Any] = {x.node: Interval.lift(x.low) for x in model.ranged if x.low == x.high}
        for symbol, level in phases.tabled_at(phases.starts).items():
            self.known[symbol] = level if symbol in phases.flags else Interval.lift(level)
        self.levels = {x.node: Level.RANGES for x in model.ranged} | dict.fromkeys(self.known, Level.PHASE)
        self.levels |= {model.time: Level.TIME} | dict.fromkeys(model.states, Level.STATES)
        self._constant = {x.node.serial for x in model.variables} | {node.serial for node in phases.held} | {-1}
        self._values: dict[Node, Any] = {}

    def ranges(self) -> dict[Node, Any]:
        """The intervals of all symbols but the states. Those of tables are arrays over the phases."""
        model, starts = self.model, self.model.phases.starts
        given = {x.node: Interval(x.low, x.high) for x in model.ranged} | self.known
        return given | {model.time: Interval.of(starts, np.append(starts[1:], model.span[1]))}

    def in_phases(self, phases: Array) -> dict[Node, Any]:
        """The values of the tables and of the ranges that are points, in each of some phases."""
        return {
            node: (x.of(x.lower[phases], x.upper[phases]) if np.ndim(x.lower) else x)
            if isinstance(x, Interval)
            else x[phases]
            for node, x in self.known.items()
        }

    def __call__(self, expressions: Sequence[Node]) -> list[Form]:
        order, levels = ordered(expressions), self.levels
        for node in order:
            if node not in levels:
                levels[node] = max([levels[x] for x in node.operands], default=Level.PHASE)
        computed = [x for x in order if levels[x] == Level.PHASE and x.value is None]
        self._values = enclosures(computed, self.known)
        uses = Counter([x for node in order for x in node.operands] + list(expressions))
        forms: dict[Node, Form] = {}

        def taken(node: Node) -> Form:
            """The last user may change a form, so that a long sum costs its length and not the square of that."""
            if levels[node] == Level.PHASE:
                return {} if node.value == 0 else {Term(): self._coefficient(node)}
            uses[node] -= 1
            return dict(forms[node]) if uses[node] else forms.pop(node)

        for count, node in enumerate(order):
            if not count % 1024:
                deadline.check()
            if levels[node] != Level.PHASE:
                found = self._combined(node, taken) if node.operands else None
                forms[node] = self._whole(node) if found is None else found
        return [taken(node) for node in expressions]

    def _coefficient(self, node: Node) -> Coefficient:
        if node.value is not None:
            return node.value, 0.0
        value = self._values[node] if node in self._values else enclosures([node], self.known)[node]
        middle, radius = centred(value.lower, value.upper)
        return (middle, radius) if middle.ndim else (float(middle), float(radius))

    def _whole(self, node: Node, level: Level | None = None) -> Form:
        self.nodes[node.serial] = node
        if (self.levels[node] if level is None else level) == Level.TIME:
            return {Term(signal=node.serial): _ONE}
        if node.operands:
            self.remainders.add(node.serial)
        return {Term(node.serial): _ONE}

    def _combined(self, node: Node, taken: Any) -> Form | None:
        operation, levels, a, b = node.operation, self.levels, node.operands[0], node.operands[-1]
        if operation == "negative":
            return _negated(taken(a))
        if operation in ("add", "subtract"):
            return _added(taken(a), taken(b) if operation == "add" else _negated(taken(b)))
        if operation == "select" and levels[a] == Level.PHASE:
            certain, possible = truth(self._values[a])
            holds, fails = (np.asarray(x, float) for x in (certain, np.logical_not(possible)))
            if np.all(holds + fails == 1):
                return _added(_scaled(taken(node.operands[1]), (holds, 0.0)), _scaled(taken(b), (fails, 0.0)))
        if operation == "multiply":
            factor, rest = (a, b) if levels[a] <= levels[b] else (b, a)
        elif operation == "divide" and levels[b] < levels[a]:
            factor, rest = as_node(1 / b), a
            levels[factor] = levels[b]
        else:
            return None
        if levels[factor] == Level.PHASE:
            return _scaled(taken(rest), self._coefficient(factor))
        return None if levels[factor] == levels[rest] else self._varying(factor, rest, taken(rest))

    def _varying(self, factor: Node, rest: Node, form: Form) -> Form | None:
        """A product in which neither side is a number."""
        if self.levels[factor] == Level.TIME and all(term.symbol in self._constant for term in form):
            found: Form = {}
            for term, coefficient in form.items():
                signal = factor if term.signal < 0 else factor * self.nodes[term.signal]
                self.nodes[signal.serial] = signal
                found = _added(found, {Term(term.symbol, signal.serial): coefficient})
            return found
        value = enclosures([factor], self.ranges())[factor]
        middle = 0.5 * float(np.min(value.lower)) + 0.5 * float(np.max(value.upper))
        if not np.isfinite(middle):
            return None
        return _added(_scaled(form, (middle, 0.0)), self._whole((factor - middle) * rest, Level.STATES))


def _negated(form: Form) -> Form:
    return {term: (-middle, radius) for term, (middle, radius) in form.items()}


def _scaled(form: Form, factor: Coefficient) -> Form:
    return {term: _product(coefficient, factor) for term, coefficient in form.items()}


def _added(a: Form, b: Form) -> Form:
    longer, shorter = (a, b) if len(a) >= len(b) else (b, a)
    for term, coefficient in shorter.items():
        longer[term] = _sum(longer[term], coefficient) if term in longer else coefficient
    return longer
