"""Slips in the arguments of public classes and functions get an error that names the fix."""

from pathlib import Path

import numpy as np
import pytest

import odebound as ob

ENZYME = Path(__file__).parents[1] / "cases" / "enzyme.xml"
DECAY = ob.ODE(lambda t, x, p: [-p["k"] * x["c"]], {"c": 1}, {"k": (1, 2)}, (0, 1))


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        (lambda: ob.Problem(DECAY, lambda x, p: x["c"], maximize="false"), "maximize must be true or false"),
        (lambda: ob.Problem(DECAY, maximize=lambda x, p: x["c"]), "give the function as the objective"),
        (lambda: ob.Problem(ob.Problem(DECAY)), r"pass problem\.model"),
        (lambda: ob.Problem({"a": DECAY}), "column of experiments"),
        (lambda: ob.ODE(lambda t, x, p: np.interp(t, [0, 1, 2], [1, np.nan, 2]), [1], [], (0, 2)), "holds nan"),
        (lambda: ob.ODE(lambda t, x, p: np.interp(t, [0, 1, np.inf], [1, 3, 2]), [1], [], (0, 2)), "holds inf"),
        (lambda: ob.Event(at=1, terminal="no"), "terminal must be true or false"),
        (lambda: ob.ConfidenceSet(rigorous="false"), "rigorous must be true or false"),
        (lambda: ob.Control(0, 1, [0, 0.5]), r"write times=\[0, 0.5\]"),
        (lambda: ob.Data("t", "data.csv"), "read it first"),
        (lambda: ob.TaylorModel(tightness=-1), "zero or more"),
        (lambda: ob.Polytopes(tightness=0), "above zero"),
        (lambda: ob.Interval([0, 1], [1, 2, 3]), "shapes"),
        (lambda: ob.McCormick(0, 1, [0.1, 0.2], [0.3, 0.4, 0.5]), "shapes"),
        (lambda: ob.McCormick.variables((0, 1), 0.5), "pairs"),
        (lambda: ob.sample(3, [(0, 1)]), "expected a function"),
        (lambda: ob.sample(np.sum, [(0, 1)], concave="no"), "concave must be true or false"),
        (lambda: ob.sample(np.sum, [(0, 1), (0, 1)])([1]), "a point needs 2 values"),
        (lambda: ob.from_sbml(ENZYME, (0, 1), outputs={"a": 1}), "must be a function"),
        (lambda: ob.from_sbml(ENZYME, (0, 1), outputs=lambda t, p, x: {"a": x[0]}), "called in the order"),
        (lambda: ob.from_sbml(ENZYME, (0, 1), events=ob.Event(at=1, set=lambda t, p, x: {})), "called in the order"),
    ],
)
def test_a_slip_is_refused(slip, message):
    with pytest.raises(ob.InputError, match=message):
        slip()


def test_other_spellings_mean_the_same():
    assert ob.ImplicitEuler(truncation=np.True_).plain_options()["truncation"] is True
    assert ob.McCormick.variables([ob.Interval(0, 2)], 0.5)[0].interval == ob.Interval(0, 2)
    assert "output[0]" in ob.from_sbml(ENZYME, (0, 1), outputs=lambda t, x, p: [x["S"]]).outputs


def test_an_option_that_is_a_numpy_number_is_saved(tmp_path):
    tube = ob.bound(DECAY, ob.ImplicitEuler(steps=np.int64(2)))
    tube.save(tmp_path / "tube.zip")
    np.testing.assert_array_equal(ob.load_result(tmp_path / "tube.zip")(0.7), tube(0.7))


def test_a_switch_may_be_zero_or_one():
    assert [ob.Problem(DECAY, lambda x, p: x["c"], maximize=given).maximize for given in (0, 1)] == [False, True]
