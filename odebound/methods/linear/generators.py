"""The reachable set at one time, as a zonotope: a centre, and generators that are weighted from -1 to 1."""

from enum import IntEnum

import numpy as np

from odebound.engines.interface import Array
from odebound.methods.linear.matrices import above, rounding
from odebound.methods.linear.polynomials import TERMS, TO_BERNSTEIN, mapped, splitting


class Kind(IntEnum):
    """What a column is to the outer bounds and to the inner ones, which some trajectory attains."""

    CENTRE = 0
    EXACT = 1  # in both
    OUTER = 2
    INNER = 3
    DOUBT = 4  # it widens the outer bounds, and narrows the inner ones


IN_OUTER, IN_INNER = np.array([0.0, 1.0, 1.0, 0.0, 1.0]), np.array([0.0, 1.0, 0.0, 1.0, -1.0])


def from_kernels(kernels: Array, lengths: Array, pieces: int) -> tuple[Array, Array]:
    """Outer and inner generators for kernels [state, step, kernel, coefficient], with neighbours side by side.

    Bernstein's polynomials are not negative and have equal integrals. So the coefficients generate a set that holds
    every integral, and exceeds it only where a sign changes. Their sum is the integral with a constant signal.
    """
    outer = mapped(mapped(kernels, TO_BERNSTEIN), splitting(pieces)) * (lengths / (pieces * TERMS))[:, None, None]
    outer = outer.transpose(0, 2, 1, 3).reshape(len(kernels), -1, TERMS)
    return outer.reshape(len(outer), -1), outer.sum(axis=2)


def reduced(generators: Array, most: int, scale: Array) -> tuple[Array, Array]:
    """At most so many generators, and the radii of a box, which together hold the set of the given ones.

    Neighbours a and b are replaced by a + b, if that costs less than to put them into the box (Girard, 2005). With
    d = a - w (a + b) for any w from 0 to 1, the box then takes 2 |d|.
    """
    box = np.zeros(len(generators))
    while (count := generators.shape[1]) > most:
        generators = np.pad(generators, ((0, 0), (0, count % 2)))
        a, b = generators[:, ::2], generators[:, 1::2]
        total, weights = a + b, 1 / scale**2
        share = np.clip(np.nan_to_num(weights @ (a * total) / (weights @ total**2)), 0.0, 1.0)
        apart, boxed = 2 * abs(a - share * total) + rounding(4) * (abs(a) + abs(b)), abs(a) + abs(b)
        costs = np.stack([(1 / scale) @ apart, (1 / scale) @ boxed - (boxed / scale[:, None]).max(axis=0)])
        chosen = np.zeros(a.shape[1], bool)
        chosen[np.argsort(costs.min(axis=0), kind="stable")[: max(2, min(count - most + 1, count // 4))]] = True
        merged, dropped = chosen & (costs[0] < costs[1]), chosen & ~(costs[0] < costs[1])
        box += apart[:, merged].sum(axis=1) + boxed[:, dropped].sum(axis=1)
        pairs = np.stack([np.where(merged, total, a), b], axis=2)
        generators = pairs[:, np.column_stack([~dropped, ~chosen])]
    return generators, above(box) * (box > 0)


def thinned(inner: Array, most: int, scale: Array) -> Array:
    """Fewer inner generators: the sum of two is attained too. The neighbours that are most alike are added."""
    while (count := inner.shape[1]) > max(most, 1):
        a, b = inner[:, : count - 1 : 2], inner[:, 1::2]
        lengths = [np.linalg.norm(x / scale[:, None], axis=0) for x in (a, b, a + b)]
        chosen = 2 * np.argsort(lengths[0] + lengths[1] - lengths[2])[: max(1, min(count - most, count // 4))]
        inner = inner.copy()
        inner[:, chosen] += inner[:, chosen + 1]
        inner = np.delete(inner, chosen + 1, axis=1)
    return inner
