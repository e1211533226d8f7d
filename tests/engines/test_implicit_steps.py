"""Stiff boxes stay in the native lanes, and meet closed forms and SciPy's solutions there."""

import numpy as np
import pytest
from exact_solutions import workspace_of
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import odebound as ob
from odebound.engines.interface import Accuracy, Mesh
from odebound.engines.native import engine
from odebound.engines.native.factorisation import Pattern
from odebound.engines.native.jacobian import Jacobian
from odebound.graph.kernel import System, as_nodes
from odebound.graph.node import variable, variables
from odebound.methods.bounder import Request
from odebound.methods.inequalities.harrison import StateBounds
from odebound.simulation.sensitivities import Sensitivities

FAST = 1e7


@pytest.fixture(autouse=True)
def without_cvodes(monkeypatch):
    monkeypatch.setattr(engine.RungeKutta, "_cvodes", property(lambda _: pytest.fail("a box went to CVODES")))


def solved(rate, start, p, times, tolerance=1e-10, floor=1e-6):
    t, x, given = variable("t"), variables("x", len(start)), variable("p")
    system = System(t, variable("clock"), x, (given,), as_nodes(start), as_nodes(rate(t, x, given)), (*range(len(x)),))
    mesh, accuracy = Mesh.of(np.zeros(1), np.array(times, float)), Accuracy(tolerance, np.full(len(x), floor))
    return engine.Native().integrator(system)(np.array([p], float), mesh, accuracy)


def simulated(model, points, times):
    found = workspace_of(model).simulator(np.array([points], float), np.array(times, float), 1e-10)
    assert found.implicit.all()
    return found.states


def robertson(t, x, p):
    return [-0.04 * x[0] + 1e4 * x[1] * x[2], 0.04 * x[0] - 1e4 * x[1] * x[2] - p * x[1] ** 2, p * x[1] ** 2]


@pytest.mark.parametrize("by_differences", [False, True])
def test_robertson_over_nine_decades_of_time(by_differences, monkeypatch):
    if by_differences:
        monkeypatch.setattr(Jacobian, "_from_graph", Jacobian._by_differences)
    times = np.logspace(-4, 5, 10)
    found = solved(robertson, [1, 0, 0], [3e7], times, 1e-8, 1e-9)
    truth = solve_ivp(robertson, (0, 1e5), [1, 0, 0], "LSODA", times, args=(3e7,), rtol=1e-12, atol=1e-22).y.T
    np.testing.assert_allclose(found.states[1:, :, 0], truth, rtol=1e-7, atol=1e-16)


@pytest.mark.parametrize("tolerance", [1e-5, 1e-8, 1e-11])
def test_the_error_follows_the_tolerance_at_any_stiffness(tolerance):
    """Prothero and Robinson's equation, on which many schemes lose their order."""
    times, speeds = np.linspace(0, 20, 9), np.logspace(0, 12, 13)
    found = solved(lambda t, x, p: [np.cos(t) - p * (x[0] - np.sin(t))], [0], speeds, times, tolerance, 1.0)
    assert abs(found.states[:, 0] - np.sin(times)[:, None]).max() < 3 * tolerance
    assert not found.implicit[0] and found.implicit[4:].all()


def test_a_result_does_not_depend_on_its_neighbours():
    def rate(t, x, p):
        return [np.where(t < 1, p, 0.01 * p) * (np.cos(3 * t) - x[0]), x[0] - x[1]]

    p = np.logspace(0, 8, 19)
    np.testing.assert_array_equal(
        solved(rate, [0, 0], p[::-3], [2]).states, solved(rate, [0, 0], p, [2]).states[..., ::-3]
    )


def test_three_hundred_states_with_a_full_row_and_column():
    size = 300
    matrix = 1e5 * (np.eye(size, k=1) + np.eye(size, k=-1) - 2 * np.eye(size))
    matrix[0, 1:], matrix[1:, 0], matrix[0, 0] = 0.01, 0.5, -1.0
    assert len(Pattern.of(matrix != 0).columns) == np.count_nonzero(matrix)  # nothing fills in

    def rate(t, x, p):
        return [sum(row[j] * x[j] for j in np.flatnonzero(row)) for row in matrix]

    found = solved(rate, [1] * size, [0], [1], 1e-8, 1e-3)
    np.testing.assert_allclose(found.last[:, 0], expm(matrix).sum(axis=1), rtol=1e-7)


def test_factors_that_fill_in():
    rng, size = np.random.default_rng(0), 25
    flows = (rng.random((size, size)) < 0.15) * 10 ** rng.uniform(-1, 6, (size, size))
    matrix = flows - np.diag(flows.sum(axis=0))
    found = solved(lambda t, x, p: matrix @ np.array(x), [1] * size, [0], [1])
    assert found.implicit[0]
    np.testing.assert_allclose(found.last[:, 0], expm(matrix).sum(axis=1), rtol=1e-7, atol=1e-12)


def test_a_wall_ends_one_box():
    found = solved(lambda t, x, p: [FAST * (np.sqrt(x[1]) - x[0]), -p], [1, 1], [0.25, 1], [2])
    assert found.reached == pytest.approx([2, 1], abs=1e-6) and not found.exhausted.any()
    assert found.last[0, 0] == pytest.approx(np.sqrt(0.5), rel=1e-6)


@pytest.mark.parametrize("speed", [1e6, 1e10, 1e13])
def test_a_stiff_jacobian_before_a_kink_does_not_hold_a_state_still(speed):
    """A stop holds x at zero until t = 1. The second state keeps the steps implicit."""
    model = ob.ODE(
        lambda t, x, p: [t - p[0] + speed * np.maximum(-x[0], 0), FAST * (t - x[1])], [0, 0], [(0.9, 1.1)], (0, 3)
    )
    p = np.linspace(0.9, 1.1, 8)
    np.testing.assert_allclose(simulated(model, p, [3])[0, 0], (3 - p) ** 2 / 2, rtol=1e-9)


