"""Taylor models through jumps whose times depend on the states or the ranges, against closed forms."""

import mpmath
import numpy as np
import pytest
from exact_solutions import assert_holds, exact

import odebound as ob
from odebound import Event


def tube_of(model, within=0.02, **options):
    """A rigorous tube, which at its end is as narrow as its samples allow."""
    tube = ob.bound(model, "taylor-model", **options)
    assert (tube.status, tube.guarantee) == ("complete", "rigorous"), tube.message
    spread = (tube.sampled_upper - tube.sampled_lower)[-1]
    assert within is None or np.all(tube.upper[-1] - tube.lower[-1] <= (1 + within) * spread + 1e-6)
    return tube


def across(low, high, count=9):
    return np.linspace(low, high, count)[:, None]


def ball(t, height, speed=0, bounce=0.75):
    while t >= (flight := (speed + mpmath.sqrt(speed**2 + 20 * height)) / 10):
        t, height, speed = t - flight, 0, bounce * (10 * flight - speed)
    return [height + speed * t - 5 * t**2, speed - 10 * t]


def falling(x0, end, when=lambda t, x, p: x[0] <= 0, start=0.0):
    floor = Event(when=when, set=lambda t, x, p: {1: -0.75 * x[1]})
    return ob.ODE(lambda t, x, p: [x[1], -10], x0, [], (start, start + end), events=[floor])


@pytest.mark.parametrize("when", [lambda t, x, p: x[0] <= 0, lambda t, x, p: (x[0] < 0) & (x[1] < 0)])
def test_a_ball_is_held_at_all_times_also_while_only_some_have_bounced(when):
    tube = tube_of(falling([(10, 10.2), 0], 6.1, when))
    assert_holds(tube, ball, across(10, 10.2))
    assert_holds(tube, ball, across(10, 10.2), np.linspace(1.41, 1.43, 7))
    lower, upper = tube.during(1, 2)
    assert -1e-3 < lower[0] <= 0 and -14.4 < lower[1] <= -np.sqrt(204) and 0.75 * np.sqrt(204) <= upper[1] < 10.9


def test_a_ball_that_is_thrown_from_the_floor_does_not_bounce_at_the_start():
    assert_holds(tube_of(falling([0, (9, 10)], 3)), lambda t, speed: ball(t, 0, speed), across(9, 10))


def test_a_late_origin():
    tube = tube_of(falling([(10, 10.2), 0], 6, start=2.0**20))
    assert_holds(tube, lambda t, height: ball(t - 2**20, height), across(10, 10.2))


def test_bounces_that_pile_up_end_the_tube():
    tube = ob.bound(falling([5, 0], 10))
    assert tube.status == "stopped" and "pile up" in tube.message and 6.9 < tube.t[-1] < 7
    assert_holds(tube, ball, [[5]])


def test_a_hundred_resets_lose_nothing():
    model = ob.ODE(
        lambda t, x, p: [p[0]],
        [0],
        [(1, 1.001)],
        (0, 100.5),
        events=[Event(when=lambda t, x, p: x[0] >= 1, set={0: 0})],
    )
    assert_holds(tube_of(model, 1e-6, times=[100.5]), lambda t, speed: [mpmath.frac(speed * t)], across(1, 1.001))


def test_two_balls_whose_order_differs_across_the_box():
    def floor(k):
        return Event(when=lambda t, x, p: x[k] <= 0, set=lambda t, x, p: {k + 1: -0.75 * x[k + 1]})

    model = ob.ODE(
        lambda t, x, p: [x[1], -10, x[3], -10], [(1, 1.1), 0, 1.05, 0], [], (0, 1.4), events=[floor(0), floor(2)]
    )
    assert_holds(tube_of(model), lambda t, height: ball(t, height) + ball(t, exact(1.05)), across(1, 1.1))


def test_events_at_one_instant_both_fire_although_each_undoes_the_others_condition():
    first = Event(when=lambda t, x, p: x[0] >= 1, set=lambda t, x, p: {0: 0, 1: x[1] + 1})
    second = Event(when=lambda t, x, p: 2 * x[0] >= 2, set=lambda t, x, p: {0: 0, 1: 10 * x[1]})
    model = ob.ODE(lambda t, x, p: [1, 0], [0.25, 1], [], (0, 1), events=[first, second])
    assert_holds(tube_of(model, None, times=[1]), lambda t: [0.25, 20], [()])


