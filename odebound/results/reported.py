"""What results report of an ODE: a column for each state, and then one for each output."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from odebound.engines.interface import Array
from odebound.errors import InputError
from odebound.graph.node import Node
from odebound.graph.steps import has_steps
from odebound.io.tube_plots import Limit
from odebound.methods.interval_outputs import IntervalOutputs
from odebound.methods.method import Reach
from odebound.methods.workspace import Workspace
from odebound.models.ode import ODE
from odebound.models.problem import Problem
from odebound.simulation.simulator import Simulator

Ends = tuple[Array, Array]
_FINE_TIMES = 1501  # more than a picture has pixels across, so that a jump between two of them is upright
_MOST_DRAWN_JUMPS = 2000
_GEOMETRIC_TIMES = 201
DRAWN_TIMES = 513  # of a single trajectory


def reported(model: ODE) -> dict[str, Node]:
    return dict(zip(model.names, model.states, strict=True)) | model.outputs


def limits(problem: Problem) -> list[Limit]:
    return [*map(Limit._make, problem.state_limits())]


def simulated(simulator: Simulator, points: Array, times: Array, tolerance: float) -> Array:
    """[time, column, point]"""
    return with_simulated_outputs(simulator, points, times, simulator(points, times, tolerance).states)


def with_simulated_outputs(simulator: Simulator, points: Array, times: Array, states: Array) -> Array:
    if not simulator.model.outputs:
        return states
    outputs = simulator.values(list(simulator.model.outputs.values()), points, times, states)
    outputs = np.where(np.isnan(states).any(axis=1), np.nan, outputs)
    return np.concatenate([states, np.moveaxis(outputs, 0, 1)], axis=1)


def on_bounds(outputs: IntervalOutputs, model: ODE, times: Array, ends: Ends) -> Ends:
    """Expressions [time, expression], from the states' columns of a tube; infinite where one may be undefined."""
    lower, upper = outputs(model.box, times, *(end[:, : len(model.states), None] for end in ends))
    return np.fmax(lower[..., 0], -np.inf), np.fmin(upper[..., 0], np.inf)


def with_outputs(workspace: Workspace, reach: Reach) -> Reach:
    """Where a method bounds the states alone, the outputs follow from those bounds in interval arithmetic."""
    model = workspace.ode
    if reach.lower.shape[1] == len(reported(model)):
        return reach
    outputs = IntervalOutputs(workspace, list(model.outputs.values()))

    def widened(times: Array, ends: Ends) -> Ends:
        lower, upper = on_bounds(outputs, model, times, ends)
        return np.hstack([ends[0], lower]), np.hstack([ends[1], upper])

    lower, upper = widened(reach.t, (reach.lower, reach.upper))
    return replace(reach, lower=lower, upper=upper, at=lambda times: widened(times, reach.at(times)))


def unbounded_output(model: ODE, reach: Reach) -> str:
    """A word on the first output that has no bound where the states have one."""
    count, finite = len(model.states), np.isfinite(reach.lower) & np.isfinite(reach.upper)
    for row, column in np.argwhere(~finite[:, count:] & finite[:, :count].all(axis=1, keepdims=True)):
        return (
            f"The output {list(model.outputs)[column]} has no bound at t = {reach.t[row]:.6g}, where an operation in "
            "it may leave its domain."
        )
    return ""


def may_jump(model: ODE, shown: Sequence[Node]) -> bool:
    """Whether a state, or one of the expressions that are shown beside the states, may jump."""
    return bool(model.events or has_steps(shown) or (shown and model.phases.held))


def drawing_times(model: ODE, shown: Sequence[Node], times: Array) -> Array:
    """The times, and for a model that switches a fine grid between them, with both sides of each known switch."""
    if not (may_jump(model, shown) or has_steps(model.expressions)):
        return times
    phases = model.phases
    doses = np.unique(np.concatenate([[], *(jump.times for jump in phases.jumps)]))
    known = np.concatenate([x[:: 1 + len(x) // _MOST_DRAWN_JUMPS] for x in (phases.starts, doses)])
    known = known[(times[0] < known) & (known <= times[-1])]
    fine = np.linspace(times[0], times[-1], _FINE_TIMES)
    return np.unique(np.concatenate([times, fine, known, np.nextafter(known, -np.inf)]))


def filled_in(model: ODE, times: Array, count: int) -> Array:
    """The times, with `count` equal ones if they are farther apart than those. A single time ends a span."""
    even = np.linspace(times[0] if len(times) > 1 else model.span[0], times[-1], count)
    return times if len(times) > 1 and np.diff(times).max() < 1.01 * (even[1] - even[0]) else np.union1d(times, even)


def for_logarithmic_axis(times: Array, earlier: float = 1e-3) -> Array:
    """The times above zero, with a geometric grid. In place of zero, that starts at a part of the first of them."""
    if not (positive := times[times > 0]).size:
        raise InputError("no time is above zero, so the axis of time cannot be logarithmic.")
    start = positive[0] * (earlier if times[0] <= 0 else 1.0)
    return np.union1d(positive, np.geomspace(start, times[-1], _GEOMETRIC_TIMES).clip(start, times[-1]))
