"""Implicit functions inside other models, against Lambert's W and a system with a closed form."""

import pickle
from functools import cache

import mpmath
import numpy as np
import pytest
from exact_solutions import assert_supports
from random_expressions import random_points
from scipy.integrate import solve_ivp
from scipy.special import lambertw

import odebound as ob
from odebound.methods.roots.function import ImplicitFunction


@cache
def lambert():
    return ImplicitFunction(ob.Implicit.inverse(lambda z: z * np.exp(z), [(-0.5, 3)], [(0, 10)]))


def exact(x):
    return lambertw(x).real


@cache
def polar():
    def cartesian(z):
        return [z[0] * np.cos(z[1]), z[0] * np.sin(z[1])]

    return ImplicitFunction(ob.Implicit.inverse(cartesian, [(0.5, 3), (-1, 1)], [(1.5, 2), (-0.3, 0.4)]))


def test_numbers_and_intervals():
    x = np.linspace(0, 10, 21)
    assert np.allclose(lambert()(x), exact(x), rtol=1e-14, atol=1e-15)
    found = lambert()(ob.Interval(1, 2))
    with mpmath.workdps(40):
        assert 0 <= mpmath.lambertw(1) - found.lower < 1e-13 and 0 <= found.upper - mpmath.lambertw(2) < 1e-13
    radius, angle = polar()(ob.Interval(1.6, 1.7), ob.Interval(-0.1, 0.2))
    assert ob.Interval(1.6, np.hypot(1.7, 0.2)) in radius and radius.width < 0.15 and np.arctan2(0.2, 1.6) in angle


def test_a_saturating_function_is_inverted():
    inverse, x = (
        ImplicitFunction(ob.Implicit.inverse(np.arctan, [(-50, 50)], [(-1.5, 1.5)])),
        np.linspace(-1.5, 1.5, 99),
    )
    assert np.allclose(inverse(x), np.tan(x), atol=1e-12)


def test_composition_with_mccormick_numbers():
    points = random_points(np.random.default_rng(0), [(0.5, 2), (0, 3)], 20)
    a, b = ob.McCormick.variables([(0.5, 2), (0, 3)], points)
    found, truth = lambert()(a * b + np.sin(b) ** 2), exact(points.prod(axis=1) + np.sin(points[:, 1]) ** 2)
    steps = points[None] - points[:, None]
    planes = found.convex[:, None] + np.einsum("ik,ijk->ij", found.convex_subgradient, steps)
    assert np.all(planes <= found.convex + 1e-9) and np.all((found.convex <= truth) & (truth <= found.concave))
    assert np.mean(found.concave - found.convex) < 0.4 * found.interval.width


@pytest.mark.parametrize("vector", [False, True])
def test_inside_a_function(vector):
    def cost(p, lambert, polar):
        if vector:
            radius, angle = polar(1.5 + p[0] / 4, p[1] / 8)
            return (radius - 1.8) ** 2 + np.cos(20 * angle)
        return np.sin(5 * lambert(p[0] ** 2 + p[1])) + 0.1 * (p[0] - 1) ** 2

    box = [(0, 2), (0.1, 3)]
    model = ob.Function(lambda p: cost(p, lambert(), polar()), box)
    points = random_points(np.random.default_rng(1), box, 20)
    truth = cost(points.T, exact, lambda x, y: (np.hypot(x, y), np.arctan2(y, x)))
    assert_supports(ob.relax(model)(points), points, truth[:, None], 1e-7)
    found = ob.minimize(pickle.loads(pickle.dumps(model)), atol=1e-6, rtol=0)
    assert found.status == "optimal" and found.bound <= -1 <= found.fun <= -1 + 1e-6


def test_inside_an_ode():
    model, p = ob.ODE(lambda t, x, p: [p[0] - 2 * lambert()(x[0])], [3], [(0.5, 1.5)], (0, 2)), np.linspace(0.5, 1.5, 5)
    truth = solve_ivp(lambda t, x: p - 2 * exact(x), (0, 2), [3.0] * 5, rtol=1e-12, atol=1e-12).y[:, -1]
    tube = ob.bound(model, "harrison")
    assert 0 < truth[0] - tube.lower[-1, 0] < 1e-6 and 0 < tube.upper[-1, 0] - truth[-1] < 1e-6
    assert_supports(ob.relax(model)(p[:, None]), p[:, None], truth[:, None], 1e-6)
    leaving = ob.bound(ob.ODE(lambda t, x, p: [1 + lambert()(x[0])], [3], [], (0, 5)), "harrison")
    assert leaving.status == "stopped" and "implicit function" in leaving.message


def test_bad_input():
    with pytest.raises(ob.InputError, match="exactly one root"):
        ImplicitFunction(ob.Implicit.inverse(np.square, [(-2, 2)], [(1, 2)]))
    with pytest.raises(ob.InputError, match="takes 1 values"):
        lambert()(1, 2)
    for outside in (11.0, ob.Interval(11, 12)):
        with pytest.raises(ob.DomainError, match="implicit function"):
            lambert()(outside)
