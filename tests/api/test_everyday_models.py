"""Five models in their own units, as case files and as SciPy takes them, through every verb."""

import json
import math
from functools import cache

import numpy as np
import pytest
from random_odes import CASES
from scipy.integrate import solve_ivp

import odebound as ob
from odebound.cli import main
from odebound.methods.inequalities.scott_barton import StateRelaxer


def epidemic(t, y, distancing, beta):
    susceptible, infected, _ = y
    infections = (1 - distancing) * beta * susceptible * infected / 1e6
    return [-infections, infections - infected / 7, infected / 7]


def stirred_reactor(t, y, coolant, feed):
    reaction = 1.2e9 * math.exp(-72750 / (8.314 * y[1])) * y[0]
    return [(feed - y[0]) / 60 - reaction, (350 - y[1]) / 60 + 0.209 * reaction + 0.0349 * (coolant - y[1])]


def pendulum(t, y, length, damping):
    return np.array([y[1], -9.81 / length * np.sin(y[0]) - damping * y[1]])


def michaelis_menten(t, y, enzyme, affinity):
    return np.array([-1, 1]) * 50 * enzyme * y[0] / (affinity + y[0])


def two_compartments(t, y, early, late, clearance):
    return np.dot([[-clearance / 20 - 0.8, 0.4], [0.8, -0.4]], y) + np.array([early if t < 12 else late, 0])


# The start; the objective and the constraint's excess, from the states [state, time] and the point; the verdict.
MODELS = {
    epidemic: ([999900, 100, 0], lambda x, p: p[0], lambda x: x[1].max() / 5e4 - 1, "violated"),
    stirred_reactor: ([800, 320], lambda x, p: x[0, -1], lambda x: x[1].max() / 328 - 1, "violated"),
    pendulum: ([1, 0], lambda x, p: x[0, -1], lambda x: abs(x[1]).max() / 3.3 - 1, "proved"),
    michaelis_menten: ([1e-3, 0], lambda x, p: p[0], lambda x: x[0, -1] / 5e-5 - 1, "violated"),
    two_compartments: ([0, 0], lambda x, p: x[1, -1], lambda x: x[0].max() / 200 - 1, "violated"),
}
each_model = pytest.mark.parametrize("rate", MODELS, ids=lambda rate: rate.__name__)


@cache
def case(rate):
    return ob.load(CASES / f"{rate.__name__}.toml")


def solved(rate, point):
    """[state, time], at the times of a tube."""
    span, start = case(rate).model.span, MODELS[rate][0]
    options = {"t_eval": np.linspace(*span, 101), "rtol": 1e-11, "atol": 1e-13 * (max(start) or 1)}
    return solve_ivp(rate, span, start, "LSODA", args=tuple(point), **options).y


@cache
def samples(rate):
    lower, upper = (end[:, 0] for end in case(rate).model.box)
    points = np.array([lower, upper, *np.random.default_rng(0).uniform(lower, upper, (3, len(lower)))])
    return points, np.array([solved(rate, point) for point in points])


def assert_between(lower, values, upper):
    room = 1e-7 * abs(values).max()
    assert np.all((lower - room <= values) & (values <= upper + room))


@each_model
def test_bounds_and_relaxations_hold(rate):
    problem, (points, states) = case(rate), samples(rate)
    tube, relaxed, size = ob.bound(problem), ob.relax(problem)(points), states.shape[1]
    assert (tube.status, tube.guarantee) == ("complete", "rigorous")
    assert_between(tube.lower.T, states, tube.upper.T)
    assert_between(relaxed.convex[:, :size], states[..., -1], relaxed.concave[:, :size])
    objectives = np.array([MODELS[rate][1](x, p) for x, p in zip(states, points, strict=True)])
    assert np.all(problem.sign * ob.lower_bound(problem).bound <= problem.sign * objectives + 1e-7 * abs(objectives))


@pytest.mark.parametrize("rate", [epidemic, stirred_reactor, pendulum, michaelis_menten])
def test_the_python_model_has_the_tube_of_the_case_file(rate):
    model = case(rate).model
    own = ob.from_scipy(rate, model.span, MODELS[rate][0], args=[(x.low, x.high) for x in model.variables])
    tube, expected = ob.bound(own), ob.bound(model)
    assert_between(tube.lower.T, samples(rate)[1], tube.upper.T)
    assert np.all(abs(tube.upper - expected.upper) <= 0.03 * (expected.upper - expected.lower).max(axis=0))


@each_model
def test_the_optimum_is_feasible_and_as_good_as_it_says(rate):
    problem, (_, objective, excess, _) = case(rate), MODELS[rate]
    best = ob.minimize(problem, atol=0)
    assert best.status == "optimal"
    chosen = [name.partition("[")[0] in best.p for name in problem.model.variable_names]
    points = [np.where(chosen, problem.model.points(best.p), end[:, 0]) for end in problem.model.box]
    runs = [(solved(rate, point), point) for point in points]
    assert max(excess(x) for x, _ in runs) <= 1e-6
    assert max(problem.sign * objective(*run) for run in runs) == pytest.approx(problem.sign * best.fun, rel=1e-3)


