"""The verbs that search. Options that a verb does not know go to the method."""

import math
import os
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from odebound import deadline
from odebound.api.call import DEFAULT_TOLERANCE, Call
from odebound.api.running import Running
from odebound.api.steady_states import best_at_rest, refuse_rigour
from odebound.arithmetic.environment import in_standard_arithmetic
from odebound.errors import InputError, UncoveredError
from odebound.methods.method import DISCRETIZED, RIGOROUS, TOLERANCE, Bounding, Method, Verifying, weakest
from odebound.methods.ranges.a_priori import least_cost_a_priori
from odebound.methods.ranges.domain_notes import cut_note
from odebound.methods.taylor.method import TaylorModel
from odebound.models.model import Model
from odebound.models.ode import ODE
from odebound.models.problem import Problem
from odebound.models.quantities import Role
from odebound.results.optimum import Optimum
from odebound.results.verdict import Verdict
from odebound.search.fitting import has_local_fit, simulated_best, simulated_value, unproved_note
from odebound.search.job import Job
from odebound.search.limits import Limits
from odebound.search.optima import NearMisses, further_optima
from odebound.search.points import Incumbent
from odebound.search.progress import Progress
from odebound.search.scales import least_scale
from odebound.search.steering import confirmed_control
from odebound.search.verification import Verification
from odebound.simulation.margins import without_room
from odebound.strategies.registry import resolve

_FIRST_SEARCH_TOLERANCE = 1e-7  # a search lowers it as its gap closes
_LAST_RESORT = 0.2  # seconds past an expired deadline, for the bound of plain interval arithmetic or the cost of a fit
_SIMULATED = "Its cost was simulated, and not enclosed."
_NEGLIGIBLE_MARGIN = 1e-9  # of the size of the smallest constraint


