"""Generalized McCormick arithmetic with subgradients.

Scott, Stuber and Barton (2011) give the rules, Mitsos, Chachuat and Barton (2009) the subgradients, and
Tsoukalas and Mitsos (2014) the envelopes of min and max.
"""

from collections.abc import Sequence
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from odebound.arithmetic.envelopes import Line, Operand, envelopes, reciprocal_envelopes, slope_across
from odebound.arithmetic.environment import in_standard_arithmetic
from odebound.arithmetic.interval import EPSILON, Interval, as_scalar, broadcast
from odebound.errors import InputError
from odebound.graph.elementary import ELEMENTARY, Elementary, Shape, power
from odebound.graph.node import Node
from odebound.graph.number import Number
from odebound.graph.reach import LOGIC, report_undefined, truth
from odebound.graph.scalar import (
    Condition,
    Scalar,
    both,
    either,
    is_finite,
    known_value,
    less,
    less_equal,
    maximum,
    minimum,
    negation,
    quiet,
    select,
    times,
)

# Two pieces that agree this closely are a tie, and the first wins. Ties last for all time at the centre
# or a corner of a box; decided by rounding, they would make a subgradient's rate flicker.
TIE = 1e-13
# Beyond this angle, a double no longer locates the inflection of the tangent well enough for an envelope.
_LARGEST_BRANCH = 1e9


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


def _clears(value: Scalar, floor: Scalar) -> Condition:
    """Whether a convex relaxation is a number, and no worse than the lower end of the range."""
    return both(less_equal(floor - TIE * abs(floor), value), is_finite(value))


def _fixed_exponent(exponent: Interval) -> float | None:
    """The exponent, if it is one number but for rounding, as `1 / 3` is."""
    low, high = known_value(exponent.lower), known_value(exponent.upper)
    if low is None or high is None:
        return None
    if low == high:
        return low
    if low <= 0 <= high or not high - low < 64 * EPSILON * min(max(1.0, abs(low)), 1e3):
        return None
    return float(np.floor(high)) if exponent.holds_whole_number() else float(exponent.midpoint)


