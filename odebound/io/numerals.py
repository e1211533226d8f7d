"""Numbers in the cells of a table, with decimal points or decimal commas."""

import math
import re
from collections.abc import Iterable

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


def _advice(cell: str) -> str:
    if cell.startswith("="):
        return "the formula has no stored result, so open the file in a spreadsheet and save it again."
    if re.match(r"\d+:\d\d|\d+([-/.])\d+\1\d+|\d+ days?,", cell):
        return "in place of dates and clock times, give the time elapsed, in the model's unit."
    return "write a plain number, leave the cell empty if nothing was measured, or start the row with # to skip it."
