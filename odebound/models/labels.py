"""Data frames, series and structured arrays, as dictionaries by label. No library of theirs is imported."""

import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from odebound.errors import InputError

_TIMES = ("t", "time", "times")
# Labels that the columns of a long table go by, in lower case.
NAME_LABELS = ("name", "variable", "observable", "observableid", "species", "state", "output", "analyte", "quantity")
VALUE_LABELS = ("value", "values", "measurement", "measured", "observation", "observed", "dv")


def is_series(given: Any) -> bool:
    return getattr(given, "ndim", None) == 1 and hasattr(given, "index") and hasattr(given, "name")


def columns_of(given: Any) -> dict[Any, Any] | None:
    """The columns of a table by label. None for anything else, and for a frame whose columns are only numbered."""
    if isinstance(given, Mapping):
        return dict(given)
    if isinstance(given, list | tuple) and given and (first := _labelled(given[0])):
        rows = [_labelled(row) for row in given]
        if any(row.keys() != first.keys() for row in rows):
            raise InputError("the rows of the data have different labels; give each the same, with NaN where needed.")
        return {label: [row[label] for row in rows] for label in first}
    if isinstance(given, np.ndarray):
        labels = list(given.dtype.names or ())
    elif is_series(given):
        return None
    else:
        labels = list(getattr(given, "column_names", getattr(given, "columns", ())))
    if all(isinstance(label, int | np.integer) for label in labels):
        return None
    for label in (label for label in labels if labels.count(label) > 1):
        raise InputError(f"two columns have the label {label!r}; give repeated measurements rows of their own.")
    return {label: given[label] for label in labels}


def _labelled(row: Any) -> dict[Any, Any]:
    """A named tuple, a series or a dictionary by its labels; empty for a row that has only positions."""
    entries = row._asdict() if hasattr(row, "_asdict") else dict(row.items()) if hasattr(row, "items") else {}
    return entries if any(isinstance(label, str) for label in entries) else {}


def holds_names(column: Any, known: Collection[str]) -> bool:
    """Whether a column or an index is of text, with one of the known names in it."""
    entries = np.asarray(column) if hasattr(column, "dtype") else np.asarray(column, object)
    return entries.ndim == 1 and entries.dtype.kind in "OUST" and bool(np.isin(as_text(entries), list(known)).any())


def is_blank(entry: Any) -> bool:
    return str(entry).strip() in ("", "None", "nan", "<NA>", "NaT")


def holds_numbers(column: Any) -> bool:
    """Whether any entry is a number, or text that starts like one."""
    entries = np.asarray(column)
    return entries.dtype.kind in "iuf" or any(re.match(r"\W{0,2}\d", text) for text in np.unique(as_text(entries)))


def as_text(column: Any) -> np.ndarray:
    return np.asarray(column).astype(str)


def is_time(label: Any) -> bool:
    """A lone T is a temperature."""
    return isinstance(label, str) and label != "T" and label.lower() in _TIMES


def name_in(label: Any, known: Collection[str]) -> Any:
    """The name that a label such as x, x_sd or sd(x) is about; the label itself if there is none."""
    if label in known or not isinstance(label, str):
        return label
    found = [x for x in known if re.fullmatch(rf"{re.escape(x)}[\W_].+|.+[\W_]{re.escape(x)}\)?", label)]
    longest = [x for x in found if len(x) == max(map(len, found))]
    return longest[0] if len(longest) == 1 else label
