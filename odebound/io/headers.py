"""What the headers of a table of measurements name."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from enum import Enum, auto
from typing import NamedTuple

from odebound.errors import InputError, suggest
from odebound.io.expressions import normalised
from odebound.io.numerals import quoted

_LONGEST = 300  # characters; anything longer is prose
_TIMES = frozenset({"t", "time", "times", "elapsedtime", "zeit", "temps", "tiempo", "tempo", "tijd"})
_SD = r"(?:sd|s\.d\.|std|stdev|std\.? ?dev\.?|standard deviation|sigma|σ)"
_DEVIATIONS = tuple(
    re.compile(pattern, re.IGNORECASE)
    for pattern in (rf"(.+?)[ _.-]{_SD}", rf"(.+?) ?[(\[]{_SD}[)\]]", rf"{_SD} ?\((.+)\)", rf"{_SD}[ _.-](?:of )?(.+)")
)
_UNITS = tuple(map(re.compile, (r"(.+?) ?[(（](.*)[)）]", r"(.+?) ?\[([^\[]*)\]", r"(.+?)(?: ?/ ?|, ?| in )(.+)")))
ROLES = ("name", "value", "sd")
NO_TIME = "no column holds the time; head one with t, or map its header to t under `columns`."


def is_deviation(header: str) -> bool:
    return bool(re.fullmatch(_SD, header, re.IGNORECASE))


def stems(header: str) -> list[str]:
    """A header in lower case, with and without its unit."""
    return [_folded(stem) for stem, _ in _without_unit(header[:_LONGEST])]


def unit_of(header: str) -> str:
    return _without_unit(header[:_LONGEST])[-1][1]


class Kind(Enum):
    TIME = auto()
    VALUE = auto()
    DEVIATION = auto()
    IGNORED = auto()
    LABEL = auto()  # says which experiment a row belongs to, or how that was run
    ROLE = auto()  # one of ROLES, in a long table


class Meaning(NamedTuple):
    kind: Kind
    name: str = ""
    unit: str = ""


def _folded(text: str) -> str:
    return re.sub(r"[\s_]", "", normalised(text).casefold())


def _without_unit(header: str) -> list[tuple[str, str]]:
    """The header whole, and then each way to split it into a stem and a unit."""
    return [(header, ""), *((found[1], found[2]) for pattern in _UNITS if (found := pattern.fullmatch(header)))]


class _Spellings:
    """Finds a name as it is written, or else in other letter case and spacing."""

    def __init__(self, names: Sequence[str]):
        self._exact = {normalised(name).strip(): name for name in names}
        self._loose = defaultdict(list)
        for name in self._exact.values():
            self._loose[_folded(name)].append(name)

    def matches(self, text: str) -> list[str]:
        exact = self._exact.get(normalised(text))
        return self._loose.get(_folded(text), []) if exact is None else [exact]


class Vocabulary:
    """`columns` maps headers to names, to "t" for the time, to a deviation such as "sd(x)", or to one of `ROLES`."""

    def __init__(
        self,
        names: Sequence[str],
        columns: Mapping[str, str],
        ignore: Sequence[str],
        skips_others: bool,
        labels: Sequence[str] = (),
    ):
        self.names, self._spellings, self.skips_others = names, _Spellings(names), skips_others
        self._stated = dict.fromkeys(ignore, Meaning(Kind.IGNORED))
        self._stated |= {header: Meaning(Kind.LABEL, header) for header in labels}
        for header, name in columns.items():
            if header in self._stated:
                other = "another key" if header in labels else "ignore"
                raise InputError(f"{quoted(header)} is under both columns and {other}; keep one.")
            role = [Meaning(Kind.ROLE, name)] if name in ROLES and not skips_others else []
            if len(found := self._implied(name) or role) != 1:
                raise InputError(f"columns names {quoted(name)}, which the model lacks; {suggest(name, ['t', *names])}")
            self._stated[header] = found[0]
        self._stated_spellings = _Spellings([*self._stated])
        self._columns = list(columns)

    def meanings(self, header: str) -> list[Meaning]:
        """None if the header is unknown, and several if it is ambiguous."""
        if len(header) > _LONGEST:
            return []
        return [self._stated[key]._replace(unit=unit) for key, unit in self._keys(header)] or self._implied(header)

    def is_stated(self, header: str) -> bool:
        return bool(self._keys(header))

    def _keys(self, header: str) -> list[tuple[str, str]]:
        """The entries of `columns` and `ignore` that a header matches, each with the header's unit."""
        for stem, unit in _without_unit(header[:_LONGEST]):
            keys = [] if re.fullmatch(_SD, unit, re.IGNORECASE) else self._stated_spellings.matches(stem)
            # Ignoring a temperature "T" must not ignore the time "t".
            if keys := [key for key in keys if key.strip() == stem or not self._implied(header)]:
                return [(key, unit) for key in keys]
        return []

    def check_columns(self, headers: Sequence[str], entries: Sequence[str] = ()) -> None:
        """Every header that is mapped must be there, or among the `entries` of a long table's column of names."""
        present = {key for header in (*headers, *entries) for key, _ in self._keys(header)}
        for key, meaning in self._stated.items():
            if meaning.kind is Kind.LABEL and key not in present:
                raise InputError(f"there is no column {quoted(key)}; {suggest(key, headers)}")
        for key in self._columns:
            if key not in present:
                raise InputError(f"columns maps {quoted(key)}, which is no header; {suggest(key, headers)}")

    def _implied(self, header: str) -> list[Meaning]:
        for stem, unit in _without_unit(header):
            names = self._spellings.matches(stem)
            if _folded(stem) in _TIMES and stem not in names and (stem == "t" or not names):
                return [Meaning(Kind.TIME, "t", unit)]
            if unit in self.names and header.replace(" ", "") == f"{stem}/{unit}":
                continue  # a ratio
            if names:
                kind = Kind.DEVIATION if re.fullmatch(_SD, unit, re.IGNORECASE) else Kind.VALUE
                return [Meaning(kind, name, unit) for name in names]
            for pattern in _DEVIATIONS:
                if (found := pattern.fullmatch(stem)) and (names := self._spellings.matches(found[1])):
                    return [Meaning(Kind.DEVIATION, name, unit) for name in names]
        return []

    def advice(self, header: str) -> str:
        stem = _without_unit(header[:_LONGEST])[-1][0]
        return f"list it under `ignore`, map it under `columns`, or rename it; {suggest(stem, self.names)}"
