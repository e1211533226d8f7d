"""Solve an auxiliary ODE twice, at two tolerances, and take the difference as a measure of the error."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from odebound.engines.interface import Array, Integrator, Mesh, Solution
from odebound.graph.kernel import System
from odebound.graph.scalar import Scalar
from odebound.methods.workspace import Workspace

COARSER = 32.0
_DIFFERENCES, _TOLERANCES = 2.0, 10.0  # the allowance, in multiples of each


def allowance(fine: Scalar, coarse: Scalar, floor: Scalar, tolerance: float) -> Scalar:
    return _DIFFERENCES * abs(fine - coarse) + _TOLERANCES * tolerance * (abs(fine) + floor)


class Checked(NamedTuple):
    values: Array  # [time, row, box]
    error: Array
    shorter: Solution  # of the two, the one whose first box ended sooner


class Auxiliary:
    """A system whose rows go through the model's states, once or more; its last inputs are the slacks."""

    def __init__(
        self, workspace: Workspace, system: System, owners: Sequence[int], integrator: Integrator | None = None
    ):
        self._workspace, self._owners = workspace, owners
        self._integrator = integrator or workspace.engine.integrator(system)

    def __call__(self, inputs: Array, times: Array, hurried: bool = False) -> Checked:
        workspace, simulator = self._workspace, self._workspace.simulator
        mesh, inputs = Mesh.of(simulator.stops, times), simulator.with_slacks(inputs)
        hurried = hurried or workspace.searching
        fine, coarse = (
            self._integrator(inputs, mesh, simulator.accuracy(tolerance, self._owners, hurried))
            for tolerance in (workspace.tolerance, COARSER * workspace.tolerance)
        )
        rows = np.searchsorted(mesh.times, times)
        values = fine.states[rows]
        with np.errstate(all="ignore"):
            error = allowance(
                values, coarse.states[rows], simulator.floors[list(self._owners), None], workspace.tolerance
            )
        error[rows == 0] = 0.0  # initial values are rounded outward
        values[~np.isfinite(error + values)] = np.nan
        return Checked(values, error, min(fine, coarse, key=lambda solution: tuple(solution.reached[:1])))
