"""Machine code on disk, so that a large module is compiled once for each machine. Any failure only costs time."""

import hashlib
import os
from contextlib import suppress
from pathlib import Path

_LEAST_TEXT = 20_000  # characters; a smaller module compiles in a few milliseconds
_MOST_FILES = 500


def _folder() -> Path | None:
    """ODEBOUND_CACHE names the folder; if it is empty, nothing is kept."""
    named = os.environ.get("ODEBOUND_CACHE")
    if named is not None:
        return Path(named) if named else None
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "odebound"


def _is_private(folder: Path) -> bool:
    """Code is run from here, so nobody but this user and root may be able to write it."""
    status = folder.stat()
    return not hasattr(os, "getuid") or (status.st_uid in (os.getuid(), 0) and not status.st_mode & 0o022)


class KeptCode:
    """A file is named by all that decides the code, and starts with a digest of that name and of the code."""

    def __init__(self, text: str, *target: object):
        self._key, folder = hashlib.sha256(f"{target}\n{text}".encode()).hexdigest(), _folder()
        self._path = folder / f"{self._key}.code" if folder and len(text) >= _LEAST_TEXT else None

    def _digest(self, code: bytes) -> bytes:
        return hashlib.sha256(self._key.encode() + code).digest()

    def read(self) -> bytes | None:
        with suppress(OSError):
            if self._path and _is_private(self._path.parent):
                content = self._path.read_bytes()
                if content[:32] == self._digest(content[32:]):
                    with suppress(OSError):  # a read-only cache cannot record its use
                        os.utime(self._path)
                    return content[32:]
        return None

    def write(self, code: bytes) -> None:
        if self._path is None:
            return
        with suppress(OSError):
            folder, partial = self._path.parent, self._path.with_suffix(f".{os.getpid()}.code")
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            partial.write_bytes(self._digest(code) + code)
            partial.replace(self._path)
            for path in sorted(folder.glob("?" * 64 + "*.code"), key=os.path.getmtime)[:-_MOST_FILES]:
                path.unlink()
