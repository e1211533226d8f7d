"""What is certainly reached: validated solutions at the few best samples.

A validated solve proves that a solution exists, and encloses it. So one trajectory is at or under the upper end of its
enclosure, and at or over the lower end. How the points were found has no bearing on that.
"""

from contextlib import suppress

import numpy as np

from odebound import deadline
from odebound.engines.interface import Array
from odebound.errors import UnsupportedError
from odebound.methods.taylor.integrator import Effort
from odebound.methods.taylor.method import TaylorModel
from odebound.methods.workspace import Workspace
from odebound.simulation.extremes import Extremes

_WORK, _MOST_WORK = 3e8, 4e9  # operations: for all points but the first batch, and for that
_BATCH, _MOST_POINTS = 8, 256
_MOST_STATES = 64  # a validated step costs the cube of their number
_TOLERANCE = 1e-9


def _foremost(found: Extremes) -> Array:
    """The points, in the order of the first target that each is the best for."""
    owners = found.owners.ravel()[found.order]
    return np.asarray(owners[np.sort(np.unique(owners, return_index=True)[1])])


def certainly_reached(workspace: Workspace, times: Array, found: Extremes) -> tuple[Array, Array]:
    """As `Reach.reached_lower` and `reached_upper`. If the deadline expires, what has been proved is returned."""
    lower, upper = np.full((2, *found.lower.shape), np.nan)
    model, points = found.staged.model, found.points[:, _foremost(found)[:_MOST_POINTS]]
    if len(model.states) > _MOST_STATES:
        return lower, upper
    with suppress(UnsupportedError, deadline.Expired):
        flow = TaylorModel().flow(workspace.staged(found.staged), (), (*model.states, *model.outputs.values()))
        effort = Effort(_TOLERANCE, steps=min(1e5, _MOST_WORK / _BATCH / flow.work))
        count, left = _BATCH * (effort.steps > len(times)), _WORK
        while count and points.shape[1] and not deadline.due():
            batch, points = points[:, :count], points[:, count:]
            solved = flow(batch, batch, times, effort)
            # An output whose enclosure is not finite may be undefined.
            known = np.isfinite(solved.lower) & np.isfinite(solved.upper)
            lower = np.fmin(lower, np.fmin.reduce(np.where(known, solved.upper, np.nan), axis=2))
            upper = np.fmax(upper, np.fmax.reduce(np.where(known, solved.lower, np.nan), axis=2))
            each = flow.work * (1 + float(solved.steps.mean()))
            left -= each * batch.shape[1]
            # Across crossings each point is followed in Python.
            count = 0 if flow.crossing or solved.exhausted.any() else max(int(left / each), 0) // _BATCH * _BATCH
    return lower, upper