def test_a_dose_sets_off_an_event():
    halve = Event(when=lambda t, x, p: x[0] > 2.5, set=lambda t, x, p: {0: x[0] / 2})
    model = ob.ODE(
        lambda t, x, p: [0], [(0, 1)], [], (0, 3), events=[Event(at=[1, 2], set=lambda t, x, p: {0: x[0] + 1}), halve]
    )

    def truth(t, a):
        return [a + 2 if a + 2 <= 2.5 else (a + 2) / 2]

    assert_holds(tube_of(model, None, times=[2, 3]), truth, across(0, 1))


def test_a_terminal_event_freezes_every_state():
    model = ob.ODE(
        lambda t, x, p: [-1, 1], [(1, 2), 0], [], (0, 3), events=[Event(when=lambda t, x, p: x[0] <= 0, terminal=True)]
    )
    assert_holds(tube_of(model), lambda t, a: [a - min(t, a), min(t, a)], across(1, 2))


def test_a_time_that_is_a_range_from_the_start_and_a_period_that_is_one():
    def dose(t, x, p):
        return {0: x[0] + 1}

    def left(t, times):
        return [mpmath.fsum(mpmath.exp((s - t) / 4) for s in times if s <= t)]

    model = ob.ODE(lambda t, x, p: -x / 4, [0], {"s": (0, 3)}, (0, 4), events=[Event(at="s", set=dose)])
    assert_holds(tube_of(model), lambda t, s: left(t, [s]), across(0, 3))
    model = ob.ODE(lambda t, x, p: -x / 4, [0], {"s": (7, 8)}, (0, 26), events=[Event(every="s", set=dose)])
    assert_holds(tube_of(model), lambda t, s: left(t, [k * s for k in range(4)]), across(7, 8))


def test_a_sampled_controller_that_chooses():
    def truth(t, x):
        for k in range(int(t) + 1):
            u = 1 if x < 1 else 0
            x = 2 * u + (x - 2 * u) * mpmath.exp(-min(t - k, 1) / 2)
        return [x, u]

    choose = Event(every=1, set=lambda t, x, p: {1: np.where(x[0] < 1, 1, 0)})
    model = ob.ODE(lambda t, x, p: [x[1] - x[0] / 2, 0], [(0.2, 0.7), 0], [], (0, 5.5), events=[choose])
    assert_holds(tube_of(model, None), truth, across(0.2, 0.7, 21))


def test_friction_sticks_and_lets_go():
    def truth(t, speed):
        return [speed - t if t < speed else 0 if t < 3 else (t - 3) ** 2 / 2]

    model = ob.ODE(lambda t, x, p: [np.maximum(t - 2, 0) - np.sign(x[0])], [(0.9, 1.1)], [], (0, 4))
    assert_holds(tube_of(model), truth, across(0.9, 1.1))


def test_an_empty_tank_rests_until_it_is_filled():
    def truth(t, drain):
        phase = t % 4
        return [(1 - drain) * phase if phase < 1 else max(1 - drain * phase, 0)]

    model = ob.ODE(lambda t, x, p: [(t % 4 < 1) - np.where(x[0] > 0, p[0], 0)], [0], [(0.4, 0.6)], (0, 9.5))
    assert_holds(tube_of(model), truth, across(0.4, 0.6))


@pytest.mark.parametrize("wait", [0, 0.3, 1])
def test_a_solution_may_leave_a_repelling_surface_at_any_time(wait):
    tube = tube_of(ob.ODE(lambda t, x, p: [np.sign(x[0])], [0], [], (0, 1)), None)
    assert_holds(tube, lambda t, sign: [sign * max(t - exact(wait), 0)], [[-1], [1]])
    assert tube.upper[-1, 0] < 1.01


def test_a_parameter_on_the_edge_of_its_choice():
    model = ob.ODE(lambda t, x, p: [np.where(p[0] > 0, 1, -3) + 10 * (p[0] == 0.5)], [0], [(0, 1)], (0, 1))
    assert_holds(tube_of(model, None), lambda t, rate: [rate * t], [[1], [-3], [11]])


def test_the_floor_of_a_state():
    def truth(t, x):
        while t >= (rest := (mpmath.floor(x) + 1 - x) / (1 + mpmath.floor(x))):
            t, x = t - rest, mpmath.floor(x) + 1
        return [x + t * (1 + mpmath.floor(x))]

    assert_holds(tube_of(ob.ODE(lambda t, x, p: 1 + np.floor(x), [(0.1, 0.3)], [], (0, 2.5))), truth, across(0.1, 0.3))


