"""The constant factors of a tape: fractions that are exact while they are short, and enclosed beyond that."""

import math
from fractions import Fraction
from typing import NamedTuple

from odebound.arithmetic.exact import bits

_MOST_BITS = 8192  # holds the sum of any two doubles, and a product of dozens
_KEPT_BITS = 128  # of a fraction that is shortened; far more than the double that it ends as


def _exponent(x: Fraction) -> int:
    """The binary logarithm of a fraction's size, to within one."""
    return x.numerator.bit_length() - x.denominator.bit_length()


class Factor(NamedTuple):
    """A number within `radius` of `middle`."""

    middle: Fraction
    radius: Fraction = Fraction(0)

    def plus(self, other: "Factor") -> "Factor":
        return Factor(self.middle + other.middle, self.radius + other.radius)._shortened()

    def times(self, other: "Factor") -> "Factor":
        if ONE in (self, other):
            return other if self == ONE else self
        spread = abs(self.middle) * other.radius + abs(other.middle) * self.radius + self.radius * other.radius
        return Factor(self.middle * other.middle, spread)._shortened()

    def inverse(self) -> "Factor | None":
        """None if the number may be zero."""
        size = abs(self.middle)
        if size <= self.radius:
            return None
        return Factor(1 / self.middle, 1 / (size - self.radius) - 1 / size)._shortened()

    def within(self, exponent: int) -> bool:
        """Whether the number is zero, or its size lies between about 2 ** -exponent and 2 ** exponent."""
        return abs(_exponent(max(abs(self.middle), self.radius))) <= exponent

    def _shortened(self) -> "Factor":
        if max(bits(self.middle), bits(self.radius)) <= _MOST_BITS:
            return self
        unit = Fraction(2) ** (_exponent(max(abs(self.middle), self.radius)) - _KEPT_BITS)
        return Factor(self.middle // unit * unit, (self.radius // unit + 2) * unit)  # each floor loses under a unit

    def rounded(self) -> tuple[float, float]:
        try:
            middle = float(self.middle)
            radius = self.radius + abs(self.middle - Fraction(middle))
            return middle, math.nextafter(float(radius), math.inf) if radius else 0.0
        except OverflowError:
            return math.nan, math.nan


ZERO, ONE, MINUS_ONE, TWO = (Factor(Fraction(x)) for x in (0, 1, -1, 2))
