"""Bounds of the cost of a fit, from ranges of what the model predicts and of the deviations.

The cost is a sum of parts. The first is the weighted sum of squares S of the measurements whose deviations are known.
Each other part is a group of n measurements that share one value s of an estimated deviation, and costs
S / s^2 + 2 n ln s. That falls until s^2 = S / n and then rises, so its least value on a range of s is known.
Laplace noise of scale b has the same form, with S for the sum of 2 |r|, s for the root of b, and n counted twice.
The last axis of each array counts the boxes.
"""

import sys
from functools import cached_property
from typing import NamedTuple

import numpy as np

from odebound.arithmetic.extended import Extended, enclosed
from odebound.arithmetic.interval import EPSILON
from odebound.arithmetic.smoothness import substituted, variables_of
from odebound.engines.interface import Array
from odebound.graph.node import Node, variable
from odebound.models.limits import known_ranges
from odebound.models.ode import ODE
from odebound.models.problem import Problem
from odebound.solvers.safe_bounds import rounding_error, sum_below

LOG_OPERATIONS = 8  # a logarithm and its factor are off by less than this many roundings
_HUGE = 1e300
# Where a deviation grows with its prediction, the range of that is cut at these multiples of the measured value.
_CUTS = np.array([-np.inf, 0.0, 0.1, 0.3, 0.55, 0.8, 1.25, 2.0, 4.0, np.inf])

Ends = tuple[Array, Array]


def total_below(terms: Array) -> Array:
    """At most the sum along the first axis. A term of +inf gives NaN, which is no bound."""
    return np.asarray(terms.sum(axis=0) - rounding_error(abs(terms).sum(axis=0), len(terms)) * terms.any(axis=0))


@np.errstate(all="ignore")
def least_of_groups(squares: Array, counts: Array, low: Array, high: Array) -> Array:
    """At most squares / s^2 + 2 count ln s, for each s above zero from `low` to `high`."""
    best = np.fmax(np.fmin(np.sqrt(squares) / np.sqrt(counts), np.maximum(high, sys.float_info.min)), low)
    ratios, logs = np.minimum(squares / best / best, _HUGE), 2 * counts * np.log(best)
    least = ratios + logs - rounding_error(ratios + abs(logs) + counts, LOG_OPERATIONS)
    return np.where(best >= sys.float_info.min, np.fmax(least, -np.inf), -np.inf)


class Parts(NamedTuple):
    """[part, box]. The first part has the deviation 1, and counts no logarithm."""

    counts: Array  # [part, 1]
    squares: Array  # S is at least this
    low: Array  # the range of s
    high: Array
    least: Array  # and the part costs at least this

    def cost_at(self, squares: Array) -> Array:
        """What each part costs at least, if its S is this or more."""
        return np.vstack([squares[:1], least_of_groups(squares[1:], self.counts[1:], self.low[1:], self.high[1:])])

    def raised(self, squares: Array) -> "Parts":
        """With what else is known of S."""
        squares = np.fmax(self.squares, squares)
        return self._replace(squares=squares, least=np.fmax(self.least, self.cost_at(squares)))

    @np.errstate(all="ignore")
    def others(self) -> Array:
        """What all other parts cost at least."""
        known = self.least > -np.inf
        least = np.where(known, self.least, 0.0)
        return np.where((~known).sum(axis=0) > ~known, -np.inf, sum_below(total_below(least), -least))

    @np.errstate(all="ignore")
    def caps(self, budget: Array) -> Array:
        """Where the S of a part passes its cap, the whole cost passes the budget [box]."""
        others = self.others()
        own = budget - others + 1e-9 * (abs(others) + abs(budget) + self.counts)
        level = np.clip(np.exp(own / (2 * self.counts) - 0.5), self.low, self.high)
        caps = np.fmax(np.where(self.counts > 0, level * level * (own - 2 * self.counts * np.log(level)), own), 0.0)
        return np.where(sum_below(self.cost_at(caps), others) >= budget, caps, np.inf)


