"""The [data] section of a case file."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from odebound.errors import InputError
from odebound.io.data import read_table
from odebound.io.document import listed
from odebound.models.data import Data
from odebound.models.quantities import as_number

DATA_KEYS = ("columns", "ignore", "sheet", "sd", "weights", "error", "set")


def _per_name(given: Any, key: str) -> Any:
    if isinstance(given, dict):
        return {name: as_number(value, f"{key}.{name}") for name, value in given.items()}
    return None if given is None else as_number(given, key)


def data_path(entry: Mapping[str, Any], folder: Path) -> Path:
    """A path that was written on Windows is found elsewhere too."""
    name: str = entry["file"]
    return folder / (name if (folder / name).exists() else name.replace("\\", "/"))


def read_data(entry: Mapping[str, Any], folder: Path, names: Sequence[str], measured: Callable[..., Any]) -> Data:
    """`measured(names, t, x, p)` gives the expressions that the columns stand for."""
    columns, ignore, sheet = entry.get("columns", {}), listed(entry.get("ignore", [])), entry.get("sheet")
    if not isinstance(columns, dict):
        raise InputError('columns must be a table from headers to names, such as { "Conc." = "x" }.')
    if not all(isinstance(text, str) for text in (entry["file"], sheet or "", *columns.values(), *ignore)):
        raise InputError('file, sheet, columns and ignore hold text; put it in "quotes".')
    found = read_table(data_path(entry, folder), names, columns=columns, ignore=ignore, sheet=sheet)
    sd, weights, error = (_per_name(entry.get(key), key) for key in ("sd", "weights", "error"))
    if found.deviations:
        sd = (sd if isinstance(sd, dict) else {} if sd is None else dict.fromkeys(found.values, sd)) | found.deviations
    data = Data(
        found.times, found.values, measure=partial(measured, list(found.values)), sd=sd, weights=weights, error=error
    )
    data.notes = [f"{entry['file']}: {note}" for note in found.notes]
    return data
