"""What zonotopes, polytopes, jumps and resumed steps claim, checked in exact fractions on what they computed.

The letters are those of `disturbed/variation.py` and `disturbed/sources.py`.
"""

from fractions import Fraction
from functools import cache
from math import comb

import numpy as np
import pytest
from rationals import at_corners, exact
from recorded_signals import last_disturbed_step, resumed_step
from recorded_steps import ORDERS

import odebound as ob
from odebound.graph.evaluate import ordered
from odebound.graph.node import variable
from odebound.methods.taylor.flow import scaled_box
from odebound.methods.taylor.ring import ring
from odebound.methods.taylor.stagewise.facets import Functions, Polytope, _bounds, _meeting
from odebound.models.averaging import _most_integral
from odebound.models.quantities import Signal

COUNT, WEIGHTS = 24, np.array([0.3, 0.7])
TIMES = np.array([-0.4, -0.3, -0.2, -0.1, -0.0013, 0.1])
POWERS = np.arange(1, 2 * ORDERS + 1).astype(object)
BULGES = np.array([1, 0, Fraction(1, 4), *(1 - Fraction(1, k) for k in range(3, ORDERS + 1)), 1])


def linear(t, x, k, w):
    return [k * x[1] - 0.3 * x[0] + 0.7 * w, k * w - 0.7 * x[0] - 0.2 * x[1]]


def curved(t, x, k, w):
    return [k * x[1] - x[0] ** 2 + w, k * w - x[0] * x[1]]


def mixing(x, k):
    return {0: k * x[0] + 0.3 * x[1], 1: 0.7 * x[0] - k * x[1]}


# Rates, the initial value, the disturbance's radius, the unit of time, and a jump. Every Jacobian is full.
MODELS = {
    "linear": (linear, 0.0, 0.3, 1.0, mixing),
    "brief": (linear, 0.0, 0.3, 1e-19, mixing),
    "faint": (linear, 1.0, 1e-18, 1e-3, mixing),
    "curved": (curved, 0.4, 0.1, 1.0, lambda x, k: {0: x[0] * x[1], 1: k * x[0] ** 2 - x[1] ** 2}),
    "curved at rest": (curved, 0.0, 0.1, 1e-19, lambda x, k: {0: x[0] * x[1], 1: k * x[0] ** 2 - x[1] ** 2}),
    "tiny jump": (linear, 0.0, 1e-200, 1.0, lambda x, k: {i: 1e-200 * y for i, y in mixing(x, k).items()}),
}
each_model = pytest.mark.parametrize("name", MODELS)


@cache
def step_of(name):
    rate, start, radius, unit, jump = MODELS[name]
    times, ranges = unit * TIMES, {"k": (0.5, 2), "w": ob.Disturbance(-radius, radius)}
    model = ob.ODE(
        lambda t, x, p: rate(t, x, p["k"], p["w"]),
        [start, start],
        ranges,
        times[[0, -1]],
        events=[ob.Event(at=times[-1], set=lambda t, x, p: jump(x, p["k"]))],
        outputs=lambda t, x, p: {"sum": WEIGHTS @ x},
    )
    points = np.random.default_rng(0).uniform(0.9, 1.1, (1, COUNT))
    seen = last_disturbed_step(ob.Problem(model), points, points, times)
    seen.h = Fraction(times[-1]) - Fraction(times[-2])
    for vectors in ("before", "after", "jumped", "first", "last", "misses", "final", "jump_matrix", "on_line"):
        setattr(seen, vectors, getattr(seen, vectors).reshape(-1, 2, COUNT))
    seen.fundamental = seen.fundamental.reshape(ORDERS + 1, 2, 2, COUNT)
    seen.jacobian = seen.jacobian.reshape(2, 2, ORDERS, COUNT)
    seen.sources = np.searchsorted(seen.lists, np.arange(len(seen.direction_remainder)), "right") - 1  # by entry
    seen.greatest = abs(seen.centres) + seen.radii
    return seen


def applied(matrices, vectors):
    return (matrices * vectors[..., None, :, :]).sum(axis=-2)


def holds(outer, generators, radii):
    """Whether a zonotope holds another plus a box. In the plane, the normals of its own generators decide."""
    for normal in outer[:, ::-1] * np.array([[1], [-1]]):
        inner, extent = (abs((x * normal).sum(axis=1)).sum(axis=0) for x in (generators, outer))
        if np.any(inner + (abs(normal) * radii).sum(axis=0) > extent):
            return False
    return True


