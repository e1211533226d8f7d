"""The verbs. Each takes a model or a problem, a method or its name, and options by keyword.

Options that a verb does not know go to the method. `tolerance` is that of the numerical integrator.
"""

import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from odebound.arithmetic.interval import Interval
from odebound.engines import engine_named
from odebound.engines.interface import Array
from odebound.errors import InputError
from odebound.graph.evaluate import dependents, evaluate, ordered
from odebound.methods.boxes import Boxes
from odebound.methods.dynamic.consistent_set import Paved
from odebound.methods.method import Bounding, Enclosing, Method, Relaxing, Verifying
from odebound.methods.ode.reach import Reach
from odebound.methods.ode.taylor_model import Automatic
from odebound.methods.registry import resolve
from odebound.methods.workspace import Workspace
from odebound.models.model import Model
from odebound.models.ode import ODE
from odebound.models.problem import Problem
from odebound.models.quantities import Role, as_times, as_tolerance
from odebound.results.enclosure import Enclosure
from odebound.results.optimum import Optimum
from odebound.results.paving import PavedSet
from odebound.results.relaxation import LowerBound, Relaxation
from odebound.results.tube import Tube
from odebound.results.verdict import Verdict
from odebound.search.progress import Progress

if TYPE_CHECKING:
    from odebound.search.driver import Search

DEFAULT_TOLERANCE = 1e-10
_FIRST_SEARCH_TOLERANCE = 1e-7


class _Call:
    """One call of a verb. Its clock starts once the engine is imported."""

    def __init__(self, given: Model | Problem, engine: str, tolerance: float):
        self.problem = Problem.of(given)
        self.model = self.problem.model
        self.workspace = Workspace(self.problem, engine_named(engine), as_tolerance(tolerance))
        self.start = time.perf_counter()
        self._check_domains()

    def _check_domains(self) -> None:
        """Refuse an operation on parameters that is undefined on all of their ranges."""
        model, objective = self.model, self.problem.terminal
        order = ordered([*model.expressions, *([] if objective is None else [objective])])
        moving = dependents(order, {node for node in order if node.operation == "variable"} - {*model.variable_nodes})
        box = {entry.node: Interval(entry.low, entry.high) for entry in model.variables}
        evaluate([node for node in order if node not in moving and not node.total], box, Interval.lift)

    def chosen_values(self, point: Array) -> dict[str, Any]:
        uncertain = {entry.name for entry in self.model.variables if entry.role is Role.UNCERTAIN}
        return {name: value for name, value in self.model.named(point).items() if name not in uncertain}

    def placed(self, reason: str, search: "Search") -> str:
        """Why a search stopped, with the place where it found no bound."""
        values = zip(self.model.variable_names, () if search.hopeless is None else search.hopeless, strict=False)
        return reason.replace("{point}", ", ".join(f"{name} = {x:.6g}" for name, x in values) or "the given values")

    def answer(self, method: Method, status: str, guarantee: str, message: str) -> dict[str, Any]:
        """The fields of every result."""
        message = " ".join([message, *(() if self.problem.fit is None else self.problem.fit.notes)]).strip()
        fields = {"status": status, "guarantee": guarantee, "method": method.name, "message": message}
        seconds = time.perf_counter() - self.start
        return fields | {
            "seconds": seconds,
            "title": self.problem.title,
            "_workspace": self.workspace,
            "_method": method,
        }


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
    call = _Call(model, engine, tolerance)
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
    call = _Call(model, engine, tolerance)
    return Relaxation(call.workspace, resolve(Relaxing, call.problem, method, options))


