"""Each kind of problem on an ODE, against closed forms."""

import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar

import odebound as ob


def assert_certifies(found, optimum, sign=1, guarantee="rigorous", room=1e-7):
    assert (found.status, found.guarantee) == ("optimal", guarantee)
    assert sign * found.bound <= sign * optimum + 1e-12
    assert sign * found.fun >= sign * optimum - room
    assert found.gap == pytest.approx(sign * (found.fun - found.bound))


def series(k1=(0.5, 5), k2=1.0):
    def rate(t, x, p):
        return [-p["k1"] * x["a"], p["k1"] * x["a"] - p["k2"] * x["b"]]

    return ob.ODE(rate, {"a": 1, "b": 0}, {"k1": k1, "k2": k2}, (0, 2))


def intermediate(k1, k2, t):
    return k1 / (k2 - k1) * (np.exp(-k1 * t) - np.exp(-k2 * t))


def peak(k1, k2):
    return intermediate(k1, k2, np.log(k1 / k2) / (k1 - k2))


def test_a_running_cost():
    model = ob.ODE(lambda t, x, p: p[0], [1.0], [ob.Control(-3, 3)], (0, 1))
    found = ob.minimize(ob.Problem(model, integrand=lambda t, x, p: x[0] ** 2 + p[0] ** 2), atol=1e-7, rtol=0)
    assert_certifies(found, 13 / 16)  # 1 + u + 4 u^2 / 3
    assert found.p == {"p[0]": [pytest.approx(-3 / 8, abs=1e-4)]}


def test_maximize():
    found = ob.minimize(ob.Problem(series(), lambda x, p: x["b"], maximize=True), atol=1e-6, rtol=0)
    best = minimize_scalar(lambda k: -intermediate(k, 1.0, 2.0), bounds=(0.5, 4.9), options={"xatol": 1e-10})
    assert_certifies(found, -best.fun, sign=-1)


@pytest.mark.parametrize("method", [None, "taylor-model", "subtangent"])
def test_an_inequality_at_the_end(method):
    problem = ob.Problem(series(), lambda x, p: p["k1"], subject_to=lambda x, p: x["a"] <= 0.1)
    found = ob.minimize(problem, method, atol=1e-5, rtol=0)
    assert_certifies(found, np.log(10) / 2, guarantee="tolerance" if method == "subtangent" else "rigorous")


def test_an_equality_at_the_end():
    model = ob.ODE(lambda t, x, p: [x[1], p[0]], [0, 0], [ob.Control(-9, 9, stages=3)], (0, 1))
    problem = ob.Problem(model, integrand=lambda t, x, p: p[0] ** 2, subject_to=lambda x, p: [x[0] == 1, x[1] == 0])
    found = ob.minimize(problem, atol=1e-4, rtol=0)
    assert_certifies(found, 13.5, room=1e-5)
    assert found.p["p[0]"] == pytest.approx([4.5, 0, -4.5], abs=1e-3)


def test_constraints_that_cannot_be_met():
    found = ob.minimize(ob.Problem(series(), lambda x, p: x["a"], subject_to=lambda x, p: x["b"] >= 0.3))
    assert (found.status, found.guarantee, found.p, found.bound) == ("infeasible", "rigorous", None, np.inf)


def test_a_path_constraint_that_fails_only_between_mesh_points():
    """The spike is a tenth as wide as any grid on which constraints are sampled."""
    model = ob.ODE(lambda t, x, p: [1.0], [0.0], [(0, 2)], (0, 1))
    problem = ob.Problem(
        model, lambda x, p: -p[0], always=lambda t, x, p: p[0] / (1 + ((x[0] - 0.61237) / 5e-4) ** 2) <= 1
    )
    assert_certifies(ob.minimize(problem, atol=1e-4, rtol=0, time_limit=60), -1.0)


def test_a_path_constraint_in_a_window():
    problem = ob.Problem(series(), lambda x, p: -p["k1"], always=lambda t, x, p: (x["a"] >= 0.2, (0, 1)))
    assert_certifies(ob.minimize(problem, atol=1e-5, rtol=0), np.log(0.2))


def test_a_limit_that_the_initial_value_sits_on():
    problem = ob.Problem(series(), lambda x, p: x["a"], always=lambda t, x, p: [x["b"] >= 0, x["b"] <= 0.5])
    assert_certifies(ob.minimize(problem, atol=1e-6, rtol=0), np.exp(-4.0))  # the peak is 1/2 at k1 = 2


@pytest.mark.parametrize("rigorous", [False, True])
def test_a_constraint_for_all_uncertain_values(rigorous):
    problem = ob.Problem(series(k2=ob.Uncertain(0.8, 1.2)), lambda x, p: x["a"], always=lambda t, x, p: x["b"] <= 0.55)
    found = ob.minimize(problem, atol=1e-6, rtol=0, rigorous=rigorous)
    assert_certifies(found, np.exp(-2 * brentq(lambda k: peak(k, 0.8) - 0.55, 1, 5, xtol=1e-14)))
    assert list(found.p) == ["k1"]
    assert peak(found.p["k1"], 0.8) <= 0.55


