"""Rates as N v: a constant matrix times terms that the rates share.

A fast reaction takes from one state what it gives to another. Its remainder cancels in the slow directions only if
both rates read it from one term, however each was written. So products are multiplied out, in exact fractions,
and gathered again by the direction in which they move the states.
"""

from collections import Counter
from collections.abc import Callable, Sequence, Set
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from odebound import deadline
from odebound.arithmetic.smoothness import variables_of
from odebound.graph.evaluate import dependents, ordered
from odebound.graph.node import Node, as_node
from odebound.methods.taylor.factors import ONE, ZERO, Factor
from odebound.methods.taylor.stiff.balls import Ball

_MOST_TERMS, _MOST_FACTORS = 128, 12  # of a product that is multiplied out
_MOST_DOUBLES = 4  # in the weight of a term

Term = tuple[tuple[bool, bool, int], ...]  # for each factor: whether it divides, whether it moves, and its serial
Sum = dict[Term, Factor]


class _Expansion:
    def __init__(self, rates: Sequence[Node], states: Sequence[Node]):
        nodes = list(ordered(rates))
        self._moving, self.nodes = dependents(nodes, states), {node.serial: node for node in nodes}
        self._multiples: dict[object, tuple[Node, Factor]] = {}
        self.sums: dict[Node, Sum] = {}
        for node in nodes:
            deadline.check()
            self.sums[node] = self._expanded(node) or self._opaque(node)

    def _opaque(self, node: Node, divides: bool = False) -> Sum:
        return {((divides, node in self._moving, node.serial),): ONE}

    def _whole(self, node: Node, divides: bool = False) -> Sum:
        """A sum as one factor, which it shares with its multiples."""
        terms = self.sums[node]
        lead = terms[max(terms)]
        if (unit := lead.inverse()) is None or any(factor.radius for factor in _scaled(terms, unit).values()):
            return self._opaque(node, divides)
        first, its_lead = self._multiples.setdefault(frozenset(_scaled(terms, unit).items()), (node, lead))
        ratio = its_lead.middle / lead.middle
        return _scaled(self._opaque(first, divides), Factor(ratio if divides else 1 / ratio))

    def _as_factor(self, node: Node) -> Sum:
        """A state less a constant stays whole, since the constant may be far greater than the difference."""
        terms = self.sums[node]
        shifted = sorted(map(len, terms)) == [0, 1] and node in self._moving
        return self._whole(node) if shifted or len(terms) > _MOST_TERMS else terms

    def _expanded(self, node: Node) -> Sum | None:
        if node.value is not None:
            return {(): Factor(Fraction(node.value))}
        sums = [self.sums[operand] for operand in node.operands]
        constants = [terms[()] if list(terms) == [()] else None for terms in sums]
        match node.operation:
            case "negative":
                return _scaled(sums[0], Factor(Fraction(-1)))
            case "add":
                return _added(*sums)
            case "subtract":
                return _added(sums[0], _scaled(sums[1], Factor(Fraction(-1))))
            case "multiply":
                for constant, other in zip(constants, sums[::-1], strict=True):
                    if constant is not None:
                        return _scaled(other, constant)
                return _product(*map(self._as_factor, node.operands))
            case "divide" if constants[1] is None:
                return _product(self._as_factor(node.operands[0]), self._whole(node.operands[1], divides=True))
            case "divide" if constants[1] is not None and (reciprocal := constants[1].inverse()) is not None:
                return _scaled(sums[0], reciprocal)
        return None

    def graph(self, terms: dict[Term, Node]) -> Node:
        """Their sum with these weights. Common factors are taken out again, so that differences come first."""
        total = as_node(0.0)
        while counts := Counter(factor for term in terms for factor in set(term)):
            divides, _, serial = common = max(counts, key=lambda factor: (counts[factor], factor))
            inner = self.graph({_without(term, common): weight for term, weight in terms.items() if common in term})
            total += inner / self.nodes[serial] if divides else inner * self.nodes[serial]
            terms = {term: weight for term, weight in terms.items() if common not in term}
        return as_node(total + terms.get((), 0.0))


def _without(term: Term, factor: tuple[bool, bool, int]) -> Term:
    place = term.index(factor)
    return term[:place] + term[place + 1 :]


def _scaled(terms: Sum, factor: Factor) -> Sum:
    return {term: own.times(factor) for term, own in terms.items()}


