"""Linear enclosures of expressions on a box, in affine arithmetic (Comba and Stolfi, 1993). NaN is no enclosure."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property, partial

import numpy as np

from odebound.arithmetic.domains import restrictions
from odebound.graph.derivatives import gradient
from odebound.graph.elementary import ELEMENTARY
from odebound.graph.evaluate import dependents, evaluate, evaluate_all, ordered
from odebound.graph.node import Node, variable
from odebound.graph.scalar import Scalar, any_of, both, known_value, less, less_equal, maximum, negation, select
from odebound.methods.inequalities.fences.spans import UNDERFLOW, Span, hull, larger, plain, smaller

ROUNDING = 2.0**-43  # of the sizes of the terms: a thousand roundings, which is more than any formula here has
LARGEST = 1e100  # of a symbol, so that `UNDERFLOW` covers a slope that underflows
_NARROW = 1e-6  # on a shorter range a secant would be mostly rounding
_HIGHEST_POWER = 4  # that is expanded by the binomial theorem
_OPERATIONS = {"variable", "add", "subtract", "negative", "multiply", "divide", "power", "min", "max", *ELEMENTARY}
_OPERATIONS |= {"select", "and", "or", "not"}  # without comparisons, these read flags alone


def total(terms: Iterable[Scalar]) -> Scalar:
    kept = [term for term in terms if known_value(term) != 0]
    return sum(kept[1:], kept[0]) if kept else 0.0


def padded(error: Scalar, size: Scalar) -> Scalar:
    """An error, with the rounding of a formula whose terms add up to at most this size."""
    return error + (ROUNDING * size + UNDERFLOW)


def centred(x: Span) -> tuple[Scalar, Scalar]:
    """A centre and a radius that cover an interval."""
    centre, radius = 0.5 * x.lower + 0.5 * x.upper, 0.5 * x.upper - 0.5 * x.lower
    return centre, padded(radius, abs(centre) + radius)


class Form:
    """A value within `error` of centre + sum(slopes[k] * d[k]), where d[k] is at most radii[k] in size."""

    def __init__(self, centre: Scalar, slopes: Mapping[int, Scalar], error: Scalar, radii: Sequence[Scalar]):
        self.centre, self.slopes, self.error, self.radii = centre, slopes, error, radii

    @cached_property
    def radius(self) -> Scalar:
        return total([self.error, *(abs(slope) * self.radii[k] for k, slope in self.slopes.items())])

    @cached_property
    def size(self) -> Scalar:
        return total([abs(self.centre), self.radius])

    def __neg__(self) -> "Form":
        return Form(-self.centre, {k: -slope for k, slope in self.slopes.items()}, self.error, self.radii)

    def __add__(self, other: "Form") -> "Form":
        slopes = {k: total(x.slopes.get(k, 0.0) for x in (self, other)) for k in {**self.slopes, **other.slopes}}
        error = padded(total([self.error, other.error]), self.size + other.size)
        return Form(self.centre + other.centre, slopes, error, self.radii)

    def __mul__(self, other: "Form") -> "Form":
        pairs = (self, other), (other, self)
        slopes = {
            k: total(a.slopes[k] * b.centre for a, b in pairs if k in a.slopes) for k in {**self.slopes, **other.slopes}
        }
        errors = [a.error * abs(b.centre) for a, b in pairs if known_value(a.error) != 0]
        errors += [self.radius * other.radius] * all(known_value(x.radius) != 0 for x in (self, other))
        return Form(self.centre * other.centre, slopes, padded(total(errors), self.size * other.size), self.radii)

    def constant(self, value: float) -> "Form":
        return Form(np.float64(value), {}, 0.0, self.radii)

    def _mapped(self, centre: Scalar, slope: Scalar, error: Scalar, size: Scalar) -> "Form":
        """For a function that is within `error` of the line through `centre` with this slope."""
        slopes = {k: slope * own for k, own in self.slopes.items()}
        return Form(centre, slopes, padded(error + abs(slope) * self.error, size), self.radii)

    def whole_power(self, exponent: int) -> "Form":
        """Even powers of the deviation are not negative, so half of each goes into the centre."""
        centre, error = self.centre**exponent, 0.0
        for k in range(2, exponent + 1):
            term = math.comb(exponent, k) * math.prod([self.centre] * (exponent - k) + [self.radius] * k)
            centre, error = (centre, error + abs(term)) if k % 2 else (centre + 0.5 * term, error + 0.5 * abs(term))
        slope = math.prod([self.centre] * (exponent - 1), start=exponent)
        return self._mapped(centre, slope, error, math.prod([self.size] * exponent))

    def exponential(self) -> "Form":
        """It lies under its secant, and above its tangent at the centre."""
        radius = padded(self.radius, self.size)
        low, middle, high = (np.exp(x) for x in (self.centre - radius, self.centre, self.centre + radius))
        slope = select(less(_NARROW, radius), (high - low) / (2 * radius), middle)
        top, bottom = maximum(low + slope * radius, high - slope * radius), middle - abs(middle - slope) * radius
        return self._mapped(0.5 * (top + bottom), slope, 0.5 * (top - bottom), high * (2 + self.size + radius))

    def through(self, value: Node, symbol: Node) -> "Form":
        """For any function of one symbol. Its distance from the secant's slope is bounded by Taylor's theorem of the
        first and of the second order, and on one side by the two ends if it is convex or concave.
        """
        (first,) = gradient(value, [symbol])
        (second,) = gradient(first, [symbol])
        usable = less(self.size, LARGEST)  # intervals take no NaN
        centre, radius = (
            Span.lift(select(usable, self.centre, 0.0)),
            select(usable, padded(self.radius, self.size), 0.0),
        )
        deviation, checks = Span.of(-radius, radius), restrictions([value])
        needed = [first, second, *(x for check in checks for x in check.needs)]
        whole = evaluate_all(needed, {symbol: centre + deviation}, Span.lift)
        height, steepness = map(plain, evaluate([value, first], {symbol: centre}, Span.lift))
        offsets = Span.lift(-radius), Span.lift(radius)
        low, high = (plain(evaluate([value], {symbol: centre + x}, Span.lift)[0]) for x in offsets)
        slope = select(less(_NARROW * self.size, radius), (high.lower - low.lower) / (2 * radius), steepness.lower)
        line, bend = Span.lift(slope := select(less(abs(slope), LARGEST), slope, 0.0)), plain(whole[second])
        one = plain(height + (whole[first] - line) * deviation)
        two = plain(height + (steepness - line) * deviation + 0.5 * bend * deviation**2)
        ends = hull(low - line * offsets[0], high - line * offsets[1])
        least = larger(larger(one.lower, two.lower), select(less_equal(bend.upper, 0), ends.lower, -np.inf))
        most = smaller(smaller(one.upper, two.upper), select(less_equal(0, bend.lower), ends.upper, np.inf))
        middle, error = centred(Span.of(least, most))
        error = select(both(usable, negation(any_of(check.may_fail(whole) for check in checks))), error, np.nan)
        return self._mapped(middle, slope, error, abs(middle) + error + abs(slope) * radius)

    def chosen(self, first: "Form", second: "Form") -> "Form":
        """For the form of a flag, which is exactly zero or one."""
        pick = partial(select, less(0.5, self.centre))
        slopes = {
            k: pick(first.slopes.get(k, 0.0), second.slopes.get(k, 0.0)) for k in {**first.slopes, **second.slopes}
        }
        return Form(pick(first.centre, second.centre), slopes, pick(first.error, second.error), self.radii)


def _applied(node: Node, operands: Sequence[Form]) -> Form:
    a, b = operands[0], operands[-1]
    symbol, exponent = variable("operand"), node.operands[-1].value
    match node.operation:
        case "select":
            return a.chosen(operands[1], b)
        case "and":
            return a.chosen(b, a)
        case "or":
            return a.chosen(a, b)
        case "not":
            return a.chosen(a.constant(0.0), a.constant(1.0))
        case "add":
            return a + b
        case "subtract":
            return a + -b
        case "negative":
            return -a
        case "multiply":
            return a.whole_power(2) if a is b else a * b
        case "divide" if exponent and 1 / LARGEST < abs(exponent) < LARGEST:
            return a * a.constant(1 / exponent)  # the product allows for the rounding of this factor
        case "divide":
            return a * b.through(1 / symbol, symbol)
        case "min" | "max":
            distance = (a + -b).through(abs(symbol), symbol)
            return (a + b + (distance if node.operation == "max" else -distance)) * a.constant(0.5)
        case "exp":
            return a.exponential()
        case "power" if exponent is None:
            return (b * a.through(np.log(symbol), symbol)).exponential()
        case "power" if exponent in range(2, _HIGHEST_POWER + 1):
            return a.whole_power(int(exponent or 0))
        case "power":
            return a.through(symbol**exponent, symbol)
    return a.through(ELEMENTARY[node.operation].value(symbol), symbol)


def has_forms(nodes: Sequence[Node]) -> bool:
    return all(node.value is not None or node.operation in _OPERATIONS for node in ordered(nodes))


def linearised(
    nodes: Sequence[Node], symbols: Sequence[Node], centres: Sequence[Scalar], radii: Sequence[Scalar]
) -> list[Form]:
    """The symbols after the last of the radii have their centres exactly."""
    pairs = enumerate(zip(symbols, centres, strict=True))
    forms = {x: Form(centre, {k: 1.0} if k < len(radii) else {}, 0.0, radii) for k, (x, centre) in pairs}
    with np.errstate(all="ignore"):
        varying = dependents(order := ordered(nodes, forms), symbols)
        fixed = evaluate_all([node for node in order if node not in varying], {}, Span.lift)
        for node in order:
            if node in varying:
                forms[node] = _applied(node, [forms[x] for x in node.operands])
            else:
                centre, error = centred(fixed[node]) if node.value is None else (np.float64(node.value), 0.0)
                forms[node] = Form(centre, {}, error, radii)
    return [forms[node] for node in nodes]
