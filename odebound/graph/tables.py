"""Tables that are read by a traced value. The graph of a table of plain numbers does not grow with its length."""

import operator
from collections.abc import Sequence
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from odebound.errors import TracingError
from odebound.graph.choosing import each, either, is_traced
from odebound.graph.evaluate import ordered
from odebound.graph.node import Node, as_node, is_whole
from odebound.graph.number import Vector, plain_key
from odebound.graph.questions import respondent
from odebound.graph.routines import ROUTINES
from odebound.graph.steps import Staircase, interpolated, is_timed, settled


def stepped(x: Any, edges: Any, levels: Any, side: str = "right") -> Any:
    """levels[np.searchsorted(edges, x, side)]. The levels may have further axes."""
    edges, levels = np.asarray(edges, float), np.asarray(levels, float)
    if levels.ndim > 1:
        return np.array([stepped(x, edges, column, side) for column in np.moveaxis(levels, 1, 0)], object).view(Vector)
    x = as_node(x)
    return Staircase.of(edges, levels)(x) if side == "right" else Staircase.of(-edges[::-1], levels[::-1])(-x)


def entry(table: Any, index: Any) -> Any:
    """table[index]. Unless the table holds finite numbers, each index is a branch."""
    if not isinstance(index, Node) or index.value is not None or not is_whole(index):
        return table[operator.index(index)]
    values, count = np.asarray(table), len(table)
    if values.dtype.kind not in "biuf" or not np.isfinite(values).all():
        return table[operator.index(index)]
    if not -count <= index < count:
        raise IndexError(f"the index leaves a table of {count} entries")
    first = -count if respondent.get().knowledge.whole_range(index)[0] < 0 else 0
    positions = np.arange(first, count)
    return stepped(index, positions[1:], values[positions])


class TableList(list[Any]):
    """A copy of a user's list of numbers, that a traced value can index."""

    def __getitem__(self, key: Any) -> Any:
        return entry(self, key) if isinstance(key, Node) else super().__getitem__(key)


class TableArray(np.ndarray[Any, np.dtype[Any]]):
    """A view of a user's array of numbers, that a traced value can index."""

    def __getitem__(self, key: Any) -> Any:
        keys = key if isinstance(key, tuple) else (key,)
        places = [k for k, part in enumerate(keys) if isinstance(part, Node)]
        if not places or not all(isinstance(part, Node | int | np.integer | slice) for part in keys):
            if isinstance(key, np.ndarray) and key.dtype == object and any(isinstance(x, Node) for x in key.flat):
                return take(self, key, 0)
            return super().__getitem__(plain_key(key))
        place = places[0]
        rest = [operator.index(x) if isinstance(x, Node) else x for k, x in enumerate(keys) if k != place]
        return entry(np.moveaxis(np.asarray(self), place, 0)[:, *rest], keys[place])

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if not array.ndim else array.view(Vector if array.dtype == object else TableArray)

    def searchsorted(self, v: Any, *arguments: Any, **options: Any) -> Any:
        return np.searchsorted(np.asarray(self), v, *arguments, **options)


def as_table(value: Any) -> Any:
    """An array or a list of numbers as one that a traced value can index, and anything else as it is."""
    if type(value) is np.ndarray and value.ndim and value.dtype.kind in "biuf":
        return value.view(TableArray)
    long = type(value) is list and len(value) > 16  # a short one costs few branches, and may be written to
    return TableList(value) if long and all(isinstance(x, Real) for x in value) else value


def take(a: Any, indices: Any, axis: int | None = None, mode: str = "raise") -> Any:
    table = np.ravel(a) if axis is None else np.moveaxis(np.asarray(a), axis, 0)
    if mode != "raise":
        indices = np.clip(indices, 0, len(table) - 1) if mode == "clip" else np.remainder(indices, len(table))
    if not np.ndim(indices):
        return entry(table, indices)
    found = np.array(each(partial(entry, table), indices).tolist(), object)
    return np.moveaxis(found, range(np.ndim(indices)), np.arange(np.ndim(indices)) + (axis or 0) % np.ndim(a)).view(
        Vector
    )


