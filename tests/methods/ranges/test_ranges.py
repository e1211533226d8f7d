"""Range forms against mpmath, closed forms and Mentzer's table."""

import numpy as np
import pytest
from random_expressions import random_box, random_expression, random_points
from scipy.optimize import linprog

import odebound as ob
from odebound.engines import engine_named
from odebound.graph.node import variables
from odebound.methods.ranges.classical import MeanValue, Natural, SecondOrder
from odebound.methods.ranges.lp_form import LPForm
from odebound.methods.ranges.polyhedra import Planes, least_of_sum

FORMS = {
    "natural": Natural(),
    "mean-value": MeanValue(),
    "taylor": SecondOrder(),
    "lp-form": LPForm(),
    "plain lp-form": LPForm(vertices=2, successive=False, monotonicity=False),
    "envelopes": LPForm(envelopes=True, monotonicity=False),
}


def wiggle(p):
    return 2 * p[0] ** 2 - 4 * p[0] ** 1.5 + 5 * np.sin(7 * p[0])


def ends(function, box, method, **options):
    found = ob.bound(ob.Function(function, box), method, **options)
    assert found.guarantee == "rigorous"
    return found.lower[0], found.upper[0]


def boxes_with_zeros(rng, size, count):
    """[end, variable, box], of which some have an end at zero or no width."""
    boxes = np.array([random_box(rng, size) for _ in range(count)]).T
    boxes[..., ::3] = np.round(boxes[..., ::3])
    return boxes


