"""Models on which the integrator for crossings was once wrong, crashed or stopped. Each has a closed form."""

import numpy as np
import pytest
from scipy.interpolate import interp1d

import odebound as ob


def assert_ends_within(model, lower, upper, slack):
    tube = ob.bound(model, times=[model.span[1]], boxes=2)
    assert tube.status == "complete"
    assert np.all(tube.lower[-1] <= np.add(lower, 1e-14)) and np.all(np.subtract(upper, 1e-14) <= tube.upper[-1])
    assert np.all(tube.upper[-1] - tube.lower[-1] <= np.subtract(upper, lower) + slack)


@pytest.mark.parametrize("start", [0.0, (0.1, 0.11)])
def test_a_slide_ends_where_a_table_changes_its_level(start):
    push = interp1d([0, 0.5, 1, 1.5, 2], [0.5, 0.6, 1.5, 1.25, 1.25], kind="previous")
    assert_ends_within(ob.ODE(lambda t, x, p: [push(t) - np.sign(x[0])], [start], {}, (0, 2)), 0.375, 0.375, 1e-6)


def test_a_slide_ends_where_another_switch_stops_the_push():
    def rate(t, x, p):
        return [np.where((x[0] > 0.5) & (x[1] < 1), -0.5, p["a"]), 1.0]

    assert_ends_within(ob.ODE(rate, [0, 0], {"a": (1.0, 1.125)}, (0, 2)), [1.5, 2], [1.625, 2], 1e-3)


def test_a_corner_of_a_compound_condition_is_passed():
    """Either comparison may be the last to turn true. The event then fires at t = max(1, 1 / b)."""
    corner = ob.Event(when=lambda t, x, p: (x[0] >= 1) & (x[1] >= 1), set={0: 0.0, 1: 0.0})
    model = ob.ODE(lambda t, x, p: [1.0, p["b"]], [0, 0], {"b": (0.8, 1.1)}, (0, 1.5), events=[corner])
    assert_ends_within(model, [0.25, 0.2], [0.5, 0.55], 0.1)


def test_a_point_that_rests_on_a_surface_fires_on_neither_side():
    events = [ob.Event(when=lambda t, x, p: x[0] > 0, set={1: 1}), ob.Event(when=lambda t, x, p: x[0] < 0, set={1: 2})]
    model = ob.ODE(lambda t, x, p: [p["a"], 0], [0, 0], {"a": (0, 1)}, (0, 2), events=events)
    assert np.all(ob.bound(model, boxes=2).lower[:, 1] <= 0)


@pytest.mark.parametrize("time", [0, 1])
def test_a_condition_on_a_mode_turns_true_only_after_the_event_that_sets_it(time):
    double = ob.Event(when=lambda t, x, p: x[1] > 0.5, set=lambda t, x, p: {0: 2 * x[0]})
    arm = ob.Event(at=time, set=lambda t, x, p: {0: x[0] + 1, 1: 1})
    tube = ob.bound(ob.ODE(lambda t, x, p: [0, 0], [(1, 1.01), 0], [], (0, 2), events=[double, arm]))
    assert tube.lower[-1, 0] <= 4 <= tube.upper[-1, 0] < 4.03
    assert tube.sampled_lower[-1, 0] == pytest.approx(4)


@pytest.mark.parametrize("when", [lambda t, x, p: (t > 0) & (x[0] > -1), lambda t, x, p: (t >= 2) & (x[0] > 1)])
def test_a_condition_may_turn_true_at_an_end_of_the_span(when):
    model = ob.ODE(lambda t, x, p: [1, 0], [(0, 0.1), 0], [], (0, 2), events=[ob.Event(when=when, set={1: 1})])
    assert ob.bound(model, times=[2]).upper[-1, 1] >= 1


def test_a_reset_that_is_undefined_rules_out_no_point_at_which_it_never_fires():
    event = ob.Event(when=lambda t, x, p: x[0] >= 1, set=lambda t, x, p: {0: np.sqrt(p["k"] - 1)})
    model = ob.ODE(lambda t, x, p: [p["k"]], [0.0], p={"k": (0.2, 1.5)}, t_span=(0, 0.9), events=[event])
    found = ob.minimize(ob.Problem(model, lambda x, p: (p["k"] - 0.5) ** 2 + x[0] ** 2), time_limit=20)
    assert found.bound <= 0.25 * 0.81 / 1.81 <= found.fun <= 0.113


def test_a_branch_that_is_never_taken_may_be_undefined():
    model = ob.ODE(lambda t, x, p: [np.log(p["k"]) if p["k"] > 0 else p["k"]], [0.0], p={"k": (-2, -1)}, t_span=(0, 1))
    tube = ob.bound(model)
    assert -2.001 < tube.lower[-1, 0] <= -2
    assert -1 <= tube.upper[-1, 0] < -0.999


def test_a_failure_just_before_a_reset_has_the_time_of_that_reset():
    event = ob.Event(when=lambda t, x, p: x[0] >= 0.747, set={0: 0.1})
    model = ob.ODE(lambda t, x, p: [1.6 * p[0] - x[0]], [0], [(1, 1 + 1e-9)], (0, 2), events=[event])
    verdict = ob.verify(ob.Problem(model, always=lambda t, x, p: [(x[0] <= 0.747 - 5e-7, (0.5, 0.75))]))
    assert verdict.status == "violated"
    assert verdict.time == pytest.approx(-np.log(1 - 0.747 / 1.6), abs=1e-5)
