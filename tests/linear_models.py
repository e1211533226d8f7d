"""Seeded linear systems with switches, jumps, stages and forcing, and their true extremes from SciPy's `expm`."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.linalg import expm

import odebound as ob


@dataclass
class Switched:
    """x' = A x + b w + c u + (1 + a) d sin(3 t) + e, with a second A from t = `switch`, and a jump at t = `jump`."""

    matrices: np.ndarray
    vectors: np.ndarray
    reset: np.ndarray
    start: np.ndarray
    switch: float
    jump: float
    end: float = 3.0

    @classmethod
    def drawn(cls, seed, states=3):
        rng = np.random.default_rng(seed)
        matrices = rng.normal(size=(2, states, states)) * rng.choice([0.3, 1.0, 3.0]) / np.sqrt(states / 3)
        matrices -= rng.choice([0.0, 1.0, 3.0]) * np.eye(states)
        vectors, reset = rng.normal(size=(5, states)), rng.normal(size=(states, states))
        if seed % 4 == 0:  # cooperative
            matrices, vectors = np.where(np.eye(states), -abs(matrices) - 2, abs(matrices) / 3), abs(vectors)
        matrices[1] = matrices[seed % 2]
        jump = rng.choice([0.0, 1.0, 1.7, 3.0])
        return cls(matrices, vectors, reset if seed % 3 == 1 else np.eye(states), rng.normal(size=states), 1.3, jump)

    def model(self, origin=0.0, unit=1.0, clock=1.0, disturbance=None):
        """In the states origin + unit x, and the time clock t."""
        b, c, d, e, f = self.vectors

        def rate(t, y, p):
            x, t, same = (y - origin) / unit, t / clock, np.array_equal(*self.matrices)
            own = self.matrices[0] @ x if same else np.where(t < self.switch, *(A @ x for A in self.matrices))
            return (own + b * p["w"] + c * p["u"] + (1 + p["a"]) * np.sin(3 * t) * d + e / 3) * unit / clock

        def jump(t, y, p):
            if np.array_equal(self.reset, np.eye(len(y))):
                return y + unit * f * p["a"]
            return origin + unit * (self.reset @ ((y - origin) / unit) + f * p["a"])

        p = {"w": disturbance or ob.Disturbance(-0.1, 0.3), "u": ob.Control(0.0, 0.2, 3), "a": (-0.1, 0.2)}
        low, high = (origin + unit * (self.start + shift) for shift in (-0.05, 0.05))
        event = ob.Event(at=[clock * self.jump], set=jump)
        return ob.ODE(rate, [*zip(low, high, strict=True)], p, (0, clock * self.end), events=[event])

    def extremes(self, time, directions, pieces=150):
        """The least and the greatest values with a disturbance that is constant on short pieces, so slightly inside."""
        (b, c, d, e, f), n = self.vectors, len(self.start)
        # Further states: w, u, 1, a, the sine and cosine, and a times those.
        y, centre, radius = np.pad(directions, ((0, 0), (0, 8))), 0.0, 0.0
        cuts, stages = np.unique([0, 1, 2, self.switch, self.jump, time]), np.zeros((3, len(y)))

        def jumped(y):
            return np.column_stack([y[:, :n] @ self.reset, y[:, n:] + np.outer(y[:, :n] @ f, np.eye(8)[3])])

        y = jumped(y) if time == self.jump else y
        for first, last in reversed([*pairwise(cuts[cuts <= time])]):
            M = np.zeros((n + 8, n + 8))
            M[:n] = np.column_stack([self.matrices[int(first >= self.switch)], b, c, e / 3, 0 * d, d, 0 * d, d, 0 * d])
            M[n + 4 :, n + 4 :] = np.kron(np.eye(2), [[0, 3], [-3, 0]])
            step = expm(M * (last - first) / pieces)
            for _ in range(pieces):
                y = y @ step
                centre, radius = centre + 0.1 * y[:, n], radius + 0.2 * abs(y[:, n])
                stages[int(first)] += y[:, n + 1]
                y[:, n : n + 2] = 0
            y = jumped(y) if first == self.jump else y
        by_a = y[:, n + 3] + y[:, n + 7]
        centre = centre + y[:, :n] @ self.start + y[:, n + 2] + y[:, n + 5] + 0.05 * by_a + 0.1 * stages.sum(axis=0)
        radius = radius + 0.05 * abs(y[:, :n]).sum(axis=1) + 0.15 * abs(by_a) + 0.1 * abs(stages).sum(axis=0)
        return centre - radius, centre + radius
