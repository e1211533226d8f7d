"""The natural extension, McCormick's relaxations, and the centred forms of two orders (Mentzer, section 1.2)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from odebound.arithmetic.sets import best_centre, midpoint
from odebound.arithmetic.smoothness import Smoothness, substituted
from odebound.engines.interface import Array
from odebound.graph.derivatives import gradient
from odebound.graph.node import Node
from odebound.methods.bounder import Request
from odebound.methods.method import RIGOROUS, Relaxed, Relaxer, Relaxing
from odebound.methods.ranges.form import Form
from odebound.methods.workspace import Workspace
from odebound.models.function import Function


@dataclass(frozen=True)
class Natural(Form):
    """Each operation in interval arithmetic. The excess shrinks in proportion to the box."""

    name: ClassVar[str] = "natural"

    def enclosure(self, expression: Node, variables: Sequence[Node]) -> Node:
        return expression


@dataclass(frozen=True)
class McCormickRelaxation(Relaxing):
    """A function has no states, so its objective's own relaxation is all there is."""

    name: ClassVar[str] = "mccormick"
    covers = (Function,)

    def relaxer(self, workspace: Workspace, request: Request) -> Relaxer:
        return _NoStates()


class _NoStates(Relaxer):
    guarantee = RIGOROUS

    def bounds(self, lower: Array, upper: Array, times: Array) -> Relaxed:
        return self(lower, upper, lower, times, False)

    def __call__(self, lower: Array, upper: Array, points: Array, times: Array, slopes: bool) -> Relaxed:
        nothing = np.empty((len(times), 0, lower.shape[1]))
        return Relaxed.flat(nothing, nothing, nothing, len(lower) if slopes else 0)


@dataclass(frozen=True)
class MeanValue(Form):
    """f(c) + G(X) (X - c), with the best centre for each end. The excess shrinks with the square of the box."""

    name: ClassVar[str] = "mean-value"

    def enclosure(self, expression: Node, variables: Sequence[Node]) -> Node:
        slopes = Smoothness(expression).gradient(expression, variables)
        centre = dict(zip(variables, map(best_centre, variables, slopes), strict=True))
        (value,) = substituted([expression], centre)
        return sum((slope * (x - centre[x]) for x, slope in zip(variables, slopes, strict=True)), value)


@dataclass(frozen=True)
class SecondOrder(Form):
    """Taylor's form about the midpoint, with the Hessian enclosed on the box. It has no bound across a kink."""

    name: ClassVar[str] = "taylor"

    def enclosure(self, expression: Node, variables: Sequence[Node]) -> Node:
        centre = {x: midpoint(x) for x in variables}
        offsets = [x - centre[x] for x in variables]
        value, *slopes = substituted([expression, *gradient(expression, variables)], centre)
        form: Any = value
        for i, row in enumerate(Smoothness(expression).hessian(expression, variables)):
            form += slopes[i] * offsets[i] + 0.5 * row[i] * offsets[i] ** 2
            form += sum(row[j] * (offsets[i] * offsets[j]) for j in range(i))
        return form  # type: ignore[no-any-return]
