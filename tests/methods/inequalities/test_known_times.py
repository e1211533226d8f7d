"""Bounds and relaxations through tables and events at known times, against closed forms and SciPy."""

import itertools

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import odebound as ob
from odebound.engines import engine_named
from odebound.errors import UncoveredError
from odebound.graph.scalar import floor, select
from odebound.graph.steps import Staircase, interpolated
from odebound.methods.bounder import Request
from odebound.methods.inequalities.ceiling import Ceiling
from odebound.methods.interval_outputs import IntervalOutputs
from odebound.methods.ranges.a_priori import initial_ranges, least_cost_a_priori
from odebound.methods.workspace import Workspace
from odebound.models.balances import balances
from odebound.models.constraints import Constraint
from odebound.models.events import Event

ENGINES = ["native", "casadi", "diffrax"]
KNOTS, VALUES = np.linspace(0, 3, 7), np.array([0, 1, -1, 0.5, 0.2, 1, 0])


def where(relation, a, b):
    return select(relation.condition, a, b)


def workspace(model, engine="native"):
    return Workspace(ob.Problem.of(model), engine_named(engine), 1e-9)


def dosed():
    """A table, a flag, a mode that a sampled relay sets, and doses at both ends of the span."""

    def rate(t, x, p):
        forcing = interpolated(t, KNOTS, VALUES) + where((t > 1) & (t < 1.25), 2.0, 0.0)
        return [0, -p[0] * x[1] + where(x[0] > 0, 1.0, 0.0), x[1] * p[1] - x[2] + forcing]

    events = [
        Event(at=[0, 1.5, 3], set=lambda t, x, p: {1: x[1] + p[1] ** 2, 2: x[2] * np.exp(-x[1])}),
        Event(every=1, set=lambda t, x, p: {0: where(x[1] < 0.6, 1.0, 0.0)}),
    ]
    return ob.ODE(rate, [0, 0, 1], [(0.7, 1.0), (1.0, 1.1)], (0, 3), events=events)


def dosed_truth(k, dose):
    """At t = 0, 1.5 and 3."""
    x, found = np.array([0.0, 0.0, 1.0]), []

    def rate(t, x, pulse):
        return [0, -k * x[1] + x[0], x[1] * dose - x[2] + np.interp(t, KNOTS, VALUES) + pulse]

    for t in np.arange(0, 3.1, 0.25):
        if t % 1.5 == 0:
            x[1:] = x[1] + dose**2, x[2] * np.exp(-x[1])
        x[0] = x[1] < 0.6 if t in (0, 1, 2) else x[0]
        found += [x.copy()] * (t % 1.5 == 0).item()
        x = solve_ivp(rate, (t, t + 0.25), x, "DOP853", args=(2.0 * (t == 1),), rtol=1e-12, atol=1e-13).y[:, -1]
    return np.array(found)


POINTS = np.array(list(itertools.product(np.linspace(0.7, 1.0, 5), (1.0, 1.05, 1.1)))).T
TIMES = np.array([0, 1.5, 3])


@pytest.fixture(scope="module")
def truth():
    return np.stack([dosed_truth(*point) for point in POINTS.T], axis=-1)


@pytest.mark.parametrize(("method", "engine"), [*((ob.ScottBarton, x) for x in ENGINES), (ob.SongKhan, "native")])
def test_relaxations_hold_through_events(method, engine, truth):
    space = workspace(dosed(), engine)
    relaxer, count = method().relaxer(space, Request(1e-9)), POINTS.shape[1]
    # On the whole box the relay is undecided, and on the smaller one it is not.
    for lower, upper in (space.ode.box, (np.array([[0.925], [1.0]]), np.array([[1.0], [1.05]]))):
        inside = ((lower - 1e-12 <= POINTS) & (upper + 1e-12 >= POINTS)).all(axis=0)
        points, values = np.clip(POINTS, lower, upper), truth[..., inside]
        found = relaxer(np.tile(lower, count), np.tile(upper, count), points, TIMES, True).padded(tilted=True)
        assert np.all((found.lower[..., :1] <= values) & (values <= found.upper[..., :1]))
        for k in range(count):
            offsets = points[:, inside] - points[:, k, None]
            assert np.all(found.convex[..., k, None] + found.convex_slopes[..., k] @ offsets <= values)
            assert np.all(found.concave[..., k, None] + found.concave_slopes[..., k] @ offsets >= values)
    assert np.array_equal(found.lower[:, 0], found.upper[:, 0])
    assert np.max((found.concave - found.convex)[-1, 1]) < 0.2 * np.ptp(values[-1, 1])


