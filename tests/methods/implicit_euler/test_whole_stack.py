"""Cao and Khan's equations 18 and 19, against the whole stack as HiGHS solves it with envelopes written out here."""

from dataclasses import dataclass

import numpy as np
import pytest
from exact_solutions import assert_supports
from random_expressions import random_points
from scipy.optimize import fsolve, linprog

import odebound as ob
from odebound.methods.bounder import Request
from odebound.methods.implicit_euler.method import ImplicitEuler


@dataclass
class Quadratic:
    """Each rate is linear in z = (x, p), plus terms (state, factor, a, b) that stand for factor * z[a] * z[b]."""

    linear: np.ndarray
    terms: list
    start: np.ndarray
    box: np.ndarray
    end: float
    steps: int

    @classmethod
    def random(cls, seed, size):
        rng = np.random.default_rng(seed)
        turning = rng.normal(size=(size, size))
        linear = np.hstack([turning - turning.T - 0.3 * np.eye(size), rng.normal(size=(size, 2))])
        terms = [(i, rng.uniform(-0.5, 0.5), rng.integers(size), rng.integers(size + 2)) for i in [*range(size)] * 2]
        box = rng.uniform(-0.5, 0.5, (2, 1)) + np.array([-0.15, 0.15])
        return cls(linear, terms, rng.uniform(-0.7, 0.7, size), box, 1.5, 10)

    def rate(self, t, x, p):
        z = [*x, *p]
        rates = [sum(c * y for c, y in zip(row, z, strict=True) if c) for row in self.linear]
        for state, factor, a, b in self.terms:
            rates[state] += factor * (z[a] * z[b])
        return rates

    def model(self):
        return ob.ODE(self.rate, list(self.start), [tuple(x) for x in self.box], (0, self.end))

    def iterates(self, p):
        found, h = [self.start], self.end / self.steps
        for _ in range(self.steps):
            found.append(
                fsolve(
                    lambda x: x - found[-1] - h * np.array(self.rate(0, x, p)), found[-1], xtol=1e-12, full_output=True
                )[0]
            )
        return np.array(found)

    def extremes(self, tube, row, p=None):
        """[side, state] at a mesh point. Each product is an unknown, and a square gets tangents until it holds."""
        size, h, link = len(self.start), self.end / self.steps, len(self.start) + len(self.terms)
        bounds = [
            x
            for ends in zip(tube.lower, tube.upper, strict=True)
            for x in (*zip(*ends, strict=True), *[(None, None)] * len(self.terms))
        ]
        bounds += [tuple(x) for x in self.box]
        unit, equations, cuts, squares = np.eye(len(bounds)), [], [], []
        for m in range(1, self.steps + 1):
            z = [*range(m * link, m * link + size), *range(-len(self.box), 0)]
            rates = self.linear @ unit[z]
            for w, (state, factor, a, b) in enumerate(self.terms, m * link + size):
                rates[state] += factor * unit[w]
                for i, j in np.ndindex(2, 2):
                    x, y, sign = bounds[z[a]][i], bounds[z[b]][j], 1 if i == j else -1
                    cuts.append((sign * (y * unit[z[a]] + x * unit[z[b]] - unit[w]), sign * x * y))
                squares += [(z[a], w)] * int(a == b)
            equations += [*(unit[z[:size]] - unit[(m - 1) * link :][:size] - h * rates)]
        if p is not None:
            bounds[-len(p) :] = zip(p, p, strict=True)
        options = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10, "presolve": False}

        def least(cost):
            while True:
                found = linprog(
                    cost, *zip(*cuts, strict=True), equations, np.zeros(len(equations)), bounds, options=options
                )
                x = found.x
                if not (
                    new := [(2 * x[a] * unit[a] - unit[w], x[a] ** 2) for a, w in squares if x[a] ** 2 > x[w] + 1e-9]
                ):
                    return found.fun
                cuts.extend(new)

        return np.array([[sign * least(sign * unit[row * link + i]) for i in range(size)] for sign in (1, -1)])


SPRING = Quadratic(
    np.array([[0.0, 1, 0], [0, 0, 0]]), [(1, -1, 0, 2)], np.array([1.0, 0]), np.array([[0.9, 1.1]]), 6, 12
)
MODELS = [SPRING, *(Quadratic.random(seed, 2 + seed % 3) for seed in range(4))]


def test_a_spring_is_relaxed_as_by_the_whole_stack():
    found = ob.relax(SPRING.model(), "implicit-euler", steps=12)([1.0])
    assert [found.convex[1], found.concave[1]] == pytest.approx([0.16739, 0.17820], abs=1e-5)


@pytest.mark.parametrize("case", MODELS)
def test_relaxations_are_those_of_equation_18(case):
    model, points = case.model(), random_points(np.random.default_rng(0), case.box, 8)
    tube, relaxation = (verb(model, "implicit-euler", steps=case.steps) for verb in (ob.bound, ob.relax))
    found, margin = relaxation(points), 1e-6 * (tube.upper - tube.lower)[-1]
    assert_supports(found, points, np.array([case.iterates(p)[-1] for p in points]))
    for k in (0, -1):
        convex, concave = case.extremes(tube, case.steps, points[k])
        assert np.all(found.convex[k] >= convex - margin) and np.all(found.concave[k] <= concave + margin)
    # Each plane lies under the relaxation everywhere, so its slopes are a subgradient.
    for sign, values, slopes in (
        (1, found.convex, found.convex_subgradient),
        (-1, found.concave, found.concave_subgradient),
    ):
        planes = values[:, None] + np.einsum("asv,abv->abs", slopes, points - points[:, None])
        assert np.all(sign * (planes - values) <= margin)


@pytest.mark.parametrize("case", [*MODELS, Quadratic.random(7, 1)])
def test_bounds_are_those_of_equation_19(case):
    """With `pieces=1` the first ranges are loose. The search's sweep gives them without any tightening."""
    model, method = case.model(), ImplicitEuler(steps=case.steps, pieces=1)
    first = method.relaxer(ob.relax(model, method)._workspace, Request(1e-10, subdivides=False)).reach(None)
    tube = ob.bound(model, method)
    truth = np.array([case.iterates(p) for p in random_points(np.random.default_rng(0), case.box, 12)])
    assert np.all((tube.lower <= truth + 1e-11) & (truth - 1e-11 <= tube.upper))
    for row in (case.steps // 2, case.steps):
        (lower, upper), margin = case.extremes(first, row), 1e-4 * (first.upper - first.lower)[row]
        assert np.all(tube.lower[row] >= lower - margin) and np.all(tube.upper[row] <= upper + margin)
