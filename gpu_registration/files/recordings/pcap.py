"""Packet captures: whose packets they hold, and Velodyne's as a recording."""

import collections
import contextlib
import itertools
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from ...cloud.scan import Scan
from ...errors import InputError, one_line
from ...sensors.velodyne import velodyne_decoder, velodyne_scan
from ...settings import Settings
from .recording import Recording

_NEXT_GENERATION, _ENHANCED_PACKET = b"\x0a\x0d\x0d\x0a", 6
_LONGEST_FRAME = 1 << 20
_BEFORE_IP = (
    14,
    18,
    16,
    20,
    4,
    0,
)  # bytes: Ethernet, a VLAN, Linux's two cooked kinds, loopback, raw
_SIGNATURES = {b"\xee\xff": "Hesai", b"\x55\xaa\x05": "RoboSense", b"\x55\xaa\x5a": "RoboSense"}


def udp_payloads(path: Path) -> Iterator[bytes]:
    """Of the datagrams that came in one piece, as far as the file can be read."""
    with path.open("rb") as file, contextlib.suppress(struct.error):
        for frame in _frames(file):
            for start in _BEFORE_IP:
                if frame[start : start + 1] == b"\x45" and frame[start + 9 : start + 10] == b"\x11":
                    fragment, length = struct.unpack_from(">6xH16xH", frame, start)
                    if not fragment & 0x3FFF:
                        yield frame[start + 28 : start + 20 + length]
                    break


def vendor_of(path: Path) -> str:
    """By the commonest kind among the first packets. Empty for Ouster's, and for unknown ones."""
    vendors = collections.Counter(map(_vendor, itertools.islice(udp_payloads(path), 200)))
    return vendors.most_common(1)[0][0] if vendors else ""


class VelodyneCapture(Recording):
    def __init__(self, path: Path, settings: Settings) -> None:
        super().__init__(path, settings)
        self._refuse_base_frame()

    def _scans(self) -> Iterator[Scan]:
        library = velodyne_decoder()
        try:
            for stamp, table in library.read_pcap(str(self.path)):
                yield velodyne_scan(stamp.host, table)
        except Exception as error:  # its pcap library has errors of its own
            raise InputError(
                f"velodyne-decoder cannot read {self.path}: {one_line(error)}"
            ) from error


def _vendor(payload: bytes) -> str:
    if len(payload) == 1206 and payload[:2] == b"\xff\xee":
        return "Velodyne"
    if len(payload) == 1380 and payload[1:3] == struct.pack("<H", 1380):
        return "Livox"
    known = (vendor for start, vendor in _SIGNATURES.items() if payload.startswith(start))
    return next(known, "Hesai" if payload[:2] == b"\xff\xee" else "")


def _frames(file: BinaryIO) -> Iterator[bytes]:
    start = file.read(24)
    if start[:4] != _NEXT_GENERATION:
        order = ">" if start[:2] == b"\xa1\xb2" else "<"
        while (size := struct.unpack(order + "8xI4x", file.read(16))[0]) < _LONGEST_FRAME:
            yield file.read(size)
        return
    order, _ = "<" if start[8:9] == b"\x4d" else ">", file.seek(0)
    while 12 <= (block := struct.unpack(order + "2I", file.read(8)))[1] < _LONGEST_FRAME:
        body = file.read(block[1] - 8)
        if block[0] == _ENHANCED_PACKET:
            yield body[20:]
