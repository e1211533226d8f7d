"""Each step from Taylor models or linear programs to a bound, in exact fractions and with no tolerance.

The inputs are ones on which the step is exact but for rounding, so that only its allowance keeps it true.
`allowances.py` takes each allowance out and expects one of these tests to fail.
"""

import itertools
from fractions import Fraction
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from rationals import at_corners, at_points, corners, exact

import odebound as ob
from odebound.arithmetic.interval import EPSILON
from odebound.engines.native.memory import Intervals
from odebound.engines.native.program import Program
from odebound.engines.native.routine import Input, Output, Vectors
from odebound.methods.boxes import Boxes
from odebound.methods.goal import Goal
from odebound.methods.ranges.polyhedra import Planes, least_of_sum
from odebound.methods.semi_infinite import linear
from odebound.methods.taylor.costs.bounder import narrowed
from odebound.methods.taylor.costs.cubic_terms import form_range, traded
from odebound.methods.taylor.costs.lagrangian import combined, feasible_part, lowered, planes, under_sum
from odebound.methods.taylor.costs.least_squares import along, cost_of, level_of, residual_models, under_squares
from odebound.methods.taylor.costs.quadratic import Quadratic, minimum
from odebound.methods.taylor.flow import scaled_box
from odebound.methods.taylor.ring import ring
from odebound.solvers.convex.cutting_planes import CuttingPlanes
from odebound.solvers.convex.program import ConvexProgram
from odebound.solvers.safe_bounds import reduced_box, rounding_error, safe_bound, sum_below

COUNT = 48
each_scale = pytest.mark.parametrize("scale", [1.0, 1e-170, 1e-315, 1e140])
# A weight and the size of its residuals. In the last three, a square or a product leaves the range of doubles.
each_weighting = pytest.mark.parametrize(
    ("weight", "scale"), [(1.0, 1.0), (1e170, 1e-30), (1e-170, 1e30), (1e300, 1e-161), (1e-170, 1e-75), (1e-320, 1e60)]
)


@pytest.fixture
def draw():
    """Random numbers [..., box] of either sign."""
    rng = np.random.default_rng(0)
    return lambda *shape: rng.uniform(-1, 1, (*shape, COUNT))


@pytest.fixture(autouse=True)
def quiet():
    with np.errstate(all="ignore"):
        yield


# Sums and linear programs.


@pytest.mark.parametrize("scale", [1.0, 1e-160])
def test_a_sum_of_products(draw, scale):
    a, b = scale * draw(2, 20)
    error = abs(exact((a * b).sum(axis=0)) - (exact(a) * exact(b)).sum(axis=0))
    assert np.all(error <= rounding_error(abs(a * b).sum(axis=0), 20))


def test_a_sum_of_two(draw):
    a, b = draw(), 1e-3 * draw()
    assert np.all(sum_below(a, b) <= exact(a) + exact(b))


@pytest.mark.parametrize(("scale", "reach"), [(1.0, 1.0), (1e-160, 1e170), (1e85, 1e-170), (1e-85, 1e-150)])
def test_a_bound_from_duals(draw, scale, reach):
    cost, matrix, duals = scale * scale * draw(3), scale * draw(4, 3), scale * abs(draw(4))
    limits, box = scale * reach * draw(4), reach * np.sort(draw(2, 3), axis=0)
    reduced = exact(cost) + (exact(duals)[:, None] * exact(matrix)).sum(axis=0)
    right = (reduced * exact(box)).min(axis=0).sum(axis=0) - (exact(duals) * exact(limits)).sum(axis=0)
    bound = safe_bound(cost, matrix, limits, duals, *box)[0]
    assert np.all(np.isfinite(bound) & (bound <= right))


@each_scale
def test_a_box_reduced_by_duals(draw, scale):
    bound, reduced, (lower, upper) = -scale * abs(draw()) / 8, scale * draw(), np.sort(draw(2), axis=0)
    low, high = reduced_box(bound, reduced, lower, upper, 0.0)
    reach = -exact(bound) / abs(exact(reduced))
    assert np.all(
        np.where(reduced > 0, exact(high) - exact(lower), exact(upper) - exact(low))
        >= np.minimum(reach, exact(upper) - exact(lower))
    )


@each_scale
def test_a_box_as_centre_and_radius(draw, scale):
    lower, upper = scale * np.sort(draw(2) ** 3, axis=0)
    centre, radius = map(exact, scaled_box(lower, upper))
    assert np.all((centre - radius <= lower) & (upper <= centre + radius))


