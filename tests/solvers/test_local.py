"""Each local method finds a known minimiser, and keeps to its box and its budget."""

import subprocess
import sys

import numpy as np
import pytest

from odebound import deadline
from odebound.solvers.local import Budget, LocalSolver, Scaling

LOWER, UPPER, START = np.array([-1e3, 0.0]), np.array([1e3, 1e-3]), np.array([900.0, 1e-4])
TARGET = np.array([0.25, 1.5])  # on the unit box, so the minimiser is on a face
ONE, NONE = np.array([True]), np.array([False])


def solved(method, budget):
    seen = []

    def function(unit):
        seen.append(unit.copy())
        away = unit - TARGET
        return (away @ away, 2 * away) if method == "quasi_newton" else (np.array([away @ away]), 2 * away[None])

    solver = LocalSolver(function, Scaling(LOWER, UPPER, START), budget)
    if method in ("minimax", "epigraph"):
        return solver.minimax(ONE, NONE, NONE, method == "epigraph"), solver, seen
    return getattr(solver, method)(), solver, seen


METHODS = pytest.mark.parametrize("method", ["quasi_newton", "minimax", "epigraph"])


@METHODS
def test_the_minimiser_is_found_in_the_callers_units(method):
    point, solver, _ = solved(method, Budget(60, 1e-12))
    assert point == pytest.approx([-500, 1e-3], rel=1e-3)
    assert not solver.gave_up


@METHODS
@pytest.mark.parametrize("allowed", [0, 1])
def test_a_deadline_leaves_a_point_of_the_box(method, allowed):
    with deadline.limited(0.0):
        point, solver, seen = solved(method, Budget(60, 1e-12, when_late=allowed))
    assert solver.gave_up and len(seen) == allowed
    assert (np.clip(point, LOWER, UPPER) == point).all()


def test_minimax_balances_costs_under_constraints():
    jacobian = np.array([[1.0, 0, 0], [0, 1, 0], [1, 1, 1], [0, 0, 1]])
    scaling, row = Scaling(np.full(3, -5.0), np.full(3, 5.0), np.zeros(3), np.ones(3)), np.arange(4)
    solver = LocalSolver(lambda x: (jacobian @ x - [0, 0, 3, 2], jacobian), scaling, Budget(40, 1e-12))
    assert solver.minimax(row < 2, row == 2, row == 3, epigraph=True) == pytest.approx([0.5, 0.5, 2])


def test_failing_line_searches_end_a_solve():
    seen = []

    def misleading(x):
        seen.append(x)
        return 1 + abs(x - 0.5), np.ones((1, 1))

    solver = LocalSolver(misleading, Scaling(np.zeros(1), np.ones(1), np.full(1, 0.5)), Budget(60, 1e-14, wasted=3))
    solver.minimax(ONE, NONE, NONE, epigraph=False)
    assert solver.gave_up and len(seen) < 10


def test_searches_import_without_scipys_optimisers():
    code = "import sys, odebound.search.job; sys.exit('scipy.optimize' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
