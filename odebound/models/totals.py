"""Weighted sums of states that cannot grow, or not beyond a level, found exactly.

The rates are multiplied out, and each monomial gets its sign from the proved ranges. The weights under which no
monomial of the states adds to the sum form a cone, whose edges are found by Fourier and Motzkin's elimination.
A source b is allowed if every state of the sum T also drains at a rate of at least m: then T <= max(T(0), b / m).
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from functools import reduce
from itertools import islice
from typing import NamedTuple
from weakref import WeakKeyDictionary

from odebound import deadline
from odebound.arithmetic.directed import ZERO, Ends, around, over, plus, raised, ranges, times
from odebound.graph.elementary import REALS
from odebound.graph.evaluate import dependents, evaluate, ordered
from odebound.graph.node import Node, as_node, variable
from odebound.graph.scalar import maximum
from odebound.models.balances import EXPANSION
from odebound.models.limits import jumps, proved_ranges, ranges_of_inputs
from odebound.models.ode import ODE
from odebound.models.polynomials import Monomial, Polynomial, combined, product

_MOST_STATES, _MOST_NODES, _MOST_EDGES = 50, 3000, 100  # within these, it takes some hundredths of a second
_MOST_BITS = 256  # of a weight; each elimination could double them, and doubles would not hold the result

Weights = dict[int, int]  # by the index of the state, without a common factor


class Total(NamedTuple):
    """The weighted sum never exceeds `cap`, an expression of the variables, which is at most `most`."""

    weights: dict[int, float]
    cap: Node
    most: float
    constant: bool  # whether it never changes at all

    def residual(self, model: ODE) -> Node:
        return as_node(sum(weight * model.states[k] for k, weight in self.weights.items()) - self.cap)


_found: "WeakKeyDictionary[ODE, tuple[Total, ...]]" = WeakKeyDictionary()


def totals(model: ODE) -> tuple[Total, ...]:
    """Of states that are never negative. Nothing stated is used."""
    if model not in _found:
        _found[model] = Changes.totals_of(model)
    return _found[model]


def with_constant_totals(model: ODE, graphs: Sequence[Node]) -> tuple[Node, ...]:
    """The same along all solutions: a divisor that is a conserved sum becomes its first value."""
    order, conserved = ordered(graphs), [total for total in totals(model) if total.constant]
    divisors = [x.operands[1] for x in order if x.operation == "divide"] if conserved else []
    known = {
        divisor: total.cap
        for divisor, terms in zip(divisors, EXPANSION(divisors), strict=True)
        for total in conserved
        if terms == {((model.states[k].serial, 1),): weight for k, weight in total.weights.items()} and total.most > 0
    }
    return tuple(evaluate(graphs, {x: x for x in order if not x.operands} | known, as_node) if known else graphs)


def greatest_value(model: ODE, expression: Node) -> float:
    """A bound of an expression on all solutions, from the proved ranges and totals."""
    if not expression.total:
        return math.inf
    given = ranges_of_inputs(model) | dict(zip(model.states, proved_ranges(model), strict=True))
    best = ranges(ordered([expression]), given)[expression][1]
    if best <= 0 or not totals(model):
        return best
    (own,) = EXPANSION([expression])
    for total in totals(model):
        shares = {own.get(((model.states[k].serial, 1),), 0) / Fraction(w) for k, w in total.weights.items()}
        if usable := [x for x in shares if x > 0 or total.constant]:
            graph = total.residual(model)
            terms, (residual,) = Terms([expression, graph], given), EXPANSION([graph])
            best = min(best, *(terms.range_of(combined(own, residual, -x))[1] for x in usable))
    return best


class Terms:
    """The ranges of the monomials of some graphs."""

    def __init__(self, graphs: Iterable[Node], given: dict[Node, Ends]):
        self.order = ordered(graphs)
        # A solution that slides along a jump takes its values from both sides, even from outside the given ranges.
        anywhere = ranges(self.order, {}) if (steps := list(filter(jumps, self.order))) else {}
        values = ranges(self.order, given | {node: anywhere[node] for node in steps})
        self.factors = {node.serial: ends for node, ends in values.items()}

    def range_of(self, polynomial: Polynomial) -> Ends:
        found = ZERO
        for monomial, coefficient in polynomial.items():
            term = around(coefficient)
            for serial, power in monomial:
                term = (times if power > 0 else over)(term, raised(self.factors.get(serial, REALS), abs(power)))
            found = plus(found, term)
        return found


class Changes(Terms):
    """For each member: its rate, plus what each event adds to it times a factor that stands for that event."""

    def __init__(self, model: ODE, members: list[int]):
        self._model, self._inputs = model, ranges_of_inputs(model)
        changes, given = {k: model.rates[k] for k in members}, dict(self._inputs)
        given |= dict(zip(model.states, proved_ranges(model), strict=True))
        markers = []
        for values in dict.fromkeys(tuple(event.values.items()) for event in model.events):
            markers.append(marker := variable("event"))
            given[marker] = (0.0, math.inf)
            changes |= {k: changes[k] + marker * (x - model.states[k]) for k, x in values if k in changes}
        super().__init__(changes.values(), given)
        self._rows = dict(zip(changes, EXPANSION([*changes.values()]), strict=True))
        self._moving = {node.serial for node in dependents(self.order, (*model.states, *markers))}

    @classmethod
    def totals_of(cls, model: ODE) -> tuple[Total, ...]:
        """The members are the states that are never negative. A large model has no totals."""
        members = [k for k, (low, _) in enumerate(proved_ranges(model)) if low >= 0]
        small = 1 < len(members) <= _MOST_STATES and len(ordered(model.expressions)) <= _MOST_NODES
        return tuple(cls(model, members).totals()) if small else ()

    def _is_source(self, monomial: Monomial) -> bool:
        return self._moving.isdisjoint(serial for serial, _ in monomial)

    def _edges(self) -> list[Weights]:
        """Each edge's key has a bit for each state in it, and for each inequality that it meets strictly."""
        edges = {1 << place: {k: 1} for place, k in enumerate(self._rows)}
        monomials = dict.fromkeys(x for row in self._rows.values() for x in row if not self._is_source(x))
        for place, monomial in enumerate(monomials, len(self._rows)):
            deadline.check()
            low, high = self.range_of({monomial: Fraction(1)})
            column = {k: row[monomial] for k, row in self._rows.items() if monomial in row}
            unit = math.lcm(*(x.denominator for x in column.values()))
            column = {k: int(x * unit) for k, x in column.items()}
            sums = {key: sum(edge[k] * column[k] for k in edge.keys() & column) for key, edge in edges.items()}
            kept = {key: edges[key] for key, x in sums.items() if not x}
            kept |= {key | 1 << place: edges[key] for key, x in sums.items() if (x < 0 <= low) or (high <= 0 < x)}
            edges = kept | dict(islice(_cancelling(edges, sums), _MOST_EDGES - len(kept)))
        return [edge for edge in edges.values() if len(edge) > 1]

    def totals(self) -> Iterable[Total]:
        for edge in self._edges():
            if (weights := _as_doubles(edge)) is None:
                continue
            change: Polynomial = reduce(lambda x, k: combined(x, self._rows[k], Fraction(weights[k])), weights, {})
            cap = as_node(sum(weight * self._model.initial[k] for k, weight in weights.items()))
            source = {monomial: x for monomial, x in change.items() if self._is_source(monomial)}
            if self.range_of(source)[1] > 0:
                level = min(self._level(weights, change, source, unit) for unit in ((), *source))
                if level == math.inf:
                    continue
                cap = maximum(cap, as_node(level))
            yield Total(weights, cap, ranges(ordered([cap]), self._inputs)[cap][1], not change)

    def _level(self, weights: dict[int, float], change: Polynomial, source: Polynomial, unit: Monomial) -> float:
        """Above it the sum falls. All terms are divided by a positive `unit`, so that a common factor cancels."""
        if self.range_of({unit: Fraction(1)})[0] <= 0:
            return math.inf
        inverse, slowest = tuple((serial, -power) for serial, power in unit), math.inf
        for index, weight in weights.items():
            own = (self._model.states[index].serial, 1)
            drains = {x: y for x, y in change.items() if own in x and self._is_source(tuple({*x} - {own}))}
            factor = product({inverse: -1 / Fraction(weight)}, {((own[0], -1),): 1})
            slowest = min(slowest, self.range_of(product(drains, factor))[0])
        supply = self.range_of(product(source, {inverse: 1}))[1]
        return over((0.0, max(supply, 0.0)), (slowest, slowest))[1] if 0 < slowest < math.inf else math.inf


def _cancelling(edges: dict[int, Weights], sums: dict[int, int]) -> Iterator[tuple[int, Weights]]:
    """Combinations of two edges whose sums cancel. One is an edge if the bits of no third lie within its own."""
    gaining, losing = ([key for key, x in sums.items() if sign * x > 0] for sign in (1, -1))
    for a in gaining:
        for b in losing:
            outside = ~(a | b)
            if all(key & outside or key in (a, b) for key in edges):
                x, y = edges[a], edges[b]
                weights = {k: sums[a] * y.get(k, 0) - sums[b] * x.get(k, 0) for k in x | y}
                common = math.gcd(*weights.values())
                if (max(weights.values()) // common).bit_length() <= _MOST_BITS:
                    yield a | b, {k: weight // common for k, weight in weights.items()}


def _as_doubles(edge: Weights) -> dict[int, float] | None:
    """Some multiple of the weights that doubles hold exactly."""
    for unit in (*edge.values(), 1 << max(edge.values()).bit_length()):
        ends = {k: around(Fraction(edge[k], unit)) for k in sorted(edge)}
        if all(low == high for low, high in ends.values()):
            return {k: low for k, (low, _) in ends.items()}
    return None
