"""Functions written with JAX give the graphs whose values JAX itself computes."""

import math
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy.integrate import solve_ivp

import odebound as ob
from odebound.graph.evaluate import evaluate, ordered

A = np.array([[1.0, 2.0, 0.5], [0.0, -1.0, 3.0], [2.0, 1.0, 4.0]])
KNOTS, LEVELS = np.array([-1.0, 0.0, 0.5, 2.0]), np.array([3.0, 1.0, 2.0, -1.0])

FUNCTIONS = {
    "elementary": lambda x: jnp.sin(x) * jnp.exp(x) / (1 + x**2) + jnp.tanh(x) - jnp.arctan(x) + jnp.log10(3 + x),
    "powers": lambda x: (3 + x) ** 1.5 + (3 + x) ** -2 + lax.rsqrt(3 + x) + 2**x + jnp.square(x) + jnp.expm1(x),
    "products": lambda x: [*(A @ x), x @ A @ x, *jnp.einsum("bi,bj,ij->b", jnp.outer(x, x), A, A), *jnp.cross(x, A[0])],
    "reductions": lambda x: [jnp.outer(x, A[0]).sum(1).max(), x.prod(), x.min(), x.mean(), jnp.linalg.norm(x)],
    "accumulations": lambda x: jnp.cumsum(x) + lax.cumprod(x[::-1], reverse=True) + lax.cummax(x),
    "activations": lambda x: sum(f(x) for f in (jax.nn.softplus, jax.nn.relu, jax.nn.gelu, jax.nn.elu, jax.nn.silu)),
    "softmax": lambda x: jax.nn.softmax(x) + jax.nn.logsumexp(x) + jnp.logaddexp(x, 1.0) + jax.nn.log_sigmoid(x),
    "choices": lambda x: jnp.where((x > 0) & ~(x > 1), x, 2.0) + jnp.clip(x, -1, 1) + (x < 0.3) * x + jnp.sign(x),
    "select": lambda x: jnp.select([x < -1, x < 1], [x, 2 * x], 7.0) + jnp.any(x > 1) + jnp.all(x > -1.5),
    "piecewise": lambda x: jnp.piecewise(x, [x < 0, x > 1], [1.0, lambda x: 3 * x, -2.0]),
    "steps": lambda x: x % 0.7 + x // 0.6 + jnp.round(x) + lax.round(x) + jnp.heaviside(x, 0.5) + x.astype(int),
    "integers": lambda x: (5 * x).astype(int) // 2 + lax.div((5 * x).astype(int), 2) + jnp.argmax(x) + jnp.argmin(x),
    "tables": lambda x: jnp.interp(x, KNOTS, LEVELS) + jnp.searchsorted(KNOTS, x[0], side="right"),
    "indices": lambda x: [jnp.asarray(LEVELS)[(3 * x[0]).astype(int)], x[(2 * x[1]).astype(int)]],
    "gathering": lambda x: [*x[np.array([2, 0, 9])], *x.at[np.array([1, 5])].get(mode="fill", fill_value=1.0)],
    "traced gathering": lambda x: jnp.asarray(LEVELS)[(x[:2] + 2).astype(int)],
    "gathering by rows": lambda x: (A * x)[(3 * x).astype(int)].sum(0) + x.at[x.astype(int) + 2].get(fill_value=4.0),
    "ends of tables": lambda x: jnp.interp(x, KNOTS, LEVELS, right=9.0) + jnp.interp(x, KNOTS, LEVELS, "extrapolate"),
    "truths": lambda x: jnp.dot(x > 0, x > -1) * x + ~jnp.asarray(LEVELS > 1)[x[0].astype(int)] + jnp.uint8(x > 0),
    "convolutions": lambda x: jnp.convolve(x, A[0], "same") + jnp.convolve(x, x[:2])[1:],
    "scattering": lambda x: x.at[np.array([0, 0, 7])].add(x).at[1].set(x[2] ** 2).at[1:].multiply(x[0]).at[2].max(0.0),
    "moving": lambda x: [*jnp.roll(x, 1), *jnp.pad(x, 1, constant_values=4), *jnp.tile(x, 2), *jnp.diag(x).T.ravel()],
    "stacks": lambda x: [*jnp.stack([x, 2 * x], 1).reshape(-1), *jnp.split(x, [1])[1], *jnp.diff(x), *jnp.unstack(x)],
    "windows": lambda x: lax.dynamic_update_slice(x, lax.dynamic_slice(2 * x, (5,), (2,)), (0,)),
    "solves": lambda x: jnp.linalg.solve(A + jnp.diag(x**2) / 9, x) + jnp.linalg.inv(A) @ x + jnp.linalg.solve(A, x),
    "cond": lambda x: lax.cond(x[0] > 0, jnp.sin, jnp.cos, x) + lax.switch(x[1].astype(int), [jnp.exp, jnp.abs], x),
    "loops": lambda x: [
        *lax.scan(lambda total, entry: (total * x[0] + entry, total), 1.0, x, reverse=True)[1],
        lax.fori_loop(0, 3, lambda k, total: total + k * x[k], 0.0),
        lax.while_loop(lambda count: count < jnp.clip(x[0], 0, 2), lambda count: count + 1, 0.0),
    ],
    "transformations": lambda x: jax.grad(lambda y: jnp.sin(y @ A @ y))(x) + jax.vmap(jax.checkpoint(jnp.cos))(x),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_graph_has_the_values_that_jax_computes(name):
    def outputs(t, x, p):
        return list(jnp.asarray(FUNCTIONS[name](jnp.asarray(x))))

    model = ob.ODE(lambda t, x, p: 0 * x, [0, 0, 0], [], (0, 1), outputs=outputs)
    points = np.random.default_rng(1).uniform(-2, 2, (40, 3))
    with jax.enable_x64(True):
        expected = jax.jit(jax.vmap(lambda x: jnp.asarray(FUNCTIONS[name](x))))(points)
    found = evaluate([*model.outputs.values()], dict(zip(model.states, points.T, strict=True)))
    np.testing.assert_allclose(np.transpose(np.broadcast_arrays(*found)), expected, rtol=1e-11, atol=1e-13)


def operations(model):
    return {node.operation for node in ordered(model.rates)}


def test_a_softplus_is_smooth_and_a_namesake_is_not_taken_for_it():
    assert operations(ob.ODE(lambda t, x, p: jax.nn.softplus(x), [0], [], (0, 1))).isdisjoint({"abs", "max", "select"})

    @jax.jit
    def softplus(x):
        return 2 * x

    assert operations(ob.ODE(lambda t, x, p: softplus(x), [0], [], (0, 1))).isdisjoint({"exp", "log"})


def holds(model, low, high=None, column=0):
    tube = ob.bound(model)
    assert tube.guarantee == "rigorous"
    high = low if high is None else high
    assert low - 1e-4 < tube.lower[-1, column] <= low + 1e-13
    assert high - 1e-13 <= tube.upper[-1, column] < high + 1e-4


@pytest.mark.parametrize(
    "rate",
    [
        lambda t, x, p: jnp.array([-p["k"] * x["T"]]),
        lambda t, x, p: {"T": jnp.negative(p.k * x.T)},
        lambda t, x, p: -(jnp.eye(1) @ x) * p,
        lambda t, x, p: x.at[0].multiply(-p[0]),
        lambda t, x, p: [x[0] * jnp.array(-1.0) * p[0]],
        lambda t, x, p: -p[0] * x if t < 2 else jnp.zeros(1),
        jax.jit(lambda t, x, p: -p.k * x),
        eqx.filter_jit(lambda t, x, p: np.array([[-1.0]]) @ x * p["k"]),
    ],
)
def test_names_positions_and_whole_arrays(rate):
    holds(ob.ODE(rate, {"T": 1}, {"k": (1, 2)}, (0, 1)), math.exp(-2), math.exp(-1))


def test_a_shadowed_name_is_read_as_it_is_with_numpy():
    def rates(rate):
        model = ob.ODE(rate, {"T": 1, "c": 0}, {"k": 1}, (0, 1))
        return evaluate(model.rates, dict(zip(model.states, [2.0, 3.0], strict=True)))

    assert rates(lambda t, x, p: x.T @ jnp.eye(2)) == [2, 3]
    assert rates(jax.jit(lambda t, x, p: [jnp.sum(x.T * jnp.ones(2)), x.c])) == [4, 3]
    with pytest.warns(UserWarning, match="reads .T as NumPy's"):
        assert rates(lambda t, x, p: [jnp.sum(x.T * jnp.ones(2)), 0]) == [5, 0]


def test_one_argument_keeps_its_names_where_another_must_be_plain():
    holds(ob.ODE(lambda t, x, p: p.k * lax.neg(x), [1], {"k": (1, 2)}, (0, 1)), math.exp(-2), math.exp(-1))


def test_times_in_single_precision_end_with_the_span():
    saveat = diffrax.SaveAt(ts=jnp.array([0.1, 0.3]))
    model = ob.from_diffrax(diffrax.ODETerm(lambda t, y, args: -y), 0.1, 0.3, 1.0, saveat=saveat)
    assert ob.simulate(model).t.tolist() == [0.1, 0.3]


def test_scipy_takes_an_event_that_is_written_with_jax():
    def half(t, y):
        return jnp.log(2 * y[0])

    half.terminal = True
    assert ob.simulate(ob.from_scipy(lambda t, y: -y, (0, 1), [1], events=half)).states[-1] == pytest.approx([0.5])


def test_arrays_of_jax_are_numbers_and_ranges():
    model = ob.ODE(lambda t, x, p: -p[0] * p[1] * x, jnp.ones(1), [jnp.array([1, 2]), jnp.array(1)], jnp.arange(2))
    holds(model, math.exp(-2), math.exp(-1))


def test_constants_are_doubles():
    for rate in (lambda t, x, p: jnp.array([0.1]), lambda t, x, p: jnp.array([0.1]) + 0 * jnp.sin(x)):
        assert evaluate(ob.ODE(rate, [0], [], (0, 1)).rates, {}) == [0.1]
    assert not jax.config.jax_enable_x64


def test_the_other_functions_of_a_problem():
    dose = ob.Event(at=[1], set=lambda t, x, p: {"c": jnp.add(x.c, 1)})
    model = ob.ODE(
        lambda t, x, p: jnp.array([-x.flow, 0]),
        lambda p: {"c": jnp.exp(0 * p.k), "a": 0},
        {"k": (1, 2)},
        (0, 2),
        events=[dose],
        definitions=lambda t, x, p: {"flow": p.k * x.c},
    )
    assert model.names == ("c", "a")
    problem = ob.Problem(model, lambda x, p: jnp.sum(x), always=lambda t, x, p: [(jnp.abs(x.c) <= 1.2, (0.5, 2))])
    best = ob.minimize(problem, atol=1e-6, rtol=0)
    assert best.bound <= math.exp(-4) + math.exp(-2) <= best.fun
    assert ob.verify(problem).status == "violated"


def test_interpolated_inputs_of_jax_and_of_diffrax():
    times, levels = jnp.array([0.0, 1.0, 3.0]), jnp.array([0.0, 2.0, 1.0])
    for inflow in (lambda t: jnp.interp(t, times, levels), diffrax.LinearInterpolation(times, levels).evaluate):
        holds(ob.ODE(lambda t, x, p, inflow=inflow: [inflow(t)], [0], [], (0, 3)), 4.0)


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        (lambda t, x, p: jax.scipy.special.erf(x), "primitive 'erf' is not supported"),
        (lambda t, x, p: jnp.sort(x), "primitive 'sort'"),
        (lambda t, x, p: jnp.nan_to_num(jnp.log(x)), "a test for NaN"),
        (lambda t, x, p: 1.0 * jnp.isnan(jnp.where(x > 0, x, jnp.nan)), "a test for NaN"),
        (lambda t, x, p: jnp.greater(x, 0) - jnp.uint8(1), "may overflow JAX's uint8"),
        (lambda t, x, p: jnp.exp(x).astype("int8"), "may overflow JAX's int8"),
        (lambda t, x, p: eqx.error_if(x, x[0] < 0, "negative"), "error_if"),
        (lambda t, x, p: jnp.abs(1j * jnp.exp(x)), "complex numbers"),
        (lambda t, x, p: x + jax.random.normal(jax.random.key(0), (2,)), "random numbers"),
        (lambda t, x, p: x.at[np.array([0, 0])].set(x), "sets one entry twice"),
        (lambda t, x, p: x.at[0].apply(jnp.sin), "apply"),
        (lambda t, x, p: jnp.sin(x) if t > 0.5 else x, "cannot trace an `if`"),
        (lambda t, x, p: jnp.sin(np.cos(x)), "also NumPy"),
        (lambda t, x, p: jnp.sin(x) * x.cc, "did you mean 'c'"),
        (lambda t, x, p: jnp.ones((3, 3)) @ x, "failed as JAX traced it"),
        (lambda t, x, p: x * (jnp.floor(t).astype(int) & 1), "not the bits of a number"),
        (lambda t, x, p: jnp.sin(x) * (1, 2), "state a range in p, or in the args"),
        (lambda t, x, p: jnp.sin(x) * ob.Range(1, 2), "state a range in p, or in the args"),
        (lambda t, x, p: x * ob.Disturbance(1, 2), "state a range in p"),
        (lambda t, x, p: [x[0] * ob.Uncertain(1, 2), 0], "state a range in p"),
    ],
)
def test_what_is_not_supported_is_named(rate, message):
    with pytest.raises(ob.TracingError, match=message):
        ob.ODE(rate, {"c": 1, "d": 2}, [], (0, 1))