class Likelihood:
    def __init__(self, problem: Problem):
        fit, model = problem.fit, problem.model
        assert fit is not None
        assert isinstance(model, ODE)
        self._fit, self._model = fit, model
        steady = np.array([variables_of(x) <= set(model.variable_nodes) for x in fit.noises], bool)
        columns, times = fit.noise_columns[fit.estimated], fit.times[fit.estimated]
        keys = np.column_stack([columns, np.where(steady[columns], 0.0, times)])
        keys, groups, counts = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
        self.part_of = np.zeros(len(fit.times), int)  # for each measurement
        self.part_of[fit.estimated] = 1 + groups.ravel()
        self.noise_of = np.append(-1, keys[:, 0]).astype(int)  # for each part, as are the next three
        self.laplace = np.isin(np.arange(len(keys) + 1), self.part_of[fit.laplace])
        self.counts = np.append(0, counts) * (1 + self.laplace)
        self.steady = np.append(False, steady[self.noise_of[1:]])  # whether its deviation is the same at all times
        self._order = np.argsort(np.append(0, self.part_of), kind="stable")
        self._starts = np.searchsorted(np.append(0, self.part_of)[self._order], np.arange(len(self.counts)))

    def _squares(self, distances: Array, rows: Array | slice = slice(None)) -> Array:
        """The weight goes in first: a tiny distance's square would underflow, however large its weight."""
        terms: Array = self._fit.weights[rows, None] * distances * distances
        return np.where(self._fit.laplace[rows, None], 2 * distances, terms) if self.laplace.any() else terms

    def by_part(self, terms: Array, join: np.ufunc = np.add, start: float = 0.0) -> Array:
        """From [measurement, ...] to [part, ...]."""
        return join.reduceat(np.concatenate([np.full_like(terms[:1], start), terms])[self._order], self._starts)

    def _given(self, box: Ends, discretized: bool = False) -> dict[Node, Extended]:
        model = self._model
        given = {x.node: Extended.of(x.low, x.high) for x in model.ranged} | {model.time: Extended.of(*model.span)}
        given |= {node: Extended.of(*ends) for node, *ends in zip(model.variable_nodes, *box, strict=True)}
        known = model.ranges if discretized or self.steady[1:].all() else self._known
        return given | {state: Extended.of(*ends) for state, ends in zip(model.states, known, strict=True)}

    @cached_property
    def _known(self) -> list[tuple[float, float]]:
        return list(known_ranges(self._model))

    def _noise_ranges(self, box: Ends, discretized: bool = False) -> Ends:
        """[part, box], with no solve."""
        found, count = [*enclosed(self._fit.noises, self._given(box, discretized)), Extended.lift(1.0)], box[0].shape[1]
        low, high = (np.array([np.broadcast_to(getattr(x, end), count) for x in found]) for end in ("lower", "upper"))
        return np.fmax(low, 0.0)[self.noise_of], np.fmin(high, np.inf)[self.noise_of]

    def unsolved(self, lower: Array, upper: Array, discretized: bool = False) -> Parts:
        """For boxes of the variables, whatever the model predicts."""
        anything = np.full((len(self.part_of), lower.shape[1]), np.nan)
        noise = anything[self._fit.estimated]
        return self.parts((anything, anything), (noise, noise), (lower, upper), discretized)

    @np.errstate(all="ignore")
    def floor(self, lower: Array, upper: Array, discretized: bool = False) -> Array:
        """What such boxes cost at least."""
        return total_below(self.unsolved(lower, upper, discretized).least)

    @np.errstate(all="ignore")
    def residual_ranges(self, low: Array, high: Array, rows: Array | slice = slice(None)) -> Ends:
        """From ranges [..., measurement, box] of predictions. Under a logarithm, only the part above zero counts."""
        values, factors = self._fit.values[rows, None], self._fit.log_factors[rows, None]
        if not factors.any():
            return low - values, high - values
        ends = []
        for side, end in ((-1, np.maximum(low, 0.0)), (1, np.maximum(high, sys.float_info.min))):
            first, second = factors * np.log(end), factors * np.log(values)
            ends.append(first - second + side * rounding_error(abs(first) + abs(second), LOG_OPERATIONS))
        return np.where(factors > 0, ends[0], low - values), np.where(factors > 0, ends[1], high - values)

    @np.errstate(all="ignore")
    def least_squares(self, low: Array, high: Array, rows: Array | slice = slice(None)) -> Array:
        """For each measurement, its weighted square at least, with the rounding of any sum of these taken off."""
        below, above = self.residual_ranges(low, high, rows)
        distances = np.minimum(np.fmax(np.fmax(below, -above), 0.0), _HUGE)
        squares = np.minimum(self._squares(distances, rows), _HUGE / len(self.part_of))
        return np.asarray(np.maximum(squares - rounding_error(squares, len(self.part_of) + 4), 0.0))

    @np.errstate(all="ignore")
    def parts(self, predicted: Ends, noise: Ends, box: Ends | None = None, discretized: bool = False) -> Parts:
        """From ranges in which NaN is no bound, for boxes of the variables in the user's units."""
        estimated, squares = self._fit.estimated, self.by_part(self.least_squares(*predicted))
        if box is None:
            lower, upper = (end.repeat(squares.shape[1], axis=1) for end in self._model.box)
            box = lower, upper
        ends = []
        for end, own, join in zip(self._noise_ranges(box, discretized), noise, (np.fmax, np.fmin), strict=True):
            spread = np.full(predicted[0].shape, np.nan)
            spread[estimated] = own
            ends.append(join(end, self.by_part(spread, join, np.nan)))
        for end, side in zip(ends, (-1, 1), strict=True):
            end[self.laplace] = np.sqrt(np.maximum(end[self.laplace], 0.0)) * (1 + side * 2 * EPSILON)
        parts = Parts(self.counts[:, None], squares, ends[0], ends[1], np.full_like(squares, -np.inf)).raised(squares)
        if not self._following:
            return parts
        return parts._replace(least=np.fmax(parts.least, self._in_pieces(predicted, parts, box, discretized)))

    @cached_property
    def _following(self) -> list[tuple[Array, Node, Node]]:
        """The measurements whose deviation reads their own prediction; that deviation in a symbol, and the symbol."""
        fit, symbol, found = self._fit, variable("prediction"), []
        normal = fit.estimated & ~fit.laplace
        for column, noise in sorted({*zip(fit.columns[normal], fit.noise_columns[normal], strict=True)}):
            (restated,) = substituted([fit.noises[noise]], {fit.outputs[column]: symbol})
            if symbol in variables_of(restated):
                found.append((np.flatnonzero((fit.columns == column) & (fit.noise_columns == noise)), restated, symbol))
        return found

    def _in_pieces(self, predicted: Ends, parts: Parts, box: Ends, discretized: bool) -> Array:
        """A small deviation needs a small prediction, and then the residual is not small."""
        given, least = self._given(box, discretized), np.full(predicted[0].shape, -np.inf)
        for rows, noise, symbol in self._following:
            values, own = self._fit.values[rows, None], self.part_of[rows]
            cuts = _CUTS[:, None, None] * np.where(values == 0, 1.0, values)
            low = np.fmax(np.minimum(cuts[:-1], cuts[1:]), predicted[0][rows])
            high = np.fmin(np.maximum(cuts[:-1], cuts[1:]), predicted[1][rows])
            (sd,) = enclosed([noise], given | {symbol: Extended.of(np.minimum(low, high), high)})
            ends = np.fmax(sd.lower, parts.low[own]), np.fmin(sd.upper, parts.high[own])
            costs = least_of_groups(self.least_squares(low, high, rows), np.ones(()), *ends)
            least[rows] = np.minimum(np.where(low > high, np.inf, costs).min(axis=0), _HUGE / len(least))
        return np.asarray(self.by_part(least) - rounding_error(self.by_part(abs(least)), len(least)))

    @np.errstate(all="ignore")
    def least(self, predicted: Ends, noise: Ends) -> Array:
        if not self._fit.noises:
            return np.asarray(self.least_squares(*predicted).sum(axis=0))
        return total_below(self.parts(predicted, noise).least)

    @np.errstate(all="ignore")
    def greatest(self, predicted: Ends, noise: Ends) -> Array:
        """NaN or +inf where the cost may be undefined."""
        fit, (below, above) = self._fit, self.residual_ranges(*predicted)
        distances = np.maximum(above, -below)
        distances[fit.estimated] /= np.where(noise[0] > 0, noise[0], np.nan)
        squares, logs = self._squares(distances).sum(axis=0), 2 * np.log(noise[1])
        size, operations = squares + abs(logs).sum(axis=0), len(distances) + 4 + LOG_OPERATIONS * bool(fit.noises)
        return np.asarray(squares + logs.sum(axis=0) + rounding_error(size, operations))
