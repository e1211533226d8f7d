"""The [data] section of a case file."""

import itertools
import math
import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from odebound.engines.interface import Array
from odebound.errors import InputError, suggest
from odebound.io.data import Measurements, read_table
from odebound.io.document import listed, table
from odebound.io.numerals import decimal_mark, number, quoted
from odebound.io.places import at
from odebound.io.text import with_doubt
from odebound.models.data import Data
from odebound.models.quantities import as_number

TABLE_KEYS = ("columns", "ignore", "sheet")
DATA_KEYS = (*TABLE_KEYS, "sd", "weights", "error", "transform", "set", "own", "span", "experiment", "rows")


class Experiment(NamedTuple):
    data: Data
    changes: dict[str, Any]  # what its `set` gives, with numbers in place of columns
    label: str | None  # its entry in the column of experiments, if there is one


def _per_name(given: Any, key: str, read: Callable[[Any, str], Any] = as_number) -> Any:
    if isinstance(given, dict):
        return {name: read(value, f"{key}.{name}") for name, value in given.items()}
    return None if given is None else read(given, key)


def data_path(entry: Mapping[str, Any], folder: Path) -> Path:
    """A path that was written on Windows is found elsewhere too."""
    name: str = entry["file"]
    return folder / (name if (folder / name).exists() else name.replace("\\", "/"))


def read_file(
    entry: Mapping[str, Any],
    folder: Path,
    names: Sequence[str],
    skipped: Sequence[str] = (),
    skip_others: bool = False,
    labels: Sequence[str] = (),
) -> Measurements:
    """The table that an entry names. `skipped` are headers to leave out, unless the entry gives them a meaning."""
    columns, ignore, sheet = entry.get("columns", {}), listed(entry.get("ignore", [])), entry.get("sheet")
    if not isinstance(columns, dict):
        raise InputError('columns must be a table from headers to names, such as { "Conc." = "x" }.')
    if not all(isinstance(text, str) for text in (entry["file"], sheet or "", *columns.values(), *ignore)):
        raise InputError('file, sheet, columns and ignore hold text; put it in "quotes".')
    ignore = [*ignore, *(header for header in skipped if header not in columns and header not in names)]
    path = data_path(entry, folder)
    found = read_table(path, names, columns=columns, ignore=ignore, sheet=sheet, skip_others=skip_others, labels=labels)
    return found._replace(notes=[f"{entry['file']}: {note}" for note in found.notes])


def read_data(
    entry: Mapping[str, Any],
    folder: Path,
    names: Sequence[str],
    measured: Callable[..., Any],
    deviation: Callable[[Any, str], Any],
    inputs: Sequence[tuple[Path, str]],
) -> list[Experiment]:
    """`measured(names, t, x, p)` gives the expressions that the columns stand for, and `deviation(text, key)` turns an
    entry of `sd` into a number or a function.

    `inputs` are the files and the columns that inputs are read from, since one log often holds both.
    """
    changes, wanted, splitting = entry.get("set", {}), entry.get("rows", {}), entry.get("experiment")
    if not isinstance(changes, dict) or not isinstance(wanted, dict):
        raise InputError('set and rows are tables, such as set = { dose = 5 } and rows = { Subject = "A" }.')
    read = {k: table(x, ["column"])["column"] for k, x in changes.items() if isinstance(x, dict) and "column" in x}
    labels = [*wanted, *read.values(), *([] if splitting is None else [splitting])]
    if not all(isinstance(header, str) for header in labels):
        raise InputError('experiment and column each hold one header; put it in "quotes".')
    own = data_path(entry, folder) if isinstance(entry["file"], str) else None
    skipped = [column for file, column in inputs if file == own]
    found = read_file(entry, folder, names, skipped, labels=labels)
    data = Data(
        found.times,
        found.values,
        measure=partial(measured, list(found.values)),
        sd=_deviations(_per_name(entry.get("sd"), "sd", deviation), found),
        weights=_per_name(entry.get("weights"), "weights"),
        error=_per_name(entry.get("error"), "error"),
        transform=entry.get("transform"),
        own=entry.get("own", ()),
    )
    data.notes = found.notes
    kept = np.ones(len(found.times), bool)
    for header, entries in wanted.items():
        kept &= _rows_with(found, header, listed(entries))
    if not kept.any():
        raise InputError("no row has all the entries that `rows` asks for; ask for fewer.")
    parts: dict[Any, Array] = {None: kept}
    if splitting is not None:
        texts = _texts(found, splitting)
        parts = {text: kept & (texts == text) for text in dict.fromkeys(texts[kept].tolist())}
    return [
        Experiment(data.only(rows), changes | {name: _setting(found, x, rows) for name, x in read.items()}, label)
        for label, rows in parts.items()
    ]


def _deviations(sd: Any, found: Measurements) -> Any:
    """A column of deviations takes the place of a number, and of an expression that is for all names."""
    if not found.deviations:
        return sd
    by_name = sd if isinstance(sd, dict) else {} if sd is None else dict.fromkeys(found.values, sd)
    replaced = [name for name in found.deviations if callable(by_name.get(name))]
    if replaced and (isinstance(sd, dict) or len(replaced) == len(by_name)):
        raise InputError(
            f"{replaced[0]} has a column of deviations and an sd to estimate; ignore the column, or drop sd."
        )
    return by_name | found.deviations


def _text(cell: Any) -> str:
    """A workbook holds the label 1 as 1.0, and so may a text file."""
    return re.sub(r"^(-?\d+)[.,]0$", r"\1", str(cell).strip())


def _texts(found: Measurements, header: str) -> Array:
    if "" in found.labels[header]:
        raise InputError(f"the column {quoted(header)} has empty cells; fill in every row.")
    return np.array([*map(_text, found.labels[header])])


def _rows_with(found: Measurements, header: str, entries: Sequence[Any]) -> Array:
    texts = _texts(found, header)
    if found.mark == ",":
        entries = [_text(x).replace(".", ",") if isinstance(x, float) and _text(x) not in texts else x for x in entries]
    for text in (text for text in map(_text, entries) if text not in texts):
        message = f"no row has {quoted(text)} under {quoted(header)}; {suggest(text, np.unique(texts).tolist())}"
        raise InputError(with_doubt(message, found.doubt))
    return np.isin(texts, [*map(_text, entries)])


def _setting(found: Measurements, header: str, rows: Array) -> float:
    """The one number that a column has for an experiment. It need not be repeated in each row."""
    cells = dict.fromkeys(itertools.compress(found.labels[header], rows))
    with at(f"column {quoted(header)}"):
        mark = decimal_mark(zip(found.rows, found.labels[header], strict=True), found.mark)
        values = {value for cell in cells if not math.isnan(value := number(cell, mark))}
    if len(values) != 1:
        raise InputError(
            f"the column {quoted(header)} has {len(values)} different numbers in one experiment; "
            "give it one, or tell the experiments apart with `experiment` or `rows`."
        )
    return values.pop()
