"""Generalized McCormick arithmetic with subgradients.

Scott, Stuber and Barton (2011) give the rules, Mitsos, Chachuat and Barton (2009) the subgradients, and
Tsoukalas and Mitsos (2014) the envelopes of min and max.
"""

from collections.abc import Sequence
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from odebound.arithmetic.envelopes import Line, Operand, envelopes
from odebound.arithmetic.interval import EPSILON, Interval, as_scalar
from odebound.errors import DomainError, InputError
from odebound.graph.elementary import ELEMENTARY, Elementary, Shape, power
from odebound.graph.node import Node
from odebound.graph.number import Number
from odebound.graph.scalar import (
    Condition,
    Scalar,
    both,
    either,
    is_finite,
    less,
    less_equal,
    maximum,
    minimum,
    negation,
    select,
    times,
)

# Two pieces that agree this closely are a tie, and the first wins. Ties last for all time at the centre
# or a corner of a box; decided by rounding, they would make a subgradient's rate flicker.
TIE = 1e-13


class Side(NamedTuple):
    """One relaxation at a point: its value and a subgradient. Missing entries are zero."""

    value: Scalar
    slopes: tuple[Scalar, ...] = ()

    def scaled(self, factor: Scalar) -> "Side":
        return Side(times(factor, self.value), tuple(times(factor, slope) for slope in self.slopes))

    def plus(self, other: "Side") -> "Side":
        slopes = zip_longest(self.slopes, other.slopes, fillvalue=0.0)
        return Side(self.value + other.value, tuple(a + b for a, b in slopes))


def select_side(condition: Condition, a: Side, b: Side) -> Side:
    slopes = zip_longest(a.slopes, b.slopes, fillvalue=0.0)
    return Side(select(condition, a.value, b.value), tuple(select(condition, x, y) for x, y in slopes))


