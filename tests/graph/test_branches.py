"""Python that branches, steps and reads tables is traced to graphs that compute what it does on floats."""

import bisect
import itertools
import math
import random
from functools import lru_cache
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import interpolate, signal

import odebound as ob
from odebound.graph import branching
from odebound.graph.derivatives import gradient
from odebound.graph.evaluate import evaluate, ordered
from odebound.graph.node import Node
from odebound.graph.steps import has_steps

SPAN = (0, 10)
GRID = np.linspace(0, 10, 21)
LEVELS = np.round(np.sin(GRID), 1)
LISTED, SQUARE = LEVELS.tolist(), np.outer(LEVELS, [1.0, 2.0, -3.0])
HOLDER = SimpleNamespace(levels=LEVELS, by_day={1: 4.0, 3: 5.0})


def traced(function, span=SPAN):
    """A model whose outputs are the values of a function of (t, x)."""
    return ob.ODE(lambda t, x: -x, [1, 1], (), span, outputs=lambda t, x, p: np.ravel(np.array(function(t, x), object)))


def assert_computes(function, model=None, times=(), states=()):
    model = model or traced(function)
    rng, nodes = np.random.default_rng(0), list(model.outputs.values())
    for t, x in zip([*rng.uniform(*model.span, 40), *times], itertools.cycle([*states, *rng.uniform(-3, 3, (37, 2))])):
        found = evaluate(nodes, {model.time: t} | dict(zip(model.states, x, strict=True)))
        assert found == pytest.approx(np.ravel(function(t, np.array(x, float))).astype(float), abs=1e-9), (t, x)
    return model


def size(model):
    return len(ordered([*model.rates, *model.outputs.values()]))


def ladder(t, x):
    if t < 1:
        u = 0
    elif t < 2.5 and x[0] > 0:
        u = x[1]
    elif not (t <= 4 or x[1] < -1):
        u = math.exp(-t)
    else:
        u = 1
    return [u - x[0], (u * x[0] - x[1]) / 3]


def wrapped(t, x):
    while t >= 1.5:
        t -= 1.5
    return t * x[0]


def cut_in_place(t, x):
    x[x < 0] = 0
    if x[0] > 1:
        x[0] = 1
    return x


def without_the_edge(t, x):
    if t < 1.3:
        u = 1
    elif t > 1.3:
        u = 2
    return u


def past_the_end(t, x):
    try:
        return LISTED[int(3 * t)]
    except IndexError:
        return -7