@pytest.mark.parametrize("engine", ENGINES)
def test_bounds_of_doses_are_exact(engine):
    dose = Event(every=1, set=lambda t, x, p: {0: x[0] + 1})
    tube = ob.bound(
        ob.ODE(lambda t, x, p: [-p[0] * x[0]], [0], [(1, 2)], (0, 200), events=[dose]), "harrison", engine=engine
    )
    exact = 1 / np.expm1([2, 1])
    assert tube.lower[-1, 0] <= exact[0] and exact[1] <= tube.upper[-1, 0]
    assert [tube.lower[-1, 0], tube.upper[-1, 0]] == pytest.approx(exact, rel=1e-5)


def test_exports_follow_events(truth):
    jax = pytest.importorskip("jax")
    lower, upper = (end[:, 0] for end in dosed().box)
    with jax.enable_x64(True):
        first = ob.to_jax(dosed())(lower, upper)
    second = ob.to_casadi(dosed())(box_lower=lower, box_upper=upper)
    for found in (first, second):
        low, high = (np.reshape(np.array(found[end]), (-1, 1)) for end in ("lower", "upper"))
        assert np.all((low <= truth[-1]) & (truth[-1] <= high)) and np.all(high - low < 2)


def test_an_event_that_may_be_undefined_ends_the_tube():
    event = Event(at=1.0, set=lambda t, x, p: {0: np.log(x[0])})
    tube = ob.bound(ob.ODE(lambda t, x, p: [-1], [(0.9, 3)], t_span=(0, 2), events=[event]), "harrison")
    assert tube.t[-1] < 1 and "in an event" in tube.message


def test_a_known_range_need_not_hold_before_a_dose_at_the_start():
    event = Event(at=0.0, set=lambda t, x, p: {0: x[0] + p[0]})
    model = ob.ODE(lambda t, x, p: [0], [0], [(2, 3)], (0, 1), ranges=[(1, 9)], events=[event])
    tube = ob.bound(model, "harrison")
    assert np.all(tube.lower <= 2) and tube.upper == pytest.approx(3)
    assert initial_ranges(model)[1][0] >= 3


@pytest.mark.parametrize("method", ["harrison", "implicit-euler"])
def test_crossings_are_refused_by_name(method):
    model = ob.ODE(lambda t, x, p: [where(x[0] > 1, 1.0, 2.0)], [(0, 0.1)], t_span=(0, 1))
    with pytest.raises(UncoveredError, match="jumps with a state"):
        ob.bound(model, method)
    with pytest.raises(UncoveredError, match="jumps with a state"):
        ob.relax(model)


@pytest.mark.parametrize("scheme", ["euler", "bdf2", "trapezoid"])
def test_implicit_euler_takes_tables_and_refuses_events(scheme):
    rate = lambda t, x, p: [p[0] * interpolated(t, KNOTS, VALUES) + where(t < 0.7, 1.0, 0.0)]  # noqa: E731
    model, method = ob.ODE(rate, [0], [(1, 2)], (0, 3)), ob.ImplicitEuler(scheme=scheme, truncation=True, pieces=1)
    exact, tube = 0.7 + np.trapezoid(VALUES, KNOTS) * np.array([1, 1.5, 2]), ob.bound(model, method)
    assert exact[0] - 0.5 < tube.lower[-1, 0] <= exact[0] and exact[2] <= tube.upper[-1, 0] < exact[2] + 0.5
    found = method.relaxer(workspace(model), Request(1e-9))(
        *model.box, np.array([[1.5]]), np.array([3.0]), True
    ).padded()
    assert exact[1] - 0.5 < found.convex.item() <= exact[1] <= found.concave.item()
    with pytest.raises(UncoveredError, match="events"):
        ob.bound(dosed(), method)


