"""The cells of xlsx workbooks, read in bounded memory."""

import io
import warnings
import zipfile
from typing import IO, Any
from xml.parsers import expat

from odebound.errors import InputError
from odebound.io.sheets import MOST_CELLS, Cell, Row, cleaned_row
from odebound.io.zips import CHUNK, check_unpacked_size

MOST_UNPACKED_BYTES = 200_000_000
_MOST_COMPRESSION = 100  # spreadsheets reach about 10
_ALWAYS_UNPACKED = 20_000_000  # bytes
_MOST_HELD_ELEMENTS = 300_000
_MOST_HELD_BYTES = 20_000_000
_MOST_RECORDS = 2_000_000


def is_workbook(raw: bytes) -> bool:
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("it is an xls workbook, or has a password; save it as xlsx or CSV.")
    return raw.startswith(b"PK\x03\x04")


def workbook_rows(raw: bytes) -> dict[str, list[Row]]:
    """The rows that hold anything, for each sheet."""
    try:
        with _Workbook(raw) as archive, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            sheets = _values(archive, results=False)
            if any(_is_formula(cell) for rows in sheets.values() for row in rows for cell in row.cells):
                _put_results(sheets, _values(archive, results=True))
        return sheets
    except (InputError, ImportError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        if isinstance(error.__cause__, InputError):  # or wraps it, if it is a ValueError
            raise error.__cause__ from None
        raise InputError("it is no xlsx workbook, or a damaged one; save it again as xlsx or CSV.") from None


class _Workbook(zipfile.ZipFile):
    """Measures each part before openpyxl parses it, which takes some hundred bytes for each element it holds.

    openpyxl holds all of a part that it `read`s. Of one that it `open`s, it drops each row or shared string in turn.
    """

    def __init__(self, raw: bytes):
        super().__init__(io.BytesIO(raw))
        with zipfile.ZipFile(io.BytesIO(raw)) as plain:
            check_unpacked_size(plain, min(max(_MOST_COMPRESSION * len(raw), _ALWAYS_UNPACKED), MOST_UNPACKED_BYTES))
        self._measured: set[str] = set()

    def read(self, name: Any, pwd: bytes | None = None) -> bytes:
        _Part(name, ()).measure(super().open(name))
        return super().open(name).read()

    def open(self, name: Any, *arguments: Any, **options: Any) -> IO[bytes]:
        if name not in self._measured:
            _Part(name, ("row", "si")).measure(super().open(name))
            self._measured.add(name)
        return super().open(name, *arguments, **options)


class _Part:
    """Counts what a reader of some XML holds at once, if it drops the content of each record at its end."""

    def __init__(self, name: str, records: tuple[str, ...]):
        self._name = name
        self._tags = {f"http://schemas.openxmlformats.org/spreadsheetml/2006/main {tag}" for tag in records}
        self._elements = self._bytes = self._records = self._before_record = 0

    def _start(self, tag: str, _: object) -> None:
        if tag in self._tags:
            self._before_record = self._elements
        self._elements += 1

    def _end(self, tag: str) -> None:
        if tag in self._tags:
            self._elements, self._bytes, self._records = self._before_record, 0, self._records + 1

    def _refuse_entities(self, *_: object) -> None:
        raise ValueError("no spreadsheet declares entities, which can expand without limit")

    def measure(self, source: IO[bytes]) -> None:
        parser = expat.ParserCreate(namespace_separator=" ")
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.EntityDeclHandler = self._refuse_entities
        while chunk := source.read(CHUNK):
            self._bytes += len(chunk)
            parser.Parse(chunk)
            if self._elements > _MOST_HELD_ELEMENTS or self._bytes > _MOST_HELD_BYTES or self._records > _MOST_RECORDS:
                raise InputError(
                    f"its part {self._name} is over the limit for a row's length, for formatting, or of "
                    f"{_MOST_RECORDS} rows; save the table alone, or as CSV."
                )


def _values(archive: _Workbook, results: bool) -> dict[str, list[Row]]:
    from openpyxl.reader.excel import ExcelReader

    def value(cell: Any) -> Any:
        if cell.data_type == "f" and not isinstance(cell.value, str):
            return "=..."
        return "NA" if results and cell.data_type == "str" and not cell.value else cell.value  # a formula gave ""

    reader = ExcelReader(archive.fp, read_only=True, data_only=results, keep_links=False)
    reader.archive = archive
    reader.read_chartsheet = lambda *_: None  # a chart holds a copy of all its points
    reader.read()
    sheets: dict[str, list[Row]] = {}
    count = 0
    for sheet in reader.wb.worksheets:
        sheet.reset_dimensions()  # some programs state too few, and the rest would be dropped
        rows = sheets[sheet.title] = []
        for number, cells in enumerate(sheet.iter_rows(), 1):
            if (count := count + 1 + len(cells)) > MOST_CELLS:
                raise InputError(f"it has more than the limit of {MOST_CELLS} cells.")
            if row := cleaned_row(number, [*map(value, cells)]):
                rows.append(row)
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
