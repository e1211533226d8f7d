"""Tubes of the method `linear`, against closed forms with no tolerance, and against SciPy."""

import mpmath as mp
import numpy as np
import pytest
from linear_models import Switched
from scipy.integrate import solve_ivp

import odebound as ob
from odebound.errors import UnsupportedError

TIMES = np.array([0, 0.4, 1, 1.3, 1.7, 2.2, 3])


@pytest.fixture(autouse=True)
def _digits():
    with mp.workdps(40):
        yield


def between(tube, row, column, least, greatest, excess=1e-5):
    """The true range lies between the inner and the outer bounds, and close to both."""
    sides = (tube.lower, tube._reach.reached_lower, tube._reach.reached_upper, tube.upper)
    lower, low, high, upper = (mp.mpf(float(side[row, column])) for side in sides)
    assert lower <= least <= low and high <= greatest <= upper
    assert max(low - lower, upper - high) <= excess * max(greatest - least, abs(greatest))


@pytest.mark.parametrize("rest", [0.0, 1.0, 1024.0])
def test_a_disturbed_spring_has_its_true_width(rest):
    model = ob.ODE(lambda t, x, p: [x[1], rest - x[0] + p[0]], [rest, 0], [ob.Disturbance(-0.5, 0.5)], (0, 20))
    tube = ob.bound(model)
    assert (tube.method, tube.guarantee, tube.message) == ("linear", "rigorous", "")
    for row in range(1, len(tube.t), 7):
        turns, part = mp.floor(tube.t[row] / mp.pi), mp.mpf(tube.t[row]) % mp.pi
        radius = (2 * turns + 1 - mp.cos(part)) / 2
        between(tube, row, 0, rest - radius, rest + radius)


@pytest.mark.parametrize("seed", range(12))
def test_switches_jumps_stages_and_forcing(seed):
    system = Switched.drawn(seed, states := [2, 3, 5, 14, 1][seed % 5])
    tube = ob.bound(system.model(), times=TIMES)
    least, greatest = np.moveaxis([system.extremes(time, np.eye(states)) for time in TIMES], 1, 0)
    assert tube.method == "linear" and np.all(tube.lower <= least) and np.all(greatest <= tube.upper)
    assert np.all(tube.upper - tube.lower <= 1.005 * (greatest - least))
    assert np.all(tube.reached_upper - tube.reached_lower >= 0.995 * (greatest - least))
    assert np.all(tube.reached_upper <= greatest + 1e-4 * (greatest - least))


@pytest.mark.parametrize("seed", [1, 2, 4, 7])
def test_an_expression_is_bounded_between_the_steps(seed):
    system, direction = Switched.drawn(seed), np.array([1.0, -2.0, 0.5])
    lower, upper = ob.bound(system.model()).during(0.45, 2.1, lambda t, x, p: direction @ x + 3 * t)
    times = np.union1d(np.linspace(0.45, 2.1, 34), [1, 1.7, 1 - 1e-9, 1.7 - 1e-9])
    values = np.array([system.extremes(time, direction[None], 40) for time in times])[..., 0] + 3 * times[:, None]
    assert 0 <= values.min() - lower[0] < 0.01 * np.ptp(values) and 0 <= upper[0] - values.max() < 0.01 * np.ptp(values)


@pytest.mark.parametrize("seed", [1, 2, 3, 4])
def test_origins_and_units_change_nothing(seed):
    system, units = Switched.drawn(seed), np.array([1e-7, 3.0, 1e5])
    plain = ob.bound(system.model(), times=TIMES)
    moved = ob.bound(system.model(100 * units, units, 2.0**-9), times=TIMES * 2.0**-9)
    assert np.all(abs(moved.upper / units - 100 - plain.upper) <= 1e-6 * (plain.upper - plain.lower))


