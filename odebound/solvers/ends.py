"""Boxes as arrays [end, row, box], the lower ends first."""

import numpy as np

from odebound.engines.interface import Array


def centres(ends: Array) -> Array:
    centre: Array = np.minimum(np.maximum(0.5 * ends[0] + 0.5 * ends[1], ends[0]), ends[1])
    return centre


def is_empty(ends: Array) -> Array:
    empty: Array = (ends[0] > ends[1]).any(axis=0)
    return empty


def intersected(a: Array, b: Array) -> Array:
    return np.array([np.fmax(a[0], b[0]), np.fmin(a[1], b[1])])


def finite(values: Array, otherwise: float = 0.0) -> Array:
    """With `otherwise` for what is not finite: for proposals, never for bounds."""
    return np.where(np.isfinite(values), values, otherwise)


def spread_points(lower: Array, upper: Array, count: int) -> Array:
    """Repeatable points of a box, [variable, point]: its centre, and then corners and inner points in turn."""
    unit = np.random.default_rng(0).random((len(lower), count))
    if 2 ** (len(lower) + 1) <= count:  # there is room for every corner
        unit[:, 1::2] = np.arange(count // 2) >> np.arange(len(lower))[:, None] & 1
    else:
        unit[:, 1::2] = np.round(unit[:, 1::2])
        unit[:, 1:2], unit[:, 3:4] = 0.0, 1.0
    unit[:, :1] = 0.5
    return np.clip(lower * (1 - unit) + upper * unit, lower, upper)
