"""A rigorous tube, from validated solutions on the parts of the box."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from odebound import deadline
from odebound.arithmetic.interval import NearestInterval
from odebound.engines.interface import Array
from odebound.errors import Cause
from odebound.graph.derivatives import gradient
from odebound.graph.node import Node
from odebound.graph.steps import has_steps
from odebound.methods.interval_outputs import IntervalOutputs
from odebound.methods.method import RIGOROUS, Reach, Report
from odebound.methods.stopping import default_times, explanation, out_of_time_at, piling_up, shortened, too_wide
from odebound.methods.taylor.flow import Flow
from odebound.methods.taylor.integrator import Effort
from odebound.methods.taylor.subdivision import Parts, Rival, Subdivision
from odebound.methods.workspace import Workspace
from odebound.models.constraints import Constraint
from odebound.models.limits import known_ranges
from odebound.solvers.ends import spread_points

FlowMaker = Callable[[Sequence[Node], Sequence[Constraint]], Flow]

_WORK = 4e10  # operations: some seconds
_MOST_PARTS = 4096  # each keeps its own bounds at every time, so this limits memory
_CANCELLED = 1e-8  # of its terms: the error of the samples
_NOISE = 1e4  # a width under this many tolerances is not worth splitting for
_BY_DISTURBANCES = "The second-order effects of disturbances compound, and no splitting narrows them."
_BY_REMAINDERS = "The remainders of Taylor models have compounded, as they do on wide ranges over a long span."
_BY_CROSSINGS = "Where a solution may graze a surface, or slide along several at once, every outcome is enclosed."
_SHORT_OF_THE_END = 0.995  # of the time at which a sample ends; steps shrink without limit toward that
_AT_ONCE = 64  # parts in one solve, which limits memory when many times are asked for
_FOR_SPLITTING = 0.7  # of the time that is left; a tube that stops is solved once more, and then sampled


class TaylorTube:
    def __init__(self, workspace: Workspace, new_flow: FlowMaker, tightness: float, boxes: int | None):
        self._workspace, self._new_flow, self._tightness, self._boxes = workspace, new_flow, tightness, boxes
        self._model = workspace.ode
        self._flow = new_flow((*self._model.states, *self._model.outputs.values()), ())
        self._states = len(self._model.states)
        self._effort = Effort(workspace.tolerance, steps=min(1e6, max(_WORK / 8 / self._flow.work, 1e4)))
        self.excess = np.inf  # how much wider than the true range the tube may be, as a part of that
        self.cause: Cause | None = None  # why it ends early
        self.rival: Rival | None = None

    def reach(self, times: Array | None, report: Report | None) -> Reach:
        model, simulator = self._model, self._workspace.simulator
        times = asked = default_times(model) if times is None else times
        # Where a trajectory ends, no tube can go on, and splitting toward that time would never finish.
        points = spread_points(*simulator.box, 4 if simulator.serial else 32)
        sampled = simulator(points, times[-1:], 1e-8)
        first = int(np.argmin(sampled.reached))
        if (end := float(sampled.reached[first])) < times[-1]:
            times = shortened(model, asked, model.span[0] + _SHORT_OF_THE_END * (end - model.span[0]))
            last = np.repeat(sampled.last[:, first, None], 2, axis=1)
            self.cause = piling_up(end) if sampled.piled_up[first] else self._why(end, last)
        subdivision, sizes = Subdivision(self._flow, times, self._effort, model.box), simulator.peaks
        if deadline.current().expired.value:
            return self._cut_short(subdivision.parts, times)
        if model.outputs or self._flow.crossing:
            states = simulator(points, times, 1e-8).states
            samples = np.moveaxis(
                simulator.values((*model.states, *model.outputs.values()), points, times, states), 0, 1
            )
            subdivision.include(samples)
            sizes = np.append(sizes, self._output_sizes(points, times, samples) + 1e-290)
        noise = _NOISE * self._effort.tolerance * sizes
        budget = (_MOST_PARTS, _WORK) if self._boxes is None else (self._boxes, np.inf)
        with deadline.share(_FOR_SPLITTING) as limit, suppress(deadline.Expired):
            subdivision.refine(
                self._tightness, noise, *budget, report, None if self.cause or self._flow.crossing else self.rival
            )
        self._parts = parts = subdivision.parts
        self.excess = float(subdivision.excess(noise).max())
        lower, upper = parts.low.min(axis=2), parts.high.max(axis=2)
        if np.isnan(lower + upper)[:, : self._states].any():
            self.cause = self._why_stopped(parts, self.cause, times[-1])
            times = shortened(model, asked, float(parts.reached.min()))
            lower, upper = self._hull(self._flow, times, times)
        message = str(self.cause or "")
        if not message and self.excess > self._tightness:
            message = self._why_loose(len(parts.reached), out_of_time=not limit.remaining)
        kept = max(1, int(np.cumprod(~np.isnan(lower + upper)[:, : self._states].any(axis=1)).sum()))
        self._times = times[:kept]
        lower, upper = self._narrowed(self._times, lower[:kept], upper[:kept])
        complete = bool(self._times[-1] == asked[-1] and np.isfinite(upper - lower)[:, : self._states].all())
        cause = _BY_DISTURBANCES if model.disturbances else _BY_CROSSINGS if self._flow.crossing else _BY_REMAINDERS
        why = cause if self.excess > self._tightness else ""
        return Reach(self._times, lower, upper, self.at, RIGOROUS, complete, message, "", why, self.during)

    def _output_sizes(self, points: Array, times: Array, samples: Array) -> Array:
        """An output whose terms cancel, as those of a mass balance do, is measured by its terms."""
        model, simulator, outputs = self._model, self._workspace.simulator, [*self._model.outputs.values()]
        sizes = np.nan_to_num(abs(samples), posinf=0.0).max(axis=(0, 2))[self._states :]
        for index in np.flatnonzero(sizes < _CANCELLED * simulator.peaks.max()):
            terms = [slope * x for slope, x in zip(gradient(outputs[index], model.states), model.states, strict=True)]
            values = simulator.values(terms, points, times, samples[:, : self._states])
            if sizes[index] < _CANCELLED * (size := np.nan_to_num(abs(values), posinf=0.0).max()):
                sizes[index] = size
        return np.asarray(sizes)

    def _cut_short(self, root: Parts, times: Array) -> Reach:
        """The times that the first solve had passed when the deadline expired."""
        lower, upper = root.low[..., 0], root.high[..., 0]
        bounded = np.isfinite(upper - lower)[:, : self._states].all(axis=1)
        if not (kept := int(np.cumprod((times < root.reached[0]) & bounded).sum())):
            raise deadline.Expired
        self._parts, self._times = root, times[:kept]
        message = out_of_time_at(root.reached[0])
        ends = np.fmax(lower[:kept], -np.inf), np.fmin(upper[:kept], np.inf)
        return Reach(self._times, *ends, self.at, RIGOROUS, False, message, during=self.during)

    def _narrowed(self, times: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        """By the invariants; and an output without a Taylor model gets its bounds from intervals."""
        model, count = self._model, self._states
        states = self._workspace.invariants.narrow_tube(times, lower[:, :count], upper[:, :count])
        low, high = lower[:, count:], upper[:, count:]
        if np.isnan(low + high).any() or has_steps([*model.outputs.values()]):
            found = self._outputs(model.box, times, *(end[..., None] for end in states))
            low, high = np.fmax(low, found[0][..., 0]), np.fmin(high, found[1][..., 0])
        return np.hstack([states[0], np.fmax(low, -np.inf)]), np.hstack([states[1], np.fmin(high, np.inf)])

    @cached_property
    def _outputs(self) -> IntervalOutputs:
        return IntervalOutputs(self._workspace, [*self._model.outputs.values()])

    def _why(self, time: float, ends: Array) -> Cause:
        return explanation(self._workspace.simulator, time, [NearestInterval.of(*pair) for pair in ends])

    def _why_loose(self, count: int, out_of_time: bool) -> str:
        if self._model.disturbances:
            return ""  # `looseness` tells, from a search for the worst ones
        if self._flow.crossing and not self._model.wide:
            return "The solution may branch, or graze the surface of a jump; the bounds hold for every outcome."
        if not self._model.wide:
            return "Errors of integration have grown large; lower the tolerance or raise the option order."
        advice = "the time limit ended the splitting" if out_of_time else "raise boxes or degree"
        return f"{too_wide(self.excess, count)}; {advice}."

    def _why_stopped(self, parts: Parts, expected: Cause | None, target: float) -> Cause:
        first, start = int(np.argmin(parts.reached)), self._model.span[0]
        time = float(parts.reached[first])
        if expected and time - start > 0.9 * (target - start):
            return expected
        if isinstance(cause := parts.causes[first], Cause):
            return cause
        if parts.exhausted[first]:
            what = f"at t = {time:.6g} Taylor models ran out of steps, as on a very stiff model"
            return Cause(what, "shorten the time span" if self._flow.crossing else "try the method harrison")
        return self._why(time, parts.last[..., first])

    def _batches(self) -> list[tuple[Array, Array]]:
        lower, upper = self._parts.lower, self._parts.upper
        return [(lower[:, k : k + _AT_ONCE], upper[:, k : k + _AT_ONCE]) for k in range(0, lower.shape[1], _AT_ONCE)]

    def _hull(self, flow: Flow, times: Array, known: Array) -> tuple[Array, Array]:
        """The outputs over all parts. Steps also end at the known times, as they did when they were seen to succeed."""
        mesh = np.union1d(times, known[known < times[-1]])
        found = [flow(*box, mesh, self._effort) for box in self._batches()]
        rows = np.searchsorted(mesh, times)
        lower = np.min([x.lower[rows].min(axis=2) for x in found], axis=0)
        return lower, np.max([x.upper[rows].max(axis=2) for x in found], axis=0)

    def at(self, times: Array) -> tuple[Array, Array]:
        return self._narrowed(times, *self._hull(self._flow, times, self._times))

    def during(self, expressions: Sequence[Node], windows: Array) -> tuple[Array, Array]:
        """The parts were chosen for the states, and may be too wide for a model of an expression. Intervals help."""
        model, (lower, upper) = self._model, self._during(expressions, windows)
        if set(expressions) <= set(model.states):
            known = np.array(known_ranges(model))[[{x: k for k, x in enumerate(model.states)}[x] for x in expressions]]
            return np.maximum(lower, known[:, 0]), np.minimum(upper, known[:, 1])
        states = self._workspace.invariants.narrow_tube(windows[:, 0], *self._during(model.states, windows))
        low, high = IntervalOutputs(self._workspace, expressions).during(windows, *states)
        return np.fmax(lower, low), np.fmin(upper, high)

    def _during(self, expressions: Sequence[Node], windows: Array) -> tuple[Array, Array]:
        ends, places = np.unique(windows, return_inverse=True)
        lower, upper = self._hull(self._new_flow(expressions, ()), ends, self._times)
        lower, upper = lower[places.reshape(-1, 2)].min(axis=1), upper[places.reshape(-1, 2)].max(axis=1)
        for row in np.flatnonzero(windows[:, 0] < windows[:, 1]):
            start, end = windows[row].tolist()
            flow = self._new_flow(
                (), [Constraint("", sign * x, False, (start, end)) for sign in (-1, 1) for x in expressions]
            )
            mesh = np.append(self._times[self._times < end], end)
            found = [flow(*box, mesh, replace(self._effort, level=np.inf)) for box in self._batches()]
            low, high = np.split(
                np.max([np.where(x.reached == end, x.path_upper, np.nan).max(axis=1) for x in found], axis=0), 2
            )
            lower[row], upper[row] = np.minimum(lower[row], -low), np.maximum(upper[row], high)
        return np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)
