"""Products, reciprocals and logarithms of Taylor models, with errors of the third order.

Models are indexed [row, coefficients and then the remainder, box]. The ring's degree must be two or more.
"""

import numpy as np

from odebound.engines.interface import Array
from odebound.methods.likelihood import LOG_OPERATIONS, Ends
from odebound.methods.taylor.ring import Ring
from odebound.solvers.safe_bounds import rounding_error

NARROW = 0.4  # up to this part of its centre, a model's reach suits the series


def reach(models: Array) -> Array:
    """How far each model is from its constant term at most."""
    total = abs(models[:, 1:]).sum(axis=1)
    return np.asarray(total + rounding_error(total, models.shape[1]))


def affine(models: Array, factor: Array, constant: Array, error: Array, operations: int = 2) -> Array:
    """factor * models + constant +- error, where the three are off by so many roundings. They are [row, box]."""
    found = factor[:, None] * models
    size = abs(found).sum(axis=1) + abs(constant) + error
    found[:, 0] += constant
    found[:, -1] = abs(found[:, -1]) + error + rounding_error(size, operations + models.shape[1])
    return found


def product(ring: Ring, a: Array, b: Array) -> Array:
    linear = ring.variables + 1
    found: Array = a[:, :1] * b + b[:, :1] * a
    found[:, 0] = a[:, 0] * b[:, 0]
    left, right = np.triu_indices(ring.variables)
    pairs = a[:, 1 + left] * b[:, 1 + right] + (left < right)[:, None] * a[:, 1 + right] * b[:, 1 + left]
    found[:, linear : linear + len(left)] += pairs
    slope_a, slope_b, rest_a, rest_b = (
        abs(x[:, part]).sum(axis=1) for part in (slice(1, linear), slice(linear, None)) for x in (a, b)
    )
    found[:, -1] = abs(a[:, 0]) * b[:, -1] + abs(b[:, 0]) * a[:, -1] + slope_a * rest_b + rest_a * (slope_b + rest_b)
    found[:, -1] += rounding_error(abs(a).sum(axis=1) * abs(b).sum(axis=1), 2 * a.shape[1] + 4)
    return found


def _series(ring: Ring, models: Array, share: float) -> tuple[Array, Array]:
    """With models c (1 + u): models of u - share * u^2, and a bound of |u|^3 / (1 - |u|). NaN unless u is narrow."""
    centre, varying = models[:, 0], models.copy()
    varying[:, 0] = 0.0
    u = affine(varying, np.where((centre > 1e-290) & (centre < 1e290), 1 / centre, np.nan), 0 * centre, 0 * centre)
    size, factor = np.where(reach(u) <= NARROW, reach(u), np.nan), -share * u
    factor[:, 0], factor[:, -1] = 1.0, share * u[:, -1]
    return product(ring, u, factor), size**3 / (1 - size)


def logarithm(ring: Ring, models: Array) -> Array:
    series, cube = _series(ring, models, 0.5)
    return affine(series, np.ones_like(cube), np.log(models[:, 0]), cube / 3, LOG_OPERATIONS)


def reciprocal(ring: Ring, models: Array) -> Array:
    (series, cube), inverse = _series(ring, models, 1.0), 1 / models[:, 0]
    return affine(series, -inverse, inverse, cube * inverse, 6)


@np.errstate(all="ignore")
def log_residuals(ring: Ring, models: Array, ranges: Ends, values: Array, factors: Array) -> Array:
    """Models of something no larger in size than r = factor * ln(m / value), wherever m is above zero.

    Where m is narrow, that is r. Elsewhere it is the chord of r from the point of m's range nearest the value to the
    upper end. The logarithm is concave, so the chord lies between r and zero on the whole range, even down to zero.
    """
    low, high = ranges
    start = np.fmin(np.fmax(values, low), np.where(high > 1e-290, high, np.nan))
    stretch = np.where(high > 1e-290, (high - start) / start, np.nan)
    slope = np.where(stretch == 0, 1.0, np.log1p(stretch) / stretch) / start
    logs = np.log(start), np.log(values)
    error = rounding_error(abs(logs[0]) + abs(logs[1]) + 1, 2 * LOG_OPERATIONS)
    chord = affine(models, np.where(slope > 1e-290, slope, np.nan), logs[0] - slope * start, error, 2 * LOG_OPERATIONS)
    series = logarithm(ring, models)
    better = series[:, -1] < chord[:, -1] + np.log(high / np.maximum(low, 0.0)) ** 2 / 16
    factors = factors * np.ones_like(low)
    return affine(np.where(better[:, None], series, chord), factors, -factors * logs[1], 0 * factors, LOG_OPERATIONS)
