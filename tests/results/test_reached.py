"""What a tube reports as certainly reached, against closed forms with no tolerance."""

import csv
from pathlib import Path

import mpmath
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import odebound as ob

STORED = Path(__file__).parents[1] / "stored"


def decay():
    outputs = {"outputs": lambda t, x, p: {"twice": 2 * x[0]}}
    return ob.ODE(lambda t, x, p: -p[0] * x[0] ** 2, {"c": 1}, [(1, 2)], (0, 3), **outputs)


def assert_reached(tube, truth, within=1e-6, column=0):
    with mpmath.workdps(40):
        for row, time in enumerate(tube.t):
            least, greatest = truth(mpmath.mpf(time))
            assert least <= tube.reached_lower[row, column] <= least + within
            assert greatest - within <= tube.reached_upper[row, column] <= greatest


@pytest.mark.parametrize("options", [{}, {"method": "harrison"}, {"engine": "casadi"}, {"time_limit": 60}])
def test_the_inner_ends_lie_inside_the_true_range(options):
    tube = ob.bound(decay(), **options)
    assert_reached(tube, lambda t: (1 / (1 + 2 * t), 1 / (1 + t)))
    assert_reached(tube, lambda t: (2 / (1 + 2 * t), 2 / (1 + t)), column=1)
    assert tube.reached_share[-1, 0] > 0.97 and "certainly reached" in repr(tube)


def test_they_do_under_a_disturbance():
    def truth(t):
        turns = mpmath.floor(t / mpmath.pi)
        extent = 2 * turns + 1 - mpmath.cos(t - turns * mpmath.pi)
        return -extent, extent

    model = ob.ODE(lambda t, x, p: [x[1], p[0] - x[0]], [0, 0], [ob.Disturbance(-1, 1)], (0, 10))
    tube = ob.bound(model, "harrison")
    assert_reached(tube, truth, 0.02)
    assert tube.reached_share[-1, 0] < 0.01 and "loose" in tube.message


@pytest.mark.parametrize("seed", range(3))
def test_scipy_reaches_as_far_on_random_models(seed):
    random = np.random.default_rng(seed)
    (a, b), start = random.normal(size=(2, 2, 2)), random.normal(size=2)

    def rate(t, x, p):
        return [a[k, 0] * np.sin(x[1 - k]) + a[k, 1] * p[0] * np.cos(x[k]) + b[k, 0] * p[1] - x[k] for k in (0, 1)]

    tube = ob.bound(ob.ODE(rate, list(start), [ob.Disturbance(-0.3, 0.3), (0, 0.2)], (0, 2)), "harrison")
    found = tube._workspace.extremes(tube.t)
    for side, reached in enumerate((tube.reached_lower, tube.reached_upper)):
        (value, *signal), state = found.points[:, found.owners[side, -1, 0]], start
        for push in signal:
            span, accurate = (0, 2 / len(signal)), {"method": "DOP853", "rtol": 1e-13, "atol": 1e-15}
            state = solve_ivp(rate, span, state, args=([push, value],), **accurate).y[:, -1]
        assert max(map(abs, signal)) <= 0.3 and 0 <= (2 * side - 1) * (state[0] - reached[-1, 0]) < 1e-6


def test_a_wide_tube_is_not_called_loose():
    """Constant disturbances cancel out here."""
    model = ob.ODE(lambda t, x, p: [p[0] * np.sin(t)], [0], [ob.Disturbance(-1, 1)], (0, 16 * np.pi))
    tube = ob.bound(model, "harrison")
    assert tube.message == "" and tube.reached_share[-1, 0] > 0.97


def test_they_do_across_a_crossing():
    model = ob.ODE(lambda t, x, p: [np.where(x[0] < 1, 1, 2)], [(0, 0.5)], [], (0, 2))
    assert_reached(ob.bound(model, times=[0.25, 0.75, 2]), lambda t: (max(t, 2 * t - 1), max(t + 0.5, 2 * t)))


def test_they_do_for_an_algebraic_unknown():
    algebraic = {"unknowns": {"y": (0.5, 3)}, "equations": lambda t, x, p: [x["y"] ** 2 - x["c"]]}
    model = ob.ODE(lambda t, x, p: [2 * x["y"]], {"c": (1, 4)}, [], (0, 1), **algebraic)
    assert_reached(ob.bound(model), lambda t: (1 + t, 2 + t), column=1)


def test_nothing_is_reached_of_an_output_that_is_undefined():
    model = ob.ODE(lambda t, x, p: [-1], [(1, 2)], [], (0, 4), outputs=lambda t, x, p: {"log": np.log(x[0])})
    tube = ob.bound(model, times=[0, 3], method="taylor-model")
    assert np.isnan([tube.reached_lower[1, 1], tube.reached_upper[1, 1]]).all()
    assert tube.to_dict()["reached_upper"]["log"][1] is None


def test_there_is_no_share_without_uncertainty_or_of_a_discretisation():
    assert np.isnan(ob.bound(ob.ODE(lambda t, x, p: -(x**2), [1], [], (0, 1))).reached_share).all()
    assert np.isnan(ob.bound(decay(), "implicit-euler").reached_share).all()


def test_a_spent_time_limit_leaves_what_holds():
    tube = ob.bound(decay(), time_limit=0)
    assert not np.any(tube.reached_upper[:, 0] > 1 / (1 + tube.t)) and repr(tube)


def test_files_keep_it_after_the_columns_that_they_had(tmp_path):
    tube = ob.bound(decay())
    tube.to_csv(tmp_path / "tube.csv")
    header, *rows = csv.reader((tmp_path / "tube.csv").read_text().splitlines())
    assert header[4:6] == ["c.sampled_upper", "twice.lower"] and header[9:11] == ["c.reached_lower", "c.reached_upper"]
    assert float(rows[-1][10]) == tube.reached_upper[-1, 0]
    tube.save(tmp_path / "tube.zip")
    assert ob.load_result(tmp_path / "tube.zip").to_dict() == tube.to_dict()
    assert "certainly reached" in {text.get_text() for text in tube.plot().legends[0].get_texts()}


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_file_without_it_finds_it(version):
    tube = ob.load_result(STORED / f"version_{version}_tube.zip")
    assert np.all(tube.lower[-1] <= tube.reached_lower[-1]) and np.all(tube.reached_upper[-1] <= tube.upper[-1])
