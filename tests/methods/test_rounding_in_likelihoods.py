"""Each step of the bounds of a likelihood, against fractions or many digits, on inputs that leave it no other slack."""

from types import SimpleNamespace

import mpmath
import numpy as np
import pytest
from rationals import at_corners, exact

import odebound as ob
from odebound.methods.closed_forms import Assessment
from odebound.methods.goal import Goal
from odebound.methods.likelihood import Parts, least_of_groups, total_below
from odebound.methods.scales import _above, _Ball
from odebound.methods.taylor.costs import compositions
from odebound.methods.taylor.costs.likelihood import _greatest_sum, chords
from odebound.methods.taylor.ring import ring

COUNT, RING = 200, ring(2, 2)
precise = np.vectorize(mpmath.mpf, otypes=[object])
log = np.vectorize(mpmath.log, otypes=[object])


@pytest.fixture
def draw():
    random = np.random.default_rng(0)
    with mpmath.workdps(60):
        yield lambda *shape: random.uniform(0.1, 1, (*shape, COUNT))


def goal_of(**given):
    model = ob.ODE(lambda t, x, p: [p["k"]], {"x": 1.0}, {"s": (-9, 9), "k": (-1e10, 1e10)}, (0, 3))
    return Goal(ob.Problem(model, data=ob.Data([1, 2, 3], {"x": [0.3, 7e9, 1.1]}, **given)))


def holds(models, values):
    """Whether models hold exact values at the corners."""
    return np.all(abs(at_corners(RING, models[:, :-1]) - values) <= exact(models[:, -1:]))


def test_sums(draw):
    terms = draw(5) - 0.5
    assert np.all(total_below(terms) <= exact(terms).sum(axis=0))


@pytest.mark.parametrize("size", [1.0, 1e-150, 1e140])
def test_a_group_at_a_given_and_at_its_best_deviation(draw, size):
    squares, sd, count = size * size * draw(), size * draw(), np.array(3)
    assert np.all(least_of_groups(squares, count, sd, sd) <= precise(squares) / sd / sd + 6 * log(sd))
    assert np.all(least_of_groups(squares, count, 0 * sd, np.inf * sd) <= 3 + 3 * log(precise(squares) / 3))


def test_residuals_of_logarithms(draw):
    goal = goal_of(transform="log10")
    predicted = goal.fit.values[:, None] * (1 + 1e-9 * draw(3))
    low, high = goal.likelihood.residual_ranges(predicted, predicted)
    right = log(precise(predicted) / goal.fit.values[:, None]) / mpmath.log(10)
    assert np.all((low <= right) & (right <= high))


def test_costs_with_a_deviation_that_follows_the_prediction(draw):
    goal, predicted = goal_of(sd=lambda t, x, p: x["x"]), draw(3) * np.array([[1.0], [7e9], [1.0]])
    outputs = np.stack([predicted, predicted], axis=1)
    right = ((1 - goal.fit.values[:, None] / precise(predicted)) ** 2 + 2 * log(predicted)).sum(axis=0)
    assert np.all((goal.least_cost(outputs, outputs) <= right) & (right <= goal.greatest_cost(outputs, outputs)))


def test_the_ends_of_a_level(draw):
    goal, ends = goal_of(sd=lambda t, x, p: 0.7 + 0.3 * p["s"]), np.sort(draw(2, 2), axis=0)
    parts = Parts(np.array([[0], [3]]), 0 * ends[0], *ends, 0 * ends[0])
    nothing = np.full((2, COUNT), np.nan)
    found = goal.closed_forms.with_levels(Assessment(parts, *[nothing] * 3), parts, ends[0], np.full(COUNT, np.inf))
    right = (exact(ends[:, 1]) - exact(0.7)) / exact(0.3)
    assert np.all((found.lower[0] <= right[0]) & (right[1] <= found.upper[0]))


