"""The sieve against SciPy's solutions: it never loses a point that beats the cutoff, and is tight on small boxes."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import odebound as ob
from odebound.engines import engine_named
from odebound.errors import UncoveredError
from odebound.methods.boxes import Boxes
from odebound.methods.inequalities.sieve.bounder import Sieve
from odebound.methods.inequalities.sieve.stretches import Region
from odebound.methods.local_fits import LocalFit
from odebound.methods.workspace import Workspace


class Case(NamedTuple):
    rate: Any
    start: Any
    ranges: list
    measure: Any
    transform: str = "none"
    dose: Any = None  # the states after each of DOSES


END, DOSES, SWITCH = 4.0, (0.0, 1.0, 2.25), 1.5
TIMES = np.array([0, 0.25, 0.5, 0.5, 1, 1.5, 2, 2.5, 3, 3, 3, 3.5, 4])
CASES = {
    "logarithms": Case(
        lambda t, x, p: [(p[0] - p[1] * x[1]) * x[0], x[1] * (x[0] - 1)],
        lambda p: [p[2], 0.5],
        [(0, 2), (0.1, 2), (0.2, 3)],
        lambda t, x, p: {"u": x[0], "v": x[1]},
    ),
    "a state that is not measured": Case(
        lambda t, x, p: [p[1] * (x[0] - x[0] ** 3 / 3 + x[1]), -(x[0] - p[0]) / p[1]],
        lambda p: [-1.0, 1.0],
        [(-0.8, 0.8), (0.5, 4)],
        lambda t, x, p: {"u": x[0]},
    ),
    "doses, a table and shares": Case(
        lambda t, x, p: [np.where(t < SWITCH, 0.2, p[2]) - x[0], x[0] - p[0] * x[1] / (p[1] + x[1])],
        lambda p: [0.0, 0.1],
        [(0.5, 4), (0.01, 3), (0, 1)],
        lambda t, x, p: {"u": x[1], "v": x[0] + p[2] * x[1]},
        "log10",
        lambda x, p: [0.5 * x[0] + p[0] / 4, x[1]],
    ),
    "time, kinks and functions": Case(
        lambda t, x, p: [x[1], np.cos(2 * t) - p[0] * np.sin(x[0]) - p[1] * np.maximum(x[1], 0.3 * x[1])],
        lambda p: [np.sqrt(p[1]), 0.0],
        [(0.5, 4), (0, 1)],
        lambda t, x, p: {"u": np.tanh(x[0]) + t, "v": x[1]},
    ),
}


def predicted(case, p):
    """[time, output]"""
    x, found = case.start(p), {}
    mesh = np.union1d(TIMES, [*DOSES, SWITCH])
    for time, following in zip(mesh, [*mesh[1:], None], strict=True):
        x = case.dose(x, p) if case.dose and time in DOSES else x
        found[time] = list(case.measure(time, x, p).values())
        if following is not None:
            last = np.nextafter(following, 0)
            rate = lambda t, y, last=last: case.rate(min(t, last), y, p)  # noqa: E731
            x = solve_ivp(rate, (time, following), x, "DOP853", rtol=1e-10, atol=1e-12).y[:, -1]
    return np.array([found[time] for time in TIMES])


@cache
def prepared(name):
    """The problem, and its cost by SciPy."""
    case, random = CASES[name], np.random.default_rng(1)
    exact = predicted(case, np.array(case.ranges) @ [0.6, 0.4])
    values, weights = exact * np.exp(0.05 * random.normal(size=exact.shape)), random.uniform(0.5, 2, exact.shape)
    events = [ob.Event(at=DOSES, set=lambda t, x, p: case.dose(x, p))] if case.dose else []
    model = ob.ODE(case.rate, case.start, case.ranges, (0, END), events=events)
    named, weighted = (dict(zip("uv", x.T, strict=False)) for x in (values, weights))
    data = ob.Data(TIMES, named, measure=case.measure, weights=weighted, transform=case.transform)
    scaled = np.log10 if case.transform == "log10" else np.asarray
    return ob.Problem(model, data=data), lambda p: np.sum(weights * (scaled(predicted(case, p)) - scaled(values)) ** 2)


def sieve_of(problem):
    return Sieve(Workspace(problem, engine_named("native"), 1e-8))


def boxes_around(point, lower, upper, random, count=120):
    """Of all widths. Most have the point at a corner, where enclosures have least to spare."""
    widths = (upper - lower) * 10 ** random.uniform(-5, 0.3, count) * random.uniform(0, 1, (len(point), count))
    below = random.choice([0, 0, 0.4, 1, 1], widths.shape)
    return Boxes.of(np.maximum(point - below * widths, lower), np.minimum(point + (1 - below) * widths, upper))


@pytest.mark.parametrize("name", CASES)
def test_a_point_under_the_cutoff_is_never_lost(name, seed=0, points=6):
    (problem, cost), random = prepared(name), np.random.default_rng(seed)
    sieve, (lower, upper), tight = sieve_of(problem), problem.model.box, []
    for spread in np.geomspace(0.003, 1, points):
        point = lower + (upper - lower) * np.clip(0.4 + spread * random.uniform(-1, 1, lower.shape), 0, 1)
        value, boxes = cost(point[:, 0]), boxes_around(point, lower, upper, random)
        for cutoff in (value * (1 + 1e-6), 3 * value, np.inf):
            found = sieve(boxes, cutoff)
            assert np.all(found.bound <= value * (1 + 1e-7))
            assert np.all((found.lower <= point) & (point <= found.upper))
        tight.append(found.bound.max() / value)
    assert np.median(tight) > 0.9


@pytest.mark.parametrize("measured", ["uv", "u"])
def test_stretches_cost_no_less_than_their_bounds(measured):
    """With a dose at every measurement, so that each stretch starts at one. Without a range for v, none has a bound."""
    times, random = np.arange(120) / 20, np.random.default_rng(0)
    dose = ob.Event(at=times, set=lambda t, x, p: [x[0] + 1, x[1]])
    model = ob.ODE(lambda t, x, p: [-p[0] * x[0], np.cos(t) * x[0] / 50], [0.0, 0.0], [(5, 15)], (0, 6), events=[dose])

    def states(rate):
        u = np.cumsum(np.exp(-rate * times))
        primitive = [np.exp(-rate * s) * (np.sin(times + s) - rate * np.cos(times + s)) for s in (0, 0.05)]
        return np.array([u, np.append(0, np.cumsum(u * (primitive[1] - primitive[0]) / (1 + rate**2) / 50)[:-1])])

    values = (states(10) + 0.1 * random.normal(size=(2, len(times))))[: len(measured)]
    data = ob.Data(times, dict(zip(measured, values, strict=True)), measure=lambda t, x, p: {"u": x[0], "v": x[1]})
    workspace = Workspace(ob.Problem(model, data=data), engine_named("native"), 1e-8)
    workspace.local_fits.optima = [LocalFit(np.array([10.0]), 0.0, np.ones(1), 0.0, True)]
    sieve = Sieve(workspace)
    sieve._regions.append(region := sieve._stretches.bounded(np.array([[[9.0]], [[11.0]]])))
    assert (region.later[0] > 1) == (measured == "uv")
    for rate in np.linspace(9, 11, 9):
        squares = ((states(rate)[: len(measured)] - values) ** 2).sum(axis=0)
        assert np.all(region.later <= squares.sum() - np.cumsum(squares) + 1e-12)
        found = sieve(boxes_around(np.array([[rate]]), *model.box, random, 16), squares.sum() * (1 + 1e-9))
        assert np.all((found.bound <= squares.sum()) & (found.lower <= rate) & (rate <= found.upper))


def test_the_bounds_of_a_region_serve_only_the_boxes_inside_it():
    problem, _ = prepared("logarithms")
    sieve, (lower, upper) = sieve_of(problem), problem.model.box
    inner = 0.9 * upper
    sieve._regions.append(Region(lower, inner, np.full(len(TIMES), 1e6), good=True))
    found = sieve(Boxes.of(np.hstack([lower, lower]), np.hstack([inner, upper])), 1e5)
    assert list(found.bound >= 1e5) == [True, False]


def test_a_box_that_is_ruled_out_claims_no_more_than_the_cutoff():
    problem, _ = prepared("logarithms")
    box = Boxes.of(np.array([[1.8], [0.1], [0.2]]), np.array([[2.0], [0.3], [3.0]]))
    assert sieve_of(problem)(box, 0.5).bound == 0.5


def test_shares_keep_a_quotient_bounded_where_its_divisor_may_vanish():
    model = ob.ODE(lambda t, x, p: [1 - p[0] * x[0] / (p[1] + x[0])], [0.0], [(0, 1), (0, 1)], (0, 1))
    problem = ob.Problem(model, data=ob.Data([1.0], [[0.0]]))
    box = Boxes.of(np.zeros((2, 1)), np.array([[0.5], [1.0]]))
    assert 0.2 < sieve_of(problem)(box, 10.0).bound[0] <= 0.25


def test_a_stated_range_need_not_hold_until_all_events_at_a_time_have_fired():
    """The state starts at -1, which is squared at once. At t = 1 it passes through a negative value again."""
    lowering = ob.Event(at=[1.0], set=lambda t, x, p: [x[0] - 2])
    squaring = ob.Event(at=[0.0, 1.0], set=lambda t, x, p: [x[0] ** 2])
    model = ob.ODE(
        lambda t, x, p: [-p[0] * x[0]],
        {"x": -1.0},
        [(0.1, 0.9)],
        (0, 2),
        events=[lowering, squaring],
        ranges={"x": (0, 9)},
    )
    exact = [np.exp(-0.25), (np.exp(-0.5) - 2) ** 2 * np.exp(-0.5)]  # for the rate constant 0.5
    sieve = sieve_of(ob.Problem(model, data=ob.Data([0.5, 2.0], {"x": exact})))
    found = sieve(Boxes.of(np.array([[0.49, 0.8]]), np.array([[0.51, 0.81]])), 1e-3)
    assert found.bound[0] < 1e-20 and found.lower[0, 0] <= 0.5 <= found.upper[0, 0]
    assert found.bound[1] == 1e-3


def test_a_solution_that_diverges_is_not_ruled_out_by_later_data():
    model = ob.ODE(lambda t, x, p: [p[0] * x[0] ** 2], [1.0], [(0, 9)], (0, 1))
    problem = ob.Problem(model, data=ob.Data([0.5, 1.0], [[4 / 3], [2.0]]))
    found = sieve_of(problem)(Boxes.of(*model.box), 1e-9)
    assert found.bound == 0 and found.lower <= 0.5 <= found.upper


@pytest.mark.parametrize(
    ("rate", "objective", "sd"),
    [
        (lambda t, x, p: [np.where(x[0] < p[0], 1.0, 0.0)], None, None),
        (lambda t, x, p: [p[0]], lambda x, p: -x[0], None),
        (lambda t, x, p: [p[0]], None, lambda t, x, p: p[0]),
    ],
)
def test_what_it_does_not_cover_is_refused(rate, objective, sd):
    problem = ob.Problem(ob.ODE(rate, [0.0], [(0.1, 1)], (0, 1)), objective, data=ob.Data([1.0], [[0.5]], sd=sd))
    with pytest.raises(UncoveredError):
        sieve_of(problem)
