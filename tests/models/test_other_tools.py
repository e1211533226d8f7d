"""Models from SciPy, SymPy and CasADi, and bounds as functions of JAX and CasADi."""

import itertools
import math
from math import sin

import casadi
import jax
import numpy as np
import pytest
import sympy
from scipy.integrate import solve_ivp
from scipy.special import expit

import odebound as ob
from odebound.graph.evaluate import evaluate


def friction(speed, damping):
    return damping * speed * math.tanh(abs(speed) + 2)


def pendulum(t, y, length, damping):
    slope = np.zeros(2)
    slope[0] = y[1]
    slope[1] = -9.81 / length * sin(y[0]) - friction(y[1], damping) + max(0.1 * t, 0.05)
    return slope


def assert_is_the_pendulum(model):
    tube = ob.bound(model, "harrison", times=[0.3])
    ends = [solve_ivp(pendulum, (0, 0.3), [0.5, 0], args=(x, 0.2), rtol=1e-12, atol=1e-12).y[:, -1] for x in (1, 1.001)]
    assert np.all((tube.lower[0] <= ends) & (ends <= tube.upper[0]))
    assert np.all(tube.upper - tube.lower < 3e-3)


def test_from_scipy():
    model = ob.from_scipy(pendulum, (0, 1), [0.5, 0], args=((1, 1.001), 0.2))
    assert model.variable_names == ("length",)
    assert_is_the_pendulum(model)
    assert pendulum(0, [0.5, 0], 1, 0.2).dtype == float  # the function itself is unchanged


def test_from_scipy_with_matrices_and_dictionaries():
    def linear(t, y, matrix, rates):
        return matrix @ np.asarray(y, dtype=float) * rates["k"] * rates["on"]

    model = ob.from_scipy(linear, (0, 1), np.array([1.0, 2.0]), args=(-np.eye(2), {"k": (1, 2), "on": 1}))
    tube = ob.bound(model)
    assert model.variable_names == ("rates.k",)
    assert tube.lower[-1] == pytest.approx(np.exp(-2) * np.array([1, 2]), rel=0.02)


class Tank:
    def outflow(self, level):
        return math.sqrt(level)

    def __call__(self, t, y, k):
        return [-k * self.outflow(y[0]), y[0]]


class LeakyTank(Tank):
    def rate(self, t, y, k):
        return [-k * self.outflow(y[0]) - isinstance(self, Tank), super().outflow(4.0)]


def with_arrays_of_floats(t, y, k):
    import math

    slope, matrix = np.empty_like(y, dtype=float), np.eye(2)
    matrix[0, 1] = float(k) * math.cos(math.radians(k))
    slope[:] = -matrix @ expit(y)
    return slope


@pytest.mark.parametrize(
    "fun",
    [
        Tank(),
        LeakyTank().rate,
        with_arrays_of_floats,
        lambda t, y, k: np.interp(t, [0.1, 0.101], [1, 0]) - k * y,
        lambda t, y, k: np.linalg.solve([[2 + y[0] ** 2, 1], [1, 2]], k * y),
    ],
)
def test_from_scipy_as_people_write(fun):
    tube = ob.bound(ob.from_scipy(fun, (0, 0.2), [1, 0.5], args=((1, 1.001),)), "harrison")
    end = solve_ivp(fun, (0, 0.2), [1, 0.5], args=(1.0005,), rtol=1e-11, atol=1e-11).y[:, -1]
    assert tube.lower[-1] == pytest.approx(end, abs=1e-3)
    assert np.all((tube.lower[-1] - 1e-8 <= end) & (end <= tube.upper[-1] + 1e-8))


def value_at(model, nodes, t, x):
    return evaluate(nodes, {model.time: t} | dict(zip(model.states, x, strict=True)))


