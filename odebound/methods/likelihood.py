"""Bounds of the cost of a fit, from ranges of what the model predicts and of the deviations.

Measurements that share one value s of an estimated deviation form a group, which costs S / s^2 + 2 n ln s. That falls
until s^2 = S / n and then rises, so its least value on a range of s is known. Arrays are [measurement, box].
"""

import sys

import numpy as np

from odebound.arithmetic.extended import Extended, enclosed
from odebound.arithmetic.smoothness import variables_of
from odebound.engines.interface import Array
from odebound.models.limits import known_ranges
from odebound.models.ode import ODE
from odebound.models.problem import Problem
from odebound.solvers.safe_bounds import rounding_error

LOG_OPERATIONS = 8  # a logarithm and its factor are off by less than this many roundings
_HUGE = 1e300


def _squares(weights: Array, distances: Array) -> Array:
    """The weight goes in first: a tiny distance's square would underflow, however large its weight."""
    total: Array = (weights[:, None] * distances * distances).sum(axis=0)
    return total


@np.errstate(all="ignore")
def least_of_groups(norms: Array, counts: Array, low: Array, high: Array) -> Array:
    """At most (norm / s)^2 + 2 count ln s, for each s above zero from `low` to `high`."""
    best = np.fmax(np.fmin(norms / np.sqrt(counts), np.maximum(high, sys.float_info.min)), low)
    squares, logs = np.minimum(norms / best, 1e150) ** 2, 2 * counts * np.log(best)
    least = squares + logs - rounding_error(squares + abs(logs) + counts, LOG_OPERATIONS)
    return np.where(best >= sys.float_info.min, least, -np.inf)


class Likelihood:
    def __init__(self, problem: Problem):
        fit, model = problem.fit, problem.model
        assert fit is not None
        assert isinstance(model, ODE)
        self._fit, self._model = fit, model
        # Whether each noise is the same at all times.
        self.steady = np.array([variables_of(x) <= set(model.variable_nodes) for x in fit.noises], bool)
        columns, times = fit.noise_columns[fit.estimated], fit.times[fit.estimated]
        keys = np.column_stack([columns, np.where(self.steady[columns], 0.0, times)])
        keys, groups, self.counts = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
        self.groups = groups.ravel()  # of each measurement whose deviation is estimated
        self.noise_of_group = keys[:, 0].astype(int)
        self._widest: tuple[Array, Array] | None = None

    @np.errstate(all="ignore")
    def noise_ranges(self, lower: Array, upper: Array, discretized: bool = False) -> tuple[Array, Array]:
        """[group, box], from boxes of the variables and with no solve."""
        model, noises = self._model, self._fit.noises
        given = {x.node: Extended.of(x.low, x.high) for x in model.ranged} | {model.time: Extended.of(*model.span)}
        given |= {node: Extended.of(*ends) for node, *ends in zip(model.variable_nodes, lower, upper, strict=True)}
        known = model.ranges if discretized or self.steady.all() else known_ranges(model)
        given |= {state: Extended.of(*ends) for state, ends in zip(model.states, known, strict=True)}
        found, shape = enclosed(noises, given), (len(noises), lower.shape[1])
        low, high = (
            np.reshape([np.broadcast_to(getattr(x, end), shape[1]) for x in found], shape) for end in ("lower", "upper")
        )
        return np.fmax(low, 0.0)[self.noise_of_group], np.fmin(high, np.inf)[self.noise_of_group]

    def floor(self, lower: Array, upper: Array, discretized: bool = False) -> Array:
        """What boxes of the variables cost at least, even if every residual is zero."""
        low, high = self.noise_ranges(lower, upper, discretized)
        return self._total(least_of_groups(np.zeros_like(low), self.counts[:, None], low, high))

    @staticmethod
    def _total(terms: Array) -> Array:
        return np.asarray(terms.sum(axis=0) - rounding_error(abs(terms).sum(axis=0), len(terms)) * terms.any(axis=0))

    @np.errstate(all="ignore")
    def residual_ranges(self, low: Array, high: Array) -> tuple[Array, Array]:
        """From ranges of the predictions. Of those under a logarithm, only the part above zero counts."""
        values, factors = self._fit.values[:, None], self._fit.log_factors[:, None]
        if not factors.any():
            return low - values, high - values
        ends = []
        for side, end in ((-1, np.maximum(low, 0.0)), (1, np.maximum(high, sys.float_info.min))):
            first, second = factors * np.log(end), factors * np.log(values)
            ends.append(first - second + side * rounding_error(abs(first) + abs(second), LOG_OPERATIONS))
        return np.where(factors > 0, ends[0], low - values), np.where(factors > 0, ends[1], high - values)

    def group_ranges(self, sd_low: Array, sd_high: Array) -> tuple[Array, Array]:
        """[group, box], from the ranges of the measurements' deviations."""
        self._widest = self._widest or self.noise_ranges(*self._model.box)
        low, high = (np.repeat(end, sd_low.shape[1], axis=1) for end in self._widest)
        np.fmax.at(low, self.groups, sd_low)
        np.fmin.at(high, self.groups, sd_high)
        return low, high

    def norms(self, distances: Array) -> Array:
        """At most the root of each group's sum of squares, [group, box]."""
        squares = np.zeros((len(self.counts), distances.shape[1]))
        np.add.at(squares, self.groups, np.minimum(distances[self._fit.estimated], 1e140) ** 2)
        return np.sqrt(np.maximum(squares - rounding_error(squares, len(self.groups) + 8), 0.0))

    @np.errstate(all="ignore")
    def least(self, low: Array, high: Array, sd_low: Array, sd_high: Array) -> Array:
        """From ranges in which NaN is no bound."""
        fit, (below, above) = self._fit, self.residual_ranges(low, high)
        distances = np.minimum(np.fmax(np.fmax(below, -above), 0.0), _HUGE)
        squares = np.minimum(_squares(fit.weights * ~fit.estimated, distances), _HUGE)
        squares = squares - rounding_error(squares, len(distances) + 4) * (squares > 0)
        if not fit.noises:
            return np.asarray(squares)
        groups = least_of_groups(self.norms(distances), self.counts[:, None], *self.group_ranges(sd_low, sd_high))
        return self._total(np.vstack([squares, groups]))

    @np.errstate(all="ignore")
    def greatest(self, low: Array, high: Array, sd_low: Array, sd_high: Array) -> Array:
        """NaN or +inf where the cost may be undefined."""
        fit, (below, above) = self._fit, self.residual_ranges(low, high)
        distances = np.maximum(above, -below)
        distances[fit.estimated] /= np.where(sd_low > 0, sd_low, np.nan)
        squares, logs = _squares(fit.weights, distances), 2 * np.log(sd_high)
        size, operations = squares + abs(logs).sum(axis=0), len(distances) + 4 + LOG_OPERATIONS * bool(fit.noises)
        return np.asarray(squares + logs.sum(axis=0) + rounding_error(size, operations))
