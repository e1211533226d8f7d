"""McCormick relaxations with continuous gradients, after Khan, Watson and Barton (2017).

Kinks come from three places: the two planes of a product, the cut against the range, and `abs`, `min` and `max`.
Here each is replaced by something smooth and a little looser. The excess still shrinks quadratically.
"""

from odebound.arithmetic.envelopes import Line
from odebound.arithmetic.interval import Interval
from odebound.arithmetic.mccormick import McCormick, Side, select_side
from odebound.graph.elementary import Elementary
from odebound.graph.scalar import Scalar, both, is_finite, less, less_equal, maximum, minimum, select


class SmoothMcCormick(McCormick):
    __slots__ = ()

    @staticmethod
    def _cut(floor: Scalar, value: Scalar, *terms: tuple[Scalar, Side]) -> Side:
        kept = is_finite(value)
        return select_side(kept, McCormick._cut(value, value, *terms), Side(floor))

    def _under_product(self, other: McCormick, floor: Scalar) -> Side:
        # With both factors scaled to [0, 1], a * b is at least the square of max(0, a + b - 1).
        first, second = self.interval.width, other.interval.width
        area = first * second
        excess = (self.under.value - self.lower) * second + (other.under.value - other.upper) * first
        share = select(less(0, area), maximum(excess, 0.0) / area, 0.0)
        x, y = self._least(less_equal(0, other.lower)), other._least(less_equal(0, self.lower))
        value = other.lower * x.value + self.lower * y.value - self.lower * other.lower + area * share**2
        terms = (other.lower, x), (self.lower, y), (2 * share * second, self.under), (2 * share * first, other.under)
        return self._cut(floor, value, *terms)

    def _compose(self, function: Elementary, interval: Interval) -> McCormick:
        plain = super()._compose(function, interval)
        if function.name != "abs" or self._is_point:
            return plain
        # Across zero: a parabola to each end, and its tangent beyond.
        rising = less_equal(0, self.under.value + self.over.value)
        point = select(rising, maximum(self.under.value, 0.0), minimum(self.over.value, 0.0))
        end = select(rising, self.upper, self.lower)
        part = minimum(point / end, 1.0)
        line = Line(abs(end) * part * (2 * point / end - part), select(rising, 2.0, -2.0) * part, rising)
        rounded = self.of(interval, self._along(line, line, interval).under, plain.over)
        signed = self._where(less_equal(0, self.lower), self._negated())
        return rounded._where(both(less(self.lower, 0), less(0, self.upper)), signed)

    def _max(self, other: McCormick, interval: Interval) -> McCormick:
        result = 0.5 * (self + other + abs(self - other))
        return self.of(interval, result.under, result.over)
