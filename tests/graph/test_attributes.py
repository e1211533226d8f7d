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


def test_a_constraint_on_a_temperature_is_one_constraint():
    model = ob.ODE(lambda t, x, p: 0 * x, {"c": 500, "T": 300}, [], (0, 1))
    assert ob.verify(ob.Problem(model, always=lambda t, x, p: x.T <= 400)).status == "proved"


def test_where_both_readings_fit_a_warning_says_which_holds():
    with pytest.warns(UserWarning, match=r"reads \.T as NumPy's attribute; write \['T'\]") as caught:
        assert rates(lambda t, x, p: x.T * x) == [4, 9]
    assert caught[0].filename == __file__


def test_a_misspelt_name_gets_its_near_match():
    with pytest.raises(ob.TracingError, match="in rate, there is no entry named 'K'; did you mean 'k'"):
        rates(lambda t, x, p: -p.K * x)
