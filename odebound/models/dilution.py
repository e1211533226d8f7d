"""Ceilings of the states of a fed or stirred tank, whose dilution rate D may vanish and may depend on its volume.

Where the reactions add nothing to a weighted sum T of states that are never negative, T' <= D (b - c T). So T stays
under the greater of its first value and b / c.
"""

import math
from fractions import Fraction

from odebound.arithmetic.directed import around, over
from odebound.models.ode import ODE
from odebound.models.polynomials import Monomial, Polynomial, product
from odebound.models.totals import Changes


class _Diluted(Changes):
    def _is_source(self, monomial: Monomial) -> bool:
        return self._moving.isdisjoint(serial for serial, power in monomial if power > 0)

    def _level(self, weights: dict[int, float], change: Polynomial, source: Polynomial, unit: Monomial) -> float:
        """The `unit` stands for D. The weights were chosen so that no term but the source adds to the sum."""
        if [*source] != [unit] or not self.range_of({unit: Fraction(1)})[0] >= 0:
            return math.inf
        drains = {k: next(iter(product({unit: 1}, {((self._model.states[k].serial, 1),): 1}))) for k in weights}
        slowest = min(0 if self._is_source(x) else -change.get(x, 0) / Fraction(weights[k]) for k, x in drains.items())
        return around(Fraction(source[unit]) / slowest)[1] if slowest > 0 else math.inf


def diluted_ceilings(model: ODE) -> list[float]:
    """For each state; infinite if it is in no such sum."""
    found = [math.inf] * len(model.states)
    for total in _Diluted.totals_of(model):
        for k, weight in total.weights.items():
            found[k] = min(found[k], over((total.most, total.most), (weight, weight))[1])
    return found
