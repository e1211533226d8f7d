"""Nonlinear programs, through IPOPT. Its answers are proposals: callers derive bounds from cuts."""

from collections.abc import Sequence

import casadi
import numpy as np

from odebound.deadline import abandonable
from odebound.engines.casadi import symbolic
from odebound.engines.interface import Array
from odebound.graph.kernel import as_nodes
from odebound.graph.node import Node
from odebound.graph.scalar import Scalar, is_finite, select

_OPTIONS = {
    "print_time": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
    # Any iterate gives valid cuts, so a solve that stalls is stopped well before the default of 3000 iterations.
    "ipopt": {"print_level": 0, "sb": "yes", "max_iter": 200},
}


class NonlinearProgram:
    """Minimise cost @ unknowns in a box where each constraint is at most zero. One that is not finite is ignored."""

    def __init__(self, unknowns: Sequence[Node], given: Sequence[Node], constraints: Sequence[Scalar]):
        x, cost, data = (casadi.SX.sym("x", len(part)) for part in (unknowns, unknowns, given))
        rows = as_nodes(select(is_finite(value), value, -1.0) for value in constraints)
        values = casadi.densify(symbolic(rows, (*unknowns, *given), casadi.vertcat(x, data)))
        problem = {"x": x, "p": casadi.vertcat(cost, data), "f": casadi.dot(cost, x), "g": values}
        self._solver = casadi.nlpsol("relaxation", "ipopt", problem, _OPTIONS)

    def __call__(self, cost: Array, given: Array, lower: Array, upper: Array) -> Array:
        """The last iterates, converged or not; the last axis counts the programs."""
        batch = self._solver.map(cost.shape[1])
        arguments = {"x0": 0.5 * lower + 0.5 * upper, "p": np.concatenate([cost, given]), "lbx": lower, "ubx": upper}
        found = abandonable(lambda: batch(**arguments, ubg=0.0))
        points: Array = found["x"].full()
        return points