class Field(eqx.Module):
    network: eqx.nn.MLP

    def __call__(self, t, y, args):
        return self.network(y) - args["damping"] * y


@pytest.mark.parametrize("activation", [jax.nn.softplus, jax.nn.relu])
def test_a_tube_holds_the_trajectories_of_a_network(activation):
    field = Field(eqx.nn.MLP(2, 2, 8, 2, activation, key=jax.random.key(3)))
    tube = ob.bound(ob.from_diffrax(diffrax.ODETerm(field), 0, 2, [(0.9, 1.1), -0.5], {"damping": (0.4, 0.5)}))
    assert (tube.status, tube.guarantee) == ("complete", "rigorous")
    with jax.enable_x64(True):
        rate = jax.jit(lambda t, y, damping: field(t, y, {"damping": damping}))
        corners = [(start, damping) for start in (0.9, 1.1) for damping in (0.4, 0.5)]
        paths = [
            solve_ivp(rate, (0, 2), [y, -0.5], t_eval=tube.t, args=(k,), rtol=1e-11, atol=1e-12).y.T for y, k in corners
        ]
    assert np.all((tube.lower - 1e-8 <= paths) & (paths <= tube.upper + 1e-8))
    assert np.all(tube.upper[-1] - tube.lower[-1] < 1.3 * np.ptp(paths, axis=0)[-1])


