"""Bisection of batches of boxes. Ends are arrays [side, box], and the last axis of every array counts the boxes."""

from typing import Any, TypeVar

import numpy as np

from odebound.engines.interface import Array
from odebound.solvers.ends import centres

Batch = TypeVar("Batch", bound=tuple[Any, ...])  # a named tuple of arrays


def relative_widths(lower: Array, upper: Array, scale: Array) -> Array:
    """Each side's radius divided by its scale; zero if the scale is zero, or no double lies strictly inside."""
    low, high = 0.5 * lower, 0.5 * upper
    middle = low + high
    return np.where((lower < middle) & (middle < upper), (high - low) / np.where(scale > 0, scale, np.inf), 0.0)


def best_sides(widths: Array, influence: Array) -> Array:
    """Among the sides of positive width, the most influential; the widest if influence is unknown or all zero."""
    influence = np.where(widths > 0, influence, 0.0)
    informed = np.isfinite(influence).all(axis=0) & (influence > 0).any(axis=0)
    sides: Array = np.where(informed, influence, widths).argmax(axis=0)
    return sides


def halves(lower: Array, upper: Array, sides: Array, chosen: Array | None = None, cuts: Array | None = None) -> Array:
    """Ends [end, side, box], with each box, or each chosen one, replaced in its place by its lower and upper half.

    Both halves end at the same double, so they cover the box whatever the rounding. That is the centre, or the entry of
    `cuts` for each split box where it lies strictly inside.
    """
    split = np.arange(len(sides)) if chosen is None else chosen.nonzero()[0]
    ends = np.array([lower, upper]).repeat(2 if chosen is None else 1 + chosen, axis=-1)
    side, first = sides[split], split + np.arange(len(split))
    with np.errstate(invalid="ignore"):
        middle = centres(edges := ends[:, side, first])
        middle = middle if cuts is None else np.where((edges[0] < cuts) & (cuts < edges[1]), cuts, middle)
    ends[1, side, first] = ends[0, side, first + 1] = middle
    return ends


def halved_by_influence(lower: Array, upper: Array, scale: Array, influence: Array) -> tuple[Array, Array, Array]:
    """The ends of all halves, and their estimated influence, so that they can be halved again without a solve."""
    sides = best_sides(relative_widths(lower, upper, scale), influence)
    # Overestimation is quadratic in the width, so halving a side quarters its influence.
    influence = np.where(np.arange(len(lower))[:, None] == sides, influence / 4, influence).repeat(2, axis=1)
    lower, upper = halves(lower, upper, sides)
    return lower, upper, influence


def selected(batch: Batch, chosen: Array) -> Batch:
    return type(batch)(*(array[..., chosen] for array in batch))


def replaced(batch: Batch, chosen: Array, new: Batch) -> Batch:
    """The boxes that were not chosen, and then the new ones."""
    pairs = zip(batch, new, strict=True)
    return type(batch)(*(np.concatenate([np.delete(old, chosen, axis=-1), more], axis=-1) for old, more in pairs))
