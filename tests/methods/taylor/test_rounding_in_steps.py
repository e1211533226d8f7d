"""Each inequality that a step of the validated integrator claims, checked in exact fractions on what it computed.

The letters are those of `variation.py`. In each model below another term dominates, and so another allowance decides.
`allowances.py` takes each allowance out and expects one of these tests to fail.
"""

from fractions import Fraction
from functools import cache

import numpy as np
import pytest
from recorded_steps import ORDERS, last_step

import odebound as ob

COUNT = 24
TIMES = np.array([-0.4, -0.3, -0.2, -0.1, -0.0013, 0.1])  # no double equals the last difference
FROM_ZERO = np.linspace(0, 1, 6)
SUBNORMAL = np.arange(6) * (4e12 + 1) * 5e-324  # half a step is no double
POWERS = np.arange(1, 2 * ORDERS + 1).astype(object)


def rotation(t, x, p):
    return [-0.03 * x[0] + 0.11 * p[1] * x[1], -0.07 * x[0] - 0.02 * x[1]]


def swing(t, x, p):
    return [p[1] * x[1] - x[0] ** 2, -x[0] * x[1]]


def decay(t, x, p):
    return [-p[1] * x[0]]


def late_push(t, x, p):
    """With equal centres of p it is all remainder, and the last step adds far more than those before it."""
    return [-1e-4 * x[0] + (p[1] - p[0]) * t**40]


# Rates, initial values, the relative widths of p, which of p are variables of the polynomials, and the times.
# Every Jacobian is full.
MODELS = {
    "points": (rotation, lambda p: [p[0], 0.3], (0, 0), [], TIMES),
    "wide remainder": (rotation, lambda p: [p[0] - 1, 0.3 * p[0] - 0.3], (0.3, 0), [], TIMES),
    "nonlinear": (swing, lambda p: [p[0], 0.3], (0.02, 0.03), [0, 1], TIMES),
    "one state": (decay, lambda p: [p[0]], (0.1, 1e-3), [], TIMES),
    "disturbed": (late_push, lambda p: [0.0], (0.3, 0.2), [], FROM_ZERO),
    "tiny states": (decay, lambda p: [1e-200 * p[0]], (0.1, 0), [], TIMES),
    "tiny changes": (decay, lambda p: [1e-120 * p[0]], (0, 0), [], 1e-200 * FROM_ZERO),
    "tiny steps": (lambda t, x, p: [1e300 * t * x[0]], lambda p: [1e100 * p[0]], (0, 0), [], SUBNORMAL),
}
each_model = pytest.mark.parametrize("name", MODELS)


@cache
def step_of(name):
    rate, initial, widths, active, times = MODELS[name]
    span = times[0], max(times[-1], 1e-100)
    model = ob.ODE(rate, initial, [(0.5, 2), (0.5, 2)], span)
    centres = np.random.default_rng(0).uniform(0.9, 1.1, (2, COUNT))
    if name == "disturbed":
        centres[1] = centres[0]
    lower, upper = (centres * (1 + side * np.array(widths)[:, None]) for side in (-1, 1))
    problem = ob.Problem(model, always=lambda t, x, p: (t - times[-1]) * (t - times[-2] + 0.01 * p[0]) <= 0)
    seen = last_step(problem, active, lower, upper, times)
    count = len(seen.box)
    seen.h = Fraction(times[-1]) - Fraction(times[-2])
    seen.series = seen.series.reshape(count, ORDERS + 1, -1, COUNT)  # [state, power of time, monomial, box]
    seen.rate = seen.rate.reshape(count, ORDERS, -1, COUNT)
    seen.jacobian = seen.jacobian.reshape(count, count, ORDERS, COUNT)
    seen.fundamental = seen.fundamental.reshape(ORDERS + 1, count, count, COUNT)
    for matrix in ("final", "ellipsoid", "mapped", "next_ellipsoid", "jacobian_remainder"):
        setattr(seen, matrix, getattr(seen, matrix).reshape(count, count, COUNT))
    seen.top = abs(seen.series[:, -1]).sum(axis=1)  # the size of the highest power of time
    seen.sizes = applied(abs(seen.fundamental), seen.box)  # |Y| box [power of time, state, box]
    return seen


def applied(matrices, vectors):
    return (matrices * vectors).sum(axis=-2)


def product(a, b):
    return (a[:, :, None] * b).sum(axis=1)


def test_the_clock():
    seen = step_of("points")
    assert np.all(abs(seen.clock[-1] - seen.h) <= seen.clock_remainder)


