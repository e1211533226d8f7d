"""The sieve as a bounder."""

from collections import deque

import numpy as np

from odebound.engines.interface import Array
from odebound.methods.bounder import Bounder
from odebound.methods.boxes import Boxes
from odebound.methods.inequalities.sieve.equations import equations_of, refuse
from odebound.methods.inequalities.sieve.solver import Schedule, Solver
from odebound.methods.inequalities.sieve.stretches import Region, Stretches
from odebound.methods.method import RIGOROUS
from odebound.methods.workspace import Workspace

_PATIENCE = 2e9  # the least work on boxes that no good region holds, before another region is made
_REMEMBERED = 16  # batches
_TRIM, _MOST_TRIM = 0.04, 0.25  # the part of the open boxes that a region leaves out on each side


class Sieve(Bounder):
    """It leaves out any constraints, which can only lower a bound.

    Each box is solved with the best region that holds it, which says what the later measurements cost at least.
    """

    guarantee, sources = RIGOROUS, frozenset({"sieve"})
    central: Array  # for each box of the last batch, about what its centre costs, unless it has `stopped`

    def __init__(self, workspace: Workspace):
        model, fit = workspace.ode, workspace.problem.fit
        if fit is None or workspace.problem.terminal is not None or not model.wide:
            refuse("any problem but the fit of some ranges to data")
        equations, self._root = equations_of(model, fit), Boxes.of(*model.box).radius
        self._solver, self._schedule = Solver(workspace, equations), Schedule.of(model, fit)
        self._stretches, self._fits = Stretches(workspace, equations, self._schedule), workspace.local_fits
        self._regions = [Region(*model.box, self._schedule.later, good=False)]
        # Of the boxes that no good region holds: the latest that stayed open, and the work since the last region.
        self._open, self._unaided, self._patience = deque[Boxes](maxlen=_REMEMBERED), 0.0, _PATIENCE

    def __call__(self, boxes: Boxes, cutoff: float) -> Boxes:
        if self._unaided > self._patience and self._open and self._stretches.rows and self._fits.optima:
            self._add_region()
        best = np.argmax([np.where(x.holds(boxes), x.later[0], -1.0) for x in self._regions], axis=0)
        self.stopped, self.central = (stopped := np.zeros(len(boxes), bool)), np.zeros(len(boxes))
        for index in np.unique(best):
            chosen, region = best == index, self._regions[index]
            schedule = self._schedule._replace(later=region.later)
            found, stopped[chosen], self.central[chosen], work = self._solver(
                boxes[chosen], cutoff, schedule, self._root
            )
            boxes, self.work = boxes.with_replaced(chosen, found), self.work + work
            if not region.good and np.any(left := found.bound < cutoff):
                self._open.append(found[left])
                self._unaided += work
        self.solves += len(boxes)
        return boxes

    def _add_region(self) -> None:
        """Bound the stretches on a region around most open boxes. After a poor one, the next is narrower and later."""
        boxes, work = Boxes.joined(self._open), self._stretches.work
        trim = min(_TRIM * sum(not x.good for x in self._regions), _MOST_TRIM)
        ends = np.quantile(boxes.lower, trim, axis=1), np.quantile(boxes.upper, 1 - trim, axis=1)
        self._regions.append(region := self._stretches.bounded(np.array(ends)[..., None]))
        self._patience = max(self._stretches.work - work, _PATIENCE if region.good else 2 * self._patience)
        self._unaided = 0.0
        self._open.clear()