def _added(a: Sum, b: Sum) -> Sum:
    """A term that cancels is kept, since it may be undefined."""
    return a | {term: a.get(term, ZERO).plus(factor) for term, factor in b.items()}


def _product(a: Sum, b: Sum) -> Sum | None:
    if len(a) * len(b) > _MOST_TERMS or max(map(len, a)) + max(map(len, b)) > _MOST_FACTORS:
        return None
    result: Sum = {}
    for left, factor in a.items():
        result = _added(result, {tuple(sorted(left + right)): factor.times(own) for right, own in b.items()})
    return result


def _times(terms: Sum, serial: int) -> Sum:
    """Times a node that is steady, and not zero."""
    result: Sum = {}
    for term, factor in terms.items():
        divisor = True, False, serial
        factors = _without(term, divisor) if divisor in term else (*term, (False, False, serial))
        result = _added(result, {tuple(sorted(factors)): factor})
    return result


def _volumes(rows: list[Sum], allowed: Callable[[int], bool]) -> dict[int, int]:
    """By row, the serial of a divisor that keeps it from sharing terms with another row."""

    def unshared(rows: list[Sum]) -> list[list[Term]]:
        counts = Counter(term for row in rows for term in row)
        return [[term for term in row if counts[term] == 1] for row in rows]

    before, found = unshared(rows), {}
    for index, terms in enumerate(before):
        divisors = Counter(serial for term in terms for divides, _, serial in term if divides and allowed(serial))
        if divisors:
            found[index] = divisors.most_common(1)[0][0]
    after = unshared([_times(row, found[index]) if index in found else row for index, row in enumerate(rows)])
    return {index: serial for index, serial in found.items() if len(after[index]) < len(before[index])}


def _exactly(number: Fraction) -> Node | None:
    """A graph for a number other than zero, if it is a quotient of two sums of a few doubles of an ordinary size."""
    sums = []
    for whole in (number.numerator, number.denominator):
        rest, parts = Fraction(whole, 2 ** number.denominator.bit_length()), list[float]()
        while rest and len(parts) < _MOST_DOUBLES and 1e-100 < abs(rest) < 1e100:
            parts.append(float(rest))
            rest -= Fraction(parts[-1])
        if rest:
            return None
        sums.append(sum(map(as_node, parts), as_node(0.0)))
    return as_node(sums[0] / sums[1])


def _gathered(rows: list[Sum]) -> list[tuple[list[Factor], dict[Term, Node]]]:
    """Terms that move the states in one direction are one reaction. Each has its column, and its terms' weights."""
    found: dict[object, tuple[list[Factor], dict[Term, Node]]] = {}
    for term in dict.fromkeys(term for row in rows for term in row):
        column = [row.get(term, ZERO) for row in rows]
        lead = next((factor.middle for factor in column if factor.middle), None)
        key: object = term
        weight = None
        if lead is not None and not any(factor.radius for factor in column):
            direction = frozenset((k, factor.middle / lead) for k, factor in enumerate(column) if factor.middle)
            first = found.setdefault(direction, (column, {}))[0]
            if (weight := _exactly(lead / first[min(direction)[0]].middle)) is not None:
                key = direction
        found.setdefault(key, (column, {}))[1][term] = as_node(1.0) if weight is None else weight
    return list(found.values())


class Terms(NamedTuple):
    """Each value, times its volume if it has one, is its row of the matrix times the terms."""

    matrix: Ball
    terms: list[Node]
    volumes: dict[int, Node]


def shared_terms(values: Sequence[Node], states: Sequence[Node], constants: Set[Node] = frozenset()) -> Terms:
    """A volume is an expression of the `constants` that a value is divided by, as the rate of a concentration is."""
    expansion = _Expansion(values, states)
    rows = [expansion.sums[value] for value in values]
    serials = _volumes(rows, lambda serial: bool(read := variables_of(expansion.nodes[serial])) and read <= constants)
    rows = [_times(row, serials[index]) if index in serials else row for index, row in enumerate(rows)]
    columns, groups = zip(*_gathered(rows), strict=True)
    entries = np.array([[factor.rounded() for factor in column] for column in columns]).T
    volumes = {index: expansion.nodes[serial] for index, serial in serials.items()}
    return Terms(Ball(*entries), [expansion.graph(group) for group in groups], volumes)
