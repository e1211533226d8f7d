"""The directions of a polytope's facets, from points near its boundary. No bound rests on how well they are chosen."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from odebound.engines.interface import Array

_PROBES = (0, 2, 48, 64, 48)  # by the number of coordinates; in four, each gives some six facets
_FLAT = 1e-3  # a set is taken to be at least this thick beside its length, so that its directions stay distinct


def _spread_directions(count: int, dimensions: int) -> Array:
    """Unit vectors that lie far apart, each the farthest of many from those before it."""
    candidates = np.random.default_rng(0).normal(size=(40 * count, dimensions))
    candidates /= np.linalg.norm(candidates, axis=1, keepdims=True)
    chosen, nearest = [0], candidates @ candidates[0]
    while len(chosen) < count:
        chosen.append(int(nearest.argmin()))
        nearest = np.maximum(nearest, candidates @ candidates[chosen[-1]])
    return candidates[chosen]


class Normals:
    """The coordinates that are `driving` get facets of their own, so that the others cannot blur them."""

    def __init__(self, driving: Sequence[bool]):
        groups = {tuple(range(len(driving))), tuple(np.flatnonzero(driving).tolist())} - {()}
        self._groups = {rows: _spread_directions(_PROBES[len(rows)], len(rows)) for rows in sorted(groups)}

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """From points [coordinate, point]: the normals [facet, coordinate], and the points that are extreme."""
        found = [_of_points(points[[*rows]], probes) for rows, probes in self._groups.items()]
        normals = [own @ np.eye(len(points))[[*rows]] for rows, (own, _) in zip(self._groups, found, strict=True)]
        return np.vstack(normals), np.unique(np.concatenate([extreme for _, extreme in found]))


def _of_points(points: Array, probes: Array) -> tuple[Array, Array]:
    from scipy.spatial import ConvexHull, QhullError

    widths = np.ptp(points, axis=1, keepdims=True)
    widths = np.where(widths > 0, widths, np.inf)
    scaled = (points - points.mean(axis=1, keepdims=True)) / widths
    variances, axes = np.linalg.eigh(scaled @ scaled.T)
    rounding = axes.T / np.sqrt(np.maximum(variances, _FLAT**2 * variances[-1]) + 1e-300)[:, None]
    round_set = rounding @ scaled
    extreme = np.unique([*(probes @ round_set).argmax(axis=1), *points.argmin(axis=1), *points.argmax(axis=1)])
    normals = probes
    if 1 < len(points) < len(extreme):
        with suppress(QhullError):  # the points lie in a plane
            normals = np.vstack([normals, ConvexHull(round_set[:, extreme].T).equations[:, :-1]])
    normals = normals @ rounding / widths.T
    return normals[normals.any(axis=1)], extreme
