"""A rigorous tube from fences on the parts of the box."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from odebound import deadline
from odebound.arithmetic.interval import NearestInterval
from odebound.engines.interface import Array
from odebound.errors import Cause
from odebound.graph.node import Node
from odebound.methods.inequalities.fences.clocks import clocks
from odebound.methods.inequalities.fences.parts import Refinement, Samples
from odebound.methods.inequalities.fences.scaling import Scaling
from odebound.methods.inequalities.fences.solver import Effort, Fences
from odebound.methods.interval_outputs import IntervalOutputs
from odebound.methods.method import RIGOROUS, Enclosing, Reach, Report
from odebound.methods.stopping import default_times, event_leaves_domain, explanation, shortened, too_wide
from odebound.methods.workspace import Workspace
from odebound.models.ode import ODE
from odebound.models.quantities import as_count, check_tightness
from odebound.solvers.ends import intersected, spread_points

# From boxes and windows of time [window, (start, end)], to bounds [end, window, state, box] and the tries of steps.
Member = Callable[[Array, Array, Array, Effort], tuple[Array, Array]]

_WORK = 3.5e8  # tries of steps, times the size of the equations: some seconds
_OF_THE_WHOLE = 3e6  # of that, for the whole box alone
_COARSE, _FINEST = 1.5e-3, 1e-7  # tolerances
_AT_ONCE = 256  # boxes, which limits memory
_NOISE = 1e-4  # of a state's swing: a narrower tube is not worth splitting for
_FOR_SPLITTING = 0.9  # of the time that is left
_WHY_LOOSE = (
    "Differential inequalities let each state take its worst value whatever the others do, which compounds where "
    "states oscillate or are traded for each other; narrow the ranges, or shorten the span."
)


@dataclass(frozen=True, kw_only=True)
class Fenced(Enclosing):
    """Bounds of an ODE's states from differential inequalities that are verified in interval arithmetic.

    On each step, each state lies between two parabolas that no solution can cross. That suits wide ranges over long
    spans, disturbances, and a square root at zero, and stays loose on oscillators. It does not cover DAEs, or jumps
    whose times depend on a state or a range. The guarantee is `rigorous`. It serves `bound`, and `"fences"` names the
    same method.

    Args:
        tightness: The method splits the box of the ranges until the tube is at most this part wider than the true
            range.
        boxes: The most parts to split the box into. By default, it is as many as take some seconds.

    Example:
        >>> decay = ob.ODE(lambda t, x, p: [-p["k"] * x["c"]], {"c": 1}, {"k": (0.5, 1)}, (0, 1))
        >>> tube = ob.bound(decay, ob.Fenced(tightness=0.01))
        >>> tube.lower[-1].round(2).tolist(), tube.upper[-1].round(2).tolist(), tube.guarantee
        ([0.37], [0.61], 'rigorous')
    """

    name: ClassVar[str] = "fences"
    covers = (ODE,)
    tightness: float = 0.02
    boxes: int | None = None

    def __post_init__(self) -> None:
        if self.boxes is not None:
            as_count(self.boxes, "boxes", most=10**6)
        check_tightness(self.tightness)

    def enclose(self, workspace: Workspace, times: Array | None, report: Report | None = None) -> Reach:
        return FencedTube(workspace, self.tightness, self.boxes).reach(times, report)


class FencedTube:
    def __init__(self, workspace: Workspace, tightness: float, boxes: int | None):
        self._workspace, self._model, self._tightness, self._boxes = workspace, workspace.ode, tightness, boxes
        self._fences = Fences(workspace)
        self._member: Member = self._fences.during
        self.excess, self.count = np.inf, 1  # how much wider than its samples the tube is, and its parts
        self.exhausted = False  # whether the whole box ran out of steps

    def reach(self, times: Array | None, report: Report | None = None, given: Reach | None = None) -> Reach:
        """Where another tube at these times is `given` that is tight enough, the box is not split to better it."""
        model, fences, simulator = self._model, self._fences, self._workspace.simulator
        times = asked = default_times(model) if times is None else times
        self._choose_efforts(times)
        whole = fences(*model.box, times, self._fine)
        points = spread_points(*simulator.box, 4 if simulator.stiff else 64)
        # Where a trajectory ends, no tube can go on.
        end = max(simulator(points, times[-1:], 1e-8).reached.min(), whole.reached[0])
        times = times[: max(1, int(np.sum(times <= end)))]
        root = whole.at[:, : len(times)].copy()
        if given is not None and np.array_equal(given.t, times):
            root = intersected(root, np.array([given.lower, given.upper])[..., : len(model.states), None])
        samples = Samples(partial(self._sampled, times), points[: len(model.variables)], _NOISE * fences.swings)
        self._refinement: Refinement | None = None
        if samples.excess(root).max() > self._tightness and not self.exhausted and (self._boxes or 4) >= 4:
            with deadline.share(_FOR_SPLITTING), suppress(deadline.Expired):
                self._refine(root, samples, times, report)
        bounds = root[..., 0] if self._refinement is None else self._refinement.hull
        self.count = 1 if self._refinement is None else self._refinement.parts.lower.shape[1]
        self.excess = float(samples.excess(bounds[..., None]).max())
        kept, message = max(1, int(np.cumprod(np.isfinite(bounds).all(axis=(0, 2))).sum())), ""
        if complete := kept == len(asked) and bool(np.isfinite(bounds).all()):
            message = self._why_loose() if self.excess > self._tightness else ""
        elif whole.reached[0] >= times[kept - 1] or not np.isfinite(bounds[:, 0]).all():
            times = shortened(model, asked, float(whole.reached[0]))
            bounds, kept = self._hull(np.column_stack([times, times])), len(times)
            message = str(self._why_stopped(float(whole.reached[0]), whole.last[..., 0]))
        else:
            message = str(self._why_stopped(float(times[kept - 1]), bounds[:, kept - 1]))
        lower, upper = self._workspace.invariants.narrow_tube(times[:kept], *bounds[:, :kept])
        why = _WHY_LOOSE if self.excess > self._tightness else ""
        return Reach(times[:kept], lower, upper, self.at, RIGOROUS, complete, message, "", why, self.during)

    def _choose_efforts(self, times: Array) -> None:
        """The whole box gets as fine a tolerance as is cheap."""
        most = max(_OF_THE_WHOLE / self._fences.work, 5000)
        self._coarse = self._fine = Effort(_COARSE, 4 * most)
        first = self._fences(*self._model.box, times, self._coarse)
        self.exhausted, tries = bool(first.tries[0] > 4 * most and first.reached[0] < times[-1]), first.tries[0]
        while self._fine.tolerance > _FINEST and 4 * tries < most:
            finer = Effort(0.05 * self._fine.tolerance, 4 * most)
            found = self._fences(*self._model.box, times, finer)
            if found.reached[0] < first.reached[0]:
                break
            self._fine, tries = finer, found.tries[0]

    def _sampled(self, times: Array, points: Array) -> Array:
        """With each disturbance at either end of its range."""
        simulator, count = self._workspace.simulator, points.shape[1]
        if self._model.disturbances:
            low, high = (end[len(points) :] for end in simulator.box)
            picks = np.random.default_rng(0).random((len(low), count)) < 0.5
            points = np.vstack([np.tile(points, 2), np.where(np.hstack([picks, ~picks]), high, low)])
        return simulator(points, times, 1e-7, hurried=True).states

    def _refine(self, root: Array, samples: Samples, times: Array, report: Report | None) -> None:
        """With plain fences or with a clock, whichever does best on small boxes."""
        model, windows = self._model, np.column_stack([times, times])
        members: list[tuple[Member, Scaling]] = [(self._fences.during, Scaling(model))]
        members += [(clock, clock.scaling) for clock in clocks(self._fences)]
        ways = [Refinement(partial(self._solved, x, windows), scaling, root, samples) for x, scaling in members]
        points = spread_points(*model.box, 64)[:, ::2]
        if min(promises := [way.promise(points) for way in ways]) < np.inf:
            self._refinement, self._member = ways[best := int(np.argmin(promises))], members[best][0]
            most, work = (np.inf, _WORK) if self._boxes is None else (self._boxes, np.inf)
            self._refinement.refine(self._tightness, most, work, report)

    def _solved(self, member: Member, windows: Array, lower: Array, upper: Array) -> tuple[Array, float]:
        starts = range(0, lower.shape[1], _AT_ONCE)
        found = [member(lower[:, k : k + _AT_ONCE], upper[:, k : k + _AT_ONCE], windows, self._coarse) for k in starts]
        return np.concatenate([x[0] for x in found], axis=3), self._fences.work * sum(x[1].sum() for x in found)

    def _hull(self, windows: Array) -> Array:
        """[end, window, state]"""
        found = self._fences.during(*self._model.box, windows, self._fine)[0][..., 0]
        if self._refinement is None or self.count == 1:
            return found
        boxes = self._refinement.boxes(*self._refinement.parts[:2])
        hull = np.full(found.shape, np.inf) * [[[1]], [[-1]]]
        for k in range(0, self.count, _AT_ONCE):
            low, high = self._solved(self._member, windows, *(x[:, k : k + _AT_ONCE] for x in boxes))[0]
            hull = np.array([np.minimum(hull[0], low.min(axis=2)), np.maximum(hull[1], high.max(axis=2))])
        return intersected(found, hull)

    def at(self, times: Array) -> tuple[Array, Array]:
        return self._workspace.invariants.narrow_tube(times, *self._hull(np.column_stack([times, times])))

    def during(self, expressions: Sequence[Node], windows: Array) -> tuple[Array, Array]:
        states = self._workspace.invariants.narrow_tube(windows[:, 0], *self._hull(windows))
        return IntervalOutputs(self._workspace, expressions).during(windows, *states)

    def _why_loose(self) -> str:
        if self._model.disturbances:
            return "How tight this is cannot be told, since disturbances may vary freely; samples hold them constant."
        return f"{too_wide(self.excess, self.count)}."

    def _why_stopped(self, time: float, ends: Array) -> Cause:
        if self.exhausted:
            return Cause(
                f"at t = {time:.6g} the fences ran out of steps, as on a stiff model", "try the method harrison"
            )
        if any(time in jump.times for jump in self._model.phases.jumps):
            return event_leaves_domain(time)
        return explanation(self._workspace.simulator, time, [NearestInterval.of(*pair) for pair in ends.T])
