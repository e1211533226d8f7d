"""The optimisation-based ODE relaxations."""

import numpy as np
import pytest
from random_expressions import random_points
from scipy.integrate import solve_ivp

import odebound as ob


def kinetics(t, x, p):
    gain = np.sin(p[0] / 3)
    return [-(2 + gain) * x[0] ** 2 + p[1] * x[0] * x[1], gain * x[0] ** 2 - p[1] * (x[0] * x[1])]


def three_states(t, x, p):
    return [x[1] * x[2] - x[1] ** 2 + x[1] - p[0] * x[0], p[1] - x[0] * x[2] + x[2] / 2, x[0] * (1 - x[0]) - x[2]]


@pytest.mark.parametrize(
    ("rate", "start", "box"),
    [(kinetics, [1, 0.5], [(-6.5, 6.5), (0.01, 0.5)]), (three_states, [0.5, 0.2, 0.4], [(0.5, 1.5), (-0.5, 0.5)])],
)
def test_valid_convex_and_tighter_than_scott_barton(rate, start, box):
    model, points = ob.ODE(rate, start, box, (0, 1.5)), random_points(np.random.default_rng(0), box, 16)
    truth = np.array([solve_ivp(rate, (0, 1.5), start, args=(p,), rtol=1e-11, atol=1e-12).y[:, -1] for p in points])
    found, plain = (ob.relax(model, method)(points) for method in ("song-khan", "scott-barton"))
    assert found.status == "complete" and not found.message
    assert np.all((plain.convex <= found.convex) & (found.convex <= truth))
    assert np.all((truth <= found.concave) & (found.concave <= plain.concave))
    assert (found.concave - found.convex).sum() < 0.95 * (plain.concave - plain.convex).sum()
    steps = points[None] - points[:, None]
    for sign, values, slopes in (
        (1, found.convex, found.convex_subgradient),
        (-1, found.concave, found.concave_subgradient),
    ):
        assert np.all(sign * (values[:, None] + np.einsum("ink,ijk->ijn", slopes, steps) - values) <= 1e-5)


def test_a_rate_is_the_minimum_between_the_relaxations():
    # y stays between -t and t, and the rate of x is least at y = 1/2 once that is within reach.
    model = ob.ODE(lambda t, x, p: [x[1] ** 2 - x[1], p[0]], [0, 0], [ob.Disturbance(-1, 1)], (0, 1))
    assert ob.relax(model, "song-khan")().convex[0] == pytest.approx(1 / 24 - 1 / 8 - 1 / 8, abs=1e-6)
    assert ob.relax(model, "scott-barton")().convex[0] == pytest.approx(-1 / 2, abs=1e-6)


@pytest.mark.parametrize("method", ["subtangent", "sampling"])
def test_it_feeds_the_lower_bounds_and_the_search(method):
    model = ob.ODE(kinetics, [1, 0.5], [(-6.5, 6.5), (0.01, 0.5)], (0, 2))
    problem = ob.Problem(model, lambda x, p: x[1])
    found = ob.minimize(problem, method, relaxation="song-khan")
    grid = [(a, b) for a in (-5.5, -1.5 * np.pi, -4) for b in (0.01, 0.5)]
    least = min(solve_ivp(kinetics, (0, 2), [1, 0.5], args=(p,), rtol=1e-10, atol=1e-12).y[1, -1] for p in grid)
    assert ob.lower_bound(problem, method, relaxation="song-khan").bound <= least
    assert found.status == "optimal" and found.bound <= least and found.fun == pytest.approx(least, abs=1e-3)