class Rates(NamedTuple):
    fast: float
    slow: float


@pytest.mark.parametrize(
    ("field", "y0", "args", "names", "variables"),
    [
        (lambda t, y, a: (-a[0] * y[0], a[1]), (1.0, 5.0), ((1, 2), 3), ("x[0]", "x[1]"), ("args[0]",)),
        (lambda t, y, a: -a * y, 1.0, ob.Range(1, 2), ("x",), ("args",)),
        (lambda t, y, a: -a.fast * y, jnp.ones((1, 2)), Rates((1, 2), 0.0), ("x[0][0]", "x[0][1]"), ("fast",)),
        (
            lambda t, y, a: {"S": -a["k"][1] * y["S"], "I": a["k"][0] * y["I"]},
            {"S": 1.0, "I": [2.0, 3.0]},
            {"k": [0.0, (1, 2)]},
            ("S", "I[0]", "I[1]"),
            ("k[1]",),
        ),
    ],
)
def test_trees_of_states_and_arguments(field, y0, args, names, variables):
    model = ob.from_diffrax(diffrax.ODETerm(field), t0=0, t1=1, y0=y0, args=args)
    assert (model.names, model.variable_names) == (names, variables)
    holds(model, math.exp(-2), math.exp(-1))


def test_the_other_keywords_of_diffeqsolve():
    decay = diffrax.ODETerm(lambda t, y, args: -y)
    with pytest.warns(UserWarning, match="does not use solver, dt0;"):
        model = ob.from_diffrax(
            diffrax.MultiTerm(decay, decay),
            0,
            1,
            [1.0],
            solver=diffrax.Tsit5(),
            dt0=0.1,
            saveat=diffrax.SaveAt(ts=[0.5, 1]),
        )
    assert ob.bound(model).t.tolist() == ob.simulate(model).t.tolist() == [0.5, 1]
    holds(model, math.exp(-2))
    noise = diffrax.ControlTerm(lambda t, y, args: y, diffrax.UnsafeBrownianPath((), jax.random.key(0)))
    for term, options, message in [
        (diffrax.MultiTerm(decay, noise), {}, "not a ControlTerm"),
        (decay, {"event": diffrax.Event(lambda t, y, args, **_: y)}, "ob.Event"),
        (decay, {"saveat": diffrax.SaveAt(t1=True, fn=lambda t, y, args: 2 * y)}, "outputs="),
        (diffrax.ODETerm(lambda t, y, args: jnp.ones(3)), {}, r"shape \(3,\)"),
    ]:
        with pytest.raises(ob.InputError, match=message):
            ob.from_diffrax(term, 0, 1, [1.0], **options)


