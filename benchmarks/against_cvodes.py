"""Scott and Barton's equations on 1,024 boxes: the native engine against CVODES through CasADi.

CVODES gets the same equations and tolerances, a `map` over all cores, and the fastest of its methods.
"""

from functools import partial

import casadi
import numpy as np
from timing import CASES, error, fastest, random_boxes, report

import odebound as ob
from odebound.engines import engine_named
from odebound.engines.casadi import OPERATIONS, symbolic
from odebound.engines.interface import Accuracy
from odebound.engines.native.program import available_cores
from odebound.graph.kernel import Kernel
from odebound.methods.inequalities.auxiliary import constants
from odebound.methods.inequalities.scott_barton import Equations
from odebound.methods.workspace import Workspace
from odebound.simulation.simulator import with_constants

BOXES, TOLERANCE = 1024, 1e-8
METHODS = {
    "BDF": {},
    "Adams": {"linear_multistep_method": "adams", "nonlinear_solver_iteration": "functional"},
}


def compare(case: str, end: float) -> list[object]:
    problem, native = ob.load(CASES / f"{case}.toml"), engine_named("native")
    workspace = Workspace(problem, native, TOLERANCE)
    system = Equations(workspace, 0).system()
    inputs = np.concatenate([*random_boxes(workspace.ode, BOXES), np.full((1, BOXES), TOLERANCE)])
    inputs, size = with_constants(inputs, constants(workspace.simulator, TOLERANCE)), len(system.states)
    ours = partial(native.integrator(system), inputs, workspace.ode.phases.mesh(np.array([end])))
    exact, accuracy = ours(Accuracy(1e-13, np.ones(size))).last, Accuracy(TOLERANCE, np.ones(size))

    t, x, p = casadi.SX.sym("t"), casadi.SX.sym("x", size), casadi.SX.sym("p", len(inputs))
    nodes = (system.time, system.clock, *system.states, *system.inputs)
    # CasADi's own fmin and fmax are faster than those of our engine, which pass NaN on.
    operations = OPERATIONS | {"min": casadi.fmin, "max": casadi.fmax}
    equations = {"t": t, "x": x, "p": p, "ode": symbolic(system.rates, nodes, casadi.vertcat(t, 0, x, p), operations)}
    start = native.function(Kernel(system.inputs, system.initial))(inputs)
    runs = []
    for name, options in METHODS.items():
        options = options | {"reltol": TOLERANCE, "abstol": TOLERANCE}
        solver = casadi.integrator("solver", "cvodes", equations, 0.0, end, options)
        theirs = partial(solver.map(BOXES, "thread", available_cores()), x0=casadi.DM(start), p=casadi.DM(inputs))
        runs.append((fastest(theirs), name, error(theirs()["xf"].full(), exact)))
    (seconds, name, their_error), own = min(runs), fastest(lambda: ours(accuracy))
    return [case, 1e3 * own, error(ours(accuracy).last, exact), name, 1e3 * seconds, their_error, seconds / own]


if __name__ == "__main__":
    report(
        f"Scott-Barton relaxations of {BOXES} boxes at tolerance {TOLERANCE:g}; the aim is a ratio of 30",
        ("case", "native, ms", "error", "CVODES method", "CVODES, ms", "error", "ratio"),
        [compare("chui_khan_1", 0.1), compare("chui_khan_3", 0.1), compare("predator_prey", 2.0)],
    )
