"""The [data] section of a case file."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from odebound.errors import InputError
from odebound.io.data import Measurements, read_table
from odebound.io.document import listed
from odebound.models.data import Data
from odebound.models.quantities import as_number

TABLE_KEYS = ("columns", "ignore", "sheet")
DATA_KEYS = (*TABLE_KEYS, "sd", "weights", "error", "set")


def _per_name(given: Any, key: str) -> Any:
    if isinstance(given, dict):
        return {name: as_number(value, f"{key}.{name}") for name, value in given.items()}
    return None if given is None else as_number(given, key)


def data_path(entry: Mapping[str, Any], folder: Path) -> Path:
    """A path that was written on Windows is found elsewhere too."""
    name: str = entry["file"]
    return folder / (name if (folder / name).exists() else name.replace("\\", "/"))


def read_file(
    entry: Mapping[str, Any], folder: Path, names: Sequence[str], skipped: Sequence[str] = (), skip_others: bool = False
) -> Measurements:
    """The table that an entry names. `skipped` are headers to leave out, unless the entry gives them a meaning."""
    columns, ignore, sheet = entry.get("columns", {}), listed(entry.get("ignore", [])), entry.get("sheet")
    if not isinstance(columns, dict):
        raise InputError('columns must be a table from headers to names, such as { "Conc." = "x" }.')
    if not all(isinstance(text, str) for text in (entry["file"], sheet or "", *columns.values(), *ignore)):
        raise InputError('file, sheet, columns and ignore hold text; put it in "quotes".')
    ignore = [*ignore, *(header for header in skipped if header not in columns and header not in names)]
    path = data_path(entry, folder)
    found = read_table(path, names, columns=columns, ignore=ignore, sheet=sheet, skip_others=skip_others)
    return found._replace(notes=[f"{entry['file']}: {note}" for note in found.notes])


def read_data(
    entry: Mapping[str, Any],
    folder: Path,
    names: Sequence[str],
    measured: Callable[..., Any],
    inputs: Sequence[tuple[Path, str]],
) -> Data:
    """`measured(names, t, x, p)` gives the expressions that the columns stand for.

    `inputs` are the files and the columns that inputs are read from, since one log often holds both.
    """
    own = data_path(entry, folder) if isinstance(entry["file"], str) else None
    found = read_file(entry, folder, names, [column for file, column in inputs if file == own])
    sd, weights, error = (_per_name(entry.get(key), key) for key in ("sd", "weights", "error"))
    if found.deviations:
        sd = (sd if isinstance(sd, dict) else {} if sd is None else dict.fromkeys(found.values, sd)) | found.deviations
    data = Data(
        found.times, found.values, measure=partial(measured, list(found.values)), sd=sd, weights=weights, error=error
    )
    data.notes = found.notes
    return data
