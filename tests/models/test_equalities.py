"""Equalities in any scale, unit and spelling, against closed forms."""

import numpy as np
import pytest

import odebound as ob
from odebound import Uncertain
from odebound.engines import engine_named
from odebound.graph.node import variables
from odebound.methods.workspace import Workspace
from odebound.models.equalities import directions
from odebound.search.scales import least_scale

# The factor of each constraint, and the unit of the first variable.
SCALINGS = [(1, 1), (1e-12, 1), (1e12, 1), (1, 1e-9), (1, 1e9)]


def scaled(cost, box, relations, factor=1, unit=1):
    """`relations` gives the residuals of the equalities, and those of the inequalities."""

    def natural(p):
        return [p[0] * unit, *p[1:]]

    def constraints(x, p):
        equal, below = relations(*natural(p))
        return [*(factor * r == 0 for r in equal), *(factor * r <= 0 for r in below)]

    model = ob.Function(lambda p: cost(*natural(p)), [tuple(np.divide(box[0], unit)), *box[1:]])
    return ob.Problem(model, subject_to=constraints)


def check_optimum(problem, optimum, **options):
    found = ob.minimize(problem, **{"atol": 0, "max_nodes": 5000} | options)
    if optimum is None:
        assert found.status == "infeasible"
    else:
        assert found.status == "optimal"
        assert found.bound <= optimum + 1e-7 * abs(optimum) and found.fun >= optimum - 1e-6 * abs(optimum)
    return found


def first(x, *others):
    return x


def total(*values):
    return sum(values)


OPTIMA = {
    "ion product": (total, [(0, 1e-5)] * 2, lambda h, oh: ([h * oh - 1e-14], []), 2e-7),
    "in wide ranges": (total, [(0, 1)] * 2, lambda h, oh: ([h * oh - 1e-14], []), 2e-7),
    "no constant term": (total, [(0, 1)] * 3, lambda h, oh, k: ([h * oh - k, k - 1e-14], []), 2e-7),
    "circle": (total, [(-2, 2)] * 2, lambda x, y: ([x**2 + y**2 - 2], []), -2),
    "all terms vanish": (lambda x, y: (x - 1) ** 2 + (y - 0.5) ** 2, [(-1, 2)] * 2, lambda x, y: ([x * y], []), 0.25),
    "one term": (first, [(1, 4)], lambda x: ([np.sin(x)], []), np.pi),
    "offset": (lambda t, y: y, [(0, 2e6), (0, 1)], lambda t, y: ([t - 1e6 - y], [1e6 + 0.5 - t]), 0.5),
    "redundant": (total, [(0, 1)] * 2, lambda x, y: ([x - 0.1, y - 0.2, x + y - 0.3], []), 0.3),
    "narrow miss": (total, [(0, 1)] * 2, lambda x, y: ([x * y - 1.000001], []), None),
    "for all values": (first, [(0, 1), Uncertain(1, 2)], lambda x, y: ([(x - 0.3) * y], []), 0.3),
    "not for all values": (first, [(0, 1), Uncertain(1, 1.0001)], lambda x, y: ([x - 0.3 * y], []), None),
    "pair": (total, [(0.1, 2)] * 2, lambda a, b: ([], [a * b - 0.7, 0.7 - b * a]), 2 * 0.7**0.5),
    "pair with factors": (
        lambda a, b: a * b,
        [(0.1, 2)] * 2,
        lambda a, b: ([], [0.3 * a + 0.7 * b - 1.1, 11 - 7 * b - 3 * a]),
        0.1 * 1.07 / 0.7,
    ),
    "pair and a repeat": (
        first,
        [(0, 2)],
        lambda x: ([], [np.exp(x) / 3 - 0.7, 2.1 - np.exp(x), 2 * (np.exp(x) - 2.1)]),
        np.log(2.1),
    ),
    "equality and a repeat": (first, [(0, 2)], lambda x: ([x**2 - 2], [2 * x**2 - 4]), 2**0.5),
    "thin band": (lambda h: -h, [(0, 1)], lambda h: ([], [1e-14 - h**2, h**2 - 4e-14]), -2e-7),
    "crossed band": (first, [(0, 1)], lambda h: ([], [4e-14 - h**2, h**2 - 1e-14]), None),
}


@pytest.mark.parametrize("name", OPTIMA)
@pytest.mark.parametrize("scaling", SCALINGS)
def test_the_optimum_is_the_same_in_any_scale(name, scaling):
    *parts, optimum = OPTIMA[name]
    check_optimum(scaled(*parts, *scaling), optimum)


VERDICTS = [
    ("proved", [(0.5, 1)], lambda x: ([np.sin(x) ** 2 + np.cos(x) ** 2 - 1], [])),
    ("proved", [(0, 1)], lambda x: ([], [x * (1 - x) - 0.2501])),
    ("violated", [(0, 1e-7)] * 2, lambda h, oh: ([h * oh - 1e-14], [])),
    ("violated", [(1e9, 1e9 + 1)], lambda t: ([t - 1e9], [])),
    ("violated", [(0, 1)], lambda x: ([], [np.exp(-1e8 * (x - 0.3) ** 2) - 0.9])),
]


