"""Interval arithmetic with outward rounding.

Results are computed to nearest and then moved outward, so no directed rounding is needed. An end is never
NaN; a lower end is never +inf, and an upper end never -inf. An operand that pokes out of an
operation's domain is cut to it.
"""

import math
import sys
from numbers import Real
from typing import Any, Self

import numpy as np

from odebound.arithmetic.environment import in_standard_arithmetic
from odebound.errors import InputError
from odebound.graph.elementary import ELEMENTARY, Elementary, Shape, angle_error, power
from odebound.graph.node import Node
from odebound.graph.number import Number
from odebound.graph.reach import LOGIC, joined_truth, report_undefined, truth
from odebound.graph.scalar import (
    Condition,
    Scalar,
    both,
    clamp,
    either,
    floor,
    known_value,
    less,
    less_equal,
    maximum,
    minimum,
    negation,
    quiet,
    select,
)

EPSILON = sys.float_info.epsilon
_LARGEST = sys.float_info.max
_TINY = sys.float_info.min  # covers any underflow, and keeps slow subnormal numbers out of kernels


def as_scalar(value: Any, side: float = 0.0) -> Scalar:
    """A node as it is, anything else as doubles. With a side, a number that no double equals moves that way."""
    if isinstance(value, Node | np.float64):
        return value
    if isinstance(value, str | bytes):
        raise InputError(f"expected a real number, not the text {value!r}.")
    try:
        if np.asarray(value).dtype.kind not in "biufO":
            raise TypeError
        nearest = np.asarray(value, dtype=float)
        if side and np.asarray(value).dtype != float:
            exact, rounded = np.asarray(value).astype(object), nearest.astype(object)
            nearest = np.where(rounded > exact if side < 0 else rounded < exact, np.nextafter(nearest, side), nearest)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"expected a real number or an array of them, not {value!r}.") from None
    return nearest[()]


def broadcast(a: Scalar, b: Scalar, what: str) -> tuple[Scalar, ...]:
    try:
        return tuple(np.broadcast_arrays(a, b))
    except ValueError:
        raise InputError(f"{what} have the shapes {np.shape(a)} and {np.shape(b)}; give them the same.") from None


def _is_one(end: Scalar) -> Condition:
    if isinstance(end, Node) and end.operation == "select" and [x.value for x in end.operands[1:]] == [1, 0]:
        return end.operands[0]
    return less(0.5, end)


