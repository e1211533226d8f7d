import copy
import gc
import math
import pickle
import weakref

import mpmath
import numpy as np
import pytest
from random_expressions import random_box, random_expression, random_points

from odebound.arithmetic.interval import Interval
from odebound.errors import TracingError
from odebound.graph import scalar
from odebound.graph.derivatives import gradient, jacobian
from odebound.graph.elementary import ELEMENTARY, power
from odebound.graph.evaluate import evaluate, ordered
from odebound.graph.node import as_node, build, variable, variables
from odebound.graph.number import NUMPY, Vector
from odebound.graph.trace import call, expressions

A = np.array([[1.0, -2.0, 0.5], [0.0, 3.0, 1.0], [4.0, 0.25, -1.0]])
POINT = np.array([0.3, -1.2, 2.5])


def traced(function):
    x = variables("x", 3)
    return x, expressions(call(function, "the rate", {"x": Vector.of(x)}), "the rate", x)


def unpacked(x):
    a, b, c = x
    return a * b, b / c, 1.0


def filled(x):
    dx = np.zeros_like(x)
    dx[0] += x[1] * x[2]
    dx[0] -= 2
    dx[1:] = x[:-1] ** 2
    dx *= 3
    dx[1:] += A[0, 1:] * x[0]
    dx /= x[2]
    return dx


def multiplied_in_place(x):
    y = x.copy()
    alias = y
    y @= A
    return alias


def into_floats(x):
    dx = np.zeros(3)
    dx[0] = x[0]
    return dx


def added_to_floats(x):
    dx = np.zeros(3)
    dx += x
    return dx


SPELLINGS = [
    unpacked,
    filled,
    multiplied_in_place,
    lambda x: [x[0] + 1, 2 - x[1], -x[2] * +x[0], 3 / x[1], x[1] ** 3, 2 ** x[0], x[2] ** x[0], abs(x[1])],
    lambda x: [np.float64(2) * x[0], np.int64(3) - x[1], x[0] / np.float32(4), np.array(2.0) * x[1], True * x[0]],
    lambda x: [function.value(x[0]) for function in ELEMENTARY.values()],
    lambda x: [function.value(x[:1])[0] for function in ELEMENTARY.values()],
    lambda x: [f(x[0]) for f in (np.square, np.reciprocal, np.expm1, np.log1p, np.exp2, np.log2, np.deg2rad, np.fabs)],
    lambda x: [np.hypot(x[0], x[1]), np.hypot(0.1, x[1]), np.fmax(x[0], 1), np.float_power(x[2], 1.5)],
    lambda x: np.exp(np.array([x[0], x[1] * 2])) + np.sqrt(np.array([x[0], x[2]])),
    lambda x: np.array([x[0], 1.0]) * x[1] - [1, 2],
    lambda x: x[0] * np.array([1.0, 2.0]) + np.array([3, 4]) / x[1],
    lambda x: A @ x + x @ A + A.dot(x) + np.dot(A, x),
    lambda x: A.tolist() @ x + A @ np.array([x[0], x[1], 1.0]) + A @ list(x),
    lambda x: np.array([[x[0], 1], [0, x[1]]]) @ x[:2],
    lambda x: [sum(x), np.sum(x), x.sum(), np.prod(x), math.prod(x), np.mean(x), np.dot(x, x), x @ x],
    lambda x: [np.sum(x[:0]), np.prod(x[:0]), np.sum([x[0], x[1]]), np.sum(x[0]), np.dot(x[0], 2)],
    lambda x: [np.max(x), x.min(), np.linalg.norm(x), np.max(np.multiply.outer(x, x)), np.polyval([1, 2, 3], x[0])],
    lambda x: np.sum(A * x, axis=1) + np.cumsum(x) + np.roll(x, 1) + np.outer(x, x)[1] + np.cross(x, A[0]),
    lambda x: np.concatenate([np.diff(x), [x[0]], np.hstack([x, 1.0]), np.append(x, 2)]),
    lambda x: np.maximum(np.concatenate([x, [1.0]]), 0) + np.exp(np.hstack([x, 1.0])) + np.abs(np.append(x, -2)),
    lambda x: np.clip(x, 0, 1) + x.clip(max=2) + np.clip(x, 0, np.inf) + np.clip(x, A[0], 5) + np.maximum(x, 0),
    lambda x: [np.clip(x[0], 0.5, 1), np.clip(x[1], None, 0), np.clip(1.0, x[1], x[0]), np.clip(x[1], 0, np.inf)],
    lambda x: np.ones_like(x) - np.full_like(x, 2.0) * np.asarray(x) + np.exp(np.zeros_like(x)),
    lambda x: np.interp(x, [-1, 0.5, 2], [3, 0, 1]) + np.interp(x[0], [0, 4], [x[1], x[2]]) + x.astype(float),
    lambda x: np.linalg.solve(A + 9 * np.eye(3), x) + np.linalg.inv(np.outer(x, x) + np.eye(3)) @ x,
    lambda x: np.linalg.solve(np.array([[0, x[0]], [x[2], 1]]), x[:2]),
    lambda x: [1.0, 2, np.float64(3)],
    lambda x: x[0],
    lambda x: math.exp(x[0]) + float(x[1]),
    lambda x: np.array([x[0], 1], dtype=float),
    lambda x: np.maximum(np.array([x[0], x[1]]), 0),
    lambda x: min(x) + max(x[0], 0),
    into_floats,
    added_to_floats,
]


