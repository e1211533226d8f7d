"""The cells of delimited text and of xlsx workbooks, with no meaning given to them."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any, NamedTuple

from odebound.errors import InputError

MOST_COLUMNS = 20_000
MOST_CELLS = 10_000_000
MOST_UNPACKED_BYTES = 200_000_000

SPACES = " "
DELIMITERS = ("\t", ";", ",", "|", SPACES)
# Between spaces, a unit in brackets belongs to the word before it.
_WORD = re.compile(r'"([^"]*)"|(\S+(?:\s[(\[][^\s()\[\]]*[)\]])?)')

Cell = str | float


class Row(NamedTuple):
    number: int  # as an editor or a spreadsheet shows it
    cells: list[Cell]


def text_rows(lines: list[str], delimiter: str) -> Iterator[Row]:
    """The rows that hold anything."""
    if delimiter == SPACES:
        for number, line in enumerate(lines, 1):
            yield from _unless_empty(number, [quoted or word for quoted, word in _WORD.findall(line)])
        return
    reader, done = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 0
    try:
        for cells in reader:
            if reader.line_num > done + 1:  # a stray quote would swallow the rows below it
                list(csv.reader(lines[done : reader.line_num], delimiter=delimiter, skipinitialspace=True, strict=True))
            yield from _unless_empty(done + 1, cells)
            done = reader.line_num
    except csv.Error:
        raise InputError(f"row {done + 1}: a quote is never closed, or a cell is far too long; correct it.") from None


def _unless_empty(number: int, values: Any) -> Iterator[Row]:
    if len(values) > MOST_COLUMNS:
        raise InputError(f"row {number}: it has more than the limit of {MOST_COLUMNS} columns.")
    cells = [_cell(value) for value in values]
    if any(cell != "" for cell in cells):
        yield Row(number, cells)


def _cell(value: Any) -> Cell:
    if type(value) is float:
        return value
    return "" if value is None else " ".join(str(value).replace("\u200b", "").replace("\ufeff", "").split())


def is_workbook(raw: bytes) -> bool:
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("it is an xls workbook, or has a password; save it as xlsx or CSV.")
    return raw.startswith(b"PK\x03\x04")


def workbook_rows(raw: bytes) -> dict[str, list[Row]]:
    """The rows that hold anything, for each sheet."""
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MOST_UNPACKED_BYTES:
                raise InputError(f"unpacked, it is larger than the limit of {MOST_UNPACKED_BYTES // 10**6} MB.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            sheets = _values(raw, results=False)
            if any(_is_formula(cell) for rows in sheets.values() for row in rows for cell in row.cells):
                _put_results(sheets, _values(raw, results=True))
        return sheets
    except (InputError, ImportError):
        raise
    except Exception:  # openpyxl passes on whatever its zip and XML readers raise
        raise InputError("it is no xlsx workbook, or a damaged one; save it again as xlsx or CSV.") from None


def _values(raw: bytes, results: bool) -> dict[str, list[Row]]:
    import openpyxl  # type: ignore[import-untyped, unused-ignore]

    def value(cell: Any) -> Any:
        if cell.data_type == "f" and not isinstance(cell.value, str):
            return "=..."
        return "NA" if results and cell.data_type == "str" and not cell.value else cell.value  # a formula gave ""

    sheets: dict[str, list[Row]] = {}
    count = 0
    for sheet in openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=results).worksheets:
        sheet.reset_dimensions()  # some programs state too few, and the rest would be dropped
        rows = sheets[sheet.title] = []
        for number, cells in enumerate(sheet.iter_rows(), 1):
            if (count := count + 1 + len(cells)) > MOST_CELLS:
                raise InputError(f"it has more than the limit of {MOST_CELLS} cells.")
            rows += _unless_empty(number, [*map(value, cells)])
    return sheets


def _is_formula(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.startswith("=")


def _put_results(sheets: dict[str, list[Row]], results: dict[str, list[Row]]) -> None:
    """A formula without a stored result stays as it is, so that it is not taken for a missing value."""
    for title, rows in sheets.items():
        by_number = dict(results[title])
        for number, cells in rows:
            for column, result in enumerate(by_number.get(number, [])[: len(cells)]):
                if result != "":
                    cells[column] = result
