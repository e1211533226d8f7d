"""Verdicts of the method `linear`. Each counterexample is simulated with SciPy."""

from itertools import pairwise

import numpy as np
import pytest
from linear_models import Switched
from scipy.integrate import solve_ivp

import odebound as ob


def spring(limit, end=20.0):
    model = ob.ODE(lambda t, x, p: [x[1], p["w"] - x[0]], [(-0.1, 0.1), 0], {"w": ob.Disturbance(-1, 1)}, (0, end))
    return ob.Problem(model, always=lambda t, x, p: [x[1] >= -100, x[0] <= limit])


@pytest.mark.parametrize(("room", "stages"), [(1e-5, 0), (-1.0, 32), (-0.01, 256), (-1e-4, 2048)])
def test_the_verdict_turns_at_the_true_peak(room, stages):
    peak = 12.1  # at the end, t = 6 pi
    verdict = ob.verify(spring(peak + room, end := 6 * np.pi))
    assert (verdict.method, verdict.guarantee) == ("linear", "rigorous")
    assert room - 1e-4 <= verdict.margin <= room
    if room > 0:
        assert verdict.status == "proved"
        return
    signal, x = verdict.counterexample["w"], complex(verdict.counterexample["x[0].initial"])
    assert (verdict.status, verdict.constraint, len(signal)) == ("violated", "always[1]", stages)
    for w, (a, b) in zip(signal, pairwise(np.linspace(0, end, stages + 1).clip(0, verdict.time)), strict=True):
        x = w + (x - w) * np.exp(-1j * (b - a))
    assert 0 < x.real - (peak + room) < 1e-4


def test_a_peak_between_the_steps_is_not_missed():
    model = ob.ODE(lambda t, x, p: [x[1], -x[0], p[0]], [0, 1, 0], [ob.Disturbance(0, 1)], (0, 3))
    for limit, status in ((1 - 1e-8, "violated"), (1 + 1e-8, "proved")):
        assert ob.verify(ob.Problem(model, always=lambda t, x, p, limit=limit: x[0] <= limit)).status == status


def test_a_limit_that_is_only_touched_is_left_open():
    model = ob.ODE(lambda t, x, p: -x + p[0], [0], [ob.Disturbance(0, 1)], (0, 3))
    assert ob.verify(ob.Problem(model, always=lambda t, x, p: x[0] >= 0), "linear").status == "unknown"


@pytest.mark.parametrize("seed", [1, 2, 3, 4, 7])
def test_counterexamples_pass_through_switches_and_jumps(seed):
    system, direction = Switched.drawn(seed), np.array([1.0, -2.0, 0.5])
    least, greatest = (end[0] for end in system.extremes(3.0, direction[None]))

    def verdict(part):
        limit = greatest + part * (greatest - least)
        return ob.verify(ob.Problem(system.model(), subject_to=lambda x, p: direction @ x <= limit))

    assert verdict(0.002).status == "proved"
    found = verdict(-0.002).counterexample
    (b, c, d, e, f), x = system.vectors, np.array([found[f"x[{k}].initial"] for k in range(3)])
    cuts = np.union1d(np.linspace(0, 3, len(found["w"]) + 1), [1, 2, system.switch, system.jump])
    for first, last in pairwise([*cuts, 3.0]):
        x = system.reset @ x + f * found["a"] if first == system.jump else x
        if first < last:
            middle, matrix = (first + last) / 6, system.matrices[int(first >= system.switch)]
            held = b * found["w"][int(middle * len(found["w"]))] + c * found["u"][int(middle * 3)] + e / 3

            def rate(t, x, matrix=matrix, held=held):
                return matrix @ x + held + (1 + found["a"]) * np.sin(3 * t) * d

            x = solve_ivp(rate, (first, last), x, rtol=1e-10, atol=1e-12).y[:, -1]
    assert direction @ x > greatest - 0.002 * (greatest - least)


def test_both_sides_of_a_jump_count_and_only_within_the_span():
    event = ob.Event(at=[1], set=lambda t, x, p: 0 * x)
    model = ob.ODE(lambda t, x, p: [p[0]], [0], [ob.Disturbance(0, 1)], (0, 1.5), events=event)
    for span, status in (((0, 1.5), "violated"), ((0, 1), "violated"), ((1, 1.5), "proved"), ((0, 0.9), "proved")):
        assert ob.verify(ob.Problem(model, always=lambda t, x, p, s=span: [(x[0] <= 0.99, s)])).status == status


def test_a_verdict_survives_saving_and_draws(tmp_path):
    verdict = ob.verify(spring(3.0))
    verdict.save(tmp_path / "verdict.npz")
    assert ob.load_result(tmp_path / "verdict.npz").counterexample == verdict.counterexample
    assert verdict.plot() is not None


def test_only_the_value_after_an_event_at_the_start_counts():
    emptied = ob.Event(at=0, set={0: 0.0})
    model = ob.ODE(lambda t, x, p: p[0] - x, [5], [ob.Disturbance(0, 1)], (0, 2), events=emptied)
    verdict, peak = ob.verify(ob.Problem(model, always=lambda t, x, p: x[0] <= 1)), 1 - np.exp(-2)
    assert (verdict.status, verdict.method) == ("proved", "linear")
    assert peak <= ob.bound(model).during(0, 2)[1][0] < peak + 1e-5
