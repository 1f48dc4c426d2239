"""A file that is only ever appended to, of records that each hold some named arrays.

docs/maps.md gives the layout. Every record has a checksum, so damage is never taken for a map.
"""

import io
import struct
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ...errors import InputError
from ...geometry import Array

_HEADER = struct.Struct("<QI")  # the length and the CRC-32 of the body
_HEADER_CHECKSUM = struct.Struct("<I")  # the CRC-32 of those two


def pack_record(arrays: Mapping[str, Any]) -> bytes:
    body = io.BytesIO()
    np.savez(body, **arrays)
    header = _HEADER.pack(body.tell(), zlib.crc32(body.getbuffer()))
    return header + _HEADER_CHECKSUM.pack(zlib.crc32(header)) + body.getvalue()


def read_records(path: Path, end: int) -> Iterator[dict[str, Array]]:
    """Those up to the byte `end`, all of which must be intact."""
    with path.open("rb") as file:
        while (start := file.tell()) < end:
            body = _read_body(file, end)
            if body is None:
                raise InputError(f"{path} is damaged at byte {start}")
            try:
                arrays = _unpacked(body)
            except Exception as error:  # NumPy and zipfile raise errors of a dozen kinds.
                raise InputError(f"{path} has an unreadable record at byte {start}") from error
            yield arrays


def end_of_intact_records(path: Path, start: int) -> int:
    """The byte up to which the records from `start` on have good checksums."""
    size = path.stat().st_size
    with path.open("rb") as file:
        end = file.seek(min(start, size))
        while _read_body(file, size) is not None:
            end = file.tell()
    return end


def _read_body(file: BinaryIO, end: int) -> bytes | None:
    """The next record's body; None if a checksum fails or it reaches beyond the byte `end`."""
    header = file.read(_HEADER.size)
    if file.read(_HEADER_CHECKSUM.size) != _HEADER_CHECKSUM.pack(zlib.crc32(header)):
        return None
    length, checksum = _HEADER.unpack(header)
    if file.tell() + length > end:
        return None
    body = file.read(length)
    return body if len(body) == length and zlib.crc32(body) == checksum else None


def _unpacked(body: bytes) -> dict[str, Array]:
    """Records are not compressed, so one that claims more than its own size is not unpacked."""
    with zipfile.ZipFile(io.BytesIO(body)) as archive:
        members = archive.infolist()
        if sum(each.file_size for each in members) > len(body):
            raise ValueError("its arrays are larger than the record")
        arrays = {}
        for member in members:
            with archive.open(member) as file:
                name = member.filename.removesuffix(".npy")
                arrays[name] = np.lib.format.read_array(file, allow_pickle=False)
    return arrays
