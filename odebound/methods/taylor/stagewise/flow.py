"""Validated solutions over one stage, from any states and with any values of the controls."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from odebound.engines.interface import Array
from odebound.graph.node import Node
from odebound.methods.taylor.flow import TimedFlow
from odebound.methods.taylor.integrator import Agenda, Effort, Inputs
from odebound.methods.workspace import Workspace
from odebound.models.averaging import averaged
from odebound.models.problem import Problem

_DEGREE, _ORDERS, _TOLERANCE = 2, 5, 1e-6  # cells are many and small, and a stage is short
_STEPS = 2e3  # within one stage


def restarted(workspace: Workspace, longest: float) -> Workspace:
    """For the model whose last variables are the initial states, and then one value of each control and disturbance."""
    model = workspace.ode
    free = model.with_staged_disturbances(1).with_free_start()
    free = averaged(free, model.disturbances, longest) if model.disturbances else free
    other = Workspace(Problem(free), workspace.native, workspace.tolerance)
    vars(other)["simulator"] = workspace.simulator
    return other


class Stage(NamedTuple):
    """Unless it is the `final` one, the events at its end are left to the next."""

    times: Array
    start: float
    end: float
    final: bool


class StageFlow(TimedFlow):
    def __init__(self, workspace: Workspace, active: Sequence[int], outputs: Sequence[Node]):
        super().__init__(workspace, active, _DEGREE, _ORDERS, outputs)
        self.scales = np.resize(self.scales, (len(self.model.states), self.scales.shape[1]))
        self._stages: dict[tuple[bytes, float], Agenda] = {}

    def _of_stage(self, stage: Stage) -> Agenda:
        read = np.union1d(stage.times, [stage.end])
        mesh = self.mesh(np.append(read, stage.start))
        mesh = mesh[mesh >= stage.start]
        firing = self.firing(mesh)
        firing[-1] *= stage.final
        return self.agenda(self.integrator.steady, mesh, read, {})._replace(firing=firing)

    def over(self, lower: Array, upper: Array, stage: Stage) -> tuple[Array, Array]:
        """Models [time, output, entry, box] at the stage's times and at its end; and the steps of each box."""
        if (key := (stage.times.tobytes(), stage.start)) not in self._stages:
            self._stages = {key: self._of_stage(stage)}
        agenda = self._stages[key]
        given = self.monomials, self.parameters(lower, upper), self.scales, (agenda.times[0], agenda.times[-1])
        inputs = Inputs(*given, self.disturbed, int(agenda.schedule[-1, 1]) + 1, True)
        found = self.integrator(agenda, inputs, Effort(_TOLERANCE, steps=_STEPS + len(agenda.times)))
        return np.where(np.isfinite(found.models[:, :, -1:]), found.models, np.nan), found.steps
