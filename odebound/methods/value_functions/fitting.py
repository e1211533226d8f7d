"""Value functions from sampled moves: the greatest sum of the least reduced costs is a linear program.

Its rows are exchanged, as for any semi-infinite program. Three things keep the functions from exploiting gaps between
the samples: the program is solved to a central point, that point is drawn toward the best functions so far, and the
accuracy rises only as fast as those improve.
"""

from dataclasses import replace

import numpy as np

from odebound import deadline
from odebound.engines.interface import Array
from odebound.methods.value_functions.maps import Moves, StageMaps
from odebound.methods.value_functions.paving import Paving
from odebound.methods.value_functions.polynomials import Basis, Values
from odebound.methods.value_functions.samples import Sampler, joined
from odebound.solvers.bisection import selected
from odebound.solvers.staircase import Staircase

_ROWS_PER_UNKNOWN, _FEWEST_ROWS = 15, 400  # of a stage
_THINNEST = 1e-7  # of its size: a coordinate that spreads less is not worth a function's reading
_EXCHANGES = 8
_FIRST_ACCURACY, _FINEST = 0.03, 1e-12  # of the spread of the costs
_OF_GAIN, _FASTEST = 0.2, 0.3  # the next accuracy: a part of what may still be gained, and at least one of the last
# The pull toward the best functions, in multiples of that toward zero, which keeps the centre from running off.
_FIRST_DRAWN, _LEAST_DRAWN, _MOST_DRAWN, _REBALANCING = 1e3, 30.0, 1e7, 3.0
_ABSENT = 1e30  # the cost of a row that only fills its block


