"""Convex and concave envelopes of the elementary functions on an interval.

Each envelope is returned as a line that touches it. The concave envelope of f is minus the convex
envelope of -f, so only the convex side is written out.
"""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from odebound.graph.elementary import ELEMENTARY, Elementary, Shape
from odebound.graph.scalar import (
    Condition,
    Scalar,
    both,
    clamp,
    either,
    floor,
    less,
    less_equal,
    maximum,
    minimum,
    negation,
    select,
    times,
)

_TURN = 2 * math.pi
_CONTACT_DEGREE = 28
_MIRRORED_SHAPE = {
    Shape.CONVEX: Shape.CONCAVE,
    Shape.CONCAVE: Shape.CONVEX,
    Shape.CONCAVE_CONVEX: Shape.CONVEX_CONCAVE,
    Shape.CONVEX_CONCAVE: Shape.CONCAVE_CONVEX,
}


class Operand(NamedTuple):
    """What is known of a function's argument: its range, and its two relaxations at the point."""

    lower: Scalar
    upper: Scalar
    convex: Scalar
    concave: Scalar


class Line(NamedTuple):
    """A relaxation's value, and its slope in the argument. `rising` says that the slope is not negative."""

    value: Scalar
    slope: Scalar
    rising: Condition


@dataclass(frozen=True)
class _Curve:
    """The function outer * f(inner * x), for signs outer and inner."""

    function: Elementary
    outer: float = 1.0
    inner: float = 1.0

    def __call__(self, x: Scalar) -> Scalar:
        return self.outer * self.function.value(self.inner * x)

    def slope(self, x: Scalar) -> Scalar:
        return self.outer * self.inner * self.function.derivative(self.inner * x)


def envelopes(function: Elementary, x: Operand) -> tuple[Line, Line]:
    """The convex and the concave relaxation of a function of a relaxed argument (McCormick, 1976).

    The range must lie in the domain; the relaxations need not lie in the range. A value that is not finite
    means no line.
    """
    over = _underestimator(_Curve(function, outer=-1.0), x)
    return _underestimator(_Curve(function), x), Line(-over.value, -over.slope, negation(over.rising))


def reciprocal_envelopes(x: Operand) -> tuple[Line, Line]:
    """The same for 1 / x on either side of zero, in half the operations, since every division needs them."""
    negative = less(x.lower, 0)
    straddles = both(negative, less(0, x.upper))

    def line(far: Scalar, near: Scalar, point: Scalar) -> Line:
        # The chord through two points, or the tangent if they are one. From the far point, no digits cancel.
        start, steep = select(straddles, math.nan, 1 / far), 1 / near
        return Line(start + (far - point) * start * steep, -(start * steep), False)

    under = line(select(negative, x.lower, x.concave), select(negative, x.upper, x.concave), x.concave)
    return under, line(select(negative, x.convex, x.upper), select(negative, x.convex, x.lower), x.convex)


def _underestimator(curve: _Curve, x: Operand) -> Line:
    function = curve.function
    if function.shape is Shape.WAVE:
        return _under_wave(curve, x)
    if function.shape is Shape.VALLEY:
        if curve.outer > 0:
            rising = less_equal(0, x.convex + x.concave)
            point = select(rising, maximum(x.convex, 0.0), minimum(x.concave, 0.0))
            return Line(curve(point), curve.slope(point), rising)
        rising = less_equal(x.lower + x.upper, 0)
        point = select(rising, x.convex, x.concave)
        if function.exponent == 2:
            slope = -(x.lower + x.upper)
            return Line(_chord(x.lower, x.upper, curve(x.lower), curve(x.upper), slope, point), slope, rising)
        return Line(*_secant(curve, x.lower, x.upper, point), rising)
    shape: Shape = Shape.CONCAVE_CONVEX if function.shape is Shape.BRANCHES else function.shape
    shape = shape if curve.outer > 0 else _MIRRORED_SHAPE[shape]
    rising = function.increasing == (curve.outer > 0)
    point = x.convex if rising else x.concave
    if shape is Shape.CONVEX:
        contact = _off_edge(function, x.upper, point)
        return Line(*_tangent(curve, contact, point if _is_steep_at_edge(function) else contact), rising)
    if shape is Shape.CONCAVE:
        return Line(*_secant(curve, x.lower, x.upper, point), rising)
    if shape is Shape.CONCAVE_CONVEX:
        return Line(*_under_inflection(curve, x.lower, x.upper, point), rising)
    value, slope = _under_inflection(_Curve(function, curve.outer, -1.0), -x.upper, -x.lower, -point)
    return Line(value, -slope, rising)


