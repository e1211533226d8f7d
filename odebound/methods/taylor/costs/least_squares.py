"""Polynomials under a weighted sum of squared Taylor models.

For any multiplier m, r^2 >= 2 m r - m^2. With m the residual's own linear part, that keeps the curvature of the
Gauss-Newton model. With m a number, it is linear in the residuals, and stays useful on far wider boxes.
Residuals are indexed [measurement, coefficients and then the remainder, box].
"""

import numpy as np

from odebound.arithmetic.interval import EPSILON
from odebound.engines.interface import Array
from odebound.methods.taylor.ring import Ring
from odebound.solvers.safe_bounds import rounding_error


def residual_models(models: Array, values: Array) -> Array:
    """A residual without a bound is left out, since its square is not negative."""
    residuals = models.copy()
    residuals[:, 0] -= values[:, None]
    residuals[:, -1] += EPSILON * abs(residuals[:, 0])
    return np.where(abs(residuals).sum(axis=1, keepdims=True) < 1e70, residuals, 0.0)


def under_squares(ring: Ring, residuals: Array, weights: Array) -> Array:
    """Its coefficients [monomial, box]. The ring's degree must be two or more."""
    linear = ring.variables + 1
    weighted = weights[:, None, None] * residuals[:, :linear]
    products = np.moveaxis(weighted.transpose(2, 1, 0) @ residuals[:, :-1].transpose(2, 0, 1), 0, -1)
    polynomial: Array = 2 * products[0]
    polynomial[0] /= 2
    for i in range(1, linear):
        for j in range(i, linear):
            polynomial[ring.position[i - 1, j - 1]] += products[i, j] * (1 if i == j else 2)
    reach = abs(weighted).sum(axis=1)
    lost = 2 * abs(products[1:, linear:]).sum(axis=(0, 1)) + 2 * (reach * residuals[:, -1]).sum(axis=0)
    size = 2 * (reach * abs(residuals).sum(axis=1)).sum(axis=0)
    polynomial[0] -= lost + rounding_error(2 * size, len(weights) + linear * ring.size)
    return polynomial


def along(ring: Ring, residuals: Array, weights: Array, point: Array) -> tuple[Array, Array]:
    """For multipliers m near the residuals at a point: a polynomial under sum(w m r), and a bound of sum(w m^2).

    By the inequality of Cauchy and Schwarz, the sum of squares is at least the square of the one over the other.
    """
    monomials = np.prod(point[:, None] ** ring.exponents[..., None], axis=0)
    values = np.einsum("kmb,mb->kb", residuals[:, :-1], monomials)
    multipliers = np.sign(values) * np.maximum(abs(values) - residuals[:, -1], 0.0)
    weighted = weights[:, None] * multipliers
    polynomial = np.einsum("kb,kmb->mb", weighted, residuals[:, :-1])
    size = (abs(weighted) * abs(residuals).sum(axis=1)).sum(axis=0)
    polynomial[0] -= (abs(weighted) * residuals[:, -1]).sum(axis=0) + rounding_error(2 * size, len(weights) + 2)
    norm = (weighted * multipliers).sum(axis=0)
    return polynomial, norm + rounding_error(norm, len(weights) + 2)


def level_of(cost: float, norm: Array) -> Array:
    """Where the polynomial of `along` passes this level, the sum of squares passes the cost."""
    level: Array = np.sqrt(norm) * np.sqrt(max(cost, 0.0))
    return level + rounding_error(level, 1)


def cost_of(level: Array, norm: Array) -> Array:
    """The least sum of squares where the polynomial of `along` is at this level or above."""
    cost: Array = (np.maximum(level, 0.0) / np.sqrt(norm)) ** 2
    return np.asarray(np.maximum(cost - rounding_error(cost, 2), 0.0))
