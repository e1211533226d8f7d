"""The verbs that do not search. Options that a verb does not know go to the method."""

from typing import Any

import numpy as np

from odebound.api.call import DEFAULT_TOLERANCE, Call
from odebound.errors import InputError
from odebound.methods.boxes import Boxes
from odebound.methods.dynamic.consistent_set import Paved
from odebound.methods.evaluation import PLOTTING_TOLERANCE, evaluated
from odebound.methods.method import Bounding, Enclosing, Method, Relaxing
from odebound.methods.ode.reach import Reach
from odebound.methods.ode.simulation import spread_points
from odebound.methods.registry import resolve
from odebound.models.model import Model
from odebound.models.ode import ODE
from odebound.models.problem import Problem
from odebound.models.quantities import as_times
from odebound.results.enclosure import Enclosure
from odebound.results.paving import PavedSet
from odebound.results.relaxation import LowerBound, Relaxation
from odebound.results.tube import Tube


def bound(
    model: Model | Problem,
    method: Method | str | None = None,
    *,
    times: Any = None,
    engine: str = "native",
    tolerance: float = DEFAULT_TOLERANCE,
    **options: Any,
) -> Any:
    """Bounds that hold for all values in the ranges: a `Tube` for an ODE, and otherwise an `Enclosure`."""
    call = Call(model, engine, tolerance)
    chosen = resolve(Enclosing, call.problem, method, options)
    if times is not None:
        if not isinstance(call.model, ODE):
            raise InputError(f"{call.model.kind} has no time; leave times out.")
        times = np.unique(as_times(times, *call.model.span))
    found = chosen.enclose(call.workspace, times)
    if isinstance(found, Reach):
        shared = call.answer(chosen, "complete" if found.complete else "stopped", found.guarantee, found.message)
        shared["method"] = found.method or chosen.name
        return Tube.of(found, shared)
    status = "infeasible" if np.any(found.lower > found.upper) else "complete"
    if isinstance(found, Paved):
        parts = {name: getattr(found, name) for name in ("names", "lower", "upper", "inner", "boundary")}
        status = "complete" if len(found.inner) + len(found.boundary) else "infeasible"
        return PavedSet(**parts, **call.answer(chosen, status, found.guarantee, found.message))
    return Enclosure.of(found, call.answer(chosen, status, found.guarantee, found.message))


def relax(
    model: Model | Problem,
    method: Method | str | None = None,
    *,
    engine: str = "native",
    tolerance: float = DEFAULT_TOLERANCE,
    **options: Any,
) -> Relaxation:
    """Convex and concave relaxations of the states and the objective, as a function of the point."""
    call = Call(model, engine, tolerance)
    return Relaxation(call.workspace, resolve(Relaxing, call.problem, method, options))


def lower_bound(
    problem: Model | Problem,
    method: Method | str | None = None,
    *,
    engine: str = "native",
    tolerance: float = DEFAULT_TOLERANCE,
    **options: Any,
) -> LowerBound:
    """A bound of the objective on the whole box, without splitting it."""
    call = Call(problem, engine, tolerance)
    chosen = resolve(Bounding, call.problem, method, options)
    bounder = chosen.bounder(call.workspace)
    value = float(bounder(Boxes.of(*call.model.box), np.inf).bound[0])
    status, message = {
        -np.inf: ("stopped", "There is no bound on this box; `bound` tells why, and `minimize` splits the box."),
        np.inf: ("infeasible", "The objective is defined nowhere in the box."),
    }.get(value, ("complete", ""))
    if status == "complete" and isinstance(call.model, ODE):
        message = _looseness(call, value)
    return LowerBound(
        bound=call.problem.sign * value,
        solves=bounder.solves,
        _relaxing=resolve(Relaxing, call.problem, getattr(chosen, "relaxation", None), {}),
        **call.answer(chosen, status, bounder.guarantee, message),
    )


def _looseness(call: Call, value: float) -> str:
    """A word on a bound of the cost that says next to nothing."""
    costs = evaluated(call.workspace, [call.problem.cost], spread_points(*call.model.box, 8), PLOTTING_TOLERANCE, True)
    best = costs.min()
    if not best - value > 10 * (np.ptp(costs) + abs(best)) > 0:
        return ""
    return f"The bound is far from the best sampled value, {call.problem.sign * best:.6g}; `minimize` splits the box."
