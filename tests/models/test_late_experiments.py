"""An experiment that starts after another is the same as it is alone."""

import pytest

import odebound as ob


@pytest.mark.parametrize(
    ("when", "firings"),
    [
        (lambda t, x, p: t >= 1, 0),
        (lambda t, x, p: t >= 2, 0),
        (lambda t, x, p: t > 2, 1),
        (lambda t, x, p: t >= 3, 1),
        (lambda t, x, p: t % 1 >= 0.5, 2),
        (lambda t, x, p: (t >= 1) & (p["k"] > -1), 0),
    ],
)
def test_events_do_not_fire_before_its_start(when, firings):
    def counter(span, events=()):
        return ob.ODE(lambda t, x, p: {"x": 0 * p["k"]}, {"x": 0}, {"k": (0, 1)}, span, events=events)

    late = counter((2, 4), [ob.Event(when=when, set=lambda t, x, p: {"x": x["x"] + 1})])
    data = [ob.Data([4], {"x": [0]}), ob.Data([4], {"x": [firings]})]
    assert ob.simulate(ob.Problem(late, data=data[1])).fun == 0
    assert ob.simulate(ob.Problem([counter((0, 4)), late], data=data)).fun == 0