def test_a_graze_counts_or_does_not_and_costs_the_states_nothing():
    count = Event(when=lambda t, x, p: x[0] >= 1, set=lambda t, x, p: {2: x[2] + 1})
    model = ob.ODE(lambda t, x, p: [x[1], -2, 0], [(-0.01, 0.013), 2, 0], [], (0, 2), events=[count])

    def truth(t, a):
        return [a + 2 * t - t**2, 2 - 2 * t, int(a >= 0 and t >= 1 - mpmath.sqrt(a))]

    assert_holds(tube_of(model), truth, [*across(-0.01, 0.013), [0], [1e-12], [-1e-12]])


def test_a_disturbance_through_a_crossing():
    model = ob.ODE(
        lambda t, x, p: [p[0]],
        [0],
        [ob.Disturbance(0.99, 1.01)],
        (0, 1.5),
        events=[Event(when=lambda t, x, p: x[0] >= 1, set={0: 0})],
    )
    tube = tube_of(model, None)
    assert_holds(tube, lambda t, speed: [mpmath.frac(speed * t)], [[0.99], [1.01]])
    assert tube.upper[-1, 0] - tube.lower[-1, 0] < 0.04


def thermostat():
    def switch(mode, when):
        return Event(when=lambda t, x, p: when(x["x"]) & (x["on"] != mode), set={"on": mode})

    events = [switch(0, lambda x: x >= 75), switch(1, lambda x: x <= 65)]
    return ob.ODE(
        lambda t, x, p: [30 + 10 * x["on"] - x["x"] / 2, 0], {"x": (68, 69), "on": 1}, {}, (0, 5), events=events
    )


def test_a_verdict_through_crossings_names_the_time():
    safe = ob.verify(ob.Problem(thermostat(), always=lambda t, x, p: [x["x"] <= 75.001, x["x"] >= 64.999]))
    assert (safe.status, safe.guarantee) == ("proved", "rigorous")
    unsafe = ob.verify(ob.Problem(thermostat(), always=lambda t, x, p: {"holds": x["x"] >= 66, "while": x["on"] == 0}))
    assert (unsafe.status, unsafe.guarantee) == ("violated", "rigorous")
    start = unsafe.counterexample["x.initial"]
    assert unsafe.time == pytest.approx(2 * np.log((80 - start) / 5 * 15 / 6), abs=1e-2)


def test_a_lag_is_fitted_and_its_set_is_paved():
    times = np.array([1.0, 2, 3, 4, 6])
    data = ob.Data(times, {"q": np.where(times > 2.4, np.exp(-0.3 * (times - 2.4)), 0)}, error=0.02)
    model = ob.ODE(
        lambda t, x, p: -p["k"] * x,
        {"q": 0},
        {"lag": (0, 5), "k": (0.1, 1)},
        (0, 6),
        events=[Event(at="lag", set={"q": 1})],
    )
    fit = ob.minimize(ob.Problem(model, data=data), atol=1e-6)
    assert (fit.status, fit.guarantee) == ("optimal", "rigorous") and fit.bound <= 0 <= fit.fun
    assert fit.p == pytest.approx({"lag": 2.4, "k": 0.3}, abs=1e-2)
    allowed = ob.bound(ob.Problem(model, data=data), "consistent-set", tightness=0.5)
    assert np.all((allowed.lower < [2.4, 0.3]) & (allowed.upper > [2.4, 0.3]) & (allowed.upper - allowed.lower < 0.5))


def test_a_design_is_robust_through_a_crossing():
    def valve(t, x, p):
        return [p["feed"] * p["gain"] - np.where(x[0] > 1, 0.5, 0)]

    model = ob.ODE(valve, [0], {"feed": (0.7, 2), "gain": ob.Uncertain(0.9, 1.1)}, (0, 3))
    best = ob.minimize(ob.Problem(model, lambda x, p: p["feed"], maximize=True, always=lambda t, x, p: x[0] <= 2))
    assert (best.status, best.guarantee) == ("optimal", "rigorous")
    assert best.fun - 1e-7 <= 1 / 1.1 <= best.bound


def test_a_time_limit_leaves_the_tube_so_far():
    model = ob.ODE(lambda t, x, p: [1], [0], [], (0, 1e4), events=[Event(when=lambda t, x, p: x[0] >= 1, set={0: 0})])
    tube = ob.bound(model, times=np.arange(10_000) + 0.5, time_limit=1)
    assert tube.status == "stopped" and np.all((tube.lower[tube.t > 0] <= 0.5) & (tube.upper[tube.t > 0] >= 0.5))