def test_chords(draw):
    """With the deviation fixed and no logarithm, a part costs its sum of squares over a number."""
    bottoms, tops, slopes = draw(1), 1 + 1e3 * draw(1), draw(1)
    at_bottom, at_top = slopes * bottoms, slopes * tops
    parts = SimpleNamespace(squares=bottoms, cost_at=lambda squares: at_bottom if squares is bottoms else at_top)
    heights, roots = map(exact, chords(parts, tops))
    assert np.all(heights + roots**2 * exact(bottoms) <= exact(at_bottom))
    assert np.all(heights + roots**2 * exact(tops) <= exact(at_top))


def test_the_greatest_sum_and_the_reach(draw):
    models = draw(3, RING.size + 1)
    assert np.all(compositions.reach(models) >= exact(models[:, 1:]).sum(axis=1))
    models[:, 1:] = 0.0
    assert np.all(_greatest_sum(models) >= (exact(models[:, 0]) ** 2).sum(axis=0))


def test_affine_maps_and_products(draw):
    a, b, factor, constant = draw(1, RING.size + 1), draw(1, RING.size + 1), draw(1), draw(1)
    a[:, 3:] = b[:, 3:] = 0.0
    first, second = at_corners(RING, a[:, :-1]), at_corners(RING, b[:, :-1])
    assert holds(compositions.affine(a, factor, constant, 0 * factor), exact(factor) * first + exact(constant))
    assert holds(compositions.product(RING, a, b), first * second)


@pytest.mark.parametrize("width", [0.0, 1e-9, 1e-3, 0.05])
def test_logarithms_and_reciprocals(draw, width):
    models = width * (draw(1, RING.size + 1) - 0.55)
    models[:, 0], models[:, -1] = draw(1) + 0.3, abs(models[:, -1])
    for side in (-1, 1):
        values = at_corners(RING, models[:, :-1]) + side * exact(models[:, -1:])
        assert holds(compositions.reciprocal(RING, models), 1 / values)
        found, right = compositions.logarithm(RING, models), log(values * mpmath.mpf(1))
        assert np.all(abs(at_corners(RING, found[:, :-1]) * mpmath.mpf(1) - right) <= found[:, -1:])


@pytest.mark.parametrize("value", [0.01, 0.9, 50.0])
def test_a_chord_is_no_larger_than_the_residual_even_down_to_zero(draw, value):
    models = np.zeros((1, RING.size + 1, COUNT))
    models[:, :2] = np.round(draw(1, 2) * 1024) / 1024
    low, high = models[:, 0] - models[:, 1], models[:, 0] + models[:, 1]
    found = compositions.log_residuals(RING, models, (low, high), np.array([[value]]), np.ones((1, 1)))
    assert np.all(found[:, -1] < 0.1)
    for z in np.linspace(-1, 1, 9):
        predicted, own = models[:, 0] + z * models[:, 1], precise(found[:, 0]) + z * precise(found[:, 1])
        least = abs(own + z * z * precise(found[:, RING.position[0, 0]])) - found[:, -1]
        assert np.all(least[predicted > 0] <= abs(log(precise(predicted[predicted > 0]) / value)))


def test_the_balls_of_scales(draw):
    low, high, vectors = draw(3, 2).transpose(2, 0, 1), 1 + draw(3, 2).transpose(2, 0, 1), draw(1, 3).transpose(2, 0, 1)
    middle, radius = map(exact, _Ball.between(low, high))
    assert np.all((middle - radius <= exact(low)) & (exact(high) <= middle + radius))
    points = _Ball(low, 0 * low)
    middle, radius = map(exact, points.along(vectors))
    assert np.all(abs(exact(vectors) @ exact(low) - middle) <= radius)
    values = high[:, 0]
    (least, most), right = points.times(values, values), (exact(low) * exact(values)[:, None]).sum(axis=2)
    assert np.all((least <= right) & (right <= most))
    assert np.all(_above(low / high, 0) >= exact(low) / exact(high))
