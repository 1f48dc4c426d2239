"""ROS 1 bags: through rosbags, or record by record where the index was never written."""

import bz2
import io
import struct
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import BinaryIO

import lz4.frame
from rosbags.rosbag1 import Reader

from ....sensors.messages import modern_type
from .storage import MAX_RECORD_BYTES, Record, Storage, Topic

MAGIC = b"#ROSBAG V2.0\n"
_MESSAGE = b"\x02"
_CHUNK = b"\x05"
_CONNECTION = b"\x07"


class Ros1Bag(Storage):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        try:
            with Reader(path) as reader:
                self.topics = {
                    name: Topic(modern_type(info.connections[0].msgtype), info.msgcount, True)
                    for name, info in reader.topics.items()
                }
            self._is_indexed = True
        except Exception:
            self._is_indexed = False
            self._count_by_reading()

    def _records(self, topics: Collection[str]) -> Iterator[Record]:
        if not self._is_indexed:
            yield from self._salvaged(topics)
            return
        with Reader(self.path) as reader:
            if wanted := [each for each in reader.connections if each.topic in topics]:
                for connection, time, data in reader.messages(wanted):
                    yield Record(connection.topic, time, data)

    def _salvaged(self, topics: Collection[str]) -> Iterator[Record]:
        names: dict[bytes, str] = {}
        with self.path.open("rb") as file:
            file.seek(len(MAGIC))
            for header, data in _walk(file):
                if header[b"op"] == _CONNECTION:
                    name = names[header[b"conn"]] = header[b"topic"].decode()
                    kind = modern_type(_fields(data)[b"type"].decode())
                    self.topics.setdefault(name, Topic(kind, 0, True))
                elif header[b"op"] == _MESSAGE and names[header[b"conn"]] in topics:
                    seconds, nanoseconds = struct.unpack("<II", header[b"time"])
                    yield Record(names[header[b"conn"]], seconds * 10**9 + nanoseconds, data)


def _walk(file: BinaryIO) -> Iterator[tuple[dict[bytes, bytes], bytes]]:
    """Every record's header and data, those inside chunks too."""
    while size := file.read(4):
        header = _fields(_exactly(file, int.from_bytes(size, "little")))
        length = int.from_bytes(_exactly(file, 4), "little")
        if header[b"op"] != _CHUNK:
            yield header, _exactly(file, length)
        elif header[b"compression"] != b"none":  # A plain chunk's records simply follow.
            is_bz2 = header[b"compression"] == b"bz2"
            unpacker = bz2.BZ2Decompressor() if is_bz2 else lz4.frame.LZ4FrameDecompressor()
            # A chunk that was never closed gives its sizes as zero.
            packed = file.read(min(length or 1 << 24, MAX_RECORD_BYTES))
            max_size = min(int.from_bytes(header[b"size"], "little") or 1 << 26, MAX_RECORD_BYTES)
            yield from _walk(io.BytesIO(unpacker.decompress(packed, max_size)))


def _exactly(file: BinaryIO, size: int) -> bytes:
    if size > MAX_RECORD_BYTES or len(data := file.read(size)) < size:
        raise EOFError("a record is cut short")
    return data


def _fields(data: bytes) -> dict[bytes, bytes]:
    fields = {}
    stream = io.BytesIO(data)
    while size := stream.read(4):
        name, _, value = _exactly(stream, int.from_bytes(size, "little")).partition(b"=")
        fields[name] = value
    return fields
