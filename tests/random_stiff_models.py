"""Seeded stiff models, and how far their Taylor models are from SciPy's solutions."""

import numpy as np
from exact_solutions import workspace_of
from scipy.integrate import solve_ivp

import odebound as ob
from odebound.methods.taylor.flow import scaled_box
from odebound.methods.taylor.integrator import Effort
from odebound.methods.taylor.stiff.flow import StiffFlow

END = 4.0
LAWS = (
    lambda t, a, b: a,
    lambda t, a, b: a * b,
    lambda t, a, b: a / (0.5 + a),
    lambda t, a, b: a * np.exp(-b),
    lambda t, a, b: a * (1.2 + np.sin(2 * t)),
    lambda t, a, b: np.minimum(a, 0.6),
)


def network(seed):
    """Fast equilibria, slow reactions and a rotation: the rate, the start, the box, and the time of a jump or None."""
    rng = np.random.default_rng(seed)
    count, width = rng.integers(2, 6), 10 ** rng.uniform(-3, -0.7)
    reactions = []
    for index in range(rng.integers(2, 6)):
        (source, target), other = rng.choice(count, 2, replace=False), rng.integers(count)
        speed = 10 ** rng.uniform(2.5, 6) if index == 0 or rng.random() < 0.3 else rng.uniform(0.1, 1)
        law = LAWS[rng.integers(len(LAWS))]
        reactions.append((source, target, other, speed, law, rng.uniform(0.5, 2), rng.integers(2)))
    turn, diluted = rng.choice([0, 1.0]), rng.random() < 0.3

    def rate(t, x, p):
        rates = [0.1 - 0.1 * x[k] for k in range(count)]
        for source, target, other, speed, law, back, which in reactions:
            flux = speed * p[which] * (law(t, x[source], x[other]) - back * x[target])
            rates[source], rates[target] = rates[source] - flux, rates[target] + flux
        rates[0], rates[1] = rates[0] + turn * (x[1] - 0.5), rates[1] - turn * (x[0] - 0.5)
        return [rates[0] / p[1] if diluted else rates[0], *rates[1:]]

    return rate, rng.uniform(0.2, 1, count), [(1 - width, 1 + width)] * 2, rng.choice([None, 1.7])


def _jumped(x):
    return 0.3 + x[0] * x[1]


def _truth(rate, start, jump, point, times):
    x, rows = start * point[0], []
    for low, high in ((0, END),) if jump is None else ((0, jump), (jump, END)):
        asked = np.append(times[(low <= times) & (times < high)], high)
        found = solve_ivp(rate, (low, high), x, "LSODA", asked, args=(point,), rtol=1e-12, atol=1e-13).y.T
        rows += list(found[:-1])
        x = np.append(_jumped(found[-1]), found[-1][1:])
    return np.array([*rows, found[-1]])


def used_share(seed):
    """The greatest true error, as a part of its remainder; and the time that the solve has reached."""
    rate, start, box, jump = network(seed)
    rng, events = np.random.default_rng(seed), [ob.Event(at=jump, set=lambda t, x, p: {0: _jumped(x)})] if jump else []
    model = ob.ODE(rate, lambda p: list(start * p[0]), box, (0, END), events=events)
    # Low degrees and long steps make errors that stand far above SciPy's.
    flow = StiffFlow(workspace_of(model), model.wide, rng.integers(1, 4), rng.choice([2, 8]), model.states)
    times = np.union1d(np.geomspace(1e-7, END, 20), np.linspace(0, END, 21))
    found = flow(*model.box, times, Effort(10 ** rng.uniform(-8, -3), share=rng.choice([0.1, 10])), keep_models=True)
    (centre, radius), shares = scaled_box(*np.transpose(box)), []
    for point in (np.array(box)[[0, 1], rng.integers(2, size=2)], rng.uniform(*np.transpose(box))):
        monomials = np.prod(((point - centre) / radius)[:, None] ** flow.ring.exponents, axis=0)
        errors = abs(found.models[:, :, :-1, 0] @ monomials - _truth(rate, start, jump, point, times))
        shares.append(np.nanmax((errors - 1e-9) / found.models[:, :, -1, 0]))
    return max(shares), found.reached[0]
