"""From relaxed residuals to the constraints of a convex program."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from odebound.arithmetic.domains import restrictions
from odebound.arithmetic.interval import EPSILON, Interval
from odebound.arithmetic.mccormick import Side
from odebound.graph.evaluate import evaluate
from odebound.graph.node import Node
from odebound.graph.scalar import Scalar, is_finite, select


def domain_conditions(expressions: Iterable[Node]) -> list[Node]:
    """What is at most zero wherever the expressions are defined."""
    found = []
    for entry in restrictions(expressions):
        if entry.function is not None and entry.exponent is None:
            low, high = entry.function.domain
            found += [low - entry.operand] * (low > -np.inf) + [entry.operand - high] * (high < np.inf)
    return list(dict.fromkeys(found))


def rounding(expressions: Sequence[Node], box: Mapping[Node, Interval]) -> list[Scalar]:
    """How much the terms of each expression lose to rounding, as measured at the centre of a box."""
    centre = {node: Interval.lift(ends.midpoint) for node, ends in box.items()}
    widths = [x.width for x in evaluate(expressions, centre, Interval.lift)]
    return [select(is_finite(width), 4 * width, 0.0) for width in widths]


def loosened(cut: Side, box: Sequence[Interval], noise: Scalar) -> Side:
    """Relaxations are rounded to nearest. Without some room, that would make a thin box seem to hold no root."""
    size = sum(abs(slope) * (abs(x.lower) + abs(x.upper)) for slope, x in zip(cut.slopes, box, strict=False))
    return Side(cut.value - (noise + 16 * EPSILON * (size + abs(cut.value))), cut.slopes)
