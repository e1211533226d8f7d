"""Searches on wide ranges: logarithms, blocks, degrees and the bounders of a fit."""

import mpmath
import numpy as np
import pytest
from scipy.optimize import least_squares

import odebound as ob
from odebound.engines import engine_named
from odebound.methods.bounder import Bounder, Request
from odebound.methods.boxes import Boxes
from odebound.methods.inequalities.fences.bounder import FenceBounder
from odebound.methods.logarithms import Logarithms, search_coordinates
from odebound.methods.taylor.costs import degrees
from odebound.methods.taylor.method import TaylorModel
from odebound.methods.workspace import Workspace
from odebound.models.blocks import blocks, restricted
from odebound.models.horizons import up_to_its_data
from odebound.search import apart
from odebound.search.queue import bisected, relative_widths
from odebound.strategies import fits

TIMES = np.array([0.2, 0.5, 1.0, 1.5, 2.2, 3.0])
BEST = np.array([0.8, 0.02, -3.0])


def workspace_of(problem):
    return Workspace(problem, engine_named("native"), 1e-7)


def exchange(p):
    """A dose at t = 1.2 into A, which is traded with B, which is lost. [time, state]"""
    rates, vectors = np.linalg.eig([[-p[0], p[1]], [p[0], p[2] - p[1]]])
    since = np.maximum(TIMES - 1.2, 0)[:, None]
    modes = np.exp(rates * TIMES[:, None]) + 0.5 * (since > 0) * np.exp(rates * since)
    return modes * np.linalg.solve(vectors, [1.0, 0.0]) @ vectors.T


@pytest.fixture(scope="module")
def traded():
    model = ob.ODE(
        lambda t, x, p: [p[1] * x[1] - p[0] * x[0], p[0] * x[0] + (p[2] - p[1]) * x[1]],
        [1, 0],
        [(1e-4, 1e4), (0, 1e3), (-1e4, -1e-3)],
        (0, 3),
        events=ob.Event(at=1.2, set=lambda t, x, p: {0: x[0] + 0.5}),
    )
    values = exchange(BEST) + 0.01 * np.random.default_rng(0).standard_normal((len(TIMES), 2))
    return workspace_of(ob.Problem(model, data=ob.Data(TIMES, values))), values


def test_boxes_are_halved_at_geometric_means(traded):
    workspace = traded[0]
    coordinates, root = search_coordinates(workspace, BEST), Boxes.of(*workspace.ode.box)
    assert relative_widths(root, root.radius, coordinates) == pytest.approx(1.0)
    for side, cut in enumerate([1.0, np.sqrt(0.002 * 1e3) - 0.002, -np.sqrt(10)]):
        halves = bisected(root, np.eye(3)[:, [side]], coordinates)
        assert halves.upper[side, 0] == halves.lower[side, 1] == pytest.approx(cut, rel=1e-4)


def test_boxes_in_logarithms_cover_the_exact_ones(traded):
    workspace = traded[0]
    coordinates = search_coordinates(workspace, BEST)
    restated = Logarithms(workspace, coordinates, [0, 1, 2], workspace.goal.outputs)
    points = coordinates.at(np.random.default_rng(1).uniform(-0.1, 1.1, (3, 60)))
    (low, high), logs = restated.inward(points, points), coordinates.forward(points)
    least, most = restated.outward(logs, logs)
    with mpmath.workprec(200):
        for k, j in np.ndindex(points.shape):
            sign, shift = coordinates.sign[k], mpmath.mpf(coordinates.shift[k])
            assert low[k, j] <= sign * mpmath.log(sign * points[k, j] + shift) <= high[k, j]
            assert least[k, j] <= sign * (mpmath.exp(sign * logs[k, j]) - shift) <= most[k, j]


