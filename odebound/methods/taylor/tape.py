"""A graph as a list of Taylor-model operations, which one native interpreter runs for every model.

Sums and constant factors are merged exactly, in fractions. An elementary function is followed by its own
derivative, from the table of functions; the two define each other's coefficients.
"""

import math
from collections.abc import Iterable, Sequence
from enum import IntEnum
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from odebound.arithmetic.interval import EPSILON, Interval
from odebound.engines.interface import Array
from odebound.errors import UnsupportedError
from odebound.graph.elementary import ELEMENTARY
from odebound.graph.evaluate import evaluate, ordered
from odebound.graph.node import Node, as_node, variable
from odebound.methods.taylor.ring import Ring

# Added to every remainder, to cover underflow. The first keeps slow subnormal numbers away, since its square is
# normal. The second is for models whose own products are that small.
TINY, TINIEST = 1e-150, 1e-300
FUNCTIONS = tuple(function for name, function in ELEMENTARY.items() if name != "abs")
Operation = IntEnum("Operation", "LINEAR PRODUCT INVERSE QUOTIENT FUNCTION ABS SIGN", start=0)
# The integers of an operation, and those that the list of integers starts with.
Field = IntEnum("Field", "KIND OUT LENGTH A A_LENGTH B B_LENGTH HELPER FUNCTION", start=0)
Header = IntEnum(
    "Header",
    "SIZE DEGREE VARIABLES ORDERS HEAD MEMORY CONVOLVE TABLE STARTS FACTORS DEGREES EVEN SQUARES TERMS",
    start=0,
)
# What a slot holds before its coefficients. After these come its sizes by order in time, and then by degree.
Statistic = IntEnum("Statistic", "REMAINDER FROM_TIME NORM LOCAL LOCAL_FROM_TIME RESIDUAL", start=0)


class Slot(NamedTuple):
    offset: int
    length: int  # how many coefficients in time may differ from zero


class _Factor(NamedTuple):
    middle: Fraction
    radius: Fraction = Fraction(0)

    def times(self, other: "_Factor") -> "_Factor":
        spread = abs(self.middle) * other.radius + abs(other.middle) * self.radius + self.radius * other.radius
        return _Factor(self.middle * other.middle, spread)

    def rounded(self) -> tuple[float, float]:
        try:
            middle = float(self.middle)
            radius = self.radius + abs(self.middle - Fraction(middle))
            return middle, math.nextafter(float(radius), math.inf) if radius else 0.0
        except OverflowError:
            return math.nan, math.nan


Sum = dict[Slot, _Factor]
_ONE, _MINUS_ONE, _HALF = _Factor(Fraction(1)), _Factor(Fraction(-1)), _Factor(Fraction(1, 2))


def _added(a: Sum, b: Sum, factor: _Factor = _ONE) -> Sum:
    """a + factor * b. A term that cancels is kept, since it may be undefined."""
    result = dict(a)
    for slot, term in b.items():
        term, known = term.times(factor), result.get(slot, _Factor(Fraction(0)))
        result[slot] = _Factor(known.middle + term.middle, known.radius + term.radius)
    return result


