"""The inequalities that a stiff step rests on, against exact values and with no tolerance."""

from fractions import Fraction

import mpmath
import numpy as np
import pytest
from rationals import exact

from odebound.graph.evaluate import evaluate
from odebound.graph.node import variable, variables
from odebound.methods.taylor.integrator import Precision
from odebound.methods.taylor.ring import ring
from odebound.methods.taylor.stiff.balls import Ball, applied, enclosed_inverse, total
from odebound.methods.taylor.stiff.comparison import compared
from odebound.methods.taylor.stiff.errors import _in_states
from odebound.methods.taylor.stiff.expressions import Expressions, Models, Setting, Symbols
from odebound.methods.taylor.stiff.march import clock, instant, within
from odebound.methods.taylor.stiff.terms import shared_terms
from odebound.methods.taylor.tape import TINY


@pytest.fixture
def draw():
    rng = np.random.default_rng(0)
    return lambda *shape: rng.uniform(-1, 1, shape) ** 3


def holds(ball, values):
    return np.all(abs(values - exact(ball.middle)) <= exact(ball.radius))


def test_sums_of_sizes(draw):
    sizes, vector = abs(draw(50, 9)), abs(draw(9))
    assert np.all(exact(sizes).sum(axis=1) <= total(sizes))
    for scale in (1.0, 1e-200):
        assert np.all(exact(scale * sizes) @ exact(scale * vector) <= applied(scale * sizes, scale * vector))


def test_differences_and_products_of_balls(draw):
    a, b = draw(8, 8), draw(8, 8)
    for radius in (0.0, 0.125):
        left, right = (Ball(x, np.full(x.shape, radius)) for x in (a, b))
        x, y = (exact(x) + exact(radius * np.sign(x)) for x in (a, b))
        assert holds(left - right, x - y)
        assert holds(left * right, x * y)
        assert holds(left @ right, x @ y)


def test_complex_products(draw):
    a, b, c, d = draw(4, 8, 8)
    found = Ball.exactly(a + 1j * b) @ Ball.exactly(c + 1j * d)
    a, b, c, d = map(exact, (a, b, c, d))
    real, imaginary = a @ c - b @ d - exact(found.middle.real), a @ d + b @ c - exact(found.middle.imag)
    assert np.all(real**2 + imaginary**2 <= exact(found.radius) ** 2)


def test_a_matrix_times_models(draw):
    matrix, coefficients = draw(6, 5), draw(5, 4)
    for radius in (0.0, 0.125):
        found, remainder = Ball(matrix, np.full(matrix.shape, radius)).of_models(coefficients, np.zeros(5))
        truth = (exact(matrix) + Fraction(radius)) @ exact(coefficients)
        assert np.all(abs(truth - exact(found)).sum(axis=1) <= remainder)


def test_an_inverse(draw):
    matrix = draw(4, 4) + np.eye(4)
    with mpmath.workdps(50):
        truth = np.array((mpmath.matrix(matrix.tolist()) ** -1).tolist())
        for error in (0.0, 1e-3):
            found = enclosed_inverse(matrix, np.linalg.inv(matrix) + error * draw(4, 4))
            assert np.all(abs(truth - found.middle) <= found.radius)
    assert np.isnan(enclosed_inverse(matrix, -np.linalg.inv(matrix)).radius).all()


@pytest.mark.parametrize("fastest", [1e-9, 1.0, 1e4, 1e15])
def test_the_comparison(draw, fastest):
    for _ in range(8):
        speeds = np.array([[fastest], [np.sqrt(fastest)], [min(fastest, 1.0)]])
        matrix, start = speeds * (0.4 * abs(draw(3, 3)) - np.diag([1.0, 1.0, 0.0])), abs(draw(3, 1))
        end, highest = compared(matrix, start)
        with mpmath.workdps(60):
            for time in (0.1 / max(fastest, 1), 0.4, 1):
                truth = np.array((mpmath.expm(mpmath.matrix(matrix.tolist()) * time) * mpmath.matrix(start)).tolist())
                assert np.all(truth <= highest)
            assert np.all((truth <= end) & (end <= 1.01 * truth))