def test_the_order_of_diffeqsolve():
    term = diffrax.ODETerm(lambda t, y, args: -args * y)
    with pytest.warns(UserWarning, match="does not use solver, dt0;"):
        holds(ob.from_diffrax(term, diffrax.Tsit5(), 0, 1, 0.1, jnp.ones(1), args=2.0), math.exp(-2))
    with pytest.raises(ob.InputError, match="needs y0"):
        ob.from_diffrax(term, 0, 1)
    with pytest.raises(ob.InputError, match="each once"):
        ob.from_diffrax(term, 0, 1, 0.1, y0=[1.0])


def test_scipy_takes_a_jitted_function():
    model = ob.from_scipy(jax.jit(lambda t, y, k: -k * jnp.abs(y)), (0, 1), [1], args=((1, 2),))
    holds(model, math.exp(-2), math.exp(-1))


def test_exported_bounds_have_the_derivatives_of_the_closed_form():
    bounds = ob.to_jax(ob.ODE(lambda t, x, p: -p[0] * x, [(1, 3)], [(0.1, 5)], (0, 1)))
    with jax.enable_x64(True):
        width = jax.grad(lambda low, high: (bounds(low, high)["upper"] - bounds(low, high)["lower"])[0], (0, 1))
        by_lower, by_upper = jax.jit(width)(np.array([1.0, 1.5]), np.array([2.0, 2.5]))
    assert by_lower.tolist() == pytest.approx([-2.5 * math.exp(-1), -math.exp(-2)], rel=1e-6)
    assert by_upper.tolist() == pytest.approx([1.5 * math.exp(-2), math.exp(-1)], rel=1e-6)
