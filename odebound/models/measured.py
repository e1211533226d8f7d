"""Which name, time and deviation belong to each measured value, in whatever form the values are given."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from odebound.engines.interface import Array
from odebound.errors import InputError, suggest
from odebound.models.labels import (
    NAME_LABELS,
    VALUE_LABELS,
    as_text,
    columns_of,
    holds_names,
    holds_numbers,
    is_series,
    is_time,
    name_in,
)

SPREADS = ("sd", "weights", "error")


def as_numbers(given: Any, what: str) -> Array:
    try:
        return np.asarray(np.ma.filled(given.astype(float), np.nan) if np.ma.isMaskedArray(given) else given, float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be numbers, with NaN or None for a missing one.") from None


def times_of(t: Any, values: Any) -> Array:
    """`t` holds the times, or is the label of a column or of the index of the values."""
    index: Any = getattr(values, "index", None)
    times = as_numbers(column_in(values, t) if isinstance(t, str) else t, "the times of the data")
    if times.ndim != 1 or not np.isfinite(times).all():
        raise InputError("the times of the data must be a list of finite numbers.")
    # An index may be in another unit than the times, but the same times in another order would mix up the rows.
    own = np.asarray(index) if is_time(getattr(index, "name", None)) else times
    if own.dtype.kind in "iuf" and not np.array_equal(own, times) and np.array_equal(np.sort(own), np.sort(times)):
        raise InputError("the index of the data holds the times in another order than t; pass the index as t.")
    return times


def column_in(values: Any, label: Any) -> Any:
    """A column of a table, or a level of its index."""
    index: Any = getattr(values, "index", None)
    levels = {name: index.get_level_values(name) for name in getattr(index, "names", ()) if name}
    return _column(levels | (columns_of(values) or {}), label)


def _column(table: Mapping[Any, Any], label: str) -> Any:
    if label not in table:
        raise InputError(f"the data have no column {label!r}; {suggest(label, map(str, table))}")
    return table[label]


def _one_of(labels: list[Any], usual: Sequence[str], what: str, by_label: bool = False) -> Any:
    """The column of a long table that holds `what`: the only one that may, or the one with a usual label."""
    found = labels if len(labels) == 1 and not by_label else [x for x in labels if str(x).lower() in usual]
    if len(found) != 1:
        raise InputError(
            f"a long table needs one column of {what}, not {labels}; label it {usual[0]!r}, or leave the others out."
        )
    return found[0]


class Measured:
    """The values that are not missing. `rows` index the times, and `columns` the `names`.

    `known` holds all that can be measured, and `spreads` the arguments named in `SPREADS`.
    """

    names: list[str]
    rows: Array
    columns: Array
    values: Array

    def __init__(
        self,
        t: Array,
        time_label: Any,
        given: Any,
        spreads: Mapping[str, Any],
        states: Sequence[str],
        known: Collection[str],
        experiment_label: str | None = None,
    ):
        self._t, self._time_label, self._long = t, time_label, False
        self._known = {name: name for name in known}  # the name for which each label stands
        self.notes: list[str] = []
        table = self._as_table(given)
        self.spreads = {what: _column(table or {}, x) if isinstance(x, str) else x for what, x in spreads.items()}
        if table is None:
            self._read_wide(list(states), given)
            return
        table.pop(experiment_label, None)
        used = [x for x in spreads.values() if isinstance(x, str)]
        table = self._without_times({label: x for label, x in table.items() if label in known or label not in used})
        naming = [label for label, x in table.items() if label not in known and holds_names(x, known)]
        unnamed = list(known) == [f"x[{index}]" for index in range(len(states))]
        if naming:
            self._read_long(table.pop(_one_of(naming, NAME_LABELS, "names")), table)
        elif (
            unnamed and not isinstance(given, Mapping) and len(table) == len(states) and table.keys().isdisjoint(known)
        ):
            self.notes = [f"The states have no names, so {', '.join(map(str, table))} stand for {', '.join(states)}."]
            self._known |= dict(zip(map(str, table), states, strict=True))
            self._read_wide(list(states), dict(zip(states, table.values(), strict=True)))
        else:
            self._read_wide(list(table), table)

    def _as_table(self, given: Any) -> dict[Any, Any] | None:
        if not is_series(given):
            return columns_of(given)
        if given.name not in self._known:
            for level in map(given.index.get_level_values, range(given.index.nlevels)):
                if holds_names(level, self._known):
                    long = len(given) == len(self._t)
                    return {"name": level, "value": given} if long else self._by_index(given, "the data")
        return {given.name: given} if isinstance(given.name, str) else None

    @staticmethod
    def _by_index(series: Any, what: str) -> dict[Any, Any]:
        if not series.index.is_unique:
            raise InputError(f"the index of {what} repeats a name; give one entry for each name, or for each time.")
        return dict(series.items())

    def _without_times(self, table: Mapping[Any, Any]) -> dict[Any, Any]:
        timing = [x for x in table if x not in self._known and (is_time(x) or x == self._time_label)]
        for label in timing:
            if not np.array_equal(table[label], self._t):
                raise InputError(f"the column {label!r} differs from the times t; use it as t, or leave it out.")
        return {label: column for label, column in table.items() if label not in timing}

    def _set_names(self, names: list[Any]) -> None:
        for name in names:
            if name not in self._known:
                hint = suggest(str(name), self._known)
                raise InputError(f"the data have a column {name!r}, which the model does not have; {hint}")
        self.names = names

    def _read_wide(self, names: list[Any], given: Any) -> None:
        self._set_names(names)
        columns = self._by_name(given, "the data", np.nan)
        table = np.column_stack(columns) if columns else np.empty((0, 0))
        self.rows, self.columns = np.nonzero(~np.isnan(table))
        self.values = table[self.rows, self.columns]

    def _read_long(self, naming: Any, table: dict[Any, Any]) -> None:
        """One row for each measurement: a column of names, one of values, and perhaps those of the spreads."""
        self._long = True
        for what in SPREADS:
            if what in table and self.spreads[what] is None:
                self.spreads[what] = table.pop(what)
        # A column with a name of the model suggests a wide table, so then only a label can mark the values.
        wide = len(table) > 1 and not table.keys().isdisjoint(self._known)
        numeric = [label for label, column in table.items() if len(table) == 1 or holds_numbers(column)]
        values = as_numbers(table.pop(_one_of(numeric, VALUE_LABELS, "values", wide)), "the data")
        if table:
            self.notes.append(f"The data's further columns were not used: {', '.join(map(str, table))}.")
        names, columns = np.unique(as_text(naming), return_inverse=True)
        if not values.shape == columns.shape == self._t.shape:
            raise InputError(f"the data have {values.size} values and {len(columns)} names, for {len(self._t)} times.")
        self._set_names(names.tolist())
        self.rows = np.flatnonzero(~np.isnan(values))
        self.columns, self.values = columns[self.rows], values[self.rows]

    def keep(self, rows: Array) -> None:
        """Drop the values of the rows that are marked false."""
        self.rows, self.columns, self.values = (x[rows[self.rows]] for x in (self.rows, self.columns, self.values))

    def spread(self, what: str, default: float) -> Array:
        """One of `SPREADS`, for each value."""
        found = np.empty(len(self.rows))
        for index, column in enumerate(self._by_name(self._labelled(self.spreads[what], what), what, default)):
            own = self.columns == index
            found[own] = column[self.rows[own]]
        return found

    def _labelled(self, given: Any, what: str) -> Any:
        """A spread as a dictionary by name, if it has labels."""
        if isinstance(given, Mapping):
            return given
        if not is_series(given):
            table = columns_of(given)
        elif self._is_by_name(given):
            table = self._by_index(given, what)
        else:
            table = {given.name: given} if name_in(given.name, self._known) in self._known else None
        if table is None:
            return given
        table = self._without_times(table)
        by_name = {self._known.get(name_in(label, self._known), label): x for label, x in table.items()}
        if len(by_name) < len(table):
            raise InputError(f"two of the labels {list(table)} of {what} are about the same name; keep one.")
        return by_name

    def _is_by_name(self, series: Any) -> bool:
        """Whether a series has an entry for each name, and not for each row."""
        if len(series) != len(self._t):
            return any(isinstance(label, str) for label in series.index)
        return bool(series.index.is_unique) and holds_names(series.index, self._known)

    def _by_name(self, given: Any, what: str, default: float) -> list[Array]:
        """For each of the names, an entry for each time."""
        names = self.names
        if isinstance(given, Mapping):
            for name in given:
                if name not in names:
                    raise InputError(f"{what} names {name!r}, which is not measured; {suggest(str(name), names)}")
            columns = [as_numbers(given.get(name, default), f"{what} of {name}") for name in names]
        else:
            table = as_numbers(default if given is None else given, what)
            single = self._long or table.ndim == 0 or (table.ndim == 1 and len(names) == 1)
            if not single and table.shape[-1] != len(names):
                raise InputError(f"{what} needs a column for each of {', '.join(names)}; or give them by name.")
            columns = [table if single else table[..., index] for index in range(len(names))]
        for name, column in zip(names, columns, strict=True):
            if column.shape not in ((), self._t.shape):
                raise InputError(f"{what} of {name} has the shape {list(column.shape)}, for {len(self._t)} times.")
        return [np.broadcast_to(column, self._t.shape) for column in columns]
