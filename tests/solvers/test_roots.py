"""Linear systems, Newton's method and Krawczyk's operator, against closed forms and exact fractions."""

from fractions import Fraction

import mpmath
import numpy as np
import pytest

from odebound.arithmetic.interval import Interval
from odebound.engines import engine_named
from odebound.graph.elimination import eliminated
from odebound.graph.evaluate import evaluate
from odebound.graph.node import variables
from odebound.graph.number import Vector
from odebound.methods.semi_infinite.roots import Roots
from odebound.solvers.linear_systems import solved
from odebound.solvers.newton import Newton

NATIVE = engine_named("native")


def test_elimination_is_exact_in_fractions_and_encloses_in_intervals():
    rng = np.random.default_rng(0)
    matrix, right = rng.normal(size=(4, 4)) + 5 * np.eye(4), rng.normal(size=(4, 2))
    exactly, enclosed = (np.frompyfunc(kind, 1, 1) for kind in (Fraction, Interval))
    solution = np.array(eliminated(exactly(matrix), exactly(right)))
    assert (exactly(matrix) @ solution == exactly(right)).all()
    for x, found in zip(solution.flat, np.ravel(eliminated(enclosed(matrix), enclosed(right))), strict=True):
        assert float(found.lower) <= x <= float(found.upper) and found.width < 1e-13


def test_elimination_exchanges_rows_to_avoid_a_zero():
    assert eliminated([[0, 2], [4, 0]], [[2], [8]], lambda x: x == 0) == [[2], [1]]
    with pytest.raises(ZeroDivisionError):
        eliminated([[1, 2], [2, 4]], [[1], [1]], lambda x: x == 0)


@pytest.mark.parametrize(
    "matrix", [lambda x, y: [[2, 2, 2], [y, y, x], [y, 5, x]], lambda x, y: [[x, 0, 0], [y, 0, 1], [0, 1, 0]]]
)
def test_a_traced_solve_sees_zeros_that_arise_on_the_diagonal(matrix):
    x, y = variables("x", 2)
    solution = np.linalg.solve(np.array(matrix(x, y), object), Vector.of([x, y, 1.0]))
    assert evaluate(list(solution), {x: 1.3, y: 0.7}) == pytest.approx(np.linalg.solve(matrix(1.3, 0.7), [1.3, 0.7, 1]))


def test_a_bad_system_does_not_disturb_its_batch():
    matrices = np.array([[[1e-20, 0], [0, 1]], [[1, 1], [1, 1]], [[np.nan, np.inf], [0, 0]]])
    assert solved(matrices, np.ones((3, 2, 1)))[..., 0] == pytest.approx(np.array([[1e20, 1], [0.5, 0.5], [0, 0]]))
    assert solved(np.array([[[3.0, 4.0]]]), np.array([[[25.0]]])).ravel() == pytest.approx([3, 4])


@pytest.mark.parametrize("damped", [True, False])
@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_newton_finds_a_root_in_the_box_and_points_to_one_outside(damped, unit):
    def linearised(inputs):
        z, p = inputs
        return np.array([[(z / unit) ** 2 - p, 2 * z / unit**2, -np.ones_like(p)]])

    newton, box = Newton(linearised, 1e-11, 50, 5, damped), unit * np.reshape([0.1, 3], (2, 1, 1))
    (z,), converged = newton(np.full((1, 3), unit), np.array([[2.0, 16.0, -1.0]]), box, np.zeros(1))
    assert converged.tolist() == [True, False, False]
    assert z[0] / unit == pytest.approx(2**0.5, rel=1e-15) and z[1] > 3 * unit


def test_damping_saves_a_start_from_which_whole_steps_diverge():
    def linearised(z):
        return np.array([[np.arctan(z[0] - 1), 1 / (1 + (z[0] - 1) ** 2)]])

    start, box = np.array([[5.0]]), np.reshape([-100.0, 100.0], (2, 1, 1))
    for damped in (True, False):
        assert Newton(linearised, 1e-11, 50, 12, damped)(start, start[:0], box, np.zeros(1))[1][0] == damped


@pytest.mark.parametrize("size", [1, 2, 4])
@pytest.mark.parametrize("parameters", [0, 1, 2, 3])
@pytest.mark.parametrize("width", [0.0, 1e-3])
def test_krawczyk_proves_and_keeps_the_root_of_a_coupled_system(size, parameters, width):
    """A exp(z) = A (3 + B p) has the one root log(3 + B p)."""
    rng, z, p = np.random.default_rng(size), variables("z", size), variables("p", parameters)
    mixing, effects = rng.normal(size=(size, size)), rng.uniform(-0.5, 0.5, (size, parameters))
    parts = [np.exp(x) - 3 - sum(b * y for b, y in zip(row, p, strict=True)) for x, row in zip(z, effects, strict=True)]
    roots = Roots(list(mixing @ np.array(parts)), p, z, np.array([[-1.0] * size, [3.0] * size]), NATIVE)
    lower = rng.uniform(-1, 1, (parameters, 11))
    given = np.array([lower, lower + width])
    proved, sure = roots.proved(given, np.ones((size, 11)))
    kept, none = roots.contracted(given, proved + np.reshape([-1e-3, 2e-3], (2, 1, 1)))
    assert sure.all() and not none.any() and (proved[1] - proved[0] < 2 * width + 1e-11).all()
    with mpmath.workdps(40):
        for row, box, side in np.ndindex(size, 11, 2):
            corner = given[(effects[row] > 0) ^ side, np.arange(parameters), box]
            root = mpmath.log(3 + mpmath.fdot(effects[row].tolist(), corner.tolist()))
            assert all(float(ends[0, row, box]) <= root <= float(ends[1, row, box]) for ends in (proved, kept))


def test_krawczyk_proves_a_root_whose_slope_in_the_parameter_is_unbounded():
    (z,), (p,) = variables("z", 1), variables("p", 1)
    roots = Roots([z - np.sqrt(p)], [p], [z], np.array([[-1.0], [2.0]]), NATIVE)
    found, sure = roots.proved(np.array([[[0.0]], [[0.25]]]), np.ones((1, 1)))
    assert sure.all() and found[0] <= 0 and found[1] >= 0.5


def test_krawczyk_proves_no_root_across_a_pole():
    (z,), (p,) = variables("z", 1), variables("p", 1)
    roots = Roots([z + 1e-12 / z - p], [p], [z], np.array([[-1.0], [1.0]]), NATIVE)
    assert not roots.proved(np.array([[[-0.1]], [[0.3]]]), np.full((1, 1), 0.1))[1].any()
