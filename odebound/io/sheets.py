"""Rows of cells, and those of delimited text, with no meaning given to them."""

import csv
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from odebound.errors import InputError

MOST_COLUMNS = 20_000
MOST_CELLS = 10_000_000
_LONGEST_LINE = 2_000_000

SPACES = " "
DELIMITERS = ("\t", ";", ",", "|", SPACES)
# Between spaces, a unit in brackets belongs to the word before it.
_WORD = re.compile(r'"([^"]*)"|(\S+(?:\s[(\[][^\s()\[\]]*[)\]])?)')
_GROUPING = re.compile(r'["(\[]')

Cell = str | float


class Row(NamedTuple):
    number: int  # as an editor or a spreadsheet shows it
    cells: list[Cell]


def text_lines(text: str) -> list[str]:
    """With their line ends. Unlike `splitlines`, this ends a line at nothing else."""
    lines = re.findall(r".*\n|.+", text)
    if max(map(len, lines), default=0) > _LONGEST_LINE:
        raise InputError(f"a row is longer than the limit of {_LONGEST_LINE} characters.")
    return lines


def text_rows(lines: list[str], delimiter: str) -> Iterator[Row]:
    """The rows that hold anything."""
    if delimiter == SPACES:
        for number, line in enumerate(lines, 1):
            words = [quoted or word for quoted, word in _WORD.findall(line)] if _GROUPING.search(line) else line.split()
            if row := _text_row(number, words):
                yield row
        return
    reader, done = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 0
    try:
        for cells in reader:
            if reader.line_num > done + 1:  # a stray quote would swallow the rows below it
                list(csv.reader(lines[done : reader.line_num], delimiter=delimiter, skipinitialspace=True, strict=True))
            if row := _text_row(done + 1, cells):
                yield row
            done = reader.line_num
    except csv.Error:
        raise InputError(f"row {done + 1}: a quote is never closed, or a cell is far too long; correct it.") from None


def _text_row(number: int, cells: list[Any]) -> Row | None:
    """Most rows have nothing to clean, which is far quicker to see for a whole row than for each cell."""
    text = "".join(cells)
    if text and text.isprintable() and " " not in text and len(cells) <= MOST_COLUMNS:
        return Row(number, cells)
    return cleaned_row(number, cells)


def cleaned_row(number: int, values: list[Any]) -> Row | None:
    """None if it holds nothing."""
    if len(values) > MOST_COLUMNS:
        raise InputError(f"row {number}: it has more than the limit of {MOST_COLUMNS} columns.")
    cells = [_cell(value) for value in values]
    return Row(number, cells) if cells.count("") < len(cells) else None


def _cell(value: Any) -> Cell:
    if type(value) is float:
        return value
    return "" if value is None else " ".join(str(value).replace("\u200b", "").replace("\ufeff", "").split())
