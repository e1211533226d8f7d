"""No numerical integration passes over a pulse, whatever its shape and whatever times it."""

import math

import casadi
import jax
import numpy as np
import pytest
from exact_solutions import workspace_of

import odebound as ob
from odebound.engines import ENGINES, engine_named
from odebound.simulation.simulator import Simulator

each_engine = pytest.mark.parametrize("engine", ENGINES)


def ramp(u):
    return np.clip(1e3 * u, 0, 1)


# Each has an area of one, and lies within a few units of zero.
SHAPES = {
    "ramps": lambda u: ramp(u) - ramp(u - 1),
    "triangle": lambda u: np.maximum(0, 1 - abs(u)),
    "parabola": lambda u: 0.75 * np.maximum(0, 1 - u**2),
    "gaussian": lambda u: np.exp(-(u**2)) / math.sqrt(math.pi),
    "flat gaussian": lambda u: np.exp(-(u**8)) / (2 * math.gamma(1.125)),
    "tanh": lambda u: (np.tanh(20 * u) - np.tanh(20 * (u - 1))) / 2,
    "logistic": lambda u: 1 / (1 + np.exp(-40 * u)) / (1 + np.exp(40 * (u - 1))),
    "rational": lambda u: 1 / (1 + u**2) ** 3 / (3 * math.pi / 8),
    "cusp": lambda u: np.exp(-np.sqrt(u**2 + 1e-14)) / 2,
}
TIMINGS = {
    "time": lambda t, x, p: t - 0.6137,
    "state": lambda t, x, p: x[1] - 0.6137,
    "curved state": lambda t, x, p: np.log(x[2]) - 0.6137,
    "parameter": lambda t, x, p: t - p[1],
}


def pulsed(shape, timing, width=1e-4):
    """The first state ends at p[0]."""

    def rate(t, x, p):
        return [p[0] / width * SHAPES[shape](TIMINGS[timing](t, x, p) / width), 1.0, x[2]]

    return ob.ODE(rate, [0, 0, 1], [(0.9, 1.1), (0.6137, 0.6137 + 1e-3 * width)], (0, 1))


@pytest.mark.parametrize("timing", TIMINGS)
@pytest.mark.parametrize("shape", SHAPES)
def test_simulations_and_bounds_hold_the_pulse(shape, timing):
    model = pulsed(shape, timing)
    found = Simulator(model, engine_named("native"))(model.box[0], np.array([1.0]), 1e-10)
    assert found.states[0, 0, 0] == pytest.approx(0.9, rel=1e-5)
    tube = ob.bound(model, "harrison", times=[1])
    assert tube.status == "complete"
    assert 0.8 < tube.lower[0, 0] <= 0.9 + 1e-9 and 1.1 - 1e-9 <= tube.upper[0, 0] < 1.2


@pytest.mark.parametrize("engine", ["casadi", "diffrax"])
@pytest.mark.parametrize(("shape", "timing"), [("ramps", "state"), ("gaussian", "parameter")])
def test_every_engine_holds_the_pulse(engine, shape, timing):
    tube = ob.bound(pulsed(shape, timing), "harrison", times=[1], engine=engine)
    assert 0.89 < tube.lower[0, 0] <= 0.9 < 1.1 <= tube.upper[0, 0] < 1.11


@pytest.mark.parametrize("method", ["scott-barton", "song-khan"])
@pytest.mark.parametrize("timing", ["state", "parameter"])
def test_relaxations_hold_the_pulse(method, timing):
    found = ob.relax(pulsed("triangle", timing), method)({"p[0]": 1.05})
    assert 1.04 < found.convex[0] <= 1.05 <= found.concave[0] < 1.06


def test_exports_hold_the_pulse():
    model = pulsed("triangle", "state")
    lower, upper = (end[:, 0] for end in model.box)
    with jax.enable_x64(True):
        in_jax = ob.to_jax(model)(lower, upper)
    for found in (in_jax, ob.to_casadi(model)(box_lower=casadi.DM(lower), box_upper=casadi.DM(upper))):
        assert 0.89 < float(found["lower"][0]) <= 0.9 < 1.1 <= float(found["upper"][0]) < 1.11


