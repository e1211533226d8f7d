"""Whether the long runs that stand in for steady states have come to rest. It is judged by simulation."""

from typing import NamedTuple

import numpy as np

from odebound.engines.interface import Array
from odebound.methods.workspace import Workspace
from odebound.models.blocks import measured_states

_AT_REST = 1e-6  # of a state: by how much it may change in the second half of a run
_NEGLIGIBLE = 1e-3  # of its peak: a smaller state is measured by that
_TOLERANCES = (1e-9, 1e-7)  # the rounding of fast rates can keep the first from being met
_TIMES = 65


class Unrest(NamedTuple):
    name: str  # of the state that changes most
    change: float  # as a part of it; NaN if the simulation fails

    def __str__(self) -> str:
        if np.isnan(self.change):
            return "the simulation ends before the run does"
        return f"{self.name} still changes by {100 * self.change:.2g}% in the second half of the run"


@np.errstate(all="ignore")
def unrest(workspace: Workspace, point: Array) -> Unrest | None:
    """None if all runs have come to rest at this point."""
    if not (windows := workspace.problem.settling):
        return None
    read = np.array([np.linspace(*window, 4) for window in windows])
    times = np.union1d(np.linspace(workspace.ode.span[0], read.max(), _TIMES), read)
    for tolerance in _TOLERANCES:
        if not (solution := workspace.simulator(point[:, None], times, tolerance)).exhausted[0]:
            break
    states = solution.states[..., 0]
    late = states[np.searchsorted(times, read)]  # [window, time, state]
    sizes = np.maximum(abs(late).max(axis=1), _NEGLIGIBLE * abs(states).max(axis=0))
    changes = (np.ptp(late, axis=1) / np.where(sizes > 0, sizes, 1.0)).max(axis=0)
    changes[~measured_states(workspace.problem)] = 0.0
    worst = int(changes.argmax())
    return None if changes[worst] <= _AT_REST else Unrest(workspace.ode.names[worst], float(changes[worst]))
