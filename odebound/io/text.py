"""Text files as editors and spreadsheets save them."""

import codecs
import re
from itertools import islice
from pathlib import Path

from odebound.errors import InputError

_CHUNK = 1 << 20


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


def decoded(raw: bytes) -> str:
    """UTF-8, UTF-16, UTF-32 or Windows-1252, with any line ends."""
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encodings = ["utf-32"]
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif b"\0" in raw[:200]:
        encodings = ["utf-16-be" if raw[:200:2].count(0) > raw[1:200:2].count(0) else "utf-16-le"]
    else:
        encodings = ["utf-8-sig", "cp1252"]
    for encoding in encodings:
        try:
            text = raw.decode(encoding)
        except UnicodeError:
            continue
        if "\0" not in text:
            return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")
    raise InputError("it is not a text file; save it as UTF-8.")
