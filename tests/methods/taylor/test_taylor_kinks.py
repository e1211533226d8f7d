"""Taylor models through kinks, switches and pulses, held against closed forms and exact fractions."""

import itertools
from fractions import Fraction
from functools import cache

import mpmath
import numpy as np
import pytest
from exact_solutions import DIGITS, assert_holds, assert_inside, exact, workspace_of
from scipy.integrate import solve_ivp
from taylor_models import LOOSE, assert_models_hold, models_of

import odebound as ob
from odebound.engines.native.program import Program
from odebound.engines.native.routine import Index, Indices, Input, Output, Table
from odebound.graph.node import variables
from odebound.methods.taylor.flow import TimedFlow
from odebound.methods.taylor.integrator import Effort, extension
from odebound.methods.taylor.memory import Memory
from odebound.methods.taylor.narrowing import greatest_distance
from odebound.methods.taylor.remainders import Arithmetic
from odebound.methods.taylor.ring import ring
from odebound.methods.taylor.tape import TINIEST, Field, Header, Statistic, Tape

GAINS, ONSET, LATE = (0.9, 1.1), 0.3137, 1.7e12


def ramp(u):
    return np.minimum(np.maximum(u, 0), 1)


def ramp_integral(u):
    return 0 if u < 0 else u**2 / 2 if u < 1 else u - 0.5


def softplus(u):
    return max(u, 0) + mpmath.log1p(mpmath.exp(-abs(u)))


# Each shape, with an integral of it.
SHAPES = {
    "ramp": (ramp, ramp_integral),
    "triangle": (lambda u: np.maximum(0, 1 - abs(u)), lambda u: ramp_integral(u + 1) - ramp_integral(u)),
    "sigmoid": (lambda u: 1 / (1 + np.exp(-u)), softplus),
    "scaled sigmoid": (lambda u: 3 / (3 + np.exp(-u)), lambda u: softplus(u + mpmath.log(3))),
    "tanh": (lambda u: 1 + np.tanh(u), lambda u: softplus(2 * u)),
    "gaussian": (lambda u: np.exp(-(u**2)), lambda u: mpmath.sqrt(mpmath.pi) / 2 * mpmath.erf(u)),
}


def shaped(name, width, by_state=False):
    """A state that is zero until a shape of its rate, and its closed form. The variables are a gain and an onset."""
    shape, integral = SHAPES[name]

    def rate(t, x, p):
        return [p[0] * shape(((x[1] if by_state else t) - p[1]) / width), 1.0]

    def closed_form(t, gain, onset):
        return [gain * exact(width) * (integral((t - onset) / exact(width)) - integral(-onset / exact(width))), t]

    return rate, closed_form


def solved(model, effort=Effort(1e-10), degree=3, order=8, times=None, scales=None):  # noqa: B008
    flow = TimedFlow(workspace_of(model), model.wide, degree, order, model.states)
    if scales is not None:
        flow.scales[:] = np.broadcast_to(scales, (len(model.states), 2))[:, [0, 1, 0]]  # the peak is the swing too
    return flow(*model.box, np.array(model.span[1:] if times is None else times, float), effort)


def assert_ends_hold(found, closed_form, points, times, excess=np.inf):
    with mpmath.workdps(DIGITS):
        for row, t in enumerate(times):
            values = [closed_form(exact(t), *map(exact, point)) for point in points]
            for value in values:
                assert_inside(found.lower[row, :, 0], value, found.upper[row, :, 0], t)
        spread = max(x[0] for x in values) - min(x[0] for x in values)
        assert not (found.upper - found.lower)[-1, 0, 0] > (1 + excess) * spread


