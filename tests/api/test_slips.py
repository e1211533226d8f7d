"""What a newcomer gets wrong is named, and nothing that is stated is dropped in silence."""

import math

import numpy as np
import pandas as pd
import pytest

import odebound as ob

DECAY = ob.ODE(lambda t, x, p: [-p.k * x.A], {"A": 1}, {"k": (0.1, 2)}, (0, 2))


def test_a_range_that_nothing_reads_is_named():
    ranges = {"k": (0.1, 2), "u": ob.Control(0, 1, 2), "w": ob.Disturbance(0, 1), "v": ob.Control(0, 1, 2), "c": (1, 2)}
    model = ob.ODE(lambda t, x, p: [-1.5 * x.A], {"A": (1, 2)}, ranges, (0, 2))
    verdict = ob.verify(ob.Problem(model, subject_to=lambda x, p: p.c + p.v >= x.A))
    assert verdict.message == "Nothing depends on these ranges: k, u, w."
    assert ob.bound(DECAY).message == ""


def test_an_event_after_the_span_is_named():
    events = [ob.Event(at=[120, 60], set={"A": 1}), ob.Event(at=[2, 60], set={"A": 2})]
    events += [ob.Event(every=1, start=30, until=40, set={"A": 3})]
    path = ob.simulate(ob.ODE(lambda t, x, p: [-x.A], {"A": 0}, {}, (0, 24), events=events))
    assert path.message.endswith("after the end of the span never fire: t = 60, t = 30.")


def test_a_counterexample_with_a_disturbance_can_be_replayed():
    model = ob.ODE(
        lambda t, x, p: [p.w + p.v], {"a": 0}, {"w": ob.Disturbance(-1, 1), "v": ob.Disturbance(0, 1)}, (0, 4)
    )
    path = ob.simulate(ob.Problem(model, lambda x, p: x.a + p.w), {"w": [1, -0.5], "v": 0}, times=[2, 4])
    assert [*path.values["a"], path.fun] == pytest.approx([2, 1, 0.5])
    verdict = ob.verify(ob.Problem(model, always=lambda t, x, p: x.a <= 7))
    assert ob.simulate(model, verdict.counterexample).values["a"].max() > 7


def test_saving_under_the_name_of_a_table(tmp_path):
    with pytest.warns(UserWarning, match="use to_csv"):
        ob.simulate(DECAY, {"k": 1}).save(path := tmp_path / "path.csv")
    with pytest.raises(ob.CaseError, match="load_result"):
        ob.load(path)
    assert ob.load_result(path).values["A"][-1] == pytest.approx(math.exp(-2))


def filling(t, y, k):
    rates = np.zeros_like(y)
    rates[0] = -y[0] * k
    return rates


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        (lambda: ob.Problem(DECAY, lambda t, x, p: x.A), "it takes no time"),
        (lambda: ob.Problem(DECAY, lambda x, p: x.A ^ 2), r"a power is written \*\*"),
        (lambda: ob.Problem(DECAY, data=pd.DataFrame({"t": [1], "A": [1]})), "not a DataFrame; for a table"),
        (lambda: ob.bound(DECAY, t_eval=[1]), "as times="),
        (lambda: ob.bound(DECAY, level=0.9), "an option of confidence-set"),
        (lambda: ob.from_scipy(filling, (0, 1), [1], args=([1, 2],)), "a range is a tuple"),
    ],
)
def test_the_error_names_the_fix(slip, message):
    with pytest.raises(ob.InputError, match=message):
        slip()
