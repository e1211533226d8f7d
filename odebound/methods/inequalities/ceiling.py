"""Whether Harrison's bounds keep some constraints under a level at all times, and not only at those of a mesh.

The level is a wall that ends the solve, and a kink that no step may pass over.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from odebound.arithmetic.domains import restrictions
from odebound.arithmetic.interval import NearestInterval
from odebound.engines.interface import Array
from odebound.graph.evaluate import evaluate_all
from odebound.graph.monitors import Monitor, monitors
from odebound.graph.node import variable, variables
from odebound.graph.scalar import Condition, any_of, both, either, less, less_equal, maximum, minimum, negation, select
from odebound.methods.bounder import Request
from odebound.methods.inequalities.auxiliary import Auxiliary
from odebound.methods.inequalities.harrison import Faces, StateBounds
from odebound.methods.workspace import Workspace
from odebound.models.constraints import Constraint, spans

_TIMES = 65  # at which the error of the bounds is read


class Ceiling:
    def __init__(self, workspace: Workspace, request: Request, constraints: Sequence[Constraint]):
        self._workspace, self._request, self.constraints = workspace, request, list(constraints)

    @cached_property
    def _auxiliary(self) -> Auxiliary:
        model, faces = self._workspace.ode, Faces(self._workspace)
        level, errors = variable("level"), variables("error", len(model.states))
        given = dict(faces.given)
        for state, error, (low, high) in zip(model.states, errors, model.ranges, strict=True):
            given[state] = NearestInterval.of(
                maximum(given[state].lower - error, low), minimum(given[state].upper + error, high)
            )
        wall: Condition = False
        for entry, (start, end) in zip(self.constraints, spans(self.constraints).tolist(), strict=True):
            values = evaluate_all([entry.residual], given, NearestInterval.lift)
            in_force = both(less_equal(start, faces.clock), less(faces.clock, end))
            excess = values[entry.residual].upper - level
            undefined = any_of(x.may_fail(values) for x in restrictions([entry.residual]))
            wall = either(wall, both(in_force, either(undefined, negation(less_equal(excess, 0)))))
            inner = monitors([entry.residual], (model.time, *model.states))
            faces.monitor([x for entries in inner.values() for x in entries], values, NearestInterval.lift)
            faces.monitors.append(Monitor(select(in_force, excess, -1.0)))
        system = faces.system(inputs=(level, *errors), wall=wall)
        return Auxiliary(self._workspace, self._request, system, [*range(len(model.states))] * 2)

    @cached_property
    def _bounds(self) -> StateBounds:
        return StateBounds(self._workspace, self._request)

    def kept_until(self, lower: Array, upper: Array, levels: Array) -> Array:
        """For boxes [variable, box], each with its level: the time at which that may be passed, or +inf."""
        windows = spans(self.constraints)
        times = np.linspace(self._workspace.ode.span[0], windows.max(), _TIMES)
        errors = self._bounds.solve(lower, upper, times)[0].error.max(axis=0)
        found = self._auxiliary(np.vstack([lower, upper, levels, errors]), times[-1:], guards=windows.ravel())
        return np.where(np.isfinite(found.values).all(axis=(0, 1)), np.inf, found.shorter.reached)
