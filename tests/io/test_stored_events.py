"""Events, outputs and tables in stored files and in several experiments."""

import json
from pathlib import Path

import numpy as np
import pytest
from random_odes import CASES

import odebound as ob
from odebound.methods.description import described, fingerprint, restored
from odebound.models.events import Event

STORED = Path(__file__).parents[1] / "stored"
EVERYTHING = """[parameters]
delay = [1, 2]
[controls]
c = { range = [0, 1], stages = 2 }
[disturbances]
w = [0, 0.1]
[inputs]
u = { times = [0, 1, 2], values = [3, 4, 5], between = "linear" }
[time]
span = [0, 4]
[states]
x = { initial = [0, 1], rate = "u - x + w + sign(x - 7)" }
n = { initial = 0 }
[outputs]
y = "x*c + mod(t, 2)"
[[events]]
at = ["delay", 3.5]
set = { x = "x + c", n = "n + 1" }
[[events]]
every = 0.75
until = 3
set = { x = "x/2" }
[[events]]
when = "x >= 2.5 and not n > 1"
set = { x = 0.25 }
[problem]
minimize = "y"
integrand = "where(t < 1, u, x)"
always = [{ holds = "y <= 9 or x <= 8", while = "n > 0.5" }]
"""
DOSED = """[parameters]
k = [0.1, 1]
dose = 1
first = 1
[time]
span = [0, 4]
[states]
q = { initial = 0, rate = "-k*q" }
[outputs]
C = "q/2"
[[events]]
at = "first"
set = { q = "q + dose" }
[[data]]
file = "1.csv"
[[data]]
file = "2.csv"
set = { dose = 3, first = 2 }
"""


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "case.toml").write_text(text, "utf-8")
        return ob.load(tmp_path / "case.toml")

    return load


def copied(problem):
    return restored(json.loads(json.dumps(described(problem))))


def test_a_problem_survives_its_description(load):
    stopping = Event(when=lambda t, x, p: x[0] <= 0.5, terminal=True)
    problems = [load(EVERYTHING), ob.Problem(ob.ODE(lambda t, x: -x, [1.0], t_span=(0, 1), events=[stopping]))]
    problems += [ob.load(CASES / f"{name}.toml") for name in ("space_rendezvous", "intermittent_infusion")]
    for problem in problems:
        copy = copied(problem)
        assert fingerprint(copy) == fingerprint(problem)
        assert copy.model.phases.starts.tolist() == problem.model.phases.starts.tolist()
        assert [x.terminal for x in copy.model.events] == [x.terminal for x in problem.model.events]


def test_a_fingerprint_tells_every_change_apart(load):
    changes = [("[3, 4, 5]", "[3, 4.5, 5]"), ("[0, 1, 2]", "[0, 1.5, 2]"), ("linear", "held"), ("3.5", "3.25")]
    changes += [("0.75", "0.5"), ("until = 3", "from = 3"), (">= 2.5", "> 2.5"), ("x = 0.25", "n = 0.25")]
    changes += [("[outputs]", "[define]"), ("", "")]
    assert len({fingerprint(load(EVERYTHING.replace(*change))) for change in changes}) == len(changes)
    reordered = EVERYTHING.replace('x = "x + c", n = "n + 1"', 'n = "1 + n", x = "c + x"')
    assert fingerprint(load(reordered)) == fingerprint(load(EVERYTHING))


def test_results_of_format_version_2_open():
    tube, verdict = (ob.load_result(STORED / f"version_2_{kind}.zip") for kind in ("tube", "verdict"))
    assert np.ravel(tube(0.25)) == pytest.approx([np.exp(-0.25), 2 * np.exp(-0.125)], rel=0.02)
    assert (verdict.constraint, verdict.time) == ("always[0]", pytest.approx(np.log(2), abs=1e-4))
    assert fingerprint(verdict._workspace.problem) == "74c4931aa45825d3b70e9ae3838f5631eb1ac7a2b539856b1c6646fda711314d"


@pytest.fixture
def experiments(load, tmp_path):
    for name, dose, first in (("1", 1, 1), ("2", 3, 2)):
        rows = [f"{t},{dose / 2 * np.exp(-0.4 * (t - first)) * (t >= first)}" for t in range(5)]
        (tmp_path / f"{name}.csv").write_text("\n".join(["t,C", *rows]))
    return load(DOSED)


def test_each_experiment_has_its_own_doses(experiments):
    model = experiments.model
    assert (model.names, tuple(model.outputs), experiments.fit.names) == (("q@1", "q@2"), *[("C@1", "C@2")] * 2)
    assert [(jump.times.tolist(), *jump.values) for jump in model.phases.jumps] == [([1], 0), ([2], 1)]
    assert fingerprint(copied(experiments)) == fingerprint(experiments)


def test_experiments_refuse_a_terminal_event():
    model = ob.ODE(lambda t, x: -x, [1.0], t_span=(0, 1), events=[Event(at=0.5, terminal=True)])
    with pytest.raises(ob.InputError, match="terminal event"):
        ob.Problem([model, model], data=[ob.Data([1], [[1]])] * 2)


def test_a_fit_of_dosed_experiments_resumes_and_is_stored(experiments, tmp_path):
    ob.minimize(experiments, checkpoint=tmp_path / "search.zip", max_nodes=1)
    found = ob.minimize(copied(experiments), checkpoint=tmp_path / "search.zip")
    assert "Resumed" in found.message
    assert found.p["k"] == pytest.approx(0.4, abs=1e-5)
    found.save(tmp_path / "fit.zip")
    assert ob.load_result(tmp_path / "fit.zip").residuals["C@2"]["residual"] == pytest.approx(np.zeros(5), abs=1e-5)


def test_a_tube_of_format_version_3_solves_again_with_its_doses_and_its_input():
    """q' = u - k q, with k in [0.9, 1.1], u = 1 until t = 1, a dose of 2 at t = 1.5, and the output C = q/2."""
    tube, k = ob.load_result(STORED / "version_3_tube.zip"), np.array([1.1, 0.9])
    q = (1 - np.exp(-k)) / k * np.exp(-0.75 * k) + 2 * np.exp(-0.25 * k)
    assert tube.names == ("q", "C")
    assert np.array(tube(1.75)) == pytest.approx(np.column_stack([q, q / 2]), rel=1e-6)
