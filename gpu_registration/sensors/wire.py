"""The few messages that are read from their bytes, since a general decoder is too slow for them."""

import struct
from types import SimpleNamespace as Fields
from typing import Any

import numpy as np

from ..errors import InputError
from ..geometry import Array
from .messages import IMU, LIVOX, ODOMETRY, PACKET, TRANSFORMS, VELODYNE

_LIVOX_POINT = {"names": ["offset_time", "xyz"], "formats": ["u4", "3f4"], "offsets": [0, 4]}
_VELODYNE_BYTES = 1206
_CDR_HEADER_BYTES = 4


class _Reader:
    """ROS 1 packs its fields. CDR aligns each to its size, after four bytes that give the order."""

    def __init__(self, data: bytes, is_ros1: bool) -> None:
        self.data = data
        self.is_ros1 = is_ros1
        self.position = 0 if is_ros1 else _CDR_HEADER_BYTES
        self.byte_order = "<" if is_ros1 or data[1] & 1 else ">"

    def take(self, layout: str, align: int = 4) -> tuple[Any, ...]:
        """The next fields, given in the notation of `struct`. In CDR they start at `align`."""
        start = self.position
        if not self.is_ros1:
            start += (_CDR_HEADER_BYTES - start) % align
        layout = self.byte_order + layout
        self.position = start + struct.calcsize(layout)
        return struct.unpack_from(layout, self.data, start)

    def text(self) -> str:
        (length,) = self.take("I")
        (characters,) = self.take(f"{length}s")
        return str(characters.rstrip(b"\0"), errors="replace")

    def header(self) -> Fields:
        if self.is_ros1:
            _, sec, nanosec = self.take("3I")  # The first is a sequence number.
        else:
            sec, nanosec = self.take("iI")
        return Fields(stamp=Fields(sec=sec, nanosec=nanosec), frame_id=self.text())


def _packet(reader: _Reader) -> Fields:
    (size,) = reader.take("I")
    return Fields(buf=reader.data[reader.position : reader.position + size])


def _imu(reader: _Reader) -> Fields:
    header = reader.header()
    # This skips the orientation with its covariance, and then the angular velocity's covariance.
    wx, wy, wz, ax, ay, az = reader.take("104x3d72x3d", align=8)
    return Fields(
        header=header,
        angular_velocity=Fields(x=wx, y=wy, z=wz),
        linear_acceleration=Fields(x=ax, y=ay, z=az),
    )


def _livox(reader: _Reader) -> Fields:
    header = reader.header()
    # This skips the time base and the stated number of points, and then three reserved bytes.
    lidar_id, count = reader.take("12xB3xI", align=8)
    point = np.dtype(_LIVOX_POINT).newbyteorder(reader.byte_order)  # type: ignore[call-overload]
    point_bytes = 19 if reader.is_ros1 else 20  # CDR pads each point to a multiple of four.
    points: Array = np.ndarray(
        (count,), point, reader.data, offset=reader.position, strides=(point_bytes,)
    )
    return Fields(header=header, lidar_id=lidar_id, points=points)


def _velodyne(reader: _Reader) -> Fields:
    header = reader.header()
    (count,) = reader.take("I")
    packets = [reader.take(f"2I{_VELODYNE_BYTES}s") for _ in range(count)]
    return Fields(header=header, packets=[(sec + 1e-9 * ns, data) for sec, ns, data in packets])


def _transforms(reader: _Reader) -> Fields:
    (count,) = reader.take("I")
    transforms = []
    for _ in range(count):
        header = reader.header()
        child = reader.text()
        x, y, z, qx, qy, qz, qw = reader.take("7d", align=8)
        pose = Fields(translation=Fields(x=x, y=y, z=z), rotation=Fields(x=qx, y=qy, z=qz, w=qw))
        transforms.append(Fields(header=header, child_frame_id=child, transform=pose))
    return Fields(transforms=transforms)


def _odometry(reader: _Reader) -> Fields:
    """The covariance and the twist come after the pose, and are not read."""
    header = reader.header()
    child = reader.text()
    x, y, z, qx, qy, qz, qw = reader.take("7d", align=8)
    pose = Fields(position=Fields(x=x, y=y, z=z), orientation=Fields(x=qx, y=qy, z=qz, w=qw))
    return Fields(header=header, child_frame_id=child, pose=Fields(pose=pose))


READERS = {
    ODOMETRY: _odometry,
    TRANSFORMS: _transforms,
    PACKET: _packet,
    IMU: _imu,
    LIVOX: _livox,
    VELODYNE: _velodyne,
}


def from_bytes(kind: str, data: bytes, is_ros1: bool = False) -> Fields:
    try:
        return READERS[kind](_Reader(data, is_ros1))
    except (struct.error, IndexError, TypeError, ValueError) as error:
        raise InputError(
            f"a {kind.rpartition('/')[2]} of {len(data)} bytes is cut short"
        ) from error