@each_scale
def test_a_box_narrowed_in_its_own_units(draw, scale):
    box, part = scale * np.sort(draw(2, 1), axis=0), np.sort(draw(2, 1), axis=0)
    centre, radius = map(exact, scaled_box(*box))
    found, (low, high) = narrowed(Boxes.of(*box), [0], *part), centre + radius * exact(part)
    assert np.all((found.lower <= low) & (high <= found.upper))


@cache
def least_first_coordinate():
    """By cutting planes, where c - a (x - x0) - b (y - y0) <= 0. Takes x0, x1, y0, y1, a, b and c."""
    program = Program()
    with program.routine("cut", Vectors, Vectors, Vectors) as routine:
        context, point, row = routine.parameters
        (x0, _, y0, _, a, b, c), (x, y) = context.read(7), map(ob.Interval.lift, point.read(2))
        row.write([c + (-(x - x0) * a - (y - y0) * b).lower, -a, -b])
    with program.entry("solve", Input, Output) as routine:
        (given, found), context = routine.parameters, routine.local(7)
        context.write(given.read(7))
        found[0] = ConvexProgram("cut", 2, 1, 0, CuttingPlanes).minimise(context, Intervals(context), 0, 0).plane.value
    return program.compiled_entry("solve")


@pytest.mark.parametrize(("start", "slope"), [(0.0, 1e-6), (1e6, 1.0)])
def test_a_bound_from_cutting_planes(draw, start, slope):
    (a, b, height), zero = 2 + draw(3), 0 * draw()
    a, c = slope * a, b * height + 0.1 * slope * abs(draw())
    ((bound,),) = least_first_coordinate()(np.array([start + zero, start + 1 + zero, zero, height, a, b, c]), 1)
    scaled = height * (1 + 4 * EPSILON)  # the certificate is for the solver's own box, which is this much larger
    right = Fraction(start) + (exact(c) - exact(b) * exact(scaled)) / exact(a)
    assert np.all((right - 1e-5 < bound) & (bound <= right))


def test_a_direction_of_descent(draw, monkeypatch):
    """The first-order test rejects a box only if the cost falls along the direction that is proposed."""
    direction, slopes, rejected = np.vstack([abs(draw(20)), 0 * draw(20)]), draw(20), []
    slopes[0] = -(slopes * direction[:20])[1:].sum(axis=0) / direction[0]
    monkeypatch.setattr(linear, "steepest_descent", lambda *_: (direction, None))
    formulation = SimpleNamespace(unknowns=(), are=lambda _: [False], box=np.array([[-9.0] * 20, [9.0] * 20]))
    cells = SimpleNamespace(counts=lambda: np.ones((1, COUNT)), greatest=lambda row: row[None])
    batch = SimpleNamespace(
        evaluator=SimpleNamespace(formulation=formulation),
        ends=np.array([0 * slopes, 0 * slopes + 1]),
        gradient=(cells, np.array([slopes, slopes])),
        alive=np.ones(COUNT, bool),
        reject=rejected.extend,
    )
    linear.first_order_test(batch)
    assert np.all((exact(slopes) * exact(direction[:20])).sum(axis=0)[rejected] < 0)


# The least value of a polynomial.


def value_of(quadratic, points):
    value, slopes, curvature, z = *map(exact, quadratic), exact(points)
    return value + (slopes * z).sum(axis=0) + (curvature * z * z[:, None]).sum(axis=(0, 1)) / 2


def values_at_corners(quadratic):
    return np.array([value_of(quadratic, corner[:, None]) for corner in corners(len(quadratic.slopes)).T])


def symmetric(matrices):
    return matrices + matrices.swapaxes(0, 1)


@each_scale
def test_a_quadratic_under_a_polynomial(draw, scale):
    polynomials = ring(2, 4)
    coefficients = -scale * abs(draw(polynomials.size))
    assert np.all(
        values_at_corners(Quadratic.under(polynomials, coefficients)) <= at_corners(polynomials, coefficients)
    )


@pytest.mark.parametrize("value", [0.0, 1e6])
def test_monotone_variables_made_linear(draw, value):
    quadratic = Quadratic(value * draw(), 5 + draw(2), symmetric(draw(2, 2)))
    assert np.all(values_at_corners(quadratic.without_monotone()) <= values_at_corners(quadratic))


