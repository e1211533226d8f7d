"""Numbers in the cells of a table, with decimal points or decimal commas."""

import math
import re
from collections.abc import Iterable, Iterator
from itertools import compress

import numpy as np

from odebound.engines.interface import Array
from odebound.errors import InputError
from odebound.io.sheets import Cell

_MISSING = frozenset({"", "na", "n/a", "n.a.", "#n/a", "#nv", "<na>", "nan", "null", "none", "missing", "-", "--", "."})
_TYPOGRAPHY = str.maketrans(dict.fromkeys("−–—", "-") | dict.fromkeys("’", "'"))
_OTHER = {".": ",", ",": "."}
_NAMES = {".": "point", ",": "comma"}
_PATTERNS = {
    mark: re.compile(
        rf"[+-]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[ '{other}][0-9]{{3}})+)(?:[{mark}][0-9]*)?|[{mark}][0-9]+)"
        r"(?:[eEdD][+-]?[0-9]+)?"
    )
    for mark, other in _OTHER.items()
}
_TO_PYTHON = {mark: str.maketrans(f"{mark}dD", ".ee", f" '{other}") for mark, other in _OTHER.items()}
_ONES = str.maketrans("023456789", "1" * 9)
_BLOCK = 100_000  # cells that are copied at once


def _marks(text: str) -> list[str]:
    """The decimal marks with which the text is a number."""
    return [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(text)]


def is_number(cell: Cell) -> bool:
    return isinstance(cell, float) or bool(_marks(cell.translate(_TYPOGRAPHY)))


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.translate(_TYPOGRAPHY).lower() in _MISSING


def quoted(cell: Cell) -> str:
    text = str(cell)
    return repr(text if len(text) <= 40 else f"{text[:37]}...")


def decimal_mark(cells: Iterable[tuple[int, Cell]], usual: str) -> str:
    """The one mark that fits all cells, given with their rows. `usual` settles 1.234 if no other cell does."""
    proof: dict[str, tuple[int, str]] = {}
    doubt: dict[str, tuple[int, str]] = {}
    grouped = False
    for row, cell in cells:
        if isinstance(cell, str) and (present := [mark for mark in _OTHER if mark in cell]):
            fitting = _marks(cell.translate(_TYPOGRAPHY))
            if len(fitting) == 1:
                proof.setdefault(fitting[0], (row, cell))
                grouped = grouped or _OTHER[fitting[0]] in present
            elif fitting:
                doubt.setdefault(present[0], (row, cell))
    if len(proof) > 1:
        (row, cell), (later_row, later) = sorted(proof.values())
        raise InputError(
            f"row {later_row}: {quoted(later)} has another decimal mark than {quoted(cell)} in row {row}; "
            "use decimal points throughout, or decimal commas."
        )
    mark = next(iter(proof), usual)
    if _OTHER[mark] in doubt and not grouped:
        row, cell = doubt[_OTHER[mark]]
        raise InputError(
            f"row {row}: the {_NAMES[_OTHER[mark]]} in {quoted(cell)} may mark decimals or thousands; "
            f"write {cell.replace(_OTHER[mark], mark)} or {cell.replace(_OTHER[mark], '')}."
        )
    return mark


def number(cell: Cell, mark: str) -> float:
    """NaN for a missing value."""
    if isinstance(cell, float):
        value = cell
    elif _PATTERNS[mark].fullmatch(text := cell.translate(_TYPOGRAPHY)):
        value = float(text.translate(_TO_PYTHON[mark]))
    elif is_missing(cell):
        return math.nan
    else:
        raise InputError(f"{quoted(cell)} is not a number; {_advice(cell)}")
    if not math.isfinite(value):
        raise InputError(f"{quoted(cell)} is too large for a double; rescale it.")
    return value


class Numerals:
    """Many cells, read as `number` reads one.

    Cells that differ only in their digits have the same form, and are numbers under the same decimal marks. Even a
    long table has few forms, so only the first cell of each is examined: those at the positions `examples`.
    """

    def __init__(self, cells: list[Cell]):
        self._cells = cells
        firsts: dict[str, int] = {}
        self._example = np.empty(len(cells), int)  # for each cell
        for start, text in self._blocks():
            for sign in ("", "+", "-"):  # a leading zero rules out a group of thousands, so it is part of the form
                text = text.replace(f"\n{sign}0", f"\n{sign}\0")
            forms = text.translate(_ONES).split("\n")[1:]
            self._example[start : start + _BLOCK] = list(map(firsts.setdefault, forms, range(start, len(cells))))
        self.examples = list(firsts.values())

    def _blocks(self) -> Iterator[tuple[int, str]]:
        """Each cell follows a line end. A workbook's own numbers need no reading, and stand as a tab."""
        for start in range(0, len(self._cells), _BLOCK):
            texts = [cell if isinstance(cell, str) else "\t" for cell in self._cells[start : start + _BLOCK]]
            yield start, "\n".join(["", *texts]).translate(_TYPOGRAPHY)

    def values(self, mark: str) -> Array:
        """NaN for a missing value, and infinite for a cell that `number` refuses."""
        values, written = np.full(len(self._cells), np.inf), np.zeros(len(self._cells), bool)
        for position in self.examples:
            cell = self._cells[position]
            if isinstance(cell, float):
                own = np.flatnonzero(self._example == position)
                values[own] = [self._cells[k] for k in own]
            else:
                written[position] = mark in _marks(cell.translate(_TYPOGRAPHY))
        values[np.isin(self._example, [k for k in self.examples if is_missing(self._cells[k])])] = np.nan
        for start, text in self._blocks():
            chosen = written[self._example[start : start + _BLOCK]]
            texts = compress(text.translate(_TO_PYTHON[mark]).split("\n")[1:], chosen.tolist())
            values[start : start + _BLOCK][chosen] = list(map(float, texts))
        return values


def _advice(cell: str) -> str:
    if cell.startswith("="):
        return "the formula has no stored result, so open the file in a spreadsheet and save it again."
    if re.match(r"\d+:\d\d|\d+([-/.])\d+\1\d+|\d+ days?,", cell):
        return "in place of dates and clock times, give the time elapsed, in the model's unit."
    return "write a plain number, leave the cell empty if nothing was measured, or start the row with # to skip it."
