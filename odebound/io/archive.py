"""Stored files: a zip of `header.json` and NumPy arrays. Nothing in one is ever executed or unpickled."""

import json
import math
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
from odebound.io.outputs import check_writable
from odebound.io.zips import check_unpacked_size

# `results/migration.py` says what each version of a result changed. A checkpoint holds only its problem's fingerprint.
VERSIONS = {"checkpoint": 1, "result": 3}
# odebound does not compress, so its own files never unpack to more than their size. These allow for one packed again.
_MOST_COMPRESSION = 4
_ALWAYS_UNPACKED = 8_000_000  # bytes


def write_archive(path: Path, kind: str, header: Mapping[str, Any], arrays: Mapping[str, Array]) -> None:
    """At every moment, the path holds either the old file or the whole new one."""
    path = path.resolve()
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(
                    "header.json", json.dumps({"format": f"odebound {kind}", "version": VERSIONS[kind], **header})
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
            most_bytes = max(_MOST_COMPRESSION * path.stat().st_size, _ALWAYS_UNPACKED)
            check_unpacked_size(archive, most_bytes)
            header = json.loads(archive.read("header.json"))
            if header["format"] != f"odebound {kind}":
                raise InputError(f"it is no {kind}, but an {header['format']}; name another file.")
            if header["version"] > VERSIONS[kind]:
                raise InputError(f"it has format version {header['version']}; upgrade odebound to open it.")
            names = [name for name in archive.namelist() if name.endswith(".npy")]
            arrays = {name[:-4]: _read_array(archive, name, most_bytes) for name in names}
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
    ) as error:
        raise InputError(f"{path}: it is damaged, or no odebound {kind} ({error}); it was left as it is.") from None


def _read_array(archive: zipfile.ZipFile, name: str, most_bytes: int) -> Array:
    """NumPy allocates whatever shape the header claims, so that is checked first."""
    with archive.open(name) as member:
        major, _ = np.lib.format.read_magic(member)
        read_header = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
        shape, _, dtype = read_header(member)
        stored = archive.getinfo(name).file_size - member.tell()
        # An empty array needs no bytes, but a loop over one of its other axes does.
        if math.prod(shape) * dtype.itemsize != stored or 8 * math.prod(filter(None, shape)) > 8 * stored + most_bytes:
            raise ValueError(f"{name} does not hold the shape {list(shape)} that it states")
        member.seek(0)
        return np.lib.format.read_array(member, allow_pickle=False)


def check_replaceable(path: Path) -> None:
    """An archive is written beside its path and then takes its place, which no device or pipe must suffer."""
    check_writable(path)
    if (path.exists() and not path.is_file()) or not os.access(path.resolve().parent, os.W_OK):
        raise InputError(f"{path}: it cannot be written; name an ordinary file in a folder that you may write to.")