def test_from_scipy_takes_events():
    def ground(t, y, level):
        return y[0] - level

    def build(events):
        return ob.from_scipy(lambda t, y, level: [y[1], -10], (0, 3), [5, 0], args=(2.0,), events=events)

    with pytest.warns(UserWarning, match=r"events\[0\].*not terminal"):
        assert not build(ground).events
    for direction, expected in ((-1, [[True], [False]]), (1, [[False], [True]]), (0, [[False, True], [True, False]])):
        ground.terminal, ground.direction = True, direction
        *events, kick = (model := build([ground, ob.Event(at=1, set={1: 0})])).events
        assert [value_at(model, [x.condition for x in events], 0, [h, 0]) for h in (1, 3)] == expected
        assert all(x.terminal for x in events)
        assert not kick.terminal
    ground.terminal = 2
    with pytest.raises(ob.InputError, match="terminal = 2"):
        build(ground)
    assert not build(None).events


def test_sympy_and_casadi_may_jump():
    t, x = sympy.symbols("t x")
    rate = sympy.Piecewise(
        (x, (t > 1) & (x < 1)), (2, sympy.Eq(sympy.floor(t), 2) | (x > 2)), (sympy.Mod(t, 0.7), True)
    )
    rate += sympy.Heaviside(t - 2) * sympy.sign(x) + sympy.ceiling(x)
    s, y = casadi.SX.sym("t"), casadi.SX.sym("x")
    other = casadi.if_else(casadi.logic_and(s > 1, y <= 1), casadi.floor(y), casadi.fmod(y, 0.7)) + casadi.sign(y) * (
        s >= 2
    )
    function = casadi.Function("f", [s, y], [other], ["t", "x"], ["rate"])
    first, second = ob.from_sympy({x: rate}, {x: 1}, {}, (0, 4)), ob.from_casadi(function, [1], [], (0, 4))
    for a, b in np.random.default_rng(0).uniform([0, -3], [4, 3], (40, 2)):
        assert value_at(first, first.rates, a, [b]) == pytest.approx([float(rate.subs({t: a, x: b}))])
        assert value_at(second, second.rates, a, [b]) == pytest.approx([float(function(a, b))])


def test_a_function_that_remembers_its_calls_is_refused():
    calls = itertools.count(1)
    with pytest.raises(ob.TracingError, match="remember earlier calls"):
        ob.from_scipy(lambda t, y: -next(calls) * y, (0, 1), [1])


def test_sympy_numbers_are_ends_of_ranges_and_the_unsupported_is_named():
    x, k = sympy.symbols("x k")
    assert ob.from_sympy({x: k}, {x: (0, sympy.E)}, {k: (0, sympy.pi)}, (0, 1)).box[1].tolist() == [[math.pi], [math.e]]
    for rate, words in [
        (sympy.erf(x), "erf"),
        (sympy.Function("f")(x), "f"),
        ("x", "'x'"),
    ]:
        with pytest.raises(ob.InputError, match=words):
            ob.from_sympy({x: rate}, {x: 1}, {}, (0, 1))


def test_a_rate_without_parameters_needs_no_adapter():
    tube = ob.bound(ob.ODE(lambda t, y: -y, [(1, 2)], t_span=(0, 1)))
    assert tube.upper[-1, 0] == pytest.approx(2 / math.e)


def test_from_sympy():
    t, length, damping = sympy.symbols("t lambda c")
    angle, speed = sympy.Function("angle")(t), sympy.Symbol("speed")
    force = -9.81 / length * sympy.sin(angle) - damping * speed * sympy.tanh(abs(speed) + 2) + sympy.Max(t / 10, 0.05)
    model = ob.from_sympy(
        {angle: speed, speed: force}, {angle: damping * 2.5, speed: 0}, {length: (1, 1.001), damping: 0.2}, (0, 1)
    )
    assert model.names == ("angle", "speed")
    assert_is_the_pendulum(model)
    with pytest.raises(ob.InputError, match="use lambda"):
        ob.from_sympy({speed: length}, {speed: 0}, {}, (0, 1))


