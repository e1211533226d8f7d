"""Choices, floors and tables in intervals and relaxations, against mpmath."""

import numpy as np
import pytest
from random_expressions import random_box, random_points, random_stepped_expression

from odebound.arithmetic.alpha_bb import alpha_bb
from odebound.arithmetic.differentiable import SmoothMcCormick
from odebound.arithmetic.domains import restrictions
from odebound.arithmetic.exact import exact_value
from odebound.arithmetic.extended import Extended, enclosed
from odebound.arithmetic.interval import Interval, NearestInterval
from odebound.arithmetic.mccormick import McCormick
from odebound.arithmetic.projection import projected
from odebound.arithmetic.smoothness import Smoothness
from odebound.errors import DomainError
from odebound.graph.evaluate import evaluate, evaluate_all
from odebound.graph.kernel import as_nodes
from odebound.graph.node import as_node, variable, variables
from odebound.graph.scalar import select
from odebound.graph.steps import Staircase

X, LOW, HIGH = variables("x", 2), variables("low", 2), variables("high", 2)


def cases(seed, count, total=True):
    rng = np.random.default_rng(seed)
    for _ in range(count):
        f, box = random_stepped_expression(rng, total=total), random_box(rng)
        box = np.round(4 * box) / 4 if rng.random() < 0.3 else box  # ends on the edges, and points
        points = random_points(rng, box, 5)
        yield f, as_node(f(X)), box, points, [f.exact(point) for point in points]


def on_box(box, kind=Interval):
    return {x: kind(*ends) for x, ends in zip(X, box, strict=True)}


def through_kernel(node, box, kind):
    (found,) = evaluate([node], {x: kind.of(a, b) for x, a, b in zip(X, LOW, HIGH, strict=True)}, kind.lift)
    return evaluate(as_nodes([found.lower, found.upper]), dict(zip((*LOW, *HIGH), box.T.ravel(), strict=True)))


@pytest.mark.parametrize("total", [True, False])
def test_intervals_hold_and_tell_where_an_expression_is_defined(total):
    for f, node, box, points, values in cases(0, 100, total):
        try:
            found = evaluate_all([node], on_box(box), Interval.lift)
        except DomainError:
            assert values == [None] * 5, f
            continue
        for low, high in ((found[node].lower, found[node].upper), through_kernel(node, box, Interval)):
            assert all(x is None or low <= x <= high for x in values), (f, box)
        assert None not in values or any(entry.may_fail(found) for entry in restrictions([node])), (f, box)
        assert values == [None] * 5 or not any(entry.fails_on_box(found) for entry in restrictions([node]))
        if total:
            (batch,) = evaluate([node], {x: Interval(points[:, k]) for k, x in enumerate(X)}, Interval.lift)
            ends = np.broadcast_arrays(batch.lower, batch.upper, np.zeros(5))
            assert all(low <= x <= high for x, low, high in zip(values, *ends[:2], strict=True))
            low, high = through_kernel(node, box, NearestInterval)
            assert all(low - 1e-9 <= x <= high + 1e-9 for x in values), (f, box)


@pytest.mark.parametrize("kind", [McCormick, SmoothMcCormick])
def test_relaxations_hold_and_their_subgradients_support_them(kind):
    for f, node, box, points, values in cases(1, 60):
        (found,) = evaluate([node], dict(zip(X, kind.variables(box, points), strict=True)))
        exact = np.array(values, float)
        room, moves = 1e-9 * (1 + abs(exact).max()), points[:, None] - points
        for sign, side, slopes in (
            (1, found.convex, found.convex_subgradient),
            (-1, found.concave, found.concave_subgradient),
        ):
            planes = side + ((slopes * moves).sum(-1) if np.size(slopes) else 0)
            assert np.all(sign * (planes - exact[:, None]) <= room), (f, box)


def test_mean_value_arguments_and_projections_see_a_jump():
    for f, node, box, points, values in cases(2, 80):
        given = on_box(box, Extended)
        slopes = enclosed(Smoothness(node).gradient(node, X), given)
        for point, value in zip(points[1:], values[1:], strict=True):
            change = sum(slope * (Interval(a) - b) for slope, a, b in zip(slopes, point, points[0], strict=True))
            assert change.lower - 1e-12 <= value - values[0] <= change.upper + 1e-12, (f, box)
        level = variable("level")
        near = Extended(float(values[0]) - 1e-6, float(values[0]) + 1e-6)
        narrowed = enclosed(projected(node, level, X), given | {level: near})
        assert all(x in ends for x, ends in zip(points[0], narrowed, strict=True)), (f, box)
        with np.errstate(all="ignore"):
            under = evaluate([as_node(alpha_bb(node, X, list(on_box(box).values()), points[0]).value)], {})[0]
        assert not under > values[0] + 1e-9, (f, box)
        fraction = exact_value(node, dict(zip(X, points[0], strict=True)))
        assert fraction is None or float(fraction) == pytest.approx(float(values[0]))


def test_a_decided_choice_is_its_branch():
    t = X[0]
    node = np.where(t > 1, np.log(t - 0.5), 0)
    (entry,) = restrictions([node])
    for kind in (Interval, NearestInterval):
        values = evaluate_all([node], {t: kind([-1, 0, 1.5], [0, 2, 1.5])})
        assert values[node].lower[[0, 2]] == pytest.approx([0, 0])
        assert not np.any(entry.fails_on_box(values))
        assert entry.may_fail(values).tolist() == [False, True, False]
    (x,) = McCormick.variables([(1.5, 3)], [2])
    assert evaluate([node], {t: x})[0].concave == pytest.approx(np.log(1.5))
    assert evaluate([node], {t: x - 3})[0].concave == 0
    with pytest.raises(DomainError, match="log"):
        evaluate([np.where(t < 1, np.log(t - 0.5), 0)], {t: Interval([2, -1], [3, 0])})


def test_a_guard_keeps_its_operand_inside_a_domain():
    node = np.where(X[0] > 0, np.sqrt(X[0]) + 1, 0)
    assert not restrictions([node])[0].may_fail(evaluate_all([node], {X[0]: Interval(-1, 1)}))


def test_a_held_flag_decides_whether_a_domain_counts():
    flag = variable("flag")
    node = select(flag, np.log(X[0]), 2.0)
    (entry,) = restrictions([node])
    values = evaluate_all([node], {flag: np.array([True, False]), X[0]: Interval([-1, -2], [1, -1])})
    assert entry.may_fail(values).tolist() == [True, False]
    assert not entry.fails_on_box({X[0]: Interval(-2, -1)})


def test_a_table_gives_the_levels_that_an_interval_meets():
    found = Staircase.of([0, 1, 2], [3, 1, 5, 2])(Interval([-np.inf, 0, 0.5, 2], [-1, 0.9, 2, np.inf]))
    assert (found.lower.tolist(), found.upper.tolist()) == ([3, 1, 1, 2], [3, 1, 5, 2])
