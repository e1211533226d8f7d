"""The times at which a trigger turns true, if it reads nothing but the time."""

import math

import numpy as np

from odebound.arithmetic.smoothness import variables_of
from odebound.graph.evaluate import evaluate, ordered
from odebound.graph.node import Node
from odebound.graph.steps import COMPARISONS, has_steps
from odebound.models.known_times import Timetable

_AFTER = 4  # doubles by which `time > 1` fires later than `time >= 1`, so that the value at 1 is the one before


def firing_times(trigger: Node, time: Node, span: tuple[float, float], holds_before: bool) -> list[float] | None:
    """None if they are not known beforehand."""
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
    times, before = [], holds_before
    for moment in sorted(meetings):
        (now,), after = evaluate([trigger], {time: np.float64(moment), **meetings[moment]}), table.value(moment)
        if now and not before:
            times.append(moment)
        elif after and not now and moment < end:
            times.append(moment + _AFTER * math.ulp(max(abs(moment), 1e-3 * (end - start))))
        before = bool(after)
    return times
