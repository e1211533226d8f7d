"""Limits on what a zip file unpacks to, since a small one can hold gigabytes."""

import copy
import zipfile

from odebound.errors import InputError

CHUNK = 1 << 16


def check_unpacked_size(archive: zipfile.ZipFile, most_bytes: int) -> None:
    """After this, every member is whole, and is as large as its entry says."""
    entries = archive.infolist()
    if (size := sum(entry.file_size for entry in entries)) > most_bytes:
        raise InputError(
            f"it unpacks to {size / 1e6:.0f} MB, which is more than the limit of {most_bytes / 1e6:.0f} MB "
            "for a file of its size."
        )
    for entry in entries:
        # Python unpacks the other kinds of compression without any limit.
        if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InputError("it is packed in an unusual way; pack it again as a plain zip file.")
        # Asking for one byte more than is stated shows a member that understates its size.
        longer = copy.copy(entry)
        longer.file_size += 1
        with archive.open(longer) as member:
            if sum(map(len, iter(lambda: member.read(CHUNK), b""))) != entry.file_size:
                raise zipfile.BadZipFile(f"{entry.filename} has another size than it states")
