"""Confidence sets, their bands and several optima, against closed forms and SciPy."""

import json
from fractions import Fraction
from functools import cache

import mpmath
import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar
from scipy.stats import chi2

import odebound as ob
from odebound.methods.predictions import over_squares, with_penalty
from odebound.search.confidence.level_set import quantile

Q = chi2.ppf(0.95, 1)
T = np.linspace(0.25, 2, 8)
NOISE = np.random.default_rng(1).normal(size=len(T))
LINE, DECAY = 1 + 2 * T + 0.1 * NOISE, 2 * np.exp(-T) + 0.05 * NOISE


def line(a=(-10, 10), b=(-10, 10), more=None, **data):
    model = ob.ODE(lambda t, x, p: [p["b"]], lambda p: {"x": p["a"]}, {"a": a, "b": b} | (more or {}), (0, 3))
    return model, ob.Data(T, {"x": LINE}, **data)


def confidence(model, data, problem=None, **options):
    return ob.bound(ob.Problem(model, data=data, **(problem or {})), "confidence-set", **options)


@cache
def of_line():
    return confidence(*line(sd=0.1))


def regression(rows):
    """For linear functions of a and b: their best values, and their standard errors in units of the noise."""
    design = np.column_stack([np.ones_like(T), T])
    best, (squares,) = np.linalg.lstsq(design, LINE)[:2]
    return rows @ best, np.sqrt(np.diag(rows @ np.linalg.inv(design.T @ design) @ rows.T)), squares


def assert_holds(lower, upper, low, high, excess):
    assert np.all(lower <= low) and np.all(high <= upper)
    assert np.all(upper - lower <= (1 + excess) * (high - low))


def test_a_straight_line_has_the_intervals_and_the_band_of_regression():
    found = of_line()
    assert (found.status, found.guarantee, found.undetermined) == ("complete", "rigorous", {})
    best, errors, squares = regression(np.eye(2))
    assert_holds(found.lower, found.upper, best - 0.1 * Q**0.5 * errors, best + 0.1 * Q**0.5 * errors, 0.025)
    assert found.bound <= squares / 0.01 <= found.fun + 1e-9
    best, errors, _ = regression(np.column_stack([np.ones_like(found.t), found.t]))
    assert_holds(*found.band["x"].T, best - 0.1 * Q**0.5 * errors, best + 0.1 * Q**0.5 * errors, 0.11)


def test_inner_boxes_lie_in_the_set():
    boxes, least = of_line().inner, regression(np.eye(2))[2] / 0.01
    costs = [((boxes[:, 0, [i]] + boxes[:, 1, [j]] * T - LINE) ** 2).sum(axis=1) / 0.01 for i in (0, 1) for j in (0, 1)]
    assert len(boxes) and np.max(costs) <= least + Q


def test_an_estimated_noise_level_widens_the_intervals_as_its_profile_does():
    found = confidence(*line(more={"sigma": (1e-4, 1e2)}, sd="sigma"))
    best, errors, squares = regression(np.eye(2))
    reach, count = errors * np.sqrt(squares * np.expm1(Q / len(T))), len(T)

    def above(s):
        return squares / s**2 + 2 * count * np.log(s) - count * (1 + np.log(squares / count)) - Q

    ends = brentq(above, 1e-3, (squares / count) ** 0.5), brentq(above, (squares / count) ** 0.5, 10)
    assert_holds(found.lower, found.upper, np.append(best - reach, ends[0]), np.append(best + reach, ends[1]), 0.03)
    assert "no `sd`" not in found.message and len(found.inner)
    for ends in np.ndindex(2, 2, 2):
        a, b, s = found.inner[:, range(3), ends].T
        more = ((a[:, None] + b[:, None] * T - LINE) ** 2).sum(axis=1) - squares
        assert np.all(above(s) + more / s**2 <= 0)


def decay(k=(1e-3, 1e3), values=DECAY, **data):
    model = ob.ODE(lambda t, x, p: [-p["k"] * x[0]], {"x": 2.0}, {"k": k}, (0, 2))
    return model, ob.Data(T, {"x": values}, **data)


