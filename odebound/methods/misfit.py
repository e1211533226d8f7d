"""The cost of a fit at single points, in the form that Gauss-Newton steps need. Constraints are left out."""

import numpy as np

from odebound.engines.interface import Array
from odebound.methods.goal import Goal
from odebound.simulation.simulator import Simulator
from odebound.solvers.ends import finite

_KINK = 1e-4  # in scales of Laplace noise: a smaller residual has no more curvature
_MOST_NUMBERS = 2_000_000  # in the states or the rows of one batch, of which several copies are made


class Misfit:
    """Points hold the chosen variables alone. Rows are the residuals, each estimated ln sd, and any terminal cost.

    Only measurements up to the `horizon` count. A solve gives up after about `steps` steps.
    """

    def __init__(self, goal: Goal, simulator: Simulator, tolerance: float, steps: int, horizon: float = np.inf):
        assert goal.fit is not None
        self._goal, self._simulator, self._tolerance, self._steps = goal, simulator, tolerance, steps
        fit, self._times = goal.fit, goal.times[goal.times <= horizon]
        self._fit, self._kept = fit, fit.times <= horizon
        self._laplace = fit.laplace[self._kept]
        self._count, self._estimated = int(self._kept.sum()), fit.estimated[self._kept]
        self._kept_logs, self._terminal = self._kept[fit.estimated], int(goal.has_terminal and horizon == np.inf)
        noises = fit.noise_columns[self._kept][self._estimated]
        self._members = (np.unique(noises)[:, None] == noises).astype(float)  # [noise, measurement]
        per_point = len(goal.times) * max(len(simulator.model.states), len(goal.outputs)) + 2 * len(fit.times)
        self.most_points = max(_MOST_NUMBERS // per_point, 8)

    def placed(self, points: Array) -> Array:
        """With the variables whose range is a point."""
        whole = np.repeat(self._simulator.box[0], points.shape[1], axis=1)
        whole[self._goal.chosen] = points
        return whole

    def values(self, points: Array) -> Array:
        """The goal's outputs [time, output, point]; NaN beyond the horizon, and from where a trajectory ends."""
        goal, simulator, times, points = self._goal, self._simulator, self._times, self.placed(points)
        states = simulator.within(self._steps, points, times, self._tolerance).states
        found = np.moveaxis(simulator.values(goal.outputs, points, times, states), 0, 1)
        values = np.full((len(goal.times), *found.shape[1:]), np.nan)
        values[: len(times)] = np.where(np.isnan(states).any(axis=1, keepdims=True), np.nan, found)
        return values

    def rows_of(self, values: Array) -> Array:
        terms = self._goal.terms(values)
        return np.vstack([terms.residuals[self._kept], terms.logs[self._kept_logs], values[-1, -1:][: self._terminal]])

    @np.errstate(all="ignore")
    def rows(self, points: Array) -> Array:
        firsts = range(0, points.shape[1], self.most_points)
        return np.hstack([self.rows_of(self.values(points[:, k : k + self.most_points])) for k in firsts])

    def _parts(self, rows: Array) -> list[Array]:
        return np.split(rows, [self._count, len(rows) - self._terminal])

    @np.errstate(all="ignore")
    def costs(self, rows: Array) -> Array:
        residuals, logs, terminal = self._parts(rows)
        return finite(self._penalty(residuals) + 2 * logs.sum(axis=0) + terminal.sum(axis=0), np.inf)

    def _penalty(self, residuals: Array) -> Array:
        return np.asarray(self._fit.penalties(residuals, self._kept).sum(axis=0))

    def _mean_squares(self, residuals: Array) -> Array:
        """For each measurement with an estimated deviation, the mean square of all residuals that share that.

        For Laplace noise it is the square of their mean size. So its root is the best factor of the deviation.
        """
        sizes, laplace = abs(residuals[self._estimated]), self._laplace[self._estimated, None]
        means = self._members @ np.where(laplace, sizes, sizes**2) / self._members.sum(axis=1, keepdims=True)
        means = self._members.T @ means
        return np.asarray(np.maximum(np.where(laplace, means**2, means), 1e-300))

    @np.errstate(all="ignore")
    def promise(self, rows: Array) -> Array:
        """The costs if each estimated deviation had its best factor, so that a poor guess of it hides no good fit."""
        rows = rows.copy()
        residuals, logs, _ = self._parts(rows)
        factors = np.sqrt(self._mean_squares(residuals))
        residuals[self._estimated] /= factors
        logs += np.log(factors)
        return self.costs(rows)

    def gradients(self, rows: Array, slopes: Array) -> Array:
        factors = np.ones(rows.shape)
        factors[: self._count], factors[len(rows) - self._terminal :] = (
            self._fit.pulls(rows[: self._count], self._kept),
            0.5,
        )
        return np.swapaxes(factors.T @ slopes, 0, 1)

    def curvature(self, rows: Array, slopes: Array) -> tuple[Array, Array]:
        """Gauss and Newton's, and Fisher's information for estimated deviations. A terminal cost adds none."""
        residuals, jacobian = rows[: self._count], slopes[:, : self._count]
        if self._members.size:
            # With m for the mean square, the weight (m - 1) / ln m takes a constant deviation to its best in one step.
            means, log_slopes = self._mean_squares(residuals), slopes[:, self._count : len(rows) - self._terminal]
            weights = np.sqrt(2 * finite((means - 1) / np.log(means), 1.0)).T[..., None]
            jacobian = np.concatenate([jacobian, weights * log_slopes], axis=1)
            jacobian[:, np.flatnonzero(self._estimated)] += residuals[self._estimated].T[..., None] * log_slopes
        if self._laplace.any():  # the parabola that touches |r| from above, as in reweighted least squares
            jacobian[:, np.flatnonzero(self._laplace)] /= np.sqrt(abs(residuals[self._laplace]) + _KINK).T[..., None]
        return np.swapaxes(jacobian, 1, 2) @ jacobian, self._penalty(residuals)