@pytest.mark.parametrize(("engine", "count"), [("native", 1000), ("casadi", 20), ("diffrax", 1000)])
def test_a_train_of_pulses(engine, count):
    model = ob.ODE(lambda t, x, p: p[0] * np.maximum(0, np.sin(2 * np.pi * t) - 0.99), [0], [(1, 2)], (0, count))
    area = count * (math.sqrt(1 - 0.99**2) - 0.99 * math.acos(0.99)) / math.pi
    tube = ob.bound(model, "harrison", times=[count], engine=engine)
    assert 0.999 * area < tube.lower[0, 0] <= area < 2 * area <= tube.upper[0, 0] < 2.002 * area


def test_a_pulse_at_the_crest_of_an_oscillating_state():
    def rate(t, x, p):
        return [p[0] * np.maximum(0, x[1] - 0.99999), x[2], -x[1]]

    area = 2 * (math.sqrt(1 - 0.99999**2) - 0.99999 * math.acos(0.99999))
    found = Simulator(ob.ODE(rate, [0, 0, 1], [(1, 2)], (0, 10)), engine_named("native"))
    assert found(np.ones((1, 1)), np.array([10.0]), 1e-11).states[0, 0, 0] == pytest.approx(2 * area, rel=1e-3)


@pytest.mark.parametrize(("method", "engine"), [("harrison", name) for name in ENGINES] + [("song-khan", "native")])
def test_a_pulse_that_is_shorter_than_the_doubles_of_a_late_span(method, engine):
    def rate(t, x, p):
        return [x[1] * 1e4 * SHAPES["triangle"](1e4 * (t - 1.7e12 - 350.3)), 0.0]

    model = ob.ODE(rate, [0, (1, 2)], [], (1.7e12, 1.7e12 + 1e3))
    found = (
        ob.bound(model, method, times=[model.span[1]], engine=engine)
        if method == "harrison"
        else ob.relax(model, method)()
    )
    assert 0.999 < found.lower.ravel()[0] <= 1 < 2 <= found.upper.ravel()[0] < 2.001


def test_the_bounds_of_one_trajectory_stay_narrow_over_many_turns():
    tube = ob.bound(ob.ODE(lambda t, x, p: [x[1], -x[0]], [0, 1], [], (0, 100)), "harrison")
    assert np.all((tube.lower[:, 0] <= np.sin(tube.t)) & (np.sin(tube.t) <= tube.upper[:, 0]))
    assert np.max(tube.upper - tube.lower) < 1e-5


@pytest.mark.parametrize("speed", [100, 1e7])
def test_no_optimum_rests_on_a_deviation_that_was_lost(speed):
    model = ob.ODE(lambda t, x, p: speed * (4 * t - 2) * (x - 1), lambda p: [p[0]], [(1.1, 1.2)], (0, 1))
    found = ob.minimize(ob.Problem(model, lambda x, p: x[0]), max_nodes=1)
    assert found.bound <= 1.1 <= found.fun


def test_a_pulse_in_a_stiff_model():
    def rate(t, x, p):
        return [p[0] * 1e3 * SHAPES["triangle"](1e3 * (x[1] - 0.6)), 1e7 * (t - x[1])]

    tube = ob.bound(ob.ODE(rate, [0, 0], [(1, 2)], (0, 1)), "harrison", times=[1])
    assert 0.999 < tube.lower[0, 0] <= 1 < 2 <= tube.upper[0, 0] < 2.001


