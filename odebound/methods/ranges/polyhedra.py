"""Polyhedral underestimators on the unit box, and the least value of their sum (Mentzer, sections 2.2 and 3)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from odebound.engines.interface import Array
from odebound.methods.ranges.expansions import Expansion
from odebound.solvers.safe_bounds import rounding_error
from odebound.solvers.simplex import solve_simplex


class Planes(NamedTuple):
    """A function is at least offsets + slopes @ u for each plane. An offset of -inf says nothing."""

    offsets: Array  # [plane, box]
    slopes: Array  # [plane, variable, box]

    @classmethod
    def under(cls, function: Expansion, vertices: Array) -> "Planes":
        """One plane from each vertex, and last the level one of the range."""
        count, size, boxes = vertices.shape
        low, high = (
            np.broadcast_to(x, (count + 1, size, boxes))[:-1] for x in (function.slopes.lower, function.slopes.upper)
        )
        slopes, values = np.where(vertices, high, low), function.vertices.lower
        drops = np.where(vertices, slopes, 0.0)
        offsets = values - drops.sum(axis=1) - rounding_error(abs(values) + abs(drops).sum(axis=1), size + 1)
        usable = np.isfinite(offsets) & np.isfinite(slopes).all(axis=1)
        level = np.broadcast_to(function.range.lower, (1, boxes))
        slopes = np.concatenate([np.where(usable[:, None], slopes, 0.0), np.zeros((1, size, boxes))])
        return cls(np.concatenate([np.where(usable, offsets, -np.inf), level]), slopes)

    @classmethod
    def greatest(cls, parts: Sequence["Planes"]) -> "Planes":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def least_of_sum(terms: Sequence[Planes]) -> Array:
    """A rigorous lower bound, which is optimal for what the planes say, up to rounding."""
    offsets, slopes = map(np.stack, zip(*terms, strict=True))
    with np.errstate(all="ignore"):
        bound = _by_breakpoints(offsets, slopes[:, :, 0]) if slopes.shape[2] == 1 else _by_simplex(offsets, slopes)
    return np.where(np.isfinite(bound), bound, -np.inf)


def _by_breakpoints(offsets: Array, slopes: Array) -> Array:
    """Between two breakpoints the sum is a line, which lies under it everywhere.

    The last line that falls and the first that rises mix to a level one: the dual's solution.
    """
    first, second = np.triu_indices(offsets.shape[1], 1)
    crossings = (offsets[:, first] - offsets[:, second]) / (slopes[:, second] - slopes[:, first])
    ends = np.zeros((1, offsets.shape[-1]))
    breaks = np.sort(np.vstack([ends, *np.clip(np.nan_to_num(crossings), 0.0, 1.0), ends + 1]), axis=0)
    inside = (0.5 * breaks[:-1] + 0.5 * breaks[1:])[:, None, None]
    active = (offsets + slopes * inside).argmax(axis=2)[:, :, None]  # [piece, term, 1, box]
    a, b = (np.take_along_axis(x[None], active, axis=2)[:, :, 0] for x in (offsets, slopes))
    lines = np.stack([a.sum(axis=1), b.sum(axis=1), (abs(a) + abs(b)).sum(axis=1)])  # offset, slope, size
    rises = lines[1] > 0
    pieces = np.where(rises, np.inf, -lines[1]), np.where(rises, lines[1], np.inf)
    falling, rising = (np.take_along_axis(lines, x.argmin(axis=0)[None, None], axis=1)[:, 0] for x in pieces)
    share = np.clip(np.nan_to_num(rising[1] / (rising[1] - falling[1])), 0.0, 1.0)
    share = np.where(rises.all(axis=0), 0.0, np.where(rises.any(axis=0), share, 1.0))
    offset, slope, size = share * falling + (1 - share) * rising
    bound: Array = offset + np.minimum(slope, 0.0) - rounding_error(size, len(offsets) + 4)
    return bound


def _by_simplex(offsets: Array, slopes: Array) -> Array:
    """The primal program, with a column for each term that lies above all of its planes."""

    terms, planes, size, boxes = slopes.shape
    error = rounding_error(abs(offsets) + abs(slopes).sum(axis=2), size + 1)
    lowest = np.fmax.reduce(offsets + np.minimum(slopes, 0.0).sum(axis=2) - error, axis=1)
    highest = np.fmax.reduce(offsets + np.maximum(slopes, 0.0).sum(axis=2) + error, axis=1)
    columns = np.broadcast_to(-np.eye(terms)[:, None, :, None], (terms, planes, terms, boxes))
    matrix = np.concatenate([slopes, columns], axis=2).reshape(terms * planes, size + terms, boxes)
    zeros, bounded = np.zeros((size, boxes)), np.isfinite(highest - lowest).all(axis=0)
    box = np.vstack([zeros, np.where(bounded, lowest, 0.0)]), np.vstack([zeros + 1, np.where(bounded, highest, 0.0)])
    cost = np.vstack([zeros, np.ones((terms, boxes))])
    return np.where(bounded, solve_simplex(cost, matrix, -offsets.reshape(-1, boxes), *box).bound, -np.inf)