@each_scale
def test_a_convexified_quadratic_is_convex(draw, scale):
    direction = draw(2)
    singular = Quadratic(0 * draw(), 0 * draw(2), scale * (direction * direction[:, None]))
    (a, b), (c, d) = exact(singular.convexified().curvature)
    assert np.all((a >= 0) & (d >= 0) & (a * d >= b * c))


@each_scale
def test_a_convexified_quadratic_lies_under_its_own(draw, scale):
    quadratic = Quadratic(scale * draw(), scale * draw(2), scale * symmetric(draw(2, 2)))
    assert np.all(values_at_corners(quadratic.convexified()) <= values_at_corners(quadratic))


@pytest.mark.parametrize("value", [0.0, 1e6])
def test_the_least_of_a_tangent_plane(draw, value):
    convex, point = Quadratic(value * draw(), 5 + draw(2), np.eye(2)[..., None] * abs(draw(2))), -np.ones((2, COUNT))
    assert np.all(convex.tangent(point)[0] <= value_of(convex, point))


def test_the_range_of_a_quadratic_form(draw):
    forms = abs(draw(3, 3)).T
    middle, reach = map(exact, form_range(forms))
    assert np.all(exact(forms).sum(axis=(1, 2)) <= middle + reach)


@each_scale
def test_trading_nothing_changes_nothing_at_the_point(draw, scale):
    polynomials, point = ring(2, 3), draw(2)
    convex = scale * (draw(polynomials.size) + 3 * (polynomials.even * polynomials.degrees)[:, None])
    convex[polynomials.degrees == 3] = 0.0
    found = traded(polynomials, convex, point)
    assert np.all(at_points(polynomials, found, point) <= at_points(polynomials, convex, point))


@pytest.mark.parametrize("scale", [1.0, 1e-170, 1e-300, 1e140, 1e170])
def test_the_minimum_of_a_cubic_at_any_scale(draw, scale):
    polynomials = ring(1, 3)
    cubic = scale * np.array([0 * draw(), 0.01 * draw(), 1 + 0 * draw(), 1.9 * draw()])
    bound = minimum(polynomials, cubic, np.inf).bound
    assert not np.any(bound > at_corners(polynomials, cubic).min(axis=0))
    assert scale > 1e150 or np.all(bound > -2 * scale)


# Constraints.


def test_a_model_less_its_remainder(draw):
    models = np.array([draw(), draw(), 1e-3 * abs(draw())])
    assert np.all(lowered(models)[0] <= exact(models[0]) - exact(models[2]))


def test_a_sum_of_two_polynomials(draw):
    polynomials, (first, second) = ring(2, 2), draw(2, 1, 6) ** 3
    right = at_corners(polynomials, first) + at_corners(polynomials, second)
    assert np.all(at_corners(polynomials, under_sum(first, second)) <= right)


@each_scale
def test_a_plane_under_a_polynomial(draw, scale):
    polynomials = ring(2, 3)
    coefficients = -scale * abs(draw(1, polynomials.size) ** 3)
    heights, slopes = planes(polynomials, coefficients)
    plane = np.concatenate([heights[:, None], slopes], axis=1)
    assert np.all(at_corners(ring(2, 1), plane) <= at_corners(polynomials, coefficients))


def test_the_feasible_part_of_a_box(draw):
    slopes = abs(draw(1, 3)) * np.array([1e-6, 1, 1])[:, None]
    heights = slopes[:, 1:].sum(axis=1) + 0.5 * slopes[:, 0] * draw()
    last = (exact(slopes[0, 1:]).sum(axis=0) - exact(heights[0])) / exact(slopes[0, 0])
    assert np.all(last <= feasible_part(heights, slopes)[1][0])


@pytest.mark.parametrize("scale", [1.0, 1e-170, 1e170])
def test_the_lagrangian_where_two_costs_cross(draw, scale):
    polynomials, costs = ring(1, 1), scale * np.array([[draw(), 3 + draw()], [draw(), -3 + draw()]])
    (a, b), (c, d) = exact(costs)
    crossing = (c - a) / (b - d)
    value, slope = exact(combined(polynomials, costs, costs[:0]).polynomial)
    assert np.all(value + slope * crossing <= a + b * crossing)


# Sums of squares.


def test_a_residual_keeps_what_its_subtraction_loses(draw):
    models, values = np.array([[1e-3 * draw(), draw(), 0 * draw()]]), np.array([0.7])
    found = exact(residual_models(models, values))[0]
    assert np.all(abs(found[0] - (exact(models[0, 0]) - Fraction(0.7))) <= found[-1])


