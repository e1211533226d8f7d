"""Which boxes of one batch meet which of another. It only compares and copies, so nothing is rounded."""

from functools import cache
from typing import NamedTuple

import numpy as np

from odebound.engines.interface import Array
from odebound.engines.native.program import Entry, Program
from odebound.engines.native.routine import Index, Input, Output, Table
from odebound.graph.scalar import Condition, both, less, less_equal, select

_GROUP = 16  # boxes that are passed over together if their hull is missed; neighbours in a batch mostly lie close


class Met(NamedTuple):
    least: Array  # the least value of the boxes that are met; +inf if there are none
    lower: Array  # the hull of the parts that are met
    upper: Array


@cache
def _entry(sides: int) -> Entry:
    program, width = Program(), 2 * sides + 1
    with program.entry("overlaps", Table, Index, Input, Output) as routine:
        table, groups, given, result = routine.parameters
        own, found = given.read(2 * sides), routine.local(width)
        found.write([*[np.inf] * sides, *[-np.inf] * sides, np.inf])

        def meets(row: Index) -> Condition:
            met: Condition = True
            for k in range(sides):
                met = both(
                    met, both(less_equal(table[row + k], own[sides + k]), less_equal(own[k], table[row + sides + k]))
                )
            return met

        with (
            routine.count(groups) as group,
            routine.when_any(meets(first := group * ((_GROUP + 1) * width))),
            routine.count(_GROUP + 1, 1) as member,
            routine.when_any(met := meets(row := first + member * width)),
        ):
            for k in range(width):
                new, old = table[row + k], found[k]
                found[k] = select(both(met, less(old, new) if sides <= k < 2 * sides else less(new, old)), new, old)
        result.write(found.read(width))
    return program.compiled_entry("overlaps")


def met(lower: Array, upper: Array, other_lower: Array, other_upper: Array, values: Array) -> Met:
    """For each box [side, box], of the other boxes that it meets. Nothing may be NaN."""
    sides, count = other_lower.shape
    if not count or not sides or not lower.shape[1]:
        return Met(np.full(lower.shape[1], values.min(initial=np.inf)), lower, upper)
    rows = np.vstack([other_lower, other_upper, values]).T
    rows = rows.take(np.arange(count + -count % _GROUP), axis=0, mode="clip").reshape(-1, _GROUP, 2 * sides + 1)
    hulls = np.concatenate([rows[..., :sides].min(axis=1), rows[..., sides:].max(axis=1)], axis=1)
    table = np.concatenate([hulls[:, None], rows], axis=1)
    (found,) = _entry(sides)(table, len(table), np.vstack([lower, upper]), 2 * sides + 1)
    return Met(found[-1], np.maximum(lower, found[:sides]), np.minimum(upper, found[sides:-1]))
