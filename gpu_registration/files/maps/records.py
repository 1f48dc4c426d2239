"""A file that is only ever appended to, of records that each hold some named arrays.

docs/maps.md gives the layout. Every record has a checksum, so damage is never taken for a map.
"""

import io
import struct
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

import numpy as np

from ...errors import InputError
from ...geometry import Array

_HEADER = struct.Struct("<QI")  # the length and the CRC-32 of the body
_HEADER_CHECKSUM = struct.Struct("<I")  # the CRC-32 of those two

Record: TypeAlias = Mapping[str, Array]


def pack_record(arrays: Mapping[str, Any]) -> bytes:
    body = io.BytesIO()
    np.savez(body, **arrays)
    header = _HEADER.pack(body.tell(), zlib.crc32(body.getbuffer()))
    return header + _HEADER_CHECKSUM.pack(zlib.crc32(header)) + body.getvalue()


def read_records(path: Path, is_finished: bool) -> Iterator[Record]:
    """Unless the file `is_finished`, its last record may be torn, as by a power cut."""
    size = path.stat().st_size
    with path.open("rb") as file:
        while (start := file.tell()) < size:
            body = _read_body(file, size)
            if body is None:
                # A file system may leave zeros after a torn write, but nothing else.
                is_last = not file.read().strip(b"\0")
                if is_finished or not is_last:
                    raise InputError(f"{path} is damaged at byte {start}")
                return
            try:
                with np.load(io.BytesIO(body), allow_pickle=False) as arrays:
                    record = dict(arrays)
            except (ValueError, zipfile.BadZipFile) as error:
                raise InputError(f"{path} has an unreadable record at byte {start}") from error
            yield record


def _read_body(file: BinaryIO, file_size: int) -> bytes | None:
    """The next record's body; None if a checksum fails or the file ends first."""
    header = file.read(_HEADER.size)
    if file.read(_HEADER_CHECKSUM.size) != _HEADER_CHECKSUM.pack(zlib.crc32(header)):
        return None
    length, checksum = _HEADER.unpack(header)
    body = file.read(min(length, file_size))
    return body if len(body) == length and zlib.crc32(body) == checksum else None
