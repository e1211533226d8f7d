"""`minimize` and `verify` without time, against closed forms, published optima and dense grids."""

from dataclasses import fields

import numpy as np
import pytest
from random_expressions import random_box, random_expression
from random_odes import CASES
from scipy.optimize import brentq

import odebound as ob
from odebound import Uncertain, deadline
from odebound.arithmetic.exact import exact_value
from odebound.engines import engine_named
from odebound.graph.node import variable
from odebound.methods.bounder import Request
from odebound.methods.ranges.lp_form import LPForm
from odebound.methods.semi_infinite.evaluator import Evaluator
from odebound.methods.semi_infinite.method import Paving
from odebound.methods.workspace import Workspace

SWITCHES = [entry.name for entry in fields(Paving) if entry.type is bool]
FINDERS = SWITCHES[SWITCHES.index("midpoint") :]


def plain(cost, p, constraints=None, **options):
    return ob.Problem(ob.Function(cost, p), subject_to=constraints and (lambda x, p: constraints(p)), **options)


def implicit(residual, z, p, cost=None, constraints=None):
    return ob.Problem(ob.Implicit(lambda z, p: residual(z[0], p), [z], p), cost, subject_to=constraints)


def square_root(z, p):
    return z**2 - sum(p)


def cubic(z, p):
    return z**3 + z - sum(p)


def solved(problem, optimum, within=1e-9, **options):
    found = ob.minimize(problem, "paving", max_nodes=50_000, **options)
    assert (found.status, found.guarantee) == ("optimal", "rigorous")
    assert found.bound - within <= optimum <= found.fun + within
    return found


KNOWN = {
    "Chebyshev fit": (plain(lambda p: abs(p[2] ** 3 - p[0] - p[1] * p[2]), [(-5, 5)] * 2 + [Uncertain(-1, 1)]), 0.25),
    "worst case": (plain(lambda p: (p[0] - p[1]) ** 2, [(-3, 3), Uncertain(-1, 2)]), 2.25),
    "nothing to choose": (plain(lambda p: np.sin(5 * p[0]), [Uncertain(-1, 1)]), 1),
    "no range": (plain(lambda p: p[0] + 1, [1.0]), 2),
    "range of one point": (plain(lambda p: p[0] + p[1], [(1, 1), (-3, 1)], lambda p: [-p[1] <= p[0]]), 0),
    "edge of a root": (plain(lambda p: np.sqrt(p[0] - 0.25) + p[0], [(-2, 2)]), 0.25),
    "cusp": (plain(lambda p: np.sqrt(p[0] ** 2 + p[1] ** 2) + p[0] / 2, [(-1, 1)] * 2), 0),
    "defined for all values": (
        plain(lambda p: p[0], [(-2, 2), Uncertain(0, 1)], lambda p: [np.sqrt(p[0] - p[1]) <= 5]),
        1,
    ),
    "root of zero at both ends": (
        plain(lambda p: p[0], [(-2, 2), Uncertain(0, 1)], lambda p: [np.sqrt(p[1] - p[1] ** 2) <= p[0]]),
        0.5,
    ),
    "more peaks than cells": (
        plain(lambda p: p[0], [(-5, 5), (-1, 1), Uncertain(0, 10)], lambda p: [np.sin(40 * p[2] + p[1]) <= p[0]]),
        1,
    ),
    "narrow peak": (
        plain(lambda p: p[0], [(-5, 5), Uncertain(0, 10)], lambda p: [np.exp(-1e8 * (p[1] - 7.3) ** 2) <= p[0]]),
        1,
    ),
    "own uncertain names": (
        plain(
            lambda p: p[0] + p[1],
            [(-9, 9), (-9, 9), Uncertain(0, 3), Uncertain(-1, 2), Uncertain(0, 1)],
            lambda p: [np.sin(p[2]) <= p[0], p[3] * p[4] - p[3] ** 2 <= p[1]],
        ),
        1.25,
    ),
    "best of two roots": (implicit(square_root, (-3, 3), [(-1, 4)], lambda z, p: z[0]), -2),
    "root at the worst case": (
        implicit(cubic, (-3, 3), [(-1, 4), Uncertain(-0.5, 0.5)], lambda z, p: -p[0], lambda z, p: [z[0] <= 1]),
        -1.5,
    ),
    "every root counts": (
        implicit(square_root, (-3, 3), [(0.1, 4), Uncertain(0, 0.5)], lambda z, p: -p[0], lambda z, p: [z[0] >= -1]),
        -0.5,
    ),
    "a root for all values": (implicit(cubic, (-3, 1), [(-1, 4), Uncertain(-0.5, 0.5)], lambda z, p: -p[0]), -1.5),
    "root chosen by a condition": (
        implicit(lambda z, p: [square_root(z, p), z >= 0], (-3, 3), [(1, 4)], lambda z, p: z[0]),
        1,
    ),
    "only roots that meet a condition count": (
        implicit(
            lambda z, p: [square_root(z, p), z >= 0],
            (-3, 3),
            [(0.1, 4), Uncertain(0, 0.5)],
            lambda z, p: p[0],
            lambda z, p: [z[0] >= 1],
        ),
        1,
    ),
    "no room at one uncertain value": (
        plain(lambda p: p[0], [(-3, 3), Uncertain(0, 1)], lambda p: [np.sin(p[1]) <= p[0] * p[1]]),
        1,
    ),
    "feasible set of one point": (plain(lambda p: p[0] + 1, [(-2, 2)], lambda p: [p[0] ** 2 <= 0]), 1),
    "worst root": (
        implicit(cubic, (-3, 3), [(-3, 4), Uncertain(0, 2)], lambda z, p: z[0] ** 2),
        brentq(lambda z: z**3 + z - 1, 0, 1) ** 2,
    ),
}


