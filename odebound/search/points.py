"""Good points, for upper bounds: the best of a batch, improved by a local solver."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from scipy.optimize import minimize

from odebound import deadline
from odebound.engines.interface import Array
from odebound.methods.boxes import Boxes
from odebound.methods.evaluation import evaluated
from odebound.methods.method import TOLERANCE
from odebound.methods.workspace import Workspace
from odebound.solvers.ends import spread_points

_ACCURATE = 1e-11
_DIFFERENCE = 1e-5
_FIRST_POINTS, _FIRST_SOLVES, _POINTS_PER_BATCH = 64, 2, 32


class Incumbent(NamedTuple):
    point: Array | None = None
    value: float = np.inf


class PointFinder(Protocol):
    guarantee: str

    def __call__(self, boxes: Boxes, incumbent: Incumbent) -> Incumbent:
        """The incumbent, or a better point."""


class LocalSearch:
    """`estimate(points, accurate)` gives costs at points [variable, point], and `confirm(points)` final ones."""

    guarantee = TOLERANCE

    def __init__(self, root: Boxes, estimate: Callable[[Array, bool], Array], confirm: Callable[[Array], Array]):
        self._lower, self._upper, self._estimate, self._confirm = root.lower, root.upper, estimate, confirm

    @classmethod
    def of_cost(cls, workspace: Workspace) -> "LocalSearch":
        def estimate(points: Array, accurate: bool) -> Array:
            tolerance = _ACCURATE if accurate else workspace.tolerance
            return evaluated(workspace, [workspace.problem.cost], points, tolerance, hurried=not accurate).ravel()

        return cls(Boxes.of(*workspace.problem.model.box), estimate, lambda points: estimate(points, True))

    def __call__(self, boxes: Boxes, incumbent: Incumbent) -> Incumbent:
        best = boxes[np.argsort(boxes.bound)[:_POINTS_PER_BATCH]]
        points = np.hstack([best.centre, np.where(np.isnan(best.promising), best.centre, best.promising)])
        if first := incumbent.point is None and not boxes.depth.any():
            points = np.hstack([points, spread_points(self._lower, self._upper, _FIRST_POINTS)])
        costs, known = _or_infinite(self._estimate(points, False)), incumbent.value
        for index in np.argsort(costs)[: _FIRST_SOLVES if first else 1]:
            if costs[index] < known and not (deadline.due() and incumbent.point is not None):
                found = np.column_stack([points[:, index], self._descend(points[:, index], costs[index])])
                values = _or_infinite(self._confirm(found))
                if values.min() < incumbent.value:
                    incumbent = Incumbent(found[:, values.argmin()], float(values.min()))
        return incumbent

    def _descend(self, start: Array, cost: float) -> Array:
        """L-BFGS-B on the unit box. One batch gives a value and its central differences."""
        width, size = self._upper - self._lower, len(start)
        if not width.any():
            return start
        offsets, scale = _DIFFERENCE * np.hstack([np.zeros((size, 1)), np.eye(size), -np.eye(size)]), abs(cost) or 1.0

        def inside(unit: Array) -> Array:
            points: Array = np.clip(self._lower + width * unit, self._lower, self._upper)
            return points

        def value_and_gradient(unit: Array) -> tuple[float, Array]:
            stencil = np.clip(unit[:, None] + offsets, 0.0, 1.0)
            values = self._estimate(inside(stencil), True) / scale
            if not np.isfinite(values).all() or deadline.due():  # a flat, worse value ends the line search
                return cost / scale + 1.0, np.zeros(size)
            spans = np.diag(stencil[:, 1 : 1 + size] - stencil[:, 1 + size :])
            return values[0], (values[1 : 1 + size] - values[1 + size :]) / spans

        unit = (start - self._lower[:, 0]) / np.where(width > 0, width, 1.0)[:, 0]
        options = {"maxfun": 100, "ftol": 1e-10, "gtol": 1e-8}
        found = minimize(value_and_gradient, unit, jac=True, method="L-BFGS-B", bounds=[(0, 1)] * size, options=options)
        return inside(found.x[:, None])[:, 0]


def _or_infinite(costs: Array) -> Array:
    return np.where(np.isfinite(costs), costs, np.inf)
