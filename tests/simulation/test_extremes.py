"""Samples that search, against closed forms and SciPy."""

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp

import odebound as ob
from odebound.engines.native.engine import Native
from odebound.simulation.extremes import extremes
from odebound.simulation.simulator import Simulator

PUSH = {"w": ob.Disturbance(-1, 1)}


def searched(model):
    times = np.linspace(*model.span, 101)
    return times, extremes(Simulator(model, Native()), times)


def spring_extent(time, damping=0.2):
    frequency = np.sqrt(1 - damping**2 / 4)
    return quad(lambda s: abs(np.exp(-damping * s / 2) * np.sin(frequency * s)) / frequency, 0, time, limit=500)[0]


@pytest.mark.parametrize(("origin", "unit", "pace"), [(0, 1, 1), (1000, 1, 1), (0, 1e-9, 1), (0, 1, 1e6)])
def test_the_worst_signal_is_found_at_every_time_in_any_units(origin, unit, pace):
    def rate(t, x, p):
        return [pace * x[1], pace * (unit * p["w"] - (x[0] - origin) - 0.2 * x[1])]

    times, found = searched(ob.ODE(rate, [origin, 0], PUSH, (0, 20 / pace)))
    true = np.array([spring_extent(time * pace) for time in times[1:]])
    for end in (origin - found.lower[1:, 0], found.upper[1:, 0] - origin):
        assert np.all((0.99 * true < end / unit) & (end / unit < 1.0001 * true))


def test_more_periods_get_more_stages():
    _, found = searched(ob.ODE(lambda t, x, p: [x[1], p["w"] - x[0]], [0, 0], PUSH, (0, 24 * np.pi)))
    assert 0.98 * 48 < found.upper[-1, 0] <= 48


def test_a_disturbance_may_be_worst_inside_its_range():
    _, found = searched(ob.ODE(lambda t, x, p: [(p["w"] - 0.6 * np.sin(t)) ** 2], [0], PUSH, (0, 6)))
    assert 0 <= found.lower[-1, 0] < 0.01
    assert found.upper[-1, 0] == pytest.approx(quad(lambda t: (1 + 0.6 * abs(np.sin(t))) ** 2, 0, 6)[0], rel=0.005)


def test_a_strongly_nonlinear_model_is_iterated():
    """Pushing along the velocity is a feasible signal, which changes the pendulum's period on the way."""
    model = ob.ODE(
        lambda t, x, p: [x[1], 0.12 * p["w"] - np.sin(x[0])],
        [0.5, 0],
        PUSH,
        (0, 20),
        outputs=lambda t, x, p: {"energy": x[1] ** 2 / 2 - np.cos(x[0])},
    )
    angle, speed = solve_ivp(
        lambda t, x: [x[1], 0.12 * np.tanh(1e3 * x[1]) - np.sin(x[0])], (0, 20), [0.5, -1e-3], rtol=1e-8
    ).y[:, -1]
    assert searched(model)[1].upper[-1, 2] > speed**2 / 2 - np.cos(angle) - 0.02


def test_a_stiff_model_gets_its_worst_signal():
    model = ob.ODE(lambda t, x, p: [x[1], p["w"] - x[2] - 0.2 * x[1], 1e6 * (x[0] - x[2])], [0, 0, 0], PUSH, (0, 20))
    assert searched(model)[1].upper[-1, 0] == pytest.approx(spring_extent(20), rel=0.02)


def test_the_worst_signal_follows_an_event():
    flip = ob.Event(at=[1], set=lambda t, x, p: {0: -x[0]})
    assert searched(ob.ODE(lambda t, x, p: [p["w"]], [0], PUSH, (0, 4), events=[flip]))[1].upper[-1, 0] > 3.999


def test_a_narrow_peak_among_wide_ranges_is_found():
    model = ob.ODE(lambda t, x, p: [-p[0] * x[0], p[0] * x[0] - p[1] * x[1]], [1, 0], [(1e-4, 1e3), (0.5, 1)], (0, 30))
    rates = np.geomspace(1e-3, 0.4, 10_000)
    true = np.max(rates / (0.5 - rates) * (np.exp(-30 * rates) - np.exp(-15)))
    assert searched(model)[1].upper[-1, 1] == pytest.approx(true, rel=2e-3)


def test_a_control_of_many_stages_is_best_inside_its_range():
    model = ob.ODE(lambda t, x, p: [p[0], x[0] ** 2 + p[0] ** 2], [1, 0], [ob.Control(-2, 2, stages=20)], (0, 1))
    assert searched(model)[1].lower[-1, 1] == pytest.approx(np.tanh(1), rel=0.01)


@pytest.mark.parametrize("p", [{"w": 1.0}, {"w": (1, 1)}, {"w": ob.Disturbance(1, 1)}])
def test_nothing_is_searched_where_nothing_varies(p):
    _, found = searched(ob.ODE(lambda t, x, p: [p["w"]], [0], p, (0, 2)))
    assert found.lower[-1, 0] == found.upper[-1, 0] == pytest.approx(2)
