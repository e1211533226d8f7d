"""Parabolas on one step. `half` is half the step's length, as computed: it errs by at most one rounding."""

from typing import NamedTuple

from odebound.arithmetic.interval import EPSILON
from odebound.graph.scalar import Condition, Scalar, either, less, maximum
from odebound.methods.inequalities.fences.spans import UNDERFLOW, Span, chosen, hull, larger, smaller

_ROUNDING = 8 * EPSILON  # of the sizes of the terms: no sum below has more than six roundings, of half an EPSILON each


class Curve(NamedTuple):
    """Enclosures of a function of the time on one step."""

    whole: Span
    middle: Span
    velocity: Span

    @classmethod
    def constant(cls, value: Span) -> "Curve":
        return cls(value, value, Span.lift(0.0))

    def mirrored(self) -> "Curve":
        return Curve(*(-part for part in self))


class Rate(NamedTuple):
    """As seen from a lower fence. For an upper one, the state and its rate change sign."""

    least: Scalar  # over the whole step
    middle: Scalar  # the least in the middle of the step
    change: Span  # the derivative in time
    damping: Scalar  # about how fast the state returns to its fence; it only steers


def chosen_curve(condition: Condition, a: Curve, b: Curve) -> Curve:
    return Curve(*(chosen(condition, *pair) for pair in zip(a, b, strict=True)))


def along(start: Scalar, slope: Scalar, bend: Scalar, half: Scalar) -> tuple[Curve, Scalar]:
    """The parabola with this slope in the middle and this second derivative, and a lower bound of its end.

    The slope and the change of the slope must each move it by less than 1e300, so that nothing overflows.
    """
    rise, turn = slope * half, bend * half
    sag, end = -0.5 * turn * half, start + 2 * rise
    pad = _ROUNDING * (abs(start) + 2 * abs(rise) + abs(sag)) + UNDERFLOW * (1 + half)
    whole = Span.of(smaller(start, end) + smaller(sag, 0.0) - pad, larger(start, end) + larger(sag, 0.0) + pad)
    middle, speed = start + rise + sag, abs(turn) + (_ROUNDING * (abs(slope) + abs(turn)) + UNDERFLOW)
    return Curve(whole, Span.of(middle - pad, middle + pad), Span.of(slope - speed, slope + speed)), end - pad


def no_lower_than(curve: Curve, limit: Scalar) -> Curve:
    whole, middle = (Span.of(larger(x.lower, limit), larger(x.upper, limit)) for x in curve[:2])
    velocity = chosen(less(curve.whole.lower, limit), hull(curve.velocity, Span.lift(0.0)), curve.velocity)
    return Curve(whole, middle, velocity)


def is_fence(rate: Rate, slope: Scalar, bend: Scalar, half: Scalar) -> Condition:
    """Whether the parabola rises strictly more slowly than the rate, throughout the step."""

    def under(gain: Scalar, least: Scalar) -> Condition:
        return less(slope + gain + (_ROUNDING * (abs(slope) + gain) + UNDERFLOW), least)

    parting = maximum(abs(rate.change.upper - bend), abs(rate.change.lower - bend))
    return either(under(parting * half, rate.middle), under(abs(bend) * half, rate.least))
