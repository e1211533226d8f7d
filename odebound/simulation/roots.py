"""Roots at single points, by damped Newton steps from several starts. They are examples, and never bounds."""

from functools import lru_cache

import numpy as np

from odebound.engines import engine_named
from odebound.engines.interface import Array
from odebound.graph.derivatives import jacobian
from odebound.graph.kernel import Kernel
from odebound.models.implicit import Implicit
from odebound.solvers.newton import Newton

_STARTS = 8  # the centre and seven others, which cost little more than one since they share a batch
_TOLERANCE = 1e-11  # no proof follows, so this leaves room only for the rounding of a long expression
_STEPS = 1000  # far from its root, exp(z) - 1 takes a step for each unit of z, and it overflows at 710
_PATIENCE = 12  # generous, since this runs on few points, and a root that is missed may be the best one


class RootFinder:
    """An inequality counts as an equation for as long as it is violated."""

    def __init__(self, model: Implicit):
        self._model = model
        rows = model.residuals
        inputs = (*model.states, *model.variable_nodes)
        table = [x for row, slopes in zip(rows, jacobian(rows, inputs), strict=True) for x in (row, *slopes)]
        function = engine_named("native").function(Kernel.of(inputs, table))
        self._newton = Newton(
            lambda x: function(x).reshape(len(rows), 1 + len(inputs), -1), _TOLERANCE, _STEPS, _PATIENCE, damped=True
        )

    def __call__(self, points: Array, box: tuple[Array, Array] | None = None) -> Array:
        """Roots [unknown, start, point] inside a box [unknown, 1 or point], the model's by default; NaN for none."""
        size, count = len(self._model.states), points.shape[1]
        ends = np.array(self._model.ranges).T[..., None] if box is None else box
        lower, upper = (np.tile(np.broadcast_to(end, (size, count)), _STARTS) for end in ends)
        # A Latin hypercube, after the centre.
        levels = np.tile(np.linspace(0.02, 0.98, _STARTS - 1) + 0.005, (size, 1))
        unit = np.hstack([np.full((size, 1), 0.5), np.random.default_rng(0).permuted(levels, axis=1)])
        start = lower + (upper - lower) * np.repeat(unit, count, axis=1)
        least_size = 1e-9 * np.minimum(upper - lower, 1.0)
        z, converged = self._newton(start, np.tile(points, _STARTS), np.array([lower, upper]), least_size)
        return np.where(converged, z, np.nan).reshape(size, _STARTS, count)


@lru_cache(maxsize=16)
def root_finder(model: Implicit) -> RootFinder:
    return RootFinder(model)