@in_standard_arithmetic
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
    progress: Callable[[Progress], None] | bool | None = None,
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
    """Find the global optimum, and prove how near to it the answer is.

    The search splits the ranges until the gap between its best point and its bound meets `atol` or `rtol`; the status
    is then `optimal`. At a limit, or on Ctrl-C, the status is `limit`, and the bound and the best point still hold.
    With uncertain names, it optimises the worst case.

    Args:
        problem: A problem with an objective or with data, or a `Function`.
        method: A method or its name. By default, one that suits the model.
        atol: The absolute gap that suffices. Set it to 0 if the objective is small.
        rtol: The gap that suffices, as a part of the best value.
        rigorous: Use nothing that would lower the guarantee.
        max_nodes: Stop after this many boxes.
        max_open: With more open boxes than this, the search goes depth-first to save memory.
        progress: By default, long work shows a line of progress in a notebook, and nowhere else. True shows it in a
            script too, on standard error, and False never does. A function is called in its place, with a record
            of `seconds`, `nodes`, `open`, `bound`, `fun` and `gap`.
        checkpoint: A file to which the search is saved as it goes, and from which it resumes.
        checkpoint_every: Seconds between two saves.
        threads: How many threads to use. By default, one for each core.
        workers: Search in this many local processes, with Dask.
        scheduler: Search on the Dask cluster at this address.
        client: Search with a `distributed.Client` of your own.
        time_limit: Seconds after which to stop, with what holds so far.
        engine: What evaluates the model: `"native"`, `"casadi"` or `"diffrax"`. Only the first is rigorous.
        tolerance: That of numerical integrators, where a method uses them.
        **options: Options of the method. One that it does not have is refused.

    Returns:
        An `Optimum`.

    Example:
        >>> model = ob.ODE(lambda t, x, p: -p["k"] * x, {"c": 1}, {"k": (1, 2)}, (0, 1))
        >>> best = ob.minimize(ob.Problem(model, lambda x, p: (x["c"] - 0.25) ** 2), atol=1e-8)
        >>> best.status, round(best.p["k"], 2)
        ('optimal', 1.39)
    """
    call = Call(problem, engine, tolerance, time_limit, searching=True, cost_alone=True, progress=progress)
    chosen, sign = resolve(Bounding, call.problem, method, options), call.problem.sign
    limits = Limits(atol, rtol, time_limit, max_nodes, max_open, units := call.problem.units)
    if rigorous:
        refuse_rigour(call.problem)
    running = Running(checkpoint, checkpoint_every, workers, scheduler, client, threads)
    job = Job("minimize", call.problem, chosen, limits, engine, tolerance, bool(rigorous))
    search, reason, notes, optima, misses = None, "", "", None, NearMisses(len(call.model.variables))
    evaluated = None
    with call.working(orderly=True):
        try:
            if method is not None or rigorous or not (evaluated := simulated_value(call.workspace, limits)):
                search, reason, notes = running(job, call, None if call.problem.fit is None else misses)
        except UncoveredError as error:
            if method is not None or rigorous or not has_local_fit(call.workspace):
                raise
            reason = f"No method can bound this model: {error.cause.what}."
        if search is not None and not reason and call.problem.fit is not None and search.guarantee != DISCRETIZED:
            optima = further_optima(call.workspace, job, search, misses.points)
    reason = reason or call.cut_short * (search is None and not evaluated)
    incumbent, bound, guarantee = Incumbent(), -math.inf, RIGOROUS
    if search is not None:
        incumbent, bound, guarantee = search.incumbent, search.bound, search.guarantee
    elif evaluated:
        (incumbent, bound), guarantee, notes = evaluated, TOLERANCE, _SIMULATED
    else:
        with deadline.limited(_LAST_RESORT, grace=False), suppress(deadline.Expired):
            bound = float(least_cost_a_priori(call.problem, *call.model.box)[0])
    if reason and incumbent.point is None and guarantee != DISCRETIZED:
        incumbent, confirmed = confirmed_control(call.workspace)
        bound, guarantee = min(bound, incumbent.value), weakest(guarantee, confirmed)
    if reason and not rigorous and guarantee != DISCRETIZED:
        with deadline.limited(call.overtime(_LAST_RESORT), grace=False), suppress(deadline.Expired):
            if (better := simulated_best(call.workspace, limits, incumbent)) is not incumbent:
                incumbent, bound, guarantee = better, min(bound, better.value), weakest(guarantee, TOLERANCE)
                notes = f"{_SIMULATED} {notes}"
    resting, rest = best_at_rest(call, limits, incumbent)
    if resting is not incumbent:
        reason, rest, incumbent, optima = f"{reason} {rest}", "", resting, None
    if reason and incumbent.point is not None and guarantee != DISCRETIZED:
        notes = f"{unproved_note(call.workspace, bound)} {notes}"
    point, value, bound = incumbent.point, units.above(incumbent.value), units.below(bound)
    status = "limit" if reason else "infeasible" if point is None else "optimal"
    if status == "infeasible":
        reason = "No point meets the constraints and has an objective."
    elif status == "optimal" and value - bound > 10 * rtol * abs(value) > 0:
        reason = "Only atol is met, and the objective is small beside it; lower atol if the gap matters."
    uncertain = {entry.name for entry in call.model.variables if entry.role is Role.UNCERTAIN}
    if optima is not None:
        guarantee, notes = optima.guarantee, f"{optima.message} {notes}"
    shared = call.answer(chosen, status, guarantee, reason, notes, rest)
    shared |= {"method": "simulation"} if evaluated else {}
    if search is not None and guarantee == RIGOROUS and isinstance(chosen, TaylorModel):
        shared["method"] = chosen.account(guarantee, search.sources | {TaylorModel.name})[0]  # they confirm the point
    return Optimum(
        p=None if point is None else {name: x for name, x in call.model.named(point).items() if name not in uncertain},
        fun=sign * value,
        bound=sign * bound,
        gap=value - bound if value > bound else 0.0,
        nodes=0 if search is None else search.nodes,
        history=() if search is None else tuple(moment.reported(call.problem) for moment in search.history),
        optima=tuple(
            {"p": call.model.named(x.point), "fun": units.above(x.value)} for x in (optima.separate if optima else ())
        ),
        **shared,
    )


