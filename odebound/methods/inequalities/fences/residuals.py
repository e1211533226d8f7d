"""Rigorous upper bounds of the residuals of constraints, at all times at which those are in force."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from odebound.engines.interface import Array
from odebound.methods.inequalities.fences.clocks import Clock, clocks
from odebound.methods.inequalities.fences.solver import Effort, Fences
from odebound.methods.interval_outputs import IntervalOutputs
from odebound.methods.workspace import Workspace
from odebound.models.constraints import Constraint, in_force, spans

_STRETCHES = 256  # a residual is bounded on the box of the states during each
_TOLERANCES = (1e-3, 1e-6)  # the finer is for the few boxes that may be all but settled
_FEW, _AT_ONCE = 8, 256


class FencedResiduals:
    def __init__(self, workspace: Workspace, constraints: Sequence[Constraint]):
        self._fences, model, windows = Fences(workspace), workspace.ode, spans(constraints)
        self._outputs = IntervalOutputs(workspace, [entry.residual for entry in constraints])
        even = np.linspace(model.span[0], windows.max(), _STRETCHES + 1)
        self._times = times = model.phases.mesh(np.union1d(even, windows)).times
        self._at = in_force(constraints, times).T[..., None]
        self._during = self._at[:-1] & self._at[1:]

    @cached_property
    def _clocks(self) -> list[Clock]:
        return clocks(self._fences, scaled=False)

    def __call__(self, lower: Array, upper: Array, level: float) -> Array:
        """The greatest residual on each box, or NaN. More is tried for the boxes on which it exceeds the level."""
        parts = [slice(k, k + _AT_ONCE) for k in range(0, lower.shape[1], _AT_ONCE)]
        return np.concatenate([self._greatest(lower[:, part], upper[:, part], level) for part in parts])

    def _greatest(self, lower: Array, upper: Array, level: float) -> Array:
        coarse, fine = (Effort(tolerance) for tolerance in _TOLERANCES)
        found, times = self._plainly(lower, upper, coarse), self._times
        if 0 < (near := found > level).sum() <= _FEW:
            found[near] = np.fmin(found[near], self._plainly(lower[:, near], upper[:, near], fine))
        for clock in self._clocks if not np.all(found <= level) else ():
            if len(times) > 1 and (left := ~(found <= level)).any():
                box = lower[:, left], upper[:, left]
                during = clock(*box, np.column_stack([times[:-1], times[1:]]), coarse)[0]
                at = np.concatenate([during, during[:, -1:]], axis=1)
                found[left] = np.fmin(found[left], self._on(box, at, during))
        return found

    def _plainly(self, lower: Array, upper: Array, effort: Effort) -> Array:
        solved = self._fences(lower, upper, self._times, effort)
        return self._on((lower, upper), solved.at, solved.before[:, 1:])

    def _on(self, box: tuple[Array, Array], at: Array, during: Array) -> Array:
        """From the bounds [end, row, state, box] at the times and between them."""
        times = self._times
        found = np.where(self._at, self._outputs(box, times, at[0], at[1])[1], -np.inf).max(axis=(0, 1))
        if len(times) > 1:
            high = self._outputs(box, times[:-1], during[0], during[1], times[1:])[1]
            found = np.maximum(found, np.where(self._during, high, -np.inf).max(axis=(0, 1)))
        return np.asarray(found)