@pytest.mark.parametrize("function", SPELLINGS)
def test_a_traced_function_computes_what_numpy_does(function):
    x, outputs = traced(function)
    expected = np.ravel(function(POINT.copy()))
    assert evaluate(outputs, dict(zip(x, POINT, strict=True))) == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize(
    ("function", "advice"),
    [
        (lambda x: np.interp(x[0], [1, 0], [1, 2]), "increase"),
        (lambda x: math.erf(x[0]), "np.exp"),
        (lambda x: np.cbrt(x[0]), "np.cbrt is not supported"),
        (lambda x: (x[0] > 0) + (x[1] > 0), r"1 \* a"),
        (lambda x: x[3], r"len\(x\) = 3"),
        (lambda x: x[0] * np.nan, "finite"),
        (lambda x: [x[0] + variable("other")], "other"),
        (lambda x: None, "return"),
        (lambda x: ["1"], "real number"),
        (lambda x: x[0] * np.complex64(1j), "real number"),
        (lambda t, x: x, r"function of \(x\)"),
    ],
)
def test_what_cannot_be_traced_is_refused_with_advice(function, advice):
    with pytest.raises(TracingError, match=advice):
        traced(function)


def test_entries_have_names():
    x = Vector.of(variables("x", 2), ["prey", "predator"])
    assert x["predator"] is x[1]
    with pytest.raises(TracingError, match="did you mean 'prey'"):
        x["pray"]


def test_equal_expressions_are_one_node():
    x, y = variables("x", 2)
    assert x * y + 1 is 1 + y * x
    assert x * x is x**2
    assert -x * x is -(x**2)
    assert x ** -as_node(2) is x**-2
    assert copy.deepcopy(x + y) is x + y
    assert variable("x") is not variable("x")


def test_no_rewrite_hides_a_domain_error_or_rounds():
    x = variable("x")
    for node in (x / x, np.sqrt(x) ** 2, 0 * np.log(x), np.log(x) - np.log(x), np.log(x) ** 0, as_node(1) / 3):
        assert node.value is None
        assert node is not x
    assert (as_node(1) / 4).value == 0.25


def test_rewrites_keep_every_floating_point_value():
    x, y, flag = variables("x", 3)
    samples = np.array([-2.5, -1.0, 0.3, 1.0, 3.0])
    values = {x: samples[:, None], y: samples, flag: samples[::-1]}
    forms = [x, -x, y, -y, *map(as_node, (0, 1, -1, 2, 3, 0.1, np.inf, -np.inf))]
    for a in forms:
        for b in forms:
            left, right = evaluate([a, b], values)
            for name in ("add", "subtract", "multiply", "divide", "power", "min", "max", "less", "less_equal"):
                with np.errstate(all="ignore"):
                    expected = NUMPY[name](left, right)
                got, expected = np.broadcast_arrays(evaluate([build(name, a, b)], values)[0], expected)
                np.testing.assert_allclose(got * 1.0, expected * 1.0, rtol=4e-16, err_msg=f"{name} {a} {b}")
            got = evaluate([build("select", scalar.less(flag, 0), a, b)], values)[0]
            assert np.all(got == np.where(values[flag] < 0, left, right))


