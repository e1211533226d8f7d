"""Tables of measurements as people save them. Whatever is left out is noted, and whatever is ambiguous is refused."""

import itertools
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from odebound.engines.interface import Array
from odebound.errors import InputError, suggest
from odebound.io.headers import NO_TIME, Kind, Meaning, Vocabulary
from odebound.io.long_tables import NAMES, widened, with_roles
from odebound.io.numerals import Numerals, decimal_mark, is_missing, is_number, number, quoted
from odebound.io.places import at
from odebound.io.sheets import DELIMITERS, MOST_CELLS, SPACES, Cell, Row, text_lines, text_rows
from odebound.io.text import decoded, read_bytes
from odebound.io.workbooks import is_workbook, workbook_rows

MOST_BYTES = 100_000_000
MOST_ROWS = 1_000_000
MOST_ROWS_ABOVE_HEADER = 200
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]?$|\d+$)")  # #N/A and #3 are no comments


class Measurements(NamedTuple):
    """Arrays have one entry for each row, in the order of the file. NaN is a missing value."""

    times: Array
    values: dict[str, Array]
    deviations: dict[str, Array]  # standard deviations, of the names that have a column of them
    notes: list[str]  # what a user should be told
    labels: Mapping[str, list[Cell]] = MappingProxyType({})  # the columns that were asked for as they stand
    mark: str = "."  # the decimal mark
    rows: Sequence[int] = ()  # their numbers in the file
    doubt: str = ""  # about its encoding


def read_table(
    path: Path,
    names: Sequence[str],
    *,
    columns: Mapping[str, str] = MappingProxyType({}),
    ignore: Sequence[str] = (),
    sheet: str | None = None,
    skip_others: bool = False,
    labels: Sequence[str] = (),
) -> Measurements:
    """Read delimited text or an xlsx workbook with a column of times, and columns headed by some of the `names`.

    A long table has a column of those names and one of values instead. `labels` are further headers to read.

    `columns` maps other headers to names, to "t", or to a deviation such as "sd(x)". `ignore` lists the headers
    to leave out, and `skip_others` leaves out all that are unknown. Anything wrong raises `InputError`, which names
    the file and the row.
    """
    with at(str(path)):
        vocabulary, raw = Vocabulary(names, columns, ignore, skip_others, labels), read_bytes(path, MOST_BYTES)
        if is_workbook(raw):
            return _from_workbook(workbook_rows(raw), sheet, vocabulary)
        if sheet is not None:
            raise InputError("it is text, which has no sheets; leave `sheet` out.")
        with (text := decoded(path, raw)).reading() as content:
            return _from_text(content, vocabulary)._replace(doubt=text.doubt)


class _Header(NamedTuple):
    """A candidate. The greatest is the best."""

    known: int
    above_numbers: bool
    width: int
    earliness: int  # minus the row's number


def _header(rows: Iterable[Row], vocabulary: Vocabulary) -> _Header:
    """The row near the top that names the most."""
    top: list[Row] = []
    with suppress(InputError):  # another delimiter may fit; if not, reading the table raises it again
        top.extend(itertools.islice(rows, MOST_ROWS_ABOVE_HEADER + 1))
    best = _Header(0, False, 0, 0)
    for row, below in itertools.zip_longest(top, top[1:]):
        words = [text for text in _texts(row) if text and not is_number(text)]
        # The rows of a long table hold names too, but beside numbers, and under a row of more words.
        numbers = sum(map(is_number, row.cells))
        if len(words) > 1 and not (numbers and best.above_numbers and best.width > len(words)):
            known = sum(bool(vocabulary.meanings(word)) for word in words)
            above_numbers = below is not None and any(map(is_number, below.cells))
            best = max(best, _Header(known, above_numbers, len(words), -row.number))
    return best


def _texts(row: Row) -> list[str]:
    """The cells as headers. NumPy and gnuplot write their header as a comment."""
    first, *rest = map(str, row.cells)
    return [first.lstrip("# ") or first, *rest]


