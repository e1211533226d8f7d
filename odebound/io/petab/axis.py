"""The time on which all experiments run side by side.

A long run that stands in for a steady state takes a short stretch before the `first` time or after the `last`. There
the rates are multiplied by a speed that rises in steps, so fast and slow motions each get a part of the stretch.
"""

from typing import NamedTuple

import numpy as np

from odebound.engines.interface import Array
from odebound.graph.node import Node, as_node, variable
from odebound.graph.steps import Staircase

_STEPS = 6
_SHARE = 0.25  # the length of a stretch, in spans of the data
_LONG = 1e7  # the length of a long run, in spans of the data, unless the user gives `settle`


class Stretch(NamedTuple):
    edges: Array
    speeds: Array  # between the edges

    def clock(self, time: Node, start: float) -> Node:
        """The model's own time, from the first edge on. It has no quotient, so a factor of zero removes it."""
        readings = start + np.append(0.0, np.cumsum(self.speeds * np.diff(self.edges)))
        reading, speed, edge = (
            Staircase.of(self.edges[1:], x)(time) for x in (readings, [*self.speeds, 0], self.edges)
        )
        return as_node(reading + speed * (time - edge))

    @property
    def second_half(self) -> tuple[float, float]:
        """It stops short of the end, where a condition may change the states."""
        start, end = self.edges[-2:].tolist()
        return 0.5 * start + 0.5 * end, end - 1e-3 * (end - start)


class Axis:
    def __init__(self, first: float, last: float, settle: float | None, before: bool, after: bool):
        """`before` and `after` say whether any experiment needs such a run."""
        self.time, self.first, self.last = variable("t"), first, last if last > first else first + max(1.0, abs(first))
        length = _SHARE * (self.last - first)
        self.settle = settle or _LONG * (self.last - first)
        weights = np.geomspace(min(length / _STEPS / self.settle, 1e-5), 1.0, _STEPS)
        speeds, offsets = weights / weights.sum() * self.settle * _STEPS / length, np.linspace(0.0, length, _STEPS + 1)
        self.before = Stretch(first - offsets[::-1], speeds) if before else None
        self.after = Stretch(self.last + offsets, speeds) if after else None
        self.span = first - length * before, self.last + length * after

    def speed(self, start: float, before: bool, after: bool) -> Node:
        """The factor of the rates of an experiment that starts at a time, with such runs or without."""
        edges, levels = [], [0.0]
        if self.before and before:
            edges, levels = [*self.before.edges[1:]], [*self.before.speeds, 0.0]
        edges, levels = ([*edges, start], [*levels, 1.0]) if start > self.span[0] else ([], [1.0])
        if self.after:
            edges += [*self.after.edges[: _STEPS if after else 1]]
            levels += [*self.after.speeds] if after else [0.0]
        return as_node(Staircase.of(edges, levels)(self.time))
