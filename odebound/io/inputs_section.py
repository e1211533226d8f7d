"""The [inputs] section of a case file: known signals, given inline or by a column of a table."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from odebound.engines.interface import Array
from odebound.errors import InputError, suggest
from odebound.graph.node import Node
from odebound.graph.steps import Staircase, interpolated
from odebound.io.data_section import TABLE_KEYS, data_path, read_file
from odebound.io.document import table
from odebound.models.quantities import as_number

_BETWEEN = ("held", "linear")


class Input(NamedTuple):
    times: Array
    values: Array
    linear: bool
    file: Path | None = None
    column: str = ""
    notes: tuple[str, ...] = ()

    def at(self, time: Node) -> Node:
        """The first value holds before the first time, and the last after the last."""
        if self.linear and len(self.times) > 1:
            return interpolated(time, self.times, self.values)
        signal: Node = Staircase.of(self.times[1:], self.values)(time)
        return signal


def read_input(name: str, entry: Any, folder: Path, number: Callable[[Any], Any]) -> Input:
    """`number` reads a constant expression."""
    from_file = isinstance(entry, dict) and not entry.keys().isdisjoint(("file", "column"))
    if from_file and not entry.keys().isdisjoint(("times", "values")):
        raise InputError("give either times and values, or a file and its column.")
    table(entry, *((["file"], ["column", "between", *TABLE_KEYS]) if from_file else (["times", "values"], ["between"])))
    if (between := entry.get("between", "held")) not in _BETWEEN:
        raise InputError(f"between cannot be {between!r}; {suggest(str(between), _BETWEEN)}")
    if from_file:
        found = _from_file(entry, folder, entry.get("column", name), between == "linear")
    else:
        times, values = (_numbers(entry[key], key, number) for key in ("times", "values"))
        if len(times) != len(values):
            raise InputError(f"there are {len(times)} times and {len(values)} values; give one value for each time.")
        found = Input(times, values, between == "linear")
    for index in np.flatnonzero(found.times[1:] <= found.times[:-1]):
        earlier, later = found.times[index : index + 2].tolist()
        raise InputError(f"the time {later!r} follows {earlier!r}; list the times in increasing order, each once.")
    return found


def _numbers(given: Any, key: str, number: Callable[[Any], Any]) -> Array:
    if not isinstance(given, list) or not given:
        raise InputError(f"{key} must be a list of one or more numbers, such as [0, 5].")
    return np.array([as_number(number(entry), f"{key}[{index}]") for index, entry in enumerate(given)])


def _from_file(entry: dict[str, Any], folder: Path, column: Any, linear: bool) -> Input:
    if not isinstance(column, str):
        raise InputError('column is the header of a column; put it in "quotes".')
    found = read_file(entry, folder, [column], skip_others=True)
    given = ~np.isnan(values := found.values[column])
    return Input(found.times[given], values[given], linear, data_path(entry, folder), column, tuple(found.notes))