def _choose(a: Any, choices: Any, mode: str = "raise") -> Any:
    def choose(index: Any, *values: Any) -> Any:
        if mode == "raise" and index < 0:
            raise ValueError("invalid entry in choice array")
        return take(np.array(values, object if is_traced(*values) else float), as_node(index), mode=mode)

    return each(choose, a, *choices)


def searchsorted(a: Any, v: Any, side: str = "left") -> Any:
    if is_traced(a):
        return each(lambda x: sum(as_node(edge <= x if side == "right" else edge < x) for edge in a), v)
    if np.any(np.diff(a) < 0):
        raise TracingError("a table that is searched must be sorted; sort it.")
    return each(lambda x: stepped(x, a, np.arange(len(a) + 1), side), v)


def _digitize(x: Any, bins: Any, right: bool = False) -> Any:
    side = "left" if right else "right"
    falling = not is_traced(bins) and bins[0] > bins[-1]
    return len(bins) - searchsorted(bins[::-1], x, side) if falling else searchsorted(bins, x, side)


def interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None) -> Any:
    """The values `fp` may be traced too."""
    if any(isinstance(position, Node) and position.value is None for position in xp):
        raise TracingError("np.interp needs plain numbers as its positions xp.")
    knots, values = np.array([getattr(position, "value", position) for position in xp], float), list(fp)
    if period is not None and 0 < len(knots) == len(values):
        period, left, right = abs(period), None, None
        order = np.argsort(knots % period)[np.r_[-1, : len(knots), 0]]
        knots = knots[order] % period + np.r_[-period, np.zeros(len(knots)), period]
        x, values = np.remainder(x, period), [values[k] for k in order]
    if not 0 < len(knots) == len(values) or not np.all(np.diff(knots) >= 0):
        raise TracingError("np.interp needs positions that increase, and a value for each.")
    plain = [getattr(value, "value", value) for value in values]
    tabled, repeated = all(isinstance(value, Real) for value in plain), np.any(np.diff(knots) == 0)

    def at(x: Any) -> Any:
        if isinstance(x, Node) and tabled and (repeated or is_timed(x)):
            line = interpolated(x, knots, plain)
        else:
            line = _ramps(x, knots.tolist(), values)
        if not (left is None or as_node(left) is as_node(values[0])):
            line = either(x < knots[0], left, line)
        return line if right is None or as_node(right) is as_node(values[-1]) else either(x > knots[-1], right, line)

    return each(at, x)


def with_ramps(nodes: Sequence[Node]) -> list[Node]:
    """The same expressions with each interpolation in time as a sum of ramps, as release f92ddeb traced it."""
    ramps: dict[Node, Any] = {}
    present = set(order := ordered(nodes))
    for node in order:
        if isinstance(node.operation, Staircase):
            x = node.operands[0]
            for knots, values in list(node.operation.lines.values()):
                if (line := interpolated(x, knots, values)) in present and np.all(np.diff(knots) > 0):
                    ramps[line] = _ramps(settled([x], ramps)[0], knots.tolist(), values.tolist())
    return settled(nodes, ramps) if ramps else list(nodes)


def _ramps(x: Any, knots: list[float], values: list[Any]) -> Any:
    """A sum with kinks and no steps, unless a position is repeated."""
    zero = x.constant(0.0) if hasattr(x, "constant") else 0.0  # differences of constants then stay exact
    total = zero + values[0]
    for start, end, first, last in zip(knots, knots[1:], values, values[1:], strict=False):
        rise = zero + last - first
        if start == end:
            total = total + either(x < start, 0.0, rise)
        else:
            total = total + rise / (zero + end - start) * (np.clip(x, start, end) - start)
    return total


ROUTINES.update(
    {np.interp: interp, np.searchsorted: searchsorted, np.digitize: _digitize, np.choose: _choose, np.take: take}
)
