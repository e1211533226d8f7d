"""Sort boxes into those whose outputs lie inside the error bars, those that miss one, and the rest.

A constraint is one more bar, with one end: an inner box is proved to meet it, and a dropped part to fail it.
"""

from dataclasses import replace

import numpy as np

from odebound import deadline
from odebound.arithmetic.interval import Interval
from odebound.engines.interface import Array
from odebound.methods.boxes import Boxes
from odebound.methods.goal import Goal
from odebound.methods.taylor.costs.bounder import narrowed
from odebound.methods.taylor.costs.lagrangian import lowered, planes
from odebound.methods.taylor.costs.least_squares import residual_models
from odebound.methods.taylor.flow import Effort
from odebound.methods.taylor.method import TaylorModel
from odebound.methods.workspace import Workspace
from odebound.solvers.bisection import best_sides, relative_widths
from odebound.solvers.simplex import solve_simplex

_BATCH = 256  # boxes split at once: enough to hide Python's overhead, and few enough to keep the largest first
_MOST_NUMBERS = 2_000_000  # of Taylor models in one batch, which limits memory to 16 MB for each array


class Inversion:
    def __init__(self, workspace: Workspace, errors: Array):
        self._goal = goal = Goal(workspace.problem, robust=False)
        assert goal.fit is not None
        self._values, self._errors = goal.fit.values, errors
        self._bars = Interval(goal.fit.values) - Interval(errors), Interval(goal.fit.values) + Interval(errors)
        lasting = [entry for entry in goal.constraints if entry.lasting]
        method = TaylorModel().for_many_boxes(len(goal.chosen))
        self._flow = method.flow(workspace, goal.chosen, goal.outputs, lasting)
        # A solve ends as soon as an output misses a bar.
        self._targets = np.zeros((len(goal.times), len(goal.outputs), 3))
        self._targets[goal.measurement_places] = np.column_stack(
            [self._bars[0].lower, self._bars[1].upper, 1 + 0 * errors]
        )
        relative = np.min(errors / (abs(goal.fit.values) + errors + 1e-300))
        self._effort = Effort(float(np.clip(1e-4 * relative, 1e-12, 1e-6)), steps=1e5, ceiling=1.0, cutoff=0.0)
        root = Boxes.of(*workspace.ode.box)
        self._scale, self.inner = root.radius, root[np.zeros(1, bool)]
        self.undecided = self._sorted(root)

    def _volumes(self, boxes: Boxes) -> Array:
        volumes: Array = np.prod(boxes.radius[self._goal.chosen] / self._scale[self._goal.chosen], axis=0)
        return volumes

    def pave(self, tightness: float, most_boxes: int) -> float:
        """Split the largest undecided boxes. Returns their share of the volume that is left."""
        solved = 1
        rows = len(self._values) + len(self._goal.times) * len(self._goal.constraints)
        batch = int(np.clip(_MOST_NUMBERS // (2 * rows * (self._flow.ring.size + 1)), 1, _BATCH))
        while len(self.undecided):
            volumes = self._volumes(self.undecided)
            share = float(volumes.sum() / (volumes.sum() + self._volumes(self.inner).sum() + 1e-300))
            order, count = np.argsort(-volumes), min(batch, (most_boxes - solved) // 2, len(volumes))
            if share <= tightness or not count or not self._goal.chosen or deadline.due():
                return share
            inner, largest = self.inner, self.undecided[order[:count]]
            sides = best_sides(relative_widths(largest.lower, largest.upper, self._scale), largest.influence)
            try:
                halves = self._sorted(largest.halves(sides))
            except deadline.Expired:
                self.inner = inner
                return share
            self.undecided = Boxes.joined([self.undecided[order[count:]], halves])
            solved += 2 * count
        return 0.0

    def _sorted(self, boxes: Boxes) -> Boxes:
        """Keep the inner boxes, and return the undecided ones, cut to where their planes allow."""
        goal, ring, (bottom, top) = self._goal, self._flow.ring, self._bars
        found = self._flow(boxes.lower, boxes.upper, goal.times, self._effort, keep_models=True, targets=self._targets)
        low, high = found.lower[goal.measurement_places], found.upper[goal.measurement_places]
        fits = np.all((bottom.upper[:, None] <= low) & (high <= top.lower[:, None]), axis=0)
        outside = np.any((high < bottom.lower[:, None]) | (top.upper[:, None] < low), axis=0)
        # Each constraint is read at the end of its span, so a solve that stops early leaves it unmet.
        met = found.upper[goal.constraint_places] <= 0
        inside = fits & met.all(axis=0) & np.all(found.path_upper <= 0, axis=0)
        outside |= np.any(np.vstack([found.lower[goal.constraint_places], found.path_lower]) > 0, axis=0)
        self.inner, left = Boxes.joined([self.inner, boxes[inside]]), ~inside & ~outside
        models, limited = (found.models[x][..., left] for x in (goal.measurement_places, goal.constraint_places))
        boxes = boxes[left]
        if not len(boxes) or not goal.chosen:
            return boxes
        with np.errstate(all="ignore"):
            residuals = residual_models(models, self._values)
            mirrored = np.concatenate([-residuals[:, :-1], residuals[:, -1:]], axis=1)
            heights, slopes = planes(ring, lowered(np.concatenate([residuals, mirrored, limited])))
            limits = np.nextafter(np.r_[self._errors, self._errors, np.zeros(len(limited))][:, None] - heights, np.inf)
            size, ends = len(goal.chosen), np.ones(slopes.shape[1:])
            sides = solve_simplex(
                np.vstack([np.eye(size), -np.eye(size)])[..., None] * ends, slopes, limits, -ends, ends
            ).bound
            # The sides that move the outputs most, in units of their error bars, are split first.
            influence = np.zeros_like(boxes.lower)
            influence[goal.chosen] = (abs(slopes[: len(models)]) / (self._errors[:, None, None] + 1e-300)).max(axis=0)
            influence[:, np.isnan(models[:, -1]).any(axis=0)] = np.nan
            # Where the data fit, the constraints that are in doubt choose, and otherwise the widest side does.
            sizes = np.einsum("vm,rmb->rvb", ring.exponents, abs(limited[:, :-1]))
            shares = np.where(met[:, None, left], 0.0, sizes / sizes.sum(axis=1, keepdims=True)).sum(axis=0)
            influence[goal.chosen] = np.where(fits[left], shares / shares.sum(axis=0), influence[goal.chosen])
            boxes = narrowed(replace(boxes, influence=influence), goal.chosen, sides[:size], -sides[size:])
            return boxes[~np.any(sides == np.inf, axis=0)]
