"""Counterexamples under disturbances, each held against a solution of its own signals."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import odebound as ob

PUSH = ob.Disturbance(-1, 1)


def replayed(rate, start, signals, end, until):
    state, edges = start, np.linspace(0, end, len(signals[0]) + 1)
    for *values, first, last in zip(*signals, edges, np.minimum(edges[1:], until), strict=False):
        if first < last:
            state = solve_ivp(rate, (first, last), state, args=(values,), rtol=1e-11, atol=1e-12).y[:, -1]
    return state


def refuted(model, **constraints):
    found = ob.verify(ob.Problem(model, **constraints), "taylor-model")
    assert (found.status, found.guarantee) == ("violated", "rigorous")
    return found


def test_a_limit_just_inside_the_extent_is_refuted_over_many_periods_with_two_disturbances():
    def rate(t, x, p):
        return [x[1] + 0.5 * p[1], p[0] - x[0]]

    limit, end = 0.98 * 1.5 * 4 * 12, 24 * np.pi
    found = refuted(ob.ODE(rate, [0, 0], [PUSH, PUSH], (0, end)), always=lambda t, x, p: x[0] <= limit)
    signals = [found.counterexample[name] for name in ("p[0]", "p[1]")]
    assert np.abs(signals).max() <= 1 and replayed(rate, [0, 0], signals, end, found.time)[0] > limit - 1e-7


def test_a_parameter_and_a_signal_are_searched_together():
    """The gain is greatest at p = 0.3, and a constant signal achieves nothing."""

    def rate(t, x, p):
        return [p[0] * np.sin(t) / (1 + 20 * (p[1] - 0.3) ** 2)]

    found = refuted(ob.ODE(rate, [0], [PUSH, (0, 2)], (0, 8 * np.pi)), subject_to=lambda x, p: x[0] <= 0.98 * 16)
    signal, value = found.counterexample["p[0]"], found.counterexample["p[1]"]
    assert replayed(rate, [0], [signal, [value] * len(signal)], 8 * np.pi, np.inf)[0] > 0.98 * 16


def test_a_signal_is_found_through_a_crossing():
    def rate(t, x, p):
        return [p[0] * np.sin(t) * np.where(x[1] < 5, 1, -1), 1 + 0.01 * x[1]]

    refuted(ob.ODE(rate, [0, 0], [PUSH], (0, 4 * np.pi)), subject_to=lambda x, p: x[0] <= 0.98 * 8)


@pytest.mark.parametrize(("gain", "stages"), [(lambda t: 1, [1, 1, 1, 1]), (lambda t: 1 - t, [1, 1, -1, -1])])
def test_a_simple_counterexample_has_few_stages(gain, stages):
    model = ob.ODE(lambda t, x, p: [p[0] * gain(t)], [0], [PUSH], (0, 2))
    assert refuted(model, subject_to=lambda x, p: x[0] <= 0.9).counterexample["p[0]"] == stages


@pytest.mark.parametrize("push", [PUSH, ob.Disturbance(1, 1)])
def test_a_limit_just_outside_is_never_refuted(push):
    model = ob.ODE(lambda t, x, p: [x[1], p[0] - x[0]], [0, 0], [push], (0, np.pi))
    assert ob.verify(ob.Problem(model, always=lambda t, x, p: x[0] <= 2 + 1e-13), max_nodes=20).status != "violated"
