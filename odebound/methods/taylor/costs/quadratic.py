"""The least value of a polynomial on [-1, 1] in each variable, through a convex quadratic under it.

Terms of higher degree are put under squares. Variables in which the quadratic is monotone become linear. What is
not convex in the rest is made so by multiples of z^2 - 1. A tangent plane at any point is then a bound, so the
minimiser need only be close. The last axis of each array counts the boxes.
"""

from typing import NamedTuple

import numpy as np

from odebound.arithmetic.interval import EPSILON
from odebound.engines.interface import Array
from odebound.methods.taylor.costs.cubic_terms import traded
from odebound.methods.taylor.ring import Ring, falls
from odebound.solvers.linear_systems import solved
from odebound.solvers.safe_bounds import reduced_box, rounding_error

_ROUNDS = 3  # Newton steps; each can add one active bound, and a rough minimiser only weakens the tangent plane
_MOST_TRADING_VARIABLES = 12  # trading cubic terms builds a tensor with the cube of this many entries for each box
_RIDGE = 1e-13  # of the largest curvature: above rounding, so that a semidefinite matrix becomes definite


def _times(matrix: Array, vector: Array) -> Array:
    product: Array = np.einsum("ijb,jb->ib", matrix, vector)
    return product


def _solved(curvature: Array, free: Array, right: Array) -> Array:
    """Solve in the free variables of a convex quadratic, for right sides [variable, column, box]."""
    matrices, diagonal = curvature * free * free[:, None], np.arange(len(free))
    matrices[diagonal, diagonal] += _RIDGE * abs(matrices).max(axis=(0, 1)) + 1e-300
    return solved(matrices.transpose(2, 0, 1), (right * free[:, None]).transpose(2, 0, 1)).transpose(1, 2, 0)


class Quadratic(NamedTuple):
    """value + slopes @ z + z @ curvature @ z / 2"""

    value: Array
    slopes: Array
    curvature: Array

    @classmethod
    def under(cls, ring: Ring, polynomial: Array) -> "Quadratic":
        """By the inequality of weighted means, |z^m| <= sum(m_i z_i^2) / degree."""
        size = ring.variables
        curvature = np.zeros((size, size, polynomial.shape[1]))
        if ring.degree > 1:
            places = [[ring.position[min(i, j), max(i, j)] for j in range(size)] for i in range(size)]
            higher = slice(ring.starts[3], None)
            harmful = falls(polynomial[higher], ring.even[higher, None])
            curvature = polynomial[np.array(places)]
            curvature[range(size), range(size)] -= ring.exponents[:, higher] / ring.degrees[higher] @ harmful
            curvature[range(size), range(size)] *= 2
        varying = abs(polynomial[1:]).sum(axis=0)
        return cls(polynomial[0] - rounding_error(2 * varying, ring.size), polynomial[1 : size + 1], curvature)

    @property
    def size(self) -> Array:
        size: Array = abs(self.slopes).sum(axis=0) + abs(self.curvature).sum(axis=(0, 1))
        return size

    def _less_rounding(self, value: Array) -> Array:
        return np.asarray(
            value - rounding_error(4 * self.size, 2 * len(self.slopes) + 4) - 4 * EPSILON * abs(self.value)
        )

    def at(self, point: Array) -> Array:
        value: Array = self.value + ((self.slopes + 0.5 * _times(self.curvature, point)) * point).sum(axis=0)
        return value

    def without_monotone(self) -> "Quadratic":
        """Make linear each variable whose derivative keeps its sign: from its best end, with its least slope."""
        spare = abs(self.slopes) - abs(self.curvature).sum(axis=1)
        free = ~(spare > 0)
        end = np.where(free, 0.0, -np.sign(self.slopes))
        slopes = np.where(free, self.slopes + _times(self.curvature, end), -end * spare)
        value = self._less_rounding(self.at(end) + np.where(free, 0.0, spare).sum(axis=0))
        return Quadratic(value, slopes, self.curvature * free * free[:, None])

    def convexified(self) -> "Quadratic":
        """The curvature is P - N, where neither has a negative eigenvalue. A diagonal that dominates N is added."""
        size = len(self.slopes)
        matrices = np.moveaxis(self.curvature, -1, 0)
        values, vectors = np.linalg.eigh(matrices)
        positive = vectors * np.maximum(values, 0.0)[:, None] @ np.swapaxes(vectors, 1, 2)
        # Whatever the eigenvectors' error, `positive` is a rounding away from such a P, and N is then what is left.
        shift = abs(positive - matrices).sum(axis=2).T + rounding_error(size * self.size, 2 * size)
        curvature = self.curvature.copy()
        curvature[range(size), range(size)] += shift
        return Quadratic(self._less_rounding(self.value - 0.5 * shift.sum(axis=0)), self.slopes, curvature)

    def minimiser(self) -> Array:
        """Of a convex quadratic, roughly: coordinate descent, with Newton steps in the variables off their bounds."""
        point, size = np.zeros_like(self.slopes), len(self.slopes)
        diagonal = np.maximum(self.curvature[range(size), range(size)], 1e-300)
        for remaining in range(_ROUNDS, -1, -1):
            for row in (*range(size), *range(size)):
                slope = self.slopes[row] + (self.curvature[row] * point).sum(axis=0)
                point[row] = np.minimum(np.maximum(point[row] - slope / diagonal[row], -1.0), 1.0)
            if remaining:
                free, slopes = abs(point) < 1, self.slopes + _times(self.curvature, point)
                step = -_solved(self.curvature, free, slopes[:, None])[:, 0]
                length = np.fmin.reduce(
                    (np.sign(step) - point) / np.where(step == 0, np.nan, step), axis=0, initial=1.0
                )
                point = np.clip(point + length * step, -1.0, 1.0)
        return np.nan_to_num(point)

    def tangent(self, point: Array) -> tuple[Array, Array]:
        """Of a convex quadratic: the least value on the box of its tangent plane at a point, and the slopes."""
        bend = _times(self.curvature, point)
        slopes = self.slopes + bend
        return self._less_rounding(self.value - 0.5 * (bend * point).sum(axis=0) - abs(slopes).sum(axis=0)), slopes


