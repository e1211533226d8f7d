"""Where in a box a function can be greatest: monotonicity, concavity and interval Newton on its gradient."""

from collections.abc import Sequence

from odebound.arithmetic.interval import Interval
from odebound.arithmetic.projection import other_factor
from odebound.arithmetic.sets import (
    NOTHING,
    best_centre,
    between,
    chosen,
    holds_zero,
    intersection,
    set_operation,
    union,
)
from odebound.arithmetic.smoothness import Smoothness, substituted
from odebound.engines.interface import Array
from odebound.graph.node import Node, as_node
from odebound.graph.scalar import both, less_equal


@set_operation
def _maximisers(cell: Interval, slope: Interval, newton: Interval, curvature: Interval, whole: Interval) -> Interval:
    """Along one side of a cell, a maximiser is stationary, or at an end of the whole range."""
    stationary = both(holds_zero(slope), less_equal(curvature.lower, 0))
    at_lower = both(less_equal(slope.lower, 0), less_equal(cell.lower, whole.lower))
    at_upper = both(less_equal(0, slope.upper), less_equal(whole.upper, cell.upper))
    return union(
        chosen(stationary, intersection(cell, newton), NOTHING),
        chosen(at_lower, Interval.of(cell.lower, cell.lower), NOTHING),
        chosen(at_upper, Interval.of(cell.upper, cell.upper), NOTHING),
    )


def maximisers(
    expression: Node, smoothness: Smoothness, names: Sequence[Node], whole: Array, newton: bool
) -> list[Node]:
    """The names, narrowed to where the expression may have a local maximum on the box `whole`, [end, name].

    This is step 4 of the refinement. Newton's step is of the Gauss-Seidel kind, and takes each name alone.
    """
    if not names:
        return []
    kept = []
    if newton:
        slopes = smoothness.gradient(expression, names)
        centre = {node: best_centre(node, -slope) for node, slope in zip(names, slopes, strict=True)}
        at_centre = substituted(smoothness.derivatives(expression, names), centre)
        hessian = smoothness.hessian(expression, names)
    for i, (node, slope) in enumerate(zip(names, smoothness.gradient(expression, names, around=True), strict=True)):
        stationary, curvature = node, as_node(0.0)
        if newton:
            others = (hessian[i][j] * (other - centre[other]) for j, other in enumerate(names) if j != i)
            curvature = hessian[i][i]
            stationary = centre[node] - other_factor(sum(others, at_centre[i]), curvature)
        kept.append(_maximisers(node, slope, stationary, curvature, between(*whole[:, i])))
    return kept