class McCormick(Number):
    """A function on a box: its range, and a convex and a concave relaxation evaluated at one point.

    `McCormick.variables(box, point)` starts a calculation; operators and NumPy's functions continue it.
    Values may be arrays, for many points at once. The range is rounded outward; the relaxations are
    rounded to nearest.
    """

    __slots__ = ("interval", "over", "under")
    rank = 2
    interval: Interval
    under: Side
    over: Side

    def __init__(
        self,
        lower: Any,
        upper: Any,
        convex: Any,
        concave: Any = None,
        convex_subgradient: Any = (),
        concave_subgradient: Any = None,
    ):
        self.interval = Interval(lower, upper)
        low, high = as_scalar(convex), as_scalar(convex if concave is None else concave)
        if not np.all((low <= high) & (low <= self.upper) & (self.lower <= high)):
            raise InputError(
                f"the relaxations {low} and {high} must be in order and meet the range [{lower}, {upper}]; "
                "a relaxation holds only inside its box."
            )
        gradients = (convex_subgradient, convex_subgradient if concave_subgradient is None else concave_subgradient)
        rising, falling = (tuple(np.moveaxis(np.atleast_1d(as_scalar(x)), -1, 0)) for x in gradients)
        self.under = select_side(low >= self.lower, Side(low, rising), Side(self.lower))
        self.over = select_side(high <= self.upper, Side(high, falling), Side(self.upper))

    @classmethod
    def of(cls, interval: Interval, under: Side, over: Side) -> "McCormick":
        """A relaxation of any scalars, unchecked."""
        number = object.__new__(cls)
        number.interval, number.under, number.over = interval, under, over
        return number

    @classmethod
    def variables(cls, box: Sequence[Sequence[float]], point: Any) -> list["McCormick"]:
        """The coordinates of a point in a box of (low, high) pairs, or of many points [point, coordinate]."""
        points = np.atleast_1d(as_scalar(point))
        if points.shape[-1] != len(box):
            raise InputError(f"the box has {len(box)} ranges and the point {points.shape[-1]} values; give one each.")
        return [cls(low, high, points[..., i], None, np.eye(len(box))[i]) for i, (low, high) in enumerate(box)]

    def lift(self, value: Any) -> "McCormick":
        """A relaxation as it is; a number, or an interval of unknown numbers, as a flat relaxation."""
        if isinstance(value, McCormick):
            return value
        interval = self.interval.lift(value)
        return self.of(interval, Side(interval.lower), Side(interval.upper))

    def constant(self, value: float) -> "McCormick":
        return self.lift(value)

    def apply(self, operation: str, *operands: Any) -> Any:
        with np.errstate(all="ignore"):
            if operation == "select":
                return self.lift(operands[1])._where(operands[0], self.lift(operands[2]))
            first, *rest = map(self.lift, operands)
            if operation in ELEMENTARY:
                return first._compose(ELEMENTARY[operation], first.interval.apply(operation, first.interval))
            if operation == "multiply" and rest[0] is first:
                return first**2
            interval = first.interval.apply(operation, first.interval, *(x.interval for x in rest))
            return getattr(first, f"_{operation}")(*rest, interval)

    @property
    def lower(self) -> Scalar:
        return self.interval.lower

    @property
    def upper(self) -> Scalar:
        return self.interval.upper

    @property
    def convex(self) -> Scalar:
        return maximum(self.under.value, self.lower)

    @property
    def concave(self) -> Scalar:
        return minimum(self.over.value, self.upper)

    @property
    def convex_subgradient(self) -> Scalar:
        """Indexed [coordinate], or [point, coordinate]."""
        return self._stacked(self.under)

    @property
    def concave_subgradient(self) -> Scalar:
        return self._stacked(self.over)

    def _stacked(self, side: Side) -> Scalar:
        stacked = np.zeros((*np.shape(side.value), max(len(self.under.slopes), len(self.over.slopes))))
        for index, slope in enumerate(side.slopes):
            stacked[..., index] = slope
        return stacked

    def __repr__(self) -> str:
        return f"McCormick(lower={self.lower}, upper={self.upper}, convex={self.convex}, concave={self.concave})"

    __eq__ = __ne__ = Number._refuse_comparison
    __hash__ = object.__hash__

    # Building blocks.

    def _where(self, condition: Condition, other: "McCormick") -> "McCormick":
        return self.of(
            select(condition, self.interval, other.interval),
            select_side(condition, self.under, other.under),
            select_side(condition, self.over, other.over),
        )

    def _least(self, rising: Condition) -> Side:
        """The side that makes a rising, or else a falling, function of this number least."""
        return select_side(rising, self.under, self.over)

    @property
    def _is_point(self) -> bool:
        return self.lower is self.upper or self.interval.fixed is not None

    @staticmethod
    def _cut(floor: Scalar, value: Scalar, *terms: tuple[Scalar, Side]) -> Side:
        """A convex side by the chain rule over (slope, operand) terms; the floor if that is higher or it fails."""
        kept = both(less_equal(floor - TIE * abs(floor), value), is_finite(value))
        total = Side(0.0)
        for slope, side in terms:
            total = total.plus(Side(0.0, side.slopes).scaled(select(kept, slope, 0.0)))
        return Side(select(kept, value, floor), total.slopes)

    def _along(self, under: Line, over: Line, interval: Interval) -> "McCormick":
        convex = self._cut(interval.lower, under.value, (under.slope, self._least(under.rising)))
        concave = self._cut(-interval.upper, -over.value, (-over.slope, self._least(negation(over.rising))))
        return self.of(interval, convex, concave.scaled(-1.0))

    # Rules. Each gets the range of its result.

    def _negative(self, interval: Interval) -> "McCormick":
        return self.of(interval, self.over.scaled(-1.0), self.under.scaled(-1.0))

    def _add(self, other: "McCormick", interval: Interval) -> "McCormick":
        return self.of(interval, self.under.plus(other.under), self.over.plus(other.over))

    def _subtract(self, other: "McCormick", interval: Interval) -> "McCormick":
        return self._add(-other, interval)

    def _scaled(self, factor: Scalar, interval: Interval) -> "McCormick":
        rising = less_equal(0, factor)
        return self.of(interval, self._least(rising).scaled(factor), self._least(negation(rising)).scaled(factor))

    def _multiply(self, other: "McCormick", interval: Interval) -> "McCormick":
        if self._is_point or other._is_point:
            factor, number = (self, other) if self._is_point else (other, self)
            return number._scaled(factor.lower, interval)
        convex, concave = self._under_product(other, interval.lower), (-self)._under_product(other, -interval.upper)
        return self.of(interval, convex, concave.scaled(-1.0))

    def _under_product(self, other: "McCormick", floor: Scalar) -> Side:
        def plane(x: Scalar, y: Scalar) -> Scalar:
            # The corner's product may dwarf the result, so its rounding error is taken off.
            corner = x * y
            linear = y * select(less_equal(0, y), self.under.value, self.over.value)
            linear = linear + x * select(less_equal(0, x), other.under.value, other.over.value)
            return linear - (corner + 2 * EPSILON * abs(corner))

        low, high = plane(self.lower, other.lower), plane(self.upper, other.upper)
        tie = TIE * minimum(abs(self.lower * other.lower), abs(self.upper * other.upper))
        use_high = less(low + tie, high)
        x, y = select(use_high, self.upper, self.lower), select(use_high, other.upper, other.lower)
        terms = (y, self._least(less_equal(0, y))), (x, other._least(less_equal(0, x)))
        return self._cut(floor, select(use_high, high, low), *terms)

    def _divide(self, other: "McCormick", interval: Interval) -> "McCormick":
        if other._is_point:
            return self._scaled(1 / other.lower, interval)
        return self._multiply(other**-1.0, interval)

    def _max(self, other: "McCormick", interval: Interval) -> "McCormick":
        tie = TIE * abs(self.under.value)
        convex = select_side(less(self.under.value + tie, other.under.value), other.under, self.under)

        # The concave envelope is two planes, which meet on the diagonal where one operand is high and one low.
        width, other_width = self.upper - self.lower, other.upper - other.lower
        corners = maximum(self.upper, other.lower), maximum(self.lower, other.upper)
        slopes = [
            select(less(0, span), rise / span, 0.0)
            for rise, span in (
                (corners[0] - interval.lower, width),
                (corners[1] - interval.lower, other_width),
                (interval.upper - corners[1], width),
                (interval.upper - corners[0], other_width),
            )
        ]
        low = interval.lower + slopes[0] * (self.over.value - self.lower) + slopes[1] * (other.over.value - other.lower)
        high = interval.upper + slopes[2] * (self.over.value - self.upper)
        high = high + slopes[3] * (other.over.value - other.upper)
        use_high = less(high + TIE * abs(high), low)
        terms = (-select(use_high, slopes[2], slopes[0]), self.over), (-select(use_high, slopes[3], slopes[1]), other.over)
        return self.of(interval, convex, self._cut(-interval.upper, -select(use_high, high, low), *terms).scaled(-1.0))

    def _min(self, other: "McCormick", interval: Interval) -> "McCormick":
        return (-self)._max(-other, -interval)._negative(interval)

    def _sign(self, interval: Interval) -> "McCormick":
        return self.lift(interval)

    def _power(self, other: "McCormick", interval: Interval) -> "McCormick":
        exponent = other.interval.fixed
        if exponent is None:
            base = np.maximum(self, np.finfo(float).tiny)
            through_logarithm = np.exp(other * np.log(base))
            through_logarithm = self.of(interval, through_logarithm.under, through_logarithm.over)
            return through_logarithm._where(less(np.finfo(float).tiny, self.lower), self.lift(interval))
        if exponent in (0, 1):
            return self if exponent else self.lift(1.0)
        if exponent > 0 or not exponent.is_integer():
            return self._compose(power(exponent), interval)
        # A negative whole power is described on the positive side; reflect the negative side onto it.
        negative = less(self.lower, 0)
        odd = both(negative, exponent % 2 == 1)
        size = (-self)._where(negative, self)._compose(power(exponent), select(odd, -interval, interval))
        return self.lift(interval)._where(both(negative, less(0, self.upper)), (-size)._where(odd, size))

    def misses_domain(self, function: Elementary) -> Condition:
        """Whether the relaxations show that the function is undefined at this very point."""
        low, high = function.domain
        rounding = TIE * (abs(self.lower) + abs(self.upper))
        below = less(self.over.value + rounding, low) if low > -np.inf else False
        return either(below, less(high, self.under.value - rounding) if high < np.inf else False)

    def _compose(self, function: Elementary, interval: Interval) -> "McCormick":
        if self._is_point:
            return self.lift(interval)
        x = self.interval.cut_to_domain(function)
        whole = function.exponent is not None and function.exponent.is_integer()
        if not whole and not isinstance(outside := self.misses_domain(function), Node) and np.any(outside):
            raise DomainError(f"{function.name} is undefined at this point; choose one inside its domain.")
        convex = maximum(self.under.value, function.domain[0])
        concave = minimum(self.over.value, function.domain[1])
        under, over = envelopes(function, Operand(x.lower, x.upper, convex, concave))
        # Where the domain cuts a relaxation off, that relaxation is flat.
        kept_under = select_side(less(self.under.value, function.domain[0]), Side(convex), self.under)
        kept_over = select_side(less(function.domain[1], self.over.value), Side(concave), self.over)
        operand = self if function.domain == (-np.inf, np.inf) else self.of(x, kept_under, kept_over)
        result = operand._along(under, over, interval)
        if function.shape is Shape.BRANCHES:
            return result._where(is_finite(interval.upper), self.lift(interval))
        return result
