"""Scott and Barton's equations on 1,024 boxes, and stiff trajectories: the native engine against CVODES through CasADi.

CVODES gets the same equations and tolerances, a `map` over all cores, and the fastest of its methods.
"""

from functools import partial

import casadi
import numpy as np
from timing import CASES, error, fastest, random_boxes, report

import odebound as ob
from odebound.engines import engine_named
from odebound.engines.casadi import OPERATIONS, symbolic
from odebound.engines.interface import Accuracy, Array, Mesh
from odebound.engines.native.program import available_cores
from odebound.graph.kernel import Kernel, System
from odebound.methods.inequalities.auxiliary import constants
from odebound.methods.inequalities.scott_barton import Equations
from odebound.methods.workspace import Workspace
from odebound.simulation.dynamics import Dynamics, with_constants

BOXES, TOLERANCE = 1024, 1e-8
METHODS = {
    "BDF": {},
    "Adams": {"linear_multistep_method": "adams", "nonlinear_solver_iteration": "functional"},
}
ROBERTSON = ob.ODE(
    lambda t, x, p: [
        -p[0] * x[0] + 1e4 * x[1] * x[2],
        p[0] * x[0] - 1e4 * x[1] * x[2] - p[1] * x[1] ** 2,
        p[1] * x[1] ** 2,
    ],
    [1, 0, 0],
    [(0.03, 0.05), (2e7, 4e7)],
    (0, 40),
)


def binding(t, x, p):
    bound = p[0] * x[0] * (0.1 - x[1]) - 2e4 * x[1]
    return [-bound, bound - p[1] * x[1], p[1] * x[1]]


BINDING = ob.ODE(binding, [1, 0, 0], [(5e4, 2e5), (0.5, 2)], (0, 20))


def trajectories(name: str, model: ob.ODE) -> list[object]:
    """Errors are in each state's own scale."""
    floors = Workspace(ob.Problem.of(model), engine_named("native"), TOLERANCE).simulator.floors
    system, mesh = Dynamics(model).system(model.variable_nodes), model.phases.mesh(np.array(model.span[1:]))
    return [name, *timed(system, random_boxes(model, BOXES)[2], mesh, floors, ["BDF"])]


def compare(case: str, end: float) -> list[object]:
    problem, native = ob.load(CASES / f"{case}.toml"), engine_named("native")
    workspace = Workspace(problem, native, TOLERANCE)
    system = Equations(workspace, 0).system()
    inputs = np.concatenate([*random_boxes(workspace.ode, BOXES), np.full((1, BOXES), TOLERANCE)])
    inputs, size = with_constants(inputs, constants(workspace.simulator, TOLERANCE)), len(system.states)
    return [case, *timed(system, inputs, workspace.ode.phases.mesh(np.array([end])), np.ones(size), list(METHODS))]


def timed(system: System, inputs: Array, mesh: Mesh, floors: Array, methods: list[str]) -> list[object]:
    native, size, end = engine_named("native"), len(floors), mesh.times[-1]
    ours, accuracy = partial(native.integrator(system), inputs, mesh), Accuracy(TOLERANCE, floors)
    exact = ours(Accuracy(1e-12, floors)).last / floors[:, None]

    t, x, p = casadi.SX.sym("t"), casadi.SX.sym("x", size), casadi.SX.sym("p", len(inputs))
    nodes = (system.time, system.clock, *system.states, *system.inputs)
    # CasADi's own fmin and fmax are faster than those of our engine, which pass NaN on.
    operations = OPERATIONS | {"min": casadi.fmin, "max": casadi.fmax}
    equations = {
        "t": t,
        "x": x,
        "p": p,
        "ode": symbolic(system.rates, nodes, casadi.vertcat(t, 0, x * floors, p), operations) / floors,
    }
    start = native.function(Kernel(system.inputs, system.initial))(inputs)
    runs = []
    for name in methods:
        options = METHODS[name] | {"reltol": TOLERANCE, "abstol": TOLERANCE}
        solver = casadi.integrator("solver", "cvodes", equations, 0.0, end, options)
        theirs = partial(
            solver.map(BOXES, "thread", available_cores()), x0=casadi.DM(start / floors[:, None]), p=casadi.DM(inputs)
        )
        runs.append((fastest(theirs), name, error(theirs()["xf"].full(), exact)))
    (seconds, name, their_error), own = min(runs), fastest(lambda: ours(accuracy))
    return [
        1e3 * own,
        error(ours(accuracy).last / floors[:, None], exact),
        name,
        1e3 * seconds,
        their_error,
        seconds / own,
    ]


if __name__ == "__main__":
    report(
        f"Scott-Barton relaxations of {BOXES} boxes at tolerance {TOLERANCE:g}; the aim is a ratio of 30",
        ("case", "native, ms", "error", "CVODES method", "CVODES, ms", "error", "ratio"),
        [compare("chui_khan_1", 0.1), compare("chui_khan_3", 0.1), compare("predator_prey", 2.0)],
    )
    report(
        f"{BOXES} stiff trajectories at tolerance {TOLERANCE:g}",
        ("model", "native, ms", "error", "CVODES method", "CVODES, ms", "error", "ratio"),
        [trajectories("Robertson", ROBERTSON), trajectories("enzyme binding", BINDING)],
    )