def _holds_units(cells: list[Cell]) -> bool:
    """Words alone. A cell that starts like a number is a mistyped one, unless it is a unit such as 1/s or 10^3."""
    texts = [str(cell) for cell in cells if not is_missing(cell)]
    return bool(texts) and not any(re.match(r"\W?\.?(?!1 ?/ ?\D|10\^)\d", text) for text in texts)


def _from_text(text: str, vocabulary: Vocabulary) -> Measurements:
    if text.count("\n") > 2 * MOST_ROWS + MOST_ROWS_ABOVE_HEADER:
        raise InputError(f"it has more than the limit of {MOST_ROWS} rows.")
    lines, delimiters = text_lines(text), list(DELIMITERS)
    if lines and (stated := re.fullmatch(r'"?sep=([^"\n])"?\s*', lines[0])):  # Excel's way to name the delimiter
        lines[0], delimiters = "\n", [stated[1]]
    headers = {delimiter: _header(text_rows(lines, delimiter), vocabulary) for delimiter in delimiters}
    # Split at spaces, a title may name more than the header does; so spaces count only if they also give numbers.
    if any(header.known for delimiter, header in headers.items() if delimiter != SPACES):
        headers = {key: header for key, header in headers.items() if key != SPACES or header.above_numbers}
    delimiter = max(headers, key=lambda key: (headers[key].known, key != SPACES and headers[key].width > 0))
    return _Table(text_rows(lines, delimiter), headers[delimiter], vocabulary, delimiter).measurements()


def _from_workbook(sheets: dict[str, list[Row]], sheet: str | None, vocabulary: Vocabulary) -> Measurements:
    notes = []
    if sheet is None:
        filled = [title for title, rows in sheets.items() if rows]
        fitting = [title for title in filled if _header(sheets[title], vocabulary).known] or filled
        if not fitting:
            raise InputError("it is empty.")
        if len(fitting) > 1:
            raise InputError(f"several sheets may hold the data; name one as `sheet`: {suggest('', fitting)}")
        (sheet,) = fitting
        notes = [f"The sheet {title!r} has no header of measurements, and was skipped." for title in filled]
        del notes[filled.index(sheet)]
    elif sheet not in sheets:
        raise InputError(f"there is no sheet {sheet!r}; {suggest(sheet, sheets)}")
    with at(f"sheet {sheet!r}"):
        found = _Table(iter(sheets[sheet]), _header(sheets[sheet], vocabulary), vocabulary, None).measurements()
    return found._replace(notes=notes + found.notes)


