"""No contractor loses a solution, and no paving a maximiser. The truth comes from mpmath and from dense grids."""

import numpy as np
import pytest
from random_expressions import random_box, random_expression, random_points

import odebound as ob
from odebound.arithmetic.exact import exact_value
from odebound.arithmetic.projection import projected
from odebound.arithmetic.sets import meet
from odebound.engines import engine_named
from odebound.engines.native.tape import Tape
from odebound.graph.node import variable, variables
from odebound.methods.boxes import Boxes
from odebound.methods.semi_infinite import contractors, linear
from odebound.methods.semi_infinite.cells import Cells, Shelves
from odebound.methods.semi_infinite.curvature import SecondOrderCost
from odebound.methods.semi_infinite.method import Paving
from odebound.methods.semi_infinite.roots import Roots
from odebound.methods.workspace import Workspace
from odebound.solvers.ends import is_empty

NATIVE = engine_named("native")
CONTRACTORS = {
    "refinement": lambda batch: None,
    "propagation": contractors.FixedPoint(contractors.propagation, 3),
    "relaxation": linear.LinearRelaxation(tightening=False),
    "all": contractors.InTurn((contractors.propagation, linear.LinearRelaxation(True), contractors.blankenship)),
}


@pytest.fixture(autouse=True)
def quiet():
    with np.errstate(all="ignore"):
        yield


def projection(function, size):
    x, target = variables("x", size), variable("target")
    value = meet(function(x), target)
    return Tape([*x, target], [[*projected(function(x), value, x), value]], NATIVE)


def batch_of(cost, constraint, box, uncertain, ends, cutoff=np.inf):
    """Boxes of a problem, and the refinement of their pavings."""
    model = ob.Function(cost, [*map(tuple, box), *(ob.Uncertain(*side) for side in uncertain)])
    problem = ob.Problem(model, subject_to=lambda x, p: [constraint(p) <= 0])
    bounder = Paving().bounder(Workspace(problem, NATIVE, 1e-8))
    batch = bounder.batch(Boxes.of(*bounder.formulation.in_rows(ends)), cutoff)
    return batch, contractors.Refinement(np.full(len(bounder.formulation.requirements), 64))


def parts_of(rng, box, count):
    """[end, variable, box], from the whole box down to points."""
    centre, radius = random_points(rng, box, count).T, np.ptp(box, axis=1)[:, None] * 10 ** rng.uniform(-3, 0, count)
    return np.clip([centre - radius, centre + radius * (rng.random(count) < 0.9)], box[:, :1], box[:, 1:])


def check_projection(seed):
    rng = np.random.default_rng(seed)
    function, boxes = random_expression(rng, 2, 3, total=seed % 3 == 0), [random_box(rng) for _ in range(24)]
    boxes = np.array([np.round(box) if k % 3 == 0 else box for k, box in enumerate(boxes)])
    points = np.array([random_points(rng, box, 1)[0] for box in boxes])
    values = np.array([np.nan if (value := function.exact(x)) is None else float(value) for x in points])
    defined = np.isfinite(values)
    target = np.nextafter(values, [[-np.inf], [np.inf]])[:, None] if seed % 2 else [[values - 1e-3], [values + np.inf]]
    found = projection(function, 2)(0, boxes.T[..., defined], np.array(target)[..., defined])
    inside = points.T[:, defined]
    assert not is_empty(found).any() and (found[0, :2] <= inside).all() and (inside <= found[1, :2]).all(), function
    return (found[1, :2] - found[0, :2] < np.ptp(boxes.T, axis=0)[:, defined]).any()


def test_projection_keeps_every_solution():
    assert sum(check_projection(seed) for seed in range(150)) > 100


def test_exact_values_are_those_of_mpmath():
    rng, x, known = np.random.default_rng(0), variables("x", 2), 0
    for _ in range(400):
        function, point = random_expression(rng, 2, 2, total=False), rng.choice([0.0, 1.0, -1.0, 0.3], 2)
        truth = function.exact(point)
        if truth is not None and (value := exact_value(function(x), dict(zip(x, point, strict=True)))) is not None:
            known += 1
            assert float(value) == pytest.approx(float(truth), rel=1e-15, abs=1e-80), (function, point)
    assert known > 150


def test_a_product_of_zero_keeps_both_axes():
    found = projection(lambda x: x[0] * x[1], 2)(0, np.array([[[-1.0], [0.0]], [[1.0], [1.0]]]), np.zeros((1, 1)))
    assert found[:, :2, 0].tolist() == [[-1, 0], [1, 1]]


