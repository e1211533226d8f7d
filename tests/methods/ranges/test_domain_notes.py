"""A problem without time that gets no bound names the operation at fault."""

import numpy as np
import pytest

import odebound as ob
from odebound.methods.ranges.domain_notes import cut_note, domain_note, domain_note_near


@pytest.mark.parametrize(
    ("function", "method", "words"),
    [
        (np.log, None, "log may reach a pole, as its operand x lies in [-1, 1]"),
        (lambda x: np.sqrt(x + 1) + 1 / x, None, "Here a division may reach a pole, as its divisor x lies in [-1, 1]."),
        (lambda x: np.tan(2 * x), "natural", "tan may reach a pole"),
        (lambda x: x**-2, "lp-form", "the power -2 may reach a pole"),
        (np.sqrt, "mean-value", "sqrt may leave its domain"),
        (np.arcsin, "taylor", "asin may reach the edge of its domain"),
    ],
)
def test_bound_names_the_operation(function, method, words):
    assert words in ob.bound(ob.Function(lambda p: function(p["x"]), {"x": (-1, 1)}), method).message


def test_an_overflow_and_an_outer_operation_are_not_blamed():
    assert domain_note(ob.Problem(ob.Function(lambda p: np.exp(1e4 * p[0]) / p[0], [(1, 2)]))) == ""
    assert "log" not in domain_note(ob.Problem(ob.Function(lambda p: np.log(1 / p[0]), [(-1, 1)])))


def test_the_objective_of_an_equation_system():
    model = ob.Implicit(lambda z, p: z[0] - p[0], [(-9, 9)], [(0, 1)])
    assert "log may" in (message := ob.bound(ob.Problem(model, lambda z, p: np.log(z[0]) + 1 / (z[0] + 2))).message)
    assert "division" not in message


def test_only_what_fails_near_the_point_and_bears_on_the_verb():
    model = ob.Function(lambda p: 1 / (p[0] - 0.5) + np.log(p[0]), [(-1, 1), ob.Uncertain(0, 1)])
    problem = ob.Problem(model, subject_to=lambda x, p: np.sqrt(p[1] - p[0]) <= 2)

    def named(point, verb):
        return [x for x in ("division", "log", "sqrt") if x in domain_note_near(problem, np.array(point), verb)]

    assert named([0.5 + 1e-10, 0.9], "minimize") == ["division"] and named([1e-10, 0.9], "minimize") == ["log"]
    assert named([0.2, 0.9], "minimize") == named([0.5, 0.1], "verify") == ["sqrt"]
    assert named([0.5, 0.9], "verify") == []


@pytest.mark.parametrize("kind", [ob.Uncertain, ob.Disturbance])
def test_a_proof_says_that_it_holds_only_where_the_model_is_defined(kind):
    def problem(root):
        model = ob.ODE(lambda t, x, p: [root(x[0], p["w"]) - x[0]], [0.0], {"w": kind(-1, 1)}, (0, 1))
        return ob.Problem(model, always=lambda t, x, p: x[0] <= 2)

    found = ob.verify(problem(lambda x, w: np.sqrt(w)))
    assert found.status == "proved" and "sqrt may leave its domain, as its operand w lies in [-1, 1]" in found.message
    for root in (lambda x, w: np.sqrt(1 - w**2), lambda x, w: np.sqrt(x), lambda x, w: np.where(w > 0, np.sqrt(w), 0)):
        assert not cut_note(problem(root))
    assert cut_note(problem(lambda x, w: np.where(x > 0.5, np.sqrt(w), 1)))