class Minimum(NamedTuple):
    bound: Array  # NaN where the polynomial is not finite
    point: Array
    lower: Array  # the box outside which the polynomial exceeds the cutoff
    upper: Array


@np.errstate(all="ignore")
def minimum(ring: Ring, polynomial: Array, cutoff: float) -> Minimum:
    """Boxes that the first bound does not prune get a second, with the cubic terms bounded about its minimiser."""
    trading = ring.degree > 2 and ring.variables <= _MOST_TRADING_VARIABLES
    first = _minimum(ring, polynomial, cutoff, reducing=not trading)
    if not trading or not len(alive := np.flatnonzero(first.bound < cutoff)):
        return first
    second = _minimum(ring, traded(ring, polynomial[:, alive], first.point[:, alive]), cutoff, reducing=True)
    first.point[:, alive] = np.where(second.bound > first.bound[alive], second.point, first.point[:, alive])
    for part, better in (("bound", np.fmax), ("lower", np.fmax), ("upper", np.fmin)):
        getattr(first, part)[..., alive] = better(getattr(first, part)[..., alive], getattr(second, part))
    return first


def _minimum(ring: Ring, polynomial: Array, cutoff: float, reducing: bool) -> Minimum:
    usable = abs(polynomial).sum(axis=0) < 1e150
    convex = Quadratic.under(ring, np.where(usable, polynomial, 0.0)).without_monotone().convexified()
    point = convex.minimiser()
    bound, slopes = convex.tangent(point)
    ends = np.ones_like(point)
    lower, upper = reduced_box(bound, slopes, -ends, ends, cutoff)
    if reducing and cutoff < np.inf and len(alive := np.flatnonzero(usable & (bound < cutoff))):
        inner = _level_set(Quadratic(*(x[..., alive] for x in convex)), point[:, alive], cutoff - bound[alive], cutoff)
        lower[:, alive], upper[:, alive] = np.fmax(lower[:, alive], inner[0]), np.fmin(upper[:, alive], inner[1])
    return Minimum(np.where(usable, bound, np.nan), point, np.where(usable, lower, -1.0), np.where(usable, upper, 1.0))


def _level_set(convex: Quadratic, point: Array, room: Array, cutoff: float) -> tuple[Array, Array]:
    """Around an inner minimum the level set is an ellipsoid. Tangent planes at its extreme points box it in."""
    size, count = point.shape
    axes = _solved(convex.curvature, abs(point) < 1, np.eye(size)[..., None])
    offsets = np.nan_to_num(axes * np.sqrt(2 * room / axes[range(size), range(size)]))
    points = np.clip(point[:, None] + np.concatenate([offsets, -offsets], axis=1), -1.0, 1.0).reshape(size, -1)
    bound, slopes = Quadratic(*(np.tile(x, 2 * size) for x in convex)).tangent(points)
    lower, upper = reduced_box(bound, slopes, -np.ones_like(points), np.ones_like(points), cutoff)
    return lower.reshape(size, -1, count).max(axis=1), upper.reshape(size, -1, count).min(axis=1)
