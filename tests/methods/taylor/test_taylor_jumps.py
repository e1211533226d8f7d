"""Taylor models through jumps at known times, against closed forms and with no tolerance."""

import mpmath
import numpy as np
import pytest
from exact_solutions import assert_holds, exact
from taylor_models import assert_models_hold, models_of

import odebound as ob


def tight(tube, within=0.01):
    assert (tube.status, tube.guarantee) == ("complete", "rigorous")
    assert np.all(
        tube.upper[-1] - tube.lower[-1] <= (1 + within) * (tube.sampled_upper - tube.sampled_lower)[-1] + 1e-7
    )
    return tube


def dosed(doses):
    return lambda t, k, size: [mpmath.fsum(size * mpmath.exp(-k * (t - exact(s))) for s in doses if s <= t)]


def decay(events, end):
    return ob.ODE(lambda t, x, p: -p["k"] * x, {"q": 0}, {"k": (0.1, 0.12), "size": (1, 2)}, (0, end), events=events)


def dose(t, x, p):
    return {"q": x["q"] + p["size"]}


POINTS = [(0.1, 2), (0.12, 1), (0.11, 1.3)]


def test_the_value_at_a_dose_is_the_one_after_it_also_at_both_ends():
    tube = tight(ob.bound(decay([ob.Event(at=[0, 6, 6, 10], set=dose)], 10)))
    assert_holds(tube, dosed([0, 6, 6, 10]), POINTS)
    assert_holds(tube, dosed([0, 6, 6, 10]), POINTS, np.array([np.nextafter(6, 0), 6]))


def test_a_thousand_doses_stay_tight():
    tube = tight(ob.bound(decay([ob.Event(every=0.5, set=dose)], 500), times=[499.9, 500]))
    assert_holds(tube, dosed(np.arange(1000) / 2), POINTS)


def test_events_at_one_time_fire_in_order_and_assign_at_once():
    swap = ob.Event(at=1, set=lambda t, x, p: {0: x[1], 1: x[0]})
    double = ob.Event(at=1, set=lambda t, x, p: {0: 2 * x[0] ** 2})
    for events, final in ([swap, double], lambda a: [18, a]), ([double, swap], lambda a: [3, 2 * a**2]):
        tube = tight(ob.bound(ob.ODE(lambda t, x, p: [0, 0], [(1, 2), 3], [], (0, 2), events=events), times=[2]))
        assert_holds(tube, lambda t, a, final=final: final(a), [[1], [1.5], [2]])


def test_a_jump_maps_the_error_too():
    stretch = ob.Event(at=[1, 2], set=lambda t, x, p: {0: 1e6 * (x[0] - 0.4) + 0.4})
    model = ob.ODE(lambda t, x, p: [np.cos(7 * t)], [0.4], [], (0, 3), events=[stretch])

    def truth(t):
        first = mpmath.sin(7) / 7
        second = exact(1e6) * first + (mpmath.sin(14) - mpmath.sin(7)) / 7
        return [exact(0.4) + exact(1e6) * second + (mpmath.sin(21) - mpmath.sin(14)) / 7]

    assert_holds(ob.bound(model, "taylor-model", times=[3], tolerance=1e-4), truth, [()])


def test_a_branch_that_is_not_chosen_may_be_undefined():
    model = ob.ODE(lambda t, x, p: [np.where(t < 1, 1, np.sqrt(x[0] - 0.5))], [0], [], (0, 2))

    def root(t):
        return [t if t < 1 else exact(0.5) + (mpmath.sqrt(0.5) + (t - 1) / 2) ** 2]

    assert_holds(tight(ob.bound(model)), root, [()])


def test_a_logged_input_is_integrated_exactly():
    times = np.linspace(0, 10, 2001)
    values = np.random.default_rng(0).random(2001)
    tube = tight(ob.bound(ob.ODE(lambda t, x, p: [np.interp(t, times, values)], [0], [], (0, 10)), times=[10]))
    pieces = zip(*(map(exact, x) for x in (times, times[1:], values, values[1:])), strict=False)
    assert_holds(tube, lambda t: [mpmath.fsum((b - a) * (u + v) / 2 for a, b, u, v in pieces)], [()])
    assert tube.upper[0, 0] - tube.lower[0, 0] < 1e-9


def test_a_mode_is_compared_exactly():
    toggle = ob.Event(every=1, set=lambda t, x, p: {"on": 1 - x["on"]})
    model = ob.ODE(lambda t, x, p: [x["on"] == 1, 0], {"y": 0, "on": 0}, {}, (0, 5), events=[toggle])
    assert_holds(tight(ob.bound(model, times=[5])), lambda t: [3, 1], [()])
    for limit, status in (3.01, "proved"), (2.99, "violated"):

        def always(t, x, p, limit=limit):
            return [x["on"] <= 1, {"holds": x["y"] <= limit, "while": x["on"] >= 1}]

        verdict = ob.verify(ob.Problem(model, always=always))
        assert (verdict.status, verdict.guarantee) == (status, "rigorous")


@pytest.mark.parametrize(("level", "status"), [(0.36, "proved"), (0.37, "violated")])
def test_a_constraint_holds_just_before_a_dose_too(level, status):
    model = ob.ODE(lambda t, x, p: -x, [1], [], (0, 1), events=[ob.Event(at=1, set={0: 1})])
    assert ob.verify(ob.Problem(model, always=lambda t, x, p: x[0] >= level)).status == status


def test_an_output_is_read_literally_at_a_switch_and_may_have_no_bound():
    def outputs(t, x, p):
        return {"open": np.where(t <= 1, 5, 7), "shut": np.where(t < 1, 5, 7), "log": np.log(x[0])}

    tube = ob.bound(ob.ODE(lambda t, x, p: [1], [0], [], (0, 2), outputs=outputs), times=[0, 1, 2])
    assert tube.status == "complete" and tube.lower[0, 3] == -np.inf
    assert np.allclose([tube.lower[1], tube.upper[1]], [1, 5, 7, 0])


def test_models_of_choices_hold_on_boxes_that_have_both_answers():
    def choice(condition, a, b):
        return np.where(condition, a, b)[()] if isinstance(condition, bool) else np.where(condition, a, b)

    def floor(x):
        return mpmath.floor(x) if isinstance(x, mpmath.mpf) else np.floor(x)

    functions = [
        lambda p: choice(p[0] > p[1], p[0] ** 3, 2 - p[1]),
        lambda p: choice((p[0] > 0.5) & (p[1] < 0.7), 1 + p[0], p[0] * p[1]),
        lambda p: choice((p[0] ** 2 > 0.3) | (p[1] > 0.9), p[1], -p[1]),
        lambda p: floor(7 * p[0] * p[1]),
    ]
    rng = np.random.default_rng(0)
    for _ in range(12):
        box = rng.random((2, 1)) + rng.random() ** 3 * np.array([-0.5, 0.5])
        flow, found = models_of(functions, box, 2)
        points = [[exact(x) for x in box[:, 0] + u * np.ptp(box, axis=1)] for u in rng.random((20, 2))]
        assert assert_models_hold(flow, found, functions, box, points) == len(functions)
