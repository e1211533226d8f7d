"""Bounded-error estimation by set inversion (Jaulin and Walter, 1993), with Taylor models as Lin and Stadtherr use."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from odebound import deadline
from odebound.arithmetic.interval import Interval
from odebound.engines.interface import Array
from odebound.errors import InputError
from odebound.methods.boxes import Boxes
from odebound.methods.goal import Goal
from odebound.methods.method import RIGOROUS, Enclosing, Extent, Report
from odebound.methods.taylor.costs.bounder import narrowed
from odebound.methods.taylor.costs.lagrangian import lowered, planes
from odebound.methods.taylor.costs.least_squares import residual_models
from odebound.methods.taylor.integrator import Effort
from odebound.methods.taylor.method import TaylorModel
from odebound.methods.workspace import Workspace
from odebound.models.ode import ODE
from odebound.models.quantities import as_count, as_number
from odebound.solvers.bisection import best_sides, relative_widths
from odebound.solvers.simplex import solve_simplex

_BATCH = 256  # boxes split at once: enough to hide Python's overhead, and few enough to keep the largest first
_MOST_NUMBERS = 2_000_000  # of Taylor models in one batch, which limits memory to 16 MB for each array


@dataclass(frozen=True, eq=False)
class Paved(Extent):
    """With boxes [box, variable, (low, high)]: all of an inner one is consistent, and nothing outside both kinds is."""

    inner: Any = None
    boundary: Any = None


def as_pairs(boxes: Boxes) -> Array:
    """[box, variable, (low, high)]"""
    return np.stack([boxes.lower.T, boxes.upper.T], axis=2)


def hull_of(pairs: Array) -> tuple[Array, Array]:
    """The least box around boxes in that form. Around none, its ends are reversed."""
    return pairs[..., 0].min(axis=0, initial=np.inf), pairs[..., 1].max(axis=0, initial=-np.inf)


@dataclass(frozen=True, kw_only=True)
class ConsistentSet(Enclosing):
    """All values for which an ODE passes through every error bar of its data, and meets every constraint.

    The box of the ranges is split, and Taylor models sort its parts (set inversion, after Jaulin and Walter, 1993).
    Every point of an `inner` box of the result is consistent, and none outside the `inner` and the `boundary` boxes is.
    The guarantee is `rigorous`, so the status `infeasible` refutes the model on its ranges. It serves `bound`, and
    `"consistent-set"` names the same method.

    Args:
        sigmas: The half-width of an error bar in standard deviations, where the data give `sd` and no `error`. Data
            with estimated noise or a transform need `error`.
        tightness: Splitting stops when the undecided boxes hold at most this part of the volume that is left.
        boxes: It also stops when this many boxes have been solved.

    Example:
        >>> decay = ob.ODE(lambda t, x, p: [-p["k"] * x["c"]], {"c": 1}, {"k": (0.1, 2)}, (0, 2))
        >>> data = ob.Data([1, 2], {"c": [0.5, 0.25]}, error=0.05)
        >>> found = ob.bound(ob.Problem(decay, data=data), ob.ConsistentSet(tightness=0.01))
        >>> found.lower.round(2).tolist(), found.upper.round(2).tolist()
        ([0.6], [0.8])
    """

    name: ClassVar[str] = "consistent-set"
    covers = (ODE,)
    sigmas: float = 3.0
    tightness: float = 0.1
    boxes: int = 20_000

    def __post_init__(self) -> None:
        as_count(self.boxes, "boxes")
        for name in ("sigmas", "tightness"):
            if as_number(getattr(self, name), name) < 0:
                raise InputError(f"{name} cannot be negative, and is {getattr(self, name)}.")

    def enclose(self, workspace: Workspace, times: Array | None, report: Report | None = None) -> Paved:
        fit, model = workspace.problem.fit, workspace.ode
        if fit is not None and np.any(np.isnan(fit.errors) & (fit.estimated | (fit.log_factors > 0))):
            raise InputError(
                "consistent-set takes no error bars from an sd that is estimated, or that is of logarithms; "
                "give the data `error`, in the units of the values, or choose confidence-set."
            )
        errors = np.nan if fit is None else np.where(np.isnan(fit.errors), self.sigmas * fit.sd, fit.errors)
        if np.isnan(errors).any():
            raise InputError("consistent-set needs data with an error bar on every value; give them `error` or `sd`.")
        inversion = Inversion(workspace, np.asarray(errors))
        share = inversion.pave(self.tightness, self.boxes)
        inner, boundary = as_pairs(inversion.inner), as_pairs(inversion.undecided)
        outer = np.concatenate([inner, boundary])
        message = f"{len(inner)} inner and {len(boundary)} boundary boxes; the latter hold {share:.1%} of the volume."
        if not len(outer):
            also = " and meet the constraints" if workspace.problem.constraints or workspace.problem.always else ""
            message = f"No values pass through all the error bars{also}, which refutes the model on these ranges."
        elif not len(inner):
            message += " No value is proved to be consistent."
        if share > self.tightness and deadline.due():
            message += " The time limit ended the splitting."
        return Paved(model.variable_names, *hull_of(outer), RIGOROUS, message, inner=inner, boundary=boundary)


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
