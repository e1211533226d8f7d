"""Scales and offsets of a fit in closed form, from ranges of what they multiply.

Weighted residuals are r = g + H v, for the scales and offsets v; under a logarithm, v is the logarithm of a scale.
For any vector u, |u r| <= |u| |r|. The rows of the pseudo-inverse of the middle of H, as u, confine v wherever |r| is
small. The residual of that linear fit, as u, then bounds |r| from below. Neither needs to be exact.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from odebound.engines.interface import Array
from odebound.graph.node import Node
from odebound.methods.likelihood import LOG_OPERATIONS, Ends, Likelihood, Parts
from odebound.models.nuisance import Affine
from odebound.models.problem import Problem
from odebound.solvers.linear_systems import solved
from odebound.solvers.safe_bounds import rounding_error

_SWEEPS = 2  # a scale confines its offset, which confines the scale


class _Ball(NamedTuple):
    middle: Array
    radius: Array

    @classmethod
    def between(cls, low: Array, high: Array) -> "_Ball":
        """Its radius also covers a few roundings of both ends."""
        return cls(0.5 * low + 0.5 * high, 0.5 * high - 0.5 * low + rounding_error(abs(low) + abs(high), 6))

    def along(self, vectors: Array) -> "_Ball":
        """From [box, measurement, column] and vectors [box, row, measurement], to [box, row, column]."""
        size = abs(vectors) @ (abs(self.middle) + self.radius)
        return _Ball(vectors @ self.middle, abs(vectors) @ self.radius + rounding_error(size, 2 * vectors.shape[2]))

    def times(self, low: Array, high: Array) -> Ends:
        """The range of the sum over the columns, each times a value in its range [box, column]."""
        corners = [(self.middle + side * self.radius) * end[:, None] for side in (-1, 1) for end in (low, high)]
        least, most = np.min(corners, axis=0), np.max(corners, axis=0)
        operations = low.shape[1] + 2
        return (
            least.sum(axis=2) - rounding_error(abs(least).sum(axis=2), operations),
            most.sum(axis=2) + rounding_error(abs(most).sum(axis=2), operations),
        )


class _System:
    """[g, H] for one part of the cost. The values of the columns are 1, and then v."""

    def __init__(self, low: Array, high: Array):
        known = (abs(low) + abs(high) < 1e100).all(axis=2, keepdims=True)
        self._ball = ball = _Ball.between(np.where(known, low, 0.0), np.where(known, high, 0.0))
        norms = np.linalg.norm(ball.middle[..., 1:], axis=1, keepdims=True) + 1e-100
        unit = np.swapaxes(ball.middle[..., 1:] / norms, 1, 2)
        inverse = solved(unit @ np.swapaxes(unit, 1, 2) + 1e-12 * np.eye(unit.shape[1]), unit)
        self._inverse = np.nan_to_num(inverse / np.swapaxes(norms, 1, 2))
        self._rows = ball.along(self._inverse)

    def best(self, low: Array, high: Array) -> tuple[Array, Array]:
        """About the best values of the columns, and the residuals there [box, measurement]."""
        values = np.clip(np.insert(-self._rows.middle[..., 0], 0, 1.0, axis=1), low, high)
        return values, (self._ball.middle @ values[..., None])[..., 0]

    def confined(self, low: Array, high: Array, cap: Array) -> Ends:
        """The values of the columns outside which the sum of squares passes the cap."""
        low, high, count = low.copy(), high.copy(), self._inverse.shape[2]
        reach = np.sqrt(_above((self._inverse**2).sum(axis=2), count)) * np.sqrt(cap)[:, None]
        for column in [*range(1, low.shape[1])] * _SWEEPS:
            row, others = _Ball(*(x[:, column - 1 : column] for x in self._rows)), np.arange(low.shape[1]) != column
            least, most = (end[:, 0] for end in row.times(low * others, high * others))
            middle, radius, room = row.middle[:, 0, column], row.radius[:, 0, column], _above(reach[:, column - 1], 2)
            quotients = [x / (middle + side * radius) for x in (-most - room, room - least) for side in (-1, 1)]
            ends = np.where(abs(middle) > radius, quotients, np.nan)
            low[:, column] = np.fmax(low[:, column], -_above(-np.min(ends, axis=0), 2))
            high[:, column] = np.fmin(high[:, column], _above(np.max(ends, axis=0), 2))
        return low, high

    def least(self, low: Array, high: Array) -> Array:
        """Of the sum of squares: where it is under that of the linear fit, v is confined."""
        residuals = self.best(low, high)[1]
        cap = _above((residuals**2).sum(axis=1), residuals.shape[1])
        low, high = self.confined(low, high, cap)
        level = np.maximum(self._ball.along(residuals[:, None]).times(low, high)[0][:, 0], 0.0)
        least = np.where((low > high).any(axis=1), cap, np.minimum(-_above(-(level / cap * level), 2), cap))
        return np.fmax(least, 0.0)


def _above(x: Array, operations: int) -> Array:
    return np.asarray(x + rounding_error(abs(x), operations))


def _mirrored(ends: Ends, where: Array) -> Ends:
    return np.where(where, -ends[1], ends[0]), np.where(where, -ends[0], ends[1])


class Scales:
    """`forms` are the measured outputs that have any, and `places` says which output of a goal holds each factor."""

    def __init__(
        self, problem: Problem, likelihood: Likelihood, forms: Mapping[int, Affine], places: Mapping[Node, int]
    ):
        assert problem.fit is not None
        self._fit, self._likelihood, fit, nodes = problem.fit, likelihood, problem.fit, problem.model.variable_nodes
        self._blocks = []
        for part in np.flatnonzero(likelihood.steady | (likelihood.counts == 0)):
            rows = np.flatnonzero((likelihood.part_of == part) & np.isin(fit.columns, [*forms]))
            own = [forms[column] for column in fit.columns[rows]]
            if variables := [k for k, node in enumerate(nodes) if any(node in form for form in own)]:
                keys = [None, *(nodes[k] for k in variables)]
                outputs = np.array([[places[form[key]] if key in form else -1 for key in keys] for form in own])
                self._blocks.append((part, rows, variables, outputs))
        self.variables = sorted({k for block in self._blocks for k in block[2]})
        logged = {key for column, form in forms.items() if fit.transforms[column] != "none" for key in form}
        self._logged = np.array([node in logged for node in nodes])[:, None]

    def _system(self, ranges: Ends, times: Array, rows: Array, outputs: Array, negative: Array) -> _System:
        """An output of -1 stands for zero. The factors of the scales that are `negative` [scale, box] change sign."""
        low, high = (np.where(outputs[..., None] < 0, 0.0, end[times[rows, None], outputs]) for end in ranges)
        low, high = _mirrored((low, high), np.insert(negative, 0, False, axis=0))
        factors = self._fit.log_factors[rows, None]
        # Under a logarithm the lone factor goes into g. The scale is above zero, so the factor must be too.
        inner = [np.where(factors > 0, end[:, 1:].sum(axis=1), end[:, 0]) for end in (low, high)]
        rest, roots = (
            self._likelihood.residual_ranges(inner[0], inner[1], rows),
            np.sqrt(self._fit.weights[rows, None, None]),
        )
        for end, first in zip((low, high), rest, strict=True):
            end[:] = np.where(factors[..., None] > 0, (factors * (outputs >= 0))[..., None], end)
            end[:, 0] = first
        return _System(*(np.moveaxis(roots * end, 2, 0) for end in (low, high)))

    @np.errstate(all="ignore")
    def __call__(
        self, ranges: Ends, places: Ends, parts: Parts, box: Ends, budget: Array
    ) -> tuple[Parts, Array, Array, Array]:
        """From ranges [time, output, box], the places of the measurements in them, and boxes in the user's units.

        Returns better parts, the ends outside which the cost passes the budget, and about the best values.
        """
        likelihood, logged, squares = self._likelihood, self._logged, np.zeros_like(parts.squares)
        each = likelihood.least_squares(ranges[0][places], ranges[1][places])
        # Under a logarithm, a scale below zero is solved for by its size. One that may have either sign is left alone.
        negative = logged & (box[1] <= 0)
        box = _mirrored(box, negative)
        logs = np.log(np.maximum(box[0], 1e-300)), np.log(box[1])
        lower = np.where(logged, np.where(box[0] >= 1e-300, -_above(-logs[0], LOG_OPERATIONS), -1e150), box[0])
        upper = np.where(logged, _above(logs[1], LOG_OPERATIONS), box[1])
        positive = ~(logged & ~((box[0] >= 0) & (box[1] > 0)))[self.variables].any(axis=0)
        systems, best = [], np.full(lower.shape, np.nan)
        for part, rows, variables, outputs in self._blocks:
            ends = [np.insert(end[variables].T, 0, 1.0, axis=1) for end in (lower, upper)]
            systems.append((system := self._system(ranges, places[0], rows, outputs, negative[variables]), ends))
            rest = each[np.setdiff1d(np.flatnonzero(likelihood.part_of == part), rows)].sum(axis=0)
            squares[part] = np.where(positive, -_above(-(system.least(*ends) + rest), 0), 0.0)
            best[variables] = system.best(*ends)[0][:, 1:].T
        caps = (parts := parts.raised(squares)).caps(budget)
        lower, upper = np.full(lower.shape, -np.inf), np.full(lower.shape, np.inf)
        for (part, _, variables, _), (system, ends) in zip(self._blocks, systems, strict=True):
            low, high = system.confined(ends[0], ends[1], caps[part])
            lower[variables] = np.fmax(lower[variables], low[:, 1:].T)
            upper[variables] = np.fmin(upper[variables], high[:, 1:].T)
        lower = np.where(logged, -_above(-np.exp(lower), LOG_OPERATIONS), lower)
        upper = np.where(logged, _above(np.exp(upper), LOG_OPERATIONS), upper)
        lower, upper = np.where(positive, (np.fmax(box[0], lower), np.fmin(box[1], upper)), box)
        best = np.where(logged, np.where(negative, -1.0, 1.0) * np.exp(best), best)
        return parts, *_mirrored((lower, upper), negative), np.where(positive, best, np.nan)