@pytest.mark.parametrize("name", KNOWN)
def test_known_optima(name):
    solved(*KNOWN[name])


@pytest.mark.parametrize(
    ("name", "optimum"),
    [("2", 0.194466), ("6", 97.1588524), ("8", 2.4356435), ("9", -12), ("s", -5.0856069), ("d202", -0.928682)],
)
def test_mitsos_problems(name, optimum):
    solved(ob.load(CASES / "mitsos" / f"{name}.toml"), optimum, within=1e-6)


def check_random_problem(seed, **options):
    """The optimum on a grid bounds the true one from above, if the grid of uncertain values is fine enough."""
    rng = np.random.default_rng(seed)
    box, (uncertain,) = random_box(rng, 2, 3.0), random_box(rng, 1, 3.0)
    parts = [random_expression(rng, 3, 3, total=seed % 4 > 0 or k != 2) for k in range(4)]
    x, y = np.meshgrid(*(np.linspace(*side, 25) for side in box)), np.linspace(*uncertain, 801)[:, None, None]

    def cost(p):
        return parts[0]([p[0], p[1], p[2 * (seed % 2)]]) + parts[1]([p[1], p[0], p[0]])

    def load(p):
        return parts[2](p) + parts[3](p[::-1])

    def worst(function, point):
        with np.errstate(all="ignore"):
            return np.max(function([*point, y]) + 0 * y + 0 * point[0], axis=0)

    loads = worst(load, x)
    level = float(np.quantile(loads[np.isfinite(loads)], 0.4)) + 0.01 if np.isfinite(loads).any() else 0.0
    try:
        problem = plain(cost, [*map(tuple, box), Uncertain(*uncertain)], lambda p: [load(p) <= level])
        found = ob.minimize(problem, max_nodes=3000, **options)
    except ob.DomainError:
        assert not np.isfinite(loads).any()
        return True
    best = worst(cost, x)[loads < level - 0.005].min(initial=np.inf)
    assert found.bound <= best + 1e-4 * (1 + abs(best)), parts
    if found.p:
        point = [found.p["p[0]"], found.p["p[1]"]]
        assert worst(load, point) <= level + 1e-12 and worst(cost, point) <= found.fun + 1e-12, parts
    return found.status != "limit"


def test_random_problems_against_a_grid():
    assert sum(check_random_problem(seed) for seed in range(16)) >= 15


def test_without_a_local_solver_the_bounds_alone_keep_the_minimiser():
    assert sum(check_random_problem(seed, local_solver=False) for seed in range(16, 28)) >= 11


