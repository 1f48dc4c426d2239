"""Ouster lidar packets to columns of ranges, and those to points."""

import importlib
import math
import struct
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import numpy as np

from ..cloud.scan import ImuSample, Scan
from ..cloud.thinning import take
from ..compute.device import Device
from ..errors import InputError, one_line
from ..geometry import GRAVITY, Array, Pose
from .ouster_metadata import Metadata

LIDAR_FRAME = "os_lidar"
LEGACY_COLUMNS = 16  # in a packet
ENCODER_TICKS = 90112
IMU_PACKET = struct.Struct("<3Q6f")  # three clocks in ns, of which the gyro's is last; g; deg/s


class Columns(NamedTuple):
    """The valid columns of one packet, or of several."""

    frames: Array
    numbers: Array
    times: Array
    """Nanoseconds, on the sensor's clock."""
    turns: Array
    """The encoder's angle, in revolutions."""
    ranges: Array
    """Millimetres, a row for each column."""

    def where(self, chosen: Array) -> "Columns":
        return Columns(*(values[chosen] for values in self))

    @staticmethod
    def joined(parts: "list[Columns]") -> "Columns":
        return Columns(*map(np.concatenate, zip(*parts, strict=True)))


def legacy_column(rows: int) -> "np.dtype[np.void]":
    head = [("time", "<u8"), ("number", "<u2"), ("frame", "<u2"), ("encoder", "<u4")]
    return np.dtype([*head, ("pixels", "<u4", (rows, 3)), ("status", "<u4")])


def packet_reader(metadata: Metadata) -> Callable[[Array], Columns]:
    """A function from a packet's bytes to its columns."""
    return _legacy_reader(metadata) if metadata.profile == "LEGACY" else _sdk_reader(metadata)


def ouster_sdk(purpose: str, module: str = "ouster.sdk") -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs ouster-sdk: pip install 'gpu_registration[ouster]'"
        ) from error


def to_scan(device: Device, metadata: Metadata, columns: Columns, stamp: float) -> Scan:
    """`stamp` is the time of the earliest column."""
    angles = -2 * np.pi * columns.turns
    turns = device.upload(np.column_stack([np.cos(angles), np.sin(angles), 0 * angles]))
    count, ranges = columns.ranges.size, device.upload(columns.ranges, np.int32)
    points, flags = device.empty((count, 3)), device.empty(count, np.int32)
    beams, origin = device.upload(metadata.beams), metadata.beam_origin.tolist()
    device.map("ranges_to_points", count, ranges, turns, beams, origin, points, flags)
    returns = device.flagged(flags)
    seconds = (columns.times - columns.times.min()) * 1e-9
    times = seconds[device.download(returns) // len(metadata.beams)]
    return Scan(device.download(take(device, points, returns)), stamp, times, LIDAR_FRAME)


def imu_sample(packet: bytes | Array, mount: Pose | None, delay: float = 0.0) -> ImuSample:
    """In SI units, and `delay` seconds after the sensor's own clock. ROS 1 drivers add one byte."""
    if len(packet) - IMU_PACKET.size not in (0, 1):
        raise InputError(
            f"an Ouster IMU packet has {len(packet)} bytes, not the legacy profile's "
            f"{IMU_PACKET.size}; set imu_topic to the driver's imu topic"
        )
    _, _, time, *values = IMU_PACKET.unpack_from(packet)  # type: ignore[arg-type]
    si = *map(math.radians, values[3:]), *(GRAVITY * each for each in values[:3])
    return ImuSample(time * 1e-9 + delay, si, mount)


def _legacy_reader(metadata: Metadata) -> Callable[[Array], Columns]:
    dtype = legacy_column(len(metadata.beams))

    def read(packet: Array) -> Columns:
        table = _trimmed(packet, LEGACY_COLUMNS * dtype.itemsize, metadata).view(dtype)
        if not (valid := table["status"] == 0xFFFFFFFF).all():
            table = table[valid]
        numbers, per_turn = table["number"], metadata.columns
        turns = numbers / per_turn if per_turn else table["encoder"] / ENCODER_TICKS
        ranges = table["pixels"][..., 0] & 0xFFFFF
        return Columns(table["frame"], numbers, table["time"], turns, ranges)

    return read


def _sdk_reader(metadata: Metadata) -> Callable[[Array], Columns]:
    core = ouster_sdk(f"the packet profile {metadata.profile}", "ouster.sdk.core")
    try:
        info = core.SensorInfo(metadata.text)
        layout = core.PacketFormat(info)
    except (RuntimeError, ValueError) as error:
        raise InputError(f"ouster-sdk refuses the metadata: {one_line(error)}") from error
    if info.h != len(metadata.beams):
        raise InputError(f"the Ouster metadata has {len(metadata.beams)} beams for {info.h} rows")

    def read(packet: Array) -> Columns:
        data = _trimmed(packet, layout.lidar_packet_size, metadata).copy()
        numbers, times, status = (
            layout.packet_header(getattr(core.ColHeader, name), data)
            for name in ("MEASUREMENT_ID", "TIMESTAMP", "STATUS")
        )
        frames = np.full(len(numbers), layout.frame_id(data) & 0xFFFF)
        ranges = layout.packet_field("RANGE", data).T
        return Columns(frames, numbers, times, numbers / info.w, ranges).where(status & 1 == 1)

    return read


def _trimmed(packet: Array, size: int, metadata: Metadata) -> Array:
    """Older ROS 1 drivers add one byte."""
    if len(packet) - size not in (0, 1):
        raise InputError(
            f"an Ouster packet has {len(packet)} bytes, but the metadata ({metadata.profile}, "
            f"{len(metadata.beams)} rows) implies {size}: is it this sensor's, and the lidar topic?"
        )
    return packet[:size]