@pytest.mark.parametrize(
    ("residual", "time"),
    [
        (lambda t, x: where((t > 1.3) & (t < 1.3001), x, 0.0), 1.3),
        (lambda t, x: where((t >= 1.3) & (t <= 1.3), x, 0.0), 1.3),
        (lambda t, x: where((x > 1.3) & (x < 1.3001), x, 0.0), 1.3),
        (lambda t, x: Staircase.of([0.2, 1.3, 1.3001], [0, -1, 5, 0])(x), 1.3),
        (lambda t, x: floor(x) - floor(x - 1e-4), 0),
        (lambda t, x: x - 5, 2),
        (lambda t, x: where(t < 2, x - 5, 0.0), np.inf),
    ],
)
def test_a_ceiling_sees_what_is_brief(residual, time):
    model = ob.ODE(lambda t, x, p: [1], [0], [(0, 1)], (0, 2), events=[Event(at=2.0, set={0: 9})])
    constraint = Constraint("", residual(model.time, model.states[0]), False, model.span)
    until = Ceiling(workspace(model), Request(1e-9), [constraint]).kept_until(*model.box, np.array([0.5]))
    assert until[0] == pytest.approx(time, abs=1e-5)


def test_outputs_read_long_tables_at_times_and_over_ranges():
    model, edges = ob.ODE(lambda t, x, p: [0], [1], t_span=(0, 10)), np.arange(1, 10_000) / 1000
    table = Staircase.of(edges, levels := np.random.default_rng(0).random(10_000))(model.time)
    outputs = IntervalOutputs(workspace(model), [table, where(model.time >= 2, 1.0, 0.0)])
    states = np.ones((2, 1, 1))
    lower, upper = outputs(model.box, np.array([2.0, 1.5]), states, states, np.array([2.0, 2.5]))
    assert lower[..., 0].tolist() == [[levels[2000], 1], [levels[1500:2501].min(), 0]]
    assert upper[..., 0].tolist() == [[levels[2000], 1], [levels[1500:2501].max(), 1]]


def test_a_balance_must_hold_through_every_event_and_choice():
    def count(*events):
        rate = lambda t, x, p: [where(x[0] > 1, -x[0], -1.0), where(x[0] > 1, x[0], 0.0), where(x[0] > 1, 0.0, 1.0)]  # noqa: E731
        return len(balances(ob.ODE(rate, [2, 0, 0], t_span=(0, 2), events=events)))

    moved = Event(at=1.0, set=lambda t, x, p: {0: 0, 1: x[1] + x[0]})
    added, taken = (Event(at=t, set=lambda _, x, p, k=k: {0: x[0] + k}) for t, k in ((0.5, 1), (1.5, -1)))
    assert [count(), count(moved), count(added), count(added, taken)] == [1, 1, 0, 0]


def test_bounds_a_priori_heed_events():
    def least(rate, *events, **more):
        model = ob.ODE(rate, [1], t_span=(0, 2), events=events, **more)
        return least_cost_a_priori(ob.Problem(model, lambda x, p: x[0]), *model.box)[0]

    assert least(lambda t, x, p: [where(t < 1, 1.0, 2.0)]) == pytest.approx(3)
    assert least(lambda t, x, p: [1], Event(at=1.0, set={0: -5})) <= -4
    assert least(lambda t, x, p: [1], Event(at=1.0, terminal=True)) <= 2
    assert least(lambda t, x, p: [where(x[0] <= 2, 1.0, -1.0)], ranges=[(0, 2)]) <= 2
    event = Event(when=lambda t, x, p: x[0] > 0, set={0: -7})
    assert initial_ranges(ob.ODE(lambda t, x, p: [1], [0], t_span=(0, 1), events=[event]))[0] <= -7
    assert initial_ranges(ob.ODE(lambda t, x, p: [1], [-1], t_span=(0, 1), events=[event]))[0] == -1