def test_a_pulse_that_high_powers_make():
    model = ob.ODE(lambda t, x, p: p[0] * (4 * t * (1 - t)) ** 100_000, [0], [(1, 2)], (0, 0.9))
    area = math.sqrt(math.pi) / 2 * math.exp(math.lgamma(100_001) - math.lgamma(100_001.5))
    tube = ob.bound(model, "harrison", times=[0.9])
    assert 0.999 * area < tube.lower[0, 0] <= area < 2 * area <= tube.upper[0, 0]


def test_a_disturbance_follows_a_brief_change_of_sign():
    model = ob.ODE(lambda t, x, p: p[0] * ((t - 0.57) ** 2 - 1e-4), [0], [ob.Disturbance(-1, 1)], (0, 1))
    greatest = (0.43**3 + 0.57**3) / 3 - 1e-4 + 8 / 3 * 1e-6
    assert greatest <= ob.bound(model, "harrison", times=[1]).upper[0, 0] < greatest + 1e-8


def test_a_state_that_rests_on_a_kink_costs_nothing():
    def rate(t, x, p):
        return [-p[0] * x[0], -x[1] * 0.1 * p[0] / 0.1, abs(x[0] - x[1]) + np.maximum(x[2], 0)]

    simulator = Simulator(ob.ODE(rate, [1, 1, 0], [(1, 2)], (0, 20)), engine_named("native"))
    assert not simulator.stiff
    assert not simulator(np.array([[1.3]]), np.array([20.0]), 1e-10, hurried=True).exhausted.any()


@each_engine
@pytest.mark.parametrize("power", [0.5, 2 / 3, 0.9])
def test_bounds_hold_every_one_of_many_solutions(engine, power):
    tube = ob.bound(ob.ODE(lambda t, x, p: p[0] * x**power, [0], [(0.9, 1.1)], (0, 3)), "harrison", engine=engine)
    greatest = ((1 - power) * 1.1 * tube.t) ** (1 / (1 - power))
    assert tube.status == "complete" or engine == "casadi"  # whose Jacobian is infinite at the start
    assert np.all((tube.lower[:, 0] <= 0) & (greatest <= tube.upper[:, 0]))
    assert power > 0.7 or tube.upper[-1, 0] <= 1.02 * greatest[-1]


@pytest.mark.parametrize(
    ("rate", "start", "greatest"),
    [
        (lambda t, x, p: [x[1], np.sqrt(x[0])], [0, 0], 3**4 / 144),
        (lambda t, x, p: [(t - 2) * np.sqrt(x[0])], [0.25], 1 / 16),  # it empties, and may fill again
        (lambda t, x, p: [np.sqrt(abs(x[0] - 1))], [1], 1 + 9 / 4),
    ],
)
def test_solutions_branch_in_other_ways(rate, start, greatest):
    tube = ob.bound(ob.ODE(rate, start, [(0, 1)], (0, 3)), "harrison")
    assert tube.status == "complete"
    assert tube.upper[-1, 0] >= greatest


def test_a_solution_may_rest_where_others_pass():
    tube = ob.bound(ob.ODE(lambda t, x, p: p[0] * np.sqrt(abs(x - 1)), [0.75], [(1, 1.001)], (0, 3)), "harrison")
    assert tube.status == "complete"
    assert 0.99 < tube.lower[-1, 0] <= 1 < 2 <= tube.upper[-1, 0] < 2.02


def test_relaxations_hold_every_one_of_many_solutions():
    model = ob.ODE(lambda t, x, p: p[0] * np.sqrt(x), [0], [(0.9, 1.1)], (0, 2))
    assert ob.relax(model)([1.0]).concave[0] >= 1
    assert ob.lower_bound(ob.Problem(model, lambda x, p: -x[0]), "sampling").bound <= -1.21


@each_engine
@pytest.mark.parametrize("speed", [60, 100, 1e3, 1e7])
@pytest.mark.parametrize("rest", [0, 1])
def test_a_deviation_that_decays_below_rounding_and_regrows(engine, speed, rest):
    model = ob.ODE(lambda t, x, p: speed * p[0] * (t - 1) * (x - rest), [rest + 1], [(1, 1.001)], (0, 2))
    tube = ob.bound(model, "harrison", engine=engine)
    exact = rest + np.exp(speed * (tube.t**2 / 2 - tube.t))
    assert np.all((tube.lower[:, 0] <= exact) & (exact <= tube.upper[:, 0]))


