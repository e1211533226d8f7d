"""`consistent-set` with constraints, against the closed form of c' = -k c."""

import numpy as np
import pytest

import odebound as ob

TIMES = np.linspace(0, 1, 201)[:, None]


def paved(**constraints):
    model = ob.ODE(lambda t, x, p: -p["k"] * x, {"c": (0.5, 2)}, {"k": ob.Uncertain(0.1, 3), "b": (0, 1)}, (0, 1))
    problem = ob.Problem(model, data=ob.Data([0.5], {"c": [0.6]}, error=0.1), **constraints)
    return ob.bound(problem, "consistent-set", boxes=4000, tightness=0.2)


# Each has the constraints, and whether they hold for values of k and b and a path c [time, point].
CONSTRAINTS = {
    "parameter": ({"subject_to": lambda x, p: p["k"] >= 2}, lambda k, b, c: k >= 2),
    "not in the data": ({"subject_to": lambda x, p: (p["b"] - 0.5) ** 2 >= 0.04}, lambda k, b, c: abs(b - 0.5) >= 0.2),
    "final state": ({"subject_to": lambda x, p: x["c"] <= 0.3}, lambda k, b, c: c[-1] <= 0.3),
    "peak between the times": (
        {"always": lambda t, x, p: x["c"] * np.sin(2 * np.pi * t) <= 0.8},
        lambda k, b, c: (c * np.sin(2 * np.pi * TIMES)).max(axis=0) <= 0.8,
    ),
    "window": ({"always": lambda t, x, p: (x["c"] >= 0.5, (0.1, 0.7))}, lambda k, b, c: c[140] >= 0.5),
    "undefined in part": ({"subject_to": lambda x, p: np.sqrt(p["k"] - 1) <= 5}, lambda k, b, c: k >= 1),
}


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_inner_boxes_meet_the_constraints_and_no_such_value_is_lost(name):
    constraints, holds = CONSTRAINTS[name]
    found, rng = paved(**constraints), np.random.default_rng(0)
    k, b, start = rng.uniform([0.1, 0, 0.5], [3, 1, 2], (4000, 3)).T
    c = start * np.exp(-k * TIMES)
    truth = holds(k, b, c) & (abs(c[100] - 0.6) <= 0.1)
    points = np.array([{"k": k, "b": b}.get(name, start) for name in found.names])
    inner, boundary = (
        ((x[..., :1] <= points) & (points <= x[..., 1:])).all(axis=1).any(axis=0) for x in (found.inner, found.boundary)
    )
    assert truth[inner].all() and (inner | boundary)[truth].all()
    assert inner.sum() > 0.5 * truth.sum() > 0.25 * (inner | boundary).sum()


def test_constraints_can_refute_a_model():
    found = paved(always=lambda t, x, p: x["c"] >= 0.75)
    assert found.status == "infeasible" and "constraints" in found.message


def test_an_equality_leaves_a_thin_boundary():
    found = paved(subject_to=lambda x, p: p["k"] == 1.3)
    assert not len(found.inner) and abs(found.boundary[:, found.names.index("k")] - 1.3).max() < 1e-9
