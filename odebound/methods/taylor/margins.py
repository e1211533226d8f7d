"""Rigorous bounds of how much room an ODE's constraints leave, at every time at which they must hold."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from odebound.engines.interface import Array
from odebound.graph.node import Node, as_node
from odebound.methods.bounder import Margins
from odebound.methods.boxes import Boxes
from odebound.methods.method import RIGOROUS
from odebound.methods.taylor.flow import Flow
from odebound.methods.taylor.integrator import Effort
from odebound.methods.workspace import Workspace
from odebound.models.constraints import Constraint, in_force, spans
from odebound.models.problem import inequalities
from odebound.models.totals import greatest_value
from odebound.simulation.margins import dense_times, residuals
from odebound.simulation.worst_signals import WorstSignals
from odebound.solvers.ends import finite

FlowFactory = Callable[[Workspace, Sequence[int], Sequence[Node], Sequence[Constraint]], Flow]

TAYLOR_MODELS, LIMITS = "taylor-model", "limits"  # as a verdict names them
_LEAST_STEPS = 32  # over the span: a constraint is bounded on whole steps, so long ones are loose
_ZOOMS, _ACCURATE = 3, 1e-11  # each zoom locates the time of a failure 32 times more closely
_ASIDE = -1e30  # the residual of a constraint that is set aside
_FAIR_DEPTH = 4  # splits, before a box is judged by its centre
_TIME_OF_FAILURE = 1e-7  # of the span: how closely validated solves locate it


class Validated:
    """Bounds of the greatest residual of some constraints, over their spans."""

    def __init__(
        self, workspace: Workspace, new_flow: FlowFactory, active: Sequence[int], constraints: list[Constraint]
    ):
        windows, span = spans(constraints), workspace.ode.span
        # Long steps would cost more in boxes than they save.
        even = len(active) and not workspace.ode.phases.crossings  # between crossings, steps do not end at these times
        self._times = np.union1d(windows, np.linspace(span[0], windows.max(), _LEAST_STEPS if even else 1))
        self._in_force = in_force(constraints, self._times).T[..., None]
        self._lasting = np.flatnonzero(windows[:, 0] < windows[:, 1]).tolist()
        lasting = [constraints[index] for index in self._lasting]
        self._flow = new_flow(workspace, active, [entry.residual for entry in constraints], lasting)
        self._workspace, self._constraints, self.exhausted = workspace, constraints, False

    def __call__(self, lower: Array, upper: Array, level: float = 0.0) -> tuple[Array, Array, Array]:
        """A lower bound, an upper bound or NaN, and each variable's influence. They are sharpest near the level."""
        effort = Effort(self._workspace.tolerance, level=level, steps=min(1e6, max(5e9 / self._flow.work, 1e4)))
        found = self._flow(lower, upper, self._times, effort)
        self.exhausted = bool(np.all(found.exhausted))
        low, high = (
            np.where(self._in_force, end, -np.inf).reshape(-1, lower.shape[1]) for end in (found.lower, found.upper)
        )
        high = np.where(found.reached == self._times[-1], np.vstack([high, found.path_upper]).max(axis=0), np.nan)
        return np.fmax.reduce(np.vstack([low, found.path_lower]), axis=0), high, found.influence

    def first_failure(self, point: Array) -> tuple[int, float] | None:
        """A constraint that is proved to fail, and the first time of the mesh or the end of a step by which it has."""
        failure = self._failure(point, self._times)
        if failure is None or not self._flow.crossing:
            return failure
        # Across crossings a solve goes on past a failure, so the time is found by bisection.
        times, early = self._times, self._workspace.ode.span[0]
        while failure[1] - early > _TIME_OF_FAILURE * np.ptp(self._workspace.ode.span):
            if not early < (middle := 0.5 * early + 0.5 * failure[1]) < failure[1]:
                break
            found = self._failure(point, np.append(times[times < middle], middle))
            failure, early = (found, early) if found else (failure, middle)
        return failure

    def _failure(self, point: Array, times: Array) -> tuple[int, float] | None:
        found = self._flow(point, point, times, Effort(self._workspace.tolerance, give_up=2))
        for row, index in np.argwhere(in_force(self._constraints, times).T & (found.lower > 0)[..., 0]):
            return int(index), float(times[row])
        return next(((self._lasting[k], float(found.reached[0])) for k in np.flatnonzero(found.path_lower > 0)), None)


