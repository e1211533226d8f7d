"""Polynomials on a step, with their coefficients along the last axis.

Solutions are kept in Chebyshev's basis, where the sum of the coefficients' magnitudes is a close bound. Signs and
extremes are read in Bernstein's, where the coefficients enclose the values.
"""

from math import comb

import numpy as np
from numpy.polynomial import chebyshev

from odebound.engines.interface import Array
from odebound.methods.linear.matrices import rounding

DEGREE, PIECES = 16, 8
TERMS = DEGREE + 1
_SPLITS = 3  # each makes the excess at a change of sign 64 times smaller
BINOMIALS = np.array([[comb(j, i) for i in range(TERMS)] for j in range(TERMS)], float)
GAPS = np.maximum(np.subtract.outer(np.arange(TERMS), np.arange(TERMS)), 0)


def _bernstein_coefficient(k: int, j: int) -> float:
    parts = ((-1) ** (k - i) * comb(2 * k, 2 * i) * comb(DEGREE - k, j - i) for i in range(min(k, j) + 1))
    return float(sum(parts) / comb(DEGREE, j))


def from_powers(terms: int) -> Array:
    """[power, coefficient]: Chebyshev's coefficients of the powers of the part of a step that has passed."""
    rows = [
        [comb(2 * j, j - k) * (2 if k else 1) / 4**j if k <= j else 0.0 for k in range(TERMS)] for j in range(terms)
    ]
    return np.array(rows)


FROM_POWERS = from_powers(TERMS)
TO_BERNSTEIN = np.array([[_bernstein_coefficient(k, j) for j in range(TERMS)] for k in range(TERMS)])
# By the part of the step that has passed. Its entries are whole numbers.
DERIVATIVE = np.pad(2 * chebyshev.chebder(np.eye(TERMS)).T, ((0, 0), (0, 1)))
AT_START = (-1.0) ** np.arange(TERMS)
# Times the magnitudes of Chebyshev's coefficients: the error of all that is done to read values off a polynomial.
READING = rounding(1024) * abs(TO_BERNSTEIN).max(axis=1)


def before(part: float) -> Array:
    """Takes Bernstein's coefficients to those on the first part of the step."""
    matrix: Array = (BINOMIALS * part ** np.arange(TERMS) * (1 - part) ** GAPS).T
    return matrix


def between(first: float, last: float) -> Array:
    return before(last) @ before(1 - first / last if first < last else 0.0)[::-1, ::-1]


def splitting(pieces: int) -> Array:
    """Takes Bernstein's coefficients to those on each of some equal pieces, one after another."""
    return np.hstack([between(k / pieces, (k + 1) / pieces) for k in range(pieces)])


_SPLIT = splitting(PIECES)


def mapped(coefficients: Array, matrix: Array) -> Array:
    """One product of matrices, where NumPy would loop over the leading axes."""
    product: Array = coefficients.reshape(-1, coefficients.shape[-1]) @ matrix
    return product.reshape(*coefficients.shape[:-1], *matrix.shape[1:])


def split(bernstein: Array) -> Array:
    """[..., piece, coefficient]"""
    return mapped(bernstein, _SPLIT).reshape(*bernstein.shape[:-1], PIECES, TERMS)


def mean_magnitude(bernstein: Array, splits: int = _SPLITS) -> Array:
    """A lower and an upper bound of the mean of |p| over the step, [side, ...]. They meet where p keeps its sign."""
    means = np.full(TERMS, 1 / TERMS)
    found = np.stack([abs(mapped(bernstein, means)), mapped(abs(bernstein), means)])
    if splits and (mixed := found[1] > (1 + 1e-12) * found[0]).any():
        found[:, mixed] = mean_magnitude(split(bernstein[mixed]), splits - 1).mean(axis=-1)
    return found


def with_integral(values: Array, rates: Array) -> Array:
    """The coefficients, of one degree more, of a polynomial plus the integral of another over parts of the step."""
    shares, ends = np.arange(TERMS + 1) / TERMS, np.zeros((*values.shape[:-1], 1))
    raised = shares * np.concatenate([ends, values], -1) + shares[::-1] * np.concatenate([values, ends], -1)
    total: Array = raised + np.concatenate([ends, np.cumsum(rates, -1)], -1) / TERMS
    return total
