"""Rates as N v: a constant matrix times terms that the rates share.

A fast reaction takes from one state what it gives to another. Its remainder cancels in the slow directions only if
both rates read it from one term, however each was written. So products are multiplied out, in exact fractions.
"""

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from odebound import deadline
from odebound.graph.evaluate import dependents, ordered
from odebound.graph.node import Node, as_node
from odebound.methods.taylor.factors import ONE, ZERO, Factor
from odebound.methods.taylor.stiff.balls import Ball

_MOST_TERMS, _MOST_FACTORS = 32, 12  # of a product that is multiplied out

Term = tuple[tuple[bool, bool, int], ...]  # for each factor: whether it divides, whether it moves, and its serial
Sum = dict[Term, Factor]


class _Expansion:
    def __init__(self, rates: Sequence[Node], states: Sequence[Node]):
        nodes = list(ordered(rates))
        self._moving, self._nodes = {*dependents(nodes, states), *states}, {node.serial: node for node in nodes}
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
        shifted = () in terms and node in self._moving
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

    def graph(self, term: Term) -> Node:
        value = math.prod((self._nodes[serial] for divides, _, serial in term if not divides), start=as_node(1.0))
        for serial in (serial for divides, _, serial in term if divides):
            value = value / self._nodes[serial]
        return value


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


def shared_terms(rates: Sequence[Node], states: Sequence[Node]) -> tuple[Ball, list[Node]]:
    """The matrix [rate, term], and the terms."""
    expansion = _Expansion(rates, states)
    rows = [expansion.sums[rate] for rate in rates]
    terms = list(dict.fromkeys(term for row in rows for term in row))
    entries = np.array([[row.get(term, ZERO).rounded() for term in terms] for row in rows])
    return Ball(entries[..., 0], entries[..., 1]), [expansion.graph(term) for term in terms]
