"""Value functions from sampled moves: the greatest sum of the least reduced costs is a linear program."""

from dataclasses import replace

import numpy as np

from odebound.engines.interface import Array
from odebound.methods.value_functions.cells import Cells
from odebound.methods.value_functions.maps import Moves, StageMaps
from odebound.methods.value_functions.overlaps import met
from odebound.methods.value_functions.paving import Paving
from odebound.methods.value_functions.polynomials import Basis, Values
from odebound.solvers.bisection import selected
from odebound.solvers.staircase import Staircase

_ROWS_PER_UNKNOWN, _FEWEST_ROWS = 10, 150  # of a stage
_ON_FACES = 0.3  # the chance that a sample's coordinate is at an end of its cell
_NEAREST = 1e-3  # of the stage's box: the least distance at which samples surround a good point
_THINNEST = 1e-7  # of its size: a coordinate that spreads less is not worth a function's reading
_EXCHANGES = 6


def _joined(*parts: Moves) -> Moves:
    return Moves(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))


class Fitter:
    """Keeps a pool of moves for each stage, and exchanges them for those that the last functions fit worst."""

    def __init__(self, paving: Paving, maps: StageMaps):
        self._paving, self._stages, self.maps = paving, paving.stages, maps
        self._random = np.random.default_rng(0)
        self._pools: list[Moves] = []
        self.values = Values.zero(self._stages.count, self._stages.carried, maps.constraint_readings.most)
        self.tolerances = np.full(self._stages.count, 1e-8)
        self.anchor: Array | None = None  # [stage, coordinate]: a good trajectory, whose moves are always rows
        self.least = np.zeros(self._stages.count)  # the least reduced cost that has been seen in each stage
        self.promise = np.inf  # what the last program gave; more rows only lower it
        self.work, self.accuracy = 0.0, np.inf

    def read_with(self, maps: StageMaps) -> None:
        self.maps = maps
        self._pools = [maps.moves(k, pool.points, self.tolerances[k]) for k, pool in enumerate(self._pools)]
        self.values = replace(self.values, multipliers=np.zeros((self._stages.count, maps.constraint_readings.most)))

    def _inside(self, stage: int, points: Array) -> Array:
        cells = self._paving.cells[stage]
        return np.asarray(met(points, points, cells.lower, cells.upper, np.zeros(cells.size)).least == 0)

    def _spread(self, cells: Cells, count: int) -> Array:
        own = self._random.integers(cells.size, size=count)
        parts = (self._random.random((len(cells.lower), count)) - _ON_FACES / 2) / (1 - _ON_FACES)
        return np.asarray(np.clip(cells.lower[:, own] + parts * (cells.upper - cells.lower)[:, own], cells.lower[:, own], cells.upper[:, own]))

    def _around(self, stage: int, points: Array, count: int) -> Array:
        """At all distances from some points, and along the lines between them."""
        (lower, upper), random = self._paving.cells[stage].hull, self._random
        first, second, third = (points[:, random.integers(points.shape[1], size=count)] for _ in range(3))
        steps = random.normal(size=first.shape) * (random.random(first.shape) < 0.8) * _NEAREST ** random.random(count)
        along = (second - third) * random.normal(size=count) * (random.random(count) < 0.3)
        found = np.clip(first + 0.3 * steps * (upper - lower)[:, None] + 0.5 * along, lower[:, None], upper[:, None])
        return np.asarray(found[:, self._inside(stage, found)])

    def _frame(self, basis: Basis) -> Values:
        stages, count = self._stages, self._stages.carried
        centres, scales = np.zeros((2, stages.count + 1, count))
        for stage, cells in enumerate(self._paving.cells):
            lower, upper = (end[:count] for end in cells.hull)
            read = stages.linked[stage] & (upper - lower > _THINNEST * np.maximum(abs(lower), abs(upper)) + 1e-100)
            centres[stage], scales[stage] = (lower + upper) / 2, 2 / np.where(read, upper - lower, np.inf)
        multipliers = np.zeros((stages.count, self.maps.constraint_readings.most))
        values = Values(basis, centres, scales, np.zeros((stages.count + 1, basis.size)), multipliers)
        for stage in range(1, stages.count):  # the last functions, as a start
            nodes = np.cos(np.pi * self._random.random((count, 3 * basis.size)))
            points = centres[stage, :, None] + nodes / np.where(scales[stage] > 0, scales[stage], np.inf)[:, None]
            heights = self.values.features(stage, points) @ self.values.coefficients[stage]
            values.coefficients[stage, 1:] = np.linalg.lstsq(values.features(stage, points), heights)[0][1:]
        return replace(values, multipliers=self.values.multipliers)

    @np.errstate(all="ignore")
    def fit(self, basis: Basis, accuracy: float) -> Values:
        """Functions whose bound is within the accuracy of the best, as far as samples tell."""
        stages, old = self._stages, self._pools
        rows = max(_FEWEST_ROWS, _ROWS_PER_UNKNOWN * (basis.size + self.maps.constraint_readings.most))
        self._pools, self._anchors = [], []
        for stage, cells in enumerate(self._paving.cells):
            kept = [selected(old[stage], self._inside(stage, old[stage].points))] if old else []
            fresh = [self._spread(cells, max(rows - sum(len(x.costs) for x in kept), rows // 4))]
            fresh.append(cells.point[:, np.argsort(cells.estimate)[: rows // 3 * bool(old)]])
            anchor = np.empty((len(cells.lower), 0)) if self.anchor is None else self.anchor[stage, :, None]
            fresh += [self._around(stage, anchor, rows // 2)] if anchor.size else []
            self._pools.append(_joined(self.maps.moves(stage, np.hstack([anchor, *fresh]), self.tolerances[stage]), *kept))
        if not all(len(pool.costs) for pool in self._pools):
            return self.values
        self.values = self._frame(basis)
        best, best_least = self.values, np.full(stages.count, -np.inf)
        if self.accuracy == np.inf:
            self.accuracy = 0.03 * sum(np.ptp(pool.costs) for pool in self._pools)
        self.accuracy, final = max(self.accuracy, accuracy), accuracy
        self.best = best
        for _ in range(_EXCHANGES):
            self._solve(rows, accuracy := self.accuracy)
            for stage, pool in enumerate(self._pools):
                low = pool.points[:, np.argsort(pool.reduced(self.values, stage))[:30]]
                points = np.hstack([self._spread(self._paving.cells[stage], 150), self._around(stage, low, 150)])
                fresh = self.maps.moves(stage, points, self.tolerances[stage])
                self._pools[stage] = pool = _joined(pool, fresh)
                self.least[stage] = pool.reduced(self.values, stage).min()
            DEBUG and print(f"{self.paving_top - self.promise:.1e}/{self.paving_top - self.least.sum():.1e}", end=" ")
            if self.least.sum() > best_least.sum():
                best, best_least = self.values, self.least.copy()
            missed = (self.promise - self.least.sum()) / accuracy
            self.accuracy = max(final, min(accuracy, MISS * (self.promise - best_least.sum())), 0.3 * accuracy)
            self.best = best
            if accuracy == final and missed < 1:
                break
        self.values, self.least = best, best_least
        return best

    def _rows(self, stage: int, pool: Moves) -> Array:
        here, ahead = self.values.features(stage, pool.points), self.values.features(stage + 1, pool.images)
        here[:, 1:] *= stage > 0
        return np.hstack([-here, pool.residuals.T, ahead * (stage < self._stages.count - 1)])

    def _thinned(self, stage: int, count: int, room: float) -> Array:
        """Cut a pool down to the moves that restrict the functions most, and return their rows.

        A row's slack is measured against how far the other rows let it move, which also keeps the pool spread out.
        """
        pool = self._pools[stage]
        rows, reduced = self._rows(stage, pool), pool.reduced(self.values, stage)
        if len(rows) > count:
            slacks = np.maximum(reduced - max(self.least[stage], reduced.min()), 0.0) + room
            scaled = rows / np.where(slacks < np.inf, slacks, np.inf)[:, None]
            curvature = scaled.T @ scaled
            curvature[np.diag_indices_from(curvature)] *= 1 + 1e-10
            leverage = ((scaled @ np.linalg.inv(curvature + 1e-200 * np.eye(len(curvature)))) * scaled).sum(axis=1)
            leverage[[0, reduced.argmin()]] = np.inf
            kept = np.sort(np.argsort(-leverage * self._random.random(len(rows)) ** 0.25)[:count])
            self._pools[stage], rows = selected(pool, kept), rows[kept]
        return rows

    def _solve(self, count: int, accuracy: float) -> None:
        """A block of unknowns is a stage's coefficients and multipliers. The constant is what is left to pay."""
        values, stages = self.values, self._stages.count
        size, readings = values.basis.size, values.multipliers.shape[1]
        stride, room = size + readings, accuracy / stages
        matrix, limits = np.zeros((stages, count + readings, stride + size)), np.zeros((stages, count + readings))
        sizes, spread = np.ones((stages + 1, stride)), 0.0
        for stage in range(stages):
            rows = self._thinned(stage, count, room)
            costs = self._pools[stage].costs
            matrix[stage, : len(rows)], limits[stage, : len(rows)], limits[stage, len(rows) : count] = rows, costs, 1e30
            spread += np.ptp(costs)
            own = abs(rows[:, size:stride]).max(axis=0, initial=0.0)
            sizes[stage, size:] = np.where(own > 0, own, 1.0)
        matrix[:, count:, size:stride] = np.eye(readings) * sizes[:-1, None, size:]
        start = np.hstack([values.coefficients, np.vstack([values.multipliers, np.zeros(readings)])])
        # Without a penalty, the centre would run off where no row holds it back.
        scale = np.maximum(spread + accuracy, 0.5 * np.linalg.norm(start * sizes, axis=1, keepdims=True))
        penalty = PEN * room * (sizes / scale) ** 2
        penalty[:-1, 0] = 0.0
        near = np.hstack([self.best.coefficients, np.vstack([self.best.multipliers, np.zeros(readings)])])
        program = Staircase(matrix, limits, stride, np.eye(1, start.size)[0] + (PROX * penalty * near).ravel(), (1 + PROX) * penalty.ravel())

        least = (limits + program.times(start.ravel()))[:, :count].min(axis=1)
        margin = room + (spread if not start.any() else min(abs(self.promise - least.sum()), spread)) / stages
        start[:-1, size:] += margin / sizes[:-1, size:]
        least = (limits + program.times(start.ravel()))[:, :count].min(axis=1)
        start[:-1, 0] = np.cumsum((least - margin)[::-1])[::-1]
        centre = program.centre(start.ravel(), CENTRE * room / count)
        found = centre.point.reshape(start.shape)
        self.least = found[:-1, 0] - found[1:, 0] + centre.slacks[:, :count].min(axis=1)
        self.promise, self.steps = float(self.least.sum()), centre.steps
        self.work += centre.steps * matrix.size * (20 + matrix.shape[2] / 4)
        coefficients = found[:, :size].copy()
        coefficients[:, 0] = coefficients[[0, -1]] = 0.0
        self.values = replace(values, coefficients=coefficients, multipliers=np.maximum(found[:-1, size:], 0.0))

import os
_FEWEST_ROWS=int(os.environ.get("ROWS",150));PROX=float(os.environ.get("PROX",0))
MISS=float(os.environ.get("MISS",1));PEN=float(os.environ.get("PEN",1));_EXCHANGES=int(os.environ.get("EX",6))
DEBUG = int(os.environ.get("VDEBUG", 0)) > 1
CENTRE = float(os.environ.get("CENTRE", 2))
