"""Costs and constraints as one polynomial: any mean of the costs, plus any multiples of the constraints.

Polynomials lie under what they stand for, and are indexed [row, monomial, box]. A linear program over their planes
proposes the weights, and may prove that no point of a box is feasible.
"""

from typing import NamedTuple

import numpy as np

from odebound.engines.interface import Array
from odebound.methods.taylor.ring import Ring, falls
from odebound.solvers.safe_bounds import reduced_box, rounding_error, sum_below
from odebound.solvers.simplex import solve_simplex


def lowered(models: Array) -> Array:
    """Taylor models with their remainders taken off."""
    polynomials = models[..., :-1, :].copy()
    polynomials[..., 0, :] = sum_below(models[..., 0, :], -models[..., -1, :])
    return polynomials


def under_sum(first: Array, second: Array) -> Array:
    """Polynomials under the exact sums of two."""
    total: Array = first + second
    total[:, 0] -= rounding_error(abs(total).sum(axis=1), 0)
    return total


def planes(ring: Ring, polynomials: Array) -> tuple[Array, Array]:
    """Heights at the centre [row, box], and slopes [row, variable, box]."""
    linear = ring.variables + 1
    higher = polynomials[:, linear:]
    lost = falls(higher, ring.even[linear:, None]).sum(axis=1)
    return polynomials[:, 0] - lost - rounding_error(abs(polynomials).sum(axis=1), ring.size), polynomials[:, 1:linear]


def feasible_part(heights: Array, slopes: Array) -> tuple[Array, Array]:
    """The part of [-1, 1] in each variable outside which some plane is above zero."""
    drop, ends = abs(slopes).sum(axis=1), np.ones_like(slopes)
    least = heights - drop - rounding_error(abs(heights) + drop, slopes.shape[1])
    lower, upper = reduced_box(least[:, None], slopes, -ends, ends, 0.0)
    return lower.max(axis=0, initial=-1.0), upper.min(axis=0, initial=1.0)


class Combined(NamedTuple):
    polynomial: Array  # [monomial, box]: under the cost wherever the constraints hold
    infeasible: Array
    point: Array
    lower: Array
    upper: Array


@np.errstate(all="ignore")
def combined(ring: Ring, costs: Array, constraints: Array) -> Combined:
    size, count, both = ring.variables, costs.shape[2], np.concatenate([costs, constraints])
    heights, slopes = planes(ring, both)
    own = slice(len(costs))
    # The last column is the greatest cost, shifted and scaled into a range that it never leaves.
    top = np.nan_to_num(np.fmax.reduce(heights[own], axis=0))
    scale = np.nan_to_num(np.fmax.reduce(abs(slopes[own]).sum(axis=1), axis=0)) + 1e-9 * abs(top) + 1e-100
    column, limits = np.zeros((len(both), 1, count)), -heights
    column[own], limits[own] = -2 * scale, limits[own] + top
    ends, objective = np.ones((size + 1, count)), np.eye(size + 1)[:, [-1] * count]
    found = solve_simplex(objective, np.concatenate([slopes, column], axis=1), limits, -ends, ends)

    weights = np.zeros((len(both), count))
    np.add.at(weights, (found.rows, np.arange(count)), np.nan_to_num(found.duals).clip(min=0))
    total = weights[own].sum(axis=0)
    highest = np.arange(len(both))[:, None] == np.nan_to_num(heights[own], nan=-np.inf).argmax(axis=0)
    weights = np.where((total > 0) & (total < np.inf), weights / total, highest)
    terms = np.where(weights[:, None] > 0, weights[:, None] * both, 0.0)
    polynomial = terms.sum(axis=0)
    polynomial[0] -= rounding_error(2 * abs(terms).sum(axis=(0, 1)), size + len(costs) + 4)
    rest = slice(len(costs), None)
    return Combined(polynomial, found.bound == np.inf, found.point[:-1], *feasible_part(heights[rest], slopes[rest]))