def linear_residuals(draw, weight, scale):
    """Three of them, without remainders, which nearly vanish at a point; and the exact cost there."""
    residuals, point, weights = np.zeros((3, 4, COUNT)), draw(1), weight * np.array([0.3, 1.0, 1.7])
    residuals[:, 1] = scale * draw(3)
    residuals[:, 0] = scale * draw(3) * np.geomspace(1e-4, 1, COUNT) - residuals[:, 1] * point
    return residuals, weights, point, exact(weights) @ at_points(ring(1, 2), residuals[:, :-1], point) ** 2


@each_weighting
def test_a_polynomial_under_squares(draw, weight, scale):
    residuals, weights, point, cost = linear_residuals(draw, weight, scale)
    assert np.all(at_points(ring(1, 2), under_squares(ring(1, 2), residuals, weights), point) <= cost)


@each_weighting
def test_the_inequality_of_cauchy_and_schwarz(draw, weight, scale):
    residuals, weights, point, cost = linear_residuals(draw, weight, scale)
    polynomial, norm = along(ring(1, 2), residuals, weights, point)
    assert np.all(np.maximum(at_points(ring(1, 2), polynomial, point), 0) ** 2 <= exact(norm) * cost)


@each_weighting
def test_the_norm_of_the_multipliers(draw, weight, scale):
    residuals, weights = np.zeros((3, 4, COUNT)), weight * np.array([0.3, 1.0, 1.7])
    residuals[:, 0] = scale * draw(3)
    right = (exact(weights[:, None] * residuals[:, 0]) ** 2 / exact(weights)[:, None]).sum(axis=0)
    assert np.all(right <= along(ring(1, 2), residuals, weights, draw(1))[1])


@pytest.mark.parametrize("scale", [1.0, 1e-170, 1e-315, 1e170])
def test_levels_and_costs(draw, scale):
    norm, level = scale * abs(draw(2))
    assert np.all(exact(level_of(0.7 * scale, norm)) ** 2 >= Fraction(0.7 * scale) * exact(norm))
    assert np.all(cost_of(level, norm) <= exact(level) ** 2 / exact(norm))


@each_weighting
@pytest.mark.parametrize("terminal", [False, True])
def test_costs_from_ranges(draw, weight, scale, terminal):
    data = ob.Data([1, 2, 3], scale * np.array([0.1, -0.2, 0.3]), weights=weight * np.array([0.3, 1.0, 1.7]))
    model = ob.ODE(lambda t, x: [0.0], [1.0], t_span=(0, 3))
    goal = Goal(ob.Problem(model, (lambda x, p: x[0]) if terminal else None, data=data))
    fit = goal.fit
    outputs = np.stack([scale * draw(3), weight * scale * scale * draw(3)], axis=1)
    right = exact(fit.weights) @ (exact(outputs[:, 0]) - exact(fit.values)[:, None]) ** 2
    right = right + terminal * exact(outputs[-1, -1])
    assert np.all(goal.least_cost(outputs, outputs) <= right)
    assert np.all(right <= goal.greatest_cost(outputs, outputs))


@pytest.mark.parametrize("scale", [1e-170, 1e170])
def test_an_objective_in_extreme_units(scale):
    model = ob.ODE(lambda t, x, p: [scale * (p[0] ** 2 - 1.9 * p[0] ** 3)], [0.0], [(-1, 1)], (0, 1))
    bound = ob.lower_bound(ob.Problem(model, lambda x, p: x[0]), "taylor-model").bound
    assert bound <= Fraction(scale) * (1 - Fraction(1.9))


# Ranges of functions.


def test_a_plane_from_a_vertex(draw):
    slopes, values = draw(2, 3) ** 3, draw(1)
    function = SimpleNamespace(slopes=ob.Interval(slopes), vertices=ob.Interval(values), range=ob.Interval(-9.0))
    found = Planes.under(function, np.ones((1, 3, COUNT), bool))
    assert np.all(exact(found.offsets[0]) + exact(found.slopes[0]).sum(axis=0) <= values[0])


@pytest.mark.parametrize("variables", [1, 2])
def test_the_least_of_a_sum_of_planes(draw, variables):
    offsets, slopes = draw(3, 2) ** 3, draw(3, 2, variables) ** 3
    offsets[:, 1] -= 9
    right = exact(offsets[:, 0]).sum(axis=0) + np.minimum(exact(slopes[:, 0]).sum(axis=0), 0).sum(axis=0)
    assert np.all(least_of_sum(list(itertools.starmap(Planes, zip(offsets, slopes, strict=True)))) <= right)
