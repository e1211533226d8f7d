"""Seeded random ODEs, with SciPy's solutions as the truth.

ode = random_ode(seed)
ode.model(), ode.problem()  # on ode.box, or on another box
ode.states(points, times)   # [point, time, state]
ode.costs(points)           # [point]
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from random_expressions import Expression, random_expression, random_points
from scipy.integrate import solve_ivp

import odebound as ob

CASES = Path(__file__).resolve().parent.parent / "cases"
NOISE = 1e-10  # what SciPy's solutions of size 1 may be off by


def solved(rate, x0, p, span, times=None, **options):
    """One trajectory, [time, state]; at the final time by default."""
    options = {"method": "DOP853", "rtol": 1e-13, "atol": 1e-14} | options
    solution = solve_ivp(rate, span, x0, t_eval=[span[1]] if times is None else times, args=(p,), **options)
    assert solution.success
    return solution.y.T


@dataclass(frozen=True, eq=False)
class RandomODE:
    """Each rate is a decay, a bilinear term and a bounded random term, so that no solution escapes."""

    terms: tuple[Expression, ...]
    cost: Expression
    weights: np.ndarray  # [4, state]
    box: np.ndarray  # [parameter, (low, high)]
    span: tuple[float, float]

    def rate(self, t, x, p):
        decay, coupling = self.weights[:2].tolist()
        return [
            -abs(decay[i]) * x[i] + coupling[i] * p[i % len(p)] * x[i - 1] + np.arctan(term([*x, *p, t]))
            for i, term in enumerate(self.terms)
        ]

    def start(self, p):
        return [a + b * p[-1] for a, b in self.weights[2:].T.tolist()]

    def objective(self, x, p):
        return np.tanh(self.cost([*x, *p])) + x[0] * x[-1]

    def model(self, box=None):
        return ob.ODE(self.rate, self.start, self.box if box is None else box, self.span)

    def problem(self, box=None, **options):
        return ob.Problem(self.model(box), self.objective, **options)

    def points(self, count):
        return np.vstack([self.box.T, random_points(np.random.default_rng(0), self.box, count - 2)])

    def states(self, points, times=None):
        """All points are solved as one system."""
        p, shape = points.T, (len(self.terms), len(points))

        def rate(t, x, p):
            return np.ravel(self.rate(t, x.reshape(shape), p))

        return solved(rate, np.ravel(self.start(p)), p, self.span, times).reshape(-1, *shape).transpose(2, 0, 1)

    def costs(self, points):
        return self.objective(self.states(points)[:, -1].T, points.T)


def random_ode(seed, smooth=False):
    rng = np.random.default_rng(seed)
    states, parameters = int(rng.integers(1, 4)), int(rng.integers(1, 3))
    terms = tuple(random_expression(rng, states + parameters + 1, 2, smooth=smooth) for _ in range(states))
    cost = random_expression(rng, states + parameters, 2, smooth=smooth)
    centre, radius = rng.uniform(-1, 1, parameters), 10 ** rng.uniform(-1.3, 0, parameters)
    box, start = np.stack([centre - radius, centre + radius], axis=1), rng.uniform(-1, 1)
    return RandomODE(terms, cost, rng.uniform(-1, 1, (4, states)), box, (start, start + rng.uniform(0.3, 1)))


@dataclass(frozen=True)
class Known:
    """A scalar ODE in one parameter, with its final state in closed form."""

    rate: object
    x0: float
    range: tuple[float, float]
    span: tuple[float, float]
    final: object

    def model(self):
        return ob.ODE(lambda t, x, p: [self.rate(t, x[0], p[0])], [self.x0], [self.range], self.span)

    def samples(self):
        """Points [point, 1], their final states, and what rounding may have moved those by."""
        points = np.linspace(*self.range, 9)
        final = self.final(points) + 0 * points
        return points[:, None], final, 1e-13 * abs(final)


AWKWARD = {
    "wide": Known(lambda t, x, p: -p * x, 1, (0, 1e3), (0, 1), lambda p: np.exp(-p)),
    "no width": Known(lambda t, x, p: -p * x, 1, (2, 2), (0, 1), lambda p: np.exp(-p)),
    "constant rate": Known(lambda t, x, p: 2.0, 1, (0, 1), (0, 1), lambda p: 3.0),
    "at rest": Known(lambda t, x, p: 0.0, 0, (0, 1), (0, 1), lambda p: 0.0),
    "tiny state": Known(lambda t, x, p: -p * x**2, 1e-15, (1e15, 3e15), (0, 1), lambda p: 1 / (1e15 + p)),
    "huge state": Known(lambda t, x, p: -p * x**2, 1e20, (1e-29, 3e-29), (0, 1e9), lambda p: 1 / (1e-20 + 1e9 * p)),
    "picoseconds": Known(lambda t, x, p: -p * x, 1, (1e12, 3e12), (0, 1e-12), lambda p: np.exp(-1e-12 * p)),
    "late start": Known(lambda t, x, p: p * (t - 1e6), 0, (-1, 2), (1e6, 1e6 + 2), lambda p: 2 * p),
    "negative time": Known(lambda t, x, p: p * t * x, 1, (-1, 2), (-2, 1), lambda p: np.exp(-1.5 * p)),
    "far from zero": Known(lambda t, x, p: (p - 1e8) * x, 1, (1e8, 1e8 + 1), (0, 1), lambda p: np.exp(p - 1e8)),
    "edge of a domain": Known(lambda t, x, p: np.sqrt(p * t), 0, (0, 2), (0, 1), lambda p: np.sqrt(p) / 1.5),
    "small seed": Known(
        lambda t, x, p: p * x * (1 - x), 1e-12, (2, 3), (0, 12), lambda p: 1 / (1 + (1e12 - 1) * np.exp(-12 * p))
    ),
    "stiff": Known(lambda t, x, p: -1e6 * (x - p * t), 0, (1, 2), (0, 2), lambda p: p * (2 - 1e-6)),
}
