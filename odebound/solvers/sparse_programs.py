"""Large nonlinear programs that repeat a few small graphs, through IPOPT. Its answers are proposals.

CasADi differentiates each graph once. The sparse derivatives of a program are sums of those entries, so a program with
thousands of rows takes milliseconds to set up.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import casadi
import numpy as np
from threadpoolctl import ThreadpoolController

from odebound import deadline
from odebound.engines.casadi import symbolic
from odebound.engines.interface import Array
from odebound.errors import UnsupportedError
from odebound.graph.evaluate import ordered
from odebound.graph.node import Node
from odebound.graph.steps import Staircase
from odebound.solvers.ends import finite

_OPTIONS = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False, "no_nlp_grad": True}
_IPOPT = {
    "print_level": 0,
    "sb": "yes",
    "nlp_scaling_method": "none",
    "constr_mult_init_max": 1e12,  # without multipliers, a cost that is a state would have no curvature
    "bound_relax_factor": 0.0,  # a point that is moved back into its box afterwards would miss its equalities
}
_CONVERGED = ("Solve_Succeeded", "Solved_To_Acceptable_Level", "Search_Direction_Becomes_Too_Small")
_PUSHES = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac")


class Pattern:
    """Some outputs as functions of unknowns and data, with the entries of their first and second derivatives."""

    def __init__(self, outputs: Sequence[Node], unknowns: Sequence[Node], data: Sequence[Node]):
        if not all(isinstance(node.operation, str | Staircase) for node in ordered(outputs)):
            raise UnsupportedError("CasADi cannot differentiate an implicit function; state a DAE.")
        z, given, weights = (casadi.SX.sym("z", len(part)) for part in (unknowns, data, outputs))
        values = casadi.densify(symbolic(outputs, (*unknowns, *data), casadi.vertcat(z, given)))
        slopes, curvatures = casadi.jacobian(values, z), casadi.hessian(casadi.dot(weights, values), z)[0]
        self.values = casadi.Function("values", [z, given], [values])
        self.slopes = casadi.Function("slopes", [z, given], [casadi.vertcat(*slopes.nonzeros())])
        self.curvatures = casadi.Function("curvatures", [z, given, weights], [casadi.vertcat(*curvatures.nonzeros())])
        self.slope_places, self.curvature_places = (
            np.array(x.sparsity().get_triplet(), int).reshape(2, -1) for x in (slopes, curvatures)
        )


class Block(NamedTuple):
    """Copies of a pattern. Its rows are the outputs of the first copy, then those of the second, and so on."""

    pattern: Pattern
    columns: Array  # [copy, unknown]: their places among the program's unknowns
    data: Array  # [copy, datum]


class Iterate(NamedTuple):
    """In the units of the graphs. The Lagrangian is the cost plus the multipliers times the rows."""

    unknowns: Array
    rows: Array  # the cost comes first
    multipliers: Array  # of the rows
    bound_multipliers: Array
    converged: bool
    steps: int


class Effort(NamedTuple):
    barrier: float  # at the start: the larger it is, the less the start matters
    tolerance: float
    steps: int


@cache
def _threads() -> Any:
    """IPOPT brings a BLAS of its own, which no earlier limit on threads covers."""
    casadi.has_nlpsol("ipopt")
    return ThreadpoolController()


def _assembled(shape: tuple[int, int], places: Array, factors: Array, entries: Any) -> Any:
    """The sparse matrix that sums the entries, times their factors, at their places [(row, column), entry]."""
    kept = factors != 0
    keys, targets = np.unique(places[1, kept] * shape[0] + places[0, kept], return_inverse=True)
    starts = np.searchsorted(keys, np.arange(shape[1] + 1) * shape[0])
    summing = casadi.Sparsity(len(keys), len(kept), np.append(0, kept.cumsum()).tolist(), targets.tolist())
    sums = casadi.densify(casadi.mtimes(casadi.DM(summing, factors[kept].tolist()), entries))
    return casadi.MX(casadi.Sparsity(*shape, starts.tolist(), (keys % shape[0]).tolist()), sums)


class SparseProgram:
    """Minimise the first row of the blocks. IPOPT sees each unknown and each row as a multiple of its size."""

    def __init__(self, blocks: Sequence[Block], sizes: Array, row_sizes: Array):
        self._sizes, self._row_sizes, shape = sizes, row_sizes, (len(row_sizes), len(sizes))
        x, nothing = casadi.MX.sym("x", len(sizes)), casadi.MX.sym("p", 0)
        cost_weight, weights = casadi.MX.sym("cost_weight"), casadi.MX.sym("weights", len(row_sizes) - 1)
        unknowns, all_weights = x * sizes, casadi.vertcat(cost_weight, weights) / row_sizes
        values, slopes, curvatures, slope_places, curvature_places, first = [], [], [], [], [], 0
        for pattern, columns, data in (block for block in blocks if len(block.columns)):
            count, outputs = len(columns), pattern.values.size1_out(0)
            given = casadi.reshape(unknowns[columns.ravel().tolist()], -1, count), casadi.DM(data.T)
            own = casadi.reshape(all_weights[first : first + count * outputs], -1, count)
            values.append(casadi.vec(pattern.values.map(count)(*given)))
            slopes.append(casadi.vec(pattern.slopes.map(count)(*given)))
            curvatures.append(casadi.vec(pattern.curvatures.map(count)(*given, own)))
            rows = first + outputs * np.arange(count)[:, None] + pattern.slope_places[0]
            slope_places.append([rows.ravel(), columns[:, pattern.slope_places[1]].ravel()])
            curvature_places.append([columns[:, side].ravel() for side in pattern.curvature_places])
            first += count * outputs
        cost, others = values[0] / row_sizes[0], casadi.vertcat(*values[1:]) / row_sizes[1:]
        places, of_cost = np.hstack(slope_places), len(slope_places[0][0])
        factors = sizes[places[1]] / row_sizes[places[0]]
        gradient = _assembled((shape[1], 1), places[::-1, :of_cost], factors[:of_cost], slopes[0])
        jacobian = _assembled(
            (shape[0] - 1, shape[1]), places[:, of_cost:] - [[1], [0]], factors[of_cost:], casadi.vertcat(*slopes[1:])
        )
        places = np.hstack(curvature_places)
        factors = sizes[places].prod(axis=0) * (places[0] <= places[1])
        hessian = _assembled((shape[1], shape[1]), places, factors, casadi.vertcat(*curvatures))
        self._problem = {"x": x, "p": nothing, "f": cost, "g": others}
        self._derivatives = {
            "grad_f": casadi.Function("grad_f", [x, nothing], [cost, casadi.densify(gradient)]),
            "jac_g": casadi.Function("jac_g", [x, nothing], [others, jacobian]),
            "hess_lag": casadi.Function("hess_lag", [x, nothing, cost_weight, weights], [hessian]),
        }

    def __call__(self, start: Array | Iterate, bounds: Array, row_bounds: Array, effort: Effort) -> Iterate:
        """The last iterate. Bounds are [(lower, upper), unknown or row]. From an iterate, its multipliers serve too."""
        sizes, cost_size, row_sizes = self._sizes, self._row_sizes[0], self._row_sizes[1:]
        equalities, free = np.sum(row_bounds[0, 1:] == row_bounds[1, 1:]), np.sum(np.less(*bounds / sizes))
        if equalities > free:  # IPOPT would free the fixed unknowns within no room, and crash
            unknowns, zeros = start.unknowns if isinstance(start, Iterate) else start, np.zeros(len(self._row_sizes))
            return Iterate(np.clip(unknowns, *bounds), zeros, zeros, np.zeros(len(sizes)), False, 0)
        options: dict[str, Any] = _IPOPT | {"mu_init": effort.barrier, "tol": effort.tolerance}
        options |= {"max_iter": effort.steps, "max_wall_time": min(deadline.current().remaining + 1e-3, 1e19)}
        given = dict(zip(("lbx", "ubx", "lbg", "ubg"), (*bounds / sizes, *row_bounds[:, 1:] / row_sizes), strict=True))
        if isinstance(start, Iterate):
            options |= {f"warm_start_{name}": effort.barrier for name in (*_PUSHES, "mult_bound_push")}
            options["warm_start_init_point"] = "yes"
            given["lam_g0"] = start.multipliers[1:] * row_sizes / cost_size
            given["lam_x0"], start = start.bound_multipliers * sizes / cost_size, start.unknowns
        else:
            options |= dict.fromkeys(_PUSHES, min(effort.barrier, 1e-2)) | {"bound_mult_init_method": "mu-based"}
        solver = casadi.nlpsol("program", "ipopt", self._problem, _OPTIONS | self._derivatives | {"ipopt": options})
        with _threads().limit(limits=1):
            found = deadline.abandonable(lambda: solver(x0=start / sizes, **given))
        found, statistics = {name: finite(np.array(x.nonzeros())) for name, x in found.items()}, solver.stats()
        return Iterate(
            np.clip(found["x"] * sizes, *bounds),
            np.append(found["f"], found["g"]) * self._row_sizes,
            np.append(1.0, found["lam_g"] * cost_size / row_sizes),
            found["lam_x"] * cost_size / sizes,
            statistics["return_status"] in _CONVERGED,
            statistics["iter_count"],
        )
