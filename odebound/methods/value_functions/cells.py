"""Cells of a stage's coordinates, with a bound of the reduced cost on each and a box that holds its image."""

from typing import NamedTuple

import numpy as np

from odebound.engines.interface import Array
from odebound.solvers.bisection import halves, selected


class Cells(NamedTuple):
    """Of one stage. The last axis counts the cells."""

    lower: Array  # [coordinate, cell]
    upper: Array
    image_lower: Array  # [carried coordinate, cell]; infinite where the solve has failed
    image_upper: Array
    bound: Array  # of the reduced cost; -inf if there is none
    through: Array  # of the whole cost of any trajectory through the cell
    point: Array  # [coordinate, cell]: where the reduced cost is about least
    estimate: Array  # what it is there at most; +inf if that is not known
    bending: Array  # [coordinate, cell]: each side's part in what keeps the bound from the estimate
    curving: Array  # in the curvature of the flow
    spreading: Array  # and in the width of the image
    excess: Array  # [carried coordinate, cell]: by how much each end of the image may overshoot
    modelled: Array  # whether Taylor models have held on it
    resting: Array  # so many more times, only fences bound it or its parts, since Taylor models have just failed

    @classmethod
    def of(cls, lower: Array, upper: Array, carried: int) -> "Cells":
        far, anywhere = np.full(lower.shape[1], np.inf), np.full((carried, lower.shape[1]), np.inf)
        unknown = np.full(lower.shape, np.nan)
        steering = unknown, far, unknown, unknown, unknown, anywhere, far < 0, np.zeros(len(far), np.int8)
        return cls(lower, upper, -anywhere, anywhere, -far, -far, *steering)

    @property
    def size(self) -> int:
        return len(self.bound)

    @property
    def hull(self) -> tuple[Array, Array]:
        return self.lower.min(axis=1, initial=np.inf), self.upper.max(axis=1, initial=-np.inf)

    def only(self, kept: Array) -> "Cells":
        return self if kept.all() else Cells(*(array.compress(kept, axis=-1) for array in self))

    def halved(self, sides: Array, chosen: Array) -> tuple["Cells", Array]:
        """With each chosen cell replaced in its place by its halves; and which cells those are."""
        lower, upper = halves(self.lower, self.upper, sides, chosen)
        parents = np.arange(self.size).repeat(1 + chosen)
        return selected(self, parents)._replace(lower=lower, upper=upper), chosen[parents]

    def with_replaced(self, chosen: Array, found: "Cells") -> "Cells":
        if chosen.all():
            return found
        arrays = [array.copy() for array in self]
        for array, new in zip(arrays, found, strict=True):
            array[..., chosen] = new
        return Cells(*arrays)
