"""The elements on which states are cubics, and the stages that move as one."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from odebound.engines.interface import Array

NODES = np.array([0.0, 0.4 - 0.1 * np.sqrt(6), 0.4 + 0.1 * np.sqrt(6), 1.0])  # an element's start, and Radau's points
_COEFFICIENTS = np.linalg.inv(np.vander(NODES, increasing=True))  # of a cubic, from its values at the nodes
SLOPES = np.vander(NODES[1:], 3, increasing=True) * [1, 2, 3] @ _COEFFICIENTS[1:]  # [Radau point, node]
_MOST_PARTS = 4  # of an element at once, since a fast transient needs short elements only at its start
_SHORTEST = 1e-9  # of the span


@dataclass(frozen=True, eq=False)
class Grid:
    breaks: Array  # the ends of the elements
    starts: tuple[Array, ...]  # for each control, the times at which it may change

    @property
    def elements(self) -> int:
        return len(self.breaks) - 1

    @cached_property
    def times(self) -> Array:
        """The nodes of each element, and then the final time. An element ends just before the next one starts."""
        times = self.breaks[:-1, None] + np.diff(self.breaks)[:, None] * NODES
        times = np.minimum(times, np.nextafter(self.breaks[1:], -np.inf)[:, None])
        return np.append(times, self.breaks[-1])

    def split(self, parts: Array) -> "Grid":
        """With each element cut into so many equal parts. It is the same grid if nothing is cut."""
        lengths = np.diff(self.breaks)
        parts = np.where(lengths > _SHORTEST * lengths.sum(), np.maximum(np.ceil(parts), 1), 1).astype(int)
        if np.all(parts == 1):
            return self
        steps = np.arange(parts.sum()) - np.repeat(parts.cumsum() - parts, parts)
        cuts = np.repeat(self.breaks[:-1], parts) + steps * np.repeat(lengths / parts, parts)
        return replace(self, breaks=np.union1d(cuts, self.breaks))

    def parts_for(self, states: Array, sizes: Array, tolerance: float) -> Array:
        """So that states [time, state] are within the tolerance of a parabola on each element.

        The cubic term measures that. The error of collocation is about its square.
        """
        cubic = np.einsum("n,ens->es", _COEFFICIENTS[3], states[:-1].reshape(self.elements, len(NODES), -1))
        deviations = np.nan_to_num(abs(cubic) / sizes).max(axis=1) / 32  # Chebyshev's bound on the unit interval
        return np.asarray(np.minimum(np.cbrt(deviations / tolerance), _MOST_PARTS))

    def interpolated(self, times: Array, states: Array) -> Array:
        """At its own times, from states [time, state] at others."""
        return np.column_stack([np.interp(self.times, times, column) for column in states.T])