def test_substituted_constants_settle_conditions():
    x, y = variables("x", 2)
    node = scalar.select(scalar.both(scalar.less(x, 0), scalar.negation(scalar.less(x, -2))), y, 2 * y)
    assert evaluate([node], {x: as_node(-1), y: y})[0] is y
    assert evaluate([node], {x: as_node(-3), y: y})[0] is 2 * y


def test_constant_expressions_follow_the_arithmetic_of_the_bindings():
    x, y = variables("x", 2)
    third = as_node(1) / 3
    assert evaluate([x * third], {x: y})[0] is y * third
    enclosure = evaluate([x * third], {x: Interval(1)})[0]
    assert enclosure.lower < 1 / 3 < enclosure.upper


def test_a_pickled_graph_is_built_anew():
    x = variable("x")
    y, output = pickle.loads(pickle.dumps((x, np.sin(x) + 2)))
    assert y.serial != x.serial
    assert output is np.sin(y) + 2


def test_depth_is_no_limit():
    x = node = variable("x")
    for _ in range(25_000):
        node = 1 - node * 0.5
    assert len(ordered([node])) > 50_000
    (slope,) = gradient(expressions([node], "the rate", [x])[0], [x])
    assert evaluate([node, slope], {x: 1.0}) == pytest.approx([2 / 3, 0])
    innermost = weakref.ref(x * 0.5)
    del node, slope
    gc.collect()
    assert innermost() is None


def test_derivatives_agree_with_mpmath():
    rng = np.random.default_rng(1)
    x = variables("x", 2)
    for _ in range(150):
        f = random_expression(rng, depth=3)
        point = rng.uniform(-2, 2, 2)
        got = evaluate(jacobian([f(x)], x)[0], dict(zip(x, point, strict=True)))
        with mpmath.workprec(200):
            expected = [float(mpmath.diff(lambda *p, f=f: f.exact(p), tuple(point), n)) for n in ((1, 0), (0, 1))]
        assert got == pytest.approx(expected, rel=1e-8, abs=1e-10), f


def test_interval_derivatives_enclose_the_exact_ones():
    rng = np.random.default_rng(2)
    x = variables("x", 2)
    for _ in range(60):
        f = random_expression(rng, depth=2, smooth=True)
        point = random_points(rng, random_box(rng), 1)[0]
        (got,) = evaluate(gradient(f(x), x[:1]), {x[0]: Interval(point[0]), x[1]: Interval(point[1])})
        with mpmath.workprec(200):
            expected = mpmath.diff(lambda *p, f=f: f.exact(p), tuple(point), (1, 0))
            assert got.lower - mpmath.mpf(1e-50) <= expected <= got.upper + mpmath.mpf(1e-50), f


def test_the_slope_of_a_real_power_does_not_round_its_exponent():
    slope = power(0.1).derivative(Interval(1e300))
    with mpmath.workprec(200):
        assert slope.lower <= 0.1 * mpmath.mpf(1e300) ** (mpmath.mpf(0.1) - 1) <= slope.upper


def test_a_derivative_spans_a_kink_and_a_second_one_is_unbounded_there():
    x = variable("x")
    for kinked in (np.maximum(x, -x) + 1, abs(x), -np.minimum(x, -x)):
        (first,) = gradient(kinked, [x])
        (second,) = gradient(first, [x])
        slope, curvature = evaluate([first, second], {x: Interval(-2, 2)})
        assert Interval(-1, 1) in slope
        assert curvature.upper == np.inf
        assert evaluate([first, second], {x: 1.5}) == [1, 0]


def test_the_derivative_of_what_ignores_its_input_is_zero():
    x, y = variables("x", 2)
    assert [node.value for node in (*gradient(as_node(3), [x]), *gradient(y, [x]))] == [0, 0]
    assert evaluate(gradient(np.sqrt(x + 1) ** 0, [x]), {x: 0.0}) == [0]
