"""The interval arithmetic of the kernel."""

import sys
from typing import Self

from odebound.arithmetic.interval import EPSILON, Interval
from odebound.engines.native.memory import Intervals
from odebound.engines.native.routine import Position
from odebound.graph.kernel import as_nodes
from odebound.graph.scalar import Condition, Scalar, maximum, minimum, select

_LARGEST = sys.float_info.max
_UNDERFLOW = 1e-140  # so large that its products are not subnormal, which would slow a kernel severalfold


class Span(Interval):
    """Intervals whose ends are moved outward with fewer instructions."""

    __slots__ = ()

    @classmethod
    def _outward(cls, lower: Scalar, upper: Scalar, ulps: int = 1, underflow: float = 0.0) -> Self:
        if not ulps:
            return cls.of(lower, upper)
        low, high, pad = minimum(lower, _LARGEST), maximum(upper, -_LARGEST), _UNDERFLOW if underflow else 0.0
        return cls.of(low - (abs(low) * ((ulps + 1) * EPSILON) + pad), high + (abs(high) * ((ulps + 1) * EPSILON) + pad))


def hull(a: Span, b: Span) -> Span:
    return Span.of(minimum(a.lower, b.lower), maximum(a.upper, b.upper))


def chosen(condition: Condition, a: Span, b: Span) -> Span:
    return Span.of(select(condition, a.lower, b.lower), select(condition, a.upper, b.upper))


def plain(x: Interval) -> Span:
    """With tables and other custom operations written out."""
    return Span.of(*as_nodes([x.lower, x.upper]))


def read(memory: Intervals, count: int, start: Position = 0) -> list[Span]:
    return [Span.lift(memory[start + offset]) for offset in range(count)]
