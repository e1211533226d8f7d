"""Whether a path may be written. One that may not is better refused before a long search than after it."""

import os
from collections.abc import Iterable
from pathlib import Path

from odebound.errors import InputError


def check_writable(path: Path) -> None:
    if path.is_dir() or not path.parent.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
        raise InputError(f"{path}: it cannot be written; name a file in a folder that exists.")


def check_spares(path: str | os.PathLike[str], others: Iterable[Path], what: str = "the input") -> None:
    """Refuse a path that is one of the others, under any name or link."""
    for other in others:
        if _same_file(path, other):
            raise InputError(f"{os.fspath(path)}: writing it would replace {what} {other}; choose another name.")


def _same_file(first: str | os.PathLike[str], second: Path) -> bool:
    try:
        return os.path.samefile(first, second)
    except OSError:  # one of them is yet to be written
        return os.path.normcase(os.path.realpath(first)) == os.path.normcase(os.path.realpath(second))