@each_model
def test_the_verdict_of_the_command(rate, capsys):
    code = main(["verify", str(CASES / f"{rate.__name__}.toml"), "--json"])
    answer, (*_, excess, status) = json.loads(capsys.readouterr().out), MODELS[rate]
    assert (answer["status"], code) == (status, int(status == "violated"))
    if status == "violated":
        assert excess(solved(rate, case(rate).model.points(answer["counterexample"]))) > 0
    else:
        assert max(map(excess, samples(rate)[1])) < 0


def test_a_fit_to_simulated_blood_levels_finds_the_clearance():
    def rate(t, x, p):
        return two_compartments(0, x, 50, 50, p["clearance"])

    levels = solved(two_compartments, (50, 50, 5))[0, 10::10] + np.random.default_rng(0).normal(0, 1, 10)
    data = ob.Data(np.linspace(0, 24, 11)[1:], {"central": levels}, sd=1)
    model = ob.ODE(rate, {"central": 0, "tissue": 0}, {"clearance": (1, 20)}, (0, 24))
    assert ob.minimize(ob.Problem(model, data=data)).p["clearance"] == pytest.approx(5, rel=0.02)


def test_results_that_say_next_to_nothing_admit_it():
    assert "far wider" in ob.relax(case(pendulum))().message
    assert "`minimize` splits" in ob.lower_bound(case(pendulum)).message
    for result in (ob.relax(case(two_compartments))(), ob.lower_bound(case(two_compartments))):
        assert result.message.startswith("The constraints are not used") and result.message.endswith("use them.")


def test_a_long_title_stays_inside_the_picture():
    figure = ob.lower_bound(case(pendulum)).plot()
    figure.draw_without_rendering()
    (title,) = figure.texts
    assert 0 < title.get_window_extent().x0 < title.get_window_extent().x1 < figure.bbox.x1


def test_bounds_stand_in_where_a_relaxation_cannot_be_integrated(monkeypatch):
    """Whether a steep subgradient outgrows the integrator turns on rounding, so the failure is made here."""
    solved = StateRelaxer._solved

    def failing_at_the_corner(self, directions, inputs, times):
        values, errors = solved(self, directions, inputs, times)
        return np.where(inputs[2] == 2, np.nan, values), errors

    monkeypatch.setattr(StateRelaxer, "_solved", failing_at_the_corner)
    found = ob.relax(ob.ODE(lambda t, x, p: -p[0] * x, [1], [(1, 2)], (0, 2)))([[1.5], [2]])
    assert found.status == "complete"
    assert "At 1 of 2 points" in found.message
    assert (found.convex[1, 0], found.concave[1, 0]) == pytest.approx(np.exp([-4, -2]))
    assert not found.concave_subgradient[1].any()


def test_a_constraint_without_room_at_the_start_is_named_and_the_advice_works():
    model = ob.ODE(lambda t, x, p: p[0] * np.cos(2 * t) - x, [0], [(1, 2)], (0, 1))  # its sign is not proved
    assert "equality at t = 0" in ob.verify(ob.Problem(model, always=lambda t, x, p: x[0] >= 0)).message
    assert ob.verify(ob.Problem(model, always=lambda t, x, p: x[0] >= -1e-6)).status == "proved"
    assert ob.verify(ob.Problem(model, always=lambda t, x, p: [(x[0] >= 0, (0.01, 1))])).status == "proved"


def test_many_states_go_to_harrisons_bounds():
    model = ob.ODE(lambda t, x, p: -p[0] * x, [1] * 501, [(1, 2)], (0, 1))
    tube = ob.bound(model)
    assert tube.method == "harrison"
    assert tube.upper[-1] == pytest.approx(1 / math.e)
    with pytest.raises(ob.UnsupportedError, match="at most 500 states"):
        ob.bound(model, "taylor-model")


def test_many_stages_go_to_harrisons_bounds():
    model = ob.ODE(lambda t, x, p: p[0], [1], [ob.Control(-1, 1, 800)], (0, 1))
    assert ob.lower_bound(ob.Problem(model, lambda x, p: x[0])).bound == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("states", "stages", "terms", "words"), [(2, 300, 1, "equations"), (1, 1, 600, "operations"), (1, 501, 1, "ranges")]
)
def test_a_relaxation_that_would_compile_for_minutes_is_refused(states, stages, terms, words):
    control = ob.Control(0, 1, stages)
    model = ob.ODE(lambda t, x, p: sum(p[0] / (k + x) for k in range(terms)), [1] * states, [control], (0, 1))
    with pytest.raises(ob.UnsupportedError, match=f"at most [0-9]+ {words}"):
        ob.relax(model)()
