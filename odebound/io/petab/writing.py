"""A fit as a PEtab parameter table."""

import csv
import hashlib
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from odebound.errors import InputError
from odebound.io.numerals import is_number
from odebound.io.outputs import check_writable
from odebound.io.petab.tables import Table
from odebound.io.tables import for_spreadsheets
from odebound.models.parameter_table import ParameterTable


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def parameter_table(tables: Sequence[Table], nominal: dict[str, float], files: Iterable[Path]) -> ParameterTable:
    """All the tables as one."""
    header = list(dict.fromkeys([*(name for table in tables for name in table.header), "nominalValue"]))
    rows = [[row.cells.get(name, "") for name in header] for table in tables for row in table.rows]
    return ParameterTable(header, rows, nominal, [f"{path.name}:{_digest(path)}" for path in files])


def _as_text(cell: str) -> str:
    """A spreadsheet takes no list of numbers for a formula that could do harm."""
    numeric = all(is_number(part.strip()) or part.lower() in ("-inf", "+inf") for part in cell.split(";"))
    return cell if numeric else str(for_spreadsheets(cell))


def write_parameters(
    table: ParameterTable | None, values: Mapping[str, float] | None, path: str | os.PathLike[str]
) -> None:
    """With the values as the nominal ones."""
    if table is None:
        raise InputError("only the fit of a PEtab problem has a parameter table; use to_csv.")
    if values is None:
        raise InputError("no fit was found, so there is no parameter table to write.")
    check_writable(path := Path(path))
    if path.is_file() and f"{path.resolve().name}:{_digest(path)}" in table.digests:
        raise InputError(f"{path}: writing it would replace an input; choose another name.")
    ids, nominal = (table.header.index(name) for name in ("parameterId", "nominalValue"))
    rows = [list(row) for row in table.rows]
    for row in (row for row in rows if row[ids] in values):
        row[nominal] = repr(float(values[row[ids]]))
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, delimiter="\t", lineterminator="\n").writerows(map(_as_text, x) for x in (table.header, *rows))