class Fitter:
    """Keeps a pool of moves for each stage."""

    def __init__(self, paving: Paving, maps: StageMaps):
        self._paving, self._stages, self.maps = paving, paving.stages, maps
        self._sampler, self._pools = Sampler(paving), list[Moves]()
        self.values = Values.zero(self._stages.count, self._stages.carried, maps.constraint_readings.most)
        self.tolerances = np.full(self._stages.count, 1e-6)
        self.anchor: Array | None = None  # [stage, coordinate]: a good trajectory, whose moves are always rows
        self.least = np.zeros(self._stages.count)  # the least reduced cost that has been seen in each stage
        self._drawn = _FIRST_DRAWN
        self.promise = np.inf  # what the last program gave; more rows only lower it
        self.accuracy = np.inf  # about what that program may have left ungained

    def read_with(self, maps: StageMaps) -> None:
        """With the constraints at other times."""
        self.maps = maps
        self._pools = [maps.moves(k, pool.points, self.tolerances[k]) for k, pool in enumerate(self._pools)]
        self.values = replace(self.values, multipliers=np.zeros((self._stages.count, maps.constraint_readings.most)))

    @np.errstate(all="ignore")
    def fit(self, basis: Basis, needed: float, useful: float) -> Values:
        """The accuracy goes down to the greater of what is `needed` in the end, and what is `useful` now, if finite."""
        rows = max(_FEWEST_ROWS, _ROWS_PER_UNKNOWN * (basis.size + self.maps.constraint_readings.most))
        self._refill(rows)
        self.values = best = self._framed(basis)
        if not all(len(pool.costs) for pool in self._pools):
            self.accuracy = max(needed, 1e-100)
            return best
        spread = sum(np.ptp(pool.costs) for pool in self._pools)
        final = max(needed, np.fmin(useful, 1e-3 * spread), _FINEST * spread, 1e-100)
        best_least = self._least(best)
        gain = _OF_GAIN * (self.promise - best_least.sum())
        self.least, self.accuracy = best_least, max(final, min(_FIRST_ACCURACY * spread, gain))
        for _ in range(_EXCHANGES):
            self._solve(rows, best, spread)
            for stage, pool in enumerate(self._pools):
                deadline.check()
                points = self._sampler.doubtful(stage, pool.points, pool.reduced(self.values, stage), rows // 3)
                self._pools[stage] = joined(pool, self.maps.moves(stage, points, self.tolerances[stage]))
            least, before = self._least(self.values), self._least(best)
            self.balance(least.sum())
            best, best_least = (self.values, least) if least.sum() > before.sum() else (best, before)
            settled = self.accuracy == final and self.promise - before.sum() < 2 * final
            if settled or least.sum() - final > self._paving.cutoff:
                break
            gain = _OF_GAIN * (self.promise - best_least.sum())
            self.accuracy = max(final, min(self.accuracy, gain), _FASTEST * self.accuracy)
        self.values, self.least = best, best_least
        return best

    def balance(self, found: float) -> None:
        """Pull harder if the functions have `found` less than was promised, and less if the promise falls short."""
        missed, short = self.promise - found, self._paving.cutoff + self.accuracy - self.promise
        if short == np.inf:
            short = 3 * self.accuracy
        factor = _REBALANCING if missed > max(short, self.accuracy) else 1 / _REBALANCING if short > 3 * missed else 1.0
        self._drawn = float(np.clip(self._drawn * factor, _LEAST_DRAWN, _MOST_DRAWN))

    def _least(self, values: Values) -> Array:
        return np.array([pool.reduced(values, stage).min() for stage, pool in enumerate(self._pools)])

    def _refill(self, rows: int) -> None:
        """Keep the moves that are still in cells, and add those at which the cells had their least reduced costs."""
        old, self._pools, sampler = self._pools, [], self._sampler
        for stage, cells in enumerate(self._paving.cells):
            deadline.check()
            kept = [selected(old[stage], sampler.inside(stage, old[stage].points))] if old else []
            points = [] if self.anchor is None else [self.anchor[stage, :, None]]
            points += [sampler.around(stage, points[0], rows // 3)] if points else []
            points.append(sampler.spread(stage, max(rows - sum(len(x.costs) for x in kept), rows // 8)))
            points.append(cells.point[:, np.argsort(cells.estimate)[: rows // 2]])
            self._pools.append(joined(self.maps.moves(stage, np.hstack(points), self.tolerances[stage]), *kept))

    def _framed(self, basis: Basis) -> Values:
        """The last functions, in a basis that is scaled to the cells as they now are."""
        stages, count, last = self._stages, self._stages.carried, self.values
        centres, scales = np.zeros((2, stages.count + 1, count))
        values = Values(basis, centres, scales, np.zeros((stages.count + 1, basis.size)), last.multipliers)
        nodes = np.cos(np.pi * np.random.default_rng(0).random((count, 3 * basis.size)))
        for stage, cells in list(enumerate(self._paving.cells))[1:]:
            lower, upper = (end[:count] for end in cells.hull)
            read = stages.linked[stage] & (upper - lower > _THINNEST * np.maximum(abs(lower), abs(upper)) + 1e-100)
            centres[stage], scales[stage] = (lower + upper) / 2, 2 / np.where(read, upper - lower, np.inf)
            points = centres[stage, :, None] + nodes * np.where(read, upper - lower, 0.0)[:, None] / 2
            heights = last.features(stage, points) @ last.coefficients[stage]
            if np.isfinite(heights).all():
                values.coefficients[stage, 1:] = np.linalg.lstsq(values.features(stage, points), heights)[0][1:]
        return values

    def _thinned(self, stage: int, count: int, room: float) -> Array:
        """Cut a pool down to the moves that restrict the functions most, and return their rows.

        A row's slack is measured against how far the other rows let it move, which also keeps the pool spread out.
        """
        pool, values = self._pools[stage], self.values
        here, ahead = values.features(stage, pool.points), values.features(stage + 1, pool.images)
        here[:, 1:] *= stage > 0
        rows = np.hstack([-here, pool.residuals.T, ahead * (stage < self._stages.count - 1)])
        if len(rows) > count:
            unknowns = values.coefficients[stage], values.multipliers[stage], values.coefficients[stage + 1]
            reduced = pool.costs + rows @ np.concatenate(unknowns)
            scaled = np.nan_to_num(
                rows / (np.maximum(reduced - max(self.least[stage], reduced.min()), 0.0) + room)[:, None]
            )
            scaled /= np.linalg.norm(scaled, axis=0) + 1e-300
            inverse = np.linalg.inv(scaled.T @ scaled + 1e-10 * np.eye(scaled.shape[1]))
            leverage = ((scaled @ inverse) * scaled).sum(axis=1)
            leverage[[0, reduced.argmin()]] = np.inf
            kept = np.sort(np.argsort(-leverage)[:count])
            self._pools[stage], rows = selected(pool, kept), rows[kept]
        return rows

    def _solve(self, count: int, best: Values, spread: float) -> None:
        """A block of unknowns is a stage's coefficients and multipliers. The constant is what is left to pay."""
        values, stages = self.values, self._stages.count
        size, readings = values.basis.size, values.multipliers.shape[1]
        stride, room = size + readings, self.accuracy / stages
        matrix, limits = np.zeros((stages, count + readings, stride + size)), np.zeros((stages, count + readings))
        limits[:, :count], sizes = _ABSENT * (spread + room), np.ones((stages + 1, stride))
        for stage in range(stages):
            deadline.check()
            rows = self._thinned(stage, count, room)
            matrix[stage, : len(rows)], limits[stage, : len(rows)] = rows, self._pools[stage].costs
            own = abs(rows[:, size:stride]).max(axis=0, initial=0.0)
            sizes[stage, size:] = np.where(own > 0, own, 1.0)
        matrix[:, count:, size:stride] = np.eye(readings) * sizes[:-1, None, size:]
        start, near = (
            np.hstack([x.coefficients, np.vstack([x.multipliers, np.zeros(readings)])]) for x in (values, best)
        )
        scale = np.maximum(spread + self.accuracy, 0.5 * np.linalg.norm(near * sizes, axis=1, keepdims=True))
        penalty = room * (sizes / scale) ** 2
        # Higher terms stray more between the samples.
        penalty[:, :size] *= 4.0 ** np.maximum(values.basis.degrees - 2, 0)
        penalty[:-1, 0] = 0.0
        gain = np.eye(1, start.size)[0] + (self._drawn * penalty * near).ravel()
        program = Staircase(matrix, limits, stride, gain, (1 + self._drawn) * penalty.ravel())

        def least() -> Array:
            return np.asarray((limits + program.times(start.ravel()))[:, :count].min(axis=1))

        margin = room + min(abs(self.promise - least().sum()), spread) / stages
        start[:-1, size:] += margin / sizes[:-1, size:]
        start[:-1, 0] = np.cumsum((least() - margin)[::-1])[::-1]
        centre = program.centre(start.ravel(), 2 * room / count)
        found = centre.point.reshape(start.shape)
        self.least = found[:-1, 0] - found[1:, 0] + centre.slacks[:, :count].min(axis=1)
        self.promise = float(self.least.sum())
        self._stages.work += (centre.steps + 10) * matrix.size * (20 + matrix.shape[2] / 4)
        coefficients = found[:, :size].copy()
        coefficients[:, 0] = coefficients[[0, -1]] = 0.0
        self.values = replace(values, coefficients=coefficients, multipliers=np.maximum(found[:-1, size:], 0.0))