class Interval(Number):
    """All real numbers from `lower` to `upper`, with arithmetic that rounds outward.

    Operators and NumPy's functions give an interval that holds every possible result. Each occurrence of an interval
    counts as independent of the others, so `x - x` is not zero. An operand that is partly outside a function's domain
    is cut to the domain, and one that is wholly outside raises `DomainError`.

    `a in b` tests whether a number or an interval lies inside, and `==` between two intervals compares their ends. Any
    other comparison that is true for some members and false for others raises `InputError`. In a model, an interval may
    stand for a `(low, high)` pair.

    Args:
        lower: The lower end, which may be minus infinity. An array gives a batch of intervals.
        upper: The upper end, which may be infinity, or an array of them. By default it equals `lower`.

    Attributes:
        lower: The lower end, as a number or an array.
        upper: The upper end.
        width: `upper - lower`, rounded to nearest.
        midpoint: The middle, rounded to nearest.

    Example:
        >>> y = np.sin(ob.Interval(0, 4)) + 1
        >>> round(float(y.lower), 4), round(float(y.upper), 4)
        (0.2432, 2.0)
        >>> 1.5 in y, y < 3
        (True, True)
    """

    __slots__ = ("lower", "upper")
    rank = 1
    lower: Scalar
    upper: Scalar

    @in_standard_arithmetic
    def __init__(self, lower: Any, upper: Any = None):
        low, high = as_scalar(lower, -np.inf), as_scalar(lower if upper is None else upper, np.inf)
        if np.shape(low) != np.shape(high):
            low, high = broadcast(low, high, "the ends")
        if not np.all((low <= high) & (low < np.inf) & (high > -np.inf)):
            raise InputError(f"[{low}, {high}] is no interval; give real ends with lower <= upper.")
        self.lower, self.upper = low, high

    @classmethod
    def of(cls, lower: Scalar, upper: Scalar) -> Self:
        """An interval of any scalars, unchecked."""
        interval = object.__new__(cls)
        interval.lower = quiet(lower)
        interval.upper = interval.lower if upper is lower else quiet(upper)
        return interval

    @classmethod
    def lift(cls, value: Any) -> Self:
        """An interval or a scalar, as an interval of this class."""
        if isinstance(value, cls):
            return value
        if isinstance(value, Interval):
            return cls.of(value.lower, value.upper)
        if isinstance(value, Node) and value.value is not None:
            value = value.value
        if isinstance(value, float | Node):
            point = as_scalar(value)
            if isinstance(point, Node) or math.isfinite(point):
                return cls.of(point, point)
        return cls(value)

    def constant(self, value: float) -> Self:
        return self.lift(value)

    @in_standard_arithmetic
    def apply(self, operation: str, *operands: Any) -> Any:
        with np.errstate(all="ignore"):
            if operation == "select":
                return self._chosen(*truth(operands[0]), self.lift(operands[1]), self.lift(operands[2]))
            if operation in LOGIC:
                return self._of_truth(*joined_truth(operation, *map(truth, operands)))
            first, *rest = map(self.lift, operands)
            if operation in ELEMENTARY:
                return first._image(ELEMENTARY[operation])
            return getattr(first, f"_{operation}")(*rest)

    @property
    @in_standard_arithmetic
    def width(self) -> Scalar:
        """`upper - lower`, rounded to nearest."""
        return self.upper - self.lower

    @property
    @in_standard_arithmetic
    def midpoint(self) -> Scalar:
        return 0.5 * self.lower + 0.5 * self.upper

    @property
    def fixed(self) -> float | None:
        """The one number in this interval, if it is known to hold just one."""
        value = known_value(self.lower)
        return value if value is not None and value == known_value(self.upper) else None

    @property
    def is_point(self) -> bool:
        """Whether this interval is known to hold one number, be it only at run time."""
        return self.lower is self.upper or self.fixed is not None

    @in_standard_arithmetic
    def __contains__(self, other: Any) -> bool:
        inner = self.lift(other)
        return bool(np.all((self.lower <= inner.lower) & (inner.upper <= self.upper)))

    @in_standard_arithmetic
    def __repr__(self) -> str:
        ends = (repr(float(end) if isinstance(end, float) else end) for end in (self.lower, self.upper))
        return f"Interval({', '.join(ends)})"

    @in_standard_arithmetic
    def __eq__(self, other: object) -> bool:
        """Equality as sets between intervals; with a number, a comparison like the others."""
        if isinstance(other, Interval):
            return bool(np.all(self.lower == other.lower) and np.all(self.upper == other.upper))
        if not isinstance(other, Real | np.ndarray):
            return NotImplemented
        low, high = self._compared_ends(other)
        return self._decide((high <= self.lower) & (self.upper <= low), (self.upper < low) | (high < self.lower))

    def __hash__(self) -> int:
        return hash((self.lower, self.upper))

    def _compared_ends(self, other: Any) -> tuple[Scalar, Scalar]:
        if isinstance(other, Interval):
            return other.lower, other.upper
        if isinstance(other, Number):
            self._refuse_comparison()
        return as_scalar(other, -np.inf), as_scalar(other, np.inf)

    def _decide(self, always: Condition, never: Condition) -> bool:
        if np.all(always) or np.all(never):
            return bool(np.all(always))
        raise InputError(
            f"the comparison is true for a part of {self!r} only; compare .lower or .upper, or use np.maximum."
        )

    @in_standard_arithmetic
    def __lt__(self, other: Any) -> bool:
        low, high = self._compared_ends(other)
        return self._decide((self.upper < low) | (low == np.inf), self.lower >= high)

    @in_standard_arithmetic
    def __le__(self, other: Any) -> bool:
        low, high = self._compared_ends(other)
        return self._decide(self.upper <= low, (self.lower > high) | (high == -np.inf))

    def __gt__(self, other: Any) -> bool:
        return not self <= other

    def __ge__(self, other: Any) -> bool:
        return not self < other

    # Rounding.

    @classmethod
    def _outward(cls, lower: Scalar, upper: Scalar, ulps: int = 1, underflow: float = 0.0) -> Self:
        if not ulps:
            return cls.of(lower, upper)
        shrink, grow = 1 - ulps * EPSILON, 1 + ulps * EPSILON
        low, high = minimum(lower, _LARGEST), maximum(upper, -_LARGEST)
        return cls.of(minimum(low * shrink, low * grow) - underflow, maximum(high * shrink, high * grow) + underflow)

    @staticmethod
    def _product(a: Scalar, b: Scalar) -> Scalar:
        """A product of ends: an infinite end is never reached, so zero times it is zero."""
        product = a * b
        if any(0 < abs(known_value(x) or 0) < math.inf for x in (a, b)):
            return product
        return select(less_equal(product, np.inf), product, 0.0)

    def _within(self, low: Scalar, high: Scalar) -> Self:
        """Drop what rounding added beyond ends that the exact result is known to respect."""
        return self.of(maximum(self.lower, low), minimum(self.upper, high))

    def _signed_as_product(self, a: "Interval", b: "Interval") -> Self:
        (a_plus, a_minus), (b_plus, b_minus) = ((less_equal(0, x.lower), less_equal(x.upper, 0)) for x in (a, b))
        plus = either(both(a_plus, b_plus), both(a_minus, b_minus))
        minus = either(both(a_plus, b_minus), both(a_minus, b_plus))
        return self._within(select(plus, 0.0, -np.inf), select(minus, 0.0, np.inf))

    # Steps. A condition is the interval of its truth values, 0 and 1.

    @classmethod
    def _of_truth(cls, certain: Condition, possible: Condition) -> Self:
        lower = select(certain, 1.0, 0.0)
        return cls.of(lower, lower if possible is certain else select(possible, 1.0, 0.0))

    def truth(self) -> tuple[Condition, Condition]:
        """For a condition: whether it holds for certain, and whether it may hold."""
        certain = _is_one(self.lower)
        return certain, certain if self.is_point else _is_one(self.upper)

    def _less(self, other: Self) -> Self:
        certain, points = less(self.upper, other.lower), self.is_point and other.is_point
        return self._of_truth(certain, certain if points else negation(less_equal(other.upper, self.lower)))

    def _less_equal(self, other: Self) -> Self:
        certain, points = less_equal(self.upper, other.lower), self.is_point and other.is_point
        return self._of_truth(certain, certain if points else negation(less(other.upper, self.lower)))

    def _floor(self) -> Self:
        lower = floor(self.lower)
        return self.of(lower, lower if self.is_point else floor(self.upper))

    @classmethod
    def _chosen(cls, certain: Condition, possible: Condition, a: "Interval", b: "Interval") -> Self:
        if possible is not certain:
            b = cls._selected(possible, cls.of(minimum(a.lower, b.lower), maximum(a.upper, b.upper)), b)
        return cls._selected(certain, a, b)

    # Rules.

    @classmethod
    def _selected(cls, condition: Condition, a: "Interval", b: "Interval") -> Self:
        return cls.of(select(condition, a.lower, b.lower), select(condition, a.upper, b.upper))

    def _unbounded_where(self, condition: Condition) -> Self:
        return self.of(select(condition, -np.inf, self.lower), select(condition, np.inf, self.upper))

    def _negative(self) -> Self:
        return self.of(-self.upper, -self.lower)

    def _add(self, other: Self) -> Self:
        if self.fixed == 0 or other.fixed == 0:
            return other if self.fixed == 0 else self
        return self._outward(self.lower + other.lower, self.upper + other.upper)

    def _subtract(self, other: Self) -> Self:
        if self.fixed == 0 or other.fixed == 0:
            return self._add(other._negative())
        return self._outward(self.lower - other.upper, self.upper - other.lower)

    def _multiply(self, other: Self) -> Self:
        if other.fixed is not None and self.fixed is None:
            return other._multiply(self)
        if (factor := self.fixed) is not None:
            if factor in (0, 1):
                return other if factor else self
            if factor == -1:
                return other._negative()
            low, high = (factor * other.lower, factor * other.upper)[:: 1 if factor > 0 else -1]
        else:
            a, b, c, d = (self._product(x, y) for x in (self.lower, self.upper) for y in (other.lower, other.upper))
            low, high = minimum(minimum(a, b), minimum(c, d)), maximum(maximum(a, b), maximum(c, d))
        return self._outward(low, high, underflow=_TINY)._signed_as_product(self, other)

    def _divide(self, other: Self) -> Self:
        other._require_somewhere("division", both(less_equal(0, other.lower), less_equal(other.upper, 0)))
        negative = less(other.lower, 0)
        top, bottom = (self._selected(negative, x._negative(), x) for x in (self, other))
        near, far = abs(bottom.lower), abs(bottom.upper)
        low = top.lower / select(less_equal(0, top.lower), far, near)
        high = top.upper / select(less_equal(top.upper, 0), far, near)
        quotient = self._outward(low, high, underflow=_TINY)._signed_as_product(self, other)
        return quotient._unbounded_where(negation(both(less_equal(0, bottom.lower), less(0, far))))

    def _min(self, other: Self) -> Self:
        return self.of(minimum(self.lower, other.lower), minimum(self.upper, other.upper))

    def _max(self, other: Self) -> Self:
        return self.of(maximum(self.lower, other.lower), maximum(self.upper, other.upper))

    def _sign(self) -> Self:
        """The generalized derivative of abs: all of [-1, 1] at zero."""
        return self.of(select(less(0, self.lower), 1.0, -1.0), select(less(self.upper, 0), -1.0, 1.0))

    def _power(self, other: Self) -> Self:
        exponent = other.fixed
        if exponent is None:
            return self._variable_power(other)
        if exponent in (0, 1):
            return self if exponent else self.lift(1.0)
        if exponent == -1:
            return self.lift(1.0)._divide(self)
        if exponent > 0 or not exponent.is_integer():
            return self._image(power(exponent))
        size = self._image(ELEMENTARY["abs"])._image(power(exponent))
        if exponent % 2 == 0:
            return size
        negative = less(self.lower, 0)
        return self._selected(negative, size._negative(), size)._unbounded_where(both(negative, less(0, self.upper)))

    def _variable_power(self, other: Self) -> Self:
        """For a base of zero or more, the power is monotone in each operand, so the corners decide."""
        # A negative base has a power wherever the exponent is whole, of either sign.
        signed = both(less(self.lower, 0), other.holds_whole_number())
        self._require_somewhere("a real power", self.misses_power_domain(other))
        base = self._selected(signed, self._image(ELEMENTARY["abs"]), self._max(self.lift(0.0)))
        # A zero may carry a minus sign, which an odd exponent would pass on.
        a, b, c, d = (np.power(abs(x), y) for x in (base.lower, base.upper) for y in (other.lower, other.upper))
        low, high = minimum(minimum(a, b), minimum(c, d)), maximum(maximum(a, b), maximum(c, d))
        size = self._outward(low, high, power(0.5).ulps, _TINY)._within(0.0, np.inf)
        return self.of(select(signed, -size.upper, size.lower), size.upper)

    def holds_whole_number(self) -> Condition:
        return less_equal(self.lower, floor(self.upper))

    def misses_power_domain(self, exponent: "Interval") -> Condition:
        """Whether no number in this interval has a power with any exponent in that one."""
        not_positive = either(less(self.upper, 0), both(less_equal(self.upper, 0), less(exponent.upper, 0)))
        return both(not_positive, negation(both(less(self.lower, 0), exponent.holds_whole_number())))

    def _require_somewhere(self, name: str, nowhere: Condition) -> None:
        if not isinstance(nowhere, Node) and np.any(nowhere):
            low, high, where = np.broadcast_arrays(self.lower, self.upper, nowhere)
            report_undefined(
                nowhere,
                f"{name} is undefined on the whole range [{low[where][0]:.6g}, {high[where][0]:.6g}]; "
                "check the expression and the ranges.",
            )

    def misses_domain(self, function: Elementary) -> Condition:
        """Whether the function is undefined on all of this interval."""
        low, high = function.domain
        below = (less_equal if function.pole_at_edge else less)(self.upper, low) if low > -np.inf else False
        return either(below, less(high, self.lower) if high < np.inf else False)

    def cut_to_domain(self, function: Elementary) -> Self:
        self._require_somewhere(function.name, self.misses_domain(function))
        return self.of(clamp(self.lower, *function.domain), clamp(self.upper, *function.domain))

    def _image(self, function: Elementary) -> Self:
        x = self.cut_to_domain(function)
        if self.is_point:
            return x._rounded_image(function, *self._value_at(function, x.lower))
        if function.shape is Shape.VALLEY:
            x = self.of(maximum(maximum(x.lower, -x.upper), 0.0), maximum(-x.lower, x.upper))
        (left_low, left_high), (right_low, right_high) = (self._value_at(function, end) for end in (x.lower, x.upper))
        if function.shape is Shape.WAVE:
            low = select(x._holds_phase(function.trough), -1.0, minimum(left_low, right_low))
            high = select(x._holds_phase(function.trough + math.pi), 1.0, maximum(left_high, right_high))
        else:
            low, high = (left_low, right_high) if function.increasing else (right_low, left_high)
        image = x._rounded_image(function, low, high)
        return image._unbounded_where(x.holds_tangent_pole()) if function.shape is Shape.BRANCHES else image

    @staticmethod
    def _value_at(function: Elementary, x: Scalar) -> tuple[Scalar, Scalar]:
        """The computed value, less and plus the part of its error that is not in proportion to it."""
        value = function.value(x)
        if function.shape not in (Shape.WAVE, Shape.BRANCHES):
            return value, value
        steepest = 1.0 if function.shape is Shape.WAVE else 1 + value * value
        error = angle_error(x) * steepest
        return value - error, value + error

    def _rounded_image(self, function: Elementary, low: Scalar, high: Scalar) -> Self:
        image = self._outward(low, high, function.ulps, _TINY)._within(*function.image)
        # An odd function keeps the sign; without that, x ** 3 on [0, 1] would poke out of the domain of a root.
        odd = function.increasing and function.shape in (Shape.CONCAVE_CONVEX, Shape.CONVEX_CONCAVE)
        return image._signed_as_product(self, self.lift(1.0)) if odd else image

    def _holds_phase(self, phase: float) -> Condition:
        """Whether phase + 2 pi k may lie inside. Erring toward yes is free, since a wave is flat there."""
        first, last = ((end - phase) / (2 * math.pi) for end in (self.lower, self.upper))
        doubt = 8 * EPSILON * (1 + maximum(abs(first), abs(last)))
        return less_equal(first - doubt, floor(last + doubt))

    def holds_tangent_pole(self) -> Condition:
        """Whether the cosine may vanish inside. On a half shorter than pi it does so only by changing sign.

        The computed signs are right: no double is within 2^-61 of a zero, which is far more than `angle_error`.
        """
        middle = self.midpoint
        short = both(less(middle - self.lower, 3.0), less(self.upper - middle, 3.0))
        left, centre, right = (np.cos(x) for x in (self.lower, middle, self.upper))
        return negation(both(short, both(less(0, left * centre), less(0, centre * right))))


class NearestInterval(Interval):
    """The same rules rounded to nearest, for rates whose integrator has a far larger error.

    Here an overflow or an infinite end may give NaN, which means no bound.
    """

    __slots__ = ()

    @classmethod
    def _outward(cls, lower: Scalar, upper: Scalar, ulps: int = 1, underflow: float = 0.0) -> Self:
        return cls.of(lower, upper)

    @staticmethod
    def _product(a: Scalar, b: Scalar) -> Scalar:
        return a * b

    @staticmethod
    def _value_at(function: Elementary, x: Scalar) -> tuple[Scalar, Scalar]:
        value = function.value(x)
        return value, value

    def _within(self, low: Scalar, high: Scalar) -> Self:
        return self

    def _signed_as_product(self, a: Interval, b: Interval) -> Self:
        return self

    def _divide(self, other: Self) -> Self:
        if not (isinstance(other.lower, Node) and other.is_point):
            return super()._divide(other)
        # A quotient of points stays a point, which keeps the rules that follow short.
        a, b = self.lower / other.lower, self.upper / other.lower
        return self.of(minimum(a, b), maximum(a, b))
