"""Each bound of an error in the method `linear`, against exact fractions and mpmath."""

from fractions import Fraction

import mpmath as mp
import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import expm

import odebound as ob
from odebound.methods.linear import forms, polynomials
from odebound.methods.linear.energy import Energy
from odebound.methods.linear.generators import reduced
from odebound.methods.linear.growth import Comparison, Powers
from odebound.methods.linear.matrices import Matrix, above, centred
from odebound.methods.linear.signals import Signals
from odebound.methods.linear.stepping import Stepper

exact = np.vectorize(Fraction, otypes=[object])


def matrix_of(plain):
    entries = sparse.coo_array(plain)
    return Matrix(entries.shape, *np.array(entries.coords, int), entries.data, 0 * entries.data)


def test_coefficients_enclose_their_rounding():
    for a, b in [*np.random.default_rng(0).normal(size=(20, 2)).tolist(), (1e-200, 1e-200)]:
        for operation, truth in ((forms._sum, Fraction(a) + Fraction(b)), (forms._product, Fraction(a) * Fraction(b))):
            middle, radius = operation((a, 0.0), (b, 0.0))
            assert abs(Fraction(middle) - truth) <= radius


def test_sums_and_radii_round_upward():
    for a, b in abs(np.random.default_rng(0).normal(size=(20, 2))) * [1, 1e-3]:
        middle, radius = exact(np.array(centred(-b, a)))
        assert middle - radius <= -b and a <= middle + radius and Fraction(a) + Fraction(b) <= above(a + b)
    assert above(1e-200 * 1e-200) > 0


def test_the_slack_covers_a_product():
    plain, x = np.split(np.random.default_rng(0).normal(size=(31, 30)), [30])
    matrix = matrix_of(plain)
    assert np.all(abs(exact(matrix.value @ x[0]) - exact(plain) @ exact(x[0])) <= matrix.slack @ abs(x[0]))


def test_a_rounded_coefficient_is_enclosed():
    def rate(t, x, p):
        return [(p[0] + 1e12 * x[1] / 3 - 1e12 / 3 * x[1]), 0]

    tube = ob.bound(ob.ODE(rate, [0, 1], [ob.Disturbance(0, 1)], (0, 1)), "linear", times=[1])
    slope = Fraction(10**12, 3) - Fraction(1e12 / 3)
    assert tube.lower[0, 0] <= slope and slope + 1 <= tube.upper[0, 0]


def test_reading_a_polynomial_stays_within_its_allowance():
    coefficients, (first, last) = np.random.default_rng(0).normal(size=polynomials.TERMS), (0.3, 0.7)
    found = coefficients @ polynomials.TO_BERNSTEIN @ polynomials.between(first, last)
    with mp.workdps(40):
        truth = mp.fsum(c * mp.chebyt(k, 2 * mp.mpf(first) - 1) for k, c in enumerate(coefficients.tolist()))
        assert abs(float(found[0]) - truth) <= abs(coefficients) @ polynomials.READING


@pytest.mark.parametrize("fault", ["rate", "start"])
@pytest.mark.parametrize("column", [0, -1])
def test_polynomials_are_not_trusted(monkeypatch, fault, column):
    """Steps with a wrong rate, or that start in a wrong place, still give valid bounds."""
    solved = Stepper._solved

    def spoiled(self, step, start, forcing):
        found = np.array(solved(self, step, start, forcing))
        wrong = solved(self, 1.01 * step, start, forcing) if fault == "rate" else 0.99 * found
        found[:, column] = wrong[:, column]
        return found

    monkeypatch.setattr(Stepper, "_solved", spoiled)
    tube = ob.bound(ob.ODE(lambda t, x, p: -x / 4 + p[0], [1], [ob.Disturbance(-1, 1)], (0, 4)), "linear", times=[4])
    assert tube.upper[0, 0] >= np.exp(-1) + 4 * (1 - np.exp(-1))


@pytest.mark.parametrize("kind", ["powers", "comparison", "energy", "transposed"])
def test_the_growth_of_errors_is_bounded(kind):
    rng, count, span = np.random.default_rng(0), 6, 30.0
    plain = np.eye(count, k=1) - 2 * np.eye(count) + np.eye(count, k=-1)
    if kind != "comparison":
        plain = np.block([[0 * plain, 3 * np.eye(count)], [rng.uniform(0.1, 9, (count, 1)) * plain, 0 * plain]])
    if kind in ("energy", "transposed"):
        assert (growth := Energy(matrix_of(plain), span, kind == "transposed")).holds
        assert not Energy(matrix_of(plain + 0.1 * np.eye(len(plain))), span, False).holds
    else:
        growth = Powers(matrix_of(plain), span, 0.0) if kind == "powers" else Comparison(matrix_of(plain), span, 4.0)
    sizes = abs(expm(np.linspace(0, span, 601)[:, None, None] * (plain.T if kind == "transposed" else plain)))
    for unit in np.eye(len(plain)):
        assert np.all(sizes.max(axis=0) @ unit <= growth(span, unit, 0 * unit, 0 * unit))
        assert np.all(span * sizes.mean(axis=0) @ unit <= growth(span, 0 * unit, unit, span * unit))


def test_powers_cover_the_radius_of_the_matrix():
    places, middle, radius = np.arange(2), np.array([-50.0, 0.0]), np.array([0.0, 0.02])
    growth = Powers(Matrix((2, 2), places, places, middle, radius), 4.0, 0.0)
    assert growth(4.0, np.ones(2), np.zeros(2), np.zeros(2))[1] >= np.exp(0.08)


def test_signals_stay_within_their_errors(monkeypatch):
    model = ob.ODE(lambda t, x, p: [np.sin(9 * t) / (1 + t)], [0], [], (0, 2))
    for tolerance in (1e-12, 1e-4):
        monkeypatch.setattr("odebound.methods.linear.signals._TOLERANCE", tolerance)
        signals = Signals(forms.Expansion(model), model.rates)
        for start, end in zip(signals.starts, [*signals.starts[1:], 2.0], strict=True):
            powers, errors = signals.on(start, end)
            with mp.workdps(40):
                assert abs(mp.fsum(powers[1].tolist()) - mp.sin(9 * mp.mpf(end)) / (1 + mp.mpf(end))) <= errors[1]


def test_fewer_generators_hold_the_set():
    rng = np.random.default_rng(0)
    generators, directions = (
        np.cumsum(rng.normal(size=(3, 201)), axis=1) * rng.random(201) ** 4,
        rng.normal(size=(50, 3)),
    )
    fewer, box = reduced(generators, 20, np.ones(3))
    assert fewer.shape[1] <= 20
    assert np.all(
        abs(directions @ generators).sum(axis=1) <= abs(directions @ fewer).sum(axis=1) + abs(directions) @ box
    )
