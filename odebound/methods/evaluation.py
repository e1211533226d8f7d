"""A problem's quantities at single points, in floating point: for incumbents and for pictures, never for bounds."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from odebound.engines.interface import Array
from odebound.graph.evaluate import evaluate
from odebound.graph.node import Node
from odebound.methods.bounder import Trajectories
from odebound.methods.workspace import Workspace
from odebound.models.implicit import Implicit
from odebound.models.ode import ODE
from odebound.simulation.roots import root_finder

PLOTTING_TOLERANCE = 1e-8  # far finer than a picture shows


def read_off(readings: Sequence[Sequence[Node]], states: Array) -> dict[Node, Array]:
    """The values of the nodes that stand for the states at some times, from states [time, state, ...]."""
    return {node: x for nodes, row in zip(readings, states, strict=True) for node, x in zip(nodes, row, strict=True)}


def evaluated(
    workspace: Workspace,
    nodes: Sequence[Node],
    points: Array,
    tolerance: float,
    hurried: bool = False,
    time: float | None = None,
    trajectories: Trajectories | None = None,
) -> Array:
    """Expressions at points [variable, point], with each disturbance at its midpoint. NaN where a solve fails.

    Of several roots, the one is taken that best meets the constraints, and then has the least cost. Bounds of a
    discretised ODE must be compared with its own `trajectories`.
    """
    problem, count = workspace.problem, points.shape[1]
    model = problem.model
    given = dict(zip(model.variable_nodes, points, strict=True))
    given |= {signal.node: np.full(count, 0.5 * signal.low + 0.5 * signal.high) for signal in model.disturbances}
    solved: Any = np.ones(count, bool)
    if isinstance(model, ODE):
        times, readings = (problem.times, problem.readings) if time is None else (np.array([time]), (model.states,))
        if trajectories is not None:
            states = trajectories(points, times)
        else:
            inputs = np.reshape([*given.values()], (len(given), count))
            states = workspace.simulator(inputs, times, tolerance, hurried).states
        given |= read_off(readings, states)
        solved = np.isfinite(states).all(axis=(0, 1))
    elif isinstance(model, Implicit):
        states = _best_roots(workspace, model, points)
        given |= dict(zip(model.states, states, strict=True))
        solved = np.isfinite(states).all(axis=0)
    return np.array([np.where(solved, values, np.nan) for values in evaluate(nodes, given)]).reshape(len(nodes), count)


def _best_roots(workspace: Workspace, model: Implicit, points: Array) -> Array:
    problem, roots = workspace.problem, root_finder(model)(points)
    given = dict(zip((*model.states, *model.variable_nodes), (*roots, *points), strict=True))
    violation = 0 * roots[0]  # NaN, which sorts last, where a start found nothing
    for constraint in problem.constraints:
        (value,) = evaluate([constraint.residual], given)
        violation = np.maximum(violation, abs(value) if constraint.equality else value)
    cost = roots[0] if problem.objective is None else evaluate([problem.cost], given)[0]
    best = np.lexsort((np.broadcast_to(cost, violation.shape), violation), axis=0)[0]
    return roots[:, best, np.arange(points.shape[1])]


def values_at(
    workspace: Workspace, points: Array, time: float | None = None, trajectories: Trajectories | None = None
) -> dict[str, Array]:
    """The states, and at the final time the objective, by name."""
    problem = workspace.problem
    named = dict(zip(problem.model.names, problem.model.states, strict=True))
    if problem.objective is not None and time is None:
        named["objective"] = problem.objective
    values = evaluated(workspace, [*named.values()], points, PLOTTING_TOLERANCE, time=time, trajectories=trajectories)
    return dict(zip(named, values, strict=True))
