"""The simplex method in SIMD lanes against SciPy, and safe bounds against exact fractions."""

from fractions import Fraction

import numpy as np
import pytest
from scipy.optimize import linprog

from odebound.solvers.safe_bounds import reduced_box, safe_bound
from odebound.solvers.simplex import solve_simplex


def programs(seed, rows, columns, count):
    rng = np.random.default_rng(seed)
    lower = rng.uniform(-3, 0, (columns, count))
    matrix = rng.normal(size=(rows, columns, count)) * (rng.random((rows, columns, count)) < 0.7)
    cost = rng.normal(size=(columns, count)) * (rng.random((columns, count)) < 0.6)
    return cost, matrix, rng.normal(1.5, 1.5, (rows, count)), lower, lower + rng.choice([0, 2, 5, 5], lower.shape)


def optimum(cost, matrix, limits, lower, upper):
    found = linprog(cost, matrix, limits, bounds=np.column_stack([lower, upper]))
    return found.fun if found.status == 0 else np.inf


@pytest.mark.parametrize(("rows", "columns"), [(1, 1), (4, 2), (12, 6), (20, 12)])
def test_bounds_are_the_optima_and_infeasibility_is_proved(rows, columns):
    given = programs(rows, rows, columns, 61)
    found = solve_simplex(*given)
    truth = np.array([optimum(*(x[..., k] for x in given)) for k in range(61)])
    assert np.isinf(truth).any() and np.isfinite(truth).any()
    np.testing.assert_allclose(found.bound, truth, atol=1e-8)
    slack = given[2] - np.einsum("ijk,jk->ik", given[1], found.point)
    assert slack[:, np.isfinite(truth)].min() > -1e-9


def test_degenerate_programs_do_not_cycle():
    cost, matrix, limits, lower, upper = (np.round(x) for x in programs(6, 30, 8, 61))
    given = cost, matrix, np.maximum(limits - 2, 0), lower, np.maximum(upper, 0)  # most rows meet at the origin
    truth = [optimum(*(x[..., k] for x in given)) for k in range(61)]
    np.testing.assert_allclose(solve_simplex(*given).bound, truth, atol=1e-8)


def test_a_lane_does_not_depend_on_its_neighbours():
    given = programs(7, 12, 6, 19)
    together = solve_simplex(*given)
    for k in range(19):
        alone = solve_simplex(*(x[..., [k]] for x in given))
        np.testing.assert_array_equal(alone.point, together.point[:, [k]])
        np.testing.assert_array_equal(alone.duals, together.duals[:, [k]])


def test_units_do_not_matter():
    cost, matrix, limits, lower, upper = programs(1, 10, 4, 40)
    units, sizes = np.array([1e-9, 1, 1e7, 1e3])[:, None], 10.0 ** np.arange(-10, 10, 2)[:, None]
    scaled = solve_simplex(cost / units, matrix / units * sizes[:, None], limits * sizes, lower * units, upper * units)
    np.testing.assert_allclose(scaled.bound, solve_simplex(cost, matrix, limits, lower, upper).bound, atol=1e-8)


def test_several_costs_share_their_rows():
    cost, *rest = programs(2, 8, 3, 9)
    together = solve_simplex(np.stack([cost, -cost]), *rest)
    np.testing.assert_array_equal(together.bound, [solve_simplex(sign * cost, *rest).bound for sign in (1, -1)])


def test_rows_that_are_not_finite_are_ignored():
    cost, matrix, limits, lower, upper = programs(3, 9, 3, 20)
    expected = solve_simplex(cost, matrix[3:], limits[3:], lower, upper).bound
    matrix[0, 1], matrix[1, 0], limits[2] = np.nan, -np.inf, np.inf
    np.testing.assert_allclose(solve_simplex(cost, matrix, limits, lower, upper).bound, expected, atol=1e-9)
    corner = np.minimum(cost * lower, cost * upper).sum(axis=0)
    np.testing.assert_allclose(solve_simplex(cost, matrix[:0], limits[:0], lower, upper).bound, corner, atol=1e-9)


def test_a_safe_bound_is_below_the_exact_value_of_any_duals():
    cost, matrix, limits, lower, upper = programs(4, 6, 4, 200)
    duals = 10.0 ** np.random.default_rng(4).uniform(-8, 8, limits.shape)
    bound, _ = safe_bound(cost, matrix, limits, duals, lower, upper)
    c, a, b, y, low, high = (np.vectorize(Fraction)(x) for x in (cost, matrix, limits, duals, lower, upper))
    reduced = c + (y[:, None] * a).sum(axis=0)
    assert all(bound <= np.minimum(reduced * low, reduced * high).sum(axis=0) - (y * b).sum(axis=0))


def test_a_reduced_box_keeps_every_cheap_feasible_point():
    cost, matrix, limits, lower, upper = programs(5, 4, 3, 100)
    found = solve_simplex(cost, matrix, limits, lower, upper)
    low, high = reduced_box(found.bound, found.reduced, lower, upper, found.bound + 0.5)
    x = lower + (upper - lower) * np.random.default_rng(5).random((2000, *lower.shape))
    good = (np.einsum("ijk,pjk->pik", matrix, x) <= limits).all(axis=1) & ((cost * x).sum(axis=1) <= found.bound + 0.5)
    assert good.any() and (high - low < upper - lower).any()
    assert ((low <= x) & (x <= high)).all(axis=1)[good].all()
