"""The alphaBB relaxations, with the scaled Gerschgorin shifts of Adjiman, Dallwig, Floudas and Neumaier (1998).

Adding alpha[i] * (lower[i] - x[i]) * (upper[i] - x[i]), which is not positive on the box, makes a function convex
once the shifted Hessian is diagonally dominant everywhere.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from odebound.arithmetic.domains import restrictions
from odebound.arithmetic.interval import Interval
from odebound.arithmetic.mccormick import Side
from odebound.graph.derivatives import gradient, jacobian
from odebound.graph.evaluate import evaluate, evaluate_all, ordered
from odebound.graph.node import Node, as_node
from odebound.graph.scalar import Scalar, any_of, less, maximum, negation, select
from odebound.graph.steps import clearance, is_step


def alpha_bb(
    output: Node, inputs: Sequence[Node], box: Sequence[Interval], point: Sequence[Scalar], uniform: bool = False
) -> Side:
    """The convex relaxation at a point. It is not finite unless the output is smooth on the whole box."""
    slopes = gradient(output, inputs)
    hessian = jacobian(slopes, inputs)
    entries = [entry for row in hessian for entry in row]
    steps = [clearance(node) for node in ordered([output]) if is_step(node)]
    ranges = evaluate_all([output, *entries, *steps], dict(zip(inputs, box, strict=True)), Interval.lift)
    shifts = []
    for i, row in enumerate(hessian):
        others = [abs(ranges[entry]).upper * box[j].width for j, entry in enumerate(row) if j != i]
        least = ranges[row[i]].lower - sum(others) / box[i].width
        shifts.append(select(less(0, box[i].width), maximum(-0.5 * least, 0.0), 0.0))
    if uniform:
        shifts = [reduce(maximum, shifts)] * len(shifts)
    value, *slopes = evaluate([output, *slopes], dict(zip(inputs, point, strict=True)), as_node)
    for i, (shift, ends, x) in enumerate(zip(shifts, box, point, strict=True)):
        value = value + shift * (ends.lower - x) * (ends.upper - x)
        slopes[i] = slopes[i] + shift * ((x - ends.lower) + (x - ends.upper))
    undefined = any_of(entry.may_fail(ranges) for entry in restrictions([output]))
    jumps = (negation(less(0, ranges[node].lower)) for node in steps)
    return Side(select(any_of([undefined, *jumps]), np.nan, value), tuple(slopes))
