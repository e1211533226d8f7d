"""Zonotopes and polytopes, against exact extents and against SciPy under signals that switch at random."""

from itertools import pairwise

import mpmath
import numpy as np
import pytest
from exact_solutions import assert_holds
from scipy.integrate import quad, solve_ivp
from scipy.linalg import expm

import odebound as ob
from odebound import deadline
from odebound.errors import UncoveredError
from odebound.methods.taylor.stagewise import tube as stagewise

NOISE = {"w": ob.Disturbance(-0.05, 0.05)}


@pytest.fixture(autouse=True)
def few_cells(monkeypatch):
    monkeypatch.setattr(stagewise, "_CELLS", 6000)


def zonotopes(model, times=None):
    return ob.bound(model, "taylor-model", times=times, boxes=1)


def polytopes(model, times=None):
    return ob.bound(model, "polytopes", times=times, tightness=0.2)


both = pytest.mark.parametrize("method", [zonotopes, polytopes])


def switched(rate, x0, ends, edges, rng):
    """The states at the edges, under a signal that keeps to one end for a random while, or lies between them."""
    found, level = [np.array(x0, float)], rng.choice(ends)
    for span in pairwise(edges):
        level = rng.choice([*ends, rng.uniform(*ends)]) if rng.random() < 0.3 else level
        found.append(solve_ivp(rate, span, found[-1], args=({"w": level},), rtol=1e-10, atol=1e-12).y[:, -1])
    return np.array(found)


@both
def test_a_spring_against_its_support_function(method):
    matrix = np.array([[0, 1], [-1, -0.3]])
    tube = method(ob.ODE(lambda t, x, p: matrix @ x + np.array([0, 1]) * p["w"], [0, 0], NOISE, (0, 4)))
    extents = [0.05 * quad(lambda s, k=k: abs((expm(matrix * s))[k, 1]), 0, 4, limit=200)[0] for k in range(2)]
    for found in (tube.upper[-1], -tube.lower[-1]):
        assert np.all((found >= extents) & (found < (1.02 if method is zonotopes else 1.2) * np.array(extents)))


@both
def test_one_state_lies_between_its_extreme_solutions(method):
    model = ob.ODE(lambda t, x, p: [(1 + p["w"]) * x[0] * (1 - x[0])], [0.25], NOISE, (0, 3))
    tube = method(model)
    assert_holds(tube, lambda t, w: [1 / (1 + 3 * mpmath.exp(-(1 + w) * t))], [[-0.05], [0.05]])
    assert np.ptp([tube.lower[-1], tube.upper[-1]]) < 1.3 * np.ptp(1 / (1 + 3 * np.exp([-2.85, -3.15])))


@pytest.mark.parametrize(("method", "most"), [(zonotopes, 0.35), (polytopes, 0.1)])
def test_a_disturbance_that_keeps_a_state_on_a_kink(method, most):
    tube = method(ob.ODE(lambda t, x, p: [abs(x[0]) + p["w"]], [0], NOISE, (0, 1)))
    assert tube.t[-1] == 1
    assert -most < tube.lower[-1, 0] <= 0.05 * np.expm1(-1) and 0.05 * np.expm1(1) <= tube.upper[-1, 0] < most


RATES = {
    "pendulum": lambda t, x, p: [x[1], p["w"] - np.sin(x[0]) - 0.5 * x[1]],
    "predator": lambda t, x, p: [x[0] * (1 + p["w"] - x[1]), x[1] * (x[0] - 1)],
    "turning gain": lambda t, x, p: [np.cos(3 * t) * p["w"] * x[1], np.sin(3 * t) * p["w"] - x[0] * x[1]],
    "kink": lambda t, x, p: [x[1], p["w"] - np.maximum(x[0], 2 * x[0] - 1) - x[1]],
}


@both
@pytest.mark.parametrize("name", RATES)
def test_switching_signals_stay_inside(method, name):
    edges, rng = np.linspace(0, 2, 38), np.random.default_rng(0)
    tube = method(ob.ODE(RATES[name], [1.2, 0.8], NOISE, (0, 2)), edges)
    assert tube.t[-1] == 2
    for _ in range(8):
        states = switched(RATES[name], [1.2, 0.8], (-0.05, 0.05), edges, rng)
        assert np.all((tube.lower - 1e-9 <= states) & (states <= tube.upper + 1e-9))


@both
def test_a_signal_of_zero_mean_moves_a_state_that_no_constant_moves(method):
    """With x' = w and y' = x^2 - t x w, y stays put for a constant w, and not for one that turns."""

    def rate(t, x, p):
        return [p["w"], x[0] ** 2 - t * x[0] * p["w"]]

    tube = method(ob.ODE(rate, [0, 0], NOISE, (0, 1)))
    assert tube.upper[-1, 1] >= 0.05**2 / 8  # w turns at t = 1/2