@each_model
def test_the_highest_power_of_time(name):
    seen = step_of(name)
    assert np.all(seen.top <= seen.series_remainder)


@each_model
def test_the_spread_about_the_centre_line(name):
    seen = step_of(name)
    assert np.all(abs(seen.series[:, :-1, 1:]).sum(axis=(1, 2)) + seen.top <= seen.spread)


@each_model
def test_the_defect(name):
    """d = h f(P) - P'"""
    seen = step_of(name)
    missed = seen.h * seen.rate - POWERS[:ORDERS, None, None] * seen.series[:, 1:]
    assert np.all(seen.h * seen.rate_remainder + abs(missed).sum(axis=(1, 2)) <= seen.defect)


@each_model
def test_the_jacobian_is_bounded_on_all_that_is_assumed(name):
    seen = step_of(name)
    assert np.all(seen.spread + seen.sizes.sum(axis=0) + seen.assumed <= seen.line_remainder)


@each_model
def test_the_differential_inequality(name):
    """w + h M R / 2 <= R, where w holds the defect and (h A Y - Y') e(0)."""
    seen = step_of(name)
    missed = np.zeros((2 * ORDERS, *seen.final.shape), object)
    missed[:ORDERS] -= POWERS[:ORDERS, None, None, None] * seen.fundamental[1:]
    for i in range(ORDERS):
        for j in range(ORDERS + 1):
            missed[i + j] += seen.h * product(seen.jacobian[:, :, i], seen.fundamental[j])
    mean = (seen.sizes / POWERS[: ORDERS + 1, None, None]).sum(axis=0)
    forcing = seen.defect + (applied(abs(missed), seen.box) / POWERS[:, None, None]).sum(axis=0)
    forcing += seen.h * applied(seen.jacobian_remainder, mean)
    growth = abs(seen.jacobian).sum(axis=2) + seen.jacobian_remainder
    for i, leading in enumerate(np.diagonal(seen.jacobian[:, :, 0]).T):
        growth[i, i] = np.maximum(growth[i, i] - abs(leading) + leading, 0)
    assert np.all(forcing + seen.h * applied(growth, seen.assumed) / 2 <= seen.found)
    assert np.all(seen.found < seen.assumed)


@each_model
def test_the_error_throughout_the_step(name):
    seen = step_of(name)
    error = seen.sizes.sum(axis=0) + seen.found
    assert np.all(error <= seen.reach)
    assert np.all(error + seen.top <= seen.watched_remainder)


def test_a_constraint_at_the_end_of_the_step():
    seen = step_of("points")
    assert np.all(seen.residual.sum(axis=0) + seen.residual_remainder <= seen.highest)


@each_model
def test_what_is_added_at_the_end_of_the_step(name):
    """R, and the rounding of Y(1) and of P(1)."""
    seen = step_of(name)
    of_matrix = applied(abs(seen.fundamental.sum(axis=0) - seen.final), seen.box)
    at_end = seen.series.sum(axis=1)
    of_polynomial = abs(at_end - seen.next_state.reshape(at_end.shape)).sum(axis=1)
    assert np.all(seen.found + of_matrix + of_polynomial <= seen.added)


@each_model
def test_the_box_is_mapped(name):
    seen = step_of(name)
    assert np.all(applied(abs(seen.final), seen.box) <= seen.moved)


@pytest.mark.parametrize("name", ["points", "wide remainder", "nonlinear"])
def test_the_ellipsoid_is_mapped(name):
    seen = step_of(name)
    (a, b), (c, d) = seen.mapped - product(product(seen.final, seen.ellipsoid), seen.final.swapaxes(0, 1))
    assert np.all((a >= 0) & (d >= 0) & (a * d >= b * c))


@pytest.mark.parametrize("name", ["one state", "disturbed", "tiny states"])
def test_a_box_is_added_to_the_ellipsoid(name):
    """With one state, the root of the new ellipsoid is at least that of the mapped one, plus R."""
    seen = step_of(name)
    spare = seen.next_ellipsoid - seen.mapped - seen.added**2
    assert np.all((spare >= 0) & (spare**2 >= 4 * seen.mapped * seen.added**2))


@each_model
def test_the_next_box_holds_the_old_one_or_the_ellipsoid(name):
    seen = step_of(name)
    holds_ellipsoid = seen.next_box**2 >= np.diagonal(seen.next_ellipsoid).T
    assert np.all((seen.next_box >= seen.moved + seen.added) | holds_ellipsoid)
