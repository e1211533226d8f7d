"""Controls on stages of unequal length, held against the closed form of x' = u - x."""

import numpy as np
import pytest

import odebound as ob
from odebound.methods.description import fingerprint

TIMES = [0, 0.1, 0.7]
WEIGHTS = np.diff(np.exp(np.array([*TIMES, 1]) - 1))  # of the stages in x(1)
CASE = """time.span = [0, 1]
controls.u = { range = [0, 1], %s }
states.x = { initial = 0, rate = "u - x" }
states.J = { initial = 0, rate = "(u - t)^2" }
problem.minimize = "J"
"""


def lag(control=None, rate=lambda t, x, p: [p["u"] - x[0]], **more):
    return ob.ODE(rate, {"x": 0}, {"u": control or ob.Control(0, 1, times=TIMES)}, (0, 1), **more)


def case(folder, entry):
    (path := folder / "case.toml").write_text(CASE % entry)
    return ob.load(path)


@pytest.mark.parametrize("times", [TIMES, [*TIMES, 1], np.array([*TIMES, 1 - 1e-16]), [1e-17, 0.1, 0.7]])
def test_the_end_of_the_span_may_close_the_list(times):
    model = lag(ob.Control(0, 1, times=times, guess=[0, 0.5, 1]))
    assert list(model.phases.control_starts.values()) == [tuple(TIMES)]
    assert [x.guess for x in model.variables] == [0, 0.5, 1]


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        ("times = [0.1, 0.7]", "no stage before the time 0.1"),
        ("times = [0, 2]", "outside the time span"),
        ("times = [0, 0.5, 0.5]", "increasing order"),
        ("times = []", "such as"),
        ("times = 3", "such as"),
        ("times = [0, 0.5, 1], stages = 3", "start 2 stages, not 3"),
        ("times = [0, 0.5, 1], guess = [0, 0, 0]", "3 values for 2 stages"),
        ("times = [0, 1e-15, 0.99999999999999999, 1.0000000000000002]", "but for rounding"),
    ],
)
def test_unclear_times_are_refused(tmp_path, entry, words):
    with pytest.raises(ob.InputError, match=words):
        case(tmp_path, entry)


@pytest.mark.parametrize("engine", ["native", "casadi"])
@pytest.mark.parametrize("method", ["scott-barton", "song-khan"])
def test_relaxations_switch_at_the_times(method, engine):
    point = np.array([0.9, 0.1, 0.5])
    found = ob.relax(lag(), method, engine=engine)(point)
    assert np.ravel([found.convex, found.concave]) == pytest.approx(WEIGHTS @ point, abs=1e-5)


@pytest.mark.parametrize("method", ["auto", "harrison", "taylor-model", "linear", "polytopes", "implicit-euler"])
def test_tubes_switch_at_the_times(method):
    """The second state gets each stage with a sign, so its range depends on when the stages start."""
    signed = {"u": ob.Control(0, 1, times=TIMES)}
    model = ob.ODE(lambda t, x, p: [p["u"] * (t - 0.4)], [0], signed, (0, 1))
    parts = np.diff((np.array([*TIMES, 1]) - 0.4) ** 2 / 2)
    tube, exact = ob.bound(model, method), np.array([parts[parts < 0].sum(), parts[parts > 0].sum()])
    slack = 0.02 if tube.guarantee == "discretized" else 1e-7
    assert tube.lower[-1, 0] <= exact[0] + slack and exact[1] - slack <= tube.upper[-1, 0]
    if method in ("auto", "taylor-model", "linear"):
        assert [tube.lower[-1, 0], tube.upper[-1, 0]] == pytest.approx(exact, abs=1e-3)


def test_an_export_switches_at_the_times():
    point = [0.9, 0.1, 0.5]
    assert float(ob.to_casadi(lag())(point, point)[0]) == pytest.approx(WEIGHTS @ point, abs=1e-6)


def test_an_optimum_and_its_stored_copy(tmp_path):
    problem = case(tmp_path, 'times = [0, "1/10", 0.7]')
    found = ob.minimize(problem, atol=1e-6)
    assert found.p["u"] == pytest.approx([0.05, 0.4, 0.85], abs=1e-4)
    assert found.bound <= np.sum(np.diff([*TIMES, 1]) ** 3) / 12 <= found.fun
    found.save(tmp_path / "found.npz")
    again = ob.load_result(tmp_path / "found.npz")._workspace.problem
    others = (case(tmp_path, entry) for entry in ("stages = 3", "times = [0, 0.2, 0.7]"))
    assert fingerprint(again) == fingerprint(problem) not in map(fingerprint, others)


def test_a_counterexample_switches_at_the_times():
    model = lag(rate=lambda t, x, p: [p["u"] * (t - 0.35)])
    parts = np.diff((np.array([*TIMES, 1]) - 0.35) ** 2 / 2)
    most = parts[parts > 0].sum()
    assert ob.verify(ob.Problem(model, subject_to=lambda x, p: x[0] <= most + 1e-3)).status == "proved"
    found = ob.verify(ob.Problem(model, subject_to=lambda x, p: x[0] <= most - 1e-3))
    assert parts @ found.counterexample["u"] > most - 1e-3


def test_experiments_share_the_times():
    data = ob.Data([1.0], {"x": [0.3]})
    assert list(ob.Problem([lag(), lag()], data=[data, data]).model.phases.control_starts.values()) == [tuple(TIMES)]
    with pytest.raises(ob.InputError, match="different ranges or stages"):
        ob.Problem([lag(), lag(ob.Control(0, 1, 3))], data=[data, data])
