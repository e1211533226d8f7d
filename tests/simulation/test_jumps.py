"""Trajectories and sensitivities through jumps, against closed forms and SciPy."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import odebound as ob
from odebound.engines import engine_named
from odebound.graph.scalar import floor, select
from odebound.graph.steps import Staircase, interpolated
from odebound.models.events import Event
from odebound.simulation.sensitivities import Sensitivities
from odebound.simulation.simulator import Simulator
from odebound.solvers.ends import spread_points


def where(relation, a, b):
    return select(relation.condition, a, b)


def sign(x):
    return where(x > 0, 1.0, where(x < 0, -1.0, 0.0))


def simulated(model, times, tolerance=1e-10):
    simulator = Simulator(model, engine_named("native"))
    points = spread_points(*simulator.box, 9)
    return simulator, points, simulator(points, np.array(times, float), tolerance)


def ball(end, when=lambda t, x, p: (x[0] <= 0) & (x[1] < 0), restitution=0.75):
    bounce = Event(when=when, set=lambda t, x, p: {1: -restitution * x[1]})
    return ob.ODE(lambda t, x, p: [x[1], -9.81], [(10, 10.2), 0], t_span=(0, end), events=[bounce])


def friction():
    return ob.ODE(lambda t, x, p: [x[1], 0.2 - p[0] * sign(x[1])], [0, (0.9, 1.1)], [(1.1, 1.3)], (0, 2))


def stick_slip():
    return ob.ODE(
        lambda t, x, p: [x[1], -x[0] - p[0] * sign(x[1] - 0.3) + 0.4 * np.sin(t / 2)], [0, 0], [(1, 1.2)], (0, 15)
    )


def doses(times=(0, 1, 2.5, 4), start=0.0):
    dose = Event(at=[start + x for x in times], set=lambda t, x, p: {0: x[0] + p[1]})
    return ob.ODE(lambda t, x, p: [-p[0] * x[0]], [0], [(0.5, 1), (1, 2)], (start, start + times[-1]), events=[dose])


def timed_doses():
    events = [Event(at=name, set=lambda t, x, p: {0: x[0] + t + 1}) for name in ("first", "second")]
    rate = lambda t, x, p: [-x[0], x[0] ** 2 + where(t < p["first"], 1.0, 0.0)]  # noqa: E731
    return ob.ODE(rate, [1, 0], {"first": (0, 2), "second": (0, 2)}, (0, 3), events=events)


def thermostat():
    events = [
        Event(when=lambda t, x, p: (x[0] >= 75) & (x[1] == 1), set={1: 0}),
        Event(when=lambda t, x, p: (x[0] <= 65) & (x[1] == 0), set={1: 1}),
    ]
    return ob.ODE(
        lambda t, x, p: [30 + 10 * x[1] - p[0] * x[0], 0], [(68, 69), 1], [(0.49, 0.5)], (0, 9), events=events
    )


@pytest.mark.parametrize("start", [0.0, 2.0**30])
def test_doses_count_from_their_own_time_on(start):
    times = np.array([0, 0.5, 1, 3, 4])
    _, (k, dose), found = simulated(doses(start=start), start + times)
    ages = times[:, None, None] - np.array([0, 1, 2.5, 4])[:, None]
    assert found.states[:, 0] == pytest.approx(dose * ((ages >= 0) * np.exp(-k * ages)).sum(axis=1), rel=1e-8)


def test_a_thousand_doses_are_not_stiff():
    simulator, (k, dose), found = simulated(doses(range(0, 5000, 5)), [4995])
    assert not simulator.stiff
    assert found.states[0, 0] == pytest.approx(dose / (1 - np.exp(-5 * k)), rel=1e-8)


def test_a_long_table_is_integrated_exactly():
    knots, values = np.linspace(0, 10, 10_001), np.random.default_rng(0).normal(size=10_001)
    rate = lambda t, x, p: [p[0] * interpolated(t, knots, values), Staircase.of(knots[1:], values)(t)]  # noqa: E731
    _, (k,), found = simulated(ob.ODE(rate, [0, 0], [(1, 2)], (0, 10)), [10])
    assert found.states[0, 0] == pytest.approx(k * np.trapezoid(values, knots), abs=1e-10)
    assert found.states[0, 1] == pytest.approx(values[:-1].sum() / 1000, abs=1e-10)


def test_the_pilot_run_sees_a_dose_that_is_gone_at_once():
    events = [Event(at=0.51, set={0: 1e4}), Event(when=lambda t, x, p: x[0] > 1e5, set={1: 1})]
    simulator, *_ = simulated(ob.ODE(lambda t, x, p: [-900 * x[0], 0], [0, 0], t_span=(0, 1), events=events), [1])
    assert simulator.peaks == pytest.approx([1e4, 1])


@pytest.mark.parametrize("when", [lambda t, x, p: (x[0] <= 0) & (x[1] < 0), lambda t, x, p: x[0] <= 0])
@pytest.mark.parametrize("tolerance", [1e-6, 1e-11])
def test_a_ball_bounces_until_its_bounces_pile_up(when, tolerance):
    _, (height,), found = simulated(ball(12, when), [4, 12], tolerance)
    fall = np.sqrt(2 * height / 9.81)
    flown, speed = 4 - 2.5 * fall, 0.75**2 * 9.81 * fall
    assert found.states[0] == pytest.approx(
        np.array([speed * flown - 4.905 * flown**2, speed - 9.81 * flown]), 10 * tolerance
    )
    assert found.piled_up.all() and np.isnan(found.states[1]).all()
    assert np.all(found.reached < 7 * fall + 1e-4) and np.all(found.reached > 7 * fall - 0.05)


@pytest.mark.parametrize("restitution", [0.001, 0.1, 0.99])
def test_a_ball_never_falls_through_the_floor(restitution):
    found = simulated(ball(400, restitution=restitution), [400])[2]
    assert found.piled_up.all() and np.all(abs(found.last[0]) < 1e-6)


def test_a_block_sticks():
    _, (grip, speed), found = simulated(friction(), [2])
    assert found.states[0, 0] == pytest.approx(speed**2 / (2 * (grip - 0.2)), rel=1e-9)
    assert np.all(abs(found.states[0, 1]) < 1e-10)


def test_stick_and_slip_are_the_limit_of_steep_friction():
    _, points, found = simulated(stick_slip(), times := np.linspace(0, 15, 31))

    def steep(t, x):
        return [x[1], -x[0] - points[0, 1] * np.clip(1e7 * (x[1] - 0.3), -1, 1) + 0.4 * np.sin(t / 2)]

    truth = solve_ivp(steep, (0, 15), [0, 0], "Radau", times, rtol=1e-8, atol=1e-10).y.T
    assert found.states[..., 1] == pytest.approx(truth, abs=1e-5)
    assert 3 < np.sum(abs(truth[:, 1] - 0.3) < 1e-6) < 28


def test_two_stacked_blocks_stick_together_and_to_the_ground():
    def rate(t, x, p):
        between = sign(x[0] - x[1])
        return [-between + 0.1 * t, between - p[0] * sign(x[1])]

    _, (grip,), found = simulated(ob.ODE(rate, [1, 0.5], [(0.6, 0.7)], (0, 9)), [4, 9])
    assert np.all(abs(found.states[0]) < 1e-8)
    assert found.states[1] == pytest.approx(np.tile(0.025 * (9 - 10 * grip) ** 2, (2, 1)), rel=1e-7)


def test_two_switches_on_one_surface_slide_together():
    model = ob.ODE(lambda t, x, p: [0.3 - sign(x[0]) - 0.5 * sign(2 * x[0])], [(1, 2)], t_span=(0, 5))
    assert np.all(abs(simulated(model, [5])[2].states) < 1e-10)


def test_a_stiff_model_takes_doses():
    dose = Event(every=250, set=lambda t, x, p: {0: x[0] + 1})
    model = ob.ODE(lambda t, x, p: [-p[0] * x[0], 1e7 * (x[0] - x[1])], [0, 0], [(0.01, 0.02)], (0, 500), events=[dose])
    simulator, (k,), found = simulated(model, [250, 500])
    assert simulator.stiff
    assert found.states[:, 0] == pytest.approx((1 + np.exp(-250 * k)) * np.exp(-np.outer([0, 250], k)), rel=1e-6)


def test_a_brief_excursion_is_not_stepped_over():
    model = ob.ODE(lambda t, x, p: [1, where((x[0] - p[0]) ** 2 < 1e-10, 1.0, 0.0)], [0, 0], [(3, 7)], (0, 10))
    assert simulated(model, [10])[2].states[0, 1] == pytest.approx(2e-5, rel=1e-4)


def test_a_tank_runs_dry_and_a_counter_counts():
    rate = lambda t, x, p: [where(x[0] > 0, -p[0] - np.sqrt(x[0]), 0.0), 1, floor(x[1])]  # noqa: E731
    found = simulated(ob.ODE(rate, [1, 0, 0], [(0.1, 1)], (0, 10.5)), [10.5])[2]
    assert pytest.approx(np.tile([0, 10.5, 50], (9, 1)), abs=1e-8) == found.states[0].T


def test_a_table_of_a_state_is_crossed_knot_by_knot():
    knots = np.linspace(0, 5, 2001)
    model = ob.ODE(lambda t, x, p: [p[0], interpolated(x[0], knots, np.sin(knots))], [0, 0], [(1, 2)], (0, 5))
    _, (speed,), found = simulated(model, [5])
    truth = np.trapezoid(np.sin(knots), knots) / speed + np.sin(5) * (5 - 5 / speed)
    assert found.states[0, 1] == pytest.approx(truth, abs=1e-8)


def test_events_of_one_instant_fire_in_order_and_then_in_rounds():
    def digit(k):
        return lambda t, x, p: {0: 10 * x[0] + k}

    events = [
        Event(when=lambda t, x, p: x[0] > 1, set=digit(5)),
        Event(at=1.0, set=digit(2)),
        Event(at="moment", set=digit(3)),
        Event(at=1.0, set=digit(4)),
    ]
    simulator, *_ = simulated(ob.ODE(lambda t, x, p: [0], [0], {"moment": (0, 2)}, (0, 2), events=events), [2])
    assert simulator(np.array([[0.0, 1.0, 2.0]]), np.array([2.0]), 1e-9).states[0, 0].tolist() == [3524, 2345, 2453]


def test_a_terminal_event_freezes_the_states_and_a_period_may_be_a_range():
    events = [
        Event(every="period", set=lambda t, x, p: {1: x[1] + 1}),
        Event(when=lambda t, x, p: x[0] >= 2, terminal=True),
    ]
    _, (period,), found = simulated(
        ob.ODE(lambda t, x, p: [1, 0], [0, 0], {"period": (0.21, 0.9)}, (0, 3), events=events), [3]
    )
    assert found.states[0] == pytest.approx(np.array([2 + 0 * period, np.ceil(2 / period)]))


def test_a_relay_without_hysteresis_ends():
    events = [Event(when=lambda t, x, p: x[0] > 1, set={1: -1}), Event(when=lambda t, x, p: x[0] < 1, set={1: 1})]
    found = simulated(ob.ODE(lambda t, x, p: [x[1], 0], [0, 1], t_span=(0, 2), events=events), [2])[2]
    assert found.piled_up.all() and found.reached == pytest.approx(1)


def test_the_two_sides_of_a_jump_are_no_error():
    timer = Event(when=lambda t, x, p: x[0] >= 1, set={0: 0})
    assert not simulated(ob.ODE(lambda t, x, p: [1], [0], t_span=(0, 8), events=[timer]), [8])[0].fragile
    simulator, points, found = simulated(thermostat(), times := np.linspace(0, 9, 10))
    assert np.array_equal(simulator.perturbed(points, times, 1e-10)[:, 1], found.states[:, 1])
    assert set(found.states[:, 1].ravel()) == {0, 1}


def derivatives(model, points, monkeypatch):
    """At the end, from the sensitivity equations alone and by differences."""
    simulator, at = Simulator(model, engine_named("native")), np.array(model.span[1:])
    sensitivities = Sensitivities(simulator, range(len(points)), model.states)
    expected = sensitivities._by_differences(points, at)[1]
    with monkeypatch.context() as patch:
        patch.delattr(Sensitivities, "_by_differences")
        return sensitivities(points, at)[1], expected


@pytest.mark.parametrize("build", [doses, thermostat, friction, stick_slip, lambda: ball(6)])
def test_sensitivities_match_differences(build, monkeypatch):
    lower, upper = (model := build()).box
    found, expected = derivatives(model, lower + (upper - lower) * np.array([0.1, 0.5, 0.83]), monkeypatch)
    assert found == pytest.approx(expected, rel=1e-4, abs=1e-4)


def test_sensitivities_to_the_times_of_doses(monkeypatch):
    found, expected = derivatives(timed_doses(), np.array([[0.0, 0.5, 1.7, 1.0], [1.0, 1.5, 0.2, 1.0]]), monkeypatch)
    assert found[..., :3] == pytest.approx(expected[..., :3], rel=1e-4, abs=1e-4)
    # Where the two times meet, the cost has a kink, but not along their sum.
    assert found[..., 3].sum(axis=2) == pytest.approx(expected[..., 3].sum(axis=2), rel=1e-4)