@pytest.mark.parametrize("kind", ["logarithms", "implicit", "fences"])
def test_no_bounder_loses_a_point_under_the_cutoff(traded, kind):
    (workspace, values), request, random = traded, Request.of_search(1e-7), np.random.default_rng(2)
    request.best, coordinates = BEST, search_coordinates(workspace, BEST)
    bounder = {
        "logarithms": lambda: TaylorModel().bounder(workspace, request),
        "implicit": lambda: TaylorModel().implicit_bounder(workspace, request),
        "fences": lambda: FenceBounder(workspace.around(BEST), request),
    }[kind]()
    centres, radii = random.random((3, 24)), 10 ** random.uniform(-3.5, -1.3, 24)
    centres[1, :4] = 0.0
    boxes = Boxes.of(coordinates.at(centres - radii), coordinates.at(centres + radii))
    shares = np.clip(random.uniform(-0.5, 1.5, (12, 3, 24)), 0, 1)
    points = np.clip(boxes.lower + shares * (boxes.upper - boxes.lower), boxes.lower, boxes.upper)
    costs = np.array([[np.sum((exchange(p) - values) ** 2) for p in batch.T] for batch in points])
    for cutoff in (1e3, float(np.median(costs))):
        found, wanted = bounder(boxes, cutoff), costs < cutoff * (1 - 1e-9)
        assert np.all((found.bound <= costs * (1 + 1e-9))[wanted])
        assert np.all(((found.lower <= points) & (points <= found.upper)).all(axis=1)[wanted])
        assert np.mean(found.bound > 0.5 * np.minimum(costs.min(axis=0), cutoff)) > 0.3


def decays(p):
    """A cascade from x to y, and z beside it. [time, state]"""
    y = p[0] * (np.exp(-p[0] * TIMES) - np.exp(-p[1] * TIMES)) / (p[1] - p[0])
    return np.column_stack([np.exp(-p[0] * TIMES), y, p[3] * np.exp(-p[2] * TIMES)])


@pytest.fixture(scope="module")
def cascade():
    model = ob.ODE(
        lambda t, x, p: [-p[0] * x[0], p[0] * x[0] - p[1] * x[1], -p[2] * x[2]],
        lambda p: [1, 0, p[3]],
        [(1e-3, 1e2)] * 4,
        (0, 3),
    )
    start = [1.3, 0.4, 0.7, 2.0]
    values = decays(start) + 0.03 * np.random.default_rng(3).standard_normal((len(TIMES), 3))
    best = least_squares(lambda p: (decays(p) - values).ravel(), start, xtol=1e-14, ftol=1e-14)
    return ob.Problem(model, data=ob.Data(TIMES, values)), 2 * best.cost


def test_blocks_are_the_measurements_that_few_variables_decide(cascade):
    found = {tuple(np.flatnonzero(x.variables)): restricted(cascade[0], x) for x in blocks(cascade[0])}
    assert {rows: (len(x.model.states), len(x.fit.times)) for rows, x in found.items()} == {
        (0,): (1, 6),
        (0, 1): (2, 12),
        (2, 3): (1, 6),
    }


def test_an_event_ties_the_states_that_it_reads_and_sets():
    event = ob.Event(at=lambda p: p[2], set=lambda t, x, p: {0: x[1]})
    model = ob.ODE(lambda t, x, p: [-p[0] * x[0], -p[1] * x[1]], [1, 1], [(0.1, 2)] * 3, (0, 3), events=event)
    problem = ob.Problem(model, data=ob.Data(TIMES, np.ones((len(TIMES), 2))))
    assert [x.variables.tolist() for x in blocks(problem)] == [[False, True, False]]


def test_blocks_close_the_gap_and_every_bound_holds(cascade, monkeypatch):
    monkeypatch.setattr(apart, "_PATIENCE", 0)
    problem, optimum = cascade
    found = ob.minimize(problem, atol=0, rtol=1e-4, max_nodes=3000)
    assert (found.status, found.guarantee) == ("optimal", "rigorous")
    assert max(moment.bound for moment in found.history) <= optimum <= found.fun * (1 + 1e-9)


