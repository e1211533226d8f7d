"""Tables for terminals, notebooks and CSV files. Users' text stays text in each."""

import csv
import html
import math
import os
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context
from typing import Any

_DIGITS = 7
_MOST_SHOWN_ROWS = 60


class Below(float):
    """A lower bound, which is shown rounded down."""


class Above(float):
    """An upper bound, which is shown rounded up."""


def printable(text: str) -> str:
    """Text without the control characters that a terminal would obey."""
    return "".join(ascii(x)[1:-1] if unicodedata.category(x) in ("Cc", "Cf", "Cs", "Zl", "Zp") else x for x in text)


def shown(cell: Any) -> str:
    if not isinstance(cell, float):
        return "-" if cell is None else printable(str(cell))
    if not math.isfinite(cell):
        return "-" if math.isnan(cell) else str(float(cell))
    rounding = ROUND_FLOOR if isinstance(cell, Below) else ROUND_CEILING if isinstance(cell, Above) else ROUND_HALF_EVEN
    # The shortest text that parses to the double stands for it, so that 1.2 stays 1.2.
    rounded = Context(_DIGITS, rounding).create_decimal(repr(float(cell)))
    return f"{float(rounded) + 0.0:.{_DIGITS}g}"


@dataclass(frozen=True)
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]

    def _cells(self) -> list[list[str]]:
        rows = [*self.rows[:_MOST_SHOWN_ROWS], *[["..."] * len(self.header)] * (len(self.rows) > _MOST_SHOWN_ROWS)]
        return [[shown(cell) for cell in row] for row in (self.header, *rows)]

    def text(self) -> str:
        cells = self._cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        names = [bool(self.rows) and isinstance(cell, str) for cell in (self.rows or [self.header])[0]]
        return "\n".join(
            "  ".join(
                cell.ljust(width) if name else cell.rjust(width)
                for cell, width, name in zip(row, widths, names, strict=True)
            ).rstrip()
            for row in cells
        )

    def html(self) -> str:
        rows = [
            "".join(f"<{tag}>{escaped(cell)}</{tag}>" for cell in row)
            for row, tag in zip(self._cells(), ["th"] + ["td"] * (len(self.rows) + 1), strict=False)
        ]
        return f"<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"

    def write_csv(self, path: str | os.PathLike[str]) -> None:
        """Every row, with all digits."""
        with open(path, "w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows([map(for_spreadsheets, row) for row in (self.header, *self.rows)])


def escaped(text: str) -> str:
    """For HTML in a notebook, where MathJax would take dollar signs for mathematics."""
    return html.escape(text).replace("$", '<span class="tex2jax_ignore mathjax_ignore">$</span>')


def for_spreadsheets(cell: Any) -> Any:
    if isinstance(cell, float):
        return "" if math.isnan(cell) else repr(float(cell))
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell
