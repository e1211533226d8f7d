"""A function in another order of arguments is refused, and `from_odeint` gives what `odeint` does."""

import functools
import inspect
import math

import casadi
import numpy as np
import pytest
from scipy.integrate import odeint

import odebound as ob


def model_of(rate):
    return ob.ODE(rate, [1.0], [(1, 2)], (0, 1))


DECAY = model_of(lambda t, x, p: -p[0] * x)


class Tank:
    def swapped(self, level, t):
        return -level

    def right(self, t, level):
        return -level

    __call__ = swapped


def passed_on(function):
    return functools.wraps(function)(lambda *arguments: function(*arguments))


def reordered(function):
    return functools.wraps(function)(lambda t, y: function(y, t))


@pytest.mark.parametrize(
    "rate",
    [
        lambda C, t: -C,
        lambda T, t: -T,
        lambda y, time: -y,
        lambda y, _t: -y,
        lambda y, _: -y,
        lambda y, x: -y,
        lambda y, tau: -y,
        lambda conc, t_hours: -conc,
        lambda N, days: -N,
        lambda state, s: -state,
        Tank().swapped,
        Tank(),
        functools.partial(lambda k, y, t: -k * y, 1.0),
        functools.partial(lambda y, t, k: -k * y, k=1.0),
        passed_on(lambda y, t: -y),
    ],
)
def test_odeints_order_is_refused_elsewhere_and_taken_by_from_odeint(rate):
    with pytest.raises(ob.InputError, match=r"order.*from_odeint"):
        ob.from_scipy(rate, (0, 1), [1.0])
    with pytest.raises(ob.InputError, match=r"order.*from_odeint"):
        ob.ODE(rate, [1.0], t_span=(0, 1))
    (lower,), (upper,) = ob.bound(ob.from_odeint(rate, [1.0], [0, 1]))(1)
    assert lower <= math.exp(-1) <= upper < lower + 1e-7


@pytest.mark.parametrize(
    "rate",
    [
        lambda t, T: -T,
        lambda time, t: -t,
        lambda z, T: -T,
        lambda x, y: -y,
        lambda y, u: -u,
        lambda _, y: -y,
        lambda s, tau: -tau,
        lambda *arguments: -arguments[1],
        Tank().right,
        functools.partial(lambda k, t, y: -k * y, 1.0),
        reordered(lambda y, t: -y),
    ],
)
def test_other_names_in_the_right_order_are_accepted(rate):
    for model in (ob.from_scipy(rate, (0, 1), [1.0]), ob.ODE(rate, [1.0], t_span=(0, 1))):
        (lower,), (upper,) = ob.bound(model)(1)
        assert lower <= math.exp(-1) <= upper < lower + 1e-7


@pytest.mark.parametrize(
    "rate",
    [
        lambda t, theta, y: -y[0] * theta,
        lambda t, p, y: -y[0] * p,
        lambda y, x, p: -p[0] * x,
        lambda age, years, p: -p[0] * years,
        lambda z, t_fluid, p: -p[0] * t_fluid,
    ],
)
def test_names_that_leave_a_doubt_get_a_warning(rate):
    with pytest.warns(UserWarning, match="called in the order") as caught:
        model = model_of(rate)
    assert caught[0].filename == __file__
    assert ob.bound(model).upper[-1, 0] == pytest.approx(math.exp(-1), abs=1e-4)


def test_a_further_argument_may_be_called_t():
    assert ob.from_scipy(lambda z, y, t: -y / t, (0, 1), [1.0], args=((1, 2),)).variable_names == ("t",)


@pytest.mark.parametrize(
    "use",
    [
        lambda: model_of(lambda y, t, p: -p[0] * y),
        lambda: model_of(lambda x, p, t: -p * x),
        lambda: model_of(lambda t, p, x: -p * x),
        lambda: model_of(lambda t, params, state: -params * state),
        lambda: ob.Problem(DECAY, always=lambda x, t, p: x <= 2),
        lambda: ob.Problem(DECAY, integrand=lambda x, t, p: x**2),
        lambda: ob.Problem(DECAY, objective=lambda p, x: x[0]),
        lambda: ob.Problem(DECAY, objective=lambda t, x: x[0]),
        lambda: ob.Problem(DECAY, objective=lambda t, y: y[0]),
        lambda: ob.Problem(DECAY, data=ob.Data([1], {"m": [1]}, measure=lambda x, t, p: {"m": 2 * x})),
        lambda: ob.bound(DECAY)(1, lambda x, t, p: 2 * x),
        lambda: ob.from_odeint(lambda t, y: -y, [1], [0, 1]),
        lambda: ob.from_odeint(lambda y, t: -y, [1], [0, 1], tfirst=True),
    ],
)
def test_every_function_has_its_order_checked(use):
    with pytest.raises(ob.InputError, match="called in the order"):
        use()


def test_casadis_names_are_checked():
    y, t, k = map(casadi.SX.sym, "ytk")
    with pytest.raises(ob.InputError, match="called in the order"):
        ob.from_casadi(casadi.Function("f", [y, t, k], [-k * y], ["y", "t", "k"], ["rate"]), [1], [(1, 2)], (0, 1))


def pendulum(y, t, damping, length):
    return [y[1], -damping * y[1] - math.sin(y[0]) / length + 0.1 * math.cos(t)]


@pytest.mark.parametrize("tfirst", [False, True])
def test_from_odeint_encloses_odeint(tfirst):
    func, t = (lambda t, y, *args: pendulum(y, t, *args)) if tfirst else pendulum, np.geomspace(0.5, 3, 9)
    lower, upper = ob.bound(ob.from_odeint(func, [1, 0], t, ((0.2, 0.21), 0.5), tfirst=tfirst))(t)
    found = odeint(func, [1, 0], t, (0.205, 0.5), tfirst=tfirst, rtol=1e-11, atol=1e-11)
    assert np.all((lower <= found) & (found <= upper) & (upper - lower < 0.02))


@pytest.mark.filterwarnings("error")
def test_odeints_other_arguments_are_named_unless_they_are_its_defaults():
    defaults = [entry.default for entry in inspect.signature(odeint).parameters.values()][3:]
    ob.from_odeint(lambda y, t: -y, 1, [0, 1], *defaults)
    with pytest.warns(UserWarning, match="does not use rtol, tcrit"):
        ob.from_odeint(lambda y, t: -y, 1, [0, 1], tcrit=np.array([0.2, 0.5]), rtol=1e-3)
    with pytest.raises(TypeError, match="rtoll"):
        ob.from_odeint(lambda y, t: -y, 1, [0, 1], rtoll=1e-3)


@pytest.mark.parametrize("t", [[1, 0], [0, 2, 1], [1], 5, [0, np.nan, 1], "abc"])
def test_times_that_are_no_span(t):
    with pytest.raises(ob.InputError, match="times"):
        ob.from_odeint(lambda y, t: -y, 1, t)
