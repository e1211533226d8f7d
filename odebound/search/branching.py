"""Where to split boxes."""

from dataclasses import replace

import numpy as np

from odebound.engines.interface import Array
from odebound.methods.boxes import Boxes
from odebound.solvers import bisection

_MOST_SKEW = 1e4  # a side may become this much narrower than the widest; beyond, influence is not trusted
_NARROWEST = 1e-30  # next to zero there are doubles for a thousand more halvings, and none of them helps


def relative_widths(boxes: Boxes, scale: Array) -> Array:
    """Each side as a part of the root box's, or zero if it is too narrow to split."""
    widths = bisection.relative_widths(boxes.lower, boxes.upper, scale)
    return np.where(widths > _NARROWEST, widths, 0.0)


def bisected(boxes: Boxes, widths: Array) -> Boxes:
    """Both halves of each box, split across its most influential side, or else its widest."""
    sides = bisection.best_sides(np.where(widths * _MOST_SKEW >= widths.max(axis=0), widths, 0.0), boxes.influence)
    halves = boxes.halves(sides)
    halves.influence[np.repeat(sides, 2), np.arange(len(halves))] /= 2  # in case they are split again at once
    return replace(halves, depth=halves.depth + 1)
