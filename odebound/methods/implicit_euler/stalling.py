"""Ends a search whose gap the enclosed truncation error keeps open. That error does not shrink with the boxes."""

from dataclasses import replace

import numpy as np

from odebound.methods.bounder import Bounder
from odebound.methods.boxes import Boxes
from odebound.methods.evaluation import evaluated
from odebound.methods.workspace import Workspace

_PROBES = 4  # boxes in each batch
_NEAR = 0.25  # as a part of the distance between a point's bound and the cutoff


class Stalling(Bounder):
    """If a point costs more than the cutoff and yet its own bound is less, no splitting gets above that bound.

    A box whose bound is nearly as high then becomes one point, which keeps the box's bound and is not split again.
    """

    def __init__(self, bounder: Bounder, workspace: Workspace):
        self._bounder, self._workspace = bounder, workspace
        self.guarantee = bounder.guarantee

    def __call__(self, boxes: Boxes, cutoff: float) -> Boxes:
        boxes, self.error = self._bounder(boxes, cutoff), self._bounder.error
        if cutoff < np.inf and boxes.depth.any() and (boxes.bound < cutoff).any():
            points = boxes.centre[:, np.argsort(boxes.bound)[:_PROBES]]
            (costs,) = evaluated(self._workspace, [self._workspace.problem.cost], points, self._workspace.tolerance)
            bounds = self._bounder(Boxes.of(points, points), np.inf).bound
            reachable = bounds[(costs >= cutoff) & np.isfinite(bounds)].min(initial=np.inf)
            if reachable < cutoff:
                stalled = boxes.bound >= reachable - _NEAR * (cutoff - reachable)
                lower, upper = np.where(stalled, boxes.centre, [boxes.lower, boxes.upper])
                boxes = replace(boxes, lower=lower, upper=upper)
        self.solves = self._bounder.solves
        return boxes
