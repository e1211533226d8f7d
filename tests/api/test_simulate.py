"""The verb `simulate`, against closed forms."""

import json
import math

import numpy as np
import pytest

import odebound as ob
from odebound.cli import main


def decay(**options):
    p = {"k": (1, 3), "w": ob.Disturbance(-1, 1), "u": ob.Control(-1, 1, 2)}
    return ob.ODE(lambda t, x, p: [-p["k"] * x["c"], p["w"] + p["u"]], {"c": 1, "sum": 0}, p, (0, 1), **options)


def test_a_point_by_name_with_the_midpoint_for_the_rest():
    model = decay(outputs=lambda t, x, p: {"twice": 2 * x["c"]})
    path = ob.simulate(ob.Problem(model, integrand=lambda t, x, p: x["c"]), {"w": 0.5, "u": [1, 0]}, times=[0.5, 0.25])
    assert (path.status, path.guarantee, path.p) == ("complete", "none", {"k": 2, "u": [1, 0], "w": 0.5})
    assert path.values["twice"] == pytest.approx(2 * np.exp([-0.5, -1]), rel=1e-8)
    assert path.values["sum"] == pytest.approx([0.375, 0.75]) and path.fun == pytest.approx((1 - math.exp(-2)) / 2)
    assert path.to_pandas()["t"].tolist() == [0.25, 0.5]


def test_it_is_stored_and_drawn(tmp_path):
    (path := ob.simulate(decay(events=ob.Event(at=0.5, set={"c": 1})))).save(tmp_path / "path.zip")
    stored = ob.load_result(tmp_path / "path.zip")
    assert stored.to_dict() == path.to_dict() and "fun" not in path.to_dict()
    assert stored.plot().axes[0].lines[0].get_ydata()[-1] == pytest.approx(math.exp(-1))


def test_a_solution_that_ends_says_when():
    path = ob.simulate(ob.ODE(lambda t, x, p: x**2, [1], t_span=(0, 2)))
    assert path.status == "stopped" and "At t = 1 " in path.message
    assert path.to_dict()["values"]["x[0]"][-1] is None and path.values["x[0]"][25] == pytest.approx(2)


@pytest.mark.parametrize(
    ("at", "words"), [({"k": 4}, "outside"), ({"w": 2}, "outside"), ({"K": 1}, "did you mean"), ({"k": [1, 2]}, "one")]
)
def test_a_bad_point_is_refused(at, words):
    with pytest.raises(ob.InputError, match=words):
        ob.simulate(decay(), at)


def test_the_command_gives_the_cost_of_a_fit(tmp_path, capsys):
    (tmp_path / "data.csv").write_text("t,c\n1,0.5\n")
    text = '[parameters]\nk = [0, 3]\n[time]\nspan = [0, 2]\n[states]\nc = { initial = 1, rate = "-k*c" }\n'
    (case := tmp_path / "case.toml").write_text(text + '[data]\nfile = "data.csv"')
    assert main(["simulate", str(case), "--at", "k=1", "--json", "--plot", str(tmp_path / "fit.png")]) == 0
    assert json.loads(capsys.readouterr().out)["fun"] == pytest.approx((math.exp(-1) - 0.5) ** 2)