@each_model
def test_what_a_straight_line_misses(name):
    seen = step_of(name)
    missed = np.zeros((ORDERS + 2, *seen.first.shape), object)  # Y c - b, by powers of time
    missed[:-1] += applied(seen.fundamental[:, None], seen.first)
    missed[1:] += applied(seen.fundamental[:, None], seen.last - seen.first)
    for source, row, direction in zip(seen.sources, seen.rows, seen.direction.reshape(-1, ORDERS, COUNT), strict=False):
        missed[:ORDERS, source, row] -= direction
    assert np.all(abs(missed.sum(axis=0)) + np.tensordot(BULGES, abs(missed), 1) <= seen.misses)


@pytest.mark.parametrize("name", ["curved", "curved at rest"])
def test_the_range_of_a_product(name):
    seen = step_of(name)
    s, v = seen.apart, seen.moved
    for source, (a, b) in list(enumerate(seen.factors))[1:]:
        half = Fraction(1, 1 + (a == b))
        mixed, own = half * (s[a] * v[b] + s[b] * v[a]), half * v[a] * v[b]
        ends = [own, own * (a != b)]
        if a < b < 2:
            for side, sign in enumerate((1, -1)):
                normal = seen.weights * np.array([[1], [sign]])
                old = (
                    abs((x * normal).sum(axis=1)).sum(axis=0) for x in (seen.before, applied(seen.final, seen.before))
                )
                extent = np.maximum(*old) + (seen.fresh * seen.weights).sum(axis=0)
                ends[side] = np.minimum(own, extent**2 / 4 / seen.weights.prod(axis=0))
        assert np.all(mixed + own <= seen.sizes[source])
        assert np.all(mixed + ends[0] <= seen.radii[source] + seen.centres[source])
        assert np.all(mixed + ends[1] <= seen.radii[source] - seen.centres[source])


@each_model
def test_the_derivatives_are_bounded_on_all_that_is_assumed(name):
    seen = step_of(name)
    assert np.all(seen.old + seen.fresh <= seen.moved[:2])
    assert np.all(seen.spread + seen.moved[:2] <= seen.line_remainder)


@each_model
def test_the_box_of_the_bracket(name):
    seen = step_of(name)
    assert np.all(
        seen.h * (seen.greatest[:, None] * (abs(seen.first) + abs(seen.last))).sum(axis=0) / 2 <= seen.entered
    )
    assert np.all(seen.box + seen.entered <= seen.enlarged)


@each_model
def test_the_differential_inequality(name):
    seen = step_of(name)
    missed = np.zeros((2 * ORDERS, 2, 2, COUNT), object)  # h A Y - Y'
    missed[:ORDERS] -= POWERS[:ORDERS, None, None, None] * seen.fundamental[1:]
    for i in range(ORDERS):
        missed[i : i + ORDERS + 1] += seen.h * (seen.jacobian[:, :, i, None] * seen.fundamental[:, None]).sum(axis=2)
    forcing = seen.defect + (applied(abs(missed), seen.enlarged) / POWERS[:, None, None]).sum(axis=0)
    forcing += seen.h * (applied(seen.on_line, seen.moved[:2]) + (seen.greatest[:, None] * seen.misses).sum(axis=0))
    remainders = [*seen.input_on_line, *seen.direction_remainder[len(seen.input_on_line) :]]
    for source, row, remainder in zip(seen.sources, seen.rows, remainders, strict=False):
        forcing[row] += seen.h * remainder * seen.sizes[source]
    growth = abs(seen.jacobian).sum(axis=2)
    for i, leading in enumerate(np.diagonal(seen.jacobian[:, :, 0]).T):
        growth[i, i] = np.maximum(growth[i, i] - abs(leading) + leading, 0)
    assert np.all(forcing + seen.h * applied(growth, seen.assumed) / 2 <= seen.found)
    assert np.all(seen.found < seen.assumed)


@each_model
def test_the_next_zonotope_holds_the_errors(name):
    """With the rounding of Y(1), of P(1), and of the shift by the sources' centres."""
    seen = step_of(name)
    final, lines = seen.fundamental.sum(axis=0), seen.h / 2 * np.array([seen.first, seen.last])
    generators = applied(final, np.concatenate([seen.before, *(lines * seen.radii[:, None])]))
    centre = seen.series.reshape(2, -1, COUNT).sum(axis=1) + applied(final, (lines * seen.centres[:, None]).sum((0, 1)))
    assert holds(seen.after, np.concatenate([generators, [centre - seen.next_state]]), seen.found)


@each_model
def test_a_merged_generator_and_its_spill_hold_both(name):
    seen = step_of(name)
    spill = np.eye(2, dtype=int)[..., None] * seen.spill
    assert holds(np.concatenate([[seen.merged], spill]), np.array([seen.one, seen.other]), 0)


@each_model
def test_the_box_holds_the_zonotope(name):
    seen = step_of(name)
    assert np.all(abs(seen.after).sum(axis=0) <= seen.after_box)


