"""Implicit schemes, against their own recurrences and against SciPy's solutions."""

import mpmath
import numpy as np
import pytest
from exact_solutions import assert_supports
from random_expressions import random_points
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve

import odebound as ob
from odebound.methods.evaluation import values_at
from odebound.methods.implicit_euler.method import SCHEMES, ImplicitEuler

BOX = [(0.8, 1.2), (-0.2, 0.3)]
POINTS = random_points(np.random.default_rng(0), BOX, 10)


def rate(t, x, p):
    return np.array([x[1] - p[0] * x[0] ** 2, np.sin(3 * t) - x[0] * x[1] + p[1]])


def start(p):
    return [1.0, p[0] / 2]


MODEL = ob.ODE(rate, start, BOX, (0, 1))
DECAY = ob.ODE(lambda t, z, p: p - z**2, [9], [(-1, 1)], (0, 1), ranges=[(0.1, 9)])


def iterates(scheme, steps, p):
    x, h = [np.array(start(p))], 1 / steps
    for m in range(1, steps + 1):
        known, weight = x[-1], h
        if scheme == "trapezoid":
            known, weight = x[-1] + h / 2 * rate((m - 1) * h, x[-1], p), h / 2
        elif scheme == "bdf2" and m > 1:
            known, weight = (4 * x[-1] - x[-2]) / 3, 2 * h / 3
        x.append(fsolve(lambda z, a, b, t: z - a - b * rate(t, z, p), x[-1], (known, weight, m * h), xtol=1e-12))
    return np.array(x)


def assert_inside(tube, values, slack=1e-10):
    assert tube.status == "complete" and np.all((tube.lower <= values + slack) & (values - slack <= tube.upper))


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_iterates_are_enclosed_and_relaxed(scheme):
    method, truth = ImplicitEuler(steps=12, scheme=scheme), np.array([iterates(scheme, 12, p) for p in POINTS])
    tube, relaxation = ob.bound(MODEL, method), ob.relax(MODEL, method)
    assert tube.guarantee == relaxation.guarantee == "discretized"
    assert_inside(tube, truth)
    assert np.all(tube.upper[-1] - tube.lower[-1] < 1.5 * np.ptp(truth[:, -1], axis=0))
    assert_supports(relaxation(POINTS), POINTS, truth[:, -1])
    assert_supports(relaxation(POINTS, t=0.375), POINTS, truth[:, 4:6].mean(axis=1))


@pytest.mark.parametrize("scheme", SCHEMES)
def test_truncation_encloses_the_true_solution_at_any_time(scheme):
    method, times = ImplicitEuler(steps=16, scheme=scheme, truncation=True), np.linspace(0, 1, 24)
    solved = (solve_ivp(rate, (0, 1), start(p), t_eval=times, args=(p,), rtol=1e-12, atol=1e-13) for p in POINTS)
    truth, tube = np.array([x.y.T for x in solved]), ob.bound(MODEL, method, times=times)
    assert tube.guarantee == "rigorous"
    assert_inside(tube, truth)
    assert_supports(ob.relax(MODEL, method)(POINTS, t=times[17]), POINTS, truth[:, 17])


@pytest.mark.parametrize(("scheme", "order"), [("euler", 2), ("bdf2", 3), ("trapezoid", 3)])
def test_a_single_solution_is_enclosed_to_one_order_beyond_the_scheme(scheme, order):
    model = ob.ODE(lambda t, x, p: -(x**2), [1], [], (0, 1))
    tubes = [ob.bound(model, ImplicitEuler(steps=n, scheme=scheme, truncation=True)) for n in (30, 300)]
    for tube in tubes:
        rows = zip(tube.t, tube.lower[:, 0], tube.upper[:, 0], strict=True)
        with mpmath.workdps(40):
            assert all(low <= 1 / (1 + mpmath.mpf(t)) <= high for t, low, high in rows)
    coarse, fine = ((tube.upper - tube.lower)[-1, 0] for tube in tubes)
    assert fine < 1.5 * coarse / 10**order


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_kink_on_the_mesh_or_inside_a_step(scheme):
    model = ob.ODE(lambda t, x, p: [abs(t - 0.5), abs(t - 0.3)], [0, 0], [], (0, 1))
    tube = ob.bound(model, ImplicitEuler(steps=8, scheme=scheme, truncation=True))
    offsets = tube.t[:, None] - [0.5, 0.3]
    assert_inside(tube, (offsets * abs(offsets) + [0.25, 0.09]) / 2, 1e-15)
    assert np.all(tube.upper - tube.lower < 0.2)