def test_a_transform_gives_the_interval_of_regression_on_logarithms():
    found = confidence(*decay(sd=0.1, transform="log"), level=0.99)
    best, reach = -T @ np.log(DECAY / 2) / (T @ T), 0.1 * np.sqrt(chi2.ppf(0.99, 1) / (T @ T))
    assert_holds(found.lower, found.upper, best - reach, best + reach, 0.025)


def test_data_that_come_too_late_bound_a_rate_from_one_side():
    found = confidence(*decay((0.01, 200), 0.05 * NOISE, sd=0.05))
    assert found.undetermined == {"k": ["upper"]} and "do not bound k from above" in found.message

    def cost(k):
        return (((2 * np.exp(-k * T) - 0.05 * NOISE) / 0.05) ** 2).sum()

    best = minimize_scalar(cost, bounds=(1, 40))
    low = brentq(lambda k: cost(k) - best.fun - Q, 1, best.x)
    assert 0.97 * low <= found.lower[0] <= low and found.upper[0] == 200


def test_a_parameter_without_effect_on_the_data_is_not_determined_and_widens_the_band():
    model = ob.ODE(lambda t, x, p: [-p["k"] * x[0], p["c"]], {"x": 2, "z": 0}, {"k": (0.1, 9), "c": (1, 2)}, (0, 2))
    found = confidence(model, ob.Data(T, {"x": DECAY}, sd=0.05), times=[1.0])
    assert found.undetermined == {"c": ["lower", "upper"]} and "do not determine c" in found.message
    assert_holds(*found.band["z"].T, 1.0, 2.0, 0.1)


def squared(k=(-3, 3), **data):
    model = ob.ODE(lambda t, x, p: [-(p["k"] ** 2) * x[0]], {"x": 2.0}, {"k": k}, (0, 2))
    return model, ob.Data(T, {"x": DECAY}, **data)


def test_no_branch_is_missed():
    found, whole = confidence(*squared(sd=0.05)), confidence(*decay(sd=0.05))
    ends = np.sqrt([whole.lower[0], whole.upper[0]])
    assert found.intervals["k"] == pytest.approx(np.array([-ends[::-1], ends]), rel=2e-3)
    assert "ruled out for k" in found.message


def test_constraints_cut_the_set_at_all_times():
    found = confidence(*line(sd=0.1), {"always": lambda t, x, p: x[0] <= 1.08 + 2 * t + (t - 1.3) ** 2})
    a, b = np.meshgrid(np.linspace(0.7, 1.4, 301), np.linspace(1.7, 2.3, 301))
    costs = (((a[..., None] + b[..., None] * T - LINE) / 0.1) ** 2).sum(axis=2)
    feasible = a - 1.08 + 1.3 * (b - 2) + (b - 2) ** 2 / 4 <= 0
    inside = feasible & (costs <= found.fun + Q)
    for k, values in enumerate((a[inside], b[inside])):
        assert_holds(found.lower[k], found.upper[k], values.min(), values.max(), 0.1)
    a, b = found.inner[..., 1].T
    assert np.all(a - 1.08 + 1.3 * (b - 2) + (b - 2) ** 2 / 4 <= 0)
    assert confidence(*line(sd=0.1), {"subject_to": lambda x, p: x[0] >= 100}).status == "infeasible"


@pytest.mark.parametrize("options", [{"time_limit": 0}, {"max_nodes": 1}, {"max_nodes": 9}, {"boxes": 2}])
def test_an_answer_at_a_limit_holds_the_set_and_claims_no_more(options):
    found, full = confidence(*decay(sd=0.05), **options), confidence(*decay(sd=0.05))
    assert found.lower <= full.inner.min() and full.inner.max() <= found.upper and not found.undetermined
    assert np.all(found.band["x"][:, 0] <= 2 * np.exp(-full.inner.max() * found.t))
    assert found.status == "stopped" or "boxes" in options
    json.dumps(found.to_dict(), allow_nan=False)
    found.plot()


