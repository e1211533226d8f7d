"""Bounds and relaxations of roots, against closed forms and SciPy."""

from functools import cache

import mpmath
import numpy as np
import pytest
from exact_solutions import assert_supports
from random_expressions import random_box, random_expression, random_points
from random_odes import CASES
from scipy.optimize import brentq, fsolve, linprog

import odebound as ob
from odebound.arithmetic.differentiable import SmoothMcCormick
from odebound.methods.roots.programs import RootPrograms
from odebound.methods.roots.residuals import Subtangents
from odebound.methods.roots.subgradients import Sensitivity, axis_probes


def quadratic(z, p):
    return [z[0] ** 2 + p[0] * z[0] + 4]


def gas(z, p):
    return [(p[0] + 3.610 / z[0] ** 2) * (z[0] - 0.0429) - 0.0820574 * p[1]]


def coupled(z, p):
    return [z[0] + 0.3 * np.sin(z[1]) * p[0] - p[-1] ** 2, z[1] + 0.2 * z[0] ** 2 - np.exp(p[len(p) // 2] / 2)]


SYSTEMS = {
    "quadratic": (quadratic, [(-0.78, -0.4)], [(6, 9)]),
    "gas": (gas, [(10, 70)], [(0.5, 1.1), (250, 320)]),
    **{f"coupled{count}": (coupled, [(-1, 3), (-1, 3)], [(0.5, 1.2)] * count) for count in (1, 2, 3)},
}


@cache
def sampled(name):
    """The model, points [point, variable], and their roots [point, unknown]."""
    residual, z, p = SYSTEMS[name]
    points = random_points(np.random.default_rng(0), p, 20)
    roots = np.array([fsolve(residual, np.mean(z, axis=1), (x,), xtol=1e-12) for x in points])
    return ob.Implicit(residual, z, p), points, roots


@pytest.mark.parametrize("name", SYSTEMS)
def test_bounds_hold_the_roots_and_prove_uniqueness(name):
    model, _, roots = sampled(name)
    found = ob.bound(model)
    assert found.guarantee == "rigorous" and found.unique and "exactly one" in found.message
    assert np.all((found.lower <= roots + 1e-11) & (roots - 1e-11 <= found.upper))


def test_bounds_enclose_the_exact_ends_closely():
    found = ob.bound(sampled("quadratic")[0])
    with mpmath.workdps(40):
        low, high = ((-p + mpmath.sqrt(p * p - 16)) / 2 for p in (6, 9))
        assert 0 <= low - found.lower[0] < 1e-6 and 0 <= found.upper[0] - high < 1e-6
        point = ob.bound(ob.Implicit(lambda z, p: z**2 - 2, [(0, 5)]))
        assert point.lower[0] < mpmath.sqrt(2) < point.upper[0] < point.lower[0] + 1e-14 and point.unique


@pytest.mark.parametrize("name", ["gas", "coupled2"])
@pytest.mark.parametrize(
    "residual", ["mccormick", "differentiable", "alpha-bb", "alpha-bb-uniform", "sampling", Subtangents(at=3)]
)
def test_every_relaxation_of_the_residual_is_valid_and_convex(name, residual):
    model, points, roots = sampled(name)
    assert_supports(ob.relax(model, residual=residual)(points), points, roots)


def test_the_best_of_several_is_no_worse_than_each():
    model, points, _ = sampled("coupled2")
    best = ob.relax(model, residual=["mccormick", "alpha-bb"])(points)
    for residual in ("mccormick", "alpha-bb"):
        assert np.all(best.convex >= ob.relax(model, residual=residual)(points).convex - 1e-9)


def test_the_users_own_relaxation_gives_its_closed_form():
    def chords(z, p, box):
        low, high = box[0]
        return [z[0] ** 2 - p[0]], [(low + high) * z[0] - low * high - p[0]]

    model, p = ob.Implicit.inverse(lambda z: z**2, [(1, 3)], [(1, 9)]), np.linspace(1, 9, 9)[:, None]
    found = ob.relax(model, residual=chords, tighten=False)(p)
    assert np.allclose(found.convex, (p + 3) / 4, atol=1e-12) and np.allclose(found.concave, np.sqrt(p), atol=1e-12)
    with pytest.raises(ob.InputError, match="is not under"):
        ob.relax(model, residual=lambda z, p, box: chords(z, p, box)[::-1])()


@pytest.mark.parametrize(
    ("name", "residual"), [("gas", "mccormick"), ("gas", "subtangents"), ("coupled2", "subtangents")]
)
def test_fast_paths_equal_the_general_one(name, residual):
    model, points, _ = sampled(name)
    fast, general = (ob.relax(model, residual=residual, solver=x)(points) for x in ("auto", "cutting-planes"))
    assert np.allclose([fast.convex, fast.concave], [general.convex, general.concave], rtol=1e-10, atol=1e-10)


def test_ipopt_agrees_and_stays_valid():
    model, points, roots = sampled("coupled2")
    found, plain = (ob.relax(model, residual="differentiable", solver=x)(points[:5]) for x in ("ipopt", "auto"))
    assert_supports(found, points[:5], roots[:5], 1e-6)
    assert np.allclose(found.convex, plain.convex, atol=1e-6)


def test_the_closed_form_of_song_and_khans_first_example():
    planes = Subtangents(at=[(17.67, 0.68, 274.27), (67.78, 0.73, 288.82)])
    found = ob.relax(sampled("gas")[0], residual=planes, tighten=False)([0.8, 280])
    assert found.concave_subgradient[0] == pytest.approx(np.array([-9.9571, 0.0820574]) / 0.495090, rel=1e-4)


def test_a_linear_system_matches_an_independent_lp():
    rng = np.random.default_rng(1)
    matrix, gains, points = rng.normal(size=(9, 4)), rng.normal(size=(9, 2)), rng.uniform(-0.3, 0.3, (4, 2))
    model = ob.Implicit(lambda z, p: [x <= 1 for x in matrix @ z + gains @ p], [(-3, 3)] * 4, [(-1, 1)] * 2)
    found = ob.relax(model, tighten=False)(points)
    exact = [[linprog(c, matrix, 1 - gains @ p, bounds=(-3, 3)).fun for c in np.eye(4)] for p in points]
    assert np.allclose(found.convex, exact, atol=1e-9)


ROUTES = [(n, x) for n in (1, 2, 3) for x in ("multipliers", "directional", "lexicographic") if (n, x[0]) != (3, "d")]


@pytest.mark.parametrize(("count", "route"), ROUTES)
def test_subgradient_routes(count, route):
    model, points, roots = sampled(f"coupled{count}")
    assert_supports(ob.relax(model, subgradient=route)(points), points, roots, 1e-6)


@pytest.mark.parametrize(("count", "route"), ROUTES)
def test_subgradient_routes_at_a_kink(count, route):
    def residual(z, p):
        return [z[0] >= x for x in (*p, *(-2 * p))] + [z[1] == 2 * z[0]]

    points = np.vstack([np.zeros(count), random_points(np.random.default_rng(2), [(-1, 1)] * count, 12)])
    least = np.maximum(points, -2 * points).max(axis=1)[:, None] * [1, 2]
    relaxation = ob.relax(ob.Implicit(residual, [(-1, 5), (-2, 11)], [(-1, 1)] * count), subgradient=route, tighten=0)
    found = relaxation(points)
    assert_supports(found, points, least, 1e-6)
    assert np.allclose(found.convex, least, atol=1e-6) and not found.message
    expected = {"lexicographic": np.eye(count)[0], "directional": [1.0] if count == 1 else [-0.5, -0.5]}
    if route in expected:
        assert found.convex_subgradient[0, 0] == pytest.approx(expected[route], abs=1e-6)
    assert relaxation.derivative(points[0], -np.eye(count)[0])[0] == pytest.approx([2, 4])


def test_the_lexicographic_sequence_stops_once_its_solution_is_unique():
    model = sampled("coupled3")[0]
    box, point = model.with_unknowns(*model.box), np.array([[0.7], [0.9], [1.0]])
    sensitivity = Sensitivity(RootPrograms(model, Subtangents(at=4)), *box, point, axis_probes(3))
    assert np.isfinite(sensitivity.lexicographic()).all() and sensitivity.linear_programs == 2


def test_directional_derivatives_match_differences():
    relaxation, point, direction = ob.relax(sampled("coupled3")[0]), np.array([0.7, 0.9, 1.0]), np.array([1, -2, 0.5])
    here, ahead = relaxation(point), relaxation(point + 1e-6 * direction)
    differences = [(ahead.convex - here.convex) / 1e-6, (ahead.concave - here.concave) / 1e-6]
    assert np.allclose(relaxation.derivative(point, direction), differences, atol=1e-4)


def test_without_slaters_condition_the_cut_is_still_valid():
    points = np.linspace(0, 1, 9)[:, None]
    model = ob.Implicit(lambda z, p: [z[0] ** 2 + z[1] ** 2 <= p[0]], [(-2, 2)] * 2, [(0, 1)])
    found = ob.relax(model, subgradient="lexicographic")(points)
    assert_supports(found, points, -np.sqrt(points), 1e-5)
    assert "Slater" in found.message and np.allclose(found.convex, -np.sqrt(points), atol=1e-5)


def test_relaxations_converge_quadratically():
    def gap(radius):
        found = ob.relax(ob.Implicit(coupled, [(-1, 3)] * 2, [(0.8 - radius, 0.8 + radius)] * 2))()
        return (found.concave - found.convex).max()

    assert gap(0.002) < gap(0.02) / 80 < gap(0.2) / 6400


def test_each_round_of_tightening_helps():
    model, _, roots = sampled("gas")
    found = [ob.bound(model, tighten=rounds) for rounds in (False, 1, 2)]
    assert [x.guarantee for x in found] == ["rigorous", "tolerance", "tolerance"]
    assert found[0].upper > found[1].upper > found[2].upper > roots.max()


def test_several_roots_and_a_gap():
    problem, p = ob.load(CASES / "roots_with_a_gap.toml"), np.array([-3, -2, -0.5, 0, 1, 2.5, 3])[:, None]
    relaxation, root = ob.relax(problem), (np.sqrt(p**2 - p) - 2) ** 2
    for sign in (1, -1):
        assert_supports(relaxation(p), p, sign * root)
    assert "no root" in relaxation([0.5]).message and "no root" in ob.bound(problem).message
    inside = ob.Implicit(lambda z, p: z**2 - (np.sqrt(p**2 - p) - 2) ** 4, [(-10, 10)], [(0.1, 0.9)])
    assert ob.bound(inside).status == ob.relax(inside)().status == "infeasible"


def test_a_point_without_a_root_has_infinite_relaxations():
    relaxation = ob.relax(ob.Implicit(lambda z, p: z**2 - p, [(-2, 2)], [(-1, 1)]))
    found = relaxation([[-0.5], [0.25]])
    assert found.convex[:, 0] == pytest.approx([np.inf, -0.5]) and found.concave[:, 0] == pytest.approx([-np.inf, 0.5])
    assert relaxation([-0.5]).status == "infeasible"
    assert ob.bound(ob.Implicit(lambda z, p: np.maximum(z, -z) + 1, [(-2, 2)])).status == "infeasible"


def test_both_inequalities_are_checked_with_one_unknown():
    # The convex side allows z <= p, and the concave one needs z >= 1.
    model = ob.Implicit(lambda z, p: [z[0] <= p[0], z[0] >= 1], [(0, 3)], [(0, 2)])
    assert ob.relax(model, tighten=False)([0.5]).status == "infeasible"


@pytest.mark.parametrize(
    ("residual", "unique"),
    [
        (lambda z, p: z[0] ** 3 + z[0] - p[0], True),
        (lambda z, p: 2 * z[0] + abs(z[0]) - p[0], True),
        (lambda z, p: z[0] ** 3 - 0.001 * z[0] - (p[0] - 0.123), False),  # three roots on a sliver
        (lambda z, p: z[0] + np.sqrt((p[0] - 0.123) ** 2 - 1e-8), False),  # none on a sliver
        (lambda z, p: z[0] - 3.001 * np.exp(-1e4 * (p[0] - 0.123) ** 2), False),  # out of range on a sliver
    ],
)
def test_uniqueness_is_claimed_only_where_it_holds(residual, unique):
    assert ob.bound(ob.Implicit(residual, [(-3, 3)], [(-1, 1)])).unique is unique


def test_both_axes_of_a_product_are_kept():
    found = ob.bound(ob.Implicit(lambda z, p: [z[0] * z[1]], [(-1, 1)] * 2))
    assert found.lower.tolist() == [-1, -1] and found.upper.tolist() == [1, 1] and not found.unique


@pytest.mark.parametrize(
    ("volume", "pressure", "words"), [((23.5, 26.5), (0.95, 1.05), "23.16"), ((0.07722, 0.2574), (59, 107), "0.2613")]
)
def test_a_range_that_cuts_roots_off_is_reported(volume, pressure, words):
    found = ob.bound(ob.Implicit(gas, [volume], [pressure, 297.77]))
    assert "cuts roots off" in found.message and words in found.message and not found.unique


def test_planted_roots_of_random_systems_are_never_lost():
    rng = np.random.default_rng(3)
    for size in (1, 1, 2, 2):
        box, rows = random_box(rng, size), [random_expression(rng, size) for _ in range(size)]
        roots = random_points(rng, box, 10)
        points = np.array([[row(z) for row in rows] for z in roots])
        ranges = np.column_stack([points.min(axis=0) - 1e-9, points.max(axis=0) + 1e-9])
        model = ob.Implicit.inverse(lambda z, rows=rows: [row(z) for row in rows], box, ranges)
        found = ob.relax(model, pieces=64)(points)
        assert np.all((found.lower <= roots) & (roots <= found.upper))
        assert_supports(found, points, roots, 1e-6)


@pytest.mark.parametrize("method", ["cao-khan", "subtangent", "sampling", "convex", "affine"])
def test_lower_bounds_and_the_search(method):
    problem = ob.Problem(sampled("quadratic")[0], lambda z, p: np.sin(20 * z[0]) + 0.1 * p[0])
    p = np.linspace(6, 9, 20_001)
    least = (np.sin(10 * (np.sqrt(p**2 - 16) - p)) + 0.1 * p).min()
    found = ob.minimize(problem, method, atol=1e-6, rtol=0)
    assert ob.lower_bound(problem, method).bound <= least
    assert found.status == "optimal" and found.bound <= least and found.fun == pytest.approx(least, abs=2e-6)


def test_the_search_closes_its_gap_among_several_roots():
    problem = ob.Problem(
        ob.Implicit(lambda z, p: z**3 - z - p, [(-2, 2)], [(-1, 1)]), lambda z, p: z[0] ** 2 - p[0] / 5
    )
    found, best = ob.minimize(problem, atol=1e-7, rtol=0), brentq(lambda z: 2 * z - (3 * z**2 - 1) / 5, -1, 1)
    least = best**2 - (best**3 - best) / 5
    assert found.status == "optimal" and found.bound <= least and found.fun == pytest.approx(least, abs=1e-7)
    assert least - 1e-3 < ob.bound(problem).lower[1] <= least


def test_a_vast_range_does_not_let_a_false_root_through():
    problem = ob.Problem(ob.Implicit.inverse(lambda z: z**3, [(-1e30, 1e30)], [(1, 8)]), lambda z, p: z[0])
    assert ob.minimize(problem).fun == pytest.approx(1)


def test_differentiable_relaxations_have_no_kinks():
    line = np.linspace([-1, 2], [2, -1], 4001) + 0.2 * np.sin(np.linspace(0, np.pi, 4001))[:, None]
    x, y = SmoothMcCormick.variables([(-1, 2.1)] * 2, line)
    found = x * y + abs(x) - np.maximum(x, y) * np.exp(y)
    truth = line.prod(axis=1) + abs(line[:, 0]) - line.max(axis=1) * np.exp(line[:, 1])
    for sign, side in ((1, found.under), (-1, found.over)):
        assert np.all(sign * side.value <= sign * truth + 1e-12)
        assert abs(np.diff(side.slopes)).max() < 0.1


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"residual": "mcormick"}, "did you mean"),
        ({"solver": "simplex"}, "no solver"),
        ({"tighten": -1}, "whole number"),
        ({"subgradient": "directional"}, "choose lexicographic"),
        ({"residual": lambda z, p, box: z[0]}, "must return a pair"),
        ({"residual": Subtangents(at=[(1, 2)])}, "points of 5 numbers"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(ob.InputError, match=words):
        ob.relax(sampled("coupled3")[0], **options)()
