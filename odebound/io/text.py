"""Text files as editors and spreadsheets save them."""

import codecs
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from odebound.errors import InputError
from odebound.io.code_pages import ISO_2022_ESCAPE, first_foreign_line

_CHUNK = 1 << 20
_WESTERN = "cp1252"
# It has no letter for five bytes. Each becomes a private character of its own, so different names stay different.
_LETTERS = "".join(bytes([byte]).decode(_WESTERN, "ignore") or chr(0xF000 + byte) for byte in range(256))


def path_within(folder: Path, start: Path, source: str, owner: str) -> Path:
    """The file that another names, from the folder `start`. It must lie in the resolved `folder` or below."""
    name = re.sub(r"^file:(?!/)", "", source)
    if re.match(r"[A-Za-z][\w+.-]*:|[/\\]", name):
        raise InputError(f"it is an address or an absolute path; put the file beside {owner}, and give its name.")
    try:
        path = (start / name).resolve()
    except (OSError, RuntimeError, ValueError):
        raise InputError("it cannot be found; check the path.") from None
    if not path.is_relative_to(folder):
        raise InputError(f"it lies outside {owner}'s folder; put the file there.")
    return path


def read_bytes(path: Path, most_bytes: int) -> bytes:
    try:
        with path.open("rb") as file:
            # One read would reserve the whole limit, and a pipe has no size to ask for.
            raw = b"".join(islice(iter(lambda: file.read(_CHUNK), b""), most_bytes // _CHUNK + 1))
    except (OSError, ValueError) as error:
        raise InputError(f"it cannot be read ({getattr(error, 'strerror', error)}); check the path.") from None
    if len(raw) > most_bytes:
        raise InputError(f"it is larger than the limit of {most_bytes // 10**6} MB.")
    return raw


class Text(NamedTuple):
    path: Path
    content: str  # with a line feed at the end of each line
    doubt: str  # why some of it may be garbled, and the fix

    @contextmanager
    def reading(self) -> Iterator[str]:
        """Gives the content. Any doubt is added to an error in reading it, or else is a warning."""
        try:
            yield self.content
        except InputError as error:
            raise InputError(with_doubt(str(error), self.doubt)) from None
        if self.doubt:
            # The place of the warning is no line of odebound's code, which Python would print.
            warnings.warn_explicit(f"{self.path}: {self.doubt}", UserWarning, "<odebound>", 0)


def with_doubt(message: str, doubt: str) -> str:
    """An error in a file that may be garbled."""
    return f"{message} {doubt}" if doubt and doubt not in message else message


def decoded(path: Path, raw: bytes, declared: str = "") -> Text:
    """UTF-8, UTF-16 or UTF-32; or else the encoding that the file has `declared`, or else Windows-1252."""
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encodings = ["utf-32"]
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif b"\0" in raw[:200]:
        encodings = ["utf-16-be" if raw[:200:2].count(0) > raw[1:200:2].count(0) else "utf-16-le"]
    else:
        encodings = ["utf-8-sig", declared, _WESTERN]
    for encoding in filter(None, encodings):
        try:
            text = codecs.charmap_decode(raw, "strict", _LETTERS)[0] if encoding == _WESTERN else raw.decode(encoding)
        except (UnicodeError, LookupError):
            continue
        if "\0" not in text:
            text = text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")
            is_assumed = encoding == _WESTERN or (text.isascii() and ISO_2022_ESCAPE in text)
            return Text(path, text, _doubt(path, text) if is_assumed else "")
    if raw.startswith(b"PK") and b"header.json" in raw:
        raise InputError("it is a saved result or a checkpoint; open a result with load_result.")
    raise InputError("it is not a text file; save it as UTF-8.")


def read_text(path: Path, most_bytes: int) -> Text:
    return decoded(path, read_bytes(path, most_bytes))


def _doubt(path: Path, text: str) -> str:
    if (line := first_foreign_line(text)) is None:
        return ""
    return (
        f"The encoding of {path.name} is not UTF-8, and line {line} does not look like Western European text "
        "(Windows-1252), so its letters are probably garbled; save the file as UTF-8."
    )