@each_model
def test_a_jump_maps_the_box(name):
    seen = step_of(name)
    spread = applied(seen.jump_slope_remainder.reshape(2, 2, COUNT), seen.after_box)
    assert np.all(seen.jump_defect + spread <= seen.jump_added)
    assert np.all(applied(abs(seen.jump_matrix), seen.after_box) <= seen.jump_moved)


@each_model
def test_a_jump_maps_the_zonotope(name):
    seen = step_of(name)
    assert holds(seen.jumped, applied(seen.jump_matrix, seen.after), seen.jump_added)


@each_model
def test_an_output_along_its_gradient(name):
    seen = step_of(name)
    assert np.all(abs(exact(WEIGHTS) @ seen.jumped).sum(axis=0) <= seen.output_remainder)


@cache
def resumed(length):
    problem = ob.Problem(ob.ODE(lambda t, x, p: [0.1 * x[1] - 0.7 * x[0], -0.3 * x[1]], [1, 1], {}, (0, length)))
    rng = np.random.default_rng(0)
    return resumed_step(problem, rng.uniform(1, 2, (2, COUNT)), 10 ** rng.uniform(-18, -0.5, (2, COUNT)), length)


each_length = pytest.mark.parametrize("length", [0.3, 1e-19])


def bernstein(powers):
    degree = len(powers) - 1
    weights = [[Fraction(comb(i, j), comb(degree, j)) for j in range(degree + 1)] for i in range(degree + 1)]
    return np.tensordot(np.array(weights), powers, 1)


def test_the_mean_of_the_fundamental_matrix():
    seen = resumed(0.3)
    mean = abs(bernstein(seen.fundamental.reshape(ORDERS + 1, 2, 2, COUNT))).sum(axis=0) / (ORDERS + 1)
    assert np.all(applied(mean, seen.box) <= seen.mean)


@each_length
def test_the_range_of_a_state_over_a_step(length):
    seen = resumed(length)
    values = bernstein(seen.series.reshape(2, ORDERS, COUNT).swapaxes(0, 1))
    assert np.all(seen.hull[0::2] <= values - seen.series_remainder)
    assert np.all(seen.hull[1::2] >= values + seen.series_remainder)


@each_length
def test_the_least_value_of_a_guard(length):
    seen = resumed(length)
    assert np.all(seen.least <= bernstein(seen.guard) - seen.guard_remainder)


def cells_of(normals, offsets, lower, upper):
    polytope = Polytope(lower[:, 0], upper[:, 0], normals, offsets, 0)
    return polytope, _meeting(polytope, lower, upper, np.ones((1, lower.shape[1]), bool))


def test_a_facet_in_the_coordinates_of_a_cell():
    """It passes through the corner at which the cell is lowest, or just above."""
    rng = np.random.default_rng(0)
    for _ in range(COUNT):
        normal, lower = rng.uniform(0.1, 1, (1, 3)), rng.uniform(-9, 9, (3, 1))
        upper, height = lower + rng.uniform(0, 1e-3, (3, 1)), (exact(normal) @ exact(lower)).item()
        offset = float(height) if float(height) >= height else np.nextafter(float(height), np.inf)
        _, cells = cells_of(normal, np.array([offset]), lower, upper)
        assert cells.lower.size
        corner = (exact(lower) - exact(scaled_box(lower, upper)[0])) / exact(scaled_box(lower, upper)[1])
        assert (exact(cells.matrix[0]) * corner).sum() <= exact(cells.limits).item()


def test_the_bound_of_a_weighted_sum_on_a_cell():
    rng, own, ends = np.random.default_rng(0), ring(2, 1), np.ones((2, COUNT))
    models, weights = rng.normal(size=(2, own.size + 1, COUNT)), rng.normal(size=(1, 2))
    models[:, -1] = 0
    functions = Functions(np.array([[0, 1]]), weights, np.zeros(1), np.ones(1))
    polytope, cells = cells_of(np.zeros((0, 2)), np.zeros(0), -ends, ends)
    values = np.tensordot(exact(weights[0]), at_corners(own, models[:, :-1]), 1)
    assert np.all(values <= exact(_bounds(own, polytope, cells, models, functions, np.zeros(1))[2]))


def test_the_integral_of_a_disturbance_about_its_mean():
    for low, high, start, end in np.sort(np.random.default_rng(0).normal(size=(COUNT, 4))).tolist():
        integral = _most_integral(Signal("w", variable("w"), low, high), end - start)
        (factor,) = {node.value for node in ordered([integral])} - {None, low, high}
        assert Fraction(factor) >= (Fraction(end) - Fraction(start)) / (Fraction(high) - Fraction(low))
