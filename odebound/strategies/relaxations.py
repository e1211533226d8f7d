"""What stands in for the relaxations of an ODE where they cannot be integrated."""

from dataclasses import replace
from typing import Any

import numpy as np

from odebound.engines.interface import Array
from odebound.methods.evaluation import values_at
from odebound.methods.method import PARTS, Relaxed, Relaxer
from odebound.methods.workspace import Workspace


def with_bounds_where_failed(
    workspace: Workspace, relaxer: Relaxer, states: Relaxed, points: Array, times: Array
) -> Relaxed:
    """At a corner of the box a subgradient can outgrow any integrator, while the bounds are tame.

    The mixture is not convex, so it is for users, who are told, and never for the methods that sample.
    """
    failed = np.isnan(states.convex_slopes + states.concave_slopes).any(axis=(0, 1, 2))
    failed |= np.isnan(states.convex + states.concave).any(axis=(0, 1))
    if failed.any():  # where the model itself has no solution, nothing stands in
        values = values_at(workspace, points[:, failed], times[-1], relaxer.trajectories)
        failed[failed] = np.isfinite([*values.values()]).all(axis=0)
    if not failed.any():
        return states
    bounds = relaxer.bounds(*workspace.problem.model.box, times)
    if not np.isfinite(bounds.upper - bounds.lower).all():
        return states
    flat = Relaxed.flat(bounds.lower, bounds.upper, bounds.error, len(points))
    parts: dict[str, Any] = {
        name: np.where(failed, getattr(flat, name), getattr(states, name)) for name in (*PARTS, "error")
    }
    note = (
        f"At {failed.sum()} of {failed.size} points the relaxations could not be integrated, so the bounds stand "
        "in for them: they hold, with flat subgradients, but are not on the same convex function."
    )
    return replace(states, **parts, note=f"{note} {bounds.note}".strip())