def lower_bound(
    problem: Model | Problem,
    method: Method | str | None = None,
    *,
    engine: str = "native",
    tolerance: float = DEFAULT_TOLERANCE,
    **options: Any,
) -> LowerBound:
    """A bound of the objective on the whole box, without splitting it. It ignores constraints."""
    call = _Call(problem, engine, tolerance)
    chosen = resolve(Bounding, call.problem, method, options)
    bounder = chosen.bounder(call.workspace)
    value = float(bounder(Boxes.of(*call.model.box), np.inf).bound[0])
    status, message = {
        -np.inf: ("stopped", "There is no bound on this box; `bound` tells why, and `minimize` splits the box."),
        np.inf: ("infeasible", "The objective is defined nowhere in the box."),
    }.get(value, ("complete", ""))
    return LowerBound(
        bound=call.problem.sign * value,
        solves=bounder.solves,
        _relaxing=resolve(Relaxing, call.problem, getattr(chosen, "relaxation", None), {}),
        **call.answer(chosen, status, bounder.guarantee, message),
    )


def minimize(
    problem: Model | Problem,
    method: Method | str | None = None,
    *,
    atol: float = 1e-3,
    rtol: float = 1e-3,
    time_limit: float | None = None,
    max_nodes: int | None = None,
    rigorous: bool = False,
    progress: Callable[[Progress], None] | None = None,
    engine: str = "native",
    tolerance: float = _FIRST_SEARCH_TOLERANCE,
    **options: Any,
) -> Optimum:
    """The global optimum, to within `atol` or `rtol`. At a limit, or on Ctrl-C, the best so far and its gap."""
    from odebound.search.driver import Limits
    from odebound.search.minimization import minimized

    call = _Call(problem, engine, tolerance)
    call.workspace.searching, call.workspace.rigorous = True, bool(rigorous)
    chosen, sign = resolve(Bounding, call.problem, method, options), call.problem.sign
    limits = Limits(atol, rtol, time_limit, max_nodes)
    search, reason = minimized(call.workspace, chosen, limits, call.start, progress or (lambda _: None))
    point, value = search.incumbent
    status = "limit" if reason else "infeasible" if point is None else "optimal"
    message = (
        "No point meets the constraints and has an objective."
        if status == "infeasible"
        else call.placed(reason, search)
    )
    return Optimum(
        p=None if point is None else call.chosen_values(point),
        fun=sign * value,
        bound=sign * search.bound,
        gap=value - search.bound if value > search.bound else 0.0,
        nodes=search.nodes,
        history=tuple(moment.signed(sign) for moment in search.history),
        **call.answer(chosen, status, search.guarantee, message),
    )


def verify(
    problem: Problem,
    method: Method | str | None = None,
    *,
    atol: float = 1e-9,
    rtol: float = 0.0,
    time_limit: float | None = None,
    max_nodes: int | None = None,
    progress: Callable[[Progress], None] | None = None,
    engine: str = "native",
    tolerance: float = DEFAULT_TOLERANCE,
    **options: Any,
) -> Verdict:
    """Prove that the constraints hold for all values in the ranges, or find values for which one fails."""
    from odebound.search.driver import Limits
    from odebound.search.verification import verified

    call = _Call(problem, engine, tolerance)
    if not (call.problem.constraints or call.problem.always):
        raise InputError("there is nothing to verify; add `subject_to` or `always`.")
    call.workspace.searching = True
    chosen, limits = resolve(Verifying, call.problem, method, options), Limits(atol, rtol, time_limit, max_nodes)
    margins = chosen.margins(call.workspace)
    search, reason = verified(Boxes.of(*call.model.box), margins, limits, call.start, progress or (lambda _: None))
    point, message = search.incumbent.point, call.placed(reason, search)
    used, note = chosen.account(margins.guarantee) if isinstance(chosen, Automatic) else (chosen.name, "")
    if search.status == "unknown" and call.model.disturbances:
        note += " Splitting does not narrow disturbances, so their bounds keep some excess."
    return Verdict(
        counterexample=getattr(margins, "named", call.model.named)(point)
        if point is not None and search.status == "violated"
        else None,
        margin=search.bound,
        nodes=search.nodes,
        history=tuple(search.history),
        **call.answer(chosen, search.status, margins.guarantee, f"{message} {note.strip()}") | {"method": used},
    )
