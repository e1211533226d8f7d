"""Each step keeps the inequality that it claims, in exact fractions."""

from fractions import Fraction

import numpy as np
from rationals import at_corners, exact

import odebound as ob
from odebound.methods.taylor.ring import ring
from odebound.methods.value_functions.bounding import outside, weighted
from odebound.methods.value_functions.ladders import highest_level
from odebound.methods.value_functions.overlaps import met
from odebound.methods.value_functions.paving import added
from odebound.models.dilution import diluted_ceilings

RING = ring(2, 2)


def models(rng, count):
    """With constant terms and remainders that are too small for their allowances to cover anything else."""
    found = rng.normal(size=(count, RING.size + 1, 200))
    found[:, [0, -1]] = abs(found[:, [0, -1]]) * 1e-6
    return found


def least_values(found):
    return at_corners(RING, found[:, :-1]) - exact(found[:, -1:])


def test_a_weighted_sum_lies_under_its_models():
    rng = np.random.default_rng(0)
    terms, weights = models(rng, 4), np.array([1.0, 0.0, 0.3, 7.7])
    truth = (exact(weights)[:, None, None] * least_values(terms)).sum(axis=0)
    terms[1] = np.nan
    assert np.all(at_corners(RING, weighted(terms, weights)) <= truth)


def test_only_an_image_outside_the_box_has_a_positive_polynomial():
    images, lower, upper = models(np.random.default_rng(0), 2), np.array([-3.3, 0.7]), np.array([1.1, 9.9])
    highest = least_values(images) + 2 * exact(images[:, -1:])
    truth = np.concatenate([least_values(images) - exact(upper)[:, None, None], exact(lower)[:, None, None] - highest])
    assert np.all(at_corners(RING, outside(images, lower, upper)) <= truth)


def test_lengths_of_paths_are_rounded_down():
    a, b = np.random.default_rng(0).normal(size=(2, 200)) * [[1.0], [1e-3]]
    assert np.all(exact(added(a, b)) <= exact(a) + exact(b))
    ends = np.array([np.inf, -np.inf, -np.inf, 1e308, -1e308]), np.array([-np.inf, np.inf, 1.0, 1e308, -1e308])
    assert added(*ends).tolist() == [np.inf, np.inf, -np.inf, -np.inf, -np.inf]


def climb(levels, rates, length):
    for low, high, rate in zip(exact(levels), exact(levels[1:]), exact(rates), strict=False):
        if rate <= 0 or (high - low) / rate >= length:
            return low + max(rate, 0) * length
        length -= (high - low) / rate
    return np.inf


def test_no_climb_passes_the_highest_level():
    """A fast last stretch magnifies the rounding of the times, and a far start that of the level."""
    rng = np.random.default_rng(0)
    for start, last in [(0.0, 1e6), (1e6, 1.0), (0.0, -1.0)] * 60:
        levels, rates = start + np.append(0.0, rng.random(9).cumsum()), np.append(rng.uniform(0.5, 2, 8), last)
        times = np.diff(levels) / abs(rates)
        end = times[:-1].sum() + times[-1] / 2
        assert climb(levels, rates, Fraction(end)) <= highest_level(levels, rates, (0.0, end)) <= levels[-1]
    assert highest_level(np.array([1.0, 1.0, 2.0]), np.array([0.0, 1.0]), (0.0, 5.0)) == np.inf
    assert highest_level(np.array([1.0, 2.0, 3.0]), np.array([np.nan, -1.0]), (0.0, 5.0)) == np.inf


def test_the_ceilings_of_a_fed_tank_are_rounded_up():
    for feed, drain, need in np.random.default_rng(0).uniform(2, 9, (12, 3)).tolist():

        def rate(t, x, p, feed=feed, drain=drain, need=need):
            growth, dilution = x[0] * x[1] / (1 + x[1]), p["u"] / x[2]
            uptake = need * growth + drain * (dilution * x[1])
            return [growth - drain * (dilution * x[0]), feed * dilution - uptake, p["u"]]

        cells, food, volume = diluted_ceilings(ob.ODE(rate, [0.001, 0.01, 1], {"u": ob.Control(0, 1, 3)}, (0, 1)))
        level = Fraction(feed) / Fraction(drain)
        assert level <= food < 1.0001 * level and level / Fraction(need) <= cells < 1.0001 * level / need
        assert volume == np.inf


def test_overlaps_agree_with_all_pairs():
    rng = np.random.default_rng(0)
    (lower, upper), (low, high) = (np.sort(rng.integers(30, size=(2, 3, n)) * 1.0, axis=0) for n in (101, 37))
    values, low[0, 0], high[1, 0] = np.append(-np.inf, rng.normal(size=36)), -np.inf, np.inf
    meets = np.all((lower[..., None] <= high[:, None]) & (low[:, None] <= upper[..., None]), axis=0)
    found = met(lower, upper, low, high, values)
    assert np.array_equal(found.least, np.where(meets, values, np.inf).min(axis=1))
    assert np.array_equal(found.lower, np.maximum(lower, np.where(meets, low[:, None], np.inf).min(axis=2)))
    assert np.array_equal(found.upper, np.minimum(upper, np.where(meets, high[:, None], -np.inf).max(axis=2)))
