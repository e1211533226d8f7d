"""The verbs that search. Options that a verb does not know go to the method."""

import os
from collections.abc import Callable
from typing import Any

from odebound.api.call import DEFAULT_TOLERANCE, Call
from odebound.errors import InputError
from odebound.methods.method import RIGOROUS, Bounding, Method, Verifying
from odebound.methods.ode.taylor_model import Automatic, TaylorModel
from odebound.methods.registry import resolve
from odebound.models.model import Model
from odebound.models.problem import Problem
from odebound.models.quantities import Role
from odebound.results.optimum import Optimum
from odebound.results.verdict import Verdict
from odebound.search.limits import Limits
from odebound.search.progress import Progress

_FIRST_SEARCH_TOLERANCE = 1e-7


def minimize(
    problem: Model | Problem,
    method: Method | str | None = None,
    *,
    atol: float = 1e-3,
    rtol: float = 1e-3,
    rigorous: bool = False,
    time_limit: float | None = None,
    max_nodes: int | None = None,
    max_open: int | None = None,
    progress: Callable[[Progress], None] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 10.0,
    threads: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    client: Any = None,
    engine: str = "native",
    tolerance: float = _FIRST_SEARCH_TOLERANCE,
    **options: Any,
) -> Optimum:
    """The global optimum, to within `atol` or `rtol`. At a limit, or on Ctrl-C, the best so far and its gap."""
    from odebound.api.running import Running
    from odebound.search.job import Job

    call = Call(problem, engine, tolerance)
    chosen, sign = resolve(Bounding, call.problem, method, options), call.problem.sign
    limits = Limits(atol, rtol, time_limit, max_nodes, max_open)
    running = Running(progress, checkpoint, checkpoint_every, workers, scheduler, client, threads)
    search, reason, notes = running(
        Job("minimize", call.problem, chosen, limits, engine, tolerance, bool(rigorous)), call
    )
    point, value = search.incumbent
    status = "limit" if reason else "infeasible" if point is None else "optimal"
    if status == "infeasible":
        reason = "No point meets the constraints and has an objective."
    elif status == "optimal" and value - search.bound > 10 * rtol * abs(value) > 0:
        reason = "Only atol is met, and the objective is small beside it; lower atol if the gap matters."
    uncertain = {entry.name for entry in call.model.variables if entry.role is Role.UNCERTAIN}
    shared = call.answer(chosen, status, search.guarantee, f"{reason} {notes}")
    if isinstance(chosen, Automatic) and search.guarantee == RIGOROUS:
        shared["method"] = TaylorModel.name
    return Optimum(
        p=None if point is None else {name: x for name, x in call.model.named(point).items() if name not in uncertain},
        fun=sign * value,
        bound=sign * search.bound,
        gap=value - search.bound if value > search.bound else 0.0,
        nodes=search.nodes,
        history=tuple(moment.signed(sign) for moment in search.history),
        **shared,
    )


def verify(
    problem: Problem,
    method: Method | str | None = None,
    *,
    atol: float = 1e-9,
    rtol: float = 0.0,
    time_limit: float | None = None,
    max_nodes: int | None = None,
    max_open: int | None = None,
    progress: Callable[[Progress], None] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 10.0,
    threads: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    client: Any = None,
    engine: str = "native",
    tolerance: float = DEFAULT_TOLERANCE,
    **options: Any,
) -> Verdict:
    """Prove that the constraints hold for all values in the ranges, or find values for which one fails."""
    from odebound.api.running import Running
    from odebound.search.job import Job
    from odebound.search.verification import Verification

    call = Call(problem, engine, tolerance)
    if not (call.problem.constraints or call.problem.always):
        raise InputError("there is nothing to verify; add `subject_to` or `always`.")
    chosen = resolve(Verifying, call.problem, method, options)
    limits = Limits(atol, rtol, time_limit, max_nodes, max_open)
    running = Running(progress, checkpoint, checkpoint_every, workers, scheduler, client, threads)
    search, reason, notes = running(Job("verify", call.problem, chosen, limits, engine, tolerance), call)
    assert isinstance(search, Verification)
    used, note = chosen.account(search.guarantee) if isinstance(chosen, Automatic) else (chosen.name, "")
    if search.status == "unknown" and call.model.disturbances:
        note += " Splitting does not narrow disturbances, so their bounds keep some excess."
    point, named = search.incumbent.point, getattr(search.bounder, "named", call.model.named)
    return Verdict(
        counterexample=named(point) if point is not None and search.status == "violated" else None,
        margin=search.bound,
        nodes=search.nodes,
        history=tuple(search.history),
        **call.answer(chosen, search.status, search.guarantee, f"{reason} {note} {notes}") | {"method": used},
    )