class McCormick(Number):
    """A function on a box, as its range and the values of a convex and a concave relaxation at one point.

    The convex relaxation lies under the function on the whole box, and the concave one over it. `McCormick.variables`
    starts a calculation, and operators and NumPy's functions continue it. The constructor is for a relaxation that you
    have computed yourself. Values may be arrays, for many points at once. The range is rounded outward, and the
    relaxations are rounded to nearest. Comparisons are refused.

    The rules are those of Scott, Stuber and Barton (2011), with the subgradients of Mitsos, Chachuat and Barton (2009).

    Args:
        lower: A lower bound of the function on the box.
        upper: An upper bound of it.
        convex: The value of the convex relaxation at the point.
        concave: The value of the concave relaxation. By default it equals `convex`.
        convex_subgradient: A subgradient of the convex relaxation, with an entry for each coordinate. By default it is
            zero.
        concave_subgradient: The same for the concave relaxation. By default it equals `convex_subgradient`.

    Attributes:
        variables: `McCormick.variables(box, point)` returns a list with a `McCormick` for each coordinate. `box` is a
            list of `(low, high)` pairs, and `point` is one point in it, or an array [point, coordinate].
        lower: The lower end of the range.
        upper: The upper end of the range.
        interval: The range as an `Interval`.
        convex: The value of the convex relaxation at the point, or at each point.
        concave: The value of the concave relaxation.
        convex_subgradient: An array indexed [coordinate], or [point, coordinate].
        concave_subgradient: The same for the concave relaxation.

    Example:
        >>> a, b = ob.McCormick.variables([(0, 3), (0, 2)], point=[2, 1])
        >>> product = a * b
        >>> round(float(product.convex), 6), round(float(product.concave), 6)
        (1.0, 3.0)
        >>> product.convex_subgradient.tolist()
        [2.0, 3.0]
    """

    __slots__ = ("interval", "over", "under")
    rank = 2
    interval: Interval
    under: Side
    over: Side

    @in_standard_arithmetic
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
        if np.shape(low) != np.shape(high):
            low, high = broadcast(low, high, "the relaxations")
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
    def variables(cls, box: Sequence[Sequence[float] | Interval], point: Any) -> list["McCormick"]:
        """The coordinates of a point in a box of (low, high) pairs, or of many points [point, coordinate]."""
        try:
            pairs = [(low, high) for low, high in ((x.lower, x.upper) if isinstance(x, Interval) else x for x in box)]
        except (TypeError, ValueError):
            raise InputError(f"box must be a list of (low, high) pairs, not {box!r}.") from None
        points = np.atleast_1d(as_scalar(point))
        if points.shape[-1] != len(box):
            raise InputError(f"the box has {len(box)} ranges and the point {points.shape[-1]} values; give one each.")
        return [cls(low, high, points[..., i], None, np.eye(len(box))[i]) for i, (low, high) in enumerate(pairs)]

    def lift(self, value: Any) -> "McCormick":
        """A relaxation as it is; a number, or an interval of unknown numbers, as a flat relaxation."""
        if isinstance(value, McCormick):
            return value
        interval = self.interval.lift(value)
        return self.of(interval, Side(interval.lower), Side(interval.upper))

    def constant(self, value: float) -> "McCormick":
        return self.lift(value)

    @in_standard_arithmetic
    def apply(self, operation: str, *operands: Any) -> Any:
        with np.errstate(all="ignore"):
            if operation == "select":
                a, b = map(self.lift, operands[1:])
                certain, possible = truth(operands[0])
                if possible is certain and not isinstance(operands[0], Interval | McCormick):
                    return a._where(certain, b)
                # Between two branches the function may jump, and only the range is left.
                hull = self.lift(a.interval.apply("select", operands[0], a.interval, b.interval))
                return a._where(certain, b if possible is certain else hull._where(possible, b))._shaped_like(a, b)
            if operation in LOGIC:
                return self.lift(self.interval.apply(operation, *operands))
            first, *rest = map(self.lift, operands)
            if operation == "multiply" and rest[0] is first:
                return first**2
            interval = first.interval.apply(operation, first.interval, *(x.interval for x in rest))
            if operation in ("sign", "floor", "less", "less_equal"):
                return self.lift(interval)._shaped_like(first, *rest)
            if operation in ELEMENTARY:
                return first._compose(ELEMENTARY[operation], interval)._shaped_like(first)
            return getattr(first, f"_{operation}")(*rest, interval)._shaped_like(first, *rest)

    def truth(self) -> tuple[Condition, Condition]:
        return self.interval.truth()

    def _shaped_like(self, *operands: "McCormick") -> "McCormick":
        """With as many points and slopes as the operands have, which a flat or constant result would lose."""
        sides = [side for x in (self, *operands) for side in (x.under, x.over)]
        count = max(len(side.slopes) for side in sides)
        shapes = [side.value.shape for side in sides if isinstance(side.value, np.ndarray)]

        def shaped(side: Side) -> Side:
            value = side.value + np.zeros(shape) if shapes and np.shape(side.value) != shape else side.value
            return Side(value, side.slopes + (0.0,) * (count - len(side.slopes)))

        shape = np.broadcast_shapes(*shapes) if shapes else ()
        return self.of(self.interval, shaped(self.under), shaped(self.over))

    @property
    def lower(self) -> Scalar:
        return self.interval.lower

    @property
    def upper(self) -> Scalar:
        return self.interval.upper

    @property
    @in_standard_arithmetic
    def convex(self) -> Scalar:
        return select(less(self.under.value, np.inf), maximum(self.under.value, self.lower), self.lower)

    @property
    @in_standard_arithmetic
    def concave(self) -> Scalar:
        return select(less(-np.inf, self.over.value), minimum(self.over.value, self.upper), self.upper)

    @property
    @in_standard_arithmetic
    def convex_subgradient(self) -> Scalar:
        """Indexed [coordinate], or [point, coordinate]."""
        return self._stacked(self.under, _clears(self.under.value, self.lower))

    @property
    @in_standard_arithmetic
    def concave_subgradient(self) -> Scalar:
        return self._stacked(self.over, _clears(-self.over.value, -self.upper))

    def _stacked(self, side: Side, kept: Condition) -> Scalar:
        shape = np.broadcast_shapes(np.shape(kept), *map(np.shape, side.slopes))
        stacked = np.zeros((*shape, max(len(self.under.slopes), len(self.over.slopes))))
        for index, slope in enumerate(side.slopes):
            stacked[..., index] = select(kept, slope, 0.0)
        return stacked

    @in_standard_arithmetic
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

    def _negated(self) -> "McCormick":
        return self._negative(-self.interval)

    def _least(self, rising: Condition) -> Side:
        """The side that makes a rising, or else a falling, function of this number least."""
        return select_side(rising, self.under, self.over)

    @property
    def _is_point(self) -> bool:
        return self.interval.is_point

    @staticmethod
    def _cut(floor: Scalar, value: Scalar, *terms: tuple[Scalar, Side]) -> Side:
        """A convex side by the chain rule over (slope, operand) terms; the floor if that is higher or it fails."""
        kept = _clears(value, floor)
        total = Side(0.0)
        for slope, side in terms:
            total = total.plus(Side(0.0, side.slopes).scaled(select(kept, slope, 0.0)))
        return Side(select(kept, value, floor), total.slopes)

    def _operand(self, x: Interval) -> Operand:
        return Operand(x.lower, x.upper, quiet(self.under.value), quiet(self.over.value))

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
        return self._add(other._negated(), interval)

    def _scaled(self, factor: Scalar, interval: Interval) -> "McCormick":
        rising = less_equal(0, factor)
        return self.of(interval, self._least(rising).scaled(factor), self._least(negation(rising)).scaled(factor))

    def _multiply(self, other: "McCormick", interval: Interval) -> "McCormick":
        if self._is_point or other._is_point:
            factor, number = (self, other) if self._is_point else (other, self)
            return number._scaled(factor.lower, interval)
        convex = self._under_product(other, interval.lower)
        concave = self._negated()._under_product(other, -interval.upper)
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
        tie = TIE * abs(other.under.value)
        convex = select_side(less(self.under.value, other.under.value - tie), other.under, self.under)

        # The concave envelope is two planes, which meet on the diagonal where one operand is high and one low.
        # Each starts at an end of the range that may dwarf the result, so that end's rounding error is added.
        low = interval.lower + 4 * EPSILON * abs(interval.lower)
        high = interval.upper + 4 * EPSILON * abs(interval.upper)
        slopes = []
        for x, y in ((self, other), (other, self)):
            if not x._is_point:
                from_low = slope_across(maximum(x.upper, y.lower) - interval.lower, x.lower, x.upper)
                from_high = slope_across(interval.upper - maximum(x.lower, y.upper), x.lower, x.upper)
                low, high = low + from_low * (x.over.value - x.lower), high + from_high * (x.over.value - x.upper)
                slopes.append((from_low, from_high, x.over))
        # Along one operand alone, the two planes are the same line.
        use_high = less(high + TIE * abs(high), low) if len(slopes) == 2 else False
        terms = [(-select(use_high, from_high, from_low), side) for from_low, from_high, side in slopes]
        return self.of(interval, convex, self._cut(-interval.upper, -select(use_high, high, low), *terms).scaled(-1.0))

    def _min(self, other: "McCormick", interval: Interval) -> "McCormick":
        return self._negated()._max(other._negated(), -interval)._negative(interval)

    def _power(self, other: "McCormick", interval: Interval) -> "McCormick":
        exponent = _fixed_exponent(other.interval)
        if exponent is None:
            # The logarithm of a base that reaches zero is unbounded, and leaves no more than the range.
            positive = less(0, self.lower)
            result = np.exp(other * np.log(select(positive, self, self.lift(1.0))))
            return self.of(interval, result.under, result.over)._where(positive, self.lift(interval))
        if exponent in (0, 1):
            return self.of(interval, self.under, self.over) if exponent else self.lift(interval)
        if exponent == -1 and not self._is_point:
            return self._along(*reciprocal_envelopes(self._operand(self.interval)), interval)
        if exponent > 0 or not exponent.is_integer():
            return self._compose(power(exponent), interval)
        # A negative whole power is described on the positive side; reflect the negative side onto it.
        negative = less(self.lower, 0)
        odd = both(negative, exponent % 2 == 1)
        size = self._negated()._where(negative, self)._compose(power(exponent), select(odd, -interval, interval))
        return self.lift(interval)._where(both(negative, less(0, self.upper)), size._negated()._where(odd, size))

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
            report_undefined(outside, f"{function.name} is undefined at this point; choose one inside its domain.")
        under, over = envelopes(function, self._operand(x))
        result = self._along(under, over, interval)
        if function.shape is Shape.BRANCHES:
            on_one_branch = both(is_finite(interval.upper), less(abs(x.lower), _LARGEST_BRANCH))
            return result._where(on_one_branch, self.lift(interval))
        return result
