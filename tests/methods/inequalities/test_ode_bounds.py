"""Harrison's bounds hold every trajectory, and say why when they end early."""

import numpy as np
import pytest
from random_odes import AWKWARD, CASES, NOISE, random_ode, solved

import odebound as ob

compiled_or_stiff = pytest.mark.parametrize("engine", ["native", "casadi"])


def assert_holds(lower, upper, values, noise=NOISE):
    assert np.all(lower <= values + noise)
    assert np.all(values - noise <= upper)


@pytest.mark.parametrize("seed", range(20))
def test_random_tubes_hold_the_trajectories(seed):
    ode = random_ode(seed)
    tube, points = ob.bound(ode.model(), "harrison"), ode.points(30)
    assert (tube.status, tube.guarantee) == ("complete", "tolerance")
    assert_holds(tube.lower, tube.upper, ode.states(points, tube.t))
    between = np.random.default_rng(seed).uniform(*ode.span)
    assert_holds(*tube(between), ode.states(points, [between])[:, 0])


@compiled_or_stiff
@pytest.mark.parametrize("known", AWKWARD.values(), ids=AWKWARD)
def test_awkward_models(known, engine):
    tube, (_, final, noise) = ob.bound(known.model(), "harrison", engine=engine), known.samples()
    assert tube.status == "complete"
    assert_holds(tube.lower[-1], tube.upper[-1], final, noise)


@pytest.mark.parametrize("name", ["no width", "tiny state", "huge state", "picoseconds", "small seed", "stiff"])
def test_scalar_bounds_are_exact_in_any_units(name):
    tube, final = ob.bound(AWKWARD[name].model(), "harrison"), AWKWARD[name].samples()[1]
    np.testing.assert_allclose([tube.lower[-1, 0], tube.upper[-1, 0]], [final.min(), final.max()], rtol=1e-5)


def test_a_state_that_grows_by_many_orders_is_still_accurate():
    tube = ob.bound(ob.ODE(lambda t, x, p: p[0] * x, [1], [(99, 100)], (0, 1)), "harrison")
    np.testing.assert_allclose([tube.lower[-1, 0], tube.upper[-1, 0]], np.exp([99, 100]), rtol=1e-5)


@compiled_or_stiff
def test_a_short_pulse_is_not_missed(engine):
    model = ob.ODE(lambda t, x, p: [p[0] * np.maximum(0, 1 - 2 * abs(t - 33.3))], [0], [(1, 2)], (0, 100))
    tube = ob.bound(model, "harrison", times=[100], engine=engine)
    np.testing.assert_allclose([tube.lower[-1, 0], tube.upper[-1, 0]], [0.5, 1], atol=1e-5)


def test_the_bounds_of_the_first_example_of_chui_and_khan():
    tube = ob.bound(ob.load(CASES / "chui_khan_1.toml"), "harrison")
    np.testing.assert_allclose(tube(0.1), [[4.474276, -8.828415], [6.93317, 1.272863]], atol=1e-5)


def test_without_parameters_the_tube_is_the_trajectory():
    tube = ob.bound(ob.ODE(lambda t, x, p: [x[1], -x[0]], [0, 1], t_span=(0, 2)), "harrison")
    assert_holds(tube.lower, tube.upper, np.stack([np.sin(tube.t), np.cos(tube.t)], axis=1), 1e-15)
    assert np.max(tube.upper - tube.lower) < 1e-7


def test_uncertain_initial_values():
    tube = ob.bound(ob.ODE(lambda t, x, p: -x, {"a": (1, 2)}, t_span=(3, 4)), "harrison")
    assert tube.names == ("a",)
    np.testing.assert_allclose(np.hstack([tube.lower, tube.upper]), np.exp(3 - tube.t)[:, None] * [1, 2], rtol=1e-7)


@compiled_or_stiff
def test_controls_with_different_stages(engine):
    p = {"u": ob.Control(-1, 1, stages=3), "v": ob.Control(1, 2, stages=2)}
    tube = ob.bound(ob.ODE(lambda t, x, p: p[0] * p[1] - x, [0], p, (0.1, 0.7)), "harrison", engine=engine)
    reach = 2 * (1 - np.exp(0.1 - tube.t))
    np.testing.assert_allclose(np.hstack([-tube.lower, tube.upper]), np.stack([reach, reach], axis=1), atol=1e-6)