@pytest.mark.parametrize("switch", SWITCHES)
def test_each_technique_can_be_switched_off(switch):
    solved(ob.load(CASES / "peaked_feasible_set.toml"), -1, **{switch: False})


@pytest.mark.parametrize("finder", [name for name in FINDERS if name != "line_search"])
def test_each_finder_is_enough(finder):
    found = solved(ob.load(CASES / "mitsos" / "d101.toml"), -0.83666, 1e-5, **{x: x == finder for x in FINDERS})
    x1, x2, radius = (found.p[name] for name in ("x1", "x2", "x3"))
    y = np.linspace(-1, 1, 100_001)
    assert np.hypot(y - x1, np.sqrt((1 - y**2) / 0.3) - x2).min() >= radius


def test_the_line_search_improves_a_point():
    options = {name: name == "corner_restriction" for name in FINDERS} | {
        "max_nodes": 1,
        "propagation": False,
        "linear_relaxation": False,
    }
    problem = plain(lambda p: -p[0], [(0, 2), Uncertain(0, 1)], lambda p: [np.exp(3 * p[0] * p[1]) <= 20])
    without, with_it = (ob.minimize(problem, **options | {"line_search": x}).fun for x in (False, True))
    assert -np.log(20) / 3 <= with_it < without


def test_either_technique_against_clustering_saves_nodes():
    problem = plain(sum, [(-3, 3)] * 4, lambda p: [sum(p**2) <= 4])
    neither, *others = (
        ob.minimize(problem, atol=1e-5, rtol=0, max_nodes=20_000, linear_relaxation=a, first_order=b).nodes
        for a, b in ((False, False), (True, False), (False, True))
    )
    assert 4 * max(others) < neither


def test_maximize_takes_the_least_case():
    found = ob.minimize(plain(lambda p: 3 - (p[0] - p[1]) ** 2, [(-3, 3), Uncertain(-1, 1)], maximize=True))
    assert found.status == "optimal" and 1.997 <= found.fun <= 2 <= found.bound


@pytest.mark.parametrize("tolerance", [1e-4, 1e-11])
def test_equalities_hold_to_their_tolerance(tolerance):
    def constraints(p):  # problem 71 of Hock and Schittkowski
        return [p[0] * p[1] * p[2] * p[3] >= 25, sum(p**2) == 40]

    problem = plain(lambda p: p[0] * p[3] * (p[0] + p[1] + p[2]) + p[2], [(1, 5)] * 4, constraints)
    x = np.array([*solved(problem, 17.0140173, 1e-4, equality_tolerance=tolerance).p.values()])
    assert x.prod() >= 25 and abs(x @ x - 40) <= tolerance


def test_units_do_not_matter():
    ranges = [(1e-12, 1e-6), (1e6, 1e12), Uncertain(0.5, 1)]
    solved(plain(lambda p: p[0] + 1e-18 * p[1], ranges, lambda p: [p[0] * p[1] >= p[2]]), 2e-9, 1e-20, atol=0)


@pytest.mark.parametrize(
    "problem",
    [
        plain(lambda p: p[0], [(-2, 2), Uncertain(0, 1)], lambda p: [p[0] ** 2 + p[1] <= 0.999]),
        plain(lambda p: p[0], [(-2, 2)] * 2, lambda p: [p[0] ** 2 + p[1] ** 2 <= 1, p[0] + p[1] >= 1.415]),
        implicit(square_root, (-3, 3), [(-4, -1)], lambda z, p: p[0]),
        implicit(square_root, (-3, 3), [(0, 1), Uncertain(-2, 0)], lambda z, p: p[0]),
    ],
)
def test_infeasibility_is_proved(problem):
    found = ob.minimize(problem, "paving", max_nodes=5000)
    assert (found.status, found.guarantee, found.p) == ("infeasible", "rigorous", None)


def test_a_feasible_set_that_holds_no_double_is_neither_met_nor_called_empty():
    found = ob.minimize(plain(lambda p: p[0], [(0, 2)], lambda p: [(p[0] ** 2 - 2) ** 2 <= 0]))
    assert (found.status, found.p) == ("limit", None) and found.bound <= np.sqrt(2) and "no room" in found.message


