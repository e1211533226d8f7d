"""PEtab's tables, as rows that know their place."""

import math
import re
from collections.abc import Collection, Iterable, Sequence
from contextlib import AbstractContextManager
from functools import cache
from pathlib import Path
from typing import NamedTuple

from odebound.errors import InputError, noted, suggest
from odebound.io import numerals
from odebound.io.places import PlacedError, at
from odebound.io.sheets import MOST_CELLS, text_lines, text_rows
from odebound.io.text import read_text, with_doubt

MOST_BYTES = 100_000_000
IDENTIFIER = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")
_INFINITE = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE)
_LABELS = ("parameterName", "conditionName", "observableName", "name", "datasetId", "replicateId")  # they need no note


class File(NamedTuple):
    name: str  # as the YAML file has it
    path: Path


def as_number(text: str, mark: str = ".") -> float:
    """It may be infinite, and is NaN for a missing one."""
    if _INFINITE.fullmatch(text):
        return float(text)
    if not (numerals.is_number(text) or numerals.is_missing(text)):
        raise InputError(f"{numerals.quoted(text)} is not a number; write a plain one.")
    return numerals.number(text, mark)


class Row:
    def __init__(self, table: "Table", number: int, cells: dict[str, str]):
        self.table, self._number, self.cells = table, number, cells

    def __getitem__(self, column: str) -> str:
        """Empty for a column that is left out, and for the NaN that pandas writes."""
        text = self.cells.get(column, "")
        return "" if text.lower() == "nan" else text

    @property
    def place(self) -> str:
        return f"{self.table.name}, row {self._number}"

    def at(self, column: str) -> AbstractContextManager[None]:
        return at(f"{self.place}, column {column}", final=True)

    def error(self, column: str, text: str) -> InputError:
        return PlacedError(with_doubt(f"{self.place}, column {column}: {text}", self.table.doubt))

    def identifier(self, column: str) -> str:
        if not IDENTIFIER.fullmatch(text := self[column]):
            raise self.error(column, f"{numerals.quoted(text)} is no id; use letters, digits and underscores.")
        return text

    def number(self, column: str, finite: bool = True, required: bool = True) -> float:
        mark = self.table.mark(column)
        with self.at(column):
            value = as_number(self[column], mark)
            if (required and math.isnan(value)) or (finite and math.isinf(value)):
                raise InputError(f"it {'is infinite' if math.isinf(value) else 'has no value'}; give a finite number.")
        return value

    def time(self) -> float:
        """It may be infinite."""
        if 1e100 < abs(time := self.number("time", finite=False)) < math.inf:
            raise self.error("time", "it is beyond the limit of 1e100; write inf for a steady state.")
        return time

    def choice(self, column: str, choices: Collection[str], default: str | None = None) -> str:
        if (text := self[column] or default) is None or text not in choices:
            raise self.error(column, f"it cannot be {numerals.quoted(self[column])}; {suggest(self[column], choices)}")
        return text


class Table:
    def __init__(self, file: File, required: Sequence[str], optional: Collection[str] | None = ()):
        """With None for the `optional` columns, all are used."""
        self.name, self.mark = file.name, cache(self._mark)
        with at(file.name), (text := read_text(file.path, MOST_BYTES)).reading() as content:
            lines, self.doubt = text_lines(content), text.doubt
            first = next((line for line in lines if line.strip()), "")
            delimiter = next((x for x in "\t;," if x in first), "\t")
            if not (rows := [*text_rows(lines, delimiter)]):
                raise InputError(f"it is empty; it needs the columns {', '.join(required)}.")
            header = rows.pop(0)
            self.header = [str(cell) for cell in header.cells]
            if len(self.header) * len(rows) > MOST_CELLS:
                raise InputError(f"it has more than the limit of {MOST_CELLS:,} cells.")
        self._check_header(header.number, required)
        self.rows = [self._row(row.number, [*map(str, row.cells)]) for row in rows]
        self.header = [name for name in self.header if name]
        unused = [] if optional is None else [x for x in self.header if x not in (*required, *optional, *_LABELS)]
        filled = (name for name in unused if any(row[name] for row in self.rows))
        self.notes = noted(f"Columns of {self.name} that are not used", filled)

    def _check_header(self, number: int, required: Sequence[str]) -> None:
        seen: set[str] = set()
        for name in filter(None, self.header):
            if name in seen:
                raise InputError(f"{self.name}, row {number}, column {name}: it stands twice; keep one.")
            seen.add(name)
        for name in (name for name in required if name not in seen):
            message = f"{self.name}, row {number}: the column {name} is missing; {suggest(name, self.header)}"
            raise InputError(with_doubt(message, self.doubt))

    def _row(self, number: int, cells: list[str]) -> Row:
        for index, cell in enumerate(cells):
            if cell and not any(self.header[index : index + 1]):
                raise InputError(f"{self.name}, row {number}, column {index + 1}: it has no header; add one.")
        return Row(self, number, dict(zip(self.header, cells, strict=False)))

    def _mark(self, column: str) -> str:
        with at(f"{self.name}, column {column}", final=True):
            return numerals.decimal_mark(((row._number, row[column]) for row in self.rows), ".")


def by_id(tables: Iterable[Table], column: str) -> dict[str, Row]:
    found: dict[str, Row] = {}
    for row in (row for table in tables for row in table.rows):
        if (first := found.setdefault(name := row.identifier(column), row)) is not row:
            raise row.error(column, f"{name} is also in {first.place}; keep one.")
    return found
