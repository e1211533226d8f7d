"""The verbs that do not search. Options that a verb does not know go to the method."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from odebound import deadline
from odebound.api.call import DEFAULT_TOLERANCE, Call
from odebound.api.steady_states import at_rest, refuse_rigour
from odebound.arithmetic.environment import in_standard_arithmetic
from odebound.engines.interface import Array
from odebound.errors import InputError
from odebound.methods.bounder import Request, Trajectories
from odebound.methods.boxes import Boxes
from odebound.methods.consistent_set import ConsistentSet, Paved
from odebound.methods.evaluation import PLOTTING_TOLERANCE, evaluated
from odebound.methods.method import DISCRETIZED, RIGOROUS, Bounding, Enclosing, Extent, Method, Reach, Relaxing, Report
from odebound.methods.ranges.a_priori import initial_ranges, least_cost_a_priori
from odebound.methods.ranges.domain_notes import domain_note
from odebound.methods.semi_infinite.method import Paving
from odebound.methods.stopping import looseness
from odebound.methods.value_functions.method import ValueFunction
from odebound.models.implicit import Implicit
from odebound.models.model import Model
from odebound.models.ode import ODE
from odebound.models.problem import Problem
from odebound.models.quantities import as_times
from odebound.results.confidence import ConfidenceRegion
from odebound.results.enclosure import Enclosure
from odebound.results.inner import Inner
from odebound.results.paving import PavedSet
from odebound.results.relaxation import LowerBound, Relaxation
from odebound.results.tube import Tube
from odebound.search.confidence.method import ConfidenceSet
from odebound.search.progress import Refinement
from odebound.solvers.ends import spread_points
from odebound.strategies.registry import resolve

_UNSAMPLED = "The time limit left no time for samples."
_NOWHERE_DEFINED = "The objective is defined nowhere in the box."
_NOWHERE_FEASIBLE = "No point meets the constraints and has an objective."
_UNCONSTRAINED = (
    "The constraints are not used: this holds for all values in the ranges. `verify` and `minimize` use them."
)

_FOR_REACHED = 0.2  # seconds: a part of the grace that a time limit leaves for reporting
_MOST_SAMPLED_MEASUREMENTS = 1000  # each is a term of the cost's graph


def _unused(problem: Problem) -> str:
    return _UNCONSTRAINED if problem.constraints or problem.always else ""


@in_standard_arithmetic
def bound(
    model: Model | Problem,
    method: Method | str | None = None,
    *,
    times: Any = None,
    time_limit: float | None = None,
    progress: Callable[[Refinement], None] | bool | None = None,
    engine: str = "native",
    tolerance: float = DEFAULT_TOLERANCE,
    **options: Any,
) -> Any:
    """Compute bounds that hold for all values in the ranges.

    For an ODE, the bounds hold every trajectory. The result's `guarantee` says which errors are enclosed. If there is
    no bound from some time on, its `status` is `stopped`, and what it holds is still valid. Constraints are not used.

    Args:
        model: A model, or a problem.
        method: A method or its name. By default, one that suits the model. For a problem with data,
            `"consistent-set"` and `"confidence-set"` bound the parameters that fit.
        times: The times at which an ODE's bounds are reported, in place of the model's `t_eval`, or 101 equal ones.
        progress: By default, long work shows a line of progress in a notebook, and nowhere else. True shows it in a
            script too, on standard error, and False never does. A function is called in its place, with a record
            of `seconds`, `boxes` and `excess`.
        time_limit: Seconds after which to stop, with what holds so far.
        engine: What evaluates the model: `"native"`, `"casadi"` or `"diffrax"`. Only the first is rigorous.
        tolerance: That of numerical integrators, where a method uses them.
        **options: Options of the method. One that it does not have is refused.

    Returns:
        A `Tube` for an ODE, and an `Enclosure` for a model without time. The two methods for data return a
        `PavedSet` and a `ConfidenceRegion`.

    Example:
        >>> model = ob.ODE(lambda t, x, p: -p["k"] * x, {"c": 1}, {"k": (1, 2)}, (0, 1))
        >>> tube = ob.bound(model)
        >>> tube.guarantee, tube.lower[-1].round(2).tolist(), tube.upper[-1].round(2).tolist()
        ('rigorous', [0.14], [0.37])
    """
    call = Call(model, engine, tolerance, time_limit, progress=progress)
    chosen = resolve(Enclosing, call.problem, method, options, (ConfidenceSet,))
    if times is None and isinstance(call.model, ODE):
        times = call.model.report_times
    if times is not None:
        if not isinstance(call.model, ODE):
            raise InputError(f"{call.model.kind} has no time; leave times out.")
        times = np.unique(as_times(times, *call.model.span))
    listener = call.progress
    report = (lambda *now: listener(Refinement(time.perf_counter() - call.start, *now))) if listener else None
    if isinstance(chosen, ConfidenceSet):
        return _confidence_region(call, chosen, times, report)
    found, loose, inner, left = None, "", None, 0.0
    with call.working():
        found = chosen.enclose(call.workspace, times, report)
        if isinstance(found, Reach):
            inner = Inner(call.workspace, found)
            loose = looseness(call.workspace, found) if found.loose_because else ""
            if time_limit is not None:
                _, left = inner.sampled, max(deadline.current().remaining, _FOR_REACHED)
    stopped = found is None
    found = _unsolved(call, chosen) if found is None else found
    if isinstance(found, Reach):
        messages = found.message, loose, "" if stopped or not call.cut_short else _UNSAMPLED, _unused(call.problem)
        shared = call.answer(chosen, "complete" if found.complete else "stopped", found.guarantee, *messages)
        shared["method"] = found.method or chosen.name
        inner = inner or Inner(call.workspace, found)
        inner.seconds = None if time_limit is None else left
        if call.cut_short:
            inner.give_up()
        return Tube.of(found, shared, inner)
    status = "stopped" if stopped else "infeasible" if np.any(found.lower > found.upper) else "complete"
    if isinstance(found, Paved):
        parts = {name: getattr(found, name) for name in ("names", "lower", "upper", "inner", "boundary")}
        status = status if len(found.inner) + len(found.boundary) else "infeasible"
        return PavedSet(**parts, **call.answer(chosen, status, found.guarantee, found.message))
    return Enclosure.of(found, call.answer(chosen, status, found.guarantee, found.message, _unused(call.problem)))


def _confidence_region(
    call: Call, method: ConfidenceSet, times: Array | None, report: Report | None
) -> ConfidenceRegion:
    if method.rigorous:
        refuse_rigour(call.problem)
    found = None
    with call.working(orderly=True):
        found = method.enclose(call.workspace, times, report)
    found = found or method.unsolved(call.workspace, times, f"{call.cut_short} Nothing is ruled out yet.")
    status = "infeasible" if not len(found.inner) + len(found.boundary) else "complete" if found.complete else "stopped"
    paving = {name: getattr(found, name) for name in ("names", "lower", "upper", "inner", "boundary")}
    parts = {name: getattr(found, name) for name in ("level", "nodes", "undetermined", "t")}
    parts |= {"fun": call.problem.units.above(found.fun), "bound": call.problem.units.below(found.bound)}
    rests, rest = at_rest(call, found.point)
    best = None if found.point is None else call.model.named(found.point)
    shared = call.answer(method, status if rests else "stopped", found.guarantee, found.message, rest)
    return ConfidenceRegion(p=best, band_ends=found.band, **paving, **parts, **shared)


def _unsolved(call: Call, method: Method) -> Reach | Extent:
    """What holds when the time has run out before the method had any bound."""
    model, message = call.model, f"{call.cut_short} The method had no bound yet."
    if isinstance(method, ConsistentSet):
        box = np.hstack(model.box)
        return Paved(
            model.variable_names, box[:, 0], box[:, 1], RIGOROUS, message, inner=box[None][:0], boundary=box[None]
        )
    if isinstance(model, ODE):
        lower, upper = (end[None] for end in initial_ranges(model))

        def at(times: Array) -> tuple[Array, Array]:
            return lower + 0 * times[:, None], upper + 0 * times[:, None]

        return Reach(np.array(model.span[:1]), lower, upper, at, RIGOROUS, complete=False, message=message)
    ranges = dict(zip(model.names, model.ranges, strict=True)) if isinstance(model, Implicit) else {}
    ranges |= {} if call.problem.terminal is None else {"objective": (-np.inf, np.inf)}
    lower, upper = np.array([*ranges.values()]).T
    return Extent(tuple(ranges), lower, upper, RIGOROUS, message)


@in_standard_arithmetic
def relax(
    model: Model | Problem,
    method: Method | str | None = None,
    *,
    time_limit: float | None = None,
    engine: str = "native",
    tolerance: float = DEFAULT_TOLERANCE,
    **options: Any,
) -> Relaxation:
    """Build convex and concave relaxations of the states, the outputs and the objective.

    On the whole box of ranges, each convex relaxation lies under its quantity and each concave one over it. They come
    with subgradients, for use in an optimiser of your own. Their values are rounded to nearest, so they are not
    `rigorous`. Constraints are not used.

    Args:
        model: A model, or a problem.
        method: A method or its name. By default, one that suits the model.
        time_limit: Seconds for each call of the relaxation, after which its values are infinite.
        engine: What evaluates the model: `"native"`, `"casadi"` or `"diffrax"`. Only the first is rigorous.
        tolerance: That of numerical integrators, where a method uses them.
        **options: Options of the method. One that it does not have is refused.

    Returns:
        A `Relaxation`, which is called with points.

    Example:
        >>> relaxation = ob.relax(ob.Function(lambda p: p["a"] * p["b"], {"a": (0, 2), "b": (0, 2)}))
        >>> values = relaxation({"a": 1.5, "b": 1.5})
        >>> round(float(values.convex[-1]), 6), round(float(values.concave[-1]), 6)
        (2.0, 3.0)
    """
    call = Call(model, engine, tolerance, time_limit)
    chosen = resolve(Relaxing, call.problem, method, options)
    start = call.model.algebraic.note if call.model.algebraic else ""
    note = " ".join([_unused(call.problem), *call.problem.all_notes, start]).strip()
    relaxation = Relaxation(call.workspace, chosen, time_limit, note)
    with call.working():
        relaxation.prepare()
    return relaxation


@in_standard_arithmetic
def lower_bound(
    problem: Model | Problem,
    method: Method | str | None = None,
    *,
    time_limit: float | None = None,
    engine: str = "native",
    tolerance: float = DEFAULT_TOLERANCE,
    **options: Any,
) -> LowerBound:
    """Bound the objective on the whole box of ranges, without a search.

    No point has an objective under the bound; if the problem maximises, none has one over it. The bound is cheap, and
    may be loose on wide ranges, where `minimize` closes the gap. The result says so if the constraints are not used.

    Args:
        problem: A problem with an objective, or a `Function`.
        method: A method or its name. By default, one that suits the model.
        time_limit: Seconds after which to stop, with what holds so far.
        engine: What evaluates the model: `"native"`, `"casadi"` or `"diffrax"`. Only the first is rigorous.
        tolerance: That of numerical integrators, where a method uses them.
        **options: Options of the method. One that it does not have is refused.

    Returns:
        A `LowerBound`.

    Example:
        >>> model = ob.ODE(lambda t, x, p: -p["k"] * x, {"c": 1}, {"k": (1, 2)}, (0, 1))
        >>> found = ob.lower_bound(ob.Problem(model, lambda x, p: x["c"]))
        >>> found.status, bool(0.1 < found.bound <= np.exp(-2))
        ('complete', True)
    """
    call = Call(problem, engine, tolerance, time_limit, cost_alone=True)
    chosen = resolve(Bounding, call.problem, method, options)
    constrained = isinstance(chosen, Paving | ValueFunction)
    value, plain, solves, guarantee, loose = -np.inf, -np.inf, 0, RIGOROUS, ""
    with call.working():
        plain = float(least_cost_a_priori(call.problem, *call.model.box)[0])
        bounder = chosen.bounder(call.workspace, Request(call.workspace.tolerance))
        value = float(bounder(Boxes.of(*call.model.box), np.inf).bound[0])
        solves, guarantee = bounder.solves, bounder.guarantee
        if np.isfinite(value) and isinstance(call.model, ODE):
            loose = _looseness(call, max(value, plain), bounder.trajectories)
    status, message = {
        -np.inf: ("stopped", "The method has no bound on this box; `bound` tells why, and `minimize` splits the box."),
        np.inf: ("infeasible", _NOWHERE_FEASIBLE if isinstance(chosen, ValueFunction) else _NOWHERE_DEFINED),
    }.get(value, ("complete", loose))
    if status != "complete":
        message = f"{message} {domain_note(call.problem)}"
    if call.cut_short and status == "stopped":
        message = f"{call.cut_short} The method had no bound yet."
    if plain > value and guarantee != DISCRETIZED:
        value, guarantee, message = plain, RIGOROUS, f"{message} This bound is that of plain interval arithmetic."
    return LowerBound(
        bound=call.problem.sign * call.problem.units.below(value),
        solves=solves,
        **call.answer(chosen, status, guarantee, message, "" if constrained else _unused(call.problem)),
    )


def _looseness(call: Call, value: float, trajectories: Trajectories | None) -> str:
    """A word on a bound of the cost that says next to nothing."""
    if call.problem.fit is not None and len(call.problem.fit.values) > _MOST_SAMPLED_MEASUREMENTS:
        return ""  # the cost as a graph would take far longer than the bound did
    points = spread_points(*call.model.box, 8)
    costs = evaluated(call.workspace, [call.problem.cost], points, PLOTTING_TOLERANCE, True, trajectories=trajectories)
    best = costs.min()
    if not best - value > 10 * (np.ptp(costs) + abs(best)) > 0:
        return ""
    shown = call.problem.sign * call.problem.units.above(best)
    return f"The bound is far from the best sampled value, {shown:.6g}; `minimize` splits the box."