def test_a_worst_case_inside_the_uncertain_range():
    model = ob.ODE(
        lambda t, x, p: p[0] ** 2 - (p[1] - 0.3) ** 2 + p[0] * p[1], [0.0], [(-1, 1), ob.Uncertain(-1, 1)], (0, 1)
    )
    found = ob.minimize(ob.Problem(model, lambda x, p: x[0]), atol=1e-5, rtol=0)
    assert_certifies(found, -0.018)  # the worst case is 5 p^2 / 4 + 0.3 p


def test_a_worst_case_at_a_kink_with_an_uncertain_start():
    model = ob.ODE(lambda t, x, p: p[0] - x[0], [(0, 2)], [(-3, 3)], (0, 1))
    found = ob.minimize(ob.Problem(model, lambda x, p: (x[0] - 1) ** 2), atol=1e-5, rtol=0)
    assert_certifies(found, np.exp(-2))


def test_the_default_goes_where_taylor_models_cannot():
    model = ob.ODE(lambda t, x, p: p[0] - np.sqrt(x[0]), [0.0], [(0.5, 1)], (0, 1))
    found = ob.minimize(ob.Problem(model, lambda x, p: (x[0] - 0.3) ** 2), time_limit=60)
    assert_certifies(found, 0.0, guarantee="tolerance")


def test_a_very_stiff_model():
    model = ob.ODE(lambda t, x, p: [1e8 * (p[0] - x[0]), x[0] - x[1]], [0, 0], [(0, 2)], (0, 1))
    found = ob.minimize(ob.Problem(model, lambda x, p: (x[1] - 0.5) ** 2), time_limit=60)
    assert_certifies(found, 0.0, guarantee="rigorous")


def test_rigorous_refuses_a_method_that_is_not():
    with pytest.raises(ob.UnsupportedError, match="not rigorous"):
        ob.minimize(ob.Problem(series(), lambda x, p: x["a"]), "sampling", rigorous=True)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_units_of_a_parameter_change_nothing(unit):
    def nodes(unit):
        model = ob.ODE(
            lambda t, x, p: [x[1], -p[0] / unit * x[0] - p[1] * x[1]], [1, 0], [(unit, 30 * unit), (0, 1)], (0, 3)
        )
        return ob.minimize(ob.Problem(model, lambda x, p: x[0] + 0.1 * x[1])).nodes

    assert nodes(unit) == pytest.approx(nodes(1.0), rel=0.2)


@pytest.mark.parametrize("kind", ["subject_to", "always"])
def test_a_constraint_that_is_huge_on_most_of_the_box_is_still_met(kind):
    model = ob.ODE(lambda t, x, p: [np.exp(p[0])], [0], [(0, 60)], (0, 1))
    limit = {"subject_to": lambda x, p: x[0] <= 2, "always": lambda t, x, p: x[0] <= 2}[kind]
    assert_certifies(ob.minimize(ob.Problem(model, lambda x, p: -p[0], **{kind: limit})), -np.log(2))


def test_the_best_point_lies_inside_the_domain():
    model = ob.ODE(lambda t, x, p: [np.sqrt(1 - p[0] ** 2)], [0], [(-2, 2)], (0, 1))
    found = ob.minimize(ob.Problem(model, lambda x, p: x[0] + p[0]), max_nodes=2000)
    assert_certifies(found, -1.0, guarantee="tolerance")
    assert found.p["p[0]"] >= -1 - 1e-15


def test_values_at_which_a_constraint_is_undefined_are_dropped():
    problem = ob.Problem(series(), lambda x, p: p["k1"], subject_to=lambda x, p: np.sqrt(p["k1"] - 0.7) <= x["a"])
    assert_certifies(ob.minimize(problem, max_nodes=2000), 0.7)


def test_solutions_that_blow_up_fail_a_path_constraint_first():
    model = ob.ODE(lambda t, x, p: [p[0] * x[0] ** 2], [1], [(0, 2)], (0, 1))
    found = ob.minimize(ob.Problem(model, lambda x, p: -p[0], always=lambda t, x, p: x[0] <= 4), max_nodes=1000)
    assert found.status == "optimal"
    assert found.bound <= -0.75 <= found.fun


@pytest.mark.parametrize(
    "problem",
    [
        ob.Problem(series(), lambda x, p: p["k1"], subject_to=lambda x, p: x["a"] <= 0.1),
        ob.Problem(series(k2=ob.Uncertain(0.8, 1.2)), lambda x, p: x["b"]),
    ],
)
def test_a_discretised_relaxation_never_ignores_constraints_or_uncertainty(problem):
    with pytest.raises(ob.UnsupportedError, match="constraints or uncertain names"):
        ob.minimize(problem, "subtangent", relaxation="implicit-euler")
