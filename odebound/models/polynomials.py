"""Graphs multiplied out into polynomials. What cannot be multiplied out counts as a variable of its own."""

from collections import Counter
from collections.abc import Mapping, Sequence
from fractions import Fraction
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

from odebound import deadline
from odebound.arithmetic.exact import bits
from odebound.graph.evaluate import ordered
from odebound.graph.node import Node, as_node

_MOST_FACTORS = 64  # of a monomial, since each multiplication copies them
_HIGHEST_POWER = 2**53  # a double holds it exactly
_MOST_BITS = 4096  # of an exact coefficient, whose length doubles with each squaring; a double has 1100 at most

Monomial: TypeAlias = tuple[tuple[int, int], ...]  # the serial number of each factor with its power, sorted
Polynomial: TypeAlias = dict[Monomial, Any]  # no coefficient is zero


def combined(a: Polynomial, b: Polynomial, factor: Fraction | int) -> Polynomial:
    """a + factor * b"""
    if factor == 1 and len(a) < len(b):
        a, b = b, a
    result = dict(a)
    for monomial, coefficient in b.items():
        result[monomial] = result.get(monomial, 0) + factor * coefficient
        if not result[monomial]:
            del result[monomial]
    return result


def product(a: Polynomial, b: Polynomial) -> Polynomial:
    result: Polynomial = {}
    for left, first in a.items():
        for right, second in b.items():
            powers = Counter(dict(left))
            powers.update(dict(right))
            monomial = tuple(sorted(entry for entry in powers.items() if entry[1]))
            result[monomial] = result.get(monomial, 0) + first * second
    return {monomial: coefficient for monomial, coefficient in result.items() if coefficient}


def _too_large(monomial: Monomial, coefficient: Fraction | float) -> bool:
    if len(monomial) > _MOST_FACTORS or any(abs(power) > _HIGHEST_POWER for _, power in monomial):
        return True
    return isinstance(coefficient, Fraction) and bits(coefficient) > _MOST_BITS


class Expansion(NamedTuple):
    """How far to multiply out. The number of terms can grow exponentially, so a node beyond a limit stays whole."""

    number: type[Fraction] | type[float]  # of the coefficients
    highest_power: int
    product_terms: int  # a product of two sums may have this many
    operand_terms: float  # and an operand of any operation this many

    def __call__(self, outputs: Sequence[Node]) -> list[Polynomial]:
        found: dict[Node, Polynomial] = {}
        order = ordered(outputs)
        last_use = {operand: node for node in order for operand in node.operands} | dict.fromkeys(outputs)
        for node in order:
            deadline.check()
            operands = [found[operand] for operand in node.operands]
            result = self._expanded(node, operands)
            # A sum changes only the terms that both its operands have.
            changed = min(operands, key=len) if node.operation in ("add", "subtract") else result
            found[node] = self._whole(node) if any(_too_large(x, result.get(x, 0)) for x in changed) else result
            # To keep every partial sum of a long sum would take the square of its length.
            found |= {operand: {} for operand in node.operands if last_use[operand] is node}
        return [found[node] for node in outputs]

    def _whole(self, node: Node) -> Polynomial:
        return {((node.serial, 1),): self.number(1)}

    def _expanded(self, node: Node, operands: list[Polynomial]) -> Polynomial:
        if node.value is not None:
            return {(): self.number(node.value)} if node.value else {}
        if not operands or max(map(len, operands)) > self.operand_terms:
            return self._whole(node)
        a, b, exponent = operands[0], operands[-1], node.operands[-1].value or 0
        match node.operation:
            case "add" | "subtract":
                return combined(a, b, 1 if node.operation == "add" else -1)
            case "negative":
                return combined({}, a, -1)
            case "multiply" if len(a) * len(b) <= max(self.product_terms, len(a), len(b)):
                return product(a, b)
            case "divide":
                ((monomial, coefficient),) = (b if len(b) == 1 else self._whole(node.operands[1])).items()
                return product(a, {tuple((serial, -power) for serial, power in monomial): 1 / coefficient})
            case "power" if exponent in range(2, self.highest_power + 1) and len(a) ** exponent <= self.product_terms:
                return reduce(product, [a] * int(exponent))
        return self._whole(node)


def _sum_of_doubles(value: Fraction) -> Node | None:
    found = as_node(0.0)
    while value:
        if not 2**-1000 < abs(value) < 2**1000:
            return None
        found, value = found + float(value), value - Fraction(float(value))
    return found


def as_graph(polynomial: Polynomial, factors: Mapping[int, Node]) -> Node | None:
    """Exactly, from the factors by their serial numbers; None if a coefficient is too long for that."""
    found = as_node(0.0)
    for monomial, coefficient in polynomial.items():
        odd = coefficient.denominator // (coefficient.denominator & -coefficient.denominator)
        top, bottom = _sum_of_doubles(coefficient * odd), _sum_of_doubles(Fraction(odd))
        if top is None or bottom is None:
            return None
        term = top / bottom
        for serial, power in monomial:
            term = term * factors[serial] ** power if power > 0 else term / factors[serial] ** -power
        found = found + term
    return found