@pytest.mark.parametrize("kind", [casadi.SX, casadi.MX])
def test_from_casadi(kind):
    t, x, p = kind.sym("t"), kind.sym("x", 2), kind.sym("p", 2)
    force = (
        -9.81 / p[0] * casadi.sin(x[0]) - p[1] * x[1] * casadi.tanh(casadi.fabs(x[1]) + 2) + casadi.fmax(0.1 * t, 0.05)
    )
    function = casadi.Function("f", [x, p, t], [casadi.vertcat(x[1], force)], ["x", "p", "t"], ["rate"])
    assert_is_the_pendulum(ob.from_casadi(function, [0.5, 0], [(1, 1.001), 0.2], (0, 1)))
    with pytest.raises(ob.TracingError, match="not supported"):
        ob.from_casadi(casadi.Function("f", [x], [casadi.erf(x)]), [0, 0], [], (0, 1))


def controlled():
    model = ob.ODE(lambda t, x, p: [p[0] * x[1], -p[1] * x[0] ** 2], [1, 0.5], [(0.5, 1), ob.Control(0, 1, 2)], (0, 1))
    return ob.Problem(model, lambda x, p: x[0] * x[1] + p[0] ** 3)


LOWER, UPPER, POINT = np.array([0.5, 0, 0]), np.ones(3), np.array([0.6, 0.3, 0.8])
FIELDS = ("lower", "upper", "convex", "concave", "convex_subgradient", "concave_subgradient")


def test_relaxations_in_jax_under_jit_and_vmap():
    function, expected = ob.to_jax(controlled(), "relax"), ob.relax(controlled(), "scott-barton")(POINT)
    with pytest.raises(ob.InputError, match="x64"):
        function(LOWER, UPPER, POINT)
    with jax.enable_x64(True):
        found = jax.jit(jax.vmap(function, (None, None, 0)))(LOWER, UPPER, np.array([POINT, POINT + 1]))
    for name in FIELDS:
        assert np.array(found[name])[0] == pytest.approx(getattr(expected, name), abs=1e-4)
    assert np.all(np.array(found["convex"])[1] == -np.inf)  # outside the box


def test_bounds_in_jax_and_a_function_in_casadi():
    with jax.enable_x64(True):
        found = ob.to_jax(ob.ODE(lambda t, x, p: -p * x, [1], [(0, 9)], (0, 1)))([1.0], [2.0])
    assert math.exp(-2) - 1e-7 <= float(found["lower"][0]) <= math.exp(-2)
    square = ob.to_casadi(ob.Function(lambda p: p[0] ** 2, [(0, 9)]), "relax")(box_lower=1, box_upper=3, point=2)
    assert [float(square[name]) for name in FIELDS] == pytest.approx([1, 9, 4, 5, 4, 4])


def test_relaxations_in_casadi():
    found = ob.to_casadi(controlled(), "relax")(box_lower=LOWER, box_upper=UPPER, point=POINT)
    expected = ob.relax(controlled(), "scott-barton")(POINT)
    for name in FIELDS:
        assert found[name].full().squeeze() == pytest.approx(getattr(expected, name), abs=1e-4)


def test_the_other_keywords_of_solve_ivp():
    def columns(t, y):
        return np.vstack([-y[0, :], y[0, :]])

    keywords = {"t_eval": [0.25, 1], "args": None, "vectorized": True, "dense_output": True, "jac": None}
    with pytest.warns(UserWarning, match="from_scipy does not use method, rtol, max_step;"):
        model = ob.from_scipy(columns, (0, 1), [1, 0], method="LSODA", rtol=1e-3, max_step=0.1, **keywords)
    tube = ob.bound(model)
    assert tube.t.tolist() == [0.25, 1]
    assert tube.lower[:, 0] == pytest.approx(np.exp(-tube.t))
    assert ob.bound(model, times=[0.5]).t.tolist() == [0.5]
    with pytest.raises(ob.InputError, match="write method='BDF'"):
        ob.from_scipy(columns, (0, 1), [1, 0], "BDF")
    with pytest.raises(ob.InputError, match="the time 2 is outside"):
        ob.from_scipy(lambda t, y: -y, (0, 1), [1], t_eval=[2])