SPELLINGS = [
    ladder,
    wrapped,
    cut_in_place,
    without_the_edge,
    past_the_end,
    lambda t, x: [LEVELS[np.argmin(np.abs(GRID - t))], LEVELS[np.abs(GRID - t).argmin()], x.argmax(), np.argmin(x > 0)],
    lambda t, x: 1 if 1 < t <= 2 else x[0] if x[1] else 3,
    lambda t, x: [max(t, 3, x[0]), min(x), max([(x[0], 1), (x[1], 2)])[1], sorted(x)[0]],
    lambda t, x: [any(a < t < a + 1 for a in (1, 4, 7)), all(x > 0), np.any(x > 0), (x > 1).all(), 2 if t == 2 else 1],
    lambda t, x: [20 * (t > 1) * (t < 2), float(t > 1), 1 - (t > 3), (t > 1) * (x[0] < 2) * x[1], int(t > 2)],
    lambda t, x: [*(x > 0).astype(float), *((x > 0) & (x < 1) | ~(x > -2)) * x, np.sum(x > 0), sum(t > GRID)],
    lambda t, x: [(x[0] < 0) + (x[0] > 1), (t > 1) ^ (x[0] > 0), [3, 4][int(t > 1)], np.exp(1.0 * (t > 2))],
    lambda t, x: [t % 3, t // 2, *divmod(x[0], 0.75), x[0] % -2, 7 % (t + 1), *(x % 2), *(x // 2), int(t) % 2 == 0],
    lambda t, x: [math.fmod(x[0], 2), math.floor(x[0]), math.ceil(t), math.trunc(x[1]), math.copysign(2, x[0])],
    lambda t, x: [int(x[0]), round(t), round(x[0], 1), *np.round(x), *np.rint(3 * x), *x.astype(int), *np.fix(x)],
    lambda t, x: [LISTED[int(t / 0.5)], LEVELS[min(int(t // 0.25), 20)], LEVELS[np.searchsorted(GRID, t) - 1]],
    lambda t, x: [
        LISTED[bisect.bisect(GRID, t) - 1],
        LISTED[bisect.bisect_left(LISTED[:3], x[0])],
        GRID.searchsorted(t),
    ],
    lambda t, x: [
        *SQUARE[int(t)],
        SQUARE[int(t), 1],
        SQUARE[int(t)][2],
        SQUARE[int(t), int(t) % 3],
        *SQUARE.T[:, int(t)],
    ],
    lambda t, x: [x[int(t) % 2], [x[0], 2, x[1]][int(t % 3)], LEVELS[int(np.clip(x[0], -2, 2))], LEVELS[round(t)]],
    lambda t, x: HOLDER.levels[int(2 * t)] * x[0] + np.sin(HOLDER.levels[int(t)] + x[1]),
    lambda t, x: [HOLDER.by_day.get(int(t), 0), HOLDER.by_day.get(t // 2, 0), math.floor(t) % 7 in {5, 6}],
    lambda t, x: [sum(k * x[0] for k in range(int(t))), LEVELS[np.argmax(t < GRID)], LEVELS[t >= GRID][-1]],
    lambda t, x: [*np.where(x > 0, x**2, t), np.where(t > 2, 1, x[0]), *np.where(t < 3, x, [1, 2]), *np.sign(x)],
    lambda t, x: [np.select([t < 1, t < 5], [x[0], 2], 7), *np.piecewise(x, [x < 0, x < -1], [np.sin, 4, np.cos])],
    lambda t, x: [np.heaviside(t - 2, h) for h in (0, 0.5, 1)] + [*np.floor(x), *np.ceil(x), *np.trunc(x)],
    lambda t, x: [*np.mod(x, 2), *np.fmod(x, 2), np.floor_divide(t, 3), *np.copysign(t, x), np.count_nonzero(x > 1)],
    lambda t, x: [np.digitize(t, bins, right) for bins in (GRID, GRID[::-1]) for right in (False, True)],
    lambda t, x: [
        np.choose(int(t) % 3, [1, x[0], 5]),
        np.take(LISTED, int(t)),
        np.take(LEVELS, int(x[0]), mode="clip"),
    ],
    lambda t, x: [np.logical_and(t > 1, x[0] < 1), *np.logical_or(x > 1, t < 2), np.logical_not(t > 2), t < np.inf],
    lambda t, x: [np.interp(t, GRID, LEVELS), np.interp(t, [1, 2, 2, 5], [0, 1, 3, 2], left=4, right=-1)],
    lambda t, x: [np.interp(t, [0.5, 1, 2], [1, 5, 2], period=3), *np.interp(x, [0, 1], [t, 2], right=0)],
    lambda t, x: [signal.square(t, 0.3), signal.sawtooth(t), signal.sawtooth(2 * t, 0.4), signal.sawtooth(t, 0)],
    lambda t, x: sum(2 * math.exp(a - t) for a in (1, 2, 3, 4, 5, 6) if abs(t - a) < 0.25),
]


@pytest.mark.parametrize("function", SPELLINGS)
def test_a_traced_function_computes_what_python_does(function):
    assert_computes(function, times=[0.0, 0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 4.0])


@pytest.mark.parametrize(
    "function",
    [
        lambda t, x: x[0] if x[0] > x[1] else x[1],
        lambda t, x: [x[0] if x[0] > 0 else 0, x[1] if x[1] >= 0 else -x[1], -x[0] if x[0] >= 0 else x[0]],
        lambda t, x: [*np.where(x > 0, x, -x), *np.where(x > 1, 1, np.where(x < 0, 0, x)), *(x * (x > 0))],
        lambda t, x: x[1] - (0.3 * math.sqrt(x[0]) if x[0] > 0 else 0),
        lambda t, x: 0.3 * (0.7 if x[0] > 0.7 else x[0]) - x[0],
        lambda t, x: x[1] + (2 * x[0] if x[0] > 0 else 5 * x[0]),
        lambda t, x: 1 if x[0] > 1 else 0 if x[0] < 0 else x[0],
        lambda t, x: x[0] - x[1] if x[0] > x[1] else x[1] - x[0],
        cut_in_place,
    ],
)
def test_a_choice_that_does_not_jump_is_a_kink(function):
    assert not has_steps(list(assert_computes(function).outputs.values()))


def test_random_programs():
    rng = random.Random(1)

    def value(depth):
        if not depth:
            return rng.choice(["t", "x[0]", "x[1]", "0", "1", "2", "-1.5", "(t % 3)", "(t // 2)"])
        a, b = value(rng.randrange(depth)), value(depth - 1)
        if rng.random() < 0.5:
            return rng.choice([f"({a} + {b})", f"({a} - {b})", f"({a} * {b})", f"abs({b})", f"max({a}, {b})"])
        tests = [f"{value(rng.randrange(2))} {rng.choice(['<', '<=', '>', '>=', '=='])} {value(0)}" for _ in range(2)]
        return f"({a} if {rng.choice([tests[0], ' and '.join(tests), ' or '.join(tests)])} else {b})"

    for _ in range(15):
        function = eval(f"lambda t, x: [{value(3)}, {value(2)}]")
        assert_computes(function, times=[0, 1, 2, 3, 4] * 2, states=[[0, 1], [1, 1], [2, -1.5]])


def test_dose_windows_cost_a_branch_each_and_become_one_table():
    calls = itertools.count()

    def rate(t, x, p):
        next(calls)
        dose = 0
        for k in range(200):
            if 2 * k <= t < 2 * k + 1:
                dose += (k + 1) * p[0]
        return (dose - x) / p[1]

    model = ob.ODE(rate, [0], [(1, 2), (3, 4)], (0, 400))
    assert next(calls) < 500
    assert model.phases.starts.tolist() == list(range(400))
    assert len(ordered(model.phases.rates)) < 30
    assert not model.phases.crossings
    given = dict(zip((model.time, *model.states, *model.variable_nodes), (20.5, 1, 2, 3), strict=True))
    assert evaluate(model.rates, given) == [7]


@pytest.mark.parametrize("kind", [list, np.array, lambda values: SimpleNamespace(values=values[:1000])])
def test_the_graph_does_not_grow_with_a_table(kind):
    table = kind(np.round(np.random.default_rng(0).normal(size=10_000), 1))

    def read(t, x):
        return (table.values[int(t * 100)] if hasattr(table, "values") else table[int(t * 1000)]) * x[0] - x[1]

    assert size(assert_computes(read)) < 40


def test_an_index_may_leave_its_table_at_the_final_instant_only():
    traced(lambda t, x: [1, 2, 3][int(t / 0.3)], (0, 0.9))
    traced(lambda t, x: LISTED[int(t)], (0, 21))
    for function in (lambda t, x: [1, 2, 3][int(t)], lambda t, x: LEVELS[int(3 * t)], lambda t, x: LEVELS[int(x[0])]):
        with pytest.raises(ob.TracingError, match=r"IndexError "):
            traced(function)
    with pytest.raises(ob.TracingError, match=r"np\.clip"):
        traced(lambda t, x: [1, 2][int(x[0])])
    for function in (lambda t, x: [1, 2][t], lambda t, x: {0.5: 1}.get(round(t, 1), 0)):
        with pytest.raises(ob.TracingError, match="whole number"):
            traced(function)


def test_a_branch_outside_the_span_may_raise():
    def rate(t, x):
        if t < 0 or t > 10:
            raise RuntimeError("no data")
        return -x

    assert not has_steps(ob.from_scipy(rate, SPAN, [1]).rates)
    with pytest.raises(ob.TracingError, match=r"no data.*t in \[10, 11\]"):
        ob.from_scipy(rate, (0, 11), [1])


def test_a_dose_at_an_instant_gets_a_warning():
    with pytest.warns(UserWarning, match="Event"):
        ob.ODE(lambda t, x: 100 if t in (2, 4) else -x, [1], (), SPAN)


def test_too_many_branches_are_refused(monkeypatch):
    def halved(t, x):
        while x[0] > 1:
            x[0] /= 2
        return x

    monkeypatch.setitem(branching.MOST_BRANCHES, "on states and ranges", 50)
    for rate in (halved, lambda t, x: [1 if entry > 0 else 2 for entry in x]):
        with pytest.raises(ob.TracingError, match=r"more than 50 branches.*np\.where"):
            ob.ODE(rate, [1] * 8, (), SPAN)


class Thermostat:
    on = True

    def __call__(self, t, x):
        if x[0] > 2:
            self.on = False
        elif x[0] < 1:
            self.on = True
        return [1 if self.on else -1]


def latched(t, x, memory):
    if t > 1:
        memory["on"] = 1
    return [memory["on"]]


def test_a_function_that_remembers_is_refused_and_one_that_logs_is_not():
    seen, cached = [], lru_cache(lambda t: 1 if t > 1 else 0)

    def logged(t, x):
        seen.append(t)
        return -x if t > 1 else x

    for rate, args in ((Thermostat(), ()), (latched, ({"on": 0},)), (lambda t, x: cached(t), ())):
        with pytest.raises(ob.TracingError, match="remember"):
            ob.from_scipy(rate, SPAN, [1], args=args)
    with pytest.raises(ob.TracingError, match="remember"):
        ob.ODE(Thermostat(), [1], (), SPAN)
    ob.from_scipy(logged, SPAN, [1])
    assert len(seen) <= 1


class Heater:
    @property
    def power(self):
        return 2 * self.setting

    def __call__(self, t, x):
        self.setting = 3 if t > 1 else math.exp(x[0])
        return [self.power]


def test_a_method_may_pass_values_through_its_object():
    heater = Heater()
    for model in (ob.ODE(heater, [0], (), SPAN), ob.from_scipy(heater, SPAN, [0])):
        assert [evaluate(model.rates, {model.time: t, model.states[0]: 0.0})[0] for t in (0.5, 2.0)] == [2, 6]
    assert not vars(heater)


def test_conditions_and_events_are_merged():
    event = ob.Event(
        when=lambda t, x, p: x[0] < 0 or x[1] > 2,
        set=lambda t, x, p: {"a": 5} if x[1] > 1 else {"b": 7} if t > 3 else None,
    )
    model = ob.ODE(lambda t, x: -x, {"a": 1, "b": 1}, (), SPAN, events=[event])
    (a, b), (found,) = model.states, model.events
    assert found.condition is ((a < 0) | (b > 2)).condition
    for point, expected in (((0, 3, 2), [5, 2]), ((4, 3, 0), [3, 7]), ((0, 3, 0), [3, 0])):
        assert (
            evaluate([found.values[0], found.values[1]], dict(zip((model.time, a, b), point, strict=True))) == expected
        )
    static = ob.Function(lambda p: p[0], [(-2, 2)])
    (constraint,) = ob.Problem(static, subject_to=lambda x, p: 0 <= p[0] <= 1).constraints
    assert [evaluate([constraint.residual], {static.variable_nodes[0]: x})[0] for x in (-1, 0.5, 3)] == [1, -0.5, 2]


def test_the_slope_of_a_branch_that_is_not_chosen_does_not_count():
    model = traced(lambda t, x: x[0] * np.log(x[0]) if x[0] > 0 else 5)
    slope = gradient(model.outputs["output[0]"], model.states[:1])
    assert [evaluate(slope, {model.states[0]: x})[0] for x in (-1.0, 1.0)] == [0, 1]


SPLINE = interpolate.splrep(GRID[2:-2], LEVELS[2:-2], s=0.1)
KINDS = ("linear", "nearest", "nearest-up", "previous", "next", "zero", "slinear", "quadratic", "cubic")
INTERPOLATORS = [
    *(interpolate.interp1d(GRID, LEVELS, kind) for kind in KINDS),
    *(interpolate.interp1d(GRID[2:-2], SQUARE[2:-2], kind, 0, bounds_error=False, fill_value=(3, 4)) for kind in KINDS),
    *(
        interpolate.interp1d(GRID[2:-2], SQUARE[2:-2].T, kind, fill_value="extrapolate")
        for kind in KINDS[:3] + KINDS[5:]
    ),
    interpolate.CubicSpline(GRID[2:-2], SQUARE[2:-2].T, axis=1),
    interpolate.CubicSpline([1, 2, 3.5, 4], [1, 3, 0, 1], bc_type="periodic"),
    interpolate.PchipInterpolator(GRID, LEVELS).derivative(),
    interpolate.Akima1DInterpolator(GRID, LEVELS),
    interpolate.CubicHermiteSpline(GRID, LEVELS, GRID),
    interpolate.PPoly([[1.0, 2.0], [3.0, 4.0]], [0, 2, 5]),
    interpolate.BPoly.from_derivatives([0, 4, 10], [[1, 0], [2, 1], [0, 0]]),
    interpolate.make_interp_spline(GRID, SQUARE, k=5),
    *(interpolate.UnivariateSpline(GRID[2:-2], LEVELS[2:-2], s=0.1, ext=ext) for ext in (0, 1, 3)),
    interpolate.InterpolatedUnivariateSpline(GRID, LEVELS, k=2),
    lambda t: interpolate.splev(t, SPLINE, der=1),
    lambda t: interpolate.CubicSpline(GRID, np.cos(GRID))(t, 1),
]


@pytest.mark.parametrize("curve", INTERPOLATORS)
def test_scipys_interpolators(curve):
    assert_computes(lambda t, x: curve(t), times=[0.0, 0.25, 1.0, 2.0, 2.25, 9.0, 10.0])
    assert_computes(lambda t, x: curve(x + 5))


def test_interpolators_are_left_as_they_were_and_keep_their_range():
    before = [vars(kind).get("__call__") for kind in (interpolate.interp1d, interpolate.PPoly, interpolate.BSpline)]
    line = interpolate.interp1d([0, 5], [1, 2])
    model = ob.from_scipy(lambda t, x, u: u(t) - x, (0, 5), [1], args=(line,))
    assert not model.phases.crossings
    with pytest.raises(ob.TracingError, match=r"outside its range \[0, 5\]"):
        ob.ODE(lambda t, x: line(t), [1], (), SPAN)
    assert before == [vars(x).get("__call__") for x in (interpolate.interp1d, interpolate.PPoly, interpolate.BSpline)]
    assert Node.__hash__ is object.__hash__
