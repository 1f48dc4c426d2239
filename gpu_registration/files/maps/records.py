"""A file that is only ever appended to, of records that each hold some named arrays.

docs/maps.md gives the layout. Every record has a checksum, so damage is never taken for a map.
"""

import io
import struct
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...geometry import Array

_HEAD = struct.Struct("<QI")  # the length and the CRC-32 of what follows
_CHECK = struct.Struct("<I")  # the CRC-32 of those two
Record = Mapping[str, Array]


def packed(**arrays: Any) -> bytes:
    body = io.BytesIO()
    np.savez(body, **arrays)
    head = _HEAD.pack(body.tell(), zlib.crc32(body.getbuffer()))
    return head + _CHECK.pack(zlib.crc32(head)) + body.getvalue()


def records(path: Path, is_finished: bool) -> Iterator[Record]:
    """Unless the file `is_finished`, its last record may be torn, as by a power cut."""
    size = path.stat().st_size
    with path.open("rb") as file:
        while (start := file.tell()) < size:
            head, check = file.read(_HEAD.size), file.read(_CHECK.size)
            if is_sound := check == _CHECK.pack(zlib.crc32(head)):
                length, crc = _HEAD.unpack(head)
                body = file.read(min(length, size))
                is_sound = len(body) == length and zlib.crc32(body) == crc
            if not is_sound:
                if is_finished or file.read().strip(b"\0"):
                    raise InputError(f"{path} is damaged at byte {start}")
                return
            try:
                with np.load(io.BytesIO(body), allow_pickle=False) as arrays:
                    yield dict(arrays)
            except (ValueError, zipfile.BadZipFile) as error:
                raise InputError(f"{path} has an unreadable record at byte {start}") from error
