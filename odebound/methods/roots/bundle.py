"""Cuts that were collected near the solutions of convex programs, and the planes that follow from them."""

from dataclasses import dataclass

import numpy as np

from odebound.arithmetic.interval import EPSILON
from odebound.engines.interface import Array
from odebound.solvers.highs import solve_linear


@dataclass(frozen=True, eq=False)
class Frame:
    """The programs of a batch of points, one for each side, unknown and point, in that order on the last axis.

    Unknowns are scaled to [0, 1]. Variables are measured from the point, in widths of their box.
    """

    lower: Array  # [input, program]
    upper: Array
    points: Array  # [variable, program]
    cost: Array  # [unknown, program]

    @classmethod
    def of(cls, lower: Array, upper: Array, points: Array) -> "Frame":
        size = len(lower) - len(points)
        cost = np.repeat(np.hstack([np.eye(size), -np.eye(size)]), points.shape[1], axis=1)
        return cls(np.tile(lower, 2 * size), np.tile(upper, 2 * size), np.tile(points, 2 * size), cost)

    @property
    def size(self) -> int:
        return len(self.cost)

    @property
    def width(self) -> Array:
        width: Array = (self.upper - self.lower) * (1 + 4 * EPSILON)
        return width

    @property
    def span(self) -> Array:
        """The width of each program's own unknown."""
        span: Array = (abs(self.cost) * self.width[: self.size]).sum(axis=0)
        return span

    def unscaled(self, height: Array, slopes: Array) -> tuple[Array, Array]:
        """A scaled plane in the model's units: values [side, unknown, point], slopes [..., variable, point]."""
        size, start = self.size, (self.cost * self.lower[: self.size]).sum(axis=0)
        values = start + self.span * height - 8 * EPSILON * (abs(start) + self.span)
        slopes = slopes * self.span / np.where(self.width[size:] > 0, self.width[size:], np.inf)
        count = len(height) // (2 * size)
        return values.reshape(2, size, count), np.moveaxis(slopes.reshape(len(slopes), 2, size, count), 0, 2)


@dataclass(frozen=True, eq=False)
class Bundle:
    """`cuts` is indexed [cut, column, program]. Its columns: the value at the origin, and then the scaled slopes."""

    frame: Frame
    cuts: Array

    @classmethod
    def of(cls, frame: Frame, cuts: Array) -> "Bundle":
        """With every cut of size one, or zero if it is not finite."""
        with np.errstate(all="ignore"):
            cuts = cuts / abs(cuts).sum(axis=1, keepdims=True)
        return cls(frame, np.where(np.isfinite(cuts).all(axis=1, keepdims=True), cuts, 0.0))

    def plane(self, slopes: Array | None = None) -> tuple[Array, Array, Array]:
        """The highest plane under each optimal value, or the highest with given slopes; and where the LP ended.

        It follows from the duals alone, so it holds however well the LP was solved. NaN if that failed.
        """
        frame, size = self.frame, self.frame.size
        width = np.where(frame.width[size:] > 0, frame.width[size:], np.inf)
        low, high = ((end[size:] - frame.points) / width for end in (frame.lower, frame.upper))
        free = size if slopes is None else len(frame.lower)
        cost = np.concatenate([frame.cost, 0 * low if slopes is None else -slopes])
        lower, upper = np.concatenate([0 * frame.cost, low]), np.concatenate([1 + 0 * frame.cost, high])
        point, duals = solve_linear(
            cost[:free], self.cuts[:, 1 : 1 + free], -self.cuts[:, 0], lower[:free], upper[:free]
        )
        combined = (duals[:, None] * self.cuts).sum(axis=0)
        rates = combined[1:] + cost
        height = combined[0] + np.minimum(rates * lower, rates * upper)[:free].sum(axis=0)
        height -= 8 * EPSILON * (len(self.cuts) + len(cost)) * (duals.sum(axis=0) + abs(cost).sum(axis=0))
        return height, rates[size:] if slopes is None else slopes, point[:size]