class _Table:
    def __init__(self, rows: Iterator[Row], header: _Header, vocabulary: Vocabulary, delimiter: str | None):
        self.vocabulary, self.delimiter = vocabulary, delimiter
        self.notes: list[str] = []
        self.header_row = -header.earliness
        self.headers = self._skip_to_header(rows)
        self.rows, self.cells = self._body(rows)
        with at(f"row {self.header_row}"):
            self.columns = self._columns()

    def _note(self, rows: Sequence[int], what: str) -> None:
        if rows:
            more = f" and {len(rows) - 5} more" if len(rows) > 5 else ""
            self.notes.append(f"Row{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:5]))}{more}: {what}.")

    def _skip_to_header(self, rows: Iterator[Row]) -> list[str]:
        skipped: list[int] = []
        for row in rows:
            if row.number == self.header_row:
                self._note(skipped, "above the header, skipped")
                texts = _texts(row)
                return texts[1:] if texts[0] == "#" and self.delimiter == SPACES else texts
            if sum(map(is_number, row.cells)) > 1 and all(is_number(x) or is_missing(x) for x in row.cells):
                raise InputError(f"row {row.number}: no header stands above these numbers; {self._example()}")
            skipped.append(row.number)
        raise InputError(f"no row is a header of two or more columns; {self._example()}" if skipped else "it is empty.")

    def _example(self) -> str:
        return f"start with a row such as {','.join(['t', *self.vocabulary.names[:3]])}."

    def _body(self, rows: Iterator[Row]) -> tuple[Array, list[Cell]]:
        """The numbers of the rows under the header, and all their cells in one list. Short rows are filled up."""
        body, comments, short, width = [], [], [], len(self.headers)
        cells: list[Cell] = []
        named = max(index for index, header in enumerate(self.headers) if header) + 1
        for row in rows:
            if isinstance(row.cells[0], str) and _COMMENT.match(row.cells[0]):
                comments.append(row.number)
                continue
            for cell in row.cells[width:]:
                if cell != "":
                    fix = "with decimal commas, separate by semicolons" if self.delimiter == "," else "give it one"
                    raise InputError(f"row {row.number}: {quoted(cell)} stands under no header; {fix}.")
            if len(row.cells) < named and self.delimiter is not None:
                if self.delimiter == SPACES and any(map(is_number, row.cells)):
                    raise InputError(f"row {row.number}: it is unclear which of its cells is missing; write NA there.")
                short.append(row.number)
            body.append(row.number)
            cells += row.cells if len(row.cells) == width else row.cells[:width] + [""] * (width - len(row.cells))
            if len(body) > MOST_ROWS or len(cells) > MOST_CELLS:
                raise InputError(f"it has more than the limit of {MOST_ROWS} rows, or of {MOST_CELLS} cells.")
        self._note(comments, "marked with #, skipped")
        self._note(short, "shorter than the header, so the last cells count as missing")
        if len(body) > 1 and _holds_units(cells[:width]):
            self._note([body.pop(0)], "taken for units and skipped; no unit is converted")
            del cells[:width]
        return np.array(body, int), cells

    def _column(self, index: int) -> list[Cell]:
        return self.cells[index :: len(self.headers)]

    def _columns(self) -> dict[tuple[Kind, str], int]:
        """The position of each column that is read."""
        found = {index: self.vocabulary.meanings(header) for index, header in enumerate(self.headers) if header}
        found, entries = with_roles(found, self.headers, self._column, self.vocabulary, self.notes)
        self.vocabulary.check_columns(self.headers, entries)
        first = min(found)
        if self.vocabulary.skips_others:
            found |= {index: [] for index in self._temperatures(found)}
        if not any(meaning.kind is Kind.TIME for meanings in found.values() for meaning in meanings):
            first = min((k for k, x in found.items() if not x or x[0].kind is not Kind.IGNORED), default=first)
            if found[first]:
                raise InputError(NO_TIME)
            found[first] = [Meaning(Kind.TIME, "t")]
            self.notes.append(f"The column {quoted(self.headers[first])} was taken for the time.")
        if self.vocabulary.skips_others:
            found = self._without_others(found)
        columns: dict[tuple[Kind, str], int] = {}
        units = []
        for index, header in enumerate(self.headers):
            if not header:
                self._check_unheaded(index)
                continue
            if not found[index]:
                raise InputError(f"the column {quoted(header)} is unknown; {self.vocabulary.advice(header)}")
            if len(found[index]) > 1:
                choices = " or ".join(meaning.name or "nothing" for meaning in found[index])
                raise InputError(f"the column {quoted(header)} may stand for {choices}; map it under `columns`.")
            kind, name, unit = found[index][0]
            if kind is not Kind.IGNORED and columns.setdefault((kind, name), index) != index:
                raise InputError(
                    f"the columns {quoted(self.headers[columns[kind, name]])} and {quoted(header)} both stand for "
                    f"{name}; give repeated measurements rows of their own, or list one column under `ignore`."
                )
            units += [quoted(header)] if unit and kind in (Kind.TIME, Kind.VALUE, Kind.ROLE) else []
        if units:
            self.notes.append(f"No unit is converted, so those of {', '.join(units)} must be the model's.")
        for kind, name in columns:
            if kind is Kind.DEVIATION and (Kind.VALUE, name) not in columns:
                raise InputError(f"there are deviations of {name}, but no values; add them, or ignore that column.")
        return columns

    def _temperatures(self, found: dict[int, list[Meaning]]) -> list[int]:
        """Where any column may be there, one that is headed T, and is not the first, need not hold the time."""
        timing = [index for index, meanings in found.items() if any(x.kind is Kind.TIME for x in meanings)]
        headed = [index for index in timing if re.match(r"T\b", self.headers[index]) and index != min(found)]
        doubtful = [index for index in headed if not self.vocabulary.is_stated(self.headers[index])]
        if doubtful and doubtful == timing:
            header = quoted(self.headers[doubtful[0]])
            raise InputError(f"{header} may not be the time; map the time's header to t under `columns`.")
        return doubtful

    def _without_others(self, found: dict[int, list[Meaning]]) -> dict[int, list[Meaning]]:
        present = {meaning.name for meanings in found.values() for meaning in meanings if meaning.kind is Kind.VALUE}
        for name in self.vocabulary.names:
            if name not in present:
                raise InputError(f"there is no column {quoted(name)}; {suggest(name, filter(None, self.headers))}")
        wanted = {index: [x for x in meanings if x.kind is not Kind.DEVIATION] for index, meanings in found.items()}
        return {index: meanings or [Meaning(Kind.IGNORED)] for index, meanings in wanted.items()}

    def _check_unheaded(self, index: int) -> None:
        cells = self._column(index)
        if all(cell == "" for cell in cells):
            return
        # R and pandas number the rows in a first column without a header.
        if index or not any(cells == [str(start + k) for k in range(len(cells))] for start in (0, 1)):
            row, cell = next((row, cell) for row, cell in zip(self.rows, cells, strict=True) if cell != "")
            raise InputError(f"column {index + 1} has no header, and holds {quoted(cell)} in row {row}; give it one.")
        self.notes.append("The first column only counts the rows, and was skipped.")

    def _numbers(self, indices: Sequence[int]) -> tuple[Array, str]:
        """[row, column], and the decimal mark."""
        count, width = len(indices), len(self.headers)
        cells: list[Cell] = [""] * (len(self.rows) * count)
        for column, index in enumerate(indices):
            cells[column::count] = self.cells[index::width]
        numerals = Numerals(cells)
        examples = ((self.rows[position // count], cells[position]) for position in numerals.examples)
        mark = decimal_mark(examples, usual="," if self.delimiter == ";" else ".")
        numbers = numerals.values(mark).reshape(-1, count)
        for position, column in np.argwhere(np.isinf(numbers))[:1]:
            row, index = Row(self.rows[position], self.cells[position * width :][:width]), indices[column]
            try:
                number(row.cells[index], mark)
            except InputError as error:
                if _texts(row) == self.headers:
                    raise InputError(f"row {row.number}: the header is repeated; keep one table.") from None
                raise InputError(f"row {row.number}, column {quoted(self.headers[index])}: {error}") from None
        return numbers, mark

    def measurements(self) -> Measurements:
        numeric = {key: k for key, k in self.columns.items() if key[0] is not Kind.LABEL and key != NAMES}
        (numbers, mark), rows = self._numbers(list(numeric.values())), self.rows
        blank = np.isnan(numbers).all(axis=1)
        self._note(rows[blank].tolist(), "without a time or a value, skipped")
        arrays, rows = dict(zip(numeric, numbers[~blank].T.copy(), strict=True)), rows[~blank]
        times = arrays[Kind.TIME, "t"]
        for row in rows[np.isnan(times)]:
            raise InputError(f"row {row}: the time is missing; give it in every row.")
        kept = np.asarray(~blank).tolist()
        texts = {x: [*itertools.compress(self._column(k), kept)] for x, k in self.columns.items() if x not in numeric}
        if long := NAMES in texts:
            self._note(rows[np.isnan(arrays[Kind.ROLE, "value"])].tolist(), "no value")
            arrays = widened(texts.pop(NAMES), arrays, rows, self.vocabulary)
        values, deviations = (
            {name: arrays[kind, name] for name in self.vocabulary.names if (kind, name) in arrays}
            for kind in (Kind.VALUE, Kind.DEVIATION)
        )
        if all(np.isnan(array).all() for array in values.values()):
            raise InputError(f"there is no measured value under the header in row {self.header_row}; add some.")
        for name, array in deviations.items():
            for row in rows[~np.isnan(values[name]) & ~(array > 0)]:
                raise InputError(f"row {row}: the deviation of {name} is missing or not above 0; give a positive one.")
        for name, array in () if long else values.items():
            self._note(rows[np.isnan(array)].tolist(), f"no value of {name}")
        labels = {name: cells for (_, name), cells in texts.items()}
        return Measurements(times, values, deviations, self.notes, labels, mark, rows.tolist())