class TaylorMargins(Margins):
    """A counterexample holds each disturbance constant on each of some equal stages."""

    guarantee = confirmed = RIGOROUS

    def __init__(
        self,
        workspace: Workspace,
        new_flow: FlowFactory,
        constraints: list[Constraint] | None = None,
        active: Sequence[int] | None = None,
    ):
        self.constraints = inequalities(workspace.problem) if constraints is None else constraints
        self.workspace, self._new_flow, model = workspace, new_flow, workspace.ode
        self._active = model.wide if active is None else active
        self._signals = WorstSignals(workspace.simulator, self.constraints) if model.disturbances else None
        self._blunt = bool(model.disturbances)  # whether bounds keep an excess at single points
        self._futile = False  # whether a single point could not be settled
        self._times = dense_times(workspace.simulator, self.constraints)
        self._confirming = model  # whose points are validated
        self._validated: dict[bool, Validated] = {}
        self._room: float | None = None  # the least that is proved of the constraints that are set aside
        self._failing: tuple[Boxes, float] | None = None  # a box whose every point has this margin at most

    @property
    def _staged(self) -> Workspace:
        return self.workspace if self._signals is None else self.workspace.staged(self._signals.staged)

    def validated(self, on_boxes: bool) -> Validated:
        if not on_boxes and self._staged.ode is not self._confirming:  # the search has refined the stages
            self._confirming = self._staged.ode
            self._validated.pop(False, None)
        if on_boxes not in self._validated:
            where = (self.workspace, self._new_flow, self._active) if on_boxes else (self._staged, self._new_flow, ())
            self._validated[on_boxes] = Validated(*where, self.constraints)
        return self._validated[on_boxes]

    def __call__(self, boxes: Boxes, cutoff: float) -> Boxes:
        before, guarantee = boxes, self.guarantee
        boxes = self._with_implied(boxes, cutoff)
        # The worst signals are searched for only now, since a proof has no use for them.
        if self._signals is not None and np.any(boxes.bound < cutoff) and not self._signals.searched:
            points = self._signals.worst()[: len(boxes.lower)]
            margins = finite(self.estimate(points), np.inf)
            point = points[:, [margins.argmin()]]
            if self.guarantee != guarantee and margins.min() < cutoff and self.confirm(point)[0] < cutoff:
                boxes, self.guarantee = before, guarantee  # a counterexample needs no bound from a weaker method
            boxes = replace(boxes, promising=np.repeat(point, len(boxes), axis=1))
        if not self._blunt:
            return boxes
        # No splitting narrows a disturbance, or helps where no bound starts. Once a single point cannot be settled, the
        # search has to end: open boxes keep their bounds and shrink to points, which nothing splits.
        self._futile &= bool(boxes.depth.any())
        worst, unsettled = int(np.argmin(boxes.bound)), boxes.bound < cutoff
        if not self._futile and unsettled[worst] and boxes.depth[worst] >= _FAIR_DEPTH:
            centre = boxes.centre[:, worst, None]
            alone = replace(Boxes.of(centre, centre), depth=np.full(1, np.inf))
            self._futile = bool(self._with_implied(alone, cutoff).bound[0] < cutoff < np.inf)
        lower, upper = (np.where(unsettled & self._futile, boxes.centre, end) for end in (boxes.lower, boxes.upper))
        return replace(boxes, lower=lower, upper=upper)

    def _with_implied(self, boxes: Boxes, cutoff: float) -> Boxes:
        """A constraint that follows from the proved signs and totals is set aside once it is in the way.

        The solve remains, since it shows that the solutions exist.
        """
        found = self._bounded(boxes, cutoff)
        if self._room is None and np.any(found.bound < cutoff):
            rooms = [0.0 - greatest_value(self.workspace.ode, entry.residual) for entry in self.constraints]
            self._room = min((room for room in rooms if room >= 0), default=np.inf)
            if self._room < np.inf:
                pairs = zip(self.constraints, rooms, strict=True)
                self.constraints = [replace(x, residual=as_node(_ASIDE)) if room >= 0 else x for x, room in pairs]
                self._forget()
                self.sources |= {LIMITS}
                boxes, found = found, self._bounded(found, cutoff)
        if self._room is None:
            return found
        return replace(found, bound=np.maximum(boxes.bound, np.minimum(found.bound, self._room)))

    def _forget(self) -> None:
        """Drop what was built for the constraints, since they have changed."""
        self._validated.clear()

    def _bounded(self, boxes: Boxes, cutoff: float) -> Boxes:
        self.solves += len(boxes)
        level, promising = -cutoff if cutoff < np.inf else 0.0, boxes.centre
        least, greatest, influence = self.validated(True)(boxes.lower, boxes.upper, level)
        # Samples in time can miss a brief violation, so the search is led to a box that is known to have one.
        for worst in np.flatnonzero((least > level) & (least == np.fmax.reduce(least, initial=level)))[:1]:
            self._failing = boxes[np.array([worst])], -float(least[worst])
            promising = np.repeat(promising[:, worst, None], len(boxes), axis=1)
        if np.any(-greatest > boxes.bound):
            self.sources |= {TAYLOR_MODELS}
        return boxes.raised(-greatest, influence=influence, promising=promising)

    def _known_margin(self, points: Array) -> Array:
        """An upper bound of the margin, where a box has shown one."""
        if self._failing is None:
            return np.full(points.shape[1], np.nan)
        box, margin = self._failing
        return np.where(((box.lower <= points) & (points <= box.upper)).all(axis=0), margin, np.nan)

    def estimate(self, points: Array) -> Array:
        if self._signals is not None:
            sampled = self._signals.margins(points, self._times)
        else:
            tolerance = min(10 * self.workspace.tolerance, 1e-9)  # or its error would refute what can be proved
            values = residuals(self.workspace.simulator, self.constraints, points, self._times, tolerance)
            sampled = -np.fmax.reduce(values, axis=(0, 1))
        margins: Array = np.fmin(sampled, self._known_margin(points))
        return margins

    def completed(self, points: Array) -> Array:
        """Points with bad values of the disturbances' stages below them."""
        if self._signals is None:
            return points
        whole = self._signals.completed(points)
        self._times = np.union1d(self._times, self._signals.times)
        return whole

    def confirm(self, points: Array) -> Array:
        return self._confirmed(points)[1]

    def _confirmed(self, points: Array) -> tuple[Array, Array]:
        """A lower and an upper bound of the margin at each point, with its worst stages. NaN is no bound."""
        if not (self._signals is None or self._signals.searched or self._signals.fails_under_constants(points).all()):
            return np.full(points.shape[1], -np.inf), self._known_margin(points)
        whole = self.completed(points)
        least, greatest, _ = self.validated(False)(whole, whole)
        most = np.fmin(-least, self._known_margin(points))
        if np.any(most < 0):
            self.sources |= {TAYLOR_MODELS}
        return -greatest, most

    def failure(self, point: Array) -> tuple[str, float | None]:
        """The constraint that a counterexample fails first, and a time at which it just has."""
        whole, simulator = self.completed(point[:, None]), self._staged.simulator
        found = self.validated(False).first_failure(whole)
        if found is None and self._failing is not None:  # the shorter steps on boxes showed a brief violation
            found = self.validated(True).first_failure(point[:, None])
        times = self._times if found is None else np.append(self._times[self._times < found[1]], found[1])
        for _ in range(_ZOOMS):
            excess = residuals(simulator, self.constraints, whole, times, _ACCURATE, hurried=False)[..., 0]
            excess = np.nan_to_num(excess, nan=-np.inf)
            if excess.max() <= 0:  # it fails by less, or more briefly, than this simulation can tell
                break
            row = int(np.argmax(excess.max(axis=0) > 0))
            found = int(excess[:, row].argmax()), float(times[row])
            times = np.unique(np.linspace(times[max(row - 1, 0)], times[row], 33))
        index, time = found or (int(excess.max(axis=1).argmax()), None)
        return self.constraints[index].text, time

    def named(self, point: Array) -> dict[str, Any]:
        whole = self.completed(point[:, None])[:, 0]
        return self.workspace.ode.named(whole) if self._signals is None else self._signals.named(whole)