def test_a_convex_cost_needs_no_branching():
    target = np.linspace(-1, 2, 10)
    problem = plain(lambda p: sum((p - target) ** 2), [(-5, 5)] * 10, lambda p: [sum(p) <= 0])
    assert solved(problem, target.sum() ** 2 / 10).nodes == 1


@pytest.mark.parametrize("cost", [lambda p: 1 / p[0], lambda p: np.sinh(np.tan(p[0]))])
def test_a_pole_gives_no_bound(cost):
    found = ob.minimize(plain(cost, [(-1, 2)]), max_nodes=5000)
    assert (found.status, found.bound) == ("limit", -np.inf)


@pytest.mark.parametrize("method", ["lp-form", "natural", "subtangent"])
def test_a_bound_of_the_cost_alone_combines_with_constraints(method):
    found = ob.minimize(plain(lambda p: p[0] ** 3, [(0, 2), Uncertain(0, 1)], lambda p: [p[0] >= p[1]]), method)
    assert found.status == "optimal" and found.bound <= 1 <= found.fun
    assert (found.guarantee == "rigorous") == (method != "subtangent")


def test_monotonicity_in_one_case_does_not_fix_a_decision_for_all():
    problem = plain(lambda p: p[0] * (p[1] + 0.5), [(-1, 1), Uncertain(-1, 1)])
    found, workspace = ob.minimize(problem, "lp-form"), Workspace(problem, engine_named("native"), 1e-8)
    bounder = Paving().bounder(workspace, other=LPForm().bounder(workspace, Request(1e-8)))
    assert found.bound <= 0 <= found.fun <= 1e-3 and bounder(bounder.root(), np.inf).bound <= 0


def test_monotonicity_does_not_move_a_box_out_of_the_domain():
    found = ob.minimize(plain(lambda p: np.maximum(5, np.sqrt(p[0])), [(-1, 1)]), "lp-form")
    assert found.status == "optimal" and found.p["p[0]"] >= 0
    assert ob.lower_bound(plain(lambda p: np.maximum(5, np.sqrt(p[0])), [(-1, 1)]), "lp-form").bound == 5


def test_only_the_native_engine_is_rigorous():
    found = ob.minimize(KNOWN["worst case"][0], engine="casadi")
    assert (found.status, found.guarantee) == ("optimal", "tolerance") and found.bound <= 2.25 <= found.fun


@pytest.mark.parametrize(
    ("status", "problem"),
    [
        ("proved", plain(None, [(-1, 1), Uncertain(0, 1)], lambda p: [p[0] ** 2 * p[1] - p[0] <= 2.001])),
        ("proved", plain(None, [(0, 1)], lambda p: [p[0] <= 1])),
        ("proved", plain(None, [(0, 1)], lambda p: [np.sqrt(p[0] - p[0] ** 2) <= 0.501])),
        ("proved", implicit(square_root, (-3, 3), [(1, 4)], None, lambda z, p: [z[0] <= 2.001])),
        ("violated", plain(None, [(-1, 1)], lambda p: [np.sqrt(p[0]) <= 0.5])),
        ("violated", implicit(square_root, (-3, 3), [(1, 4)], None, lambda z, p: [z[0] >= -1.999])),
        ("unknown", plain(None, [(-1, 1)], lambda p: [np.sqrt(p[0]) <= 2])),
        ("unknown", plain(None, [(-1, 1)], lambda p: [np.sqrt(p[0]) - p[0] <= 0.5])),
        ("unknown", plain(None, [(-1, 1)], lambda p: [-1 / p[0] ** 2 <= 2])),
        ("unknown", plain(None, [(0, 1)], lambda p: [np.log(p[0]) <= 2])),
        ("unknown", implicit(square_root, (-3, 3), [(-1, 4)], None, lambda z, p: [z[0] <= 2.5])),
    ],
)
def test_verify(status, problem):
    found = ob.verify(problem, max_nodes=20_000)
    assert (found.status, found.guarantee) == (status, "rigorous")
    assert status != "unknown" or "undefined" in found.message