def _is_steep_at_edge(function: Elementary) -> bool:
    """Whether the function has a value at the edge of its domain, but no slope."""
    return function.domain[0] > -math.inf and not function.pole_at_edge and (function.exponent or 0) < 1


def _off_edge(function: Elementary, upper: Scalar, point: Scalar) -> Scalar:
    """The point, moved into the domain, and just off its edge if the slope is infinite there."""
    low, high = function.domain
    if low == 0:
        return maximum(point, 1e-30 * minimum(upper, 1.0) if _is_steep_at_edge(function) else 0.0)
    return clamp(point, math.nextafter(low, 0), math.nextafter(high, 0)) if high < math.inf else point


def _tangent(curve: _Curve, contact: Scalar, point: Scalar) -> tuple[Scalar, Scalar]:
    slope = curve.slope(contact)
    return (curve(contact) if contact is point else curve(contact) + slope * (point - contact)), slope


def slope_across(rise: Scalar, lower: Scalar, upper: Scalar) -> Scalar:
    """The slope of a chord: zero across a point, and NaN where it underflows, as it does across an infinite width."""
    slope = rise / (upper - lower)
    lost = less(abs(slope), minimum(abs(rise), sys.float_info.min))
    return select(less(lower, upper), select(lost, math.nan, slope), 0.0)


def _chord(lower: Scalar, upper: Scalar, left: Scalar, right: Scalar, slope: Scalar, point: Scalar) -> Scalar:
    # Start from the nearer end: from the far one, a wide range would cancel all digits.
    near_left = less(point - lower, upper - point)
    return select(near_left, left, right) + slope * (point - select(near_left, lower, upper))


def _secant(curve: _Curve, lower: Scalar, upper: Scalar, point: Scalar) -> tuple[Scalar, Scalar]:
    left, right = curve(lower), curve(upper)
    slope = slope_across(right - left, lower, upper)
    return _chord(lower, upper, left, right, slope, point), slope


def _under_inflection(curve: _Curve, lower: Scalar, upper: Scalar, point: Scalar) -> tuple[Scalar, Scalar]:
    """Under a function that is concave left of its centre and convex right of it.

    The envelope is the tangent that passes through the left end, then the function; or the secant, if that
    tangent touches beyond the right end. The point of contact is approximate, so the curve is lowered by
    whatever its tangent overshoots at the left end. That keeps it convex and valid at any accuracy.
    """
    function = curve.function
    # The argument itself is not shifted to the central branch: near a pole, that would cost most digits.
    branches = function.shape is Shape.BRANCHES
    centre = math.pi * floor((lower + upper) / _TURN + 0.5) if branches else 0.0
    bends = less(lower, centre)
    contact = select(bends, centre + _contact(function)(maximum(centre - lower, 0.0)), lower)
    contact = minimum(contact, upper) if branches else _off_edge(function, upper, contact)
    overshoot = maximum(_tangent(curve, contact, lower)[0] - curve(lower), 0.0)
    value, slope = _tangent(curve, _off_edge(function, upper, maximum(point, contact)), point)
    chord, chord_slope = _secant(curve, lower, upper, point)
    # The chord is valid exactly when the function arrives at the right end no steeper than it.
    use_chord = either(less_equal(upper, centre), both(bends, less_equal(curve.slope(upper), chord_slope)))
    return select(use_chord, chord, value - overshoot), select(use_chord, chord_slope, slope)


