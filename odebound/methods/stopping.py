"""The times of a tube, and what to say when it ends early or is far wider than its samples."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from odebound import deadline
from odebound.arithmetic.interval import NearestInterval
from odebound.engines.interface import Array
from odebound.errors import Cause, DomainError
from odebound.graph.derivatives import jacobian
from odebound.graph.evaluate import evaluate, evaluate_all
from odebound.graph.node import Node
from odebound.methods.method import Reach
from odebound.methods.workspace import Workspace
from odebound.models.ode import ODE
from odebound.simulation.simulator import Simulator
from odebound.solvers.ends import spread_points
from odebound.solvers.linear_systems import solved

_POINTS = 101  # a hundred equal stretches
_DIVERGED = 1e3  # times the largest sampled value
_NEAR = 1e-4  # an operand this close to an edge, as a part of its size, is taken to have met it
_CLOSE, _FAR = 1e-3, 0.05  # of a state's peak: the least and the most that it is moved, to look for a singular point
_SHRUNK = 0.5  # the part of itself by which a Jacobian must then shrink in some direction
_SAMPLES, _STIFF_SAMPLES, _TOLERANCE = 32, 4, 1e-7  # a spread is needed only to within a factor
_LOOSE = 10.0  # times the samples' spread: few samples can miss extremes, but hardly by this much
_SOMEWHAT_LOOSE = 1.25  # under disturbances, where no splitting tells how tight a tube is
_LEAST_PART = 0.1  # of a state's greatest spread: the least that such a tube is compared with
_NARROWEST = 0.01  # of a state's greatest width; where trajectories meet, no relative tightness can be reached
_LEAST_SPREAD = 1e-3  # of a state's size, so that a state without uncertainty is not compared with zero


def default_times(model: ODE, end: float | None = None) -> Array:
    return np.unique(np.linspace(model.span[0], model.span[1] if end is None else end, _POINTS))


def shortened(model: ODE, times: Array, reached: float) -> Array:
    """The times of a tube that stops. Its very end is left out, since errors grow without limit there."""
    end = model.span[0] + 0.999 * (reached - model.span[0])
    if np.array_equal(times, default_times(model)):
        return default_times(model, end)
    return np.append(times[times < end], end)


def too_wide(excess: float, boxes: int | None = None) -> str:
    """The start of a sentence on a tube that has missed its tightness."""
    amount = f"{excess:.0%}" if excess < 10 else "many times"
    if boxes is None:
        return f"The bounds may be {amount} wider than the true range"
    parts = "one box" if boxes == 1 else f"{boxes} boxes"
    return f"With {parts}, the bounds may still be {amount} wider than the true range"


def out_of_time_at(time: float) -> str:
    return f"{deadline.current().reason} The tube had come to t = {time:.6g}."


def piling_up(time: float) -> Cause:
    advice = "end the span before that, or add an event that brings the model to rest"
    return Cause(f"at t = {time:.6g} events may pile up without end", advice)


def event_leaves_domain(time: float) -> Cause:
    what = f"at t = {time:.6g} an operation in an event may leave its domain"
    return Cause(what, "narrow the ranges, or keep its operand inside with max or min")


def true_widths(low: Array, high: Array, noise: Array) -> Array:
    """[time, state]: what a tube's excess is a part of, from values that are reached."""
    width = np.nan_to_num(high - low, neginf=0.0, posinf=0.0).clip(min=0)
    return np.asarray(np.maximum(width, _NARROWEST * width.max(axis=0)) + noise)


def _solves_unknowns(model: ODE, time: float) -> bool:
    assert model.algebraic is not None
    return time == model.span[0] or any(
        time in x.times for x in model.phases.jumps if model.algebraic.indices[0] in x.values
    )


@np.errstate(all="ignore")
def _is_nearly_singular(simulator: Simulator, given: Mapping[Node, Any]) -> bool:
    """Whether a DAE's Jacobian changes by much of itself, as the time or one state moves a little."""
    model = simulator.model
    assert model.algebraic is not None
    moving, size = (model.time, *model.states), len(model.algebraic.unknowns)
    centre = {node: getattr(x, "midpoint", x) for node, x in given.items()}
    for index, (node, scale) in enumerate(zip(moving, [np.ptp(model.span), *simulator.peaks], strict=True)):
        reach = min(0.5 * given[node].width, _FAR * scale) + _CLOSE * scale
        centre[node] = centre[node] + reach * np.repeat(np.arange(-1, len(moving)) == index, 2) * np.tile(
            [-1, 1], len(moving) + 1
        )
    slopes = [x for row in jacobian(model.phases.equations, model.algebraic.unknowns) for x in row]
    values = np.broadcast_arrays(centre[model.time], *evaluate(slopes, centre))[1:]
    matrices = np.reshape(values, (size, size, -1)).transpose(2, 0, 1)
    if not np.isfinite(matrices).all():
        return False
    changes = solved(np.broadcast_to(matrices[0], matrices.shape), matrices - matrices[0])
    return bool(np.linalg.eigvals(changes).real.min() < -_SHRUNK)


