"""The method of Levenberg and Marquardt in a box, from many starts at once. It only proposes points.

Each step takes three batches: differences around all points, trials at three dampings, and the same trials corrected
to second order (as by the geodesic acceleration of Transtrum and Sethna, 2012).

Each variable is measured in a size of its own. That is its magnitude, so that the step is relative, unless the
residuals hardly notice a change of that size. The size then grows, and a variable that has become negligible can
come back.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from odebound.engines.interface import Array
from odebound.solvers.ends import finite

_LEAST_DAMPING, _FIRST_DAMPING = 1e-12, 0.1  # times the sum of squares
_TRIALS = np.array([0.05, 1.0, 20.0])  # factors of the damping
_LONGEST = 3.0  # step, in sizes or in e-folds
_NOTICED = 0.1  # the part of the residuals that a change of one size should make
_DELICATE = 100.0  # a size that changes the residuals by more times their length is too long for a difference
_FIRST_SIZE = 1e-3  # the least at a start, as a part of a linear range
_PATIENCE = 25.0  # steps at its present pace, in which a start must be able to catch up with the best


class Objective(Protocol):
    """A cost that is a function of some rows, such as residuals. Points are [variable, point]."""

    most_points: int  # whose rows fit in memory

    def rows(self, points: Array) -> Array: ...

    def costs(self, rows: Array) -> Array:
        """+inf where there is none."""

    def gradients(self, rows: Array, slopes: Array) -> Array:
        """Half of each, [trial, point, variable], from rows [row, trial, point] and slopes [point, row, variable]."""

    def curvature(self, rows: Array, slopes: Array) -> tuple[Array, Array]:
        """What stands for half the Hessian, [point, variable, variable], and the sum of squares."""


class Region(NamedTuple):
    """Each field is [variable, 1]. Where `logarithmic`, steps multiply the distance from zero."""

    lower: Array
    upper: Array
    logarithmic: Array


class Pace(NamedTuple):
    steps: int
    tolerance: float  # the gain, as a part of the sum of squares, below which a start has converged
    difference: float  # in sizes
    central: bool = False


def first_sizes(region: Region, points: Array) -> Array:
    widths = region.upper - region.lower
    least = np.where(region.logarithmic & (points != 0), 0.0, _FIRST_SIZE) * widths
    return np.asarray(np.clip(abs(points), least, widths))


class Marquardt:
    """`points` and `costs` are the best of each start at every moment."""

    def __init__(self, objective: Objective, region: Region, points: Array, sizes: Array | None = None):
        self._region, self._widths, self.points = region, region.upper - region.lower, points.copy()
        self.sizes = first_sizes(region, points) if sizes is None else sizes.copy()
        self._delicacy = np.ones(points.shape)  # shortens the differences of variables to which the rows are sensitive
        self.squares, self._damping = np.zeros(points.shape[1]), np.full(points.shape[1], _FIRST_DAMPING)
        self.change(objective)

    def change(self, objective: Objective) -> "Marquardt":
        """Go on with another objective that is much like the last."""
        self._objective, self._rows = objective, objective.rows(self.points)
        self.costs, self.converged = objective.costs(self._rows), np.zeros(len(self._damping), bool)
        self._damping = np.minimum(self._damping, _FIRST_DAMPING)
        return self

    @np.errstate(all="ignore")
    def run(
        self, pace: Pace, stop: Callable[[], bool], rival: float | None = None, most: Callable[[int], int] = int
    ) -> "Marquardt":
        """With a `rival` cost, starts are given up that gain too slowly to reach it or the best of the others.

        `most` is told how many starts have just taken a step, and says how many of the best may go on.
        """
        active, before = self.costs < np.inf, np.full(len(self.costs), np.inf)
        group = max(1, self._objective.most_points // (len(self.points) * (1 + pace.central) + len(_TRIALS)))
        for step in range(pace.steps):
            costs, (indices,), promised = self.costs.copy(), active.nonzero(), np.zeros(len(active))
            for first in range(0, len(indices), group):
                if stop():
                    return self
                starts = indices[first : first + group]
                promised[starts] = self._step(starts, pace)
            gains = before - self.costs  # of two steps, since one may fail for its damping alone
            self.converged |= active & (np.fmax(gains, promised) <= pace.tolerance * self.squares)
            active &= ~self.converged
            if rival is not None and step > 3:
                active &= self.costs - _PATIENCE * gains <= min(rival, self.costs.min())
            before = costs
            active[np.argsort(np.where(active, self.costs, np.inf))[most(len(indices)) :]] = False
            if not active.any():
                break
        return self

    def _step(self, starts: Array, pace: Pace) -> Array:
        """Returns what the shortest trial should have gained where all failed, and zero elsewhere."""
        objective, points, rows = self._objective, self.points[:, starts], self._rows[:, starts]
        sizes, each = self.sizes[:, starts], np.arange(len(starts))
        slopes = self._slopes(points, rows, sizes, pace.difference * self._delicacy[:, starts], pace.central)
        curvature, squares = map(finite, objective.curvature(rows, slopes))
        effects, norms = np.sqrt(np.einsum("pvv->vp", curvature)), np.sqrt(squares)
        resized = self._resized(points, sizes, effects, norms)
        self._delicacy[:, starts] = np.fmax(np.fmin(_DELICATE * norms / effects, 1.0), 1e-2)
        self.sizes[:, starts], self.squares[starts], factors = resized, squares, (resized / sizes).T
        curvature = curvature * factors[:, None] * factors[..., None]
        damping, before = self._damping[starts] * _TRIALS[:, None], self.costs[starts]
        gradient = factors * objective.gradients(rows[:, None], slopes)
        least = np.full(damping.shape, np.inf)
        for corrected in (False, True):
            steps, trials = self._trials(points, resized, finite(gradient), curvature, damping * squares)
            if not corrected:
                promised = -(gradient[0] * steps[-1]).sum(axis=1)
            found = objective.rows(trials.reshape(len(points), -1))
            costs, found = objective.costs(found).reshape(damping.shape), found.reshape(-1, *damping.shape)
            best, least = costs.argmin(axis=0), np.minimum(least, costs)
            (better,) = (costs[best, each] < self.costs[starts]).nonzero()
            moved, best = starts[better], best[better]
            self.points[:, moved], self._rows[:, moved] = trials[:, best, better], found[:, best, better]
            self.costs[moved] = costs[best, better]
            # What the linear model missed at the trials bends the second ones along a curved valley.
            gradient = factors * objective.gradients(found, slopes) - (curvature @ steps[..., None])[..., 0]
        kept = np.maximum(damping[least.argmin(axis=0), each], _LEAST_DAMPING)
        failed = self.costs[starts] >= before
        self._damping[starts] = np.where(failed, damping[-1] * _TRIALS[-1], kept)
        return np.where(failed, promised, 0.0)

    def _slopes(self, points: Array, rows: Array, sizes: Array, differences: Array, central: bool) -> Array:
        """By each variable in its size, [point, row, variable]; zero where a neighbour has no rows."""
        (lower, upper, _), count = self._region, len(points)
        offsets = differences * sizes
        if central:
            ends = np.clip([points + offsets, points - offsets], lower, upper)
        else:
            ends = np.where(points + offsets <= upper, points + offsets, points - offsets)[None]
        own = np.eye(count, dtype=bool)[:, None, :, None]
        found = self._objective.rows(np.where(own, ends, points[:, None, None]).reshape(count, -1))
        found = found.reshape(len(rows), *ends.shape)
        slopes = (found[:, 0] - rows[:, None]) / (ends[0] - points)
        if central:
            backward = (found[:, 1] - rows[:, None]) / (ends[1] - points)
            both = (found[:, 0] - found[:, 1]) / (ends[0] - ends[1])
            slopes = np.where(np.isfinite(both), both, np.where(np.isfinite(slopes), slopes, backward))
        return np.ascontiguousarray(finite(slopes * sizes).transpose(2, 0, 1))

    def _resized(self, points: Array, sizes: Array, effects: Array, norms: Array) -> Array:
        """`effects` are the changes that the old sizes make to the residuals, whose lengths are `norms`."""
        # Near an exact fit the residuals are no measure, and the effect of the strongest variable stands in.
        norms = np.maximum(norms, 0.01 * (effects * np.minimum(abs(points) / sizes, 1.0)).max(axis=0))
        noticed = sizes * np.fmin(_NOTICED * norms / effects, 10.0)
        return np.asarray(np.clip(np.maximum(abs(points), noticed), 1e-300, self._widths))

    def _trials(
        self, points: Array, sizes: Array, gradient: Array, curvature: Array, damping: Array
    ) -> tuple[Array, Array]:
        """Steps [trial, point, variable], and their ends [variable, trial, point].

        A variable whose step would leave the box stops there, and the others adapt.
        """
        lower, upper, logarithmic = (x.T for x in self._region)
        points, sizes, identity = points.T, sizes.T, np.eye(len(points))
        # A logarithmic step is sign * size * expm1(sign * step), which for size = |x| multiplies x.
        sign = np.where(lower < 0, -1.0, 1.0)
        least, most = (
            np.where(logarithmic, sign * np.log(np.maximum(1 + sign * x, 0.0)), x).clip(-_LONGEST, _LONGEST)
            for x in ((lower - points) / sizes, (upper - points) / sizes)
        )
        ridge = damping + 1e-14 * np.einsum("pvv->p", curvature) + 1e-300
        matrices = finite(curvature + ridge[..., None, None] * identity)
        held = np.broadcast_to(((least >= 0) & (gradient > 0)) | ((most <= 0) & (gradient < 0)), matrices.shape[:-1])
        steps = np.zeros(held.shape)
        for _ in range(3):
            right = np.where(held, steps, -gradient)[..., None]
            try:
                free = finite(np.linalg.solve(np.where(held[..., None], identity, matrices), right)[..., 0])
            except np.linalg.LinAlgError:
                break
            steps = np.clip(free, least, most)
            if not (stopped := (steps != free) & ~held).any():
                break
            held = held | stopped
        moved = points + sizes * np.where(logarithmic, sign * np.expm1(sign * steps), steps)
        return steps, np.clip(moved, lower, upper).transpose(2, 0, 1)
