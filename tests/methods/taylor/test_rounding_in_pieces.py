"""What is done to the enclosures of pieces between two solves, in exact fractions and with no tolerance."""

import numpy as np
import pytest
from rationals import at_corners, exact

from odebound.methods.taylor.hybrid.pieces import Enclosure, Piece, condition, mean
from odebound.methods.taylor.hybrid.records import Records, least_where
from odebound.methods.taylor.ring import ring

COUNT = 200
LINES = ring(2, 1)


@pytest.fixture
def draw():
    rng = np.random.default_rng(0)
    return lambda *shape: rng.uniform(-1, 1, shape) * 10.0 ** rng.integers(-3, 3, shape)


def values(polynomials):
    """[corner, polynomial], of lines [polynomial, monomial]."""
    return at_corners(LINES, polynomials.T)


def test_a_range_as_a_model(draw):
    lower, upper = np.sort(draw(2, COUNT), axis=0)
    found = Enclosure.of_ranges(lower, upper, 1)
    middle, radius = exact(found.polynomials[:, 0]), exact(found.added)
    assert np.all(middle - radius <= exact(lower))
    assert np.all(middle + radius >= exact(upper))


def test_the_remainder_of_a_row(draw):
    box, added = abs(draw(2, COUNT))
    enclosure = Enclosure(np.zeros((COUNT, 1)), box, np.zeros((COUNT, COUNT)), added)
    assert np.all(exact([enclosure.model(row)[-1] for row in range(COUNT)]) >= exact(box) + exact(added))


def test_a_mean_lies_near_both(draw):
    a, b = draw(2, COUNT, 12)
    middle, distance = mean(a, b)
    for each in (a, b):
        assert np.all(abs(exact(each) - exact(middle)).sum(axis=1) <= exact(distance))


def test_a_condition_is_not_rounded_down(draw):
    models, levels = abs(draw(COUNT, 4)), draw(COUNT)
    found = np.array([condition(model, -1.0, level) for model, level in zip(models, levels, strict=True)])
    assert np.all(exact(found[:, 0]) >= exact(levels) - exact(models[:, 0]) + exact(models[:, -1]))


def merged_pair(draw):
    def piece():
        line = draw(30)
        ellipsoid = np.outer(line, line)
        enclosure = Enclosure(1e-9 * draw(30, 3), abs(line), ellipsoid, abs(draw(30)))
        return Piece(enclosure, None, 0, (0.0, 0.0), 1.0, np.zeros(0))

    a, b = piece(), piece()
    return a.enclosure, b.enclosure, a.merged(b).enclosure


def test_a_merged_piece_holds_both(draw):
    *parts, whole = merged_pair(draw)
    for part in parts:
        apart = abs(exact(part.polynomials) - exact(whole.polynomials)).sum(axis=1)
        assert np.all((apart + exact(part.added) <= exact(whole.added))[:-2])


def test_a_merged_ellipsoid_holds_the_sum(draw):
    """Scaled to a unit diagonal, what it has beyond the sum is diagonally dominant."""
    a, b, whole = (exact(x.ellipsoid[:-2, :-2]) for x in merged_pair(draw))
    weights = exact(np.diag(whole).astype(float) ** -0.5)
    beyond = (whole - a - b) * np.outer(weights, weights)
    assert np.all(2 * np.diag(beyond) >= abs(beyond).sum(axis=1))


def test_the_least_where_a_condition_holds(draw):
    """The condition is zero at a corner, and each model is least there."""
    slopes = np.round(abs(draw(COUNT, 2)) * 2**20) / 2**20 + 1
    conditions, signs = np.column_stack([slopes.sum(axis=1), slopes]), np.array([1, -1, -1])
    models = np.column_stack([draw(COUNT), abs(draw(COUNT, 2)), abs(draw(COUNT))])
    least = least_where(LINES, models[:, None], conditions)[0][:, 0]
    assert np.all(exact(least) <= exact(models[:, :-1]) @ signs - exact(models[:, -1]))


def test_a_condition_that_holds_only_at_a_corner_keeps_its_piece(draw):
    many = ring(12, 1)
    slopes = draw(COUNT, 12)
    totals = abs(exact(slopes)).sum(axis=1)
    nearest = totals.astype(float)
    constants = -np.where(exact(nearest) <= totals, nearest, np.nextafter(nearest, 0))
    records = Records(many, COUNT, 1, keep=False)
    ranges, models = np.ones((COUNT, 1, 4)), np.zeros((COUNT, 1, many.size + 1))
    records.add(0, ranges, models, [np.column_stack([constants, slopes])], vague=False)
    assert np.isfinite(records.finished(COUNT)[0][..., :2]).all()


def test_the_model_that_is_kept_holds_those_of_all_pieces(draw):
    records, ranges = Records(LINES, COUNT, 1, keep=True), np.tile([-1e9, 1e9, 0, 0], (COUNT, 1, 1))
    pieces = np.concatenate([1e-9 * draw(2, COUNT, 3), abs(draw(2, COUNT, 1))], axis=-1)
    for models in pieces:
        records.add(0, ranges, models[:, None], [], vague=False)
    kept = records.finished(COUNT)[1][:, 0]
    for models in pieces:
        apart = abs(values(models[:, :-1]) - values(kept[:, :-1]))
        assert np.all(apart + exact(models[:, -1]) <= exact(kept[:, -1]))
