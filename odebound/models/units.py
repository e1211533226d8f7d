"""The units in which a problem reports its objective."""

import math
from typing import NamedTuple

_OUTWARD = 2.0**-50  # of the terms of a sum: its own rounding, and that of the weights in a cost


class Units(NamedTuple):
    """The objective is `factor * cost` and a constant between `low` and `high`. The factor is a power of two.

    A fit costs minus twice its log-likelihood, without the constant terms. PEtab's objective is half that, with them.
    """

    factor: float = 1.0
    low: float = 0.0
    high: float = 0.0

    def below(self, cost: float) -> float:
        return self._outward(cost, self.low, -1)

    def above(self, cost: float) -> float:
        return self._outward(cost, self.high, 1)

    def _outward(self, cost: float, constant: float, side: int) -> float:
        if self == Units() or not math.isfinite(cost):
            return cost
        return self.factor * cost + constant + side * _OUTWARD * (abs(cost) + abs(constant))
