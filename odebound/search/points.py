"""Good points, for upper bounds: the best of a batch, improved by a local solver."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple, Protocol

import numpy as np

from odebound import deadline
from odebound.engines.interface import Array
from odebound.methods.bounder import Request, Trajectories
from odebound.methods.boxes import Boxes
from odebound.methods.evaluation import evaluated
from odebound.methods.method import TOLERANCE
from odebound.methods.workspace import Workspace
from odebound.models.coordinates import Coordinates, UnitBox, first_points
from odebound.models.model import Model
from odebound.simulation.sensitivities import ACCURATE
from odebound.solvers.ends import finite, spread_points
from odebound.solvers.local import Budget, LocalSolver, Scaling

_DIFFERENCE = 1e-5  # of a range; large beside the error of an accurate solve, whereas its square is not
_FIRST_POINTS, _POINTS_PER_BATCH = 64, 32  # batches that cost little beside the bounds of as many boxes
_FIRST_SOLVES = 2  # the best sample may lie in the wrong basin, and an early incumbent prunes most
_LBFGS = Budget(steps=100, tolerance=1e-10)  # a smaller gain would be the error of integration


class Incumbent(NamedTuple):
    point: Array | None = None
    value: float = np.inf


class PointFinder(Protocol):
    guarantee: str

    def __call__(self, boxes: Boxes, incumbent: Incumbent) -> Incumbent:
        """The incumbent, or a better point."""


class Multistart(ABC):
    """Starts local solves from the candidates that beat the incumbent.

    The candidates are points of the `most_boxes` best boxes, and on the first call `spread` points of the whole box,
    which follow the model's scales. Its guess is always a start.
    If none does, call number `_next_solve` starts from the best box, and that number grows by the factor `_spacing`.
    """

    _spacing, _next_solve = 1.0, np.inf

    def __init__(self, box: tuple[Array, Array], spread: int, most_boxes: int, model: Model | None):
        self._box, self._spread, self._most_boxes, self._calls = box, spread, most_boxes, 0
        self._model = model

    def __call__(self, boxes: Boxes, incumbent: Incumbent) -> Incumbent:
        self._calls += 1
        best = boxes[np.argsort(boxes.bound, kind="stable")[: self._most_boxes]]
        points = np.hstack([best.candidates, best.centre])
        guesses = points[:, :0]
        if first := self._calls == 1 and incumbent.point is None:
            spread = spread_points(*self._box, self._spread)[:, 1:]
            if self._model is not None:
                spread, guesses = (np.clip(x, *self._box) for x in first_points(self._model, spread))
            points = np.hstack([guesses, points[:, :1], spread])
        cost, violation = self._screened(points)
        order = np.lexsort((cost, np.where(cost < np.inf, np.maximum(violation, 0.0), np.inf)))
        hopeful = (cost < self._to_beat(incumbent)) & (first | (violation <= 0))
        starts = [k for k in order[: _FIRST_SOLVES if first else 1] if hopeful[k]]
        starts = [*dict.fromkeys([*np.flatnonzero(cost[: guesses.shape[1]] < np.inf), *starts])]
        if not starts and self._calls >= self._next_solve:
            self._next_solve = max(self._calls * self._spacing, self._calls + 2)
            starts = [0] if cost[0] < np.inf else []
        with suppress(deadline.Expired):  # a point that is already confirmed is kept
            for index in starts:
                incumbent = self._improved(points[:, index], cost[index], incumbent)
        return incumbent

    @abstractmethod
    def _screened(self, points: Array) -> tuple[Array, Array]:
        """Estimates of the cost, +inf where there is none, and of the greatest violation of a constraint."""

    @abstractmethod
    def _improved(self, start: Array, cost: float, incumbent: Incumbent) -> Incumbent:
        """The incumbent, or a better point that a local solve has found and that is confirmed."""

    def _to_beat(self, incumbent: Incumbent) -> float:
        return incumbent.value


class LocalSearch(Multistart):
    """`estimate(points, accurate)` gives costs at points [variable, point], and `confirm(points)` final ones."""

    guarantee = TOLERANCE

    def __init__(
        self,
        root: Boxes,
        estimate: Callable[[Array, bool], Array],
        confirm: Callable[[Array], Array],
        model: Model | None = None,
    ):
        super().__init__((root.lower, root.upper), _FIRST_POINTS, _POINTS_PER_BATCH, model)
        self._estimate, self._confirm = estimate, confirm

    @classmethod
    def of_cost(cls, workspace: Workspace, request: Request, trajectories: Trajectories | None = None) -> "LocalSearch":
        def estimate(points: Array, accurate: bool) -> Array:
            tolerance = ACCURATE if accurate else request.tolerance
            cost = [workspace.problem.cost]
            return evaluated(workspace, cost, points, tolerance, not accurate, trajectories=trajectories).ravel()

        model = workspace.problem.model
        return cls(Boxes.of(*model.box), estimate, lambda points: estimate(points, True), model)

    def _screened(self, points: Array) -> tuple[Array, Array]:
        return finite(self._estimate(points, False), np.inf), np.zeros(points.shape[1])

    def _improved(self, start: Array, cost: float, incumbent: Incumbent) -> Incumbent:
        if deadline.due() and incumbent.point is not None:
            return incumbent
        found = np.column_stack([start, self._descend(start, cost)])
        values = finite(self._confirm(found), np.inf)
        best = Incumbent(found[:, values.argmin()], float(values.min()))
        return best if best.value < incumbent.value else incumbent

    def _descend(self, start: Array, cost: float) -> Array:
        """One batch gives a value and its central differences."""
        size, (lower, upper) = len(start), (end[:, 0] for end in self._box)
        scaling = Scaling(lower, upper, start) if self._model is None else UnitBox(Coordinates.of(self._model), start)
        offsets, scale = _DIFFERENCE * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)]), abs(cost) or 1.0

        def value_and_gradient(unit: Array) -> tuple[float, Array]:
            stencil = np.clip(unit + offsets, 0.0, 1.0)
            values = self._estimate(np.ascontiguousarray(scaling.point(stencil).T), True) / scale
            if not np.isfinite(values).all():  # a flat, worse value ends the line search
                return cost / scale + 1.0, np.zeros(size)
            spans = np.diag(stencil[1 : 1 + size] - stencil[1 + size :])
            return values[0], (values[1 : 1 + size] - values[1 + size :]) / spans

        return LocalSolver(value_and_gradient, scaling, _LBFGS).quasi_newton()
