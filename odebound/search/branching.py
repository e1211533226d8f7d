"""Where to split boxes."""

from dataclasses import replace

import numpy as np

from odebound.engines.interface import Array
from odebound.methods.boxes import Boxes

_MOST_SKEW = 1e4  # a side may become this much narrower than the widest; beyond, influence is not trusted
_NARROWEST = 1e-30  # next to zero there are doubles for a thousand more halvings, and none of them helps


def relative_widths(boxes: Boxes, scale: Array) -> Array:
    """Each side as a part of the first box's, or zero where no double lies inside."""
    centre = boxes.centre
    divisible = (boxes.lower < centre) & (centre < boxes.upper) & (scale > 0)
    widths = boxes.radius / np.where(scale > 0, scale, 1.0)
    return np.where(divisible & (widths > _NARROWEST), widths, 0.0)


def bisected(boxes: Boxes, widths: Array) -> Boxes:
    """Both halves of each box, split across its most influential side, or else its widest."""
    eligible = (widths > 0) & (widths * _MOST_SKEW >= widths.max(axis=0))
    influence = np.where(eligible, boxes.influence, 0.0)
    informed = np.isfinite(influence).all(axis=0) & (influence.max(axis=0) > 0)
    sides = np.where(informed, influence, widths).argmax(axis=0)
    halves = boxes.halves(sides)
    halves.influence[np.repeat(sides, 2), np.arange(len(halves))] /= 2  # in case they are split again at once
    return replace(halves, depth=halves.depth + 1)
