"""The default tube: Taylor models, then other rigorous methods, and last Harrison's bounds."""

from collections.abc import Callable
from dataclasses import replace

from odebound import deadline
from odebound.engines.interface import Array
from odebound.errors import Cause, UncoveredError
from odebound.methods.inequalities.harrison import Harrison
from odebound.methods.method import Reach, Report
from odebound.methods.taylor.method import TaylorModel
from odebound.methods.workspace import Workspace
from odebound.strategies.fenced import Fencing
from odebound.strategies.intersection import gains, intersected, useful_until
from odebound.strategies.signals import with_free_stages, with_polytopes

_LOOSE = 0.25  # an excess from which other methods are worth a try
_FURTHER, _NARROWER = 1.05, 0.8  # what Harrison's bounds must gain, in time or in width, to be worth the guarantee
_FOR_FALLING_BACK = 0.8  # of the time that is left; the rest is for samples


def best_tube(
    workspace: Workspace,
    method: TaylorModel,
    times: Array | None,
    report: Report | None,
    second: Callable[[], Reach | None] = lambda: None,
) -> Reach:
    """`second` is asked where Taylor models are loose, and gives a tube only if that is a good one."""
    fencing, own = Fencing(workspace, method, times, report), None
    try:
        tube = method.tube(workspace)
    except UncoveredError as error:
        if workspace.ode.phases.beyond_intervals:
            raise
        cause: Cause | None = error.cause
    else:
        tube.rival = fencing.suffices
        own = replace(tube.reach(times, report), method=TaylorModel.name)
        if tube.excess < _LOOSE:
            return own
        cause = tube.cause
    if (other := second()) is not None:
        return intersected(own, other) if own is not None and own.complete else other
    own = with_free_stages(workspace, method, times, own)
    fenced = fencing.better_than(own, cause)
    best = with_polytopes(workspace, times, fenced or own)
    if best is not None and (fenced or best is not own):
        return best
    return _with_harrison(workspace, times, own, cause)


def _with_harrison(workspace: Workspace, times: Array | None, own: Reach | None, cause: Cause | None) -> Reach:
    if own is None:
        return _standing_in(Harrison().enclose(workspace, times), cause.what if cause else "")
    try:
        with deadline.share(_FOR_FALLING_BACK):
            other = replace(Harrison().enclose(workspace, times), method=Harrison.name)
    except (deadline.Expired, UncoveredError):
        return own
    start, end = workspace.ode.span[0], useful_until(workspace, other)
    further = (other.complete and end == other.t[-1]) or end - start > _FURTHER * (own.t[-1] - start)
    if not own.complete and (further or own.t[-1] == start):
        return _standing_in(other, "Taylor models stopped" + (f" ({cause.what})" if cause else ""))
    if not (own.complete and other.complete and gains(own, other, _NARROWER, 1e-6 * workspace.simulator.peaks)):
        return own
    message = "Taylor models alone are loose here, so Harrison's bounds narrow them."
    return replace(intersected(own, other), message=message, loose_because=own.loose_because)


def _standing_in(reach: Reach, why: str) -> Reach:
    return replace(reach, method=Harrison.name, message=f"{why}, so these are Harrison's bounds. {reach.message}")