def test_a_range_of_two_doubles_is_not_lost():
    found = confidence(*decay((1.0, np.nextafter(1.0, 2)), sd=1e-9))
    assert found.status != "infeasible" and found.lower <= found.p["k"] <= found.upper


def test_the_message_says_what_missing_deviations_mean():
    assert "no `sd`, so it is taken to be 1," in confidence(*decay()).message
    assert "1/sqrt(weight)" in confidence(*decay(weights=400)).message


def test_bad_input_is_refused_by_name():
    for options, words in (({"level": 95}, "probability"), ({"tightness": 0}, "tightness"), ({"boxes": 0}, "boxes")):
        with pytest.raises(ob.InputError, match=words):
            confidence(*decay(), **options)
    with pytest.raises(ob.InputError, match="needs data"):
        ob.bound(decay()[0], ob.ConfidenceSet())
    with pytest.raises(ob.UnsupportedError, match="uncertain"):
        confidence(*decay(ob.Uncertain(1, 2)))


def test_a_set_is_saved_and_drawn(tmp_path):
    of_line().save(tmp_path / "set.zip")
    loaded = ob.load_result(tmp_path / "set.zip")
    assert loaded.to_dict() == of_line().to_dict() and repr(loaded) == repr(of_line())
    assert [len(loaded.plot(**x).axes) for x in ({}, {"band": True}, {"plane": ("b", "a")})] == [3, 2, 1]
    assert confidence(*decay((0.01, 200), 0.05 * NOISE, sd=0.05)).plot(band=False).axes[0].get_xscale() == "log"


def fitted(model, data):
    return ob.minimize(ob.Problem(model, data=data))


def test_separate_optima_are_reported_and_saved(tmp_path):
    found = fitted(*squared(sd=0.05))
    first, second = (optimum["p"]["k"] for optimum in found.optima)
    assert first == found.p["k"] == pytest.approx(-second, rel=1e-5) and "2 separate global optima" in found.message
    found.save(tmp_path / "fit.zip")
    assert ob.load_result(tmp_path / "fit.zip").optima == found.optima


def test_neither_a_worse_optimum_nor_a_curved_valley_is_a_separate_one():
    assert fitted(*squared((-0.97, 3), sd=0.05)).optima == ()
    ranges = {"a": (-2, 2), "b": (-2, 2)}
    ring = ob.ODE(lambda t, x, p: [-(p["a"] ** 2 + p["b"] ** 2) * x[0]], {"x": 2.0}, ranges, (0, 2))
    found = fitted(ring, ob.Data(T, {"x": DECAY}, sd=0.05))
    assert found.optima == () and "separate" not in found.message and "as good" in found.message


def test_the_quantile_is_enclosed():
    for level in (*np.linspace(0.01, 0.99, 50), 1e-20, 1e-6, 1 - 1e-12):
        with mpmath.workdps(60):
            low, high = quantile(level)
            assert low <= 2 * mpmath.erfinv(mpmath.mpf(level)) ** 2 <= high <= low + 1e-11


def test_sums_of_squares_are_rounded_up():
    residuals, others = np.random.default_rng(0).random((2, 5, 4, 200))
    for k, bound in enumerate(over_squares(residuals, others)):
        first, second = ([sum(map(Fraction, model)) for model in x[..., k]] for x in (residuals, others))
        assert bound >= sum(x**2 for x in first) + sum(second)


def test_a_penalty_is_rounded_down():
    first, second, multipliers = np.random.default_rng(0).normal(size=(3, 4, 200))
    found = with_penalty(first, second, multipliers[0])
    for k, multiplier in enumerate(map(Fraction, multipliers[0])):
        errors = [
            Fraction(x[k]) + multiplier * Fraction(y[k]) - Fraction(z[k])
            for x, y, z in zip(first, second, found, strict=True)
        ]
        assert errors[0] >= sum(map(abs, errors[1:]))