@pytest.mark.parametrize("fast", [1e4, 1e8])
def test_a_stiff_system(fast):
    def rate(t, x, p):
        return [fast * (p[0] - x[0]), x[0] - x[1] / 3]

    tube = ob.bound(ob.ODE(rate, [(1, 2), 0], [ob.Disturbance(0, 1)], (0, 10)), times=[1 / fast, 0.5, 10])
    for row, t in enumerate(map(mp.mpf, tube.t)):
        carried = (mp.exp(-t / 3) - mp.exp(-fast * t)) / (fast - mp.mpf(1) / 3)
        between(tube, row, 0, mp.exp(-fast * t), 1 + mp.exp(-fast * t), 1e-4)
        between(tube, row, 1, carried, carried + 3 * (1 - mp.exp(-t / 3)), 1e-3)


def test_fast_growth_keeps_its_relative_accuracy():
    model = ob.ODE(lambda t, x, p: [x[0] + p[0], -x[1]], [(3, 4), (1, 2)], [ob.Disturbance(-1, 1)], (0, 100))
    tube = ob.bound(model, times=[100])
    between(tube, 0, 0, 2 * mp.exp(100) + 1, 5 * mp.exp(100) - 1)
    assert tube.upper[0, 1] < 1e-20


@pytest.mark.parametrize(
    ("forcing", "integral"),
    [
        (lambda t: np.cos(40 * t), lambda t: mp.sin(40 * t) / 40),
        (np.sqrt, lambda t: 2 * t**1.5 / 3),
        (lambda t: abs(t - 0.3), lambda t: ((t - 0.3) * abs(t - 0.3) + mp.mpf(0.3) ** 2) / 2),
        (lambda t: 1 / (1 + 25 * t**2), lambda t: mp.atan(5 * t) / 5),
        (lambda t: np.exp(-1e6 * (t - 0.75) ** 2), lambda t: mp.sqrt(mp.pi) / 2000 * mp.erfc(1000 * (0.75 - t))),
        (lambda t: np.interp(t, [-1, 1, 9], [0, 2, 2]), lambda t: min(t, 1) ** 2 / 2 + t + max(t - 1, 0)),
    ],
)
def test_forcing_with_an_uncertain_amplitude(forcing, integral):
    tube = ob.bound(ob.ODE(lambda t, x, p: [p[0] * forcing(t)], [0], [(1, 2)], (0, 2)), "linear", times=[0.9, 2])
    for row, t in enumerate(map(mp.mpf, tube.t)):
        between(tube, row, 0, *sorted([integral(t), 2 * integral(t)]), 1e-6)


def test_a_chain_of_integrators():
    tube = ob.bound(ob.ODE(lambda t, x, p: [*x[1:], p[0]], [0] * 20, [ob.Disturbance(-1, 1)], (0, 30)), times=[30])
    between(tube, 0, 0, -(mp.mpf(30) ** 20) / mp.factorial(20), mp.mpf(30) ** 20 / mp.factorial(20))


def test_many_switches_do_not_wrap():
    def rate(t, x, p):
        return np.where(t % 0.5 < 0.25, 1, 3) * np.array([x[1], -x[0]]) + np.array([0, 1]) * p[0]

    tube = ob.bound(ob.ODE(rate, [1, 0], [ob.Disturbance(-1, 1)], (0, 25)), times=[25])
    times = (np.arange(100_000) + 0.5) / 4000
    angles = np.cumsum(np.where(times % 0.5 < 0.25, 1, 3)) / 4000
    radius = 25 * abs(np.sin(50 - angles)).mean()
    assert tube.method == "linear" and 0.9999 < (tube.upper[0, 0] - np.cos(50)) / radius < 1.02


def test_a_late_start_and_guards_that_are_one_double_apart():
    start = 2.0**30
    events = [ob.Event(at=[start + 1, np.nextafter(start + 1, np.inf)], set=lambda t, x, p: x + 1)]
    model = ob.ODE(lambda t, x, p: -x + p[0], [0], [ob.Disturbance(0, 1)], (start, start + 3), events=events)
    least = mp.exp(-2) * (1 + mp.exp(np.spacing(start)))
    between(ob.bound(model, times=[start + 3]), 0, 0, least, least + 1 - mp.exp(-3), 1e-9)


