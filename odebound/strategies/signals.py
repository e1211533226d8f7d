"""What narrows a tube that many stages or large disturbances have left loose. It stays rigorous."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from odebound import deadline
from odebound.engines.interface import Array
from odebound.errors import UncoveredError
from odebound.methods.method import Reach
from odebound.methods.stopping import true_widths
from odebound.methods.taylor.method import TaylorModel
from odebound.methods.taylor.stagewise.method import Polytopes
from odebound.methods.taylor.tube import TaylorTube
from odebound.methods.workspace import Workspace
from odebound.strategies.intersection import continued, narrowed_by, useful_until

_MANY_STAGES = 6  # from which a control is much like a disturbance
_LOOSE = 1.25  # a width over that of the samples, from which polytopes are worth their seconds
_LEAST_PART = 0.1  # of a state's mean width: the least that its last width is compared with
_NOISE = 1e-6  # of a state's peak
_SHARE = 0.9  # of the time that is left


def with_free_stages(workspace: Workspace, method: TaylorModel, times: Array | None, own: Reach | None) -> Reach | None:
    """Zonotopes, in which the controls with many stages count as disturbances."""
    model = workspace.ode
    free = {node for stages in model.phases.stages if len(stages) >= _MANY_STAGES for node in stages}
    if not free:
        return own
    active = [index for index in model.wide if model.variables[index].node not in free]
    new_flow = partial(method.flow, workspace, active, signals=True)
    return _better(workspace, own, TaylorModel.name, lambda: TaylorTube(workspace, new_flow, 0.0, 1).reach(times, None))


def with_polytopes(workspace: Workspace, times: Array | None, own: Reach | None) -> Reach | None:
    model = workspace.ode
    if not model.disturbances and len(model.phases.stage_starts) < 2:
        return own

    def solve() -> Reach | None:
        tube = Polytopes().tube(workspace)
        return tube.reach(times) if own is None or _is_loose(workspace, own) else None

    return _better(workspace, own, Polytopes.name, solve)


def _is_loose(workspace: Workspace, reach: Reach) -> bool:
    """On average or at the end, for some state."""
    if not reach.complete:
        return True
    found, peaks = workspace.extremes(reach.t, (reach.lower, reach.upper)), workspace.simulator.peaks
    states = slice(len(peaks))
    sampled = true_widths(found.lower[:, states], found.upper[:, states], _NOISE * peaks)
    widths, usual = (reach.upper - reach.lower)[:, states], sampled.mean(axis=0)
    ratios = widths.mean(axis=0) / usual, widths[-1] / np.maximum(sampled[-1], _LEAST_PART * usual)
    return bool(np.any(np.array(ratios) > _LOOSE))


def _better(workspace: Workspace, own: Reach | None, name: str, solve: Callable[[], Reach | None]) -> Reach | None:
    try:
        with deadline.share(_SHARE):
            other = solve()
    except (deadline.Expired, UncoveredError):
        return own
    if other is None or (end := useful_until(workspace, other)) == workspace.ode.span[0]:
        return own
    other = replace(other, method=name)
    if own is None:
        return other
    if own.complete:
        return narrowed_by(own, other)
    return continued(own, other) if end > own.t[-1] else own
