"""The times at which a trigger, or a part of one, changes, if it reads nothing but the time."""

import math
from collections.abc import Mapping

import numpy as np

from odebound.arithmetic.smoothness import substituted, variables_of
from odebound.graph.evaluate import evaluate, ordered
from odebound.graph.node import Node, as_node, build
from odebound.graph.steps import COMPARISONS, Staircase, has_steps, settled
from odebound.models.known_times import Timetable

_AFTER = 4  # doubles by which `time > 1` fires later than `time >= 1`, so that the value at 1 is the one before


def _truths(trigger: Node, time: Node, span: tuple[float, float]) -> list[tuple[float, bool, bool]] | None:
    """The ends of the span and the times at which it may change, each with its truth then and just after."""
    timetable, (start, end) = Timetable(time, span), span
    if variables_of(trigger) - {time} or (table := timetable.table_of(trigger)) is None:
        return None
    # Where its sides meet, a comparison is decided by its sign. Evaluating it there would round.
    meetings: dict[float, dict[Node, bool]] = {moment: {} for moment in (start, end, *table.edges.tolist())}
    for node in ordered([trigger]):
        if node.operation in COMPARISONS and (own := timetable.table_of(node)) is not None:
            for moment in own.edges.tolist():
                known = meetings.setdefault(moment, {})
                known |= {} if has_steps(node.operands) else {node: node.operation == "less_equal"}
    truths = []
    for moment in sorted(meetings):
        now = bool(evaluate([trigger], {time: np.float64(moment), **meetings[moment]})[0])
        truths.append((moment, now, bool(table.value(moment)) if moment < end else now))
    return truths


def _just_after(moment: float, span: tuple[float, float]) -> float:
    return moment + _AFTER * math.ulp(max(abs(moment), 1e-3 * (span[1] - span[0])))


def firing_times(trigger: Node, time: Node, span: tuple[float, float], holds_before: bool) -> list[float] | None:
    """None if they are not known beforehand."""
    if (truths := _truths(trigger, time, span)) is None:
        return None
    times, before = [], holds_before
    for moment, now, after in truths:
        if now and not before:
            times.append(moment)
        elif after and not now:
            times.append(_just_after(moment, span))
        before = after
    return times


def with_known_times(trigger: Node, time: Node, span: tuple[float, float], clocks: Mapping[Node, Node]) -> Node:
    """A trigger of the states, whose parts that read only the time change when `firing_times` says that they do."""
    parts = {}
    for node in (x for x in ordered([trigger]) if x.operation in COMPARISONS):
        truths = _truths(substituted([node], clocks)[0], time, span)
        if truths is not None and (any(now != after for _, now, after in truths) or truths[-1][1] != truths[-2][2]):
            edges = [x for moment, _, _ in truths for x in (moment, _just_after(moment, span))]
            table = Staircase.of(np.maximum.accumulate(edges[1:]), [x for _, *both in truths for x in both])
            parts[node] = build("less", 0.5, as_node(table(time)))
    return settled([trigger], parts)[0]