@pytest.mark.parametrize("by_state", [False, True])
@pytest.mark.parametrize("width", [1e-2, 1e-6, 1e-9])
@pytest.mark.parametrize("name", SHAPES)
def test_an_abrupt_rate_is_passed_tightly_in_few_steps_whatever_the_scales(name, width, by_state):
    rate, closed_form = shaped(name, width, by_state)
    model = ob.ODE(rate, [0.0, 0.0], [GAINS, ONSET], (0, 1))
    found = solved(model, scales=[[1e-20, 1e-20], [1.0, 0.1]])  # as if samples had missed it
    assert_ends_hold(found, closed_form, [(gain, ONSET) for gain in GAINS], [1], excess=0.02)
    assert found.steps[0] < (400 if name in ("ramp", "triangle") else 2500)


@pytest.mark.parametrize("name", SHAPES)
def test_crude_steps_through_an_abrupt_rate_hold(name):
    """Loose tolerances leave the work to the remainders."""
    rng = np.random.default_rng(0)
    for order, by_state in itertools.product((2, 5), (False, True)):
        width = 10 ** rng.uniform(-4, -1)
        rate, closed_form = shaped(name, width, by_state)
        onsets = (ONSET, ONSET + 0.01 * width)
        times = [ONSET - 3 * width, ONSET + 0.3 * width, ONSET + 9 * width, 2]
        found = solved(ob.ODE(rate, [0.0, 0.0], [GAINS, onsets], (0, 2)), LOOSE, 2, order, times, 1.0)
        assert_ends_hold(found, closed_form, list(itertools.product(GAINS, onsets)), times)


@pytest.mark.parametrize("width", [0.1, 1e-6])
def test_a_ramp_whose_time_is_a_range_gives_a_tight_tube(width):
    rate, closed_form = shaped("ramp", width)
    tube = ob.bound(ob.ODE(rate, [0.0, 0.0], [GAINS, (0.4, 0.6)], (0, 1)))
    assert tube.guarantee == "rigorous" and tube.t[-1] == 1
    assert_holds(tube, closed_form, itertools.product(GAINS, (0.4, 0.47, 0.6)))
    assert tube.upper[-1, 0] - tube.lower[-1, 0] < 1.03 * float(
        closed_form(1, 1.1, 0.4)[0] - closed_form(1, 0.9, 0.6)[0]
    )


@pytest.mark.parametrize("start", [0.0, LATE, -LATE])
def test_a_table_takes_a_few_steps_for_each_knot(start):
    rng = np.random.default_rng(1)
    knots, values = start + np.cumsum(rng.uniform(0.5, 1.5, 100)), rng.uniform(0, 1, 100)
    model = ob.ODE(lambda t, x, p: [p[0] * np.interp(t, knots, values)], [0.0], [GAINS], (knots[0], knots[-1]))
    found = solved(model)

    def closed_form(t, gain):
        pieces = zip(*(map(exact, x) for x in (knots[:-1], knots[1:], values[:-1], values[1:])), strict=True)
        return [gain * mpmath.fsum((end - begin) * (first + last) / 2 for begin, end, first, last in pieces)]

    assert_ends_hold(found, closed_form, [(gain,) for gain in GAINS], [knots[-1]], excess=1e-6)
    assert found.steps[0] < 5 * len(knots)


def test_a_train_of_pulses_is_followed():
    tube = ob.bound(ob.ODE(lambda t, x, p: [p[0] * np.maximum(0, np.sin(t) - 0.9)], [0.0], [GAINS], (0, 200 * np.pi)))
    assert tube.guarantee == "rigorous"
    with mpmath.workdps(DIGITS):
        level = exact(0.9)
        total = 200 * (mpmath.sqrt(1 - level**2) - level * mpmath.acos(level))
        for gain in GAINS:
            assert_inside(tube.lower[-1], [exact(gain) * total], tube.upper[-1])
    assert tube.upper[-1, 0] - tube.lower[-1, 0] < 0.2001 * total


