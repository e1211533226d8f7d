"""Estimators from 2n + 1 samples lie under convex functions, whatever the error in the samples."""

import itertools

import numpy as np
import pytest
from random_expressions import random_box, random_points

import odebound as ob


def random_convex(rng, size):
    """Of points [..., variable]: a quadratic, plus the largest of some planes."""
    root, planes, heights = rng.normal(size=(size, size)), rng.normal(size=(size, 4)), rng.normal(size=4)
    weight = rng.choice([0, 1])
    return lambda x: weight * ((x @ root) ** 2).sum(axis=-1) + (x @ planes + heights).max(axis=-1)


@pytest.mark.parametrize("size", [1, 2, 5])
@pytest.mark.parametrize("step", [1e-6, 0.1, 0.6, 1])
def test_estimators_hold_on_the_whole_box(size, step):
    rng = np.random.default_rng(size)
    for sign, error, _ in itertools.product((1, -1), (0, 1e-3), range(15)):
        f, box = random_convex(rng, size), random_box(rng, size)

        def noisy(x, f=f, sign=sign, error=error):
            return sign * f(x) + error * rng.choice([-1, 1])

        found = ob.sample(noisy, box, concave=sign < 0, step=step, error=error)
        points = random_points(rng, box, 200)
        assert np.all(sign * found(points) <= f(points) + 1e-14)
        assert sign * found.bound <= f(points).min() + 1e-14


@pytest.mark.parametrize("size", [1, 2])
def test_the_worst_errors_are_allowed_for(size):
    corners = np.array(list(itertools.product((-1, 0, 1), repeat=size)))
    for errors in itertools.product((-0.01, 0.01), repeat=2 * size + 1):
        remaining = list(errors)
        found = ob.sample(lambda x, left=remaining: x.sum() + left.pop(), [(-1, 1)] * size, error=0.01)
        assert np.all(found(corners) <= corners.sum(axis=1))
        assert found.bound <= -size


def test_the_printed_formulas():
    found = ob.sample(lambda x: x[0] ** 2 + 3 * x[1] ** 2, [(0, 2), (-1, 3)], step=0.5)
    np.testing.assert_allclose(found.slopes, [2, 6])
    assert found.value == pytest.approx(4 - 0.5 * (0.5 + 6) / 0.5)
    assert found.bound == pytest.approx(4 - (1.25 + 9) / 0.5)


def test_one_variable_has_a_stronger_form_and_no_width_costs_no_sample():
    calls = []
    found = ob.sample(lambda x: calls.append(x) or x[1] ** 2, [(5, 5), (-1, 1)])
    assert len(calls) == 3
    assert (found.value, found.bound) == pytest.approx((-0.01, -0.01))
    assert ob.sample(lambda x: 7.0, [(5, 5)]).bound == pytest.approx(7)


def test_the_gap_shrinks_with_the_square_of_the_width():
    gaps = [2 - ob.sample(lambda x: np.exp(x).sum(), [(-r, r)] * 2).value for r in (0.1, 0.01)]
    assert gaps[0] / gaps[1] == pytest.approx(100, rel=0.01)


@pytest.mark.parametrize(
    "box",
    [(1e8, 1e8 + 1e-6), (1, np.nextafter(1, 2)), (np.nextafter(1, 0), 1), (1, 1 + 1e-15), (0, 1e-300), (-1e150, 1e150)],
)
@pytest.mark.parametrize("size", [1, 2])
def test_rounding_of_the_points_is_allowed_for(box, size):
    found = ob.sample(lambda x: np.sum(x - box[0]), [box] * size)
    assert found.bound <= 0
    assert found([box[0]] * size) <= 0


@pytest.mark.parametrize(
    ("function", "box", "options", "message"),
    [
        (lambda x: -(x[0] ** 2), [(-1, 1)], {}, "not convex"),
        (lambda x: x[0] ** 2, [(-1, 1)], {"concave": True}, "not concave"),
        (lambda x: np.nan, [(-1, 1)], {}, "finite"),
        (lambda x: x, [(-1, 1)] * 2, {}, "must be a number"),
        (np.sum, (0, 1), {}, "pairs"),
        (np.sum, [(1, 0)], {}, "reversed"),
        (np.sum, [(0, np.inf)], {}, "unbounded"),
        (np.sum, [(0, 1)], {"step": 0}, "step"),
        (np.sum, [(0, 1)], {"error": -1}, "error"),
    ],
)
def test_bad_input(function, box, options, message):
    with pytest.raises(ob.InputError, match=message):
        ob.sample(function, box, **options)