def test_example_4_and_the_sweep_equals_the_stack():
    tube = ob.bound(DECAY, "implicit-euler", steps=20)
    assert [tube.lower[-1, 0], tube.upper[-1, 0]] == pytest.approx([0.619593, 1.311705], abs=1e-6)

    def stack(z, p):
        return [z[m] - (z[m - 1] if m else 9) - 0.05 * (p[0] - z[m] ** 2) for m in range(20)]

    stacked = ob.Implicit(stack, np.hstack([tube.lower, tube.upper])[1:], [(-1, 1)])
    points = np.linspace(-1, 1, 7)[:, None]
    whole, swept = ob.relax(stacked, tighten=False)(points), ob.relax(DECAY, "implicit-euler", steps=20)(points)
    assert np.allclose([whole.convex[:, -1], whole.concave[:, -1]], [swept.convex[:, 0], swept.concave[:, 0]])


def test_a_stiff_step_finds_the_branch_that_continues_the_solution():
    tube, z = ob.bound(ob.ODE(lambda t, x, p: -p * x**2, [1], [(1e5, 2e5)], (0, 1)), "implicit-euler", steps=4), 1.0
    for _ in range(4):
        z = (np.sqrt(1 + np.array([1e5, 2e5]) * z) - 1) / np.array([0.5e5, 1e5])
    assert [tube.upper[-1, 0], tube.lower[-1, 0]] == pytest.approx(z, rel=1e-3)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_no_step_crosses_a_switch_of_a_control(scheme):
    model = ob.ODE(lambda t, x, p: p - x, [0], [ob.Control(0, 1, stages=3)], (0, 1))
    points = random_points(np.random.default_rng(1), [(0, 1)] * 3, 8)
    truth = points @ np.diff(np.exp(np.linspace(-1, 0, 4)))[:, None]
    found = ob.relax(model, ImplicitEuler(steps=20, scheme=scheme, truncation=True))(points)
    assert_supports(found, points, truth)
    assert np.all(found.concave - found.convex < 0.05)


def test_a_tube_stops_where_the_solution_ends():
    blowing = ob.bound(ob.ODE(lambda t, x, p: x**2, [(0.9, 1)], [], (0, 2)), "implicit-euler", truncation=True)
    assert blowing.status == "stopped" and 0.8 < blowing.t[-1] < 1 and blowing.upper[-1, 0] >= 1 / (1 - blowing.t[-1])
    leaving = ob.ODE(lambda t, x, p: -1 - np.sqrt(x), [(1, 2)], [], (0, 2))
    assert "sqrt" in ob.bound(leaving, "implicit-euler").message
    assert ob.relax(leaving, "implicit-euler")().status == "stopped"


@pytest.mark.parametrize("bounder", ["subtangent", "sampling", "convex", "interval"])
def test_lower_bounds_hold_for_the_iterates(bounder):
    problem = ob.Problem(MODEL, lambda x, p: x[0] * x[1])
    found = ob.lower_bound(problem, bounder, relaxation=ImplicitEuler(steps=12))
    least = min(iterates("euler", 12, p)[-1].prod() for p in POINTS)
    assert found.guarantee == "discretized" and least - 0.3 < found.bound <= least


def test_the_search_with_truncation_finds_the_true_optimum():
    found = ob.minimize(ob.Problem(DECAY, lambda z, p: z[0]), "implicit-euler", steps=400, truncation=True)
    least = np.tan(np.arctan(9) - 1)
    assert found.status == "optimal" and found.bound <= least and found.fun == pytest.approx(least, abs=1e-6)


def test_values_beside_a_discretized_relaxation_are_the_iterates():
    relaxation = ob.relax(MODEL, "implicit-euler", steps=12)
    values = values_at(relaxation._workspace, POINTS.T, trajectories=relaxation._relaxer.trajectories)
    assert np.allclose(values["x[1]"], [iterates("euler", 12, p)[-1, 1] for p in POINTS], atol=1e-10)


def test_bad_options():
    for options in ({"steps": 0}, {"scheme": "rk4"}, {"truncation": "no"}):
        with pytest.raises(ob.InputError):
            ob.bound(DECAY, "implicit-euler", **options)
    disturbed = ob.ODE(lambda t, x, p: p - x, [0], [ob.Disturbance(0, 1)], (0, 1))
    with pytest.raises(ob.UnsupportedError, match="may jump"):
        ob.bound(disturbed, "implicit-euler", truncation=True)


def test_a_search_ends_when_the_truncation_error_keeps_the_gap_open():
    problem = ob.Problem(
        ob.ODE(lambda t, x, p: [-x[0]], lambda p: [1 + p[0] ** 2], [(-1, 2)], (0, 1)), lambda x, p: x[0]
    )
    found = ob.minimize(problem, "implicit-euler", steps=5, truncation=True, atol=1e-6, rtol=0, max_nodes=5000)
    assert found.status == "limit" and found.nodes < 500
    assert 0.35 < found.bound <= np.exp(-1) <= found.fun + 1e-7
