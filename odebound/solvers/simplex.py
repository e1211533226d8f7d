"""Batches of small dense linear programs, one in each SIMD lane, by the dual simplex method.

    minimise cost @ x  with  matrix @ x <= limits  and  lower <= x <= upper, a finite box

The method keeps a vertex, the edges that leave it and the cost along each edge. It starts at the cheapest corner
of the box, and each pivot brings in the most violated row. Lanes pivot together, by selection. Every vertex has
feasible duals, so a program that runs out of pivots still has a bound. Nothing that the pivots compute is
trusted: bounds and infeasibility are derived from the duals by `safe_bound`.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from odebound.engines.interface import Array
from odebound.engines.native.program import Entry, Program
from odebound.engines.native.routine import Index, Input, Output, Routine, Table, Vectors
from odebound.graph.scalar import Condition, Scalar, both, is_finite, less, maximum, negation, select
from odebound.solvers.safe_bounds import safe_bound

_FEASIBLE = 1e-12  # a violation that does not count, for a row of unit size on the unit box
_LEAST_PIVOT = 1e-10
_TILT = 1e-12  # added to the costs, unevenly, against cycling
_CACHED = 2**16  # numbers; safe bounds are derived for as many costs at once as keep within the cache
_SUM, _VIOLATION, _ROW, _ROW_SCALE, _RATIO, _LEAVING, _COST_SIZE = range(7)


class LinearSolution(NamedTuple):
    """With several costs, each array has them as its first axis."""

    bound: Array  # [program]: rigorous; +inf if there is proved to be no feasible point, -inf if nothing is known
    reduced: Array  # [column, program]: the reduced costs that go with the bound, for `reduced_box`
    point: Array  # [column, program]: the last vertex, inside the box; only a proposal
    rows: Array  # [column + 1, program]: the rows that carry the duals
    duals: Array  # [column + 1, program]


def solve_simplex(cost: Array, matrix: Array, limits: Array, lower: Array, upper: Array) -> LinearSolution:
    """`matrix` is [row, column, program]. `cost` is [column, program], or [cost, column, program] for several.

    A row with an entry that is not finite is ignored, so a limit of +inf pads a program that has fewer rows.
    """
    if not len(matrix):
        matrix, limits = np.zeros((1, *lower.shape)), np.full((1, lower.shape[1]), np.inf)
    (height, size, count), costs = matrix.shape, cost if cost.ndim == 3 else cost[None]
    with np.errstate(all="ignore"):
        centre, radius = 0.5 * lower + 0.5 * upper, 0.5 * upper - 0.5 * lower
        sizes = height, size, len(costs), 20 + 8 * size, np.arange(max(height, size), dtype=float)
        inputs = (x.reshape(np.prod(x.shape[:-1]), count) for x in (costs, matrix, limits, centre, radius))
        (found,) = _solver()(*sizes, *inputs, len(costs) * (3 * size + 3))
        found = found.reshape(len(costs), 3 * size + 3, count)
        unit, rows, duals, blocked = np.split(found, [size, 2 * size + 1, 3 * size + 2], axis=1)
        rows, programs = rows.astype(np.intp), np.arange(count)
        bound, reduced = np.empty((len(costs), count)), np.empty(costs.shape)
        # The duals of a blocked program are a ray. It proves infeasibility if it bounds the cost zero above zero.
        costs, step = np.where(blocked > 0, 0.0, costs), 1 + _CACHED // (1 + size * size * count)
        for part in (slice(first, first + step) for first in range(0, len(costs), step)):
            chosen = np.moveaxis(matrix[rows[part], :, programs], -1, -2), limits[rows[part], programs]
            bound[part], reduced[part] = safe_bound(costs[part], *chosen, duals[part], lower, upper)
        bound = np.where(blocked[:, 0] > 0, np.where(bound > 0, np.inf, -np.inf), bound)
        point = np.fmin(np.fmax(centre + radius * unit, lower), upper)
    parts = bound, reduced, point, rows, duals
    return LinearSolution(*(part if cost.ndim == 3 else part[0] for part in parts))


@cache
def _solver() -> Entry:
    program = Program()
    with program.entry("solve", *[Index] * 4, Table, *[Input] * 5, Output) as routine:
        _Simplex(routine).solve()
    return program.compiled_entry("solve")


class _Simplex:
    """Works on the box [-1, 1]. A row is stored with its limit and its scale, and an edge with its cost."""

    def __init__(self, routine: Routine):
        self.routine = routine
        self.height, self.size, self.cost_count, self.pivots, self.numbers, *rest = routine.parameters
        self.costs, self.matrix, self.limits, self.centre, self.radius, self.found = rest
        self.stride = self.size + 2
        memory = routine.local(self.stride * (self.height + self.size + 6))
        self.x, self.entering, self.pivot, self.rates, self.basis, self.scales, self.edges = (
            memory.after(self.stride * k) for k in range(7)
        )
        self.rows, self.lane = self.edges.after(self.stride * self.size), routine.local(7)

    def solve(self) -> None:
        routine = self.routine
        self._load_rows()
        with routine.count(self.cost_count) as which:
            self._start(self.costs.after(self.size * which))
            with routine.count(self.pivots):
                routine.poll()
                self._choose_row()
                self._choose_edge()
                routine.go_on_while_any(less(self.lane[_RATIO], np.inf))
                self._move()
            self._report(self.found.after((self.size * 3 + 3) * which))

    def _is(self, index: Index, number: Scalar) -> Condition:
        return less(abs(self.numbers[index] - number), 0.5)

    def _dot(self, a: Vectors, b: Vectors) -> Scalar:
        self.lane[_SUM] = 0.0
        with self.routine.count(self.size) as j:
            self.lane[_SUM] = self.lane[_SUM] + a[j] * b[j]
        return self.lane[_SUM]

    def _load_rows(self) -> None:
        routine, lane, size = self.routine, self.lane, self.size
        with routine.count(self.height) as i:
            given, row = self.matrix.after(size * i), self.rows.after(self.stride * i)
            row[size] = limit = self.limits[i] - self._dot(given, self.centre)
            lane[_SUM] = abs(limit)
            with routine.count(size) as j:
                row[j] = entry = given[j] * self.radius[j]
                lane[_SUM] = lane[_SUM] + abs(entry)
            usable = both(is_finite(lane[_SUM]), less(1e-290, lane[_SUM]))
            row[size + 1] = scale = select(usable, 1 / lane[_SUM], 0.0)
            with routine.count(size + 1) as j:
                row[j] = select(usable, row[j] * scale, 0.0)

    def _start(self, cost: Input) -> None:
        routine, lane, size = self.routine, self.lane, self.size
        lane[_COST_SIZE] = 1e-290
        with routine.count(size) as j:
            lane[_COST_SIZE] = lane[_COST_SIZE] + abs(cost[j] * self.radius[j])
        with routine.count(size) as k:
            slope, edge = cost[k] * self.radius[k] / lane[_COST_SIZE], self.edges.after(self.stride * k)
            with routine.count(size) as j:
                edge[j] = 0.0
            edge[k] = inward = select(less(slope, 0), -1.0, 1.0)
            edge[size] = abs(slope) + _TILT * np.sqrt(2 + self.numbers[k])
            self.x[k], self.basis[k], self.scales[k] = -inward, 0.0, 0.0

    def _choose_row(self) -> None:
        """The most violated row or face of the box. A face has no scale, so it gets no dual."""
        routine, lane = self.routine, self.lane

        def record(worse: Condition, *values: Scalar) -> None:
            for position, value in zip((_VIOLATION, _ROW, _ROW_SCALE), values, strict=True):
                lane[position] = select(worse, value, lane[position])

        lane.write([_FEASIBLE, 0.0, 0.0], _VIOLATION)
        with routine.count(self.size) as j:
            self.entering[j] = 0.0
        with routine.count(self.size) as k:
            value = self.x[k]
            worse = less(lane[_VIOLATION], abs(value) - 1)
            with routine.when_any(worse):
                record(worse, abs(value) - 1, 0.0, 0.0)
                with routine.count(self.size) as j:
                    self.entering[j] = select(worse, 0.0, self.entering[j])
                self.entering[k] = select(worse, select(less(value, 0), -1.0, 1.0), self.entering[k])
        with routine.count(self.height) as i:
            row = self.rows.after(self.stride * i)
            violation = self._dot(row, self.x) - row[self.size]
            worse = less(lane[_VIOLATION], violation)
            with routine.when_any(worse):
                record(worse, violation, self.numbers[i], row[self.size + 1])
                with routine.count(self.size) as j:
                    self.entering[j] = select(worse, row[j], self.entering[j])

    def _choose_edge(self) -> None:
        """The edge that mends the violation most cheaply, scaled to mend one unit of it."""
        routine, lane = self.routine, self.lane
        lane.write([np.inf, -1.0], _RATIO)
        with routine.count(self.size + 1) as j:
            self.pivot[j] = 0.0
        with routine.count(self.size) as k:
            edge = self.edges.after(self.stride * k)
            self.rates[k] = rate = self._dot(self.entering, edge)
            ratio = (maximum(edge[self.size], 0.0) + 1e-3 * _TILT) / -rate
            better = both(less(rate, -_LEAST_PIVOT), less(ratio, lane[_RATIO]))
            with routine.when_any(better):
                lane.write(
                    [select(better, ratio, lane[_RATIO]), select(better, self.numbers[k], lane[_LEAVING])], _RATIO
                )
                with routine.count(self.size + 1) as j:
                    self.pivot[j] = select(better, edge[j] / -rate, self.pivot[j])

    def _move(self) -> None:
        """A lane that has ended has a pivot of zeros, and stays as it is."""
        routine, lane = self.routine, self.lane
        with routine.count(self.size) as k:
            edge, leaves, rate = self.edges.after(self.stride * k), self._is(k, lane[_LEAVING]), self.rates[k]
            self.x[k] = self.x[k] + lane[_VIOLATION] * self.pivot[k]
            self.basis[k] = select(leaves, lane[_ROW], self.basis[k])
            self.scales[k] = select(leaves, lane[_ROW_SCALE], self.scales[k])
            with routine.count(self.size + 1) as j:
                edge[j] = select(leaves, self.pivot[j], edge[j] + rate * self.pivot[j])

    def _report(self, found: Input) -> None:
        """The vertex, the rows, their duals, and whether a violated row could not be mended."""
        lane, size = self.lane, self.size
        blocked = both(less(_FEASIBLE, lane[_VIOLATION]), negation(less(lane[_RATIO], np.inf)))
        rows, duals = found.after(size), found.after(size * 2 + 1)
        with self.routine.count(size) as k:
            dual = select(blocked, self.rates[k], self.edges[self.stride * k + size] * lane[_COST_SIZE])
            found[k], rows[k], duals[k] = self.x[k], self.basis[k], dual * self.scales[k]
        rows[size], duals[size] = lane[_ROW], select(blocked, lane[_ROW_SCALE], 0.0)
        duals[size + 1] = select(blocked, 1.0, 0.0)
