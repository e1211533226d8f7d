"""Pavings that hold the worst cases of each requirement, and their refinement (Marendet and others, section 3.4)."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from odebound.engines.interface import Array
from odebound.methods.semi_infinite.cells import Cells, centres, ranks
from odebound.methods.semi_infinite.evaluator import Evaluator, Inspection
from odebound.methods.semi_infinite.formulation import Formulation, Purpose
from odebound.methods.semi_infinite.roots import is_empty

_WORTH_SPLITTING = 0.8  # a half must have an enclosure this much narrower
_NARROWEST = 1e-14  # as a part of the whole range
_UNKNOWN_WEIGHT = 0.25  # equations narrow the unknowns, so those are split only when they lag
_ZOOMS = 4
_CHEAP_ROUND = 128  # this many cells cost no more than one


def longest_sides(formulation: Formulation, cells: Cells) -> tuple[Array, Array]:
    """The longest side of each cell, and its length as a part of its range; zero if it cannot be split."""
    whole = formulation.cell_boxes[1] - formulation.cell_boxes[0]
    weights = (whole > 0) / np.maximum(whole, 1e-300)
    weights[formulation.free :] *= np.where(formulation.are(Purpose.ROOT), 0.0, _UNKNOWN_WEIGHT)
    (low, high), middle = cells.ends, centres(cells.ends)
    lengths = (high - low) * weights.take(cells.kind, axis=1) * ((low < middle) & (middle < high))
    longest = lengths.max(axis=0)
    sides = lengths.argmax(axis=0) if len(lengths) > 1 else np.zeros(len(cells), int)
    return sides, np.where(longest > _NARROWEST, longest, 0.0)


def first_paving(formulation: Formulation, room: Array | int) -> Cells:
    """For one box: each requirement's whole range, in equal cells, no more than there is room for."""
    kinds = len(formulation.requirements)
    cells = Cells.shared(kinds, np.arange(kinds), formulation.cell_boxes, 1)
    while True:
        sides, lengths = longest_sides(formulation, cells)
        chosen = (lengths > 0) & (2 * cells.counts()[:, 0] <= room)[cells.kind]
        if not chosen.any():
            return cells
        cells = cells.halved(chosen, sides)


def split_where_useful(evaluator: Evaluator, boxes: Array, cells: Cells, capacities: Array) -> Cells:
    """Steps 1 and 2: split the widest cell of each paving, and every cell with a half that is much sharper."""
    sides, lengths = longest_sides(evaluator.formulation, cells)
    room = cells.of_group(capacities[:, None] - cells.counts())
    (able,) = ((lengths > 0) & (room > 0)).nonzero()
    if not len(able):
        return cells
    trial = cells[able]
    whole, halves = (
        np.diff(evaluator.natural(boxes, x), axis=0)[0] for x in (trial, trial.halved(able >= 0, sides[able]))
    )
    useful = np.minimum(halves[::2], halves[1::2]) < _WORTH_SPLITTING * whole
    widest = trial.best(lengths[able])
    useful[widest] = False
    others, chosen = able[useful], np.zeros(len(cells), bool)
    chosen[able[widest]] = chosen[others[ranks(cells.group[others]) + 1 < room[others]]] = True
    return cells.halved(chosen, sides)


def may_hold_worst(cells: Cells, found: Inspection, floors: Array) -> Array:
    """Steps 3 and 4: whether a cell may hold a maximiser whose value reaches its group's floor."""
    return ~(found.upper < cells.of_group(floors)) & (found.upper > -np.inf) & ~is_empty(found.kept)


def local_maxima(evaluator: Evaluator, points: Array, cells: Cells, count: int) -> Cells:
    """Samples near the highest peaks of each requirement at points, at most `count` in a group. Nothing is proved."""
    boxes = np.array([points, points])
    for _ in range(_ZOOMS):
        found = evaluator.inspect(boxes, cells)
        heights = np.where(is_empty(found.kept), -np.inf, np.fmax(found.lower, -np.finfo(float).max))
        best = cells.leading(heights, count)
        best = best[heights[best] > -np.inf]
        samples, cells = cells.at(found.witness)[best], replace(cells, ends=found.kept)[best]
        sides, lengths = longest_sides(evaluator.formulation, cells)
        cells = cells.halved(lengths > 0, sides)
    return samples


class Worst(NamedTuple):
    """Tables [requirement, box] that enclose each requirement's greatest value, and where `lower` is reached."""

    lower: Array
    upper: Array
    witnesses: Cells


def worst_cases(
    evaluator: Evaluator, boxes: Array, cells: Cells, accuracy: float, work: float, deciding: bool = False
) -> Worst:
    """Refine pavings for points, or boxes nearly that small, until the maxima are known or `work` cells are spent.

    A cost is found to `accuracy`. A constraint is left once it is known to hold, or its violation is known roughly.
    With `deciding`, a box is left as soon as one of its constraints fails.
    """
    formulation = evaluator.formulation
    ceilings, is_cost = formulation.ceilings[:, None], formulation.are(Purpose.COST)[:, None]
    lower, upper = np.full(cells.shape, -np.inf), np.full(cells.shape, -np.inf)
    witness = np.full((cells.ends.shape[1], lower.size), np.nan)
    while len(cells):
        found = evaluator.inspect(boxes, cells)
        highest, work = found.upper - found.excused, work - max(len(cells), _CHEAP_ROUND)
        best = cells.best(found.lower)
        best = best[found.lower[best] >= lower.ravel()[cells.group[best]]]
        lower.ravel()[cells.group[best]], witness[:, cells.group[best]] = found.lower[best], found.witness[:, best]

        enough = np.where(is_cost, lower + accuracy, np.fmax(ceilings, lower + 0.05 * (lower - ceilings)))
        if deciding:
            enough[:, (lower > ceilings).any(axis=0)] = np.inf
        open_cells = may_hold_worst(cells, found, lower)
        narrowed = replace(cells, ends=found.kept)
        sides, lengths = longest_sides(formulation, narrowed)
        unfinished = (lengths > 0) | (found.kept != cells.ends).any(axis=(0, 1))
        going = open_cells & unfinished & (highest > cells.of_group(enough)) & (work > 0)
        if going.sum() > work > 0:
            # The boxes that need the most cells are given up first.
            needs = cells.counts(going).sum(axis=0)
            going &= (needs <= max(work / np.count_nonzero(needs), needs[needs > 0].min()))[cells.owner]
        upper = np.maximum(upper, cells.greatest(np.where(open_cells & ~going, highest, -np.inf)))
        cells = narrowed[going].halved(lengths[going] > 0, sides[going])
        if 0 < len(cells) <= _CHEAP_ROUND:
            sides, lengths = longest_sides(formulation, cells)
            cells = cells.halved(lengths > 0, sides)
    (groups,) = (~np.isnan(witness[0])).nonzero()
    kind, owner = np.divmod(groups, cells.shape[1])
    return Worst(lower, np.maximum(upper, lower), Cells(cells.shape, kind, owner, np.array([witness[:, groups]] * 2)))