@in_standard_arithmetic
def verify(
    problem: Problem,
    method: Method | str | None = None,
    *,
    atol: float | None = None,
    rtol: float = 0.0,
    time_limit: float | None = None,
    max_nodes: int | None = None,
    max_open: int | None = None,
    progress: Callable[[Progress], None] | bool | None = None,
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
    """Prove that the constraints hold for all values in the ranges, or find values for which one fails.

    The status is `proved`, `violated` or `unknown`. A constraint in `always` is proved for all times, and not only on a
    grid. A proof needs some room, so a constraint that is met exactly may stay `unknown`.

    Args:
        problem: A problem with `subject_to` or `always`.
        method: A method or its name. By default, one that suits the model.
        atol: Give up once the least margin is known to be this near zero. By default it is 1e-9, times the size of
            the smallest constraint if that is below one.
        rtol: Give up once the least margin is known to within this part of itself.
        max_nodes: Stop after this many boxes.
        max_open: With more open boxes than this, the search goes depth-first to save memory.
        progress: By default, long work shows a line of progress in a notebook, and nowhere else. True shows it in a
            script too, on standard error, and False never does. A function is called in its place, with a record
            of `seconds`, `nodes`, `open`, `bound`, `fun` and `gap`.
        checkpoint: A file to which the search is saved as it goes, and from which it resumes.
        checkpoint_every: Seconds between two saves.
        threads: How many threads to use. By default, one for each core.
        workers: Search in this many local processes, with Dask.
        scheduler: Search on the Dask cluster at this address.
        client: Search with a `distributed.Client` of your own.
        time_limit: Seconds after which to stop, with what holds so far.
        engine: What evaluates the model: `"native"`, `"casadi"` or `"diffrax"`. Only the first is rigorous.
        tolerance: That of numerical integrators, where a method uses them.
        **options: Options of the method. One that it does not have is refused.

    Returns:
        A `Verdict`.

    Example:
        >>> model = ob.ODE(lambda t, x, p: -p["k"] * x, {"c": 1}, {"k": (1, 2)}, (0, 1))
        >>> ob.verify(ob.Problem(model, always=lambda t, x, p: x["c"] >= 0.1)).status
        'proved'
        >>> ob.verify(ob.Problem(model, always=lambda t, x, p: x["c"] >= 0.2)).status
        'violated'
    """
    call = Call(problem, engine, tolerance, time_limit, searching=True, progress=progress)
    if not (call.problem.constraints or call.problem.always):
        raise InputError("there is nothing to verify; add `subject_to` or `always`.")
    chosen = resolve(Verifying, call.problem, method, options)
    running = Running(checkpoint, checkpoint_every, workers, scheduler, client, threads)
    search, no_room, counterexample, constraint, when = None, "", None, None, None
    with call.working(orderly=True):
        final = chosen.is_final(call.workspace)
        if atol is None:
            atol = _NEGLIGIBLE_MARGIN * (1.0 if final else least_scale(call.workspace))
        limits = Limits(atol, rtol, time_limit, max_nodes, max_open)
        search, reason, notes = running(Job("verify", call.problem, chosen, limits, engine, tolerance), call)
        assert isinstance(search, Verification)
        if search.status == "violated" and (point := search.incumbent.point) is not None:
            counterexample = call.model.named(point)
            with deadline.limited(deadline.current().remaining):  # a further grace, since the answer is in hand
                counterexample = search.margins.named(point)
                constraint, when = search.margins.failure(point)
            reason = f"The constraint {constraint!r} fails{'' if when is None else f' at t = {when:.6g}'}."
        elif search.status == "unknown" and isinstance(call.model, ODE) and not final:
            no_room = without_room(call.workspace.simulator, call.problem)
    if not isinstance(search, Verification):
        shared = call.answer(chosen, "unknown", RIGOROUS, call.cut_short)
        return Verdict(counterexample=None, margin=-math.inf, nodes=0, history=(), **shared)
    only = search.margins.final
    used, note = (only, "") if only else chosen.account(search.guarantee, search.sources)
    if search.status == "unknown" and call.model.disturbances and not only:
        note += " Splitting does not narrow disturbances, so their bounds keep some excess."
    if search.status == "proved":
        with deadline.limited(_LAST_RESORT, grace=False), suppress(deadline.Expired):
            note += f" {cut_note(call.problem)}"
    if search.status == "violated" and call.cut_short:
        unsaid = any(signal.name not in (counterexample or ()) for signal in call.model.disturbances)
        reason = f"The time limit left no time to say which constraint fails{', or under which disturbances' * unsaid}."
    shared = call.answer(chosen, search.status, search.guarantee, no_room, reason, note, notes)
    shared["method"] = used
    return Verdict(
        counterexample=counterexample,
        constraint=constraint,
        time=when,
        margin=search.bound,
        nodes=search.nodes,
        history=tuple(search.history),
        **shared,
    )