def test_outputs_of_every_kind():
    def outputs(t, x, p):
        return {"sum": x[0] - x[1] + 2 * p[0] + p[1] + np.sin(t), "square": x[0] ** 2, "step": np.where(t < 1, x[0], 5)}

    model = ob.ODE(lambda t, x, p: [p[0], p[0]], [0, 0], [ob.Disturbance(0, 1), (0, 1)], (0, 2), outputs=outputs)
    tube = ob.bound(model, times=[2])
    between(tube, 0, 2, mp.sin(2), 3 + mp.sin(2))
    assert np.allclose([tube.lower[0, 3:], tube.upper[0, 3:]], [[0, 5], [4, 5]])
    assert np.allclose(tube.during(0.5, 2), [[0, 0, np.sin(0.5), 0, 0], [2, 2, 4, 4, 5]], atol=1e-4)


def test_terms_that_are_nearly_linear_are_enclosed():
    def rate(t, x, p):
        return [x[1], -p[1] * x[0] - x[1] - 0.002 * x[0] ** 3 + 0.001 * np.sin(t) * x[1] + p[0]]

    tube = ob.bound(ob.ODE(rate, [0.5, 0], [ob.Disturbance(-1, 1), (0.999, 1.001)], (0, 8)), "linear", times=[8])

    def worst(sign, k):
        def pushed(t, x):
            return rate(t, x, [sign * np.sign(np.sin(0.75**0.5 * (8 - t))), k])

        return solve_ivp(pushed, (0, 8), [0.5, 0], rtol=1e-10, atol=1e-12).y[0, -1]

    ends = [worst(sign, k) for sign in (-1, 1) for k in (0.999, 1.001)]
    assert tube.lower[0, 0] <= min(ends) and max(ends) <= tube.upper[0, 0] < tube.lower[0, 0] + 1.03 * np.ptp(ends)
    assert tube._reach.reached_upper[0, 0] <= max(ends)


@pytest.mark.parametrize(
    ("rate", "more", "words"),
    [
        (lambda t, x, p: x**2 + p[0], {}, "too far from linear"),
        (lambda t, x, p: -np.sqrt(x) - 1, {}, "sqrt may leave its domain"),
        (lambda t, x, p: [np.log(2 - t)], {}, "log may leave its domain"),
        (lambda t, x, p: np.where(x > 0, -1.0, 1.0), {}, "time of each jump"),
        (lambda t, x, p: 400 * x, {}, "too large"),
        (lambda t, x, p: -x, {"events": ob.Event(at=[1], set=lambda t, x, p: x**2)}, "not affine"),
    ],
)
def test_what_is_not_covered_is_refused_by_name(rate, more, words):
    with pytest.raises(UnsupportedError, match=words):
        ob.bound(ob.ODE(rate, [1], [ob.Disturbance(0, 1)], (0, 3), **more), "linear")


def test_small_systems_without_disturbances_stay_with_taylor_models():
    assert ob.bound(ob.ODE(lambda t, x, p: -x + p[0], [(1, 2)], [(0, 1)], (0, 3))).method == "taylor-model"


def test_algebraic_unknowns_are_refused():
    model = ob.ODE(lambda t, x, p: [-x[1]], [1], [], (0, 1), unknowns=[(0, 2)], equations=lambda t, x, p: [x[1] - x[0]])
    with pytest.raises(UnsupportedError, match="algebraic unknowns"):
        ob.bound(model, "linear")


def test_a_moderate_nonlinear_model_is_left_to_taylor_models():
    def rate(t, x, p):
        return [1 + x[k - 1] - 2 * x[k] - 0.01 * p[0] * x[k] ** 2 for k in range(14)]

    tube = ob.bound(ob.ODE(rate, [1.0] * 14, [(0.5, 1.5)], (0, 2)))
    assert (tube.method, tube.guarantee) == ("taylor-model", "rigorous")
    assert np.all((tube.upper - tube.lower)[-1] < 1.02 * (tube.sampled_upper - tube.sampled_lower)[-1])
