"""Exact fractions stay short on any graph, and what replaces them still encloses the truth."""

from fractions import Fraction

import mpmath
import numpy as np
import pytest
from exact_solutions import assert_holds, exact
from taylor_models import assert_models_hold, models_of

import odebound as ob
from odebound.arithmetic.exact import bits, exact_value
from odebound.graph.node import variable, variables
from odebound.methods.taylor.factors import Factor
from odebound.methods.taylor.ring import ring
from odebound.methods.taylor.tape import Tape
from odebound.models.balances import balances


def squared(x, times):
    for _ in range(times):
        x = x * x
    return x


def test_a_shortened_factor_holds_the_exact_one():
    rng = np.random.default_rng(0)
    for _ in range(20):
        middle, radius = (Fraction(3 * int(k) + 1, 3 * 10**6) ** 300 for k in rng.integers(999_000, 10**6, 2))
        for one in (Factor(middle), Factor(middle, radius)):
            found = Factor(Fraction(-1, 3)).times(one)
            assert bits(found.middle) + bits(found.radius) < 1000
            assert abs(found.middle + one.middle / 3) + one.radius / 3 <= found.radius


@pytest.mark.parametrize(
    ("function", "low", "high"),
    [
        (lambda x: (x / 1.001) ** 100_000, 1.001, 1.0010001),
        (lambda x: (x / 1000.0) ** 200, 999.9, 1000.1),
        (lambda x: (x * 1000.0) ** 200, 0.0009999, 0.0010001),
        (lambda x: squared(x / 3, 12), 3, 3.00001),
        (lambda x: squared(x * (1 + 2.0**-50), 30), 1, 1 + 1e-12),
    ],
)
def test_high_powers_are_tight(function, low, high):
    box = np.array([[low, high]], float)
    flow, found = models_of([lambda p: function(p[0])], box, 4)
    assert assert_models_hold(flow, found, [lambda p: function(exact(p[0]))], box, box.T)
    assert found.upper < 1.1 * found.lower


@pytest.mark.parametrize("base", [9.0, 1 / 9, 1 + 2.0**-50])
def test_a_constant_that_is_squared_forty_times_is_enclosed_or_has_no_bound(base):
    box = np.array([[1.0, 2.0]])
    flow, found = models_of([lambda p: squared(p[0].constant(base) / 1.0000000000000002, 40) * p[0]], box, 2)
    reference = [lambda p: squared(exact(base) / exact(1.0000000000000002), 40) * exact(p[0])]
    assert assert_models_hold(flow, found, reference, box, box.T) == (base < 2)


def test_a_tube_returns_for_forty_squarings():
    model = ob.ODE(lambda t, x, p: [-squared(0.7 * x[0], 40), squared(0.7 * x[0], 40)], [1.0, 0.0], t_span=(0, 1))
    assert len(balances(model)) == 1
    tube = ob.bound(model)
    assert tube.t[-1] == 1 and np.all((tube.lower[-1] <= [1, 0]) & (tube.upper[-1] >= [1, 0]))


def test_an_exact_value_gives_up_on_long_fractions():
    x = variable("x")
    for expression in (squared(x, 40), ((x**64) ** 64) ** 64, x + squared(x, 11) * (x**64) ** 60):
        assert exact_value(expression, {x: 0.7}) is None
    assert exact_value(squared(x, 5), {x: 0.7}) == Fraction(0.7) ** 32


def test_a_long_sum_is_computed_in_short_pieces():
    x = variables("x", 3000)
    tape = Tape(ring(0, 0), 2, x, ())
    tape.section([sum(0.1 * k * entry for k, entry in enumerate(x))])
    assert len(tape._terms) < 1.1 * len(x) and len(tape._operations) > 10
    box, terms = np.array([[0.5, 0.501]]), range(1, 400)
    flow, found = models_of([lambda p: sum(1 / (p[0] + k) for k in terms)], box, 3)
    assert assert_models_hold(flow, found, [lambda p: mpmath.fsum(1 / (exact(p[0]) + k) for k in terms)], box, box.T)


def test_the_search_for_balances_ends_on_a_dense_model():
    matrix = np.random.default_rng(0).normal(size=(100, 100))
    assert balances(ob.ODE(lambda t, x, p: matrix @ x, np.ones(100), t_span=(0, 1))) == ()


@pytest.mark.parametrize("method", ["auto", "taylor-model", "harrison"])
@pytest.mark.parametrize("exponent", [lambda p: p[0].constant(2) / 3, lambda p: p[1]])
def test_a_computed_power_that_reaches_zero_ends_a_tube_with_a_reason(exponent, method):
    model = ob.ODE(lambda t, x, p: [-p[0] * x[0] ** exponent(p)], [1.0], [(0.9, 1.1), (0.666, 0.667)], (0, 5))
    tube = ob.bound(model, method=method)
    assert tube.t[-1] > 2 and (tube.t[-1] == 5 or tube.message)
    if tube.guarantee == "rigorous":
        assert_holds(tube, lambda t, k: [max(1 - k * t / 3, 0) ** 3], [(0.9,), (1.1,)])
