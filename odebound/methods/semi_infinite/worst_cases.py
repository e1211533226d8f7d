"""The worst cases at single points: pavings refined for one point each (Marendet and others, equation 25)."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from odebound import deadline
from odebound.arithmetic.exact import exact_value
from odebound.engines.interface import Array
from odebound.methods.semi_infinite.cells import Cells
from odebound.methods.semi_infinite.evaluator import Evaluator, Inspection
from odebound.methods.semi_infinite.formulation import Formulation
from odebound.methods.semi_infinite.paving import longest_sides, may_hold_worst
from odebound.solvers.ends import is_empty

LEAST_WORK = 2**13  # cells that a proof may always spend, so that even a search without time has a point
_CHEAP_ROUND = 128  # this many cells cost no more than one
_ZOOMS, _ROUNDS = 4, 12  # bisections toward a peak and toward a violation; both only propose samples, so few do
_MOST_EXACT = 64  # cells in a round; fractions are slow
_ROUGHLY = 0.05  # of a violation; a sample this close to the worst cuts off nearly as much


class Worst(NamedTuple):
    """Tables [requirement, box] that enclose each requirement's greatest value, and where `lower` is reached."""

    lower: Array
    upper: Array
    witnesses: Cells


def decided(evaluator: Evaluator, boxes: Array, cells: Cells, ceilings: Array, accuracy: float, work: int) -> Worst:
    """For boxes that are points, or nearly: whether each constraint holds, and the cost to within the accuracy.

    A box is left as soon as one of its constraints fails, or else when `work` cells are spent or the deadline is due.
    """
    left = work

    def enough(lower: Array) -> Array:
        levels = np.where(np.isinf(ceilings), lower + accuracy, ceilings)
        return np.where((lower > ceilings).any(axis=0), np.inf, levels)

    def affordable(cells: Cells, going: Array, heights: Array) -> Array:
        nonlocal left
        left = 0 if work - left > LEAST_WORK and deadline.due() else left - max(len(cells), _CHEAP_ROUND)
        needs = cells.counts(going).sum(axis=0)
        if needs.sum() <= left or left <= 0:
            return going & (left > 0)
        # The boxes that need the most cells are given up first.
        cheap = needs <= max(left / np.count_nonzero(needs), needs[needs > 0].min())
        return np.where(cheap[cells.owner], going, False)

    def inspect(cells: Cells) -> Inspection:
        found = evaluator.inspect(boxes, cells)
        within = _exactly_within(evaluator.formulation, boxes, cells, found)
        found.upper[within] = evaluator.formulation.ceilings[cells.kind[within]]
        return found

    return _refined(evaluator, cells, inspect, enough, affordable)


def _exactly_within(formulation: Formulation, boxes: Array, cells: Cells, found: Inspection) -> list[int]:
    """Cells of one point at which only rounding makes a constraint doubtful, as y^2 <= x y is at y = 0."""
    ceilings = formulation.ceilings[cells.kind]
    (doubtful,) = ((found.lower <= ceilings) & (ceilings < found.upper) & (found.upper < np.inf)).nonzero()
    ends, within = np.concatenate([boxes[..., cells.owner[doubtful]], cells.ends[..., doubtful]], axis=1), []
    single = (ends[0] == ends[1]).all(axis=0) & ~formulation.implicit[cells.kind[doubtful]]
    for k in np.flatnonzero(single)[:_MOST_EXACT]:
        requirement = formulation.requirements[cells.kind[doubtful[k]]]
        point = dict(zip((*formulation.decisions, *formulation.slots), ends[0, :, k], strict=True))
        if (value := exact_value(requirement.residual, point)) is not None and value <= requirement.ceiling:
            within.append(doubtful[k])
    return within


def violations(evaluator: Evaluator, points: Array, cells: Cells, levels: Array) -> Cells:
    """Samples at which requirements pass their levels [requirement, point] by about as much as they can.

    A large batch follows only the best cell of each paving, so it may miss some.
    """
    rounds = 0

    def enough(lower: Array) -> Array:
        return np.asarray(np.fmax(levels, lower + _ROUGHLY * (lower - levels)))

    def affordable(cells: Cells, going: Array, heights: Array) -> Array:
        nonlocal rounds
        rounds += 1
        if going.sum() > _CHEAP_ROUND:
            best = np.zeros(len(cells), bool)
            best[cells.best(np.where(going, heights, -np.inf))] = True
            going = going & best
        return going & (rounds < _ROUNDS)

    worst = _refined(evaluator, cells, partial(evaluator.inspect, np.array([points, points])), enough, affordable)
    return worst.witnesses[worst.witnesses.of_group(worst.lower > levels)]


def _refined(
    evaluator: Evaluator,
    cells: Cells,
    inspect: Callable[[Cells], Inspection],
    enough: Callable[[Array], Array],
    affordable: Callable[[Cells, Array, Array], Array],
) -> Worst:
    """A cell is split while its upper bound is more than `enough`, given the lower bounds, and it is `affordable`."""
    formulation = evaluator.formulation
    lower, upper = np.full(cells.shape, -np.inf), np.full(cells.shape, -np.inf)
    witness = np.full((cells.ends.shape[1], lower.size), np.nan)
    while len(cells):
        found = inspect(cells)
        highest, best = found.upper - found.excused, cells.best(found.lower)
        best = best[found.lower[best] >= lower.ravel()[cells.group[best]]]
        lower.ravel()[cells.group[best]], witness[:, cells.group[best]] = found.lower[best], found.witness[:, best]

        open_cells, narrowed = may_hold_worst(cells, found, lower), replace(cells, ends=found.kept)
        sides, lengths = longest_sides(formulation, narrowed)
        unfinished = (lengths > 0) | (found.kept != cells.ends).any(axis=(0, 1))
        going = affordable(cells, open_cells & unfinished & (highest > cells.of_group(enough(lower))), found.lower)
        upper = np.maximum(upper, cells.greatest(np.where(open_cells & ~going, highest, -np.inf)))
        cells = narrowed[going].halved(lengths[going] > 0, sides[going])
        if 0 < len(cells) <= _CHEAP_ROUND:
            cells = _halved(evaluator, cells)
    (groups,) = (~np.isnan(witness[0])).nonzero()
    kind, owner = np.divmod(groups, cells.shape[1])
    return Worst(lower, np.maximum(upper, lower), Cells(cells.shape, kind, owner, np.array([witness[:, groups]] * 2)))


def _halved(evaluator: Evaluator, cells: Cells) -> Cells:
    sides, lengths = longest_sides(evaluator.formulation, cells)
    return cells.halved(lengths > 0, sides)


def local_maxima(evaluator: Evaluator, points: Array, cells: Cells, count: int) -> Cells:
    """Samples near the highest peaks of each requirement, at most `count` in a group. Nothing is proved."""
    for _ in range(_ZOOMS):
        found = evaluator.inspect(np.array([points, points]), cells)
        heights = np.where(is_empty(found.kept), -np.inf, np.fmax(found.lower, -np.finfo(float).max))
        best = cells.leading(heights, count)
        best = best[heights[best] > -np.inf]
        samples, cells = cells.at(found.witness)[best], _halved(evaluator, replace(cells, ends=found.kept)[best])
    return samples