class Tape:
    """Inputs lie first in memory: the number one, the `steady` ones, and then those that move within a step."""

    def __init__(self, ring: Ring, orders: int, steady: Sequence[Node], moving: Sequence[Node] = ()):
        self.ring, self.orders, self.head = ring, orders, len(Statistic) + orders + ring.degree + 1
        self.memory = self.products = 0
        self._one = self._slot(1)
        self._inputs = {node: {self._slot(1): _ONE} for node in steady}
        self._inputs |= {node: {self._slot(orders + 1)._replace(length=orders): _ONE} for node in moving}
        self._terms: list[tuple[Slot, _Factor]] = []
        self._blocks: list[list[int]] = []
        self._operations: list[list[int]] = []
        self._known: dict[object, Slot] = {}

    def _slot(self, length: int) -> Slot:
        slot = Slot(self.memory, length)
        self.memory += self.head + length * self.ring.size
        return slot

    def section(self, outputs: Iterable[Node]) -> int:
        """Add a section, and give its number. Its steady operations are listed apart, to be run less often."""
        self._operations, self._known, outputs = [], {}, list(outputs)
        values = self._values(outputs, dict(self._inputs))
        slots = [self._linear(values[node], self.orders) for node in outputs]
        steady = [x for x in self._operations if self._is_steady(x)]
        moving = [x for x in self._operations if not self._is_steady(x)]
        block = [len(slots), *(slot.offset for slot in slots)]
        for operations in (steady, moving):
            iterated = any(x[Field.KIND] in (Operation.INVERSE, Operation.FUNCTION) for x in operations)
            block += [len(operations), self.ring.degree + 1 if iterated else 1]
            block += [entry for operation in operations for entry in operation]
        self._blocks.append(block)
        return len(self._blocks) - 1

    def _emit(self, kind: Operation, length: int, a: Slot, b: Slot | None = None, helper: int = 0) -> Slot:
        key = kind, a, b, length
        if key not in self._known:
            self._known[key] = self._append(kind, self._slot(min(length, self.orders)), a, b or a, helper)
        return self._known[key]

    def _append(self, kind: Operation, out: Slot, a: Slot, b: Slot, helper: int = 0, function: int = 0) -> Slot:
        self.products += kind in (Operation.PRODUCT, Operation.QUOTIENT, Operation.FUNCTION) and b.length > 1
        self._operations.append([kind, *out, *a, *b, helper, function])
        return out

    @staticmethod
    def _is_steady(operation: list[int]) -> bool:
        """An inverse has one coefficient even if its operand moves."""
        return operation[Field.LENGTH] == 1 and operation[Field.A_LENGTH] <= 1

    def _linear(self, terms: Sum, length: int | None = None) -> Slot:
        if length is None and list(terms.values()) == [_ONE]:
            return next(iter(terms))
        key = frozenset(terms.items()), length
        if key not in self._known:
            first, out = len(self._terms), self._slot(length or max(slot.length for slot in terms))
            self._terms += terms.items()
            self._known[key] = self._append(Operation.LINEAR, out, Slot(first, 0), Slot(len(self._terms), 0))
        return self._known[key]

    def _constant(self, terms: Sum) -> _Factor | None:
        return terms[self._one] if len(terms) == 1 and self._one in terms else None

    def _factored(self, terms: Sum) -> tuple[_Factor, Slot]:
        """A lone term keeps its factor outside, so that k*x*y and x*y share their product."""
        if len(terms) == 1:
            ((slot, factor),) = terms.items()
            return factor, slot
        return _ONE, self._linear(terms)

    def _product(self, a: Sum, b: Sum) -> Sum:
        for one, other in ((a, b), (b, a)):
            if (factor := self._constant(one)) is not None:
                return _added({}, other, factor)
        (first, left), (second, right) = self._factored(a), self._factored(b)
        length = left.length + right.length - 1
        return {self._emit(Operation.PRODUCT, length, min(left, right), max(left, right)): first.times(second)}

    def _quotient(self, a: Sum, b: Sum) -> Sum:
        if (divisor := self._constant(b)) is not None and abs(divisor.middle) > divisor.radius:
            size = abs(divisor.middle)
            return _added({}, a, _Factor(1 / divisor.middle, 1 / (size - divisor.radius) - 1 / size))
        (factor, top), bottom = self._factored(a), self._linear(b)
        inverse = self._emit(Operation.INVERSE, 1, bottom)
        length = top.length if bottom.length == 1 else self.orders
        return {self._emit(Operation.QUOTIENT, length, top, bottom, inverse.offset): factor}

    def _power(self, base: Sum, exponent: Sum) -> Sum:
        whole = self._constant(exponent)
        if whole is None or whole.radius or whole.middle.denominator != 1:
            return self._function("exp", self._product(exponent, self._function("log", base)))
        if whole.middle == 0:
            return _added({self._one: _ONE}, base, _Factor(Fraction(0)))
        result = base
        for digit in f"{abs(whole.middle.numerator):b}"[1:]:
            result = self._product(result, result)
            result = self._product(result, base) if digit == "1" else result
        return result if whole.middle > 0 else self._quotient({self._one: _ONE}, result)

    def _function(self, name: str, argument: Sum) -> Sum:
        slot = self._linear(argument)
        if (name, slot) not in self._known:
            out = self._known[name, slot] = self._slot(1 if slot.length == 1 else self.orders)
            function = ELEMENTARY[name]
            self._append(Operation.FUNCTION, out, slot, slot, self._slot(out.length).offset, FUNCTIONS.index(function))
            # The derivative sees the argument as one opaque value, so it holds anywhere within its remainder.
            operation, opaque = self._operations[-1], variable("u")
            slope = as_node(function.derivative(opaque))
            operation[Field.B : Field.B + 2] = self._linear(self._values([slope], {opaque: {slot: _ONE}})[slope])
        return {self._known[name, slot]: _ONE}

    def _kinked(self, kind: Operation, argument: Sum) -> Sum:
        slot = self._linear(argument)
        return {self._emit(kind, slot.length, slot): _ONE}

    def _values(self, outputs: Sequence[Node], values: dict[Node, Sum]) -> dict[Node, Sum]:
        for node in ordered(outputs, values):
            operands = [values[operand] for operand in node.operands]
            values[node] = self._value(node, *operands) if operands else self._leaf(node)
        return values

    def _leaf(self, node: Node) -> Sum:
        if node.value is None:
            raise LookupError(f"{node!r} is no input of this tape")
        return {self._one: _Factor(Fraction(node.value))}

    def _value(self, node: Node, a: Sum, b: Sum | None = None, *_: Sum) -> Sum:
        name, b = node.operation, a if b is None else b
        if (name in ELEMENTARY or name == "power") and self._constant(a) and self._constant(b):
            found = evaluate([node], {}, Interval.lift)[0]
            if np.isfinite(found.width):
                low, high = Fraction(float(found.lower)), Fraction(float(found.upper))
                return {self._one: _Factor((low + high) / 2, (high - low) / 2)}
        match name:
            case "add" | "subtract":
                return _added(a, b, _ONE if name == "add" else _MINUS_ONE)
            case "negative":
                return _added({}, a, _MINUS_ONE)
            case "multiply" | "divide" | "power":
                return {"multiply": self._product, "divide": self._quotient, "power": self._power}[name](a, b)
            case "abs" | "sign":
                return self._kinked(Operation[name.upper()], a)
            case "min" | "max":
                distance = self._kinked(Operation.ABS, _added(a, b, _MINUS_ONE))
                return _added({}, _added(_added(a, b), distance, _ONE if name == "max" else _MINUS_ONE), _HALF)
        if not isinstance(name, str) or name not in ELEMENTARY:
            raise UnsupportedError(f"Taylor models do not cover {getattr(name, 'name', name)}; choose another method.")
        return self._function(name, a)

    def finished(self, tiny: float = TINY) -> tuple[Array, Array, list[int]]:
        """The integers and the numbers that the interpreter reads, and where each section starts in the integers."""
        ring, self.memory = self.ring, self.memory + 2 * self.ring.size  # scratch
        parts: list[Iterable[int]] = [
            ring.table,
            ring.starts,
            [v for monomial in ring.monomials for v in (*monomial, *[0] * (ring.degree - len(monomial)))],
            ring.degrees,
            np.asarray(ring.even),
            [ring.position.get((v, v), 0) for v in range(ring.variables)],
            [entry for slot, _ in self._terms for entry in slot],
            *self._blocks,
        ]
        arrays = [np.array(part, np.int64) for part in parts]
        starts = (len(Header) + np.cumsum([0, *map(len, arrays)])).tolist()
        header = [ring.size, ring.degree, ring.variables, self.orders, self.head, self.memory]
        header += [ring.code.address("convolve"), *starts[:7]]
        # No sum has more terms than this, and each term and each addition errs by half of EPSILON at most.
        longest = max(map(len, ring.pairs)) * self.orders + ring.size + 2 * self.orders + len(self._terms)
        numbers = [(longest + 32) * EPSILON, tiny, *(x for _, factor in self._terms for x in factor.rounded())]
        return np.concatenate([header, *arrays]).astype(np.int64), np.array(numbers), starts[7:-1]
