"""Arrays of doubles as arrays of fractions, on which NumPy's sums, products and comparisons are exact."""

import itertools
from fractions import Fraction

import numpy as np

exact = np.vectorize(Fraction, otypes=[object])


def corners(variables, ends=(-1.0, 1.0)):
    """[variable, corner]"""
    return np.array(list(itertools.product(ends, repeat=variables))).T


def monomials(ring, points):
    """Their exact values [monomial, point], for points [variable, point]."""
    return np.prod(exact(points)[:, None] ** ring.exponents.astype(object)[..., None], axis=0)


def at_corners(ring, polynomials):
    """The exact values [..., corner, box] of polynomials [..., monomial, box]."""
    return monomials(ring, corners(ring.variables)).T @ exact(polynomials)


def at_points(ring, polynomials, points):
    """The exact values [..., box] of polynomials [..., monomial, box], each at its own point [variable, box]."""
    return (exact(polynomials) * monomials(ring, points)).sum(axis=-2)