def test_blocks_with_estimated_noise_may_cost_less_than_zero(monkeypatch):
    monkeypatch.setattr(apart, "_PATIENCE", 0)
    ranges = {"a": (1e-2, 1e2), "b": (1e-2, 1e2), "s": (1e-3, 1)}
    model = ob.ODE(lambda t, x, p: [-p["a"] * x[0], -p["b"] * x[1]], {"x": 1, "y": 1}, ranges, (0, 3))
    values = np.exp(-np.outer(TIMES, [0.5, 2.0])) + 0.02 * np.random.default_rng(5).standard_normal((len(TIMES), 2))
    squares = 2 * least_squares(lambda p: (np.exp(-np.outer(TIMES, p)) - values).ravel(), [1, 1], ftol=1e-14).cost
    optimum = values.size * (1 + np.log(squares / values.size))
    found = ob.minimize(ob.Problem(model, data=ob.Data(TIMES, values, sd=lambda t, x, p: p["s"])), max_nodes=3000)
    assert found.status == "optimal"
    assert max(moment.bound for moment in found.history) <= optimum <= found.fun + 1e-7


class OfOrder(Bounder):
    """Its bound of a cost of one falls short by the width to a power."""

    guarantee = "rigorous"

    def __init__(self, order, price):
        self._order, self._price = order, price

    def __call__(self, boxes, cutoff):
        self.work += self._price * len(boxes)
        return boxes.raised(1 - boxes.radius.max(axis=0) ** self._order)


@pytest.mark.parametrize(("variables", "factor", "degree"), [(8, 3.0, 5), (1, 100.0, 2)])
def test_the_degree_that_does_most_for_its_work_goes_on(variables, factor, degree):
    ends = np.full((variables, 32), 0.5)
    chosen = degrees.Degrees(lambda k: OfOrder(k, 1e9 * factor**k), 3, 6, np.ones((variables, 1)))
    chosen(Boxes.of(-ends, ends), 1.0)
    assert chosen.degree == degree


def test_a_choice_that_the_range_settles_stays_settled():
    model = ob.ODE(lambda t, x, p: [p[0] - x[0] * np.where(p[0] >= 1e-3, 1, 2)], [0], [(1e-3, 1)], (0, 1))
    found = ob.minimize(ob.Problem(model, lambda x, p: x[0]), atol=0, max_nodes=100)
    assert found.status == "optimal" and found.bound <= -1e-3 * np.expm1(-1)


def test_a_wide_range_may_be_the_whole_domain_of_a_function():
    lambert = ob.ImplicitFunction(ob.Implicit.inverse(lambda z: z * np.exp(z), [(-0.5, 3)], [(1e-2, 10)]))
    model = ob.ODE(lambda t, x, p: [-lambert(p[0]) - x[0]], [0], [(1e-2, 10)], (0, 1))
    found = ob.minimize(ob.Problem(model, lambda x, p: x[0]), rigorous=True, max_nodes=200)
    assert found.status == "optimal" and found.bound <= mpmath.lambertw(10).real * np.expm1(-1) <= found.fun


def test_an_invariant_that_reads_a_control_is_not_claimed_of_a_state_that_has_stopped():
    model = ob.ODE(
        lambda t, x, p: [-x[0], -p["u"] * x[1]],
        [1, 1],
        {"u": ob.Control(0, 1, stages=2)},
        (0, 4),
        invariants=lambda x, p: [x[0] <= 1 + p["u"], x[0] <= 1, x[1] <= 1 + p["u"]],
    )
    problem = ob.Problem(model, data=ob.Data([1, 4], [[0.4, 0.6], [np.nan, 0.1]]))
    assert up_to_its_data(problem).model.invariants == model.invariants[1:]


def test_a_minimum_names_the_bounds_that_it_rests_on(traded, monkeypatch, tmp_path):
    problem, path = traded[0].problem, tmp_path / "search.zip"
    assert ob.minimize(problem, max_nodes=1).method == "taylor-model"
    for name in ("_WORK_FOR_SIEVE", "_STOPS_IF_WIDE"):
        monkeypatch.setattr(fits, name, -1)
    found = ob.minimize(problem, atol=1e-6, max_nodes=200, checkpoint=path)
    assert (found.guarantee, found.method) == ("rigorous", "taylor-model+fences+sieve")
    assert ob.minimize(problem, atol=1e-6, max_nodes=200, checkpoint=path).method == found.method
