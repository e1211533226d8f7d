"""What an LP-form knows of a subfunction: its range, its values at vertices, and slopes from those (Mentzer, 3.1).

Slopes are by coordinates that run from 0 to 1 across the box, so that a vertex is exact.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from odebound.arithmetic.extended import Extended, enclosed
from odebound.arithmetic.interval import Interval
from odebound.arithmetic.smoothness import Smoothness
from odebound.engines.interface import Array
from odebound.graph.node import Node, as_node, build, variables


class Local(NamedTuple):
    """One operation on operands of its own, with its guarded derivatives."""

    operands: tuple[Node, ...]
    value: Node
    slopes: list[Node]


@lru_cache(maxsize=256)
def local(operation: str, arity: int, exponent: float | None = None) -> Local:
    operands = variables("operand", arity)
    value = build(operation, *operands, *([] if exponent is None else [as_node(exponent)]))
    return Local(operands, value, Smoothness(value).gradient(value, operands))


class Expansion(NamedTuple):
    """A face is the part of the box on which one slope is enclosed (equation 3.4). Arrays broadcast."""

    range: Extended  # [box]
    vertices: Extended  # [vertex, box]
    faces: Extended  # [vertex + 1, variable, box]: the values; the last row has the whole box for every variable
    slopes: Extended  # [vertex + 1, variable, box]

    @classmethod
    def constant(cls, value: Extended) -> "Expansion":
        return cls(value, value, value, Extended.lift(0.0))

    @classmethod
    def of(cls, rule: Local, *operands: "Expansion") -> "Expansion":
        """The operation in interval arithmetic, with the chain rule."""

        def at(view: int, outputs: list[Node]) -> list[Extended]:
            return enclosed(outputs, {node: x[view] for node, x in zip(rule.operands, operands, strict=True)})

        faces, *partials = at(2, [rule.value, *rule.slopes])
        slopes = sum((partial * x.slopes for partial, x in zip(partials, operands, strict=True)), Extended.lift(0.0))
        return cls(at(0, [rule.value])[0], at(1, [rule.value])[0], faces, slopes)

    def each(self, linear: Callable[[Extended], Extended]) -> "Expansion":
        return Expansion(*map(linear, self))

    def scaled(self, factor: Extended) -> "Expansion":
        return self.each(lambda part: factor * part)

    def plus(self, other: "Expansion") -> "Expansion":
        return Expansion(*(a + b for a, b in zip(self, other, strict=True)))

    def where(self, condition: Array, other: "Expansion") -> "Expansion":
        return Expansion(*(a.where(condition, b) for a, b in zip(self, other, strict=True)))

    def within(self, found: Interval) -> "Expansion":
        """With a better range, which then holds on every face too."""
        better = self.range.within(found)
        return Expansion(better, self.vertices.within(better), self.faces.within(better), self.slopes)


def coordinates(ends: Array, vertices: Array, successive: bool) -> list[Expansion]:
    """The variables. `vertices` is [vertex, variable, box], true at an upper end."""
    size, found = ends.shape[1], []
    for index, (low, high) in enumerate(ends.swapaxes(0, 1)):
        whole, point = Extended.of(low, high), np.where(vertices[:, index], high, low)
        pinned = np.zeros((len(vertices) + 1, size, 1), bool)
        pinned[:-1, :index] = successive  # the slope by an earlier variable is taken with this one still at the vertex
        pins = np.vstack([point, low])[:, None]
        width = Extended.of(high, high) - Extended.of(low, low)
        slopes = width.where(np.arange(size)[:, None] == index, 0.0)
        found.append(Expansion(whole, Extended.of(point, point), whole.where(~pinned, Extended.of(pins, pins)), slopes))
    return found
