"""Proved ranges and totals: what is found, what must not be, and that simulations keep to them."""

from fractions import Fraction
from math import inf

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import odebound as ob
from odebound.arithmetic.directed import over, plus, raised, times
from odebound.models.limits import proved_ranges
from odebound.models.totals import greatest_value, totals


def seir(t, x, p):
    return [-p[0] * x[0] * x[2], p[0] * x[0] * x[2] - 0.2 * x[1], 0.2 * x[1] - p[1] * x[2]]


def epidemic(end=30):
    return ob.ODE(seir, [0.75, 0, (0.01, 0.25)], [(0.3, 0.4), (0.1, 0.2)], (0, end))


@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        (lambda x, k: -k * x, (0, 0.5)),
        (lambda x, k: -k * np.sqrt(x), (0, 0.5)),
        (lambda x, k: -np.sqrt(np.maximum(x, 0)), (0, 0.5)),
        (lambda x, k: np.where(x > 0, -k, 0), (0, 0.5)),
        (lambda x, k: k * x * (1 - x / 3), (0.5, 3)),
        (lambda x, k: x * (1 - x / k), (0.5, 2)),
        (lambda x, k: -np.sqrt(abs(x)), (-inf, 0.5)),  # it may rest at zero, or go on
        (lambda x, k: -(abs(x) ** 0.9), (-inf, 0.5)),
        (lambda x, k: np.where(x >= 0, -k * x, -k), (-inf, 0.5)),
        (lambda x, k: -x * (1 / x), (-inf, 0.5)),
        (lambda x, k: -x - 1e-300, (-inf, 0.5)),
    ],
)
def test_the_range_of_one_state(rate, expected):
    model = ob.ODE(lambda t, x, p: [rate(x[0], p[0])], [0.5], [(1, 2)], (0, 1))
    assert proved_ranges(model) == (expected,)


def test_signs_hold_jointly_and_fall_jointly():
    def chain(inflow):
        return ob.ODE(lambda t, x, p: [x[1] - x[0], x[2] - x[1], p[0] - x[2]], [0, 0, 0], [inflow], (0, 1))

    assert [low for low, _ in proved_ranges(chain(ob.Disturbance(0, 1)))] == [0, 0, 0]
    assert all(low < 0 for low, _ in proved_ranges(chain(ob.Disturbance(-1e-9, 1))))


@pytest.mark.parametrize(("change", "signed", "capped"), [(1, True, False), (-1, False, False), (0, True, True)])
def test_events_count(change, signed, capped):
    event = ob.Event(at=0.5, set=lambda t, x, p: {0: 0.5 * x[0] + change})
    model = ob.ODE(lambda t, x, p: [-x[0], x[0] - x[1]], [1, 0], t_span=(0, 1), events=event)
    assert (proved_ranges(model)[1][0] == 0, bool(totals(model))) == (signed, capped)


def test_a_total_that_is_fed_stays_under_its_level():
    def rate(t, x, p):
        return [p[1] * (2 - x[0]) - p[0] * x[0] * x[1], p[0] * x[0] * x[1] - (0.1 + p[1]) * x[1]]

    (total,) = totals(ob.ODE(rate, [0.5, 0.1], [(1, 2), (0.01, 0.1)], (0, 1)))
    assert (total.weights, total.most) == ({0: 1, 1: 1}, 2)


def test_directed_arithmetic_encloses_and_is_exact_where_it_can_be():
    for a, b in np.random.default_rng(0).normal(size=(200, 2)).tolist():
        for rule, exact in ((plus, Fraction.__add__), (times, Fraction.__mul__), (over, Fraction.__truediv__)):
            low, high = rule((a, a), (b, b))
            assert low <= exact(Fraction(a), Fraction(b)) <= high
        assert over((a, a), (a, a)) == (1, 1)


