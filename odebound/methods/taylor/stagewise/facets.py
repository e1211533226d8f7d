"""Upper bounds of linear functions of one stage's outputs, over a polytope of starts and a box of controls."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from odebound import deadline
from odebound.arithmetic.interval import EPSILON
from odebound.engines.interface import Array
from odebound.methods.taylor.flow import scaled_box
from odebound.methods.taylor.ring import Ring
from odebound.solvers.bisection import best_sides, halves, relative_widths
from odebound.solvers.safe_bounds import rounding_error
from odebound.solvers.simplex import solve_simplex

_ROWS = 3  # facets for each coordinate that a cell's linear programs keep; leaving one out only widens a bound
_FIRST_CELLS, _ROUNDS = 32, 24
_HALVINGS = 2  # of a cell that is split, since a round costs more than some further cells do


class Polytope(NamedTuple):
    """normals @ x <= offsets, within a box. The box may have further coordinates."""

    lower: Array
    upper: Array
    normals: Array
    offsets: Array


def _local(polytope: Polytope, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """The facets [row, coordinate, cell] in each cell's scaled coordinates, their limits, and which cells meet them all."""
    count = polytope.normals.shape[1]
    centre, radius = (part[:count] for part in scaled_box(lower, upper))
    size = abs(polytope.normals) @ (abs(centre) + radius) + abs(polytope.offsets)[:, None]
    limits = polytope.offsets[:, None] - polytope.normals @ centre + rounding_error(size, count + 3)
    spread = abs(polytope.normals) @ radius * (1 + (count + 2) * EPSILON)
    rows = np.argsort(np.nan_to_num(limits / spread, nan=np.inf), axis=0)[: _ROWS * count]
    matrix = np.moveaxis(polytope.normals[rows], 2, 1) * radius
    return matrix, np.take_along_axis(limits, rows, axis=0), np.all(limits >= -spread, axis=0)


@np.errstate(all="ignore")
def highest(
    ring: Ring,
    polytope: Polytope,
    solve: Callable[[Array, Array], Array],
    directions: Array,
    reached: Array,
    tolerances: Array,
    most_cells: int,
) -> Array:
    """A bound for each direction [function, value], or NaN. Cells are split while they decide some bound.

    `solve` gives models [value, entry, cell] on a batch of cells. Each function is known to be `reached` so far.
    """
    lower, upper = polytope.lower[:, None], polytope.upper[:, None]
    scale, settled, best = upper - lower, np.full(len(directions), -np.inf), reached.copy()
    defined = np.isfinite(reached)[:, None]  # no splitting bounds the others
    while lower.shape[1] < _FIRST_CELLS and scale.any():
        lower, upper = halves(lower, upper, np.nan_to_num((upper - lower) / scale).argmax(axis=0))
    for turn in range(_ROUNDS + 1):
        matrix, limits, inside = _local(polytope, lower, upper)
        if not inside.any():
            break
        lower, upper, most_cells = lower[:, inside], upper[:, inside], most_cells - np.count_nonzero(inside)
        cells = matrix[..., inside], limits[:, inside]
        polynomials, bounds = _bounds(ring, directions, solve(lower, upper), *cells, best, tolerances)
        excess = np.where(defined, np.nan_to_num((bounds - best[:, None]) / tolerances[:, None], nan=np.inf), 0.0)
        worst, excess = excess.argmax(axis=0), excess.max(axis=0)
        room = 0 if turn == _ROUNDS or deadline.due() or not scale.any() else most_cells // 2**_HALVINGS
        split = np.zeros(len(excess), bool)
        split[np.argsort(-excess)[: max(0, min(room - room // 2, np.count_nonzero(excess > 1)))]] = True
        settled = np.maximum(settled, bounds[:, ~split].max(axis=1, initial=-np.inf))
        if not split.any():
            break
        lower, upper = lower[:, split], upper[:, split]
        influence = ring.influence(abs(polynomials[worst[split], :, split].T)) * (excess[split] < 1e300)
        for _ in range(_HALVINGS):
            sides = best_sides(relative_widths(lower, upper, scale), influence)
            lower, upper = halves(lower, upper, sides)
            influence = np.where(np.arange(len(scale))[:, None] == sides, influence / 4, influence).repeat(2, axis=1)
    return np.where(settled > -np.inf, settled, np.nan)


def _bounds(
    ring: Ring, directions: Array, models: Array, matrix: Array, limits: Array, best: Array, tolerances: Array
) -> tuple[Array, Array]:
    """The polynomials [function, monomial, cell], and their bounds on the part of each cell that is in the polytope.

    `best` is raised to the values that the polytope is estimated to give.
    """
    count, linear, missing = matrix.shape[1], 1 + ring.variables, ~np.isfinite(models).all(axis=1)
    failed, models = abs(directions) @ missing > 0, np.where(missing[:, None], 0.0, models)
    polynomials = np.tensordot(directions, models[:, :-1], 1)
    rounding = rounding_error(abs(models).sum(axis=1), len(models) + 2 * ring.size)
    remainders, higher = abs(directions) @ (models[:, -1] + rounding), polynomials[:, linear:]
    bends = np.where(ring.even[linear:, None], np.maximum(higher, 0.0), abs(higher)).sum(axis=1) + remainders
    base = polynomials[:, 0] + abs(polynomials[:, 1 + count : linear]).sum(axis=1)
    rises = abs(polynomials[:, 1 : 1 + count]).sum(axis=1)
    which, cells = np.nonzero((base + rises + bends > (best + tolerances / 4)[:, None]) & ~failed)
    if len(which) and len(matrix):
        costs, ends = -polynomials[which, 1 : 1 + count, cells].T, np.ones((count, len(cells)))
        least = solve_simplex(costs, matrix[..., cells], limits[:, cells], -ends, ends).bound
        rises[which, cells] = np.fmin(rises[which, cells], -least)
    np.maximum.at(best, which, (base + rises - abs(higher).sum(axis=1) - remainders)[which, cells])
    return polynomials, np.where(failed, np.nan, base + rises + bends)
