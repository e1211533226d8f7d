"""A default tube does not depend on the origin or the unit of a state, nor on those of time."""

import numpy as np
import pytest

import odebound as ob

NOISE = ob.Disturbance(-0.02, 0.02)
# The rate, the start, the one range or signal, and the end. The start is never a limit, whose sign a shift would hide.
MODELS = {
    "smooth": (lambda t, x, w: [x[1], -w * np.sin(x[0]) - 0.1 * x[1]], [1, 0], (0.98, 1.02), 8),
    "spring at rest": (lambda t, x, w: [x[1], w - x[0] - 0.2 * x[1]], [0, 0], NOISE, 15),
    "disturbed": (lambda t, x, w: [x[1], w - np.sin(x[0]) - 0.5 * x[1]], [0.3, 0], NOISE, 8),
    "stages": (lambda t, x, w: [x[1], w - np.sin(x[0]) - 0.5 * x[1]], [0.3, 0], ob.Control(0, 0.02, stages=8), 8),
    "stiff": (lambda t, x, w: [-w * x[0] * x[1], 1e6 * (x[0] ** 2 - x[1])], [1, 0.5], (0.98, 1.02), 2),
}


def tube_in(name, origins, units, start, second):
    """In the model's own units, from a solve for x = origin + unit * state, at the time start + second * t."""
    rate, x0, given, end = MODELS[name]

    def changed(t, x, p):
        return np.array(rate((t - start) / second, (x - origins) / units, p[0])) * units / second

    tube = ob.bound(ob.ODE(changed, origins + units * x0, [given], (start, start + second * end)))
    assert (tube.status, tube.guarantee) == ("complete", "rigorous")
    return np.sort([(tube.lower - origins) / units, (tube.upper - origins) / units], axis=0)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("seed", range(2))
def test_a_change_of_origins_and_units_leaves_the_tube(name, seed):
    rng, plain = np.random.default_rng(seed), tube_in(name, np.zeros(2), np.ones(2), 0.0, 1.0)
    units, second = rng.choice([-1, 1], 2) * 10 ** rng.uniform(-6, 6, 2), 10 ** rng.uniform(-4, 4)
    found = tube_in(name, units * rng.uniform(-1000, 1000, 2), units, second * rng.uniform(-10, 10), second)
    assert np.max(abs(found - plain) / (plain[1] - plain[0]).max(axis=0)) < (1e-5 if name == "stiff" else 1e-6)
