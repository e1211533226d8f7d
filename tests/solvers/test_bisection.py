"""Halves cover their box exactly, and only sides that can be split are chosen."""

import numpy as np
import pytest

from odebound.solvers.bisection import best_sides, halves, relative_widths


@pytest.mark.parametrize("size", [5e-324, 1e-300, 1.0, 1.7e308])
@pytest.mark.parametrize("partly", [False, True])
def test_halves_cover_their_box_in_its_place(size, partly):
    rng = np.random.default_rng(0)
    ends, sides = np.sort(size * rng.uniform(-1, 1, (2, 3, 50)), axis=0), rng.integers(3, size=50)
    chosen = rng.random(50) < (0.5 if partly else 1)
    pieces = iter(np.moveaxis(halves(*ends, sides, chosen if partly else None), -1, 0))
    for box, side, split in zip(np.moveaxis(ends, -1, 0), sides, chosen, strict=True):
        first, second = box.copy(), box.copy()
        found = next(pieces)
        if split:
            first[1, side] = second[0, side] = middle = found[1, side]
            assert box[0, side] <= middle <= box[1, side]
            assert (next(pieces) == second).all()
        assert (found == first).all()
    assert next(pieces, None) is None


def test_a_side_has_no_width_without_a_double_inside_or_without_a_scale():
    lower, upper = np.array([[1.0, 1.0, 0.0, -1e308]]), np.array([[np.nextafter(1, 2), 2.0, 1.0, 1e308]])
    assert relative_widths(lower, upper, np.array([[1.0, 2.0, 0.0, 1e308]])).tolist() == [[0.0, 0.25, 0.0, 1.0]]


@pytest.mark.parametrize(
    ("influence", "side"), [([9, 2, 1], 1), ([9, 0, 0], 2), ([1, np.nan, 0], 2), ([np.nan, 2, 1], 1)]
)
def test_influence_chooses_among_divisible_sides_and_else_the_width(influence, side):
    assert best_sides(np.array([[0.0], [0.5], [1.0]]), np.array(influence, float)[:, None]) == [side]
