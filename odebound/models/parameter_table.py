"""The table that a problem's parameters were read from."""

from typing import NamedTuple


class ParameterTable(NamedTuple):
    header: list[str]
    rows: list[list[str]]
    nominal: dict[str, float]  # of the estimated parameters that have a nominal value
    digests: list[str]  # of the problem's files, by which even a stored result knows them
