"""The mesh of an implicit scheme, and the coefficients of its steps.

Every scheme here reads, for the step from x0 at t0 to x at t, with x0's own increment k:

    x = x0 + memory * k + explicit * f(t0, x0) + implicit * f(t, x)

The true solution meets that too, once `second` times some value of its second derivative and `third` times one of
its third are added. Those values lie within the step, or with memory within the last two. At a kink, where there
is no third derivative, `rough` times a difference of two second derivatives takes its place.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from odebound.arithmetic.interval import Interval
from odebound.engines.interface import Array
from odebound.engines.native.routine import Index, Table
from odebound.graph.scalar import Scalar, select
from odebound.models.ode import ODE

_MERGED = 1e-6  # a point this close to a break, in steps, gives way to it
_GROWTH = 2.0  # BDF2 starts anew when a step grows by more, since it is not stable then


class Step(NamedTuple):
    start: Interval
    end: Interval
    clock: Interval
    length: Interval
    memory: Interval
    explicit: Interval
    implicit: Interval
    second: Interval
    third: Interval
    rough: Interval
    levels: list[Scalar]  # of the model's tables

    @classmethod
    def read(cls, table: Table, index: Index, model: ODE) -> "Step":
        count, tables = len(cls._fields) - 1, len(model.phases.tables)
        first = index * (2 * count + tables)
        times = [Interval.lift(table[first + 2 * k]) for k in range(3)]
        rest = (Interval.of(table[first + 2 * k], table[first + 2 * k + 1]) for k in range(3, count))
        return cls._make([*times, *rest, [table[first + (2 * count + k)] for k in range(tables)]])


@dataclass(frozen=True, eq=False)
class Grid:
    """Equal steps, except that none crosses a timed guard."""

    scheme: str
    times: Array
    table: Array  # a `Step` in each row

    @classmethod
    def of(cls, model: ODE, scheme: str, steps: int) -> "Grid":
        even, breaks = np.linspace(*model.span, steps + 1), model.phases.starts
        nearest = np.minimum(np.searchsorted(breaks, even[:-1], "right")[:, None] - [0, 1], len(breaks) - 1)
        distance = abs(even[:-1, None] - breaks[nearest]).min(axis=1) if len(breaks) > 1 else np.inf
        kept = np.append(np.broadcast_to(distance > _MERGED * np.ptp(even) / steps, steps), True)
        times, clocks = model.phases.mesh(even[kept])
        start, end = Interval(times[:-1]), Interval(times[1:])
        h, zero = end - start, Interval(np.zeros(len(clocks)))
        weights = [zero, zero, h, -(h**2) / 2, zero, zero]
        if scheme == "trapezoid":
            weights = [zero, h / 2, h / 2, zero, -(h**3) / 12, h**2 / 8]
        elif scheme == "bdf2":
            before = Interval(np.roll(h.lower, 1), np.roll(h.upper, 1))
            ratio, goes_on = h / before, (times[:-1] > clocks) & (h.upper <= _GROWTH * before.lower)
            implicit = h * (1 + ratio) / (1 + 2 * ratio)
            third = -implicit * h * (h + before) / 6
            second_order = [ratio**2 / (1 + 2 * ratio), zero, implicit, zero, third, h**2 / 2]
            weights = [select(goes_on, a, b) for a, b in zip(second_order, weights, strict=True)]
        columns = [side for x in (start, end, Interval(clocks), h, *weights) for side in (x.lower, x.upper)]
        columns += [table.value(clocks) for table in model.phases.tables.values()]
        return cls(scheme, times, np.column_stack(columns))

    @property
    def steps(self) -> int:
        return len(self.times) - 1

    def neighbours(self, times: Array) -> tuple[Array, Array]:
        """The mesh points on either side of each time; the same one twice, if the time is on the mesh."""
        return np.searchsorted(self.times, times, side="right") - 1, np.searchsorted(self.times, times)

    def interpolation(self, times: Array) -> tuple[Interval, Interval]:
        """For each time: the weight of the later neighbour, and the factor of the second derivative in the error."""
        left, right = self.neighbours(times)
        start, end = Interval(self.times[left]), Interval(self.times[right])
        length = select(left < right, end - start, Interval(1.0))
        return (times - start) / length, (times - start) * (times - end) / 2
