"""Batches of small dense linear programs, by the dual simplex method, with safe bounds from its duals.

    minimise cost @ x  with  matrix @ x <= limits  and  lower <= x <= upper, a finite box

The pivots work on a scaled copy of each program. The bounds are derived from the rows as they were given.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from odebound.engines.interface import Array
from odebound.engines.native.memory import arrays, fill
from odebound.engines.native.program import Entry, Program
from odebound.engines.native.routine import Index, Input, Output, Routine
from odebound.graph.scalar import select
from odebound.solvers.pivoting import LEAST_NORM, DualSimplex
from odebound.solvers.safe_bounds import safe_bound

_CACHED = 2**16  # numbers; safe bounds are derived for as many costs at once as fit in the processor's cache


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
        inputs = (x.reshape(np.prod(x.shape[:-1]), count) for x in (costs, matrix, limits, centre, radius))
        lengths = size, size + 1, size + 1, 1
        found = _solver()(height, size, len(costs), *inputs, *(len(costs) * length for length in lengths))
        vertex, rows, duals, unbounded = (x.reshape(len(costs), n, count) for x, n in zip(found, lengths, strict=True))
        rows, programs = rows.astype(np.intp), np.arange(count)
        bound, reduced = np.empty((len(costs), count)), np.empty(costs.shape)
        # Where the dual is unbounded, its ray proves infeasibility if it bounds a cost of zero above zero.
        costs, step = np.where(unbounded > 0, 0.0, costs), 1 + _CACHED // (1 + size * size * count)
        for part in (slice(first, first + step) for first in range(0, len(costs), step)):
            chosen = np.moveaxis(matrix[rows[part], :, programs], -1, -2), limits[rows[part], programs]
            bound[part], reduced[part] = safe_bound(costs[part], *chosen, duals[part], lower, upper)
        bound = np.where(unbounded[:, 0] > 0, np.where(bound > 0, np.inf, -np.inf), bound)
        point = np.fmin(np.fmax(centre + radius * vertex, lower), upper)
    parts = bound, reduced, point, rows, duals
    return LinearSolution(*(part if cost.ndim == 3 else part[0] for part in parts))


@cache
def _solver() -> Entry:
    program = Program()
    with program.entry("solve", *[Index] * 3, *[Input] * 5, *[Output] * 4) as routine:
        _write_solver(routine)
    return program.compiled_entry("solve")


def _write_solver(routine: Routine) -> None:
    """Scales the box to [-1, 1]. Each row carries its scale and its number, which give the duals of the given rows."""
    height, size, cost_count, costs, matrix, limits, centre, radius, *outputs = routine.parameters
    vertices, numbers, duals, unbounded_flags = outputs
    scale, number, stride = size + 1, size + 2, size + 3
    rows, memory = arrays(routine, height * stride, size + (size + 1) * stride)
    simplex = DualSimplex(routine, size, stride, -1.0, memory)
    with routine.count(height) as i:
        given, row = matrix.after(size * i), rows.after(stride * i)
        row[0] = routine.total(size, 0, lambda j: given[j] * centre[j]) - limits[i]
        fill(routine, row.after(1), size, lambda j: given[j] * radius[j])
        row[scale], row[number] = 1.0, 0.0
        simplex.normalise(row)
        row[number] = i.as_scalar()
    with routine.count(cost_count) as which:
        cost = costs.after(size * which)
        norm = LEAST_NORM + routine.total(size, 0, lambda j: abs(cost[j] * radius[j]))
        simplex.start(lambda j: cost[j] * radius[j] / norm)
        # A few pivots for each column are usual. The limit ends a cycle, which would hold up the other lanes.
        unbounded = simplex.solve(rows, height, 20 + 8 * size, routine.poll)
        unbounded_flags[which] = select(unbounded, 1.0, 0.0)
        fill(routine, vertices.after(size * which), size, simplex.vertex.__getitem__)
        with routine.count(size + 1) as k:
            row, place = simplex.row(k), (size + 1) * which + k
            numbers[place] = row[number]
            duals[place] = select(unbounded, simplex.ray[k], simplex.duals[k] * norm) * row[scale]
