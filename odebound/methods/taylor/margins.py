"""Rigorous bounds of how much room an ODE's constraints leave, at every time at which they must hold."""

import copy
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from odebound.engines.interface import Array
from odebound.graph.node import Node
from odebound.methods.boxes import Boxes
from odebound.methods.method import RIGOROUS
from odebound.methods.ode.sampled_margins import dense_times, in_force, inequalities, residuals, spans
from odebound.methods.taylor.flow import Effort, Flow
from odebound.methods.workspace import Workspace
from odebound.models.constraints import Constraint

FlowFactory = Callable[[Workspace, Sequence[int], Sequence[Node], Sequence[Constraint]], Flow]

_DISTURBANCE_STAGES, _MOST_PATTERNS = 4, 64
_LEAST_STEPS = 32


class Validated:
    """Bounds of the greatest residual of some constraints, over their spans."""

    def __init__(
        self, workspace: Workspace, new_flow: FlowFactory, active: Sequence[int], constraints: list[Constraint]
    ):
        windows, span = spans(constraints), workspace.ode.span
        # Long steps would cost more in boxes than they save.
        self._times = np.union1d(windows, np.linspace(span[0], windows.max(), _LEAST_STEPS if len(active) else 1))
        self._in_force = in_force(constraints, self._times).T[..., None]
        lasting = [entry for entry, (start, end) in zip(constraints, windows, strict=True) if start < end]
        self._flow = new_flow(workspace, active, [entry.residual for entry in constraints], lasting)
        self._workspace, self.exhausted = workspace, False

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


class TaylorMargins:
    """A counterexample takes each disturbance at an end of its range on each of a few stages."""

    guarantee = RIGOROUS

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
        self.solves, self.error, self.level = 0, 0.0, 0.0
        self._staged = workspace
        if model.disturbances:
            problem = copy.copy(workspace.problem)
            problem.model = model.with_staged_disturbances(_DISTURBANCE_STAGES)
            self._staged = Workspace(problem, workspace.engine, workspace.tolerance, True)
        low, high = (end[len(model.variables) :] for end in self._staged.ode.box)
        every = np.array(list(itertools.islice(itertools.product((0, 1), repeat=len(low)), _MOST_PATTERNS + 1))).T
        if every.shape[1] > _MOST_PATTERNS:
            every = np.random.default_rng(0).integers(0, 2, (len(low), _MOST_PATTERNS))
            every[:, :2] = 0, 1
        self._patterns = np.where(every, high, low)
        self._times = dense_times(self._staged.simulator, self.constraints)
        self._validated: dict[bool, Validated] = {}

    def validated(self, on_boxes: bool) -> Validated:
        if on_boxes not in self._validated:
            where = (self.workspace, self._new_flow, self._active) if on_boxes else (self._staged, self._new_flow, ())
            self._validated[on_boxes] = Validated(*where, self.constraints)
        return self._validated[on_boxes]

    def __call__(self, boxes: Boxes, cutoff: float) -> Boxes:
        self.solves += len(boxes)
        _, greatest, influence = self.validated(True)(boxes.lower, boxes.upper, -cutoff if cutoff < np.inf else 0.0)
        return boxes.raised(-greatest, influence=influence, promising=boxes.centre)

    def _with_patterns(self, points: Array) -> Array:
        return np.vstack([np.repeat(points, self._patterns.shape[1], axis=1), np.tile(self._patterns, points.shape[1])])

    def _sampled(self, points: Array) -> Array:
        """The margins [point, pattern]."""
        values = residuals(self._staged.simulator, self.constraints, self._with_patterns(points), self._times, 1e-9)
        return -np.fmax.reduce(values, axis=(0, 1)).reshape(points.shape[1], -1)

    def estimate(self, points: Array) -> Array:
        margins: Array = np.fmin.reduce(self._sampled(points), axis=1)
        return margins

    def completed(self, points: Array) -> Array:
        """Points with the worst values of the disturbances' stages below them."""
        if not len(self._patterns):
            return points
        return np.vstack([points, self._patterns[:, np.nan_to_num(self._sampled(points), nan=np.inf).argmin(axis=1)]])

    def confirm(self, points: Array) -> Array:
        points = self.completed(points)
        return -self.validated(False)(points, points)[0]

    def named(self, point: Array) -> dict[str, Any]:
        return self._staged.ode.named(self.completed(point[:, None])[:, 0])