@pytest.mark.parametrize("start", [1e-30, 1e-100, 1e-300])
def test_nor_does_that_of_a_root_near_zero(start):
    def rate(t, x, p):
        return [1 - np.sqrt(abs(x[0])), FAST * (t - x[1])]

    truth = solve_ivp(lambda t, x: 1 - np.sqrt(abs(x)), (0, 1), [0], "DOP853", rtol=1e-13, atol=1e-15).y[0, -1]
    found = solved(rate, [start, 0], [0], [1], floor=1.0)
    assert found.implicit[0] and found.last[0, 0] == pytest.approx(truth, abs=1e-8)


def test_a_step_that_is_unstable_is_shortened_even_if_it_seems_to_cross_a_kink():
    model = ob.ODE(lambda t, x, p: [p[0] * abs(x[1] - 0.5), FAST * (t - x[1])], [0, 0], [(1, 2)], (0, 1))
    found = workspace_of(model).simulator._solve(
        np.ones((1, 1)), np.ones(1), Accuracy(1e-10, np.ones(2), persistent=False)
    )
    assert found.implicit[0] and found.last[0, 0] == pytest.approx(0.25)


def test_a_stiff_ball_bounces():
    floor = ob.Event(when=lambda t, x, p: (x[0] <= 0) & (x[1] < 0), set=lambda t, x, p: {"v": -0.5 * x[1]})
    g = np.linspace(1.9, 2.1, 5)
    flight = 1.8 - np.sqrt(2 / g)
    model = ob.ODE(
        lambda t, x, p: [x[1], -p[0], FAST * (x[0] - x[2])],
        {"h": 1, "v": 0, "seen": 1},
        [(1.9, 2.1)],
        (0, 1.8),
        events=[floor],
    )
    height, speed = np.sqrt(g / 2) * flight - g * flight**2 / 2, np.sqrt(g / 2) - g * flight
    expected = [height, speed, height - speed / FAST]
    np.testing.assert_allclose(simulated(model, g, [1.8])[0], expected, atol=1e-9)


def test_a_stiff_state_sets_off_a_slide():
    """x falls to zero, rests there while |t - 1| <= p, and then rises. y follows it, and z crosses a level."""

    def rate(t, x, p):
        return [t - 1 - p[0] * np.sign(x[0]), FAST * (x[0] - x[1]), np.where(x[1] > 0.125, 1.0, 0.0)]

    p = np.linspace(0.8, 1, 5)
    found = simulated(ob.ODE(rate, [0.1, 0.1, 0], [(0.8, 1)], (0, 3)), p, [1, 3])
    np.testing.assert_allclose(found[0], 0, atol=1e-10)
    np.testing.assert_allclose(found[1, [0, 2]], [(2 - p) ** 2 / 2, 1.5 - p - 1 / FAST], atol=1e-9)


def test_sensitivities_of_a_stiff_model():
    model = ob.ODE(lambda t, x, p: [FAST * (p[0] * x[1] - x[0]), -x[0]], lambda p: [p[0], 1], [(1, 2)], (0, 1))
    p = np.array([1.0, 1.5, 2.0])
    values, slopes = Sensitivities(workspace_of(model).simulator, [0], [model.states[1]])(p[None], np.ones(1))
    np.testing.assert_allclose([values[0, 0], slopes[0, 0, 0]], [np.exp(-p), -np.exp(-p)], rtol=1e-5)


def test_hidden_growth_is_looked_for_in_boxes_that_the_pilot_run_missed():
    """Only p near 0.3 is stiff. There x leaves 1 by less than rounding at first, and implicit steps stay on it."""

    def rate(t, x, p):
        near = np.exp(-(((p[0] - 0.3) / 1e-3) ** 2))
        return [near * (1e-20 + 100 * (x[0] - 1) * (2 - x[0])), near * FAST * (t - x[1]) + 1 - near]

    workspace = workspace_of(ob.ODE(rate, [1, 1], [(0, 1)], (0, 1)))
    p = np.array([[0.3, 0.7]])
    found = StateBounds(workspace, Request(1e-10)).solve(p, p, np.ones(1))[0].padded()
    assert not workspace.simulator.stiff
    assert not found.upper[0, 0, 0] < 1.99 and found.upper[0, 0, 1] < 1 + 3e-9


def test_a_stiff_model_with_an_algebraic_unknown():
    model = ob.ODE(
        lambda t, x, p: [FAST * (p[0] * (1 + t) - x["y"]), x["y"]],
        lambda p: {"a": p[0] ** 3 + p[0], "total": 0},
        [(1, 2)],
        (0, 1),
        unknowns={"y": (0, 5)},
        equations=lambda t, x, p: [x["y"] ** 3 + x["y"] == x["a"]],
    )
    p = np.array([1.0, 1.5, 2.0])
    np.testing.assert_allclose(simulated(model, p, [1])[0, 1], 1.5 * p - (7 * p**3 + p) / FAST, rtol=1e-9)


def test_a_long_fast_oscillation_goes_on_with_explicit_steps():
    found = solved(lambda t, x, p: [p * x[1], -p * x[0]], [1, 0], [3e3, 1e4], [1], tolerance=1e-9, floor=1.0)
    assert not (found.exhausted | found.implicit).any()
    assert np.allclose(found.last[0], np.cos([3e3, 1e4]), atol=1e-4)
