"""The interval arithmetic of the kernel, in which the commonest rules take half the instructions."""

import sys
from typing import Self

from odebound.arithmetic.interval import EPSILON, Interval
from odebound.engines.native.memory import Intervals
from odebound.engines.native.routine import Position
from odebound.graph.kernel import as_nodes
from odebound.graph.scalar import Condition, Scalar, less, select

_LARGEST = sys.float_info.max
UNDERFLOW = 1e-140  # so large that its products are not subnormal, which would slow a kernel severalfold


def smaller(a: Scalar, b: Scalar) -> Scalar:
    """One instruction, for numbers that are never NaN, as the ends of intervals are."""
    return select(less(a, b), a, b)


def larger(a: Scalar, b: Scalar) -> Scalar:
    return select(less(b, a), a, b)


class Span(Interval):
    __slots__ = ()

    @classmethod
    def _outward(cls, lower: Scalar, upper: Scalar, ulps: int = 1, underflow: float = 0.0) -> Self:
        if not ulps:
            return cls.of(lower, upper)
        low, high = smaller(_LARGEST, lower), larger(-_LARGEST, upper)
        below, above = (abs(end) * ((ulps + 1) * EPSILON) + (UNDERFLOW if underflow else 0.0) for end in (low, high))
        return cls.of(low - below, high + above)

    def _within(self, low: Scalar, high: Scalar) -> Self:
        return self.of(larger(low, self.lower), smaller(high, self.upper))

    def _multiply(self, other: Self) -> Self:
        if self.fixed is not None or other.fixed is not None:
            return super()._multiply(other)
        a, b, c, d = (self._product(x, y) for x in (self.lower, self.upper) for y in (other.lower, other.upper))
        low, high = smaller(smaller(a, b), smaller(c, d)), larger(larger(a, b), larger(c, d))
        return self._outward(low, high, underflow=UNDERFLOW)._signed_as_product(self, other)


def hull(a: Span, b: Span) -> Span:
    return a if a is b else Span.of(smaller(a.lower, b.lower), larger(a.upper, b.upper))


def chosen(condition: Condition, a: Span, b: Span) -> Span:
    return Span.of(select(condition, a.lower, b.lower), select(condition, a.upper, b.upper))


def plain(x: Interval) -> Span:
    """With tables written out."""
    return Span.of(*as_nodes([x.lower, x.upper]))


def read(memory: Intervals, count: int, start: Position = 0) -> list[Span]:
    return [Span.lift(memory[start + offset]) for offset in range(count)]
