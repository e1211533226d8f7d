"""Bounds and relaxations of an ODE through the residuals of an implicit scheme (Cao and Khan, section 6.2).

The iterates at all mesh points are the roots of one stacked equation system. What encloses those roots encloses the
scheme, and not the ODE. With `truncation`, each residual gets an interval for the scheme's error, so that the true
solution is a root too. Between mesh points, iterates are joined by straight lines.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from odebound.arithmetic.interval import Interval
from odebound.engines.interface import Array
from odebound.errors import Cause, InputError, UncoveredError, UnsupportedError, suggest
from odebound.graph.steps import has_steps
from odebound.methods.bounder import Bounder, Request
from odebound.methods.boxes import Boxes
from odebound.methods.evaluation import evaluated
from odebound.methods.implicit_euler.bounds import OUT_OF_RANGE, RESTRICTION, UNDEFINED, BoundSweep, Swept, solved_rows
from odebound.methods.implicit_euler.mesh import Grid
from odebound.methods.implicit_euler.relaxations import RelaxationSweep
from odebound.methods.implicit_euler.tightening import Tightening
from odebound.methods.lower_bounds.chui_khan import Convex, Subtangent
from odebound.methods.method import (
    DISCRETIZED,
    RIGOROUS,
    TOLERANCE,
    Bounding,
    Enclosing,
    Reach,
    Relaxed,
    Relaxer,
    Relaxing,
    Report,
)
from odebound.methods.roots.paving import distinct_boxes, grid
from odebound.methods.roots.programs import Planes, with_planes
from odebound.methods.workspace import Workspace
from odebound.models.ode import ODE
from odebound.models.quantities import Role, as_count, as_switch

SCHEMES = ("euler", "bdf2", "trapezoid")
_PROBES = 4  # boxes in each batch
_NEAR = 0.25  # as a part of the distance between a point's bound and the cutoff
_NUMBERS_AT_ONCE = 2**21  # 16 MB of intervals for a batch


@dataclass(frozen=True, kw_only=True)
class ImplicitEuler(Enclosing, Relaxing, Bounding):
    """Bounds and relaxations of the steps of an implicit scheme for an ODE (Cao and Khan, 2023).

    The guarantee is `discretized`, which means that results hold for the scheme's iterates and not for the ODE. With
    `truncation` they hold for the ODE, and then tubes are `rigorous` and relaxations `tolerance`. It does not cover
    events, DAEs, or choices that depend on more than the time. In `minimize` it takes no constraints or uncertain
    names. It serves `bound`, `relax`, `lower_bound` and `minimize`, and `"implicit-euler"` names the same method.

    Args:
        steps: The number of equal steps. Each switch of a control adds a mesh point.
        scheme: `"euler"`, `"bdf2"` or `"trapezoid"`.
        truncation: If true, the error of each step is enclosed too. That needs steps that are short beside the fastest
            time scale, and a model without disturbances.
        pieces: Outside a search, the box of the ranges is cut into up to this many parts, to tighten the bounds.

    Example:
        >>> decay = ob.ODE(lambda t, x, p: [-p["k"] * x["c"]], {"c": 1}, {"k": (0.5, 1)}, (0, 1))
        >>> tube = ob.bound(decay, ob.ImplicitEuler(steps=4, pieces=1))
        >>> tube.lower[-1].round(2).tolist(), tube.upper[-1].round(2).tolist(), tube.guarantee
        ([0.41], [0.62], 'discretized')
    """

    name: ClassVar[str] = "implicit-euler"
    covers = (ODE,)
    steps: int = 100
    scheme: str = "euler"
    truncation: bool = False
    pieces: int = 256

    def __post_init__(self) -> None:
        as_count(self.steps, "steps", most=100_000)
        as_count(self.pieces, "pieces", most=2**20)
        if not isinstance(self.scheme, str) or self.scheme.lower() not in SCHEMES:
            raise InputError(f"there is no scheme {self.scheme!r}; {suggest(str(self.scheme), SCHEMES)}")
        object.__setattr__(self, "truncation", as_switch(self.truncation, "truncation"))

    @property
    def relaxing(self) -> Relaxing:
        return self

    def relaxer(self, workspace: Workspace, request: Request) -> "Stack":
        pieces = self.pieces if request.subdivides else 1
        return Stack(workspace, self.scheme.lower(), self.steps, self.truncation, pieces, request.subdivides)

    def enclose(self, workspace: Workspace, times: Array | None, report: Report | None = None) -> Reach:
        return self.relaxer(workspace, Request(workspace.tolerance)).reach(times)

    def bounder(self, workspace: Workspace, request: Request) -> Bounder:
        problem = workspace.problem
        uncertain = any(entry.role is Role.UNCERTAIN for entry in problem.model.variables)
        if request.constrained and (problem.constraints or problem.always or uncertain):
            raise UnsupportedError(
                f"{self.name} cannot search with constraints or uncertain names; leave the method out."
            )
        bounder = (Convex if request.persistent else Subtangent)(relaxation=self).bounder(workspace, request)
        return Stalling(bounder, workspace) if self.truncation else bounder


class Stalling(Bounder):
    """Ends a search whose gap the truncation error keeps open, since that error does not shrink with the boxes.

    If a point costs more than the cutoff and yet its own bound is less, no splitting gets above that bound. A box whose
    bound is nearly as high then becomes one point, which keeps the box's bound and is not split again.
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


