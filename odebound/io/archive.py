"""Stored files: a zip of `header.json` and NumPy arrays. Nothing in one is ever executed or unpickled."""

import json
import os
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from odebound.engines.interface import Array
from odebound.errors import InputError

VERSION = 1


def write_archive(path: Path, kind: str, header: Mapping[str, Any], arrays: Mapping[str, Array]) -> None:
    """At every moment, the path holds either the old file or the whole new one."""
    path = path.resolve()
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(
                    "header.json", json.dumps({"format": f"odebound {kind}", "version": VERSION, **header})
                )
                for name, array in arrays.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        with suppress(OSError):
            partial.unlink()


@contextmanager
def read_archive(path: Path, kind: str) -> Iterator[tuple[dict[str, Any], dict[str, Array]]]:
    """The header and the arrays. If the block finds something missing or malformed, that is damage too."""
    try:
        with zipfile.ZipFile(path) as archive:
            header = json.loads(archive.read("header.json"))
            if header["format"] != f"odebound {kind}":
                raise InputError(f"it is no {kind}, but an {header['format']}; name another file.")
            if header["version"] > VERSION:
                raise InputError(f"it has format version {header['version']}; upgrade odebound to open it.")
            if archive.testzip() is not None:
                raise ValueError("a checksum is wrong")
            names = [name for name in archive.namelist() if name.endswith(".npy")]
            arrays = {name[:-4]: np.lib.format.read_array(archive.open(name), allow_pickle=False) for name in names}
        yield header, arrays
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"{path}: it cannot be read ({error.strerror}); check the path.") from None
    except (
        zipfile.BadZipFile,
        zlib.error,
        AttributeError,
        OverflowError,
        OSError,
        EOFError,
        LookupError,
        ValueError,
        TypeError,
        RuntimeError,
        MemoryError,
    ) as error:
        raise InputError(f"{path}: it is damaged, or no odebound {kind} ({error}); it was left as it is.") from None


def check_replaceable(path: Path) -> None:
    """An archive is written beside its path and then takes its place, which no device or pipe must suffer."""
    check_writable(path)
    if (path.exists() and not path.is_file()) or not os.access(path.resolve().parent, os.W_OK):
        raise InputError(f"{path}: it cannot be written; name an ordinary file in a folder that you may write to.")


def check_writable(path: Path) -> None:
    """A path that cannot be written is better refused before a long search than after it."""
    if path.is_dir() or not path.parent.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
        raise InputError(f"{path}: it cannot be written; name a file in a folder that exists.")
