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
    """The domains of the functions in the expressions, as constraints g <= 0."""
    found = []
    for entry in restrictions(expressions):
        if entry.function is not None and entry.exponent is None and entry.reached is None:
            low, high = entry.function.domain
            found += [low - entry.operand] * (low > -np.inf) + [entry.operand - high] * (high < np.inf)
    return list(dict.fromkeys(found))


def rounding(expressions: Sequence[Node], box: Mapping[Node, Interval]) -> list[Scalar]:
    """An estimate of each expression's rounding error: the width of its enclosure at the centre of a box.

    The factor allows for larger terms elsewhere in the box.
    """
    centre = {node: Interval.lift(ends.midpoint) for node, ends in box.items()}
    widths = [x.width for x in evaluate(expressions, centre, Interval.lift)]
    return [select(is_finite(width), 4 * width, 0.0) for width in widths]


def loosened(cut: Side, box: Sequence[Interval], noise: Scalar) -> Side:
    """The cut, lowered by `noise` and by a few roundings of its own terms.

    Relaxations are rounded to nearest, so without this a cut could exclude a root from a thin box.
    """
    size = sum(abs(slope) * (abs(x.lower) + abs(x.upper)) for slope, x in zip(cut.slopes, box, strict=False))
    return Side(cut.value - (noise + 16 * EPSILON * (size + abs(cut.value))), cut.slopes)


def as_rows(cuts: Iterable[Side], length: int) -> list[Scalar]:
    """Each cut's value and then `length` slopes, padded with zeros."""
    return [x for cut in cuts for x in (cut.value, *(*cut.slopes, *[0.0] * length)[:length])]
