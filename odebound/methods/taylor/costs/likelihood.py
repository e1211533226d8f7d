"""The cost of a fit with transforms or estimated deviations, as at least a sum of squares and a polynomial.

At its best deviation, a group of measurements costs a concave function of its sum of squares S. A chord of that
function lies under it, and makes the group a weighted sum of squares. A deviation that depends on other variables too
is expanded instead, once it is narrow. The absolute values of Laplace noise go into the polynomial.
"""

from typing import NamedTuple

import numpy as np

from odebound.engines.interface import Array
from odebound.methods.goal import Goal
from odebound.methods.likelihood import Ends, Parts, total_below
from odebound.methods.taylor.costs.absolute_values import under_absolute_values
from odebound.methods.taylor.costs.compositions import affine, log_residuals, logarithm, product, reach, reciprocal
from odebound.methods.taylor.costs.lagrangian import lowered, under_sum
from odebound.methods.taylor.costs.least_squares import along, cost_of, residual_models, under_squares
from odebound.methods.taylor.costs.quadratic import minimum
from odebound.methods.taylor.ring import Ring
from odebound.solvers.safe_bounds import rounding_error, sum_below


class Squares(NamedTuple):
    """Wherever the cost is under the budget, it is at least `sum(residuals^2) + rest`."""

    residuals: Array  # [measurement, coefficients and then the remainder, box]
    rest: Array  # [monomial, box]
    parts: Parts  # these hold everywhere
    sums: Array  # [part, box]: S at the centre


def _finite(residuals: Array) -> Array:
    return residual_models(residuals, np.zeros(len(residuals)))


def _least_sum(ring: Ring, residuals: Array) -> Array:
    ones = np.ones(len(residuals))
    first = minimum(ring, under_squares(ring, residuals, ones), -np.inf)
    polynomial, norm = along(ring, residuals, ones, first.point)
    return np.fmax(first.bound, cost_of(minimum(ring, polynomial, -np.inf).bound, norm))


def _greatest_sum(residuals: Array) -> Array:
    """Each residual is c + d, and the sum of the terms c d is bounded as one model."""
    centres, reaches = residuals[:, 0], reach(residuals)
    mixed = abs(np.einsum("kb,kmb->mb", centres, residuals[:, 1:-1])).sum(axis=0)
    total = (centres**2 + reaches**2 + 2 * abs(centres) * residuals[:, -1]).sum(axis=0) + 2 * mixed
    return np.asarray(total + rounding_error(((abs(centres) + reaches) ** 2).sum(axis=0), sum(residuals.shape[:2]) + 4))


def chords(parts: Parts, tops: Array) -> tuple[Array, Array]:
    """Heights and roots such that a part costs at least `height + root^2 * S`, for S from its least to its top."""
    bottoms, start = parts.squares, parts.cost_at(parts.squares)
    slopes = sum_below(parts.cost_at(tops), -start) / (tops - bottoms)
    slopes = np.where((tops > bottoms) & (slopes > 1e-280) & (slopes < 1e280), slopes, 0.0)
    slopes = np.maximum(slopes - rounding_error(slopes, 2), 0.0)
    taken = slopes * bottoms
    roots = np.sqrt(slopes)
    return start - taken - rounding_error(abs(start) + taken, 2), np.maximum(roots - rounding_error(roots, 0), 0.0)


def as_squares(ring: Ring, goal: Goal, models: Array, ranges: Ends, parts: Parts, budget: Array) -> Squares:
    """From the outputs' models [time, output, coefficients, box] and ranges, and what the ranges say of the parts."""
    fit, likelihood, places = goal.fit, goal.likelihood, goal.measurement_places
    assert fit is not None
    predicted, part_of, logged = models[places], likelihood.part_of, fit.log_factors > 0
    residuals = residual_models(predicted, fit.values)
    if logged.any():
        ends = ranges[0][places][logged], ranges[1][places][logged]
        values, factors = fit.values[logged, None], fit.log_factors[logged, None]
        residuals[logged] = _finite(log_residuals(ring, predicted[logged], ends, values, factors))

    tops = np.full(parts.squares.shape, np.inf)
    sums = np.zeros_like(tops)
    for part in np.flatnonzero(likelihood.steady & ~likelihood.laplace):
        sums[part], tops[part] = _least_sum(ring, residuals[part_of == part]), _greatest_sum(residuals[part_of == part])
    for part in np.flatnonzero(likelihood.steady & likelihood.laplace):
        tops[part] = -2 * total_below(-abs(residuals[part_of == part]).reshape(-1, len(budget)))
    parts, centres = parts.raised(sums), likelihood.by_part(fit.penalties(residuals[:, 0]))
    heights, roots = chords(parts, np.minimum(tops, parts.caps(budget)))
    chorded = likelihood.steady[:, None]
    heights, roots = np.where(chorded, heights, parts.least), np.where(chorded, roots, 0.0)[part_of]
    heights[0], roots[part_of == 0] = 0.0, np.sqrt(fit.weights[part_of == 0, None])
    roots[fit.laplace] **= 2
    weighted, rest = affine(residuals, roots, 0 * roots, 0 * roots), np.zeros((ring.size, len(budget)))

    if (expanded := fit.estimated & ~np.isin(fit.noise_columns, [level.noise for level in goal.levels])).any():
        deviations = models[goal.noise_places][expanded[fit.estimated]]
        logs, narrow = lowered(logarithm(ring, deviations)), np.zeros(roots.shape, bool)
        narrow[expanded] = np.isfinite(logs).all(axis=1)
        whole = likelihood.by_part(narrow, np.logical_and, False)
        used = whole[part_of][expanded][:, None]
        ratios = product(ring, residuals[expanded], reciprocal(ring, deviations))
        weighted[expanded], logs = np.where(used, ratios, weighted[expanded]), np.where(used, 2 * logs, 0.0)
        heights, rest = np.where(whole, 0.0, heights), logs.sum(axis=0)
        rest[0] -= rounding_error(abs(logs).sum(axis=(0, 1)), len(logs))
    rest[0] = sum_below(rest[0], total_below(heights))
    weighted = _finite(weighted)
    if fit.laplace.any():
        absolute, linear = weighted[fit.laplace], slice(1, 1 + ring.variables)
        weighted[fit.laplace] = 0.0
        tilt = np.nan_to_num(rest[linear] / 2 + (weighted[:, :1] * weighted[:, linear]).sum(axis=0))
        rest = under_sum(rest[None], 2 * under_absolute_values(ring, absolute, tilt)[None])[0]
    return Squares(weighted, rest, parts, centres)


def under_plane(ring: Ring, squares: Squares, point: Array, budget: Array) -> Array:
    """A polynomial under the sum of squares that is linear in the residuals, and so suits wide boxes.

    For any t, r^2 >= 2 t m r - t^2 m^2. The t that is chosen makes it tightest where the cost meets the budget.
    """
    polynomial, norm = along(ring, squares.residuals, np.ones(len(squares.residuals)), point)
    factor = np.sqrt((budget - squares.rest[0]) / norm)
    factor = np.where(factor < 1e100, factor, 1.0)
    polynomial, taken = 2 * factor * polynomial, factor * norm * factor
    polynomial[0] -= taken + rounding_error(abs(polynomial).sum(axis=0) + taken, 4)
    return np.asarray(polynomial)
