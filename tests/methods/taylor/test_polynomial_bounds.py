"""The bounds that a search takes from polynomials, against their values at many points."""

import itertools

import numpy as np
import pytest

from odebound.methods.taylor.costs.cubic_terms import traded
from odebound.methods.taylor.costs.lagrangian import combined
from odebound.methods.taylor.costs.least_squares import along, under_squares
from odebound.methods.taylor.costs.quadratic import minimum
from odebound.methods.taylor.ring import ring

RINGS = pytest.mark.parametrize("shape", [(1, 2), (1, 4), (2, 3), (3, 4), (5, 3)])
COUNT = 200


def points_and_monomials(polynomials, rng):
    corners = np.array(list(itertools.product((-1.0, 0.0, 1.0), repeat=polynomials.variables))).T
    points = np.hstack([corners, rng.uniform(-1, 1, (polynomials.variables, 3000))])
    return points, np.prod(points[:, None] ** polynomials.exponents[..., None], axis=0).T


def random_polynomials(polynomials, rng, *rows):
    """Their terms fall with the degree, as on a small box, and half of them are nearly convex."""
    found = rng.normal(size=(*rows, polynomials.size, COUNT)) * 10 ** (
        rng.uniform(-2, 0, COUNT) * polynomials.degrees[:, None]
    )
    for variable in range(polynomials.variables):
        found[..., polynomials.position[variable, variable], ::2] += 1
    return found


@RINGS
def test_the_minimum_holds_and_no_low_point_is_cut_off(shape):
    polynomials, rng = ring(*shape), np.random.default_rng(0)
    (points, monomials), coefficients = points_and_monomials(polynomials, rng), random_polynomials(polynomials, rng)
    coefficients[0] -= np.quantile(monomials @ coefficients, 0.02, axis=0)
    values, found = monomials @ coefficients, minimum(polynomials, coefficients, 0.0)
    assert np.all(found.bound <= values.min(axis=0))
    kept = np.all((found.lower[:, None] <= points[..., None]) & (points[..., None] <= found.upper[:, None]), axis=0)
    assert np.all(kept[values <= 0])
    assert np.median((values.min(axis=0) - found.bound) / np.ptp(values, axis=0)) < 0.05


@pytest.mark.parametrize("shape", [(1, 4), (2, 3), (5, 3)])
def test_trading_cubic_terms_stays_under_the_polynomial(shape):
    polynomials, rng = ring(*shape), np.random.default_rng(1)
    coefficients = random_polynomials(polynomials, rng)
    lower = traded(polynomials, coefficients, rng.uniform(-1, 1, (shape[0], COUNT)))
    assert np.all(points_and_monomials(polynomials, rng)[1] @ (coefficients - lower) >= 0)
    cubic = polynomials.degrees == 3
    assert np.median(abs(lower[cubic, ::2]).sum(axis=0) / abs(coefficients[cubic, ::2]).sum(axis=0)) < 1e-9


@RINGS
def test_both_polynomials_lie_under_a_sum_of_squares(shape):
    polynomials, rng = ring(*shape), np.random.default_rng(2)
    monomials, coefficients = points_and_monomials(polynomials, rng)[1], random_polynomials(polynomials, rng, 4)
    remainders, weights = 10 ** rng.uniform(-6, 0, (4, 1, COUNT)), rng.uniform(0, 3, 4)
    residuals = np.concatenate([coefficients, remainders], axis=1)
    least = np.tensordot(weights, np.maximum(abs(monomials @ coefficients) - remainders, 0) ** 2, 1)
    assert np.all(monomials @ under_squares(polynomials, residuals, weights) <= least)
    linear, norm = along(polynomials, residuals, weights, rng.uniform(-1, 1, (shape[0], COUNT)))
    assert np.all(np.maximum(monomials @ linear, 0) ** 2 <= norm * least)


@RINGS
def test_the_lagrangian_lies_under_the_worst_cost_at_feasible_points(shape):
    polynomials, rng = ring(*shape), np.random.default_rng(3)
    points, monomials = points_and_monomials(polynomials, rng)
    costs, constraints = random_polynomials(polynomials, rng, 3), random_polynomials(polynomials, rng, 2)
    constraints[:, 0] *= 0.1
    found, feasible = combined(polynomials, costs, constraints), np.all(monomials @ constraints <= 0, axis=0)
    assert np.all((monomials @ found.polynomial <= (monomials @ costs).max(axis=0))[feasible])
    assert found.infeasible.any()
    assert not feasible[:, found.infeasible].any()
    kept = np.all((found.lower[:, None] <= points[..., None]) & (points[..., None] <= found.upper[:, None]), axis=0)
    assert np.all(kept[feasible])
