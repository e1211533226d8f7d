"""Pavings that hold the worst cases of each requirement, and their refinement (Marendet and others, section 3.4)."""

import numpy as np

from odebound.engines.interface import Array
from odebound.methods.semi_infinite.cells import Cells, ranks
from odebound.methods.semi_infinite.evaluator import Evaluator, Inspection
from odebound.methods.semi_infinite.formulation import Formulation, Purpose
from odebound.solvers.bisection import relative_widths
from odebound.solvers.ends import is_empty

_WORTH_SPLITTING = 0.8  # a half's enclosure must be this much narrower, or the decisions cause the width
_NARROWEST = 1e-14  # as a part of the whole range: a few dozen roundings
_UNKNOWN_WEIGHT = 0.25  # equations narrow the unknowns, so those are split only when they lag


def longest_sides(formulation: Formulation, cells: Cells) -> tuple[Array, Array]:
    """The longest side of each cell, and its length as a part of its range; zero if it cannot be split."""
    scale = 0.5 * formulation.cell_boxes[1] - 0.5 * formulation.cell_boxes[0]
    scale[formulation.free :] *= np.where(formulation.are(Purpose.ROOT), 0.0, 1 / _UNKNOWN_WEIGHT)
    lengths = relative_widths(cells.ends[0], cells.ends[1], scale.take(cells.kind, axis=1))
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
