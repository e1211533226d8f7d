"""A graph as a list of Taylor-model operations, which one native interpreter runs for every model.

Sums and constant factors are merged in fractions. An elementary function is followed by its own
derivative, from the table of functions; the two define each other's coefficients.
"""

import ctypes
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from enum import IntEnum
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from odebound import deadline
from odebound.arithmetic.interval import EPSILON, Interval
from odebound.engines.interface import Array
from odebound.errors import Cause, DomainError, UncoveredError
from odebound.graph.custom import Custom
from odebound.graph.elementary import ELEMENTARY, LARGEST_MULTIPLIED_POWER
from odebound.graph.evaluate import evaluate, ordered
from odebound.graph.node import Node, as_node, variable
from odebound.graph.steps import Staircase
from odebound.methods.taylor.factors import MINUS_ONE, ONE, TWO, ZERO, Factor
from odebound.methods.taylor.recasting import Recast, Seed
from odebound.methods.taylor.ring import Ring
from odebound.methods.taylor.rooting import rule_of

# Added to every remainder, to cover underflow. The first keeps slow subnormal numbers away, since its square is
# normal. The second is for models whose own products are that small.
TINY, TINIEST = 1e-150, 1e-300
FUNCTIONS = tuple(function for name, function in ELEMENTARY.items() if name != "abs")
Operation = IntEnum("Operation", "LINEAR PRODUCT INVERSE QUOTIENT FUNCTION KINK STEP CHOICE FLOOR RECAST SEED", start=0)
# The integers of an operation, and those that the list of integers starts with. A kink's FUNCTION is 1 for the
# greater of its operands, and -1 for the lesser. A step's is 2 if it is a comparison, whose polynomial is a half where
# the box has both answers. A choice's is the slot of its condition. A recast's is its form, and a seed's its index.
Field = IntEnum("Field", "KIND OUT LENGTH A A_LENGTH B B_LENGTH HELPER FUNCTION", start=0)
Header = IntEnum(
    "Header",
    "SIZE DEGREE VARIABLES ORDERS HEAD FLAGS MEMORY EXPIRED CONVOLVE EXPAND_KINK TRUNCATE_KINK EXPAND_CHOICE "
    "TRUNCATE_CHOICE EXPAND_RECAST LOCATE BLAME NARROW TABLE STARTS FACTORS DEGREES EVEN SQUARES TERMS",
    start=0,
)
# The addresses of the routines of `integrator.extension`, or zeros on a tape that has no use for them.
EXTENSION = tuple(Header)[Header.EXPAND_KINK : Header.TABLE]
# What a slot holds before its coefficients. After these come its sizes by order in time, and then by degree.
# Those from BRANCH on are explained in kinks.py, choices.py, extremes.py and narrowing.py.
Statistic = IntEnum(
    "Statistic",
    "REMAINDER FROM_TIME NORM LOCAL LOCAL_FROM_TIME RESIDUAL BRANCH LEAD LEAST MOST LOW HIGH ARGUMENT RAISES",
    start=0,
)
# What the part that was last run has met: a model without a bound, before narrowing, or a kink that is not decided.
# IDLE is set by the caller, for a lane whose results it will not use.
Flag = IntEnum("Flag", "FAILED IN_KINK IDLE", start=0)

_UNEXPIRED = ctypes.c_int64(0)  # stands in for the deadline's flag, whose address each solve puts in
_MOST_TERMS = 128  # a longer sum is computed, and goes on as one term; copying it at each addition is quadratic
# Binary exponents. A factor beyond the first is not kept outside a product, which might then leave the range of
# doubles. One beyond the second is no double itself, and is not merged further.
_LARGEST_OUTSIDE, _LARGEST_MERGED = 512, 2200


class Slot(NamedTuple):
    offset: int
    length: int  # how many coefficients in time may differ from zero


Sum = dict[Slot, Factor]