@both
def test_doses_and_outputs_read_the_disturbance(method):
    dose = ob.Event(at=[0, 0.7, 1], set=lambda t, x, p: {0: x[0] + 1 + p["w"]})
    rate, outputs = lambda t, x, p: [(p["w"] - 1) * x[0]], lambda t, x, p: {"seen": x[0] - p["w"]}
    tube = method(ob.ODE(rate, [0], NOISE, (0, 1), events=[dose], outputs=outputs))
    least, most = ((1 + w) * np.exp((w - 1) * np.array([1, 0.3, 0])).sum() for w in (-0.05, 0.05))
    assert np.all(tube.lower[-1] <= [least, least - 0.05]) and np.all(tube.upper[-1] >= [most, most + 0.05])
    assert tube.upper[-1, 0] - tube.lower[-1, 0] < 1.25 * (most - least)


def test_a_sum_whose_errors_cancel_is_bounded_along_itself():
    def rate(t, x, p):
        return [-(1 + p["w"]) * x[0] * x[1], (1 + p["w"]) * x[0] * x[1]]

    model = ob.ODE(rate, [0.8, 0.2], NOISE, (0, 2), outputs=lambda t, x, p: {"sum": x[0] + x[1]})
    widths = np.subtract(*(getattr(zonotopes(model), end)[-1] for end in ("upper", "lower")))
    assert widths[2] < 0.05 * widths[0]


def test_many_stages_of_a_wide_control():
    def rate(t, x, p):
        return [-p["w"] * x[0], p["w"] * x[0] - p["w"] ** 2 * x[1]]

    edges, rng = np.linspace(0, 1, 13), np.random.default_rng(1)
    tube = polytopes(ob.ODE(rate, [1, 0], {"w": ob.Control(0.2, 4, stages=12)}, (0, 1)), edges)
    samples = np.array([switched(rate, [1, 0], (0.2, 4), edges, rng) for _ in range(20)])
    assert np.all((tube.lower - 1e-9 <= samples) & (samples <= tube.upper + 1e-9))
    assert tube.upper[-1, 1] < 0.6  # Harrison's bound is above 2


def test_a_deadline_leaves_the_stages_that_are_done(monkeypatch):
    highest, stages = stagewise.highest, iter(range(99))

    def until_halfway(*arguments):
        if next(stages) == 10:
            raise deadline.Expired
        return highest(*arguments)

    monkeypatch.setattr(stagewise, "highest", until_halfway)
    tube = polytopes(ob.ODE(lambda t, x, p: [p["w"] - x[0]], [0], NOISE, (0, 1)), [0.2, 0.4, 0.6])
    assert tube.t.tolist() == [0.2, 0.4] and "time limit" in tube.message
    assert np.all(tube.upper[:, 0] >= -0.05 * np.expm1(-tube.t))


def test_stated_ranges_do_not_bridge_a_stage_in_which_solutions_end():
    def rate(t, x, p):
        return [p["w"], np.sqrt(x[0] + 0.4 + 9 * (t >= 0.5))]

    model = ob.ODE(rate, [0, 0], {"w": ob.Control(-1, 1, stages=4)}, (0, 2), ranges=[(-2, 2), (0, 9)])
    with pytest.raises(UncoveredError, match="no bound"):
        polytopes(model, [2])


def test_polytopes_refuse_what_they_do_not_cover():
    with pytest.raises(UncoveredError, match="linear in the disturbances"):
        polytopes(ob.ODE(lambda t, x, p: [p["w"] ** 2 - x[0]], [0], NOISE, (0, 1)))
    with pytest.raises(UncoveredError, match="factors do not jump"):
        polytopes(ob.ODE(lambda t, x, p: [(t < 0.5) * p["w"] - x[0]], [0], NOISE, (0, 1)))
    with pytest.raises(UncoveredError, match="a few states"):
        polytopes(ob.ODE(lambda t, x, p: [p["w"] - x[k - 1] for k in range(5)], [0] * 5, NOISE, (0, 1)))


def test_cells_that_take_many_steps_count_as_several(monkeypatch):
    highest, budgets = stagewise.highest, []
    monkeypatch.setattr(stagewise, "highest", lambda *arguments: budgets.append(arguments[-1]) or highest(*arguments))
    for pace in (1, 10):
        tube = polytopes(ob.ODE(lambda t, x, p, k=pace: [k * np.cos(k * t) * x[0]], [(1, 2)], {}, (0, 1)), [1])
        assert tube.lower[0, 0] <= np.exp(np.sin(pace)) <= tube.upper[0, 0] / 2
    assert budgets[1] < budgets[0] / 4
