"""Good points, for upper bounds: the best of a batch, improved by a local solver."""

from typing import NamedTuple, Protocol

import numpy as np
from scipy.optimize import minimize

from odebound.engines.interface import Array
from odebound.methods.boxes import Boxes
from odebound.methods.evaluation import evaluated
from odebound.methods.ode.simulation import spread_points
from odebound.methods.workspace import Workspace

_ACCURATE = 1e-11
_DIFFERENCE = 1e-5
_FIRST_POINTS, _FIRST_SOLVES, _POINTS_PER_BATCH = 64, 2, 32


class Incumbent(NamedTuple):
    point: Array | None = None
    value: float = np.inf


class PointFinder(Protocol):
    def __call__(self, boxes: Boxes, incumbent: Incumbent) -> Incumbent:
        """The incumbent, or a better point."""


class LocalSearch:
    def __init__(self, workspace: Workspace):
        self._workspace = workspace
        self._lower, self._upper = workspace.problem.model.box

    def costs(self, points: Array, tolerance: float) -> Array:
        """The cost at points [variable, point]; +inf where it cannot be computed."""
        (costs,) = evaluated(self._workspace, [self._workspace.problem.cost], points, tolerance, tolerance > _ACCURATE)
        return np.where(np.isfinite(costs), costs, np.inf)

    def __call__(self, boxes: Boxes, incumbent: Incumbent) -> Incumbent:
        best = boxes[np.argsort(boxes.bound)[:_POINTS_PER_BATCH]]
        points = np.hstack([best.centre, np.where(np.isnan(best.promising), best.centre, best.promising)])
        if first := incumbent.point is None and not boxes.depth.any():
            points = np.hstack([points, spread_points(self._lower, self._upper, _FIRST_POINTS)])
        costs, known = self.costs(points, self._workspace.tolerance), incumbent.value
        for index in np.argsort(costs)[: _FIRST_SOLVES if first else 1]:
            if costs[index] < known:
                found = np.column_stack([points[:, index], self._descend(points[:, index], costs[index])])
                values = self.costs(found, _ACCURATE)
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
            return np.clip(self._lower + width * unit, self._lower, self._upper)

        def value_and_gradient(unit: Array) -> tuple[float, Array]:
            stencil = np.clip(unit[:, None] + offsets, 0.0, 1.0)
            values = self.costs(inside(stencil), 10 * _ACCURATE) / scale
            if not np.isfinite(values).all():
                return cost / scale + 1.0, np.zeros(size)
            spans = np.diag(stencil[:, 1 : 1 + size] - stencil[:, 1 + size :])
            return values[0], (values[1 : 1 + size] - values[1 + size :]) / spans

        unit = (start - self._lower[:, 0]) / np.where(width > 0, width, 1.0)[:, 0]
        options = {"maxfun": 100, "ftol": 1e-10, "gtol": 1e-8}
        found = minimize(value_and_gradient, unit, jac=True, method="L-BFGS-B", bounds=[(0, 1)] * size, options=options)
        return inside(found.x[:, None])[:, 0]
