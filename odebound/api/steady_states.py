"""What verbs do about the long runs that stand in for steady states. Nothing is proved of those."""

from contextlib import suppress

from odebound import deadline
from odebound.engines.interface import Array
from odebound.errors import UnsupportedError
from odebound.methods.settling import unrest
from odebound.methods.workspace import Workspace
from odebound.models.problem import Problem
from odebound.search.fitting import has_local_fit
from odebound.search.points import Incumbent

_SECONDS = 3.0  # for the check, even past a time limit
_MOST_TRIED = 16  # local optima
_ADVICE = "There may be none; if it is only slow, allow a longer run with `settle`."


def refuse_rigour(problem: Problem) -> None:
    if problem.settling:
        raise UnsupportedError(
            "a long run stands in for a steady state of this problem, so no result is rigorous; leave rigorous out."
        )


def at_rest(workspace: Workspace, point: Array) -> tuple[bool, str]:
    """Whether the point's runs were seen to come to rest, and what to say of that."""
    if not workspace.problem.settling:
        return True, ""
    with deadline.limited(_SECONDS, grace=False), suppress(deadline.Expired):
        if (found := unrest(workspace, point)) is None:
            return True, "At this point, no state changes by more than a millionth in the second half of such a run."
        return False, f"No steady state was reached at the values that were tried: {found}. {_ADVICE}"
    return False, "There was no time to check that a steady state is reached at this point."


def best_at_rest(workspace: Workspace, incumbent: Incumbent) -> tuple[Incumbent, str]:
    """The incumbent, or else the best local optimum whose runs come to rest, or none. Then what to say of that."""
    if incumbent.point is None:
        return incumbent, ""
    rests, note = at_rest(workspace, incumbent.point)
    if rests:
        return incumbent, note
    for fit in workspace.local_fits.optima[:_MOST_TRIED] if has_local_fit(workspace) else ():
        if deadline.due() or not (found := at_rest(workspace, fit.point))[0]:
            continue
        cost = float(workspace.local_fits.costs(fit.point[:, None], 1e-10)[0])
        return Incumbent(fit.point, cost), f"A better point reaches no steady state, and was passed over. {found[1]}"
    return Incumbent(), note