def test_lanes_may_ask_for_different_outputs():
    x = variable("x")
    choice, ends = np.arange(23) % 3, np.array([np.arange(23.0), np.arange(23.0) + 1])
    truth = np.choose(choice, [np.sqrt(ends), ends**2 - 3, np.full(ends.shape, 2.0)])
    for engine in ("native", "casadi"):
        tape = Tape([x], [[np.sqrt(x)], [x**2 - 3], [x.constant(2.0)]], engine_named(engine))
        found = tape(choice, ends[:, None])[:, 0]
        assert (found[0] <= truth[0]).all() and (truth[1] <= found[1]).all()
        np.testing.assert_allclose(found, truth, atol=1e-12)


def check_paving(seed):
    """Any point of the paving's whole range is beaten by a point inside the paving."""
    rng, size = np.random.default_rng(seed), 1 + seed % 2
    parts = [random_expression(rng, 1 + size, 3) for _ in range(2)]
    box, uncertain = random_box(rng, 1), random_box(rng, size, 3.0)

    def function(p):
        return parts[0](p) + parts[1](p[::-1])

    ends = parts_of(rng, box, 10)
    batch, refine = batch_of(function, lambda p: p[0] - 100, box, uncertain, ends)
    for _ in range(6):
        refine(batch)
    rows = batch.evaluator.formulation.rows_of(batch.evaluator.formulation.requirements[0].uncertain) - 1
    grid = np.reshape(np.meshgrid(*[np.linspace(0, 1, 2001 if size == 1 else 41)] * size), (size, -1))
    for index in range(10):
        x, cells = rng.choice(ends[:, 0, index]), batch.cells[(batch.cells.kind == 0) & (batch.cells.owner == index)]
        boxes = np.repeat(uncertain.T[..., None], len(cells), axis=-1)
        boxes[:, rows] = cells.ends[:, : len(rows)]
        everywhere, inside = (
            np.max(function([x + 0 * y[0], *y]))
            for y in (
                uncertain[:, :1] + np.ptp(uncertain, axis=1)[:, None] * grid,
                boxes[0][..., None] + (boxes[1] - boxes[0])[..., None] * grid[:, None],
            )
        )
        assert batch.bound[index] <= inside + 0.01 and everywhere <= batch.highest[index] + 1e-9
        assert everywhere <= inside + (1e-4 if size == 1 else 3e-3) * (1 + abs(inside)), (parts, index)


def test_no_paving_loses_a_maximiser():
    for seed in range(30):
        check_paving(seed)


@pytest.mark.parametrize(
    "function",
    [
        lambda p: p[1] / 2 - abs(p[1]) - p[1] ** 2,
        lambda p: p[1] / 2 - np.sqrt(p[1] ** 2),
        lambda p: p[1] - np.sqrt(abs(p[1])) * 3,
        lambda p: np.minimum(p[1], -2 * p[1]) - p[1] ** 2,
        lambda p: -(p[1] ** 4),
    ],
)
def test_a_maximiser_at_a_kink_between_two_cells_is_kept(function):
    batch, refine = batch_of(function, lambda p: p[0] - 9, [(0, 1)], [(-1, 1)], np.zeros((2, 1, 1)))
    for _ in range(30):
        refine(batch)
        low, high = batch.cells.ends[:, 0, batch.cells.kind == 0]
        assert ((low <= 0) & (high >= 0)).any()
    assert high.max() - low.min() < 0.01


def check_contractor(contractor, seed):
    rng = np.random.default_rng(seed)
    box, uncertain = random_box(rng, 2, 3.0), random_box(rng, 1, 3.0)
    cost, first, second = random_expression(rng, 2, 3), random_expression(rng, 3, 3), random_expression(rng, 3, 2)
    ends, y = parts_of(rng, box, 16), np.linspace(*uncertain[0], 401)[:, None, None]
    x = np.array([random_points(rng, part, 40) for part in ends.T]).T  # [variable, point, box]
    worst = np.max(first([*x, y]) + second([y, *x]) + 0 * x[0] + 0 * y, axis=0)
    level, costs = float(np.median(worst)), cost(x)
    cutoff = float(np.quantile(costs, 0.7)) + 1e-6 if seed % 2 else np.inf

    def constraint(p):
        return first(p) + second([p[2], p[0], p[1]]) - level

    batch, refine = batch_of(cost, constraint, box, uncertain, ends, cutoff)
    for _ in range(3):
        contractors.InTurn((refine, contractor))(batch)
    good = (worst < level - 1e-3 * (1 + abs(level))) & (costs < cutoff - 1e-9)
    kept = ((batch.ends[0][:, None] <= x) & (x <= batch.ends[1][:, None])).all(axis=0) & (batch.bound <= costs + 1e-9)
    assert kept[good].all(), (cost, first, second)
    return not kept.all()


