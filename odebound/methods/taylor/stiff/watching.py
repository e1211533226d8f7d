"""Constraints over whole steps, by their Bernstein coefficients on each half of a step."""

from functools import cache

import numpy as np

from odebound.arithmetic.interval import EPSILON
from odebound.engines.interface import Array
from odebound.methods.taylor.integrator import bernstein_weights
from odebound.methods.taylor.stiff.balls import Ball, raised
from odebound.methods.taylor.stiff.expressions import Expressions, Models, Setting, weighted


@cache
def _bernstein(orders: int) -> Ball:
    """[half, 1, 1, coefficient, power]. The first coefficient is the value at s = 0, and the last that at 1 or -1."""
    weights = bernstein_weights(orders)
    halves = np.array([weights, weights * (-1.0) ** np.arange(orders)])[:, None, None]
    return Ball(halves, EPSILON * abs(halves))


def watched(residuals: Expressions, setting: Setting, states: Models) -> tuple[Array, Array, Array]:
    """Bounds [box, constraint] of the greatest residual in a step: upper, lower, and what shorter steps might give."""
    (coefficients, remainder), from_time = residuals(setting, states)
    blends, rounded = weighted(_bernstein(residuals.orders), coefficients)
    low, high, _, _ = residuals.ranges(blends, raised(remainder + rounded)[..., None])
    at_ends = high[..., [0, -1]].max(axis=3) - 2 * np.minimum(2 * from_time, remainder)
    return high.max(axis=(0, 3)), low[..., [0, -1]].max(axis=(0, 3)), at_ends.max(axis=0)
