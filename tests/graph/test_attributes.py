"""Entries are read as attributes too."""

import numpy as np
import pytest

import odebound as ob
from odebound.graph.evaluate import evaluate

Q = np.array([[1.0, 2.0], [3.0, 4.0]])


def rates(rate):
    model = ob.ODE(rate, {"c": 1, "T": 1}, {"k": 5, "size": 7}, (0, 1))
    return evaluate(model.rates, dict(zip(model.states, [2.0, 3.0], strict=True)))


@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        (lambda t, x, p: [-p.k * x.c, x.T], [-10, 3]),
        (lambda t, x, p: [x[0], -x.T], [2, -3]),
        (lambda t, x, p: np.hstack([x[0], -x.T]), [2, -3]),
        (lambda t, x, p: -x.T, [-2, -3]),
        (lambda t, x, p: [-x.T], [-2, -3]),
        (lambda t, x, p: [x[0], x.T if x.T > 1 else 0], [2, 3]),
        (lambda t, x, p: p.k * p.size * x / np.size(p), [35, 52.5]),
        (lambda t, x, p: [x.T @ Q @ x, 0], [70, 0]),
        (lambda t, x, p: [np.dot(x.T, x), x.size], [13, 2]),
        (lambda t, x, p: [p.k * x.T.dot(x), x.c], [65, 2]),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_name_is_the_entry_unless_the_array_is_meant(rate, expected):
    assert rates(rate) == expected


@pytest.mark.parametrize("rate", [lambda t, x, p: [0 * x.c, 0], lambda t, x, p: [0, 0 * x.T]])
@pytest.mark.filterwarnings("error")
def test_a_constraint_reads_a_temperature_as_the_rates_do(rate):
    model = ob.ODE(rate, {"c": 500, "T": 300}, [], (0, 1))
    assert ob.verify(ob.Problem(model, always=lambda t, x, p: x.T <= 400)).status == "proved"


@pytest.mark.parametrize("always", [lambda t, x, p: x.T <= 400, lambda t, x, p: [v <= 400 for v in np.ravel(x.T)]])
def test_a_model_without_attributes_keeps_the_transpose_in_its_constraints(always):
    model = ob.ODE(lambda t, x, p: 0 * x, {"c": 500, "T": 300}, [], (0, 1))
    with pytest.warns(UserWarning, match=r"always reads \.T as NumPy's"):
        assert ob.verify(ob.Problem(model, always=always)).status == "violated"


@pytest.mark.parametrize("expression", [lambda t, x, p: x.T, lambda t, x, p: [x.T]])
def test_a_model_without_attributes_keeps_the_transpose_in_a_tube(expression):
    tube = ob.bound(ob.ODE(lambda t, x, p: 0 * x, {"c": 500, "T": 300}, [], (0, 1)))
    with pytest.warns(UserWarning, match=r"expression reads \.T as NumPy's"):
        assert tube.during(0, 1, expression)[0] == pytest.approx([500, 300])


@pytest.mark.filterwarnings("error")
def test_a_constraint_reads_a_temperature_as_the_function_does():
    model = ob.Function(lambda p: p.c + p.T, {"c": (500, 501), "T": (300, 301)})
    assert ob.verify(ob.Problem(model, subject_to=lambda x, p: p.T <= 400)).status == "proved"


@pytest.mark.filterwarnings("error")
def test_the_entry_is_read_where_an_array_would_be_refused():
    event = ob.Event(at=lambda p: p.T, set=lambda t, x, p: {"T": x.T + 1})
    model = ob.ODE(lambda t, x, p: 0 * x, {"c": 500, "T": 300}, {"k": 0.1, "T": 0.5}, (0, 1), events=[event])
    problem = ob.Problem(model, lambda x, p: x.T, always=lambda t, x, p: [x.T <= 400, x.T >= 0])
    assert ob.simulate(problem).fun == 301
    assert len(problem.always) == 2


@pytest.mark.filterwarnings("error")
def test_a_single_state_is_never_in_doubt():
    model = ob.ODE(lambda t, x, p: -x.T, {"T": 300}, [], (0, 1))
    assert ob.verify(ob.Problem(model, always=lambda t, x, p: x.T <= 400)).status == "proved"


def test_a_measured_name_takes_one_value():
    model = ob.ODE(lambda t, x, p: -p[0] * x, [1, 2], [(1, 2)], (0, 1))
    with pytest.raises(ob.InputError, match="measure gives 2 values for 'y'"):
        ob.Problem(model, data=ob.Data([1], {"y": [0.5]}, measure=lambda t, x, p: {"y": x}))


def test_where_both_readings_fit_a_warning_says_which_holds():
    with pytest.warns(UserWarning, match=r"reads \.T as NumPy's attribute; write \['T'\]") as caught:
        assert rates(lambda t, x, p: x.T * x) == [4, 9]
    assert caught[0].filename == __file__


def test_a_misspelt_name_gets_its_near_match():
    with pytest.raises(ob.TracingError, match="in rate, there is no entry named 'K'; did you mean 'k'"):
        rates(lambda t, x, p: -p.K * x)
