"""Outputs beside the states, in every form of a result."""

import numpy as np
import pytest

import odebound as ob
from odebound import deadline
from odebound.models.events import Event

K = np.linspace(1, 2, 41)


def model(outputs=lambda t, x, p: {"flow": p["k"] * x["q"] + t}):
    return ob.ODE(lambda t, x, p: [-p["k"] * x["q"]], {"q": 1}, {"k": (1, 2)}, (0, 1), outputs=outputs)


def truth(t, k=K):
    return np.array([np.exp(-k * t), k * np.exp(-k * t) + t]).T


def assert_holds(ends, values):
    assert np.all((ends[0] <= values + 1e-12) & (values - 1e-12 <= ends[1]))


@pytest.mark.parametrize("method", ["taylor-model", "harrison"])
def test_a_tube_has_a_column_for_each_output(method, tmp_path):
    tube = ob.bound(model(), method)
    tube.save(tmp_path / "tube.zip")
    for each in (tube, ob.load_result(tmp_path / "tube.zip")):
        assert each.names == ("q", "flow")
        assert_holds((each.lower[-1], each.upper[-1]), truth(1))
        assert_holds(each(0.333), truth(0.333))
        assert_holds(each(0.333, lambda t, x, p: x["q"]), truth(0.333)[:, :1])
        assert each.to_dict()["sampled_upper"]["flow"][-1] == pytest.approx(truth(1)[:, 1].max())
    tube.to_csv(tmp_path / "tube.csv")
    assert "flow.lower" in (tmp_path / "tube.csv").read_text()
    assert "flow" in repr(tube)
    if method == "taylor-model":
        assert_holds(tube.during(0.2, 0.4), np.concatenate([truth(0.2), truth(0.4)]))


@pytest.fixture
def unsolved(monkeypatch):
    """A tube whose method runs out of time before it has any bound."""

    def expire(*_):
        raise deadline.Expired

    monkeypatch.setattr(ob.Harrison, "enclose", expire)
    return lambda given: ob.bound(given, "harrison", time_limit=0)


def test_a_tube_without_time_to_solve_still_has_them(unsolved):
    tube = unsolved(model())
    assert tube.lower.shape[1] == tube.sampled_lower.shape[1] == 2
    assert_holds(tube(0), truth(0))


def test_a_tube_without_time_to_solve_holds_the_value_after_a_dose_at_the_start(unsolved):
    dosed = ob.ODE(lambda t, x: -x, [0, 1], t_span=(0, 1), events=[Event(every=0.5, set={0: 5})])
    tube = unsolved(dosed)
    assert_holds(tube(0), np.array([5, 1]))
    assert tube.upper[0, 1] == 1


def test_an_output_that_may_be_undefined_has_no_bound_there():
    tube = ob.bound(model(lambda t, x, p: {"root": np.sqrt(x["q"] - 0.25)}), "harrison")
    assert np.isfinite(tube.upper[0]).all()
    assert (tube.lower[-1, 1], tube.upper[-1, 1]) == (-np.inf, np.inf)
    assert "The output root has no bound at t = 0.7," in tube.message


@pytest.mark.parametrize("t", [None, 0.4])
def test_relaxations_of_outputs_hold_with_their_subtangents(t):
    relaxation = ob.relax(ob.Problem(model(), data=ob.Data([0.5, 1], {"flow": [1.2, 1.3]})))
    found, values = relaxation(K[:, None], t), truth(t or 1)
    assert found.names == ("q", "flow", "objective")[: 2 if t else 3]
    assert_holds((found.convex[:, :2], found.concave[:, :2]), values)
    sides = ((found.convex, found.convex_subgradient), (found.concave, found.concave_subgradient))
    assert_holds([value[10, :2] + slope[10, :2, 0] * (K - K[10])[:, None] for value, slope in sides], values)
    assert found.plot().axes[1].lines[0].get_ydata()[-1] == pytest.approx(values[-1, 1])


def test_a_plot_shows_an_output_with_its_limit():
    problem = ob.Problem(model(), always=lambda t, x, p: p["k"] * x["q"] + t <= 1.75)
    panel = ob.verify(problem).plot().axes[1]
    lines = {line.get_label(): line.get_ydata() for line in panel.lines}
    assert (panel.get_ylabel(), list(lines["limit"])) == ("flow", [1.75, 1.75])
    assert lines["counterexample"].max() > 1.75


def test_an_output_that_cancels_does_not_count_as_loose():
    balance = {"outputs": lambda t, x, p: {"lost": x[0] + x[1] - 1}}
    tube = ob.bound(ob.ODE(lambda t, x, p: [-p[0] * x[0], p[0] * x[0]], [1, 0], [(1, 1.1)], (0, 1), **balance))
    assert (tube.method, tube.message) == ("taylor-model", "") and -1e-6 < tube.lower[-1, 2] <= 0 <= tube.upper[-1, 2]
