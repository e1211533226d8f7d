"""What is computed of one requirement on one box and one cell, as graphs to be read in intervals."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from odebound.arithmetic.interval import Interval
from odebound.arithmetic.projection import projected
from odebound.arithmetic.sets import (
    at_most,
    best_centre,
    between,
    chosen,
    end,
    meet,
    set_operation,
)
from odebound.arithmetic.smoothness import Smoothness, least, substituted, variables_of
from odebound.graph.node import Node, as_node
from odebound.graph.scalar import less
from odebound.methods.semi_infinite.formulation import Formulation, Requirement
from odebound.methods.semi_infinite.stationarity import maximisers


@set_operation
def _unless_undefined(x: Interval, clearance: Interval) -> Interval:
    return chosen(less(0, clearance.upper), x, Interval.of(np.inf, -np.inf))


class Rules:
    """On the roots of the equations, adding multiples of them changes nothing. With the right multipliers it
    makes the residual flat in the unknowns, so that mean value forms keep their second order.
    """

    def __init__(self, formulation: Formulation, requirement: Requirement, multipliers: Sequence[Node]):
        self._x, self._w, self._unknowns = formulation.decisions, formulation.slots, formulation.unknowns
        self._requirement, self._residual = requirement, requirement.residual
        self._flat: Any = self._residual
        if requirement.implicit:
            self._flat += sum(a * b for a, b in zip(multipliers, formulation.equations, strict=True))
        self._own, self._smoothness = Smoothness(self._residual), Smoothness(self._flat)
        self._used = variables_of(self._flat)

    @cached_property
    def _slopes(self) -> dict[Node, Node]:
        nodes = (*self._x, *self._w)
        return dict(zip(nodes, self._smoothness.gradient(self._flat, nodes), strict=True))

    def _expanded(self, centre: dict[Node, Node], fixed: dict[Node, Node]) -> tuple[Node, Node]:
        """The value at a centre and the mean value form about it, with some variables replaced."""
        (value,) = substituted([self._flat], centre | fixed)
        return value, sum((self._slopes[node] * (node - point) for node, point in centre.items()), value)

    def natural(self) -> list[Node]:
        return [self._residual]

    def at_point(self) -> list[Node]:
        """The value, and its derivatives by the decisions and the unknowns."""
        return [self._flat, *self._smoothness.derivatives(self._flat, [*self._x, *self._unknowns])]

    def inspection(self, newton: bool) -> list[Node]:
        """Bounds of the maximum over the cell, a value at one point, a witness, the cell's maximisers, the gradient."""
        centre = {node: best_centre(node, -slope) for node, slope in self._slopes.items() if node in self._used}
        value, form = self._expanded(centre, {})
        witness = {node: centre.get(node, node) for node in self._w}
        (attained,) = substituted([self._residual], witness)
        bounds = between(attained, self._own.defined(meet(self._residual, form)))
        names = () if self._requirement.implicit else self._w[: len(self._requirement.uncertain)]
        kept = [*maximisers(self._flat, self._smoothness, names, self._requirement.box, newton), *self._w[len(names) :]]
        return [bounds, value, *witness.values(), *kept, *self._smoothness.gradient(self._flat, self._x, around=True)]

    def narrowing(self, ceiling: Node) -> list[Node]:
        """The values under the ceiling, and the decisions that can give one."""
        value = at_most(self._residual, ceiling)
        admissible = _unless_undefined(value, least(self._own.poles)) if self._own.poles else value
        return [admissible, *projected(self._residual, value, self._x)]

    def planes(self, sides: Sequence[Node]) -> list[Node]:
        """The residual's range, and two planes under it, slopes @ x - offset, from a corner and from the opposite.

        The lower ends of the results hold the first plane, and the upper ends the second.
        """
        centre = {z: best_centre(z, self._slopes[z]) for z in self._unknowns if z in self._used}
        planes = []
        for sign in (1.0, -1.0):
            side = {x: sign * entry for x, entry in zip(self._x, sides, strict=True) if x in self._used}
            corner = {x: end(x, side[x]) for x in side}
            slopes = {x: end(self._slopes[x], side[x]) for x in side}
            offset = sum((slopes[x] * corner[x] for x in side), -self._expanded(centre, corner)[1])
            planes.append([*(slopes.get(x, as_node(0.0)) for x in self._x), end(offset, 1.0)])
        return [self._residual, *(a if a is b else between(a, b) for a, b in zip(*planes, strict=True))]
