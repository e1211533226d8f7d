"""The TOML of a case file: its sections, and errors that name the key."""

import tomllib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from odebound.errors import CaseError, InputError, suggest
from odebound.io.text import decoded, read_bytes

MOST_BYTES = 20_000_000


class Document:
    def __init__(self, path: Path):
        self.path = path
        with self.at(""):
            try:
                self.top = tomllib.loads(decoded(read_bytes(path, MOST_BYTES)))
            except InputError:
                raise
            except RecursionError:
                raise InputError("its lists or tables are nested too deeply.") from None
            except ValueError as error:
                repeated = "overwrite" in str(error) or "twice" in str(error) or "Duplicate" in str(error)
                advice = "a name or section is used twice" if repeated else 'put text and expressions in plain "quotes"'
                raise InputError(f"it is not valid TOML: {error}; {advice}.") from None

    @contextmanager
    def at(self, key: str) -> Iterator[None]:
        """Add the file and the key to any complaint."""
        try:
            yield
        except CaseError:
            raise
        except InputError as error:
            raise CaseError(": ".join(filter(None, [str(self.path), key, str(error)]))) from None

    def section(self, name: str) -> dict[str, Any]:
        with self.at(name):
            if not isinstance(found := self.top.get(name, {}), dict):
                raise InputError(f"it must be a section; write [{name}] on a line, with its entries below.")
            return found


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