def _under_wave(curve: _Curve, x: Operand) -> Line:
    """Under -cos(x - trough): flat between the troughs inside, and climbing from them to each end."""
    trough = curve.function.trough + (0 if curve.outer > 0 else math.pi)
    lower, upper, convex, concave = (part - trough for part in x)
    first, last = -_TURN * floor(-lower / _TURN), _TURN * floor(upper / _TURN)
    inside = less_equal(first, last)
    # With no trough inside, the envelope climbs all the way from the lower of the two ends.
    rising = either(both(inside, less(last, convex)), both(negation(inside), less_equal(lower - last, first - upper)))
    # Measure from the trough in the direction of the climb. Short of the trough, the envelope is flat.
    start = maximum(select(rising, lower - last, first - upper), 0.0)
    end = select(rising, upper - last, first - lower)
    point = select(rising, convex - last, first - concave)
    flat = less_equal(point, 0)
    left, right = curve(x.lower), curve(x.upper)
    bottom, top = select(rising, left, right), select(rising, right, left)
    bend = math.pi / 2
    contact = clamp(select(less(bend, end), bend - _wave_contact()(maximum(end - bend, 0.0)), end), 0.0, bend)
    overshoot = maximum(np.sin(contact) * (end - contact) - np.cos(contact) - top, 0.0)
    touch = minimum(point, contact)
    value, slope = np.sin(touch) * (point - touch) - np.cos(touch) - overshoot, np.sin(touch)
    chord_slope = maximum(slope_across(top - bottom, start, end), 0.0)
    chord = bottom + chord_slope * (point - start)
    steep = both(less(bend, end), less_equal(chord_slope, np.sin(start)))
    use_chord = both(negation(inside), either(less_equal(bend, start), steep))
    value, slope = select(use_chord, chord, value), select(use_chord, chord_slope, slope)
    # Subtracting whole turns costs digits in proportion to the angle.
    value = value - 1e-15 * maximum(abs(lower), abs(upper))
    return Line(select(flat, -1.0, value), select(flat, 0.0, select(rising, slope, -slope)), rising)


def _contact_ratio(function: Elementary, reach: Scalar, limit: float = math.inf) -> Scalar:
    """Where the tangent through (-reach, f(-reach)) touches a function inflected at zero, as a part of reach."""

    def miss(x: Scalar) -> Scalar:
        return np.sign(function.derivative(x) * (x + reach) - function.value(x) + function.value(-reach))

    low, high = np.zeros_like(reach), np.minimum(reach, limit)
    start = miss(low)
    for _ in range(50):
        middle = (low + high) / 2
        before = miss(middle) == start
        low, high = np.where(before, middle, low), np.where(before, high, middle)
    return high / reach


def _interpolated(function: Callable[[Scalar], Scalar]) -> Callable[[Scalar], Scalar]:
    """A Chebyshev interpolant on [0, 1], as a rule over scalars (Horner's scheme)."""
    series = np.polynomial.Chebyshev.interpolate(function, _CONTACT_DEGREE, domain=(0, 1)).trim(1e-9)
    coefficients = np.polynomial.chebyshev.cheb2poly(series.coef).tolist()

    def evaluate(unit: Scalar) -> Scalar:
        centred = 2 * minimum(unit, 1.0) - 1
        total = 0.0
        for coefficient in reversed(coefficients):
            total = coefficient + times(total, centred)
        return total

    return evaluate


@lru_cache(maxsize=256)
def _contact(function: Elementary) -> Callable[[Scalar], Scalar]:
    """The point of contact as a function of the length of the concave part, without iterating in kernels."""

    def ratio(reach: Scalar) -> Scalar:
        return _contact_ratio(function, reach)

    if function.exponent is not None:
        fixed = float(ratio(np.ones(1))[0])  # a power looks the same at every scale
        return lambda reach: fixed * reach
    edge = math.pi / 2 if function.shape is Shape.BRANCHES else function.domain[1]
    if edge < math.inf:
        near_edge = _interpolated(lambda unit: ratio(edge * (1 - unit**2)))
        return lambda reach: reach * clamp(near_edge(np.sqrt(maximum(1 - reach / edge, 0.0))), 0.0, 1.0)
    span = math.log(1e4 if function.image[1] < math.inf else 700)
    far = _interpolated(lambda unit: ratio(np.expm1(span * unit)))
    return lambda reach: reach * clamp(far(np.log(1 + reach) / span), 0.0, 1.0)


@lru_cache(maxsize=1)
def _wave_contact() -> Callable[[Scalar], Scalar]:
    """The same for a wave, whose tangent may run past a crest and down the other side."""
    span = 1.5 * math.pi
    fitted = _interpolated(lambda unit: _contact_ratio(ELEMENTARY["sin"], span * unit, math.pi / 2))
    return lambda reach: reach * fitted(reach / span)
