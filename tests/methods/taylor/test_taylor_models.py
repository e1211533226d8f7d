"""Taylor-model arithmetic and the validated integrator, held against mpmath with no tolerance."""

import itertools

import mpmath
import numpy as np
import pytest
from exact_solutions import DIGITS, assert_inside, exact, solution, workspace_of
from random_expressions import UNARY, random_box, random_expression, random_points
from taylor_models import LOOSE, TIGHT, assert_models_hold, models_of, polynomial

import odebound as ob
from odebound.methods.taylor.flow import TimedFlow
from odebound.methods.taylor.integrator import Effort


@pytest.mark.parametrize("total", [True, False])
@pytest.mark.parametrize("degree", [1, 2, 3, 6])
def test_models_of_random_expressions_hold(degree, total):
    rng, bounded = np.random.default_rng(degree), 0
    for trial in range(10):
        box, functions = random_box(rng, reach=1.0), [random_expression(rng, total=total) for _ in range(12)]
        functions = [f for f in functions if f.exact(box[:, 0]) is not None]
        if trial == 0:
            box[:, 1] = box[:, 0]
        flow, found = models_of(functions, box, degree, [0] if trial == 1 else None)
        bounded += assert_models_hold(flow, found, [f.exact for f in functions], box, random_points(rng, box, 6))
    assert bounded > 20


@pytest.mark.parametrize("name", sorted(set(UNARY) - {"negative", "abs"}))
def test_a_remainder_shrinks_with_the_power_above_the_degree(name):
    function, reference = UNARY[name]
    remainders = []
    for radius in (0.02, 0.01):
        box = np.array([[0.4 - radius, 0.4 + radius]])
        flow, found = models_of([lambda p: function(p[0])], box, 3)
        assert assert_models_hold(flow, found, [lambda p: reference(exact(p[0]))], box, box.T)
        remainders.append(found.models[0, 0, -1, 0])
    assert remainders[1] < remainders[0] / 12


@pytest.mark.parametrize(
    ("function", "low", "high"),
    [
        (np.log, -0.01, 1),
        (np.log, -2, -1),
        (np.log10, 0, 1),
        (np.sqrt, -1e-300, 1),
        (np.arcsin, 0.9, 1.0001),
        (np.arccos, -1.0001, -0.9),
        (np.tan, 1.5, 1.6),
        (np.tan, 0, 2 * np.pi),
        (np.exp, 700, 720),
        (lambda x: 1 / x, -1e-9, 1),
        (lambda x: x / x, -1, 2),
        (lambda x: np.log(x) - np.log(x), -1, 2),
        (lambda x: 0 * np.sqrt(x), -1, 2),
        (lambda x: np.log(x) ** 0, -1, 2),
        (lambda x: np.minimum(np.log(x), -5), -1, 2),
    ],
)
def test_there_is_no_bound_where_a_function_is_undefined_or_overflows(function, low, high):
    found = models_of([lambda p: function(p[0])], np.array([[low, high]], float), 4)[1]
    assert not np.isfinite(found.upper - found.lower).any()


@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_models_are_tight_at_extreme_scales(scale):
    box = scale * np.array([[1.0, 1.001], [2.0, 2.001]])
    functions = [lambda p: p[0] * p[1], lambda p: 1 / (p[0] * p[1]), lambda p: p[0] / p[1] ** 2]
    flow, found = models_of(functions, box, 4)
    references = [lambda p, f=f: f([exact(x) for x in p]) for f in functions]
    assert assert_models_hold(flow, found, references, box, list(itertools.product(*box))) == 3
    assert np.all(found.upper < 1.003 * found.lower)


def test_ranges_are_sharp_for_squares_and_where_the_linear_part_leads():
    functions = [lambda p: p[0] ** 2 - p[0] + p[1] ** 2, lambda p: 5 * p[0] + 4 * p[1] + p[0] * p[1]]
    found = models_of(functions, np.array([[-1.0, 1.0]] * 2), 2)[1]
    assert found.lower.ravel() == pytest.approx([-0.25, -8], abs=1e-11)
    assert found.upper.ravel() == pytest.approx([3, 10], abs=1e-11)


def test_large_rings_multiply_from_a_table():
    rng = np.random.default_rng(0)
    box = 1 + 0.01 * random_box(rng, 46)
    flow, found = models_of([lambda p: np.exp(sum(p) / 46) / p[45]], box, 2)
    reference = [lambda p: mpmath.exp(mpmath.fsum(map(exact, p)) / 46) / exact(p[45])]
    assert assert_models_hold(flow, found, reference, box, random_points(rng, box, 3))


