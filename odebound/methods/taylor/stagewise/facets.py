"""Upper bounds of linear functions of one stage's outputs, over a polytope of starts and a box of controls."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from odebound import deadline
from odebound.arithmetic.interval import EPSILON
from odebound.engines.interface import Array
from odebound.methods.taylor.flow import scaled_box
from odebound.methods.taylor.ring import Ring, falls
from odebound.solvers.bisection import halved_by_influence, halves
from odebound.solvers.safe_bounds import rounding_error
from odebound.solvers.simplex import solve_simplex

_NEARLY = 1e-4  # of a cell's size
_ROWS = 4  # facets for each coordinate that a cell's linear programs keep; leaving one out only widens a bound
_FIRST_CELLS, _ROUNDS = 32, 24
_SETTLED = 0.25  # of its tolerance: a function that is as close as this needs no further work in a cell
_HALVINGS = 2  # of a cell that is split, since a round costs more than some further cells do


class Polytope(NamedTuple):
    """normals @ x <= offsets, within a box. The box may have further coordinates."""

    lower: Array
    upper: Array
    normals: Array
    offsets: Array
    means: int  # how many of the last are means of disturbances, with whose widths the remainders shrink


class Functions(NamedTuple):
    """Each is a sum of a few values, times weights: both [function, term]."""

    values: Array
    weights: Array
    reached: Array  # by some point
    tolerances: Array


class _Cells(NamedTuple):
    """Boxes, with the facets that cut each most, [row, coordinate, cell] in its scaled coordinates."""

    lower: Array
    upper: Array
    matrix: Array
    limits: Array
    unsettled: Array  # [function, cell]: whether the bound on a larger cell has not sufficed


def _meeting(polytope: Polytope, lower: Array, upper: Array, unsettled: Array) -> _Cells:
    """The boxes that no facet rules out."""
    count = polytope.normals.shape[1]
    centre, radius = (part[:count] for part in scaled_box(lower, upper))
    size = abs(polytope.normals) @ (abs(centre) + radius) + abs(polytope.offsets)[:, None]
    limits = polytope.offsets[:, None] - polytope.normals @ centre + rounding_error(size, count + 3)
    spread = abs(polytope.normals) @ radius * (1 + (count + 2) * EPSILON)
    kept = ~np.any(limits < -spread, axis=0)
    rows = np.argsort(np.nan_to_num(limits / spread, nan=np.inf)[:, kept], axis=0)[: _ROWS * count]
    matrix = np.moveaxis(polytope.normals[rows], 2, 1) * radius[:, kept]
    limits = np.take_along_axis(limits[:, kept], rows, axis=0)
    return _Cells(lower[:, kept], upper[:, kept], matrix, limits, unsettled[:, kept])


@np.errstate(all="ignore")
def highest(
    ring: Ring, polytope: Polytope, solve: Callable[[Array, Array], Array], functions: Functions, most_cells: int
) -> Array:
    """A bound for each function, or NaN. Cells are split while they decide some bound.

    `solve` gives models [value, entry, cell] on a batch of cells.
    """
    lower, upper, best = polytope.lower[:, None], polytope.upper[:, None], functions.reached.copy()
    scale, settled = upper - lower, np.full(len(best), -np.inf)
    while lower.shape[1] < _FIRST_CELLS and scale.any():
        lower, upper = halves(lower, upper, np.nan_to_num((upper - lower) / scale).argmax(axis=0))
    unsettled = np.isfinite(best)[:, None].repeat(lower.shape[1], axis=1)  # no splitting bounds the others
    for turn in range(_ROUNDS + 1):
        lower, upper, *_ = cells = _meeting(polytope, lower, upper, unsettled)
        if not cells.unsettled.any():
            break
        most_cells -= lower.shape[1]
        which, where = np.nonzero(cells.unsettled)
        polynomials, remainders, bounds = _bounds(ring, polytope, cells, solve(lower, upper), functions, best)
        excess, pairs = np.zeros(cells.unsettled.shape), np.zeros(cells.unsettled.shape, int)
        excess[which, where] = np.nan_to_num((bounds - best[which]) / functions.tolerances[which], nan=np.inf)
        pairs[which, where] = np.arange(len(which))
        worst, greatest = excess.argmax(axis=0), excess.max(axis=0)
        room = 0 if turn == _ROUNDS or deadline.due() or not scale.any() else most_cells // 2**_HALVINGS
        split = np.zeros(len(worst), bool)
        split[np.argsort(-greatest)[: max(0, min(room - room // 2, np.count_nonzero(greatest > 1)))]] = True
        unsettled = (excess > _SETTLED) & split
        done = ~unsettled[which, where]
        np.maximum.at(settled, which[done], bounds[done])
        if not split.any():
            break
        deciding = pairs[worst[split], split]
        influence = ring.influence(abs(polynomials[deciding].T))
        if polytope.means:
            influence += remainders[deciding] * _shares(polytope, lower[:, split], upper[:, split])
        influence = np.where(greatest[split] < 1e300, influence, 0.0)
        lower, upper, unsettled = lower[:, split], upper[:, split], unsettled[:, split].repeat(2**_HALVINGS, axis=1)
        for _ in range(_HALVINGS):
            lower, upper, influence = halved_by_influence(lower, upper, scale, influence)
    return np.where(settled > -np.inf, settled, np.nan)


def _shares(polytope: Polytope, lower: Array, upper: Array) -> Array:
    """How much of a remainder is due to each side's width. It vanishes toward either end of a mean's range."""
    means, scale = slice(-polytope.means, None), (polytope.upper - polytope.lower)[:, None].repeat(lower.shape[1], 1)
    scale[means] = np.minimum(upper - polytope.lower[:, None], polytope.upper[:, None] - lower)[means]
    return np.asarray(np.nan_to_num((upper - lower) / scale))


def _bounds(
    ring: Ring, polytope: Polytope, cells: _Cells, models: Array, functions: Functions, best: Array
) -> tuple[Array, Array, Array]:
    """For each unsettled function of each cell: its model, and a bound on the cell's part of the polytope.

    `best` is raised to the values that the polytope is estimated to give.
    """
    (which, where), count, linear = np.nonzero(cells.unsettled), cells.matrix.shape[1], 1 + ring.variables
    models = np.ascontiguousarray(models.transpose(2, 0, 1))
    models[..., -1] += rounding_error(abs(models).sum(axis=2), functions.values.shape[1] + 2 * ring.size)
    terms, weights = models[where[:, None], functions.values[which]], functions.weights[which]
    polynomials = np.einsum("pt,ptm->pm", weights, terms[..., :-1])
    remainders, higher = (abs(weights) * terms[..., -1]).sum(axis=1), polynomials[:, linear:]
    bends = falls(-higher, ring.even[linear:]).sum(axis=1) + remainders
    base = polynomials[:, 0] + abs(polynomials[:, 1 + count : linear]).sum(axis=1)
    rises = abs(polynomials[:, 1 : 1 + count]).sum(axis=1)
    bounds = base + rises + bends
    pairs = np.flatnonzero((bounds > (best + _SETTLED * functions.tolerances)[which]) & (bounds < np.inf))
    if len(pairs) and len(cells.matrix):
        costs, ends, own = -polynomials[pairs, 1 : 1 + count].T, np.ones((count, len(pairs))), where[pairs]
        found = solve_simplex(costs, cells.matrix[..., own], cells.limits[:, own], -ends, ends)
        rises[pairs] = np.fmin(rises[pairs], -found.bound)
        # A point that only the facets which were left out exclude is no evidence.
        centre, radius = (part[:count, own] for part in scaled_box(cells.lower, cells.upper))
        beyond = polytope.normals @ (centre + radius * found.point) - polytope.offsets[:, None]
        pairs = pairs[np.all(beyond <= _NEARLY * abs(polytope.normals) @ radius, axis=0)]
    np.maximum.at(best, which[pairs], (base + rises - abs(higher).sum(axis=1) - remainders)[pairs])
    return polynomials, remainders, np.where(np.isfinite(bounds), base + rises + bends, np.nan)