class Stack(Relaxer):
    """The sweeps of a scheme, for batches of boxes and at any times. If `thorough`, the whole stack tightens them."""

    def __init__(self, workspace: Workspace, scheme: str, steps: int, truncation: bool, pieces: int, thorough: bool):
        self._model, self._truncation, self._pieces = workspace.ode, truncation, pieces
        phases = self._model.phases
        phases.refuse_crossings(ImplicitEuler.name)
        if self._model.algebraic:
            raise UncoveredError(Cause(f"{ImplicitEuler.name} does not cover DAEs", "leave the method out"))
        if phases.jumps or has_steps([*phases.rates, *self._model.initial]):
            what = "events" if phases.jumps else "choices that depend on more than the time"
            raise UncoveredError(Cause(f"{ImplicitEuler.name} does not cover {what}", "leave the method out"))
        for signal in self._model.disturbances if truncation else ():
            raise UnsupportedError(f"truncation needs smooth rates, and {signal.name} may jump; use harrison.")
        if np.isfinite(self._model.ranges).any():
            _ = workspace.simulator  # its pilot run refuses a range that solutions are seen to leave
        self.guarantee = TOLERANCE if truncation else DISCRETIZED
        self.trajectories = None if truncation else self._iterates
        self.grid = Grid.of(self._model, scheme, steps)
        self._sweep = BoundSweep(self._model, self.grid, truncation)
        self._relaxations: dict[int, RelaxationSweep] = {}
        self._batch = max(8, _NUMBERS_AT_ONCE // (len(self.grid.times) * 2 * self._sweep.kinds * self._sweep.size))
        self._tightening = Tightening(self._sweep, self._batch) if thorough else None

    @cached_property
    def whole(self) -> Swept:
        """On the model's own box."""
        swept = self._over_pieces()
        if self._tightening:
            self._tightening.bounds(swept.intervals)
        return swept

    def _over_pieces(self) -> Swept:
        """The hull over the pieces of the model's box, and why the first of them to end did so."""
        lower, upper = grid(*self._model.box, self._pieces)
        low, high, reason, shortest = np.inf, -np.inf, np.full(1, UNDEFINED), np.inf
        for start in range(0, lower.shape[1], self._batch):
            intervals, reasons = self._sweep(*(end[:, start : start + self._batch] for end in (lower, upper)))
            if (defined := reasons != UNDEFINED).any():
                intervals, reasons = intervals[..., defined], reasons[defined]
                low = np.minimum(low, intervals[..., 0, :].min(axis=-1))
                high = np.maximum(high, intervals[..., 1, :].max(axis=-1))
                lengths = np.isfinite(intervals[:, 0, 0, 0]).sum(axis=0)
                if lengths.min() < shortest:
                    shortest, reason = lengths.min(), reasons[lengths.argmin()][None]
        return Swept(np.stack([low, high], axis=-1)[..., None] if shortest < np.inf else intervals[..., :1], reason)

    def reach(self, times: Array | None) -> Reach:
        intervals, mesh = self.whole.intervals, self.grid.times
        solved = solved_rows(intervals)
        if self._tightening and times is not None:
            self._tightening.bounds(intervals, np.union1d(*self.grid.neighbours(times)))
        reached, times = mesh[max(solved, 1) - 1], mesh if times is None else times
        if not (complete := bool(solved and times[-1] <= reached)):
            times = np.append(times[times < reached], reached)

        def ends(times: Array) -> tuple[Array, Array]:
            lower, upper = self.between(intervals, times)
            return np.fmax(lower[..., 0], -np.inf), np.fmin(upper[..., 0], np.inf)

        message = "" if complete else self.why_stopped(reached)
        guarantee = RIGOROUS if self._truncation else DISCRETIZED
        why = "Each step wraps the states in a box, and that compounds; raise pieces, or take the default method."
        return Reach(times, *ends(times), ends, guarantee, complete, message, loose_because=why)

    def why_stopped(self, time: float) -> str:
        reason = int(self.whole.reason[0])
        if reason == UNDEFINED:
            return "The model is defined nowhere in the box; check the ranges."
        if reason == OUT_OF_RANGE:
            return f"After t = {time:.6g} the steps leave the range stated for the states; raise steps, or widen it."
        cause = "no box was found for the next step, so the bounds may diverge"
        if reason >= RESTRICTION:
            cause = f"the operand of {self._sweep.restrictions[reason - RESTRICTION].name} may leave its domain"
        return f"At t = {time:.6g} {cause}; raise steps or pieces, narrow the ranges, or state a range for the states."

    def between(self, intervals: Array, times: Array) -> tuple[Array, Array]:
        """Bounds [time, state, box] at any times."""
        left, right = self.grid.neighbours(times)
        lower, upper = intervals[left, 0, :, 0], intervals[left, 0, :, 1]
        if (inner := left < right).any():
            weight = _by_time(self.grid.interpolation(times[inner])[0])
            first, last = (_ends(intervals[rows[inner], 0]) for rows in (left, right))
            line = (1 - weight) * first + weight * last + self._bulge(intervals, times[inner])
            lower[inner], upper[inner] = (np.where(np.isnan(last.lower), np.nan, x) for x in (line.lower, line.upper))
        return lower, upper

    def _bulge(self, intervals: Array, times: Array) -> Interval:
        """How far the true solution is from the line between two mesh points."""
        if not self._truncation:
            return Interval(0.0)
        second = _ends(intervals[self.grid.neighbours(times)[1], 2])
        bulge: Interval = _by_time(self.grid.interpolation(times)[1]) * second
        return bulge

    def _iterates(self, points: Array, times: Array) -> Array:
        """The scheme's own solution, [time, state, point]."""
        lower, upper = self.between(self._sweep(points, points).intervals, times)
        middle: Array = 0.5 * lower + 0.5 * upper
        return middle

    def _swept(self, lower: Array, upper: Array, times: Array) -> tuple[Array, Array, Relaxed]:
        distinct, places = distinct_boxes(lower, upper, self._model.box)
        intervals, reasons = self.whole if distinct is None else self._sweep(*distinct)
        low, high = self.between(intervals, times)
        low, high = np.where(reasons == UNDEFINED, np.inf, low), np.where(reasons == UNDEFINED, -np.inf, high)
        low, high = low.take(places, axis=-1), high.take(places, axis=-1)
        return intervals, places, Relaxed.flat(low, high, np.zeros_like(low))

    def bounds(self, lower: Array, upper: Array, times: Array) -> Relaxed:
        return self._swept(lower, upper, times)[2]

    def __call__(self, lower: Array, upper: Array, points: Array, times: Array, slopes: bool) -> Relaxed:
        directions = len(lower) if slopes else 0
        if directions not in self._relaxations:
            self._relaxations[directions] = RelaxationSweep(self._model, self.grid, self._truncation, directions)
        (intervals, places, bounds), sweep = self._swept(lower, upper, times), self._relaxations[directions]
        neighbours = self.grid.neighbours(times)
        wanted = np.union1d(*neighbours)
        parts = [
            sweep(lower[:, part], upper[:, part], points[:, part], intervals.take(places[part], axis=-1), wanted)
            for part in (slice(k, k + self._batch) for k in range(0, max(len(places), 1), self._batch))
        ]
        planes = Planes(*(np.concatenate(x, axis=-1) for x in zip(*parts, strict=True)))
        if self._tightening:
            self._tightening.planes(planes, lower, upper, points, intervals, places, wanted)
        *arrays, rootless = planes
        left, right = (np.searchsorted(wanted, rows) for rows in neighbours)
        weight = np.clip(self.grid.interpolation(times)[0].midpoint, 0.0, 1.0)
        with np.errstate(all="ignore"):
            values, gradients, errors = (
                np.einsum("t,st...->st...", 1 - weight, x[:, left]) + np.einsum("t,st...->st...", weight, x[:, right])
                for x in arrays
            )
            if self._truncation:
                bulge = self._bulge(intervals, times)
                values += np.stack([bulge.lower, -bulge.upper]).take(places, axis=-1)
        values = np.where(np.isfinite(bounds.lower), values, np.nan)
        return with_planes(
            bounds, Planes(values, gradients, errors, rootless & np.isfinite(values).all(axis=(0, 1, 2))), slopes
        )


def _ends(intervals: Array) -> Interval:
    return Interval.of(intervals[..., 0, :], intervals[..., 1, :])


def _by_time(x: Interval) -> Interval:
    return Interval.of(x.lower[:, None, None], x.upper[:, None, None])
