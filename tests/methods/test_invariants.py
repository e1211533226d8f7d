"""Balances that are found, invariants and ranges that are stated, and what they do to bounds."""

import mpmath
import numpy as np
import pytest
from exact_solutions import DIGITS, assert_holds, exact, solution
from mpmath import mp

import odebound as ob
from odebound.graph.derivatives import gradient
from odebound.graph.evaluate import evaluate
from odebound.methods import invariants
from odebound.methods.invariants import Invariants
from odebound.models.balances import balances


def weights(model):
    rows = [evaluate(gradient(x, model.states), {}) for x in balances(model)]
    return np.reshape(rows, (-1, len(model.states))).astype(float)


def exchange(**known):
    return ob.ODE(lambda t, x, p: [x[1] - p[0] * x[0], p[0] * x[0] - x[1]], [1.0, 0.0], [(1, 3)], (0, 3), **known)


def exchanged(t, k):
    first = (1 + k * mp.exp(-(1 + k) * t)) / (1 + k)
    return [first, 1 - first]


@pytest.mark.parametrize("seed", range(8))
def test_the_balances_of_a_reaction_network_span_its_null_space(seed):
    rng = np.random.default_rng(seed)
    stoichiometry, pairs = rng.integers(-2, 3, (6, 3)), rng.integers(0, 6, (3, 2))
    stoichiometry[:, 0] = rng.choice([-1, 1, 3], 6)

    def rate(t, x, p):
        flows = [p[k] * x[i] * x[j] / (1 + k * x[i]) for k, (i, j) in enumerate(pairs.tolist())]
        return [sum(n * flow for n, flow in zip(row, flows, strict=True)) for row in stoichiometry.tolist()]

    found = weights(ob.ODE(rate, [1.0] * 6, [(1, 2)] * 3, (0, 1)))
    assert np.linalg.matrix_rank(found) == 6 - np.linalg.matrix_rank(stoichiometry)
    np.testing.assert_allclose(found @ stoichiometry, 0, atol=1e-12)


@pytest.mark.parametrize(
    "rate",
    [
        lambda t, x, p: [-0.3 * x[0] - x[1], 0.1 * x[0] + 0.2 * x[0] + x[1]],  # as doubles, 0.1 + 0.2 is not 0.3
        lambda t, x, p: [-x[0], x[0] + 1e-300],
        lambda t, x, p: [-np.sin(x[0]), np.sin(x[1])],
        lambda t, x, p: [-x[0] / (1 + x[1]), x[0] / (2 + x[1])],
        lambda t, x, p: [-x[0], t * x[0]],
    ],
)
def test_a_near_balance_is_none(rate):
    assert balances(ob.ODE(rate, [1.0, 1.0], t_span=(0, 1))) == ()


@pytest.mark.parametrize("method", ["taylor-model", "harrison"])
@pytest.mark.parametrize(
    "known",
    [{}, {"ranges": [(0, 1), (0, 1)]}, {"invariants": lambda x, p: [x[0] + x[1] == 1, np.exp(x[0]) <= 2.75]}],
)
def test_narrowed_tubes_hold(method, known):
    assert_holds(ob.bound(exchange(**known), method), exchanged, [(1,), (2.2,), (3,)])


def test_a_balance_with_a_third_and_uncertain_initial_values_holds():
    model = ob.ODE(lambda t, x, p: [-3 * x[0] ** 2, x[0] ** 2], [(1, 1.5), 0.1], t_span=(0, 2))
    assert len(balances(model)) == 1
    tube = ob.bound(model, "taylor-model", degree=1, tightness=0.5)
    assert tube.status == "complete"
    assert_holds(tube, lambda t, a: [a / (1 + 3 * a * t), exact(0.1) + (a - a / (1 + 3 * a * t)) / 3], [(1,), (1.5,)])


def test_a_balance_tightens_differential_inequalities(monkeypatch):
    def widths():
        tube, relaxed = ob.bound(exchange(), "harrison"), ob.relax(exchange(), "scott-barton")([2.0])
        return np.append(tube.upper[-1] - tube.lower[-1], (relaxed.concave - relaxed.convex).ravel()[-2:])

    narrowed = widths()
    monkeypatch.setattr(invariants, "balances", lambda model: ())
    assert np.all(narrowed < 0.5 * widths())
    assert narrowed[0] == pytest.approx(float(exchanged(3, 1)[0] - exchanged(3, 3)[0]), rel=1e-4)


def test_a_stated_energy_keeps_a_pendulum_in_bounds():
    def pendulum(**known):
        return ob.ODE(lambda t, x, p: [x[1], -np.sin(x[0])], [0.0, (0.9, 1.0)], t_span=(0, 4), **known)

    tube = ob.bound(pendulum(invariants=lambda x, p: x[1] ** 2 / 2 - np.cos(x[0]) <= -0.5), "harrison")
    plain = ob.bound(pendulum(), "harrison")
    assert np.all(tube.upper - tube.lower <= plain.upper - plain.lower + 1e-6)
    assert np.any(tube.upper - tube.lower < 0.9 * (plain.upper - plain.lower))
    with mpmath.workdps(DIGITS):
        assert_holds(tube, solution(lambda t, x: [x[1], -mp.sin(x[0])], 0, [0, 1]), [()], [0.5, 2.0])


@pytest.mark.parametrize("ends", [(-np.inf, np.inf), (0.0, np.inf), (-np.inf, 2.0), (np.nan, np.nan), (-1e308, 1e308)])
@pytest.mark.parametrize("relation", [lambda x: x, lambda x: x**3 + x, np.arctan, lambda x: np.exp(x) + x, np.sinh])
def test_narrowing_keeps_the_solution_in_unbounded_intervals(relation, ends):
    model = ob.ODE(
        lambda t, x, p: [0, 0], [1, 1], t_span=(0, 1), invariants=lambda x, p: relation(x[0]) == relation(x[1])
    )
    lower, upper = Invariants(model).narrow_tube(np.zeros(1), *(np.array([[end, 1.0]]) for end in ends))
    assert np.all(lower <= 1) and np.all(upper >= 1)


@pytest.mark.parametrize("method", ["taylor-model", "harrison"])
@pytest.mark.parametrize(
    ("known", "words"),
    [
        ({"invariants": lambda x, p: x[0] + x[1] == 1.001}, "is off by"),
        ({"invariants": lambda x, p: x[0] >= x[1]}, "is off by"),
        ({"ranges": [(0.3, 1), None]}, "outside its stated range"),
    ],
)
def test_a_false_claim_is_refused(method, known, words):
    with pytest.raises(ob.InputError, match=words):
        ob.bound(exchange(**known), method)


def test_a_factor_of_zero_may_take_a_state_out_of_an_equation():
    rate, equations = lambda t, x, p: [-p["k"] * x[1]], lambda t, x, p: [x[1] - 1 - p["gain"] * x[0]]
    model = ob.ODE(rate, [1], {"k": (1, 2), "gain": 0}, (0, 1), unknowns=[(0, 2)], equations=equations)
    tube = ob.bound(model, "harrison")
    assert [tube.lower[-1, 0], tube.upper[-1, 0]] == pytest.approx([-1, 0], abs=1e-6)
