"""Roots at single points, by damped Newton steps from several starts. They are examples, and never bounds."""

from functools import lru_cache

import numpy as np

from odebound.engines import engine_named
from odebound.engines.interface import Array
from odebound.graph.derivatives import jacobian
from odebound.graph.kernel import Kernel
from odebound.models.implicit import Implicit

STARTS = 8
_ITERATIONS = 1000
_PATIENCE = 12  # a start is given up after so many steps that halve no residual
_SHORTEST_STEP = 1e-4  # as a part of Newton's step; a start that needs less is caught in a local minimum
_ACCEPTED = 1e-11  # a residual, as a part of the size of its terms


class RootFinder:
    """An inequality counts as an equation for as long as it is violated."""

    def __init__(self, model: Implicit):
        self._model = model
        rows = model.residuals
        inputs = (*model.states, *model.variable_nodes)
        table = [x for row, slopes in zip(rows, jacobian(rows, inputs), strict=True) for x in (row, *slopes)]
        self._function, self._shape = (
            engine_named("native").function(Kernel.of(inputs, table)),
            (len(rows), 1 + len(inputs)),
        )

    def __call__(self, points: Array, box: tuple[Array, Array] | None = None) -> Array:
        """Roots [unknown, start, point] inside a box [unknown, 1 or point], the model's by default; NaN for none."""
        size, count = len(self._model.states), points.shape[1]
        ends = np.array(self._model.ranges).T[..., None] if box is None else box
        lower, upper = (np.tile(np.broadcast_to(end, (size, count)), STARTS) for end in ends)
        # A Latin hypercube, after the centre.
        levels = np.tile(np.linspace(0.02, 0.98, STARTS - 1) + 0.005, (size, 1))
        unit = np.hstack([np.full((size, 1), 0.5), np.random.default_rng(0).permuted(levels, axis=1)])
        start = lower + (upper - lower) * np.repeat(unit, count, axis=1)
        with np.errstate(all="ignore"):
            return self._descend(start, np.tile(points, STARTS), lower, upper).reshape(size, STARTS, count)

    def _linearised(self, z: Array, points: Array, width: Array) -> tuple[Array, Array, Array]:
        """Residuals [start, row], their slopes per width of the box, and the size of the terms in each."""
        inputs = np.concatenate([z, points])
        table = np.moveaxis(self._function(inputs).reshape(*self._shape, -1), -1, 0)
        slopes = np.nan_to_num(table[..., 1:], posinf=0.0, neginf=0.0)
        reach = abs(inputs)
        reach[: len(z)] += 1e-9 * np.minimum(width, 1.0)  # or no root at zero would ever be accepted
        sizes = (abs(slopes) * reach.T[:, None]).sum(axis=2)
        return table[..., 0], slopes[..., : len(z)] * width.T[:, None], sizes

    def _descend(self, z: Array, points: Array, lower: Array, upper: Array) -> Array:
        width, active, damping = upper - lower, np.arange(z.shape[1]), np.ones(z.shape[1])
        values, slopes, sizes = self._linearised(z, points, width)
        earlier = np.full(values.shape, np.inf)
        for turn in range(_ITERATIONS):
            if turn % _PATIENCE == 0:
                gaining = (abs(values) < 0.5 * earlier) & (abs(values) > _ACCEPTED * sizes)
                active, earlier = active[gaining[active].any(axis=1) | (turn == 0)], np.minimum(earlier, abs(values))
            unsolved = (abs(values[active]) > 1e-4 * _ACCEPTED * sizes[active]).any(axis=1)
            active = active[unsolved & np.isfinite(values[active]).all(axis=1) & (damping[active] > _SHORTEST_STEP)]
            if not len(active):
                break
            weights = 1 / (abs(slopes[active]).sum(axis=2) + abs(values[active]) + 1e-300)
            scaled = weights * values[active]
            step = _least_squares(np.nan_to_num(weights[..., None] * slopes[active]), scaled).T * width[:, active]
            trial = np.clip(z[:, active] - damping[active] * step, lower[:, active], upper[:, active])
            found = self._linearised(trial, points[:, active], width[:, active])
            better = ((weights * found[0]) ** 2).sum(axis=1) < (1 - 0.01 * damping[active]) * (scaled**2).sum(axis=1)
            z[:, active[better]] = trial[:, better]
            for whole, part in zip((values, slopes, sizes), found, strict=True):
                whole[active[better]] = part[better]
            damping[active] = np.where(better, np.minimum(4 * damping[active], 1.0), damping[active] / 4)
        solved = (abs(values) <= _ACCEPTED * sizes) & np.isfinite(values)
        return np.where(solved.all(axis=1), z, np.nan)


def _least_squares(matrix: Array, values: Array) -> Array:
    """For a batch of systems; the general solver is ten times slower, so it is kept for those that need it."""
    try:
        solution: Array = np.linalg.solve(matrix, values[..., None])
    except np.linalg.LinAlgError:
        solution = np.linalg.pinv(matrix) @ values[..., None]
    return solution[..., 0]


@lru_cache(maxsize=16)
def root_finder(model: Implicit) -> RootFinder:
    return RootFinder(model)