@pytest.mark.parametrize("ranges", [None, [(0, np.inf)] * 2])
def test_a_known_sign_does_not_hide_a_deviation_that_regrows(ranges):
    def rate(t, x, p):
        return 1e3 * p[0] * (np.maximum(t - 1, 0) * x[::-1] + np.minimum(t - 1, 0) * x)

    tube = ob.bound(ob.ODE(rate, [1, 1], [(1, 1.001)], (0, 2), ranges=ranges), "harrison")
    assert np.all(np.exp(1e3 * (tube.t**2 / 2 - tube.t)) <= tube.upper[:, 0])


@pytest.mark.parametrize("tolerance", [1e-10, 1e-5])
@pytest.mark.parametrize(
    ("clock", "speed"),
    [
        (lambda t: np.log(t + 1), lambda t: 1 / (t + 1)),
        (lambda t: np.sqrt(t + 1), lambda t: 0.5 / np.sqrt(t + 1)),
        (lambda t: np.exp(-t / 300), lambda t: np.exp(-t / 300) / 300),
        (lambda t: t / (t + 100), lambda t: 100 / (t + 100) ** 2),
        (lambda t: np.arctan(t / 200), lambda t: 200 / (t**2 + 200**2)),
    ],
)
def test_no_pulse_is_missed_whose_switching_function_is_no_polynomial(clock, speed, tolerance):
    def rate(t, x, p):
        return np.maximum(0, 1 - ((clock(t) - clock(p[0])) / (speed(p[0]) * p[1])) ** 2) / p[1]

    model, rng = ob.ODE(rate, [0.0], [(5, 990), (1e-3, 1)], (0, 1000)), np.random.default_rng(0)
    points = np.array([rng.uniform(5, 990, 4000), 10 ** rng.uniform(-3, 0, 4000)])
    areas = workspace_of(model).simulator(points, np.array([1000.0]), tolerance).states[0, 0]
    assert areas == pytest.approx(np.full(4000, 4 / 3), rel=0.02)


@pytest.mark.parametrize(
    "fall",
    [
        lambda s: 2 * (1 - s * np.exp(1 - s)),
        lambda s: 1 - s * (2 - s),
        lambda s: 2 - 2**0.5 * (np.sin(s + np.pi / 4 - 1) + np.cos(s + np.pi / 4 - 1)),
    ],
)
def test_a_pulse_is_not_taken_for_noise_where_the_slopes_of_terms_cancel(fall):
    """Each function is (s - 1)^2 near s = 1."""
    model = ob.ODE(lambda t, x, p: [p[0] * np.maximum(0, 1 - fall(x[1]) / 1e-10) / 1e-5, 1], [0, 0], [(1, 2)], (0, 2.7))
    tube = ob.bound(model, "harrison")
    assert tube.status == "stopped" or (tube.lower[-1, 0] < 1.334 and tube.upper[-1, 0] > 2.666)


@pytest.mark.parametrize("timed_by_state", [False, True])
def test_a_pulse_at_the_crest_of_a_wave_is_not_taken_for_noise(timed_by_state):
    def rate(t, x, p):
        height = np.cos(((x[1] if timed_by_state else t) - 371.3) / 200) - np.cos(0.1 / 200)
        return [p[0] * np.maximum(0, height) / (1 - np.cos(0.1 / 200)) / 0.1, 1.0]

    tube = ob.bound(ob.ODE(rate, [0, 0], [(1, 2)], (0, 1000)), "harrison", tolerance=1e-7)
    assert tube.lower[-1, 0] <= 4 / 3 + 1e-6 and tube.upper[-1, 0] >= 8 / 3 - 1e-6