@pytest.mark.parametrize("seed", [0, 1, 3, 4, 5, 6, 7, 9])
def test_flows_of_random_systems_hold(seed):
    """Long steps and low orders leave most of the work to the remainders."""
    rng = np.random.default_rng(seed)
    rates = [random_expression(rng, 4, depth=2, smooth=True) for _ in range(2)]
    box, times = random_box(rng, 3, reach=1.0), np.array([0.37, 0.5])
    box = box.mean(axis=1, keepdims=True) + 0.05 * (box - box.mean(axis=1, keepdims=True))
    model = ob.ODE(lambda t, x, p: [f([*x, p[2], t]) for f in rates], lambda p: [p[0], p[1]], box.tolist(), (0.25, 0.5))
    workspace, corner = workspace_of(model), np.where(rng.random(3) < 0.5, *box.T)
    with mpmath.workdps(DIGITS):
        path = solution(lambda t, x: [f.exact([*x, exact(corner[2]), t]) for f in rates], 0.25, corner[:2])
        values = [path(exact(t)) for t in times]
        for degree, order, effort in [(1, 2, LOOSE), (2, 3, LOOSE), (5, 4, LOOSE), (3, 10, TIGHT)]:
            flow = TimedFlow(workspace, model.wide, degree, order, model.states)
            lower, upper = (np.column_stack([end, corner]) for end in box.T)
            found = flow(lower, upper, times, effort, keep_models=True)
            # The box may be too wide for so crude a model, but its corner never is.
            for row, state in itertools.product(range(2), range(2)):
                value, (*coefficients, remainder) = values[row][state], found.models[row, state, :, 0]
                assert_inside(found.lower[row, state, 1], [value], found.upper[row, state, 1])
                if found.reached[0] >= times[row] or effort is TIGHT:
                    assert abs(value - polynomial(flow, coefficients, box, corner)) <= exact(remainder)
                    assert_inside(found.lower[row, state, 0], [value], found.upper[row, state, 0])
    assert np.all((found.upper - found.lower)[..., 1] < 1e-9)


def test_a_box_does_not_depend_on_the_others_in_its_batch():
    model = ob.ODE(
        lambda t, x, p: [p[0] * x[0] ** 2 + np.sin(x[1]), np.log(p[1] + x[0]) - abs(x[1])],
        [0.5, 0.1],
        [(-3, 3), (-1, 3)],
        (0, 1.5),
    )
    watched = ob.Problem(model, always=lambda t, x, p: x[0] <= 0.6).always
    flow = TimedFlow(workspace_of(model), model.wide, 3, 5, model.states, watched)
    rng, times = np.random.default_rng(0), np.array([0.5, 1.5])
    lower = rng.uniform([[-3], [-1]], [[2], [2]], (2, 23))
    upper = lower + 10 ** rng.uniform(-4, 0, lower.shape)
    together = flow(lower, upper, times, Effort(1e-8), True)
    assert 0 < np.sum(together.reached == 1.5) < 23
    for box in range(23):
        alone = flow(lower[:, box, None], upper[:, box, None], times, Effort(1e-8), True)
        for name in ("lower", "upper", "path_lower", "path_upper", "last", "reached", "steps"):
            np.testing.assert_array_equal(getattr(alone, name)[..., 0], getattr(together, name)[..., box], name)


def test_a_solution_that_blows_up_is_never_followed_past_its_end():
    model = ob.ODE(lambda t, x, p: [x[0] ** 2], [(0.5, 4)], t_span=(0, 3))
    starts = np.linspace(0.5, 4, 15)[None]
    for order, effort in itertools.product((2, 8), (Effort(1e-6), LOOSE)):
        found = TimedFlow(workspace_of(model), [0], 2, order, model.states)(starts, starts, np.array([3.0]), effort)
        assert np.all(found.reached * starts < 1)
        assert np.isnan(found.lower).all()


def test_the_times_that_are_asked_do_not_count_against_the_steps():
    model = ob.ODE(lambda t, x, p: [-x[0]], [1.0], t_span=(0, 1))
    flow = TimedFlow(workspace_of(model), [], 1, 8, model.states)
    found = flow(*model.box, np.linspace(0, 1, 2001), Effort(1e-10, steps=100))
    assert found.reached[0] == 1 and not found.exhausted[0]