def test_the_comparison_where_only_rounding_errs(draw):
    """The square of this matrix is zero."""
    matrices, start = np.zeros((200, 2, 2)), abs(draw(200, 2, 1))
    matrices[:, 0, 1] = abs(draw(200)) * 1e-9
    truth = exact(start) + exact(matrices) @ exact(start)
    assert all(np.all(truth <= bound) for bound in compared(matrices, start))


def test_the_clock(draw):
    start, end = np.sort(draw(2, 100), axis=0)
    line, remainder = clock(start, end)
    for side, time in ((-1, start), (1, end)):
        assert np.all(abs(exact(line[:, 0, 0, 0]) + side * exact(line[:, 0, 1, 0]) - exact(time)) <= remainder[:, 0])


def test_a_time_within_a_step(draw):
    """Near the middle, the time's own rounding is far greater than that of the sum."""
    start, end = np.sort(draw(2, 100), axis=0)
    times, line = 0.5 * (start + end), np.zeros((100, 1, 2, 1))
    line[:, 0, 1] = 1.0
    value, remainder = within(Models(line, np.zeros((100, 1))), start, end, times)
    truth = 2 * (exact(times) - exact(start)) / (exact(end) - exact(start)) - 1
    assert np.all(abs(exact(value.ravel()) - truth) <= remainder.ravel())


@pytest.fixture(scope="module")
def identity():
    time, state = variable("t"), variable("x")
    return Expressions([state], Symbols([], time, [state], 0.0), Precision(ring(1, 1), 2, TINY, 1))


def test_higher_degrees_go_into_the_remainder(draw, identity):
    polynomials = draw(20, 1, 1, 4)
    setting = Setting(Models(np.zeros((20, 0, 1, 1)), np.zeros((20, 0))), instant(np.zeros(20)))
    found = identity.forward(setting, Models(polynomials, np.zeros((20, 1))))[0]
    assert np.all(abs(exact(polynomials[..., 2:])).sum(axis=(2, 3)) <= found.remainder)


def test_ranges_with_a_large_remainder(draw, identity):
    polynomials, remainder = 1e-9 * draw(100, 2), abs(draw(100)) + 1
    low, high, *_ = identity.ranges(polynomials, remainder)
    centre, radius = exact(polynomials[:, 0]), abs(exact(polynomials[:, 1])) + exact(remainder)
    assert np.all((low <= centre - radius) & (centre + radius <= high))


def test_errors_of_modes_as_errors_of_states(draw):
    """The zonotope holds the greatest error in each direction, also once generators have gone into its box."""
    basis, generators, box = draw(1, 2, 2) + 1j * draw(1, 2, 2), draw(1, 2, 300), abs(draw(1, 2))
    for radius, given in ((0.0, 0.0), (0.1, 0.0), (0.0, 1.0)):
        backward, rounded = Ball(basis, np.full(basis.shape, radius)), np.full((1, 2), given)
        for kept in (generators, 0 * generators):
            found = _in_states(backward, Ball.exactly(kept), box, np.zeros((1, 2, 1)), rounded).generators[0]
            for direction in draw(10, 2):
                weights = direction @ (basis[0] + radius * np.sign(direction)[:, None])
                greatest = abs(weights.real @ kept[0]).sum() + abs(weights) @ box[0] + given * abs(direction).sum()
                assert greatest <= abs(direction @ found).sum()


def test_terms_add_up_to_the_rates_exactly():
    x, y, z, k, v = symbols = variables("x", 5)
    flux = 0.1 * k * x * (0.3 - y) - (0.7 + k) * z / 3
    rates = [-flux + x / (1 + y), (k * (0.1 * x) * (y - 0.3) * -1 - z * k / 3 - 0.7 * z / 3) / (2 * v), 0.1 * (x / 3)]
    matrix, terms, volumes = shared_terms(rates, [x, y, z], {k, v})
    assert list(volumes) == [1] and np.count_nonzero(matrix.middle[1]) == 1
    point = dict(zip(symbols, exact([0.3, 0.9, 1.7, 2.3, 0.6]), strict=True))
    values, truth = (np.array(evaluate(nodes, point, Fraction)) for nodes in (terms, rates))
    truth[1] *= evaluate([volumes[1]], point, Fraction)[0]
    assert np.all(abs(exact(matrix.middle) @ values - truth) <= exact(matrix.radius) @ abs(values))