def test_a_counterexample_in_a_narrow_peak():
    def peak(p):
        return np.exp(-1e6 * ((p[0] - 0.3) ** 2 + (p[1] - 0.7) ** 2))

    found = ob.verify(plain(None, [(-1, 1), Uncertain(0, 1)], lambda p: [peak(p) <= 0.9]))
    assert found.status == "violated" and peak([*found.counterexample.values()]) > 0.9


@pytest.mark.parametrize("options", [{"newton": 3}, {"cells": 1}, {"equality_tolerance": -1}])
def test_bad_options(options):
    with pytest.raises(ob.InputError, match=next(iter(options))):
        ob.minimize(KNOWN["worst case"][0], **options)


def test_bad_ranges():
    with pytest.raises(ob.DomainError, match="sqrt is undefined at"):
        ob.minimize(plain(lambda p: p[0], [(0, 2), Uncertain(-2, 2)], lambda p: [np.sqrt(1 - p[1] ** 2) <= p[0]]))
    with pytest.raises(ob.InputError, match="finite range"):
        ob.minimize(plain(lambda p: p[0], [(0, np.inf)], lambda p: [p[0] ** 1.852 <= 1]))


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda y: np.sin(y) / y, r"a division is undefined at p\[1\] = 0;"),
        (lambda y: y * np.log(abs(y)), r"log is undefined at p\[1\] = 0;"),
        (lambda y: np.arctan(1 / (y - 0.3)), "a division is undefined somewhere between"),
        (np.tan, "tan is undefined somewhere between"),
    ],
)
def test_a_pole_among_the_uncertain_values_is_refused(function, message):
    with pytest.raises(ob.DomainError, match=message):
        ob.minimize(plain(lambda p: p[0], [(0, 2), Uncertain(-1, 2)], lambda p: [function(p[1]) <= p[0]]), max_nodes=9)


def _above_the_root(residual, z, y):
    return implicit(residual, z, [(0, 2), Uncertain(*y)], lambda z, p: p[0], lambda z, p: [z[0] <= p[0]])


@pytest.mark.parametrize(
    ("problem", "optimum"),
    [
        (_above_the_root(lambda z, p: z - p[1], (0, 1), (0, 1)), 1),
        (_above_the_root(lambda z, p: z**3 - p[1], (-2, 2), (-1, 1)), 1),
        (implicit(lambda z, p: z * p[0], (-1, 1), [(-1, 1)], lambda z, p: z[0]), -1),
        (implicit(lambda z, p: z - p[0], (0.5, 0.5), [(-1, 1)], lambda z, p: p[0]), 0.5),
    ],
)
def test_roots_that_are_singular_or_on_an_end_of_their_range(problem, optimum):
    solved(problem, optimum)


@pytest.mark.parametrize("residual", [lambda z, p: 1 / z - p[0], lambda z, p: z * (1 + np.sqrt(z * z - 0.25)) - p[0]])
def test_a_change_of_sign_across_a_gap_proves_no_root(residual):
    found = ob.verify(implicit(residual, (-1, 1), [(0.1, 0.2)], None, lambda z, p: [z[0] <= 2]), max_nodes=200)
    assert found.status == "unknown"


def test_the_local_solver_gives_up_where_a_root_vanishes(monkeypatch):
    calls, estimate = [], Evaluator.estimate
    monkeypatch.setattr(Evaluator, "estimate", lambda *given: calls.append(None) or estimate(*given))
    problem = implicit(lambda z, p: z**2 - p[0] + p[1], (0, 10), [(-3, 9), Uncertain(0, 1)], lambda z, p: p[0])
    monkeypatch.setattr(deadline, "due", lambda: True)
    found = ob.minimize(problem, max_nodes=1)
    assert found.bound <= 1 <= found.fun < np.inf and len(calls) < 150


def test_exact_values_do_not_guess_at_an_implicit_function():
    shifted, x = ob.ImplicitFunction(ob.Implicit(lambda z, p: [z[0] - p[0] - 1], [(-1, 3)], [(0, 1)])), variable("x")
    assert exact_value(shifted(x), {x: 0.0}) in (None, 1)