@pytest.mark.parametrize(("status", "box", "relations"), VERDICTS)
@pytest.mark.parametrize("scaling", SCALINGS)
def test_the_verdict_is_the_same_in_any_scale(status, box, relations, scaling):
    problem = scaled(first, box, relations, *scaling)
    atol = 1e-9 * least_scale(Workspace(problem, engine_named("native"), 1e-8))
    assert ob.verify(problem, atol=atol, max_nodes=50_000).status == status


@pytest.mark.parametrize(("factor", "unit"), SCALINGS)
@pytest.mark.parametrize("square", [True, False])
def test_equation_systems_in_any_scale(factor, unit, square):
    def equations(z, p):
        return [factor * (z[0] * unit * z[1] - 1e-14), *[factor * (z[0] * unit - p[0] * z[1])] * square]

    model = ob.Implicit(equations, [(0, 1e-5 / unit), (0, 1e-5)], [(0.5, 2)])
    check_optimum(ob.Problem(model, lambda z, p: z[0] * unit + z[1]), 2e-7)


@pytest.mark.parametrize("scaling", SCALINGS)
def test_the_huge_terms_next_to_a_pole_excuse_nothing(scaling):
    found = ob.minimize(scaled(first, [(0, 2)], lambda x: ([1 / (x - 1) - 5], []), *scaling), max_nodes=300)
    assert found.bound <= 1.2 and found.fun == pytest.approx(1.2)


def test_a_given_tolerance_is_absolute():
    *parts, _ = OPTIMA["ion product"]
    assert ob.minimize(scaled(*parts), equality_tolerance=1e-8, atol=1e-12).fun <= 1e-12


def test_a_chain_in_a_case_file(tmp_path):
    (path := tmp_path / "chain.toml").write_text(
        '[parameters]\nx = [0, 2]\n[problem]\nminimize = "x"\nsubject_to = ["2 <= x^2 <= 2"]\n'
    )
    check_optimum(ob.load(path), 2**0.5)


def test_verify_gives_a_pair_of_inequalities_no_tolerance():
    assert ob.verify(scaled(first, [(1, 1 + 1e-15)], lambda x: ([], [x - 1, 1 - x]))).status == "violated"


def test_directions_agree_with_values():
    x, y = variables("x", 2)
    same = [x * (y + 1) - 2 / y, (4 / y - 2 * x - 2 * y * x) / -7, 1e-20 * (x * y + x) - 2e-20 / y]
    others = [x * (y + 1) - 2.000001 / y, x * (y + 1) - 2 * y, x * (y + 1) - 2 / y + 1e-30]
    found = directions([*same, *(-r for r in same), *others])
    assert list(found[:6]) == [found[0]] * 3 + [-found[0]] * 3 and len(set(abs(found))) == 4


def decay(unit, **constraints):
    """c(1) = exp(-k), with c in the given unit."""
    model = ob.ODE(lambda t, x, p: [-p[0] * x[0]], [1 / unit], [(0.1, 3)], (0, 1))
    return ob.Problem(model, lambda x, p: p[0], **constraints)


@pytest.mark.parametrize(("factor", "unit"), SCALINGS)
@pytest.mark.parametrize("spelling", ["equality", "pair", "with always", "inequality", "miss"])
def test_constraints_on_an_ode_in_any_scale(factor, unit, spelling):
    def excess(x, level=0.4):
        return factor * (x[0] * unit - level)

    constraints = {
        "equality": {"subject_to": lambda x, p: excess(x) == 0},
        "pair": {"subject_to": lambda x, p: [excess(x) <= 0, 3 * factor * unit * x[0] >= 1.2 * factor]},
        "with always": {"subject_to": lambda x, p: excess(x) <= 0, "always": lambda t, x, p: excess(x) >= 0},
        "inequality": {"subject_to": lambda x, p: excess(x) <= 0},
        "miss": {"subject_to": lambda x, p: excess(x, 0.9999 * np.exp(-3)) == 0},
    }[spelling]
    check_optimum(decay(unit, **constraints), None if spelling == "miss" else -np.log(0.4), max_nodes=200)


@pytest.mark.parametrize("implicit", [False, True])
@pytest.mark.parametrize(("box", "failed"), [((0, 3), 0), ((-2, 1), 2)])
def test_the_constraint_that_a_counterexample_fails(implicit, box, failed):
    model = ob.Implicit(lambda z, p: z[0] - p[0], [(-9, 9)], [box]) if implicit else ob.Function(sum, [box])

    def constraints(z, p):
        x = z[0] if implicit else p[0]
        return [x <= 2, np.sqrt(x + 2.5) <= 9, x >= -1]

    found = ob.verify(ob.Problem(model, subject_to=constraints))
    assert (found.status, found.constraint, found.time) == ("violated", f"subject_to[{failed}]", None)


def test_an_equality_on_a_decayed_state_is_met():
    model = ob.ODE(lambda t, x, p: -p[0] * x[0], [1], [(0, 60)], (0, 1))
    found = ob.minimize(ob.Problem(model, lambda x, p: p[0], subject_to=lambda x, p: x[0] == 0.01), max_nodes=2000)
    assert (found.status, found.fun) == ("optimal", pytest.approx(np.log(100), abs=1e-5))