@pytest.mark.parametrize("name", CONTRACTORS)
def test_no_contractor_loses_a_feasible_point_under_the_cutoff(name):
    assert sum(check_contractor(CONTRACTORS[name], seed) for seed in range(20)) > 10


def check_tangents(seed):
    rng = np.random.default_rng(seed)
    box, parts = random_box(rng, 2, 3.0), [random_expression(rng, 2, 2, smooth=seed % 3 > 0) for _ in range(3)]

    def cost(p):
        return parts[0](p) * parts[1](p) + parts[2](p)

    ends = parts_of(rng, box, 16)
    batch, _ = batch_of(cost, lambda p: p[0] - 100, box, [], ends)
    batch.incumbent = random_points(rng, box, 1)[0]
    SecondOrderCost(batch.evaluator)(batch)
    x = np.array([random_points(rng, part, 40) for part in ends.T]).T
    planes = (batch.tangents[:, :2, None] * x).sum(axis=1) - batch.tangents[:, 2:]
    assert not (planes > cost(x) + 1e-11 * (1 + abs(planes))).any() and (batch.bound <= cost(x) + 1e-11).all(), parts
    return (cost(x) - planes).min() < 1e-4


def test_tangent_planes_lie_under_the_cost():
    assert sum(check_tangents(seed) for seed in range(20)) > 10


def example_1(ends):
    def constraint(p):
        return p[0] * np.cos(p[2]) + p[1] * (np.sin(p[2]) + p[2]) - 1

    batch, refine = batch_of(lambda p: p[0], constraint, [(-3, 3)] * 2, [(-np.pi, np.pi)], np.array(ends, float).T)
    for _ in range(8):
        refine(batch)
    return batch


def test_the_generalized_gradient_spans_both_maximisers_at_the_corner():
    cells, gradient = example_1([[(-1.01, -0.99), (-0.01, 0.01)]]).gradient
    low, high = gradient[0][:, cells.kind == 1].min(axis=1), gradient[1][:, cells.kind == 1].max(axis=1)
    assert (low <= [-1, -np.pi]).all() and (high >= [-1, np.pi]).all()
    np.testing.assert_allclose([low, high], [[-1, -np.pi], [-1, np.pi]], atol=0.02)


def test_the_first_order_test_rejects_a_boundary_box_and_keeps_the_minimiser():
    batch = example_1([[(0.6, 0.7), (-0.42, -0.36)], [(-1.05, -0.95), (-0.05, 0.05)], [(-1, -0.9), (0, 0.1)]])
    assert batch.alive.all()
    linear.first_order_test(batch)
    assert batch.alive.tolist() == [False, True, True]


def test_the_first_order_test_keeps_a_cusp_and_a_corner_of_the_ranges():
    for cost, point in ((lambda p: np.sqrt(p[0] ** 2) + p[0] / 2, 0.0), (lambda p: p[0], -1.0)):
        batch, refine = batch_of(cost, lambda p: p[0] - 9, [(-1, 1)], [], np.full((2, 1, 1), point))
        contractors.InTurn((refine, linear.first_order_test))(batch)
        assert batch.alive.all()


def test_cells_come_back_from_their_shelves():
    rng = np.random.default_rng(0)
    cells = Cells.shared(3, np.array([0, 2, 2, 2]), rng.random((2, 2, 4)), 5)[rng.random(20) < 0.6]
    shelves = Shelves(np.array([1, 2, 3]))
    back = shelves.taken(shelves.stored(cells))
    assert back.group.tolist() == cells.group.tolist() and np.array_equal(back.ends, cells.ends)


def test_roots_are_proved_only_where_they_exist_and_are_never_lost():
    rng, p, z = np.random.default_rng(0), variable("p"), variable("z")
    roots = Roots([z**2 - p], [p], [z], np.array([[-1.0], [2.0]]), NATIVE)
    given = parts_of(rng, np.array([[-1.0, 5.0]]), 300)
    found, sure = roots.proved(given, rng.uniform(-1, 2, (1, 300)))
    assert sure.sum() > 80 and (given[0, 0, sure] >= 0).all() and (given[1, 0, sure] <= 4).all()
    sizes = np.sort(abs(found[..., sure]), axis=0)
    assert (sizes[0] <= np.sqrt(given[0][:, sure])).all() and (np.sqrt(given[1][:, sure]) <= sizes[1]).all()
    found, none = roots.contracted(given, np.repeat(roots.box, 300, axis=-1))
    for root in (np.sqrt(given[0, 0]), -np.sqrt(given[1, 0])):
        real = (root >= -1) & (root <= 2)
        assert (~none & (found[0, 0] <= root) & (root <= found[1, 0]))[real].all()
    assert none[(given[1, 0] < 0) | (given[0, 0] > 4.001)].all()