def check_form(form, seed):
    rng = np.random.default_rng(seed)
    size, sign = 1 + seed % 3, (-1) ** (seed // 6)
    function = random_expression(rng, size, 3 + seed % 5 // 3, total=seed % 2 == 0)
    nodes, boxes = variables("x", size), boxes_with_zeros(rng, size, 12)
    try:
        bounds, _ = form.lower_bounds(sign * function(nodes), nodes, engine_named("native"))(boxes)
    except ob.DomainError:
        return
    for box, bound in zip(boxes.T, bounds, strict=True):
        for point in random_points(rng, box, 8):
            value = function.exact(point)
            assert value is None or bound <= sign * value, (function, box, point)


@pytest.mark.parametrize("name", FORMS)
def test_no_form_excludes_a_value(name):
    for seed in range(36):
        check_form(FORMS[name], seed)


@pytest.mark.parametrize(
    ("box", "table"),
    [
        ((0, 5), (-49.72, -135.25, -np.inf, -38.54)),
        ((2, 3), (-17.78, -27.22, -42.68, -9.51)),
        ((2.4, 2.6), (-10.25, -10.40, -9.01, -8.36)),
    ],
)
def test_mentzers_table(box, table):
    found = [ends(wiggle, [box], name)[0] for name in ("natural", "mean-value", "taylor", "lp-form")]
    np.testing.assert_allclose(found, table, atol=0.006)


def test_lp_forms_are_no_looser_than_natural_bounds_and_each_refinement_gains():
    rng, gains = np.random.default_rng(1), np.zeros(3)
    for _ in range(20):
        parts = [random_expression(rng, 2, 2) for _ in range(3)]
        nodes, boxes = variables("x", 2), boxes_with_zeros(rng, 2, 8)
        expression = parts[0](nodes) * parts[1](nodes) - parts[2](nodes)
        forms = Natural(), LPForm(successive=False), LPForm(), LPForm(envelopes=True)
        bounds = np.array([form.lower_bounds(expression, nodes, engine_named("native"))(boxes)[0] for form in forms])
        assert (np.diff(bounds, axis=0) >= -1e-9).all()
        gains += (np.diff(bounds, axis=0) > 1e-3).sum(axis=1)
    assert gains.min() >= 3


@pytest.mark.parametrize("monotonicity", [True, False])
def test_lp_forms_are_exact_on_monotone_functions(monotonicity):
    def function(p):
        return np.exp(p[0]) - p[0] * p[1] + np.sin(p[1]) / 2 - p[1] ** 2

    found = ends(function, [(1, 2), (0.5, 1)], "lp-form", monotonicity=monotonicity)
    np.testing.assert_allclose(found, [function([1, 1]), function([2, 0.5])], atol=1e-10)


def test_successive_monotonicity_is_exact_where_the_function_is_not_monotone():
    def function(p):  # the slope by p[1] has one sign only once p[0] is fixed
        return 5 * p[0] + p[0] * p[1] + p[1] ** 2 / 4 - p[0] ** 2

    np.testing.assert_allclose(ends(function, [(-1, 1), (-1, 1)], "lp-form"), [-6.75, 5.25], atol=1e-12)


@pytest.mark.parametrize(
    ("function", "box"),
    [
        (lambda p: np.exp(-p[0]) * p[0] * (3 - p[0]), (0.5, 1)),
        (lambda p: -p[0] / (1 + p[0] ** 2), (0.5, 2)),
        (lambda p: np.exp(-2 * p[0]) * p[0], (-0.1, 0.7)),
        (lambda p: p[0] ** p[0], (0.2, 0.6)),
        (lambda p: np.maximum(np.exp(p[0]), 2 - p[0] ** 3), (0, 1)),
        (lambda p: np.minimum(np.exp(p[0]), 2 - p[0] - p[0] ** 3), (0, 1)),
    ],
    ids=["product", "quotient", "mixed signs", "power", "max", "min"],
)
def test_each_kind_of_subfunction_gains(function, box):
    values = function([np.linspace(*box, 10001)])
    (low, high), natural = (ends(function, [box], name) for name in ("lp-form", "natural"))
    assert low <= values.min() and values.max() <= high
    assert high - low - np.ptp(values) < 0.8 * (natural[1] - natural[0] - np.ptp(values))


@pytest.mark.parametrize(("name", "order"), [("natural", 1), ("mean-value", 2), ("taylor", 2), ("lp-form", 2)])
def test_order_of_convergence(name, order):
    def function(p):  # least at (1, 1), where it is -1
        return p[0] ** 3 + p[1] ** 3 - 3 * p[0] * p[1]

    wide, narrow = (-1 - ends(function, [(1 - r, 1 + 2 * r)] * 2, name)[0] for r in (1e-2, 1e-3))
    assert np.log10(wide / narrow) == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize("size", [1, 3])
def test_the_least_of_a_sum_is_the_optimum_of_its_linear_program(size):
    rng = np.random.default_rng(size)
    terms = [Planes(rng.normal(size=(3, 20)), np.round(rng.normal(size=(3, size, 20)), 1)) for _ in range(4)]
    for box, bound in enumerate(least_of_sum(terms)):
        matrix = np.hstack([np.vstack([term.slopes[..., box] for term in terms]), -np.repeat(np.eye(4), 3, axis=0)])
        limits = -np.concatenate([term.offsets[:, box] for term in terms])
        optimum = linprog([0] * size + [1] * 4, matrix, limits, bounds=[(0, 1)] * size + [(None, None)] * 4).fun
        assert optimum - 1e-9 <= bound <= optimum + 1e-14


@pytest.mark.parametrize("name", FORMS)
@pytest.mark.parametrize(
    ("function", "box"),
    [
        (lambda p: np.sqrt(p[0]) - p[0], (-1, 1)),
        (lambda p: -np.sqrt(p[0] ** 2 - 1) + p[0], (-2, 3)),
        (lambda p: np.arctan(1 / p[0]), (-1, 2)),
        (lambda p: np.tanh(np.tan(p[0])), (1, 2)),
        (lambda p: abs(p[0]) - p[0] / 2, (-1, 3)),
        (lambda p: np.arcsin(p[0]) - 2 * p[0], (-3, 2)),
    ],
)
def test_edges_poles_and_kinks(name, function, box):
    with np.errstate(all="ignore"):
        values = function([np.linspace(*box, 6000)])
    low, high = ends(function, [box], FORMS[name])
    assert low <= np.nanmin(values) and np.nanmax(values) <= high


@pytest.mark.parametrize("name", ["natural", "mean-value", "taylor", "lp-form"])
def test_each_form_is_a_bounder(name):
    found = ob.minimize(ob.Function(wiggle, [(0, 5)]), name)
    assert (found.status, found.guarantee) == ("optimal", "rigorous")
    assert found.bound <= -8.3269633 <= found.fun + 1e-7
    assert ob.lower_bound(ob.Function(wiggle, [(2, 3)]), name).bound >= ends(wiggle, [(2, 3)], name)[0] - 1e-9


def test_only_the_native_engine_is_rigorous():
    assert ob.lower_bound(ob.Function(wiggle, [(2, 3)]), "natural", engine="casadi").guarantee == "tolerance"


@pytest.mark.parametrize("options", [{"vertices": 0}, {"envelopes": "yes"}])
def test_bad_options(options):
    with pytest.raises(ob.InputError, match=next(iter(options))):
        ob.bound(ob.Function(wiggle, [(2, 3)]), "lp-form", **options)