@pytest.mark.parametrize("seed", range(25))
def test_random_reaction_networks_keep_to_what_is_proved(seed):
    random = np.random.default_rng(seed)
    taken, constants = random.integers(0, 5, (5, 2)), random.uniform(0.2, 2, 5)
    changes = random.choice([0, 0, 0, 0, 0.5, 1, 1, -0.25 * (seed % 4 == 0)], (5, 5)) * (random.random((5, 5)) < 0.5)
    changes -= np.eye(5)[taken].sum(axis=1)

    def rate(t, x, p=None):
        amounts = [*x, 1.0]
        fluxes = [k * amounts[a] * amounts[b] for k, (a, b) in zip(constants, taken, strict=True)]
        return [sum(c * f for c, f in zip(column, fluxes, strict=True)) for column in changes.T[:4].tolist()]

    start = random.choice([0, 0.5, 1], 4)
    model, path = ob.ODE(rate, start, t_span=(0, 2)), solve_ivp(rate, (0, 2), start, rtol=1e-10, atol=1e-12).y
    low, high = np.transpose(proved_ranges(model))
    assert np.all((low - 1e-8 <= path.T) & (high + 1e-8 >= path.T))
    for total in totals(model):
        assert np.all(np.dot([*total.weights.values()], path[[*total.weights]]) <= total.most + 1e-8)


def test_what_follows_from_a_total():
    model = epidemic()
    s, e, i = model.states
    assert greatest_value(model, s + e + i - 1) == 0
    assert greatest_value(model, s + 2 * i) == 2
    assert greatest_value(model, -(s + e + i)) == 0


@pytest.mark.parametrize("method", ["taylor-model", "harrison", "fences"])
def test_every_tube_keeps_the_signs(method):
    options = {} if method == "harrison" else {"boxes": 1}
    assert ob.bound(epidemic(10), method, **options).lower.min() == 0


def test_a_sign_is_verified_without_room_but_not_beyond_a_blow_up():
    verdict = ob.verify(ob.Problem(epidemic(), always=lambda t, x, p: [x[1] >= 0, x[0] + x[1] + x[2] <= 1]))
    assert (verdict.status, verdict.guarantee, verdict.margin) == ("proved", "rigorous", 0)
    assert verdict.method == "taylor-model+limits"
    escape = ob.ODE(lambda t, x, p: [1 + x[0] ** 2], [0], t_span=(0, 2))
    assert ob.verify(ob.Problem(escape, always=lambda t, x, p: x[0] >= 0)).status == "unknown"


def test_other_constraints_still_count():
    problem = ob.Problem(epidemic(), always=lambda t, x, p: [x[1] >= 0, x[2] <= 0.26])
    assert ob.verify(problem).status == "violated"


def test_dense_compartments_keep_their_weights_short():
    """Each elimination doubled their length, so this never ended."""
    flows = np.random.default_rng(0).integers(1, 1000, (30, 30)) / 1024
    flows -= np.diag(flows.sum(axis=0) + 0.125)
    model = ob.ODE(lambda t, x, p: flows @ x, [1] * 30, t_span=(0, 1))
    for total in totals(model):
        assert np.all([*total.weights.values()] @ flows[[*total.weights]] <= 1e-9 * max(total.weights.values()))


@pytest.mark.parametrize("squarings", [30, 1100])
def test_a_high_power_is_taken_by_squaring(squarings):
    def rate(t, x, p):
        flow = x[0]
        for _ in range(squarings):
            flow = flow * flow
        return [-flow, flow - x[1]]

    assert [(x.weights, x.most) for x in totals(ob.ODE(rate, [0.5, 0], t_span=(0, 1)))] == [({0: 1, 1: 1}, 0.5)]


@pytest.mark.parametrize("exponent", range(1, 8))
@pytest.mark.parametrize("ends", [(-0.3, 0.1), (-1.7, -0.1), (0.0, 1.1)])
def test_whole_powers_are_enclosed(ends, exponent):
    low, high = raised(ends, exponent)
    assert all(low <= Fraction(x) ** exponent <= high for x in np.linspace(*ends, 9).tolist())
