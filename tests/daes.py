"""Small DAEs, and their solutions by SciPy, with the unknowns solved for in every evaluation of the rates."""

from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import root

import odebound as ob


def scalar(**options):
    """Scott and Barton's example."""
    return ob.ODE(
        lambda t, x, p: [-p["p"] * x["x"] - 0.1 * x["y"]],
        {"x": 1},
        {"p": (0.5, 4)},
        (0, 0.25),
        unknowns={"y": (1, 50)},
        equations=lambda t, x, p: [x["y"] - np.sin(p["p"]) / np.sqrt(x["y"]) == 25 * x["x"]],
        **options,
    )


class Case:
    """`rate` and `equations` take the time, the states and the unknowns, and one parameter in a range.

    `doses` adds to the first state at some times, and `breaks` are the other times at which something jumps.
    """

    def __init__(self, rate, equations, start, ranges, parameter, end, doses=None, breaks=()):
        self.rate, self.equations, self.start, self.ranges = rate, equations, start, ranges
        self.parameter, self.end, self.doses, self.breaks = parameter, end, doses or {}, breaks

    def model(self, events=(), **options):
        doses = [ob.Event(at=at, set=lambda t, x, p, size=size: {0: x[0] + size}) for at, size in self.doses.items()]
        return ob.ODE(
            lambda t, x, p: self.rate(t, x, p[0]),
            self.start,
            {"p": self.parameter},
            (0, self.end),
            unknowns=self.ranges,
            equations=lambda t, x, p: self.equations(t, x, p[0]),
            events=[*doses, *events],
            **options,
        )

    def truth(self, p, times):
        """[time, state and then unknown]"""
        x, guess, rows = np.array(self.start, float), np.mean(self.ranges, axis=1), {}

        def whole(t, x):
            nonlocal guess
            guess = root(lambda y: self.equations(t, np.append(x, y), p), guess, tol=1e-14).x
            return np.append(x, guess)

        mesh = np.unique([0, *times, *self.doses, *self.breaks])
        for start, end in zip(mesh, [*mesh[1:], None], strict=True):
            x[0] += self.doses.get(start, 0)
            rows[start] = whole(start, x)
            if end is not None:
                last = np.nextafter(end, 0)

                def rate(t, x, last=last):
                    return self.rate(min(t, last), whole(min(t, last), x), p)

                x = solve_ivp(rate, (start, end), x, "DOP853", rtol=1e-12, atol=1e-13).y[:, -1]
        return np.array([rows[t] for t in times])

    def samples(self, times, count=3):
        return np.array([self.truth(p, times) for p in np.linspace(*self.parameter, count)])


def _ladder(t, x, p):
    """A chain of nonlinear resistors, which is fed by a source that steps."""
    volts = [np.where(t < 0.5, 1.0, 1.5) * x[0], *x[1:], 0.0]
    flows = [(a - b) + p * (a - b) ** 3 for a, b in pairwise(volts)]
    return [a - b - 0.05 * np.sin(v) for a, b, v in zip(flows, flows[1:], x[1:], strict=False)]


CASES = {
    "cubic": Case(
        lambda t, x, p: [-p * x[1]], lambda t, x, p: [x[1] ** 3 + x[1] - x[0]], [2], [(0, 3)], (0.9, 1.1), 2, {1: 6}
    ),
    # The unknowns turn by more than a right angle, so no fixed pivot would do. They also leave their ranges.
    "turning": Case(
        lambda t, x, p: [p + 0.1 * x[2]],
        lambda t, x, p: [x[1] ** 2 + x[2] ** 2 - 1, x[1] * np.sin(x[0]) - x[2] * np.cos(x[0])],
        [0],
        [(0.5, 1.5), (-0.5, 0.5)],
        (0.98, 1.02),
        2,
        {1: 0.3},
    ),
    "switched": Case(
        lambda t, x, p: [x[1] - x[0]],
        lambda t, x, p: [np.where(t < 1, np.exp(x[1]) - p - x[0] ** 2, t - p * x[1] - x[1] ** 3)],
        [0.5],
        [(-2, 2)],
        (1, 1.2),
        2,
        breaks=[1],
    ),
    "kinked": Case(
        lambda t, x, p: [-p + 0.1 * x[1]],
        lambda t, x, p: [x[1] + 0.1 * abs(x[1]) - np.minimum(x[0], 0.5)],
        [1],
        [(-3, 3)],
        (1, 1.01),
        2,
    ),
    "ladder": Case(lambda t, x, p: [x[1] - x[0]], _ladder, [2], [(-1, 3)] * 12, (0.4, 0.5), 1, breaks=[0.5]),
}


def assert_holds(tube, samples, slack=1e-9):
    assert np.all(tube.lower - slack <= samples) and np.all(samples <= tube.upper + slack)
