"""Fits with estimated noise, transforms and several experiments, through every verb."""

import numpy as np
import pytest
from noisy_fits import CHAINS, simulated_cost
from scipy.optimize import minimize

import odebound as ob
from odebound.errors import InputError
from odebound.methods.description import described, fingerprint, restored

T = np.array([0.5, 1, 2, 3])
NOISE = np.array([0.03, -0.02, 0.025, -0.01])


def decay(span=(0, 3), **p):
    return ob.ODE(lambda t, x, p: [-p["k"] * x[0]], {"x": 1.0}, {"k": (0.5, 1.0), **p}, span)


def logged():
    """ln x = -k t, so the optimum is that of a linear regression."""
    logs = -0.7 * T + NOISE
    k = -(T @ logs) / (T @ T)
    variance = np.mean((logs + k * T) ** 2)
    problem = ob.Problem(decay(s=(0.01, 0.1)), data=ob.Data(T, {"x": np.exp(logs)}, sd="s", transform="log"))
    return problem, {"k": k, "s": np.sqrt(variance)}, 4 + 4 * np.log(variance)


@pytest.mark.parametrize("name", ["one level", "two levels", "scales"])
def test_the_optimum_is_that_of_the_closed_form(name):
    chain = CHAINS[name]
    result = ob.minimize(problem := chain.problem(), atol=0.05, rtol=0)
    local = minimize(chain.cost, chain.true, method="Nelder-Mead", bounds=np.hstack(problem.model.box))
    assert (result.status, result.guarantee) == ("optimal", "rigorous")
    assert result.bound <= chain.cost(np.array([*result.p.values()])) == pytest.approx(result.fun, abs=1e-4)
    assert result.fun <= local.fun + 0.05


@pytest.mark.parametrize("method", ["auto", "taylor-model", "subtangent", "interval"])
def test_every_method_bounds_a_likelihood(method):
    problem, _, optimum = logged()
    assert -np.inf < ob.lower_bound(problem, method).bound <= optimum
    result = ob.minimize(problem, method, atol=0.5, rtol=0, max_nodes=3000)
    assert result.status == "optimal"
    assert result.bound <= optimum <= result.fun + 1e-6


def test_the_other_verbs_read_the_same_cost(tmp_path):
    problem, best, optimum = logged()
    assert simulated_cost(problem, best) == pytest.approx(optimum, abs=1e-6)
    assert ob.bound(problem).status == "complete"
    with pytest.raises(InputError, match="sd that is estimated"):
        ob.bound(problem, "consistent-set")
    ob.minimize(problem, checkpoint=tmp_path / "search.zip", max_nodes=2)
    ob.minimize(problem, checkpoint=tmp_path / "search.zip").save(tmp_path / "fit.zip")
    result = ob.load_result(tmp_path / "fit.zip")
    assert result.p == pytest.approx(best, rel=1e-3)
    assert fingerprint(result._workspace.problem) == fingerprint(problem)


def test_a_confidence_set_holds_the_profile_of_the_level():
    problem, best, _ = logged()
    found = ob.bound(problem, "confidence-set")
    ratios = np.linspace(0.3, 4, 4000)
    inside = best["s"] * ratios[4 * (ratios**-2 + 2 * np.log(ratios) - 1) <= 3.841]
    assert 0.9 * inside.min() <= found.lower[1] <= inside.min()
    assert inside.max() <= found.upper[1] <= 1.1 * inside.max()


@pytest.mark.parametrize("ends", [(-1e3, -1e-3), (-10, 30)])
def test_a_scale_below_zero_under_a_logarithm_has_the_intervals_of_regression(ends):
    logs, design = 0.5 - 0.7 * T + NOISE, np.column_stack([-T, np.ones(4)])
    best = np.linalg.lstsq(design, logs)[0]
    halves = 0.03 * np.sqrt(3.841 * np.diag(np.linalg.inv(design.T @ design)))
    data = ob.Data(T, {"y": np.exp(logs)}, measure=lambda t, x, p: {"y": -p["c"] * x[0]}, sd=0.03, transform="log")
    found = ob.bound(ob.Problem(decay(c=ends), data=data), "confidence-set")
    low, high = [best[0] - halves[0], -np.exp(best[1] + halves[1])], [best[0] + halves[0], -np.exp(best[1] - halves[1])]
    assert np.all((found.lower <= low) & (high <= found.upper))
    assert np.all(found.upper - found.lower < 1.1 * np.subtract(high, low))


@pytest.mark.parametrize("least", [0.0, 1e-3])
def test_a_deviation_that_may_vanish_is_named_as_the_cause_of_no_bound(least):
    data = ob.Data(T, {"x": np.exp(-0.7 * T + NOISE)}, sd=lambda t, x, p: least + p["b"] * abs(x[0]))
    problem = ob.Problem(decay(b=(0, 1)), data=data)
    for result in (ob.minimize(problem, max_nodes=4), ob.bound(problem, "confidence-set", max_nodes=4)):
        assert ("may reach zero" in result.message) == (result.bound == -np.inf) == (least == 0)


@pytest.mark.parametrize("name", CHAINS)
def test_the_cost_survives_storing(name):
    problem = restored(described(CHAINS[name].problem()))
    assert fingerprint(problem) == fingerprint(CHAINS[name].problem())


def test_an_experiment_is_solved_only_as_far_as_its_data():
    def growth(start):
        return ob.ODE(lambda t, x, p: [p["k"] * x[0] ** 2], {"x": start}, {"k": (0.8, 1.2)}, (0, 3))

    # The first one escapes to infinity near t = 1.
    early = np.array([0.2, 0.5])
    data = [ob.Data(early, {"x": 1 / (1 - early)}), ob.Data(T, {"x": 1 / (10 - T)})]
    result = ob.minimize(ob.Problem([growth(1.0), growth(0.1)], data=data))
    assert (result.status, result.guarantee, result.p["k"]) == ("optimal", "rigorous", pytest.approx(1, abs=1e-4))
    assert np.abs(result.residuals["x@2"]["residual"]).max() < 1e-5


def test_experiments_have_their_own_spans_and_parameters():
    data = [ob.Data(T, {"x": np.exp(-0.6 * T)}, own="k"), ob.Data(T + 2, {"x": np.exp(-0.9 * T)}, own="k")]
    result = ob.minimize(ob.Problem([decay(), decay((2, 5))], data=data), atol=1e-8)
    assert (result.status, result.p) == ("optimal", pytest.approx({"k@1": 0.6, "k@2": 0.9}, abs=1e-3))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"transform": "ln"}, '"log", "log10" or "none"'),
        ({"transform": {"y": "log"}}, "transform names 'y'"),
        ({"transform": "log"}, "t = 1 is not above zero"),
        ({"sd": {"x": "sigma"}}, "which is no parameter"),
        ({"sd": {"y": "k"}}, "sd names 'y'"),
        ({"sd": lambda t, x, p: [p["k"], p["k"]]}, "one expression"),
        ({"sd": lambda t, x, p: p["k"] * (1 - x[0])}, "t = 0 needs a standard deviation above zero"),
        ({"own": "x"}, "no parameter with a range"),
    ],
)
def test_bad_statements_are_named(given, message):
    with pytest.raises(InputError, match=message):
        ob.Problem(decay(), data=ob.Data([0, 1], {"x": [1.0, 0.0]}, **given))
