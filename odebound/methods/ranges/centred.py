"""The centred forms of first and second order (Mentzer, section 1.2)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from odebound.arithmetic.sets import best_centre, midpoint
from odebound.arithmetic.smoothness import Smoothness, substituted
from odebound.graph.derivatives import gradient
from odebound.graph.node import Node
from odebound.methods.ranges.form import Form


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
