"""Packet captures: whose packets they hold, and Velodyne's as a recording."""

import collections
import contextlib
import itertools
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from ...cloud.scan import Scan
from ...sensors.velodyne import refusal, velodyne_config, velodyne_decoder, velodyne_scan
from ...settings import Settings
from .recording import Recording

_PCAPNG_MAGIC = b"\x0a\x0d\x0d\x0a"
_ENHANCED_PACKET_BLOCK = 6
_MAX_FRAME_BYTES = 1 << 20
_LINK_HEADER_BYTES = {
    "Ethernet": 14,
    "Ethernet with a VLAN tag": 18,
    "Linux cooked": 16,
    "Linux cooked, version 2": 20,
    "loopback": 4,
    "raw IP": 0,
}
_IPV4_START = b"\x45"  # This says version 4, with a header of 20 bytes.
_IPV4_HEADER_BYTES = 20
_UDP_PROTOCOL = b"\x11"
_UDP_HEADER_BYTES = 8
_FRAGMENT_MASK = 0x3FFF  # These bits are the flag for more fragments, and a fragment's offset.
_SIGNATURES = {b"\xee\xff": "Hesai", b"\x55\xaa\x05": "RoboSense", b"\x55\xaa\x5a": "RoboSense"}


def udp_payloads(path: Path) -> Iterator[bytes]:
    """Of the datagrams that came in one piece, as far as the file can be read."""
    with path.open("rb") as file, contextlib.suppress(struct.error):
        for frame in _frames(file):
            for start in _LINK_HEADER_BYTES.values():
                is_ipv4 = frame[start : start + 1] == _IPV4_START
                if is_ipv4 and frame[start + 9 : start + 10] == _UDP_PROTOCOL:
                    fragment, udp_length = struct.unpack_from(">6xH16xH", frame, start)
                    if not fragment & _FRAGMENT_MASK:
                        udp = start + _IPV4_HEADER_BYTES
                        yield frame[udp + _UDP_HEADER_BYTES : udp + udp_length]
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
        config = velodyne_config(self.settings)
        try:
            for stamp, table in library.read_pcap(str(self.path), config):
                yield velodyne_scan(stamp.host, table)
        except Exception as error:  # Its pcap library has errors of its own.
            raise refusal(self.path, error) from error


def _vendor(payload: bytes) -> str:
    if len(payload) == 1206 and payload[:2] == b"\xff\xee":
        return "Velodyne"
    if len(payload) == 1380 and payload[1:3] == struct.pack("<H", 1380):
        return "Livox"
    known = (vendor for start, vendor in _SIGNATURES.items() if payload.startswith(start))
    return next(known, "Hesai" if payload[:2] == b"\xff\xee" else "")


def _frames(file: BinaryIO) -> Iterator[bytes]:
    """The link-layer frames of a pcap or pcapng file. Raises struct.error where the file ends."""
    header = file.read(24)
    if header[:4] == _PCAPNG_MAGIC:
        file.seek(0)
        yield from _pcapng_frames(file, byte_order="<" if header[8:9] == b"\x4d" else ">")
        return
    byte_order = ">" if header[:2] == b"\xa1\xb2" else "<"
    while True:
        (size,) = struct.unpack(byte_order + "8xI4x", file.read(16))
        if size >= _MAX_FRAME_BYTES:
            return
        yield file.read(size)


def _pcapng_frames(file: BinaryIO, byte_order: str) -> Iterator[bytes]:
    while True:
        block_type, size = struct.unpack(byte_order + "2I", file.read(8))
        if not 12 <= size < _MAX_FRAME_BYTES:
            return
        body = file.read(size - 8)
        if block_type == _ENHANCED_PACKET_BLOCK:
            yield body[20:]  # The interface, the time and two lengths come before the frame.