def test_a_disturbance_may_vary_in_time():
    # Any constant value gives 0 at the end; the sign of the cosine gives 2.
    tube = ob.bound(ob.ODE(lambda t, x, p: [p[0] * np.cos(t)], [0], [ob.Disturbance(-1, 1)], (0, np.pi)), "harrison")
    np.testing.assert_allclose(tube(np.pi), [[-2], [2]], atol=1e-6)


def test_a_known_range_keeps_bounds_from_diverging():
    def rate(t, x, p):
        return [p[0] * x[1], -p[0] * x[0]]

    tube = ob.bound(ob.ODE(rate, [0, 1], [(1, 2)], (0, 30), ranges=[(-1, 1)] * 2), "harrison")
    assert tube.status == "complete"
    assert (tube.lower.min(), tube.upper.max()) == (-1, 1)
    for p in (1, 1.3, 2):
        assert_holds(tube.lower, tube.upper, solved(rate, [0, 1], [p], (0, 30), tube.t))


def test_a_wrong_range_is_refused():
    with pytest.raises(ob.InputError, match="outside its stated range"):
        ob.bound(ob.ODE(lambda t, x, p: [p[0]], [0.5], [(0, 1)], (0, 3), ranges=[(0, 1)]), "harrison")


def test_a_blow_up_ends_the_tube_and_keeps_what_was_computed():
    tube = ob.bound(ob.ODE(lambda t, x, p: x**2, {"y": (0.9, 1)}, t_span=(0, 2)), "harrison")
    assert tube.status == "stopped"
    assert "y diverge" in tube.message
    assert 0.9 < tube.t[-1] < 1
    assert_holds(tube.lower, tube.upper, 1 / (1 - tube.t[:, None]), 0)
    with pytest.raises(ob.InputError, match="outside"):
        tube(1.5)


@pytest.mark.parametrize(
    ("rate", "operation", "time"),
    [
        (lambda t, x, p: p[0] - 1 - np.sqrt(x), "sqrt", 2 - 2 * np.log(2)),
        (lambda t, x, p: -1 / x, "division", 0.5),
        (lambda t, x, p: [1 / (t - 0.537)], "division", 0.537),
        (lambda t, x, p: [np.tan(2 * t)], "tan", np.pi / 4),
        (lambda t, x, p: [np.log(p[0])], "log", 0),
    ],
)
def test_a_tube_stops_where_the_solution_may_leave_a_domain(rate, operation, time):
    tube = ob.bound(ob.ODE(rate, [1], [(0, 1)], (0, 1)), "harrison")
    assert tube.status == "stopped"
    assert operation in tube.message
    assert 0.99 * time <= tube.t[-1] <= time


def test_a_parameter_is_cut_to_its_domain_or_refused():
    def model(high):
        return ob.ODE(lambda t, x, p: [np.sqrt(p[0])], [1], [(-2, high)], (0, 1))

    np.testing.assert_allclose(ob.bound(model(1), "harrison")(1), [[1], [2]], atol=1e-7)
    with pytest.raises(ob.DomainError, match="sqrt"):
        ob.bound(model(-1), "harrison")


@pytest.mark.parametrize("options", [{"times": [2]}, {"times": []}, {"tolerance": 0.1}, {"tolerence": 1e-8}])
def test_bad_options(options):
    with pytest.raises(ob.InputError, match=r"time|tolerance"):
        ob.bound(AWKWARD["wide"].model(), "harrison", **options)


@pytest.mark.parametrize("start", [0.15, (0.1, 0.2)])
@pytest.mark.parametrize("offset", [0.0, 1.0, 300.0])
@pytest.mark.parametrize(
    "growth", [lambda t: 2 * (t - 25), lambda t: 0.3 * (t - 25), lambda t: 320 * (t - 23) * np.exp(-4 * (t - 23) ** 2)]
)
def test_an_error_that_regrows_and_saturates_is_not_forgotten(growth, offset, start):
    """The growth adds up to zero, so each solution ends where it began."""

    def rate(t, x, p):
        return growth(t) * (x[0] - offset) * (1 - (x[0] - offset) ** 2)

    model = ob.ODE(rate, [offset + np.array(start)], t_span=(0, 50))
    tube = ob.bound(model, "harrison", times=[0, 50])
    assert tube.status == "stopped" or tube.lower[-1, 0] <= offset + 0.15 <= tube.upper[-1, 0]
    true = ob.Problem(model, subject_to=lambda x, p: abs(x[0] - offset) <= 0.5)
    assert ob.verify(true, max_nodes=3).status != "violated"