def test_a_clipped_controller_gives_a_tight_tube():
    def rate(t, x, p):
        return [p[0] * np.clip(4 * (1 - x[0]) + 2 * x[1], 0, 1.5) - x[0], 1 - x[0]]

    tube = ob.bound(ob.ODE(rate, [0.0, 0.0], [GAINS], (0, 10)))
    paths = np.array(
        [
            solve_ivp(rate, (0, 10), [0, 0], t_eval=tube.t, args=([k],), rtol=1e-11, atol=1e-12).y.T
            for k in np.linspace(*GAINS, 5)
        ]
    )
    assert tube.guarantee == "rigorous"
    assert np.all((tube.lower < paths + 1e-8) & (paths < tube.upper + 1e-8))
    assert np.all((tube.upper - tube.lower).max(axis=0) < 1.05 * np.ptp(paths, axis=0).max(axis=0))


@pytest.mark.parametrize("limit", [lambda x, p: p[1], lambda x, p: 1e30 * p[1] * (1 + x[0])])
def test_a_limit_that_never_acts_costs_nothing(limit):
    found, free = (
        solved(ob.ODE(rate, [1.0], [GAINS, (1200, 1500)], (0, 3)))
        for rate in (lambda t, x, p: [-p[0] * np.minimum(x[0], limit(x, p))], lambda t, x, p: [-p[0] * x[0]])
    )
    assert found.steps[0] <= free.steps[0] + 1
    assert found.upper - found.lower == pytest.approx(free.upper - free.lower, rel=1e-6)


def test_a_lane_that_cannot_go_on_ends_soon():
    """Intervals bound these rates where the models fail, but too widely to be of use."""
    for rate in (lambda t, x, p: [np.log(p[0] - t) - abs(x[0])], lambda t, x, p: [np.exp(p[0] * 40 * t) * 1e-9]):
        assert solved(ob.ODE(rate, [(-0.1, 0.1)], [(0.5, 1.5)], (0, 1)), Effort(1e-8, steps=1e4)).steps[0] < 500


def test_time_counts_from_the_start_only_where_that_is_exact():
    model = ob.ODE(lambda t, x, p: [1.0], [0.0], t_span=(0.1, 1000.3))
    flow = TimedFlow(workspace_of(model), [], 1, 2, ())
    assert Fraction(1000.3 - flow.model.phases.origin) == Fraction(1000.3) - Fraction(flow.model.phases.origin)


def test_the_time_reached_is_not_rounded_up():
    """The solution escapes just short of the end, between two doubles."""
    model = ob.ODE(lambda t, x, p: [x[0] ** 2], [1.00001], t_span=(LATE, LATE + 1))
    assert LATE + 0.99 < solved(model).reached[0] < LATE + 1


STEEP = [
    (lambda p: ramp(1e6 * p[0]), lambda x: min(max(1e6 * x, 0), 1)),
    (lambda p: np.tanh(50 * p[0]), lambda x: mpmath.tanh(50 * x)),
    (lambda p: np.exp(-((30 * p[0]) ** 2)), lambda x: mpmath.exp(-((30 * x) ** 2))),
    (lambda p: 1 / (1 + np.exp(2000 * p[0])), lambda x: 1 / (1 + mpmath.exp(2000 * x))),
    (lambda p: np.minimum(1, np.exp(2000 * p[0])), lambda x: min(1, mpmath.exp(2000 * x))),
    (lambda p: np.sin(9 * abs(p[0])), lambda x: mpmath.sin(9 * abs(x))),
    (lambda p: np.arctan(ramp(9 * p[0])), lambda x: mpmath.atan(min(max(9 * x, 0), 1))),
    (lambda p: np.cos(p[0] + np.tanh(99 * p[0])), lambda x: mpmath.cos(x + mpmath.tanh(99 * x))),
]


