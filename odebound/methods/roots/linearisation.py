"""Interval values and slopes of expressions that may be undefined in a part of their box."""

from collections.abc import Mapping, Sequence

from odebound.arithmetic.domains import restrictions
from odebound.arithmetic.interval import Interval
from odebound.arithmetic.sets import EVERYTHING
from odebound.graph.derivatives import gradient
from odebound.graph.evaluate import evaluate, evaluate_all, ordered
from odebound.graph.node import Node
from odebound.graph.scalar import Condition, any_of, select


def range_of(expression: Node, box: Mapping[Node, Interval]) -> tuple[Interval, Condition, Condition]:
    """The natural extension; whether the expression may be undefined somewhere; and whether it is everywhere."""
    values, limits = evaluate_all([expression], box, Interval.lift), restrictions([expression])
    return (
        values[expression],
        any_of(x.may_fail(values) for x in limits),
        any_of(x.fails_on_box(values) for x in limits),
    )


def linearised(
    expressions: Sequence[Node], inputs: Sequence[Node], box: Mapping[Node, Interval], centre: Mapping[Node, Interval]
) -> list[list[Interval]]:
    """For each expression, its value at the centre and then its slopes on the box.

    The mean value theorem fails across a gap in the domain. So the value is unbounded if there may be one, and so
    is the slope in each input that can lead into it.
    """
    slopes = [gradient(expression, inputs) for expression in expressions]
    ranges = evaluate_all([*expressions, *(x for row in slopes for x in row)], box, Interval.lift)
    table = []
    for expression, value, row in zip(expressions, evaluate(expressions, centre, Interval.lift), slopes, strict=True):
        gaps = [(entry.may_fail(ranges), set(ordered([entry.node]))) for entry in restrictions([expression])]
        table.append([select(any_of(gap for gap, _ in gaps), EVERYTHING, value)])
        for node, slope in zip(inputs, row, strict=True):
            table[-1].append(select(any_of(gap for gap, used in gaps if node in used), EVERYTHING, ranges[slope]))
    return table
