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


def finite(values: Array) -> Array:
    """With zero for what is not finite: for proposals, never for bounds."""
    return np.where(np.isfinite(values), values, 0.0)
