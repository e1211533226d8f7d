"""Rigorous bounds of linear programs from any duals, however inexact (Neumaier and Shcherbina, 2004).

For duals y >= 0 and every feasible x, cost @ x >= (cost + y @ matrix) @ x - y @ limits, and the right side is
easy to minimise over a box. The last axis of each array counts the programs.
"""

import sys

import numpy as np

from odebound.arithmetic.interval import EPSILON
from odebound.engines.interface import Array


def rounding_error(size: Array, operations: int) -> Array:
    """The most that rounding moves a sum of products, in any order. `size` is the sum of their magnitudes.

    It covers an underflow in a term, but not one in a factor that is then scaled up. So write `w * d * d`, never
    `w * d**2`: the square of a number below 1e-154 has lost its digits.
    """
    return (operations + 2) * (EPSILON * size + sys.float_info.min)


def sum_below(a: Array, b: Array) -> Array:
    """At most a + b."""
    total: Array = a + b - rounding_error(abs(a) + abs(b), 0)
    return total


def safe_bound(
    cost: Array, matrix: Array, limits: Array, duals: Array, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """A lower bound of cost @ x where matrix @ x <= limits inside a box, or -inf; and the reduced costs.

    With a cost of zero, a bound above zero proves that there is no such x. Rows without a dual may hold anything.
    """
    with np.errstate(all="ignore"):
        used = duals > 0
        terms = np.where(used[..., None, :], duals[..., None, :] * matrix, 0.0)
        offsets = np.where(used, duals * limits, 0.0)
        reduced = cost + terms.sum(axis=-3)
        least = np.minimum(reduced * lower, reduced * upper).sum(axis=-2) - offsets.sum(axis=-2)
        # The smallest normal number, over EPSILON, stands for what underflow takes from a reduced cost.
        weights = abs(cost) + abs(terms).sum(axis=-3) + sys.float_info.min / EPSILON
        size = (weights * np.maximum(abs(lower), abs(upper))).sum(axis=-2) + abs(offsets).sum(axis=-2)
        bound = least - rounding_error(size, matrix.shape[-3] + matrix.shape[-2] + 2)
        return np.where(np.isfinite(bound), bound, -np.inf), reduced


def reduced_box(bound: Array, reduced: Array, lower: Array, upper: Array, cutoff: Array | float) -> tuple[Array, Array]:
    """The part of the box that holds every feasible point with a cost of at most the cutoff."""
    with np.errstate(all="ignore"):
        reach = np.maximum(cutoff - bound, 0.0) / abs(reduced)
        reach = reach + rounding_error(reach + np.maximum(abs(lower), abs(upper)), 2)
        return (
            np.where(reduced < 0, np.fmax(lower, upper - reach), lower),
            np.where(reduced > 0, np.fmin(upper, lower + reach), upper),
        )
