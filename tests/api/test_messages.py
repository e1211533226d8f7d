"""An answer says what it rests on, what it left out, and how loose it is."""

import math

import numpy as np
import pytest

import odebound as ob


def spring(span=12):
    return ob.ODE(lambda t, x, p: [x[1], -x[0]], {"x": (0.9, 1.1), "v": 0}, [], (0, span))


def test_a_loose_tube_says_how_loose_and_why():
    tube = ob.bound(spring(), "harrison")
    assert tube.status == "complete"
    assert f"{float(f'{math.exp(12) / 2:.2g}'):g} times as wide" in tube.message
    assert "whatever the others do" in tube.message
    assert ob.bound(spring()).message == ob.bound(spring(1), "harrison").message == ""


@pytest.mark.parametrize("verb", [ob.bound, lambda problem: ob.relax(problem)(), ob.lower_bound])
@pytest.mark.parametrize("kind", ["subject_to", "always"])
def test_a_verb_that_leaves_the_constraints_out_says_so(verb, kind):
    limit = {kind: lambda *arguments: arguments[-2][0] <= 0.5}
    assert "constraints are not used" in verb(ob.Problem(spring(1), lambda x, p: x[0], **limit)).message


@pytest.mark.parametrize("options", [{}, {"engine": "casadi"}])
def test_a_verdict_names_the_constraint_that_fails_first_and_when(options):
    problem = ob.Problem(spring(6), always=lambda t, x, p: [x["x"] >= -0.5, x["v"] >= -0.5, x["x"] <= 2])
    verdict = ob.verify(problem, **options)
    assert verdict.constraint == "always[1]"
    assert 0 <= verdict.time - math.asin(0.5 / verdict.counterexample["x.initial"]) < 1e-4
    assert f"'always[1]' fails at t = {verdict.time:.6g}" in verdict.message
    assert verdict.to_dict()["time"] == verdict.time


def test_a_verdict_times_a_failure_that_no_mesh_sees():
    model = ob.ODE(lambda t, x, p: [1.0], [0], [], (0, 1))
    verdict = ob.verify(ob.Problem(model, always=lambda t, x, p: abs(x[0] - 0.31371) >= 1e-4))
    assert verdict.status == "violated"
    assert abs(verdict.time - 0.31371) < 1e-4


def test_a_verdict_names_the_constraint_of_a_mildly_stiff_model():
    model = ob.ODE(lambda t, x, p: [1130 * (p[0] * np.cos(t) - x[0] ** 3)], [0.5], [(1.07, 1.21)], (0, 1))
    verdict = ob.verify(ob.Problem(model, subject_to=lambda x, p: [x[0] <= 5, x[0] >= 0.85]))
    assert (verdict.constraint, verdict.time) == ("subject_to[1]", 1)


def test_a_constraint_may_have_no_variable():
    model = ob.Function(lambda p: p[0], [(0, 1), 2.0])
    assert ob.verify(ob.Problem(model, subject_to=lambda x, p: [p[0] <= 2, p[1] <= 3])).status == "proved"


def test_a_verdict_without_time_names_its_constraint():
    model = ob.Function(None, {"a": (0, 2)})
    verdict = ob.verify(ob.Problem(model, subject_to=lambda x, p: [p["a"] <= 3, p["a"] <= 1]))
    assert (verdict.constraint, verdict.time) == ("subject_to[1]", None)


@pytest.mark.parametrize(("limit", "status"), [(0.5, "violated"), (1.5, "proved")])
def test_the_fallback_sees_a_state_that_spikes(limit, status):
    def rate(t, x, p):
        u = (t - 0.61371) / 1e-5
        return [-2e5 * u * np.exp(-(u**2)) * p[0], -np.sqrt(x[1])]  # the first is p exp(-u^2); no Taylor model starts

    model = ob.ODE(rate, [0, 0], [(1, 1.0001)], (0, 1), ranges=[None, (0, np.inf)])
    assert ob.verify(ob.Problem(model, always=lambda t, x, p: x[0] <= limit)).status == status


def test_a_bound_that_settles_nothing_does_not_lower_the_guarantee():
    def rate(t, x, p):
        return [x[1], (1 - x[0] ** 2) * x[1] + x[2] - 2 * x[0], x[3], (1 - x[2] ** 2) * x[3] + x[0] - 2 * x[2]]

    model = ob.ODE(rate, [(1.25, 1.55), (2.35, 2.45)] * 2, [], (0, 7))
    verdict = ob.verify(ob.Problem(model, always=lambda t, x, p: [x[1] <= 2.75, x[3] <= 2.75]))
    assert (verdict.status, verdict.guarantee, verdict.method) == ("proved", "rigorous", "taylor-model")


def test_a_search_redoes_rigorously_what_a_weaker_bound_did(monkeypatch):
    from odebound.strategies import portfolio

    monkeypatch.setattr(portfolio, "_FIRST_TRY", 0)
    monkeypatch.setattr(portfolio, "_WORTHWHILE", 0.0)
    problem, guarantees = ob.load("cases/singular_control_3.toml"), []
    run = portfolio.Portfolio.__call__
    monkeypatch.setattr(portfolio.Portfolio, "__call__", lambda *x: (run(*x), guarantees.append(x[0].guarantee))[0])
    best = ob.minimize(problem)
    assert (guarantees[-1], best.guarantee, best.status) == ("tolerance", "rigorous", "optimal")
    assert best.bound <= ob.minimize(problem, rigorous=True).fun


def test_an_engine_that_is_never_called_does_not_lower_the_guarantee():
    roots = ob.Implicit(lambda z, p: z[0] ** 2 - p[0], [(0, 3)], [(1, 2)])
    assert ob.bound(roots, engine="casadi").guarantee == "rigorous"
    assert ob.bound(spring(1), "implicit-euler", truncation=True, engine="casadi").guarantee == "rigorous"
    assert ob.bound(ob.Function(lambda p: p[0] ** 2, [(0, 1)]), "natural", engine="casadi").guarantee == "rigorous"


def test_a_bound_is_never_worse_than_interval_arithmetic():
    model = ob.ODE(lambda t, x, p: p[0] * x**2, [1], [(0.1, 100)], (0, 1))
    problem = ob.Problem(model, lambda x, p: p[0], integrand=lambda t, x, p: 1 + x[0] ** 2)
    assert ob.lower_bound(problem).bound == pytest.approx(2.1)  # x is proved to stay above its start
    assert ob.minimize(problem, max_nodes=1).bound == pytest.approx(2.1)
