"""What verbs do about the long runs that stand in for steady states. Nothing is proved of those."""

from contextlib import suppress

from odebound import deadline
from odebound.api.call import Call
from odebound.engines.interface import Array
from odebound.errors import UnsupportedError
from odebound.methods.settling import unrest
from odebound.models.problem import Problem
from odebound.search.fitting import has_local_fit, simulated_incumbent
from odebound.search.limits import Limits
from odebound.search.points import Incumbent

_LEAST_SECONDS = 0.5  # for the check, even past a time limit
_MOST_TRIED = 16  # local optima
_AT_REST = "At this point, no state changes by more than a millionth in the second half of a run to steady state."
_ADVICE = "There may be none; if it is only slow, allow a longer run with `settle`."


def refuse_rigour(problem: Problem) -> None:
    if problem.settling:
        raise UnsupportedError(
            "a long run stands in for a steady state of this problem, so no result is rigorous; leave rigorous out."
        )


def _seconds(call: Call) -> float:
    return max(call.time_left, call.overtime(_LEAST_SECONDS))


def at_rest(call: Call, point: Array | None) -> tuple[bool, str]:
    """False if the point's runs were seen not to come to rest; and what to say of them."""
    if point is None or not call.problem.settling:
        return True, ""
    with deadline.limited(_seconds(call), grace=False), suppress(deadline.Expired):
        if (found := unrest(call.workspace, point)) is None:
            return True, _AT_REST
        return False, f"No steady state was reached: {found}. {_ADVICE}"
    return True, "There was no time to check that a steady state is reached at this point."


def best_at_rest(call: Call, limits: Limits, incumbent: Incumbent) -> tuple[Incumbent, str]:
    """The incumbent if its runs come to rest, and what to say of that.

    Otherwise it is the best local optimum whose runs do and on whose cost two solves agree, or none.
    """
    rests, note = at_rest(call, incumbent.point)
    if rests:
        return incumbent, note
    with deadline.limited(_seconds(call), grace=False), suppress(deadline.Expired):
        for fit in call.workspace.local_fits.optima[:_MOST_TRIED] if has_local_fit(call.workspace) else ():
            if unrest(call.workspace, fit.point) is not None:
                continue
            if (found := simulated_incumbent(call.workspace, limits, fit.point)).point is not None:
                return found, f"A better point was passed over, since it reaches no steady state. {_AT_REST}"
    return Incumbent(), note