def test_models_of_steep_functions_hold():
    rng, bounded = np.random.default_rng(0), 0
    references = [lambda p, f=f: mpmath.mpf(f(exact(p[0]))) for _, f in STEEP]
    for degree in (1, 2, 5) * 8:
        box = rng.uniform(-1, 1) * 10 ** rng.uniform(-2, 0) + 10 ** rng.uniform(-3, 0) * np.array([[-1.0, 1.0]])
        flow, found = models_of([f for f, _ in STEEP], box, degree)
        bounded += assert_models_hold(flow, found, references, box, np.linspace(*box.T, 9))
    assert bounded > 0.9 * 24 * len(STEEP)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: np.maximum(np.sqrt(x), 1e6),
        lambda x: ramp(1 / x),
        lambda x: np.tanh(np.log(x)),
        lambda x: np.sin(1 / x),
        lambda x: np.exp(-1 / x**2),
    ],
)
def test_a_bounded_function_of_an_undefined_value_has_no_bound(function):
    found = models_of([lambda p: function(p[0])], np.array([[-1.0, 2.0]]), 3)[1]
    assert not np.isfinite(found.upper - found.lower).any()


def test_intervals_hold_a_factor_that_is_known_roughly():
    box, nearly = np.array([[10.0, 70.0]]), 1.41421356237309
    flow, found = models_of([lambda p: 1 / ((np.sqrt(p[0].constant(2)) - nearly) * np.exp(p[0]))], box, 1)
    reference = [lambda p: 1 / ((mpmath.sqrt(2) - exact(nearly)) * mpmath.exp(exact(p[0])))]
    assert assert_models_hold(flow, found, reference, box, box.T)


def test_a_distance_is_rounded_up():
    assert Fraction(greatest_distance(ob.Interval(0, 1), ob.Interval(-1e-20, 0))) >= 1 + Fraction(1e-20)


@cache
def interpreter():
    """Takes a tape, a section and the memory, and returns the memory after that section has run on two inputs."""
    program = Program()
    arithmetic = Arithmetic.written(program)
    with program.entry("once", Indices, Table, Index, Input, Output) as routine:
        integers, numbers, section, before, after = routine.parameters
        memory = Memory.allocated(routine, integers, numbers)
        orders = memory.header(Header.ORDERS)
        with routine.count(memory.header(Header.MEMORY)) as index:
            memory.vectors[index] = before[index]
        with routine.count(2) as index:
            routine.call(arithmetic.measure, *memory.arguments, memory.moving(0, index + 1).offset, orders)
        routine.call(arithmetic.run, *memory.arguments, memory.part(section, True), orders)
        with routine.count(memory.header(Header.MEMORY)) as index:
            after[index] = memory.vectors[index]
    return program.compiled_entry("once")


def greater_of(a, b, remainders=(0.0, 0.0)):
    """The statistics [statistic, case] of max(a, b) and of a - b, for polynomials in time [power, case]."""
    inputs, orders = variables("x", 3), len(a)
    tape = Tape(ring(0, 0), orders, (), inputs)
    tape.section([np.maximum(*inputs[1:])])
    integers, numbers, (section,) = tape.finished(TINIEST, extension().address)
    kink, memory = tape._operations[0], np.zeros((tape.memory, a.shape[1]))
    for field, rows, remainder in zip((Field.A, Field.B), (a, b), remainders, strict=True):
        memory[kink[field] + tape.head :][:orders], memory[kink[field] + Statistic.REMAINDER] = rows, remainder
    (after,) = interpreter()(integers, numbers, section, memory, tape.memory)
    return after[kink[Field.OUT] :], after[kink[Field.HELPER] :]


@pytest.mark.parametrize("scale", [1.0, 1e-321])
def test_the_range_of_a_polynomial_in_time_holds_its_exact_end(scale):
    rows = scale * np.random.default_rng(0).uniform(0, 1, (8, 64)) * np.resize([1, -1], 64)
    difference = greater_of(rows, 0 * rows)[1]
    for column, least, most in zip(rows.T, difference[Statistic.LEAST], difference[Statistic.MOST], strict=True):
        assert Fraction(least) <= sum(map(Fraction, column)) <= Fraction(most)


def test_the_remainder_of_a_kink_is_rounded_up():
    kink = greater_of(np.zeros((2, 1)), np.array([[0.0], [1e-20]]), (0.0, 1.0))[0]
    assert kink[Statistic.BRANCH] == 1
    assert Fraction(kink[Statistic.REMAINDER, 0]) >= 1 + Fraction(1e-20)