class Tape:
    """Inputs lie first in memory: the number one, the `steady` ones, and then those that move within a step.

    The first that moves is time. Its slot is a straight line, and counts from `origin`.
    """

    def __init__(self, ring: Ring, orders: int, steady: Sequence[Node], moving: Sequence[Node], origin: float = 0.0):
        self.ring, self.orders, self.head = ring, orders, len(Statistic) + orders + ring.degree + 1
        self.memory = self.products = 0
        self._one = self._slot(1)
        self._inputs = {node: {self._slot(1): ONE} for node in steady}
        for index, node in enumerate(moving):
            self._inputs[node] = {self._slot(orders + 1)._replace(length=orders if index else 2): ONE}
        if origin:
            self._inputs[moving[0]][self._one] = Factor(Fraction(origin))
        self.extended = False  # whether it needs the routines of `EXTENSION`
        self.code: list[object] = [ring.code]  # the tape holds its bare addresses, so keep this with it
        self._terms: list[tuple[Slot, Factor]] = []
        self._blocks: list[list[int]] = []
        self._operations: list[list[int]] = []
        self._known: dict[object, Slot] = {}
        self._constants: dict[Node, Interval] = {}

    def _slot(self, length: int) -> Slot:
        slot = Slot(self.memory, length)
        self.memory += self.head + length * self.ring.size
        return slot

    def section(self, outputs: Iterable[Node]) -> None:
        """Add a section. Its steady operations are listed apart, to be run less often."""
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

    def _emit(self, kind: Operation, length: int, a: Slot, b: Slot | None = None, helper: int = 0) -> Slot:
        key = kind, a, b, length
        if key not in self._known:
            self._known[key] = self._append(kind, self._slot(min(length, self.orders)), a, b or a, helper)
        return self._known[key]

    def _append(self, kind: Operation, out: Slot, a: Slot, b: Slot, helper: int = 0, function: int = 0) -> Slot:
        self.products += kind in (Operation.PRODUCT, Operation.QUOTIENT, Operation.FUNCTION) and b.length > 1
        self.extended |= kind >= Operation.FUNCTION
        self._operations.append([kind, *out, *a, *b, helper, function])
        return out

    @staticmethod
    def _is_steady(operation: list[int]) -> bool:
        """An inverse has one coefficient even if its operand moves."""
        return operation[Field.LENGTH] == 1 and operation[Field.A_LENGTH] <= 1

    def _linear(self, terms: Sum, length: int | None = None) -> Slot:
        if length is None and list(terms.values()) == [ONE]:
            return next(iter(terms))
        key = frozenset(terms.items()), length
        if key not in self._known:
            first, out = len(self._terms), self._slot(length or max(slot.length for slot in terms))
            self._terms += terms.items()
            self._known[key] = self._append(Operation.LINEAR, out, Slot(first, 0), Slot(len(self._terms), 0))
        return self._known[key]

    def _scaled(self, terms: Sum, factor: Factor) -> Sum:
        result = {slot: term.times(factor) for slot, term in terms.items()}
        return result if all(x.within(_LARGEST_MERGED) for x in result.values()) else {self._linear(terms): factor}

    def _added(self, a: Sum, b: Sum) -> Sum:
        """A term that cancels is kept, since it may be undefined."""
        a, b = (b, a) if len(a) < len(b) else (a, b)
        result = a | {slot: a[slot].plus(term) if slot in a else term for slot, term in b.items()}
        return result if len(result) <= _MOST_TERMS else {self._linear(result): ONE}

    def _constant(self, terms: Sum) -> Factor | None:
        return terms[self._one] if len(terms) == 1 and self._one in terms else None

    def _factored(self, terms: Sum) -> tuple[Factor, Slot]:
        """A lone term keeps its factor outside, so that k*x*y and x*y share their product."""
        if len(terms) == 1:
            ((slot, factor),) = terms.items()
            return factor, slot
        return ONE, self._linear(terms)

    def _product(self, a: Sum, b: Sum) -> Sum:
        for one, other in ((a, b), (b, a)):
            if (factor := self._constant(one)) is not None:
                return self._scaled(other, factor)
        (first, left), (second, right) = self._factored(a), self._factored(b)
        if not first.times(second).within(_LARGEST_OUTSIDE):
            (first, left), (second, right) = (ONE, self._linear(a)), (ONE, self._linear(b))
        length = left.length + right.length - 1
        return {self._emit(Operation.PRODUCT, length, min(left, right), max(left, right)): first.times(second)}

    def _quotient(self, a: Sum, b: Sum) -> Sum:
        if (divisor := self._constant(b)) is not None and (reciprocal := divisor.inverse()) is not None:
            return self._scaled(a, reciprocal)
        (factor, top), bottom = self._factored(a), self._linear(b)
        inverse = self._emit(Operation.INVERSE, 1, bottom)
        length = top.length if bottom.length == 1 else self.orders
        return {self._emit(Operation.QUOTIENT, length, top, bottom, inverse.offset): factor}

    def _power(self, base: Sum, exponent: Sum) -> Sum:
        whole = self._constant(exponent)
        if whole is None or whole.radius or whole.middle.denominator != 1:
            return self._function("exp", self._product(exponent, self._function("log", base)))
        if whole.middle == 0:
            return self._added({self._one: ONE}, self._scaled(base, ZERO))
        if abs(whole.middle) > LARGEST_MULTIPLIED_POWER and self._constant(base) is None:
            base = {self._linear(base): ONE}  # (x / c) ** n may be of an ordinary size where x ** n is not
        result = base
        for digit in f"{abs(whole.middle.numerator):b}"[1:]:
            result = self._product(result, result)
            result = self._product(result, base) if digit == "1" else result
        return result if whole.middle > 0 else self._quotient({self._one: ONE}, result)

    def _function(self, name: str, argument: Sum) -> Sum:
        slot = self._linear(argument)
        if (name, slot) not in self._known:
            out = self._known[name, slot] = self._slot(1 if slot.length == 1 else self.orders)
            function = ELEMENTARY[name]
            self._append(Operation.FUNCTION, out, slot, slot, self._slot(out.length).offset, FUNCTIONS.index(function))
            # The derivative sees the argument as one opaque value, so it holds anywhere within its remainder.
            operation, opaque = self._operations[-1], variable("u")
            slope = as_node(function.derivative(opaque))
            operation[Field.B : Field.B + 2] = self._linear(self._values([slope], {opaque: {slot: ONE}})[slope])
        return {self._known[name, slot]: ONE}

    def _compared(self, kind: Operation, a: Sum, b: Sum, side: int = 1) -> Sum:
        key = kind, (left := self._linear(a)), (right := self._linear(b)), side
        if key not in self._known:
            out, difference = (self._slot(max(left.length, right.length)) for _ in range(2))
            self._known[key] = self._append(kind, out, left, right, difference.offset, side)
        return {self._known[key]: ONE}

    def _extreme(self, a: Sum, b: Sum, side: int) -> Sum:
        """A constant that both branches hold stays outside, where it may cancel: as in max(t, c) - c, late in time."""
        common = Factor(sorted([Fraction(0), a.get(self._one, ZERO).middle, b.get(self._one, ZERO).middle])[1])
        if not common.middle:
            return self._compared(Operation.KINK, a, b, side)
        a, b = (self._added(x, {self._one: common.times(MINUS_ONE)}) for x in (a, b))
        return self._added(self._compared(Operation.KINK, a, b, side), {self._one: common})

    def _step(self, argument: Sum) -> Sum:
        """1 + sign(argument)"""
        return self._scaled(self._compared(Operation.STEP, argument, {self._one: ZERO}), TWO)

    def _choice(self, condition: Sum, a: Sum, b: Sum) -> Sum:
        key = Operation.CHOICE, *(slots := [self._linear(x) for x in (a, b, condition)])
        if key not in self._known:
            out, difference = (self._slot(max(slot.length for slot in slots)) for _ in range(2))
            self._known[key] = self._append(
                Operation.CHOICE, out, slots[0], slots[1], difference.offset, slots[2].offset
            )
        return {self._known[key]: ONE}

    def _stepwise(self, name: object, a: Sum, b: Sum, *others: Sum) -> Sum | None:
        one, zero = {self._one: ONE}, {self._one: ZERO}
        match name:
            case "less" | "less_equal":
                return self._compared(Operation.STEP, b, a, 2)
            case "not":
                return self._added(one, self._scaled(a, MINUS_ONE))
            case "and" | "or":
                return self._choice(a, b, zero) if name == "and" else self._choice(a, one, b)
            case "select":
                return self._choice(a, b, *others)
            case "floor":
                return {self._emit(Operation.FLOOR, (slot := self._linear(a)).length, slot): ONE}
            case Staircase():
                searched = as_node(name.value(opaque := variable("u")))
                return self._values([searched], {opaque: a})[searched]
        return None

    def _of_root(self, operation: object, operands: Sequence[Sum]) -> Sum | None:
        if not isinstance(operation, Custom) or isinstance(operation, Staircase):
            return None
        slots = [self._linear(x) for x in operands]
        longest = max(slots, key=lambda slot: slot.length)
        if isinstance(operation, Recast):
            out = self._slot(longest.length)
            return {self._append(Operation.RECAST, out, slots[0], slots[1], 0, operation.form): ONE}
        if isinstance(operation, Seed):
            self.code.append(code := operation.seeds.code)
            heading = Slot(code.address("seed"), len(slots)), Slot(len(operation.seeds.operations), 0)
            first, out = len(self._terms), self._slot(longest.length)
            self._terms += [(slot, ONE) for slot in (*heading, *slots)]
            return {self._append(Operation.SEED, out, longest, longest, first, operation.index): ONE}
        if (found := rule_of(operation, longest.length == 1)) is None:
            return None
        (symbols, graphs), index = found
        if (graphs[index].serial, *slots) not in self._known:
            values = self._values(graphs, {x: {slot: ONE} for x, slot in zip(symbols, slots, strict=True)})
            self._known |= {(graph.serial, *slots): self._linear(values[graph]) for graph in graphs}
        return {self._known[graphs[index].serial, *slots]: ONE}

    def _weight(self, node: Node, values: dict[Node, Sum]) -> Sum | None:
        """1 + sign(u) and 1 - sign(u) weigh the slopes of two branches. As steps, they are exactly zero on one side."""
        if node.operation not in ("add", "subtract") or node.operands[0].value != 1:
            return None
        if (sign := node.operands[1]).operation != "sign":
            return None
        return self._step(self._scaled(values[sign.operands[0]], ONE if node.operation == "add" else MINUS_ONE))

    def _values(self, outputs: Sequence[Node], values: dict[Node, Sum]) -> dict[Node, Sum]:
        for node in ordered(outputs, values):
            deadline.check()
            operands = [values[operand] for operand in node.operands]
            special = self._weight(node, values) or self._of_root(node.operation, operands)
            values[node] = special or (self._value(node, *operands) if operands else self._leaf(node))
        return values

    def _leaf(self, node: Node) -> Sum:
        if node.value is None:
            raise LookupError(f"{node!r} is no input of this tape")
        return {self._one: Factor(Fraction(node.value))}

    def _value(self, node: Node, a: Sum, b: Sum | None = None, *others: Sum) -> Sum:
        name, b = node.operation, a if b is None else b
        if (name in ELEMENTARY or name == "power") and self._constant(a) and self._constant(b):
            with suppress(DomainError):  # it may stand in a branch that is never chosen
                for part in ordered([node], self._constants):
                    if part.operation == "variable":  # the operand of a rule, which may be the number one
                        break
                    given = {operand: self._constants[operand] for operand in part.operands}
                    self._constants[part] = evaluate([part], given, Interval.lift)[0]
            if (found := self._constants.get(node)) is not None and np.isfinite(found.width):
                low, high = Fraction(float(found.lower)), Fraction(float(found.upper))
                return {self._one: Factor((low + high) / 2, (high - low) / 2)}
        match name:
            case "add" | "subtract":
                return self._added(a, b if name == "add" else self._scaled(b, MINUS_ONE))
            case "negative":
                return self._scaled(a, MINUS_ONE)
            case "multiply" | "divide" | "power":
                return {"multiply": self._product, "divide": self._quotient, "power": self._power}[name](a, b)
            case "abs":
                return self._extreme(a, self._scaled(a, MINUS_ONE), 1)
            case "sign":
                return self._added(self._step(a), {self._one: MINUS_ONE})
            case "min" | "max":
                return self._extreme(a, b, 1 if name == "max" else -1)
        if stepwise := self._stepwise(name, a, b, *others):
            return stepwise
        if not isinstance(name, str) or name not in ELEMENTARY:
            what = f"Taylor models do not cover {name if isinstance(name, str) else name.name}"
            raise UncoveredError(Cause(what, "choose another method"))
        return self._function(name, a)

    def finished(self, tiny: float, address: Callable[[str], int]) -> tuple[Array, Array, list[int]]:
        """The integers and the numbers that the interpreter reads, and where each section starts in the integers.

        `address` finds a routine of `EXTENSION` by its name.
        """
        ring, flags = self.ring, self.memory
        self.memory += len(Flag) + 2 * self.orders + 2 * ring.size  # the flags, and scratch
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
        header = [ring.size, ring.degree, ring.variables, self.orders, self.head, flags, self.memory]
        header += [ctypes.addressof(_UNEXPIRED), ring.code.address("convolve")]
        header += [address(entry.name.lower()) if self.extended else 0 for entry in EXTENSION] + starts[:7]
        # No sum has more terms than this, and each term and each addition errs by half of EPSILON at most.
        longest = max(map(len, ring.pairs)) * self.orders + ring.size + 2 * self.orders + len(self._terms)
        numbers = [(longest + 32) * EPSILON, tiny, *(x for _, factor in self._terms for x in factor.rounded())]
        return np.concatenate([header, *arrays]).astype(np.int64), np.array(numbers), starts[7:-1]
