"""The TOML of a case file: its sections, and errors that name the key."""

import os
import re
import tomllib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from odebound.errors import CaseError, InputError, suggest
from odebound.io.text import read_text, with_doubt

MOST_BYTES = 20_000_000

_PIECE = re.compile(
    "|".join(
        [
            r'"""(?:[^"\\]|\\.|"(?!""))*+(?:"{3,5})?',
            r"\'\'\'(?:[^']|'(?!''))*+(?:'{3,5})?",
            r'"(?:[^"\\\n]|\\.)*+"?',
            r"'[^'\n]*+'?",
            r"#[^\n]*+",
            r'[“”„](?P<curly>[^“”"\n\\]*+)[“”"]',
            r"(?P<word>\w++)",
            r"(?P<space>[^\S\n\t ]|[\u200b\ufeff])",
            r"(?P<minus>[−–])",
        ]
    ),
    re.DOTALL,
)
_ADVICE = (
    (r"[=\[,]\s*[+-]?(\.\d|\d+\.(?!\d))", "write a digit on each side of a decimal point, as in 0.5"),
    (r"=\s*[+-]?\d+,\d", "write a decimal point in place of the comma"),
    (r"=\s*\([^()]*,", "write a range in square brackets, as in [0, 1]"),
    (r"\{[^}]*$", "keep a { ... } table on one line"),
    (r"\\", "write / in a path, in place of a backslash"),
    (r"^\s*[^=\[\s][^=]*$", "write each entry as name = value, and start a comment with #"),
)


def _repaired(piece: re.Match[str]) -> str:
    """Outside quotes, TOML refuses names such as μ, and the quotes, spaces and minus signs of pasted text."""
    kind = piece.lastgroup
    if kind == "curly" or (kind == "word" and not piece[0].isascii()):
        return f'"{piece[kind]}"'
    return {"space": " ", "minus": "-"}.get(kind or "", piece[0])


def _parsed(text: str) -> dict[str, Any]:
    if not text.strip():
        raise InputError("it is empty.")
    try:
        return tomllib.loads(text if text.isascii() else _PIECE.sub(_repaired, text))
    except RecursionError:
        raise InputError("its lists or tables are nested too deeply.") from None
    except ValueError as error:
        raise InputError(f"it is not valid TOML: {error}; {_advice(str(error), text)}.") from None


def _advice(error: str, text: str) -> str:
    if re.search("overwrite|twice|Duplicate", error):
        return "a name or section is used twice"
    place = re.search(r"at line (\d+)", error)
    line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
    line = re.sub(r'"[^"\\]*"|#.*', '""', line[:1000])
    fitting = (advice for pattern, advice in _ADVICE if re.search(pattern, line))
    return next(fitting, 'put text and expressions in plain "quotes"')


class Document:
    def __init__(self, path: Path):
        self.path, self._doubt = path, ""
        with self.at(""), (text := read_text(path, MOST_BYTES)).reading() as content:
            self.top, self._doubt = _parsed(content), text.doubt

    @contextmanager
    def at(self, key: str) -> Iterator[None]:
        """Add the file and the key to any complaint."""
        try:
            yield
        except CaseError:
            raise
        except InputError as error:
            if isinstance(error.__cause__, CaseError):  # raised in a function that a model was tracing
                raise error.__cause__ from None
            message = ": ".join(filter(None, [str(self.path), key, str(error)]))
            raise CaseError(with_doubt(message, self._doubt)) from None

    def section(self, name: str) -> dict[str, Any]:
        with self.at(name):
            if not isinstance(found := self.top.get(name, {}), dict):
                raise InputError(f"it must be a section; write [{name}] on a line, with its entries below.")
            return found


def suffix_of(path: str | os.PathLike[str]) -> str:
    """The suffix that tells a file's format. One that holds TOML is a case file under any name."""
    if (suffix := Path(path).suffix.lower()) in (".toml", "") or not Path(path).is_file():
        return suffix
    try:
        return ".toml" if _parsed(read_text(Path(path), MOST_BYTES).content) else suffix
    except InputError:
        return suffix


def table(given: Any, required: Iterable[str], optional: Iterable[str] = ()) -> dict[str, Any]:
    """A table with all the required keys, and no unknown ones."""
    known = [*required, *optional]
    if not isinstance(given, dict):
        raise InputError(f"expected a table such as {{ {', '.join(f'{key} = ...' for key in required)} }}.")
    for key in given:
        if key not in known:
            raise InputError(f"there is no key {key!r}; {suggest(key, known)}")
    for key in required:
        if key not in given:
            raise InputError(f"the key {key!r} is missing; add it.")
    return given


def listed(given: Any) -> list[Any]:
    """A list, or one entry as a list."""
    return given if isinstance(given, list) else [given]