def explanation(simulator: Simulator, time: float, states: Sequence[NearestInterval], exhausted: bool = False) -> Cause:
    """Why an enclosure on the whole box ended, from the intervals of the states at that time."""
    model = simulator.model
    box = [NearestInterval(entry.low, entry.high) for entry in model.variables]
    given = model.phases.bindings(time, time, box, states, NearestInterval.lift)
    sizes = np.array([max(abs(given[x].lower), abs(given[x].upper)) for x in model.states]) / simulator.peaks
    worst = int(np.argmax(np.nan_to_num(sizes, nan=np.inf)))
    advice = "narrow the ranges, shorten the time span, or state a known range for the states"
    if model.algebraic and _is_nearly_singular(simulator, given):
        what = f"at t = {time:.6g} the equations may turn singular in the unknowns, so that their branch ends or forks"
        return Cause(what, "end the span before that, or narrow the ranges")
    for restriction, size in zip(model.phases.restrictions, simulator.sizes, strict=True):
        if restriction.node not in model.phases.stated:
            continue
        try:
            values = evaluate_all(restriction.needs, given, NearestInterval.lift)
        except DomainError:
            continue
        x = NearestInterval.lift(values[restriction.operand])
        near = NearestInterval.of(x.lower - _NEAR * size, x.upper + _NEAR * size)
        if np.isfinite(near.width) and restriction.may_fail(values | {restriction.operand: near}):
            span = f"the operand of {restriction.name} spans [{x.lower:.3g}, {x.upper:.3g}]"
            return Cause(f"at t = {time:.6g} {span} and may leave its domain", advice)
    if model.algebraic and _solves_unknowns(model, time):
        when = "at the start" if time == model.span[0] else "after the jump"
        what = f"at t = {time:.6g} the equations are not proved to have a regular root {when}"
        return Cause(what, "narrow the ranges, or make the jump smaller")
    if exhausted and sizes[worst] < _DIVERGED:
        advice = "try the engine casadi or a looser tolerance"
        return Cause(f"at t = {time:.6g} the integrator ran out of steps", advice)
    return Cause(f"the bounds of {model.names[worst]} diverge at t = {time:.6g}", advice)


@np.errstate(all="ignore")
def looseness(workspace: Workspace, reach: Reach) -> str:
    """How loose the worst state is, from when, and why; nothing if the tube is close to its samples.

    A few plain samples can show that it is close. Only samples that have searched can show that it is not.
    """
    simulator, count = workspace.simulator, len(workspace.ode.states)
    limit, narrowest = (_SOMEWHAT_LOOSE, _LEAST_PART) if workspace.ode.disturbances else (_LOOSE, 1.0)

    def over(lower: Array, upper: Array) -> Array:
        if reach.reached_lower is not None and reach.reached_upper is not None:
            lower, upper = (
                np.fmin(lower, reach.reached_lower[:, :count]),
                np.fmax(upper, reach.reached_upper[:, :count]),
            )
        least = np.fmax(narrowest * np.fmax.reduce(upper - lower, axis=0), _LEAST_SPREAD * simulator.peaks)
        return np.asarray(np.nan_to_num((reach.upper - reach.lower)[:, :count] / np.fmax(upper - lower, least)))

    points = spread_points(*simulator.box, _STIFF_SAMPLES if simulator.serial else _SAMPLES)
    states = simulator(points, reach.t, _TOLERANCE).states
    if over(np.fmin.reduce(states, axis=2), np.fmax.reduce(states, axis=2)).max() <= limit:
        return ""
    found = workspace.extremes(reach.t, (reach.lower, reach.upper))
    if (worst := (ratios := over(found.lower[:, :count], found.upper[:, :count])).max()) <= limit:
        return ""
    if found.staged.coarse:
        return "How tight this is cannot be told, since a search for the worst disturbances would take too long."
    state = int(ratios.max(axis=0).argmax())
    name, time = workspace.ode.names[state], reach.t[np.argmax(ratios[:, state] > _LOOSE)]
    if worst <= _LOOSE:
        return (
            f"By the worst disturbances found, the bounds of {name} may be {worst - 1:.0%} wider than the true range."
        )
    return (
        f"The tube is loose: from t = {time:.6g} the bounds of {name} are up to "
        f"{float(f'{worst:.2g}'):g} times as wide as sampled trajectories spread. {reach.loose_because}"
    )
