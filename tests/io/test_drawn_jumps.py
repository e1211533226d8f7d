"""No picture draws a sloping line across a jump."""

import numpy as np
import pytest
from random_odes import CASES

import odebound as ob
from odebound.models.events import Event
from odebound.results.reported import drawing_times


def assert_upright(panel, height, width, count):
    """At least `count` segments rise by more than `height`, and none of them is wider than `width`."""
    steps = np.concatenate([np.diff(line.get_xydata(), axis=0) for line in panel.lines])
    jumps = steps[abs(steps[:, 1]) > height]
    assert len(jumps) >= count
    assert jumps[:, 0].max() <= width


def test_doses_are_upright_in_a_tube_and_its_counterexample():
    figure = ob.verify(ob.load(CASES / "repeated_boluses.toml")).plot()
    assert_upright(figure.axes[0], 500, 1e-13, 3 * 4)
    assert_upright(figure.axes[2], 0.5, 1e-13, 3 * 4)


def test_doses_are_upright_in_a_fit():
    dose = Event(at=[1.2345], set=lambda t, x, p: {0: x[0] + 1})
    model = ob.ODE(lambda t, x, p: -p[0] * x, [0], [(0.1, 1)], (0, 3), events=[dose])
    t = np.array([1.0, 2, 3])
    fit = ob.minimize(ob.Problem(model, data=ob.Data(t, (t > 1.2345) * np.exp(-0.5 * (t - 1.2345)))))
    assert fit.p["p[0]"] == pytest.approx(0.5, abs=1e-4)
    assert_upright(fit.plot().axes[0], 0.9, 1e-13, 1)


def test_bounces_are_upright_over_time_and_gaps_in_the_plane():
    tube = ob.bound(ob.load(CASES / "bouncing_ball.toml"))
    assert_upright(tube.plot().axes[1], 5, 6.1 / 1000, 3)
    (panel,) = tube.plot(phase=("x", "v")).axes
    assert all(np.nanmax(abs(np.diff(line.get_ydata()))) < 0.1 for line in panel.lines)
    assert {np.isnan(line.get_ydata()).sum() for line in panel.lines} == {3}


def test_thousands_of_doses_are_thinned_out():
    model = ob.ODE(lambda t, x: -x, [0], t_span=(0, 1), events=[Event(every=5e-5, set={0: 1})])
    assert len(drawing_times(model, [], np.array([0.0, 1.0]))) < 10_000
