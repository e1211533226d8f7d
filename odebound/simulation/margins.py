"""The margins of constraints along simulated trajectories: estimates, which steer a search."""

import numpy as np

from odebound.engines.interface import Array
from odebound.graph.node import Node
from odebound.models.constraints import Constraint, in_force, spans
from odebound.models.problem import Problem, inequalities
from odebound.simulation.simulator import Simulator
from odebound.solvers.ends import spread_points

_TIMES = 128  # over each constraint's span; they steer, and a proof covers the times between
_MOST_JUMPS = 1024


def dense_times(simulator: Simulator, constraints: list[Constraint], count: int = _TIMES) -> Array:
    phases = simulator.model.phases
    times = np.unique([np.linspace(start, end, count + 1) for start, end in spans(constraints)])
    # A constraint is often tightest on either side of a jump.
    sides = np.append(phases.starts[0], phases.around_jumps(_MOST_JUMPS))
    return np.union1d(times, sides[sides <= times[-1]])


def residuals(
    simulator: Simulator,
    constraints: list[Constraint],
    points: Array,
    times: Array,
    tolerance: float,
    hurried: bool = True,
) -> Array:
    """[constraint, time, point]; -inf where a constraint is not in force, and NaN after a trajectory has ended."""
    nodes: list[Node] = [entry.residual for entry in constraints]
    states = simulator(points, times, tolerance, hurried).states
    values = simulator.values_while_solved(nodes, points, times, states)
    return np.where(in_force(constraints, times)[..., None], values, -np.inf)


def without_room(simulator: Simulator, problem: Problem) -> str:
    """A word on a constraint that the initial values meet exactly, which rounding keeps from being proved."""
    constraints, start = inequalities(problem), simulator.model.span[0]
    excess = residuals(simulator, constraints, spread_points(*simulator.box, 64), np.array([start]), 1e-6)
    for index in np.flatnonzero(excess.max(axis=(1, 2)) == 0):
        return (
            f"The constraint {constraints[index].text!r} holds with equality at t = {start:g}, and a proof needs "
            "some room; loosen it a little, or start its span later."
        )
    return ""
