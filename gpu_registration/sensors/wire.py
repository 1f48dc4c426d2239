"""The few messages that are read from their bytes, since a general decoder is too slow for them."""

import struct
from types import SimpleNamespace as Fields
from typing import Any

import numpy as np

from ..errors import InputError
from .messages import IMU, LIVOX, PACKET, TRANSFORMS, VELODYNE

_LIVOX_POINT = {"names": ["offset_time", "xyz"], "formats": ["u4", "3f4"], "offsets": [0, 4]}
_VELODYNE_BYTES = 1206


class _Reader:
    """ROS 1 packs its fields. CDR aligns each to its size, after four bytes that give the order."""

    def __init__(self, data: bytes, is_ros1: bool) -> None:
        self.data, self.is_ros1, self.at = data, is_ros1, 0 if is_ros1 else 4
        self.order = "<" if is_ros1 or data[1] & 1 else ">"

    def take(self, layout: str, align: int = 4) -> tuple[Any, ...]:
        start = self.at if self.is_ros1 else self.at + (4 - self.at) % align
        self.at = start + struct.calcsize(self.order + layout)
        return struct.unpack_from(self.order + layout, self.data, start)

    def text(self) -> str:
        return str(self.take(f"{self.take('I')[0]}s")[0].rstrip(b"\0"), errors="replace")

    def header(self) -> Fields:
        *_, sec, nanosec = self.take("3I" if self.is_ros1 else "iI")
        return Fields(stamp=Fields(sec=sec, nanosec=nanosec), frame_id=self.text())


def _packet(reader: _Reader) -> Fields:
    (size,) = reader.take("I")
    return Fields(buf=reader.data[reader.at : reader.at + size])


def _imu(reader: _Reader) -> Fields:
    header, (p, q, r, x, y, z) = reader.header(), reader.take("104x3d72x3d", 8)
    gyro, accel = Fields(x=p, y=q, z=r), Fields(x=x, y=y, z=z)
    return Fields(header=header, angular_velocity=gyro, linear_acceleration=accel)


def _livox(reader: _Reader) -> Fields:
    header, (lidar_id, count) = reader.header(), reader.take("12xB3xI", 8)
    point, step = np.dtype(_LIVOX_POINT).newbyteorder(reader.order), 20 - reader.is_ros1  # type: ignore[call-overload]
    points = np.ndarray((count,), point, reader.data, reader.at, (step,))
    return Fields(header=header, lidar_id=lidar_id, points=points)


def _velodyne(reader: _Reader) -> Fields:
    header, (count,) = reader.header(), reader.take("I")
    packets = [reader.take(f"2I{_VELODYNE_BYTES}s") for _ in range(count)]
    return Fields(header=header, packets=[(sec + 1e-9 * ns, data) for sec, ns, data in packets])


def _transforms(reader: _Reader) -> Fields:
    links = []
    for _ in range(reader.take("I")[0]):
        header, child, (x, y, z, i, j, k, w) = reader.header(), reader.text(), reader.take("7d", 8)
        moved = Fields(translation=Fields(x=x, y=y, z=z), rotation=Fields(x=i, y=j, z=k, w=w))
        links.append(Fields(header=header, child_frame_id=child, transform=moved))
    return Fields(transforms=links)


READERS = {TRANSFORMS: _transforms, PACKET: _packet, IMU: _imu, LIVOX: _livox, VELODYNE: _velodyne}


def from_bytes(kind: str, data: bytes, is_ros1: bool = False) -> Fields:
    try:
        return READERS[kind](_Reader(data, is_ros1))
    except (struct.error, IndexError, TypeError, ValueError) as error:
        raise InputError(
            f"a {kind.rpartition('/')[2]} of {len(data)} bytes is cut short"
        ) from error
